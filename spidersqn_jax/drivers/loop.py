"""The compiled loop of `minimize`: a full evaluation, then batch steps until the next is due.

The solver says in advance when a check is due, so the inner loop has no branch, and the refresh's
gradient serves the stopping test too. Under `vmap`, lanes wait for each other at the end of an
epoch and share one pass over the data.
"""

import dataclasses
import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.data.meshes import with_auto_axes
from spidersqn_jax.drivers import packing, progress, stopping
from spidersqn_jax.drivers.problem.objective import Objective, as_value_fn
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.solver import Solver
from spidersqn_jax.drivers.stopping import RUNNING, Checked, Goal
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.gradients import Cue
from spidersqn_jax.transforms.lanes import run_if

# An optimizer with no refresh is checked after this many passes' worth of batches.
CHECK_PERIOD = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What stays the same through a run."""

    objective: Objective
    goal: Goal
    solver: Solver = dataclasses.field(metadata={"static": True})
    history_size: int = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(default=False, metadata={"static": True})  # by callbacks

    @property
    def batch_fraction(self) -> float:
        return self.objective.form.batch_size / self.objective.rows.count


class Position(NamedTuple):
    """What batch steps change."""

    params: optax.Params
    state: optax.OptState
    cursor: jax.Array  # the sampler's
    steps: jax.Array
    batches: jax.Array  # evaluations of the loss on a batch
    step_cost: jax.Array  # the most that one step has made


class Run(NamedTuple):
    """All that a run needs to go on, between any two steps."""

    position: Position
    best: Checked
    history: jax.Array  # a row of passes, value and gradient norm for each check
    checks: jax.Array
    full_passes: jax.Array
    status: jax.Array


class Quota(NamedTuple):
    """`advance` returns once it has made this many steps, or this many checks."""

    steps: chex.Numeric
    checks: chex.Numeric


def start(task: Task, params: optax.Params, state: optax.OptState | None) -> Run:
    """A run before its first evaluation."""
    state = task.solver.optimizer.init(params) if state is None else state
    unknown, zero = vectors.scalar(jnp.inf, params), jnp.int32(0)
    step_cost = jnp.int32(0 if task.batch_fraction == 1 else 2)
    return Run(
        position=Position(
            params, vectors.cast_like(state, state), jnp.uint32(0), zero, zero, step_cost
        ),
        best=Checked(params, unknown, unknown),
        history=jnp.zeros((task.history_size, 3), unknown.dtype),
        checks=zero,
        full_passes=jnp.int32(task.objective.setup_passes),
        status=jnp.int32(Status.NOT_A_MEAN if task.objective.form.refused else RUNNING),
    )


def advance(task: Task, run: Run, quota: Quota | None = None) -> tuple[Run, optax.Params]:
    """Go on until the run ends or has used its quota. Also gives the last point checked."""

    def loop(task: Task, run: Run, quota: Quota | None) -> tuple[Run, optax.Params]:
        params = run.position.params
        if not (task.solver.treats_leaves_alike and packing.is_worthwhile(params)):
            return _epochs(task, run, quota)
        objective = dataclasses.replace(task.objective, unpack=packing.unpacker(params))
        packed = dataclasses.replace(task, objective=objective)
        epochs = lambda pair: _epochs(packed, pair[0], quota)
        return packing.run_packed(epochs, params, (run, params))

    return with_auto_axes(loop, task, run, quota, like=(run, run.position.params))


def finish(task: Task, run: Run) -> Result:
    """The result under `jit`, whose history repeats its last entry."""
    entries = jnp.minimum(run.checks, task.history_size)
    real = jnp.arange(task.history_size) < entries
    history = History(*jnp.where(real[:, None], run.history, run.history[entries - 1][None]).T)
    used = passes(task, run.full_passes, run.position)
    if task.progress:
        jax.debug.callback(progress.close, used)
    return Result(*run.best, used, run.status, history, run.position.state)


def passes(task: Task, full_passes: jax.Array, at: Position) -> jax.Array:
    batches = vectors.scalar(at.batches, at.params)
    return full_passes.astype(batches.dtype) + batches * task.batch_fraction


def _epochs(task: Task, origin: Run, quota: Quota | None) -> tuple[Run, optax.Params]:
    def goes_on(run: Run, at: Position) -> jax.Array:
        if quota is None:
            return run.status == RUNNING
        steps, checks = at.steps - origin.position.steps, run.checks - origin.checks
        return (run.status == RUNNING) & (steps < quota.steps) & (checks < quota.checks)

    def step_on(run: Run) -> Run:
        unchecked = lambda at: goes_on(run, at) & ~_check_due(task, run.full_passes, at)
        return run._replace(
            position=lax.while_loop(unchecked, lambda at: _step(task, at, None), run.position)
        )

    def epoch(carry: tuple[Run, optax.Params]) -> tuple[Run, optax.Params]:
        check = lambda carry: (_check(task, carry[0]), carry[0].position.params)
        if quota is None:
            run, checked = check(carry)
        else:  # The last call may have ended within an epoch. A `cond` would copy the state.
            before = carry[0]
            due = _check_due(task, before.full_passes, before.position)
            run, checked = lax.while_loop(
                lambda c: due & (c[0].checks == before.checks), check, carry
            )
        return step_on(run), checked

    unfinished = lambda carry: goes_on(carry[0], carry[0].position)
    return lax.while_loop(unfinished, epoch, (origin, origin.position.params))


def _check(task: Task, run: Run) -> Run:
    """Check the current point on all the data, and unless that ends the run, take one step."""
    here, solver = run.position, task.solver
    value, grad, cost = _evaluate(task, here)
    full_passes, checked = run.full_passes + cost, Checked(here.params, value, vectors.norm(grad))
    first, affordable = run.checks == 0, _affordable(task, full_passes, here)
    judge = functools.partial(
        stopping.judge, task.goal, checked, run.best, first, run.history[0, 1], affordable
    )
    first_step = lambda: _step(task, here, (value, grad))
    if solver.judges_points:
        position = first_step()
        best, status = judge(solver.verdict(position.state))
    else:
        best, status = judge(None)
        position = run_if(status == RUNNING, first_step, here)
    run = run._replace(position=position, best=best, full_passes=full_passes, status=status)
    if task.objective.needs_cross_check:
        run = _cross_check(task, run)
    return _record(task, run, passes(task, run.full_passes, here), checked)


def _cross_check(task: Task, run: Run) -> Run:
    """At the first and the last check, test that the loss is the mean that it was taken for."""
    best, scale = run.best, jnp.abs(run.history[0, 1])
    due = ((run.checks == 0) | (run.status != RUNNING)) & jnp.isfinite(best.value)
    test = lambda: task.objective.passes_cross_check(best.params, best.value, scale)
    status = jnp.where(run_if(due, test, jnp.array(True)), run.status, jnp.int32(Status.NOT_A_MEAN))
    return run._replace(full_passes=run.full_passes + due, status=status)


def _evaluate(task: Task, here: Position) -> tuple[jax.Array, optax.Updates, jax.Array]:
    """The full loss and gradient, and the passes that they cost."""
    compute = lambda: task.objective.value_and_grad(here.params)
    last = task.solver.last_evaluation(here.state)
    if last is None or task.batch_fraction < 1 or task.objective.takes_key:
        return *compute(), jnp.int32(1)
    known = vectors.scalar(last[0], here.params), vectors.widen(last[1])
    missing = ~jnp.isfinite(known[0]) | (here.steps == 0)
    return *run_if(missing, compute, known), missing.astype(jnp.int32)


def _step(task: Task, at: Position, full: tuple[jax.Array, optax.Updates] | None) -> Position:
    """One update. `full` is the full loss and gradient here, for the first step of an epoch."""
    objective, solver, params = task.objective, task.solver, at.params
    rows, whole = objective.rows, task.batch_fraction == 1
    if whole:
        batch, cursor = rows.chunk(0, rows.per_shard), at.cursor
    else:
        seed = jnp.resize(jax.random.key_data(objective.key), (2,))
        batch, cursor = solver.sampler(rows, seed, at.cursor, objective.form.batch_size)
    # The chunks of a full evaluation take the keys from 0 up, and the steps those from -1 down.
    value_fn = objective.on_batch(params, batch, ~at.steps)
    if full is not None and (whole or solver.judges_points):
        (value, grad), cost, cursor = full, 0, at.cursor
    else:
        (value, grad), cost = jax.value_and_grad(value_fn)(params), 1
    grads = vectors.cast_like(grad, params)
    updates, state = solver.update(
        params,
        at.state,
        value,
        grads,
        value_fn,
        full_value_fn=as_value_fn(objective.value_and_grad, params),
        batch_fraction=task.batch_fraction,
        cue=Cue(False, grads) if full is None else Cue(True, grads, *full),
    )
    step_cost = cost + solver.evaluations(state)
    params, most = optax.apply_updates(params, updates), jnp.maximum(step_cost, at.step_cost)
    return Position(params, state, cursor, at.steps + 1, at.batches + step_cost, most)


def _check_due(task: Task, full_passes: jax.Array, at: Position) -> jax.Array:
    due = task.solver.check_due(at.state, task.goal.tol)
    if due is None:
        period = 1 if task.batch_fraction == 1 else int(CHECK_PERIOD / task.batch_fraction)
        due = at.steps % min(period, 2**31 - 1) == 0
    return due | (at.steps == 0) | ~_affordable(task, full_passes, at)


def _affordable(task: Task, full_passes: jax.Array, at: Position) -> jax.Array:
    """Whether the budget covers one more step, and the check that must follow it."""
    after = at._replace(batches=at.batches + at.step_cost)
    check_cost = 1 + task.objective.needs_cross_check
    return passes(task, full_passes + check_cost, after) <= task.goal.max_passes


def _record(task: Task, run: Run, used: jax.Array, checked: Checked) -> Run:
    """In a full history, the newest entry replaces the last."""
    entry = used, checked.value, checked.grad_norm
    if task.progress:
        jax.debug.callback(progress.report, used, task.goal.max_passes, *entry[1:])
    slot = jnp.minimum(run.checks, task.history_size - 1)
    history = lax.dynamic_update_index_in_dim(run.history, jnp.stack(entry), slot, 0)
    return run._replace(history=history, checks=run.checks + 1)
