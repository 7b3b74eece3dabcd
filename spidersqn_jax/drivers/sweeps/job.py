"""The order of a sweep's fits: setting after setting, and within each, the folds side by side."""

import functools
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers import progress, tasks
from spidersqn_jax.drivers.results import Status, Sweep
from spidersqn_jax.drivers.sweeps.problems import Fits, Scores
from spidersqn_jax.drivers.sweeps.settings import Setting
from spidersqn_jax.drivers.sweeps.warm import End, Path
from spidersqn_jax.problem import threads
from spidersqn_jax.problem.folds import NO_LABEL
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.vectors import Tree

# Only so many folds keep their curvature from one setting to the next, which bounds the memory.
WARM_FOLDS = 10


class _Finished(NamedTuple):
    """Of one setting."""

    params: optax.Params
    value: float
    status: Status
    scores: list[float]


class SweepJob:
    """A `host_loop.Job` that advances by one fit, and has no callback or checkpoint."""

    shared = False

    def __init__(
        self,
        settings: list[Setting],
        params: optax.Params,
        rows: Rows,
        labels: np.ndarray | None,
        score: Loss | None,
        chosen: tasks.Choices,
    ) -> None:
        self._settings, self._home = settings, meshes.home((rows, params))
        self._define = lambda setting: Fits(setting, params, rows, labels, chosen)
        self._fits, self._scores, held_out = self._define(settings[0]), None, [NO_LABEL]
        if score is not None and labels is not None:
            self._scores = Scores(score, params, rows, labels, chosen)
            held_out += range(labels.max() + 1)
        self._pool, self._closed = ThreadPoolExecutor(threads.most()), threading.Event()
        self._paths = {label: Path(params, label < WARM_FOLDS, self._closed) for label in held_out}
        self._finished: list[_Finished] = []
        self._passes, self._done, self._work = 0.0, 0, self._run()

    def advance(self) -> bool:
        return next(self._work, False)

    def report(self) -> None:
        progress.count(self._done, len(self._settings) * len(self._paths), "fits")

    def new_check(self) -> None:
        return None

    def save(self, store: Checkpoints) -> None:
        raise TypeError("A sweep cannot be saved.")

    def close(self) -> None:
        """End the fits that other threads are at."""
        self._closed.set()
        self._pool.shutdown(cancel_futures=True)

    def result(self, stopped: bool) -> Sweep | None:
        if not self._finished:
            return None
        params, values, statuses, scores = zip(*self._finished, strict=True)
        stack = lambda *xs: (jnp if isinstance(xs[0], jax.Array) else np).stack(xs)
        dtype, best = vectors.scalar_dtype(params[0]), None
        if self._scores:
            means = np.where(np.equal(statuses, Status.CONVERGED), np.mean(scores, 1), np.inf)
            best = int(np.nanargmin(means)) if (means < np.inf).any() else None
        found: Tree = (
            jax.tree.map(stack, *params),
            np.array(values, dtype),
            np.array(statuses, np.int32),
            np.array(scores, dtype) if self._scores else None,
            np.array(self._passes, dtype),
        )
        params, value, status, scored, passes = backend.to_device(found, self._home)
        return Sweep(params, value, status, scored, best, passes)

    def _run(self) -> Iterator[bool]:
        for index, setting in enumerate(self._settings):
            if not self._fits.takes(setting):
                self._fits = self._define(setting)
                for path in self._paths.values():
                    path.forget_curvature()
            same_loss = index > 0 and setting.loss is self._settings[index - 1].loss
            fit, ends = functools.partial(self._fit, setting, same_loss), []
            if self._scores and self._scores.suit_threads and self._fits.suit_threads:
                results = threads.each(self._pool, fit, self._paths)
            else:
                results = map(fit, self._paths)
            for end, score in results:
                ends.append((end, score))
                self._passes, self._done = self._passes + end.passes, self._done + 1
                yield True
            failed = (end.status for end, _ in ends if end.status != Status.CONVERGED)
            whole, scores = ends[0][0], [score for _, score in ends[1:]]
            status = next(failed, Status.CONVERGED)
            self._finished.append(_Finished(whole.params, whole.value, status, scores))

    def _fit(self, setting: Setting, same_loss: bool, label: int) -> tuple[End, float]:
        """Without the rows that have this `label`, and its score on them."""
        end = self._paths[label].fit(self._fits.task(setting, label), same_loss)
        return end, self._scores(end.params, label) if self._scores and label != NO_LABEL else 0.0
