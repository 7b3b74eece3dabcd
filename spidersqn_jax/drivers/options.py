"""Checks of the arguments that both drivers take."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax.data import arrays
from spidersqn_jax.drivers import progress as progress_bar
from spidersqn_jax.transforms import arguments, complex_params

P = ParamSpec("P")
T = TypeVar("T")


def standard_promotion(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn`, free to mix counters and flags with floats, whatever the user asks of their code."""

    @functools.wraps(fn)
    def relaxed(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return relaxed


def check_params(params: optax.Params) -> optax.Params:
    """`params` as arrays, none of them weakly typed."""
    arguments.check_params(params)

    def as_array(path: jax.tree_util.KeyPath, x: arrays.Convertible) -> jax.Array | np.ndarray:
        if isinstance(x, jax.Array):
            return jnp.asarray(x, x.dtype) if x.weak_type else x
        return arrays.checked(x, f"params{jax.tree_util.keystr(path)}")

    return jax.tree.map_with_path(as_array, params)


def refuse_complex(name: str, params: optax.Params) -> None:
    if complex_params.which(params):
        raise TypeError(
            f"{name} takes only real params. Store the real and imaginary parts of a complex leaf "
            "as two real leaves."
        )


def check_goal(max_passes: ArrayLike, tol: ArrayLike | None) -> None:
    arguments.check_number("max_passes", max_passes, lambda x: x > 0, "a positive number")
    if tol is not None:
        arguments.check_number("tol", tol, lambda x: x >= 0, "None, or a number that is at least 0")


def check_watchers(callback: object, progress: bool) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function callback(at), but got {callback!r}.")
    if progress:
        progress_bar.tqdm()  # a missing extra fails here, before any work


def check_key(key: jax.Array | None) -> jax.Array:
    if key is None:
        bits = _zero_key(jax.config.values["jax_default_prng_impl"])
        return jax.random.wrap_key_data(jax.device_put(bits))
    if getattr(key, "dtype", None) == jnp.uint32 and np.ndim(key) == 1:
        key = jax.random.wrap_key_data(key)
    if (
        not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key))
        or key.ndim
    ):
        raise TypeError(f"key must be one random key, such as jax.random.key(0), but got {key!r}.")
    return key


@functools.cache
def _zero_key(kind: str) -> np.ndarray:
    """The bits of `jax.random.key(0)`, which would take a program of its own."""
    bits = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=kind)))
    return np.zeros(bits.shape, bits.dtype)
