"""`jax.grad` through `minimize`, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.linear_model import lars_path

import spidersqn_jax as sq

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1500, 4)) * [1, 300, 0.01, 1] + [0, 0, 0, 20]
Y = X @ [1, 0.01, 50, -0.3] + RNG.normal(size=1500)
WEIGHTS, START = np.linspace(0.2, 3, 1500), np.zeros(4)


def ridge(w, batch, penalty):
    x, y, weights = batch
    return jnp.average((x @ w - y) ** 2, weights=weights) + penalty * w @ w


def closed_form(penalty, x=X, y=Y, weights=WEIGHTS):
    shares = weights / weights.sum()
    w = jnp.linalg.solve((x.T * shares) @ x + penalty * jnp.eye(x.shape[1]), shares * y @ x)
    return w, ridge(w, (x, y, weights), penalty)


def exactly(fn, *args):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(fn)(*args))


def assert_near(found, exact, share):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(a, b, rtol=share, atol=share * np.abs(b).mean() / 100)


@pytest.mark.slow
def test_ridge_on_raw_columns_in_float32_under_jit_and_vmap():
    def fit(penalty, passes):
        closing = lambda w, batch: ridge(w, batch, penalty)
        return sq.minimize(closing, START, (X, Y, WEIGHTS), max_passes=passes)[:2]

    penalties, passes = np.array([1e-4, 0.1, 0.1]), np.array([200, 200, 1])
    found = jax.jit(jax.vmap(jax.jacobian(fit)))(penalties, passes)
    exact = exactly(jax.vmap(jax.jacobian(closed_form)), penalties[:2])
    assert_near([x[:2] for x in found], exact, 0.01)
    assert all(np.isnan(x[2]).all() for x in found)  # this lane has not converged


@pytest.mark.slow
def test_args_and_chunked_data_in_float64(x64):
    def fit(penalty, *data):
        return sq.minimize(ridge, START, data, args=(penalty,), chunk_size=400)[:2]

    def score(solve):
        def scalar(*inputs):
            w, value = solve(*inputs)
            return w @ np.arange(1.0, 5) + value

        return jax.grad(scalar, range(4))(0.01, X, Y, WEIGHTS)

    assert_near(score(fit), score(closed_form), 1e-6)


@pytest.mark.slow
def test_a_lasso_with_more_columns_than_rows_has_the_slope_of_its_path():
    half_square = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2) / 2
    fit = lambda l1, x, y: sq.minimize(half_square, np.zeros(200), (x, y), l1=l1).params
    slope = jax.jit(jax.jacfwd(fit))
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(50, 200))
        y = x[:, :3] @ [2, -3, 1] + 0.5 * rng.normal(size=50)
        knots, _, path = lars_path(x, y, method="lasso", alpha_min=1e-3)
        k = np.searchsorted(-knots, -0.004)
        exact = (path[:, k] - path[:, k - 1]) / (knots[k] - knots[k - 1])
        found = slope(knots[k - 1 : k + 1].mean(), x, y)
        assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact), seed


class TestWithAnotherOptimizer:
    """It measures no curvature, and so compiles quickly."""

    x, y = RNG.normal(size=(40, 3)), RNG.normal(size=40)
    optimizer = optax.sgd(0.2)

    def fit(self, penalty, x, start=None, loss=ridge):
        start = np.zeros(x.shape[1]) if start is None else start
        options = {"args": (penalty,), "optimizer": self.optimizer, "tol": 1e-3}
        return sq.minimize(loss, start, (x, self.y, np.ones(40)), **options)

    def exact(self, penalty):
        return closed_form(penalty, self.x, self.y, np.ones(40))

    @pytest.mark.slow
    def test_forward_mode_on_a_tree_and_a_second_derivative(self):
        loss = lambda p, batch, penalty: ridge(jnp.append(p["a"], p["b"]), batch, penalty)
        fit = lambda penalty: self.fit(penalty, self.x, {"a": np.zeros((1, 2)), "b": 0.0}, loss)
        found = jax.jacfwd(lambda penalty: fit(penalty).params)(0.5)
        exact = exactly(jax.jacfwd(self.exact), 0.5)[0]
        assert_near(np.append(found["a"], found["b"]), exact, 1e-3)
        second = jax.grad(jax.grad(lambda penalty: fit(penalty).value))(0.5)
        assert_near(second, exactly(jax.hessian(self.exact), 0.5)[1], 0.01)

    @pytest.mark.slow
    def test_sparse_data_may_be_used_but_not_varied(self):
        fit = lambda penalty: self.fit(penalty, scipy.sparse.csr_array(self.x)).params
        assert_near(jax.jacobian(fit)(0.5), exactly(jax.jacobian(self.exact), 0.5)[0], 1e-3)
        with pytest.raises(TypeError, match="sparse data"):
            jax.grad(lambda k: self.fit(0.5, k * BCOO.fromdense(self.x)).value)(1.0)

    @pytest.mark.slow
    def test_only_what_the_minimum_determines_has_a_derivative(self):
        twins = self.x[:, [0, 0, 1]]  # only the sum of their weights is determined

        def fit(scale):
            loss = lambda w, b, penalty: ridge(w, (b[0], scale * b[1], b[2]), penalty)
            w, value = self.fit(0.0, twins, loss=loss)[:2]
            return w[0], w[0] + w[1], value

        one, both, value = jax.jacrev(fit)(1.0)
        w, least = exactly(closed_form, 0.0, self.x[:, :2], self.y, np.ones(40))
        assert np.isnan(one)
        assert_near((both, value), (w[0], 2 * least), 1e-3)

    @pytest.mark.slow
    def test_leaves_that_are_frozen_or_not_penalised(self):
        def loss(p, batch, penalty):
            fitted = ridge(p["w"], batch, penalty)
            return fitted + (p["free"] - jax.lax.stop_gradient(p["frozen"])) ** 2

        def total(penalty):
            start = {"w": np.zeros(3), "free": 0.0, "frozen": 1.0}
            return optax.tree.sum(self.fit(penalty, self.x, start, loss).params)

        assert_near(jax.grad(total)(0.5), exactly(jax.jacobian(self.exact), 0.5)[0].sum(), 1e-3)

    @pytest.mark.slow
    def test_a_failed_lane_spoils_the_gradient_only_if_it_is_used(self):
        def total(penalty, used):
            fits = jax.vmap(self.fit, (None, 0))(penalty, np.stack([self.x, np.nan * self.x]))
            return jnp.where(used, fits.params.sum(1) + fits.value, 0).sum()

        slope = jax.jit(jax.grad(total))
        exact = exactly(jax.jacobian(self.exact), 0.5)
        assert_near(slope(0.5, np.array([True, False])), exact[0].sum() + exact[1], 1e-3)
        assert np.isnan(slope(0.5, np.array([True, True])))

    def test_the_path_has_no_derivative_of_zero(self):
        first = lambda penalty: self.fit(penalty, self.x, np.ones(3)).history.value[0]
        assert np.isnan(jax.grad(first)(0.5))

    @pytest.mark.slow
    def test_strict_promotion(self):
        loss = lambda w, b, penalty: jnp.mean((b[0] @ w - b[1]) ** 2) + penalty * w @ w
        with jax.numpy_dtype_promotion("strict"):
            found = jax.jacobian(lambda penalty: self.fit(penalty, self.x, loss=loss)[:2])(0.5)
        assert_near(found, exactly(jax.jacobian(self.exact), 0.5), 1e-3)

    def test_the_start_is_a_constant(self):
        found = jax.grad(lambda start: self.fit(0.5, self.x, start).params.sum())(jnp.ones(3))
        chex.assert_trees_all_equal(found, jnp.zeros(3))
