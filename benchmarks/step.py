"""The cost of one quasi-Newton step."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import optax

import spidersqn_jax as sq
from benchmarks.report import publish, ratio
from benchmarks.timing import race

MEMORY = 10


def _steps(optimizer: optax.GradientTransformation, params: Any, count: int) -> Any:
    """`count` steps on a quadratic that moves, so that no pair is skipped."""

    def step(carry: Any, k: jax.Array) -> Any:
        params, state = carry
        grads = jax.tree.map(
            lambda p: jnp.linspace(1, 100, p.size).reshape(p.shape) * p + k % 7, params
        )
        updates, state = optimizer.update(grads, state, params)
        return (optax.tree.add_scale(params, -0.01, updates), state), None

    run = jax.jit(lambda p: jax.lax.scan(step, (p, optimizer.init(p)), jnp.arange(count))[0][0])
    return lambda: run(params)


def _floor(size: int, count: int) -> Any:
    """Two matrix-vector products with a whole memory, and nothing else."""
    sweep = lambda w, v: jax.lax.fori_loop(0, count, lambda _, v: (w @ v) @ w + 1, v)
    run, memory = jax.jit(sweep), jnp.full((2 * MEMORY, size), 1e-6)
    return lambda: run(memory, memory[0])


def step(folder: Path) -> None:
    rows = []
    for label, params, count in [
        ("123", [jnp.ones(123)], 10000),
        ("10,000", [jnp.ones(10**4)], 1000),
        ("1,000,000", [jnp.ones(10**6)], 40),
        ("A matrix of 100 x 100", [jnp.ones((100, 100))], 1000),
        ("60 leaves of 1,000", [jnp.ones(1000)] * 60, 200),
    ]:
        ours, peer, floor = race(
            _steps(sq.scale_by_sdlbfgs(MEMORY), params, count),
            _steps(optax.scale_by_lbfgs(MEMORY), params, count),
            _floor(optax.tree.size(params), count),
        )
        figures = f"{1e6 * ours / count:,.1f}", ratio(peer, ours), ratio(floor, ours)
        rows.append([label, *figures])
    header = ["Parameters", "Ours, µs", "Optax", "The floor"]
    publish("step", header, rows)
