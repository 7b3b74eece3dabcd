"""Several runs of one method as a single vmapped program, and what they have in common."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.tree_util import Partial

import spidersqn_jax as sq
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.data.sparse import as_rows

# Smaller differences between float32 losses, as a share of the starting loss, are rounding.
RESOLUTION = 1e-7


class Run(NamedTuple):
    """A `Result` in plain numbers. `value` and `grad_norm` are those of the best checked point."""

    status: str
    value: float
    grad_norm: float
    passes: float
    history: dict[str, list[float]]

    @classmethod
    def of(cls, result: sq.Result) -> "Run":
        """From the result of one run, whose history may be padded."""
        entries = int(np.argmax(result.history.passes)) + 1
        history = {name: x[:entries].tolist() for name, x in result.history._asdict().items()}
        numbers = float(result.value), float(result.grad_norm), float(result.passes)
        return cls(sq.Status(int(result.status)).name, *numbers, history)

    @property
    def diverged(self) -> bool:
        """Whether the run overflowed, or its last check found a higher loss than its first."""
        first, last = self.history["value"][0], self.history["value"][-1]
        return self.status == sq.Status.NON_FINITE.name or last > first * (1 + 10 * RESOLUTION)


class Job(NamedTuple):
    """What a compiled program depends on, besides shapes."""

    factory: Callable[..., optax.GradientTransformation]
    settings: tuple[tuple[str, float], ...]
    batch_size: int | None
    max_passes: float


def on_device(data: Batch) -> Batch:
    """`(features, labels)` as an argument for `run_lanes`, copied once for all its calls."""
    return jax.device_put((as_rows(data[0]), data[1]))


def run_lanes(
    job: Job,
    loss_fn: Partial,
    start: np.ndarray,
    data: Batch,
    tol: float,
    seed: int | Sequence[int],
    varied: Mapping[str, Sequence[float]] | None = None,
) -> list[Run]:
    """A run for each seed, or for each entry of the `varied` settings.

    Lanes with one seed share their batches, which are then read only once.
    """
    arrays = {name: np.array(values, start.dtype) for name, values in (varied or {}).items()}
    results = jax.device_get(_solve(job, loss_fn, start, data, tol, np.array(seed), arrays))
    lanes = range(len(results.value))
    return [Run.of(jax.tree.map(lambda x: x[lane], results)) for lane in lanes]


@functools.partial(jax.jit, static_argnums=0)
def _solve(
    job: Job,
    loss_fn: Partial,
    start: jax.Array,
    data: Batch,
    tol: jax.Array,
    seed: jax.Array,
    varied: dict[str, jax.Array],
) -> sq.Result:
    def solve(seed: jax.Array, varied: dict[str, jax.Array]) -> sq.Result:
        result = sq.minimize(
            lambda params, batch: loss_fn(params, batch),
            start,
            data,
            optimizer=job.factory(**dict(job.settings), **varied),
            key=jax.random.key(seed),
            batch_size=job.batch_size,
            max_passes=job.max_passes,
            tol=tol,
        )
        return result._replace(params=None, state=None)

    return jax.vmap(solve, (0 if seed.ndim else None, 0))(seed, varied)


def lowest(runs: Iterable[Run]) -> float:
    """The lowest finite loss of `runs`, or NaN."""
    return min((run.value for run in runs if np.isfinite(run.value)), default=np.nan)


def gaps(run: Run, best: float) -> np.ndarray:
    """How far above `best` the loss was at each check, down to what float32 can tell."""
    values = np.array(run.history["value"])
    return np.maximum(values - best, RESOLUTION * values[0])


def gap(run: Run, best: float) -> float:
    """As `gaps`, for the point that the run returned."""
    return float(np.maximum(run.value - best, RESOLUTION * run.history["value"][0]))
