"""The plot of time. Each curve is one run, whose clock stops while its gradient norm is taken."""

import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import spidersqn_jax as sq
from benchmarks import peers, problems
from benchmarks.report import DOCS
from benchmarks.timing import timed
from spidersqn_jax.cli import plots

NAMES = ("a9a", "mnist")
LOSS = sq.losses.nonconvex_logistic
# The first run of each compiles. Of the others, the quickest is drawn.
RUNS = 4
LABELS = {"auto_spider_sqn": "sq.minimize", "lbfgs": "optax.lbfgs", "adam": "optax.adam, tuned"}

Curve = list[tuple[float, float]]
_norm = jax.jit(lambda w, data: jnp.linalg.norm(jax.grad(LOSS)(w, data)))
_lbfgs_step = jax.jit(functools.partial(peers.optax_lbfgs_step, LOSS))
_adam_passes = jax.jit(functools.partial(peers.adam, LOSS))


def _ours(start: jax.Array, data: Any) -> Curve:
    curve, began = [], time.perf_counter()
    note = lambda at: curve.append((time.perf_counter() - began, at.grad_norm))
    sq.minimize(LOSS, start, data, tol=peers.TOL, callback=note)
    return curve


def _lbfgs(start: jax.Array, data: Any) -> Iterator[jax.Array]:
    carry = start, optax.lbfgs().init(start)
    while True:
        carry = _lbfgs_step(data, carry)
        yield carry[0]


def _adam(start: jax.Array, data: Any, rate: float) -> Iterator[jax.Array]:
    params, state = start, None
    for done in range(peers.ADAM_PASSES):
        params, state = _adam_passes(params, data, rate, state, (done, done + 1))
        yield params


def _follow(points: Iterator[jax.Array], data: Any) -> Curve:
    curve, clock = [], 0.0
    while not curve or curve[-1][1] > peers.TOL:
        seconds, params = timed(lambda: next(points, None))
        if params is None:
            break
        clock += seconds
        curve.append((clock, float(_norm(params, data))))
    return curve


def plot(folder: Path) -> None:
    figure, panels = plots.panels(1, len(NAMES))
    for name, axes in zip(NAMES, panels[0], strict=True):
        data = jax.device_put(problems.load(folder, name))
        start = jnp.zeros(data[0].shape[1])
        rate = min(peers.ADAM_RATES, key=lambda r: _norm(_adam_passes(start, data, r)[0], data))
        for method, run in {
            "auto_spider_sqn": lambda: _ours(start, data),
            "lbfgs": lambda: _follow(_lbfgs(start, data), data),
            "adam": lambda: _follow(_adam(start, data, rate), data),
        }.items():
            curve = min((run() for _ in range(RUNS)), key=lambda curve: curve[-1][0])
            style = plots.style(method) | {"label": LABELS[method]}
            axes.semilogy(*np.transpose(curve), marker="o", markersize=2, **style)
        xlabel = "seconds on a CPU, without compiling"
        axes.set(title=f"{name}, logistic", xlabel=xlabel, ylabel="gradient norm")
        axes.locator_params(axis="x", nbins=5)
        axes.grid(alpha=0.25)
        axes.legend()
    figure.savefig(DOCS / "figures" / "time.png", dpi=plots.DPI)
