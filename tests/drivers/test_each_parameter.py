"""`tol=None` holds each parameter to its own standard error, and follows no slope of rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
import unequal
from jax.scipy.stats import norm

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("optimized")
CONVERGED = sq.Status.CONVERGED
slow = pytest.mark.slow


def fit(model, **options):
    return sq.minimize(model.loss, np.zeros(model.best.shape, "f"), model.data, **options)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("kind", unequal.KINDS)
def test_outputs_and_groups_that_differ_by_1e5(kind):
    for seed in range(2):
        result = fit(model := unequal.draw(kind, seed, 1e5))
        assert result.status == CONVERGED
        assert model.miss(result.params) < 0.3


@slow
@pytest.mark.parametrize("kind", unequal.KINDS)
def test_the_same_with_over_a_thousand_params(kind):
    result = fit(model := unequal.draw(kind, 2, 1e5, wide=True), max_passes=500)
    assert result.status == CONVERGED
    assert model.miss(result.params) < 0.3


@slow
@pytest.mark.parametrize("seed", [15, 17])
def test_a_valley_between_two_quiet_params_of_a_wide_fit_is_followed(seed):
    result = fit(model := unequal.draw("slopes", seed, 1e5, wide=True))
    assert result.status == CONVERGED
    assert model.miss(result.params) < 0.1


@slow
@pytest.mark.parametrize("seed, ratio", [(21, 1), (22, 100)])
def test_a_wide_fit_measures_again_when_a_quiet_effect_s_curvature_has_changed(seed, ratio):
    result = fit(model := unequal.draw("flows", seed, ratio, wide=True))
    assert result.status == CONVERGED
    assert model.miss(result.params) < 0.3


@pytest.mark.parametrize("kind", ["outputs", "flows"])
def test_no_budget_ends_converged_with_a_quiet_parameter_off(kind):
    model, budgets = unequal.draw(kind, 0, 1e5), [*range(3, 30, 2), 40, 50, 200]
    results = [fit(model, max_passes=most) for most in budgets]
    assert {result.status for result in results} == {CONVERGED, sq.Status.MAX_PASSES}
    for most, result in zip(budgets, results, strict=True):
        assert result.passes <= most
        assert result.status != CONVERGED or model.miss(result.params) < 0.3


@pytest.mark.parametrize("seed, ratio", [(0, 1e3), (1, 1e3), (3, 1e5)])
@pytest.mark.parametrize("optimizer", [None, pytest.param(optax.lbfgs(), marks=slow)])
def test_a_start_that_is_off_in_a_quiet_output_alone(optimizer, seed, ratio):
    model = unequal.draw("outputs", seed, ratio)
    start, quiet = model.best.copy(), model.errors[0].argmin()
    start[0, quiet] += 20 * model.errors[0, quiet]
    result = sq.minimize(model.loss, np.float32(start), model.data, optimizer=optimizer)
    assert result.status == CONVERGED or optimizer
    assert result.status != CONVERGED or model.miss(result.params) < 0.3 * (1 + 3 * bool(optimizer))


@slow
def test_in_a_loop_of_one_s_own():
    model, opt = unequal.draw("outputs", 1, 1e5), sq.auto_spider_sqn(measure_curvature=True)

    @jax.jit
    def step(params, state, data):
        grads, extra = sq.prepare_step(model.loss, params, [x[:256] for x in data], list(data))
        updates, state = opt.update(grads, state, params, **extra)
        return optax.apply_updates(params, updates), state

    params = jnp.zeros(model.best.shape)
    state = opt.init(params)
    for _ in range(200):
        params, state = step(params, state, model.data)
        if sq.converged(state):
            break
    assert sq.converged(state)
    assert model.miss(sq.eval_params(state, params)) < 0.3


@pytest.mark.parametrize("reference", [False, True])
def test_a_separable_category_and_a_lone_row_cost_few_passes(reference):
    rng, groups = np.random.default_rng(0), np.r_[np.arange(999) % 4, 4]
    x = np.c_[np.eye(5)[groups], rng.normal(size=1000)]
    x[:, 0] = 1 if reference else x[:, 0]
    y = np.where(groups == 0, 0, 1.0 + rng.poisson(2, 1000))
    loss = lambda w, batch: unequal.LIKELIHOODS["poisson"][0](batch[0] @ w, batch[1]).mean()
    result = sq.minimize(loss, np.zeros(6), (x, y))
    assert result.status == CONVERGED and result.passes < 50
    assert np.exp(x @ result.params)[groups == 0].sum() < 0.1
    assert np.abs(result.params).max() < 40


@pytest.mark.parametrize("unit", [1e-6, 1, 1e8])
def test_an_exponential_loss_converges_from_zero_in_any_units(unit):
    rng = np.random.default_rng(0)
    x = np.float32(np.c_[np.ones(3000), rng.normal(size=(3000, 4))])
    y = np.float32(unit * np.exp(x[:, 1]) * rng.gamma(2, 0.5, 3000))
    answer = unequal.solve("poisson", x, y, np.r_[np.log(unit), 1, 0, 0, 0])
    loss = lambda w, batch: unequal.LIKELIHOODS["poisson"][0](batch[0] @ w, batch[1]).mean()
    result = fit(model := unequal.Model(loss, (x, y), *answer))
    assert result.status == CONVERGED and result.passes < 50
    assert model.miss(result.params) < 0.3


def test_outputs_that_are_nearly_exact_get_their_true_curvature():
    """Their rows' gradients then span too few directions to stand for it."""
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(3, 1, (4000, 6)) * np.geomspace(0.1, 100, 6))
    y = np.float32(x @ rng.normal(size=(6, 7)) + rng.normal(0, 0.1, (4000, 7)))
    loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
    result = sq.minimize(loss, np.zeros((6, 7)), (x, y))
    assert result.status == CONVERGED and result.passes < 30
    np.testing.assert_allclose(result.params, np.linalg.lstsq(np.float64(x), y)[0], atol=5e-3)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=slow)])
def test_quiet_effects_are_not_thrown_off_while_the_loud_ones_settle(wide):
    for seed in (22, 25, 26):
        result = fit(model := unequal.draw("flows", seed, 1e5, wide))
        assert result.status == CONVERGED and result.passes < (100 if wide else 40)
        assert model.miss(result.params) < 0.3


@slow
@pytest.mark.parametrize("movers", [0.05, 0.01])
def test_people_who_seldom_move_between_places(movers):
    rng, people, places = np.random.default_rng(0), 1500, 40
    person = np.repeat(np.arange(people), 8)
    place = np.where(
        rng.random(len(person)) < movers, rng.integers(places, size=len(person)), person % places
    )
    y = rng.normal(size=people)[person] + rng.normal(size=places)[place]
    y = np.float32(y + rng.normal(0, 0.5, len(y)))
    design = scipy.sparse.hstack([unequal.one_hot(person), unequal.one_hot(place)[:, 1:]])
    best, errors = unequal.solve("squares", design, y, np.zeros(people + places - 1))
    loss = lambda w, batch: jnp.mean((w[0][batch[0]] + w[1][batch[1]] - batch[2]) ** 2)
    result = sq.minimize(loss, (np.zeros(people), np.zeros(places)), (person, place, y))
    own, shared = map(np.float64, result.params)
    assert result.status == CONVERGED
    assert np.abs((np.r_[own + shared[0], shared[1:] - shared[0]] - best) / errors).max() < 0.3


def mixture(params, x):
    logits, means, scales = params
    parts = jax.nn.log_softmax(logits) + norm.logpdf(x[:, None], means, jnp.exp(scales))
    return -jax.nn.logsumexp(parts, 1).mean()


@slow
@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("gap", [0.0, 1e-6])
def test_a_mixture_whose_components_begin_alike_keeps_its_weights(gap):
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(-3, 1, 2000), rng.normal(2, 0.7, 2500)]
    result = sq.minimize(mixture, np.outer([0, 1, 0], [0, gap]), x)
    assert np.abs(result.params).max() < 10
    assert result.status != CONVERGED or result.value < np.log(x.std()) + 1


@slow
def test_a_converged_mixture_has_no_dead_component_and_no_drift_in_its_logits():
    found = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        x = np.r_[rng.normal(-3, 1, 2000), rng.normal(2, 0.7, 2500)]
        result = sq.minimize(mixture, np.outer([0, 1, 0], rng.normal(size=2)), x)
        found += [np.asarray(result.params)] * bool(result.status == CONVERGED)
    logits = np.array(found)[:, 0]
    assert len(found) >= 60
    # A component that nearly dies and comes back may leave a shift of some tens.
    assert np.quantile(np.abs(logits.sum(1)), 0.95) < 0.1 and np.abs(logits).max() < 50
    assert np.ptp(logits, axis=1).max() < np.log(len(x))  # each weight is that of a row or more
