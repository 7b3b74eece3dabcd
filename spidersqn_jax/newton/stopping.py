"""Whether the step that is left is too short to matter. The test reads, and changes nothing."""

import enum
from typing import NamedTuple, Protocol, Self

import jax

from spidersqn_jax.newton.interfaces import Curvature, Goal, Noise, Oracle, Point
from spidersqn_jax.newton.model import Step
from spidersqn_jax.newton.search import Search
from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.vectors import Tree

# The step that is left is under this share of a standard error. After any negative curvature it
# is under the cube of that while the run makes progress, since a shoulder can look like a minimum.
ACCURACY = 0.1
# A valley that a wide kind misses, or another optimizer on average, may leave this share.
LAST_ACCURACY = 0.3
# While a run makes progress, the gradient must also fall to this share of a row's,
ROW_SHARE = 1e-4
# and its norm to this, unless a row's is over the second figure.
PLAIN_TOL, WELL_SCALED = 1e-4, 100.0
# The error of a few operations, in roundings.
ROUNDINGS = 4
# A fit counts as exact only if rounding leaves its predictions this accurate.
EXACT = 0.01
# A run has stalled after so many iterations without progress, and is stuck after half as many.
PATIENCE = 12


class Verdict(enum.IntEnum):
    """Those before `FAR` last only within an update. Those after `CONVERGED` are stalls."""

    UNSURE = -2  # the test wants new measurements
    UNTESTED = -1
    FAR = 0
    CONVERGED = 1
    NON_FINITE = 2
    NO_DESCENT = 3
    KINK = 4
    PRECISION = 5
    PLATEAU = 6
    NO_MINIMUM = 7


class Run(Protocol):
    """What the test reads of the solver's state."""

    @property
    def at(self) -> Point: ...
    @property
    def search(self) -> Search: ...
    @property
    def curvature(self) -> Curvature: ...
    @property
    def waited(self) -> jax.Array: ...
    @property
    def noise(self) -> Noise: ...
    @property
    def progress(self) -> "Progress": ...
    @property
    def evaluations(self) -> jax.Array: ...
    @property
    def passes(self) -> jax.Array: ...


class Progress(NamedTuple):
    """What the test remembers of the run."""

    origin: Tree
    idle: jax.Array  # the iterations since the loss fell or the gain halved
    value: jax.Array  # then
    gain: jax.Array
    kinked: jax.Array  # whether a search since then was
    convex: jax.Array  # whether every measurement was
    holds: jax.Array  # whether the last will do at the minimum
    after_newton: jax.Array  # whether the last step was Newton's true one, which leaves no valley
    saddle_value: jax.Array  # at the last saddle

    @classmethod
    def start(cls, params: Tree) -> Self:
        inf, no = lambda: vectors.scalar(xp.inf, params), lambda: xp.array(False)
        return cls(params, xp.int32(0), inf(), inf(), no(), xp.array(True), no(), no(), inf())

    @property
    def is_slow(self) -> jax.Array:
        return self.idle > 1

    @property
    def is_stuck(self) -> jax.Array:
        return self.idle >= PATIENCE // 2

    def after(self, run: Run, step: Step, again: jax.Array, goal: Goal) -> Self:
        """`again` is for a second look at one point."""
        fell = run.at.value < self.value - rounding(run.at, run.noise)
        better = fell | (xp.abs(step.gain) < self.gain / 2) | (not goal.steps)
        new = 0 * self.idle, run.at.value, xp.abs(step.gain), self.kinked & False
        old = self.idle + 1, self.value, self.gain, self.kinked | run.search.kinked
        same = self.idle, self.value, self.gain, self.kinked
        idle, value, gain, kinked = vectors.where(again, same, vectors.where(better, new, old))
        convex = self.convex & (run.curvature.convex | (run.curvature.turns == 0))
        after_newton = self.after_newton & (again | (run.search.length == 1))
        return self._replace(
            idle=idle,
            value=value,
            gain=gain,
            kinked=kinked,
            convex=convex,
            after_newton=after_newton,
        )


class Distance(NamedTuple):
    """How far a point is from the minimum."""

    level: jax.Array  # whether the whole step gains too little to matter
    short: jax.Array  # and is short for each param too
    negligible: jax.Array  # the most that it may gain
    quiet: jax.Array  # the least variance of a param, as a share of the mean
    near: jax.Array  # whether each slope is within its noise
    faded: jax.Array  # whether a param has lost its effect
    vanished: jax.Array  # whether all have lost most of theirs
    dead: jax.Array  # or all of it, and the slope too


def rounding(at: Point, noise: Noise) -> jax.Array:
    """Of the loss: its own, and what that of the params does to it."""
    term = lambda x, grad, error: xp.abs(x) * (xp.abs(grad) + error)
    moved = vectors.total(vectors.each(term, at.params, at.grad, noise.errors))
    size = xp.where(xp.isinf(at.value), 0, ROUNDINGS * xp.abs(at.value) + moved)
    return ROUNDINGS * xp.finfo(at.value.dtype).eps * size


def at_sight(at: Point, ended: jax.Array, limits: Constraints | None, goal: Goal) -> jax.Array:
    """The verdict that needs no curvature, for a search that may have `ended`."""
    norm = vectors.norm(constraints.subgradient(limits, at.params, at.grad))
    verdict = xp.where(ended, xp.int32(Verdict.UNTESTED), xp.int32(Verdict.FAR))
    if goal.tol is not None:
        verdict = xp.where(norm <= goal.tol, xp.int32(Verdict.CONVERGED), verdict)
    return xp.where(xp.isfinite(at.value + norm), verdict, xp.int32(Verdict.NON_FINITE))


def distance(run: Run, step: Step, oracle: Oracle, goal: Goal) -> Distance:
    """The whole step is held to the mean standard error, and each slope to its own."""
    at, found, noise, progress = run.at, run.curvature, run.noise, run.progress
    limits, complete, traits = oracle.constraints, oracle.plan.kind.complete, oracle.traits
    size, slow, stuck = traits.size, progress.is_slow, progress.is_stuck
    parts = at.params, progress.origin, step.move, step.slope, found.scales, found.peak
    x, origin, move, slope, scales, peak = (vectors.ravel(part)[0] for part in parts)
    noises, lone, penalty = (vectors.ravel(part)[0] for part in (noise.errors, *noise[2:]))

    # The start counts for a little, since a run towards params of 0 has nothing else to go by.
    # In a curved valley, a param may shrink that far and gain as much in effect.
    ulps = ROUNDINGS * traits.eps * xp.hypot(x, traits.eps**0.5 * origin * progress.convex)
    fade, grain = vectors.ratio(scales, peak), vectors.norm(scales * ulps)
    # Beside the others, such a param has no effect that the loss has digits for. That is so for a
    # category whose rows all have one label.
    faded = (fade <= traits.eps**0.5 * fade.max()) & (peak > 0)
    own_variances, explained = vectors.ratio(noises, scales) ** 2, found.metric.norm(at.params)
    variance, errors, slope_blur = own_variances.mean(), x + xp.inf, scales * (scales * ulps)
    exact = xp.array(False)
    if noise.replicates is not None:
        with jax.numpy_rank_promotion("allow"):
            steps = found.metric.solve(noise.replicates)
        variance, errors = xp.sum(steps * noise.replicates) / size, vectors.column_norms(steps)
        units = found.own.units
        slope_blur = matmul(found.own.coupling, ulps * units) * units
        # Rounding excuses a long step only where it is all the noise there is. Otherwise it would
        # excuse several standard errors along nearly collinear columns.
        spread = xp.maximum(errors * traits.rows**0.5, xp.abs(move))
        exact = spread <= slope_blur / units * found.own.slack
        # A column that is orthogonal to the large ones still gets their rounding, through the rows.
        blurred = stuck & (variance * traits.rows <= grain**2)
        exact |= blurred & (xp.abs(move) <= slope_blur / units * found.own.slack)
        exact &= grain < EXACT * explained
    faded &= (scales * (x - origin)) ** 2 <= EXACT * variance * traits.rows
    exempt = faded | lone | (penalty > scales / 2**0.5)  # they have too little noise of their own
    if not oracle.plan.size:  # no rows to compare: the params' size must do, or else rounding
        variance = (EXACT * ACCURACY) ** 2 * xp.minimum(explained, vectors.norm(scales * x)) ** 2
        variance = xp.maximum(variance / size, stuck * rounding(at, noise) / ACCURACY**2)
        exempt |= slow | (not (complete and goal.steps))

    norm = vectors.norm(constraints.subgradient(limits, at.params, at.grad))
    plain = norm <= xp.maximum(PLAIN_TOL, vectors.norm(slope_blur))
    plain |= vectors.norm(noises) * traits.rows**0.5 > WELL_SCALED
    accuracy, share = _accuracies(progress, norm, oracle, goal)
    negligible = share**2 * variance + grain**2
    if oracle.plan.kind.sketched and not constraints.penalty_of(limits):
        negligible = negligible * _breadth(found, slope, step.gain)

    own = (xp.abs(move) <= accuracy * errors + ulps) | exact
    own &= xp.abs(slope) <= accuracy * noises + slope_blur
    silent = exempt | (noises == 0)
    if limits:  # the last digits decide which params are held, and an update may fall short by one
        free = vectors.ravel(constraints.free(limits, step.end))[0] != 0
        own |= ~free & (move != 0) & (xp.abs(move) <= ulps)
        silent |= ~free
        plain &= ~_changes_face(limits, at.params, step) | (step.gain <= EXACT**2 * negligible)
    short = (step.gain <= negligible) & (own | exempt).all() & (plain | slow)
    if not goal.steps:
        noiseless = variance * traits.rows + step.gain < (EXACT / 10 * explained) ** 2
        short |= noiseless & (norm <= PLAIN_TOL)
    quietest = xp.where(silent, xp.inf, own_variances).min()
    return Distance(
        level=(step.gain <= negligible) & (goal.tol is None),
        short=short & (goal.tol is None),
        negligible=negligible,
        quiet=vectors.ratio(quietest, variance, 1),
        near=((xp.abs(slope) <= noises + slope_blur) | exempt).all(),
        faded=faded.any(),
        vanished=fade.max() < traits.eps**0.25,
        dead=(fade.max() < traits.eps**0.5) & (norm < PLAIN_TOL**1.5) & (peak.max() > 0),
    )


def _accuracies(
    progress: Progress, norm: jax.Array, oracle: Oracle, goal: Goal
) -> tuple[jax.Array, jax.Array]:
    """In standard errors, for each param and for the whole step, at a gradient of this `norm`."""
    traits, slow = oracle.traits, progress.is_slow
    each = xp.where(progress.is_stuck, 2 * ACCURACY, vectors.scalar(ACCURACY, norm))
    no_shoulder = progress.convex | (traits.linear or not oracle.plan.kind.complete)
    each = xp.where(no_shoulder | slow, each, ACCURACY**3)
    whole = xp.where(slow, each, xp.minimum(each, ROW_SHARE * (traits.rows * traits.size) ** 0.5))
    if not goal.steps:
        whole = xp.where(norm <= PLAIN_TOL, LAST_ACCURACY * traits.size**0.5, whole)
        each = xp.where(norm <= PLAIN_TOL, xp.minimum(whole, 2 * LAST_ACCURACY), each)
    return each, whole


def _changes_face(limits: Constraints, params: Tree, step: Step) -> jax.Array:
    """Whether the step meets or leaves a corner. A sample's curvature may have halved it."""
    end = step.end
    if not limits.penalty:
        piece = constraints.piece(limits, params, step.slope)
        end = constraints.clip(vectors.add(end, step.move), *piece)
    corners = lambda point: (constraints.free(limits, point), vectors.each(lambda x: x == 0, point))
    pairs = zip(corners(params), corners(end), strict=True)
    return vectors.any_of([vectors.each(xp.not_equal, *pair) for pair in pairs])


def _breadth(found: Curvature, slope: jax.Array, gain: jax.Array) -> jax.Array:
    """The factor by which the gain may exceed what one axis is allowed.

    What is left of a wide fit is spread over many axes, so each parameter is right long before the
    whole step is as short. That holds only if the metric hides no valley.
    """
    axes = vectors.ratio(gain, xp.square(found.metric.whiten(slope)).max(), 1)
    return xp.where(found.share >= EXACT, xp.clip(axes, 1, (len(slope) / 1024) ** 2), 1)
