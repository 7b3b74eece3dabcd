"""Against statsmodels, dense formulas in float64, and simulation."""

import functools
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import spidersqn_jax as sq
from spidersqn_jax.inference.axes import same_block

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
ROWS = 2000


def each_row(w, batch):
    return optax.sigmoid_binary_cross_entropy(batch[0] @ w, batch[1])


def logistic(w, batch):
    return each_row(w, batch).mean()


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def poisson(w, batch):
    return jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))


def weighted(w, batch, penalty=0.0):
    return jnp.average(each_row(w, batch), weights=batch[2]) + penalty * w[3] ** 2 / 2


def cox(w, batch):
    """For rows in the order of falling times."""
    scores = batch[0] @ w
    return -jnp.mean(batch[1] * (scores - jax.lax.cumlogsumexp(scores)))


def table(rows=ROWS, seed=0):
    """An intercept, a year, an income, a measurement, and two of three categories."""
    rng = np.random.default_rng(seed)
    year, income = rng.integers(1990, 2021, rows), rng.lognormal(10.5, 0.5, rows)
    z, group = rng.normal(size=rows), rng.integers(3, size=rows)
    x = np.c_[np.ones(rows), year, income, z, group == 1, group == 2].astype(np.float32)
    scores = 0.02 * (year - 2005) + 3e-6 * income + 0.5 * z + 0.3 * (group == 1)
    return x, (rng.random(rows) < expit(scores)).astype(np.float32), scores


X, Y, SCORES = table()


def truth(x, y, weights=1.0, penalty=0.0, offset=0.0):
    """Of a logistic model: its minimum, and the two covariances there, on orthogonal columns."""
    q, r = np.linalg.qr(x.astype(float))
    back, share = np.linalg.inv(r), np.broadcast_to(weights / np.mean(weights), len(x))[:, None]
    ridge, w = penalty * np.outer(back[3], back[3]), np.zeros(len(r))
    for _ in range(20):
        p = expit(q @ w + offset)[:, None]
        grads = share * (q * (p - y[:, None]) + ridge @ w)
        inverse = np.linalg.inv(q.T @ (share * p * (1 - p) * q) / len(x) + ridge)
        w = w - inverse @ grads.mean(0)
    influence = grads @ inverse @ back.T / len(x)
    return back @ w, influence.T @ influence, back @ inverse @ back.T / len(x)


W, ROBUST, PLAIN = truth(X, Y)


def survival(seed):
    """The data of a Cox model, without an intercept, and its covariance."""
    x, _, scores = table(seed=seed)
    times = np.random.default_rng(seed + 1).exponential(np.exp(-scores))
    x, seen = x[np.argsort(-times), 1:], np.arange(ROWS) % 4 > 0
    z, w = (x - x.mean(0, float)) / x.std(0), np.zeros(5)
    for _ in range(10):
        at_risk = np.tril(np.exp(z @ w))[seen]
        shares = at_risk / at_risk.sum(1, keepdims=True)
        means = shares @ z
        inverse = np.linalg.inv(z.T * shares.sum(0) @ z - means.T @ means)
        w = w + inverse @ (z[seen] - means).sum(0)
    return x, seen, inverse / np.outer(x.std(0), x.std(0))


def roots(covariance):
    return np.sqrt(np.diag(covariance))


def assert_covariance(found, expected, share=1e-2):
    scales = np.outer(roots(expected), roots(expected))
    np.testing.assert_allclose(found / scales, expected / scales, atol=share, rtol=0)


def fitted(loss, start, data, robust=True, **options):
    fit = sq.minimize(loss, start, data, **options)
    assert fit.status == sq.Status.CONVERGED
    return sq.standard_errors(loss, fit.params, data, robust=robust, **options)


class TestRight:
    @pytest.mark.parametrize("dtype, share", [(np.float32, 1e-2), (np.float64, 1e-6)])
    @pytest.mark.parametrize("name", ["OLS", "Logit", "Poisson"])
    def test_a_default_fit_has_the_errors_of_statsmodels(self, name, dtype, share):
        sm, rng = pytest.importorskip("statsmodels.api"), np.random.default_rng(1)
        loss, y, options = {
            "OLS": (squares, SCORES + X[:, 3] * rng.normal(size=ROWS), {}),
            "Logit": (logistic, Y, {"disp": False}),
            "Poisson": (poisson, rng.poisson(np.exp(SCORES)), {"disp": False, "start_params": W}),
        }[name]
        data = X.astype(dtype), y.astype(dtype)
        peer = getattr(sm, name)(data[1].astype(float), X.astype(float))
        for robust in (True,) if name == "OLS" else (True, False):
            expected = peer.fit(cov_type="HC0" if robust else "nonrobust", **options).bse
            with jax.enable_x64(dtype == np.float64):
                found = fitted(loss, np.zeros(6, dtype), data, robust)
            assert found.dtype == dtype
            np.testing.assert_allclose(found, expected, rtol=share)

    @pytest.mark.parametrize("dtype, share", [(np.float32, 1e-2), (np.float64, 1e-6)])
    @pytest.mark.parametrize("kind", ["square", "twin"])
    def test_a_condition_number_of_1e10(self, kind, dtype, share):
        twin = X[:, 3] + 1.5e-5 * np.random.default_rng(1).normal(size=ROWS)
        x = np.c_[X, X[:, 1] ** 2 if kind == "square" else twin].astype(np.float32).astype(dtype)
        assert np.linalg.cond(x.astype(float) / np.linalg.norm(x, axis=0)) ** 2 > 1e10
        w, *covariances = truth(x, Y)
        for robust, expected in zip((True, False), covariances, strict=True):
            with jax.enable_x64(dtype == np.float64):
                found = sq.standard_errors(logistic, w.astype(dtype), (x, Y), robust=robust)
            np.testing.assert_allclose(found, roots(expected), rtol=share)

    def test_the_matrix_has_the_order_of_ravel_pytree_and_the_errors_have_the_tree(self):
        loss = lambda p, batch: logistic(jnp.r_[p["z"], p["a"].ravel(), p["m"]], batch)
        params, order = {"z": W[0], "a": W[1:5].reshape(2, 2), "m": W[5:]}, [1, 2, 3, 4, 5, 0]
        found = sq.covariance(loss, params, (X, Y))
        assert isinstance(found, jax.Array) and (found == found.T).all()
        assert_covariance(found, ROBUST[order][:, order])
        errors = sq.standard_errors(loss, params, (X, Y))
        assert jax.tree.map(np.shape, errors) == jax.tree.map(np.shape, params)
        np.testing.assert_allclose(errors["a"].ravel(), roots(ROBUST)[1:5], rtol=1e-3)

    @pytest.mark.parametrize("ratio", [1e3, 1e6, 1e12])
    def test_outputs_whose_errors_are_far_apart(self, ratio):
        y = (np.random.default_rng(1).normal(size=(ROWS, 2)) * [ratio, 1] / 10).astype(np.float32)
        solve = np.linalg.pinv(X.astype(float))
        expected = np.sqrt(solve**2 @ (y - X @ (solve @ y)) ** 2)
        found = sq.standard_errors(squares, solve @ y, (X, y))
        np.testing.assert_allclose(found, expected, rtol=1e-2)

    @pytest.mark.parametrize("seed", range(3))
    def test_the_hessians_blocks_are_its_connected_components(self, seed):
        rng = np.random.default_rng(seed)
        hessian, free = rng.random((200, 200)) < 0.004, rng.random(200) < 0.9
        count, labels = connected_components(hessian & np.outer(free, free), directed=False)
        assert count > 1 and np.bincount(labels).max() > 10
        found = jax.jit(same_block)(hessian.astype(np.float32), free)
        np.testing.assert_array_equal(found, labels[:, None] == labels)

    @pytest.mark.slow
    def test_intervals_for_a_weibull_regression_with_censoring_cover_the_truth(self):
        def loss(p, batch):
            x, log_time, seen = batch
            z = jnp.exp(p[2]) * (log_time - p[0] - p[1] * x)
            return jnp.mean(jnp.exp(z) - seen * (z + p[2]))

        rng, true, covered = np.random.default_rng(0), np.array([1, 0.5, 0.4]), []
        for _ in range(300):
            x, end = rng.normal(size=400), np.log(rng.uniform(1, 8, 400))
            time = true[0] + true[1] * x + np.log(rng.exponential(size=400)) / np.exp(true[2])
            data = x, np.minimum(time, end), 1.0 * (time < end)
            params = sq.minimize(loss, true, data).params
            errors = [sq.standard_errors(loss, params, data, robust=x) for x in (True, False)]
            covered.append(abs(params - true) < 1.96 * np.array(errors))
        # Three standard deviations of a share of 300, and of 900.
        np.testing.assert_allclose(np.mean(covered, 0), 0.95, atol=0.038)
        np.testing.assert_allclose(np.mean(covered, (0, 2)), 0.95, atol=0.022)


class TestAnyLoss:
    @pytest.mark.slow
    def test_weights_and_a_penalty_in_args(self):
        weights = np.random.default_rng(1).gamma(1, size=ROWS).astype(np.float32)
        w, *covariances = truth(X, Y, weights, penalty=0.5)
        for robust, expected in zip((True, False), covariances, strict=True):
            found = sq.covariance(weighted, w, (X, Y, weights), args=(0.5,), robust=robust)
            assert_covariance(found, expected, 1e-3)

    @pytest.mark.parametrize(
        "mean",
        [
            lambda losses, mask: jnp.mean(losses, where=mask),
            lambda losses, mask: jnp.where(mask, losses, 0).sum() / jnp.maximum(mask.sum(), 1),
            lambda losses, mask: losses @ (mask / mask.sum()),
        ],
    )
    def test_masked_rows_do_not_count(self, mean):
        loss = lambda w, batch: mean(each_row(w, batch), batch[2]) + w[3] ** 2 / 4
        mask = np.arange(ROWS) >= 1200
        w, *covariances = truth(X[mask], Y[mask], penalty=0.5)
        for robust, expected in zip((True, False), covariances, strict=True):
            assert_covariance(sq.covariance(loss, w, (X, Y, mask), robust=robust), expected, 1e-3)

    def test_a_column_that_is_divided_by_its_mean_is_no_weight(self):
        loss = lambda w, batch: logistic(w, (batch[0] / batch[0][:, 5].mean(), batch[1]))
        scale = X[:, 5].mean()
        assert_covariance(sq.covariance(loss, W * scale, (X, Y), robust=False), PLAIN * scale**2)

    @pytest.mark.parametrize(
        "kind", ["dense", pytest.param("sparse", marks=pytest.mark.slow), "on disk"]
    )
    def test_data_in_chunks_with_a_short_last_one(self, kind, tmp_path):
        x, y, _ = table(5003)
        w, expected, _ = truth(x, y)
        np.save(tmp_path / "x.npy", x)
        others = {"sparse": scipy.sparse.csr_array(x), "on disk": np.load(tmp_path / "x.npy", "r")}
        assert_covariance(sq.covariance(logistic, w, (others.get(kind, x), y)), expected, 1e-3)

    def test_data_on_disk_is_never_held_whole(self, tmp_path):
        x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (2**18, 16))
        x[:] = np.random.default_rng(0).normal(size=x.shape)
        loss, mean = lambda w, x: jnp.mean((x - w) ** 2), x.mean(0, float)
        sq.standard_errors(loss, mean, x)  # so that compiling does not count
        tracemalloc.start()
        errors = sq.standard_errors(loss, mean, x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(errors, x.std(0, float) / 2**9, rtol=1e-3)
        assert peak < x.nbytes / 8

    @pytest.mark.slow
    def test_a_program_needs_no_more_memory_for_more_rows(self):
        def scratch(rows):
            data = jax.ShapeDtypeStruct((rows, 40), "f4"), jax.ShapeDtypeStruct((rows,), "f4")
            program = jax.jit(functools.partial(sq.covariance, squares)).lower(np.zeros(40), data)
            return program.compile().memory_analysis().temp_size_in_bytes

        assert scratch(2**20) <= 1.1 * scratch(2**14)

    @pytest.mark.slow
    def test_a_mean_that_its_graph_does_not_show_is_checked_by_its_rows(self):
        def loss(w, batch):
            add = lambda sums, row: (sums + row[2] * jnp.array([each_row(w, row), 1]), None)
            total, count = jax.lax.scan(add, jnp.zeros(2), batch)[0]
            return total / count

        assert_covariance(sq.covariance(loss, W, (X, Y, np.ones(ROWS))), ROBUST)
        weights = np.random.default_rng(1).gamma(4, size=ROWS)
        with pytest.raises(ValueError, match="not a mean over the rows"):
            sq.covariance(loss, truth(X, Y, weights)[0], (X, Y, weights))

    @pytest.mark.slow
    def test_a_loss_with_a_key(self):
        loss = lambda w, x, key: jnp.mean((x + 3 * jax.random.normal(key, x.shape) - w) ** 2)
        assert fitted(loss, 0.0, np.zeros(ROWS)) == pytest.approx(3 / ROWS**0.5, rel=0.05)

    @pytest.mark.slow
    def test_coxs_loss_has_only_the_plain_form(self):
        x, seen, expected = survival(0)
        x = x - np.float32([1950, 0, 0, 0, 0])  # an age for the year
        w = np.asarray(sq.minimize(cox, np.zeros(5), (x, seen)).params)
        assert_covariance(sq.covariance(cox, w, (x, seen), robust=False), expected)
        for call in (sq.covariance, jax.jit(sq.covariance, static_argnums=0)):
            with pytest.raises(ValueError, match=r"not a mean over the rows.*robust=False"):
                call(cox, w, (x, seen))

    @pytest.mark.slow
    def test_under_jit_and_vmap_each_lane_has_its_own_outcome(self):
        empty = X * np.float32([1, 1, 1, 1, 1, 0])
        w, expected, _ = truth(X[:, :5], Y)
        errors = jax.jit(jax.vmap(lambda w, x: sq.standard_errors(logistic, w, (x, Y))))
        found = errors(np.array([W, 0 * W, np.r_[w, 0]]), np.array([X, X, empty]))
        wanted = [roots(ROBUST), np.full(6, np.nan), np.r_[roots(expected), np.inf]]
        np.testing.assert_allclose(found, wanted, rtol=1e-3)

    def test_a_second_call_compiles_nothing_and_reads_the_loss_anew(self, compiles):
        scale = np.ones(6, np.float32)
        loss = lambda w, batch: logistic(w * scale, batch)
        sq.standard_errors(loss, W, (X, Y))
        compiles.clear()
        scale = 2 * scale
        found = sq.standard_errors(loss, W / 2, (X, Y))
        assert not compiles
        np.testing.assert_allclose(found, roots(ROBUST) / 2, rtol=1e-3)


@pytest.mark.usefixtures("optimized")
class TestUndetermined:
    @staticmethod
    def check(loss, start, data, expected, names):
        for robust, covariance in zip((True, False), expected, strict=True):
            with pytest.warns(UserWarning, match="does not determine") as caught:
                found = fitted(loss, start, data, robust)
            np.testing.assert_allclose(found, covariance, rtol=1e-2)
            listed = ", ".join(f"params[{k}]" for k in names)
            assert f"determine {listed}, so" in str(caught[0].message)
            assert caught[0].filename == __file__

    @staticmethod
    def with_infinity(covariances, size, names):
        errors = np.array([np.resize(roots(x), size) for x in covariances])
        errors[:, names] = np.inf
        return errors

    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize(
        "column, names",
        [
            (lambda x: 0 * x[:, 0], [6]),
            (lambda x: 1 - x[:, 4] - x[:, 5], [0, 4, 5, 6]),
            (lambda x: 2026 - x[:, 1], [0, 1, 6]),
            (lambda x: x[:, 2] / 7000 + 0.3 * x[:, 3], [2, 3, 6]),
        ],
        ids=["empty category", "every category", "age and year", "rounded sum"],
    )
    def test_collinear_columns(self, column, names, seed):
        x, y, _ = table(seed=seed)
        expected = self.with_infinity(truth(x, y)[1:], 7, names)
        self.check(logistic, np.zeros(7), (np.c_[x, column(x)], y), expected, names)

    @pytest.mark.parametrize("label", [0, 1])
    def test_a_category_with_only_one_label(self, label):
        rest = X[:, 5] == 0
        expected = self.with_infinity(truth(X[rest, :5], Y[rest])[1:], 6, [5])
        self.check(logistic, np.zeros(6), (X, np.where(rest, Y, label)), expected, [5])

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("kind", ["product", "softmax"])
    def test_parameters_that_stand_in_for_each_other(self, kind, seed):
        def product(w, batch):
            return logistic(jnp.r_[w[:3], w[3] * w[4]], batch)

        def softmax(w, batch):
            x, y = batch
            scores = jnp.c_[w[4] * x[:, 3], x @ w[:4]]
            return optax.softmax_cross_entropy(scores, jnp.c_[1 - y, y]).mean()

        x, y, _ = table(20_000, seed)
        x = np.c_[x[:, 0], x[:, 4:], x[:, 3]]
        expected = self.with_infinity(truth(x, y)[1:], 5, [3, 4])
        loss = product if kind == "product" else softmax
        self.check(loss, np.ones(5), (x, y), expected, [3, 4])

    @pytest.mark.slow
    @pytest.mark.parametrize("seed", [0, 14, 16])
    def test_an_intercept_that_cancels_in_coxs_loss(self, seed):
        x, seen, expected = survival(seed)
        data = np.c_[x - [2005, 0, 0, 0, 0], np.ones(ROWS)].astype(np.float32), seen
        params = sq.minimize(cox, np.zeros(6), data).params
        with pytest.warns(UserWarning, match=r"determine params\[5\], so.*centre the columns"):
            found = sq.standard_errors(cox, params, data, robust=False)
        np.testing.assert_allclose(found, [*roots(expected), np.inf], rtol=1e-2)

    @pytest.mark.slow
    def test_the_rounding_of_such_an_intercept_seldom_takes_another_param_along(self):
        x, seen, _ = survival(14)
        data = np.c_[x - [2005, 0, 0, 0, 0], np.ones(ROWS)].astype(np.float32), seen
        slopes = sq.minimize(cox, np.zeros(6), data).params[:5]
        points = [np.r_[slopes, b].astype(np.float32) for b in np.linspace(-30, 30, 200)]
        with pytest.warns(UserWarning, match="does not determine"):
            infinite = np.isinf([sq.standard_errors(cox, w, data, robust=False) for w in points])
        assert infinite[:, 5].all()
        assert infinite[:, :5].any(1).mean() <= 0.025

    @pytest.mark.slow
    def test_a_raw_year_in_coxs_loss_is_right_or_named(self):
        """Which of the two depends on how JAX's version differentiates `cumlogsumexp`."""
        x, seen, expected = survival(0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = np.asarray(fitted(cox, np.zeros(5), (x, seen), robust=False))
        named = [f"params[{k}]" in "".join(str(w.message) for w in caught) for k in range(5)]
        np.testing.assert_allclose(found, np.where(named, np.inf, roots(expected)), rtol=1e-2)
        assert sum(named) <= 2

    @pytest.mark.slow
    def test_their_covariances_with_the_others_are_nan(self):
        w, expected, _ = truth(X[:, :5], Y)
        with pytest.warns(UserWarning, match=r"params\['unused'\]\[0, 0\], .* and 5 more"):
            params = {"a": w, "unused": np.zeros((5, 5))}
            found = sq.covariance(lambda p, batch: logistic(p["a"], batch), params, (X[:, :5], Y))
        assert_covariance(found[:5, :5], expected)
        assert np.isnan(found[5:, :5]).all() and np.isposinf(np.diag(found)[5:]).all()

    @pytest.mark.slow
    def test_a_penalty_determines_equal_columns_unless_it_is_near_rounding(self):
        loss = lambda w, batch, penalty: logistic(w, batch) + penalty * w @ w
        x = X[:, [0, 4, 5, 3]]
        errors = lambda penalty: fitted(loss, np.zeros(5), (np.c_[x, x[:, 3]], Y), args=(penalty,))
        *others, both = roots(truth(x, Y)[1])
        np.testing.assert_allclose(errors(2e-5), [*others, both / 2, both / 2], rtol=1e-2)
        with pytest.warns(UserWarning, match=r"determine params\[3\], params\[4\],"):
            np.testing.assert_allclose(errors(1e-7), [*others, np.inf, np.inf], rtol=1e-2)


class TestBounds:
    upper = np.array([np.inf, np.inf, np.inf, 0.2, np.inf, np.inf])
    w, covariance, _ = truth(np.delete(X, 3, 1), Y, offset=0.2 * X[:, 3])
    w = np.insert(w, 3, 0.2)

    @pytest.mark.slow
    def test_a_parameter_on_one_is_held_there(self):
        expected = np.insert(roots(self.covariance), 3, np.nan)
        found = fitted(logistic, np.zeros(6), (X, Y), bounds=(None, self.upper))
        np.testing.assert_allclose(found, expected, rtol=1e-3)
        traced = jax.jit(lambda up: sq.standard_errors(logistic, self.w, (X, Y), bounds=(None, up)))
        np.testing.assert_allclose(traced(self.upper), expected, rtol=1e-3)

    def test_one_that_it_pulls_away_from_is_no_minimum(self):
        lower = np.where(self.upper < 1, self.upper, -np.inf)
        with pytest.raises(ValueError, match="not a minimum"):
            sq.covariance(logistic, self.w, (X, Y), bounds=(lower, None))

    def test_a_point_outside_is_refused(self):
        with pytest.raises(ValueError, match="outside the bounds"):
            sq.covariance(logistic, W, (X, Y), bounds=(None, self.upper))


class TestRefused:
    @pytest.mark.parametrize("robust", [True, False])
    @pytest.mark.parametrize("point", [0 * W, 3 * W, W + 1, W + 2 * ROBUST[1] / roots(ROBUST)[1]])
    def test_a_point_that_is_far_from_the_minimum(self, point, robust):
        with pytest.raises(ValueError, match=r"not a minimum.* standard errors long"):
            sq.covariance(logistic, point, (X, Y), robust=robust)

    @pytest.mark.parametrize("ratio", [1e3, 1e5])
    def test_a_point_that_is_far_off_in_a_quiet_output_alone(self, ratio):
        x = X[:, [0, 3]]
        y = np.float32((1 + np.random.default_rng(1).normal(size=(ROWS, 2))) * [1, ratio])
        w = np.linalg.lstsq(np.float64(x), y)[0]
        assert sq.standard_errors(squares, w, (x, y))[1, 0] == pytest.approx(ROWS**-0.5, rel=0.1)
        w[1, 0] += 4 / ROWS**0.5
        with pytest.raises(ValueError, match=r"not a minimum.* is [34]\.\d+ standard errors"):
            sq.standard_errors(squares, w, (x, y))

    @pytest.mark.parametrize("robust", [True, False])
    def test_one_far_parameter_among_many(self, robust):
        x = np.random.default_rng(0).normal(size=(500, 100)).astype("f")
        loss, mean = lambda w, x: jnp.mean(jnp.sum((x - w) ** 2, 1)) / 2, x.mean(0)
        with pytest.raises(ValueError, match="not a minimum"):
            sq.covariance(loss, mean + 3 / 500**0.5 * (np.arange(100) == 7), x, robust=robust)

    def test_but_not_a_fit_to_a_lone_row_or_to_a_penalty(self):
        x = np.float32(np.c_[np.arange(ROWS) > 0, np.arange(ROWS) == 0, np.zeros(ROWS)])
        loss = lambda w, batch: squares(w, batch) + w[2] ** 2 / ROWS
        best = np.array([Y[1:].mean(), Y[0], 0])
        errors = sq.standard_errors(loss, best + np.array([0, 0.02, 0.02]), (x, Y))
        np.testing.assert_allclose(errors, [Y[1:].std() / (ROWS - 1) ** 0.5, 0, 0], atol=1e-6)

    @pytest.mark.slow
    @pytest.mark.usefixtures("optimized")
    @pytest.mark.parametrize("seed", range(3))
    def test_nor_a_minimum_with_overlapping_sets_of_effects(self, seed):
        rng, (a, b, c) = np.random.default_rng(seed), np.indices((14, 10, 5)).reshape(3, -1)
        pairs = np.eye(70)[5 * a + c], np.eye(50)[5 * b + c], np.eye(140)[10 * a + b]
        x = np.c_[rng.normal(size=len(a)), *pairs].astype("f")
        y = np.exp(x[:, 0] / 3 + rng.normal(2, 1.5, 14)[a] + b / 3) * rng.gamma(3, 1 / 3, len(a))
        fit = sq.minimize(poisson, np.zeros(261), (x, y))
        rates = np.exp(x @ np.float64(fit.params))
        influence = x @ np.linalg.pinv(x.T * rates @ x, 1e-12)[0] * (y - rates)
        with pytest.warns(UserWarning, match=r"determine params\[1\], "):
            found = sq.standard_errors(poisson, fit.params, (x, y))
        assert found[0] == pytest.approx(np.linalg.norm(influence), rel=1e-2)

    def test_but_not_one_within_half_a_standard_error(self):
        point = W + 0.5 * ROBUST[1] / roots(ROBUST)[1]
        assert_covariance(sq.covariance(logistic, point, (X, Y)), ROBUST, 1e-3)

    def test_nor_an_exact_fit(self):
        found = fitted(squares, np.zeros(6), (X, X @ np.float32([1, 0.5, 1e-3, 2, 0, 1])))
        assert (found < 1e-3 * roots(ROBUST)).all()

    def test_a_saddle(self):
        loss = lambda w, batch: jnp.mean((w[0] * w[1] * batch[0][:, 3] - batch[1]) ** 2)
        with pytest.raises(ValueError, match="curves downwards"):
            sq.covariance(loss, np.zeros(2), (X, Y))

    def test_a_slope_with_no_curvature(self):
        with pytest.raises(ValueError, match="not a minimum"):
            sq.covariance(lambda w, batch: logistic(w[:6], batch) + w[6], np.r_[W, 0], (X, Y))

    def test_a_median_whose_only_curvature_is_a_penalty(self):
        loss = lambda w, x: jnp.mean(jnp.abs(x - w)) + 0.05 * w**2
        x = X[:, 3] - np.median(X[:, 3])
        with pytest.raises(ValueError, match="not smooth"):
            sq.covariance(loss, 0.0, x)

    def test_nan(self):
        with pytest.raises(ValueError, match="not finite"):
            sq.covariance(logistic, W, (X, Y * np.nan))

    def test_too_many_parameters_before_the_loss_is_read(self):
        with pytest.raises(ValueError, match="limited to 6,000 parameters, but params has 6,001"):
            sq.standard_errors(lambda w, batch: 1 / 0, np.zeros(6001), X)

    def test_the_name_of_a_form_in_place_of_a_flag(self):
        with pytest.raises(TypeError, match="robust must be True or False"):
            sq.covariance(logistic, W, (X, Y), robust="HC3")
