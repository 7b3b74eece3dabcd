"""Small problems, and loops over them, that several test files share."""

import inspect
import json
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq

FINITE_SUM = [
    "spider_sqn",
    "spider_sqn_m",
    "spider_sqn_mer",
    "spider_sqn_med",
    "spider_boost",
    "spider_med",
    "sdlbfgs",
    "sdlbfgs_vr",
]
ONLINE = ["online_spider_sqn" + suffix for suffix in ("", "_m", "_mer", "_med")]
METHODS = [*FINITE_SUM, *ONLINE, "auto_spider_sqn"]
# Between them, these have every piece.
REPRESENTATIVES = ["spider_sqn_med", "sdlbfgs_vr", "online_spider_sqn_mer", "auto_spider_sqn"]
SETTINGS = {
    "learning_rate": 0.05,
    "refresh_period": 4,
    "refresh_batches": 2,
    "memory_size": 3,
    "delta": 0.5,
}


def build(name, factory=None, **settings):
    """The named method, given those of the settings that it takes."""
    factory = factory or getattr(sq, name)
    taken = inspect.signature(factory).parameters
    return factory(**{k: v for k, v in (SETTINGS | settings).items() if k in taken})


def classification(rows, features, seed=0, dtype=np.float32):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, features))
    y = np.sign(x @ rng.normal(size=features) + rng.normal(size=rows))
    return x.astype(dtype), y.astype(dtype)


def draw(rows, steps, size, seed=0):
    return np.random.default_rng(seed).integers(rows, size=(steps, size))


@jax.jit
def logistic(params, batch):
    """A loss of any pytree of params, with as many entries as the batch has features."""
    x, y = batch
    w = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(params)])
    return jnp.mean(jnp.logaddexp(0, -y * (x @ w))) + 0.01 * jnp.sum(w**2)


# Tests that share these shapes also share their compiled operations.
DATA = classification(48, 6)
START = np.linspace(-0.5, 0.4, 6, dtype=np.float32)
BATCHES = draw(48, 12, 8)


def step_fn(opt, loss, data):
    """A user's step, as a body for `lax.scan` over batches of row indices."""

    def step(carry, indices):
        params, state = carry
        batch = jax.tree.map(lambda x: jnp.asarray(x)[indices], data)
        updates, state = opt.update(
            jax.grad(loss)(params, batch),
            state,
            params,
            value_fn=lambda p: loss(p, batch),
            full_value_fn=lambda p: loss(p, data),
            batch_fraction=len(indices) / len(jax.tree.leaves(data)[0]),
        )
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return step


def train(opt, loss, params, data, batches):
    """The last params and state, and the params after each step."""
    (params, state), path = jax.lax.scan(
        step_fn(opt, loss, data), (params, opt.init(params)), batches
    )
    return params, state, path


def train_eagerly(opt, loss=logistic, params=START, data=DATA, batches=BATCHES):
    """`train` without `scan`. For a few steps, this takes far less time than compiling."""
    step, carry, path = step_fn(opt, loss, data), (params, opt.init(params)), []
    for indices in batches:
        carry, point = step(carry, indices)
        path.append(point)
    return *carry, jax.tree.map(lambda *xs: np.stack(xs), *path)


def in_two_processes(arguments):
    """The JSON that each of two Pythons prints last, given `arguments(address, index)`."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # A proxy must not come between the two processes.
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"env": env | {"JAX_PLATFORMS": "cpu"}, "stdout": subprocess.PIPE}
    workers = [subprocess.Popen([sys.executable, *arguments(address, i)], **options) for i in "01"]
    try:
        return [
            json.loads(re.findall(rb"{.*}", w.communicate(timeout=300)[0])[-1]) for w in workers
        ]
    finally:
        for worker in workers:
            worker.kill()


# The formulas in NumPy, with dense matrices, sharing no code with the library.


def bfgs_matrix(pairs, initial):
    """The inverse Hessian after a BFGS update with each pair (s, y), oldest first."""
    h = initial
    for s, y in pairs:
        left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        h = left @ h @ left.T + np.outer(s, s) / (s @ y)
    return h


def damp(s, y, delta):
    """SdLBFGS's y_hat and gamma."""
    gamma = max(y @ y / (s @ y), delta) if s @ y > 0 else delta
    sigma = gamma * (s @ s)
    theta = 0.75 * sigma / (sigma - s @ y) if s @ y < 0.25 * sigma else 1
    return theta * y + (1 - theta) * gamma * s, gamma


def sdlbfgs_matrix(points, gradients, memory_size, delta):
    """H after the given history."""
    pairs, gamma = [], max(1, delta)
    for s, y in zip(np.diff(points, axis=0), np.diff(gradients, axis=0), strict=True):
        if s.any() and np.isfinite([s, y]).all():
            y_hat, gamma = damp(s, y, delta)
            pairs.append((s, y_hat))
    return bfgs_matrix(pairs[-memory_size:], np.eye(len(points[0])) / gamma)


def logistic_gradient(w, rows=slice(None)):
    """The gradient of `logistic` on these rows of DATA."""
    x, y = (a[rows].astype(float) for a in DATA)
    return -x.T @ (y / (1 + np.exp(y * (x @ w)))) / len(y) + 0.02 * w


def least_logistic():
    """The minimum of `logistic` on DATA, by gradient descent."""
    w = np.zeros(6)
    for _ in range(1000):
        w -= logistic_gradient(w)
    return logistic(w, DATA)


def rows_seen(sizes, sample):
    """The rows in batches of these `sizes`, as a callback in the loss reports them.

    A sample for curvature is vmapped, and may report one row.
    """
    return sum(sample if size == 1 else size for size in sizes)
