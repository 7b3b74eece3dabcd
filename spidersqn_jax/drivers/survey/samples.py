"""The curvature of a sample of the rows, as a sum of outer products.

In most models a row's loss depends on the params through a few scores, so its curvature lies along
its own gradient. The sum over rows of that direction's outer product, each weighted by the second
derivative along it, is the Gauss-Newton matrix: for a generalized linear model, the Hessian itself.
It costs two evaluations of a row, where the Hessian would cost one for each parameter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Batch, for_each_row
from spidersqn_jax.drivers.problem.objective import Objective
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.constraints import Constraints, project
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree, column_norms

EVALUATIONS = 2
# A row on a straight stretch of its loss is given this share of the curvature that is typical for
# its slope, and one on a level stretch the second share of the mean curvature.
STRAIGHT_SHARE, LEVEL_SHARE = 1e-3, 1e-12
# A parameter is rescaled if its curvature, for its gradient, is this far from the typical one.
ODD_CURVATURE = 30.0


# For each row: its loss, a direction, and the loss's first and second derivatives along that.
# Last comes `Sample.scaling`.
_Derivatives = tuple[jax.Array, Tree, jax.Array, jax.Array, jax.Array | None]


class Sample(NamedTuple):
    """Row i adds (roots[i] * scaling * directions[i])^2 to the curvature.

    It adds (slopes[i] * directions[i])^2 to the mean outer product of the rows' gradients.
    """

    directions: Tree  # like the params, stacked
    slopes: jax.Array
    roots: jax.Array
    weight: jax.Array  # the typical curvature, over the squared slope
    convex: jax.Array  # whether no row curves downwards
    scaling: jax.Array | None = None  # for the params as one vector; see `_scaling`


def draw(
    objective: Objective, params: Tree, seed: jax.Array, cursor: jax.Array
) -> tuple[Sample, jax.Array]:
    """The next sample of a cycle through the rows, and the next cursor."""
    rows, count = objective.rows, objective.probe.count
    if not objective.form.by_rows:
        return _of_groups(objective, params, seed, cursor), cursor + count
    if count == rows.count:
        batch = rows.chunk(0, rows.per_shard)
    else:
        batch, cursor = samplers.sweep(rows, seed, cursor, count, runs=False)
    derive = _through_scores if objective.form.has_scores else _along_gradients
    values, directions, slopes, seconds, scaling = derive(
        objective, params, batch, jnp.arange(count)
    )
    bends = jnp.where(jnp.isfinite(seconds), jnp.abs(seconds), 0) / count
    slopes = slopes / count**0.5
    weight = _weight(bends.sum(), jnp.sum(slopes**2), values, 1)
    straight = jnp.where(bends.any(), STRAIGHT_SHARE, 1) * weight * slopes**2
    roots = jnp.sqrt(bends + straight + LEVEL_SHARE * bends.mean())
    return Sample(directions, slopes, roots, weight, (seconds >= 0).all(), scaling), cursor


def hessian_times(
    fn: ValueFn, params: Tree, step: Tree, constraints: Constraints | None = None
) -> Tree:
    """In reverse mode, which goes through a `custom_vjp`, or failing that by a difference."""
    point, gradient = vectors.widen(params), lambda at: _gradient(fn, at, params)
    try:
        return jax.jit(lambda step: jax.vjp(gradient, point)[1](step)[0], inline=True)(step)
    except (TypeError, ValueError, NotImplementedError):
        reach = jnp.maximum(1, vectors.ratio(vectors.norm(point), vectors.norm(step)))
        length = reach * jnp.finfo(reach.dtype).eps ** 0.5
        wanted = vectors.add_scaled(point, length, step)
        # What the bounds cut off the step is taken backwards from the point instead.
        ahead = project(constraints, wanted)
        behind = project(constraints, optax.tree.add(point, optax.tree.sub(ahead, wanted)))
        return vectors.scale(1 / length, optax.tree.sub(gradient(ahead), gradient(behind)))


def _through_scores(
    objective: Objective, params: Tree, batch: Batch, indices: jax.Array
) -> _Derivatives:
    """Along the gradient of each row's one score."""

    def derive(row: Batch, index: jax.Array) -> Tree:
        zero = vectors.scalar(0, params)

        both = lambda point, shift: vectors.widen(objective.through_score(point, row, index, shift))
        (value, score), pull = jax.vjp(both, params, zero)
        direction = pull((jnp.zeros_like(value), jnp.ones_like(score)))[0]
        slope = pull((jnp.ones_like(value), jnp.zeros_like(score)))[1]
        loss = lambda shift: objective.through_score(params, row, index, shift)[0]
        second = hessian_times(loss, zero, zero + 1)
        return vectors.scalar(value, params), vectors.widen(direction), slope, second

    values, directions, slopes, seconds = for_each_row(derive, batch, indices)
    return values, directions, slopes, seconds, None


def _along_gradients(
    objective: Objective, params: Tree, batch: Batch, indices: jax.Array
) -> _Derivatives:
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
    scaling = _scaling(shares, bends)
    return values, directions, slopes, jnp.sum(bends / scaling / scaling, 1), scaling


def _scaling(shares: jax.Array, bends: jax.Array) -> jax.Array:
    """The root of how far each parameter's curvature, for its gradient, is from the others'.

    The ratio of `bends` to `shares` is the same throughout a row whose curvature lies along its
    gradient. But as a standard deviation goes to 0, its gradient vanishes and its curvature does
    not, and that must not be laid on the other parameters.
    """
    logs = jnp.log(jnp.abs(bends)) - jnp.log(shares)
    logs = jnp.where(jnp.isfinite(logs), logs, jnp.nan)
    logs = jnp.nanmean(logs - jnp.nanmean(logs, 1, keepdims=True), 0)
    logs -= jnp.nanquantile(logs, 0.5, method="lower")
    return jnp.where(jnp.abs(logs) > math.log(ODD_CURVATURE), jnp.exp(logs / 2), 1)


def _of_groups(objective: Objective, params: Tree, seed: jax.Array, cursor: jax.Array) -> Sample:
    """The scatter of the gradients of groups of rows, scaled to the trace of their curvature."""
    count, size = objective.probe.count, objective.probe.size
    indices = cursor + jnp.arange(count, dtype=jnp.uint32)

    def loss(index: jax.Array) -> ValueFn:
        return objective.on_group(samplers.uniform(objective.rows, seed, index, size)[0], index)

    values, grads = lax.map(lambda i: gradients.value_and_grad(loss(i), params, params), indices)
    directions = jax.tree.map(lambda x: (x - x.mean(0)) * (size / count) ** 0.5, grads)

    def second(index: jax.Array) -> jax.Array:
        step = samplers.signs(vectors.widen(params), seed[0] + index)
        return vectors.dot(step, hessian_times(loss(index), params, step, objective.constraints))

    seconds = lax.map(second, indices)
    bend = jnp.where(jnp.isfinite(seconds), jnp.abs(seconds), 0).mean()
    weight, ones = (
        _weight(bend, vectors.dot(directions, directions), values, size),
        jnp.ones_like(seconds),
    )
    return Sample(directions, ones, jnp.sqrt(weight) * ones, weight, jnp.array(False))


def _weight(bend: jax.Array, squared_slope: jax.Array, values: jax.Array, size: int) -> jax.Array:
    """Where no row bends, as with `abs`, the scatter of the groups' `values` gives the units."""
    scatter = values.std() * size**0.5
    guess = vectors.ratio(1, jnp.where(scatter > 0, scatter, jnp.abs(values).mean()), 1)
    return jnp.where(bend > 0, vectors.ratio(bend, squared_slope, 1), guess)


def _gradient(fn: ValueFn, point: Tree, params: Tree) -> Tree:
    return gradients.value_and_grad(fn, point, params)[1]


def _descaler(stacked: Tree) -> Callable[[Tree], Tree]:
    """Division by the norms of the columns of `stacked`."""
    norms = jax.tree.map(column_norms, stacked)
    return lambda tree: jax.tree.map(vectors.ratio, tree, norms)
