"""Moves that the driver makes itself, where steps from local curvature would fail."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.data import samplers
from spidersqn_jax.drivers.problem.objective import Objective
from spidersqn_jax.drivers.stopping import Checked
from spidersqn_jax.drivers.survey import samples
from spidersqn_jax.drivers.survey.measurement import Measurement
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import region
from spidersqn_jax.transforms.vectors import Tree

# A line search tries 2 Newton steps, then longer strides while they help, so many at most.
STRIDE_GROWTH, MOST_STRIDES = 1.25, 20
# The search for negative curvature ends after so many products, or when less than this share of
# one axis's part is left to explain.
MOST_PRODUCTS, RESIDUAL = 16, 0.1
# Curvature under this share of the measured one is none.
FLAT = 1e-3
# Steps along negative curvature aim to lower the loss by these shares of its size.
FALLS = (1e-2, 1e-4, 1e-6)
# A parameter that seems to do nothing is moved by this much, to see whether that lasts.
NUDGE = 0.1


def best_stride(
    value_fn: Callable[[jax.Array], jax.Array], params: Tree
) -> tuple[jax.Array, jax.Array]:
    """The number of Newton steps at which `value_fn` stops falling, and the evaluations made.

    Far up an exponential, as with a log link from a start at 0, each Newton step gains one unit.
    """

    def further(carry: Tree) -> Tree:
        best, lowest, stride, count, _ = carry
        value = value_fn(stride)
        longer, falls = jnp.maximum(stride + 1, STRIDE_GROWTH * stride), value < lowest
        goes_on = falls & (count + 1 < MOST_STRIDES)
        return jnp.where(falls, stride, best), value, longer, count + 1, goes_on

    zero = vectors.scalar(0, params)
    start = zero, zero + jnp.inf, zero + 2, jnp.int32(0), jnp.array(True)
    best, _, _, count, _ = lax.while_loop(lambda carry: carry[-1], further, start)
    return best, count


class Surroundings(NamedTuple):
    """What lies around a point whose gradient has vanished."""

    lower: jax.Array  # whether `point` has a lower loss: it was a saddle or a maximum
    point: optax.Params
    level: jax.Array  # whether it is on a plateau
    passes: jax.Array


def look_around(
    objective: Objective,
    at: Checked,
    grad: Tree,
    slopes: Tree,
    measured: Measurement,
    budget: jax.Array,
    least_gap: jax.Array,
) -> Surroundings:
    """Search for a way down, within a `budget` of passes. A gap under `least_gap` is none.

    `grad` is the loss's gradient, and `slopes` the objective's gradient or subgradient.
    """
    params, axes, blank = at.params, measured.curvature, vectors.norm(measured.diagonal) == 0
    constraints, loose, movable = objective.constraints, None, None
    if constraints is not None:
        loose = corners.loose(constraints, params, grad)
        movable = jax.tree.map(jnp.logical_or, corners.free(constraints, params), loose)
    whiten, unwhiten = region.whitening(axes, movable)

    def product(x: Tree) -> tuple[Tree, Tree]:
        change = objective.mean_of(
            lambda fn: samples.hessian_times(fn, params, unwhiten(x), constraints), params
        )
        return whiten(change), change

    noise = corners.only(movable, samplers.noise(vectors.widen(params), jnp.uint32(0)))
    # A matrix has seen every valley, but a diagonal misses those of nearly collinear columns.
    flat = jnp.where(blank, 0, FLAT if objective.form.dense else FLAT**2)
    direction, change, bend, products = _least_bend(
        product, noise, flat, jnp.minimum(budget, MOST_PRODUCTS)
    )
    way = vectors.scale(vectors.ratio(1, vectors.norm(direction)), unwhiten(direction))
    way = jax.tree.map(lambda x, c: jnp.where(c == 0, 0, x), way, change)  # a frozen leaf stays
    slope, size = vectors.dot(slopes, way), jnp.where(at.value == 0, 1, jnp.abs(at.value))
    newton = -vectors.ratio(slope, jnp.maximum(bend, flat))
    saddle = bend < -jnp.where(blank, 0, FLAT)
    valley = (-slope * newton > least_gap) & (not objective.form.dense)
    lengths = jnp.sqrt(vectors.ratio(2 * size * jnp.array(FALLS, size.dtype), -bend))
    inwards = 0 if loose is None else vectors.dot(loose, way)
    heading = jnp.where(inwards != 0, inwards, -slope)
    lengths = jnp.where(saddle, jnp.copysign(lengths, heading), jnp.where(valley, newton, NUDGE))
    idle = jax.tree.map(lambda x: (x == 0).astype(x.dtype), measured.diagonal)
    idle = corners.only(movable, idle)
    step = optax.tree.where(saddle | valley, way, optax.tree.mul(idle, noise))
    trials = jnp.where(saddle, len(FALLS), valley | (optax.tree.sum(idle) > 0))
    bar = at.value - jnp.maximum(least_gap / 4, 4 * jnp.finfo(size.dtype).eps * jnp.abs(at.value))

    def attempt(found: Surroundings) -> Surroundings:
        point = corners.project(constraints, along(params, lengths[found.passes], step))
        value, grad = objective.value_and_grad(point)
        value = corners.penalised(constraints, point, value)
        grad = corners.subgradient(constraints, point, grad)
        woke = (bend <= flat) & (vectors.norm(optax.tree.mul(idle, grad)) > 0)
        return Surroundings(
            (value < bar) & (saddle | valley), point, found.level | woke, found.passes + 1
        )

    start = Surroundings(jnp.array(False), params, blank & (bend <= 0), jnp.int32(0))
    trying = lambda x: ~x.lower & (x.passes < trials) & (products + x.passes + 1 <= budget)
    found = lax.while_loop(trying, attempt, start)
    return found._replace(passes=found.passes + products)


def along(params: Tree, length: jax.Array, step: Tree) -> Tree:
    return vectors.cast_like(vectors.add_scaled(vectors.widen(params), length, step), params)


def _least_bend(
    product: Callable[[Tree], tuple[Tree, Tree]], start: Tree, flat: jax.Array, most: jax.Array
) -> tuple[Tree, Tree, jax.Array, jax.Array]:
    """Conjugate gradients' last direction, `product`'s second result, the bend, and the count.

    From a random vector, they cannot converge without meeting any negative or `flat` curvature.
    """

    def step(carry: Tree) -> Tree:
        residual, direction, _, _, count = carry
        image, extra = product(direction)
        bend, square, length = vectors.dots(
            (direction, image), (residual, residual), (direction, direction)
        )
        new = vectors.add_scaled(residual, -vectors.ratio(square, bend), image)
        following = vectors.add_scaled(new, vectors.ratio(vectors.dot(new, new), square), direction)
        return (
            new,
            optax.tree.where(bend > 0, following, direction),
            extra,
            bend / length,
            count + 1,
        )

    def unfinished(carry: Tree) -> jax.Array:
        residual, _, _, bend, count = carry
        left = vectors.dot(residual, residual) > RESIDUAL**2
        return (bend > flat) & left & (count + 1 <= most)

    carry = start, start, start, vectors.scalar(1, start), jnp.int32(0)
    return lax.while_loop(unfinished, step, carry)[1:]
