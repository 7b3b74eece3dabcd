"""The convergence test, and the measurements and searches that it calls for.

At each full evaluation the optimizer accepts or rejects the point. Then `check` may measure the
curvature at the best point, and says whether that is the minimum.
"""

import math
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import (
    curvature,
    feasible,
    kinks,
    newton,
    saddles,
    schedule,
    score,
    score_schedule,
)
from spidersqn_jax.transforms.auto.bases import Basis
from spidersqn_jax.transforms.auto.curvature import Curvature, Scatter
from spidersqn_jax.transforms.auto.distance import PLAIN_TOL, Checked, Distance, distance
from spidersqn_jax.transforms.auto.marquardt import Turns
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.safeguard import NOISE_ROUNDINGS, Cause
from spidersqn_jax.transforms.auto.schedule import ScheduleState
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import either, redo_if, run_each_if, run_if
from spidersqn_jax.transforms.vectors import Tree

# Newton's steps are stuck after this many checks at which the decrement did not halve.
STUCK_CHECKS = 3
# Where the true curvature is at least this share of the measured one, the steps do as well as
# conjugate gradients in the Hessian would.
TRUSTED_SHARE = 1e-3
# Where a parameter has under this share of the pooled variance, they must solve that much further,
# or a valley among quiet parameters would be missed.
QUIET_SHARE = 1e-3


class Goal(NamedTuple):
    """What a run is after, and with which means."""

    tol: chex.Numeric | None = None  # a gradient norm that replaces the test
    budget: chex.Numeric = math.inf  # the passes that all measurements and searches may take
    steers: bool = True  # whether the steps use the curvature
    strict: bool = True  # slower methods may also stop at a small gradient, where the units agree
    endless: bool = False  # whether steps may be asked for after it has converged or stalled


class Progress(NamedTuple):
    """What the optimizer has made of a full evaluation."""

    at: Checked  # the point that was evaluated
    slope: Tree  # there: the gradient, or under constraints `feasible.least_slope`
    before: Checked  # the best point until then
    best: Checked
    grad: Tree  # of the loss at the best point
    accepted: jax.Array  # whether that is the new one
    stalled: jax.Array
    passes: jax.Array  # that the steps have taken since the last check


class ConvergenceState(NamedTuple):
    """The measured curvature, and what it says of the best point."""

    schedule: ScheduleState
    slope: Tree  # as in `Progress`
    decrement: jax.Array
    idle: jax.Array  # checks since that last halved
    after_newton: jax.Array  # whether the next point to be checked ends Newton's true step
    origin: Tree
    start_value: jax.Array  # infinite until a point has been accepted
    converged: jax.Array
    cause: jax.Array  # the `Cause` of a stall, or 0
    marquardt: Turns

    @property
    def curvature(self) -> Curvature:
        return self.schedule.measured.curvature


class Jump(NamedTuple):
    """Whether a search has found a lower `point`, which is to be checked next."""

    found: jax.Array
    point: Tree


def start(params: Tree, basis: Basis | None) -> ConvergenceState:
    return ConvergenceState(
        schedule=schedule.start(params, basis),
        slope=vectors.zeros(params),
        decrement=vectors.scalar(math.inf, params),
        idle=xp.int32(0),
        after_newton=xp.array(False),
        origin=vectors.each(xp.copy, vectors.widen(params)),
        start_value=vectors.scalar(math.inf, params),
        converged=xp.array(False),
        cause=xp.int32(0),
        marquardt=Turns.start(params),
    )


def with_basis(state: ConvergenceState, basis: Basis | None) -> ConvergenceState:
    measured = state.schedule.measured._replace(curvature=state.curvature._replace(basis=basis))
    return state._replace(schedule=state.schedule._replace(measured=measured))


def check(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    now: Progress,
    may_end: jax.Array | bool = True,
) -> tuple[ConvergenceState, Jump]:
    """Test the best point, after measuring there if that is called for."""
    first, best = xp.isinf(state.start_value), now.best
    start_value = xp.where(first & now.accepted, best.value, state.start_value)
    fall = start_value - best.value
    before = now.before._replace(grad_norm=xp.where(first, math.inf, now.before.grad_norm))
    rounding = NOISE_ROUNDINGS * xp.finfo(fall.dtype).eps * xp.abs(now.at.value)
    lower = xp.isfinite(now.at.value + now.at.grad_norm)
    lower &= first | (now.at.value <= before.value + rounding)
    needed = goal.tol is None
    timing = schedule.begin_check(state.schedule, oracle, now.passes, ~lower, goal.steers, needed)
    # If Newton's true step has raised the loss, the curvature is not yet that at the minimum.
    timing = schedule.after_search(timing, 0, state.after_newton & ~lower)
    slope = vectors.where(now.accepted, now.slope, state.slope) if oracle.constraints else now.grad

    def assess(timing: ScheduleState, slope: Tree) -> tuple[jax.Array, Distance, jax.Array]:
        axes = timing.measured.curvature
        left = curvature.decrement(axes, slope)
        outside = feasible.outside(oracle.constraints, axes, slope, left)
        return left, distance(timing, oracle, best, slope, left, state.origin, fall), outside

    left, far, outside = assessed = assess(timing, slope)
    steers = goal.steers and state.curvature.basis is not None
    called = lambda: _calls_for_measuring(state, timing, oracle, goal, before, best, left, far)
    wanted = either(timing.settled, lambda: xp.array(False), lambda: (outside > 0.5) | called())
    scored, noisy = needed and oracle.plan.count > 0, xp.array(False)
    if scored and not oracle.plan.form.sketched:  # the measurement gives the scatter
        at = _standing(timing, oracle, goal, now, slope, left, far, state.idle + 1)
        noisy = score_schedule.is_wanted(timing, oracle, at)
        wanted = wanted | noisy
        noisy = noisy | xp.where(timing.known, far.close, best.grad_norm <= PLAIN_TOL)
    affordable = lambda: timing.spent + schedule.price(timing, oracle, timing.draws) <= goal.budget
    wanted = either(wanted & lower, affordable, lambda: xp.array(False))
    point = best.params, now.grad, slope
    measure = lambda: schedule.measure(timing, oracle, *point, goal.budget, steers, noisy)
    blank = schedule.no_scatter(best.params, oracle)
    timing, slope, scatter = run_each_if(wanted, measure, (timing, slope, blank))
    left, far, outside = redo_if(wanted, lambda: assess(timing, slope), assessed)
    was_quiet = _quiet(state.schedule)
    state = state._replace(
        schedule=schedule.end_check(timing, oracle, left, outside == 0),
        slope=slope,
        decrement=left,
        idle=xp.where(left < state.decrement / 2, 0, state.idle + 1),
        start_value=start_value,
    )
    covered, jump = (outside == 0) & may_end, Jump(xp.array(False), best.params)
    if goal.tol is not None:
        return _with_cause(state, oracle, goal, now, far, now.stalled), jump
    if scored:
        state, passed, jump = _score(state, oracle, goal, now, far, scatter, wanted & noisy)
        # A step of Newton's that did not know of the quiet parameters was not solved far enough.
        enough = _quiet(state.schedule) > was_quiet / 2
        state, covered = state._replace(after_newton=state.after_newton & enough), covered & passed
    return _conclude(state, oracle, goal, now, far, covered, jump)


def _standing(
    timing: ScheduleState,
    oracle: Oracle,
    goal: Goal,
    now: Progress,
    slope: Tree,
    left: jax.Array,
    far: Distance,
    idle: jax.Array,
) -> score_schedule.Standing:
    slow = now.stalled | (idle >= STUCK_CHECKS)
    stuck, size = slow & (now.stalled | timing.is_due), vectors.size(slope)
    done = _is_done(oracle, goal, far, now.best, idle) | (far.close & stuck)
    most = score_schedule.most_square(oracle, size, goal.strict, slow)
    return score_schedule.Standing(slope, left, done, most, stuck)


def _score(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    now: Progress,
    far: Distance,
    scatter: Scatter | None,
    has_scatter: jax.Array,
) -> tuple[ConvergenceState, jax.Array, Jump]:
    """Whether the score statistic is small, and any jump that it suggests."""
    timing, params = state.schedule, now.best.params
    at = _standing(timing, oracle, goal, now, state.slope, state.decrement, far, state.idle)
    wanted = has_scatter & (state.curvature.age == 0)
    if scatter is None:  # no step gets closer than Newton's
        last = at._replace(stuck=at.stuck | state.after_newton)
        wanted = score_schedule.is_wanted(timing, oracle, last)
    # Rounding excuses single parameters. That hides a valley, unless the steps have followed it.
    slow = now.stalled | ((state.idle >= STUCK_CHECKS) & oracle.plan.form.complete)
    rounded = far.rounded | slow if goal.steers else far.rounded & far.exact
    close, moves = far.close if goal.strict else far.rough, now.accepted & ~now.stalled
    point = score.Point(params, now.grad, state.slope, state.origin, close, rounded, moves)
    timing, passed, *jump = score_schedule.judge(
        timing, oracle, at, point, scatter, wanted, goal.budget
    )
    return state._replace(schedule=timing), passed, Jump(*jump)


def _calls_for_measuring(
    state: ConvergenceState,
    timing: ScheduleState,
    oracle: Oracle,
    goal: Goal,
    before: Checked,
    best: Checked,
    left: jax.Array,
    far: Distance,
) -> jax.Array:
    """Whether that will pay for itself, or the test needs it."""
    stale = schedule.is_stale(timing, oracle, state.decrement, left)
    if goal.tol is not None:
        return stale | schedule.pays(timing, oracle, before.grad_norm, best.grad_norm, goal.tol)
    by_decrement = xp.sqrt(state.decrement), xp.sqrt(left), xp.sqrt(far.target)
    by_norm = before.grad_norm, best.grad_norm, xp.zeros_like(left)
    pays = schedule.pays(timing, oracle, *vectors.where(timing.known, by_decrement, by_norm))
    ends = _is_done(oracle, goal, far, best, state.idle + 1) | far.vanished
    ends = xp.where(timing.known, ends, best.grad_norm <= PLAIN_TOL)
    return stale | pays | ends | timing.is_brief


def _conclude(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    now: Progress,
    far: Distance,
    covered: jax.Array,
    jump: Jump,
) -> tuple[ConvergenceState, Jump]:
    """Converge, stall or go on. The tests so far must have `covered` every parameter."""
    timing, measured, complete = state.schedule, state.schedule.measured, oracle.plan.form.complete
    fall, trusted = state.start_value - now.best.value, timing.settled | (state.curvature.age == 0)
    done = trusted & _is_done(oracle, goal, far, now.best, state.idle)
    done = (done | (timing.known & far.close & now.stalled)) & xp.isfinite(fall) & covered
    concave = xp.array(False)
    if not complete:
        state, done, concave, step = _confirm(state, oracle, goal, now, far, done)
        done, jump = done & covered, vectors.where(jump.found, jump, step)
    stalled = xp.where(done, far.faded | far.hidden, now.stalled | (trusted & far.vanished))
    # A matrix for linear scores hides nothing, unless the run began on a hilltop or a plateau.
    seen = ~measured.is_blank & (measured.convex | (fall > 0))
    sure = state.converged | (seen & (oracle.traits.linear if complete else measured.convex))
    state = _with_cause(state, oracle, goal, now, far, stalled)._replace(converged=done & ~stalled)
    search = lambda: _rule_out_saddle(state, oracle, goal, now, far.allowed)
    return run_if((state.converged & ~sure) | (concave & ~jump.found), search, (state, jump))


def _confirm(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    now: Progress,
    far: Distance,
    done: jax.Array,
) -> tuple[ConvergenceState, jax.Array, jax.Array, Jump]:
    """Allow for the valleys that a form may have missed, if need be by Newton's true step.

    Also gives whether the test holds, whether the loss was seen to curve downwards, and the step.
    """
    timing, quiet, params = state.schedule, _quiet(state.schedule), now.best.params
    share = quiet * timing.measured.least_share
    limit = far.allowed if goal.strict else far.allowed * vectors.size(params)
    # Newton's true step leaves no more in a valley than elsewhere.
    known = xp.where(now.accepted, state.after_newton, state.converged)
    proven, no = done & (known | (state.decrement <= share * limit)), xp.array(False)
    idle = xp.minimum(state.idle, state.curvature.age)
    stuck = timing.settled & (idle >= STUCK_CHECKS) & timing.measured.convex & goal.steers
    if oracle.constraints:  # a long step meets many corners, which only a valley is worth
        stuck &= state.curvature.block is not None and state.curvature.block.has_valleys
    wanted = (done & now.stalled) | ((share < TRUSTED_SHARE) & ((done & now.accepted) | stuck))

    def solve() -> Tree:
        most, measured = goal.budget - timing.spent, timing.measured._replace(least_share=share)
        found = newton.step(oracle, params, now.grad, measured, limit, most)
        last = now.stalled | state.after_newton | (not goal.strict)  # else the step is worth taking
        short = (done | far.plain) & (found.decrement <= xp.where(last, limit, quiet * far.target))
        new = state._replace(
            schedule=timing._replace(spent=timing.spent + found.passes),
            idle=0 * state.idle,
            after_newton=found.solved & ~found.cut & ~short,
        )
        return new, found.solved & short, found.concave, Jump(~short, found.point)

    unchanged = state._replace(after_newton=no), proven, no, Jump(no, params)
    return run_if(wanted & ~proven, solve, unchanged)


def _quiet(timing: ScheduleState) -> jax.Array:
    """The factor on the decrement that a valley may hide: 1, until a parameter proves quiet."""
    return xp.fmin(1, timing.measured.least_spread / timing.measured.spread / QUIET_SHARE)


def _rule_out_saddle(
    state: ConvergenceState, oracle: Oracle, goal: Goal, now: Progress, least: jax.Array
) -> tuple[ConvergenceState, Jump]:
    """At a stationary point: converge, stall on a plateau, or move to a lower point."""
    timing, budget, best = state.schedule, goal.budget - state.schedule.spent, now.best
    found = saddles.look_around(oracle, best, now.grad, state.slope, timing.measured, budget, least)
    # If the budget ran out first, the search has shown nothing.
    ends = ~found.lower & (budget - found.passes >= 1)
    if basis := state.curvature.basis:  # that of a saddle says nothing of how far to step off it
        blank = curvature.unmeasured(best.params, basis.blank())
        timing = timing._replace(measured=vectors.where(found.lower, blank, timing.measured))
    return state._replace(
        schedule=schedule.after_search(timing, vectors.scalar(found.passes, least), found.lower),
        converged=state.converged & ends & ~found.level,
        cause=xp.where(ends & found.level, Cause.PLATEAU.value, state.cause * ~found.lower),
    ), Jump(found.lower, found.point)


def _is_done(oracle: Oracle, goal: Goal, far: Distance, at: Checked, idle: jax.Array) -> jax.Array:
    reached = far.plain & far.reached
    if not goal.strict:
        return reached | ((at.grad_norm <= PLAIN_TOL) & far.rough)
    # Under constraints the decrement also rests while the run looks for the right face.
    if oracle.constraints or not oracle.plan.form.complete:
        return reached
    return reached | (far.plain & far.close & (idle >= STUCK_CHECKS))


def _with_cause(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    now: Progress,
    far: Distance,
    stalled: jax.Array,
) -> ConvergenceState:
    """The likely one, if the run has `stalled`."""
    timing = state.schedule

    def find() -> tuple[jax.Array, jax.Array]:
        cause = xp.where(state.cause == Cause.KINK.value, state.cause, Cause.NO_DESCENT.value)
        for applies, other in [  # later rows take precedence
            (far.levelling, Cause.NO_MINIMUM),
            (far.blurred | far.hidden, Cause.PRECISION),
            (far.faded, Cause.PLATEAU),
            (far.vanished, Cause.NO_MINIMUM),
            (~timing.known, Cause.UNKNOWN),
        ]:
            cause = xp.where(applies, other.value, cause)
        wanted = stalled & (cause == Cause.NO_DESCENT.value) & (state.cause != cause)
        wanted &= timing.spent + kinks.PASSES <= goal.budget
        point, fall = (now.best.params, now.grad, state.slope), NOISE_ROUNDINGS * far.blur
        test = lambda: kinks.is_near(oracle, *point, state.curvature, fall)
        cause = xp.where(run_if(wanted, test, xp.array(False)), Cause.KINK.value, cause)
        spent = xp.where(wanted, timing.spent + kinks.PASSES, timing.spent)
        return spent, xp.where(stalled, cause, 0)

    spent, cause = redo_if(stalled, find, (timing.spent, xp.int32(0)))
    return state._replace(schedule=timing._replace(spent=spent), cause=cause)
