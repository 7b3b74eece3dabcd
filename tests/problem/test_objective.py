"""The result is true of `loss_fn(params, data)`, however the data is chunked."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

import spidersqn_jax as sq
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.problem import form, objective, rowwise
from spidersqn_jax.problem.loss import bind

N, D, CHUNK = 1500, 4, 400
RNG = np.random.default_rng(0)
TREND = np.arange(N) / N
X = RNG.normal(size=(N, D)).astype(np.float32)
Y = (X @ [1, -1, 0.5, 2] + 3 * TREND * X[:, 0] + RNG.normal(size=N)).astype(np.float32)
DATA = {
    "x": X,
    "y": Y,
    "w": np.exp(6 * TREND, dtype=np.float32),
    "mask": (TREND > 0.6) & (RNG.random(N) < 0.03),  # none in two chunks, and in most batches
    "label": RNG.integers(D, size=N, dtype=np.int32),
}
START, POINT = np.zeros(D, np.float32), np.float32([0.3, -0.2, 0.1, 0.5])
SGD = optax.sgd(0.1)


def error(p, b):
    return b["x"] @ p - b["y"]


def square(p, b):
    return error(p, b) ** 2


def scores(p, b):
    return b["x"] * p


def recurrent(p, b):
    step = lambda h, x: (jnp.tanh(h * p[0] + x * p[1]), None)
    return lax.scan(step, jnp.zeros(len(b["y"])), b["x"].T)[0]


def convolved(p, b):
    signal = lax.conv(b["x"][:, None, :], p[None, None, :2], (1,), "SAME")
    return lax.reduce_window(signal, -jnp.inf, lax.max, (1, 1, 2), (1, 1, 2), "VALID")


def in_a_scan(mean):
    return lambda p, b: lax.scan(lambda total, k: (total + k * mean(p, b), None), 0.0, jnp.ones(2))[
        0
    ]


@jax.custom_vjp
def with_centred_gradient(e):
    return e


with_centred_gradient.defvjp(lambda e: (e, None), lambda _, g: (g - g.mean(),))

MEANS = {
    "plain": lambda p, b: square(p, b).mean() + p @ p,
    "weighted": lambda p, b: jnp.sum(b["w"] * square(p, b)) / jnp.sum(b["w"]),
    "by a dot product": lambda p, b: b["w"] @ square(p, b) / b["w"].sum(),
    "average": lambda p, b: jnp.average(square(p, b), weights=b["w"]),
    "normalised": lambda p, b: jnp.mean(b["w"] / b["w"].mean() * square(p, b)),
    "softmax weights": lambda p, b: jax.nn.softmax(jnp.log(b["w"])) @ square(p, b),
    "masked": lambda p, b: square(p, b).mean(where=b["mask"]),
    "guarded": lambda p, b: jnp.sum(b["mask"] * square(p, b)) / jnp.maximum(b["mask"].sum(), 1),
    "by class": lambda p, b: jnp.mean(
        square(p, b) @ (hot := jax.nn.one_hot(b["label"], D)) / hot.sum(0)
    ),
    "by counts": lambda p, b: jnp.mean(
        square(p, b) / jnp.bincount(b["label"], length=D)[b["label"]]
    ),
    "means of groups": lambda p, b: jnp.mean(
        jax.ops.segment_sum(square(p, b), b["label"], D)
        / jnp.bincount(b["label"], b["w"], length=D)
    ),
    "squared norm": lambda p, b: jnp.linalg.norm(error(p, b)) ** 2 / len(b["y"]),
    "squared complex norm": lambda p, b: jnp.square(jnp.linalg.norm(error(p, b) + 1j * p[0])),
    "squared modulus": lambda p, b: jnp.mean(abs(error(p, b) + 1j * p[0]) ** 2.0),
    "two masks": lambda p, b: sum(square(p, b).mean(where=m) for m in (b["mask"], ~b["mask"])),
    "penalty per row": lambda p, b: square(p, b).mean() + 500 * p @ p / len(b["y"]),
    "sum": lambda p, b: square(p, b).sum() + p @ p,
    "with a scale": lambda p, b: square(p, b).mean() * jnp.exp(-p[0]) + p[0],
    "centred": lambda p, b: jnp.mean(((b["x"] - b["x"].mean(0)) @ p - b["y"]) ** 2),
    "indexed": lambda p, b: (
        -jax.nn.log_softmax(scores(p, b))[jnp.arange(len(b["y"])), b["label"]].mean()
    ),
    "optax": lambda p, b: optax.softmax_cross_entropy_with_integer_labels(
        scores(p, b), b["label"]
    ).mean(),
    "embedding": lambda p, b: jnp.mean((p[b["label"]] - b["y"]) ** 2),
    "vmapped": lambda p, b: jax.vmap(lambda x, y: jax.nn.softplus(x @ p - y))(
        b["x"], b["y"]
    ).mean(),
    "mapped": lambda p, b: lax.map(lambda x: jnp.sin(x @ p), b["x"]).mean(),
    "flattened": lambda p, b: jnp.mean(scores(p, b).reshape(-1) ** 2),
    "within rows": lambda p, b: (
        jnp.sort(jnp.cumsum(scores(p, b), 1), 1).at[:, 0].add(1).std(1).mean()
    ),
    "recurrent": lambda p, b: jnp.mean((recurrent(p, b) - b["y"]) ** 2),
    "convolved": lambda p, b: jnp.mean(convolved(p, b) ** 2),
    "gaussian": lambda p, b: (
        -jax.scipy.stats.multivariate_normal.logpdf(b["x"], p, jnp.diag(jnp.exp(p))).mean()
    ),
    "remat": lambda p, b: jax.checkpoint(square)(p, b).mean(),
    "jitted": jax.jit(lambda p, b: jnp.average(square(p, b), weights=b["w"])),
}
OTHERS = {
    "root": lambda p, b: jnp.sqrt(square(p, b).mean()),
    "variance": lambda p, b: jnp.var(error(p, b)),
    "soft maximum": lambda p, b: jax.nn.logsumexp(error(p, b)),
    "maximum": lambda p, b: square(p, b).max(),
    "ratio": lambda p, b: square(p, b).mean() / jnp.mean(jnp.exp(b["x"] @ p)),
    "cox": lambda p, b: jnp.mean(lax.cumlogsumexp(b["x"] @ p) - b["x"] @ p),
    "differences": lambda p, b: jnp.mean(jnp.diff(error(p, b)) ** 2),
    "reversed": lambda p, b: jnp.mean(error(p, b) * b["w"][::-1]),
    "rolled": lambda p, b: jnp.mean(error(p, b) * jnp.roll(b["w"], 1)),
    "lagged": lambda p, b: jnp.mean(error(p, b)[jnp.arange(len(b["y"])) - 1] * b["w"]),
    "shuffled": lambda p, b: jnp.mean(error(p, b)[b["label"]] * b["w"]),
    "sorted": lambda p, b: jnp.mean(jnp.sort(error(p, b)) * b["w"]),
    "pairs": lambda p, b: jnp.mean(jnp.tanh(error(p, b)[:, None] - b["y"]) ** 2),
    "by position": lambda p, b: jnp.mean(jnp.arange(len(b["y"])) / N * square(p, b)),
    "first row set": lambda p, b: square(p, b).at[0].set(100.0).mean(),
    "reshaped across": lambda p, b: jnp.mean(scores(p, b).reshape(D, -1) ** 2 * b["w"]),
    "by group": lambda p, b: jnp.sum(jax.ops.segment_sum(error(p, b), b["label"], D) ** 2) / N,
    "counts from one": lambda p, b: jnp.mean(
        square(p, b) / jnp.ones(D).at[b["label"]].add(1)[b["label"]]
    ),
    "root that may be NaN": lambda p, b: jnp.sqrt(jnp.mean(error(p, b) + 9)) ** 2,
    "filtered": lambda p, b: lax.scan(lambda h, e: (h / 2 + e,) * 2, 0.0, error(p, b))[1].std(),
    "smoothed": lambda p, b: jnp.mean(jnp.convolve(error(p, b), jnp.ones(3), "same") ** 2),
    "global weights": lambda p, b: jnp.average(square(p, b), weights=DATA["w"]),
    "numpy weights": lambda p, b: jnp.mean(np.linspace(0, 2, len(b["y"])) * square(p, b)),
    "branch on size": lambda p, b: square(p, b).mean() + (p @ p if len(b["y"]) > 1000 else 0),
    "size in a body": lambda p, b: jax.checkpoint(lambda e: e / len(e))(square(p, b)).sum(),
    "rule across rows": lambda p, b: jnp.mean(with_centred_gradient(error(p, b)) ** 2),
    "hidden weights": in_a_scan(lambda p, b: jnp.average(square(p, b), weights=b["w"])),
}


def form_of(loss):
    sizes = form.Sizes(64, CHUNK, False, False)
    return objective.define(
        bind(loss, (), START), START, rows_of(DATA), jax.random.key(0), sizes
    ).form


def assert_true_of(loss, result, data=DATA):
    value, grad = jax.jit(jax.value_and_grad(loss))(result.params, data)
    np.testing.assert_allclose(result.value, value, rtol=2e-5)
    np.testing.assert_allclose(result.grad_norm, np.linalg.norm(grad), rtol=1e-3, atol=3e-6)


def weighted_fit(weights, penalty=0):
    weights = weights / weights.sum()
    return np.linalg.solve(X.T @ (weights[:, None] * X) + penalty * np.eye(D), X.T @ (weights * Y))


@pytest.mark.parametrize("name", MEANS | OTHERS)
@pytest.mark.slow
def test_the_full_loss_of_prepare_step_is_the_loss_on_the_data(name):
    loss = (MEANS | OTHERS)[name]

    @jax.jit
    def both(p, data):
        full = sq.prepare_step(loss, p, data, data, chunk_size=CHUNK)[1]["full_value_fn"]
        return jax.value_and_grad(full)(p), jax.value_and_grad(loss)(p, data)

    (value, grad), (true_value, true_grad) = both(POINT, DATA)
    np.testing.assert_allclose(value, true_value, rtol=2e-5)
    np.testing.assert_allclose(grad, true_grad, atol=2e-5 * np.abs(true_grad).max())
    chosen = form_of(loss)
    assert (chosen.split is not None) == (chosen.chunk_size == CHUNK) == (name in MEANS)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("weighted", weighted_fit(DATA["w"])),
        ("masked", weighted_fit(1.0 * DATA["mask"])),
        ("penalty per row", weighted_fit(np.ones(N), 500 / N)),
        pytest.param(
            "by counts",
            weighted_fit(1 / np.bincount(DATA["label"])[DATA["label"]]),
            marks=pytest.mark.slow,
        ),
        ("root", weighted_fit(np.ones(N))),
        ("global weights", weighted_fit(DATA["w"])),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_the_default_reaches_the_closed_form(name, exact):
    loss = (MEANS | OTHERS)[name]
    result = sq.minimize(loss, START, DATA, chunk_size=CHUNK)
    assert result.status is sq.Status.CONVERGED
    np.testing.assert_allclose(result.params, exact, atol=5e-4)
    assert_true_of(loss, result)


@pytest.mark.slow
@pytest.mark.parametrize("power", [-1, 0, 1])
def test_a_hidden_loss_that_changes_with_the_number_of_rows_takes_no_batches(power):
    loss = jax.checkpoint(lambda p, b: square(p, b).mean() * len(b["y"]) ** power)
    assert form_of(loss).batch_size == (N if power else 64)
    result = sq.minimize(loss, START, DATA)
    assert result.status is sq.Status.CONVERGED
    np.testing.assert_allclose(result.params, weighted_fit(np.ones(N)), atol=5e-3)


@pytest.mark.slow
def test_batches_without_an_unmasked_row_do_no_harm():
    loss, opt = MEANS["masked"], sq.spider_boost(0.02, 20)
    solve = lambda: sq.minimize(loss, START, DATA, optimizer=opt, batch_size=50, chunk_size=CHUNK)
    for result in solve(), jax.jit(solve)():
        assert result.status == sq.Status.CONVERGED
        np.testing.assert_allclose(result.params, weighted_fit(1.0 * DATA["mask"]), atol=5e-4)


def test_a_sum_is_solved():
    opt = sq.spider_boost(0.1 / N, 20)
    result = sq.minimize(MEANS["sum"], START, DATA, optimizer=opt, tol=0.01)
    assert result.status is sq.Status.CONVERGED
    np.testing.assert_allclose(result.params, weighted_fit(np.ones(N), 1 / N), atol=1e-5)


@pytest.mark.slow
def test_a_weighted_mean_of_sparse_and_mapped_rows_is_read_in_chunks(tmp_path):
    np.save(tmp_path / "w.npy", DATA["w"])
    data = DATA | {"x": scipy.sparse.csr_array(X), "w": np.load(tmp_path / "w.npy", mmap_mode="r")}
    seen = []

    def loss(p, b):
        jax.debug.callback(lambda _: seen.append(len(b["y"])), p)
        return MEANS["weighted"](p, b)

    result = sq.minimize(loss, START, data, optimizer=SGD, chunk_size=CHUNK, max_passes=12, tol=0)
    jax.effects_barrier()
    assert max(seen) == CHUNK
    assert result.passes == pytest.approx(sum(seen) / N)
    assert_true_of(MEANS["weighted"], result)


def test_a_mean_that_does_not_show_is_cross_checked_and_that_is_counted():
    seen, hidden = [], in_a_scan(MEANS["plain"])

    def loss(p, b):
        jax.debug.callback(lambda _: seen.append(len(b["y"])), p)
        return hidden(p, b)

    result = sq.minimize(loss, START, DATA, optimizer=SGD, chunk_size=CHUNK, max_passes=13)
    jax.effects_barrier()
    assert max(seen) == CHUNK
    assert result.passes == pytest.approx(sum(seen) / N)
    assert result.passes <= 13
    assert_true_of(hidden, result)


@pytest.mark.parametrize(
    "mean",
    [
        MEANS["weighted"],
        # At the start there is nothing to see.
        MEANS["penalty per row"],
    ],
    ids=["weighted", "penalty per row"],
)
@pytest.mark.slow
def test_a_hidden_loss_that_fails_the_cross_check_is_refused(mean):
    solve = lambda: sq.minimize(in_a_scan(mean), START, DATA, optimizer=SGD, chunk_size=CHUNK)
    with pytest.raises(ValueError, match=f"not a mean.*inside its scan.*chunk_size={N}") as caught:
        solve()
    assert not hasattr(caught.value, "result")
    assert jax.jit(solve)().status == sq.Status.NOT_A_MEAN


@pytest.mark.slow
def test_a_loss_that_is_no_mean_and_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(form, "WHOLE_BYTES", 2**20)
    loss, message = OTHERS["pairs"], "compares every row with every other.*weighted or masked"
    solve = lambda: sq.minimize(loss, START, DATA, optimizer=SGD, chunk_size=CHUNK)
    with pytest.raises(ValueError, match=message):
        solve()
    with pytest.raises(ValueError, match=message):
        sq.prepare_step(loss, START, DATA, DATA, chunk_size=CHUNK)
    assert jax.jit(solve)().status == sq.Status.NOT_A_MEAN
    assert_true_of(loss, sq.minimize(loss, START, DATA, optimizer=SGD, chunk_size=N, max_passes=3))


def test_numbers_refute_a_wrong_rule(monkeypatch):
    loss = lambda p, b: jnp.mean(jnp.cumsum(error(p, b)) ** 2)
    monkeypatch.setattr(rowwise, "_ALONG_AXIS", "")
    monkeypatch.setattr(rowwise, "_BY_SHAPE", rowwise._BY_SHAPE + " cumsum")
    assert form_of(loss).chunk_size == N
    assert jax.jit(lambda: form_of(lambda p, b: 2 * loss(p, b)).chunk_size)() == N


def test_an_operation_with_unknown_parameters_is_evaluated_whole(monkeypatch):
    monkeypatch.setattr(rowwise, "_ALONG_AXIS", "arcsinh asinh")  # which has no axis
    assert form_of(lambda p, b: jnp.arcsinh(error(p, b)).mean()).chunk_size == N


@pytest.mark.slow
def test_large_targets_do_not_hide_that_a_loss_is_no_mean():
    @jax.checkpoint
    def loss(p, b):
        return jnp.mean((error(p[1:], b) + p[0] - 5000) ** 2) + 100 * p[1:] @ p[1:] / len(b["y"])

    with pytest.raises(ValueError, match="not a mean"):
        sq.minimize(loss, np.zeros(D + 1), DATA, chunk_size=CHUNK)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.slow
def test_a_hidden_mean_of_large_targets_passes_the_cross_check(noise):
    loss = jax.checkpoint(lambda p, b: jnp.mean((b[0] @ p[1:] + p[0] - b[1]) ** 2))
    data = X, 5000 + X[:, 0] + noise * Y
    result = sq.minimize(loss, np.zeros(D + 1), data, chunk_size=CHUNK)
    assert result.status is sq.Status.CONVERGED
    exact = np.linalg.lstsq(np.c_[np.ones(N), X], data[1].astype(float))[0]
    np.testing.assert_allclose(result.params, exact, atol=1e-2)


def test_a_loss_that_branches_on_its_rows_is_not_left_to_the_cross_check():
    loss = OTHERS["branch on size"]
    result = sq.minimize(loss, START, DATA, optimizer=SGD, chunk_size=CHUNK, max_passes=5)
    assert_true_of(loss, result)


def test_only_draws_from_the_key_of_a_batch_are_split():
    sizes, key = form.Sizes(64, CHUNK, False, False), jax.random.key(0)
    dropout = lambda p, b, key: square(p, b).mean(where=jax.random.bernoulli(key, 0.5, len(b["y"])))
    chunk = lambda loss, *args: (
        objective.define(bind(loss, args, START), START, rows_of(DATA), key, sizes).form.chunk_size
    )
    assert chunk(dropout) == CHUNK
    assert chunk(lambda p, b, key, fixed: dropout(p, b, fixed), key) == N


def test_a_hidden_mean_that_cannot_be_cross_checked_is_taken_whole_or_refused(monkeypatch):
    hidden = in_a_scan(lambda p, b: jnp.average(square(p, b), weights=b["w"]))
    keyed = lambda p, b, key: hidden(p, b) + 0 * jax.random.uniform(key)
    calls = (
        lambda: sq.minimize(
            keyed, POINT, DATA, optimizer=SGD, chunk_size=CHUNK, max_passes=1
        ).history.value[0],
        lambda: sq.prepare_step(hidden, POINT, DATA, DATA, chunk_size=CHUNK)[1]["full_value_fn"](
            POINT
        ),
    )
    expected = float(hidden(POINT, DATA))
    assert [call() for call in calls] == pytest.approx([expected] * 2, rel=1e-5)
    monkeypatch.setattr(form, "_fits", lambda *_: False)
    for call in calls:
        with pytest.raises(ValueError, match="does not show that it is"):
            call()


def test_the_full_loss_of_prepare_step_has_every_derivative():
    def plain(p, penalty, y, w):
        return loss(p, DATA | {"y": y, "w": w}, penalty)

    def chunked(p, penalty, y, w):
        data = DATA | {"y": y, "w": w}
        extra = sq.prepare_step(loss, p, data, data, args=(penalty,), chunk_size=CHUNK)[1]
        return extra["full_value_fn"](p)

    def derivatives(fn):
        second = jax.jacrev(jax.grad(fn), (0, 1))
        both = lambda *x: (jax.grad(fn, range(4))(*x), second(*x), jax.jacfwd(fn, 1)(*x))
        return jax.tree.leaves(jax.jit(both)(POINT, 0.5, Y, DATA["w"]))

    loss = lambda p, b, penalty: MEANS["weighted"](p, b) + penalty * p @ p
    for found, exact in zip(derivatives(chunked), derivatives(plain), strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-4 * np.abs(exact).max())


def test_sparse_features_have_no_derivative_of_zero():
    loss, x = sq.losses.robust_regression, BCOO.fromdense(X)
    full = lambda k: sq.prepare_step(loss, POINT, (X, Y), (k * x, Y))[1]["full_value_fn"](POINT)
    for fn in (full, lambda k: loss(POINT, (k * x, Y))):
        with pytest.raises(TypeError, match="sparse data"):
            jax.grad(fn)(1.0)
