"""The score statistic: how far the minimum is, in each direction's own standard errors.

With G the covariance of the gradients of n rows, that is the root of n g.G^-1 g. No Hessian is in
it. A small matrix of curvature comes with the whole of G, and any other form with its diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import backend, constraints, linalg, noise, vectors
from spidersqn_jax.transforms.auto import curvature
from spidersqn_jax.transforms.auto.curvature import Measurement, Scatter
from spidersqn_jax.transforms.auto.distance import LAST_ROUNDINGS, STANDARD_ERRORS, roundings
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.vectors import Tree

# The slope is looked at again after so many of Newton's steps. On an exponential each gains one e.
REACH = 32
# If less than this share of it is left there, the loss only levels off, as a separable category's.
LEVELLED = 1e-6
# The ordinary steps do as well as a jump of fewer of Newton's steps than these.
LEAST_JUMP = 2
# What rounding the params does to the gradient comes from so many products with random signs.
ROUNDING_PRODUCTS = 2


class Point(NamedTuple):
    params: Tree
    grad: Tree
    slope: Tree  # see `feasible.least_slope`
    origin: Tree  # of the run
    close: jax.Array  # whether the decrement is small, so that only quiet directions can be far off
    rounded: jax.Array  # whether the steps may have done all that rounding allows
    moves: jax.Array  # whether the run may jump from here


class Score(NamedTuple):
    square: jax.Array  # of the statistic
    least_variance: jax.Array  # of a row's whitened gradient, in any direction that was judged
    jumps: jax.Array  # whether `point` is worth trying
    point: Tree
    passes: jax.Array


class _Directions(NamedTuple):
    """Ones in which the rows' gradients are uncorrelated, with the params as one vector."""

    errors: Callable[[jax.Array], jax.Array]  # from a gradient, in standard errors along each
    step: Callable[[jax.Array], jax.Array]  # from those to Newton's step
    deviations: jax.Array  # of a row's whitened gradient


def compute(
    oracle: Oracle, at: Point, measured: Measurement, scatter: Scatter, budget: chex.Numeric
) -> Score:
    """Given the `scatter` at that point, within a `budget` of passes."""
    params, grad = at.params, at.grad
    limits, (start, unravel) = oracle.constraints, vectors.ravel(vectors.widen(params))
    least_at = lambda at, grad: vectors.ravel(constraints.subgradient(limits, at, grad))[0]
    slope, diagonal = least_at(params, grad), vectors.ravel(measured.diagonal)[0]
    movable, slope_at = xp.ones(len(slope), bool), least_at
    if constraints.penalty_of(
        limits
    ):  # its curvature, which the rows do not show, shortens the step
        movable, own_slope = (start != 0) | (slope != 0), slope
        slope = xp.where(movable, vectors.ravel(at.slope)[0], 0)
        slope_at = lambda at, grad: slope + (least_at(at, grad) - own_slope)
    elif limits:
        movable = vectors.ravel(constraints.free(limits, params))[0] | (slope != 0)
    root_rows = float(oracle.traits.rows) ** 0.5
    own = xp.where(movable & ~scatter.borrowed, scatter.sizes, xp.inf)

    def blurred() -> jax.Array:
        blur = _blur(oracle, params, roundings(params, at.origin), diagonal)
        return xp.hypot(own, LAST_ROUNDINGS / STANDARD_ERRORS * root_rows * blur)

    along = _apart(own, diagonal, root_rows)
    if scatter.root is not None:
        along = _together(measured, scatter, movable, root_rows)
    errors = along.errors(slope)
    needs_excuse = ~(xp.sum(errors**2) <= STANDARD_ERRORS**2)
    rounded = at.rounded & needs_excuse & (budget >= ROUNDING_PRODUCTS)
    passes = ROUNDING_PRODUCTS * vectors.scalar(rounded, params)
    apart = _apart(run_if(rounded, blurred, own), diagonal, root_rows)
    if scatter.root is None:
        along, errors = apart, apart.errors(slope)
    off = at.close & (budget >= passes + 1) & (xp.abs(errors) > STANDARD_ERRORS)

    def moved(lengths: jax.Array) -> Tree:
        end = unravel(start - along.step(xp.where(off, lengths * errors, 0)))
        return vectors.cast_like(constraints.project(limits, end), params)

    def look_ahead() -> jax.Array:
        end = moved(REACH + 0 * errors)
        return along.errors(slope_at(end, oracle.value_and_grad(end)[1])) / errors

    left = run_if(off.any(), look_ahead, 1 + 0 * errors)
    levels = off & (xp.abs(left) < LEVELLED)
    # Where an exponential has its minimum if this share of its slope is left, or else a parabola.
    lengths = xp.where(left > -REACH / 2, (1 - left) * xp.log1p(-1 / left), REACH / (1 - left))
    lengths = xp.where(off & ~levels & (left < 0), lengths, 0)
    squares = xp.where(levels, 0, errors**2)
    square, jumps = squares.max(), (lengths > LEAST_JUMP).any()
    if scatter.root is not None:  # what rounding excuses is known only for single parameters
        one_by_one = xp.where(rounded, xp.square(apart.errors(slope)).max(), xp.inf)
        square, jumps = xp.fmin(squares.sum(), one_by_one), jumps | (rounded & (lengths > 0).any())
    else:
        lengths = xp.where(lengths > LEAST_JUMP, lengths, 0)
    least = xp.where(levels, xp.inf, along.deviations).min() ** 2
    return Score(square, least, jumps & at.moves, moved(lengths), passes + off.any())


def bound(oracle: Oracle, measured: Measurement, slope: Tree, decrement: jax.Array) -> jax.Array:
    """The most that the statistic's square can be, with the scatter that was last measured."""
    if not oracle.plan.form.complete:
        whitened = vectors.ratio(*(vectors.ravel(x)[0] for x in (slope, measured.diagonal)))
        decrement = xp.square(whitened).max()
    rows, size = float(oracle.traits.rows), vectors.size(slope)
    return xp.where(decrement > 0, rows * size * (decrement / measured.least_spread), 0)


def _apart(sizes: jax.Array, diagonal: jax.Array, root_rows: float) -> _Directions:
    """Each parameter by itself."""
    known = (sizes > 0) & (diagonal > 0) & xp.isfinite(sizes)
    deviations = xp.where(known, sizes / diagonal, xp.inf)
    errors = lambda grad: xp.where(known, grad / sizes * root_rows, 0)
    step = lambda errors: xp.where(known, errors * deviations / diagonal / root_rows, 0)
    return _Directions(errors, step, deviations)


def _together(
    measured: Measurement, scatter: Scatter, movable: jax.Array, root_rows: float
) -> _Directions:
    """The generalized eigenvectors of G and the curvature."""
    assert scatter.root is not None
    # The gradient is a rounded sum, so no combination of its entries is surer than this.
    least = LAST_ROUNDINGS * xp.finfo(scatter.root.dtype).eps * vectors.column_norms(scatter.root)
    movable = movable & (least > 0)
    root = linalg.triangle(scatter.root * movable[None], xp.diag(xp.where(movable, least, 1)))
    inverse = linalg.triangular_inverse(root) * movable[:, None]
    axes = measured.curvature
    bends, turn = linalg.svd(matmul(curvature.root(axes, axes.roots), inverse))
    directions, deviations = matmul(inverse, turn.T), vectors.ratio(1, bends, xp.inf)
    errors = lambda grad: matmul(xp.where(movable, grad, 0), directions) * root_rows
    lengths = lambda errors: xp.where(errors != 0, errors * deviations * deviations, 0)
    return _Directions(errors, lambda x: matmul(directions, lengths(x)) / root_rows, deviations)


def _blur(oracle: Oracle, params: Tree, sizes: Tree, diagonal: jax.Array) -> jax.Array:
    """What roundings of the params by these `sizes` do to the gradient."""

    def add(index: jax.Array, most: jax.Array) -> jax.Array:
        change = oracle.hessian_times(params, vectors.mul(sizes, noise.signs(sizes, index)))
        return xp.fmax(most, xp.abs(vectors.ravel(change)[0]))

    own = diagonal * (diagonal * vectors.ravel(sizes)[0])
    return backend.fori_loop(0, ROUNDING_PRODUCTS, add, own)
