"""The whole Hessian, from a sample that grows at each measurement.

It is measured along the axes of the last one, each as long as makes its curvature 1. So its error
grows only with the root of the condition number, which is what lets float32 take raw columns.
"""

from typing import NamedTuple

import chex
import jax

from spidersqn_jax.newton.bases import Block
from spidersqn_jax.newton.interfaces import (
    Curvature,
    Kind,
    Oracle,
    Plan,
    Point,
    Products,
    Request,
    Shapes,
    Traits,
)
from spidersqn_jax.newton.kinds import sketch
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import backend, constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.linalg import matmul

# The most params for which it is measured.
MOST = 1024
# The first sample has so many rows, or so many for each param if that is more.
LEAST_ROWS, PARAM_ROWS = 2048, 4
# Each later one is so many times as large.
GROWTH = 4
# On a CPU, a Hessian takes as long as (params + ROW_PARAMS) / PASS_PARAMS passes over its rows.
ROW_PARAMS, PASS_PARAMS = 64, 10
# The error of a long sum, in roundings.
ROUNDINGS = 32
# An axis has at least this share of the curvature that the gradients of all the rows suggest.
LEAST_SEEN = 0.3
# An axis of low curvature waits while its slope promises under this share of the gain, until
# the gradient is within its noise.
LEAST_GAIN = 0.01
# With up to so many rows times squared params, a Hessian takes no longer than a step's other work.
SMALL = 2**21
# A param that moves by 1, or by its size, is taken to change a loss that curves downwards by the
# square of this share of it. Once that has been seen, the second share holds until the test.
FAINT, FAINTEST = 0.3, 0.003
# Of the search for the damping.
DAMPING_STEPS = 6


class Hessian(NamedTuple):
    """With the params times `units`, it is `roots`² along the rows of `turn`."""

    units: jax.Array
    turn: jax.Array
    roots: jax.Array
    coupling: jax.Array  # the sizes of its entries
    slack: jax.Array  # the roots of the diagonal of the metric's inverse
    downhill: jax.Array  # a step along which the curvature is -1, or else zeros
    flat: jax.Array  # the step along the axes that seem to be flat
    pinned: jax.Array  # the params that the metric takes to stay at 0
    draws: jax.Array  # for the next measurement


def start(params: jax.Array, shapes: Shapes) -> Curvature:
    eye, zeros = lambda: xp.eye(len(params), dtype=params.dtype), lambda: xp.zeros_like(params)
    ways = zeros(), zeros(), zeros() != 0
    own = Hessian(zeros() + 1, eye(), zeros() + 1, eye(), zeros(), *ways, xp.int32(0))
    return Curvature.unknown(params, Metric.identity(params, Block(eye())), own)


def sample_rows(size: int) -> int:
    return max(LEAST_ROWS, PARAM_ROWS * size)


def price(plan: Plan, traits: Traits) -> tuple[float, float]:
    time = _time(plan, traits, _first_draws(plan, traits))
    return _passes(plan, traits, plan.draws) + (plan.draws > 1), float(time)


def measure(oracle: Oracle, old: Curvature, asked: Request) -> Curvature:
    own, plan, eps = old.own, oracle.plan, xp.finfo(asked.at.value.dtype).eps
    draws = xp.maximum(own.draws, _first_draws(plan, oracle.traits))
    units = xp.where(old.turns == 0, _first_units(asked, oracle.traits), own.units)
    basis = own.turn / own.roots[:, None]
    (images, far, turned), felt, passes = _products(oracle, asked, basis, units, draws)
    # Each entry is there twice. That from the longer axis's product has more digits.
    white, longer = matmul(images, basis.T), own.roots[:, None] < own.roots
    factor, down, sharp = _factor(xp.where(longer, white, white.T))
    root, down = matmul(factor, own.turn * own.roots[:, None]), matmul(down, basis) / units
    growth = vectors.column_norms(root)
    units, root = units * growth, root / growth
    roots, turn = linalg.svd(root)
    down = xp.where(vectors.norm(down * units) < eps**-0.25, down, 0)  # less may be rounding

    coupling = xp.abs(matmul(root.T, root))
    own = own._replace(units=units, turn=turn, roots=roots, coupling=coupling)
    own = own._replace(downhill=down, draws=draws)
    new = old.with_scales(xp.where(felt, units, 0))._replace(
        own=own, convex=~down.any() & (turned == 0), rough=turned > 0
    )
    new = _with_metric(new, oracle, asked)
    hilltop = (turned > 0) & (old.turns == 0)  # only a start can be one, if the scores are linear
    whole = new.whole & sharp & ~hilltop
    # The first sample is measured again at once, until a basis is good enough to resolve it.
    sharp |= draws > _first_draws(plan, oracle.traits)
    draws = xp.minimum(xp.where(sharp, GROWTH * draws, draws), plan.draws)
    # So is any with rows far out on an exponential, until no param's curvature changes much.
    changing = (old.turns == 0) | ((growth > 2) | (growth < 1 / 2)).any()
    brief = ~sharp | ((far > 0) & changing)
    time = _time(plan, oracle.traits, draws.astype(units.dtype))
    # A rough matrix gets no better, nor one that is too stiff on a face. The pairs must correct it.
    poor = new.rough | (oracle.traits.linear and oracle.constraints is not None)
    cost = xp.where(~brief, xp.maximum(time, 2 * poor * old.turns.astype(units.dtype)), 0)
    new = new._replace(own=new.own._replace(draws=draws), whole=whole)
    new = new._replace(cost=vectors.scalar(cost, units), passes=passes)
    # Where the loss has no second derivative, the steps go on with what was known before.
    return vectors.where(xp.isfinite(roots).all(), new, old._replace(passes=passes))


def _with_metric(new: Curvature, oracle: Oracle, asked: Request) -> Curvature:
    """Damped if need be, and with no step along axes that are flat or must wait."""
    (units, turn, roots, *_), at, limits = new.own, asked.at, oracle.constraints
    down, eps = new.own.downhill, xp.finfo(units.dtype).eps
    slopes, grads = matmul(turn, at.grad / units), asked.noise.replicates / units
    flat, held, seen = _classify(roots, turn, slopes, grads, oracle.traits.rows)
    roots = xp.maximum(roots, ROUNDINGS * eps)
    sampled = new.own.draws < oracle.plan.draws
    # A loss that levels off is not to be trusted with a rare pattern that the sample has missed.
    one_row = roots[0] ** 2 / (new.own.draws.astype(roots.dtype) * max(1, oracle.plan.size))
    least = LEAST_SEEN * seen
    least = xp.where(new.rough & (least > roots**2), xp.maximum(least, one_row), least)
    used = xp.sqrt(xp.maximum(roots**2, xp.where(sampled, least, 0)))
    faint, doubtful = _faint(at, oracle.traits), ~(asked.tested | (asked.convex & new.convex))
    faint = constraints.only(limits and constraints.free(limits, at.params), faint)
    floor = doubtful * vectors.column_norms((turn * FAINTEST * faint / units).T)
    lifted, used = ((floor > used) & ~flat).any(), xp.maximum(used, floor)
    if limits:
        # The only way down a face may follow a flat axis, so that is no stiffer than its params.
        slack = xp.sum((turn * xp.where(flat, 0, 1 / used)[:, None]) ** 2, 0)
        used = xp.where(flat, xp.minimum(eps**0.25, matmul(turn**2, slack) ** -0.5), used)
        held, down = flat, xp.where(asked.tested, 0, down)  # it may lead out of the face
    metric = Metric(units, Block(turn.T), used if limits else xp.where(held, xp.inf, used))

    slope = constraints.subgradient(limits, at.params, at.grad)
    damped = down.any() | (vectors.norm(new.peak * metric.solve(slope)) > asked.radius)
    scales = xp.maximum(xp.maximum(new.peak, units), FAINT * faint * down.any())
    root = (used if limits else xp.where(held, 1, used))[:, None] * turn * units
    pinned = xp.zeros_like(flat)
    if (penalty := constraints.penalty_of(limits)) and limits:
        # Splitting cannot solve along a narrow valley, even if the params held at 0 block it. So
        # those get more curvature, which changes no step that leaves them there.
        scales = penalty.even(scales)
        nearest = constraints.prox(limits, at.params - at.grad / scales**2, scales**-2)
        pinned = (nearest == 0) & ((used < eps**0.25) & ~flat).any()
        root = linalg.triangle(root, xp.diag(pinned * units))
    shorter = lambda: _damped(root, slope, scales, xp.where(damped, asked.radius, xp.inf), down)
    metric = shorter() if penalty else run_if(damped, shorter, metric)
    assert metric.block is not None
    slack = vectors.column_norms(metric.block.rotation.T / metric.roots[:, None]) / metric.scales
    across = matmul(xp.where(flat, -slopes / roots**2, 0), turn) / units
    own = new.own._replace(roots=roots, slack=slack, flat=across, pinned=pinned)
    return new._replace(metric=metric, whole=~damped & ~lifted & (held == flat).all(), own=own)


def _first_draws(plan: Plan, traits: Traits) -> int:
    wanted = traits.rows if _is_small(traits) else sample_rows(traits.size)
    return min(-(-wanted // plan.size), plan.draws) if plan.size else 1


def _passes(plan: Plan, traits: Traits, draws: chex.Numeric) -> chex.Numeric:
    return draws * (plan.size / traits.rows) if plan.draws > 1 else 1


def _time(plan: Plan, traits: Traits, draws: chex.Numeric) -> chex.Numeric:
    products = draws / plan.draws * (traits.size + ROW_PARAMS) / PASS_PARAMS
    if _is_small(traits):  # that of linear scores changes slowly, and pairs can follow it
        return 3 if traits.linear else 1
    return products + 2 * sketch.factoring(traits, 0, traits.size)


def _is_small(traits: Traits) -> bool:
    return traits.rows * traits.size**2 <= SMALL


def _first_units(asked: Request, traits: Traits) -> jax.Array:
    """Those of a sum of squares. They only have to keep the first products within range."""
    slopes = asked.noise.errors * traits.rows**0.5 + xp.abs(asked.at.grad)
    units = vectors.ratio(slopes, xp.sqrt(xp.abs(asked.at.value)), slopes)
    return xp.where(slopes > 0, xp.maximum(units, FAINT * _faint(asked.at, traits)), 1)


def _faint(at: Point, traits: Traits) -> jax.Array:
    """Near a saddle a param may hardly act until others part, which would pass for small units."""
    return xp.sqrt(xp.abs(at.value)) * (not traits.linear) / xp.maximum(1, xp.abs(at.params))


def _products(
    oracle: Oracle,
    asked: Request,
    basis: jax.Array,
    units: jax.Array,
    draws: jax.Array,
) -> tuple[Products, jax.Array, jax.Array]:
    """The Hessian times the `basis`, which params have any curvature, and the passes.

    Those that the sample has missed keep their units. For the test, and where curvature changes
    exponentially, they get theirs from one product on all the rows.
    """
    params, most, rare = asked.at.params, oracle.plan.draws, xp.zeros_like(units)
    found = oracle.sampled_hessian(params, basis / units, xp.int32(draws), asked.tested)
    images, seen = found.images / units, (found.images != 0).any(0)
    missed = ~seen & (draws < most) & (asked.noise.errors != 0)
    anew = missed.any() & (asked.tested | (found.far > 0))
    if most > 1:
        on_all = lambda: xp.abs(oracle.hessian_times(params, missed / units) / units)
        rare = missed * run_if(anew, on_all, rare + 1)
    images = xp.where(seen, images, basis * xp.where(rare > 0, rare, 1))
    return (
        found._replace(images=images),
        seen | (rare > 0),
        vectors.scalar(_passes(oracle.plan, oracle.traits, draws) + anew, units),
    )


def _classify(
    roots: jax.Array, turn: jax.Array, slopes: jax.Array, grads: jax.Array, rows: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which axes are flat, which take no step, and the curvature that the noise suggests.

    Collinear columns leave a curvature of a rounding's square. Where terms cancel, as a softmax's
    do along a shift of its logits, they leave one of a rounding, and no row has a slope there.
    """
    eps, size = xp.finfo(roots.dtype).eps, vectors.norm(slopes)
    tiny, spreads = ROUNDINGS * eps, vectors.column_norms(matmul(grads, turn.T))
    terms = matmul(xp.abs(turn), vectors.column_norms(grads))
    level = xp.abs(slopes) <= tiny * (terms * rows**0.5 + size)  # sorted rows' roundings add up
    cancels = (roots**2 < tiny) & (spreads <= xp.minimum(tiny, roots / 4) * terms)
    flat = level & ((roots <= tiny) | cancels)
    waits = (roots**2 < eps**0.5) & (xp.abs(slopes) <= LEAST_GAIN**0.5 * roots * size)
    waits &= size > vectors.norm(grads)
    return (
        flat,
        flat | waits,
        vectors.ratio(spreads, vectors.column_norms((turn * vectors.column_norms(grads)).T)) ** 2,
    )


def _factor(white: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A root with negative curvature reflected, the lowest such axis, and whether it is sharp."""
    tiny = ROUNDINGS * xp.finfo(white.dtype).eps
    # In a positive matrix these are the roots of its diagonal. In another, that may cancel.
    sizes = xp.abs(white)
    shares = vectors.ratio(sizes, xp.maximum(sizes, xp.diagonal(sizes)))
    units = xp.sqrt((sizes * xp.maximum(shares, tiny**2)).max(1))
    units = xp.where(units > 0, units, tiny)
    values, turn = linalg.eigh(white / units / units[:, None])
    least = tiny * xp.maximum(xp.abs(values).max(), 1)
    down = xp.where(values[0] < -least, turn[:, 0] / units / xp.sqrt(-values[0]), 0)
    factor = xp.sqrt(xp.maximum(xp.abs(values), least))[:, None] * turn.T * units
    return factor, down, ((xp.abs(values) > ROUNDINGS * least) | (values == 0)).all()


def _damped(
    root: jax.Array, grad: jax.Array, scales: jax.Array, radius: jax.Array, down: jax.Array
) -> Metric:
    """With Levenberg's damping, by Moré and Sorensen's search for the `radius`.

    It is no less than the negative curvature along `down`. As in MINPACK, the `scales` never
    shrink, or a param would be free to run off where its curvature has died away.
    """
    roots, turn = linalg.svd(root / scales)
    slopes = matmul(turn, grad / scales)

    def improve(_: jax.Array, damping: jax.Array) -> jax.Array:
        steps = slopes / (roots**2 + damping)
        length = vectors.norm(steps)
        rate = xp.sum((steps / length) ** 2 / (roots**2 + damping))
        return xp.where(length > radius, damping + (length / radius - 1) / rate, damping)

    least = vectors.ratio(1, vectors.norm(down * scales)) + xp.finfo(roots.dtype).eps * roots[0]
    damping = backend.fori_loop(0, DAMPING_STEPS, improve, least**2)
    return Metric(scales, Block(turn.T), xp.sqrt(roots**2 + damping))


KIND = Kind("dense", start, measure, price, complete=True)
