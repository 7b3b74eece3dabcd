"""Rows that depend on each other: in clusters, or through a total over the data."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import spidersqn_jax as sq

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
slow = pytest.mark.slow


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def masked(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2, where=batch[2])


def panel(rows=5003, count=80):
    """Clusters of unequal size, in no order, that share part of a column and of the noise."""
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 1, count)
    labels = rng.choice(count, rows, p=shares / shares.sum())
    shared, own = rng.normal(size=(2, count))[:, labels], rng.normal(size=(2, rows))
    x = np.float32(np.c_[np.ones(rows), shared[0] + own[0], rng.integers(1990, 2021, rows)])
    return x, np.float32(x[:, 1] + shared[1] + own[1]), labels


X, Y, LABELS = panel()


def clustered(x, y, labels):
    """The least-squares fit, and its errors by the dense formula."""
    solver, places = np.linalg.pinv(np.float64(x)), np.unique(labels, return_inverse=True)[1]
    sums = [np.bincount(places, row * (y - x @ (solver @ y))) for row in solver]
    count = places.max() + 1
    return solver @ y, np.linalg.norm(sums, axis=1) * np.sqrt(count / (count - 1))


W, ERRORS = clustered(X, Y, LABELS)


class TestClusters:
    @pytest.mark.parametrize("name", ["OLS", "Poisson"])
    def test_they_give_the_errors_of_statsmodels(self, name):
        sm, y, loss = pytest.importorskip("statsmodels.api"), Y, squares
        x = X - np.float32([0, 0, 2000])
        if name == "Poisson":
            y = np.random.default_rng(1).poisson(np.exp(Y / 3))
            loss = lambda w, batch: jnp.mean(jnp.exp(batch[0] @ w) - batch[1] * (batch[0] @ w))
        options = {"cov_type": "cluster", "cov_kwds": {"groups": LABELS}}
        peer = getattr(sm, name)(np.float64(y), np.float64(x)).fit(disp=False, **options)
        found = sq.covariance(loss, peer.params, (x, y), clusters=LABELS)
        scales = np.outer(peer.bse, peer.bse)
        np.testing.assert_allclose(found / scales, peer.cov_params() / scales, atol=2e-3)
        assert found[0, 0] > 9 * sq.covariance(loss, peer.params, (x, y))[0, 0]

    @pytest.mark.parametrize(
        "labels",
        [
            LABELS * 2**40 - 7,
            LABELS / 3,
            jnp.asarray(LABELS),
            [f"firm {k}" for k in LABELS],
            np.array([k if k % 2 else str(k) for k in LABELS], object),
            pd.Series(LABELS.astype(str), index=np.arange(len(X))[::-1], dtype="category"),
            np.datetime64("2020-01-01") + LABELS.astype("m8[D]"),
        ],
        ids=["large", "real", "JAX", "words", "mixed", "pandas", "dates"],
    )
    def test_a_label_may_be_of_any_type(self, labels):
        found = sq.standard_errors(squares, W, (X, Y), clusters=labels)
        np.testing.assert_allclose(found, ERRORS, rtol=1e-3)

    @pytest.mark.parametrize("kind", [pytest.param("sparse", marks=slow), "on disk"])
    @pytest.mark.slow
    def test_data_that_is_sparse_or_on_disk(self, kind, tmp_path):
        np.save(tmp_path / "x.npy", X)
        x = scipy.sparse.csr_array(X) if kind == "sparse" else np.load(tmp_path / "x.npy", "r")
        found = sq.standard_errors(squares, W, (x, Y), clusters=LABELS)
        np.testing.assert_allclose(found, ERRORS, rtol=1e-3)

    @pytest.mark.slow
    def test_those_of_one_row_are_the_independent_rows(self):
        found = sq.standard_errors(squares, W, (X, Y), clusters=np.arange(len(X)))
        np.testing.assert_allclose(found, sq.standard_errors(squares, W, (X, Y)), rtol=1e-3)

    @pytest.mark.slow
    def test_few_are_warned_of_and_those_without_weight_do_not_count(self):
        kept = LABELS < 3
        w, expected = clustered(X[kept], Y[kept], LABELS[kept])
        with pytest.warns(UserWarning, match="only 3 clusters") as caught:
            found = sq.standard_errors(masked, w, (X, Y, kept), clusters=LABELS)
        np.testing.assert_allclose(found, expected, rtol=1e-2)
        assert caught[0].filename == __file__
        with pytest.raises(ValueError, match="at least two different labels"):
            sq.standard_errors(masked, w, (X, Y, kept), clusters=np.where(kept, -1, LABELS))

    @slow
    def test_nor_do_those_that_a_plain_mean_masks(self):
        loss = lambda w, batch: jnp.mean(batch[2] * (batch[0] @ w - batch[1]) ** 2)
        kept = LABELS < 4
        w, expected = clustered(X[kept], Y[kept], LABELS[kept])
        with pytest.warns(UserWarning, match="only 4 clusters"):
            found = sq.standard_errors(loss, w, (X, Y, kept), clusters=LABELS)
        np.testing.assert_allclose(found, expected, rtol=1e-2)
        with pytest.raises(ValueError, match="at least two different labels"):
            sq.standard_errors(loss, w, (X, Y, kept), clusters=np.where(kept, -1, LABELS))

    @slow
    @pytest.mark.parametrize(
        "dummies, nested",
        [
            (np.eye(40)[LABELS % 40], 40),
            (np.c_[np.eye(40)[LABELS % 40][:, 1:], X[:, 0]], 40),
            (np.eye(80)[LABELS][:, np.unique(LABELS)], len(np.unique(LABELS))),
            (np.c_[X[:, 0], LABELS % 40 == 3], 1),
            (np.eye(4)[LABELS % 4], 0),
            (np.random.default_rng(1).normal(size=(len(X), 60)), 0),
        ],
        ids=["all", "reference", "finer", "one treated", "coarser", "more params than clusters"],
    )
    def test_a_dummy_within_one_has_no_error(self, dummies, nested):
        x, labels = np.float32(np.c_[np.cos(np.arange(len(X))), dummies]), LABELS % 40
        w, expected = clustered(x, Y, labels)
        expected[len(w) - nested :] = np.nan
        errors = lambda w: sq.standard_errors(squares, w, (x, Y), clusters=labels)
        with pytest.warns(match="a single cluster") if nested else contextlib.nullcontext():
            np.testing.assert_allclose(errors(w), expected, rtol=1e-2)
        if nested == 1:
            np.testing.assert_allclose(jax.jit(errors)(w), expected, rtol=1e-2)

    @slow
    def test_traced_labels_that_would_be_refused_give_nan(self):
        errors = jax.jit(jax.vmap(lambda x: sq.standard_errors(squares, W, (X, Y), clusters=x)))
        found = errors(np.array([LABELS, 0 * LABELS, np.where(LABELS == 5, np.nan, LABELS)]))
        np.testing.assert_allclose(found, [ERRORS, np.nan * ERRORS, np.nan * ERRORS], rtol=1e-3)

    @pytest.mark.parametrize(
        "labels, message",
        [
            (LABELS[1:], r"each of the 5,003 rows, but has the shape \(5002,\)"),
            (np.c_[LABELS, LABELS], "one label for each"),
            ("firm", "one label for each"),
            (0 * LABELS, "at least two different labels"),
            (np.r_[LABELS[:-1], np.nan], "no label for 1 of the rows, first for row 5002"),
            ([None, *LABELS[1:]], "no label for 1 "),
            ([np.nan, *map(str, LABELS[1:])], "no label for 1 "),
            (np.array([pd.NA, *LABELS[1:]]), "no label for 1 "),
            (pd.Series([None, *LABELS[1:]], dtype="Int64"), "no label for 1 "),
            (np.ma.array(LABELS, mask=np.arange(len(X)) < 2), "no label for 2 "),
        ],
    )
    def test_bad_labels_are_refused_before_the_loss_is_read(self, labels, message):
        with pytest.raises(ValueError, match=message):
            sq.standard_errors(lambda w, batch: 1 / 0, W, (X, Y), clusters=labels)

    def test_they_need_the_robust_form(self):
        with pytest.raises(ValueError, match="clusters needs robust=True"):
            sq.covariance(squares, W, (X, Y), clusters=LABELS, robust=False)


def skewed(rows=1500):
    rng = np.random.default_rng(0)
    x = np.float32(rng.gamma(4, size=rows))
    return x, np.float32(3 * x + rng.normal(size=rows)), np.int32(rng.random(rows) < x / 20)


def line(x, y, weights):
    return np.polynomial.polynomial.polyfit(x, y, 1, w=np.sqrt(weights))


def standardised(x, weights):
    x = x - np.average(x, weights=weights)
    return x / np.sqrt(np.average(x**2, weights=weights))


def balanced(kinds, weights):
    return weights / np.bincount(kinds, weights)[kinds]


def by_counts(w, x, y, kinds):
    counts = jnp.sum(kinds[:, None] == jnp.arange(2), 0)
    return jnp.sum((w[0] + w[1] * x - y**2) ** 2 / jnp.maximum(counts, 1)[kinds])


# A loss, and its minimum when each row counts for `c` rows.
TOTALS = {
    "centred": (
        lambda w, x, y, _: jnp.mean((w[0] + w[1] * (x - x.mean()) - y) ** 2),
        lambda x, y, _, c: line(x - np.average(x, weights=c), y, c),
    ),
    "standardised, behind stop_gradient": (
        lambda w, x, y, _: jnp.mean(
            (w[0] + w[1] * jax.lax.stop_gradient((x - x.mean()) / x.std()) - y) ** 2
        ),
        lambda x, y, _, c: line(standardised(x, c), y, c),
    ),
    "clipped, in a checkpoint": (
        lambda w, x, y, _: jnp.mean(
            jax.checkpoint(lambda w, m: (w[0] + w[1] * jax.nn.relu(x - m) - y) ** 2)(w, x.mean())
        ),
        lambda x, y, _, c: line(np.maximum(x - np.average(x, weights=c), 0), y, c),
    ),
    "two masked means": (
        lambda w, x, y, k: sum(
            jnp.mean((w[0] + w[1] * x - y**2) ** 2, where=k == j) for j in (0, 1)
        ),
        lambda x, y, kinds, c: line(x, y**2, balanced(kinds, c)),
    ),
    "bincount": (
        lambda w, x, y, k: jnp.sum((w[0] + w[1] * x - y**2) ** 2 / jnp.bincount(k, length=2)[k]),
        lambda x, y, kinds, c: line(x, y**2, balanced(kinds, c)),
    ),
    "group means": (
        lambda w, x, y, k: jnp.mean(
            (w[0] + w[1] * (x - (jax.ops.segment_sum(x, k, 2) / jnp.bincount(k, length=2))[k]) - y)
            ** 2
        ),
        lambda x, y, k, c: line(x - (np.bincount(k, c * x) / np.bincount(k, c))[k], y, c),
    ),
    "integer counts": (by_counts, lambda x, y, kinds, c: line(x, y**2, balanced(kinds, c))),
}


def jackknife(minimum, data, labels):
    """The infinitesimal one, by differences in float64."""
    data, ones = [x if x.dtype.kind == "i" else np.float64(x) for x in data], np.ones(len(labels))
    change = lambda by: (minimum(*data, ones + by) - minimum(*data, ones - by)) / 2e-4
    effects = [change(1e-4 * ((labels == k) - np.mean(labels == k))) for k in np.unique(labels)]
    return minimum(*data, ones), np.linalg.norm(effects, axis=0)


class TestTotals:
    @pytest.mark.parametrize(
        "name", [x if x == "integer counts" else pytest.param(x, marks=slow) for x in TOTALS]
    )
    def test_their_own_variation_counts(self, name):
        (loss, minimum), data = TOTALS[name], skewed()
        w, expected = jackknife(minimum, data, np.arange(1500))
        found = sq.standard_errors(lambda w, batch: loss(w, *batch), w, data)
        np.testing.assert_allclose(found, expected, rtol=2e-3)

    @slow
    def test_in_chunks_and_clusters_under_jit(self):
        (loss, minimum), data = TOTALS["standardised, behind stop_gradient"], skewed(5003)
        w, expected = jackknife(minimum, data, LABELS)
        errors = lambda data: sq.standard_errors(lambda w, x: loss(w, *x), w, data, clusters=LABELS)
        count = len(np.unique(LABELS))
        expected *= np.sqrt(count / (count - 1))
        np.testing.assert_allclose(jax.jit(errors)(data), expected, rtol=2e-3)

    @pytest.mark.parametrize(
        "term",
        [
            lambda w, x, mean: w * (x > mean),
            lambda w, x, mean: w * jnp.digitize(x, mean[None]),
            lambda w, x, mean: w * jnp.searchsorted(mean[None], x),
            lambda w, x, mean: w * jnp.argmin(abs(x[:, None] - mean * jnp.arange(2)), 1),
            lambda w, x, mean: w * jnp.signbit(x - mean),
            lambda w, x, mean: w * (x % mean),
            lambda w, x, mean: w * (x / mean).astype(int),
            lambda w, x, mean: w * (x - mean.round(2)),
            jax.checkpoint(lambda w, x, mean: w * (x > mean)),
            jax.checkpoint(lambda w, x, mean: w * (x - jax.lax.stop_gradient(mean))),
        ],
    )
    def test_a_jump_at_one_is_refused(self, term):
        loss = lambda w, batch: jnp.mean((term(w, batch[0], batch[0].mean()) - batch[1]) ** 2)
        with pytest.raises(ValueError, match=r"compares a column with its mean.*pass it in args"):
            sq.standard_errors(loss, 1.0, skewed()[:2])

    @slow
    def test_a_maximum_is_refused_only_if_it_would_move_the_fit(self):
        loss = lambda w, batch: jnp.mean((w * batch[0] / batch[0].max() - batch[1]) ** 2)
        x, y, _ = skewed()
        with pytest.raises(ValueError, match="depends on a maximum or a minimum"):
            sq.standard_errors(loss, x.max() * (x @ y) / (x @ x), (x, y))
        x = np.minimum(x, 5)
        w = (x @ y) / (x @ x)
        expected = 5 * np.linalg.norm(x * (y - w * x)) / (x @ x)
        assert sq.standard_errors(loss, 5 * w, (x, y)) == pytest.approx(expected, rel=1e-3)


def quiet_group(seed, ratio, outputs=()):
    """Beside a raw year. The data, the least-squares fit and its robust errors."""
    rng = np.random.default_rng(seed)
    loud, year = rng.random(4000) < 0.5, rng.integers(1990, 2021, 4000)
    x = np.float32(np.c_[np.ones(4000), year, loud, loud * year])
    y = np.float32(rng.normal(size=(*outputs, 4000)) * np.where(loud, ratio, 1)).T
    solver = np.linalg.pinv(np.float64(x))
    return (x, y), solver @ y, np.sqrt(solver**2 @ (y - x @ (solver @ y)) ** 2)


@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("ratio", [1e3, 1e4, 1e5, 1e6])
class TestRounding:
    @pytest.mark.parametrize("outputs", [(), pytest.param((2,), marks=slow)])
    def test_what_it_blurs_is_taken_from_float64(self, ratio, outputs):
        for seed in range(12):
            data, w, expected = quiet_group(seed, ratio, outputs)
            found = sq.standard_errors(squares, w, data)
            assert found.dtype == np.float32
            np.testing.assert_allclose(found, expected, rtol=0.03)

    @slow
    def test_or_else_is_nan(self, ratio):
        for seed in range(12):
            data, w, expected = quiet_group(seed, ratio)
            found = np.asarray(jitted_errors(squares, w, data))
            np.testing.assert_allclose(np.where(np.isnan(found), expected, found), expected, 0.03)
            assert np.isfinite(found[2:]).all()


jitted_errors = jax.jit(sq.standard_errors, static_argnums=0)


@slow
def test_a_loss_that_insists_on_float32_gets_nan_for_what_is_blurred():
    data, w, expected = quiet_group(0, 1e6)
    with pytest.warns(UserWarning, match=r"params\[0\], params\[1\] is NaN.*float64"):
        found = sq.standard_errors(
            lambda w, x: 1.0 * squares(w.astype("f"), x).astype(w.dtype), w, data
        )
    np.testing.assert_allclose(found, [np.nan, np.nan, *expected[2:]], rtol=0.03)
