"""Two ways to draw batches on the device. Each gives `size` rows, and the next cursor."""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spidersqn_jax.data.rows import Batch, Rows
from spidersqn_jax.transforms.noise import mix

Sampler = Callable[[Rows, jax.Array, jax.Array, int], tuple[Batch, jax.Array]]

# A sweep reads rows in runs of neighbours, which halves the cost of a gather. Neighbours may be
# alike, so a batch keeps at least so many separate runs.
LEAST_RUNS = 128
# With this many, a batch has room for runs of wide rows too.
ENOUGH_RUNS = 1024
GOLDEN = (math.sqrt(5) - 1) / 2


def uniform(rows: Rows, seed: jax.Array, cursor: jax.Array, size: int) -> tuple[Batch, jax.Array]:
    """Rows drawn with replacement, by a hash of the two-word seed, the cursor and the position.

    `jax.random` would take longer to compile than the optimizer, and longer to run than a step
    on narrow data. The remainder favours some rows by at most their number over 2**32.
    """
    if size == rows.count:
        return rows.chunk(0, rows.per_shard), cursor + 1
    offset = mix(mix(cursor ^ seed[0]) + seed[1])
    bits = mix(mix(jnp.arange(size, dtype=jnp.uint32) + offset) ^ offset)
    return rows.take(lax.rem(bits, jnp.uint32(rows.per_shard))), cursor + 1


def sweep(
    rows: Rows, seed: jax.Array, cursor: jax.Array, size: int, runs: bool = True
) -> tuple[Batch, jax.Array]:
    """The next rows of a cycle through all the rows.

    The cycle strides by the golden section of the rows, so any stretch of it is spread evenly,
    also over sorted data. The errors of successive batches then cancel in part.
    """
    share = size // rows.shards
    narrow = min(rows.device.run_entries // rows.row_entries, size // LEAST_RUNS)
    longest = max(1, narrow, size // ENOUGH_RUNS)
    run = max(k for k in range(1, longest + 1) if share % k == 0) if runs else 1
    n, count = rows.per_shard // run, share // run
    stride = _stride(n)
    offsets = np.tile(np.arange(count, dtype=np.int64) * stride % n, rows.shards)
    wrap = lambda x: jnp.where(x < n, x, x - n)
    cursor = lax.rem(cursor, jnp.uint32(n))  # it may come from a run on fewer devices
    origin = wrap(cursor + lax.rem(mix(mix(seed[0]) + seed[1]), jnp.uint32(n)))
    starts = wrap(origin + offsets.astype(np.uint32)) * run
    return rows.take(starts, run), wrap(cursor + jnp.uint32(count * stride % n))


def cursors(rows: Rows, size: int, batches: int) -> np.ndarray:
    """Those of a `sweep` without runs, for so many `batches` in a row."""
    step = size // rows.shards * _stride(rows.per_shard) % rows.per_shard
    return (np.arange(batches) * step % rows.per_shard).astype(np.uint32)


def _stride(n: int) -> int:
    return next(k for k in itertools.count(round(GOLDEN * n)) if math.gcd(k, n) == 1)
