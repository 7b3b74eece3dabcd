"""The derivatives of single rows, or of groups of rows, from which curvature is measured."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch, for_each_row
from spidersqn_jax.problem.exponentials import mean_curvature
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
    """Along the gradient of each row's score. Several scores are summed with random signs."""
    zeros = jnp.zeros(objective.scores_per_row, vectors.scalar_dtype(params))

    def derive(row: Batch, index: jax.Array) -> Derivatives:
        both = lambda point, shifts: vectors.widen(
            objective.through_scores(point, row, index, shifts)
        )
        (value, scores), pull = jax.vjp(both, params, zeros)
        along = lambda x: vectors.widen(pull((jnp.zeros_like(value), x.astype(scores.dtype)))[0])
        slopes = pull((jnp.ones_like(value), jnp.zeros_like(scores)))[1]
        loss = lambda shifts: objective.through_scores(params, row, index, shifts)[0]
        seconds, far = mean_curvature(lambda x: hessian_times(loss, zeros + x, zeros + 1), slopes)
        value = vectors.scalar(value, params)
        if len(zeros) == 1:
            return Derivatives(value, along(zeros + 1), slopes[0], seconds[0], far=far)
        slope, bend = vectors.norm(slopes), jnp.abs(seconds).mean()
        mixed = noise.signs(zeros, index) * jnp.sqrt(vectors.ratio(jnp.abs(seconds), bend, 1))
        second = jnp.where((seconds < 0).any(), -bend, bend)
        direction = along(vectors.ratio(slopes, slope))
        return Derivatives(value, direction, slope, second, bent=along(mixed), far=far)

    return for_each_row(derive, batch, indices)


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
