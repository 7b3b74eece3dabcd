"""The solver as a `GradientTransformation`. One `update` takes one evaluation of all the rows."""

from typing import NamedTuple

import jax
import optax

from spidersqn_jax.newton import confirming, model, search, stopping
from spidersqn_jax.newton.interfaces import Curvature, Goal, Noise, Oracle, Point, Request
from spidersqn_jax.newton.model import Pairs, Step
from spidersqn_jax.newton.search import Search
from spidersqn_jax.newton.stopping import Progress, Verdict
from spidersqn_jax.transforms import backend, constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import run_each_if, run_if
from spidersqn_jax.transforms.vectors import Tree


class NewtonState(NamedTuple):
    at: Point  # the best so far
    search: Search
    radius: jax.Array  # of the trust region, for the params times their peak scales
    curvature: Curvature
    pairs: Pairs
    waited: jax.Array  # the evaluations since the curvature was measured
    noise: Noise  # mostly from an earlier point
    progress: Progress
    evaluations: jax.Array  # that it has been given
    passes: jax.Array  # that it has taken besides
    verdict: jax.Array  # a `Verdict`

    @property
    def has_ended(self) -> jax.Array:
        return self.verdict >= Verdict.CONVERGED.value


def start(params: Tree, curvature: Curvature, replicated: bool, memory_size: int) -> NewtonState:
    """Each array has a buffer of its own, so that a state can be donated."""
    zero, copy = lambda: vectors.scalar(0, params), lambda: vectors.each(xp.copy, params)
    point = lambda: Point(copy(), zero() + xp.inf, vectors.zeros(params))
    return NewtonState(
        point(),
        Search.towards(point(), copy()),
        zero() + xp.inf,
        curvature,
        Pairs.none(params, memory_size),
        zero(),
        Noise.none(params, replicated),
        Progress.start(copy()),
        xp.int32(0),
        zero(),
        xp.int32(Verdict.FAR),
    )


def carried(state: NewtonState, old: NewtonState, same_loss: bool) -> NewtonState:
    """For a run like an `old` one. Another loss is not tested by the old curvature."""
    progress = state.progress._replace(
        convex=old.progress.convex,
        holds=old.progress.holds & (old.noise.replicates is not None) & same_loss,
    )
    return state._replace(
        curvature=old.curvature, waited=old.waited, noise=old.noise, progress=progress
    )


def quasi_newton(oracle: Oracle, memory_size: int = 20) -> optax.GradientTransformationExtraArgs:
    """Its `update` takes the gradient and the `value` on all the rows, as `optax.lbfgs` does."""

    def init(params: Tree) -> NewtonState:
        kind = oracle.plan.kind
        return start(params, kind.start(params, oracle.plan.shapes), kind.complete, memory_size)

    def update(
        grad: Tree, state: NewtonState, params: Tree, *, value: jax.Array, goal: Goal
    ) -> tuple[Tree, NewtonState]:
        limits = oracle.constraints
        new = Point(params, constraints.penalised(limits, params, value), grad)
        state = iterate(state, new, oracle, goal)
        return constraints.update_to(limits, params, next_point(state, limits)), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def next_point(state: NewtonState, limits: Constraints | None) -> Tree:
    return vectors.where(state.has_ended, state.at.params, state.search.point(limits))


def iterate(state: NewtonState, new: Point, oracle: Oracle, goal: Goal) -> NewtonState:
    """After an evaluation at the `next_point`, or at any other."""
    curvature, old = state.curvature, state.search.start

    # 1. Search along the step. Until that has ended, the rest waits.
    limits, rounding = oracle.constraints, stopping.rounding(state.at, state.noise)
    convex = state.progress.convex
    at, line = search.judge(state.search, state.at, new, limits, rounding, curvature, convex)
    ended, step = line.trial == 0, vectors.sub(at.params, old.params)
    size, fell = vectors.norm(vectors.mul(curvature.peak, step)), old.value - at.value > rounding
    radius = xp.where(ended, search.next_radius(state.radius, line, size, fell), state.radius)

    # 2. Correct the curvature with the new pair.
    wanted = ended & xp.isfinite(old.value)
    pairs = model.correct(state.pairs, curvature, limits, old, at, wanted)

    state = state._replace(at=at, search=line, radius=radius, pairs=pairs)
    return _go_on(state, ended, oracle, goal)


def test(state: NewtonState, at: Point, oracle: Oracle, goal: Goal) -> NewtonState:
    """The verdict on another optimizer's point. At a saddle, `next_point` leads off it."""
    return _go_on(state._replace(at=at), xp.array(True), oracle, goal._replace(steps=False))


def _go_on(state: NewtonState, ended: jax.Array, oracle: Oracle, goal: Goal) -> NewtonState:
    verdict = stopping.at_sight(state.at, ended, oracle.constraints, goal)
    state = state._replace(waited=state.waited + 1, evaluations=state.evaluations + 1)
    undecided = lambda now: now.verdict < Verdict.FAR.value
    plan = lambda now: _plan(now, oracle, goal)
    return backend.while_loop(undecided, plan, state._replace(verdict=verdict))


def _plan(state: NewtonState, oracle: Oracle, goal: Goal) -> NewtonState:
    """The next step. The test may ask for it again, with new measurements."""
    at, tested = state.at, state.verdict == Verdict.UNSURE.value

    # 3. Measure the curvature anew, once the passes have cost as much as that would.
    state = _measured(state, oracle, goal, tested)

    # 4. Solve the model for the next step.
    step = model.solve(state.curvature, state.pairs, at, oracle.constraints)
    step, state = _or_proposal(step, state, oracle), _unless_outgrown(state, step, oracle)

    # 5. Stop if that step is too short to matter.
    progress = state.progress.after(state, step, tested, goal)
    state = state._replace(progress=progress)
    verdict, step, progress, passes = confirming.verdict(state, step, oracle, goal, tested)
    size = vectors.norm(vectors.mul(state.curvature.peak, step.move))
    line = Search.towards(at, step.end, xp.where(size > 1.2 * state.radius, state.radius / size, 1))
    passes = state.passes + passes
    return state._replace(search=line, progress=progress, passes=passes, verdict=verdict)


def _measured(state: NewtonState, oracle: Oracle, goal: Goal, tested: jax.Array) -> NewtonState:
    kind, old, at = oracle.plan.kind, state.curvature, state.at
    due = state.waited >= old.cost if goal.steps else old.cost == 0
    due |= tested & ~(old.whole & ((state.waited == 0) | state.progress.holds))
    # At a symmetric start no row has a slope. Without a sketch or a matrix, noise gives the scales.
    unknown = (old.turns == 0) | (~vectors.any_of(state.noise.errors) & (oracle.plan.size > 0))
    settled = state.progress.holds & state.progress.after_newton
    noisy = (tested & ~settled) | (due & (unknown | (not (kind.complete or kind.sketched))))
    left = goal.budget - state.passes - kind.price(oracle.plan, oracle.traits)[0]
    due, noisy = due & (left >= 0), noisy & (left >= 1)
    noise = run_if(noisy, lambda: oracle.noise(at.params), state.noise)
    passes = state.passes + noisy
    # A kind damps for the step without constraints, which may be far longer. The test needs none.
    radius = xp.where(tested & bool(oracle.constraints), xp.inf, state.radius)
    left = goal.budget - passes
    request = Request(at, noise, radius, tested, state.progress.convex, state.waited, left)

    def measure() -> Curvature:
        with jax.numpy_rank_promotion("allow"):
            return kind.measure(oracle, old, request)._replace(turns=old.turns + 1)

    new = (run_if if kind.complete else run_each_if)(due, measure, old)
    return state._replace(
        curvature=new,
        pairs=state.pairs.forgotten(due),
        waited=xp.where(due, 0, state.waited),
        noise=noise,
        passes=passes + due * new.passes,
    )


def _or_proposal(step: Step, state: NewtonState, oracle: Oracle) -> Step:
    if (proposal := oracle.plan.kind.proposal) is None:
        return step
    end, gain = proposal(state.curvature)
    own = Step(end, vectors.sub(end, state.at.params), gain, step.slope)
    return vectors.where((state.waited == 0) & (gain > 0), own, step)


def _unless_outgrown(state: NewtonState, step: Step, oracle: Oracle) -> NewtonState:
    """A working set is chosen anew once most of the gain lies outside it."""
    if oracle.constraints is None:
        return state
    outgrown = model.outside(state.curvature.metric, step.slope) > step.gain / 2
    cost = xp.where(outgrown, 0, state.curvature.cost)
    return state._replace(curvature=state.curvature._replace(cost=cost))
