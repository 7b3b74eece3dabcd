"""Bounds, an L1 penalty and any other: the part of an objective that is not smooth.

The first two are linear along each parameter between corners, which are the bounds and a
penalised 0. A parameter at a corner is said to be held, and any other is free. The functions that
speak of corners take no notice of another penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.penalties import Operator, Penalty
from spidersqn_jax.transforms.vectors import Tree


class Constraints(NamedTuple):
    """The first three have the params' tree, with leaves that broadcast to theirs."""

    lower: Tree
    upper: Tree
    l1: Tree
    penalty: Penalty | None = None

    @property
    def separable(self) -> tuple[Tree, Tree, Tree]:
        return self.lower, self.upper, self.l1

    def with_separable(self, lower: Tree, upper: Tree, l1: Tree) -> "Constraints":
        return Constraints(lower, upper, l1, self.penalty)


class Piece(NamedTuple):
    """For each parameter, the stretch between two corners, or one corner."""

    low: Tree
    high: Tree


def penalty_of(constraints: Constraints | None) -> Penalty | None:
    return constraints.penalty if constraints else None


def project(constraints: Constraints | None, point: Tree) -> Tree:
    """The nearest point within the bounds, or where the penalty is finite."""
    if constraints is None:
        return point
    if isinstance(constraints.penalty, Operator):
        return vectors.cast_like(_on_vector(constraints.penalty.project, point), point)
    return clip(point, constraints.lower, constraints.upper)


def clip(point: Tree, low: Tree, high: Tree) -> Tree:
    return vectors.cast_like(vectors.each(xp.clip, point, low, high), point)


def is_outside(constraints: Constraints, point: Tree) -> jax.Array:
    moved = lambda x, inside: (x < inside) | (x > inside)
    return vectors.any_of(vectors.each(moved, point, project(constraints, point)))


def prox(constraints: Constraints, point: jax.Array, steps: jax.Array) -> jax.Array:
    """The proximal operator for one vector, with `steps` that the penalty has made even.

    A group is shrunk last, which is right if its bounds are 0 or open.
    """
    point = _prox_apart(constraints, point, steps)
    return constraints.penalty.prox(point, steps) if constraints.penalty else point


def pull(constraints: Constraints, point: jax.Array, guess: jax.Array) -> jax.Array:
    """The subgradient at a `point` that `prox` gave, from a `guess` that rounding has blurred.

    Of an `Operator` nothing is known but the guess.
    """
    if isinstance(penalty := constraints.penalty, Operator):
        return guess
    slope = penalty.slope(point, guess) if penalty else xp.zeros_like(point)
    return subgradient(constraints, point, slope, guess)


def prox_derivative(
    constraints: Constraints, point: jax.Array, steps: jax.Array, change: jax.Array
) -> jax.Array:
    """Along a `change` of the point."""
    point = _prox_apart(constraints, point, steps)
    change = xp.where(free(constraints, point), change, 0)
    return constraints.penalty.derivative(point, steps, change) if constraints.penalty else change


def _prox_apart(constraints: Constraints, point: jax.Array, steps: jax.Array) -> jax.Array:
    lower, upper, l1 = constraints.separable
    return xp.clip(point - xp.clip(point, -steps * l1, steps * l1), lower, upper)


def penalised(constraints: Constraints | None, point: Tree, value: jax.Array) -> jax.Array:
    """The loss's `value` plus the penalty. NaN for traced constraints that make no sense."""
    if constraints is None:
        return value
    term = lambda x, lower, upper, l1: xp.where(
        (lower <= upper) & (l1 >= 0), l1 * xp.abs(x), xp.nan
    )
    value = value + vectors.total(vectors.each(term, vectors.widen(point), *constraints.separable))
    return value + _penalty(constraints, point) if constraints.penalty else value


def penalty_change(constraints: Constraints, old: Tree, new: Tree) -> jax.Array:
    """For the L1 penalty, with the digits that the difference of two sums would lose."""
    term = lambda a, b, l1: l1 * (xp.abs(b) - xp.abs(a))
    change = vectors.total(vectors.each(term, old, new, constraints.l1))
    if constraints.penalty:
        return change + (_penalty(constraints, new) - _penalty(constraints, old))
    return change


def slope_to(constraints: Constraints, old: Tree, grad: Tree, new: Tree) -> jax.Array:
    """The objective's change if the loss had no curvature."""
    return vectors.dot(grad, vectors.sub(new, old)) + penalty_change(constraints, old, new)


def slopes_between(
    constraints: Constraints | None, old: Tree, old_grad: Tree, new: Tree, new_grad: Tree
) -> list[jax.Array]:
    """The objective's at both ends. Their mean is its change, with digits that values lack."""
    if penalty_of(constraints):
        old_grad = subgradient(constraints, old, old_grad)
        new_grad, constraints = subgradient(constraints, new, new_grad), None
    move = vectors.sub(new, old)
    slopes = vectors.dots((old_grad, move), (new_grad, move))
    return [x + penalty_change(constraints, old, new) for x in slopes] if constraints else slopes


def _penalty(constraints: Constraints, point: Tree) -> jax.Array:
    assert constraints.penalty is not None
    return constraints.penalty.value(vectors.ravel(vectors.widen(point))[0])


def _on_vector(fn: Callable[..., jax.Array], *trees: Tree) -> Tree:
    flat, unravels = zip(*map(vectors.ravel, vectors.widen(trees)), strict=True)
    return unravels[0](fn(*flat))


def subgradient(
    constraints: Constraints | None, point: Tree, grad: Tree, near: Tree = None
) -> Tree:
    """The objective's least subgradient, or that nearest to `near`, given the loss's `grad`."""
    if constraints is None:
        return grad
    if (penalty := constraints.penalty) and near is None:
        apart = as_vectors(constraints._replace(penalty=None), point)
        least = lambda x, g: penalty.subgradient(x, g, lambda g: subgradient(apart, x, g))
        return _on_vector(least, point, grad)

    def nearest(near: jax.Array, x: jax.Array, g: jax.Array, *leaves: jax.Array) -> jax.Array:
        lower, upper, l1 = leaves
        left = xp.where(x <= lower, -xp.inf, xp.where(x > 0, l1, -l1))
        right = xp.where(x >= upper, xp.inf, xp.where(x < 0, -l1, l1))
        return xp.clip(near, g + left, g + right)

    near = vectors.zeros(grad) if near is None else near
    return vectors.each(nearest, near, vectors.widen(point), grad, *constraints.separable)


def violation(constraints: Constraints, point: Tree, grad: Tree) -> Tree:
    """The size of the least subgradient or, negated, how far `grad` is from making it nonzero."""
    ends = (vectors.scale(end, vectors.ones(grad)) for end in (-xp.inf, xp.inf))
    least, most = (subgradient(constraints, point, grad, end) for end in ends)
    return vectors.each(lambda a, b: xp.maximum(a, -b), least, most)


def free(constraints: Constraints, point: Tree) -> Tree:
    inside = lambda x, lower, upper, l1: (lower < x) & (x < upper) & ((x != 0) | (l1 == 0))
    return vectors.each(inside, vectors.widen(point), *constraints.separable)


def piece(constraints: Constraints, point: Tree, slope: Tree) -> Piece:
    """Where `point` lies or, from a corner, goes down a subgradient `slope`."""

    def low(x: jax.Array, g: jax.Array, free: jax.Array, lower: jax.Array, l1: jax.Array) -> Tree:
        corner = xp.where((x > 0) & (l1 > 0), xp.maximum(lower, 0), lower)
        return xp.where(free | (g > 0), corner, x)

    (lower, upper, l1), inside = constraints.separable, free(constraints, point)
    x, g, top = vectors.scale(-1, (point, slope, upper))
    high = vectors.scale(-1, vectors.each(low, x, g, inside, top, l1))
    return Piece(vectors.each(low, point, slope, inside, lower, l1), high)


def loose(constraints: Constraints, point: Tree, grad: Tree) -> Tree:
    """The way in, 1 or -1, for a parameter at a bound that nothing holds it to; otherwise 0."""

    def way(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array, l1: jax.Array) -> Tree:
        inwards = xp.sign(upper - x) - xp.sign(x - lower)
        return xp.where((g * inwards <= 0) & (l1 == 0), inwards, 0)

    return vectors.each(way, vectors.widen(point), grad, *constraints.separable)


def only(mask: Tree | None, tree: Tree) -> Tree:
    """`tree`, with zeros where any `mask` is false."""
    if mask is None:
        return tree
    return vectors.each(lambda keep, x: xp.where(keep, x, 0), mask, tree)


def as_vectors(constraints: Constraints, params: Tree) -> Constraints:
    """For the params as one vector."""
    spread = lambda leaf, x: xp.broadcast_to(leaf, xp.shape(x))
    flat = lambda tree: vectors.ravel(vectors.each(spread, tree, params))[0]
    return constraints.with_separable(*map(flat, constraints.separable))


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
