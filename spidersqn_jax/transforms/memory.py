"""The curvature memory and the two-loop recursion that every method shares.

The recursion runs over m coefficients instead of m vectors. It reads the memory twice, in four
matrix-vector products, and needs two reductions when the params are sharded. Unlike a form built
on all the pairs' inner products, it forms the vector between the two loops, which keeps float32
accurate on nearly collinear pairs and allows any diagonal initial matrix.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.transforms import backend, vectors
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
    rho = xp.diagonal(memory.table)
    return vectors.dot(q, initial(q)) + xp.sum(alpha * vectors.ratio(alpha, rho))


def _first_loop(memory: CurvatureMemory, v: Tree) -> tuple[jax.Array, Tree]:
    sv = vectors.row_dots(memory.s, v) + xp.zeros_like(memory.table[0])
    alpha = _loop(memory, sv, xp.zeros_like(sv), newest_first=True)
    return alpha, vectors.sub(v, vectors.combine_rows(alpha, memory.y))


def _loop(memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool) -> jax.Array:
    """One of the two loops: x_i += (rhs_i - the sum of x_j s.y over pairs j visited) / s_i.y_i."""
    return (_in_lapack if backend.is_host() else _in_jax)(memory, rhs, x, newest_first)


@functools.partial(jax.jit, static_argnames="newest_first", inline=True)  # compiled once if eager
def _in_jax(memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool) -> jax.Array:
    size = len(memory.table)

    def visit(step: jax.Array, x: jax.Array) -> jax.Array:
        i = lax.rem(memory.head + (size - 1 - step if newest_first else step), jnp.int32(size))
        line, here = _row(memory.table, i, 1 - newest_first), jnp.arange(size) == i
        return jnp.where(here, x + line * (rhs - jnp.sum(jnp.where(here, 0, line * x))), x)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), visit, x)


def _in_lapack(
    memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool
) -> jax.Array:
    """The loop is a back substitution, once the pair that it visits first comes last."""
    table, size = memory.table if newest_first else memory.table.T, len(memory.table)
    order = (np.arange(size) + memory.head)[:: 1 if newest_first else -1] % size
    rho = table.diagonal()
    system = (rho[:, None] * table).take(order, 0).take(order, 1)
    system.flat[:: size + 1] = 1
    solution = np.full_like(x, np.nan)
    with contextlib.suppress(np.linalg.LinAlgError):
        solution[order] = np.linalg.solve(system, (x + rho * rhs)[order])
    return xp.asarray(solution)


def _row(rows: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)
