"""Clocks."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax


def timed(fn: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - start, result


def compiled(fn: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The seconds that tracing and compiling take, and the program."""
    return timed(lambda: jax.jit(fn).lower(*args).compile())


def alone(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)` in a new process, which has compiled nothing and holds no other memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()


def race(*rivals: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The best time of each rival. They take turns, so that a slow spell hits them alike."""
    times = [[timed(rival)[0] for rival in rivals] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
