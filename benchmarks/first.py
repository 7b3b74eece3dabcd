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
from benchmarks.report import publish, ratio
from benchmarks.timing import alone, compiled, race, timed

LOSS = problems.convex_logistic
ROUNDS = 3
# scikit-learn's solvers are given up after this many times our first fit.
PATIENCE = 4


def _twice(case: str, data: Any) -> tuple[float, float]:
    """The seconds of a first call, and the least of three more."""
    start, fit = np.zeros(data[0].shape[1], np.float32), functools.partial(sq.minimize, LOSS)
    solve = {
        "peer": jax.jit(functools.partial(peers.optax_lbfgs, LOSS)),
        "default": fit,
        "tol": functools.partial(fit, tol=peers.TOL),
        "l1": functools.partial(fit, l1=1e-3),
        "stalled": functools.partial(fit, tol=0),
        "callback": functools.partial(fit, callback=lambda at: False),
        "jit": jax.jit(fit),
    }[case]
    first, result = timed(lambda: solve(start, data))
    assert case in ("peer", "stalled") or result.status == sq.Status.CONVERGED
    data = jax.device_put(data)
    return first, race(lambda: solve(start, data), rounds=3)[0]


def _best(cases: list[str], data: Any) -> np.ndarray:
    return np.min([[alone(_twice, case, data) for case in cases] for _ in range(ROUNDS)], 0)


def first_call(folder: Path) -> None:
    cases = {
        "default": "The defaults",
        "l1": "`l1=1e-3`",
        "callback": "With a callback",
        "stalled": "`tol=0`, so that it stalls",
        "jit": "The defaults inside your own `jit`",
    }
    peer, *best = _best(["peer", *cases], problems.load(folder, "a9a"))
    rows = [
        [name, f"{first:.1f}", ratio(peer[0], first), f"{1e3 * again:.0f}", ratio(peer[1], again)]
        for name, (first, again) in zip(cases.values(), best, strict=True)
    ]
    header = ["a9a", "First call, s", "`optax.lbfgs`", "Repeated, ms", "`optax.lbfgs`"]
    publish("first_call", header, rows)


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
    for name, optimizer in {
        "auto_spider_sqn()": sq.auto_spider_sqn(),
        "auto_spider_sqn(measure_curvature=True)": sq.auto_spider_sqn(measure_curvature=True),
    }.items():
        few, many = seconds(optimizer, 4), seconds(optimizer, 40)
        rows.append([f"`{name}`", f"{few:.1f}", f"{many:.1f}"])
    publish("leaves", ["Your own step", "4 arrays, s", "40 arrays, s"], rows)


def first_fits(folder: Path) -> None:
    real = ((name, problems.load(folder, name)) for name in ("a9a", "mnist"))
    shapes = (500_000, 100), (1_000_000, 100), (2_000_000, 100)
    made = (("correlated", problems.large(*shape)) for shape in shapes)
    rows = []
    for name, data in itertools.chain(real, made):
        (ours, again), peer = _best(["tol"], data)[0], alone(_twice, "peer", data)
        best, winner = np.inf, ""
        for solver in ("newton-cholesky", "lbfgs", "saga"):
            patience = min(best, PATIENCE * ours)
            if seconds := peers.scikit_learn(solver, data, problems.DECAY, patience):
                best, winner = min((best, winner), (seconds, solver))
        over, best = "" if winner else "over ", best if winner else PATIENCE * ours
        learn = f"{over}{best / ours:.2f}" + f" (`{winner}`)" * bool(winner)
        first = [f"{ours:.1f}", learn, f"{peer[0] / ours:.1f}"]
        repeated = [f"{again:.2f}", f"{over}{best / again:.1f}", f"{peer[1] / again:.1f}"]
        rows.append(["{}, {:,} x {:,}".format(name, *data[0].shape), *first, *repeated])
        print(*rows[-1], sep=" | ", flush=True)
    rivals = ["scikit-learn", "`optax.lbfgs`"]
    publish("first_fits", ["Data", "First fit, s", *rivals, "Repeated, s", *rivals], rows)
