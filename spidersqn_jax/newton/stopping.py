"""Whether the step that is left is too short to matter. The test reads, and changes nothing."""

import enum
from typing import NamedTuple, Self

import jax

from spidersqn_jax.newton.interfaces import Curvature, Findings, Noise, Oracle, Point
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if

# The step that is left is under this share of a standard error. After any negative curvature it
# is under the cube of that while the run makes progress, since a shoulder can look like a minimum.
ACCURACY = 0.1
# The error of a few operations, in roundings.
ROUNDINGS = 4
# A fit counts as exact only if rounding leaves its predictions this accurate.
EXACT = 0.01
# A slope of so many standard errors is real.
SIGNIFICANT = 4
# A run has stalled after so many iterations without progress.
PATIENCE = 12


class Verdict(enum.IntEnum):
    """A run goes on after those before `CONVERGED`."""

    FAR = 0
    UNSURE = 1  # the noise must be measured anew, to tell
    SADDLE = 2
    CONVERGED = 3
    NO_DESCENT = 4
    PRECISION = 5  # the loss slopes along an axis that rounding hides
    PLATEAU = 6  # params have lost their effect, or the loss has no minimum
    NON_FINITE = 7


class Progress(NamedTuple):
    """What the test remembers of the run."""

    convex: jax.Array  # whether no measurement has found negative curvature
    idle: jax.Array  # the iterations since the loss fell or the gain halved
    gain: jax.Array  # that the model promised then

    @classmethod
    def start(cls, params: jax.Array) -> Self:
        return cls(xp.array(True), xp.int32(0), vectors.scalar(xp.inf, params))

    def after(self, found: Findings, gain: jax.Array, fell: jax.Array) -> Self:
        convex = self.convex & ~found.downhill.any()
        new, old = (0 * self.idle, gain), (self.idle + 1, self.gain)
        return type(self)(convex, *vectors.where(fell | (gain < self.gain / 2), new, old))


def rounding(at: Point, noise: Noise) -> jax.Array:
    """Of the loss: its own, and what that of the params does to it."""
    slopes, eps = vectors.column_norms(noise.grads) + xp.abs(at.grad), xp.finfo(at.value.dtype).eps
    size = ROUNDINGS * xp.abs(at.value) + vectors.dot(slopes, xp.abs(at.params))
    return ROUNDINGS * eps * size


def judge(
    oracle: Oracle,
    at: Point,
    step: jax.Array,
    curvature: Curvature,
    noise: Noise,
    progress: Progress,
    fresh: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The verdict, and the passes that it took. To converge, the noise must be `fresh`."""
    found, eps = curvature.found, xp.finfo(step.dtype).eps
    fade = vectors.ratio(found.scales, found.peak)
    # Beside the others, such a param has no effect that the loss has digits for. That is so for a
    # category whose rows all have one label.
    faded = (fade <= eps**0.5 * fade.max()) & (found.peak > 0)
    accuracy = xp.where(progress.convex | (progress.idle > 1), ACCURACY, ACCURACY**3)
    short, negligible = _is_short(at, step, curvature, noise, accuracy, faded, oracle.rows)
    there = short & fresh & found.whole

    doubted, no = there & found.flat.any(), xp.array(False)
    hidden = run_if(doubted, lambda: _slopes(oracle, at, found.flat, noise, negligible), no)
    # Where the curvature has died away, the classes may be separable.
    vanished = there & (fade.max() < eps**0.25)
    endless = run_if(vanished, lambda: oracle.value_and_grad(2 * at.params)[0] <= at.value, no)

    verdict = xp.int32(Verdict.FAR)
    for applies, other in [  # later rows take precedence
        (~fresh & (short | (progress.idle == PATIENCE // 2)), Verdict.UNSURE),
        (fresh & short & found.downhill.any(), Verdict.SADDLE),
        ((progress.idle >= PATIENCE) | ~xp.isfinite(step).all(), Verdict.NO_DESCENT),
        (there, Verdict.CONVERGED),
        (hidden, Verdict.PRECISION),
        (endless | (there & faded.any() & ~progress.convex), Verdict.PLATEAU),
        (~xp.isfinite(at.value + 0 * at.grad.sum()), Verdict.NON_FINITE),
    ]:
        verdict = xp.where(applies, xp.int32(other), verdict)
    return verdict, doubted.astype(step.dtype) + vanished


def _slopes(
    oracle: Oracle, at: Point, step: jax.Array, noise: Noise, least: jax.Array
) -> jax.Array:
    """Whether the loss does, along a flat axis. Terms that cancel may round alike in every row."""
    slope, error = oracle.slope(at.params, step)
    terms = vectors.dot(xp.abs(step), vectors.column_norms(noise.grads)) * oracle.rows**0.5
    bias = 0 if oracle.linear else xp.finfo(step.dtype).eps * terms
    return -slope > xp.maximum(SIGNIFICANT * error + bias, least)


def _is_short(
    at: Point,
    step: jax.Array,
    curvature: Curvature,
    noise: Noise,
    accuracy: jax.Array,
    faded: jax.Array,
    rows: int,
) -> tuple[jax.Array, jax.Array]:
    """The whole step is held to the mean standard error, and each param to its own.

    Those rest on the curvature, whose sample may be poor. So each slope is held to its noise too.
    The second result is the most that the whole step may gain.
    """
    ulps = ROUNDINGS * xp.finfo(step.dtype).eps * xp.abs(at.params)
    scales, steps = curvature.found.scales, curvature.solve(noise.grads)
    errors, spreads = map(vectors.column_norms, (steps, noise.grads))
    variance, grain = -xp.sum(steps * noise.grads) / len(step), vectors.norm(scales * ulps)
    negligible = accuracy**2 * variance + grain**2

    slope_blur, step_blur = curvature.blur(ulps)
    # Rounding excuses a long step only where it is all the noise there is. Otherwise it would
    # excuse several standard errors along nearly collinear columns.
    exact = xp.maximum(errors * rows**0.5, xp.abs(step)) <= step_blur
    exact &= grain < EXACT * curvature.norm(at.params)
    own = (xp.abs(step) <= accuracy * errors + ulps) | exact
    own &= xp.abs(at.grad) <= accuracy * spreads + slope_blur
    penalised = noise.penalty > scales / 2**0.5  # it then has too little noise of its own
    whole = -vectors.dot(at.grad, step) <= negligible
    return whole & (own | faded | penalised).all(), negligible
