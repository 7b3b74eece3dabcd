"""What every solver does: draw a batch, take a step, and ask the convergence test."""

import jax
import optax

from spidersqn_jax.data.samplers import Sampler
from spidersqn_jax.drivers.run import RUNNING, Checked, Position, RunState, Task, passes
from spidersqn_jax.newton import solver
from spidersqn_jax.newton.interfaces import Goal, Point
from spidersqn_jax.newton.stopping import PLAIN_TOL, Verdict
from spidersqn_jax.problem.full_value import full_value
from spidersqn_jax.transforms import packing, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn, unmasked
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# Another optimizer is first tested after so many passes, unless its gradient is small before.
FIRST_TEST = 16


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
    return Position(params, state, cursor, *counts)


def budget(task: Task, run: RunState) -> jax.Array:
    """The solver's. Under `vmap` a lane that has ended gets none, so it holds up no others."""
    left = task.max_passes - task.objective.needs_cross_check - _stepping(task, run)
    return xp.where(run.status == RUNNING, left, 0)


def test_apart(
    task: Task, run: RunState, at: Checked, grad: optax.Updates, best: jax.Array
) -> RunState:
    """The convergence test for an optimizer that does not make it, if `at` is its `best` point."""
    old, stepping = run.newton, _stepping(task, run)
    assert old is not None
    inward = lambda tree: packing.in_form(tree, old.at.params)
    oracle, goal = task.oracle.taking(old.at.params, at.params), Goal(task.tol, budget(task, run))
    test = lambda: solver.test(old, Point(inward(at.params), at.value, inward(grad)), oracle, goal)
    due = (at.grad_norm <= PLAIN_TOL) | (stepping >= FIRST_TEST)
    due &= best & (old.passes <= FIRST_TEST / 2 + stepping / 2)
    new = run_if(due, test, old._replace(verdict=xp.int32(Verdict.FAR)))
    jumps = due & (new.progress.saddle_value == at.value) & ~new.has_ended
    end = vectors.cast_like(packing.in_form(new.search.end, at.params), at.params)
    return run._replace(
        position=run.position._replace(params=vectors.where(jumps, end, run.position.params)),
        newton=new,
        due=run.due | jumps,
        last=run.last and run.last._replace(unused=run.last.unused & ~jumps),
    )


def verdicts(run: RunState) -> tuple[jax.Array, jax.Array]:
    """Whether the solver has found the run converged, and stalled."""
    assert run.newton is not None
    verdict = run.newton.verdict
    return verdict == Verdict.CONVERGED.value, verdict > Verdict.NON_FINITE.value


def _stepping(task: Task, run: RunState) -> jax.Array:
    return passes(task, run._replace(newton=None), run.position)
