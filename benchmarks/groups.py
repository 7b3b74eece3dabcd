"""The group lasso: times against the solvers that are made for it."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import skglm
from sklearn.linear_model import MultiTaskLasso

import spidersqn_jax as sq
from benchmarks import problems
from benchmarks.report import publish
from benchmarks.timing import timed

# An answer is right within this share of our objective.
ACCURACY = 1e-5
# A peer is given up once one fit has taken this many seconds.
PATIENCE = 10
# The columns of each of a9a's categories.
A9A = 5, 8, 5, 16, 5, 7, 14, 6, 5, 2, 2, 2, 5, 41


class Cell(NamedTuple):
    """Least squares. With several targets, each column of `x` is a group."""

    x: np.ndarray
    y: np.ndarray
    sizes: tuple[int, ...]
    share: float = 1 / 100  # the weight, over the least that leaves only zeros

    @property
    def labels(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def norms(self, w: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(self.labels, np.square(w).reshape(len(w), -1).sum(1)))

    def objective(self, w: np.ndarray, weight: float) -> float:
        w = np.asarray(w, float)
        return np.sum((self.x @ w - self.y) ** 2) / 2 / len(self.y) + weight * self.norms(w).sum()


def _generated(rows: int, columns: int, traits: str, size: int, tasks: int = 0) -> Cell:
    """A fifth of the groups have an effect."""
    rng = np.random.default_rng(0)
    x = problems.generate(rng, rows, columns, traits, "least squares")[0]
    used = np.repeat(rng.random(columns // size) < 0.2, size) / x.std(0)
    y = x @ (rng.normal(size=(columns, tasks or 1)) * used[:, None])
    y = y / y.std(0) + rng.normal(size=y.shape) / 2
    return Cell(np.float32(x), np.float32(y if tasks else y[:, 0]), (size,) * (columns // size))


def _cells(folder: Path) -> Iterator[tuple[str, Cell]]:
    yield "a9a, its 14 categories", Cell(*problems.load(folder, "a9a"), A9A)
    yield "100,000 x 200, raw, groups of 5", _generated(100_000, 200, "correlated uncentred", 5)
    yield "500 x 5,000, groups of 10", (wide := _generated(500, 5000, "", 10))
    yield "The same, with 30 times the weight", wide._replace(share=0.3)
    yield "5,000 x 150, raw, 10 targets", _generated(5000, 150, "correlated uncentred", 1, 10)


def _squares(w: jax.Array, batch: Any) -> jax.Array:
    return jnp.sum((batch[0] @ w - batch[1]) ** 2) / 2 / len(batch[1])


def _peer_time(
    cell: Cell, build: Callable[..., Any], is_right: Callable[[np.ndarray], bool]
) -> float | None:
    """At the loosest tolerance that gives a right answer."""
    x, y = np.asfortranarray(cell.x, float), np.float64(cell.y)
    build(fit_intercept=False, tol=1e9).fit(x, y)  # it may compile
    for tol in np.geomspace(1e-1, 1e-8, 15):
        fit = lambda: build(fit_intercept=False, tol=tol).fit(x, y).coef_.T
        seconds, w = timed(fit)
        if is_right(w):
            return min(seconds, timed(fit)[0])
        if seconds > PATIENCE and timed(fit)[0] > PATIENCE:
            break
    return None


def group_lasso(folder: Path) -> None:
    rows = []
    for name, cell in _cells(folder):
        weight = cell.share * float(cell.norms(cell.x.T @ cell.y / len(cell.y)).max())
        start, data = jnp.zeros(cell.x.shape[1:] + cell.y.shape[1:]), jax.device_put(cell[:2])
        penalty = sq.penalties.group_l1(weight, cell.labels.reshape(-1, *[1] * (start.ndim - 1)))
        ours = lambda: sq.minimize(_squares, start, data, penalty=penalty)
        (first, result), (unit, _) = timed(ours), timed(ours)
        values = [cell.objective(result.params, weight)]

        def is_right(w: np.ndarray) -> bool:
            values.append(cell.objective(w, weight))
            return values[-1] <= values[0] * (1 + ACCURACY)

        def ratio(build: Callable[..., Any]) -> str:
            with warnings.catch_warnings(action="ignore"):
                seconds = _peer_time(cell, build, is_right)
            return f"{seconds / unit:.{1 + (seconds < unit)}f}" if seconds else "gave up"

        if cell.y.ndim == 1:
            cells = [ratio(lambda **more: skglm.GroupLasso(list(cell.sizes), weight, **more)), ""]
        else:
            cells = [
                ratio(lambda **more: skglm.MultiTaskLasso(weight, **more)),
                ratio(lambda **more: MultiTaskLasso(weight, max_iter=10**5, **more)),
            ]
        ending = f"`{result.status.name}`, {result.passes:.0f} passes"
        if (off := values[0] / min(values) - 1) > ACCURACY:
            ending += f"; **{off:.0e} above a peer**"
        rows.append([name, ending, f"{first:.1f}", f"{unit:.2f}", *cells])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Least squares on", "Ours", "First call, s", "Repeated, s", "skglm", "scikit-learn"]
    publish("group_lasso", header, rows)
