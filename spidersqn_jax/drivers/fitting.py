"""The two ways to run `minimize`'s loop: as one program under `jit`, and a piece at a time."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax import jit_cache
from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import host_loop, loop, progress
from spidersqn_jax.drivers.derivatives import implicit
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import RUNNING, Run, Task, passes, with_state
from spidersqn_jax.problem import objective, programs
from spidersqn_jax.transforms import backend, packing, vectors
from spidersqn_jax.transforms.auto.distance import checked
from spidersqn_jax.transforms.constraints import project
from spidersqn_jax.transforms.vectors import Tree

# Python gets a turn after steps that have read about this many entries, or after so many steps.
SLICE_ENTRIES, SLICE_STEPS = 2**28, 2**12


def solve(task: Task, params: optax.Params, state: optax.OptState | None) -> Result:
    """The whole run in one program, as `jit` and `vmap` need it."""
    # A program that reads a host array must keep it alive, so that one is the caller's to keep.
    # Rules have been compared as a run uses them, but a derivative of the run asks more of them.
    rules, whole = task.objective.form.has_rules, lambda *args: _differentiable(*args)[0]
    if task.objective.rows.on_host or rules:
        with jit_cache.bypassed() if rules else contextlib.nullcontext():
            return jax.jit(whole)(task, params, state)
    known = programs.of_kind(jax.tree.structure(task))
    return known.setdefault(solve, jax.jit(whole))(task, params, state)


def _solve(task: Task, params: optax.Params, state: optax.OptState | None) -> implicit.Solution:
    def to_end(task: Task, params: optax.Params, run: Run) -> Run:
        inner, packed = _packed_task(task, params), _pack(task, params, run)
        return _unpack(task, params, loop.run_to_end(inner, packed))

    task = _with_totals(task, _totals(task, params))
    run = loop.start(task, params, state)
    run = meshes.with_auto_axes(to_end, task, params, run, like=run)
    # The history repeats its last entry.
    entries = jnp.minimum(jnp.arange(task.history_size), run.checks - 1)
    used, state = _outcome(task, run)
    if task.progress:
        jax.debug.callback(progress.close, used)
    result = Result(*run.best, used, run.status, History(*run.history[entries].T), state)
    if run.test is None:
        return result, None
    axes = run.test.curvature
    return result, axes if task.objective.plan.dense else axes._replace(rotation=None)


_differentiable = implicit.with_derivatives(_solve)


def suits_host(params: optax.Params, others: Tree) -> bool:
    return backend.suits_host(params) and not meshes.any_spread(others)


class Fit:
    """A `host_loop.Job`.

    A small model's checks run on NumPy, and so do the default's steps: only the loss is compiled.
    Otherwise the check is one program and the steps are another, and the run stays on its devices.
    """

    def __init__(self, task: Task, params: optax.Params, state: optax.OptState | None) -> None:
        self._home, solver = meshes.home((task, params, state)), task.solver
        small = suits_host(params, (task, state))
        self._steps_on_host = small and solver.is_default
        self._checks_on_host = small and (solver.is_default or not solver.judges_points)
        placed, limits = meshes.settle(task.objective, self._home), task.objective.constraints
        placed = (
            dataclasses.replace(placed, constraints=backend.to_host(limits)) if small else placed
        )
        self.task, self.start = dataclasses.replace(task, objective=placed), params
        if placed.setup_passes:
            self.task = _with_totals(self.task, self._compiled(_totals)(self.task, params))
        with backend.on_host(self._steps_on_host):
            self._inner = _packed_task(self.task, params)
        self.begin(params, state)

    def begin(self, params: optax.Params, state: optax.OptState | None) -> None:
        if state is None and meshes.any_spread(params):
            state = self.task.solver.init(params)  # under jit it would be replicated
        self.take_up(self._call(loop.start, self._steps_on_host, self.task, params, state))
        self._saved: tuple[int, int] | None = None

    def take_up(self, run: Run) -> None:
        """Go on from `run`, which needs no saving."""
        run = self._convert(_pack, run)
        self._run = meshes.settle(run, self._home) if self._home else run
        self._saved, self._checked = self._counts(), None

    @property
    def run(self) -> Run:
        """In the params' tree."""
        return self._convert(_unpack, self._run)

    @property
    def shared(self) -> bool:
        return meshes.spans_processes(self._run.status)

    def measure(self, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        """The objective and its gradient norm on all the data."""
        return self._call(_measure, self._checks_on_host, self.task, params)

    def snapshot(self) -> Tree:
        tol = np.nan if self.task.tol is None else self.task.tol
        return {"run": self.run, "goal": np.array([self.task.max_passes, tol], np.float32)}

    def advance(self) -> bool:
        old, self._checked = self._run, None
        if int(old.status) == RUNNING and bool(old.due):
            self._advance(loop.check, self._checks_on_host)
            self._checked = old.position.params
        elif int(old.status) == RUNNING:
            self._advance(_some_steps, self._steps_on_host)
        if int(self._run.status) == Status.NOT_A_MEAN:
            raise objective.refusal(self.task.objective)
        return int(self._run.status) == RUNNING

    def _advance(self, fn: Callable[[Task, Run], Run], on_host: bool) -> None:
        old = self._run
        if on_host:  # NumPy widens some scalars
            self._run = self._call(
                lambda *x: vectors.cast_like(fn(*x), old), True, self._inner, old
            )
            return
        # The state is updated in place, unless a callback could fail and take it along.
        problem, layout = (
            self.task.objective,
            jax.tree.map(lambda x: getattr(x, "sharding", self._home), old),
        )
        safe = not (problem.rows.on_host or problem.form.graph(problem.rows.count).holds_code)
        program = self._compiled(_in_place(fn), donate=(2,) if safe else ())
        with host_loop.uninterrupted():
            self._run = program(self._inner, with_state(old, None), old.position.state)
        if self._home:  # another layout would compile the program again
            self._run = jax.device_put(self._run, layout)

    def report(self) -> None:
        passes, *rest = self._history()[-1]
        progress.report(passes, self.task.max_passes, *rest)

    def new_check(self) -> host_loop.Check | None:
        if self._checked is None:
            return None
        params, unpack = self._checked, self._inner.objective.unpack
        with backend.on_host(self._steps_on_host):
            params = unpack(params) if unpack else params
        passes, value, grad_norm = self._history()[-1].tolist()
        return host_loop.Check(self._placed(params), value, grad_norm, passes)

    def save(self, store: Checkpoints) -> None:
        if self._saved != self._counts():
            store.save(self.snapshot())
            self._saved = self._counts()

    def result(self, stopped: bool) -> Result | None:
        run, code = self.run, int(self._run.status)
        if not int(run.checks) or code == Status.NOT_A_MEAN:
            return None
        used, state = self._call(_outcome, self._checks_on_host, self.task, run)
        (params, value, grad_norm), used, state = self._placed((run.best, used, state))
        status = Status.STOPPED if code == RUNNING else Status(code)
        return Result(
            params, value, grad_norm, used, status, History(*self._history().T.copy()), state
        )

    def _call(self, fn: Callable[..., Tree], on_host: bool, task: Task, *args: Tree) -> Tree:
        if not on_host:
            return self._compiled(fn)(task, *args)
        with backend.on_host():
            return fn(task, *backend.to_host(args))

    def _compiled(
        self, fn: Callable[..., Tree], donate: tuple[int, ...] = ()
    ) -> Callable[..., Tree]:
        known = programs.of_kind(jax.tree.structure(self.task))
        if fn not in known:
            known[fn] = programs.program(fn, donate, afresh=self.task.objective.form.has_rules)
        return known[fn]

    def _convert(self, fn: Callable[[Task, optax.Params, Run], Run], run: Run) -> Run:
        if self._inner is self.task:
            return run
        return self._call(fn, self._steps_on_host, self.task, self.start, run)

    def _placed(self, tree: Tree) -> Tree:
        return jax.device_put(tree, self._home) if self._checks_on_host else tree

    def _counts(self) -> tuple[int, int]:
        return int(self._run.position.steps), int(self._run.checks)

    def _history(self) -> np.ndarray:
        return np.asarray(self._run.history)[: int(self._run.checks)]


def _some_steps(task: Task, run: Run) -> Run:
    row = max(task.objective.rows.row_cost, vectors.size(run.position.params))
    most = np.clip(SLICE_ENTRIES / (row * task.objective.form.batch_size), 1, SLICE_STEPS)
    return loop.steps(task, run, int(most))


@functools.cache
def _in_place(fn: Callable[[Task, Run], Run]) -> Callable[[Task, Run, optax.OptState], Run]:
    """`fn`, with the state as an argument of its own, which can be donated."""

    def apart(task: Task, run: Run, state: optax.OptState) -> Run:
        run = with_state(run, state)
        return meshes.with_auto_axes(lambda *x: vectors.cast_like(fn(*x), run), task, run, like=run)

    return apart


def _totals(task: Task, params: optax.Params) -> Tree:
    totals = lambda problem, x: problem.with_totals(project(problem.constraints, x)).totals
    return meshes.with_auto_axes(totals, task.objective, params)


def _with_totals(task: Task, totals: Tree) -> Task:
    return dataclasses.replace(task, objective=dataclasses.replace(task.objective, totals=totals))


def _measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
    def measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        value, grad = task.evaluator.value_and_grad(params)
        return checked(task.objective.constraints, params, value, grad)[1:]

    return meshes.with_auto_axes(measure, task, params)


def _outcome(task: Task, run: Run) -> tuple[jax.Array, optax.OptState]:
    """The passes, and the state as the user's optimizer has it."""
    stalled, converged = run.status == Status.STALLED.value, run.status == Status.CONVERGED.value
    state = task.solver.to_report(
        run.position.state, run.test, run.position.face, stalled, converged
    )
    return passes(task, run, run.position), state


def _packs(task: Task, params: optax.Params) -> bool:
    """Whether the loop takes small leaves as one vector."""
    return task.solver.is_default and packing.is_worthwhile(params)


def _packed_task(task: Task, params: optax.Params) -> Task:
    if not _packs(task, params):
        return task
    return dataclasses.replace(task, objective=task.objective.packed(params))


def _pack(task: Task, params: optax.Params, run: Run) -> Run:
    return packing.pack(run, params) if _packs(task, params) else run


def _unpack(task: Task, params: optax.Params, run: Run) -> Run:
    return (
        packing.unpack(run, params, loop.start(task, params, None)) if _packs(task, params) else run
    )
