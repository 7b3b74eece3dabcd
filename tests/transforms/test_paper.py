"""The eight finite-sum methods against the paper's formulas, in NumPy and with dense matrices."""

import math

import numpy as np
import pytest
from problems import (
    DATA,
    FINITE_SUM,
    SETTINGS,
    START,
    bfgs_matrix,
    build,
    damp,
    draw,
    logistic_gradient,
    train_eagerly,
)

import spidersqn_jax as sq

RATE, Q, M, DELTA = (
    SETTINGS[k] for k in ("learning_rate", "refresh_period", "memory_size", "delta")
)
BY_STEP = lambda k: 2 / (k + 1)
RESTARTED = lambda k: 2 / (k % Q + 1)
BY_EPOCH = lambda k: 2 / (math.ceil(k / Q) + 1)
# The estimator, where the change in the gradient comes from, and the momentum.
PARTS = {
    "spider_sqn": ("spider", "estimates", None),
    "spider_sqn_m": ("spider", "estimates", BY_STEP),
    "spider_sqn_mer": ("spider", "estimates", RESTARTED),
    "spider_sqn_med": ("spider", "estimates", BY_EPOCH),
    "spider_boost": ("spider", None, None),
    "spider_med": ("spider", None, BY_EPOCH),
    "sdlbfgs": ("batch", "one batch", None),
    "sdlbfgs_vr": ("svrg", "one batch", None),
}


def literal(estimator, curvature, alpha, batches):
    """The points z after each step, and the last x."""
    x = z = last_z = START.astype(float)
    v, pairs, gamma, path = None, [], max(1, DELTA), []
    for k, rows in enumerate(batches):
        g, last_v = lambda w: logistic_gradient(w, rows), v
        if estimator == "batch":
            v = g(z)
        elif k % Q == 0:
            anchor, v = z, logistic_gradient(z)
        elif estimator == "spider":
            v = g(z) - g(last_z) + last_v
        else:
            v = g(z) - g(anchor) + logistic_gradient(anchor)
        if curvature and k > 0:
            y = v - last_v if curvature == "estimates" else g(z) - g(last_z)
            y_hat, gamma = damp(z - last_z, y, DELTA)
            pairs.append((z - last_z, y_hat))
        d = bfgs_matrix(pairs[-M:], np.eye(len(z)) / gamma) @ v if curvature else v
        last_z, y = z, z - RATE * d
        if alpha:
            x = x - (1 + alpha(k)) * RATE * d
            z = (1 - alpha(k + 2)) * y + alpha(k + 2) * x
        else:
            x = z = y
        path.append(z)
    return path, x


@pytest.mark.parametrize("name", FINITE_SUM)
def test_the_trajectory_is_the_papers(name, x64):
    batches, data = draw(48, 14, 8), tuple(x.astype(float) for x in DATA)
    params, state, path = train_eagerly(
        build(name), params=START.astype(float), data=data, batches=batches
    )
    expected, x = literal(*PARTS[name], batches)
    np.testing.assert_allclose(path, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(sq.eval_params(state, params), x, rtol=0, atol=1e-10)
