"""The loop of `minimize`: a check on all the rows, then batch steps until the next is due.

The solver says in advance when that is, so the steps have no branch, and the refresh's gradient
serves the stopping test too. Under `vmap`, lanes wait for each other at the end of an epoch and
share one pass over the data.
"""

import math

import jax
import optax

from spidersqn_jax.data import meshes
from spidersqn_jax.drivers import progress
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import RUNNING, Checked, Position, RunState, Task, affordable, passes
from spidersqn_jax.transforms import backend, packing, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import project
from spidersqn_jax.transforms.lanes import run_if


def start(task: Task, params: optax.Params, state: optax.OptState | None) -> RunState:
    """A run before its first check."""
    objective, solver = task.objective, task.solver
    params = meshes.with_auto_axes(project, objective.constraints, params, like=params)
    zero = xp.int32(0)
    state = solver.init(params) if state is None else vectors.cast_like(state, state)
    unknown, step_cost = vectors.scalar(math.inf, params), 0 if task.batch_fraction == 1 else 2
    run = RunState(
        position=Position(params, state, xp.uint32(0), zero, zero, xp.int32(step_cost)),
        best=Checked(params, unknown, unknown),
        history=xp.zeros((task.history_size, 3), unknown.dtype),
        checks=zero,
        full_passes=xp.int32(objective.setup_passes),
        status=xp.int32(Status.NOT_A_MEAN if objective.form.refused else RUNNING),
        due=xp.array(True),
        newton=solver.start_newton(task, params) if objective.form.plan else None,
        last=None,
    )
    return solver.start(run)


def run_to_end(task: Task, run: RunState) -> RunState:
    epoch = lambda run: steps(task, check(task, run))
    return backend.while_loop(lambda run: run.status == RUNNING, epoch, run)


def check(task: Task, run: RunState) -> RunState:
    """Evaluate the loss on all the rows, keep the best point, and decide whether the run ends."""
    here, status = run.position, xp.int32(RUNNING)
    run, at, verdict = task.solver.check(task, run)
    for applies, outcome in [  # later rows take precedence
        (~affordable(task, run, here), Status.MAX_PASSES),
        (verdict.stalled, Status.STALLED),
        (verdict.converged, Status.CONVERGED),
        (verdict.failed, Status.NON_FINITE),
    ]:
        status = xp.where(applies, outcome.value, status)
    run = run._replace(status=status)
    return _record(task, _cross_check(task, run) if task.objective.needs_cross_check else run, at)


def steps(task: Task, run: RunState, most: int | None = None) -> RunState:
    """Until a check is due, or for at `most` so many."""
    solver, origin, going = task.solver, run.position.steps, run.status == RUNNING
    if not solver.longest_epoch(task):
        return run._replace(due=xp.array(True))
    run = solver.begin_epoch(task, run)
    due = lambda at: run.due | solver.check_due(task, at) | ~affordable(task, run, at)
    more = lambda at: going & ~due(at) & (most is None or at.steps - origin < most)
    position = backend.while_loop(more, lambda at: solver.step(task, run, at), run.position)
    return run._replace(position=position, due=due(position))


def outcome(task: Task, run: RunState) -> tuple[jax.Array, optax.OptState]:
    """The passes, and the state as the user's optimizer has it."""
    return passes(task, run, run.position), task.solver.report(task, run)


def pack(task: Task, params: optax.Params, run: RunState) -> RunState:
    """As `task.packed(params)` wants it."""
    return packing.pack(run, params)


def unpack(task: Task, params: optax.Params, run: RunState) -> RunState:
    return packing.unpack(run, params, start(task, params, None))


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
