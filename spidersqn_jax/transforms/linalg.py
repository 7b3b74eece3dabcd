"""Dense linear algebra on either backend. As in JAX, what cannot be factored gives NaN.

NumPy factors in float64 whatever it is given. For a float32 matrix A that leaves digits enough to
work on A^T A, which is quicker than QR or an SVD.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular

from spidersqn_jax.transforms.backend import is_host, xp

# With so many roundings of its diagonal added, a sum of outer products can be factored.
SHIFT_ROUNDINGS = 16


def matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    return a @ b if is_host() else jnp.matmul(a, b, precision="highest")


def full_precision() -> contextlib.AbstractContextManager[object]:
    """For a user's products. Differences of gradients need the digits that GPUs and TPUs drop.

    A derivative rule is traced after its function, so this must also surround what differentiates.
    """
    return jax.default_matmul_precision("highest")


def row_squares(rows: jax.Array) -> jax.Array:
    """The sum of the squares in each."""
    return xp.einsum("ij,ij->i", rows, rows) if is_host() else jnp.square(rows).sum(1)


def triangle(*blocks: jax.Array) -> jax.Array:
    """R of the QR factorization of these rows, up to the signs of its own."""
    if is_host() and blocks[0].dtype == np.float32:
        gram = functools.reduce(np.add, map(gram_of, blocks))
        diagonal = np.diagonal(gram)
        # A shift by the product's rounding lets collinear columns through.
        shift = np.where(diagonal > 0, diagonal * len(gram) * np.finfo(float).eps, 1)
        with contextlib.suppress(np.linalg.LinAlgError):
            root = np.linalg.cholesky(gram + np.diag(shift)).T * (diagonal != 0)
            return xp.asarray(root, np.float32)
    return xp.linalg.qr(xp.concatenate(blocks, -2), mode="r")


def triangular_inverse(upper: jax.Array) -> jax.Array:
    if not is_host():
        return solve_triangular(upper, jnp.eye(len(upper), dtype=upper.dtype))
    try:
        return xp.linalg.inv(upper)
    except np.linalg.LinAlgError:
        return upper * np.nan


def solve(matrix: jax.Array, targets: jax.Array) -> jax.Array:
    try:
        return xp.linalg.solve(matrix, targets) if len(matrix) else targets
    except np.linalg.LinAlgError:
        return targets * np.nan


def shifted_inverse(matrix: jax.Array, shift: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """That of a positive `matrix`, with `shift` and a few roundings added to its diagonal."""
    diagonal = shift + SHIFT_ROUNDINGS * xp.finfo(matrix.dtype).eps * matrix.diagonal()
    if not is_host():
        factor = cho_factor(matrix + jnp.diag(diagonal))
        return lambda x: cho_solve(factor, x)
    from scipy.linalg.blas import dtrsv  # it takes long to import

    shifted = np.array(matrix, float)
    shifted.flat[:: len(shifted) + 1] += diagonal
    try:
        upper = np.linalg.cholesky(shifted).T
    except np.linalg.LinAlgError:
        return lambda x: x * np.nan
    return lambda x: dtrsv(upper, dtrsv(upper, x, trans=1)).astype(x.dtype)


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _decomposed(xp.linalg.eigh, (matrix + matrix.T) / 2)


def svd(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of a square matrix: the singular values, largest first, and V^T."""
    if is_host() and matrix.dtype == np.float32:
        squares, vectors = eigh(gram_of(matrix))
        roots = xp.sqrt(xp.abs(squares[::-1]))
        return roots.astype(matrix.dtype), vectors.T[::-1].astype(matrix.dtype)
    return _decomposed(lambda x: xp.linalg.svd(x)[1:], matrix)


def _decomposed(method: Callable[[jax.Array], Any], matrix: jax.Array) -> tuple[Any, Any]:
    """The `method` sees only finite numbers. Given NaN, that of a TPU may iterate for ever."""
    finite = xp.isfinite(matrix).all()
    try:
        values, vectors = method(xp.where(finite, matrix, 0))
    except np.linalg.LinAlgError:
        return matrix[0] * np.nan, matrix * np.nan
    return xp.where(finite, values, np.nan), xp.where(finite, vectors, np.nan)


def gram_of(rows: jax.Array) -> Any:
    """On the host: the sum of their outer products, in float64."""
    wide = np.asarray(rows, float)
    return wide.T @ wide
