"""The curvature of a weight matrix, as the Kronecker product of its inputs' and its outputs'.

That is exact for least squares with several targets, and close for a softmax. Biases count as the
weights of further inputs.
"""

import math

import chex
import jax
import numpy as np

from spidersqn_jax.transforms import linalg, vectors
from spidersqn_jax.transforms.auto import sketch
from spidersqn_jax.transforms.auto.bases import Kronecker
from spidersqn_jax.transforms.auto.curvature import Curvature, Measurement
from spidersqn_jax.transforms.auto.forms import dense
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree

# In any direction the true curvature is taken to be at least this share of the product's, or down
# to the second if some inputs are too nearly collinear to be told apart.
LEAST_SHARES = 0.03, 1e-5
# The most inputs, or outputs.
MOST_SIDE = dense.MOST + 8
# An input is rescaled so that its curvature's root is within this factor of the typical one.
ODD_SCALE = 10.0
# No row sees the sum of a softmax's outputs. It gets this share of the largest curvature, so that
# it does not drift, or the second if a penalty holds it.
LOST_SHARES = 1e-3, 1e-6

Shapes = tuple[tuple[int, ...], ...]


def layout(shapes: Shapes) -> tuple[int, int, int] | None:
    """The inputs and outputs of the leaves stacked, and the axis in which each has the outputs."""
    size = sum(map(math.prod, shapes))
    if not all(len(shape) in (1, 2) for shape in shapes) or size <= dense.ALWAYS:
        return None
    widths = [(shapes[0][k], k) for k in (-1, 0) if len({shape[k] for shape in shapes}) == 1]
    sides = [(size // width, width, k) for width, k in sorted(widths)]
    usable = (x for x in sides if min(x[:2]) > 1 and max(x[:2]) <= MOST_SIDE)
    return next(usable, None) if any(len(shape) == 2 for shape in shapes) else None


def fits(params: Tree, constrained: bool) -> bool:
    found = layout(vectors.shapes(params))
    return found is not None and not constrained and vectors.is_unsharded(params)


def start(params: Tree, constrained: bool) -> Kronecker:
    shapes, dtype = vectors.shapes(params), vectors.scalar_dtype(params)
    found = layout(shapes)
    assert found is not None
    inputs, outputs, axis = found
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = map(np.reshape, np.split(np.arange(ends[-1], dtype=np.int32), ends[:-1]), shapes)
    places = np.vstack([x if axis else x.T for x in parts])
    indices = (xp.array(x, xp.int32) for x in (places, places.ravel().argsort()))
    return Kronecker(xp.eye(inputs, dtype=dtype), xp.eye(outputs, dtype=dtype), *indices)


def cost(oracle: Oracle, old: Curvature, draws: jax.Array | int) -> tuple[Tree, Tree]:
    assert isinstance(old.basis, Kronecker)
    inputs, outputs = old.basis.places.shape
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
) -> tuple[Measurement, chex.Numeric]:
    basis, (slope, unravel) = old.basis, vectors.ravel(grad)
    assert isinstance(basis, Kronecker)
    (inputs, outputs), old_scales = basis.places.shape, vectors.ravel(old.scales)[0]

    def add(roots: Tree, rows: jax.Array) -> Tree:
        by_input = rows[:, basis.places.T].reshape(-1, inputs)
        by_output = (rows / old_scales)[:, basis.places].reshape(-1, outputs)
        stacks = zip(roots, (by_input, by_output), strict=True)
        return [linalg.triangle(xp.vstack(stack)) for stack in stacks]

    zeros = [xp.zeros_like(x) for x in basis[:2]]
    found, (left, right) = sketch.sweep(oracle, params, old.scales, turn, add, zeros)
    by_input = lambda x: vectors.column_norms(x[basis.places.T])
    diagonal = by_input(found.filled(slope, old_scales, oracle.traits.rows))
    penalty, seen = by_input(found.penalty), by_input(found.diagonal) > 0
    typical = xp.exp(vectors.ratio(xp.sum(xp.log(diagonal) * seen), seen.sum(dtype=slope.dtype)))
    scales = old_scales[basis.places[:, 0]]
    odd = xp.clip(scales, diagonal / typical / ODD_SCALE, diagonal / typical * ODD_SCALE)
    scales = xp.where(seen, odd, scales)
    kept = sketch.KEPT_SHARE**0.5 * diagonal
    rest = xp.diag(xp.where(seen, xp.hypot(penalty, kept), diagonal))
    left, turn_inputs = _axes(linalg.triangle(xp.vstack([found.factor * left, rest])) / scales)
    right, turn_outputs = _axes(right)
    lost = right <= (dense.SURE_CURVATURE * xp.finfo(right.dtype).eps) ** 2 * right[0]
    shares = xp.array(LOST_SHARES, right.dtype)
    right = xp.where(lost, xp.where(penalty.any(), shares[1], shares[0]) * right[0], right)
    right = vectors.ratio(right, right.sum(), 1 / outputs)
    made_up = vectors.ratio(linalg.matmul((kept / scales) ** 2, turn_inputs**2), left).max()
    # The penalty is the same for all outputs, whatever the curvature of their rows.
    flat = xp.minimum(linalg.matmul((penalty / scales) ** 2, turn_inputs**2), left)
    roots = xp.sqrt(xp.outer(left - flat, right) + flat[:, None] / outputs)
    new = old._replace(
        scales=unravel(xp.repeat(scales, outputs)[basis.entries]),
        basis=basis._replace(inputs=turn_inputs, outputs=turn_outputs),
        roots=unravel(roots.ravel()),
    )
    return found.measurement(new, xp.maximum(LEAST_SHARES[0] * (1 - made_up), LEAST_SHARES[1])), 0


def _axes(root: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The curvatures along the axes, and those as columns."""
    roots, turned = linalg.svd(root)
    return roots**2, turned.T
