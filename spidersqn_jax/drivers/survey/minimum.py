"""The stopping rule of `tol=None`: whether a point is the minimum, in any units.

Its measure is the gap g.M^-1 g. That is compared with the gap which the sampling of the rows leaves
anyway, so that their ratio is the square of the remaining step in standard errors. Where there is
no such noise, it is compared with the gap that rounding the params leaves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers.problem.objective import Objective
from spidersqn_jax.drivers.stopping import Checked
from spidersqn_jax.drivers.survey.schedule import Survey
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import curvature

# The remaining step is at most this many standard errors, or the second number if the run is stuck.
STANDARD_ERRORS, LAST_STANDARD_ERRORS = 0.1, 0.3
# A diagonal cannot tell that step's length. The limits then hold on average over the axes, and a
# standard error counts for no more than this share of the loss.
DIAGONAL_SHARE = 3e-4
# The gradient is at most this share of a row's, which asks more of small data.
ROW_SHARE = 3e-4
# A fit is exact if what is left of the rows' errors is under this share of what the params explain.
# It has converged within one rounding of the params or, if it is stuck, within the second number.
EXACT, LAST_ROUNDINGS = 1e-3, 8
# Where a row's gradient is no larger than the second number, the mean's is at most the first.
PLAIN_TOL, WELL_SCALED = 1e-4, 100.0
# A loss has levelled off if its gradient is this small, and its curvature explains no more than
# this share of its fall. Large units make a gradient small too, so the gap must be under PLAIN_TOL.
VANISHED = 1e-6
# Rounding explains a stall if the gap is within this factor of what it does to the loss.
BLUR_FACTOR = 1000


class Distance(NamedTuple):
    """How far a point is from the minimum."""

    target: jax.Array  # the gap at which it has been reached
    allowed: jax.Array  # and at which it is close
    reached: jax.Array
    close: jax.Array  # enough to be the answer, if the run can get no closer
    rough: jax.Array  # likewise on average over the axes
    plain: jax.Array  # whether the gradient's norm is small too, or has units in which it cannot be
    blurred: jax.Array  # whether rounding can hide the fall that is left
    faded: jax.Array  # whether an axis has lost its curvature, on a plateau or by merging with one
    levelling: jax.Array  # whether the slope and the curvature are dying away along the run's path
    vanished: jax.Array  # whether they have
    exact: jax.Array  # whether the model fits the rows exactly


def distance(
    survey: Survey, objective: Objective, gap: jax.Array, at: Checked, fall: jax.Array
) -> Distance:
    """Of a point whose loss is `fall` below the start's."""
    measured, point, size = survey.measured, vectors.widen(at.params), optax.tree.size(at.params)
    eps = max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(at.params))
    axes, spread, rows = measured.curvature, measured.spread, float(objective.rows.count)
    # The size of the loss, without any large constant in it.
    loss = jnp.clip(fall, EXACT * jnp.abs(at.value), jnp.abs(at.value))
    if not objective.probe.count:  # no rows to compare, so the loss's own size must do
        spread = size * loss
    entries, first_entries = (optax.tree.mul(measured.diagonal, x) for x in (point, survey.origin))
    whitened = lambda x: optax.tree.mul(axes.roots, curvature.to_axes(axes, x))
    terms = [whitened(point), whitened(optax.tree.sub(point, survey.origin))]
    terms += [entries, first_entries]
    explained, path, magnitude, first_magnitude = vectors.dots(*((x, x) for x in terms))
    # The start counts for a little, since a run towards params of 0 has nothing else to go by.
    rounding = eps**2 * (magnitude + eps * first_magnitude)
    exact = spread / size + gap <= EXACT**2 * (explained + eps * path)
    noise = spread / rows
    error = noise / size if objective.form.dense else jnp.minimum(noise, DIAGONAL_SHARE * loss)
    target = jnp.minimum(STANDARD_ERRORS**2 * error, ROW_SHARE**2 * spread)
    target = jnp.maximum(target, exact * rounding)
    allowed = jnp.maximum(LAST_STANDARD_ERRORS**2 * error, exact * LAST_ROUNDINGS**2 * rounding)
    close = gap <= allowed
    stiffness = vectors.norm(optax.tree.mul(measured.diagonal, vectors.scale(eps, entries)))
    least_norm = jnp.maximum(PLAIN_TOL, stiffness)
    blur = eps * jnp.abs(at.value) + jnp.sqrt(noise) * jnp.sqrt(rounding) + rounding
    # Rank says nothing if the sample may miss rows, or if an exact fit has left them no gradient.
    complete = (survey.draws == objective.probe.most_draws) & (objective.probe.size <= 1)
    rank = measured.rank[0]
    if objective.constraints:  # a held parameter needs no curvature
        free = jax.tree.leaves(corners.free(objective.constraints, point))
        rank += sum((~x).sum(dtype=rank.dtype) for x in free)
    faded = (rank < survey.rank) & complete & (objective.form.has_scores | ~exact)
    died_away = jnp.where(faded, 0, path) + gap < VANISHED * fall
    return Distance(
        target=target,
        allowed=allowed,
        reached=gap <= target,
        close=close,
        rough=close | exact | (gap <= LAST_STANDARD_ERRORS**2 * noise),
        plain=(at.grad_norm <= least_norm) | (measured.plain_spread > WELL_SCALED),
        blurred=gap <= BLUR_FACTOR * blur,
        faded=faded,
        levelling=(path < fall / 4) & (at.grad_norm <= PLAIN_TOL),
        vanished=died_away & (at.grad_norm < VANISHED) & (gap < PLAIN_TOL) & ~close,
        exact=exact,
    )
