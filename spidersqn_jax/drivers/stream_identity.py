"""What tells one streamed run from another, in a checkpoint.

The loss and the optimizer are known by what they do to made-up numbers. That does not depend on
their code, nor on the order in which a loader shuffles.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax import methods, sparse
from spidersqn_jax.drivers import objective, stream_batches
from spidersqn_jax.drivers.stream_step import Plan
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.vectors import Tree

# Far from zero, so that a weight decay shows beside the gradient.
PROBE_POINT = 100.0
PROBE_STEPS = 3


def identity(plan: Plan, params: Tree, batch: Tree, key: jax.Array) -> dict[str, Any]:
    value, grad_norm = _probe_loss(plan.loss_fn, params, _made_up(batch), key)
    return {
        "driver": "minimize_stream",
        "method": method(plan.optimizer, params),
        "row shapes": stream_batches.layout(batch)[1],
        "key": np.asarray(jax.random.key_data(key)).tolist(),
        "the loss on made-up rows near the start": float(value),
        "its gradient norm": float(grad_norm),
    }


def method(optimizer: optax.GradientTransformation, params: Tree) -> dict[str, Any]:
    """One of our methods by its name and arguments; any other by its first steps."""
    return methods.describe(optimizer) or {
        "steps on a quadratic": float(_probe_optimizer(optimizer, params))
    }


def checksum(batch: Tree) -> np.ndarray:
    """A number that a batch of other rows is unlikely to share."""
    local = lambda x: x.addressable_data(0) if isinstance(x, jax.Array) else x
    arrays = (x.data if sparse.is_sparse(x) else local(x) for x in jax.tree.leaves(batch))
    values = (np.abs(np.asarray(x, np.float64)) for x in arrays)
    return np.array(sum(x[np.isfinite(x)].sum() for x in values))


def _made_up(batch: Tree) -> Tree:
    """Two rows in the layout of `batch`: ones where it has integers, else fractions."""

    def rows(x: Any) -> Any:
        shape = (2, *x.shape[1:])
        wave = 0.5 + 0.25 * np.cos(np.arange(math.prod(shape))).reshape(shape)
        values = (wave if jnp.issubdtype(x.dtype, jnp.floating) else np.ceil(wave)).astype(x.dtype)
        return type(x)(values) if sparse.is_sparse(x) else values

    return stream_batches.prepare(jax.tree.map(rows, batch))


@functools.partial(jax.jit, static_argnums=0)
def _probe_loss(loss_fn: objective.LossFn, params: Tree, batch: Tree, key: Any) -> tuple[Any, Any]:
    # At zero, where runs often start, many losses agree.
    point = vectors.cast_like(jax.tree.map(lambda x: x + (3 + x.size) ** -0.5, params), params)
    value_fn = objective.on_batch(loss_fn, point, batch, key)
    value, grad = gradients.value_and_grad(value_fn, point, point)
    return value, vectors.norm(grad)


@functools.partial(jax.jit, static_argnums=0)
def _probe_optimizer(optimizer: optax.GradientTransformation, params: Tree) -> jax.Array:
    value_fn = lambda p: sum(jnp.sum(x**2) for x in jax.tree.leaves(p)) / PROBE_POINT
    update = optax.with_extra_args_support(optimizer).update
    point = optax.tree.full_like(vectors.widen(params), PROBE_POINT)
    state, length = optimizer.init(point), vectors.scalar(0, params)
    for _ in range(PROBE_STEPS):
        value, grad = jax.value_and_grad(value_fn)(point)
        updates, state = update(grad, state, point, value=value, grad=grad, value_fn=value_fn)
        point, length = optax.apply_updates(point, updates), length + vectors.norm(updates)
    return length
