"""The compiled programs of `minimize_stream`: one step, and the estimates at the end."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers import loop, objective
from spidersqn_jax.drivers.meshes import with_auto_axes
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.auto.online import OnlineAutoState
from spidersqn_jax.transforms.inspection import find
from spidersqn_jax.transforms.vectors import Tree

# The history has this many entries for each doubling of the steps, and room for 2**31 steps.
ENTRIES_PER_DOUBLING = 4
HISTORY_SIZE = 128


class Plan(NamedTuple):
    """What a compiled program depends on, besides shapes."""

    loss_fn: objective.LossFn
    optimizer: optax.GradientTransformation


class Run(NamedTuple):
    """What the device holds of a run."""

    params: Tree
    state: optax.OptState
    steps: jax.Array
    skipped: jax.Array
    second_looks: jax.Array  # the optimizer's own evaluations of a batch
    history: jax.Array  # rows of: steps so far, batches averaged, mean loss, mean gradient's norm
    mean_grad: Tree  # for the newest row


class Estimate(NamedTuple):
    """Means over the batches that were finite."""

    batches: jax.Array
    value: jax.Array
    grad: Tree


def start(plan: Plan, params: Tree, state: optax.OptState | None) -> Run:
    """A run in buffers of its own, since each step takes over those of the last."""
    state = plan.optimizer.init(params) if state is None else state
    history = jnp.zeros((HISTORY_SIZE, 4), vectors.scalar_dtype(params))
    zero = jnp.int32(0)
    run = Run(params, state, zero, zero, zero, history, vectors.zeros(params))
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), run)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
def step(plan: Plan, run: Run, batch: Tree, key: jax.Array) -> tuple[Run, jax.Array]:
    """The run after one more batch, and the newest row of its history."""
    return with_auto_axes(functools.partial(_step, plan), run, batch, key, like=(run, 0.0))


def _step(plan: Plan, run: Run, batch: Tree, key: jax.Array) -> tuple[Run, jax.Array]:
    value_fn = objective.on_batch(plan.loss_fn, run.params, batch, key, run.steps)
    value, grads = jax.value_and_grad(value_fn)(run.params)
    update = optax.with_extra_args_support(plan.optimizer).update
    updates, state = update(
        grads, run.state, run.params, value=value, grad=grads, value_fn=value_fn
    )
    params, state = optax.apply_updates(run.params, updates), vectors.cast_like(state, run.state)
    finite, looks = _finite((value, grads)), loop.count_evaluations(state)
    if own := find(state, OnlineAutoState):
        # It has to see such a batch, to tell bad data from a step that it must take back.
        skip = own[0].skipped > find(run.state, OnlineAutoState)[0].skipped
    else:
        skip = ~(finite & _finite(params))
        params, state = optax.tree.where(skip, (run.params, run.state), (params, state))

    steps = optax.safe_increment(run.steps)
    slot = (ENTRIES_PER_DOUBLING * jnp.log2(vectors.scalar(steps, params))).astype(jnp.int32)
    _, averaged, mean_value, _ = run.history[slot]
    mean = _include(Estimate(averaged, mean_value, run.mean_grad), value, grads, finite)
    row = jnp.array([steps, mean.batches, mean.value, vectors.norm(mean.grad)], run.history.dtype)
    history, looks = run.history.at[slot].set(row), run.second_looks + jnp.int32(looks)
    return Run(params, state, steps, run.skipped + skip, looks, history, mean.grad), row


def estimate(plan: Plan, params: Tree, batches: Iterable[Tree], key: jax.Array) -> Estimate:
    """The loss and its gradient at `params`, on `batches`."""
    mean = Estimate(vectors.scalar(0, params), vectors.scalar(0, params), vectors.zeros(params))
    for index, batch in enumerate(batches):
        mean = jax.block_until_ready(_evaluate(plan.loss_fn, mean, params, batch, key, index))
    return mean


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(
    loss_fn: objective.LossFn, mean: Estimate, params: Tree, batch: Tree, key: Any, index: Any
) -> Estimate:
    def include(mean: Estimate, params: Tree, batch: Tree, key: Any, index: Any) -> Estimate:
        # The steps take the keys from 0 up.
        value_fn = objective.on_batch(loss_fn, params, batch, key, ~index)
        value, grad = gradients.value_and_grad(value_fn, params, params)
        return _include(mean, value, grad, _finite((value, grad)))

    return with_auto_axes(include, mean, params, batch, key, index, like=mean)


def _include(mean: Estimate, value: jax.Array, grad: Tree, finite: jax.Array) -> Estimate:
    old, rate = (mean.value, mean.grad), 1 / (mean.batches + 1)
    new = vectors.cast_like((value, grad), old)
    moved = vectors.add_scaled(old, rate, optax.tree.sub(new, old))
    moved = optax.tree.where(mean.batches > 0, moved, new)
    return Estimate(mean.batches + finite, *optax.tree.where(finite, moved, old))


def _finite(tree: Tree) -> jax.Array:
    return jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()
