"""Pytrees as vectors: never flattened, so they keep their sharding, and at least float32."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

Tree = Any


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


def dot(a: Tree, b: Tree) -> jax.Array:
    """The inner product."""
    return sum(jax.tree.leaves(jax.tree.map(_contract, a, b)), scalar(0, a))


def norm(tree: Tree) -> jax.Array:
    """The 2-norm."""
    return jnp.sqrt(dot(tree, tree))


def row_dots(rows: Tree, vector: Tree) -> jax.Array:
    """The inner products of `vector` with the vectors stacked in `rows`."""
    return sum(jax.tree.leaves(jax.tree.map(_contract, rows, vector)), scalar(0, vector))


def combine_rows(weights: jax.Array, rows: Tree) -> Tree:
    """The weighted sum of the vectors stacked in `rows`."""
    return jax.tree.map(
        lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest"), rows
    )


def ratio(numerator: Any, denominator: jax.Array, otherwise: Any = 0.0) -> jax.Array:
    """numerator / denominator where the denominator is positive, with no NaN elsewhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def _contract(x: jax.Array, vector: jax.Array) -> jax.Array:
    """Contract all axes of `vector` with the last axes of `x`."""
    axes = (tuple(range(x.ndim - vector.ndim, x.ndim)), tuple(range(vector.ndim)))
    # A mesh with explicit axes wants to be told where a sum over sharded axes goes.
    mesh = jax.typeof(x).sharding.mesh
    replicated = NamedSharding(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return lax.dot_general(x, vector, (axes, ((), ())), "highest", out_sharding=replicated)
