"""An optimizer's state in plain words."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.inspection import find, replace, unboxed
from spidersqn_jax.stages import MeasuredAutoState
from spidersqn_jax.stochastic import added_penalty, safeguard
from spidersqn_jax.stochastic.model import Model
from spidersqn_jax.stochastic.online import OnlineAutoState
from spidersqn_jax.stochastic.optimizer import AutoState
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.audit import Audit
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.online import OnlineSpiderState
from spidersqn_jax.transforms.sdlbfgs import SdLBFGSState
from spidersqn_jax.transforms.stalls import Cause

# The batch loss looks like a sum when its ratios to the full loss have a geometric mean above the
# first figure, and a product above the second, which one unlucky batch hardly reaches.
SUM_RATIO = 3.0
SUM_EVIDENCE = 8.0
# Two computations of one gradient may differ by this share of the largest batch gradient seen,
# since a loss may compute in bfloat16 whatever the params' dtype.
MISMATCH_TOLERANCE = 0.02
# At a solution a gradient may be all rounding error, of so many roundings of the params.
MISMATCH_ROUNDINGS = 8

_CAUSES = {
    Cause.PRECISION: (
        "the floating-point precision allows no further progress. Use float64 (jax_enable_x64), or "
        "centre any column whose mean is far larger than its spread."
    ),
    Cause.KINK: (
        "the slope jumps here: the loss has a kink, as abs, max and ReLU have. Smooth it. Give an "
        "L1 penalty as l1=, limits as bounds=, and a group lasso as penalty=."
    ),
    Cause.NO_DESCENT: (
        "the gradient promises a lower loss, but no step finds it. The curvature may change too "
        "quickly here, as in a network on raw columns: centre and scale them, or try another "
        "start. Check any gradient of your own."
    ),
    Cause.NO_MINIMUM: (
        "the loss seems to have no minimum: it levels off as the params grow, as on separable "
        "data. Add a penalty."
    ),
    Cause.PLATEAU: (
        "this is a plateau, where some of the params have lost their effect on the loss. Try "
        "another start or, if the loss has no minimum, as on separable data, add a penalty."
    ),
    Cause.UNKNOWN: "most likely the floating-point precision allows no further progress.",
}


def diagnose(state: optax.OptState) -> str:
    """Describe the curvature pairs, the estimator's error and any likely misuse, a line each.

    Lines that report a fault start with "Warning:". The evidence is gathered at refresh steps.
    Call it outside `jit`, and on one lane of a vmapped state.

    Examples:
        >>> opt = sq.spider_sqn(0.1, refresh_period=10)
        >>> print(sq.diagnose(opt.init(jnp.zeros(3))))
        Refreshes: 0.
        Curvature pairs: 0 offered, 0 skipped, 0 damped.
    """
    state = replace(unboxed(state), MeasuredAutoState, _with_cause)
    parts = find(state, (Audit, SdLBFGSState, Model, safeguard.SafeguardState))
    if not parts:
        return "This state holds no transformation of spidersqn_jax, so there is nothing to report."
    lines: list[str] = []
    for part in parts:
        counter = next(x for x in part if getattr(x, "dtype", None) == "int32")
        if isinstance(counter, jax.core.Tracer) or counter.ndim:
            raise ValueError(
                "diagnose needs the concrete state of one run: call it outside jit, and pick a "
                "lane of a vmapped state with jax.tree.map(lambda x: x[0], state)."
            )
        lines += _describe(part)
    lines += _describe_fronts(state)
    if not _finite(state):
        lines.append(
            "Warning: the params or the gradient estimate are not finite. Check the data, or try "
            "a lower learning rate."
        )
    return "\n".join(sorted(lines, key=lambda line: line.startswith("Warning")))


def _with_cause(state: MeasuredAutoState) -> AutoState:
    assert state.steps.front is not None
    guard = state.steps.safeguard
    cause = jnp.where(state.steps.front.adds, Cause.CHAINED.value, guard.cause)
    return state.steps._replace(safeguard=guard._replace(cause=cause))


def _finite(state: optax.OptState) -> bool:
    estimates = [part.estimate for part in find(state, (EstimatorState, OnlineSpiderState))]
    points = [part.last_params for part in find(state, SdLBFGSState)]
    return all(jnp.isfinite(x).all() for x in jax.tree.leaves((estimates, points)))


def _describe(part: object) -> Iterator[str]:
    if isinstance(part, Audit):
        yield from _describe_audit(part)
    elif isinstance(part, SdLBFGSState | Model):
        damped = part.damped if isinstance(part, SdLBFGSState) else 0
        offered = max(0, int(part.pairs))
        yield f"Curvature pairs: {offered} offered, {part.skipped} skipped, {damped} damped."
    elif isinstance(part, safeguard.SafeguardState):
        yield f"Epochs rolled back: {part.rejections}."
        if (cause := safeguard.cause(part)) == Cause.CHAINED:
            yield (
                "Warning: a transform in front does more than rescale the gradient. The test for "
                "convergence sees the loss alone, so that was ignored, and the run cannot "
                "converge. Put any penalty in the loss, and leave the transform out."
            )
        elif cause:
            yield f"Stalled: {_CAUSES[cause]}"
        if part.rejections and not math.isfinite(part.anchor_value):
            yield "Warning: the full loss or its gradient is not finite at the starting point."


def _describe_fronts(state: optax.OptState) -> Iterator[str]:
    if any(front.computes_grad and _mismatches(front) for front in find(state, Front)):
        yield (
            "Warning: the updates differ from the gradient of value_fn, in another way at each "
            "batch. Most likely value_fn uses another batch or random key than grads, unless a "
            "transform such as MultiSteps is the cause. Use prepare_step."
        )
    for front in (part.front for part in find(state, (AutoState, OnlineAutoState))):
        if not added_penalty.is_sure(front):
            yield (
                "What the transforms in front add to the gradient cannot be told from noise, so it "
                "was ignored. A weak penalty among them belongs in the loss."
            )
        elif not added_penalty.is_penalty(front):
            yield (
                "Warning: what the transforms in front add to the gradient does not act as a "
                "penalty does, so it was ignored. Put any penalty in the loss."
            )


def _mismatches(front: Front) -> jax.Array:
    """Whether what is added follows the batches, rather than the params."""
    floor = MISMATCH_ROUNDINGS * jnp.finfo(front.ss.dtype).eps * vectors.norm(front.last_params)
    least = MISMATCH_TOLERANCE * front.peak_square**0.5 + floor
    return front.error_square**0.5 > jnp.maximum(least, vectors.norm(front.penalty_grad))


def _describe_audit(audit: Audit) -> Iterator[str]:
    yield f"Refreshes: {audit.refreshes}."
    error = float(audit.estimator_error)
    if not math.isfinite(error):
        yield "Estimator error at the last refresh: not finite."
    elif error > 0:
        yield f"Estimator error at the last refresh: {error:.2g} times the gradient's norm."
    total, count = float(audit.log_loss_ratio), int(audit.loss_ratios)
    bar = max(math.log(SUM_EVIDENCE), count * math.log(SUM_RATIO))
    if total > bar and not audit.opposite_losses:
        yield (
            f"Warning: value_fn is about {math.exp(total / count):.3g} times full_value_fn. Most "
            "likely the batch loss is a sum where the full loss is a mean. Make both a mean. "
            "With BatchNorm, it may only be the noise of a small batch's statistics."
        )
