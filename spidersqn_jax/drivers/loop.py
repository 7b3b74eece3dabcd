"""The compiled loop of `minimize`: a full evaluation, then batch steps until the next is due.

The driver reads from the optimizer's state when a refresh is due, so the inner loop has no branch,
and the refresh's gradient serves the stopping test too. Under `vmap`, lanes wait for each other
at the end of an epoch and share one pass over the data.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from spidersqn_jax.drivers import objective, packing, progress
from spidersqn_jax.drivers.meshes import with_auto_axes
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.sampling import Rows
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import safeguard
from spidersqn_jax.transforms.auto.online import OnlineAutoState
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.estimators import EstimatorState
from spidersqn_jax.transforms.gradients import Cue
from spidersqn_jax.transforms.inspection import find
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.online import OnlineSpiderState
from spidersqn_jax.transforms.sdlbfgs import SdLBFGSState
from spidersqn_jax.transforms.vectors import Tree

RUNNING = -1
# An optimizer with no refresh is checked after this many passes' worth of batches.
CHECK_PERIOD = 4
# An epoch of auto_spider_sqn ends once its estimate is this share of tol: what is left is error.
EARLY_CHECK = 0.4
# The history's length is a power of two in this range, so most budgets share a compiled program.
HISTORY_SIZES = (2**10, 2**16)
OUR_STATES = (EstimatorState, OnlineSpiderState, SdLBFGSState)
LINE_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a compiled program depends on, besides shapes."""

    loss_fn: objective.LossFn
    optimizer: optax.GradientTransformation
    batch_size: int
    chunk_size: int
    history_size: int
    progress: bool


class Inputs(NamedTuple):
    """What may change without compiling again."""

    rows: Rows
    key: Any
    max_passes: Any
    tol: Any


class Position(NamedTuple):
    """What batch steps change."""

    params: Tree
    state: optax.OptState
    cursor: jax.Array  # the sampler's
    steps: jax.Array
    batches: jax.Array  # evaluations of the loss on a batch
    step_cost: jax.Array  # the most that one step has made


class Checked(NamedTuple):
    params: Tree
    value: jax.Array
    grad_norm: jax.Array


class Run(NamedTuple):
    """All that a run needs to go on, between two epochs."""

    position: Position
    best: Checked
    history: jax.Array  # a row of passes, value and gradient norm for each check
    checks: jax.Array  # entries in the history
    full_passes: jax.Array
    status: jax.Array


def start(plan: Plan, inputs: Inputs, params: Tree, state: optax.OptState | None) -> Run:
    """A run before its first evaluation."""
    params = vectors.cast_like(params, params)
    state = plan.optimizer.init(params) if state is None else state
    status = jnp.int32(RUNNING)
    if _is_split(plan, inputs.rows):
        probe = functools.partial(objective.sums_over_rows, plan.loss_fn)
        is_sum = with_auto_axes(probe, params, inputs.rows, inputs.key)
        status = jnp.where(is_sum, Status.NOT_A_MEAN.value, status).astype(jnp.int32)
    unknown = vectors.scalar(jnp.inf, params)
    return Run(
        position=Position(
            params,
            state,
            jnp.uint32(0),
            jnp.int32(0),
            jnp.int32(0),
            jnp.int32(0 if _is_whole(plan, inputs.rows) else 2),
        ),
        best=Checked(params, unknown, unknown),
        history=jnp.zeros((plan.history_size, 3), unknown.dtype),
        checks=jnp.int32(0),
        full_passes=jnp.int32(0),
        status=status,
    )


def advance(plan: Plan, inputs: Inputs, run: Run, until_check: Any = None) -> Run:
    """Go on until the run ends, or has made `until_check` full evaluations."""

    def unfinished(run: Run) -> jax.Array:
        return (run.status == RUNNING) & (until_check is None or run.checks < until_check)

    def epochs(inputs: Inputs, loss_fn: objective.LossFn, run: Run) -> Run:
        epoch = functools.partial(_epoch, dataclasses.replace(plan, loss_fn=loss_fn), inputs)
        return lax.while_loop(unfinished, epoch, run)

    params, state = run.position[:2]
    # Any other optimizer may treat the leaves differently.
    if isinstance(state, AutoState) and packing.is_worthwhile(params):
        loop = lambda inputs, run: packing.run_packed(
            functools.partial(epochs, inputs), plan.loss_fn, run.position.params, run
        )
    else:
        loop = lambda inputs, run: epochs(inputs, plan.loss_fn, run)
    return with_auto_axes(loop, inputs, run, like=run)


def finish(plan: Plan, inputs: Inputs, run: Run) -> tuple[Result, jax.Array]:
    """The result, and how many entries of its history are real."""
    entries = jnp.minimum(run.checks, plan.history_size)
    real = jnp.arange(plan.history_size) < entries
    history = History(*jnp.where(real[:, None], run.history, run.history[entries - 1][None]).T)
    passes = _passes(plan, inputs, run.full_passes, run.position)
    if plan.progress:
        jax.debug.callback(progress.close, passes)
    return Result(*run.best, passes, run.status, history, run.position.state), entries


def _epoch(plan: Plan, inputs: Inputs, run: Run) -> Run:
    """Check the current point on all the data, and unless that ends the run, step on."""
    here = run.position
    value, grad, cost = _evaluate(plan, inputs, here)
    run = run._replace(full_passes=run.full_passes + cost)
    checked = Checked(here.params, value, vectors.norm(grad))

    def affordable(position: Position) -> jax.Array:
        """Whether the budget covers one more step, and the check that must follow it."""
        after = position._replace(batches=position.batches + position.step_cost)
        return _passes(plan, inputs, run.full_passes + 1, after) <= inputs.max_passes

    first_step = lambda: _step(plan, inputs, here, (value, grad))
    guards = find(here.state, SafeguardState)
    if guards:
        # The safeguard judges the point in this step, which costs no evaluation.
        position = first_step()
        run = _judge(inputs, run, checked, affordable(here), find(position.state, SafeguardState))
    else:
        run = _judge(inputs, run, checked, affordable(here), guards)
        position = run_if(run.status == RUNNING, first_step, here)
    run = _record(plan, inputs, run, _passes(plan, inputs, run.full_passes, here), checked)

    def between_checks(position: Position) -> jax.Array:
        due = _check_due(plan, inputs, position.state, position.steps - here.steps)
        return (run.status == RUNNING) & ~due & affordable(position)

    position = lax.while_loop(between_checks, lambda at: _step(plan, inputs, at, None), position)
    return run._replace(position=position)


def _evaluate(plan: Plan, inputs: Inputs, here: Position) -> tuple[jax.Array, Tree, jax.Array]:
    """The full loss and gradient, and the passes that they cost."""

    def compute() -> tuple[jax.Array, Tree]:
        return objective.full_value_and_grad(
            plan.loss_fn, here.params, inputs.rows, inputs.key, plan.chunk_size
        )

    searches = find(here.state, optax.ScaleByZoomLinesearchState)
    if not searches or plan.batch_size < inputs.rows.count or objective.takes_key(plan.loss_fn):
        return *compute(), jnp.int32(1)
    # A line search on all the data has evaluated the point that it chose.
    known = vectors.scalar(searches[0].value, here.params), vectors.widen(searches[0].grad)
    missing = ~jnp.isfinite(known[0]) | (here.steps == 0)
    return *run_if(missing, compute, known), missing.astype(jnp.int32)


def _step(
    plan: Plan, inputs: Inputs, at: Position, full: tuple[jax.Array, Tree] | None
) -> Position:
    """One update. `full` is the full loss and gradient here, for the first step of an epoch."""
    rows, params = inputs.rows, at.params
    seed = jnp.resize(jax.random.key_data(inputs.key), (2,))
    guarded = bool(find(at.state, SafeguardState))
    if _is_whole(plan, rows):
        batch, cursor = rows.chunk(0, rows.per_shard), at.cursor
    else:
        batch, cursor = (rows.sweep if guarded else rows.sample)(seed, at.cursor, plan.batch_size)
    # The chunks of a full evaluation take the keys from 0 up, and the steps those from -1 down.
    value_fn = objective.on_batch(plan.loss_fn, params, batch, inputs.key, ~at.steps)
    if full is not None and (_is_whole(plan, rows) or guarded):
        (value, grad), cost, cursor = full, 0, at.cursor
    else:
        (value, grad), cost = jax.value_and_grad(value_fn)(params), 1
    grads = vectors.cast_like(grad, params)
    extra = {"value": value, "grad": grads, "value_fn": value_fn}
    if find(at.state, OUR_STATES):  # Optax's line searches refuse arguments that they don't know
        extra |= {
            "full_value_fn": objective.on_all_rows(
                plan.loss_fn, params, rows, inputs.key, plan.chunk_size
            ),
            "batch_fraction": plan.batch_size / rows.count,
            "cue": Cue(False, grads) if full is None else Cue(True, grads, *full),
        }
    update = optax.with_extra_args_support(plan.optimizer).update
    updates, state = update(grads, at.state, params, **extra)
    step_cost = jnp.int32(cost + count_evaluations(state))
    return Position(
        params=optax.apply_updates(params, updates),
        state=vectors.cast_like(state, at.state),
        cursor=cursor,
        steps=at.steps + 1,
        batches=at.batches + step_cost,
        step_cost=jnp.maximum(step_cost, at.step_cost),
    )


def _check_due(plan: Plan, inputs: Inputs, state: optax.OptState, steps: jax.Array) -> jax.Array:
    rows, estimators = inputs.rows, find(state, EstimatorState)
    flags = [part.refresh_due for part in estimators]
    if find(state, SafeguardState):  # the paper's methods keep their period
        flags += [vectors.norm([part.estimate for part in estimators]) < EARLY_CHECK * inputs.tol]
    if flags:
        return jnp.array(flags).any()
    return steps >= (1 if _is_whole(plan, rows) else CHECK_PERIOD * rows.count // plan.batch_size)


def _judge(inputs: Inputs, run: Run, new: Checked, affordable: jax.Array, guards: list[Any]) -> Run:
    """Keep the best point, and decide whether the run ends here."""
    first = run.checks == 0
    finite = jnp.isfinite(new.value) & jnp.isfinite(new.grad_norm)
    flat = finite & (new.grad_norm <= inputs.tol)
    if guards:
        better = finite & jnp.array([guard.accepted for guard in guards]).all()
        stalled = jnp.array([safeguard.stalled(guard) for guard in guards]).all()
        failed = first & ~finite
    else:
        # A flat spot above the start is a plateau that the run has strayed onto.
        bar = jnp.where(flat & ~first, run.history[0, 1], run.best.value)
        better = finite & (new.value <= bar + 4 * jnp.finfo(bar.dtype).eps * jnp.abs(bar))
        stalled, failed = flat, ~finite
    status = jnp.int32(RUNNING)
    for applies, outcome in [  # later rows take precedence
        (~affordable, Status.MAX_PASSES),
        (stalled, Status.STALLED),
        (flat & better, Status.CONVERGED),
        (failed, Status.NON_FINITE),
    ]:
        status = jnp.where(applies, jnp.int32(outcome), status)
    return run._replace(best=optax.tree.where(better | first, new, run.best), status=status)


def _record(plan: Plan, inputs: Inputs, run: Run, passes: jax.Array, checked: Checked) -> Run:
    entry = passes, checked.value, checked.grad_norm
    if plan.progress:
        jax.debug.callback(progress.report, passes, inputs.max_passes, *entry[1:])
    slot = jnp.minimum(run.checks, plan.history_size - 1)
    history = lax.dynamic_update_index_in_dim(run.history, jnp.stack(entry), slot, 0)
    return run._replace(history=history, checks=run.checks + 1)


def _passes(plan: Plan, inputs: Inputs, full_passes: jax.Array, at: Position) -> jax.Array:
    rows = inputs.rows
    probe = objective.probe_rows(rows) / rows.count if _is_split(plan, rows) else 0
    batches = vectors.scalar(at.batches, at.params)
    return full_passes.astype(batches.dtype) + batches * (plan.batch_size / rows.count) + probe


def count_evaluations(state: optax.OptState) -> Any:
    """How often the last update called `value_fn`."""
    counts = [part.evaluations for part in find(state, OUR_STATES)]
    counts += [part.info.num_linesearch_steps for part in find(state, LINE_SEARCHES)]
    return sum(counts) + len(find(state, OnlineAutoState))  # which makes one call every time


def _is_whole(plan: Plan, rows: Rows) -> bool:
    """Whether a batch is all the data."""
    return plan.batch_size == rows.count


def _is_split(plan: Plan, rows: Rows) -> bool:
    """Whether the loss ever sees part of the data, so that a sum would be a mistake."""
    return min(plan.batch_size, plan.chunk_size) < rows.count
