"""When a sum of squares takes `marquardt`'s steps: for as long as they gain more in equal time.

The ordinary steps come first, for about the time of one of those. They get another turn whenever
one gains less than they last did, and each further turn in a row is twice as long. A gain is the
logarithm of the factor by which the loss falls, in the time between two ordinary checks.
"""

import math
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import marquardt, refresh_rule
from spidersqn_jax.transforms.auto.convergence import ConvergenceState, Goal, Jump, Progress
from spidersqn_jax.transforms.auto.distance import STANDARD_ERRORS
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.safeguard import SURE_ROUNDINGS
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_each_if

# BLAS does so many of its products in the time that a pass takes for an entry of an array.
BLAS_SPEED = 100
# The ordinary steps of a pass add the time of so many of those.
STEP_ENTRIES = 2**21
# A turn of theirs grows to at most so many times the first.
LONGEST_TURN = 16
# Until they have had one, a step of Marquardt's must lower the loss by this share.
LEAST_FALL = 0.03


class Turns(NamedTuple):
    """It is saved as the last five fields of a `RefreshRuleState`."""

    damping: jax.Array
    gain: jax.Array  # of the kind of steps that is waiting; 0 if Marquardt's gained nothing
    value: jax.Array  # of the loss, before the ordinary steps' turn, or before Marquardt's last
    wait: jax.Array  # its checks that are left
    length: jax.Array  # and all of them; 0 before the first

    @property
    def exhausted(self) -> jax.Array:
        """Whether Marquardt's steps have nothing to add. Until then the run has not ended."""
        return (self.wait > 0) & (self.gain == 0)


def take(
    old: Turns, test: ConvergenceState, oracle: Oracle, goal: Goal, now: Progress, turn: jax.Array
) -> tuple[Turns, Jump, jax.Array]:
    """At a check, take such a step if one is due. Also gives its passes."""
    best, (price, work) = now.best, _cost(oracle, vectors.size(now.grad))
    check = 1 + refresh_rule.BATCH_PASSES * refresh_rule.can_sample(oracle.traits.batch_fraction)
    share = marquardt.share(oracle)
    shortest = math.ceil(
        (work + price + 2 + marquardt.ROUND_PASSES * marquardt.MOST_ROUNDS * share) / check
    )
    first = old._replace(
        gain=vectors.scalar(LEAST_FALL / shortest, old.gain),
        value=best.value,
        wait=xp.int32(0 if share == 1 else shortest + 1),
        length=xp.int32(shortest),
    )
    old = vectors.where(old.length > 0, old, first)
    most = goal.budget - test.schedule.spent - price - 2  # the point that it finds must be checked
    ended = test.converged | (test.cause > 0) | ~xp.isfinite(best.value)
    due = (old.wait <= 1) | (now.stalled & ~old.exhausted)
    rival = xp.where(old.wait > 0, _gain(old.value, best.value, old.length), old.gain)

    def step() -> tuple[Turns, Jump, jax.Array]:
        damping = xp.where(old.wait > 0, xp.minimum(old.damping, xp.abs(best.value)), old.damping)
        found = marquardt.step(oracle, best, now.grad, damping, turn, most)
        eps = float(xp.finfo(found.value.dtype).eps)
        least = max(STANDARD_ERRORS**2 / oracle.traits.rows, SURE_ROUNDINGS * eps)
        fell = best.value - found.value > least * xp.abs(best.value)
        time = (work + price + found.passes + 1) / check
        before = xp.where(old.wait > 0, 0, _gain(old.value, best.value, time))
        gain = fell * xp.maximum(_gain(best.value, found.value, time), before)
        longer = xp.minimum(2 * old.length, LONGEST_TURN * shortest)
        won = Turns(found.damping, rival, best.value, xp.int32(0), xp.int32(-(-shortest // 2)))
        lost = Turns(found.damping, gain, found.value, longer, longer)
        return vectors.where(gain > rival, won, lost), Jump(fell, found.point), price + found.passes

    waiting = old._replace(wait=xp.int32(xp.maximum(old.wait - 1, 1)))
    nothing = waiting, Jump(xp.array(False), best.params), xp.zeros_like(old.gain)
    return run_each_if(due & ~ended & (most >= 2 * marquardt.ROUND_PASSES + 1), step, nothing)


def _gain(old: jax.Array, new: jax.Array, checks: chex.Numeric) -> jax.Array:
    fall = vectors.ratio(xp.fmax(old - new, 0), xp.abs(new), 1)
    return vectors.scalar(xp.log1p(fall) / checks, new)


def _cost(oracle: Oracle, size: int) -> tuple[float, float]:
    """In passes: the evaluations for a matrix, and the time of forming and factoring it."""
    squares, rows = oracle.plan.squares, oracle.traits.rows
    assert squares is not None
    sampled, others = squares.count * squares.draws, squares.other_size
    price = squares.row_size * sampled / rows if sampled else min(others, size)
    products = (squares.row_size * sampled + others + size / 3) * size**2
    return price, products / BLAS_SPEED / (squares.entries + STEP_ENTRIES)
