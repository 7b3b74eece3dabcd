"""The curvature memory and the two-loop recursion that every method shares.

The recursion runs over m coefficients instead of m vectors. It reads the memory twice, in four
matrix-vector products, and needs two reductions when the params are sharded. Unlike a form built
on all the pairs' inner products, it forms the vector between the two loops, which keeps float32
accurate on nearly collinear pairs and allows any diagonal initial matrix.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree


class CurvatureMemory(NamedTuple):
    """A ring buffer of the newest m pairs (s, y). An empty slot is zero in the table."""

    s: Tree  # the params' tree, each leaf with a leading axis of m
    y: Tree
    table: jax.Array  # s_i.y_j where pair i is older than pair j, and 1 / s_i.y_i on the diagonal
    head: jax.Array  # the slot to write next, which holds the oldest pair


def empty(params: Tree, size: int) -> CurvatureMemory:
    """A memory with room for `size` pairs."""

    def stack() -> Tree:
        return jax.tree.map(lambda x: xp.broadcast_to(x, (size, *x.shape)), vectors.zeros(params))

    table = xp.zeros((size, size), vectors.scalar_dtype(params))
    return CurvatureMemory(stack(), stack(), table, xp.zeros((), xp.int32))


def usable(curvature: jax.Array) -> jax.Array:
    """Whether s.y is positive and finite, with a finite reciprocal."""
    return (curvature >= xp.finfo(curvature.dtype).tiny) & (
        curvature <= 1 / xp.finfo(curvature.dtype).tiny
    )


def push(
    memory: CurvatureMemory, s: Tree, y: Tree, curvature: jax.Array, keep: jax.Array
) -> CurvatureMemory:
    """Put (s, y), whose s.y is `curvature`, in the oldest pair's place, if `keep` holds."""
    size = len(memory.table)

    def write(rows: jax.Array, new: jax.Array) -> jax.Array:
        old = rows[memory.head] if backend.is_host() else _row(rows, memory.head)
        return backend.with_row(rows, memory.head, xp.where(keep, new, old))

    def write_leaf(rows: jax.Array, new: jax.Array) -> jax.Array:
        if rows.ndim <= 2:
            return write(rows, new)
        # XLA reads a stack of matrices through a flat view, and would write again for that view,
        # in a copy of the stack. It cannot take the write out of a loop with more than one turn.
        return backend.fori_loop(0, 2, lambda _, rows: write(rows, new), rows)

    all_s, all_y = jax.tree.map(write_leaf, (memory.s, memory.y), (s, y))
    slot = keep & (xp.arange(size) == memory.head)
    row, column = slot[:, None], slot[None, :]
    table = xp.where(column, vectors.row_dots(all_s, y)[..., None], memory.table)
    table = xp.where(row, xp.where(column, vectors.ratio(1, curvature), 0), table)
    return CurvatureMemory(all_s, all_y, table, xp.fmod(memory.head + keep, xp.int32(size)))


def forget(memory: CurvatureMemory, flag: jax.Array) -> CurvatureMemory:
    """Empty the memory if `flag` holds, without touching its large arrays."""
    return memory._replace(table=xp.where(flag, 0, memory.table))


def two_loop(memory: CurvatureMemory, v: Tree, initial: Callable[[Tree], Tree]) -> Tree:
    """H v, for the L-BFGS inverse Hessian H that starts from the linear map `initial`."""
    alpha, q = _first_loop(memory, v)
    r = initial(q)
    weights = _loop(memory, -vectors.row_dots(memory.y, r), alpha, newest_first=False)
    return vectors.add_scaled(r, 1, vectors.combine_rows(weights, memory.s))


def quadratic_form(memory: CurvatureMemory, v: Tree, initial: Callable[[Tree], Tree]) -> jax.Array:
    """v.Hv, which takes the first loop alone."""
    alpha, q = _first_loop(memory, v)
    rho = memory.table.diagonal()
    return vectors.dot(q, initial(q)) + (alpha * vectors.ratio(alpha, rho)).sum()


def _first_loop(memory: CurvatureMemory, v: Tree) -> tuple[jax.Array, Tree]:
    zeros = xp.zeros(len(memory.table), memory.table.dtype)
    alpha = _loop(memory, zeros + vectors.row_dots(memory.s, v), zeros, newest_first=True)
    return alpha, vectors.sub(v, vectors.combine_rows(alpha, memory.y))


def _loop(memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool) -> jax.Array:
    """One of the two loops: x_i += (rhs_i - the sum of x_j s.y over pairs j visited) / s_i.y_i."""
    if not backend.is_host():
        return _in_jax(memory, rhs, x, newest_first)
    # The loop is a triangular solve. Python would take far longer for it than for one product.
    inverse, others = _inverse(memory.table.tobytes(), memory.table.dtype, int(memory.head))
    inverse, others = (inverse, others) if newest_first else (inverse.T, others.T)
    return (x + inverse @ (rhs - others @ x)).astype(x.dtype)


@functools.partial(jax.jit, static_argnames="newest_first", inline=True)  # compiled once if eager
def _in_jax(memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool) -> jax.Array:
    size = len(memory.table)

    def visit(step: jax.Array, x: jax.Array) -> jax.Array:
        i = lax.rem(memory.head + (size - 1 - step if newest_first else step), jnp.int32(size))
        line, here = _row(memory.table, i, 1 - newest_first), jnp.arange(size) == i
        return jnp.where(here, x + line * (rhs - jnp.sum(jnp.where(here, 0, line * x))), x)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), visit, x)


@functools.lru_cache(maxsize=4)
def _inverse(entries: bytes, dtype: np.dtype, head: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the triangle of the products s_i.y_j, and that triangle without its diagonal."""
    table = np.frombuffer(entries, dtype).astype(float)
    size = math.isqrt(len(table))
    rho, table[:: size + 1] = table[:: size + 1].copy(), 0
    others, order = table.reshape(size, size), (np.arange(size) + head) % size
    # With the oldest pair first it is upper triangular, so no rows are exchanged.
    unit, back = np.eye(size) + (rho[:, None] * others)[order][:, order], order.argsort()
    return np.asarray(linalg.triangular_inverse(xp.asarray(unit)))[back][:, back] * rho, others


def _row(rows: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)
