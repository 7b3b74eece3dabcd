"""A loss or an optimizer, known to a checkpoint by what it does and not by its code."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax import methods
from spidersqn_jax.drivers import objective
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.vectors import Tree

# Far from zero, so that a weight decay shows beside the gradient.
PROBE_POINT = 100.0
PROBE_STEPS = 3


def method(optimizer: optax.GradientTransformation, params: Tree) -> dict[str, Any]:
    """One of our methods by its name and arguments; any other by its first steps."""
    return methods.describe(optimizer) or {
        "steps on a quadratic": float(_probe_optimizer(optimizer, params))
    }


@functools.partial(jax.jit, static_argnums=0)
def loss(loss_fn: objective.LossFn, params: Tree, batch: Tree, key: Any) -> tuple[Any, Any]:
    """The loss and its gradient norm on `batch`, a little way from `params`."""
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
