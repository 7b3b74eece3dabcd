"""The search for a way down from a stationary point, which may be a saddle or on a plateau."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import backend, constraints, noise, vectors
from spidersqn_jax.transforms.auto import feasible, newton
from spidersqn_jax.transforms.auto.curvature import Measurement
from spidersqn_jax.transforms.auto.distance import Checked
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.safeguard import SURE_ROUNDINGS
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

Linear = Callable[[Tree], Tree]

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


class Surroundings(NamedTuple):
    """What lies around a point whose gradient has vanished."""

    lower: jax.Array  # whether `point` has a lower loss: it was a saddle or a maximum
    point: Tree
    level: jax.Array  # whether it is on a plateau
    passes: jax.Array


def look_around(
    oracle: Oracle,
    at: Checked,
    grad: Tree,
    slopes: Tree,
    measured: Measurement,
    budget: jax.Array,
    least: jax.Array,
) -> Surroundings:
    """Search for a way down, within a `budget` of passes. A decrement under `least` is none.

    `grad` is the loss's gradient, and `slopes` the objective's gradient or subgradient.
    """
    params, axes, blank = at.params, measured.curvature, vectors.norm(measured.diagonal) == 0
    limits, loose, movable = oracle.constraints, None, None
    if limits is not None:
        loose = constraints.loose(limits, params, grad)
        movable = vectors.each(xp.logical_or, constraints.free(limits, params), loose)
    probe = constraints.only(movable, noise.uniform(vectors.widen(params), 0))
    idle = vectors.each(lambda x: (x == 0).astype(x.dtype), measured.diagonal)
    idle = constraints.only(movable, idle)
    nudge, any_idle = vectors.mul(idle, probe), vectors.total(idle) > 0
    hessian = lambda step: oracle.hessian_times(params, step)
    # No row's gradient gives the units of an idle parameter, such as a standard deviation at 0.
    probed = any_idle & (budget >= 2)
    whiten, unwhiten = _with_units(*feasible.whitening(axes, movable), hessian, nudge, probed)
    budget = budget - probed

    def product(x: Tree) -> tuple[Tree, Tree]:
        change = hessian(unwhiten(x))
        return whiten(change), change

    # A matrix has seen every valley, but a diagonal misses those of nearly collinear columns.
    flat = xp.where(blank, 0, FLAT if oracle.plan.dense else FLAT**2)
    most = xp.minimum(budget, MOST_PRODUCTS)
    # From a random vector, they cannot converge without meeting any negative or flat curvature.
    direction, change, bend, products = newton.conjugate_gradients(
        product, probe, RESIDUAL**2, flat, most
    )[2:]
    direction, bend, products = _steepen(product, direction, whiten(change), bend, products, most)
    way = vectors.scale(vectors.ratio(1, vectors.norm(direction)), unwhiten(direction))
    way = vectors.each(lambda x, c: xp.where(c == 0, 0, x), way, change)  # a frozen leaf stays
    slope, size = vectors.dot(slopes, way), xp.where(at.value == 0, 1, xp.abs(at.value))
    # The rows' curvatures may cancel, down to the noise of their mean.
    saddle = bend < -xp.where(blank, 0, min(FLAT, 0.1 / oracle.traits.rows**0.5))
    eps = xp.finfo(size.dtype).eps
    margin, rounding = xp.maximum(least, eps * size) / 16, SURE_ROUNDINGS * eps * size
    falls = xp.maximum(size * xp.array(FALLS, size.dtype), 2 * margin)
    heading, cut = (-slope, False) if loose is None else _way_in(loose, way, direction, -slope)
    lengths = xp.copysign(xp.sqrt(vectors.ratio(2 * falls, -bend)), heading)
    lengths = xp.where(saddle, lengths, NUDGE)
    step = vectors.where(saddle, way, nudge)
    trials = xp.where(saddle, len(FALLS), any_idle)

    def attempt(found: Surroundings) -> Surroundings:
        point = constraints.project(limits, _along(params, lengths[found.passes], step))
        value, grad = oracle.value_and_grad(point)
        value = constraints.penalised(limits, point, value)
        grad = constraints.subgradient(limits, point, grad)
        woke = (bend <= flat) & (vectors.norm(vectors.mul(idle, grad)) > 0)
        # A way off a saddle that gains nothing proves a minimum, unless the bounds have cut it.
        woke = xp.where(saddle, woke & cut, woke)
        # Off a saddle, the trapezoid rule gives a fall that the values are too coarse for.
        fall = -vectors.dot(vectors.add(slopes, grad), vectors.sub(point, params)) / 2
        fall = xp.where(xp.abs(at.value - value) <= rounding, saddle * fall, at.value - value)
        lower = saddle & (fall > margin)
        return Surroundings(lower, point, found.level | woke, found.passes + 1)

    start = Surroundings(xp.array(False), params, blank & (bend <= 0), xp.int32(0))
    trying = lambda x: ~x.lower & (x.passes < trials) & (products + x.passes + 1 <= budget)
    found = backend.while_loop(trying, attempt, start)
    return found._replace(passes=found.passes + products + probed)


def _way_in(loose: Tree, way: Tree, whitened: Tree, downhill: jax.Array) -> Tree:
    """The sign with which most of `way` stays inside the bounds, and whether some does not."""
    shares = vectors.each(lambda a, b, x: xp.sign(a * b) * x**2, loose, way, whitened)
    net, total = vectors.total(shares), vectors.total(vectors.each(xp.abs, shares))
    outwards = (total - xp.abs(net)) / 2
    return xp.where(net != 0, net, downhill), outwards > RESIDUAL**2


def _with_units(
    whiten: Linear, unwhiten: Linear, hessian: Linear, step: Tree, flag: jax.Array
) -> tuple[Linear, Linear]:
    """If `flag` holds, rescaled so that the parameters which `step` moves have a curvature of 1."""
    ones = vectors.ones(step)

    def measure() -> Tree:
        # As whitened, their curvature is the Hessian's diagonal times that of M's inverse.
        def unit(s: jax.Array, change: jax.Array, back: jax.Array) -> jax.Array:
            return vectors.ratio(xp.abs(s), xp.sqrt(xp.abs(change * back)) * (s != 0), 1)

        return vectors.each(unit, step, hessian(step), unwhiten(whiten(step)))

    units = run_if(flag, measure, ones)
    return lambda x: whiten(vectors.mul(units, x)), lambda x: vectors.mul(units, unwhiten(x))


def _along(params: Tree, length: jax.Array, step: Tree) -> Tree:
    return vectors.cast_like(vectors.add_scaled(vectors.widen(params), length, step), params)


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
        angle = xp.arctan2(-2 * coupling, vectors.dot(other, other_image) - bend) / 2
        turned = vectors.scale(xp.cos(angle), (x, image))
        x, image = vectors.add_scaled(turned, xp.sin(angle), (other, other_image))
        return x, image, vectors.dot(x, image), count + 1

    def unfinished(carry: Tree) -> jax.Array:
        x, image, bend, count = carry
        crooked = vectors.norm(residual(x, image, bend)) > -RESIDUAL * bend
        return (bend < 0) & crooked & (count + 1 <= most)

    start = vectors.scale(vectors.ratio(1, vectors.norm(direction)), (direction, image))
    direction, _, bend, count = backend.while_loop(unfinished, step, (*start, bend, count))
    return direction, bend, count
