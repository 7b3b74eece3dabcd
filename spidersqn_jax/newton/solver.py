"""The solver as a `GradientTransformation`, of which one `update` is one iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import optax

from spidersqn_jax.newton import stopping
from spidersqn_jax.newton.interfaces import Curvature, Noise, Oracle, Point
from spidersqn_jax.newton.search import next_radius, search
from spidersqn_jax.newton.stopping import Progress, Verdict
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if

# An iteration may take so many passes after its search, to measure and to test.
RESERVE = 3


class NewtonState(NamedTuple):
    at: Point  # the best so far
    step: jax.Array  # to search along next
    radius: jax.Array  # of the trust region, for the params times their peak scales
    curvature: Curvature
    credit: jax.Array  # the passes since it was measured
    noise: Noise  # mostly from an earlier point
    progress: Progress
    passes: jax.Array
    verdict: jax.Array  # a `Verdict`


def quasi_newton(kind: Callable[[jax.Array], Curvature]) -> optax.GradientTransformationExtraArgs:
    """With curvature of this `kind`. It takes its gradients from the `oracle`, not the updates."""

    def init(params: jax.Array) -> NewtonState:
        zeros, zero = xp.zeros_like(params), vectors.scalar(0, params)
        at, noise = Point(params, zero + xp.inf, zeros), Noise.none(params)
        progress, verdict = Progress.start(params), xp.int32(Verdict.UNSURE)
        return NewtonState(at, zeros, at.value, kind(params), zero, noise, progress, zero, verdict)

    def update(
        _: object, state: NewtonState, params: jax.Array, *, oracle: Oracle, budget: float
    ) -> tuple[jax.Array, NewtonState]:
        state = iterate(state, oracle, budget)
        return state.at.params - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def iterate(state: NewtonState, oracle: Oracle, budget: float) -> NewtonState:
    """For a state that `goes_on`. The passes stay within any `budget` over `RESERVE`."""
    old, curvature, noise = state.at, state.curvature, state.noise
    first, unsure = state.passes == 0, state.verdict == Verdict.UNSURE.value

    # 1. Search along the step, unless only new noise is wanted for the test.
    left = xp.where(first, 1, xp.where(unsure, 0, budget - RESERVE - state.passes))
    rounding = stopping.rounding(old, noise)
    found = search(oracle, old, state.step, rounding, left)
    at, step, fell = found.at, found.length * state.step, old.value - found.at.value > rounding
    radius = next_radius(
        state.radius, found.length, vectors.norm(curvature.found.peak * step), fell
    )
    noise = run_if(unsure, lambda: oracle.noise(at.params), noise)

    # 2. Correct the curvature with the new pair.
    curvature = curvature.correct(step, old.grad, at.grad - old.grad)

    # 3. Measure it anew, once the passes have cost as much as that would, or if the test must.
    credit = state.credit + found.passes
    no_saddle = (credit == 0) | (state.progress.convex & oracle.linear)
    due = (credit >= curvature.cost(oracle)) | (unsure & ~(curvature.found.whole & no_saddle))
    curvature = run_if(due, lambda: curvature.measure(oracle, at, noise, radius), curvature)

    # 4. Solve the model for the next step.
    step = curvature.solve(at.grad)

    # 5. Stop if that step is too short to matter.
    progress = state.progress.after(curvature.found, -vectors.dot(at.grad, step), fell)
    verdict, looks = stopping.judge(oracle, at, step, curvature, noise, progress, fresh=unsure)
    step = xp.where(verdict == Verdict.SADDLE.value, _off_saddle(at, curvature), step)
    passes = state.passes + found.passes + unsure + due * curvature.found.passes + looks
    credit = xp.where(due, 0, credit)
    return NewtonState(at, step, radius, curvature, credit, noise, progress, passes, verdict)


def goes_on(state: NewtonState, budget: float) -> jax.Array:
    """Whether the run has not ended, and can afford another iteration."""
    affordable = (state.passes == 0) | (state.passes + 1 + RESERVE <= budget)
    return (state.verdict < Verdict.CONVERGED.value) & affordable


def _off_saddle(at: Point, curvature: Curvature) -> jax.Array:
    """A step whose gain is well above the rounding of the loss."""
    downhill, gain = curvature.found.downhill, xp.finfo(at.value.dtype).eps ** 0.5 * abs(at.value)
    return xp.sqrt(gain) * xp.where(vectors.dot(downhill, at.grad) > 0, -downhill, downhill)
