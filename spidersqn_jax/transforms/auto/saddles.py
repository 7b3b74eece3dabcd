"""The search for a way down from a stationary point, which may be a saddle or on a plateau."""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import backend, constraints, linalg, noise, vectors
from spidersqn_jax.transforms.auto import feasible, linearisation
from spidersqn_jax.transforms.auto.curvature import Measurement
from spidersqn_jax.transforms.auto.distance import Checked
from spidersqn_jax.transforms.auto.linearisation import Linear
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.safeguard import SURE_ROUNDINGS
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import either
from spidersqn_jax.transforms.vectors import Tree

# The search for negative curvature ends after so many products.
MOST_PRODUCTS = 16
# Or when less than this share of one axis's part is left to explain.
RESIDUAL = 0.1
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
    params, axes, blank = at.params, measured.curvature, measured.is_blank
    limits, loose, movable = oracle.constraints, None, None
    if limits and not limits.penalty:
        loose = constraints.loose(limits, params, grad)
        movable = vectors.each(xp.logical_or, constraints.free(limits, params), loose)
    probe = constraints.only(movable, noise.uniform(vectors.widen(params), 0))
    idle = vectors.each(lambda x: (x == 0).astype(x.dtype), measured.diagonal)
    idle = constraints.only(movable, idle)
    nudge, any_idle = vectors.mul(idle, probe), vectors.total(idle) > 0
    hessian, allowed = _hessian(oracle, params, grad, measured)
    # No row's gradient gives the units of an idle parameter, such as a standard deviation at 0.
    probed = any_idle & (budget >= 2)
    # A matrix has seen every valley, but a diagonal misses those of nearly collinear columns.
    flat = xp.where(blank, 0, FLAT if oracle.plan.form.complete else FLAT**2)
    whitening = feasible.whitening(axes, movable)
    direction, way, bend, products = _least_curvature(
        hessian, *whitening, probe, nudge, probed, flat, budget
    )
    way, nudge = allowed(way), allowed(nudge)
    slope, size = vectors.dot(slopes, way), xp.where(at.value == 0, 1, xp.abs(at.value))
    eps = xp.finfo(size.dtype).eps
    # The rows' curvatures may cancel, down to the noise of their mean. Along a direction that the
    # loss ignores the params' do, down to rounding.
    doubt = SURE_ROUNDINGS * eps * vectors.norm(vectors.mul(measured.diagonal, way)) ** 2
    saddle = bend < -xp.where(blank, 0, min(FLAT, 0.1 / oracle.traits.rows**0.5) + doubt)
    margin, rounding = xp.maximum(least, eps * size) / 16, SURE_ROUNDINGS * eps * size
    falls = xp.maximum(size * xp.array(FALLS, size.dtype), 2 * margin)
    heading, cut = (-slope, False) if loose is None else _way_in(loose, way, direction, -slope)
    lengths = xp.copysign(xp.sqrt(vectors.ratio(2 * falls, -bend)), heading)
    lengths = xp.where(saddle, lengths, NUDGE)
    step = vectors.where(saddle, way, nudge)
    seen = vectors.total(vectors.each(xp.sign, measured.diagonal))
    merged = oracle.plan.form.complete & (measured.rank[0] < seen)
    trials = xp.where(saddle, len(FALLS), any_idle)

    def attempt(found: Surroundings) -> Surroundings:
        point = constraints.project(limits, _along(params, lengths[found.passes], step))
        value, grad = oracle.value_and_grad(point)
        value = constraints.penalised(limits, point, value)
        grad = constraints.subgradient(limits, point, grad)
        woke = (bend <= flat) & (vectors.norm(vectors.mul(idle, grad)) > 0)
        # A way off a saddle that gains nothing proves a minimum, unless the bounds have cut it, or
        # the parameter is idle because others have merged, as a mixture's components may.
        woke = xp.where(saddle, woke & (cut | merged), woke)
        # Off a saddle, the trapezoid rule gives a fall that the values are too coarse for.
        fall = -vectors.dot(vectors.add(slopes, grad), vectors.sub(point, params)) / 2
        fall = xp.where(xp.abs(at.value - value) <= rounding, saddle * fall, at.value - value)
        lower = saddle & (fall > margin)
        return Surroundings(lower, point, found.level | woke, found.passes + 1)

    start = Surroundings(xp.array(False), params, blank & (bend <= 0), xp.int32(0))
    trying = lambda x: ~x.lower & (x.passes < trials) & (products + x.passes + 1 <= budget)
    last = backend.while_loop(trying, attempt, start)
    return last._replace(passes=last.passes + products)


def _hessian(
    oracle: Oracle, params: Tree, grad: Tree, measured: Measurement
) -> tuple[Linear, Linear]:
    """The one to search, and the part of a step that a penalty allows."""
    of_loss = lambda step: oracle.hessian_times(params, step)
    if not (oracle.constraints and oracle.constraints.penalty):
        return of_loss, lambda step: step
    local = linearisation.around(oracle.constraints, params, grad, measured.diagonal)
    # The loss's own is like the measured one, so it takes few products to show that it is convex.
    move = lambda step: vectors.where(measured.convex, step, local.move(step))
    return local._replace(move=move).hessian(of_loss), local.move


def _way_in(loose: Tree, way: Tree, whitened: Tree, downhill: jax.Array) -> Tree:
    """The sign with which most of `way` stays inside the bounds, and whether some does not."""
    shares = vectors.each(lambda a, b, x: xp.sign(a * b) * x**2, loose, way, whitened)
    net, total = vectors.total(shares), vectors.total(vectors.each(xp.abs, shares))
    outwards = (total - xp.abs(net)) / 2
    return xp.where(net != 0, net, downhill), outwards > RESIDUAL**2


def _along(params: Tree, length: jax.Array, step: Tree) -> Tree:
    return vectors.cast_like(vectors.add_scaled(vectors.widen(params), length, step), params)


class _Lanczos(NamedTuple):
    turn: jax.Array  # -1 for the product that gives the units
    units: Tree
    basis: Tree  # orthonormal vectors, stacked
    matrix: jax.Array  # the lower triangle of the whitened Hessian in that basis
    change: Tree  # the last product
    least: jax.Array  # the matrix's least eigenvalue
    weights: jax.Array  # and its eigenvector
    settled: jax.Array


def _least_curvature(
    hessian: Linear,
    whiten: Linear,
    unwhiten: Linear,
    probe: Tree,
    nudge: Tree,
    probed: jax.Array,
    flat: jax.Array,
    budget: jax.Array,
) -> tuple[Tree, Tree, jax.Array, jax.Array]:
    """By Lanczos's method: a whitened direction, its step, its curvature, and the passes taken.

    Conjugate gradients cannot solve for a random `probe` without meeting any negative or flat
    curvature, so the search ends where they would have. If `probed` holds, a first product gives
    the parameters that `nudge` moves a curvature of 1.
    """
    size = vectors.norm(probe)
    first = vectors.scale(vectors.ratio(1, size), probe)

    def unit(s: jax.Array, change: jax.Array, back: jax.Array) -> jax.Array:
        # As whitened, their curvature is the Hessian's diagonal times that of M's inverse.
        return vectors.ratio(xp.abs(s), xp.sqrt(xp.abs(change * back)) * (s != 0), 1)

    def step(old: _Lanczos) -> _Lanczos:
        early, row = old.turn < 0, xp.maximum(old.turn, 0)
        move = unwhiten(vectors.each(lambda x: x[row], old.basis))
        change = hessian(vectors.where(early, nudge, vectors.mul(old.units, move)))
        units = lambda: vectors.each(unit, nudge, change, unwhiten(whiten(nudge)))
        image = whiten(vectors.mul(old.units, change))
        parts = vectors.row_dots(old.basis, image)
        rest = vectors.sub(image, vectors.combine_rows(parts, old.basis))
        coupling, matrix = vectors.norm(rest), backend.with_row(old.matrix, row, parts[:-1])
        values, axes = linalg.eigh(matrix + xp.tril(matrix, -1).T)
        unsolved = size * coupling * xp.abs(vectors.dot(axes[row], axes[0] / values))
        crooked = coupling * xp.abs(axes[row, 0]) > xp.maximum(-RESIDUAL * values[0], flat)
        going = xp.where(values[0] > flat, unsolved > RESIDUAL, crooked)
        following = vectors.where(early, first, vectors.scale(vectors.ratio(1, coupling), rest))
        return _Lanczos(
            old.turn + 1,
            either(early, units, lambda: old.units),
            vectors.each(lambda x, v: backend.with_row(x, old.turn + 1, v), old.basis, following),
            matrix,
            change,
            values[0],
            axes[:, 0],
            ~early & ~going,
        )

    eye = xp.eye(MOST_PRODUCTS, dtype=size.dtype)
    stack = lambda x: xp.pad(x[None], [(0, MOST_PRODUCTS)] + [(0, 0)] * x.ndim)
    arrays = vectors.ones(probe), vectors.each(stack, first), eye, probe, eye[0, 0], eye[0]
    start = _Lanczos(-probed.astype(xp.int32), *arrays, xp.array(False))
    unfinished = lambda x: ~x.settled & (x.turn < MOST_PRODUCTS) & (x.turn + probed + 1 <= budget)
    found = backend.while_loop(unfinished, step, start)
    direction = vectors.combine_rows(xp.pad(found.weights, (0, 1)), found.basis)
    way = vectors.mul(found.units, unwhiten(direction))
    # A frozen leaf stays where it is.
    way = vectors.each(lambda x, change: xp.where(change == 0, 0, x), way, found.change)
    return direction, way, found.least, found.turn + probed
