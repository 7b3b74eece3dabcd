"""How far a point is from the minimum, in any units.

The measure is the decrement g.M^-1 g. That is compared with the decrement which the sampling of the
rows leaves anyway, so that their ratio is the square of the remaining step in standard errors.
Where there is no such noise, it is compared with what rounding the params leaves. This pools
one variance over all directions, and `score` has the test that does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.auto import curvature
from spidersqn_jax.transforms.auto.curvature import Measurement
from spidersqn_jax.transforms.auto.forms import dense
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.schedule import ScheduleState
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

# The remaining step is at most this many standard errors.
STANDARD_ERRORS = 0.1
# Or this many, if the run is stuck.
LAST_STANDARD_ERRORS = 0.3
# The gradient is at most this share of a row's, which asks more of small data.
ROW_SHARE = 3e-4
# A fit is exact if what is left of the rows' errors is under this share of what the params explain.
EXACT = 1e-3
# It has converged within one rounding of the params or, if it is stuck, within so many.
LAST_ROUNDINGS = 8
# In ordinary units, the gradient's norm must also fall to this.
PLAIN_TOL = 1e-4
# Units are ordinary if a row's gradient is no larger than this.
WELL_SCALED = 100.0
# A loss has levelled off if its gradient is this small, and its curvature explains no more than
# this share of its fall. Large units make a gradient small too, so the decrement must be under
# PLAIN_TOL.
VANISHED = 1e-6
# Rounding explains a stall if the decrement is within this factor of what it does to the loss.
BLUR_FACTOR = 1000
# A wide form hides no valley worth the name if the true curvature has at least this share of it.
EVEN_SHARE = 0.01


class Checked(NamedTuple):
    """A point, with its objective and gradient norm on all the data."""

    params: Tree
    value: jax.Array
    grad_norm: jax.Array


def checked(limits: Constraints | None, params: Tree, value: jax.Array, grad: Tree) -> Checked:
    """A point where the loss has this value and gradient."""
    least = constraints.subgradient(limits, params, grad)
    return Checked(params, constraints.penalised(limits, params, value), vectors.norm(least))


class Distance(NamedTuple):
    """How far a point is from the minimum."""

    target: jax.Array  # the decrement at which it has been reached
    allowed: jax.Array  # and at which it is close
    reached: jax.Array
    close: jax.Array  # enough to be the answer, if the run can get no closer
    rough: jax.Array  # likewise on average over the axes
    plain: jax.Array  # whether the gradient's norm is small too, or has units in which it cannot be
    exact: jax.Array  # whether the rows are fitted without error
    rounded: jax.Array  # whether what is left is within a few roundings of the params
    blur: jax.Array  # what rounding does to the loss
    blurred: jax.Array  # whether that can hide the fall that is left
    faded: jax.Array  # whether an axis has lost its curvature, on a plateau or by merging with one
    levelling: jax.Array  # whether the slope and the curvature are dying away along the run's path
    vanished: jax.Array  # whether they have
    hidden: jax.Array  # whether the loss slopes along an axis that rounding hides


def roundings(params: Tree, origin: Tree) -> Tree:
    """The start counts for a little, since a run towards params of 0 has nothing else to go by."""
    eps = _eps(params)
    size = lambda x, first: eps * xp.hypot(x, eps**0.5 * first)
    return vectors.each(size, vectors.widen(params), origin)


def _eps(params: Tree) -> float:
    return max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(params))


def _breadth(measured: Measurement, slope: Tree, decrement: jax.Array) -> jax.Array:
    """The factor by which the decrement may exceed what one axis is allowed.

    What is left of a wide fit is spread over many axes, so each parameter is right long before the
    whole step is as short. The whole may be longer in proportion to the params.
    """
    whitened = vectors.ravel(curvature.whiten(measured.curvature, slope))[0]
    axes = vectors.ratio(decrement, xp.square(whitened).max(), 1)
    most = (len(whitened) / dense.ALWAYS) ** 2
    return xp.where(measured.least_share >= EVEN_SHARE, xp.clip(axes, 1, most), 1)


def distance(
    state: ScheduleState,
    oracle: Oracle,
    at: Checked,
    slope: Tree,
    decrement: jax.Array,
    origin: Tree,
    fall: jax.Array,
) -> Distance:
    """Of a point whose loss is `fall` below that at the `origin`."""
    measured, point, size = state.measured, vectors.widen(at.params), vectors.size(at.params)
    eps = _eps(at.params)
    axes, spread, rows = measured.curvature, measured.spread, float(oracle.traits.rows)
    if not oracle.plan.count:  # no rows to compare, so the loss's size must do, less any constant
        spread = size * xp.clip(fall, EXACT * xp.abs(at.value), xp.abs(at.value))
    entries = vectors.mul(measured.diagonal, roundings(at.params, origin))
    whitened = lambda x: vectors.mul(axes.roots, curvature.to_axes(axes, x))
    terms = [whitened(point), whitened(vectors.sub(point, origin)), entries]
    explained, path, rounding = vectors.dots(*((x, x) for x in terms))
    exact = spread / size + decrement <= EXACT**2 * (explained + eps * path)
    noise = spread / rows
    error = noise / size
    # Under a penalty, the last digits decide which groups are 0.
    if oracle.plan.form.sketched and not constraints.penalty_of(oracle.constraints):
        error = error * _breadth(measured, slope, decrement)
    target = xp.minimum(STANDARD_ERRORS**2 * error, ROW_SHARE**2 * spread)
    target = xp.maximum(target, exact * rounding)
    allowed = xp.maximum(LAST_STANDARD_ERRORS**2 * error, exact * rounding * LAST_ROUNDINGS**2)
    close = decrement <= allowed
    stiffness = vectors.norm(vectors.mul(measured.diagonal, entries))
    least_norm = xp.maximum(PLAIN_TOL, stiffness)
    blur = eps * xp.abs(at.value) + xp.sqrt(noise) * xp.sqrt(rounding) + rounding
    # Rank says nothing if the sample may miss rows, or if an exact fit has left them no gradient.
    complete = (state.draws == oracle.plan.most_draws) & (oracle.plan.size <= 1)
    rank = measured.rank[0]
    if oracle.constraints:  # a held parameter needs no curvature
        free = jax.tree.leaves(constraints.free(oracle.constraints, point))
        rank = rank + sum((~x).sum(dtype=rank.dtype) for x in free)
    # Params that have run far out on a plateau make a fit look exact, but not beside its fall.
    fitted = exact & (spread / size <= EXACT * fall)
    faded = (rank < state.rank) & complete & (oracle.traits.has_scores | ~fitted)
    died_away = xp.where(faded, 0, path) + decrement < VANISHED * fall
    return Distance(
        target=target,
        allowed=allowed,
        reached=decrement <= target,
        close=close,
        rough=close | exact | (decrement <= LAST_STANDARD_ERRORS**2 * noise),
        plain=(at.grad_norm <= least_norm) | (measured.plain_spread > WELL_SCALED),
        exact=exact,
        rounded=decrement <= rounding * LAST_ROUNDINGS**2,
        blur=blur,
        blurred=decrement <= BLUR_FACTOR * blur,
        faded=faded,
        levelling=(path < fall / 4) & (at.grad_norm <= PLAIN_TOL),
        vanished=died_away & (at.grad_norm < VANISHED) & (decrement < PLAIN_TOL) & ~close,
        hidden=measured.hidden & ~exact,
    )
