"""Complex params, which all other code sees as real: with a last axis for their two parts.

As in Optax, a complex update or gradient is the real part's plus i times the imaginary part's.
That is the conjugate of what `jax.grad` gives.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from spidersqn_jax.transforms import arguments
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


def composed(fn: Callable[[Tree], Tree], convert: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
    """`fn` of the converted params, with any attributes that it has."""
    return functools.wraps(fn)(lambda params: fn(convert(params)))


def accepting(
    init: optax.TransformInitFn,
    update: optax.TransformUpdateExtraArgsFn,
    check: Callable[[Tree], object] = lambda _: None,
) -> optax.GradientTransformationExtraArgs:
    """A transformation from these, which takes complex params too if they pass the `check`."""

    def init_fn(params: Tree) -> optax.OptState:
        params = arguments.concrete(params)
        if which(params):
            check(params)
        return init(to_real(params))

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        if not (flags := which(updates if params is None else params)):
            return update(updates, state, params, **extra)
        for name in ("value_fn", "full_value_fn"):
            if callable(fn := extra.get(name)):
                extra[name] = composed(fn, lambda point: to_complex(point, flags))
        new, state = update(to_real(updates, flags), state, to_real(params), **extra)
        return to_complex(new, flags), state

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def each(fn: Callable[[Tree], Tree], tree: Tree, flags: Flags) -> Tree:
    if not flags:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(
        structure, [fn(x) if flag else x for x, flag in zip(leaves, flags, strict=True)]
    )
