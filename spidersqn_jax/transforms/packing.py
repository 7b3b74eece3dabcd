"""A model of several leaves as one vector, which is how the states hold it.

An update compiles and runs dozens of kernels for each leaf, however small it is. Sharded params are
never packed, since that would lose their sharding.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.gradients import is_masked
from spidersqn_jax.transforms.vectors import Tree

# An update packs the params and the gradient anew. A larger model is spared those copies.
MAX_ENTRIES = 2**22


def is_worthwhile(params: Tree) -> bool:
    leaves = jax.tree.leaves(params, is_leaf=is_masked)
    return (
        len(leaves) > 1
        and not any(map(is_masked, leaves))
        and len(set(map(jnp.result_type, leaves))) == 1
        and 0 < vectors.size(leaves) <= MAX_ENTRIES
        and vectors.is_unsharded(leaves)
    )


def packed(params: Tree) -> Tree:
    """As a new state holds them."""
    return vectors.ravel(params)[0] if is_worthwhile(params) else params


def is_packed(part: Tree, params: Tree) -> bool:
    """Whether a `part` of a state holds these params as one vector."""
    is_leaf = lambda tree: jax.tree_util.all_leaves([tree])
    return is_leaf(part) and not is_leaf(params)


def as_tree(part: Tree, params: Tree) -> Tree:
    """Such a part, packed or not, with the params' structure."""
    return vectors.Unravel.to(vectors.widen(params))(part) if is_packed(part, params) else part


def is_alike(tree: Tree, other: Tree) -> bool:
    """Whether they have one structure and the same shapes."""
    if type(tree) is type(other) is np.ndarray:
        return tree.shape == other.shape
    layout = lambda x: (jax.tree.structure(x), vectors.shapes(x))
    return layout(tree) == layout(other)


def in_form(tree: Tree, like: Tree) -> Tree:
    """Widened, and as a vector or as a tree: whichever `like` is."""
    tree = vectors.widen(tree)
    if is_alike(tree, like):
        return tree
    return vectors.Unravel.to(vectors.widen(like))(vectors.ravel(tree)[0])


def on_vector(
    update_fn: optax.TransformUpdateExtraArgsFn, vector_of: Callable[[Tree], Tree]
) -> optax.TransformUpdateExtraArgsFn:
    """`update_fn`, with its arguments packed if `vector_of(state)` is."""

    def update(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> tuple[Tree, Tree]:
        like = updates if params is None else params
        if not is_packed(vector_of(state), like):
            return update_fn(updates, state, params, **extra)
        ravel, unravel = lambda tree: vectors.ravel(tree)[0], vectors.Unravel.to(like)
        updates, extra = gradients.converted(updates, extra, ravel, unravel)
        step, state = update_fn(updates, state, None if params is None else ravel(params), **extra)
        return unravel(step), state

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
