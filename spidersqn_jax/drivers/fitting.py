"""A run of `minimize`, as the programs that it compiles and as a job of the host's loop."""

import contextlib
import dataclasses
import functools
import time

import chex
import jax
import numpy as np
import optax

from spidersqn_jax import jit_cache
from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import compiling, loop, progress, threads
from spidersqn_jax.drivers.derivatives import implicit
from spidersqn_jax.drivers.host_loop import Check
from spidersqn_jax.drivers.loop import Quota
from spidersqn_jax.drivers.problem import objective
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import Run, Task, checked, passes, with_state
from spidersqn_jax.drivers.stopping import RUNNING, Errand
from spidersqn_jax.transforms.constraints import project
from spidersqn_jax.transforms.vectors import Tree

# The compiled loop returns to Python after about this many seconds of steps, or of checks.
SLICE_SECONDS = 0.2
# Each return copies the run, so a state of more bytes than this gets up to so many times as long.
SMALL_STATE, LONGEST_SLICE = 2**24, 10


class Programs:
    """The compiled programs for one kind of task. They are freed with this object."""

    def __init__(self, sparse: bool, rules: bool) -> None:
        program = functools.partial(compiling.program, quick=not sparse, afresh=rules)
        self.prepare, self.start = program(_prepare), program(loop.start)
        self.advance, self.measure = program(_advance), program(_measure)
        self.part = program(_part)
        self.attend = {errand: program(functools.partial(_attend, errand)) for errand in Errand}
        self.solve = jax.jit(lambda *args: implicit.with_derivatives(_solve)(*args)[0])
        self.quota = Quota(1, 1)  # what fitted a slice the last time


def programs_for(task: Task) -> Programs:
    sparse, rules = bool(task.objective.rows.sparse), task.objective.form.has_rules
    return _programs(jax.tree.structure(task), sparse, rules)


@functools.lru_cache(maxsize=16)
def _programs(kind: object, sparse: bool, rules: bool) -> Programs:
    return Programs(sparse, rules)


def solve(task: Task, params: optax.Params, state: optax.OptState | None) -> Result:
    """The whole run in one program, as `jit` and `vmap` need it."""
    # A program that reads a host array must keep it alive, so that one is the caller's to keep.
    # Rules have been compared as a run uses them, but a derivative of the run asks more of them.
    rules = task.objective.form.has_rules
    if not (task.objective.rows.on_host or rules):
        return programs_for(task).solve(task, params, state)
    with jit_cache.bypassed() if rules else contextlib.nullcontext():
        return Programs(sparse=False, rules=rules).solve(task, params, state)


def _prepare(task: Task, params: optax.Params) -> Tree:
    totals = lambda task, params: (
        task.objective.with_totals(project(task.objective.constraints, params)).totals
    )
    return meshes.with_auto_axes(totals, task, params)


def _with_totals(task: Task, totals: Tree) -> Task:
    return dataclasses.replace(task, objective=dataclasses.replace(task.objective, totals=totals))


def _solve(task: Task, params: optax.Params, state: optax.OptState | None) -> implicit.Solution:
    task = _with_totals(task, _prepare(task, params))
    run = loop.run_to_end(task, loop.start(task, params, state))
    return loop.finish(task, run), run.survey.measured.curvature if run.survey else None


def _advance(task: Task, run: Run, quota: Quota) -> tuple[Run, optax.Params, jax.Array]:
    run, checked = loop.advance(task, run, quota)
    return run, checked, passes(task, run, run.position)


def _attend(errand: Errand, task: Task, run: Run) -> tuple[Run, jax.Array]:
    run = loop.attend(errand, task, run)
    return run, passes(task, run, run.position)


def _part(
    task: Task, params: optax.Params, number: chex.Numeric
) -> tuple[jax.Array, optax.Updates]:
    return task.objective.value_and_grad(params, objective.Part(number, task.threads))


def _measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
    def measure(task: Task, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        return checked(task, params, *task.objective.value_and_grad(params))[1:]

    return meshes.with_auto_axes(measure, task, params)


class Fit:
    """A `host_loop.Job`. Its run is never donated, so an interrupt always finds a whole one."""

    def __init__(
        self, task: Task, params: optax.Params, state: optax.OptState | None, watched: bool
    ) -> None:
        self._programs, self._watched = programs_for(task), watched
        self._home = meshes.home((task, params, state))
        placed = meshes.settle(task.objective, self._home)
        self.task = dataclasses.replace(task, objective=placed)
        if placed.setup_passes:
            self.task = _with_totals(self.task, self._programs.prepare(self.task, params))
        self.begin(params, state)

    def begin(self, params: optax.Params, state: optax.OptState | None) -> None:
        if state is None and any(map(meshes.is_spread, jax.tree.leaves(params))):
            state = self.task.solver.optimizer.init(params)  # under jit it would be replicated
        self.run = self._programs.start(self.task, params, state)
        if self._home:
            self.run = meshes.settle(self.run, self._home)
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self.run.position.state))
        self._slice_seconds = SLICE_SECONDS * np.clip(size / SMALL_STATE, 1, LONGEST_SLICE)
        self.saved: Run | None = None
        self._checked: optax.Params | None = None
        self._passes: jax.Array | None = None

    def measure(self, params: optax.Params) -> tuple[jax.Array, jax.Array]:
        """The loss and its gradient norm on all the data."""
        return self._programs.measure(self.task, params)

    def snapshot(self) -> Tree:
        max_passes, tol = self.task.goal
        goal = np.array([max_passes, np.nan if tol is None else tol], np.float32)
        return {"run": self.run, "goal": goal}

    @property
    def shared(self) -> bool:
        return meshes.spans_processes(self.run.status)

    def advance(self) -> bool:
        going = self._slice()
        # There is nothing to show or to save before the first check.
        return going if int(self.run.checks) else self._slice()

    def _attend(self, errand: Errand, run: Run) -> tuple[Run, jax.Array]:
        if errand == Errand.EVALUATE:
            part = lambda k: self._programs.part(self.task, run.position.params, np.int32(k))
            value, grad = threads.total(part, self.task.threads)
            run = run._replace(evaluation=run.evaluation._replace(value=value, grad=grad))
        if errand in (Errand.SETTLE_DOUBT, Errand.EXPLAIN_STALL):  # they write in the state
            return self._programs.attend[errand](self.task, run)
        bare, used = self._programs.attend[errand](self.task, with_state(run, None))
        return with_state(bare, run.position.state), used

    def _slice(self) -> bool:
        old, quota = self.run, self._programs.quota
        started = time.perf_counter()
        asked = quota._replace(checks=1) if self._watched else quota
        run, checked, used = self._programs.advance(self.task, old, asked)
        status = int(run.status)
        seconds = time.perf_counter() - started
        while status < RUNNING:
            run, used = self._attend(Errand(status), run)
            status = int(run.status)
        if self._home:  # another layout would compile the loop again
            run = jax.device_put(run, jax.tree.map(lambda x: x.sharding, old))
        done = Quota(
            int(run.position.steps) - int(old.position.steps), int(run.checks) - int(old.checks)
        )
        self.run, self._checked, self._passes = run, checked if done.checks else None, used
        if self.shared:  # all must return at the same step
            seconds = meshes.from_all_processes(np.array([seconds], np.float32)).max()
        fits = lambda count: int(np.clip(count * self._slice_seconds / seconds, 1, 2**30))
        self._programs.quota = Quota(
            *(fits(n) if n else q for n, q in zip(done, quota, strict=True))
        )
        if status == Status.NOT_A_MEAN:
            raise objective.refusal(self.task.objective)
        return status == RUNNING

    def report(self) -> None:
        passes, *rest = self._history()[-1]
        progress.report(passes, self.task.goal.max_passes, *rest)

    def new_check(self) -> Check | None:
        if self._checked is None:
            return None
        passes, value, grad_norm = self._history()[-1].tolist()
        return Check(self._checked, value, grad_norm, passes)

    def save(self, store: Checkpoints) -> None:
        where = lambda run: (int(run.position.steps), int(run.checks))
        if self.saved is None or where(self.saved) != where(self.run):
            store.save(self.snapshot())
            self.saved = self.run

    def result(self, stopped: bool) -> Result | None:
        run, code = self.run, int(self.run.status)
        if self._passes is None or not int(run.checks) or code == Status.NOT_A_MEAN:
            return None
        status = Status.STOPPED if code == RUNNING else Status(code)
        params, value, grad_norm = run.best
        history = History(*self._history().T.copy())
        return Result(params, value, grad_norm, self._passes, status, history, run.position.state)

    def _history(self) -> np.ndarray:
        return np.asarray(self.run.history)[: int(self.run.checks)]
