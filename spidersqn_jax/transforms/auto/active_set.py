"""The proximal step in the metric of a matrix M, by a primal active-set method.

Cutting a Newton step off at the corners undoes it where columns are correlated: the other
parameters have to make up for one that is held. So this holds or frees one parameter at a time,
as Lawson and Hanson's method does, each at the cost of a few products with a matrix. It starts
from the last step's face, which is seldom far off. The params are one vector here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.scipy.linalg import solve_triangular

from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.constraints import Constraints, Piece
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


class Face(NamedTuple):
    """A piece for each parameter, and the inverse of M among those that are free."""

    piece: Piece
    root: jax.Array  # M is its square, R^T R
    basis: jax.Array  # the inverse is W W^T; a held parameter's row and column are zero
    known: jax.Array  # whether there is a matrix yet


def unknown(params: Tree) -> Face:
    size, dtype = optax.tree.size(params), vectors.scalar_dtype(params)
    vector, matrix = jnp.zeros(size, dtype), jnp.zeros((size, size), dtype)
    return Face(Piece(vector, vector), matrix, matrix, jnp.array(False))


def at(constraints: Constraints, point: jax.Array, root: jax.Array) -> Face:
    """The face on which `point` lies."""
    piece = corners.piece(constraints, point, jnp.zeros_like(point))
    return Face(piece, root, basis(root, piece.low < piece.high), jnp.array(True))


def basis(root: jax.Array, free: jax.Array) -> jax.Array:
    """That of a `Face`. M is never formed, since float32 could not hold it for raw columns."""
    order = jnp.argsort(~free, stable=True)
    among = free[order][:, None] & free[order][None]
    eye = jnp.eye(len(root), dtype=root.dtype)
    triangle = jnp.where(among, jnp.linalg.qr(root[:, order], mode="r"), eye)
    inverse, back = jnp.where(among, solve_triangular(triangle, eye), 0), jnp.argsort(order)
    return inverse[back][:, back]


def restrict(face: Face, grad: jax.Array) -> jax.Array:
    """`grad`, with the entries for held parameters at which its Newton step leaves them still."""
    return jnp.where(face.piece.low < face.piece.high, grad, times(face, _solve(face, grad)))


def along(face: Face, step: jax.Array) -> jax.Array:
    """The nearest step, in the metric of M, that leaves the held parameters still."""
    return _solve(face, times(face, step))


def times(face: Face, step: jax.Array) -> jax.Array:
    """M step."""
    return _product(_product(face.root, step), face.root)


class _Search(NamedTuple):
    face: Face
    step: jax.Array
    freed: jax.Array  # each parameter is freed once at most, so rounding cannot make a cycle
    unfinished: jax.Array


def proximal(
    face: Face, constraints: Constraints, point: jax.Array, grad: jax.Array, wish: jax.Array
) -> tuple[jax.Array, Face]:
    """The d that minimizes grad.d + (d - wish).M(d - wish) / 2 + the penalty at point + d.

    Returns point + d, and its face.
    """
    slope = lambda step: grad + times(face, step - wish)
    lengths = vectors.column_norms(face.root)

    def descend(search: _Search) -> _Search:
        """To the lowest point of the face, or to the first corner on the way."""
        face, step, (low, high) = search.face, search.step, search.face.piece
        move = -_solve(face, slope(step) + jnp.where(high > 0, constraints.l1, -constraints.l1))
        corner = jnp.where(move < 0, low, high)
        room = vectors.ratio(jnp.abs(corner - point - step), jnp.abs(move), jnp.inf)
        first, blocked = jnp.argmin(room), room.min() < 1
        face = run_if(blocked, lambda: _hold(face, first, corner[first]), face)
        step = jnp.clip(step + jnp.minimum(room[first], 1) * move, low - point, high - point)
        return _Search(face, step, search.freed, blocked)

    def widen(search: _Search) -> _Search:
        """Descend, and then free the parameter that pulls hardest."""
        face, step, freed, _ = lax.while_loop(lambda x: x.unfinished, descend, search)
        low, high = face.piece
        pull = jnp.where(
            (low == high) & ~freed, corners.subgradient(constraints, low, slope(step)), 0
        )
        best = jnp.argmax(jnp.abs(pull) / lengths)
        chosen = (jnp.arange(len(pull)) == best) & (jnp.abs(pull) > 0)
        piece = jax.tree.map(
            lambda new, old: jnp.where(chosen, new, old),
            corners.piece(constraints, low, pull),
            face.piece,
        )
        face = run_if(chosen.any(), lambda: _free(face, chosen), face)
        return _Search(face._replace(piece=piece), step, freed | chosen, chosen.any())

    start = jnp.clip(point, *face.piece) - point
    search = _Search(face, start, jnp.zeros(len(point), bool), jnp.array(True))
    face, step, *_ = lax.while_loop(lambda x: x.unfinished, widen, search)
    return jnp.clip(point + step, *face.piece), face


def _hold(face: Face, index: jax.Array, corner: jax.Array) -> Face:
    """Reflect the basis so that one column alone moves this parameter, and drop that."""
    here, row = jnp.arange(len(face.basis)) == index, face.basis[index]
    row = row / jnp.abs(row).max()
    normal = row + jnp.where(here, jnp.copysign(vectors.norm(row), row), 0)
    normal = normal / vectors.norm(normal)
    basis = face.basis - 2 * jnp.outer(_product(face.basis, normal), normal)
    piece = Piece(*(jnp.where(here, corner, end) for end in face.piece))
    return face._replace(piece=piece, basis=jnp.where(here[:, None] | here[None], 0, basis))


def _free(face: Face, chosen: jax.Array) -> Face:
    """Add the column that moves the `chosen` parameter, by Gram and Schmidt's method, twice."""
    conjugate = lambda _, column: column - along(face, column)
    unit = jnp.where(chosen, 1 / vectors.column_norms(face.root), 0)
    column = lax.fori_loop(0, 2, conjugate, unit)
    column = column / vectors.norm(_product(face.root, column))
    return face._replace(basis=jnp.where(chosen[None], column[:, None], face.basis))


def _solve(face: Face, grad: jax.Array) -> jax.Array:
    return _product(face.basis, _product(grad, face.basis))


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision="highest")
