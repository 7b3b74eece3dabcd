"""`jit` for the drivers' own programs."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def program(fn: Callable[P, T], donate: tuple[int, ...] = ()) -> Callable[P, T]:
    """`fn`, compiled. JAX frees the program with the function that this returns."""
    # An unused argument may be the only one that says on which devices to run.
    return jax.jit(lambda *args: fn(*args), keep_unused=True, donate_argnums=donate)  # type: ignore
