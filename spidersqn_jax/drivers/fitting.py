"""A plain call of `minimize`, as a job that Python advances a piece at a time."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import optax

from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import host_loop, loop, progress
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import RUNNING, RunState, Task, with_state
from spidersqn_jax.problem import objective, programs
from spidersqn_jax.problem.evaluator import suits_host
from spidersqn_jax.transforms import backend, vectors
from spidersqn_jax.transforms.auto.distance import checked
from spidersqn_jax.transforms.vectors import Tree

# Python gets a turn after steps that have read about this many entries, or after so many steps.
SLICE_ENTRIES, SLICE_STEPS = 2**28, 2**12

Piece = Callable[[Task, RunState], RunState]


class Fit:
    """A `host_loop.Job`.

    A small model's checks run on NumPy, and so do the default's steps: only the loss is compiled.
    Otherwise the check is one program and the steps are another, and the run stays on its devices.
    """

    def __init__(self, task: Task, params: optax.Params, state: optax.OptState | None) -> None:
        solver, small = task.solver, suits_host(params, (task, state))
        self._home, self._start = meshes.home((task, params, state)), params
        self._steps_on_host = small and solver.is_default
        self._checks_on_host = small and (solver.is_default or not solver.judges_points)
        placed = meshes.settle(task.objective, self._home)
        if small:
            placed = dataclasses.replace(placed, constraints=backend.to_host(placed.constraints))
        self.task = dataclasses.replace(task, objective=placed)
        if placed.setup_passes:
            self.task = self.task.with_totals(self._compiled(Task.totals)(self.task, params))
        with backend.on_host(self._steps_on_host):
            self._packed = self.task.packed(params)
        self.begin(params, state)

    def begin(self, params: optax.Params, state: optax.OptState | None) -> None:
        if state is None and meshes.any_spread(params):
            state = self.task.solver.init(params)  # under jit it would be replicated
        self.take_up(self._call(self._steps_on_host, loop.start, self.task, params, state))

    def take_up(self, run: RunState) -> None:
        """Go on from `run`, which needs no saving."""
        run = self._convert(loop.pack, run)
        self._run = meshes.settle(run, self._home) if self._home else run
        self._saved = self._counts()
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
        old, self._checked = self._run, None
        if int(old.status) == RUNNING and old.due:
            self._advance(self._checks_on_host, loop.check)
            self._checked = old.position.params
        elif int(old.status) == RUNNING:
            self._advance(self._steps_on_host, _some_steps)
        if int(self._run.status) == Status.NOT_A_MEAN:
            raise objective.refusal(self.task.objective)
        return int(self._run.status) == RUNNING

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
        if self._saved != self._counts():
            store.save(self.snapshot())
            self._saved = self._counts()

    def result(self, stopped: bool) -> Result | None:
        run, code = self.run, int(self._run.status)
        if not int(run.checks) or code == Status.NOT_A_MEAN:
            return None
        outcome = self._call(self._checks_on_host, loop.outcome, self.task, run)
        (params, value, grad_norm), (used, state) = backend.to_device(
            (run.best, outcome), self._home
        )
        status = Status.STOPPED if code == RUNNING else Status(code)
        history = History(*self._history().T.copy())
        return Result(params, value, grad_norm, used, status, history, state)

    def _advance(self, on_host: bool, piece: Piece) -> None:
        old, problem = self._run, self.task.objective
        if on_host:  # NumPy might widen the run's dtypes
            advance = lambda task, run: vectors.cast_like(piece(task, run), run)
            self._run = self._call(True, advance, self._packed, old)
            return
        # The state is updated in place, unless a callback could fail and take it along.
        fragile = problem.rows.on_host or problem.form.graph(problem.rows.count).holds_code
        program = self._compiled(_with_state_apart(piece), donate=() if fragile else (2,))
        layout = self._home and jax.tree.map(lambda x: getattr(x, "sharding", self._home), old)
        with host_loop.uninterrupted():
            self._run = program(self._packed, with_state(old, None), old.position.state)
        if layout:  # another one would compile the program again
            self._run = jax.device_put(self._run, layout)

    def _call(self, on_host: bool, fn: programs.Function, task: Task, *args: Tree) -> Tree:
        if not on_host:
            return self._compiled(fn)(task, *args)
        with backend.on_host():
            return fn(task, *backend.to_host(args))

    def _compiled(self, fn: programs.Function, donate: tuple[int, ...] = ()) -> programs.Function:
        known = programs.of_kind(jax.tree.structure(self.task))
        if fn not in known:
            known[fn] = programs.program(fn, donate, afresh=self.task.objective.form.has_rules)
        return known[fn]

    def _convert(self, fn: programs.Function, run: RunState) -> RunState:
        if self._packed is self.task:
            return run
        return self._call(self._steps_on_host, fn, self.task, self._start, run)

    def _counts(self) -> tuple[int, int]:
        return int(self._run.position.steps), int(self._run.checks)

    def _history(self) -> np.ndarray:
        return np.asarray(self._run.history)[: int(self._run.checks)]


def _some_steps(task: Task, run: RunState) -> RunState:
    rows = task.objective.rows
    row = rows.row_cost * max(1, vectors.size(run.position.params) / rows.row_entries)
    most = np.clip(SLICE_ENTRIES / (row * task.objective.form.batch_size), 1, SLICE_STEPS)
    return loop.steps(task, run, int(most))


@functools.cache
def _with_state_apart(piece: Piece) -> Callable[[Task, RunState, optax.OptState], RunState]:
    """So that the state can be donated."""

    def advance(task: Task, run: RunState, state: optax.OptState) -> RunState:
        run = with_state(run, state)
        call = lambda task, run: vectors.cast_like(piece(task, run), run)
        return meshes.with_auto_axes(call, task, run, like=run)

    return advance


def _measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
    def measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        value, grad = task.evaluator.value_and_grad(params)
        return checked(task.objective.constraints, params, value, grad)[1:]

    return meshes.with_auto_axes(measure, task, params)
