"""Whole first fits of the wide models, each in a new process: who is right, and who is first."""

import bisect
import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import threadpoolctl

import spidersqn_jax as sq
from benchmarks.report import publish
from benchmarks.timing import alone, timed
from benchmarks.wide import models, peers, truth
from benchmarks.wide.cache import cached
from benchmarks.wide.models import Model
from benchmarks.wide.peers import Peer

Build = Callable[[], Model]
HEADER = ["Model", "Rows x params", "Ours, s", "Our answer", "Its users' pick", "L-BFGS-B"]


def _cases(folder: Path) -> dict[str, tuple[Build, list[Peer]]]:
    raw, standardised = (functools.partial(models.murders, scale) for scale in (False, True))
    pixels = functools.partial(models.digits, folder, rows=10_000, white=255, penalty=1e4)
    probe = functools.partial(models.digits, folder, rows=60_000, white=1, penalty=1.0)
    return {
        "Poisson, county effects, raw": (raw, peers.POISSON),
        "Poisson, county effects, standardised": (standardised, peers.POISSON),
        "one-hot least squares, flights": (models.flights, peers.EFFECTS),
        "Bradley-Terry, movielens": (models.bradley_terry, peers.PAIRS),
        "softmax, raw pixels": (pixels, peers.SOFTMAX),
        "softmax, linear probe": (probe, peers.SOFTMAX),
        "Fourier ridge, storms": (models.fourier, peers.RIDGE),
        "spline surface, storms": (models.spline, peers.SPLINE),
        "lasso, ames": (models.lasso, peers.LASSO),
        "factorisation, movielens": (models.factorisation, []),
    }


def wide(folder: Path, only: str | None = None) -> None:
    """With `only`, the rows whose names match that pattern are printed, and the docs are left."""
    rows = []
    for name, (build, picks) in _cases(folder).items():
        if re.search(only or "", name):
            rows.append([name, *_compare(name, build, picks)])
            print(*rows[-1], sep=" | ", flush=True)
    if only is None:
        publish("wide", HEADER, rows)


def _compare(name: str, build: Build, picks: list[Peer]) -> list[str]:
    model = build()
    objective, size = truth.objective(model), len(truth.flat(model.start))
    unit, (params, status, passes) = alone(_first_fit, build, _ours)
    # The loss at an arbitrary point tells whether the model has changed since it was cached.
    key = f"{name}, {objective(1e-4 * np.sin(np.arange(size))):.9e}"
    known = truth.Truth(*cached(key, lambda: truth.solve(model, params)))

    def miss(params: Any) -> float:
        x = truth.flat(params)
        return known.miss(objective(x), x)

    def cell(fit: Callable[..., peers.Fit], setting: Any) -> str:
        seconds, params = alone(_first_fit, build, fit, setting)
        ratio = f"{seconds / unit:.{1 + (seconds < unit)}f}x"
        if not (off := miss(params)) <= 1:
            return f"{off:.2g} off after {ratio}"
        return f"**{ratio}**" if seconds < unit else ratio

    cells = [f"{peer.name} {cell(peer.fit, _effort(key, peer, model, miss))}" for peer in picks]
    verdict = "right" if (off := miss(params)) <= 1 else f"**{off:.2g} off**"
    return [
        f"{len(model.data[-1]):,} x {size:,}",
        f"{unit:.1f}",
        f"{verdict}; `{status}`, {passes:.0f} passes",
        "; ".join(cells),
        "" if model.l1 else cell(peers.lbfgsb, known),
    ]


def _effort(key: str, peer: Peer, model: Model, miss: Callable[[Any], float]) -> Any:
    """The least of the peer's efforts that gives a right answer, or else the greatest."""

    def search() -> Any:
        is_right = lambda effort: miss(peer.fit(model, effort)[1]) <= 1
        with warnings.catch_warnings(action="ignore"):
            low, high, last = 0, 1, len(peer.efforts) - 1
            while high < last and not is_right(peer.efforts[high]):  # a great effort takes long
                low, high = high + 1, 2 * high
            index = bisect.bisect_left(peer.efforts, True, low, min(high, last), key=is_right)
        return peer.efforts[index]

    # The number of threads changes the rounding, and so the iterations.
    threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return cached(f"{key}, {peer.name}, {threads} threads", search)


def _first_fit(build: Build, fit: Callable[..., peers.Fit], *settings: Any) -> peers.Fit:
    jax.config.update("jax_enable_compilation_cache", False)
    model = build()
    with warnings.catch_warnings(action="ignore"):
        return fit(model, *settings)


def _ours(model: Model) -> peers.Fit:
    narrow = lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x
    start, data = jax.tree.map(narrow, (model.start, model.data))
    seconds, result = timed(lambda: sq.minimize(model.loss, start, data, l1=model.l1))
    return seconds, (truth.flat(result.params), result.status.name, float(result.passes))
