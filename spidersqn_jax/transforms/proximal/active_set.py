"""The proximal step in the metric of a matrix M, by a primal active-set method.

Cutting a Newton step off at the corners undoes it where columns are correlated: the other
parameters have to make up for one that is held. So this holds or frees one parameter at a time,
as Lawson and Hanson's method does, each at the cost of a few products with a matrix.
"""

from typing import NamedTuple

import jax

from spidersqn_jax.transforms import backend, constraints, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints, Piece
from spidersqn_jax.transforms.lanes import run_if

# With more parameters than these, to factor each face would take longer than `splitting` does.
MOST = 1024


class Face(NamedTuple):
    """A piece for each parameter, and the inverse of M among those that are free."""

    piece: Piece
    root: jax.Array  # M is its square, R^T R
    basis: jax.Array  # the inverse is W W^T; a held parameter's row and column are zero


def at(limits: Constraints, point: jax.Array, root: jax.Array) -> Face:
    """The face on which `point` lies."""
    piece = constraints.piece(limits, point, xp.zeros_like(point))
    return Face(piece, root, basis(root, piece.low < piece.high))


def basis(root: jax.Array, free: jax.Array) -> jax.Array:
    """That of a `Face`. M is never formed, since float32 could not hold it for raw columns."""
    order, size = xp.argsort(~free, stable=True), backend.length(free.sum(), len(free))
    first, back = order[:size], xp.argsort(order)
    among = free[first][:, None] & free[first][None]
    triangle = xp.where(among, linalg.triangle(root[:, first]), xp.eye(size, dtype=root.dtype))
    inverse = xp.where(among, linalg.triangular_inverse(triangle), 0)
    return xp.pad(inverse, (0, len(free) - size))[back][:, back]


def along(face: Face, step: jax.Array) -> jax.Array:
    """The nearest step, in the metric of M, that leaves the held parameters still."""
    return _solve(face, times(face, step))


def times(face: Face, step: jax.Array) -> jax.Array:
    """M step."""
    return linalg.matmul(linalg.matmul(face.root, step), face.root)


class _Search(NamedTuple):
    face: Face
    step: jax.Array
    freed: jax.Array  # each parameter is freed once at most, so rounding cannot make a cycle
    unfinished: jax.Array


def proximal(
    face: Face, limits: Constraints, point: jax.Array, grad: jax.Array, newton: jax.Array
) -> tuple[jax.Array, Face]:
    """The d that minimizes grad.d + (d - newton).M(d - newton) / 2 + the penalty at point + d.

    Returns point + d, and its face.
    """
    slope = lambda step: grad + times(face, step - newton)
    lengths = vectors.column_norms(face.root)

    def descend(search: _Search) -> _Search:
        """To the lowest point of the face, or to the first corner on the way."""
        face, step, (low, high) = search.face, search.step, search.face.piece
        move = -_solve(face, slope(step) + xp.where(high > 0, limits.l1, -limits.l1))
        corner = xp.where(move < 0, low, high)
        room = vectors.ratio(xp.abs(corner - point - step), xp.abs(move), xp.inf)
        first, blocked = xp.argmin(room), room.min() < 1
        face = run_if(blocked, lambda: _hold(face, first, corner[first]), face)
        step = xp.clip(step + xp.minimum(room[first], 1) * move, low - point, high - point)
        return _Search(face, step, search.freed, blocked)

    def widen(search: _Search) -> _Search:
        """Descend, and then free the parameter that pulls hardest."""
        face, step, freed, _ = backend.while_loop(lambda x: x.unfinished, descend, search)
        low, high = face.piece
        pull = xp.where(
            (low == high) & ~freed, constraints.subgradient(limits, low, slope(step)), 0
        )
        best = xp.argmax(xp.abs(pull) / lengths)
        chosen = (xp.arange(len(pull)) == best) & (xp.abs(pull) > 0)
        piece = vectors.each(
            lambda new, old: xp.where(chosen, new, old),
            constraints.piece(limits, low, pull),
            face.piece,
        )
        face = run_if(chosen.any(), lambda: _free(face, xp.where(chosen, 1 / lengths, 0)), face)
        return _Search(face._replace(piece=piece), step, freed | chosen, chosen.any())

    start = xp.clip(point, *face.piece) - point
    search = _Search(face, start, xp.zeros(len(point), bool), xp.array(True))
    face, step, *_ = backend.while_loop(lambda x: x.unfinished, widen, search)
    return xp.clip(point + step, *face.piece), face


def _hold(face: Face, index: jax.Array, corner: jax.Array) -> Face:
    """Reflect the basis so that one column alone moves this parameter, and drop that."""
    here, row = xp.arange(len(face.basis)) == index, face.basis[index]
    row = row / xp.abs(row).max()
    normal = row + xp.where(here, xp.copysign(vectors.norm(row), row), 0)
    normal = normal / vectors.norm(normal)
    basis = face.basis - 2 * xp.outer(linalg.matmul(face.basis, normal), normal)
    piece = Piece(*(xp.where(here, corner, end) for end in face.piece))
    return face._replace(piece=piece, basis=xp.where(here[:, None] | here[None], 0, basis))


def _free(face: Face, unit: jax.Array) -> Face:
    """Add the column that takes this `unit` step, by Gram and Schmidt's method, twice."""
    conjugate = lambda _, column: column - along(face, column)
    column = backend.fori_loop(0, 2, conjugate, unit)
    column = column / vectors.norm(linalg.matmul(face.root, column))
    return face._replace(basis=xp.where(unit[None] != 0, column[:, None], face.basis))


def _solve(face: Face, grad: jax.Array) -> jax.Array:
    return linalg.matmul(face.basis, linalg.matmul(grad, face.basis))
