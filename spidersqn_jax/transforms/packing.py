"""A model of several small leaves as one vector, for the length of a loop or of an update.

The default optimizer compiles and runs about a hundred kernels per leaf, however small it is.
Sharded params are never packed, since that would lose their sharding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.transforms import vectors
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
        and vectors.is_unsharded(leaves)
    )


def has_small_leaves(params: Tree) -> bool:
    """Whether it is worthwhile for the length of one update."""
    return is_worthwhile(params) and vectors.size(params) <= SMALL_LEAF * len(
        jax.tree.leaves(params)
    )


def for_small_leaves(
    update_fn: optax.TransformUpdateExtraArgsFn,
) -> optax.TransformUpdateExtraArgsFn:
    """`update_fn`, which must treat all leaves alike, on one vector where that is quicker."""

    def update(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> tuple[Tree, Tree]:
        # A driver packs its whole loop, if it can.
        if "precomputed" in extra or not has_small_leaves(params):
            return update_fn(updates, state, params, **extra)
        vector, unravel = vectors.ravel(params)
        for name in ("value_fn", "full_value_fn"):
            if callable(fn := extra.get(name)):
                extra[name] = lambda point, fn=fn: fn(unravel(point))
        if (constraints := extra.get("limits")) is not None:
            extra["limits"] = as_vectors(constraints, params)
        if (oracle := extra.get("oracle")) is not None:
            extra["oracle"] = oracle.packed(params)
        step, new = update_fn(pack(updates, params), pack(state, params), vector, **extra)
        return unravel(step), unpack(new, params, like=state)

    return update


def pack(tree: Tree, params: Tree) -> Tree:
    """`tree`, with each part that has the params' structure as a vector."""
    is_part, rank = has_structure_of(params), jnp.ndim(jax.tree.leaves(params)[0])

    def one(node: Tree) -> Tree:
        if not is_part(node):
            return node
        stacked = jnp.ndim(jax.tree.leaves(node)[0]) > rank  # the curvature memory
        return vectors.ravel_rows(node) if stacked else vectors.ravel(node)[0]

    return jax.tree.map(one, tree, is_leaf=is_part)


def unpack(packed: Tree, params: Tree, like: Tree) -> Tree:
    """The inverse of `pack(like, params)`."""
    is_part, unravel = has_structure_of(params), vectors.Unravel.to(params)
    return jax.tree.map(lambda x, y: unravel(y) if is_part(x) else y, like, packed, is_leaf=is_part)


def has_structure_of(params: Tree) -> Callable[[Tree], bool]:
    structure: object = jax.tree.structure(params)
    return lambda node: structure == jax.tree.structure(node)
