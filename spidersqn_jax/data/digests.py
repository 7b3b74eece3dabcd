"""A 64-bit number that changes with any entry of some arrays, but not with where they lie.

It is a sum of the entries' bits, each times a pseudo-random odd number for its position, so the
shards and blocks of an array can be taken apart. It tells mistakes, and is no guard against fraud.
"""

import math
import zlib
from collections.abc import Iterator

import jax
import numpy as np

from spidersqn_jax.data import meshes
from spidersqn_jax.data.host import HostArray
from spidersqn_jax.transforms.vectors import Tree

BLOCK_ENTRIES = 2**20
_MULTIPLIER = 0x9E3779B97F4A7C15


def digest(tree: Tree, previous: int = 0) -> int:
    """Of the leaves of `tree` in order, after `previous`. All processes must call together."""
    for x in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, HostArray)):
        x = meshes.without_keys(x)
        total = sum(_block_sum(*block) for block in _blocks(x)) % 2**64
        if meshes.spans_processes(x):
            halves = meshes.from_all_processes(np.array([total], np.uint64).view(np.uint32))
            total = sum(halves.view(np.uint64).tolist())
        layout = zlib.crc32(f"{x.dtype}{x.shape}".encode())
        previous = ((previous + layout) * _MULTIPLIER + total) % 2**64
    return previous


def _blocks(x: jax.Array | np.ndarray | HostArray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """This process's parts of `x`, each with its first index on every axis."""
    if isinstance(x, jax.Array):
        shards = [s for s in x.addressable_shards if s.replica_id == 0]
        parts = [(np.asarray(s.data), [i.start or 0 for i in s.index]) for s in shards]
    else:
        parts = [(x, [0] * len(x.shape))]  # type: ignore[list-item]
    for part, origin in parts:
        if not part.shape:
            yield np.reshape(part, 1), [0]
            continue
        read = part.resolve() if isinstance(part, HostArray) else part.__getitem__
        step = max(1, BLOCK_ENTRIES // max(1, math.prod(part.shape[1:])))
        for start in range(0, part.shape[0], step):
            yield read(slice(start, start + step)), [origin[0] + start, *origin[1:]]


def _block_sum(block: np.ndarray, origin: list[int]) -> int:
    # In words of at most 32 bits, so that a sign bit still reaches half of the sum's bits.
    words = np.ascontiguousarray(block)[..., None].view(f"u{min(4, block.itemsize)}")
    total = words.astype(np.uint64)
    for axis, first in reversed(list(enumerate([*origin, 0]))):
        total = total @ _weights(axis, first, total.shape[-1])
    return int(total)


def _weights(axis: int, first: int, count: int) -> np.ndarray:
    """Odd numbers from the finalizer of Steele, Lea and Flood's SplitMix64."""
    x = (np.arange(first, first + count, dtype=np.uint64) + ((axis + 1) << 48)) * _MULTIPLIER
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB
    return (x ^ (x >> 31)) | 1
