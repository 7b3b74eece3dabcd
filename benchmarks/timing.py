"""Clocks."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(fn: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - start, result


def compiled(fn: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The seconds that tracing and compiling take, and the program."""
    return timed(lambda: jax.jit(fn).lower(*args).compile())


def race(*rivals: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The best time of each rival. They take turns, so that a slow spell hits them alike."""
    times = [[timed(rival)[0] for rival in rivals] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
