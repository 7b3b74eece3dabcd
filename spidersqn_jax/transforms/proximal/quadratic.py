"""The matrix of a quadratic model, in a form that can be inverted with any shift."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from spidersqn_jax.transforms import backend, linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.linalg import matmul
from spidersqn_jax.transforms.memory import CurvatureMemory

# Pairs may lower the curvature to about the square of this share, so that it stays positive.
LEAST_ROOT = 3e-3


class Rotation(Protocol):
    def turn(self, vector: jax.Array, back: bool) -> jax.Array:
        """V^T times it, or going `back` V times it. Forwards, it also takes a stack."""


class Quadratic(NamedTuple):
    """C V (S^2 + U^T diag(signs) U) V^T C, for a rotation V and diagonals C and S.

    The penalty's proximal operator is known in the metric of C.
    """

    scales: jax.Array  # C
    basis: Rotation | None
    roots: jax.Array  # S
    rows: jax.Array  # U, which the curvature pairs give
    signs: jax.Array

    def to_axes(self, scaled: jax.Array) -> jax.Array:
        """V^T times it, or times each of a stack."""
        return scaled if self.basis is None else self.basis.turn(scaled, back=False)

    def from_axes(self, x: jax.Array) -> jax.Array:
        return x if self.basis is None else self.basis.turn(x, back=True)

    def times(self, x: jax.Array) -> jax.Array:
        """Along the axes."""
        return self.roots**2 * x + matmul(self.signs * matmul(self.rows, x), self.rows)

    def root(self) -> jax.Array:
        """R, such that the matrix is R^T R."""
        turned = self.to_axes(xp.eye(len(self.roots), dtype=self.roots.dtype))
        root = self.roots[:, None] * turned.T * self.scales[None]
        if not len(self.rows):
            return root
        span, parts = xp.linalg.qr((self.rows / self.roots[None]).T)
        changes, turn = linalg.eigh(matmul(parts * self.signs[None], parts.T))
        span, factors = matmul(span, turn), xp.sqrt(xp.maximum(1 + changes, LEAST_ROOT**2))
        return root + matmul(span * (factors - 1)[None], matmul(span.T, root))

    def shifted_inverse(self, shift: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """That of `times` plus this multiple of the identity, by Woodbury's formula."""
        diagonal = self.roots**2 + shift
        rows = self.rows / diagonal[None]
        inner = linalg.solve(xp.diag(self.signs) + matmul(rows, self.rows.T), rows)
        return lambda x: x / diagonal - matmul(matmul(rows, x), inner)


def of(
    limits: Constraints, scales: jax.Array, basis: Rotation | None, roots: jax.Array
) -> Quadratic:
    """Without pairs. With a `basis`, the `scales` must be those that any penalty has made even."""
    none = xp.zeros((0, len(roots)), roots.dtype), xp.zeros(0, roots.dtype)
    if basis is not None:
        return Quadratic(scales, basis, roots, *none)
    even = limits.penalty.even(scales * roots) if limits.penalty else scales * roots
    return Quadratic(even, None, scales * roots / even, *none)


def with_pairs(model: Quadratic, pairs: CurvatureMemory) -> Quadratic:
    """After the BFGS updates, in the compact form of Byrd, Nocedal and Schnabel."""
    size, inverses = len(pairs.table), pairs.table.diagonal()
    newest = (pairs.head - 1 - xp.arange(size)) % size
    order = newest[: backend.length((inverses > 0).sum(), size)]
    s, y = (vectors.ravel_rows(x)[order] for x in (pairs.s, pairs.y))
    s = model.to_axes(s * model.scales[None]) * model.roots[None]
    y = model.to_axes(y / model.scales[None]) / model.roots[None]
    used = (inverses[order] > 0)[:, None]
    s = xp.where(used, vectors.ratio(s, vectors.column_norms(s.T)[:, None]), 0)
    up = xp.where(used, y * xp.sqrt(inverses[order])[:, None], 0)
    older = xp.triu(matmul(s, up.T), 1)
    root = linalg.triangle(s.T, older.T, LEAST_ROOT * xp.eye(len(s), dtype=s.dtype))
    down = matmul(linalg.triangular_inverse(root).T, s + matmul(older, up))
    rows, ones = xp.concatenate([up, down]) * model.roots[None], xp.ones(len(s), s.dtype)
    rows = xp.where(xp.isfinite(rows).all(), rows, 0)
    return model._replace(rows=rows, signs=xp.concatenate([ones, -ones]))


def scaled(model: Quadratic, factor: jax.Array) -> Quadratic:
    """With its curvature times the square of this `factor`."""
    return model._replace(roots=factor * model.roots, rows=factor * model.rows)
