"""`minimize`: its arguments and defaults, and the choice between the host's loop and `jit`."""

import dataclasses
import os
from collections.abc import Sequence

import jax
import optax
from jax.typing import ArrayLike

from spidersqn_jax import methods
from spidersqn_jax.checkpoints.store import saved_batch_size
from spidersqn_jax.checkpoints.trees import local_folder
from spidersqn_jax.data import host, varying
from spidersqn_jax.data.rows import rows_of
from spidersqn_jax.drivers import fitting, frozen, host_loop, options, resuming, tasks, traced
from spidersqn_jax.drivers.results import Result
from spidersqn_jax.drivers.solvers import solver_for
from spidersqn_jax.problem import objective
from spidersqn_jax.problem.loss import LossFn, bind
from spidersqn_jax.problem.penalty import read_penalty
from spidersqn_jax.stochastic.optimizer import with_trees
from spidersqn_jax.transforms import (
    arguments,
    backend,
    blas,
    complex_params,
    constraint_arguments,
)
from spidersqn_jax.transforms.constraint_arguments import Bounds
from spidersqn_jax.transforms.penalty_arguments import PenaltyArgument
from spidersqn_jax.transforms.vectors import Tree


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
    penalty: PenaltyArgument | None = None,
    has_aux: bool = False,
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
        params: The starting point, a pytree of real or complex floating-point arrays. Leaves
            that the loss puts behind `stop_gradient` stay as they are.
        data: A pytree of arrays with a leading example axis. A leaf may be a pandas frame or
            series, sparse (SciPy or `BCOO`), sharded by rows, or a `numpy.memmap`, which stays on
            the host. With None, the loss has no rows, and gets None as its batch.
        args: Further arguments of the loss. Numbers and arrays in it are traced, so new values do
            not compile again. Booleans, strings and other objects are passed as they are.
        callback: `callback(at)` is called after each check, with `at.params`, `at.value`,
            `at.grad_norm` and `at.passes`. A true return ends the run with `STOPPED` and the best
            point. It does not work under `jit` or `vmap`.
        optimizer: Any Optax optimizer. The default is `auto_spider_sqn()`.
        key: Seeds the batches and the loss. The default is `jax.random.key(0)`.
        batch_size: Rows per step; at or above the number of rows, all of them. `auto_spider_sqn`
            cycles through the rows, and other optimizers draw them with replacement. For
            `auto_spider_sqn` the default follows the data and its device, and is all the rows where
            that is quicker. It is all of them for a line search too, and otherwise 256.
        max_passes: The budget, in evaluations of the loss on all the rows.
        tol: By default the run stops at the minimum, whatever the units: with each parameter
            within a tenth of its standard error. A number stops it when the 2-norm of the full
            gradient is at most that. Under constraints, that of the least subgradient counts.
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
            gives exact zeros. Give an intercept the weight 0. Infinity holds a parameter at 0.
        penalty: A convex term from `sq.penalties`, such as a group lasso or a simplex. Its numbers
            are traced, and it needs the default optimizer. The result then has no derivatives.
        has_aux: Whether the loss returns `(value, aux)`. The `aux` is dropped.

    Returns:
        A `Result`, whose `value` and `grad_norm` are exact for its `params`. Check its `status`.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> result = sq.minimize(sq.losses.sigmoid_svm, jnp.zeros(40), data)
        >>> result.status == sq.Status.CONVERGED
        True
    """
    checkpoint = None if checkpoint is None else local_folder(checkpoint)
    start = options.check_params(params)
    params = complex_params.to_real(start)
    loss, rows = bind(loss_fn, args, start, has_aux), rows_of(data, beside=params)
    options.check_goal(max_passes, tol)
    options.check_watchers(callback, progress)
    optimizer, parts = methods.without_constraints(optimizer, bounds=bounds, l1=l1, penalty=penalty)
    solver = solver_for(optimizer, params)
    constraints = read_penalty(constraint_arguments.define(start, **parts), params)
    if state is not None:
        state = solver.take(state, params)
    # The default changes with the device and the release, so a run that is resumed keeps its own.
    saved = None if checkpoint is None else saved_batch_size(checkpoint)
    asked = saved if batch_size is None else arguments.static_size("batch_size", batch_size)
    key = options.check_key(key)
    if manual := jax.sharding.get_abstract_mesh().manual_axes:
        axes = varying.of((params, rows, loss.arrays, key, state, constraints, max_passes, tol))
        loss = loss.within_shard_map(params, rows.shapes(rows.count), key, axes)
    constraints = frozen.spared(constraints, parts["penalty"], loss, params, rows, key)
    if manual:
        # Its derivatives are those of one device, until they come back through this cast.
        rows, arrays, constraints = varying.cast((rows, loss.arrays, constraints), loss.axes)
        loss = dataclasses.replace(loss, arrays=arrays)
    if fixed := frozen.find(loss, params, rows, key, solver, constraints, checkpoint):
        state = state and with_trees(state, params)
        params, state, constraints = map(fixed.without, (params, state, constraints))
        loss, solver = fixed.in_args(loss), solver_for(optimizer, params)

    def shown(outcome: Tree) -> Tree:
        if fixed and isinstance(outcome, Result):
            outcome = outcome._replace(state=fixed.whole_state(outcome.state))
        return host_loop.with_given_params(loss, outcome)

    chosen = tasks.Choices(key, max_passes, tol, asked, batch_size is not None, chunk_size)
    task = tasks.define(loss, params, rows, constraints, solver, chosen)
    if checkpoint is not None:
        task = dataclasses.replace(task, history_size=tasks.HISTORY_SIZES[-1])
    if backend.is_tracing():
        for name, given in (("callback", callback), ("checkpoint", checkpoint)):
            if given is not None:
                raise TypeError(
                    f"{name} does not work under jit, vmap or grad. Call minimize directly."
                )
        task = dataclasses.replace(task, progress=progress)
        return shown(varying.on_each_device(traced.solve, loss.axes, task, params, state))
    if task.objective.form.refused:
        raise objective.refusal(task.objective)

    with host.lending(task) as lent, blas.one_thread():
        fit = fitting.Fit(lent, params, state)
        if checkpoint is None:
            return host_loop.drive(fit, callback, progress, None, shown)
        batch = asked or rows.count
        if not asked and task.batch_fraction < 1:
            batch = solver.wants(rows, params, constraints, tol is None).batch
        chunk = objective.chunk_rows(params, rows, chunk_size)
        with resuming.resumed(checkpoint, fit, solver, loss, state, batch, chunk) as store:
            return host_loop.drive(fit, callback, progress, store, shown)
