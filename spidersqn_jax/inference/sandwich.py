"""The covariance at the minimum next to a point."""

from typing import NamedTuple

import jax

from spidersqn_jax.inference import faults, newton, products
from spidersqn_jax.inference.axes import Space, same_block
from spidersqn_jax.inference.newton import Point
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.transforms import constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul

# Where the rows scatter less than this share of their mean along a parameter, rounding along the
# others would hide it. It is then measured by itself.
QUIET_SHARE = 1e-2


class Estimate(NamedTuple):
    covariance: jax.Array  # all NaN after a fault
    undetermined: jax.Array
    verdict: faults.Verdict


def estimate(
    evaluator: Evaluator, params: jax.Array, robust: bool, eps: jax.Array, params_eps: float
) -> Estimate:
    """For `params` that are one vector and were rounded to `params_eps`, and a loss to `eps`."""
    objective, limits = evaluator.objective, evaluator.constraints
    start, rows = Point(params, *evaluator.value_and_grad(params)), float(objective.rows.count)
    free = constraints.free(limits, params) if limits else xp.ones(len(params), bool)
    found = newton.find(evaluator, start, free, eps)
    weights = products.Weights(xp.zeros(0, bool), vectors.scalar(rows, params))
    if objective.scalar_sums:
        weights = evaluator.run(products.weights, params)

    def scatter_times(steps: jax.Array) -> jax.Array:
        point, _, grad = found.at
        changes = evaluator.run(products.scatter, point, grad, weights.divisor, steps)
        return found.space.only_free(changes)

    # In the basis, H is I. So is G, if the loss is a log-likelihood whose model is true.
    basis, undetermined = found.free_basis, found.undetermined
    axes, scatter = matmul(found.projection, basis), found.projection
    dispersion, inverse = vectors.scalar(1, params), matmul(axes.T, axes)
    if robust or objective.form.split:
        scatter = found.space.along(basis, scatter_times(basis))
        scatter = matmul(found.projection, matmul(scatter, found.projection))
        count = xp.round(xp.trace(found.projection)) - (~free).sum().astype(params.dtype)
        dispersion = vectors.ratio(xp.trace(scatter), count, 1.0)

        def unfelt() -> jax.Array:
            own = xp.diagonal(scatter_times(xp.diag(free / found.space.scales)))
            variances = xp.abs(own) * found.space.scales / dispersion
            return _unfelt(found.space, axes, scatter / dispersion, variances)

        undetermined = undetermined | run_if(found.weak & (dispersion > 0), unfelt, free & ~free)
    if robust:
        covariance = matmul(axes.T, matmul(scatter, axes))
        quiet = xp.diagonal(covariance) < QUIET_SHARE * dispersion * xp.diagonal(inverse)

        def apart() -> jax.Array:
            steps = xp.where(same_block(found.hessian, free), inverse, 0)
            return matmul(scatter_times(steps), steps)

        covariance = run_if((quiet & ~undetermined).any(), apart, covariance) / rows
    else:
        covariance = inverse / weights.nonzero

    rounding = faults.rounding(params, found.space, params_eps)
    noise = faults.Noise(axes, scatter / rows, dispersion / rows, rounding)
    verdict = faults.judge(
        evaluator, start, found._replace(undetermined=undetermined), noise, robust
    )
    sound = verdict.fault == int(faults.Fault.NONE)
    known = free & ~undetermined & sound
    variances = xp.where(known, xp.maximum(xp.diagonal(covariance), 0), xp.nan)
    variances = xp.where(undetermined & sound, xp.inf, variances)
    covariance = xp.where(known[:, None] & known[None], (covariance + covariance.T) / 2, xp.nan)
    covariance = xp.where(xp.eye(len(free), dtype=bool), variances[None], covariance)
    return Estimate(covariance, undetermined, verdict)


def _unfelt(space: Space, axes: jax.Array, scatter: jax.Array, variances: jax.Array) -> jax.Array:
    """The params on weak axes along which no row has a gradient.

    Their curvature is that of a tiny penalty, or is rounding that errs the same way in many rows.
    The gradients have these `variances` along the params, and cancel along such an axis.
    """
    sizes, turn = linalg.eigh(scatter)
    axes, of_rows = matmul(turn.T, axes), space._replace(scales=xp.sqrt(variances))
    least = xp.maximum(of_rows.least_curvature(axes), space.resolution(sizes))
    weak = xp.minimum(of_rows.sure_curvature(axes), space.sure_curvature(axes)) > 1
    return space.moved(axes, weak & (xp.abs(sizes) <= least))
