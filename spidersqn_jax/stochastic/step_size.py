"""The step size: a share of the longest stable step, which every batch measures anew."""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# Steps are `boldness / smoothness`. At 1 a step would cancel the stiffest or noisiest direction.
BOLDNESS = 0.35
# Over an epoch the boldness rises from 1 - RAMP to 1 + RAMP times its mean, up to the limit. The
# first steps follow a large gradient, so they would add most of the estimate's variance.
RAMP = 0.9
MAX_RAMPED_BOLDNESS = 0.7
# The metric changes every few steps, so the smoothness must forget quickly.
DECAY = 0.5
# A rejected epoch divides the boldness by this, and an accepted one gives it back.
BACK_OFF = 2.0


class StepSizeState(NamedTuple):
    smoothness: jax.Array  # of a batch's loss in the metric of H; 0 until it is measured
    boldness: jax.Array


def start(params: Tree) -> StepSizeState:
    return StepSizeState(vectors.scalar(0, params), vectors.scalar(BOLDNESS, params))


def measure(state: StepSizeState, sy: jax.Array, yhy: jax.Array) -> StepSizeState:
    """Take in a step s that changed the batch gradient by y.

    y.Hy / s.y grows both with curvature that H has missed and with the batch's noise.
    """
    seen = vectors.ratio(yhy, xp.abs(sy))
    mean = xp.where(state.smoothness > 0, DECAY * state.smoothness + (1 - DECAY) * seen, seen)
    valid = xp.isfinite(seen) & (seen > 0)
    return state._replace(smoothness=xp.where(valid, mean, state.smoothness))


def next_epoch(state: StepSizeState, rejected: jax.Array, outdated: jax.Array) -> StepSizeState:
    """More careful if the last one was `rejected`. An `outdated` smoothness is measured anew."""
    bolder = xp.minimum(state.boldness * BACK_OFF, BOLDNESS)
    boldness = xp.where(rejected, state.boldness / BACK_OFF, bolder)
    return StepSizeState(xp.where(outdated, 0, state.smoothness), boldness)


def current(state: StepSizeState, progress: jax.Array) -> jax.Array:
    """The step size when a share `progress` of the epoch is done: at most the Newton step, 1."""
    ramped = state.boldness * (1 + RAMP * (2 * progress - 1))
    return xp.minimum(
        1, vectors.ratio(xp.minimum(ramped, MAX_RAMPED_BOLDNESS), state.smoothness, 1)
    )
