import itertools
import pickle
import signal
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import spidersqn_jax as sq
from spidersqn_jax.data import batches as stream_batches
from spidersqn_jax.drivers.stream_step import Stepper

D, ROWS, NOISE = 50, 256, 0.1
SCALES = np.geomspace(1, 1 / 20, D).astype(np.float32)
TRUTH = np.random.default_rng(1).normal(size=D).astype(np.float32)
START = np.zeros(D, np.float32)
SGD = optax.sgd(0.5)
# Under `half_square`, it keeps the mean of the batches' means.
RUNNING_MEAN = optax.sgd(lambda k: 1 / (k + 1))


def squares(w, batch):
    return jnp.mean((batch["x"] @ w - batch["y"]) ** 2 * batch["weight"]) / 2


def half_square(w, x):
    return jnp.mean((w - x) ** 2) / 2


def stream(n, scales=SCALES, truth=TRUTH, weight=1.0, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(n):
        x = rng.standard_normal((ROWS, D), np.float32) * scales
        y = x @ truth + NOISE * rng.standard_normal(ROWS, np.float32)
        yield {"x": x, "y": y, "weight": np.full(ROWS, weight, np.float32)}


def excess(w, scales=SCALES, truth=TRUTH):
    return np.sum(((np.asarray(w, float) - truth) * scales) ** 2) / 2


def stacked(batches):
    batches = list(batches)
    return (np.concatenate([b[k] for b in batches]).astype(float) for k in "xy")


def exact_fit(batches):
    x, y = stacked(batches)
    return np.linalg.solve(x.T @ x, x.T @ y)


@pytest.mark.slow
def test_default_nears_the_exact_fit_and_says_what_it_measured():
    batches = list(stream(1000))
    result = sq.minimize_stream(squares, START, iter(batches))
    assert excess(result.params) < 1.3 * excess(exact_fit(batches)) < 1e-5
    assert isinstance(result, sq.Result)
    assert (result.status, result.batches, result.skipped) == (sq.Status.MAX_PASSES, 1000, 0)
    assert result.passes == result.history.passes[-1] == 2
    assert result.state.wanted > 8

    x, y = stacked(batches[-64:])
    residual = x @ np.asarray(result.params) - y
    assert result.value == pytest.approx(np.mean(residual**2) / 2, rel=1e-4)
    assert result.grad_norm == pytest.approx(np.linalg.norm(x.T @ residual) / len(y), rel=1e-2)
    assert result.history.value[0] == pytest.approx(np.mean(batches[0]["y"] ** 2) / 2, rel=1e-4)
    assert result.history.value[-1] == pytest.approx(NOISE**2 / 2, rel=0.05)


@pytest.mark.parametrize("weight", [2.0**-30, 2.0**30])
def test_default_ignores_the_scale_of_the_loss(weight):
    plain = sq.minimize_stream(squares, START, stream(100)).params
    scaled = sq.minimize_stream(squares, START, stream(100, weight=weight)).params
    assert excess(scaled, truth=plain) < 0.05 * excess(plain)


@pytest.mark.slow
def test_default_copes_with_scales_that_span_ten_thousand():
    scales = np.geomspace(100, 0.01, D).astype(np.float32)
    problem = scales, TRUTH / scales
    result = sq.minimize_stream(squares, START, stream(600, *problem))
    limit = excess(exact_fit(stream(600, *problem)), *problem)
    assert excess(result.params, *problem) < 2 * limit


def test_default_backs_out_of_nan_and_is_unbiased_under_skewed_noise():
    def loss(rate, x):  # the likelihood of an exponential distribution; NaN below zero
        return jnp.mean(rate * x) - jnp.log(rate)

    x = np.random.default_rng(0).exponential(20.0, (1500, 2))
    result = sq.minimize_stream(loss, 0.2, x)
    assert result.state.rejections > 0
    assert result.skipped == 0
    assert result.params == pytest.approx(1 / x.mean(), rel=0.02)


@pytest.mark.parametrize("optimizer", [SGD, sq.online_spider_sqn_med(0.2, 8, 4)])
def test_other_optimizers_take_the_steps_of_a_plain_loop(optimizer):
    batches = np.random.default_rng(0).normal(3, 1, (30, 8)).astype(np.float32)

    @jax.jit
    def step(w, state, x):
        value_fn = lambda w: half_square(w, x)
        updates, state = optimizer.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        return optax.apply_updates(w, updates), state

    w = jnp.zeros(())
    state = optimizer.init(w)
    for x in batches:
        w, state = step(w, state, x)
    first = sq.minimize_stream(half_square, 0.0, batches, optimizer=optimizer)
    assert first.params == pytest.approx(float(sq.eval_params(state, w)), rel=1e-5)


def test_going_on_from_a_result_leaves_that_result_intact():
    batches = stream(200)
    first = sq.minimize_stream(squares, START, batches, max_batches=100)
    second = sq.minimize_stream(squares, first.params, batches, state=first.state)
    assert (first.batches, second.batches) == (100, 100)
    assert (first.state.steps, second.state.steps > 150) == (100, True)
    assert excess(second.params) < 2 * excess(exact_fit(stream(200)))


def test_uneven_batches_weigh_every_row_alike_in_one_program():
    shapes = []

    def loss(w, x):
        shapes.append(x.shape)
        return half_square(w, x)

    sizes = [1, 0, 40, *range(1, 80), 39]
    batches = [np.full(n, 100 / max(n, 1)) for n in sizes]  # small batches hold large values
    result = sq.minimize_stream(loss, 0.0, batches, optimizer=RUNNING_MEAN)
    assert result.params == pytest.approx(np.concatenate(batches).mean(), rel=1e-5)
    assert result.batches == len(sizes)
    assert shapes == [(40,)] * 2  # one reading of the loss


def test_cutting_can_be_taken_up_at_any_piece():
    sizes = [4, 4, 3, 9, 0, 2, 4, 1, 1, 4, 7]
    batches = np.split(np.arange(39.0), np.cumsum(sizes)[:-1])
    batches[5] = batches[5] * np.nan
    cut = lambda at: list(stream_batches.cut(batches[at.batches :], 4, at, batches[0]))
    *pieces, end = cut(stream_batches.Cursor())
    rows = [*range(20), *range(22, 38), 35, 36, 37, 38]  # the last piece is made up to size
    assert np.concatenate([piece.data for piece in pieces]).tolist() == rows
    assert end == (11, 0, 10, 1, 0)
    for i, piece in enumerate(pieces[:-1]):
        *again, again_end = cut(piece.start)
        assert [p.data.tolist() for p in again] == [p.data.tolist() for p in pieces[i:]]
        assert again_end == end


def test_a_loader_may_refill_its_buffer():
    def refilled():
        buffer = np.empty(8, np.float32)
        for i in range(101):
            buffer[:] = i
            yield buffer

    result = sq.minimize_stream(half_square, 0.0, refilled(), optimizer=RUNNING_MEAN)
    assert result.params == pytest.approx(50, rel=1e-5)


def test_memory_is_flat_and_no_batch_is_read_in_vain():
    alive, peaks = weakref.WeakValueDictionary(), []

    def endless():
        for i in itertools.count():
            alive[i] = batch = jax.device_put(np.ones(8, np.float32))
            peaks.append((len(alive), len(jax.live_arrays()) if i % 100 == 99 else 0))
            yield batch

    sq.minimize_stream(half_square, 0.0, endless(), optimizer=SGD, max_batches=2000)
    assert len(peaks) == 2000
    assert (np.max(peaks, axis=0) <= np.max(peaks[:200], axis=0)).all()


def test_the_host_seldom_waits(monkeypatch):
    waits = []
    monkeypatch.setattr(jax, "block_until_ready", lambda x: waits.append(1) or x)
    so_far = []
    batches = (so_far.append(len(waits)) or np.ones(8) for _ in range(320))
    sq.minimize_stream(half_square, 0.0, batches, optimizer=SGD)
    assert 0 < so_far[-1] <= 40


def test_sparse_batches_give_the_dense_result():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 12)) * (rng.random((500, 12)) < 0.2)
    y = np.sign(x.sum(1) + 0.01)
    dense, sparse = (
        sq.minimize_stream(
            sq.losses.nonconvex_logistic,
            np.zeros(12),
            ((convert(x[i : i + 64]), y[i : i + 64]) for i in range(0, 500, 64)),
            optimizer=SGD,
        )
        for convert in (np.asarray, scipy.sparse.csr_array)
    )
    np.testing.assert_allclose(sparse.params, dense.params, rtol=1e-4)
    assert sparse.value < 0.65


def test_a_loss_with_a_key_gets_a_new_one_at_each_step():
    noisy = lambda w, x, key: half_square(w, x + jax.random.normal(key))
    run = lambda key: (
        sq.minimize_stream(
            noisy, 0.0, np.zeros((400, 8)), optimizer=RUNNING_MEAN, key=jax.random.key(key)
        ).params
    )
    assert 0 < abs(run(0) - run(1)) < 0.3
    assert abs(run(0)) < 0.2


@pytest.mark.parametrize("optimizer", [None, SGD])
def test_non_finite_batches_are_skipped_and_counted(optimizer):
    clean = list(stream(40))
    nan, inf = (clean[0] | {"y": np.full(ROWS, bad)} for bad in (np.nan, np.inf))
    short = jax.tree.map(lambda x: x[:7], nan)
    dirty = [nan, *clean[:20], inf, short, *clean[20:], nan]
    got, want = (sq.minimize_stream(squares, START, b, optimizer=optimizer) for b in (dirty, clean))
    np.testing.assert_array_equal(got.params, want.params)
    assert (got.batches, got.skipped, got.value) == (44, 4, want.value)

    result = sq.minimize_stream(squares, START, [nan] * 3, optimizer=optimizer)
    assert (result.status, result.skipped) == (sq.Status.NON_FINITE, 3)
    np.testing.assert_array_equal(result.params, START)


@pytest.mark.parametrize("n, status", [(3, sq.Status.STALLED), (200, sq.Status.NON_FINITE)])
def test_divergence_shows_in_the_status(n, status):
    result = sq.minimize_stream(squares, START, stream(n, weight=100), optimizer=SGD)
    assert result.status == status
    assert np.isfinite(result.params).all()


@pytest.mark.parametrize("n, kind", [(2, OSError), (30, OSError), (30, KeyboardInterrupt)])
def test_progress_survives_an_error_in_the_loader(n, kind):
    def failing():
        yield from stream(n)
        raise kind("gone")

    with pytest.raises(kind, match="gone") as caught:
        sq.minimize_stream(squares, START, failing())
    want = sq.minimize_stream(squares, START, stream(n))
    np.testing.assert_array_equal(caught.value.result.params, want.params)
    assert caught.value.result.batches == n


def test_progress_survives_ctrl_c_during_a_step(monkeypatch):
    step, calls = Stepper.step, itertools.count(1)

    def interrupted(*args):
        out = step(*args)
        if next(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        return out

    monkeypatch.setattr(Stepper, "step", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            sq.minimize_stream(half_square, 0.0, np.ones((20, 8)), optimizer=SGD)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (caught.value.result.batches, caught.value.result.params) == (5, 1 - 0.5**5)


def test_progress_bar(capsys):
    batches = itertools.repeat(np.ones(8))
    sq.minimize_stream(half_square, 0.0, batches, optimizer=SGD, max_batches=40, progress=True)
    assert "40/40 batches" in capsys.readouterr().err


@pytest.mark.parametrize(
    "batches, options, message",
    [
        (iter([]), {}, "stream is empty"),
        ([np.ones(0)] * 9, {}, "stream is empty"),
        (3, {}, "must be an iterable"),
        ([1.0], {}, "leading example axis"),
        ([(np.ones(2), np.ones(3))], {}, "leading example axis"),
        ([np.ones(8), np.ones((8, 2))], {}, "Batch 1 has"),
        ([np.array(["a"])], {}, "Encode it"),
        ([np.ones(8)], {"max_batches": 0}, "max_batches"),
        ([np.ones(8)], {"optimizer": sq.spider_sqn(0.1, 4)}, "needs the full gradient"),
        ([np.ones(8)], {"optimizer": sq.auto_spider_sqn()}, "needs the full gradient"),
    ],
)
def test_bad_input(batches, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sq.minimize_stream(half_square, 0.0, batches, **{"optimizer": SGD} | options)


def test_a_result_keeps_its_counts_as_a_tree_and_unpacks_as_any_other():
    batches = [np.ones(4, "f"), np.full(4, np.nan, "f"), np.ones(4, "f")]
    result = sq.minimize_stream(half_square, 0.0, batches, optimizer=SGD)
    copies = jax.device_get(result), result._replace(value=0), pickle.loads(pickle.dumps(result))
    assert [(x.batches, x.skipped, len(x)) for x in copies] == [(3, 1, len(sq.Result._fields))] * 3
