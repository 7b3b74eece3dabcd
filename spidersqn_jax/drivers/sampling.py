"""Batches and chunks of a data set, drawn on the device."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.drivers.host import HostArray, stays_on_host
from spidersqn_jax.sparse import SparseRows, as_rows, is_sparse
from spidersqn_jax.transforms.vectors import Tree

# Up to this many entries, the data stays in cache and is evaluated whole.
WHOLE_ENTRIES = 2**22
# Beyond that, a chunk of this many is still in cache when the backward pass reads it.
CHUNK_ENTRIES = 2**20
# Fewer rows do not amortise an iteration: for sparse data that is a sweep over many parameters.
LEAST_CHUNK_ROWS, SPARSE_CHUNK_ROWS = 1024, 2**15
# A sweep reads narrow rows in runs of neighbours, up to this many entries, which halves the cost
# of a gather. Neighbours may be alike, so a batch keeps at least so many separate runs.
RUN_ENTRIES, LEAST_RUNS = 192, 128
GOLDEN = (math.sqrt(5) - 1) / 2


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

    @property
    def per_shard(self) -> int:
        return self.count // self.shards

    @property
    def row_entries(self) -> int:
        return max(1, sum(math.prod(x.shape[1:]) for x in _columns(self.data)))

    def default_chunk_size(self, parameters: int) -> int:
        """Rows to evaluate at once, for a model with so many `parameters`."""
        if any(isinstance(x, SparseRows) for x in _columns(self.data)):
            return SPARSE_CHUNK_ROWS
        # A network has about as many activations per row as its layers are wide.
        entries = max(self.row_entries, 2 * math.isqrt(parameters))
        if self.per_shard * entries <= WHOLE_ENTRIES:
            return self.count
        return max(CHUNK_ENTRIES // entries, LEAST_CHUNK_ROWS) * self.shards

    def round_up(self, size: int) -> int:
        """The next size that the blocks can share equally, or else all the rows."""
        return min(-(-size // self.shards) * self.shards, self.count)

    def sample(self, seed: jax.Array, cursor: jax.Array, size: int) -> tuple[Tree, jax.Array]:
        """`size` rows drawn uniformly with replacement, and the next cursor."""
        return self.take(_uniform(seed, cursor, size, self.per_shard)), cursor + 1

    def sweep(self, seed: jax.Array, cursor: jax.Array, size: int) -> tuple[Tree, jax.Array]:
        """The next `size` rows of a cycle through all the rows, and the next cursor.

        The cycle strides by the golden section of the rows, so any stretch of it is spread evenly,
        also over sorted data. The errors of successive batches then cancel in part.
        """
        share = size // self.shards
        longest = max(1, min(RUN_ENTRIES // self.row_entries, size // LEAST_RUNS))
        run = max(k for k in range(1, longest + 1) if share % k == 0)
        n, count = self.per_shard // run, share // run
        stride = next(k for k in itertools.count(round(GOLDEN * n)) if math.gcd(k, n) == 1)
        offsets = np.tile(np.arange(count, dtype=np.int64) * stride % n, self.shards)
        wrap = lambda x: jnp.where(x < n, x, x - n)
        origin = wrap(cursor + lax.rem(_mix(_mix(seed[0]) + seed[1]), jnp.uint32(n)))
        starts = wrap(origin + offsets.astype(np.uint32)) * run
        return self.take(starts, run), wrap(cursor + jnp.uint32(count * stride % n))

    def take(self, starts: Any, run: int = 1) -> Tree:
        """`run` rows from each of `starts`: positions in a block, equally many for each block."""

        def take(block: jax.Array, starts: jax.Array) -> jax.Array:
            rest = block.shape[1:]
            axes = lax.GatherDimensionNumbers(tuple(range(1, block.ndim + 1)), (), (0,))
            rows = lax.gather(block, starts[:, None], axes, (run, *rest), mode="promise_in_bounds")
            return rows.reshape(len(starts) * run, *rest)

        def from_blocks(blocks: jax.Array) -> jax.Array:
            if self.shards == 1:  # a gather without a batch axis is faster
                return take(blocks[0], starts)[None]
            return jax.vmap(take)(blocks, starts.reshape(self.shards, -1))

        indices = (starts[:, None] + np.arange(run, dtype=np.uint32)[None, :]).ravel()
        return self._select(from_blocks, lambda host: host.take(indices))

    def chunk(self, start: Any, size: int) -> Tree:
        """`size` rows of each block, from `start` on."""
        return self._select(
            lambda blocks: lax.dynamic_slice_in_dim(blocks, start, size, axis=1),
            lambda host: host.slice(start, size),
        )

    def _select(self, from_blocks: Callable[[Any], Any], from_host: Callable[[Any], Any]) -> Tree:
        def select(x: Any) -> Any:
            if isinstance(x, HostArray):
                return from_host(x)
            if isinstance(x, SparseRows):
                return x.select(select)
            picked = from_blocks(x.reshape(self.shards, self.per_shard, *x.shape[1:]))
            return picked.reshape(self.shards * picked.shape[1], *x.shape[1:])

        return jax.tree.map(select, self.data, is_leaf=_is_column)


def rows_of(data: Tree) -> Rows:
    """Check `data`, and wrap it without copying its dense arrays."""
    data = jax.tree.map(_as_column, data, is_leaf=_is_column)
    lengths = {}
    for path, leaf in jax.tree.leaves_with_path(data, is_leaf=_is_column):
        name = f"data{jax.tree_util.keystr(path)}"
        if not leaf.shape:
            raise ValueError(
                f"{name} is a scalar, but every leaf of data needs a leading example axis. "
                "Pass arrays instead of lists, and close over constants in the loss."
            )
        dtype = leaf.array.dtype if isinstance(leaf, HostArray) else leaf.dtype
        if isinstance(dtype, np.dtype) and dtype.kind in "OSUMm":
            raise TypeError(f"{name} has dtype {dtype}. Encode it as numbers.")
        lengths[name] = leaf.shape[0]
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The leaves of data must have the same number of rows, but have {lengths}. "
            "Put the example axis first in each."
        )
    count = max(lengths.values(), default=0)
    if count == 0:
        raise ValueError("data has no rows. Pass a pytree of arrays with at least one example.")
    return Rows(data, count, _count_shards(_columns(data), count))


def _count_shards(columns: list[Any], count: int) -> int:
    if not all(isinstance(x, jax.Array | np.ndarray) for x in columns):
        return 1
    if any(isinstance(x, jax.core.Tracer) for x in columns):
        # A tracer hides its layout, but one on several devices names their mesh.
        return math.gcd(count, max(1, *(jax.typeof(x).sharding.mesh.size for x in columns)))
    placed = [x for x in columns if isinstance(x, jax.Array)]
    return max((count // x.sharding.shard_shape(x.shape)[0] for x in placed), default=1)


def _as_column(x: Any) -> Any:
    if _is_column(x) or isinstance(x, jax.Array):
        return as_rows(x)
    return HostArray(x) if stays_on_host(x) else np.asarray(x)


def _is_column(x: Any) -> bool:
    return isinstance(x, HostArray) or is_sparse(x)


def _columns(data: Tree) -> list[Any]:
    return jax.tree.leaves(data, is_leaf=_is_column)


def _uniform(seed: jax.Array, step: jax.Array, size: int, bound: int) -> jax.Array:
    """`size` indices below `bound`, as a hash of the two-word seed, the step and the position.

    `jax.random` would take longer to compile than the optimizer, and longer to run than a step
    on narrow data. The remainder favours some rows by at most bound / 2**32.
    """
    offset = _mix(_mix(step ^ seed[0]) + seed[1])
    bits = _mix(_mix(jnp.arange(size, dtype=jnp.uint32) + offset) ^ offset)
    return lax.rem(bits, jnp.uint32(bound))


def _mix(x: jax.Array) -> jax.Array:
    """The 32-bit finalizer of Austin Appleby's MurmurHash3."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
