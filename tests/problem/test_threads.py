"""A full evaluation that the host shares out among threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spidersqn_jax as sq
from spidersqn_jax.problem import threads

RNG = np.random.default_rng(0)
X = RNG.normal(size=(5003, 6)) * [1, 10, 100, 1, 1, 1]
Y, WEIGHTS = X @ RNG.normal(size=6) + RNG.normal(size=5003), np.linspace(0.1, 3, 5003)
BEST = np.linalg.solve(
    (X.T * WEIGHTS) @ X / WEIGHTS.sum() + np.eye(6), Y * WEIGHTS @ X / WEIGHTS.sum()
)


def loss(w, batch):
    x, y, weights = batch
    return (weights * (x @ w - y) ** 2).sum() / weights.sum() + w @ w


@pytest.fixture(autouse=True)
def shares(monkeypatch):
    """The threads of each evaluation, on three cores that take small data for large."""
    seen, total = [], threads.total
    monkeypatch.setattr(threads, "LEAST_ENTRIES", 1000)
    monkeypatch.setattr(threads, "CORE_ENTRIES", 2400)
    monkeypatch.setattr(threads, "_cores", lambda: 3)
    monkeypatch.setattr(threads, "total", lambda part, n: seen.append(n) or total(part, n))
    return seen


@pytest.mark.slow
def test_the_parts_add_up_to_the_loss_also_in_float64(shares, x64):
    data = X, Y, WEIGHTS
    result = sq.minimize(loss, np.zeros(6), data, tol=1e-8)
    assert set(shares) == {3} and len(shares) >= len(result.history.value)
    assert result.status == sq.Status.CONVERGED
    np.testing.assert_allclose(result.params, BEST, atol=1e-8)
    np.testing.assert_allclose(result.value, loss(BEST, data), rtol=1e-12)

    stopped = sq.minimize(loss, np.zeros(6), data, tol=1e-8, callback=lambda at: at.value < 10)
    assert stopped.status == sq.Status.STOPPED
    np.testing.assert_array_equal(stopped.history.value[:2], result.history.value[:2])

    broken = sq.minimize(loss, np.full(6, 1e200), data, tol=1e-8)
    assert broken.status == sq.Status.NON_FINITE


def test_a_loss_with_a_callback_has_one_caller(shares):
    def noisy(w, batch):
        jax.debug.callback(lambda w: None, w)
        return jnp.mean((batch[0] @ w - batch[1]) ** 2)

    assert sq.minimize(noisy, np.zeros(6, np.float32), (X, Y), tol=1e9).passes == 1
    assert not shares


@pytest.mark.slow
def test_a_checkpoint_resumes_on_one_core(shares, monkeypatch, tmp_path, x64):
    solve = lambda **more: sq.minimize(
        loss, np.zeros(6), (X, Y, WEIGHTS), tol=1e-8, checkpoint=tmp_path, **more
    )
    begun, shared = solve(callback=lambda at: at.value < 10), len(shares)
    monkeypatch.setattr(threads, "_cores", lambda: 1)
    resumed = solve()
    assert len(shares) == shared > 0
    np.testing.assert_array_equal(resumed.history.value[:2], begun.history.value[:2])
    np.testing.assert_allclose(resumed.params, BEST, atol=1e-8)
