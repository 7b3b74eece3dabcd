"""The quasi-Newton solver with dense curvature, against answers in float64."""

import gzip
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import unequal

import spidersqn_jax as sq
from spidersqn_jax.newton import solver
from spidersqn_jax.newton.interfaces import Goal
from spidersqn_jax.newton.kinds import dense
from spidersqn_jax.newton.stopping import Verdict

pytestmark = [pytest.mark.usefixtures("optimized"), pytest.mark.slow]
CONVERGED, START = sq.Status.CONVERGED, np.zeros(6, "f")


def solve(loss, start, data, budget=200.0, **options):
    """The status or the cause of a stall, the params, and the passes."""
    result = sq.minimize(loss, np.float32(start), data, max_passes=budget, **options)
    cause = sq.diagnose(result.state) if result.status == sq.Status.STALLED else None
    return cause or result.status, np.float64(result.params), result.passes


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def logistic(w, batch):
    return unequal.LIKELIHOODS["logistic"][0](batch[0] @ w, batch[1]).mean()


def cross_entropy(w, batch):
    scores = batch[0] @ w
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()


def table(rows=3000):
    """Standard columns after an intercept, and a response."""
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(rows), rng.normal(size=(rows, 5))]
    return x, x @ [0.3, 0.7, -0.2, 0, 0.4, 0.1] + rng.normal(size=rows)


def errors_off(x, y, predictions):
    """Of least squares, along the worst direction."""
    return np.linalg.norm(predictions - x @ np.linalg.lstsq(x, y)[0])


@pytest.mark.parametrize("kind", unequal.KINDS)
def test_each_parameter_ends_within_its_own_error(kind):
    for seed, ratio in (10, 1), (11, 1e5):
        model = unequal.draw(kind, seed, ratio)
        verdict, params, _ = solve(model.loss, np.zeros(model.best.shape), model.data)
        assert verdict == CONVERGED
        assert model.miss(params) < 0.3


@pytest.mark.parametrize("unit, shift", [(1, 0), (1e-21, 0), (1e21, 0), (1, 1e4), (1e-5, 3e3)])
def test_a_column_s_units_change_nothing(unit, shift):
    x, y = table()
    raw = np.float32((x + shift * np.eye(6)[1]) * unit ** np.eye(6)[1])
    verdict, params, passes = solve(squares, START, (raw, y))
    assert verdict == CONVERGED and passes < 15
    x[:, 1] = np.float64(raw[:, 1]) / unit - shift
    assert errors_off(x, y, raw @ params) < 0.3


def test_a_column_beyond_float32_is_blamed_on_precision():
    x, y = table()
    for shift in (3e5, 2e6):
        assert "float64" in solve(squares, START, (x + shift * np.eye(6)[1], y))[0]


def test_collinear_columns_and_an_empty_one_get_small_weights_also_on_sorted_rows():
    x, y = table()
    x[:, 2], x[:, 3], x[:, 4], x[:, 5] = 3.3 * x[:, 1] + 20, 0, x[:, 5] > 0, x[:, 5] <= 0
    for order in slice(None), np.argsort(y):
        verdict, params, _ = solve(squares, START, (x[order], y[order]))
        assert verdict == CONVERGED
        assert errors_off(x, y, x @ params) < 0.3 and np.abs(params).max() < 5


def test_an_exact_fit_converges():
    x, true = table()[0], np.arange(6.0)
    verdict, params, _ = solve(squares, START, (x, x @ true))
    assert verdict == CONVERGED
    np.testing.assert_allclose(params, true, atol=1e-5)


def test_sparse_rows_with_a_category_that_the_first_samples_miss():
    x, y = table(40_000)
    x[:, 5] = np.isin(np.arange(len(x)), [17, 20_001, 39_999])
    y += 5 * x[:, 5]
    verdict, params, passes = solve(squares, START, (scipy.sparse.csr_array(x), y))
    assert verdict == CONVERGED and passes < 20
    assert errors_off(x, y, x @ params) < 0.3


def test_a_softmax_of_intercepts_converges_also_with_an_absent_class():
    for seed, classes in (0, 4), (1, 4), (2, 4), (3, 3):
        labels = np.random.default_rng(seed).integers(classes, size=200)
        verdict, logits, _ = solve(cross_entropy, np.zeros((1, 4)), (np.ones((200, 1)), labels))
        assert verdict == CONVERGED and np.abs(logits).max() < 30
        shares = np.bincount(labels, minlength=4) / 200
        np.testing.assert_allclose(jax.nn.softmax(logits[0]), shares, atol=0.005)


def test_separable_classes_have_no_minimum():
    x = table()[0]
    assert solve(logistic, START, (x, 1.0 * (x[:, 1] > x[:, 2])))[0] != CONVERGED


def test_a_saturated_start_is_a_plateau():
    x, y = table()
    loss = lambda w, batch: jnp.mean((jnp.tanh(batch[0] @ w) - batch[1]) ** 2)
    assert "plateau" in solve(loss, 100 * np.eye(6)[0], (x, np.tanh(y)))[0]


def test_a_product_moves_off_its_saddle():
    x, y = table()
    loss = lambda w, batch: jnp.mean((w[0] * w[1] * batch[0] - batch[1]) ** 2)
    verdict, params, _ = solve(loss, np.zeros(2), (x[:, 1], y))
    assert verdict == CONVERGED
    assert errors_off(x[:, 1:2], y, params.prod() * x[:, 1]) < 0.3


def test_a_curve_agrees_with_least_squares():
    t, start = np.linspace(0, 400, 40), np.array([10.0, 100, 30])
    model = lambda p, t: p[0] + p[1] * 2 ** (-t / p[2])
    y = model([80, 1e3, 140], t) + np.random.default_rng(0).normal(size=40)
    best = scipy.optimize.least_squares(lambda p: model(p, t) - y, start, x_scale="jac").x
    verdict, params, _ = solve(lambda p, b: jnp.mean((model(p, b[0]) - b[1]) ** 2), start, (t, y))
    assert verdict == CONVERGED
    np.testing.assert_allclose(params, best, rtol=1e-3)


VALLEYS = {  # with NIST's certified sums of squares
    "MGH10": (lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])), 87.945855171),
    "MGH17": (lambda b, x: b[0] + jnp.exp(-x[:, None] * b[3:]) @ b[1:3], 5.4648946975e-05),
}


@pytest.mark.parametrize("name", VALLEYS)
def test_a_curved_valley_is_not_called_a_minimum(name, shared):
    case = json.loads(gzip.decompress((shared / "real" / "nist.json.gz").read_bytes()))[name]
    (model, least), data = VALLEYS[name], (np.array(case["x"]), np.array(case["y"]))
    loss = lambda b, rows: jnp.mean((model(b, rows[0]) - rows[1]) ** 2)
    for change in 1, 0.98, 1.02:
        verdict, params, _ = solve(loss, change * np.array(case["start1"]), data)
        assert verdict != CONVERGED or len(data[0]) * loss(params, data) < 1.1 * least


def test_no_budget_is_exceeded_or_ends_converged_too_soon():
    model, verdicts = unequal.draw("flows", 0, 1e5), set()
    for budget in (*range(4, 40, 3), 200):
        verdict, params, passes = solve(model.loss, 0 * model.best, model.data, float(budget))
        assert passes <= budget
        assert verdict != CONVERGED or model.miss(params) < 0.3
        verdicts.add(verdict)
    assert {sq.Status.MAX_PASSES, CONVERGED} <= verdicts


def test_a_nan_in_the_data_is_named():
    x, y = table()
    x[5, 2] = np.nan
    assert solve(squares, START, (x, y))[0] == sq.Status.NON_FINITE


def test_class_weights_from_bincount():
    x, y = table(20_000)
    x[:, 1] = 10 * x[:, 1] + 50
    group = np.random.default_rng(1).choice(5, len(y), p=[0.6, 0.2, 0.1, 0.07, 0.03])
    loss = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2 / jnp.bincount(b[2], length=5)[b[2]])
    verdict, params, _ = solve(loss, START, (x, y + group, group))
    weighted = x.T / np.bincount(group)[group]
    best = np.linalg.solve(weighted @ x, weighted @ (y + group))
    errors = np.linalg.norm(
        np.linalg.solve(weighted @ x, weighted * (y + group - x @ best)), axis=1
    )
    assert verdict == CONVERGED and np.abs((params - best) / errors).max() < 0.3


@pytest.mark.parametrize("constant", [0, 76, -1e3])
def test_a_constant_changes_nothing_without_rows(constant, x64):
    valley = lambda x, _: constant + 1e-5 * (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    result = sq.minimize(valley, np.array([-1.2, 1]), None)
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, 1, atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_alike_components_reach_their_minimum_on_a_simplex(seed):
    rng = np.random.default_rng(seed)
    y = np.r_[rng.normal(-1, 1, 1000), rng.normal(2, 1, 900)]
    densities = np.exp(-((y[:, None] - np.linspace(-3, 4, 50)) ** 2) / 2)
    simplex = sq.penalties.projection(optax.projections.projection_simplex)
    loss = lambda w, f: -jnp.mean(jnp.log(f @ w))
    status, w, _ = solve(loss, np.ones(50) / 50, densities, penalty=simplex)
    duality_gap = (densities / (densities @ w)[:, None]).mean(0).max() - 1
    assert status == CONVERGED and duality_gap < 1e-3


def test_a_long_solve_leaves_the_callback_its_turns():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 600)))[0]
    valleys = np.float32(rotation * np.geomspace(1e-3, 1, 600))
    loss = lambda w, _: jnp.sum(jnp.cosh((w - 1) @ valleys))
    result = sq.minimize(loss, np.zeros(600), None, max_passes=20_000)
    passes = result.history.passes
    assert result.status == CONVERGED and passes[-1] > 1000
    assert (np.diff(passes) <= np.maximum(passes[:-1], 200) + 30).all()


def test_a_step_far_past_a_kink_is_soon_cut_back():
    """Beyond it the loss is nearly straight, so that a parabola would only halve the step."""
    loss = lambda w, _: jnp.sum(jax.nn.softplus(w) + jax.nn.softplus(-w))
    result = sq.minimize(loss, np.array([12.0]), None)
    assert result.status == CONVERGED and abs(result.params[0]) < 1e-2
    assert np.argmax(result.history.value < result.history.value[0]) <= 6


def test_a_word_that_l1_holds_at_zero_need_not_be_resolved():
    """Its slope has next to no noise, which must not set the accuracy of the others."""
    rng = np.random.default_rng(0)
    x = 1e-16 * scipy.sparse.random(2000, 20_000, 0.002, "csr", random_state=rng)
    common = rng.normal(size=(2000, 10))
    x = scipy.sparse.hstack([common, x], "csr", np.float32)
    y = common @ np.arange(10) / 10 + rng.normal(size=2000)
    status, w, _ = solve(squares, np.zeros(20_010), (x, y), l1=1e-4)
    assert status == CONVERGED and not w[10:].any()
    assert errors_off(common, y, common @ w[:10]) < 0.3


def test_a_wide_lasso_is_tested_by_undamped_curvature():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.normal(size=(900, 1100)), 1) / np.sqrt(np.arange(1, 1101))
    x = 0.5 * x + rng.normal(size=x.shape)
    y = (x @ rng.normal(size=1100) > 0).astype(float)
    status, w, passes = solve(logistic, np.zeros(1100), (x, y), l1=5e-4)
    slopes = x.T @ (1 / (1 + np.exp(-x @ w)) - y) / len(y)
    assert status == CONVERGED and passes < 100
    assert np.abs(slopes + 5e-4 * np.sign(w))[w != 0].max() < 5e-5 and np.abs(slopes).max() < 6e-4


def test_a_strong_lasso_on_every_level_of_many_categories_converges(shared):
    """Each category makes a flat axis, into which the slopes that L1 holds back leak."""
    x, signs = sq.datasets.load(shared / "data" / "a9a.bz2", sparse=False)
    x, y = np.float64(x), np.float64(signs > 0)
    top = np.abs(x.T @ (0.5 - y)).max() / len(y)
    settings = [{"l1": top * share} for share in np.geomspace(1.1, 0.2, 10)]
    fits = sq.sweep(logistic, np.zeros(123), (x, y), settings, folds=5, score=logistic)
    assert (fits.status == CONVERGED).all()
    for setting, w in zip(settings, np.float64(fits.params), strict=True):
        slopes = x.T @ (1 / (1 + np.exp(-x @ w)) - y) / len(y)
        assert np.abs(slopes).max() < setting["l1"] + 1e-3


def test_it_is_a_gradient_transformation():
    x, y = data = jax.device_put(table())

    @jax.jit
    def fit(params):
        extra = sq.prepare_step(squares, params, (x[:64], y[:64]), data)[1]
        opt = solver.quasi_newton(extra["full_value_fn"].oracle(params, None, (dense.KIND,)))

        def step(carry):
            value, grad = jax.value_and_grad(squares)(carry[0], data)
            updates, state = opt.update(grad, carry[1], carry[0], value=value, goal=Goal())
            return optax.apply_updates(carry[0], updates), state

        going = lambda carry: ~carry[1].has_ended & (carry[1].evaluations < 20)
        return jax.lax.while_loop(going, step, (params, opt.init(params)))

    params, state = fit(START)
    assert state.verdict == Verdict.CONVERGED
    assert errors_off(np.float64(x), np.float64(y), np.float64(x) @ params) < 0.3
