"""`minimize`: its arguments and defaults, and the choice between the host's loop and `jit`."""

import dataclasses
import os
from collections.abc import Sequence

import chex
import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax import methods
from spidersqn_jax.checkpoints.store import saved_fact
from spidersqn_jax.data import host, varying
from spidersqn_jax.data.rows import Rows, rows_of
from spidersqn_jax.drivers import fitting, host_loop, options, resuming, threads
from spidersqn_jax.drivers.problem import form, objective, probes
from spidersqn_jax.drivers.problem.loss import Loss, LossFn, bind
from spidersqn_jax.drivers.results import Result
from spidersqn_jax.drivers.run import Task
from spidersqn_jax.drivers.solver import Solver, solver_for
from spidersqn_jax.drivers.stopping import Goal
from spidersqn_jax.transforms import arguments, constraint_arguments
from spidersqn_jax.transforms.constraint_arguments import Bounds
from spidersqn_jax.transforms.vectors import Tree

# The history's length is a power of two in this range, so most budgets share a compiled program.
HISTORY_SIZES = (2**10, 2**16)


@options.standard_promotion
def minimize(
    loss_fn: LossFn,
    params: Tree,
    data: Tree,
    *,
    args: Sequence[object] = (),
    callback: host_loop.Callback | None = None,
    optimizer: optax.GradientTransformation | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    max_passes: ArrayLike = 200,
    tol: ArrayLike | None = None,
    progress: bool = False,
    chunk_size: int | None = None,
    state: optax.OptState | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    bounds: Bounds | None = None,
    l1: Tree = None,
) -> Result:
    """Minimize `loss_fn(params, data)`.

    It works under `jax.jit`, `jax.vmap` and `jax.shard_map`. The loss is read anew at each call,
    and a call with an unchanged loss, the same optimizer and the same shapes does not compile
    again. After Ctrl-C or an error in the callback, the best point so far is the exception's
    attribute `result`.

    `result.params` and `result.value` have derivatives with respect to `args`, `l1`, `bounds`,
    dense data and what the loss closes over. They are NaN unless the run has converged.

    Args:
        loss_fn: `loss_fn(params, batch, *args)`, at best a plain, weighted or masked mean over the
            batch plus any penalty. Other losses are evaluated on all the rows at once. A loss with
            dropout is `loss_fn(params, batch, key, *args)`, with no default for the key.
        params: The starting point, a pytree of floating-point arrays.
        data: A pytree of arrays with a leading example axis. A leaf may be a pandas frame or
            series, sparse (SciPy or `BCOO`), sharded by rows, or a `numpy.memmap`, which stays on
            the host.
        args: Further arguments of the loss. Numbers and arrays in it are traced, so new values do
            not compile again. Booleans, strings and other objects are passed as they are.
        callback: `callback(at)` is called after each check, with `at.params`, `at.value`,
            `at.grad_norm` and `at.passes`. A true return ends the run with `STOPPED` and the best
            point. It does not work under `jit` or `vmap`.
        optimizer: Any Optax optimizer. The default is `auto_spider_sqn()`.
        key: Seeds the batches and the loss. The default is `jax.random.key(0)`.
        batch_size: Rows per step; at or above the number of rows, all of them. `auto_spider_sqn`
            cycles through the rows, and other optimizers draw them with replacement. The default
            grows with the data for `auto_spider_sqn`, is all the data for an optimizer with a
            line search, and is otherwise 256.
        max_passes: The budget, in evaluations of the loss on all the rows.
        tol: By default the run stops at the minimum, whatever the units: within a tenth of a
            standard error of it. A number stops it when the 2-norm of the full gradient is at
            most that. With `bounds` or `l1`, it is the norm of the least subgradient.
        progress: Show a bar on standard error. It needs the `cli` extra.
        chunk_size: Rows in one piece of a full evaluation. Lower it if activations do not fit.
        state: To go on from an earlier result with its curvature memory, pass `result.params`
            as `params`, `result.state` here, and the same optimizer.
        checkpoint: A folder in which to save the run as it goes, and from which the same call
            resumes it. It needs the `checkpoint` extra, and does not work under `jit` or `vmap`.
        bounds: `(lower, upper)`, each a number, an array or a prefix of the params' tree. None or
            infinity leaves a side open. A start outside is moved in, and the loss is evaluated
            only inside. Like `l1`, they are traced, and need the default optimizer.
        l1: A weight in the same forms, which adds `sum(l1 * abs(params))` to the objective and
            gives exact zeros. Give an intercept the weight 0.

    Returns:
        A `Result`, whose `value` and `grad_norm` are exact for its `params`. Check its `status`.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> result = sq.minimize(sq.losses.sigmoid_svm, jnp.zeros(40), data)
        >>> result.status == sq.Status.CONVERGED
        True
    """
    params = options.check_params(params)
    loss, rows = bind(loss_fn, args, params), rows_of(data)
    arguments.check_number("max_passes", max_passes, lambda x: x > 0, "a positive number")
    if tol is not None:
        arguments.check_number("tol", tol, lambda x: x >= 0, "None, or a number that is at least 0")
    options.check_watchers(callback, progress)
    optimizer, bounds, l1 = methods.without_constraints(optimizer, bounds, l1)
    solver = solver_for(optimizer, params)
    constraints = constraint_arguments.define(params, bounds, l1)
    if state is not None:
        solver.check_state(state)
    if batch_size is None:
        batch = solver.default_batch_size(rows.count)
        if checkpoint is None or saved_fact(checkpoint, "batch_size") != batch:
            batch = solver.quickest_batch_size(rows)
    else:
        batch = arguments.static_size("batch_size", batch_size)
    traced = options.under_transformation()
    shared = not traced and chunk_size is None and solver.judges_points
    cores = threads.count(rows, params, loss.arrays) if shared else 1
    sizes = _sizes(
        params, rows, loss, solver, batch, batch_size is None, chunk_size, tol is None, cores
    )
    key = options.check_key(key)
    if jax.sharding.get_abstract_mesh().manual_axes:
        axes = varying.of((params, rows, loss.arrays, key, state, constraints, max_passes, tol))
        loss = loss.within_shard_map(params, rows.shapes(rows.count), key, axes)
        # Its derivatives are those of one device, until they come back through this cast.
        rows, arrays, constraints = varying.cast((rows, loss.arrays, constraints), loss.axes)
        loss = dataclasses.replace(loss, arrays=arrays)
    problem = objective.define(loss, params, rows, key, sizes)
    if problem.form.doubt and not (problem.form.refused or problem.needs_cross_check):
        objective.warn_of_doubt(problem, stacklevel=4)
    task = Task(
        dataclasses.replace(problem, constraints=constraints),
        Goal(_as_float(max_passes), None if tol is None else _as_float(tol)),
        solver,
        _history_size(max_passes if checkpoint is None else np.inf),
        threads=cores if cores > 1 and problem.has_parts else 1,
    )
    if traced:
        for name, given in (("callback", callback), ("checkpoint", checkpoint)):
            if given is not None:
                raise TypeError(
                    f"{name} does not work under jit, vmap or grad. Call minimize directly."
                )
        task = dataclasses.replace(task, progress=progress)
        return varying.on_each_device(fitting.solve, loss.axes, task, params, state)
    if task.objective.form.refused:
        raise objective.refusal(task.objective)

    with host.lending(task) as lent:
        fit = fitting.Fit(lent, params, state, watched=(callback, checkpoint) != (None, None))
        if checkpoint is None:
            return host_loop.drive(fit, callback, progress, None)
        with resuming.open_fit(checkpoint, fit, loss, state, batch) as store:
            resuming.resume(store, fit, loss, objective.chunk_rows(params, rows, chunk_size))
            return host_loop.drive(fit, callback, progress, store)


def _sizes(
    params: optax.Params,
    rows: Rows,
    loss: Loss,
    solver: Solver,
    batch: int,
    default_batch: bool,
    chunk_size: int | None,
    unit_free: bool,
    cores: int,
) -> form.Sizes:
    """How many rows to evaluate and to measure at once. With `unit_free`, for `tol=None`."""
    parameters = optax.tree.size(params)
    chunk, quick_chunk = objective.chunk_rows(params, rows, chunk_size), None
    # Each chunk has a key of its own, so other chunks would make another objective.
    if chunk_size is None and not loss.takes_key:
        quick_chunk = rows.quickest_chunk_size(parameters, chunk)
        quick_chunk = threads.chunk_size(rows) if cores > 1 else quick_chunk
        if unit_free:
            chunk, quick_chunk = (
                objective.exact_chunk_rows(size, rows, parameters) for size in (chunk, quick_chunk)
            )
    wish = probes.Wish(parameters, len(jax.tree.leaves(params)), diagonal=unit_free)
    return form.Sizes(
        batch=rows.round_up(batch),
        chunk=chunk,
        keep_batch=not (default_batch and solver.judges_points),
        keep_chunk=chunk_size is not None or rows.on_host,
        wish=wish if unit_free or solver.takes_curvature else None,
        quick_chunk=quick_chunk,
    )


def _history_size(max_passes: ArrayLike) -> int:
    """Room for a check at every pass."""
    wanted = 0 if isinstance(max_passes, jax.core.Tracer) else _as_float(max_passes) + 1
    return 2 ** int(np.ceil(np.log2(np.clip(wanted, *HISTORY_SIZES))))


def _as_float(x: ArrayLike) -> chex.Numeric:
    """One type for 200 and 200.0, so that they share a compiled program."""
    return x if isinstance(x, jax.core.Tracer) else float(np.asarray(x))
