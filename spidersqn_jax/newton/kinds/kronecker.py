"""The curvature of a weight matrix, as the Kronecker product of its inputs' and its outputs'.

That is exact for least squares with several targets, and close for a softmax. Biases count as the
weights of further inputs. Each entry is then rescaled to fit its own curvature, since a rare input
matters to few outputs. Inputs that are sparse or many get a diagonal as their factor.
"""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from spidersqn_jax.newton.bases import Kronecker
from spidersqn_jax.newton.interfaces import Curvature, Kind, Oracle, Plan, Request, Shapes, Traits
from spidersqn_jax.newton.kinds import dense, matrix, sketch
from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import penalty_of
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.vectors import Tree

# The most inputs, or outputs.
MOST_SIDE = matrix.MOST + 8
# An input is rescaled so that its curvature's root is within this factor of the typical one, and an
# entry by up to this factor more.
ODD_SCALE = 10.0
# No row sees an axis of the outputs, such as a softmax's sum, that has under this share of their
# own curvature.
UNSEEN_SHARE = 1e-5
# It gets this share of the largest, so that it does not drift.
UNSEEN_CURVATURE = 1e-6
# A penalty may have to move along it. Then it gets this share of its input's largest.
UNSEEN_PENALISED = 1e-3

Evening = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def layout(shapes: Shapes) -> tuple[int, int, int] | None:
    """The inputs and outputs of the leaves stacked, and the axis in which each has the outputs."""
    size = sum(map(math.prod, shapes))
    if not all(len(shape) in (1, 2) for shape in shapes) or size <= dense.MOST:
        return None
    widths = [(shapes[0][k], k) for k in (-1, 0) if len({shape[k] for shape in shapes}) == 1]
    sides = [(size // width, width, k) for width, k in sorted(widths)]
    usable = (x for x in sides if min(x[:2]) > 1 and x[1] <= MOST_SIDE)
    return next(usable, None) if any(len(shape) == 2 for shape in shapes) else None


def start(params: jax.Array, shapes: Shapes, rotate_inputs: bool = True) -> Curvature:
    found, dtype = layout(shapes), params.dtype
    assert found is not None
    inputs, outputs, axis = found
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = map(np.reshape, np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1]), shapes)
    places = np.vstack([x if axis else x.T for x in parts])
    indices = (xp.array(x, xp.int32) for x in (places, places.ravel().argsort()))
    rotations = xp.eye(outputs, dtype=dtype), xp.eye(inputs, dtype=dtype) if rotate_inputs else None
    basis = Kronecker(*rotations, xp.ones(inputs, dtype), xp.zeros(outputs, dtype), *indices)
    return Curvature.unknown(params, Metric.identity(params, basis))


def price(plan: Plan, traits: Traits) -> tuple[float, float]:
    (inputs, outputs, _), passes = layout(plan.shapes) or (0, 1, 0), sketch.passes(plan, traits)
    work = sketch.factoring(traits, plan.draws * plan.count * outputs, inputs) / outputs
    return passes, passes + work * (plan.kind is KIND)


def measure(oracle: Oracle, old: Curvature, asked: Request) -> Curvature:
    (params, _, slope), (old_scales, basis, _) = asked.at, old.metric
    assert isinstance(basis, Kronecker)
    outputs, places, units = len(basis.outputs), basis.places, basis.units

    def add(roots: Tree, rows: jax.Array) -> Tree:
        (left, right), matrices = roots, rows[:, places]
        more = lambda root, x: linalg.triangle(root, x.reshape(-1, len(root)))
        left = None if left is None else more(left, matrices.transpose(0, 2, 1))
        return left, more(right, matrices / units[:, None])

    zeros = vectors.zeros((basis.inputs, basis.outputs))
    found, (left, right) = sketch.sweep(oracle, params, old_scales, old.turns, add, zeros)
    by_input = lambda x: vectors.column_norms(x[basis.places.T])
    diagonal = by_input(found.filled(slope, old_scales, oracle.traits.rows))
    penalty, seen = by_input(found.penalty), by_input(found.diagonal) > 0
    units, kept = _units(diagonal, seen, basis.units), sketch.KEPT_SHARE**0.5 * diagonal
    even = _evening(oracle, basis)
    units = even(units)[0] if even else units
    share = xp.minimum(found.penalty_share(outputs), sketch.TRUSTED_SHARE)
    turn_inputs = back = None
    if left is None:
        left = (diagonal / units) ** 2
    else:
        rest = xp.diag(xp.where(seen, xp.hypot(penalty, kept), diagonal))
        left, turn_inputs = _axes(linalg.triangle(found.factor * left, rest) / units)
        back = turn_inputs.T
        share = xp.maximum(share, sketch.trusted_share(back, left, kept / units))
    right, turn_outputs = _axes(right)
    right = vectors.ratio(right, right.sum(), 1 / outputs)
    unseen = right <= UNSEEN_SHARE * _diagonal(turn_outputs.T, _diagonal(turn_outputs, right))
    # The penalty is the same for all outputs, whatever the curvature of their rows.
    flat = xp.minimum(_diagonal(back, (penalty / units) ** 2), left)
    bends = xp.outer(left - flat, right) + flat[:, None] / outputs
    least = UNSEEN_PENALISED * bends[:, :1] if even else UNSEEN_CURVATURE * bends.max()
    bends = xp.where(unseen, bends + least, bends)
    lost = xp.where(unseen[-1] & (even is None), turn_outputs[:, -1], 0)
    basis = basis._replace(inputs=turn_inputs, outputs=turn_outputs, units=units, unseen=lost)
    scales, shown = _scales(basis, left, bends, found.diagonal, even)
    metric = Metric(scales, basis, xp.sqrt(bends).ravel())
    return found.curvature(oracle, old, asked, metric, xp.minimum(share, shown))


def _evening(oracle: Oracle, basis: Kronecker) -> Evening | None:
    """Under a penalty: from the inputs' scales to the nearest even ones, and the entries'."""
    if (penalty := penalty_of(oracle.constraints)) is None:
        return None

    def even(units: jax.Array) -> tuple[jax.Array, jax.Array]:
        entries = xp.broadcast_to(units[:, None], basis.places.shape).ravel()[basis.entries]
        scales = penalty.even(entries)[basis.places]
        return xp.exp(xp.log(scales).mean(1)), scales

    return even


def _units(diagonal: jax.Array, seen: jax.Array, old: jax.Array) -> jax.Array:
    typical = xp.exp(vectors.ratio(xp.sum(xp.log(diagonal) * seen), seen.sum(dtype=old.dtype)))
    size = diagonal / typical
    return xp.where(seen, xp.clip(old, size / ODD_SCALE, size * ODD_SCALE), old)


def _scales(
    basis: Kronecker, left: jax.Array, bends: jax.Array, diagonal: jax.Array, even: Evening | None
) -> Tree:
    """Those that give each entry its own `diagonal`, unless that would undo the inputs' rotation.

    It would for an input that the others explain, which has a large variance inflation factor.
    Also gives the least share that an entry then has of the curvature that it is given.
    """
    units = basis.units[:, None]
    product = _diagonal(basis.outputs, _diagonal(basis.inputs, bends).T)
    own = vectors.ratio(diagonal[basis.places] / units, xp.sqrt(product.T))
    inflation = _diagonal(basis.inputs, left) * _diagonal(basis.inputs, 1 / left)
    most = ODD_SCALE ** (1 / inflation)[:, None]
    own = xp.where(own > 0, own, 1)
    factors = xp.clip(own, 1 / most, most)
    if even:
        factors = even(basis.units * xp.exp(xp.log(factors).mean(1)))[1] / units
        # Groups that cut across the inputs may have undone the rotation after all.
        own = own * (xp.abs(xp.log(factors)) <= xp.log(most) + 0.01)
    return (units * factors).ravel()[basis.entries], (own / factors).min() ** 2


def _diagonal(rotation: jax.Array | None, values: jax.Array) -> jax.Array:
    """That of the matrix which has these `values` along the columns of a `rotation`."""
    return values if rotation is None else matmul(rotation**2, values)


def _axes(root: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The curvatures along the axes, and those as columns."""
    roots, turned = linalg.svd(root)
    return roots**2, turned.T


KIND = Kind("kronecker", start, measure, price, sketched=True)
OUTPUTS = Kind(
    "outputs", functools.partial(start, rotate_inputs=False), measure, price, sketched=True
)
