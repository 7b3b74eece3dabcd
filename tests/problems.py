"""Small problems, and loops over them, that several test files share."""

import inspect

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
SETTINGS = {
    "learning_rate": 0.05,
    "refresh_period": 4,
    "refresh_batches": 2,
    "memory_size": 3,
    "delta": 0.5,
}


def build(name, **settings):
    """The named method, given those of the settings that it takes."""
    factory = getattr(sq, name)
    taken = inspect.signature(factory).parameters
    return factory(**{k: v for k, v in (SETTINGS | settings).items() if k in taken})


def classification(rows, features, seed=0, dtype=np.float32):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, features))
    y = np.sign(x @ rng.normal(size=features) + rng.normal(size=rows))
    return x.astype(dtype), y.astype(dtype)


def draw(rows, steps, size, seed=0):
    return np.random.default_rng(seed).integers(rows, size=(steps, size))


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
