"""Pytrees as vectors: never flattened, so they keep their sharding, and at least float32."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

# Params, gradients or data: arrays in any containers, also a user's own, which no type can list.
Tree: TypeAlias = Any
# Up to this length, summing entries one after the other is fast and accurate enough.
SHORT = 1024


def widen(tree: Tree) -> Tree:
    """Every leaf as an array of at least float32."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, jnp.promote_types(jnp.result_type(x), jnp.float32)), tree
    )


def cast_like(tree: Tree, like: Tree) -> Tree:
    """`tree` in the dtypes of `like`. Unlike Optax's, this takes Python scalars."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, like)


def zeros(tree: Tree) -> Tree:
    """Widened zeros, each in a buffer of its own so that a state can be donated."""
    return jax.tree.map(jnp.zeros_like, widen(tree))


def scalar_dtype(tree: Tree) -> jnp.dtype:
    """The dtype of inner products of `tree`."""
    dtypes = map(jnp.result_type, jax.tree.leaves(tree))
    return functools.reduce(jnp.promote_types, dtypes, jnp.dtype(jnp.float32))


def scalar(value: ArrayLike, tree: Tree) -> jax.Array:
    """`value` in the dtype of the inner products of `tree`."""
    return jnp.array(value, scalar_dtype(tree))


def scale(factor: ArrayLike, tree: Tree) -> Tree:
    """factor * tree, each leaf keeping its dtype."""
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, tree)


def add_scaled(tree: Tree, factor: ArrayLike, other: Tree) -> Tree:
    """tree + factor * other, each leaf keeping its dtype."""
    return jax.tree.map(jnp.add, tree, scale(factor, other))


def dots(*pairs: tuple[Tree, Tree]) -> list[jax.Array]:
    """The inner product of each pair. Asking for several at once takes fewer kernels."""
    totals = [scalar(0, a) for a, _ in pairs]
    for leaves in zip(*(jax.tree.leaves(tree) for pair in pairs for tree in pair), strict=True):
        parts = _leaf_dots(leaves[::2], leaves[1::2])
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals


def dot(a: Tree, b: Tree) -> jax.Array:
    """The inner product."""
    return dots((a, b))[0]


def norms(*trees: Tree) -> list[jax.Array]:
    """The 2-norm of each, also where the squares of its entries would overflow or vanish."""
    units = [_far_unit(tree) for tree in trees]
    # The choice changes nothing, but keeps XLA from moving the factor out of the square.
    times = lambda factor, tree: jax.tree.map(lambda x: jnp.where(x == 0, 0, factor * x), tree)
    scaled = [(x, times(1 / u, x), times(u, x)) for x, u in zip(trees, units, strict=True)]
    roots = list(map(jnp.sqrt, dots(*((x, x) for three in scaled for x in three))))
    return [
        jnp.where(jnp.isinf(plain), large * u, jnp.where(plain < u**-0.5, small / u, plain))
        for u, plain, large, small in zip(units, roots[::3], roots[1::3], roots[2::3], strict=True)
    ]


def norm(tree: Tree) -> jax.Array:
    """The 2-norm."""
    return norms(tree)[0]


def column_norms(rows: jax.Array) -> jax.Array:
    """Likewise along the first axis."""
    peak = jnp.abs(rows).max(0)
    return peak * jnp.sqrt(jnp.sum(jnp.square(rows * ratio(1, peak)[None]), 0))


def _far_unit(tree: Tree) -> float:
    """A power of two that brings the largest and smallest numbers to where they have squares."""
    leaves = jax.tree.leaves(tree)
    return 2.0 ** (2 * min((jnp.finfo(scalar_dtype(x)).maxexp for x in leaves), default=0) // 3)


def row_dots(rows: Tree, vector: Tree) -> jax.Array:
    """The inner products of `vector` with the vectors stacked in `rows`."""
    return sum(jax.tree.leaves(jax.tree.map(_contract, rows, vector)), scalar(0, vector))


def combine_rows(weights: jax.Array, rows: Tree) -> Tree:
    """The weighted sum of the vectors stacked in `rows`."""
    return jax.tree.map(
        lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest"), rows
    )


def ratio(numerator: ArrayLike, denominator: jax.Array, otherwise: ArrayLike = 0.0) -> jax.Array:
    """numerator / denominator where the denominator is positive, with no NaN elsewhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


@functools.partial(jax.jit, inline=True)  # compiled once if eager
def _leaf_dots(xs: Sequence[jax.Array], ys: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The inner product of each x with its y, all of one shape."""
    if xs[0].size > SHORT or jax.typeof(xs[0]).sharding.mesh.size > 1:
        return list(map(_contract, xs, ys))
    # XLA makes one kernel of a reduction with several operands, but three of one with a single
    # operand. Kernels set the cost of a small model's step, and of compiling it.
    if len(xs) == 1:
        return [jnp.subtract(*_leaf_dots([xs[0] / 2, -xs[0] / 2], [ys[0], ys[0]]))]
    terms = list(map(jnp.multiply, xs, ys))
    add = lambda left, right: list(map(jnp.add, left, right))
    return lax.reduce(terms, [np.zeros((), x.dtype) for x in terms], add, range(xs[0].ndim))


def _contract(x: jax.Array, vector: jax.Array) -> jax.Array:
    """Contract all axes of `vector` with the last axes of `x`."""
    axes = (tuple(range(x.ndim - vector.ndim, x.ndim)), tuple(range(vector.ndim)))
    # A mesh with explicit axes wants to be told where a sum over sharded axes goes.
    mesh = jax.typeof(x).sharding.mesh
    replicated = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return lax.dot_general(x, vector, (axes, ((), ())), "highest", out_sharding=replicated)
