"""Whether a point may stand for the minimum next to it, and the loss is what it was taken for."""

import enum
from typing import NamedTuple

import jax

from spidersqn_jax.inference import products
from spidersqn_jax.inference.axes import Space
from spidersqn_jax.inference.newton import Minimum, Point
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.transforms import constraints, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.linalg import matmul

# A point may be this many standard errors from the minimum or, if that is more, the second number
# along each axis on average. An exact fit may be off by so many roundings of the params.
STANDARD_ERRORS, MEAN_STANDARD_ERRORS, PARAM_ROUNDINGS = 1.0, 0.5, 16
# No one parameter may be off by more of its own than these. Two rows that it fits exactly give 1.4.
OWN_ERRORS = 1.5
# Over a step of so many standard errors, a smooth loss's slope changes by less than the second
# number times what its Hessian says.
SHORT_STEP, MOST_CHANGE = 0.1, 2
# The single rows of a mean give its value to so many roundings, and its minimum to a short step.
MEAN_ROUNDINGS = 1000


class Fault(enum.IntEnum):
    NONE = 0
    OUTSIDE = 1
    NOT_FINITE = 2
    NOT_A_MEAN = 3
    FAR = 4
    SADDLE = 5
    KINK = 6
    EXTREME = 7
    ONE_CLUSTER = 8


class Noise(NamedTuple):
    """How the minimum varies, along `axes` of curvature 1."""

    axes: jax.Array
    covariance: jax.Array
    variance: jax.Array  # along one of them, on average
    rounding: jax.Array  # the decrement that rounding the params leaves
    furthest: jax.Array  # the most of its own standard errors by which any parameter is off


class Verdict(NamedTuple):
    fault: jax.Array  # the first that applies
    distance: jax.Array  # from the minimum, in standard errors


def roundings(params: jax.Array, space: Space, eps: float) -> jax.Array:
    """The decrement that rounding each parameter leaves."""
    return xp.square(xp.where(space.free, PARAM_ROUNDINGS * eps * params * space.scales, 0))


def judge(
    evaluator: Evaluator,
    start: Point,
    found: Minimum,
    noise: Noise,
    robust: bool,
    others: dict[Fault, jax.Array],
) -> Verdict:
    limits, size = evaluator.constraints, found.space.free.sum().astype(start.grad.dtype)
    errors = xp.maximum(STANDARD_ERRORS**2, MEAN_STANDARD_ERRORS**2 * size)
    allowed = errors * noise.variance + noise.rounding
    decrement = found.sure_decrement + _held_decrement(evaluator, found, noise.axes)
    faults = {
        Fault.OUTSIDE: constraints.is_outside(limits, start.params) if limits else False,
        Fault.NOT_FINITE: ~xp.isfinite(start.value + found.decrement),
        Fault.NOT_A_MEAN: ~_is_mean(evaluator, found, noise.axes, allowed, robust),
        Fault.FAR: ~(decrement <= allowed) | (noise.furthest > OWN_ERRORS),
        Fault.SADDLE: found.saddle,
        Fault.KINK: _has_kinks(evaluator, found, noise),
    } | others
    first = xp.select(list(faults.values()), list(map(int, faults)), int(Fault.NONE))
    return Verdict(first, xp.fmax(xp.sqrt(decrement / noise.variance), noise.furthest))


def _held_decrement(evaluator: Evaluator, found: Minimum, axes: jax.Array) -> jax.Array:
    """What freeing each parameter on a bound would add to the decrement, if it pulls inwards."""
    if evaluator.constraints is None:
        return xp.zeros_like(found.decrement)
    (params, _, grad), space = found.at, found.space
    least = constraints.subgradient(evaluator.constraints, params, grad)
    pull = constraints.only(~space.free, least)
    own = xp.diagonal(found.hessian)
    shared = xp.square(matmul(space.only_free(found.hessian), axes.T)).sum(1)
    curvature = xp.maximum(own - shared, space.eps**0.5 * xp.abs(own))
    return xp.where(xp.abs(pull) > 0, pull**2 / curvature, 0).sum()


def _is_mean(
    evaluator: Evaluator, found: Minimum, axes: jax.Array, allowed: jax.Array, robust: bool
) -> jax.Array:
    """Whether the loss is one over its rows or chunks, where its graph does not show that."""
    objective, (params, value, grad) = evaluator.objective, found.at
    if objective.form.split or not robust:
        checks = objective.needs_cross_check
        return evaluator.passes_cross_check(params, value) if checks else xp.array(True)
    mean, size, mean_grad = evaluator.run(products.of_single_rows, params)
    gap = matmul(axes, constraints.only(found.space.free, mean_grad - grad))
    same_value = xp.abs(mean - value) <= MEAN_ROUNDINGS * found.space.eps * size
    return same_value & (vectors.dot(gap, gap) <= SHORT_STEP**2 * allowed)


def _has_kinks(evaluator: Evaluator, found: Minimum, noise: Noise) -> jax.Array:
    """Whether the Hessian misses much of the curvature, as it does all of a hinge's."""
    (params, _, grad), sums = found.at, noise.covariance.sum(1)
    along = sums * vectors.ratio(SHORT_STEP, xp.sqrt(xp.abs(sums.sum())))
    step = matmul(along, noise.axes)
    end = constraints.project(evaluator.constraints, params + step)
    smooth = MOST_CHANGE * vectors.dot(along, along) + noise.rounding
    change = evaluator.value_and_grad(end)[1] - grad
    # The slope of a parameter that stays on a bound may be infinite.
    steep = vectors.dot(end - params, xp.where(end == params, 0, change)) > smooth
    # A bound would turn the step, and along an undetermined valley it may be long.
    return steep & (end == params + step).all() & ~found.undetermined.any()
