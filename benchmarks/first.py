"""A first call in a new process, where compiling counts."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq
from benchmarks import peers, problems
from benchmarks.report import publish
from benchmarks.timing import alone, compiled, timed

PAGE = "performance.md"
LOSS = problems.convex_logistic
ROUNDS = 3


def _first_call(solver: str, correlation: float) -> float:
    data = jax.block_until_ready(jax.device_put(problems.large(30_000, 100, correlation)))
    solve = {
        "peer": jax.jit(functools.partial(peers.optax_lbfgs, LOSS)),
        "tol": functools.partial(sq.minimize, LOSS, tol=peers.TOL),
        "jit": jax.jit(functools.partial(sq.minimize, LOSS, tol=peers.TOL)),
        "default": functools.partial(sq.minimize, LOSS),
    }[solver]
    return timed(lambda: solve(np.zeros(100, np.float32), data))[0]


def first_call(folder: Path) -> None:
    cases = {
        "`optax.lbfgs` in a jitted loop": ("peer", 0),
        "`tol=1e-4`, independent features": ("tol", 0),
        "`tol=1e-4`, correlated features, so it measures": ("tol", 0.9),
        "`tol=None`, which always measures": ("default", 0),
        "`tol=1e-4` inside your own `jit`": ("jit", 0),
    }
    times = [[alone(_first_call, *case) for case in cases.values()] for _ in range(ROUNDS)]
    best = np.min(times, 0)
    rows = [[name, f"{t:.1f}", f"{t / best[0]:.1f}"] for name, t in zip(cases, best, strict=True)]
    publish(PAGE, "first_call", ["30,000 x 100, logistic", "Seconds", "Over `optax.lbfgs`"], rows)


def leaves(folder: Path) -> None:
    def loss(layers: Any, x: jax.Array) -> jax.Array:
        return jnp.mean(functools.reduce(lambda x, p: jnp.tanh(x @ p[0] + p[1]), layers, x) ** 2)

    def seconds(optimizer: optax.GradientTransformationExtraArgs, count: int) -> float:
        def step(params: Any, state: Any, data: jax.Array) -> Any:
            grads, extra = sq.prepare_step(loss, params, data[:64], data)
            return optimizer.update(grads, state, params, **extra)

        params = [(jnp.eye(16), jnp.zeros(16))] * (count // 2)
        return compiled(step, params, optimizer.init(params), jnp.ones((1000, 16)))[0]

    rows = []
    for optimizer in (sq.auto_spider_sqn(), sq.spider_sqn(0.01, 50)):
        few, many = seconds(optimizer, 4), seconds(optimizer, 40)
        name = sq.methods.describe(optimizer)["name"]
        rows.append([f"`{name}`", f"{few:.1f}", f"{many / few:.1f}"])
    publish(PAGE, "leaves", ["Your own step", "4 leaves, seconds", "40 leaves, over that"], rows)


def _first_fit(data: Any) -> float:
    start = np.zeros(data[0].shape[1], np.float32)
    seconds, result = timed(lambda: sq.minimize(LOSS, start, data, tol=peers.TOL))
    assert result.status == sq.Status.CONVERGED
    return seconds


def first_fits(folder: Path) -> None:
    real = ((name, problems.load(folder, name)) for name in ("a9a", "mnist"))
    shapes = (200_000, 100), (2_000_000, 100), (5_000_000, 100), (1_000_000, 400), (2_000_000, 400)
    made = (("correlated", problems.large(*shape)) for shape in shapes)
    rows = []
    for name, data in itertools.chain(real, made):
        ours, best, winner = alone(_first_fit, data), np.inf, ""
        for solver in ("newton-cholesky", "lbfgs", "saga"):
            if seconds := peers.scikit_learn(solver, data, problems.DECAY, min(best, 2 * ours)):
                best, winner = min((best, winner), (seconds, solver))
        peer = [f"`{winner}`", f"{best / ours:.2f}"] if winner else ["None in time", "over 2"]
        rows.append([name, "{:,} x {:,}".format(*data[0].shape), f"{ours:.1f}", *peer])
    header = ["Data", "Shape", "Ours, seconds", "Best of scikit-learn", "Its time over ours"]
    publish(PAGE, "first_fits", header, rows)
