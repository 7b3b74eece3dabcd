"""The task of each fit of a sweep, and the score of each fold."""

import dataclasses

import jax
import numpy as np
import optax

from spidersqn_jax import methods
from spidersqn_jax.data import devices, meshes
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers import tasks
from spidersqn_jax.drivers.run import Task
from spidersqn_jax.drivers.solvers import solver_for
from spidersqn_jax.drivers.sweeps.settings import Setting
from spidersqn_jax.problem import folds, graph, objective
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.problem.objective import Objective

# If a pass takes less time than so many steps, threads would only wait for Python's lock.
THREADED_PASS = 3


class Fits:
    """For the `first` setting, and for those that differ from it only in traced numbers."""

    def __init__(
        self,
        first: Setting,
        params: optax.Params,
        rows: Rows,
        labels: np.ndarray | None,
        chosen: tasks.Choices,
    ) -> None:
        self._first, self._rows, self._labels, self._masks = first, rows, labels, None
        self._read = lambda loss: graph.describe(loss.on_all_rows(params, self._rows, chosen.key))
        solver = solver_for(methods.auto_spider_sqn(), params)
        self._define = lambda loss, rows: tasks.define(
            loss, params, rows, first.constraints, solver, chosen
        )
        if labels is None:
            self._task = self._define(first.loss, rows)
        else:
            loss, rows = folds.labelled(first.loss, rows, labels)
            self._task = self._define(loss, _placed(rows, params))
            self._masks = folds.masks(self._task.objective, loss, params, labels, within=False)
            if self._masks is None:
                folds.check_copyable(rows)
        if self._task.objective.form.refused:
            raise objective.refusal(self._task.objective)
        self.suit_threads = bool(self._masks) and _suits_threads(self._task.objective, params)

    def takes(self, setting: Setting) -> bool:
        first = self._first
        same = setting.loss is first.loss or self._read(setting.loss) == self._read(first.loss)
        return same and len({jax.tree.structure(x.constraints) for x in (first, setting)}) == 1

    def task(self, setting: Setting, label: int) -> Task:
        """Without the rows that have this `label`."""
        task, problem = self._task, self._task.objective
        if self._masks:
            problem = folds.masked(problem, *self._masks[label])
        elif self._labels is not None and label != folds.NO_LABEL:
            task = self._define(setting.loss, folds.copied(self._rows, self._labels != label))
            problem = task.objective
        problem = dataclasses.replace(problem, args=setting.loss.arrays)
        return dataclasses.replace(task, objective=problem).with_constraints(setting.constraints)


class Scores:
    """Those of `score`, on the rows that each fold holds out."""

    def __init__(
        self,
        score: Loss,
        params: optax.Params,
        rows: Rows,
        labels: np.ndarray,
        chosen: tasks.Choices,
    ) -> None:
        self._score, self._rows, self._labels, self._chosen = score, rows, labels, chosen
        score, rows = folds.labelled(score, rows, labels)
        self._problem = self._define(score, params, _placed(rows, params))
        self._masks = folds.masks(self._problem, score, params, labels, within=True)
        if self._masks is None:
            folds.check_copyable(rows)
        self.suit_threads = bool(self._masks) and _suits_threads(self._problem, params)

    def __call__(self, params: optax.Params, label: int) -> float:
        if self._masks:
            problem = folds.masked(self._problem, *self._masks[label])
        else:
            rows = folds.copied(self._rows, self._labels == label)
            problem = self._define(self._score, params, rows, whole=True)
        return float(Evaluator(problem, on_host=True).run(_value, params))

    def _define(
        self, score: Loss, params: optax.Params, rows: Rows, whole: bool = False
    ) -> Objective:
        chunk = rows.count if whole else self._chosen.chunk_size
        sizes = objective.sizes_for(score, params, rows, chunk, exact=False)
        sizes = sizes if whole else dataclasses.replace(sizes, batch=rows.round_up(2))
        return objective.define(score, params, rows, self._chosen.key, sizes)


def _suits_threads(problem: Objective, params: optax.Params) -> bool:
    """Whether its evaluations leave a CPU's other cores idle, and call no code of the user's."""
    rows = problem.rows
    plain = not (rows.on_host or problem.form.graph(rows.count).holds_code)
    idle = rows.device.is_host and problem.threads == 1 and devices.suits_host(params, problem)
    return plain and idle and rows.pass_time > THREADED_PASS


def _value(problem: Objective, params: optax.Params) -> jax.Array:
    return meshes.with_auto_axes(Objective.value, problem, params)


def _placed(rows: Rows, params: optax.Params) -> Rows:
    return meshes.settle(rows, meshes.home((rows, params)))
