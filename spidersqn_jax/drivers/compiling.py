"""`jit` for the drivers' own programs."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# The programs are many small kernels. XLA's older way to emit them on a CPU takes half the time to
# compile them, and they run as fast, though only at level 2: at 3, softplus is not vectorised.
# The exception is a scatter, which takes three times as long, so sparse data does without it.
QUICK, LEVEL = {"xla_cpu_use_fusion_emitters": False}, {"xla_backend_optimization_level": 2}


def program(fn: Callable[P, T], donate: tuple[int, ...] = (), quick: bool = True) -> Callable[P, T]:
    """`fn`, compiled, for use outside any `jit`. JAX frees it with the function returned here."""
    # An unused argument may be the only one that says on which devices to run.
    options = {
        "keep_unused": True,
        "donate_argnums": donate,
        "compiler_options": _options() if quick else None,
    }
    return jax.jit(lambda *args: fn(*args), **options)  # type: ignore


@functools.cache
def _options() -> dict[str, bool | int] | None:
    """`QUICK`, if this JAX knows of it. A user's wish for no optimisation stands."""
    options = QUICK | ({} if jax.config.values.get("jax_disable_most_optimizations") else LEVEL)
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(options)  # type: ignore[arg-type]
    except (jax.errors.JaxRuntimeError, ValueError):
        return None
    return options
