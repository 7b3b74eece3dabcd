"""How many batch steps lie between two full gradients.

Epochs have a fixed cost, so vmapped lanes refresh together. With batches too large for that there
are no batch steps, and the method is full-batch L-BFGS, whose steps are called exact.
"""

import chex
import jax
from jax.typing import ArrayLike

from spidersqn_jax.transforms.backend import xp

# The cost of an epoch's batches. Its error falls only with the root of this, so it pays to stay
# a little under the cost of the refresh.
BATCH_PASSES = 0.75
# An epoch with fewer steps does not beat L-BFGS.
MIN_STEPS = 3
# Assumed when `update` is not told: near the middle of what `minimize` chooses.
BATCH_FRACTION = 1 / 64


def sampled_steps(batch_fraction: ArrayLike) -> chex.Numeric:
    """The steps of an epoch, at two batch gradients each; 0 if too few to help."""
    if isinstance(batch_fraction, jax.Array):
        steps = xp.round(BATCH_PASSES / 2 / batch_fraction).astype(xp.int32)
        return xp.where(steps < MIN_STEPS, 0, steps)
    count = round(BATCH_PASSES / 2 / float(batch_fraction))  # type: ignore[arg-type]
    return count if count >= MIN_STEPS else 0


def can_sample(batch_fraction: ArrayLike) -> bool:
    """Whether there may be batch steps. If not, nothing of them is computed or compiled."""
    return isinstance(batch_fraction, jax.Array) or bool(sampled_steps(batch_fraction))


def batches(batch_fraction: ArrayLike) -> jax.Array:
    return xp.int32(sampled_steps(batch_fraction))
