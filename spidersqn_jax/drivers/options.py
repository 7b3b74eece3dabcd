"""Checks of the arguments that both drivers take."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers.objective import LossFn
from spidersqn_jax.transforms.vectors import Tree


def hashable(loss_fn: LossFn) -> LossFn:
    """`loss_fn` as a static argument of `jit`. A module that holds arrays has no hash."""
    try:
        hash(loss_fn)
    except TypeError:
        return functools.partial(loss_fn)
    return loss_fn


def check_optimizer(optimizer: Any) -> optax.GradientTransformation:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax GradientTransformation, but got {optimizer!r}. Call the "
            "factory, as in optimizer=optax.adam(1e-3)."
        )
    return optimizer


def check_state(state: Any, optimizer: optax.GradientTransformation, params: Tree) -> None:
    def layout(tree: Tree) -> Any:
        return jax.tree.structure(tree), [jnp.shape(x) for x in jax.tree.leaves(tree)]

    if layout(state) != layout(jax.eval_shape(optimizer.init, params)):
        raise ValueError(
            "state does not belong to this optimizer and these params. Pass the optimizer of the "
            "run that gave it, or leave state out to start afresh."
        )


def check_key(key: Any) -> jax.Array:
    if key is None:
        return jax.random.key(0)
    if getattr(key, "dtype", None) == jnp.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if (
        not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key))
        or key.ndim
    ):
        raise TypeError(f"key must be one random key, such as jax.random.key(0), but got {key!r}.")
    return key
