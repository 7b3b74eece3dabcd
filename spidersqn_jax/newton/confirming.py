"""The verdict on a point, after any further passes that it takes to be sure of it."""

import jax

from spidersqn_jax.newton import saddles, stopping, truncated
from spidersqn_jax.newton.interfaces import Goal, Oracle, Point
from spidersqn_jax.newton.model import Step
from spidersqn_jax.newton.stopping import PATIENCE, Distance, Progress, Run, Verdict
from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul

# A slope of so many standard errors is real.
SIGNIFICANT = 4
# Rounding explains a stall if the gain is within this factor of what it does to the loss.
BLUR_FACTOR = 1000
# Where a param has under this share of the mean variance, a valley must be that much less deep.
QUIET_SHARE = 1e-3
# The test needs so many passes besides those of a measurement: for the noise, and for two looks.
RESERVE = 3
# A loss without a minimum is no higher at so many times the params.
BEYOND = 32
# Newton's step may take as many passes as the run so far, or so many. No callback comes meanwhile.
SOLVE_PASSES = 200
# What the metric does not see may gain so many times as much as the step.
LAST = (stopping.LAST_ACCURACY / stopping.ACCURACY) ** 2


def verdict(
    run: Run, step: Step, oracle: Oracle, goal: Goal, fresh: jax.Array
) -> tuple[jax.Array, Step, Progress, jax.Array]:
    """Also any better step, and its passes. To converge, the noise must be `fresh`."""
    at, found, progress, kind = run.at, run.curvature, run.progress, oracle.plan.kind
    far, no = stopping.distance(run, step, oracle, goal), xp.array(False)
    budget = goal.budget - run.passes
    stuck = (progress.idle > 0) & (progress.idle % (PATIENCE // 2) == 0)
    affordable = budget >= RESERVE + kind.price(oracle.plan, oracle.traits)[0]
    unsure = ~fresh & (far.short | stuck | (far.level & ~found.whole)) & affordable
    there, solved, passes = far.short & fresh & found.whole, no, vectors.scalar(0, at.params)

    if not kind.complete:
        there, step, solved, passes = _across_valleys(
            run, step, oracle, far, there, fresh & stuck, budget - 1
        )
    there, saddle, cut, step, more = saddles.rule_out(
        run, step, oracle, there, far.level & fresh, budget - passes - 2
    )
    doubted = hidden = no
    if kind.complete:
        # Constraints that hold back every slope also hold back that of a flat axis.
        doubted = there & found.own.flat.any() & (not oracle.constraints or step.slope.any())
        hidden = run_if(doubted, lambda: _slopes(run, oracle, LAST * far.negligible), no)
        hidden |= doubted & ~(progress.convex | oracle.traits.linear) & _cancels(run)
    # Where the curvature has died away, the classes may be separable.
    vanished = (there & far.vanished) | (far.dead & (budget >= passes + more + 1))
    endless = run_if(vanished, lambda: _is_endless(oracle, at), no)

    stalled = (progress.idle >= PATIENCE * (1 if kind.complete else 2)) & ~unsure
    stalled |= ~xp.isfinite(step.gain)
    # A damped step says little of what is left to gain.
    whitened = vectors.each(vectors.ratio, step.slope, found.scales)
    gain, result = xp.fmax(step.gain, vectors.dot(whitened, whitened)), xp.int32(Verdict.FAR)
    blurred = gain <= BLUR_FACTOR * stopping.rounding(at, run.noise)
    broken = xp.isnan(step.gain) & bool(constraints.penalty_of(oracle.constraints))
    for applies, other in [  # later rows take precedence
        (unsure, Verdict.UNSURE),
        (stalled, Verdict.NO_DESCENT),
        (stalled & progress.kinked, Verdict.KINK),
        (stalled & blurred, Verdict.PRECISION),
        (there, Verdict.CONVERGED),
        (hidden, Verdict.PRECISION),
        (endless | (stalled & far.vanished), Verdict.NO_MINIMUM),
        (endless & ~vectors.any_of(found.peak), Verdict.PLATEAU),
        ((there | stalled) & far.faded & ~progress.convex & kind.complete, Verdict.PLATEAU),
        (saddle & progress.is_stuck, Verdict.PLATEAU),
        (broken, Verdict.NON_FINITE),
    ]:
        result = xp.where(applies, xp.int32(other), result)
    # A matrix for linear scores changes too little to hide anything.
    near = xp.where(run.waited == 0, fresh & far.near, progress.holds)
    progress = progress._replace(
        holds=oracle.traits.linear & ~found.own.pinned.any() if kind.complete else near,
        after_newton=solved | (progress.after_newton & unsure),
        saddle_value=xp.where(saddle & ~cut, at.value, progress.saddle_value),
    )
    return result, step, progress, passes + more + doubted + vanished


def _across_valleys(
    run: Run,
    step: Step,
    oracle: Oracle,
    far: Distance,
    there: jax.Array,
    stuck: jax.Array,
    budget: jax.Array,
) -> tuple[jax.Array, Step, jax.Array, jax.Array]:
    """Whether the run is `there` despite any valley that the metric misses, or else Newton's step.

    Also gives whether that step is the true one, and the passes.
    """
    quiet = xp.fmin(1, far.quiet / QUIET_SHARE)
    limit = quiet * far.negligible * LAST
    proven = there & (run.progress.after_newton | (step.gain <= run.curvature.share * limit))

    def solve() -> tuple[jax.Array, Step, jax.Array, jax.Array]:
        most = xp.minimum(budget, xp.maximum(SOLVE_PASSES, run.passes + run.evaluations))
        found = truncated.step(oracle, run.at, run.curvature, limit, most)
        short = (
            there & found.solved & (found.gain <= xp.maximum(quiet * far.negligible, stuck * limit))
        )
        move = vectors.sub(found.end, run.at.params)
        better = vectors.where(found.gain > 0, Step(found.end, move, found.gain, step.slope), step)
        return short, better, found.solved & ~found.cut & ~short, found.passes

    unchanged = proven, step, xp.array(False), vectors.scalar(0, step.end)
    return run_if((there | (stuck & run.curvature.convex)) & ~proven, solve, unchanged)


def _slopes(run: Run, oracle: Oracle, least: jax.Array) -> jax.Array:
    """Whether the loss does, along a flat axis. Terms that cancel may round alike in every row."""
    at, step, traits = run.at, run.curvature.own.flat, oracle.traits
    slope, error = oracle.slope(at.params, step, run.noise)
    if oracle.constraints:  # the slope that they hold back leaks into a flat axis
        pull, leak = map(
            run.curvature.metric.whiten, (at.grad, oracle.hessian_times(at.params, step))
        )
        # Their product is known only to a share of their norms, since the metric is a sample's.
        slope -= vectors.dot(pull, leak)
        error += stopping.ACCURACY * vectors.norm(pull) * vectors.norm(leak)
    terms = vectors.dot(xp.abs(step), run.noise.errors) * traits.rows**0.5
    bias = 0 if traits.linear else traits.eps * terms * xp.where(run.progress.convex, 0.25, 1)
    return -slope > xp.maximum(SIGNIFICANT * error + bias, least)


def _cancels(run: Run) -> jax.Array:
    """Whether params have grown along a flat axis, to far more than their joint effect.

    Two decays that merge do so. Such a valley is flat only within rounding, and leads on down.
    """
    found, params = run.curvature.own, run.at.params
    axis, scaled = found.flat * found.units, params * found.units
    effect = vectors.norm(found.roots * matmul(found.turn, scaled))
    return stopping.ACCURACY * xp.abs(vectors.dot(axis, scaled)) > effect * vectors.norm(axis)


def _is_endless(oracle: Oracle, at: Point) -> jax.Array:
    """Whether the objective is no higher far beyond the params, and has not begun to rise there."""
    params = constraints.project(oracle.constraints, vectors.scale(BEYOND, at.params))
    value, grad = oracle.value_and_grad(params)
    lower = constraints.penalised(oracle.constraints, params, value) <= at.value
    return lower & (vectors.dot(grad, vectors.sub(params, at.params)) <= 0)
