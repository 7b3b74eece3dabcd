"""The compiled loop of `minimize`: a full evaluation, then batch steps until the next is due.

The solver says in advance when a check is due, so the inner loop has no branch, and the refresh's
gradient serves the stopping test too. Under `vmap`, lanes wait for each other at the end of an
epoch and share one pass over the data.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.data.meshes import with_auto_axes
from spidersqn_jax.drivers import progress, stopping, surveying
from spidersqn_jax.drivers.problem.objective import full_value
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.run import (
    Evaluation,
    Position,
    Run,
    Task,
    affordable,
    checked,
    passes,
    seed,
    start_value,
    with_state,
    with_subgradient,
)
from spidersqn_jax.drivers.stopping import RUNNING, Checked, Errand
from spidersqn_jax.drivers.survey import minimum, schedule
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import packing, vectors
from spidersqn_jax.transforms.auto import active_set
from spidersqn_jax.transforms.auto.refresh import Setting
from spidersqn_jax.transforms.auto.region import Region
from spidersqn_jax.transforms.gradients import Cue, ValueFn, unmasked
from spidersqn_jax.transforms.lanes import run_each_if, run_if
from spidersqn_jax.transforms.vectors import Tree

# An optimizer with no refresh is checked after this many passes' worth of batches.
CHECK_PERIOD = 4
# With this many entries, the pass that an early measurement saves outweighs one that is wasted.
LARGE_DATA = 2**26


class Quota(NamedTuple):
    """`advance` returns once it has made this many steps, or this many checks."""

    steps: chex.Numeric
    checks: chex.Numeric


def start(task: Task, params: optax.Params, state: optax.OptState | None) -> Run:
    """A run before its first evaluation."""
    # A state that is handed back has a radius in the units of its own run's curvature.
    at_once = task.goal.tol is None or task.batch_fraction == 1 or state is not None
    at_once |= task.objective.rows.count * task.objective.rows.row_cost >= LARGE_DATA
    steers, constraints = task.solver.takes_curvature, task.objective.constraints
    params, zeros = corners.project(constraints, params), vectors.zeros(params)
    state = task.solver.optimizer.init(params) if state is None else state
    unknown, zero = vectors.scalar(jnp.inf, params), jnp.int32(0)
    step_cost = jnp.int32(0 if task.batch_fraction == 1 else 2)
    face = active_set.unknown(params) if constraints and task.objective.form.dense else None
    return Run(
        position=Position(
            params, vectors.cast_like(state, state), jnp.uint32(0), zero, zero, step_cost, face
        ),
        best=Checked(params, unknown, unknown),
        history=jnp.zeros((task.history_size, 3), unknown.dtype),
        checks=zero,
        full_passes=jnp.int32(task.objective.setup_passes),
        status=jnp.int32(Status.NOT_A_MEAN if task.objective.form.refused else RUNNING),
        survey=schedule.start(task.objective, params, at_once, steers) if task.surveys else None,
        evaluation=Evaluation(unknown, zeros, jnp.array(False), constraints and zeros),
    )


def advance(task: Task, run: Run, quota: Quota | None = None) -> tuple[Run, optax.Params]:
    """Go on until the run ends, has used its quota or waits for an `Errand`.

    Without a quota it waits only for those that may end it. Also gives the last point checked.
    """
    epochs = lambda task, carry, quota: _epochs(task, carry[0], quota)
    return _in_plain_form(epochs, task, run, (run, run.position.params), quota)


def attend(errand: Errand, task: Task, run: Run) -> Run:
    """Do the `errand` that `run` waits for. That of `EVALUATE` is already in `run.evaluation`."""
    return _in_plain_form(_ERRANDS[errand], task, run, run)


def run_to_end(task: Task, run: Run) -> Run:
    """All that is left, with every errand that may come up."""

    def to_verdict(run: Run) -> Run:
        run = advance(task, run)[0]
        for errand in (Errand.SETTLE_DOUBT, Errand.EXPLAIN_STALL):
            if errand in task.errands:
                run = run_if(run.status == errand, lambda: attend(errand, task, run), run)
        return run

    if Errand.SETTLE_DOUBT not in task.errands:
        return to_verdict(run)
    return lax.while_loop(lambda run: run.status == RUNNING, to_verdict, run)


def finish(task: Task, run: Run) -> Result:
    """The result under `jit`, whose history repeats its last entry."""
    entries = jnp.minimum(run.checks, task.history_size)
    real = jnp.arange(task.history_size) < entries
    history = History(*jnp.where(real[:, None], run.history, run.history[entries - 1][None]).T)
    used = passes(task, run, run.position)
    if task.progress:
        jax.debug.callback(progress.close, used)
    return Result(*run.best, used, run.status, history, run.position.state)


def _in_plain_form(fn: Callable[..., Tree], task: Task, run: Run, tree: Tree, *rest: Tree) -> Tree:
    """`fn(task, tree, *rest)`, with no explicit mesh axes, and small leaves as one vector."""

    def call(task: Task, params: optax.Params, tree: Tree, *rest: Tree) -> Tree:
        if not (task.solver.treats_leaves_alike and packing.is_worthwhile(params)):
            return fn(task, tree, *rest)
        constraints = task.objective.constraints
        objective = dataclasses.replace(
            task.objective,
            unpack=packing.unpacker(params),
            constraints=constraints and corners.as_vectors(constraints, params),
        )
        packed = dataclasses.replace(task, objective=objective)
        return packing.run_packed(lambda tree: fn(packed, tree, *rest), params, tree)

    return with_auto_axes(call, task, run.position.params, tree, *rest, like=tree)


def _epochs(task: Task, origin: Run, quota: Quota | None) -> tuple[Run, optax.Params]:
    def goes_on(run: Run, at: Position) -> jax.Array:
        if quota is None:
            return run.status == RUNNING
        steps, checks = at.steps - origin.position.steps, run.checks - origin.checks
        return (run.status == RUNNING) & (steps < quota.steps) & (checks < quota.checks)

    def attend_here(errand: Errand, run: Run) -> Run:
        if quota is not None or errand not in task.errands:
            return run
        bare = with_state(run, None)  # a branch would copy it
        asked, work = run.status == errand, _ERRANDS[errand]
        if errand == Errand.MEASURE and jax.default_backend() == "cpu":  # which factors one by one
            bare = run_each_if(asked, work, task, bare)
        else:
            bare = run_if(asked, lambda: work(task, bare), bare)
        return with_state(bare, run.position.state)

    def epoch(carry: tuple[Run, optax.Params]) -> tuple[Run, optax.Params]:
        # It runs once or not at all. A branch would copy the state.
        check = lambda carry: (_check(task, carry[0]), carry[0].position.params)
        run, point = lax.while_loop(lambda carry: carry[0].evaluation.unchecked, check, carry)
        run = attend_here(Errand.LEAP, run)
        if task.solver.takes_batch_steps(task.batch_fraction):
            unchecked = lambda at: goes_on(run, at) & ~_check_due(task, run, at)
            step = lambda at: _step(task, run, at, None)
            run = run._replace(position=lax.while_loop(unchecked, step, run.position))
        run = _evaluate_if(goes_on(run, run.position), task, run)
        return attend_here(Errand.MEASURE, run), point

    unfinished = lambda carry: goes_on(carry[0], carry[0].position)
    return lax.while_loop(unfinished, epoch, (origin, origin.position.params))


def _evaluate_if(flag: jax.Array, task: Task, run: Run) -> Run:
    """Take the full loss and gradient, for the next check."""
    if task.threads > 1:
        return run._replace(status=jnp.where(flag, jnp.int32(Errand.EVALUATE), run.status))

    def evaluate() -> Tree:
        value, grad, cost = _evaluate(task, run.position)
        evaluation = run.evaluation._replace(value=value, grad=grad)
        new = _take_evaluation(task, run._replace(evaluation=evaluation), cost)
        return new.evaluation, new.full_passes, new.status, new.survey

    old = run.evaluation, run.full_passes, run.status, run.survey
    evaluation, full_passes, status, survey = run_if(flag, evaluate, old)
    return run._replace(
        evaluation=evaluation, full_passes=full_passes, status=status, survey=survey
    )


def _take_evaluation(task: Task, run: Run, cost: chex.Numeric = 1) -> Run:
    """Go on from a new `run.evaluation`, which has `cost` so many passes."""
    value, grad, *_ = run.evaluation
    run = with_subgradient(task, run)
    run = run._replace(
        evaluation=run.evaluation._replace(unchecked=jnp.array(True)),
        full_passes=run.full_passes + cost,
        status=jnp.int32(RUNNING),
    )
    at = checked(task, run.position.params, value, grad)
    return surveying.consider_measuring(task, run, at) if task.surveys else run


_ERRANDS: dict[Errand, Callable[[Task, Run], Run]] = {
    Errand.EVALUATE: _take_evaluation,
    Errand.MEASURE: surveying.measure,
    Errand.LEAP: surveying.leap,
    Errand.SETTLE_DOUBT: surveying.settle_doubt,
    Errand.EXPLAIN_STALL: surveying.explain_stall,
}


def _check(task: Task, run: Run) -> Run:
    """Judge the point that has been evaluated, and unless that ends the run, take one step."""
    here, solver, tol = run.position, task.solver, task.goal.tol
    value, grad, *_ = run.evaluation
    at, first = checked(task, here.params, value, grad), run.checks == 0
    first_step = lambda run: _step(task, run, here, (value, grad))
    position = first_step(run) if solver.judges_points else here
    verdict = solver.verdict(position.state) if solver.judges_points else None
    if tol is None:  # `conclude` has the last word
        tol = -1.0 if solver.judges_points else minimum.PLAIN_TOL
    best, status = stopping.judge(
        tol, at, run.best, first, start_value(task, run), affordable(task, run, here), verdict
    )
    evaluation = run.evaluation._replace(unchecked=jnp.array(False))
    run = run._replace(position=position, best=best, status=status, evaluation=evaluation)
    if task.surveys:
        run = surveying.conclude(task, run, at)
    if task.objective.needs_cross_check:
        run = _cross_check(task, run)
    run = _record(task, run, passes(task, run, here), at)
    if not solver.judges_points:
        return run._replace(position=run_if(run.status == RUNNING, lambda: first_step(run), here))
    return surveying.consider_leaping(task, run, at) if Errand.LEAP in task.errands else run


def _cross_check(task: Task, run: Run) -> Run:
    """At the first and the last check, test that the loss is the mean that it was taken for."""
    best = run.best
    due = ((run.checks == 0) | (run.status != RUNNING)) & jnp.isfinite(best.value)
    test = lambda: task.objective.passes_cross_check(best.params, best.value)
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


def _step(
    task: Task, run: Run, at: Position, full: tuple[jax.Array, optax.Updates] | None
) -> Position:
    """One update. `full` is the full loss and gradient here, for the first step of an epoch."""
    objective, solver, params = task.objective, task.solver, at.params
    rows, whole = objective.rows, task.batch_fraction == 1

    def draw() -> tuple[ValueFn, jax.Array]:
        if whole:
            batch, cursor = rows.chunk(0, rows.per_shard), at.cursor
        else:
            batch, cursor = solver.sampler(rows, seed(task), at.cursor, objective.form.batch_size)
        # The chunks of a full evaluation take the keys from 0 up, and the steps those from -1 down.
        return objective.on_batch(params, batch, ~at.steps), cursor

    if full is not None and (whole or solver.judges_points):
        value_fn: ValueFn = lambda point: draw()[0](point)
        (value, grad), cost, cursor = full, 0, at.cursor
    else:
        value_fn, cursor = draw()
        (value, grad), cost = jax.value_and_grad(value_fn)(params), 1
    grads = vectors.cast_like(grad, params)
    cue = Cue(False, grads) if full is None else Cue(True, grads, *full)
    measured = run.survey.measured.curvature if run.survey and solver.takes_curvature else None
    if (constraints := objective.constraints) is None:
        full_value_fn, face = unmasked(lambda at: full_value(objective, at), params), None
        ours = {"batch_fraction": task.batch_fraction, "cue": cue, "measured": measured}
        updates, state = solver.update(
            params, at.state, value, grads, value_fn, full_value_fn=full_value_fn, **ours
        )
    else:
        slopes = (run.evaluation.slope, run.survey.grad) if run.survey else None
        setting = Setting(task.batch_fraction, measured, Region(constraints, at.face, slopes))
        updates, state, face = solver.constrained_update(params, at.state, value_fn, cue, setting)
    step_cost = cost + solver.evaluations(state)
    params, most = optax.apply_updates(params, updates), jnp.maximum(step_cost, at.step_cost)
    return Position(params, state, cursor, at.steps + 1, at.batches + step_cost, most, face)


def _check_due(task: Task, run: Run, at: Position) -> jax.Array:
    due = task.solver.check_due(at.state, task.goal.tol, task.objective.constraints)
    if due is None:
        period = 1 if task.batch_fraction == 1 else int(CHECK_PERIOD / task.batch_fraction)
        due = at.steps % min(period, 2**31 - 1) == 0
    return (
        due
        | (at.steps == 0)
        | ~affordable(task, run, at)
        | (run.survey.moved if run.survey else False)
    )


def _record(task: Task, run: Run, used: jax.Array, at: Checked) -> Run:
    """In a full history, the newest entry replaces the last."""
    entry = used, at.value, at.grad_norm
    if task.progress:
        jax.debug.callback(progress.report, used, task.goal.max_passes, *entry[1:])
    slot = jnp.minimum(run.checks, task.history_size - 1)
    history = lax.dynamic_update_index_in_dim(run.history, jnp.stack(entry), slot, 0)
    return run._replace(history=history, checks=run.checks + 1)
