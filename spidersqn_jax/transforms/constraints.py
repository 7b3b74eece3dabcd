"""Bounds and an L1 penalty: the part of an objective that is not smooth.

Along each parameter it is linear between corners, which are the bounds and a penalised 0. A
parameter at a corner is said to be held, and any other is free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.vectors import Tree


class Constraints(NamedTuple):
    """Each has the params' tree, with leaves that broadcast to theirs."""

    lower: Tree
    upper: Tree
    l1: Tree


class Piece(NamedTuple):
    """For each parameter, the stretch between two corners, or one corner."""

    low: Tree
    high: Tree


def project(constraints: Constraints | None, point: Tree) -> Tree:
    """The nearest point within the bounds."""
    if constraints is None:
        return point
    return clip(point, constraints.lower, constraints.upper)


def clip(point: Tree, low: Tree, high: Tree) -> Tree:
    return vectors.cast_like(jax.tree.map(jnp.clip, point, low, high), point)


def is_outside(constraints: Constraints, point: Tree) -> jax.Array:
    outside = lambda x, lower, upper, _: ((x < lower) | (x > upper)).any()
    return jnp.array(jax.tree.leaves(jax.tree.map(outside, point, *constraints))).any()


def penalised(constraints: Constraints | None, point: Tree, value: jax.Array) -> jax.Array:
    """The loss's `value` plus the penalty. NaN for traced constraints that make no sense."""
    if constraints is None:
        return value
    term = lambda x, lower, upper, l1: jnp.where(
        (lower <= upper) & (l1 >= 0), l1 * jnp.abs(x), jnp.nan
    )
    return value + optax.tree.sum(jax.tree.map(term, vectors.widen(point), *constraints))


def penalty_change(constraints: Constraints, old: Tree, new: Tree) -> jax.Array:
    """With the digits that the difference of two sums would lose."""
    term = lambda a, b, l1: l1 * (jnp.abs(b) - jnp.abs(a))
    return optax.tree.sum(jax.tree.map(term, old, new, constraints.l1))


def subgradient(
    constraints: Constraints | None, point: Tree, grad: Tree, near: Tree = None
) -> Tree:
    """The objective's least subgradient, or that nearest to `near`, given the loss's `grad`."""
    if constraints is None:
        return grad

    def nearest(near: jax.Array, x: jax.Array, g: jax.Array, *leaves: jax.Array) -> jax.Array:
        lower, upper, l1 = leaves
        left = jnp.where(x <= lower, -jnp.inf, jnp.where(x > 0, l1, -l1))
        right = jnp.where(x >= upper, jnp.inf, jnp.where(x < 0, -l1, l1))
        return jnp.clip(near, g + left, g + right)

    near = vectors.zeros(grad) if near is None else near
    return jax.tree.map(nearest, near, vectors.widen(point), grad, *constraints)


def free(constraints: Constraints, point: Tree) -> Tree:
    inside = lambda x, lower, upper, l1: (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
    return jax.tree.map(inside, vectors.widen(point), *constraints)


def piece(constraints: Constraints, point: Tree, slope: Tree) -> Piece:
    """Where `point` lies or, from a corner, goes down a subgradient `slope`."""

    def low(x: jax.Array, g: jax.Array, free: jax.Array, lower: jax.Array, l1: jax.Array) -> Tree:
        corner = jnp.where((x > 0) & (l1 > 0), jnp.maximum(lower, 0), lower)
        return jnp.where(free | (g > 0), corner, x)

    (lower, upper, l1), inside = constraints, free(constraints, point)
    x, g, top = vectors.scale(-1, (point, slope, upper))
    high = vectors.scale(-1, jax.tree.map(low, x, g, inside, top, l1))
    return Piece(jax.tree.map(low, point, slope, inside, lower, l1), high)


def loose(constraints: Constraints, point: Tree, grad: Tree) -> Tree:
    """The way in, 1 or -1, for a parameter at a bound that nothing holds it to; otherwise 0."""

    def way(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array, l1: jax.Array) -> Tree:
        inwards = jnp.sign(upper - x) - jnp.sign(x - lower)
        return jnp.where((g * inwards <= 0) & (l1 == 0), inwards, 0)

    return jax.tree.map(way, vectors.widen(point), grad, *constraints)


def only(mask: Tree | None, tree: Tree) -> Tree:
    """`tree`, with zeros where any `mask` is false."""
    if mask is None:
        return tree
    return jax.tree.map(lambda keep, x: jnp.where(keep, x, 0), mask, tree)


def as_vectors(constraints: Constraints, params: Tree) -> Constraints:
    """For the params as one vector."""
    spread = lambda leaf, x: jnp.broadcast_to(leaf, jnp.shape(x))
    return Constraints(*(ravel_pytree(jax.tree.map(spread, x, params))[0] for x in constraints))


def update_to(constraints: Constraints, params: Tree, target: Tree) -> Tree:
    """The update that takes `params` to `target`, and that rounding takes beyond no bound.

    If no update leads exactly to a bound, this one stops just short, and a later one can.
    """

    def update(x: jax.Array, target: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        numbers, wide = jnp.finfo(x.dtype), vectors.widen(x)

        def rounded(y: jax.Array) -> jax.Array:
            # XLA may skip a cast to a narrow dtype and back.
            narrowed = y.astype(x.dtype).astype(wide.dtype)
            return lax.reduce_precision(narrowed, jnp.finfo(wide.dtype).nexp, numbers.nmant)

        step = rounded(rounded(target) - wide)
        new, back = rounded(wide + step), float(numbers.eps) * jnp.abs(step)
        step += jnp.where(new < lower, back, 0) - jnp.where(new > upper, back, 0)
        return rounded(step).astype(x.dtype)

    point = jax.tree.map(jnp.asarray, params)
    return jax.tree.map(update, point, target, constraints.lower, constraints.upper)
