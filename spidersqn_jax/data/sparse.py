"""Sparse feature matrices whose batches cost what their nonzeros cost.

A compiled program needs fixed shapes, but rows differ in length. So each row is cut into pieces of
a few nonzeros, stored once, and a selection of rows only says where their pieces lie. A product
goes through those in blocks of a fixed size.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from spidersqn_jax import jit_cache
from spidersqn_jax.data import arrays

# Dense, or sparse in a form of SciPy or JAX, whose modules are not imported here.
Matrix: TypeAlias = Any
_Arrays: TypeAlias = tuple[Matrix, Matrix, Matrix, Matrix, Matrix]

# The numbers that one block of a product makes, at most.
BLOCK = 2**21
# A selection's first block has room for this many standard deviations above its expected pieces,
# taking a row's to vary as much as their mean. All products with it then share one gather.
ROOM = 3
# A piece's width lies between these two, near the mean length of a row.
WIDTHS = (2, 8)
# The names in a trace of the functions in which each row of the result comes from that row alone.
ROW_WISE = ("_sparse_rows_product", "_sparse_rows_dense")
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """What a loss receives in place of a sparse matrix. It supports `@` with a dense array."""

    values: jax.Array  # piece after piece; zeros fill a row's last one
    columns: jax.Array
    owners: jax.Array  # the row of each piece
    starts: jax.Array  # the first piece of each selected row
    lengths: jax.Array  # how many it has: at least one
    stored_shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.starts.shape[0], self.stored_shape[1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def select(self, pick: Callable[[jax.Array], Matrix]) -> "SparseRows":
        """The rows that `pick` takes from one entry per row: fewer, or else all in order."""
        return dataclasses.replace(self, starts=pick(self.starts), lengths=pick(self.lengths))

    def __matmul__(self, other: chex.Array) -> jax.Array:
        other = jnp.asarray(other, jnp.result_type(other, self.dtype))
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise TypeError(f"Cannot multiply features of shape {self.shape} by {other.shape}.")
        with jit_cache.restored():
            return _sparse_rows_product(self, other)

    def todense(self) -> jax.Array:
        """The rows as a dense array."""
        with jit_cache.restored():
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
    on_host = hasattr(x, "tocsr")
    x = x.tocsr() if on_host else x
    csr: tuple[Matrix, Matrix, Matrix] = (
        (arrays.checked(x.data, name), x.indices, x.indptr) if on_host else _compress(x)
    )
    width = int(np.clip(2 ** round(math.log2(1 + len(csr[0]) / max(x.shape[0], 1))), *WIDTHS))
    if max(len(csr[0]) + width * x.shape[0], x.shape[1]) >= 2**31 - BLOCK:
        raise ValueError(
            "Sparse data must have fewer than 2**31 features and nonzeros, counting "
            f"{width} more for each row."
        )
    return SparseRows(*(_cut_on_host if on_host else _cut_on_device)(*csr, width), x.shape)


def padded(rows: SparseRows) -> SparseRows:
    """With empty pieces at its end, so that their number is a power of two."""
    count = len(rows.owners)
    extra = 2 ** (count - 1).bit_length() - count
    fill: Matrix = lambda x, mode: np.pad(x, (0, extra * (len(x) // count)), mode)
    values, columns = fill(rows.values, "constant"), fill(rows.columns, "constant")
    return dataclasses.replace(
        rows, values=values, columns=columns, owners=fill(rows.owners, "edge")
    )


def _cut_on_host(values: Matrix, columns: Matrix, offsets: Matrix, width: int) -> _Arrays:
    """The arrays of `SparseRows`, from those of CSR."""
    nonzeros = np.diff(offsets)
    lengths = np.maximum(1, -(-nonzeros // width)).astype(np.int32)
    ends = np.cumsum(lengths, dtype=np.int32)
    owners = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    filled = np.full(len(owners), width, np.int8)
    filled[ends - 1] = nonzeros - (lengths - 1) * width
    inside = (np.arange(width) < np.arange(width + 1)[:, None]).take(filled, 0).ravel()
    cut = [np.zeros(len(inside), dtype) for dtype in (values.dtype, np.int32)]
    cut[0][inside], cut[1][inside] = values[: offsets[-1]], columns[: offsets[-1]]
    return cut[0], cut[1], owners, ends - lengths, lengths


def _cut_on_device(values: Matrix, columns: Matrix, offsets: Matrix, width: int) -> _Arrays:
    """Likewise if they may be traced, so with as many pieces as any such matrix might need."""
    offsets, rows = offsets.astype(jnp.int32), len(offsets) - 1
    lengths = jnp.maximum(1, -(-jnp.diff(offsets) // width))
    starts, count = jnp.cumsum(lengths, dtype=jnp.int32) - lengths, len(values) // width + rows
    owners = jnp.repeat(jnp.arange(rows, dtype=jnp.int32), lengths, total_repeat_length=count)
    first = offsets[owners] + (jnp.arange(count, dtype=jnp.int32) - starts[owners]) * width
    places = first[:, None] + jnp.arange(width, dtype=jnp.int32)[None, :]
    places = jnp.where(places < offsets[owners + 1][:, None], places, len(values)).ravel()
    cut = [jnp.pad(x, (0, 1))[places] for x in (values, columns.astype(jnp.int32))]
    return cut[0], cut[1], owners, starts, lengths


def _compress(x: Matrix) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The CSR arrays of a `BCOO` or `BCSR`, which may be traced, unsorted or padded."""
    x = x.to_bcoo() if hasattr(x, "to_bcoo") else x
    rows, columns, values = x.indices[:, 0], x.indices[:, 1], _constant(x.data)
    if not x.indices_sorted:
        rows, columns, values = lax.sort((rows, columns, values))
    values = jnp.where(columns < x.shape[1], values, 0)
    offsets = jnp.searchsorted(rows, jnp.arange(x.shape[0] + 1))
    return values, jnp.minimum(columns, x.shape[1] - 1), offsets


@jax.custom_jvp
def _constant(values: jax.Array) -> jax.Array:
    """The products have no derivative for the matrix, and it must not pass for 0."""
    return values


@functools.partial(_constant.defjvp, symbolic_zeros=True)
def _refuse_derivative(values: Matrix, changes: Matrix) -> Matrix:
    if isinstance(changes[0], SymbolicZero):
        return _constant(*values), changes[0]
    raise TypeError(
        "There is no derivative with respect to sparse data. Make it dense, or apply "
        "jax.lax.stop_gradient to it."
    )


class _Block(NamedTuple):
    """Pieces, in the order of their rows."""

    rows: jax.Array  # in the selection
    wanted: jax.Array  # false for those that only fill the block
    columns: jax.Array  # of each entry; flat, since XLA copies that form much faster on a CPU
    values: jax.Array


def _fold(
    matrix: SparseRows,
    visit: Callable[[jax.Array, _Block], jax.Array],
    out: jax.Array,
    depth: int = 1,
) -> jax.Array:
    """Fold `visit` over blocks of the selected pieces. It makes `depth` numbers of each entry."""
    matrix = jax.tree.map(jnp.asarray, matrix)
    n_rows, stored = matrix.shape[0], len(matrix.owners)
    width = len(matrix.values) // stored
    most = max(1, BLOCK // (width * max(1, depth)))
    if n_rows == matrix.stored_shape[0]:
        return _fold_all(matrix, visit, out, -(-stored // most))
    size = min(most, math.ceil((n_rows + ROOM * n_rows**0.5) * stored / matrix.stored_shape[0]))
    ends = jnp.cumsum(matrix.lengths, dtype=jnp.int32)
    shifts = matrix.starts - (ends - matrix.lengths)

    def locate(i: chex.Numeric, first_row: chex.Numeric) -> tuple[jax.Array, ...]:
        slots = jnp.arange(size, dtype=jnp.int32)
        # With at least one piece to a row, a block spans at most `size` rows.
        next_rows = ends.at[first_row + slots[:n_rows]].get(mode="fill", fill_value=2**31 - 1)
        turns = jnp.zeros_like(slots).at[next_rows - i * size].add(1, mode="drop")
        rows = jnp.minimum(first_row + jnp.cumsum(turns, dtype=jnp.int32), n_rows - 1)
        wanted = i * size + slots < ends[-1]
        pieces = i * size + slots + shifts.at[rows].get(**_IN_RANGE)
        return rows, wanted, jnp.where(wanted, pieces, 0)

    def block(i: chex.Numeric, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        out, first_row = carry
        rows, wanted, pieces = _made_once(lambda: locate(i, first_row), ends[-1])
        read = lambda x: x.reshape(-1, width).at[pieces].get(**_IN_RANGE)
        entries = _made_once(lambda: (read(matrix.columns), read(matrix.values)), ends[-1])
        return visit(out, _Block(rows, wanted, *map(jnp.ravel, entries))), rows[-1]

    blocks = (ends[-1] + (size - 1)) // size
    return lax.fori_loop(jnp.int32(1), blocks, block, block(0, (out, jnp.int32(0))))[0]


def _fold_all(
    matrix: SparseRows, visit: Callable[[jax.Array, _Block], jax.Array], out: jax.Array, blocks: int
) -> jax.Array:
    """The same over all the pieces, which need no gather."""
    stored = len(matrix.owners)
    width, size = len(matrix.values) // stored, -(-stored // blocks)

    def block(i: jax.Array, out: jax.Array) -> jax.Array:
        first = jnp.minimum(i * size, stored - size)
        read = lambda x, k: lax.dynamic_slice_in_dim(
            x, first * k, size * k, allow_negative_indices=False
        )
        wanted = first + jnp.arange(size, dtype=jnp.int32) >= i * size
        entries = read(matrix.columns, width), read(matrix.values, width)
        return visit(out, _Block(read(matrix.owners, 1), wanted, *entries))

    return lax.fori_loop(jnp.int32(0), jnp.int32(blocks), block, out)


def _made_once(
    make: Callable[[], tuple[jax.Array, ...]], positive: jax.Array
) -> tuple[jax.Array, ...]:
    """`make()`. XLA would fuse it into each use, even across a barrier, but not out of a branch."""
    # It merges equal branches only if both sides read an array.
    never = lambda: tuple(jnp.full_like(x, positive) for x in jax.eval_shape(make))
    return lax.cond(positive > 0, make, never)


def _as_column(x: jax.Array, like: jax.Array) -> jax.Array:
    return jnp.expand_dims(x, range(1, like.ndim))


@jax.jit
def _sparse_rows_dense(matrix: SparseRows) -> jax.Array:
    def add(out: jax.Array, block: _Block) -> jax.Array:
        columns, values = (x.reshape(len(block.rows), -1) for x in (block.columns, block.values))
        values = jnp.where(block.wanted[:, None], values, jnp.zeros_like(values))
        return out.at[block.rows[:, None], columns].add(values)

    return _fold(matrix, add, jnp.zeros(matrix.shape, matrix.dtype))


@jax.jit
def _sparse_rows_product(matrix: SparseRows, other: jax.Array) -> jax.Array:
    return _product(matrix, other)


@jax.custom_vjp
def _product(matrix: SparseRows, other: jax.Array) -> jax.Array:
    def add(out: jax.Array, block: _Block) -> jax.Array:
        term = lambda values, at: _as_column(values, other) * other.at[at].get(**_IN_RANGE)
        apart = lambda x: jnp.unstack(x.reshape(len(block.rows), -1), axis=1)
        # Written out, a piece's sum is several times faster than a reduction. A gather is fastest
        # along the innermost axis: that of a matrix's columns, or else of the entries.
        if other.ndim == 1:
            terms = apart(term(block.values, block.columns))
        else:
            terms = tuple(map(term, apart(block.values), apart(block.columns)))
        sums = jnp.where(_as_column(block.wanted, other), sum(terms), 0)
        return out.at[block.rows].add(sums, indices_are_sorted=True, **_IN_RANGE)

    zeros = jnp.zeros((matrix.shape[0], *other.shape[1:]), other.dtype)
    return _fold(matrix, add, zeros, math.prod(other.shape[1:]))


@jax.custom_vjp
def _transposed_product(matrix: SparseRows, other: jax.Array) -> jax.Array:
    def add(out: jax.Array, block: _Block) -> jax.Array:
        factors = other.at[block.rows].get(**_IN_RANGE)
        factors = jnp.where(_as_column(block.wanted, other), factors, 0)
        factors = jnp.repeat(factors, len(block.values) // len(block.rows), 0)
        return out.at[block.columns].add(_as_column(block.values, other) * factors, **_IN_RANGE)

    zeros = jnp.zeros((matrix.shape[1], *other.shape[1:]), other.dtype)
    return _fold(matrix, add, zeros, math.prod(other.shape[1:]))


# Each is the other's derivative, so the product has one of every order.
_product.defvjp(lambda m, x: (_product(m, x), m), lambda m, y: (None, _transposed_product(m, y)))
_transposed_product.defvjp(
    lambda m, y: (_transposed_product(m, y), m), lambda m, x: (None, _product(m, x))
)
