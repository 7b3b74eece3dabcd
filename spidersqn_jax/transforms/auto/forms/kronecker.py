"""The curvature of a weight matrix, as the Kronecker product of its inputs' and its outputs'.

That is exact for least squares with several targets, and close for a softmax. Biases count as the
weights of further inputs. Each entry is then rescaled to fit its own curvature, since a rare input
matters to few outputs.
"""

import math
from collections.abc import Callable

import chex
import jax
import numpy as np

from spidersqn_jax.transforms import linalg, vectors
from spidersqn_jax.transforms.auto import sketch
from spidersqn_jax.transforms.auto.bases import Kronecker
from spidersqn_jax.transforms.auto.curvature import Curvature, Findings
from spidersqn_jax.transforms.auto.forms import dense
from spidersqn_jax.transforms.auto.oracle import CurvatureForm, Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import penalty_of
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.vectors import Tree

# In any direction the true curvature is taken to be at least this share of the product's, unless
# the diagonal shows less, or collinear inputs may not have been told apart.
TRUSTED_SHARE = 0.03
# The most inputs, or outputs.
MOST_SIDE = dense.MOST + 8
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

Shapes = tuple[tuple[int, ...], ...]
Evening = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def layout(shapes: Shapes) -> tuple[int, int, int] | None:
    """The inputs and outputs of the leaves stacked, and the axis in which each has the outputs."""
    size = sum(map(math.prod, shapes))
    if not all(len(shape) in (1, 2) for shape in shapes) or size <= dense.ALWAYS:
        return None
    widths = [(shapes[0][k], k) for k in (-1, 0) if len({shape[k] for shape in shapes}) == 1]
    sides = [(size // width, width, k) for width, k in sorted(widths)]
    usable = (x for x in sides if min(x[:2]) > 1 and x[1] <= MOST_SIDE)
    return next(usable, None) if any(len(shape) == 2 for shape in shapes) else None


def fits(params: Tree, constrained: bool) -> bool:
    found = layout(vectors.shapes(params))
    small = found is not None and found[0] <= MOST_SIDE
    return small and not constrained and vectors.is_unsharded(params)


def start(params: Tree, constrained: bool) -> Kronecker:
    return room(params, rotate_inputs=True)


def room(params: Tree, rotate_inputs: bool) -> Kronecker:
    shapes, dtype = vectors.shapes(params), vectors.scalar_dtype(params)
    found = layout(shapes)
    assert found is not None
    inputs, outputs, axis = found
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = map(np.reshape, np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1]), shapes)
    places = np.vstack([x if axis else x.T for x in parts])
    indices = (xp.array(x, xp.int32) for x in (places, places.ravel().argsort()))
    rotations = xp.eye(outputs, dtype=dtype), xp.eye(inputs, dtype=dtype) if rotate_inputs else None
    return Kronecker(*rotations, xp.ones(inputs, dtype), xp.zeros(outputs, dtype), *indices)


def cost(oracle: Oracle, old: Curvature, draws: jax.Array | int) -> tuple[Tree, Tree]:
    assert isinstance(old.basis, Kronecker)
    inputs, outputs = old.basis.places.shape
    if old.basis.inputs is None:
        return sketch.cost(oracle), 0
    work = dense.factoring(oracle, draws * float(oracle.plan.count * outputs), inputs)
    return sketch.cost(oracle), work / outputs


def measure(
    oracle: Oracle,
    params: Tree,
    grad: Tree,
    old: Curvature,
    turn: jax.Array,
    draws: jax.Array,
    spare: chex.Numeric,
    noisy: jax.Array,
) -> Findings:
    assert isinstance(old.basis, Kronecker)
    basis, (slope, unravel) = old.basis, vectors.ravel(grad)
    outputs, old_scales = len(basis.outputs), vectors.ravel(old.scales)[0]

    def add(roots: Tree, rows: jax.Array) -> Tree:
        (left, right), matrices = roots, rows[:, basis.places]
        more = lambda root, x: linalg.triangle(root, x.reshape(-1, len(root)))
        left = None if left is None else more(left, matrices.transpose(0, 2, 1))
        return left, more(right, matrices / basis.units[:, None])

    zeros = vectors.zeros((basis.inputs, basis.outputs))
    found, (left, right) = sketch.sweep(oracle, params, old.scales, turn, add, zeros)
    by_input = lambda x: vectors.column_norms(x[basis.places.T])
    diagonal = by_input(found.filled(slope, old_scales, oracle.traits.rows))
    penalty, seen = by_input(found.penalty), by_input(found.diagonal) > 0
    units, kept = _units(diagonal, seen, basis.units), sketch.KEPT_SHARE**0.5 * diagonal
    even = _evening(oracle, basis)
    units = even(units)[0] if even else units
    turn_inputs, back, share = None, None, xp.minimum(found.penalty_share(outputs), TRUSTED_SHARE)
    if left is None:
        left = (diagonal / units) ** 2
    else:
        rest = xp.diag(xp.where(seen, xp.hypot(penalty, kept), diagonal))
        left, turn_inputs = _axes(linalg.triangle(found.factor * left, rest) / units)
        back = turn_inputs.T
        made_up = vectors.ratio(_diagonal(back, (kept / units) ** 2), left).max()
        share = xp.maximum(share, TRUSTED_SHARE * (1 - made_up))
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
    new = old._replace(scales=unravel(scales), basis=basis, roots=unravel(xp.sqrt(bends).ravel()))
    return Findings(found.measurement(new, xp.minimum(share, shown)), None, far=found.far)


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


FORM = CurvatureForm(
    "kronecker",
    fits,
    start,
    cost,
    measure,
    sketched=True,
    saves_steps=True,
    takes_scores=False,
    takes_penalty=True,
)
