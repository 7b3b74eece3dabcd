"""Whose checkpoint a folder holds, and how a run of `minimize` is taken up from it."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spidersqn_jax import methods
from spidersqn_jax.checkpoints import identity
from spidersqn_jax.checkpoints.identity import Facts, Identity
from spidersqn_jax.checkpoints.store import Checkpoints
from spidersqn_jax.data import batches, digests, meshes
from spidersqn_jax.data.rows import Batch
from spidersqn_jax.drivers import frozen
from spidersqn_jax.drivers.adapter import Adapter
from spidersqn_jax.drivers.fitting import Fit
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import RUNNING
from spidersqn_jax.inspection import find
from spidersqn_jax.newton.stopping import PLAIN_TOL
from spidersqn_jax.problem import form, tracing
from spidersqn_jax.problem.graph import Graph, Values
from spidersqn_jax.problem.loss import Loss, shapes_of
from spidersqn_jax.problem.penalty import penalty_digests
from spidersqn_jax.problem.programs import program
from spidersqn_jax.transforms import gradients, vectors
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.vectors import Tree

# Far from zero, so that a weight decay shows beside the gradient.
PROBE_POINT = 100.0
PROBE_STEPS = 3
# Format 1 knew a problem by its loss on this many rows.
FORMAT_1_ROWS = 16


def _identify(
    driver: str, adapter: Adapter, params: optax.Params, loss: Loss, traced: tuple[Graph, Values]
) -> Identity:
    """What both drivers record of a run."""
    step = tracing.trace(functools.partial(_one_step, adapter), shapes_of(params))
    method, behind = methods.describe(adapter.optimizer), False
    if not method:
        length, behind = _probe(adapter)(params)
        method = {"steps on a quadratic": float(length)}
    return Identity(
        facts={"driver": driver, "method": method, "args": _digest(loss.arrays)},
        traces={
            "the loss": identity.of_digest(traced[0].digest),
            "an array that the loss reads": _digest(traced[1]),
            "the optimizer": identity.of_digest(step[0].digest),
            "an array that the optimizer reads": _digest(step[1]),
        },
        since_format_4=("method",) if behind else (),
    )


def _near_start(loss: Loss, params: optax.Params, batch: Batch, key: jax.Array) -> list[float]:
    """The loss and its gradient norm on `batch`, a little way from `params`."""
    mesh = meshes.auto_mesh((params, batch, loss.arrays))
    traced, constants = loss.trace(params, batch, key, mesh)
    return list(
        map(float, _near_start_program(traced)(traced, constants, params, batch, key, loss.arrays))
    )


def open_stream(
    folder: str | os.PathLike[str],
    adapter: Adapter,
    params: optax.Params,
    loss: Loss,
    key: jax.Array,
    like: Batch,
    batch_size: int | None,
) -> Checkpoints:
    """The loss is tried on made-up rows. The stream's own are compared as they are read."""
    rows = batches.made_up(like)
    traced = loss.trace(params, rows, key, meshes.auto_mesh((params, loss.arrays)))
    known = _identify("minimize_stream", adapter, params, loss, traced)
    value, grad_norm = _near_start(loss, params, rows, key)
    facts: Facts = {
        "row shapes": batches.layout(like)[1],
        "key": identity.of_key(key),
        "the loss on made-up rows near the start": value,
        "its gradient norm": grad_norm,
        "batch_size": batch_size,
    }
    return Checkpoints(folder, known._replace(facts=known.facts | facts))


@contextlib.contextmanager
def resumed(
    folder: str | os.PathLike[str],
    fit: Fit,
    adapter: Adapter,
    loss: Loss,
    state: optax.OptState | None,
    batch: int,
    chunk: int,
) -> Iterator[Checkpoints]:
    """The store of a fit that has not begun, which then goes on from its last checkpoint."""
    with contextlib.ExitStack() as stack:
        with jax.transfer_guard("allow"):  # to ask for a checkpoint is to ask for its transfers
            store = stack.enter_context(_open_fit(folder, fit, adapter, loss, state, batch))
            _resume(store, fit, loss, chunk)
        yield store


def _open_fit(
    folder: str | os.PathLike[str],
    fit: Fit,
    adapter: Adapter,
    loss: Loss,
    state: optax.OptState | None,
    batch: int,
) -> Checkpoints:
    """For a fit whose batches were asked to have `batch` rows."""
    objective, params = fit.task.objective, fit.run.position.params
    rows = objective.rows
    traced = objective.form.graph(rows.count), objective.constants[rows.count]
    known = _identify("minimize", adapter, params, loss, traced)
    facts: Facts = {
        "rows": rows.count,
        "batch_size": min(batch, rows.count),
        "key": identity.of_key(objective.key),
        "the data": _digest(rows.data),
        "the start": identity.of_point(params),
        "the starting state": _digest(jax.tree.map(jnp.asarray, state)),
    }

    if state is not None:
        known = known._replace(since_format_4=(*known.since_format_4, "the starting state"))
    if loss.frozen:
        facts[frozen.FACT] = loss.frozen
    if limits := objective.constraints:
        facts |= {"bounds": _digest((limits.lower, limits.upper)), "l1": _digest(limits.l1)}
    if limits and limits.penalty:
        facts["the penalty"] = _digest(jax.tree.leaves(limits.penalty))
        known.traces["the penalty's code"] = list(map(identity.of_digest, penalty_digests(limits)))

    def format_1() -> Facts:
        spread = np.linspace(0, rows.per_shard - 1, FORMAT_1_ROWS).astype(np.uint32)
        take = program(
            lambda rows: meshes.with_auto_axes(lambda r: r.take(np.tile(spread, r.shards)), rows)
        )
        value, grad_norm = _near_start(loss, params, take(rows), objective.key)
        return {
            "batch_size": rows.round_up(batch),
            "the loss on a few rows near the start": value,
            "its gradient norm": grad_norm,
        }

    return Checkpoints(folder, known._replace(facts=known.facts | facts, format_1=format_1))


def _resume(store: Checkpoints, fit: Fit, loss: Loss, chunk_size: int) -> None:
    """Take up the last checkpoint, if there is one and its best point has its value today."""
    ours = fit.snapshot()
    # A checkpoint that does not say whether a check is due leaves that to the optimizer's state.
    ours["run"] = ours["run"]._replace(due=ours["run"].due & False)
    if (saved := store.restore(ours, ours["run"].best.params)) is None:
        return
    run, tol = saved["run"], fit.task.tol
    value, grad_norm = map(float, fit.measure(run.best.params))
    start = float(np.asarray(run.history)[0, 1])
    same = lambda x: identity.same_value(float(run.best.value), x, start, run.best.params)
    if not same(value):
        if store.format == 1 and same(_mean_of_chunks(fit, loss, run.best.params, chunk_size)):
            return fit.begin(run.best.params, None)
        store.refuse(
            f"its best point had the loss {run.best.value:.7g}, but has {value:.7g} now. The "
            "loss or the data has changed or, for a loss with a key, chunk_size or the devices"
        )
    status = int(run.status)
    (old_budget, old_tol), (new_budget, new_tol) = saved["goal"], ours["goal"]
    other_rule = np.isnan(old_tol) != np.isnan(new_tol)
    more = old_budget < new_budget or old_tol > new_tol or other_rule
    tol = max(float(run.best.grad_norm), PLAIN_TOL) if tol is None else tol
    if status == Status.CONVERGED and not more and grad_norm > identity.NORM_SLACK * tol:
        return fit.begin(run.best.params, None)
    if more and status != Status.NON_FINITE:
        run = run._replace(status=0 * run.status + RUNNING)
    if run.newton and not run.newton.evaluations and fit.task.solver.solves_at_once(fit.task):
        # The checkpoint was made without the solver, which begins at the best point.
        run = run._replace(position=run.position._replace(params=run.best.params))
    fit.take_up(run)


def _digest(tree: Batch) -> str:
    return identity.of_digest(digests.digest(tree))


def _mean_of_chunks(fit: Fit, loss: Loss, params: optax.Params, chunk_size: int) -> float:
    """What runs of format 1 minimized, even where that was not the loss."""
    objective = fit.task.objective
    rows = objective.rows
    chunks, size, rest = form.partition(rows, chunk_size)

    @functools.partial(jax.jit, static_argnums=0, keep_unused=True)
    def term(length: int, *args: object) -> jax.Array:
        def evaluate(rows: Batch, index: jax.Array, params: optax.Params) -> jax.Array:
            key = jax.random.fold_in(objective.key, index)
            return loss(params, rows.chunk(index * size, length), key, loss.arrays)

        return meshes.with_auto_axes(evaluate, *args) * (length / rows.per_shard)

    lengths = [size] * chunks + [rest] * bool(rest)
    return sum(float(term(length, rows, i, params)) for i, length in enumerate(lengths))


def _one_step(adapter: Adapter, params: optax.Params) -> tuple[optax.Updates, optax.OptState]:
    return _step_on_quadratic(adapter, params, adapter.init(params))


def _step_on_quadratic(
    adapter: Adapter, point: optax.Params, state: optax.OptState
) -> tuple[optax.Updates, optax.OptState]:
    value_fn = lambda p: sum(jnp.sum(x**2) for x in jax.tree.leaves(p)) / PROBE_POINT
    value, grad = jax.value_and_grad(value_fn)(point)
    return adapter.update(point, state, value, grad, value_fn, full_value_fn=value_fn)


@functools.lru_cache(maxsize=16)
def _probe(adapter: Adapter) -> Callable[[optax.Params], Tree]:
    """The length of the optimizer's first steps, which outlasts a change in how it is traced.

    Also whether a method of ours in it has other transforms in front.
    """

    def path(params: optax.Params) -> Tree:
        # It reads the params, or else it would not run on their devices.
        point = jax.tree.map(lambda x: 0 * x + PROBE_POINT, vectors.widen(params))
        state, length = adapter.init(point), vectors.scalar(0, params)
        for _ in range(PROBE_STEPS):
            updates, state = _step_on_quadratic(adapter, point, state)
            point, length = optax.apply_updates(point, updates), length + vectors.norm(updates)
        return length, jnp.array([x.calls > 0 for x in find(state, Front)]).any()

    return program(lambda params: meshes.with_auto_axes(path, params))


@functools.lru_cache(maxsize=16)
def _near_start_program(kind: Graph) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def measure(
        traced: Graph, constants: Values, params: optax.Params, *rest: Batch
    ) -> tuple[jax.Array, jax.Array]:
        # At zero, where runs often start, many losses agree.
        point = vectors.cast_like(jax.tree.map(lambda x: x + (3 + x.size) ** -0.5, params), params)
        value, grad = gradients.value_and_grad(
            lambda p: traced(constants, (p, rest))[0], point, point
        )
        return value, vectors.norm(grad)

    return program(lambda *args: meshes.with_auto_axes(measure, *args))
