"""Complex params, which all other code sees as real: with a last axis for their two parts.

As in Optax, a complex update or gradient is the real part's plus i times the imaginary part's.
That is the conjugate of what `jax.grad` gives.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spidersqn_jax.transforms import gradients
from spidersqn_jax.transforms.vectors import Tree

Flags = tuple[bool, ...]


def which(params: Tree) -> Flags:
    """For each leaf, whether it is complex. Empty if none is."""
    kind = lambda x: getattr(getattr(x, "dtype", None), "kind", None)
    flags = tuple(isinstance(x, complex) or kind(x) == "c" for x in jax.tree.leaves(params))
    return flags if any(flags) else ()


def to_real(tree: Tree, flags: Flags | None = None) -> Tree:
    """By default the leaves that are complex in `tree` itself."""
    split = lambda x: (np if isinstance(x, np.ndarray) else jnp).stack([x.real, x.imag], -1)
    return each(split, tree, which(tree) if flags is None else flags)


def to_complex(tree: Tree, flags: Flags) -> Tree:
    return each(lambda x: lax.complex(x[..., 0], x[..., 1]), tree, flags)


def on_real(update: optax.TransformUpdateExtraArgsFn) -> optax.TransformUpdateExtraArgsFn:
    """An `update` for real params, made to take complex ones too."""

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        if not (flags := which(updates if params is None else params)):
            return update(updates, state, params, **extra)
        inward, outward = lambda x: to_real(x, flags), lambda x: to_complex(x, flags)
        updates, extra = gradients.converted(updates, extra, inward, outward)
        new, state = update(updates, state, to_real(params), **extra)
        return outward(new), state

    return update_fn


def each(fn: Callable[[Tree], Tree], tree: Tree, flags: Flags) -> Tree:
    if not flags:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [fn(x) if flag else x for x, flag in zip(leaves, flags, strict=True)]
    )
