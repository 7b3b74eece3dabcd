"""A plain call of `minimize`, as a job that Python advances a piece at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import devices, meshes
from spidersqn_jax.drivers import host_loop, loop, progress
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import RUNNING, RunState, Task, checked, with_state
from spidersqn_jax.problem import objective, programs
from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.vectors import Tree

# Python gets a turn after batches that take as long as this many steps' fixed costs.
SLICE_TIME = 2**8
# Or after so many steps.
SLICE_STEPS = 2**12

Stage = Callable[[Task, RunState], RunState]


class _Counters(NamedTuple):
    """All that the host has to know of a run between two stages."""

    status: int
    due: int
    steps: int
    checks: int


class Fit:
    """A `host_loop.Job`.

    With few params, the stages that the solver can run on NumPy do so, and compile only the loss.
    Otherwise the check is one program and the steps are another, and the run stays on its devices.
    """

    def __init__(self, task: Task, params: optax.Params, state: optax.OptState | None) -> None:
        small = devices.suits_host(params, (task, state))
        self._steps_on_host = small and task.solver.steps_on_numpy
        self._checks_on_host = small and task.solver.checks_on_numpy
        self._home, self._start = meshes.home((task, params, state)), params
        self.task = dataclasses.replace(task, objective=meshes.settle(task.objective, self._home))
        if task.objective.setup_passes:
            self.task = self.task.with_totals(self._call(False, Task.totals, self.task, params))
        if self._steps_on_host:
            self.task = self.task.with_constraints(backend.to_host(task.objective.constraints))
        self._packed = self.task
        if task.packs(params):
            limits = self._call(self._steps_on_host, _packed_constraints, self.task, params)
            self._packed = self.task.with_constraints(None).packed(params).with_constraints(limits)
        self.begin(params, state)

    def begin(self, params: optax.Params, state: optax.OptState | None) -> None:
        if state is None and meshes.any_spread(params):
            with jax.transfer_guard("allow"):  # its counters come from the host
                state = self.task.solver.init(params)  # under jit it would be replicated
        self.take_up(self._call(self._steps_on_host, loop.start, self.task, params, state))

    def take_up(self, run: RunState) -> None:
        """Go on from `run`, which needs no saving."""
        run = self._convert(loop.pack, run)
        self._run = backend.to_host(run) if self._steps_on_host else meshes.settle(run, self._home)
        self._now = self._saved = self._read()
        self._checked: optax.Params | None = None

    @property
    def run(self) -> RunState:
        """In the params' tree."""
        return self._convert(loop.unpack, self._run)

    @property
    def shared(self) -> bool:
        return meshes.spans_processes(self._run.status)

    def measure(self, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        """The objective and its gradient norm on all the data."""
        return self._call(self._checks_on_host, _measure, self.task, params)

    def snapshot(self) -> Tree:
        tol = np.nan if self.task.tol is None else self.task.tol
        return {"run": self.run, "goal": np.array([self.task.max_passes, tol], np.float32)}

    def advance(self) -> bool:
        """An epoch that is known to be short is sent off whole, before anything is waited for."""
        self._checked = None
        if self._now.status == RUNNING:
            if not self._now.due:
                self._advance(self._steps_on_host, _some_steps)
            if self._now.due or self.task.solver.longest_epoch(self.task) <= _slice(
                self.task, self._run
            ):
                params = self._run.position.params
                self._advance(self._checks_on_host, loop.check)
                self._checked = params
            self._now = self._read()
        if self._now.status == Status.NOT_A_MEAN:
            raise objective.refusal(self.task.objective)
        return self._now.status == RUNNING

    def report(self) -> None:
        passes, *rest = self._history()[-1]
        progress.report(passes, self.task.max_passes, *rest)

    def new_check(self) -> host_loop.Check | None:
        if self._checked is None:
            return None
        params, unpack = self._checked, self._packed.objective.unpack
        with backend.on_host(self._steps_on_host):
            params = unpack(params) if unpack else params
        passes, value, grad_norm = self._history()[-1].tolist()
        return host_loop.Check(backend.to_device(params, self._home), value, grad_norm, passes)

    def save(self, store: Checkpoints) -> None:
        if self._saved != (now := self._read()):
            store.save(self.snapshot())
            self._saved = now

    def result(self, stopped: bool) -> Result | None:
        run, now = self.run, self._read()
        if not now.checks or now.status == Status.NOT_A_MEAN:
            return None
        outcome = self._call(self._checks_on_host, loop.outcome, self.task, run)
        best, (used, state) = backend.to_device((run.best, outcome), self._home)
        status = Status.STOPPED if now.status == RUNNING else Status(now.status)
        return Result(*best, used, status, History(*self._history().T.copy()), state)

    def _advance(self, on_host: bool, stage: Stage) -> None:
        old, problem = self._run, self.task.objective
        if on_host:
            old = old if self._steps_on_host else backend.to_host(old)
            with backend.on_host():
                self._run = backend.stored_like(stage(self._packed, old), old)
            return
        # The state is updated in place, unless a callback could fail and take it along.
        fragile = problem.rows.on_host or problem.form.graph(problem.rows.count).holds_code
        program = self._compiled(_with_state_apart(stage), donate=() if fragile else (2,))
        old = backend.to_device(old, self._home) if self._checks_on_host else old
        layout = self._home and jax.tree.map(lambda x: x.sharding, old)
        with host_loop.uninterrupted():
            self._run = program(self._placed, with_state(old, None), old.position.state)
        if layout:  # another one would compile the program again
            self._run = jax.device_put(self._run, layout)

    @functools.cached_property
    def _placed(self) -> Task:
        return meshes.settle(self._packed, self._home)

    def _call(self, on_host: bool, fn: programs.Function, task: Task, *args: Tree) -> Tree:
        if not on_host:
            return self._compiled(fn)(*meshes.settle((task, *args), self._home))
        with backend.on_host():
            return fn(task, *backend.to_host(args))

    def _compiled(self, fn: programs.Function, donate: tuple[int, ...] = ()) -> programs.Function:
        known = programs.of_kind(jax.tree.structure(self.task))
        return programs.kept(known, fn, donate, self.task.objective.form.has_rules)

    def _convert(self, fn: programs.Function, run: RunState) -> RunState:
        if self._packed is self.task:
            return run
        return self._call(self._steps_on_host, fn, self.task, self._start, run)

    def _read(self) -> _Counters:
        """The one place at which a run waits for its devices."""
        run = self._run
        counters = run.status, run.due, run.position.steps, run.checks
        return _Counters(*map(int, backend.to_host(counters)))

    def _history(self) -> np.ndarray:
        history, checks = backend.to_host((self._run.history, self._run.checks))
        return np.asarray(history)[:checks]


def _slice(task: Task, run: RunState) -> int:
    """The most steps that are taken at once."""
    rows = task.objective.rows
    row = rows.row_cost * max(1, vectors.size(run.position.params) / rows.row_entries)
    most = SLICE_TIME * rows.device.pace / (row * task.objective.form.batch_size)
    return int(max(1, min(most, SLICE_STEPS)))


def _some_steps(task: Task, run: RunState) -> RunState:
    return loop.steps(task, run, _slice(task, run))


def _packed_constraints(task: Task, params: optax.Params) -> Tree:
    return task.packed(params).objective.constraints


@functools.cache
def _with_state_apart(stage: Stage) -> Callable[[Task, RunState, optax.OptState], RunState]:
    """So that the state can be donated."""

    def advance(task: Task, run: RunState, state: optax.OptState) -> RunState:
        run = with_state(run, state)
        call = lambda task, run: vectors.cast_like(stage(task, run), run)
        return meshes.with_auto_axes(call, task, run, like=run)

    return advance


def _measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
    def measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        value, grad = task.evaluator.value_and_grad(params)
        return checked(task.objective.constraints, params, value, grad)[1:]

    return meshes.with_auto_axes(measure, task, params)
