"""The derivatives of single rows, or of groups of rows, from which curvature is measured."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch, for_each_row
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.transforms import gradients, noise, vectors
from spidersqn_jax.transforms.auto.oracle import Derivatives
from spidersqn_jax.transforms.gradients import ValueFn, hessian_times
from spidersqn_jax.transforms.vectors import Tree, column_norms


def draw(
    objective: Objective, params: Tree, turn: jax.Array, cursor: jax.Array
) -> tuple[Derivatives, jax.Array]:
    """The next sample of this `turn`'s cycle through the rows, and the next cursor."""
    rows, count, seed = objective.rows, objective.plan.count, objective.seed + jnp.uint32(turn + 1)
    if objective.plan.size > 1:
        return _of_groups(objective, params, seed, cursor), cursor + count
    if count == rows.count:
        batch = rows.chunk(0, rows.per_shard)
    else:
        batch, cursor = samplers.sweep(rows, seed, cursor, count, runs=False)
    derive = _through_scores if objective.has_scores else _along_gradients
    return derive(objective, params, batch, jnp.arange(count)), cursor


def _through_scores(
    objective: Objective, params: Tree, batch: Batch, indices: jax.Array
) -> Derivatives:
    """Along the gradient of each row's one score."""

    def derive(row: Batch, index: jax.Array) -> Tree:
        zero = vectors.scalar(0, params)

        both = lambda point, shift: vectors.widen(
            objective.through_scores(point, row, index, shift)
        )
        (value, score), pull = jax.vjp(both, params, zero)
        direction = pull((jnp.zeros_like(value), jnp.ones_like(score)))[0]
        slope = pull((jnp.ones_like(value), jnp.zeros_like(score)))[1]
        loss = lambda shift: objective.through_scores(params, row, index, shift)[0]
        second = hessian_times(loss, zero, zero + 1)
        return vectors.scalar(value, params), vectors.widen(direction), slope, second

    return Derivatives(*for_each_row(derive, batch, indices))


def _along_gradients(
    objective: Objective, params: Tree, batch: Batch, indices: jax.Array
) -> Derivatives:
    """Along the gradient of each row's loss."""
    first = lambda row, index: gradients.value_and_grad(
        objective.on_group(row, index), params, params
    )
    values, grads = for_each_row(first, batch, indices)
    descale = _descaler(grads)

    def derive(row: Batch, index: jax.Array, grad: Tree) -> Tree:
        slope = vectors.norm(descale(grad))
        direction = vectors.scale(vectors.ratio(1, slope), grad)
        step = descale(descale(direction))  # so that step.direction is 1
        change = hessian_times(objective.on_group(row, index), params, step, objective.constraints)
        terms = (ravel_pytree(optax.tree.mul(step, x))[0] for x in (direction, change))
        return direction, slope, *terms

    directions, slopes, shares, bends = for_each_row(derive, batch, indices, grads)
    return Derivatives(values, directions, slopes, bends, shares)


def _of_groups(
    objective: Objective, params: Tree, seed: jax.Array, cursor: jax.Array
) -> Derivatives:
    count, size = objective.plan.count, objective.plan.size
    indices = cursor + jnp.arange(count, dtype=jnp.uint32)

    def loss(index: jax.Array) -> ValueFn:
        return objective.on_group(samplers.uniform(objective.rows, seed, index, size)[0], index)

    values, grads = lax.map(lambda i: gradients.value_and_grad(loss(i), params, params), indices)

    def second(index: jax.Array) -> jax.Array:
        step = noise.signs(vectors.widen(params), seed[0] + index)
        return vectors.dot(step, hessian_times(loss(index), params, step, objective.constraints))

    return Derivatives(values, grads, jnp.ones_like(values), lax.map(second, indices))


def _descaler(stacked: Tree) -> Callable[[Tree], Tree]:
    """Division by the norms of the columns of `stacked`."""
    norms = jax.tree.map(column_norms, stacked)
    return lambda tree: jax.tree.map(vectors.ratio, tree, norms)
