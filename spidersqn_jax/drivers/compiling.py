"""`jit` for the drivers' own programs."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

from spidersqn_jax import jit_cache

P = ParamSpec("P")
T = TypeVar("T")

# The programs are many small kernels. XLA's older way to emit them on a CPU takes half the time to
# compile them, and they run as fast, though only at level 2: at 3, softplus is not vectorised.
# The exception is a scatter, which takes three times as long, so sparse data does without it.
QUICK, LEVEL = {"xla_cpu_use_fusion_emitters": False}, {"xla_backend_optimization_level": 2}


def program(
    fn: Callable[P, T], donate: tuple[int, ...] = (), quick: bool = True, afresh: bool = False
) -> Callable[P, T]:
    """`fn`, compiled, for use outside any `jit`. JAX frees it with the function returned here.

    `afresh` is for a loss with derivative rules, which JAX calls only while it traces `fn`.
    """

    def traced(*args: object) -> T:
        # An unused argument may be the only one that says on which devices to run, so it is tied
        # to the others. With `keep_unused`, JAX 0.12 would never free the program.
        args = lax.optimization_barrier(args)
        with jit_cache.bypassed() if afresh else contextlib.nullcontext():
            return fn(*args)  # type: ignore

    options = _options() if quick else None
    return jax.jit(traced, donate_argnums=donate, compiler_options=options)  # type: ignore


@functools.cache
def _options() -> dict[str, bool | int] | None:
    """`QUICK`, if this JAX knows of it. A user's wish for no optimisation stands."""
    options = QUICK | ({} if jax.config.values.get("jax_disable_most_optimizations") else LEVEL)
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)  # type: ignore[arg-type]
    except (jax.errors.JaxRuntimeError, ValueError):
        return None
    return options
