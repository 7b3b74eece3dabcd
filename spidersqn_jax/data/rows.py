"""A data set as rows to pick from, whether it is dense, sparse, sharded or on the host."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import chex
import jax
import numpy as np
from jax import lax

from spidersqn_jax.data import arrays, devices, host
from spidersqn_jax.data.host import HostArray
from spidersqn_jax.data.sparse import SparseRows, as_rows, is_sparse
from spidersqn_jax.transforms.vectors import Tree

Batch: TypeAlias = Tree
Column: TypeAlias = jax.Array | np.ndarray | SparseRows | HostArray

# Up to this many entries, the data stays in cache and is evaluated whole.
WHOLE_ENTRIES = 2**22
# Beyond that, a chunk of this many is still in cache when the backward pass reads it.
CHUNK_ENTRIES = 2**20
# Fewer rows do not amortise an iteration.
LEAST_CHUNK_ROWS = 1024
# For sparse data, an iteration is a sweep over many parameters.
SPARSE_CHUNK_ROWS = 2**15
# A sparse matrix's entry takes as long as this many dense ones, on a CPU.
NONZERO_COST = 12
# And the loss of a row's score as long as this many.
LOSS_COST = 96


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A pytree with `count` rows, seen as `shards` equal blocks.

    Every batch and chunk takes equally from each block, so when the blocks lie on different
    devices no row has to move.
    """

    data: Tree
    count: int = dataclasses.field(metadata={"static": True})
    shards: int = dataclasses.field(metadata={"static": True})
    device: devices.Device = dataclasses.field(metadata={"static": True})

    @property
    def columns(self) -> list[Column]:
        return jax.tree.leaves(self.data, is_leaf=_is_column)

    @property
    def per_shard(self) -> int:
        return self.count // self.shards

    @property
    def row_entries(self) -> int:
        return max(1, sum(math.prod(x.shape[1:]) for x in self.columns))

    @property
    def on_host(self) -> bool:
        return any(isinstance(x, HostArray) for x in self.columns)

    @property
    def sparse(self) -> list[SparseRows]:
        return [x for x in self.columns if isinstance(x, SparseRows)]

    @property
    def row_nonzeros(self) -> float:
        """The entries that a row stores, on average."""
        return self.row_entries + sum(len(x.values) / self.count - x.shape[1] for x in self.sparse)

    @property
    def row_cost(self) -> float:
        """The time to evaluate a linear model on a row, in that of a dense entry."""
        extra = (NONZERO_COST * len(x.values) / self.count - x.shape[1] for x in self.sparse)
        return self.row_entries + sum(extra)

    @property
    def pass_time(self) -> float:
        """That of such a pass and its step, in that of the step alone."""
        return 1 + self.per_shard * (self.row_cost + LOSS_COST) / self.device.pace

    def default_chunk_size(self, parameters: int) -> int:
        """Rows to evaluate at once, for a model with so many `parameters`."""
        if self.sparse:
            return SPARSE_CHUNK_ROWS
        # A network has about as many activations per row as its layers are wide.
        entries = max(self.row_entries, 2 * math.isqrt(parameters))
        if self.per_shard * entries <= WHOLE_ENTRIES:
            return self.count
        return max(CHUNK_ENTRIES // entries, LEAST_CHUNK_ROWS) * self.shards

    def quickest_chunk_size(self, parameters: int, default: int) -> int:
        """For a loss that chunks of any size add up to, in place of the `default`."""
        outputs = 1 + parameters // self.row_entries  # of a row, in a linear model
        whole = self.sparse and self.count * outputs <= WHOLE_ENTRIES  # and so with no gather
        return self.count if whole else default

    def even_chunk_size(self, size: int) -> int:
        """`size`, or a little more if that leaves no last chunk, which is compiled by itself."""
        even = (k for k in range(size, size * 3 // 2) if self.count % k == 0)
        return self.round_up(next(even, size))

    def round_up(self, size: int) -> int:
        """The next size that the blocks can share equally, or else all the rows."""
        return min(-(-size // self.shards) * self.shards, self.count)

    def take(self, starts: chex.Array, run: int = 1) -> Batch:
        """`run` rows from each of `starts`: positions in a block, equally many for each block."""

        def take(block: jax.Array, starts: chex.Array) -> jax.Array:
            rest = block.shape[1:]
            axes = lax.GatherDimensionNumbers(tuple(range(1, block.ndim + 1)), (), (0,))
            where = starts.reshape(-1, 1)
            rows = lax.gather(block, where, axes, (run, *rest), mode="promise_in_bounds")
            return rows.reshape(starts.size * run, *rest)

        def from_blocks(blocks: jax.Array) -> jax.Array:
            if self.shards == 1:  # a gather without a batch axis is faster
                return take(blocks[0], starts)[None]
            return jax.vmap(take)(blocks, starts.reshape(self.shards, -1))

        indices = (starts.reshape(-1, 1) + np.arange(run, dtype=np.uint32)[None, :]).ravel()
        return self._select(from_blocks, lambda column: column.take(indices))

    def chunk(self, start: chex.Numeric, size: int) -> Batch:
        """`size` rows of each block, from `start` on."""
        return self._select(
            lambda blocks: lax.dynamic_slice_in_dim(blocks, start, size, axis=1),
            lambda column: column.slice(start, size),
        )

    def shapes(self, size: int) -> Batch:
        """The shapes and dtypes of a batch of `size` rows."""

        def shape(x: Column) -> object:
            if isinstance(x, SparseRows):
                return x.select(shape)
            return jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype)

        return jax.tree.map(shape, self.data, is_leaf=_is_column)

    def _select(
        self,
        from_blocks: Callable[[jax.Array], jax.Array],
        from_host: Callable[[HostArray], jax.Array],
    ) -> Batch:
        def select(x: jax.Array | SparseRows | HostArray) -> jax.Array | SparseRows:
            if isinstance(x, HostArray):
                return from_host(x)
            if isinstance(x, SparseRows):
                return x.select(select)
            picked = from_blocks(x.reshape(self.shards, self.per_shard, *x.shape[1:]))
            return picked.reshape(self.shards * picked.shape[1], *x.shape[1:])

        return jax.tree.map(select, self.data, is_leaf=_is_column)


def rows_of(data: Tree, name: str = "data", beside: Tree = None) -> Rows:
    """Check `data`, and wrap it. An array is copied only to change its dtype.

    NumPy's arrays will go to the device of those `beside` them.
    """
    if data is None and name == "data":  # the loss is shown that as its one row
        return Rows(None, 1, 1, devices.of(beside))
    lengths = {}

    def column(path: jax.tree_util.KeyPath, x: arrays.Convertible) -> Column:
        leaf_name = name + jax.tree_util.keystr(path)
        leaf = _as_column(x, leaf_name)
        if not leaf.shape:
            raise ValueError(
                f"{leaf_name} is a scalar, but every leaf of {name} needs a leading example axis. "
                "Pass arrays instead of lists, and constants in args."
            )
        lengths[leaf_name] = leaf.shape[0]
        return leaf

    data = jax.tree.map_with_path(column, data, is_leaf=_is_column)
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The leaves of {name} must have the same number of rows, but have {lengths}. "
            "Put the example axis first in each. A second set of rows, such as the points of a "
            "boundary, goes in args."
        )
    count = max(lengths.values(), default=0)
    if count == 0:
        raise ValueError(f"{name} has no rows. Pass a pytree of arrays with at least one example.")
    shards = _count_shards(jax.tree.leaves(data, is_leaf=_is_column), count)
    rows = Rows(data, count, shards, devices.of((data, beside)))
    if rows.per_shard >= 2**31:
        raise ValueError(
            f"{name} has {rows.per_shard:,} rows for one device, but row indices have 32 bits. "
            "Shard it so that each device has fewer than 2**31, or use minimize_stream."
        )
    return rows


def checked_batch(batch: Batch) -> Batch:
    """`batch`, with its NumPy arrays and frames checked. Other leaves may be anything."""

    def check(path: jax.tree_util.KeyPath, x: arrays.Convertible) -> object:
        numeric = hasattr(x, "to_numpy") or (isinstance(x, np.ndarray) and x.dtype.kind in "iuf")
        return arrays.checked(x, f"batch{jax.tree_util.keystr(path)}") if numeric else x

    return jax.tree.map_with_path(check, batch, is_leaf=_is_column)


def _count_shards(columns: list[Column], count: int) -> int:
    if not all(isinstance(x, jax.Array | np.ndarray) for x in columns):
        return 1
    if any(isinstance(x, jax.core.Tracer) for x in columns):
        # A tracer hides its layout, but one on several devices names their mesh.
        return math.gcd(count, max(1, *(jax.typeof(x).sharding.mesh.size for x in columns)))
    placed = [x for x in columns if isinstance(x, jax.Array)]
    return max((count // x.sharding.shard_shape(x.shape)[0] for x in placed), default=1)


def _as_column(x: Tree, name: str) -> Column:
    if _is_column(x) or isinstance(x, jax.Array):
        return as_rows(x, name)
    return host.wrap(x, name) if host.stays_on_host(x) else arrays.checked(x, name)


def for_each_row(fn: Callable[..., Tree], batch: Batch, *stacked: Tree) -> Tree:
    """`fn(a batch of one row, *its entries of stacked)`, stacked. No row leaves its device."""

    def apart(x: jax.Array | SparseRows) -> jax.Array | SparseRows:
        return x.select(apart) if isinstance(x, SparseRows) else x[:, None]

    def axis(x: jax.Array | SparseRows) -> object:
        return (
            jax.tree.map(lambda _: None, x).select(lambda _: 0) if isinstance(x, SparseRows) else 0
        )

    rows, axes = (jax.tree.map(f, batch, is_leaf=_is_column) for f in (apart, axis))
    return jax.vmap(fn, (axes, *[0] * len(stacked)))(rows, *stacked)


def _is_column(x: object) -> bool:
    return isinstance(x, HostArray) or is_sparse(x)
