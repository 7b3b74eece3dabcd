"""The safeguard: a checked point to fall back to, and a limit on how far an epoch may go."""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.stalls import NOISE_ROUNDINGS, Cause
from spidersqn_jax.transforms.vectors import Tree

# The first epoch's path, and each of its steps, may be this long, times max(1, |start|). Without
# a limit a saturating loss is thrown onto a plateau, where it stays.
FIRST_RADIUS = 7.0
FIRST_STEP = 0.25
# The radius grows after an accepted epoch in which it shortened more than this share of the
# steps. After a rejected one, it is the distance travelled over the same factor.
CLIPPED_SHARE = 0.25
RADIUS_FACTOR = 4.0
# A loss that falls by more than this many roundings has surely fallen.
SURE_ROUNDINGS = 4
# The run has stalled after this many passes that lower neither the loss, nor the least gradient
# norm by the factor below. L-BFGS on a hard problem has long runs without a new least norm.
STALL_PASSES = 24
STALL_FACTOR = 0.9


class SafeguardState(NamedTuple):
    """The best checked point, and what the last check decided."""

    anchor: Tree
    anchor_value: jax.Array
    anchor_grad: Tree
    anchor_norm: jax.Array
    start_value: jax.Array  # no point above it is accepted; infinite before the first check
    radius: jax.Array  # the longest path of one epoch
    clipped: jax.Array  # the share of this epoch's steps that it has shortened
    accepted: jax.Array
    rejections: jax.Array
    record_value: jax.Array  # the loss and the gradient norm that last counted as progress
    record_norm: jax.Array
    idle_passes: jax.Array
    cause: jax.Array  # the `Cause` of a stall, if a driver has named one


def start(params: Tree) -> SafeguardState:
    return SafeguardState(
        anchor=vectors.each(xp.copy, vectors.widen(params)),
        anchor_value=vectors.scalar(xp.inf, params),
        anchor_grad=vectors.zeros(params),
        anchor_norm=vectors.scalar(0, params),
        start_value=vectors.scalar(xp.inf, params),
        radius=vectors.scalar(0, params),
        clipped=vectors.scalar(0, params),
        accepted=xp.array(False),
        rejections=xp.int32(0),
        record_value=vectors.scalar(xp.inf, params),
        record_norm=vectors.scalar(xp.inf, params),
        idle_passes=vectors.scalar(0, params),
        cause=xp.int32(0),
    )


def judge(
    state: SafeguardState,
    point: Tree,
    value: jax.Array,
    grad: Tree,
    steps: jax.Array,
    passes: jax.Array,
    limits: Constraints | None = None,
) -> SafeguardState:
    """Accept or reject `point`, reached by an epoch of so many `steps` and `passes`.

    The `value` includes any penalty.
    """
    move, least = vectors.sub(point, state.anchor), constraints.subgradient(limits, point, grad)
    slope = sum(constraints.slopes_between(limits, state.anchor, state.anchor_grad, point, grad))
    distance, grad_norm, size = vectors.norms(move, least, point)
    finite = xp.isfinite(value) & xp.isfinite(grad_norm)
    first = xp.isinf(state.start_value)
    rounding = xp.finfo(value.dtype).eps * xp.where(finite, xp.abs(value), 0)
    rise = value - state.anchor_value
    # The trapezoid rule gives the change in the loss long after its value has run out of digits.
    lower = rise < rounding * xp.where(slope < 0, NOISE_ROUNDINGS, -SURE_ROUNDINGS)
    # The anchor itself is checked again when a run is taken up anew.
    accepted = finite & (first | (distance == 0) | (lower & (value <= state.start_value)))

    radius = xp.where(state.clipped > CLIPPED_SHARE, RADIUS_FACTOR, 1) * state.radius
    radius = xp.where(accepted, radius, xp.fmin(state.radius, distance / RADIUS_FACTOR))
    first_radius = xp.maximum(1, size) * xp.minimum(
        FIRST_RADIUS, FIRST_STEP * steps.astype(size.dtype)
    )
    radius = xp.where(first, first_radius, radius)

    # If the anchor's loss has changed, so has the problem, and the old records do not count.
    renewed = (distance == 0) & (xp.abs(rise) > NOISE_ROUNDINGS * rounding)
    new_value = accepted & (renewed | (value < state.record_value - SURE_ROUNDINGS * rounding))
    new_norm = accepted & (renewed | (grad_norm < STALL_FACTOR * state.record_norm))
    # A plain rise says that the step was too long, not that the precision is used up.
    idle = state.idle_passes + xp.where(rise <= NOISE_ROUNDINGS * rounding, passes, 0)
    moved = state._replace(
        anchor=point, anchor_value=value, anchor_grad=grad, anchor_norm=grad_norm
    )
    return vectors.where(accepted, moved, state)._replace(
        start_value=xp.where(
            accepted & (first | (value > state.start_value)), value, state.start_value
        ),
        radius=radius,
        clipped=xp.zeros_like(radius),
        accepted=accepted,
        rejections=state.rejections + ~accepted,
        record_value=xp.where(new_value, value, state.record_value),
        record_norm=xp.where(new_norm, grad_norm, state.record_norm),
        idle_passes=xp.where(new_value | new_norm, 0, idle),
        cause=xp.zeros_like(state.cause),
    )


def clip(state: SafeguardState, step: Tree, steps: jax.Array) -> tuple[Tree, SafeguardState]:
    """Shorten `step` to its share of the radius, in an epoch of so many `steps`.

    Equal steps are also those that give the SPIDER estimate its least variance for a given path.
    """
    share = 1 / steps.astype(state.radius.dtype)
    length, limit = vectors.norm(step), share * state.radius
    step = vectors.scale(xp.minimum(1, vectors.ratio(limit, length, 1)), step)
    step = vectors.where(xp.isfinite(length), step, vectors.zeros(step))
    # The first step is made to fit the limit, and rounding must not decide whether it counts.
    bound = length > 0.999 * limit
    return step, state._replace(clipped=state.clipped + xp.where(bound, share, 0))


def confine(
    state: SafeguardState, start: Tree, end: Tree, steps: jax.Array
) -> tuple[Tree, SafeguardState]:
    """`end`, or a point on the way from `start` if that is over twice as far as `clip` allows."""
    step = vectors.sub(end, start)
    path = vectors.norm(step) * steps.astype(state.radius.dtype)
    beyond = path > 2 * state.radius
    step, clipped = clip(state, step, steps)
    return vectors.where(beyond, (vectors.add(start, step), clipped), (end, state))


def stalled(state: SafeguardState) -> jax.Array:
    """Whether the run has long made no progress."""
    return state.idle_passes >= STALL_PASSES


def cause(state: SafeguardState) -> Cause | None:
    """That which a driver has named, or else what the counters say."""
    if state.cause:
        return Cause(int(state.cause))
    return Cause.UNKNOWN if stalled(state) else None


def shifted(state: SafeguardState, gradient: Tree, value: jax.Array | float) -> SafeguardState:
    """For a loss with a further term, which has this `gradient` and `value` at the anchor."""
    return state._replace(
        anchor_grad=vectors.add(state.anchor_grad, gradient),
        anchor_value=state.anchor_value + value,
        start_value=state.start_value + value,
        record_value=state.record_value + value,
    )
