"""`tol=None` holds each parameter to its own standard error, and follows no slope of rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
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


@pytest.mark.parametrize("kind", ["outputs", "flows"])
def test_no_budget_ends_converged_with_a_quiet_parameter_off(kind):
    model, budgets = unequal.draw(kind, 0, 1e5), [*range(3, 30, 2), 40, 50, 200]
    results = [fit(model, max_passes=most) for most in budgets]
    assert {result.status for result in results} == {CONVERGED, sq.Status.MAX_PASSES}
    for most, result in zip(budgets, results, strict=True):
        assert result.passes <= most
        assert result.status != CONVERGED or model.miss(result.params) < 0.3


@pytest.mark.parametrize("optimizer", [None, pytest.param(optax.lbfgs(), marks=slow)])
def test_a_start_that_is_off_in_a_quiet_output_alone(optimizer):
    model = unequal.draw("outputs", 0, 1e3)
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


@slow
def test_a_mixture_whose_components_have_merged_is_on_a_plateau():
    def loss(params, x):
        logits, means, scales = params
        parts = jax.nn.log_softmax(logits) + norm.logpdf(x[:, None], means, jnp.exp(scales))
        return -jax.nn.logsumexp(parts, 1).mean()

    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(-3, 1, 2000), rng.normal(2, 0.7, 2500)]
    result = sq.minimize(loss, np.zeros((3, 2)), x)
    assert np.abs(result.params).max() < 10
    assert result.status != CONVERGED or result.value < np.log(x.std()) + 1
