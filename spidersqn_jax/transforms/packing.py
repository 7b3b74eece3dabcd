"""A model of several small leaves as one vector, for the length of a loop or of an update.

The default optimizer compiles and runs about a hundred kernels per leaf, however small it is.
Sharded params are never packed, since that would lose their sharding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from spidersqn_jax.transforms.constraints import as_vectors
from spidersqn_jax.transforms.gradients import is_masked
from spidersqn_jax.transforms.vectors import Tree

# Packing holds the optimizer's state twice over, which a larger model should be spared.
MAX_ENTRIES = 2**20
# For one update, copying the state costs less than the kernels up to this mean size of a leaf.
SMALL_LEAF = 512


def is_worthwhile(params: Tree) -> bool:
    leaves = jax.tree.leaves(params, is_leaf=is_masked)
    return (
        len(leaves) > 1
        and not any(map(is_masked, leaves))
        and len(set(map(jnp.result_type, leaves))) == 1
        and 0 < sum(map(jnp.size, leaves)) <= MAX_ENTRIES
        and all(jax.typeof(x).sharding.mesh.size <= 1 for x in leaves)
    )


def for_small_leaves(
    update_fn: optax.TransformUpdateExtraArgsFn,
) -> optax.TransformUpdateExtraArgsFn:
    """`update_fn`, which must treat all leaves alike, on one vector where that is quicker."""

    def update(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> tuple[Tree, Tree]:
        sizes = list(map(jnp.size, jax.tree.leaves(params)))
        # A driver that gives a cue packs its whole loop, if it can.
        if "cue" in extra or sum(sizes) > SMALL_LEAF * len(sizes) or not is_worthwhile(params):
            return update_fn(updates, state, params, **extra)
        vector, unpack = ravel_pytree(params)
        for name in ("value_fn", "full_value_fn"):
            if (fn := extra.get(name)) is not None:
                extra[name] = lambda point, fn=fn: fn(unpack(point))
        if (constraints := extra.get("constraints")) is not None:
            extra["constraints"] = as_vectors(constraints, params)
        step = lambda pair: update_fn(pair[0], pair[1], vector, **extra)
        return run_packed(step, params, (updates, state))

    return update


def unpacker(params: Tree) -> Callable[[jax.Array], Tree]:
    """From a vector back to the tree of `params`."""
    return ravel_pytree(params)[1]


def run_packed(fn: Callable[[Tree], Tree], params: Tree, tree: Tree) -> Tree:
    """`fn(tree)`, with each part of `tree` that has the params' structure as a vector."""
    structure: object = jax.tree.structure(params)
    rank = jnp.ndim(jax.tree.leaves(params)[0])
    is_part = lambda node: structure == jax.tree.structure(node)

    def pack(node: Tree) -> Tree:
        if not is_part(node):
            return node
        stacked = jnp.ndim(jax.tree.leaves(node)[0]) > rank  # the curvature memory
        return jax.vmap(pack)(node) if stacked else ravel_pytree(node)[0]

    def unpack(like: Tree, packed: Tree) -> Tree:
        if not is_part(like):
            return packed
        leaves, lead = jax.tree.leaves(params), packed.shape[:-1]
        parts = lax.split(packed, list(map(jnp.size, leaves)), len(lead))
        shaped = (x.reshape(lead + jnp.shape(p)) for x, p in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(jax.tree.structure(params), shaped)

    result = fn(jax.tree.map(pack, tree, is_leaf=is_part))
    return jax.tree.map(unpack, tree, result, is_leaf=is_part)
