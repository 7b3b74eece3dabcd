"""The loop of `minimize`: a check on all the rows, then batch steps until the next is due.

The solver says in advance when that is, so the steps have no branch, and the refresh's gradient
serves the stopping test too. Under `vmap`, lanes wait for each other at the end of an epoch and
share one pass over the data.
"""

import math

import jax
import optax

from spidersqn_jax.drivers import progress
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import (
    RUNNING,
    Evaluation,
    Position,
    RunState,
    Task,
    affordable,
    passes,
)
from spidersqn_jax.problem.full_value import full_value
from spidersqn_jax.transforms import backend, packing, vectors
from spidersqn_jax.transforms.auto import convergence
from spidersqn_jax.transforms.auto.convergence import ConvergenceState, Goal
from spidersqn_jax.transforms.auto.distance import PLAIN_TOL, Checked, checked
from spidersqn_jax.transforms.auto.transformation import room
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import project
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn, unmasked
from spidersqn_jax.transforms.lanes import run_if

# An optimizer with no refresh is checked after this many passes' worth of batches.
CHECK_PERIOD = 4


def start(task: Task, params: optax.Params, state: optax.OptState | None) -> RunState:
    """A run before its first check."""
    objective, solver, test, face = task.objective, task.solver, None, None
    params, zero = project(objective.constraints, params), xp.int32(0)
    if plan := objective.form.plan:
        basis, face = room(params, objective.constraints is not None, plan.form)
        test = convergence.start(params, basis)
    state = solver.init(params) if state is None else vectors.cast_like(state, state)
    unknown, step_cost = vectors.scalar(math.inf, params), 0 if task.batch_fraction == 1 else 2
    last = Evaluation(unknown, vectors.zeros(params), xp.array(False))
    return RunState(
        position=Position(params, state, xp.uint32(0), zero, zero, xp.int32(step_cost), face),
        best=Checked(params, unknown, unknown),
        history=xp.zeros((task.history_size, 3), unknown.dtype),
        checks=zero,
        full_passes=xp.int32(objective.setup_passes),
        status=xp.int32(Status.NOT_A_MEAN if objective.form.refused else RUNNING),
        due=xp.array(True),
        test=test,
        last=None if solver.judges_points else last,
    )


def run_to_end(task: Task, run: RunState) -> RunState:
    epoch = lambda run: steps(task, check(task, run))
    return backend.while_loop(lambda run: run.status == RUNNING, epoch, run)


def check(task: Task, run: RunState) -> RunState:
    """Evaluate the loss on all the rows, keep the best point, and decide whether the run ends."""
    here, solver, old = run.position, task.solver, run
    value, grad, cost = _evaluate(task, here)
    run = run._replace(full_passes=run.full_passes + cost)
    at, first = checked(task.objective.constraints, here.params, value, grad), run.checks == 0
    finite = xp.isfinite(at.value) & xp.isfinite(at.grad_norm)
    flat = finite & (at.grad_norm <= (PLAIN_TOL if task.tol is None else task.tol))
    if solver.judges_points:
        position, test = _step(task, run, here, (value, grad))
        run = run._replace(position=position, test=test, due=_check_due(task, run, position))
        (better, stalled), failed = solver.verdict(position.state), first & ~finite
    else:
        run = run._replace(last=Evaluation(value, grad, xp.array(True)), due=xp.array(False))
        # A flat spot above the start is a plateau that the run has strayed onto.
        bar = xp.where(flat & ~first, run.history[0, 1], run.best.value)
        better = finite & (at.value <= bar + 4 * xp.finfo(bar.dtype).eps * xp.abs(bar))
        stalled, failed = flat & ~better, ~finite
    run = run._replace(best=vectors.where(better | first, at, run.best))
    if run.test and not solver.steers:
        run = _test_convergence(task, run, old, at, grad, better, stalled & solver.judges_points)
    converged = flat & better
    if run.test:
        stalled = (run.test.cause > 0) | (stalled & (not solver.judges_points))
        converged = run.test.converged if task.tol is None else converged
    status = xp.int32(RUNNING)
    for applies, outcome in [  # later rows take precedence
        (~affordable(task, run, here), Status.MAX_PASSES),
        (stalled, Status.STALLED),
        (converged, Status.CONVERGED),
        (failed, Status.NON_FINITE),
    ]:
        status = xp.where(applies, outcome.value, status)
    run = run._replace(status=status)
    return _record(task, _cross_check(task, run) if task.objective.needs_cross_check else run, at)


def steps(task: Task, run: RunState, most: int | None = None) -> RunState:
    """Until a check is due, or for at `most` so many."""
    origin, going = run.position, run.status == RUNNING
    due = lambda at: run.due | _check_due(task, run, at)
    position, last = origin, run.last
    if last:
        first_step = lambda: _step(task, run, origin, (last.value, last.grad))[0]
        position = run_if(going & last.unused & affordable(task, run, origin), first_step, origin)
    if task.solver.takes_batch_steps(task.batch_fraction):
        more = lambda at: going & ~due(at) & (most is None or at.steps - origin.steps < most)
        position = backend.while_loop(more, lambda at: _step(task, run, at, None)[0], position)
    last = last and last._replace(unused=xp.array(False))
    return run._replace(position=position, due=due(position), last=last)


def outcome(task: Task, run: RunState) -> tuple[jax.Array, optax.OptState]:
    """The passes, and the state as the user's optimizer has it."""
    stalled, converged = (run.status == x.value for x in (Status.STALLED, Status.CONVERGED))
    at, plan, limited = run.position, task.objective.form.plan, bool(task.objective.constraints)
    parts, form = (at.state, run.test, at.face), plan.form if plan else None
    return passes(task, run, at), task.solver.to_report(parts, form, limited, stalled, converged)


def pack(task: Task, params: optax.Params, run: RunState) -> RunState:
    """As `task.packed(params)` wants it."""
    return packing.pack(run, params) if task.packs(params) else run


def unpack(task: Task, params: optax.Params, run: RunState) -> RunState:
    return packing.unpack(run, params, start(task, params, None)) if task.packs(params) else run


def _evaluate(task: Task, here: Position) -> tuple[jax.Array, optax.Updates, jax.Array]:
    """The full loss and gradient, and the passes that they cost."""
    compute = lambda: task.evaluator.value_and_grad(here.params)
    last = task.solver.last_evaluation(here.state)
    if last is None or task.batch_fraction < 1 or task.objective.takes_key:
        return *compute(), xp.int32(1)
    known = vectors.scalar(last[0], here.params), vectors.widen(last[1])
    missing = ~xp.isfinite(known[0]) | (here.steps == 0)
    return *run_if(missing, compute, known), missing.astype(xp.int32)


def _step(
    task: Task, run: RunState, at: Position, full: tuple[jax.Array, optax.Updates] | None
) -> tuple[Position, ConvergenceState | None]:
    """One update. `full` is the full loss and gradient here, for the first step of an epoch."""
    objective, solver, evaluator, params = task.objective, task.solver, task.evaluator, at.params
    # The chunks of a full evaluation take the keys from 0 up, and the steps those from -1 down.
    index, whole, previous = ~at.steps, task.batch_fraction == 1, None

    def draw() -> tuple[ValueFn, jax.Array]:
        rows, size = objective.rows, objective.form.batch_size
        if whole:
            return objective.on_batch(params, rows.chunk(0, rows.per_shard), index), at.cursor
        batch, cursor = solver.sampler(rows, objective.seed, at.cursor, size)
        return objective.on_batch(params, batch, index), cursor

    value_fn: ValueFn = lambda point: draw()[0](point)
    if full is not None and (whole or solver.judges_points):
        (value, grad), cost, cursor = full, 0, at.cursor
    elif solver.is_default:
        both = evaluator.batch_gradients(params, solver.last_point(at.state), at.cursor, index)
        (value, grad, previous, cursor), cost = both, 1
    else:
        value_fn, cursor = draw()
        (value, grad), cost = jax.value_and_grad(value_fn)(params), 1
    grads = vectors.cast_like(grad, params)
    updates, state, test, face = solver.update_with_test(
        params,
        (at.state, run.test, at.face),
        value,
        grads,
        value_fn,
        full_value_fn=unmasked(lambda x: full_value(objective, x), params),
        batch_fraction=task.batch_fraction,
        precomputed=Precomputed(grads, previous, full),
        limits=objective.constraints,
        oracle=evaluator,
        goal=full and _goal(task, run),
    )
    step_cost = cost + solver.evaluations(state)
    params, most = vectors.cast_like(vectors.add(params, updates), params), at.step_cost
    counts = at.steps + 1, at.batches + step_cost, xp.maximum(step_cost, most)
    return Position(params, state, cursor, *counts, face), test


def _check_due(task: Task, run: RunState, at: Position) -> jax.Array:
    due = task.solver.check_due(at.state, task.tol, task.objective.constraints)
    if due is None:
        period = 1 if task.batch_fraction == 1 else int(CHECK_PERIOD / task.batch_fraction)
        due = at.steps % min(period, 2**31 - 1) == 0
    return due | ~affordable(task, run, at)


def _goal(task: Task, run: RunState) -> Goal:
    """Under `vmap`, a lane that has ended gets no budget, and so asks the others for nothing."""
    stepping = passes(task, run._replace(test=None), run.position)
    budget = task.max_passes - task.objective.needs_cross_check - stepping
    budget = xp.where(run.status == RUNNING, budget, 0)
    return Goal(task.tol, budget, task.solver.steers, strict=task.solver.judges_points)


def _test_convergence(
    task: Task,
    run: RunState,
    old: RunState,
    at: Checked,
    grad: optax.Updates,
    accepted: jax.Array,
    stalled: jax.Array,
) -> RunState:
    """The default's test, for an optimizer that does not make it by itself."""
    assert run.test is not None
    oracle, goal = task.evaluator, _goal(task, run)
    elapsed = passes(task, run._replace(test=None), run.position) - run.test.schedule.stepping
    test, slope, _ = convergence.prepare(run.test, oracle, goal, at, grad, old.best, elapsed)
    test, jump = convergence.conclude(test, oracle, goal, run.best, grad, slope, accepted, stalled)
    params = vectors.where(jump.found, jump.point, run.position.params)
    return run._replace(
        position=run.position._replace(params=params),
        test=test,
        due=run.due | jump.found,
        last=run.last and run.last._replace(unused=~jump.found),
    )


def _cross_check(task: Task, run: RunState) -> RunState:
    """At the first and the last check, test that the loss is the mean that it was taken for."""
    best = run.best
    due = ((run.checks == 0) | (run.status != RUNNING)) & xp.isfinite(best.value)
    test = lambda: task.evaluator.passes_cross_check(best.params, best.value)
    status = xp.where(run_if(due, test, xp.array(True)), run.status, Status.NOT_A_MEAN.value)
    return run._replace(full_passes=run.full_passes + due, status=status)


def _record(task: Task, run: RunState, at: Checked) -> RunState:
    """In a full history, the newest entry replaces the last."""
    entry = passes(task, run, run.position), at.value, at.grad_norm
    if task.progress:
        jax.debug.callback(progress.report, entry[0], task.max_passes, *entry[1:])
    history = backend.with_row(
        run.history, xp.minimum(run.checks, task.history_size - 1), xp.stack(entry)
    )
    return run._replace(history=history, checks=run.checks + 1)
