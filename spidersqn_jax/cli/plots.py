"""Plots of runs, and the one colour that each method has in every plot."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from spidersqn_jax.cli import output
from spidersqn_jax.cli.runs import Run
from spidersqn_jax.extras import require

# Of matplotlib, which is optional.
Figure: TypeAlias = Any
Axes: TypeAlias = Any
Curve: TypeAlias = Sequence[float] | np.ndarray

COLORS = {
    "auto_spider_sqn": "#000000",
    "spider_sqn": "#0072b2",
    "spider_sqn_m": "#009e73",
    "spider_sqn_mer": "#e69f00",
    "spider_sqn_med": "#d62728",
    "online_auto_spider_sqn": "#000000",
    "online_spider_sqn": "#0072b2",
    "online_spider_sqn_m": "#009e73",
    "online_spider_sqn_mer": "#e69f00",
    "online_spider_sqn_med": "#d62728",
    "spider_boost": "#8c8c8c",
    "spider_med": "#8c564b",
    "sdlbfgs": "#bcbd22",
    "sdlbfgs_vr": "#7b3fb5",
    "adam": "#e377c2",
    "lbfgs": "#17becf",
}
DPI = 100


def style(method: str) -> dict[str, str]:
    """Arguments for Matplotlib's `plot`. An online method is its finite-sum twin, dashed."""
    dashes = "--" if method.startswith("online_") else "-"
    return {"color": COLORS[method], "linestyle": dashes, "label": method}


def check_available() -> None:
    """Fail before the work if Matplotlib is missing."""
    require("matplotlib.figure", "cli")


def check_path(path: Path) -> None:
    """Fail before the work if `save` would not know the format."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"cannot write {path}: end a plot's name with .png, .pdf or .svg")


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.8, 3.6)
) -> tuple[Figure, np.ndarray]:
    """A figure that needs no display, and its 2-D array of axes, each of `size` inches."""
    inches = max(7, size[0] * columns), size[1] * rows + 0.9
    figure = require("matplotlib.figure", "cli").Figure(inches, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def band(axes: Axes, method: str, x: np.ndarray, curves: Sequence[np.ndarray]) -> None:
    """Draw the median of `curves`, one per seed, and their range, on a logarithmic scale."""
    with np.errstate(invalid="ignore"):
        low, median, high = np.min(curves, 0), np.median(curves, 0), np.max(curves, 0)
    axes.plot(x, median, linewidth=1.5, marker="o" if len(x) == 1 else "", **style(method))
    axes.fill_between(x, low, high, color=COLORS[method], alpha=0.15, linewidth=0)
    axes.set_yscale("log")
    axes.grid(True, alpha=0.25)


def against_passes(axes: Axes, curves: Mapping[str, Sequence[tuple[Run, Curve]]]) -> None:
    """Draw a band per method, from each run and its figure at each check."""
    for method, pairs in curves.items():
        passes = np.unique(np.concatenate([run.history["passes"] for run, _ in pairs]))
        band(axes, method, passes, [_resample(run, y, passes) for run, y in pairs])
    # A run that blows up must not flatten the others.
    starts = [y[0] for pairs in curves.values() for _, y in pairs if 0 < y[0] < np.inf]
    if starts and axes.get_ylim()[1] > 30 * max(starts):
        least = axes.dataLim.minposy
        axes.set_ylim(min(least, *starts) / 2, 30 * max(starts))


def save(figure: Figure, path: Path) -> None:
    """Put one legend under the panels, and write the file whole or not at all."""
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    named = {label: line for label, line in lines.items() if not label.startswith("_")}
    columns = int(figure.get_figwidth() // (0.8 + 0.07 * max(map(len, named))))
    figure.legend(named.values(), named, loc="outside lower center", ncols=columns, frameon=False)
    with output.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=DPI)


def _resample(run: Run, y: Curve, passes: np.ndarray) -> np.ndarray:
    """Seeds are checked at different passes. One that has ended keeps its last figure."""
    tiny, huge = np.finfo(np.float32).tiny, np.finfo(np.float32).max
    logs = np.log(np.clip(np.nan_to_num(y, nan=np.inf), tiny, huge))
    curve = np.exp(np.interp(passes, run.history["passes"], logs))
    return np.where(curve > 2 * tiny, curve, np.nan)
