"""The covariance at the minimum next to a point."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.inference import faults, newton, products, totals
from spidersqn_jax.inference.axes import same_block
from spidersqn_jax.inference.clusters import Clusters
from spidersqn_jax.inference.faults import Fault
from spidersqn_jax.inference.newton import Minimum, Point
from spidersqn_jax.problem import hessians
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.transforms import backend, constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul

# Where the rows scatter less than this share of their mean along a parameter, rounding along the
# others would hide it. It is then measured by itself.
QUIET_SHARE = 1e-2
# A variance is imprecise if rounding makes up more than this share of it. The rounding of the
# last product is of that order too, but can be ten times as large.
ROUNDED_SHARE = 0.005
# Roundings may cancel by chance, so that share is the largest for so many patterns of them.
PROBES = 4
# An axis lies within one cluster if the clusters' angles vary by less than this along it.
NESTED_VARIANCE = 0.02
# A parameter may have this share of its variance from such axes, which its error leaves out.
NESTED_SHARE = 0.05
# Multiples of this angle spread evenly around the circle.
GOLDEN_ANGLE = math.pi * (3 - 5**0.5)
# A parameter that has this share of its variance from a penalty may vary by the pooled dispersion.
PENALTY_SHARE = 0.1
# A maximum is steady if so many rows are near it.
EXTREME_ROWS = 4
# A row is near if its value, as the maximum, would move no parameter by so many standard errors.
EXTREME_ERRORS = 0.5

# From steps in the params, as rows, to the covariance of the rows' slopes along them.
Scatter = Callable[[jax.Array], jax.Array]


class Estimate(NamedTuple):
    covariance: jax.Array  # all NaN after a fault
    undetermined: jax.Array  # these params have an infinite variance
    imprecise: jax.Array  # and these have NaN
    nested: jax.Array  # as do these
    clusters: jax.Array  # their number
    verdict: faults.Verdict


def estimate(
    evaluator: Evaluator,
    params: jax.Array,
    robust: bool,
    clusters: Clusters | None,
    eps: jax.Array,
    params_eps: float,
) -> Estimate:
    """For `params` that are one vector and were rounded to `params_eps`, and a loss to `eps`."""
    objective, limits = evaluator.objective, evaluator.constraints
    start, rows = Point(params, *evaluator.value_and_grad(params)), float(objective.rows.count)
    free = constraints.free(limits, params) if limits else xp.ones(len(params), bool)
    found = newton.find(evaluator, start, free, eps)
    counted, felt = (vectors.scalar(x, params) for x in (rows, 0))
    if objective.scalar_sums and not robust:
        counted = evaluator.run(products.weighted_rows, params)
    if clusters:
        felt = evaluator.run(products.felt_clusters, params, found.free_basis.sum(0), clusters)

    # In the basis, H is I. So is G, if the loss is a log-likelihood whose model is true.
    basis, undetermined, imprecise = found.free_basis, found.undetermined, free & ~free
    axes, scatter = matmul(found.projection, basis), found.projection
    dispersion, inverse = vectors.scalar(1, params), matmul(axes.T, axes)
    along = functools.partial(_scatter, evaluator, found)
    if robust or objective.form.split:
        scatter = matmul(found.projection, matmul(along(basis), found.projection))
        count = xp.round(xp.trace(found.projection)) - (~free).sum().astype(params.dtype)
        dispersion = vectors.ratio(xp.trace(scatter), count, 1.0)
        relative = lambda steps: along(steps) / dispersion
        unfelt = lambda: _unfelt(evaluator, found, axes, scatter / dispersion, relative)
        undetermined = undetermined | run_if(found.weak & (dispersion > 0), unfelt, imprecise)
    covariance, steady, nested = inverse / counted, xp.array(True), imprecise
    variances = dispersion * xp.diagonal(inverse) / rows
    if robust:
        covariance = matmul(axes.T, matmul(scatter, axes))
        quiet = xp.diagonal(covariance) < QUIET_SHARE * dispersion * xp.diagonal(inverse)
        apart = lambda: _apart(evaluator, found, inverse, quiet, clusters)
        wanted = clusters is not None or (quiet & ~undetermined).any()
        covariance, imprecise = run_if(wanted, apart, (covariance, imprecise))
        nested = _nested(evaluator, found, axes, clusters) if clusters else nested
        covariance = covariance / rows * (1 + vectors.ratio(1, xp.maximum(felt - 1, 0)))
        variances = xp.diagonal(covariance)
        if totals.has_extremes(objective):
            steps = xp.where(undetermined[:, None], 0, inverse)
            steady = _has_steady_extremes(evaluator, found, steps, variances)

    found = found._replace(undetermined=undetermined)
    roundings = faults.roundings(params, found.space, params_eps)
    spreads = variances, dispersion / rows, roundings
    # Rounding that blurs a parameter's error also blurs its distance from the minimum.
    sharp = found._replace(undetermined=undetermined | imprecise)
    furthest = _furthest(evaluator, start, sharp, inverse, *spreads, robust)
    noise = faults.Noise(axes, scatter / rows, dispersion / rows, roundings.sum(), furthest)
    others = {Fault.EXTREME: ~steady, Fault.ONE_CLUSTER: bool(clusters) & (felt < 2)}
    verdict = faults.judge(evaluator, start, found, noise, robust, others)
    sound = verdict.fault == int(Fault.NONE)
    known = free & ~undetermined & sound
    nested, imprecise = nested & known, imprecise & ~nested & known
    known &= ~(nested | imprecise)
    variances = xp.where(known, xp.maximum(xp.diagonal(covariance), 0), xp.nan)
    variances = xp.where(undetermined & sound, xp.inf, variances)
    covariance = xp.where(known[:, None] & known[None], (covariance + covariance.T) / 2, xp.nan)
    covariance = xp.where(xp.eye(len(free), dtype=bool), variances[None], covariance)
    return Estimate(covariance, undetermined, imprecise, nested, felt, verdict)


def _scatter(
    evaluator: Evaluator, found: Minimum, steps: jax.Array, clusters: Clusters | None = None
) -> jax.Array:
    (point, _, grad), free = found.at, found.space.free
    extended, changes = evaluator.run(products.scatter, point, grad, steps, clusters)
    kept = xp.concatenate([free, xp.ones(changes.shape[1] - len(free), bool)])
    return found.space.symmetric(steps, matmul(xp.where(kept[None], changes, 0), extended.T))


def _apart(
    evaluator: Evaluator,
    found: Minimum,
    inverse: jax.Array,
    quiet: jax.Array,
    clusters: Clusters | None,
) -> tuple[jax.Array, jax.Array]:
    """H^-1 G H^-1 from each parameter's own row of H^-1, and which `quiet` ones rounding blurs.

    The error of such a row lets the noise of louder rows in. One step of iterative refinement is
    as large as that error. The rounding of each row's slope lets more in, as much as a change of
    the last digits would.
    """
    space = found.space
    own = lambda steps: xp.where(same_block(found.hessian, space.free), steps, 0)
    steps = own(inverse)
    covariance = _scatter(evaluator, found, steps, clusters)

    def blurred() -> jax.Array:
        images = space.only_free(evaluator.run(hessians.on_all_rows, found.at.params, steps))
        errors = own(matmul(xp.eye(len(steps), dtype=steps.dtype) - images, steps))

        def probe(count: jax.Array, most: jax.Array) -> jax.Array:
            signs = xp.cos((1 + count) * xp.arange(len(steps))).astype(steps.dtype)
            rounded = errors + space.eps / 2 * signs[None] * steps
            return xp.maximum(most, xp.diagonal(_scatter(evaluator, found, rounded, clusters)))

        leaks = backend.fori_loop(0, PROBES, probe, xp.zeros_like(steps[0]))
        return quiet & (leaks > ROUNDED_SHARE * xp.diagonal(covariance))

    return covariance, run_if(quiet.any(), blurred, quiet)


def _nested(evaluator: Evaluator, found: Minimum, axes: jax.Array, clusters: Clusters) -> jax.Array:
    """The params that vary along axes which one cluster alone decides, as it does its own dummy.

    The fit makes that cluster's sum of slopes 0, whatever its noise. To find such axes, each
    cluster gets a point on a circle. Their mean, weighted by the curvature, is on it only there.
    """
    angles = GOLDEN_ANGLE * xp.arange(len(clusters.used), dtype=axes.dtype) % (2 * math.pi)

    def add(turn: jax.Array, variance: jax.Array) -> jax.Array:
        weights = xp.cos(angles + turn * (math.pi / 2)).astype(axes.dtype)
        changes = evaluator.run(products.weighted_hessian, found.at.params, axes, clusters, weights)
        mean = found.space.symmetric(axes, matmul(found.space.only_free(changes), axes.T))
        return variance - matmul(mean, mean)

    sizes, turn = linalg.eigh(backend.fori_loop(0, 2, add, xp.eye(len(axes), dtype=axes.dtype)))
    squares, alone = xp.square(matmul(turn.T, axes)), xp.abs(sizes) < NESTED_VARIANCE
    return xp.where(alone[:, None], squares, 0).sum(0) > NESTED_SHARE * squares.sum(0)


def _unfelt(
    evaluator: Evaluator, found: Minimum, axes: jax.Array, scatter: jax.Array, along: Scatter
) -> jax.Array:
    """The params on weak axes along which no row has a gradient, given the `scatter` along `axes`.

    Their curvature is that of a tiny penalty, or is rounding that errs the same way in many rows.
    """
    space, form = found.space, evaluator.objective.form
    own = xp.abs(xp.diagonal(along(xp.diag(space.free / space.scales))))
    of_rows = space._replace(scales=xp.sqrt(own) * space.scales)
    sizes, turn = linalg.eigh(scatter)
    # Rows that are merely quiet are told from none once the loud axes are out of the way.
    axes, loud = matmul(turn.T, axes), xp.abs(sizes) > space.resolution(sizes)
    rest = xp.where(loud[:, None] | loud[None], 0, along(axes))
    sizes, turn = linalg.eigh(rest + xp.diag(loud * 2 * space.resolution(sizes)))
    axes, loud = matmul(turn.T, axes), matmul(xp.square(turn.T), loud.astype(turn.dtype)) > 0.5
    weak = xp.minimum(of_rows.sure_curvature(axes), space.sure_curvature(axes)) > 1
    unfelt = weak & ~loud & (xp.abs(sizes) <= of_rows.least_curvature(axes))
    if form.split and form.split.linear:  # no terms cancel within a row, so that leaves the penalty
        unfelt &= evaluator.run(products.penalty, found.at.params, axes) > 0.5
    return space.moved(axes, unfelt)


def _furthest(
    evaluator: Evaluator,
    start: Point,
    found: Minimum,
    inverse: jax.Array,
    variances: jax.Array,
    pooled: jax.Array,
    roundings: jax.Array,
    robust: bool,
) -> jax.Array:
    """The most standard errors of its own by which any parameter at the `start` is off."""
    free, rows = found.space.free, float(evaluator.objective.rows.count)
    blocks, own = same_block(found.hessian, free), xp.diagonal(inverse)
    steps = xp.where(blocks, inverse, 0)
    gaps = start.params - found.at.params + matmul(steps, xp.where(free, found.at.grad, 0))
    least = own * xp.where(blocks, roundings[None], 0).sum(1)
    squares = lambda x: xp.where(free & ~found.undetermined, vectors.ratio(gaps**2, x + least), 0)

    def without_exact_fits() -> jax.Array:
        """The rows of an exact fit scatter as widely as it is off, and a penalty's not at all."""
        wider = xp.diagonal(_scatter(evaluator, found._replace(at=start), steps)) / rows
        if evaluator.objective.form.split:
            held = evaluator.run(products.penalty, start.params, steps)
            wider += xp.where(held > PENALTY_SHARE * own, pooled * own, 0)
        return squares(xp.maximum(variances, wider)).max()

    most = squares(variances).max()
    return xp.sqrt(run_if(robust and most > faults.OWN_ERRORS**2, without_exact_fits, most))


def _has_steady_extremes(
    evaluator: Evaluator, found: Minimum, inverse: jax.Array, variances: jax.Array
) -> jax.Array:
    """Whether a new sample would move no maximum or minimum over the rows by enough to matter."""
    point, _, grad = found.at
    effects = evaluator.run(products.scatter, point, grad, inverse, None).steps[:, len(point) :]
    effects = vectors.ratio(xp.abs(effects), xp.sqrt(xp.abs(variances))[:, None]).max(0)
    return evaluator.run(products.rivals, point, EXTREME_ERRORS / effects) >= EXTREME_ROWS
