"""A run can be watched and stopped."""

import os
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import classification

import spidersqn_jax as sq
from spidersqn_jax.drivers import fitting
from spidersqn_jax.problem import programs

LOSS = sq.losses.nonconvex_logistic
DATA = classification(3000, 8)
START = np.zeros(8, np.float32)
ADAM = optax.adam(0.05)


def batches():
    return ((DATA[0][i : i + 50], DATA[1][i : i + 50]) for i in range(0, 3000, 50))


@pytest.mark.parametrize("optimizer", [None, ADAM], ids=["default", "adam"])
@pytest.mark.slow
def test_neither_watching_nor_slicing_changes_the_run(optimizer, monkeypatch):
    solve = lambda **more: sq.minimize(
        LOSS, START, DATA, optimizer=optimizer, max_passes=30, **more
    )
    seen, plain = [], solve()
    chex.assert_trees_all_equal(solve(callback=seen.append), plain)
    shown = [(at.passes, at.value, at.grad_norm) for at in seen]
    np.testing.assert_array_equal(shown, np.transpose(plain.history))
    np.testing.assert_allclose([LOSS(at.params, DATA) for at in seen], plain.history.value, 1e-5)
    monkeypatch.setattr(fitting, "SLICE_STEPS", 1)
    programs.of_kind.cache_clear()
    chex.assert_trees_all_equal(solve(), plain)
    programs.of_kind.cache_clear()
    jitted = jax.jit(solve)()
    assert (jitted.status, jitted.passes) == (plain.status, pytest.approx(plain.passes))
    np.testing.assert_allclose(jitted.params, plain.params, atol=1e-4)


@pytest.mark.slow
def test_a_true_return_stops_at_the_best_point_and_a_checkpoint_goes_on(tmp_path):
    def stop(at):
        seen.append(at)
        return at.value > min(at.value for at in seen)

    seen, options = [], {"optimizer": ADAM, "max_passes": 80}
    result = sq.minimize(LOSS, START, DATA, callback=stop, checkpoint=tmp_path, **options)
    assert result.status is sq.Status.STOPPED
    assert len(result.history.value) == len(seen)
    np.testing.assert_array_equal(result.params, seen[-2].params)
    resumed = sq.minimize(LOSS, START, DATA, checkpoint=tmp_path, **options)
    assert resumed.status is sq.Status.MAX_PASSES
    chex.assert_trees_all_equal(resumed, sq.minimize(LOSS, START, DATA, **options))


def test_a_stream_is_watched_every_eight_steps_and_can_be_stopped():
    seen = []
    whole = sq.minimize_stream(LOSS, START, batches(), optimizer=ADAM, callback=seen.append)
    assert [at.batches for at in seen] == [*range(8, 60, 8), 60]
    assert whole.status is sq.Status.MAX_PASSES
    last_eight = DATA[0][400:800], DATA[1][400:800]
    assert seen[1].value == pytest.approx(float(LOSS(seen[1].params, last_eight)), rel=1e-5)
    stop = lambda at: at.batches > 20
    result = sq.minimize_stream(LOSS, START, batches(), optimizer=ADAM, callback=stop)
    assert (result.status, result.batches) == (sq.Status.STOPPED, 24)
    np.testing.assert_array_equal(result.params, seen[2].params)


def test_an_error_in_the_callback_carries_the_best_point():
    with pytest.raises(ZeroDivisionError) as caught:
        sq.minimize(LOSS, START, DATA, optimizer=ADAM, callback=lambda at: 1 / (at.passes < 9) > 1)
    result = caught.value.result
    assert result.status is sq.Status.STOPPED
    assert result.value == min(result.history.value) < np.log(2)


@pytest.mark.skipif(os.name != "posix", reason="needs a signal from another thread")
def test_ctrl_c_stops_an_epoch_that_would_not_end():
    loss = lambda w, x: jnp.mean((x - w) ** 2)
    opt, x = sq.spider_boost(1e-3, refresh_period=2**31 - 1), np.arange(100, dtype=np.float32)
    solve = lambda tol: sq.minimize(
        loss, 0.0, x, optimizer=opt, batch_size=2, max_passes=1e9, tol=tol
    )
    solve(1e9)  # compiles
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(0)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    result = caught.value.result
    assert (result.status, result.params) == (sq.Status.STOPPED, 0)
    assert result.value == pytest.approx(np.mean(x**2))
    assert 1 < result.passes < 1e8


def test_a_callback_is_refused_where_it_cannot_run():
    with pytest.raises(TypeError, match="callback does not work under jit"):
        jax.jit(lambda: sq.minimize(LOSS, START, DATA, callback=print))()
    with pytest.raises(TypeError, match="callback must be a function"):
        sq.minimize_stream(LOSS, START, batches(), callback=True)
