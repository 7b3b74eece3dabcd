"""Sparse feature matrices whose batches cost what their nonzeros cost.

A compiled program needs fixed shapes, but rows differ in length. Padding every row to the longest
wastes memory and time. Here a selection of rows is only their offsets into the shared CSR arrays,
and a product loops over as many fixed-size blocks of nonzeros as those rows need.
"""

import dataclasses
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.data import arrays

# Dense, or sparse in a form of SciPy or JAX, whose modules are not imported here.
Matrix: TypeAlias = Any

# Nonzeros in one block: enough to amortise a loop iteration, few enough to stay in cache.
BLOCK = 16384
# A batch takes at least this many blocks, so that little of the last one is padding.
MIN_BLOCKS = 2
# Rows are read in pieces of a width between these two, near the mean length of a row.
WIDTHS = (4, 64)
# The names in a trace of the functions in which each row of the result comes from that row alone.
ROW_WISE = ("_sparse_rows_product", "_sparse_rows_dense")
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """What a loss receives in place of a sparse matrix. It supports `@` with a dense array."""

    values: jax.Array  # padded at the end by one piece
    columns: jax.Array
    starts: jax.Array
    lengths: jax.Array
    n_columns: int = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0], self.n_columns

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def select(self, pick: Callable[[jax.Array], Matrix]) -> "SparseRows":
        """The rows that `pick` takes from an array with one entry per row."""
        return dataclasses.replace(self, starts=pick(self.starts), lengths=pick(self.lengths))

    def __matmul__(self, other: chex.Array) -> jax.Array:
        other = jnp.asarray(other, jnp.result_type(other, self.dtype))
        if other.ndim not in (1, 2) or len(other) != self.n_columns:
            raise TypeError(f"Cannot multiply features of shape {self.shape} by {other.shape}.")
        return _sparse_rows_product(self, other)

    def todense(self) -> jax.Array:
        """The rows as a dense array."""
        return _sparse_rows_dense(self)

    def __jax_array__(self) -> jax.Array:
        raise TypeError(
            "These features are sparse. In the loss, use `features @ weights`, or call "
            "`features.todense()` to make the batch a dense array."
        )


def is_sparse(x: object) -> bool:
    """Whether `x` is a SciPy sparse matrix, a `BCOO`, a `BCSR` or `SparseRows`."""
    # Whoever made such a matrix has imported its module; we need not.
    scipy, ours = sys.modules.get("scipy.sparse"), sys.modules.get("jax.experimental.sparse")
    return (
        isinstance(x, SparseRows)
        or (scipy is not None and scipy.issparse(x))
        or (ours is not None and isinstance(x, ours.BCOO | ours.BCSR))
    )


def as_rows(x: Matrix, name: str = "features") -> Matrix:
    """A sparse matrix as `SparseRows`; anything else as it is."""
    if isinstance(x, SparseRows) or not is_sparse(x):
        return x
    if x.ndim != 2 or getattr(x, "n_batch", 0) or getattr(x, "n_dense", 0):
        raise ValueError(f"Sparse data must be a plain matrix of rows and features, but is {x!r}.")
    xp: ModuleType
    values: Matrix
    if hasattr(x, "tocsr"):
        x = x.tocsr()
        values, columns, offsets, xp = arrays.checked(x.data, name), x.indices, x.indptr, np
    else:
        (values, columns, offsets), xp = _compress(x), jnp
    if max(len(values), x.shape[1]) >= 2**31 - BLOCK:
        raise ValueError("Sparse data must have fewer than 2**31 nonzeros and features.")
    width = int(np.clip(2 ** np.round(np.log2(1 + len(values) / max(x.shape[0], 1))), *WIDTHS))
    columns, offsets = xp.asarray(columns, np.int32), xp.asarray(offsets, np.int32)
    values, columns = xp.pad(values, (0, width)), xp.pad(columns, (0, width))
    return SparseRows(values, columns, offsets[:-1], xp.diff(offsets), x.shape[1], width)


def _compress(x: Matrix) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The CSR arrays of a `BCOO` or `BCSR`, which may be traced, unsorted or padded."""
    x = x.to_bcoo() if hasattr(x, "to_bcoo") else x
    rows, columns, values = x.indices[:, 0], x.indices[:, 1], x.data
    if not x.indices_sorted:
        rows, columns, values = lax.sort((rows, columns, values))
    values = jnp.where(columns < x.shape[1], values, 0)
    offsets = jnp.searchsorted(rows, jnp.arange(x.shape[0] + 1))
    return values, jnp.minimum(columns, x.shape[1] - 1), offsets


def _fold(matrix: SparseRows, visit: Callable[..., jax.Array], out: jax.Array) -> jax.Array:
    """Fold `visit(out, rows, columns, values)` over blocks of pieces, each from a single row."""
    matrix = jax.tree.map(jnp.asarray, matrix)
    width, n_rows = matrix.width, matrix.shape[0]
    size = min(BLOCK // width, -(-n_rows // MIN_BLOCKS))
    # With at least one piece to a row, a block spans at most `size` rows.
    pieces = jnp.maximum(1, (matrix.lengths + (width - 1)) // width)
    ends = jnp.cumsum(pieces, dtype=jnp.int32)
    slots = jnp.arange(size, dtype=jnp.int32)

    def block(i: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        out, first_row = carry
        next_rows = ends.at[first_row + slots].get(mode="fill", fill_value=2**31 - 1) - i * size
        turns = jnp.zeros_like(slots).at[next_rows].set(1, mode="drop")
        rows = jnp.minimum(first_row + jnp.cumsum(turns, dtype=jnp.int32), n_rows - 1)
        done = (i * size + slots - (ends[rows] - pieces[rows])) * width
        inside = jnp.arange(width)[None, :] < (matrix.lengths[rows] - done)[:, None]

        def read(array: jax.Array) -> jax.Array:
            window = lambda start: lax.dynamic_slice_in_dim(array, start, width)
            return jax.vmap(window)(matrix.starts[rows] + done)

        values = jnp.where(inside, read(matrix.values), 0)
        return visit(out, rows, read(matrix.columns), values), rows[-1]

    blocks = (ends[-1] + (size - 1)) // size
    return lax.fori_loop(jnp.int32(0), blocks, block, (out, jnp.int32(0)))[0]


@jax.jit
def _sparse_rows_dense(matrix: SparseRows) -> jax.Array:
    def add(out: jax.Array, rows: jax.Array, columns: jax.Array, x: jax.Array) -> jax.Array:
        return out.at[rows[:, None], columns].add(x)

    return _fold(matrix, add, jnp.zeros(matrix.shape, matrix.dtype))


@jax.jit
def _sparse_rows_product(matrix: SparseRows, other: jax.Array) -> jax.Array:
    return _product(matrix, other)


@jax.custom_vjp
def _product(matrix: SparseRows, other: jax.Array) -> jax.Array:
    def add(out: jax.Array, rows: jax.Array, columns: jax.Array, x: jax.Array) -> jax.Array:
        terms = jnp.expand_dims(x, range(2, other.ndim + 1)) * other.at[columns].get(**_IN_RANGE)
        return out.at[rows].add(terms.sum(1))

    return _fold(matrix, add, jnp.zeros((matrix.shape[0], *other.shape[1:]), other.dtype))


@jax.custom_vjp
def _transposed_product(matrix: SparseRows, other: jax.Array) -> jax.Array:
    def add(out: jax.Array, rows: jax.Array, columns: jax.Array, x: jax.Array) -> jax.Array:
        terms = jnp.expand_dims(x, range(2, other.ndim + 1)) * other[rows][:, None]
        return out.at[columns].add(terms, **_IN_RANGE)

    return _fold(matrix, add, jnp.zeros((matrix.n_columns, *other.shape[1:]), other.dtype))


# Each is the other's derivative, so the product has one of every order.
_product.defvjp(lambda m, x: (_product(m, x), m), lambda m, y: (None, _transposed_product(m, y)))
_transposed_product.defvjp(
    lambda m, y: (_transposed_product(m, y), m), lambda m, x: (None, _product(m, x))
)
