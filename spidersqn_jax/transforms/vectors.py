"""Pytrees as vectors: never flattened, so they keep their sharding, and at least float32."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

Tree = Any
# Up to this length, summing entries one after the other is fast and accurate enough.
SHORT = 1024
# From this size on, one core's bandwidth limits a matrix-vector product, which XLA does not split.
HUGE = 2**21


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


def scalar(value: Any, tree: Tree) -> jax.Array:
    """`value` in the dtype of the inner products of `tree`."""
    return jnp.array(value, scalar_dtype(tree))


def scale(factor: Any, tree: Tree) -> Tree:
    """factor * tree, each leaf keeping its dtype."""
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, tree)


def add_scaled(tree: Tree, factor: Any, other: Tree) -> Tree:
    """tree + factor * other, each leaf keeping its dtype."""
    return jax.tree.map(jnp.add, tree, scale(factor, other))


def dots(*pairs: tuple[Tree, Tree]) -> list[jax.Array]:
    """The inner product of each pair. Asking for several at once takes fewer kernels."""
    products = [jax.tree.leaves(jax.tree.map(jnp.multiply, a, b)) for a, b in pairs]
    totals = [scalar(0, a) for a, _ in pairs]
    for terms in zip(*products, strict=True):
        totals = [total + part for total, part in zip(totals, _sums(terms), strict=True)]
    return totals


def dot(a: Tree, b: Tree) -> jax.Array:
    """The inner product."""
    return dots((a, b))[0]


def norm(tree: Tree) -> jax.Array:
    """The 2-norm."""
    return jnp.sqrt(dot(tree, tree))


def row_dots(rows: Tree, vector: Tree) -> jax.Array:
    """The inner products of `vector` with the vectors stacked in `rows`."""
    return sum(jax.tree.leaves(jax.tree.map(_contract, rows, vector)), scalar(0, vector))


def combine_rows(weights: jax.Array, rows: Tree) -> Tree:
    """The weighted sum of the vectors stacked in `rows`."""

    def combine(x: jax.Array) -> jax.Array:
        w = weights.astype(x.dtype)
        if x.size < HUGE:
            return jnp.tensordot(w, x, 1, precision="highest")
        return functools.reduce(jnp.add, (w[i] * x[i] for i in range(len(x))))

    return jax.tree.map(combine, rows)


def ratio(numerator: Any, denominator: jax.Array, otherwise: Any = 0.0) -> jax.Array:
    """numerator / denominator where the denominator is positive, with no NaN elsewhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


@functools.partial(jax.jit, inline=True)  # compiled once if eager
def _sums(terms: Sequence[jax.Array]) -> Sequence[jax.Array]:
    """The sum of each of some arrays of one shape."""
    first = terms[0]
    if first.size > SHORT or jax.typeof(first).sharding.mesh.size > 1:
        return list(_contract(jnp.stack(terms), jnp.ones_like(first)))
    # XLA makes one kernel of a reduction with several operands, but three of one with a single
    # operand. Kernels set the cost of a small model's step, and of compiling it.
    if len(terms) == 1:
        return [jnp.subtract(*_sums([first / 2, -first / 2]))]
    add = lambda xs, ys: [x + y for x, y in zip(xs, ys, strict=True)]
    return lax.reduce(list(terms), [np.zeros((), x.dtype) for x in terms], add, range(first.ndim))


def _contract(x: jax.Array, vector: jax.Array) -> jax.Array:
    """Contract all axes of `vector` with the last axes of `x`."""
    axes = (tuple(range(x.ndim - vector.ndim, x.ndim)), tuple(range(vector.ndim)))
    # A mesh with explicit axes wants to be told where a sum over sharded axes goes.
    mesh = jax.typeof(x).sharding.mesh
    replicated = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return lax.dot_general(x, vector, (axes, ((), ())), "highest", out_sharding=replicated)
