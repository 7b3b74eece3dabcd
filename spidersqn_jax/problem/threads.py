"""Work for all of a CPU's cores: the parts of a full evaluation, or the folds of a sweep.

A chunk that fits one core's cache is too small for XLA to share out, and it runs a loop's chunks
in turn. So the host gives each core a stretch of them.
"""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
import optax

from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.transforms.vectors import Tree

T = TypeVar("T")

# With fewer entries for each thread, starting it and compiling its loop cost more than they save.
LEAST_ENTRIES = 2**23
# More threads than these would only wait for memory.
MOST_THREADS = 8
# With up to so many outputs for each row, XLA does not share a product out well.
MOST_OUTPUTS = 32
# So many entries fit one core's cache.
CORE_ENTRIES = 50_000
# A chunk still has so many rows, to amortise its kernels.
LEAST_ROWS = 64
# And so many for each output, to amortise the sum of its gradient.
OUTPUT_ROWS = 24


def most() -> int:
    return min(_cores(), MOST_THREADS)


def count(rows: Rows, params: optax.Params) -> int:
    """The threads that should share an evaluation."""
    wide = optax.tree.size(params) > MOST_OUTPUTS * rows.row_entries
    if wide or rows.sparse or rows.on_host or not rows.device.is_host:
        return 1
    return max(1, min(most(), rows.count * rows.row_entries // LEAST_ENTRIES))


def chunk_size(rows: Rows, parameters: int) -> int:
    """Rows that are still in a core's cache when the backward pass reads them."""
    size = max(CORE_ENTRIES // rows.row_entries, LEAST_ROWS)
    return rows.even_chunk_size(max(size, OUTPUT_ROWS * parameters // rows.row_entries))


def total(part: Callable[[int], Tree], parts: int) -> Tree:
    """The sum of `part(0)`, `part(1)` and so on, each in a thread of its own."""
    with ThreadPoolExecutor(parts - 1) as pool:
        others = each(pool, part, range(1, parts))
        terms = [part(0), *others]
    with np.errstate(all="ignore"):  # the check deals with a sum that is not finite
        return jax.tree.map(lambda *xs: np.asarray(np.sum(xs, 0)), *terms)


def each(pool: ThreadPoolExecutor, fn: Callable[[T], Tree], items: Iterable[T]) -> Iterator[Tree]:
    """As `pool.map`, with this thread's settings of JAX, since another thread has its own."""
    x64, device = jax.config.jax_enable_x64, meshes.default_device()  # type: ignore[attr-defined]

    def work(item: T) -> Tree:
        with jax.enable_x64(x64), jax.default_device(device), jax.numpy_dtype_promotion("standard"):
            return fn(item)

    def begin(item: T) -> Callable[[], Tree]:
        try:
            return pool.submit(work, item).result
        except RuntimeError:  # no pool takes work once the main thread has ended
            return functools.partial(fn, item)

    return (result() for result in list(map(begin, items)))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
