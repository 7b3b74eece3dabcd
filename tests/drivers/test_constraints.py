"""`bounds` and `l1` in `minimize`, against other solvers and the conditions for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import expit
from sklearn.linear_model import ElasticNet, Lasso

import spidersqn_jax as sq

pytestmark = pytest.mark.usefixtures("optimized", "path")
SIZE = 12
START, OPEN = np.zeros(SIZE, np.float32), np.full(SIZE, np.inf)


def table(rows, seed=0, raw=False):
    """An intercept, correlated numbers and all the dummies of a category; and a noisy target."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, SIZE))
    x[:, 1:6] += 2 * x[:, 1:2]
    x[:, 9:] = np.eye(3)[rng.choice(3, rows, p=[0.6, 0.35, 0.05])]
    y = x @ (rng.normal(size=SIZE) * (rng.random(SIZE) < 0.6))
    if raw:
        x[:, 1:9] = (x[:, 1:9] + rng.choice([0, 30, 700], 8)) * 10 ** rng.uniform(-2, 3, 8)
    x[:, 0] = 1
    return x.astype(np.float32), (2 + y / y.std() + rng.normal(size=rows) / 2).astype(np.float32)


def squares(w, batch, l2):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2 + l2 * jnp.sum(w[1:] ** 2) / 2


def fit(data, lower=-OPEN, upper=OPEN, l1=START, l2=0.0, start=START, **options):
    """Arrays of one shape throughout, so that the tests share their programs."""
    return sq.minimize(squares, start, data, args=(l2,), bounds=(lower, upper), l1=l1, **options)


def weights(l1):
    return np.r_[0, np.broadcast_to(l1, SIZE - 1)]


def objective(w, data, l1=0.0, l2=0.0):
    w, x = np.asarray(w, float), data[0].astype(float)
    return np.mean((x @ w - data[1]) ** 2) / 2 + l2 * w[1:] @ w[1:] / 2 + np.sum(l1 * np.abs(w))


def scikit_learn(model, data):
    model.set_params(tol=1e-12, max_iter=100_000).fit(data[0][:, 1:].astype(float), data[1])
    return np.r_[model.intercept_, model.coef_]


def assert_reaches(result, exact, data, l1=0.0, l2=0.0):
    assert result.status == sq.Status.CONVERGED
    found = objective(result.params, data, l1, l2)
    assert found == pytest.approx(objective(exact, data, l1, l2), abs=1e-5)
    assert result.value == pytest.approx(found, rel=1e-4)


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rows", [300, 4000])
class TestAgainstPeers:
    @pytest.mark.slow
    def test_nnls(self, rows, seed, raw):
        data = table(rows, seed, raw)
        exact = scipy.optimize.nnls(*(a.astype(float) for a in data))[0]
        result = fit(data, lower=START, start=START - 1)
        assert_reaches(result, exact, data)
        np.testing.assert_array_equal(result.params[1:9] == 0, exact[1:9] == 0)

    def test_lsq_linear(self, rows, seed, raw):
        data = table(rows, seed, raw)
        upper = np.r_[np.inf, 0.1 / data[0][:, 1:].std(0)].astype(np.float32)
        problem = *(a.astype(float) for a in data), (-upper, upper)
        exact = scipy.optimize.lsq_linear(*problem, method="bvls", tol=1e-14)
        result, held = fit(data, -upper, upper), np.flatnonzero(exact.active_mask[:9])
        assert_reaches(result, exact.x, data)
        np.testing.assert_array_equal(result.params[held], exact.active_mask[held] * upper[held])

    def test_lasso(self, rows, seed, raw):
        data, alpha = table(rows, seed, raw), 0.3 / 5**seed
        exact, result = scikit_learn(Lasso(alpha), data), fit(data, l1=weights(alpha))
        assert_reaches(result, exact, data, weights(alpha))
        np.testing.assert_array_equal(result.params == 0, exact == 0)
        assert result.passes < 40

    def test_positive_elastic_net(self, rows, seed, raw):
        data = table(rows, seed, raw)
        exact = scikit_learn(ElasticNet(0.04, l1_ratio=0.25, positive=True), data)
        result = fit(data, np.r_[-np.inf, START[1:]], l1=weights(0.01), l2=0.03)
        assert_reaches(result, exact, data, weights(0.01), 0.03)
        np.testing.assert_array_equal(result.params == 0, exact == 0)


def least_subgradient(w, grad, lower, upper, l1):
    """From the slopes to the right and to the left, where the bounds allow a move."""
    right = np.where(w < upper, grad + np.where(w < 0, -l1, l1), 0)
    left = np.where(w > lower, grad + np.where(w > 0, l1, -l1), 0)
    return np.minimum(right, 0) + np.maximum(left, 0)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_end_where_no_move_helps(seed):
    rng, (x, y) = np.random.default_rng(seed), table(4000, seed)
    ends = rng.choice([-np.inf, -0.3, -0.1, 0, 0.05, 0.4], SIZE).astype(np.float32)
    upper = np.maximum(ends, rng.choice([np.inf, -0.1, 0, 0.2], SIZE)).astype(np.float32)
    l1, labels = rng.choice([0, 0.003, 0.05], SIZE), np.sign(y - 2)

    def loss(w, batch):
        return jnp.mean(jax.nn.softplus(-batch[1] * (batch[0] @ w)))

    start = rng.normal(size=SIZE).astype(np.float32)
    result = sq.minimize(loss, start, (x, labels), bounds=(ends, upper), l1=l1, tol=1e-5)
    w = np.asarray(result.params, float)
    grad = -x.T @ (labels * expit(-labels * (x @ w))) / len(x)
    assert result.status == sq.Status.CONVERGED
    assert ((ends <= w) & (w <= upper)).all()
    norm = np.linalg.norm(least_subgradient(w, grad, ends, upper, l1))
    assert result.grad_norm == pytest.approx(norm, abs=1e-6)
    assert norm < 1.1e-5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_softmax_on_raw_columns_ends_where_it_does_on_standardised_ones(seed):
    """Its flat valley of intercept and offset columns runs beside the dummies' lost axis."""
    rng, x = np.random.default_rng(seed), table(2000, seed, raw=True)[0][:, 1:]
    scaled = (x - x.mean(0)) / x.std(0)
    y = (scaled @ rng.normal(size=(SIZE - 1, 3)) + rng.gumbel(size=(2000, 3))).argmax(1)
    start = np.zeros((SIZE - 1, 3), np.float32), START[:3]

    def loss(params, batch):
        logits = batch[0] @ params[0] + params[1]
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    raw, plain = (
        sq.minimize(loss, start, (a, y), l1=(0.01 * a.std(0)[:, None], 0)) for a in (x, scaled)
    )
    assert raw.status == plain.status == sq.Status.CONVERGED
    assert raw.value == pytest.approx(float(plain.value), abs=1e-5)


def test_a_penalty_that_outweighs_the_data_leaves_only_zeros():
    result = fit(table(4000), l1=START + 100, start=START + 1)
    assert result.status == sq.Status.CONVERGED
    assert not result.params.any()
    assert result.grad_norm == 0


@pytest.mark.slow
def test_a_warm_path_compiles_once_and_agrees_with_vmap(compiles):
    data, alphas = table(300), np.geomspace(1, 1e-3, 20)
    result, path = fit(data), []
    fit(data, start=result.params, state=result.state)
    compiles.clear()
    for alpha in alphas:
        result = fit(data, l1=weights(alpha), start=result.params, state=result.state)
        path.append(result)
    assert not compiles
    together = jax.vmap(lambda l1: fit(data, l1=l1))(np.array([*map(weights, alphas)]))
    for i, alpha in enumerate(alphas):
        exact = scikit_learn(Lasso(alpha), data)
        for result in (path[i], jax.tree.map(lambda x: np.asarray(x)[i], together)):
            assert_reaches(result, exact, data, weights(alpha))
            np.testing.assert_array_equal(result.params[:9] == 0, exact[:9] == 0)


def test_a_state_from_wider_bounds_does_not_lead_back_out():
    data = table(300)
    wide, upper = fit(data), START + np.float32(0.01)
    result = fit(data, upper=upper, start=wide.params, state=wide.state)
    exact = scipy.optimize.lsq_linear(*(a.astype(float) for a in data), (-OPEN, upper), "bvls")
    assert_reaches(result, exact.x, data)
    assert (result.params <= upper).all()


@pytest.mark.slow
def test_a_wide_sparse_lasso():
    rng = np.random.default_rng(0)
    x = scipy.sparse.random(3000, 1200, 0.01, "csr", np.float32, rng)
    y = (x @ (rng.normal(size=1200) * (rng.random(1200) < 0.1))).astype(np.float32)
    y += rng.normal(0, 0.1, 3000).astype(np.float32)
    exact = Lasso(3e-4, fit_intercept=False, tol=1e-10).fit(x.astype(float), y).coef_
    start = np.zeros(1200, np.float32)
    result = sq.minimize(squares, start, (x, y), args=(0.0,), l1=3e-4)
    assert_reaches(result, exact, (x, y), 3e-4)
    assert np.mean((result.params == 0) == (exact == 0)) > 0.99


class TestTheLossIsOnlyAskedInside:
    """The weights of a mixture and a scale, whose logarithms the loss takes."""

    counts = np.random.default_rng(0).poisson([3, 0, 0.5, 40], (2000, 4)).astype(np.float32)
    lower, upper = np.float32(1e-7), np.float32(7.3)

    @pytest.mark.parametrize("twice_differentiable", [True, False])
    @pytest.mark.slow
    def test_log_of_a_rate(self, twice_differentiable):
        seen = []

        @jax.custom_vjp
        def host_log(p):
            return jnp.log(p)

        inverse = lambda p: jax.pure_callback(np.reciprocal, p, p, vmap_method="expand_dims")
        host_log.defvjp(lambda p: (jnp.log(p), p), lambda p, g: (g * inverse(p),))

        def loss(params, counts):
            rates = jnp.append(params["rates"], params["last"])
            jax.debug.callback(lambda p: seen.append(np.asarray(p)), rates)
            log = jnp.log if twice_differentiable else host_log
            return jnp.mean(jnp.sum(rates - counts * log(rates), 1))

        start = {"rates": np.array([-1, 5, 100], np.float32), "last": np.float32(1)}
        result = sq.minimize(loss, start, self.counts, bounds=(self.lower, self.upper))
        assert result.status == sq.Status.CONVERGED
        assert (np.min(seen), np.max(seen)) == (self.lower, self.upper)
        assert (result.params["rates"][1], result.params["last"]) == (self.lower, self.upper)
        np.testing.assert_allclose(result.params["rates"][::2], self.counts.mean(0)[::2], 5e-3)


@pytest.mark.slow
def test_a_factorisation_leaves_the_saddle_in_its_corner():
    """At 0 every gradient vanishes, and only moves into the box may be tried."""
    rng = np.random.default_rng(0)
    u, v = rng.uniform(0.5, 2, (2, 4))
    i, j = rng.integers(4, size=(2, 200))
    ratings = (u[i] * v[j] + rng.normal(0, 0.05, 200)).astype(np.float32)
    loss = lambda p, b: jnp.mean((p[0][b[0]] * p[1][b[1]] - b[2]) ** 2)
    for sign, bounds in [(1, (0, None)), (-1, (None, 0))]:
        result = sq.minimize(loss, np.zeros((2, 4)), (i, j, ratings), bounds=bounds)
        assert result.status == sq.Status.CONVERGED
        assert result.value < 0.05**2 * 1.2
        assert (sign * result.params > 0).all()


@pytest.mark.slow
def test_a_checkpoint_resumes_exactly_and_knows_its_constraints(tmp_path):
    data, l1 = table(4000), weights(0.01)
    whole = fit(data, l1=l1, checkpoint=tmp_path / "whole")
    folder = tmp_path / "cut"
    cut = fit(data, l1=l1, checkpoint=folder, callback=lambda at: True)
    assert cut.status == sq.Status.STOPPED
    resumed = fit(data, l1=l1, checkpoint=folder)
    np.testing.assert_array_equal(resumed.params, whole.params)
    assert resumed.passes == whole.passes
    with pytest.raises(ValueError, match="l1 has changed"):
        fit(data, l1=2 * l1, checkpoint=folder)
    with pytest.raises(ValueError, match="bounds has changed"):
        fit(data, upper=START + 9, l1=l1, checkpoint=folder)
    with pytest.raises(ValueError, match="absent in this run"):
        sq.minimize(squares, START, data, args=(0.0,), checkpoint=folder)


def test_they_may_come_with_the_optimizer():
    data, l1 = table(300), weights(0.01)
    optimizer = sq.auto_spider_sqn(l1=l1)
    result = sq.minimize(
        squares, START, data, args=(0.0,), bounds=(START, OPEN), optimizer=optimizer
    )
    np.testing.assert_array_equal(result.params, fit(data, START, l1=l1).params)
    with pytest.raises(ValueError, match="l1 was given to both"):
        fit(data, optimizer=optimizer)
    with pytest.raises(ValueError, match="chained or wrapped"):
        sq.minimize(squares, START, data, args=(0.0,), optimizer=optax.chain(optimizer))


@pytest.mark.parametrize("option", [{"l1": 0.1}, {"bounds": (0, 1)}])
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), sq.spider_sqn(0.1, 10), optax.chain(sq.auto_spider_sqn(), optax.scale(2))],
)
def test_other_optimizers_are_refused(optimizer, option):
    [name] = option
    with pytest.raises(ValueError, match=f"cannot honour {name}. Only auto_spider_sqn"):
        sq.minimize(squares, START, table(300), args=(0.0,), optimizer=optimizer, **option)


@pytest.mark.slow
def test_derivatives_hold_the_zeros_and_follow_the_bounds():
    data, l1 = table(300, raw=True), weights(0.02)
    x, y = (a.astype(float) for a in data)

    def solve(scale, l2, cap):
        result = fit(
            data, upper=jnp.where(np.arange(SIZE) == 10, cap, np.inf), l1=scale * l1, l2=l2
        )
        return result[:2], result.params

    inputs = np.array([[1, 1, -1], [0.01, 0.01, 0.01], [-0.5, np.nan, -0.5]], np.float32)
    (params, value), points = jax.jit(jax.vmap(jax.jacobian(solve, (0, 1, 2), True)))(*inputs)
    w = np.asarray(points[0], float)
    free = (w != 0) & (np.arange(SIZE) != 10)
    assert w[10] == -0.5 and 0 in w
    ridged = weights(1.0)
    hessian = x.T @ x / len(x) + 0.01 * np.diag(ridged)
    pulls = l1 * np.sign(w), ridged * w, hessian[10]
    for found, pull, held in zip(params, pulls, (0, 0, np.arange(SIZE) == 10), strict=True):
        exact = held + np.zeros(SIZE)
        exact[free] = -np.linalg.solve(hessian[free][:, free], pull[free])
        np.testing.assert_allclose(found[0], exact, rtol=0.01)
    pressure = (x.T @ (x @ w - y) / len(x) + 0.01 * w - l1)[10]
    exact = l1 @ np.abs(w), w[1:] @ w[1:] / 2, pressure
    np.testing.assert_allclose([found[0] for found in value], exact, rtol=0.01)
    # Traced values cannot raise an error. A NaN bound or a negative weight is no success.
    assert all(np.isnan(found[1:]).all() for found in value)


@pytest.mark.slow
def test_a_corner_with_a_way_down_is_not_called_a_minimum():
    """Few ratings are positive, so the steepest way off the saddle leads outside."""
    i, j = np.divmod(np.arange(36), 6)
    loss = lambda p, b: jnp.mean((p[0][b[0]] * p[1][b[1]] - b[2]) ** 2)
    for seed in range(8):
        ratings = np.random.default_rng(seed).normal(-1, 1, 36)
        result = sq.minimize(loss, np.zeros((2, 6)), (i, j, ratings), bounds=(0, None))
        if result.value < np.mean(ratings**2) - 1e-4:
            assert result.status == sq.Status.CONVERGED
        else:
            assert result.status == sq.Status.STALLED
            assert "plateau" in sq.diagnose(result.state)
