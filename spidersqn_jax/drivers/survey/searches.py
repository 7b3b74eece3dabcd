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
from spidersqn_jax.transforms.auto.safeguard import SURE_ROUNDINGS
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

Linear = Callable[[Tree], Tree]

# A line search tries 2 Newton steps, then longer strides while they help, so many at most.
STRIDE_GROWTH, MOST_STRIDES = 1.25, 20
# The search for negative curvature ends after so many products, or when less than this share of
# one axis's part is left to explain.
MOST_PRODUCTS, RESIDUAL = 16, 0.1
# Curvature under this share of the measured one is none.
FLAT = 1e-3
# Steps along negative curvature aim to lower the loss by these shares of its size, and last by just
# enough to count.
FALLS = (1e-2, 1e-4, 0.0)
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
    noise = corners.only(movable, samplers.noise(vectors.widen(params), jnp.uint32(0)))
    idle = jax.tree.map(lambda x: (x == 0).astype(x.dtype), measured.diagonal)
    idle = corners.only(movable, idle)
    nudge, any_idle = optax.tree.mul(idle, noise), optax.tree.sum(idle) > 0
    hessian = lambda step: objective.mean_of(
        lambda fn: samples.hessian_times(fn, params, step, constraints), params
    )
    # No row's gradient gives the units of an idle parameter, such as a standard deviation at 0.
    probed = any_idle & (budget >= 2)
    whiten, unwhiten = _with_units(*region.whitening(axes, movable), hessian, nudge, probed)
    budget -= probed

    def product(x: Tree) -> tuple[Tree, Tree]:
        change = hessian(unwhiten(x))
        return whiten(change), change

    # A matrix has seen every valley, but a diagonal misses those of nearly collinear columns.
    flat = jnp.where(blank, 0, FLAT if objective.form.dense else FLAT**2)
    most = jnp.minimum(budget, MOST_PRODUCTS)
    direction, change, bend, products = _least_bend(product, noise, flat, most)
    direction, bend, products = _steepen(product, direction, whiten(change), bend, products, most)
    way = vectors.scale(vectors.ratio(1, vectors.norm(direction)), unwhiten(direction))
    way = jax.tree.map(lambda x, c: jnp.where(c == 0, 0, x), way, change)  # a frozen leaf stays
    slope, size = vectors.dot(slopes, way), jnp.where(at.value == 0, 1, jnp.abs(at.value))
    newton = -vectors.ratio(slope, jnp.maximum(bend, flat))
    # The rows' curvatures may cancel, down to the noise of their mean.
    saddle = bend < -jnp.where(blank, 0, min(FLAT, 0.1 / objective.rows.count**0.5))
    valley = (-slope * newton > least_gap) & (not objective.form.dense)
    eps = jnp.finfo(size.dtype).eps
    margin, rounding = jnp.maximum(least_gap, eps * size) / 16, SURE_ROUNDINGS * eps * size
    falls = jnp.maximum(size * jnp.array(FALLS, size.dtype), 2 * margin)
    heading, cut = (-slope, False) if loose is None else _way_in(loose, way, direction, -slope)
    lengths = jnp.copysign(jnp.sqrt(vectors.ratio(2 * falls, -bend)), heading)
    lengths = jnp.where(saddle, lengths, jnp.where(valley, newton, NUDGE))
    step = optax.tree.where(saddle | valley, way, nudge)
    trials = jnp.where(saddle, len(FALLS), valley | any_idle)

    def attempt(found: Surroundings) -> Surroundings:
        point = corners.project(constraints, along(params, lengths[found.passes], step))
        value, grad = objective.value_and_grad(point)
        value = corners.penalised(constraints, point, value)
        grad = corners.subgradient(constraints, point, grad)
        woke = (bend <= flat) & (vectors.norm(optax.tree.mul(idle, grad)) > 0)
        # A way off a saddle that gains nothing proves a minimum, unless the bounds have cut it.
        woke = jnp.where(saddle, woke & cut, woke)
        # Off a saddle, the trapezoid rule gives a fall that the values are too coarse for.
        fall = -vectors.dot(optax.tree.add(slopes, grad), optax.tree.sub(point, params)) / 2
        fall = jnp.where(jnp.abs(at.value - value) <= rounding, saddle * fall, at.value - value)
        lower = jnp.where(saddle, fall > margin, valley & (fall > least_gap / 4))
        return Surroundings(lower, point, found.level | woke, found.passes + 1)

    start = Surroundings(jnp.array(False), params, blank & (bend <= 0), jnp.int32(0))
    trying = lambda x: ~x.lower & (x.passes < trials) & (products + x.passes + 1 <= budget)
    found = lax.while_loop(trying, attempt, start)
    return found._replace(passes=found.passes + products + probed)


def _way_in(loose: Tree, way: Tree, whitened: Tree, downhill: jax.Array) -> Tree:
    """The sign with which most of `way` stays inside the bounds, and whether some does not."""
    shares = jax.tree.map(lambda a, b, x: jnp.sign(a * b) * x**2, loose, way, whitened)
    net, total = optax.tree.sum(shares), optax.tree.sum(jax.tree.map(jnp.abs, shares))
    outwards = (total - jnp.abs(net)) / 2
    return jnp.where(net != 0, net, downhill), outwards > RESIDUAL**2


def _with_units(
    whiten: Linear, unwhiten: Linear, hessian: Linear, step: Tree, flag: jax.Array
) -> tuple[Linear, Linear]:
    """If `flag` holds, rescaled so that the parameters which `step` moves have a curvature of 1."""
    ones = optax.tree.ones_like(step)

    def measure() -> Tree:
        # As whitened, their curvature is the Hessian's diagonal times that of M's inverse.
        def unit(s: jax.Array, change: jax.Array, back: jax.Array) -> jax.Array:
            return vectors.ratio(jnp.abs(s), jnp.sqrt(jnp.abs(change * back)) * (s != 0), 1)

        return jax.tree.map(unit, step, hessian(step), unwhiten(whiten(step)))

    units = run_if(flag, measure, ones)
    return lambda x: whiten(optax.tree.mul(units, x)), lambda x: optax.tree.mul(units, unwhiten(x))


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


def _steepen(
    product: Callable[[Tree], tuple[Tree, Tree]],
    direction: Tree,
    image: Tree,
    bend: jax.Array,
    count: jax.Array,
    most: jax.Array,
) -> tuple[Tree, jax.Array, jax.Array]:
    """Turn a `direction` with negative curvature towards the least eigenvector.

    The first that conjugate gradients meet may hardly bend, and then leads nowhere. Each step here
    is Rayleigh and Ritz's, in the plane of the direction and its `image`.
    """
    residual = lambda x, image, bend: vectors.add_scaled(image, -bend, x)

    def step(carry: Tree) -> Tree:
        x, image, bend, count = carry
        coupling = vectors.norm(residual(x, image, bend))
        other = vectors.scale(1 / coupling, residual(x, image, bend))
        other_image = product(other)[0]
        angle = jnp.arctan2(-2 * coupling, vectors.dot(other, other_image) - bend) / 2
        turned = vectors.scale(jnp.cos(angle), (x, image))
        x, image = vectors.add_scaled(turned, jnp.sin(angle), (other, other_image))
        return x, image, vectors.dot(x, image), count + 1

    def unfinished(carry: Tree) -> jax.Array:
        x, image, bend, count = carry
        crooked = vectors.norm(residual(x, image, bend)) > -RESIDUAL * bend
        return (bend < 0) & crooked & (count + 1 <= most)

    start = vectors.scale(vectors.ratio(1, vectors.norm(direction)), (direction, image))
    direction, _, bend, count = lax.while_loop(unfinished, step, (*start, bend, count))
    return direction, bend, count
