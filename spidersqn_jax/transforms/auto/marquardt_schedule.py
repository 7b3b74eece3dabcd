"""When a sum of squares takes `marquardt`'s steps: for as long as they gain more in equal time.

The ordinary steps get a turn whenever one of those gains less than they last did, and their turns
grow while that goes on. They come first, unless the matrix is cheap. A gain is the logarithm of the
factor by which the loss falls, in the time between two ordinary checks.
"""

import math
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import marquardt, refresh_rule
from spidersqn_jax.transforms.auto.convergence import ConvergenceState, Goal, Jump, Progress
from spidersqn_jax.transforms.auto.distance import STANDARD_ERRORS
from spidersqn_jax.transforms.auto.marquardt import Turns
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.safeguard import SURE_ROUNDINGS
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_each_if

# BLAS does so many products in the time that a pass takes for each entry that the loss makes.
BLAS_SPEED = 100
# The ordinary steps of a pass add the time of so many entries.
STEP_ENTRIES = 2**21
# One of Marquardt's takes about so many passes besides its matrix. A cheap matrix takes fewer.
STEP_PASSES = 12
# It is not tried while the ordinary steps do more than this in its time: halve the loss.
BEST_GAIN = math.log(2)
# Before they have had a turn, they are taken to do this in that time.
LEAST_GAIN = 0.03
# Their turns grow by this factor, up to its cube times that time.
TURN_GROWTH = 3


class _Cost(NamedTuple):
    """Of a step of Marquardt's."""

    price: float  # the passes that its matrix reads
    work: float  # the time of forming and factoring that, in passes
    check: float  # the passes from one ordinary check to the next

    def checks(self, passes: chex.Numeric) -> chex.Numeric:
        """Its time, if it takes so many further `passes`, and one to check its end."""
        return (self.price + self.work + passes + 1) / self.check


def take(
    test: ConvergenceState, oracle: Oracle, goal: Goal, now: Progress, turn: jax.Array
) -> tuple[Turns, Jump, jax.Array]:
    """At a check, take such a step if one is due. Also gives its passes."""
    old, best, cost, share = (
        test.marquardt,
        now.best,
        _cost(oracle, vectors.size(now.grad)),
        marquardt.share(oracle),
    )
    usual = math.ceil(cost.checks(STEP_PASSES * share))
    wait = 0 if share == 1 and cost.work < STEP_PASSES else usual + 1
    guess = vectors.scalar(LEAST_GAIN / usual, old.gain)
    first = Turns(old.damping, guess, best.value, xp.int32(wait), xp.int32(usual))
    old = vectors.where(old.length > 0, old, first)
    rival = xp.where(old.wait > 0, _gain(old.value, best.value, old.length), old.gain)
    over, unbeatable = old.wait <= 1, (old.wait > 0) & (rival * usual > BEST_GAIN)
    due = (over & ~unbeatable) | (now.stalled & ~old.exhausted)
    most = goal.budget - test.schedule.spent - cost.price - 2  # its end must be checked
    due &= (
        ~test.converged
        & (test.cause == 0)
        & xp.isfinite(best.value)
        & (most >= 2 * marquardt.ROUND_PASSES)
    )

    def step() -> tuple[Turns, Jump, jax.Array]:
        # The ordinary steps may have left the damping far behind.
        damping = xp.where(old.wait > 0, xp.minimum(old.damping, xp.abs(best.value)), old.damping)
        found = marquardt.step(oracle, best, now.grad, damping, turn, most)
        eps, time = float(xp.finfo(damping.dtype).eps), cost.checks(found.passes)
        least = max(STANDARD_ERRORS**2 / oracle.traits.rows, SURE_ROUNDINGS * eps)
        fell = best.value - found.value > least * xp.abs(best.value)
        before = xp.where(old.wait > 0, 0, _gain(old.value, best.value, time))  # one may be unlucky
        gain = fell * xp.maximum(_gain(best.value, found.value, time), before)
        longer = xp.minimum(TURN_GROWTH * old.length, TURN_GROWTH**3 * usual)
        won = Turns(
            found.damping, rival, best.value, xp.int32(0), xp.int32(-(-usual // TURN_GROWTH))
        )
        lost = Turns(found.damping, gain, found.value, longer, longer)
        jump = Jump(fell, found.point)
        return vectors.where(gain > rival, won, lost), jump, cost.price + found.passes

    again = old._replace(value=best.value, wait=old.length)
    waiting = vectors.where(over, again, old._replace(wait=old.wait - 1))
    nothing = waiting, Jump(xp.array(False), best.params), xp.zeros_like(old.gain)
    return run_each_if(due, step, nothing)


def _gain(old: jax.Array, new: jax.Array, checks: chex.Numeric) -> jax.Array:
    fall = vectors.ratio(xp.fmax(old - new, 0), xp.abs(new), 1)
    return vectors.scalar(xp.log1p(fall) / checks, new)


def _cost(oracle: Oracle, size: int) -> _Cost:
    squares, traits = oracle.plan.squares, oracle.traits
    assert squares is not None
    sampled, others = squares.row_size * squares.drawn * squares.draws, squares.other_size
    products = (sampled + others + size / 2) * size**2
    return _Cost(
        price=sampled / traits.rows or min(others, size),
        work=products / BLAS_SPEED / (squares.entries + STEP_ENTRIES),
        check=1 + refresh_rule.BATCH_PASSES * refresh_rule.can_sample(traits.batch_fraction),
    )
