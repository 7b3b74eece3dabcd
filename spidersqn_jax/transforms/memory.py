"""The curvature memory and the two-loop recursion that every method shares.

The recursion runs over m coefficients instead of m vectors. It reads the memory twice, in four
matrix-vector products, and needs two reductions when the params are sharded. Unlike a form built
on all the pairs' inner products, it forms the vector between the two loops, which keeps float32
accurate on nearly collinear pairs and allows any diagonal initial matrix.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import either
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
    tiny = xp.finfo(curvature.dtype).tiny
    return (curvature >= tiny) & (curvature <= 1 / tiny)


def push(
    memory: CurvatureMemory, s: Tree, y: Tree, curvature: jax.Array, keep: jax.Array
) -> CurvatureMemory:
    """Put (s, y), whose s.y is `curvature`, in the oldest pair's place, if `keep` holds."""
    size = len(memory.table)

    def write(rows: jax.Array, new: jax.Array) -> jax.Array:
        old = rows[memory.head] if backend.is_host() else _row(rows, memory.head)
        return backend.with_row(rows, memory.head, xp.where(keep, new, old))

    def write_leaf(rows: jax.Array, new: jax.Array) -> jax.Array:
        if rows.ndim <= 2 or backend.is_host():
            return write(rows, new)
        # On a CPU, XLA reads a stack of matrices through a flat view, and would write again for
        # that view, in a copy of the stack. It cannot take the write out of a loop of two turns.
        twice = lambda rows, new: lax.fori_loop(0, 2, lambda _, rows: write(rows, new), rows)
        return lax.platform_dependent(rows, new, cpu=twice, default=write)

    all_s, all_y = vectors.each(write_leaf, memory.s, s), vectors.each(write_leaf, memory.y, y)
    slot = keep & (xp.arange(size) == memory.head)
    row, column = slot[:, None], slot[None, :]
    table = xp.where(column, vectors.row_dots(all_s, y)[..., None], memory.table)
    table = xp.where(row, xp.where(column, vectors.ratio(1, curvature), 0), table)
    return CurvatureMemory(all_s, all_y, table, xp.fmod(memory.head + keep, xp.int32(size)))


def forget(memory: CurvatureMemory, flag: jax.Array) -> CurvatureMemory:
    """Empty the memory if `flag` holds, without touching its large arrays."""
    return either(flag, lambda: memory._replace(table=xp.zeros_like(memory.table)), lambda: memory)


def two_loop(
    memory: CurvatureMemory, v: Tree, initial: Callable[[Tree], Tree], solves: bool = True
) -> Tree:
    """H v, for the L-BFGS inverse Hessian H that starts from the linear map `initial`.

    Each loop is a triangular solve. If it `solves`, it is made as one, since on an accelerator each
    turn would be several kernels. Otherwise it is a `fori_loop`.
    """
    alpha, q = _first_loop(memory, v, solves)
    r = initial(q)
    weights = _loop(memory, -vectors.row_dots(memory.y, r), alpha, False, solves)
    return vectors.add_scaled(r, 1, vectors.combine_rows(weights, memory.s))


def quadratic_form(memory: CurvatureMemory, v: Tree, initial: Callable[[Tree], Tree]) -> jax.Array:
    """v.Hv, which takes the first loop alone."""
    alpha, q = _first_loop(memory, v, solves=True)
    rho = memory.table.diagonal()
    return vectors.dot(q, initial(q)) + (alpha * vectors.ratio(alpha, rho)).sum()


def _first_loop(memory: CurvatureMemory, v: Tree, solves: bool) -> tuple[jax.Array, Tree]:
    zeros = xp.zeros(len(memory.table), memory.table.dtype)
    alpha = _loop(memory, zeros + vectors.row_dots(memory.s, v), zeros, True, solves)
    return alpha, vectors.sub(v, vectors.combine_rows(alpha, memory.y))


def _loop(
    memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool, solves: bool
) -> jax.Array:
    """One of the two loops: x_i += (rhs_i - the sum of x_j s.y over pairs j visited) / s_i.y_i."""
    if not backend.is_host():
        return (_at_once if solves else _in_turn)(memory, rhs, x, newest_first)
    # For so few numbers Python's own are quicker than NumPy's, and an empty slot costs nothing.
    lines, head = (memory.table if newest_first else memory.table.T).tolist(), int(memory.head)
    order, targets, found = [*range(head, len(lines)), *range(head)], rhs.tolist(), x.tolist()
    for i in reversed(order) if newest_first else order:
        rho, lines[i][i] = lines[i][i], 0
        if rho:
            found[i] += rho * (targets[i] - sum(map(operator.mul, lines[i], found)))
    return xp.array(found, x.dtype)


@functools.partial(jax.jit, static_argnames="newest_first", inline=True)  # compiled once if eager
def _in_turn(
    memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool
) -> jax.Array:
    size = len(memory.table)

    def visit(step: jax.Array, x: jax.Array) -> jax.Array:
        i = lax.rem(memory.head + (size - 1 - step if newest_first else step), jnp.int32(size))
        line, here = _row(memory.table, i, 1 - newest_first), jnp.arange(size) == i
        return jnp.where(here, x + line * (rhs - jnp.sum(jnp.where(here, 0, line * x))), x)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), visit, x)


@functools.partial(jax.jit, static_argnames="newest_first", inline=True)
def _at_once(
    memory: CurvatureMemory, rhs: jax.Array, x: jax.Array, newest_first: bool
) -> jax.Array:
    oldest_first = lambda array: jnp.roll(array, -memory.head, range(array.ndim))
    table = oldest_first(memory.table if newest_first else memory.table.T)
    rho, others = table.diagonal(), jnp.where(jnp.eye(len(table), dtype=bool), 0, table)
    system = rho[:, None] * others, oldest_first(x) + rho * oldest_first(rhs)
    found = solve_triangular(*system, lower=not newest_first, unit_diagonal=True)
    return jnp.roll(found, memory.head)


def _row(rows: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(rows, index, axis, False, allow_negative_indices=False)
