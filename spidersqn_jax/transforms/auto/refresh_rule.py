"""The refresh rule: how many sampled steps lie between two full gradients.

Epochs have a fixed cost, so vmapped lanes refresh together. Where sampling cannot help they have
no batches, and the method is full-batch L-BFGS: "exact" below.
"""

import math
from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# The cost of an epoch's batches. Its error falls only with the root of this, so it pays to stay
# a little under the cost of the refresh.
BATCH_PASSES = 0.75
# An epoch with fewer steps does not beat L-BFGS.
MIN_STEPS = 3
# A gain is the logarithm of the factor by which a pass lowers the gradient norm. Exact steps get
# a trial when sampling gains less than L-BFGS does on an easy problem...
SLOW_GAIN = math.log(1.6)
# ...and either the problem looks easy, by the cosine of the epoch's move and change in gradient...
ALIGNED = 0.77
# ...or the noise has kept the epoch's step sizes from adding up to this share of one exact step.
CRAWL = 0.4
# They go on while they gain more than sampling did, and more than next to nothing.
LEAST_GAIN = math.log(1.05)
# They may fall this far behind, or bank this much, since L-BFGS lowers the norm unevenly.
SLACK = 0.7
# Sampled epochs before another trial. The wait doubles with each trial that fails.
FIRST_WAIT = 4


class RefreshRuleState(NamedTuple):
    exact: jax.Array
    position: jax.Array  # batches seen in this epoch
    travel: jax.Array  # the sum of its step sizes
    rival_gain: jax.Array  # what exact steps have to beat
    credit: jax.Array  # how far they are ahead of it
    wait: jax.Array
    next_wait: jax.Array


def start(params: Tree) -> RefreshRuleState:
    return RefreshRuleState(
        exact=xp.array(False),
        position=xp.int32(0),
        travel=vectors.scalar(0, params),
        rival_gain=vectors.scalar(0, params),
        credit=vectors.scalar(0, params),
        wait=xp.int32(0),
        next_wait=xp.int32(FIRST_WAIT),
    )


def sampled_steps(batch_fraction: ArrayLike) -> jax.Array:
    """The steps of a sampled epoch, at two batch gradients each; 0 if too few to help."""
    steps = xp.round(BATCH_PASSES / 2 / xp.asarray(batch_fraction)).astype(xp.int32)
    return xp.where(steps < MIN_STEPS, 0, steps)


def can_sample(batch_fraction: float) -> bool:
    """Whether there may be `sampled_steps`, however they round."""
    return BATCH_PASSES / 2 / batch_fraction > MIN_STEPS - 0.51


def batches(state: RefreshRuleState, batch_fraction: ArrayLike) -> jax.Array:
    """The batches in the current epoch."""
    return xp.where(state.exact, 0, sampled_steps(batch_fraction))


def passes(state: RefreshRuleState) -> jax.Array:
    """The cost of the epoch that is ending."""
    return 1 + BATCH_PASSES * (state.position > 0).astype(state.credit.dtype)


def next_epoch(
    state: RefreshRuleState, gain: jax.Array, cosine: jax.Array, forced: jax.Array | bool = False
) -> RefreshRuleState:
    """Choose between sampled and exact steps, after an epoch that gained `gain` in all."""
    gain = gain / passes(state)
    credit = xp.minimum(SLACK, state.credit + gain - state.rival_gain)
    fails = state.exact & (credit < -SLACK)
    promising = (cosine > ALIGNED) | (state.travel < CRAWL)
    begins = (state.position > 0) & (state.wait <= 1) & (gain < SLOW_GAIN) & promising
    return RefreshRuleState(
        exact=begins | (state.exact & ~fails) | forced,
        position=xp.int32(0),
        travel=xp.zeros_like(gain),
        rival_gain=xp.where(begins, xp.maximum(gain, LEAST_GAIN), state.rival_gain),
        credit=xp.where(forced, SLACK, xp.where(state.exact, credit, 0)),
        wait=xp.where(fails, state.next_wait, xp.maximum(state.wait - 1, 0)),
        next_wait=xp.where(fails, 2 * state.next_wait, state.next_wait),
    )
