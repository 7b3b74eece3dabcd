"""A model of several small leaves as one vector, for the length of the loop.

The default optimizer compiles and runs about a hundred kernels per leaf, however small it is.
Sharded params are never packed, since that would lose their sharding.
"""

from collections.abc import Callable

import jax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.transforms.vectors import Tree

# Packing holds the optimizer's state twice over, which a larger model should be spared.
MAX_ENTRIES = 2**20


def is_worthwhile(params: Tree) -> bool:
    leaves = jax.tree.leaves(params)
    return (
        len(leaves) > 1
        and len({x.dtype for x in leaves}) == 1
        and 0 < sum(x.size for x in leaves) <= MAX_ENTRIES
        and all(jax.typeof(x).sharding.mesh.size <= 1 for x in leaves)
    )


def unpacker(params: Tree) -> Callable[[jax.Array], Tree]:
    """From a vector back to the tree of `params`."""
    return ravel_pytree(params)[1]


def run_packed(fn: Callable[[Tree], Tree], params: Tree, tree: Tree) -> Tree:
    """`fn(tree)`, with each part of `tree` that has the params' structure as a vector."""
    structure: object = jax.tree.structure(params)
    rank = jax.tree.leaves(params)[0].ndim
    is_part = lambda node: structure == jax.tree.structure(node)

    def pack(node: Tree) -> Tree:
        if not is_part(node):
            return node
        stacked = jax.tree.leaves(node)[0].ndim > rank  # the curvature memory
        return jax.vmap(pack)(node) if stacked else ravel_pytree(node)[0]

    def unpack(like: Tree, packed: Tree) -> Tree:
        if not is_part(like):
            return packed
        return jax.vmap(unpack)(like, packed) if packed.ndim > 1 else unpacker(like)(packed)

    result = fn(jax.tree.map(pack, tree, is_leaf=is_part))
    return jax.tree.map(unpack, tree, result, is_leaf=is_part)
