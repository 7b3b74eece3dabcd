"""The convergence test, and the measurements and searches that it calls for.

At each full evaluation, `prepare` may measure the curvature, the optimizer accepts or rejects the
point, and `conclude` says whether the best point is the minimum.
"""

import math
from typing import NamedTuple

import chex
import jax

from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import curvature, feasible, kinks, newton, saddles, schedule
from spidersqn_jax.transforms.auto.bases import Basis, Block
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.distance import PLAIN_TOL, Checked, Distance, distance
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.safeguard import NOISE_ROUNDINGS, Cause
from spidersqn_jax.transforms.auto.schedule import ScheduleState
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_each_if, run_if
from spidersqn_jax.transforms.vectors import Tree

# Newton's steps are stuck after this many checks at which the decrement did not halve.
STUCK_CHECKS = 3
# Where the true curvature is at least this share of the measured one, the steps do as well as
# conjugate gradients in the Hessian would.
TRUSTED_SHARE = 1e-3


class Goal(NamedTuple):
    """What a run is after, and with which means."""

    tol: chex.Numeric | None = None  # a gradient norm that replaces the test
    budget: chex.Numeric = math.inf  # the passes that all measurements and searches may take
    steers: bool = True  # whether the steps use the curvature
    strict: bool = True  # slower methods may also stop at a small gradient, where the units agree


class ConvergenceState(NamedTuple):
    """The measured curvature, and what it says of the best point."""

    schedule: ScheduleState
    slope: Tree  # the gradient there, or under constraints `feasible.least_slope`
    decrement: jax.Array
    idle: jax.Array  # checks since that last halved
    after_newton: jax.Array  # whether the next point to be checked ends Newton's true step
    origin: Tree
    start_value: jax.Array  # infinite until a point has been accepted
    converged: jax.Array
    cause: jax.Array  # the `Cause` of a stall, or 0

    @property
    def curvature(self) -> Curvature:
        return self.schedule.measured.curvature


class Jump(NamedTuple):
    """Whether the search at a saddle has found a lower `point`, which is to be checked next."""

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
    )


def with_basis(state: ConvergenceState, basis: Basis | None) -> ConvergenceState:
    measured = state.schedule.measured._replace(curvature=state.curvature._replace(basis=basis))
    return state._replace(schedule=state.schedule._replace(measured=measured))


def prepare(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    at: Checked,
    grad: Tree,
    best: Checked,
    passes: jax.Array,
    warm: jax.Array | bool = False,
) -> tuple[ConvergenceState, Tree, jax.Array]:
    """Measure at a new point if that will pay for itself, or if the test needs it.

    Also gives the slope there, and whether the curvature is erratic. The steps have made so many
    `passes` since the last check. If they are `warm` from another run, their radius is in the units
    of that one's curvature.
    """
    first = xp.isinf(state.start_value)
    best_value, best_norm = (xp.where(first, math.inf, x) for x in best[1:])
    rounding = NOISE_ROUNDINGS * xp.finfo(at.value.dtype).eps * xp.abs(at.value)
    lower = xp.isfinite(at.value + at.grad_norm) & (at.value <= best_value + rounding)
    at_once = warm | (goal.tol is None or oracle.traits.batch_fraction == 1)
    timing = schedule.begin_check(state.schedule, oracle, passes, ~lower, at_once, goal.steers)
    slope = feasible.least_slope(oracle.constraints, timing.measured.curvature, at.params, grad)
    left = curvature.decrement(timing.measured.curvature, slope)
    if goal.tol is not None:
        wanted = schedule.pays(timing, oracle, best_norm, at.grad_norm, goal.tol)
    else:
        fall = xp.where(first, 0, state.start_value - at.value)
        far = distance(timing, oracle, at, left, state.origin, fall)
        by_decrement = xp.sqrt(state.decrement), xp.sqrt(left), xp.sqrt(far.target)
        by_norm = best_norm, at.grad_norm, xp.zeros_like(left)
        wanted = schedule.pays(timing, oracle, *vectors.where(timing.known, by_decrement, by_norm))
        ends = _is_done(oracle, goal, far, at, state.idle + 1) | far.vanished
        wanted |= xp.where(timing.known, ends, at.grad_norm <= PLAIN_TOL)
    steers = goal.steers and state.curvature.basis is not None
    # No decrement exceeds the rows' spread, unless batches have left the curvature far behind, as
    # when they wake a saturated unit.
    erratic = lower & timing.known & (left > timing.measured.spread)
    erratic &= steers and oracle.plan.count > 0 and oracle.traits.batch_fraction < 1
    wanted |= feasible.outside(oracle.constraints, timing.measured.curvature, slope) > 0.5
    affordable = timing.spent + schedule.price(timing, oracle, timing.draws) <= goal.budget
    measure = lambda: schedule.measure(timing, oracle, at.params, grad, slope, goal.budget, steers)
    wanted = ((wanted & ~timing.settled) | erratic) & lower & affordable
    timing, slope = run_each_if(wanted, measure, (timing, slope))
    return state._replace(schedule=timing), slope, erratic


def conclude(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    best: Checked,
    grad: Tree,
    slope: Tree,
    accepted: jax.Array,
    stalled: jax.Array,
) -> tuple[ConvergenceState, Jump]:
    """Test the `best` point. If the new one was `accepted` it is that, with this `slope`."""
    slope = vectors.where(accepted, slope, state.slope)
    left = curvature.decrement(state.curvature, slope)
    first = accepted & xp.isinf(state.start_value)
    covered = xp.asarray(feasible.outside(oracle.constraints, state.curvature, slope) == 0)
    state = state._replace(
        schedule=schedule.end_check(state.schedule, oracle, left, covered),
        slope=slope,
        decrement=left,
        idle=xp.where(left < state.decrement / 2, 0, state.idle + 1),
        start_value=xp.where(first, best.value, state.start_value),
    )
    timing, measured, fall = state.schedule, state.schedule.measured, state.start_value - best.value
    far = distance(timing, oracle, best, left, state.origin, fall)
    stay = Jump(xp.array(False), best.params)
    if goal.tol is not None:
        return _with_cause(state, oracle, goal, best, grad, far, stalled), stay

    trusted = timing.settled | (accepted & (measured.curvature.age == 0))
    done = trusted & _is_done(oracle, goal, far, best, state.idle)
    done = (done | (timing.known & far.close & stalled)) & xp.isfinite(fall) & covered
    jump, concave = stay, xp.array(False)
    if not oracle.plan.dense:
        state, done, concave, jump = _confirm(
            state, oracle, goal, best, grad, far, done, accepted, stalled
        )
    stalled = xp.where(done, far.faded | far.hidden, stalled | (trusted & far.vanished))
    # A matrix for linear scores hides nothing, unless the run began on a hilltop or a plateau.
    seen = (vectors.norm(measured.diagonal) > 0) & (measured.convex | (fall > 0))
    convex = oracle.traits.linear if oracle.plan.dense else measured.convex
    sure = state.converged | (seen & convex)
    state = _with_cause(state, oracle, goal, best, grad, far, stalled)
    state = state._replace(converged=done & ~stalled)
    search = lambda: _rule_out_saddle(state, oracle, goal, best, grad, far.allowed)
    return run_if((state.converged & ~sure) | (concave & ~jump.found), search, (state, jump))


def _confirm(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    best: Checked,
    grad: Tree,
    far: Distance,
    done: jax.Array,
    accepted: jax.Array,
    stalled: jax.Array,
) -> tuple[ConvergenceState, jax.Array, jax.Array, Jump]:
    """Allow for the valleys that a form may have missed, if need be by Newton's true step.

    Also gives whether the test holds, whether the loss was seen to curve downwards, and the step.
    """
    timing, share = state.schedule, state.schedule.measured.least_share
    limit = far.allowed if goal.strict else far.allowed * vectors.size(best.params)
    # Newton's true step leaves no more in a valley than elsewhere.
    known = xp.where(accepted, state.after_newton, state.converged)
    proven, no = done & (known | (state.decrement <= share * limit)), xp.array(False)
    stuck = timing.settled & (state.idle >= STUCK_CHECKS) & timing.measured.convex & goal.steers
    if oracle.constraints:  # a long step meets many corners, which only a valley is worth
        block = state.curvature.basis
        stuck &= isinstance(block, Block) and block.shared is not None and block.shared > 0
    wanted = (done & stalled) | ((share < TRUSTED_SHARE) & ((done & accepted) | stuck))

    def solve() -> Tree:
        most = goal.budget - timing.spent
        found = newton.step(oracle, best.params, grad, timing.measured, limit, most)
        last = stalled | state.after_newton | (not goal.strict)  # or else the step is worth taking
        short = (done | far.plain) & (found.decrement <= xp.where(last, limit, far.target))
        new = state._replace(
            schedule=timing._replace(spent=timing.spent + found.passes),
            idle=0 * state.idle,
            after_newton=found.solved & ~found.cut & ~short,
        )
        return new, found.solved & short, found.concave, Jump(~short, found.point)

    unchanged = state._replace(after_newton=no), proven, no, Jump(no, best.params)
    return run_if(wanted & ~proven, solve, unchanged)


def _rule_out_saddle(
    state: ConvergenceState, oracle: Oracle, goal: Goal, best: Checked, grad: Tree, least: jax.Array
) -> tuple[ConvergenceState, Jump]:
    """At a stationary point: converge, stall on a plateau, or move to a lower point."""
    timing, budget = state.schedule, goal.budget - state.schedule.spent
    found = saddles.look_around(oracle, best, grad, state.slope, timing.measured, budget, least)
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
    if oracle.constraints or not oracle.plan.dense:
        return reached
    return reached | (far.plain & far.close & (idle >= STUCK_CHECKS))


def _with_cause(
    state: ConvergenceState,
    oracle: Oracle,
    goal: Goal,
    best: Checked,
    grad: Tree,
    far: Distance,
    stalled: jax.Array,
) -> ConvergenceState:
    """The likely one, if the run has `stalled`."""
    timing = state.schedule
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
    fall = NOISE_ROUNDINGS * far.blur
    test = lambda: kinks.is_near(oracle, best.params, grad, state.slope, state.curvature, fall)
    cause = xp.where(wanted & run_if(wanted, test, xp.array(False)), Cause.KINK.value, cause)
    timing = timing._replace(spent=xp.where(wanted, timing.spent + kinks.PASSES, timing.spent))
    return state._replace(schedule=timing, cause=xp.where(stalled, cause, 0))
