"""Bounds and an L1 penalty: the part of an objective that is not smooth.

Along each parameter it is linear between corners, which are the bounds and a penalised 0. A
parameter at a corner is said to be held, and any other is free.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp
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
    return vectors.cast_like(vectors.each(xp.clip, point, low, high), point)


def is_outside(constraints: Constraints, point: Tree) -> jax.Array:
    outside = lambda x, lower, upper, _: ((x < lower) | (x > upper)).any()
    return xp.array(jax.tree.leaves(vectors.each(outside, point, *constraints))).any()


def penalised(constraints: Constraints | None, point: Tree, value: jax.Array) -> jax.Array:
    """The loss's `value` plus the penalty. NaN for traced constraints that make no sense."""
    if constraints is None:
        return value
    term = lambda x, lower, upper, l1: xp.where(
        (lower <= upper) & (l1 >= 0), l1 * xp.abs(x), xp.nan
    )
    return value + vectors.total(vectors.each(term, vectors.widen(point), *constraints))


def penalty_change(constraints: Constraints, old: Tree, new: Tree) -> jax.Array:
    """With the digits that the difference of two sums would lose."""
    term = lambda a, b, l1: l1 * (xp.abs(b) - xp.abs(a))
    return vectors.total(vectors.each(term, old, new, constraints.l1))


def subgradient(
    constraints: Constraints | None, point: Tree, grad: Tree, near: Tree = None
) -> Tree:
    """The objective's least subgradient, or that nearest to `near`, given the loss's `grad`."""
    if constraints is None:
        return grad

    def nearest(near: jax.Array, x: jax.Array, g: jax.Array, *leaves: jax.Array) -> jax.Array:
        lower, upper, l1 = leaves
        left = xp.where(x <= lower, -xp.inf, xp.where(x > 0, l1, -l1))
        right = xp.where(x >= upper, xp.inf, xp.where(x < 0, -l1, l1))
        return xp.clip(near, g + left, g + right)

    near = vectors.zeros(grad) if near is None else near
    return vectors.each(nearest, near, vectors.widen(point), grad, *constraints)


def violation(constraints: Constraints, point: Tree, grad: Tree) -> Tree:
    """The size of the least subgradient or, negated, how far `grad` is from making it nonzero."""
    ends = (vectors.scale(end, vectors.ones(grad)) for end in (-xp.inf, xp.inf))
    least, most = (subgradient(constraints, point, grad, end) for end in ends)
    return vectors.each(lambda a, b: xp.maximum(a, -b), least, most)


def free(constraints: Constraints, point: Tree) -> Tree:
    inside = lambda x, lower, upper, l1: (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
    return vectors.each(inside, vectors.widen(point), *constraints)


def piece(constraints: Constraints, point: Tree, slope: Tree) -> Piece:
    """Where `point` lies or, from a corner, goes down a subgradient `slope`."""

    def low(x: jax.Array, g: jax.Array, free: jax.Array, lower: jax.Array, l1: jax.Array) -> Tree:
        corner = xp.where((x > 0) & (l1 > 0), xp.maximum(lower, 0), lower)
        return xp.where(free | (g > 0), corner, x)

    (lower, upper, l1), inside = constraints, free(constraints, point)
    x, g, top = vectors.scale(-1, (point, slope, upper))
    high = vectors.scale(-1, vectors.each(low, x, g, inside, top, l1))
    return Piece(vectors.each(low, point, slope, inside, lower, l1), high)


def loose(constraints: Constraints, point: Tree, grad: Tree) -> Tree:
    """The way in, 1 or -1, for a parameter at a bound that nothing holds it to; otherwise 0."""

    def way(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array, l1: jax.Array) -> Tree:
        inwards = xp.sign(upper - x) - xp.sign(x - lower)
        return xp.where((g * inwards <= 0) & (l1 == 0), inwards, 0)

    return vectors.each(way, vectors.widen(point), grad, *constraints)


def only(mask: Tree | None, tree: Tree) -> Tree:
    """`tree`, with zeros where any `mask` is false."""
    if mask is None:
        return tree
    return vectors.each(lambda keep, x: xp.where(keep, x, 0), mask, tree)


def as_vectors(constraints: Constraints, params: Tree) -> Constraints:
    """For the params as one vector."""
    spread = lambda leaf, x: xp.broadcast_to(leaf, xp.shape(x))
    return Constraints(*(vectors.ravel(vectors.each(spread, x, params))[0] for x in constraints))


def update_to(constraints: Constraints | None, params: Tree, target: Tree) -> Tree:
    """The update that takes `params` to `target`, and that rounding takes beyond no bound.

    If no update leads exactly to a bound, this one stops just short, and a later one can.
    """
    if constraints is None:
        return vectors.cast_like(vectors.sub(target, params), params)

    def update(x: jax.Array, target: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        numbers, wide = jnp.finfo(x.dtype), vectors.widen(x)

        def rounded(y: jax.Array) -> jax.Array:
            if backend.is_host():
                return y.astype(x.dtype)
            # XLA may skip a cast to a narrow dtype and back.
            narrowed = y.astype(x.dtype).astype(wide.dtype)
            return lax.reduce_precision(narrowed, xp.finfo(wide.dtype).nexp, numbers.nmant)

        step = rounded(rounded(target) - wide)
        new, back = rounded(wide + step), float(numbers.eps) * xp.abs(step)
        step += xp.where(new < lower, back, 0) - xp.where(new > upper, back, 0)
        return rounded(step).astype(x.dtype)

    point = vectors.each(xp.asarray, params)
    return vectors.each(update, point, target, constraints.lower, constraints.upper)
