import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import ONLINE, START, build, draw, logistic_gradient, sdlbfgs_matrix, train_eagerly

import spidersqn_jax as sq

PERIOD = 3
ALPHAS = {
    "online_spider_sqn": lambda k: 0,
    "online_spider_sqn_m": lambda k: 2 / (k + 1),
    "online_spider_sqn_mer": lambda k: 2 / (k % PERIOD + 1),
    "online_spider_sqn_med": lambda k: 2 / (math.ceil(k / PERIOD) + 1),
}


def literal(batches, steps, gather, rate, alpha):
    """The paper's three sequences: z after each batch, the last x, and the last refresh's error."""
    batches, path = iter(batches), []
    x = z = START.astype(float)
    points, estimates = [], []

    def recursion(rows):
        return logistic_gradient(z, rows) - logistic_gradient(points[-1], rows) + estimates[-1]

    for k in range(steps):
        if k % PERIOD == 0:
            sample = [next(batches) for _ in range(gather)]
            v = logistic_gradient(z, np.concatenate(sample))
            error = np.linalg.norm(recursion(sample[0]) - v) / np.linalg.norm(v) if k else 0
            path += [z] * (gather - 1)
        else:
            v = recursion(next(batches))
        points.append(z)
        estimates.append(v)
        d = sdlbfgs_matrix(points, estimates, memory_size=3, delta=0.5) @ v
        x = x - (1 + alpha(k)) * rate(k) * d
        y = z - rate(k) * d
        z = (1 - alpha(k + 2)) * y + alpha(k + 2) * x
        path.append(z)
    return np.array(path), x, error


@pytest.mark.parametrize(("name", "gather"), [*((name, 3) for name in ONLINE), (ONLINE[3], 1)])
def test_equals_a_literal_version_whose_schedule_counts_steps(name, gather, x64):
    rate = lambda k: 0.125 - k / 128
    batches = draw(48, 8 + 3 * (gather - 1), 8)
    opt = build(name, learning_rate=rate, refresh_period=PERIOD, refresh_batches=gather)
    params, state, path = train_eagerly(opt, params=START.astype(float), batches=batches)
    expected_path, x, error = literal(batches, 8, gather, rate, ALPHAS[name])
    np.testing.assert_allclose(path, expected_path, rtol=0, atol=1e-10)
    np.testing.assert_allclose(sq.eval_params(state, params), x, rtol=0, atol=1e-10)
    assert f"Refreshes: 3.\nEstimator error at the last refresh: {error:.2g} " in sq.diagnose(state)


@pytest.mark.parametrize("name", ONLINE)
def test_converges_on_a_stream_that_never_repeats_a_batch(name):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=6)
    x = rng.normal(size=(2000, 32, 6)) * np.linspace(0.5, 1.5, 6)
    stream = x, x @ truth + 0.1 * rng.normal(size=(2000, 32))
    loss = lambda p, batch: jnp.mean((batch[0] @ p - batch[1]) ** 2) / 2
    # With delta=1 the noisy pairs of the refreshes make all four erratic, and MER diverges.
    opt = build(name, learning_rate=0.5, refresh_period=32, refresh_batches=16, delta=30.0)

    def step(carry, batch):
        params, state = carry
        grads, extra = sq.prepare_step(loss, params, batch)
        updates, state = opt.update(grads, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    (params, state), _ = jax.lax.scan(step, (START, opt.init(START)), stream)
    np.testing.assert_allclose(sq.eval_params(state, params), truth, atol=0.02)
    assert "Warning" not in sq.diagnose(state)
