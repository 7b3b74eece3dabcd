"""The quasi-Newton solver with dense curvature, against answers in float64, on both backends."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
import unequal

from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.newton.dense import Dense
from spidersqn_jax.newton.solver import goes_on, quasi_newton
from spidersqn_jax.newton.stopping import Verdict
from spidersqn_jax.problem import sampled
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.loss import bind
from spidersqn_jax.transforms import backend

pytestmark = [pytest.mark.usefixtures("optimized"), pytest.mark.slow]
SOLVER = quasi_newton(Dense.start)
START = np.zeros(6, "f")


def run(objective, params, budget, on_host):
    oracle = sampled.Sampled(Evaluator(objective, 1.0, on_host))

    def step(carry):
        updates, state = SOLVER.update(None, carry[1], carry[0], oracle=oracle, budget=budget)
        return carry[0] + updates, state

    with backend.on_host(on_host):
        start = params, SOLVER.init(params)
        return backend.while_loop(lambda carry: goes_on(carry[1], budget), step, start)[1]


compiled = jax.jit(lambda objective, params, budget: run(objective, params, budget, False))


def objective_of(loss, start, data):
    return sampled.define(bind(loss, (), start), start, rows_of(data), jax.random.key(0))


@pytest.fixture(params=["numpy", "compiled"])
def solve(request):
    def solve(loss, start, data, budget=200.0):
        start = np.float32(start)
        inputs = objective_of(loss, start, data), start.ravel(), budget
        state = run(*inputs, True) if request.param == "numpy" else compiled(*inputs)
        assert {x.dtype.name for x in jax.tree.leaves(state)} <= {"float32", "int32", "bool"}
        params = np.float64(state.at.params).reshape(start.shape)
        return Verdict(int(state.verdict)), params, float(state.passes)

    return solve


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
def test_each_parameter_ends_within_its_own_error(solve, kind):
    for seed, ratio in (10, 1), (11, 1e5):
        model = unequal.draw(kind, seed, ratio)
        verdict, params, _ = solve(model.loss, np.zeros(model.best.shape), model.data)
        assert verdict == Verdict.CONVERGED
        assert model.miss(params) < 0.3


@pytest.mark.parametrize("unit, shift", [(1, 0), (1e-21, 0), (1e21, 0), (1, 1e4), (1e-5, 3e3)])
def test_a_column_s_units_change_nothing(solve, unit, shift):
    x, y = table()
    raw = np.float32((x + shift * np.eye(6)[1]) * unit ** np.eye(6)[1])
    verdict, params, passes = solve(squares, START, (raw, y))
    assert verdict == Verdict.CONVERGED and passes < 15
    x[:, 1] = np.float64(raw[:, 1]) / unit - shift
    assert errors_off(x, y, raw @ params) < 0.3


def test_a_column_beyond_float32_is_blamed_on_precision(solve):
    x, y = table()
    for shift in (3e5, 2e6):
        assert solve(squares, START, (x + shift * np.eye(6)[1], y))[0] == Verdict.PRECISION


def test_collinear_columns_and_an_empty_one_get_small_weights_also_on_sorted_rows(solve):
    x, y = table()
    x[:, 2], x[:, 3], x[:, 4], x[:, 5] = 3.3 * x[:, 1] + 20, 0, x[:, 5] > 0, x[:, 5] <= 0
    for order in slice(None), np.argsort(y):
        verdict, params, _ = solve(squares, START, (x[order], y[order]))
        assert verdict == Verdict.CONVERGED
        assert errors_off(x, y, x @ params) < 0.3 and np.abs(params).max() < 5


def test_an_exact_fit_converges(solve):
    x, true = table()[0], np.arange(6.0)
    verdict, params, _ = solve(squares, START, (x, x @ true))
    assert verdict == Verdict.CONVERGED
    np.testing.assert_allclose(params, true, atol=1e-5)


def test_sparse_rows_with_a_category_that_the_first_samples_miss(solve):
    x, y = table(40_000)
    x[:, 5] = np.isin(np.arange(len(x)), [17, 20_001, 39_999])
    y += 5 * x[:, 5]
    verdict, params, passes = solve(squares, START, (scipy.sparse.csr_array(x), y))
    assert verdict == Verdict.CONVERGED and passes < 20
    assert errors_off(x, y, x @ params) < 0.3


def test_a_softmax_of_intercepts_converges_also_with_an_absent_class(solve):
    for seed, classes in (0, 4), (1, 4), (2, 4), (3, 3):
        labels = np.random.default_rng(seed).integers(classes, size=200)
        verdict, logits, _ = solve(cross_entropy, np.zeros((1, 4)), (np.ones((200, 1)), labels))
        assert verdict == Verdict.CONVERGED and np.abs(logits).max() < 30
        shares = np.bincount(labels, minlength=4) / 200
        np.testing.assert_allclose(jax.nn.softmax(logits[0]), shares, atol=0.005)


def test_separable_classes_have_no_minimum(solve):
    x = table()[0]
    assert solve(logistic, START, (x, 1.0 * (x[:, 1] > x[:, 2])))[0] != Verdict.CONVERGED


def test_a_saturated_start_is_a_plateau(solve):
    x, y = table()
    loss = lambda w, batch: jnp.mean((jnp.tanh(batch[0] @ w) - batch[1]) ** 2)
    assert solve(loss, 100 * np.eye(6)[0], (x, np.tanh(y)))[0] == Verdict.PLATEAU


def test_a_product_moves_off_its_saddle(solve):
    x, y = table()
    loss = lambda w, batch: jnp.mean((w[0] * w[1] * batch[0] - batch[1]) ** 2)
    verdict, params, _ = solve(loss, np.zeros(2), (x[:, 1], y))
    assert verdict == Verdict.CONVERGED
    assert errors_off(x[:, 1:2], y, params.prod() * x[:, 1]) < 0.3


def test_a_curve_agrees_with_least_squares(solve):
    t, start = np.linspace(0, 400, 40), np.array([10.0, 100, 30])
    model = lambda p, t: p[0] + p[1] * 2 ** (-t / p[2])
    y = model([80, 1e3, 140], t) + np.random.default_rng(0).normal(size=40)
    best = scipy.optimize.least_squares(lambda p: model(p, t) - y, start, x_scale="jac").x
    verdict, params, _ = solve(lambda p, b: jnp.mean((model(p, b[0]) - b[1]) ** 2), start, (t, y))
    assert verdict == Verdict.CONVERGED
    np.testing.assert_allclose(params, best, rtol=1e-3)


def test_no_budget_is_exceeded_or_ends_converged_too_soon(solve):
    model, verdicts = unequal.draw("flows", 0, 1e5), set()
    for budget in (*range(4, 40, 3), 200):
        verdict, params, passes = solve(model.loss, 0 * model.best, model.data, float(budget))
        assert passes <= budget
        assert verdict != Verdict.CONVERGED or model.miss(params) < 0.3
        verdicts.add(verdict)
    assert {Verdict.FAR, Verdict.CONVERGED} <= verdicts


def test_a_nan_in_the_data_is_named(solve):
    x, y = table()
    x[5, 2] = np.nan
    assert solve(squares, START, (x, y))[0] == Verdict.NON_FINITE


def test_lanes_get_their_own_verdicts():
    x, y = table()
    fit = lambda y: run(objective_of(squares, START, (x, y)), START, 50.0, False)
    states = jax.jit(jax.vmap(fit))(np.stack([y, np.nan * y]))
    assert states.verdict.tolist() == [Verdict.CONVERGED, Verdict.NON_FINITE]
    assert errors_off(x, y, x @ states.at.params[0]) < 0.3


def test_all_the_draws_count_each_row_once():
    x, y = table(2500)
    x[:, 1] *= np.linspace(0, 9, 2500)
    oracle = sampled.Sampled(Evaluator(objective_of(squares, START, (x, y)), 1.0, True))
    found = oracle.hessian_times(START, np.eye(6, dtype="f"), np.int32(oracle.draws))
    assert oracle.draws == 3
    np.testing.assert_allclose(found, 2 * x.T @ x / 2500, rtol=1e-4, atol=1e-5)
