"""Checks of arguments, with messages that name the remedy. Traced values pass unchecked."""

import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.transforms.vectors import Tree

_HOW_TO_PASS = {
    "params": "call update(grads, state, params, ...)",
    "value_fn": "pass value_fn=lambda p: loss(p, batch) to update, with the batch of grads",
    "full_value_fn": "pass full_value_fn=lambda p: loss(p, data) to update",
}
# Where `value_fn` is missing, the user has most likely given it.
_HOW_TO_PASS_ON = (
    "call update(grads, state, params, **extra) yourself, with the extra arguments of "
    "prepare_step. The apply_gradients of Flax's TrainState drops them, so there call "
    "state.tx.update"
)


def real(value: Tree) -> Tree:
    """Beside complex params, `optax.inject_hyperparams` makes every float a complex array."""
    if not (isinstance(value, jax.Array) and jnp.iscomplexobj(value)):
        return value
    return value.real if isinstance(value, jax.core.Tracer) or not value.imag.any() else value


def check_number(name: str, value: object, valid: Callable[[float], bool], wanted: str) -> None:
    """Refuse a `value` that is not one real number for which `valid` holds."""
    if isinstance(value, jax.core.Tracer):
        return
    number = np.asarray(jax.device_get(value))
    if number.ndim or not any(jnp.issubdtype(number.dtype, t) for t in (jnp.integer, jnp.floating)):
        raise TypeError(f"{name} must be {wanted}, but got {value!r}.")
    if not valid(float(number)):
        raise ValueError(f"{name} must be {wanted}, but got {value!r}.")


def check_positive(name: str, value: object) -> None:
    check_number(name, value, lambda x: 0 < x < np.inf, "a positive, finite number")


def check_count(name: str, value: object) -> None:
    check_number(name, value, lambda x: x >= 1 and x.is_integer(), "a positive whole number")
    check_number(name, value, lambda x: x < 2**31, "below 2**31, as counters have 32 bits")


def static_size(name: str, value: object) -> int:
    """`value` as a positive Python int, as array shapes need."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} sets an array's shape, so it must be static: pass a Python int, not a value "
            f"traced by jit or vmap. With optax.inject_hyperparams, use static_args='{name}'."
        )
    check_count(name, value)
    return int(np.asarray(jax.device_get(value)))


def require(owner: str, **arguments: object) -> None:
    """Refuse a call of `update` that lacks one of `arguments`."""
    for name, value in arguments.items():
        if value is None:
            how = _HOW_TO_PASS_ON if name == "value_fn" else _HOW_TO_PASS[name]
            raise ValueError(f"{owner} needs {name}: {how}.")
        if name.endswith("_fn") and not callable(value):
            raise TypeError(f"{name} must be a function of the params: {_HOW_TO_PASS[name]}.")


def concrete(params: Tree) -> Tree:
    """With zeros for the leaves that `jax.eval_shape` gives, which Optax's `init` takes too."""
    abstract = lambda x: isinstance(x, jax.ShapeDtypeStruct)
    if not any(map(abstract, jax.tree.leaves(params))):
        return params
    return jax.tree.map(lambda x: jnp.zeros_like(x) if abstract(x) else x, params)


def check_params(params: Tree) -> None:
    """Refuse leaves that are not floating point, real or complex."""
    for path, leaf in jax.tree.leaves_with_path(params):
        numeric = hasattr(leaf, "dtype") or isinstance(leaf, numbers.Number)
        if numeric and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            continue
        kind = jnp.result_type(leaf) if numeric else type(leaf).__name__
        raise TypeError(
            f"params{jax.tree_util.keystr(path)} is {kind}, but only floating-point leaves can be "
            "optimized. Cast it to a float dtype or, if it is not to be trained (an integer "
            "counter, a function), keep it out of params."
        )
