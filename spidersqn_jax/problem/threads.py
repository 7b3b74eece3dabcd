"""A full evaluation on all of a CPU's cores.

A chunk that fits one core's cache is too small for XLA to share out, and it runs a loop's chunks
in turn. So the host gives each core a stretch of them.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.transforms.vectors import Tree

# With fewer entries for each thread, starting it and compiling its loop cost more than they save.
LEAST_ENTRIES = 2**23
# More threads than these would only wait for memory.
MOST_THREADS = 8
# With up to so many outputs for each row, XLA does not share a product out well.
MOST_OUTPUTS = 32
# So many entries fit one core's cache. A chunk still has the second number of rows, and the third
# for each output.
CORE_ENTRIES, LEAST_ROWS, OUTPUT_ROWS = 50_000, 64, 24


def count(rows: Rows, params: optax.Params) -> int:
    """The threads that should share an evaluation."""
    if optax.tree.size(params) > MOST_OUTPUTS * rows.row_entries or rows.sparse or rows.on_host:
        return 1
    return max(1, min(_cores(), MOST_THREADS, rows.count * rows.row_entries // LEAST_ENTRIES))


def chunk_size(rows: Rows, parameters: int) -> int:
    """Rows that are still in a core's cache when the backward pass reads them."""
    size = max(CORE_ENTRIES // rows.row_entries, LEAST_ROWS)
    return rows.even_chunk_size(max(size, OUTPUT_ROWS * parameters // rows.row_entries))


def total(part: Callable[[int], Tree], parts: int) -> Tree:
    """The sum of `part(0)`, `part(1)` and so on, each in a thread of its own."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def work(index: int) -> Tree:
        with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):  # a thread has its own
            return jax.tree.map(np.asarray, part(index))

    with ThreadPoolExecutor(parts - 1) as pool:
        others = pool.map(work, range(1, parts))
        terms = [work(0), *others]
    with np.errstate(all="ignore"):  # the check deals with a sum that is not finite
        return jax.tree.map(lambda *xs: np.asarray(np.sum(xs, 0)), *terms)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
