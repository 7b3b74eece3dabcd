"""When a run computes the score statistic, and what stands for it in between.

The decrement pools one variance over all directions, so a quiet one can be far off when it is
small. A run converges only if the statistic is small too.
"""

from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import schedule, score, sketch
from spidersqn_jax.transforms.auto.curvature import Scatter
from spidersqn_jax.transforms.auto.distance import LAST_STANDARD_ERRORS, STANDARD_ERRORS
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.schedule import ScheduleState
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import either, run_each_if
from spidersqn_jax.transforms.vectors import Tree

# The rows' scatter holds at the minimum if it was measured within so many standard errors of it.
NEAR_ERRORS = 1.0


class Standing(NamedTuple):
    """Of the best point."""

    slope: Tree
    decrement: jax.Array
    done: jax.Array  # whether that would end the run
    most: chex.Numeric  # that is allowed of the statistic's square
    stuck: jax.Array  # whether the steps may get no closer


def most_square(oracle: Oracle, size: int, strict: bool, stuck: jax.Array) -> chex.Numeric:
    """A slower method, which is not held to the `strict` test, need only be close on average."""
    if not strict:
        return LAST_STANDARD_ERRORS**2 * size if oracle.plan.form.complete else NEAR_ERRORS**2
    return xp.where(stuck, LAST_STANDARD_ERRORS**2, STANDARD_ERRORS**2)


def is_wanted(state: ScheduleState, oracle: Oracle, at: Standing) -> jax.Array:
    """Whether the statistic may be small enough, and its bound does not prove that."""
    doubtful = lambda: xp.where(
        _is_bounded(state, oracle, at), ~state.measured.spread_holds, at.stuck
    )
    return either(state.known & at.done, doubtful, lambda: xp.array(False))


def judge(
    state: ScheduleState,
    oracle: Oracle,
    at: Standing,
    point: score.Point,
    scatter: Scatter | None,
    wanted: jax.Array,
    budget: chex.Numeric,
) -> tuple[ScheduleState, jax.Array, jax.Array, Tree]:
    """Also gives whether the statistic is small, whether to jump, and where to.

    It is computed if `wanted`: from the `scatter` of this check's measurement, or else by a sketch.
    """
    measured, first = state.measured, float(scatter is None)

    def compute() -> tuple[ScheduleState, jax.Array, jax.Array, Tree]:
        rows = scatter or sketch.scatter(oracle, point.params, measured, state.turns)
        found = score.compute(oracle, point, measured, rows, budget - state.spent - first)
        passed, near = found.square <= at.most, found.square <= NEAR_ERRORS**2
        least, fresh = vectors.size(at.slope) * found.least_variance, measured.curvature.age == 0
        new, jumps = state._replace(measured=measured.with_least_spread(least, near)), found.jumps
        # A direction that is far off may have another curvature by now.
        anew = ~passed & xp.where(fresh, jumps, ~near)
        return (
            schedule.after_score(new, found.passes + first, anew),
            passed,
            anew & fresh,
            found.point,
        )

    no = xp.array(False)
    passed = either(measured.spread_holds, lambda: _is_bounded(state, oracle, at), lambda: no)
    wanted = wanted & (state.spent + first <= budget)
    return run_each_if(wanted, compute, (state, passed, no, point.params))


def _is_bounded(state: ScheduleState, oracle: Oracle, at: Standing) -> jax.Array:
    return score.bound(oracle, state.measured, at.slope, at.decrement) <= at.most
