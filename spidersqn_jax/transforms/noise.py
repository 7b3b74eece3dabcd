"""Numbers that look random, from a hash. `jax.random` is slow to compile, and NumPy lacks it."""

import itertools

import jax

from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.vectors import Tree


def uniform(like: Tree, seed: jax.Array | int) -> Tree:
    """A tree of numbers with mean 0 and variance 1, which are never 0."""
    leaves, structure = jax.tree.flatten(like)

    def leaf(number: int, x: jax.Array) -> jax.Array:
        positions = xp.arange(x.size, dtype=xp.uint32).reshape(x.shape)
        bits = mix(positions + mix(mix(xp.uint32(seed) + 1) + number)) >> 16
        return ((bits.astype(x.dtype) + 0.5) / 2**16 - 0.5) * 12**0.5

    return jax.tree.unflatten(structure, itertools.starmap(leaf, enumerate(leaves)))


def signs(like: Tree, seed: jax.Array | int) -> Tree:
    return jax.tree.map(xp.sign, uniform(like, seed))


def mix(x: jax.Array) -> jax.Array:
    """The 32-bit finalizer of Austin Appleby's MurmurHash3."""
    x = (x ^ (x >> 16)) * xp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * xp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)
