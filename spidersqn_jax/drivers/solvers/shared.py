"""What every solver does: draw a batch, take a step, and ask the convergence test."""

import jax
import optax

from spidersqn_jax.data.samplers import Sampler
from spidersqn_jax.drivers.run import RUNNING, Position, RunState, Task, passes
from spidersqn_jax.problem.full_value import full_value
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import convergence
from spidersqn_jax.transforms.auto.convergence import Goal, Progress
from spidersqn_jax.transforms.auto.distance import Checked
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn, unmasked
from spidersqn_jax.transforms.vectors import Tree


def draw(task: Task, at: Position, sampler: Sampler) -> tuple[ValueFn, jax.Array]:
    """The loss on the next batch, and the cursor after it."""
    objective, rows = task.objective, task.objective.rows
    if task.batch_fraction == 1:
        batch, cursor = rows.chunk(0, rows.per_shard), at.cursor
    else:
        batch, cursor = sampler(rows, objective.seed, at.cursor, objective.form.batch_size)
    return objective.on_batch(at.params, batch, at.key_index), cursor


def our_arguments(task: Task, at: Position, known: Precomputed) -> dict[str, Tree]:
    """Those of `update` that only our own transformations take."""
    return {
        "full_value_fn": unmasked(lambda x: full_value(task.objective, x), at.params),
        "batch_fraction": task.batch_fraction,
        "precomputed": known,
    }


def moved(
    at: Position, updates: optax.Updates, state: optax.OptState, cursor: jax.Array, cost: jax.Array
) -> Position:
    """After a step that evaluated the loss on a batch `cost` times."""
    params = vectors.cast_like(vectors.add(at.params, updates), at.params)
    counts = at.steps + 1, at.batches + cost, xp.maximum(cost, at.step_cost)
    return Position(params, state, cursor, *counts, at.face)


def budget(task: Task, run: RunState) -> jax.Array:
    """The test's. Under `vmap` a lane that has ended gets none, so it holds up no others."""
    left = task.max_passes - task.objective.needs_cross_check - _stepping(task, run)
    return xp.where(run.status == RUNNING, left, 0)


def test_apart(
    task: Task,
    run: RunState,
    before: Checked,
    at: Checked,
    grad: optax.Updates,
    verdict: tuple[jax.Array, jax.Array],
    strict: bool,
) -> RunState:
    """The convergence test, for an optimizer that does not make it by itself.

    The `verdict` is whether `at` has become the best point, and whether the run has stalled.
    """
    assert run.test is not None
    elapsed = _stepping(task, run) - run.test.schedule.stepping
    best_grad = vectors.where(verdict[0], grad, run.test.slope)
    progress = Progress(at, grad, before, run.best, best_grad, *verdict, elapsed)
    goal = Goal(task.tol, budget(task, run), steers=False, strict=strict)
    test, jump = convergence.check(run.test, task.evaluator, goal, progress)
    params = vectors.where(jump.found, jump.point, run.position.params)
    return run._replace(
        position=run.position._replace(params=params),
        test=test,
        due=run.due | jump.found,
        last=run.last and run.last._replace(unused=~jump.found),
    )


def _stepping(task: Task, run: RunState) -> jax.Array:
    return passes(task, run._replace(test=None), run.position)
