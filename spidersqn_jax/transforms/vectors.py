"""Pytrees as vectors, on either backend. They keep their sharding, and are at least float32."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from spidersqn_jax.transforms.backend import is_host, xp

# Params, gradients or data: arrays in any containers, also a user's own, which no type can list.
Tree: TypeAlias = Any
# Up to this length, summing entries one after the other is fast and accurate enough.
SHORT = 1024


def each(fn: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """`jax.tree.map`, which on one NumPy vector would take longer than `fn`."""
    return fn(tree, *others) if type(tree) is np.ndarray else jax.tree.map(fn, tree, *others)


add, sub, mul, div = (
    functools.partial(each, op)
    for op in (operator.add, operator.sub, operator.mul, operator.truediv)
)


def where(flag: jax.Array | bool, a: Tree, b: Tree) -> Tree:
    """`a` if the one `flag` holds, and otherwise `b`."""
    if is_host():
        return a if flag else b
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(flag, x, y), a, b)


def size(tree: Tree) -> int:
    if type(tree) is np.ndarray:
        return tree.size
    return sum(math.prod(np.shape(x)) for x in jax.tree.leaves(tree))


def shapes(tree: Tree) -> tuple[tuple[int, ...], ...]:
    return tuple(map(np.shape, jax.tree.leaves(tree)))


def is_unsharded(tree: Tree) -> bool:
    """Whether no leaf lies on a mesh, so that `ravel` loses nothing."""
    return all(jax.typeof(x).sharding.mesh.size <= 1 for x in jax.tree.leaves(tree))


def any_of(flags: Tree) -> jax.Array:
    return xp.array([x.any() for x in jax.tree.leaves(flags)]).any()


def total(tree: Tree) -> jax.Array:
    """The sum of all the entries."""
    return sum((x.sum() for x in jax.tree.leaves(tree)), scalar(0, tree))


def widen(tree: Tree) -> Tree:
    """Every leaf as an array of at least float32."""
    if type(tree) is np.ndarray and is_host():
        return tree
    return each(lambda x: xp.asarray(x, xp.promote_types(xp.result_type(x), xp.float32)), tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """`tree` in the dtypes of `like`. Unlike Optax's, this takes Python scalars."""
    if is_host():
        return each(lambda x, y: x if _has_dtype(x, y.dtype) else y.dtype.type(x), tree, like)
    return each(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, like)


def _has_dtype(x: Any, dtype: np.dtype) -> bool:
    return hasattr(x, "dtype") and x.dtype == dtype


def zeros(tree: Tree) -> Tree:
    """Widened zeros, each in a buffer of its own so that a state can be donated."""
    return each(xp.zeros_like, widen(tree))


def ones(tree: Tree) -> Tree:
    return each(xp.ones_like, widen(tree))


def scalar_dtype(tree: Tree) -> jnp.dtype:
    """The dtype of inner products of `tree`."""
    if type(tree) is np.ndarray and is_host():
        return tree.dtype
    dtypes = map(xp.result_type, jax.tree.leaves(tree))
    return functools.reduce(xp.promote_types, dtypes, np.dtype(np.float32))


def scalar(value: ArrayLike, tree: Tree) -> jax.Array:
    """`value` in the dtype of the inner products of `tree`."""
    dtype = scalar_dtype(tree)
    return dtype.type(value) if is_host() else jnp.array(value, dtype)


def scale(factor: ArrayLike, tree: Tree) -> Tree:
    """factor * tree, each leaf keeping its dtype."""
    if type(tree) is np.ndarray and is_host():
        return tree * tree.dtype.type(factor)
    return each(lambda x: xp.asarray(factor, x.dtype) * x, tree)


def add_scaled(tree: Tree, factor: ArrayLike, other: Tree) -> Tree:
    """tree + factor * other, each leaf keeping its dtype."""
    return add(tree, scale(factor, other))


def dots(*pairs: tuple[Tree, Tree]) -> list[jax.Array]:
    """The inner product of each pair. Asking for several at once takes fewer kernels."""
    if is_host():
        return [dot(a, b) for a, b in pairs]
    totals = [scalar(0, a) for a, _ in pairs]
    for leaves in zip(*(jax.tree.leaves(tree) for pair in pairs for tree in pair), strict=True):
        parts = _leaf_dots(leaves[::2], leaves[1::2])
        totals = [total + part for total, part in zip(totals, parts, strict=True)]
    return totals


def dot(a: Tree, b: Tree) -> jax.Array:
    """The inner product."""
    if not is_host():
        return dots((a, b))[0]
    return xp.vdot(a, b) if type(a) is np.ndarray else total(each(xp.vdot, a, b))


def norms(*trees: Tree) -> list[jax.Array]:
    """The 2-norm of each, also where the squares of its entries would overflow or vanish."""
    if is_host():
        return list(map(norm, trees))
    return _safe_norms(trees)


def norm(tree: Tree) -> jax.Array:
    """The 2-norm."""
    if is_host() and 1e-24 < (square := dot(tree, tree)) < np.inf:
        return square**0.5
    return _safe_norms([tree])[0]


def _safe_norms(trees: Sequence[Tree]) -> list[jax.Array]:
    units = [_far_unit(tree) for tree in trees]
    # The choice changes nothing, but keeps XLA from moving the factor out of the square.
    times = lambda factor, tree: each(lambda x: xp.where(x == 0, 0, factor * x), tree)
    scaled = [(x, times(1 / u, x), times(u, x)) for x, u in zip(trees, units, strict=True)]
    squares = dots(*((x, x) for three in scaled for x in three))

    def root(unit: float, plain: jax.Array, large: jax.Array, small: jax.Array) -> jax.Array:
        huge, tiny = xp.isinf(plain), plain < 1 / unit
        found = xp.sqrt(xp.where(huge, large, xp.where(tiny, small, plain)))
        return xp.where(huge, found * unit, xp.where(tiny, found / unit, found))

    return list(map(root, units, squares[::3], squares[1::3], squares[2::3]))


def column_norms(rows: jax.Array) -> jax.Array:
    """Likewise along the first axis."""
    peak = xp.abs(rows).max(0)
    return peak * xp.sqrt(xp.sum(xp.square(rows * ratio(1, peak)[None]), 0))


def _far_unit(tree: Tree) -> float:
    """A power of two that brings the largest and smallest numbers to where they have squares."""
    leaves = jax.tree.leaves(tree)
    return 2.0 ** (2 * min((xp.finfo(scalar_dtype(x)).maxexp for x in leaves), default=0) // 3)


def row_dots(rows: Tree, vector: Tree) -> jax.Array:
    """The inner products of `vector` with the vectors stacked in `rows`."""
    if is_host() and type(vector) is np.ndarray and vector.ndim == 1:
        return rows @ vector
    contract = (lambda x, v: np.tensordot(x, v, np.ndim(v))) if is_host() else _contract
    return sum(jax.tree.leaves(each(contract, rows, vector)), scalar(0, vector))


def combine_rows(weights: jax.Array, rows: Tree) -> Tree:
    """The weighted sum of the vectors stacked in `rows`."""
    if is_host():
        return each(lambda x: (x.T @ weights.astype(x.dtype)).T, rows)
    return each(lambda x: jnp.tensordot(weights.astype(x.dtype), x, 1, precision="highest"), rows)


def ratio(numerator: ArrayLike, denominator: jax.Array, otherwise: ArrayLike = 0.0) -> jax.Array:
    """numerator / denominator where the denominator is positive, with no NaN elsewhere."""
    positive = denominator > 0
    if is_host():
        return xp.where(positive, numerator / denominator, otherwise)
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), otherwise)


@dataclasses.dataclass(frozen=True)
class Unravel:
    """From one vector, or a stack of them, back to a tree. Equal ones share a compiled program."""

    structure: chex.PyTreeDef
    types: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def to(cls, tree: Tree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        dtype = lambda x: xp.result_type(getattr(x, "dtype", x) if is_host() else x)
        return cls(structure, tuple((np.shape(x), dtype(x)) for x in leaves))

    def __call__(self, flat: jax.Array) -> Tree:
        shapes, dtypes = zip(*self.types, strict=True)
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        parts = xp.split(flat, ends[:-1], -1) if len(ends) > 1 else [flat]
        parts = [x.reshape(flat.shape[:-1] + shape) for x, shape in zip(parts, shapes, strict=True)]
        if len(set(dtypes)) > 1:
            parts = [x.astype(dtype) for x, dtype in zip(parts, dtypes, strict=True)]
        return self.structure.unflatten(parts)


def ravel(tree: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """As `ravel_pytree`. It breaks the sharding, so it is for small models."""
    if type(tree) is np.ndarray and tree.ndim == 1:
        return tree, lambda x: x  # type: ignore[return-value]
    return xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(tree)]), Unravel.to(tree)


def ravel_rows(rows: Tree) -> jax.Array:
    """The vectors stacked in `rows`, as a matrix."""
    parts = [x.reshape(len(x), x.size // len(x)) for x in jax.tree.leaves(rows)]
    return xp.concatenate(parts, 1) if len(parts) > 1 else parts[0]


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
