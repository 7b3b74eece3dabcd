"""Fits that each begin where the last has ended."""

import dataclasses
import threading
from concurrent.futures import CancelledError
from typing import NamedTuple

import jax
import optax

from spidersqn_jax.drivers.fitting import Fit
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import Evaluation, RunState, Task, passes
from spidersqn_jax.newton import solver
from spidersqn_jax.newton.solver import NewtonState
from spidersqn_jax.transforms import backend, constraints, vectors
from spidersqn_jax.transforms.backend import xp


class Start(NamedTuple):
    """What a fit takes over from the last."""

    params: optax.Params
    newton: NewtonState | None = None  # with its measured curvature
    evaluation: Evaluation | None = None  # at the params, if the loss is the same


class End(NamedTuple):
    """How a fit has ended."""

    params: optax.Params
    value: float
    status: Status
    passes: float


class Path:
    """The fits on one set of rows. No other rows' answer may start them, or those would leak."""

    def __init__(
        self, params: optax.Params, keeps_curvature: bool, closed: threading.Event
    ) -> None:
        self._cold = self._start = Start(params)
        self._keeps_curvature, self._closed = keeps_curvature, closed

    def forget_curvature(self) -> None:
        """For a loss of another form."""
        self._start = Start(self._start.params)

    def fit(self, task: Task, same_loss: bool) -> End:
        """If a warm start leads nowhere, the fit begins again with what is left of its budget."""
        if not same_loss or _is_outside(task, self._start.params):
            self._start = self._start._replace(evaluation=None)
        end, following = WarmFit(task, self._start).finish(self._closed)
        left, was_warm = task.max_passes - end.passes, self._start.params is not self._cold.params
        if end.status != Status.CONVERGED and was_warm and left >= 1:
            task = dataclasses.replace(task, max_passes=left)
            again, following = WarmFit(task, self._cold).finish(self._closed)
            better = again.status == Status.CONVERGED or not end.value <= again.value
            end = (again if better else end)._replace(passes=end.passes + again.passes)
        if end.status == Status.CONVERGED:
            self._start = following if self._keeps_curvature else Start(following.params)
        return end


class WarmFit(Fit):
    def __init__(self, task: Task, start: Start) -> None:
        super().__init__(task, start.params, None)
        self._run = self._call(self._steps_on_host, _warmed, self._packed, self._run, *start[1:])

    def finish(self, closed: threading.Event) -> tuple[End, Start]:
        while self.advance():
            if closed.is_set():
                raise CancelledError
        run, unpack = self._run, self._packed.objective.unpack
        with backend.on_host(self._steps_on_host):
            params = unpack(run.best.params) if unpack else run.best.params
        used = self._call(self._steps_on_host, _passes, self._packed, run)
        value, used = map(float, backend.to_host((run.best.value, used)))
        start = Start(params, run.newton, run.last)
        return End(params, value, Status(self._now.status), used), start


def _is_outside(task: Task, params: optax.Params) -> bool:
    if (limits := task.objective.constraints) is None:
        return False
    with backend.on_host():
        return bool(constraints.is_outside(*backend.to_host((limits, params))))


def _warmed(
    task: Task, run: RunState, old: NewtonState | None, known: Evaluation | None
) -> RunState:
    params = run.position.params
    blank = vectors.scalar(0, params), vectors.zeros(params)
    last = Evaluation(*(blank if known is None else known[:2]), xp.array(known is not None))
    if run.newton and old:
        run = run._replace(newton=solver.carried(run.newton, old, same_loss=known is not None))
    return run._replace(last=last)


def _passes(task: Task, run: RunState) -> jax.Array:
    return passes(task, run, run.position)
