"""`minimize`: its arguments, defaults and result. The loop itself is in `loop.py`."""

import functools
import os
from typing import Any

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax import methods
from spidersqn_jax.drivers import loop, objective, options, resumable
from spidersqn_jax.drivers import progress as progress_bar
from spidersqn_jax.drivers.results import History, Result, Status
from spidersqn_jax.drivers.sampling import Rows, rows_of
from spidersqn_jax.transforms import arguments
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.inspection import find
from spidersqn_jax.transforms.vectors import Tree

# The paper's batch size.
BATCH_SIZE = 256
# That of auto_spider_sqn is 240 at 10,000 rows and 6,000 at a million. Smaller batches save few
# passes, and pay the fixed cost of a step more often. With few rows it does not sample at all.
# Checkpoints record the batch size, so those made with an older default must keep theirs.
BATCH_FACTOR, BATCH_POWER = 0.38, 0.7
FEW_ROWS = 1024


def minimize(
    loss_fn: objective.LossFn,
    params: Tree,
    data: Tree,
    *,
    optimizer: optax.GradientTransformation | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    max_passes: ArrayLike = 200,
    tol: ArrayLike = 1e-4,
    progress: bool = False,
    chunk_size: int | None = None,
    state: optax.OptState | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Minimize the mean of a loss over `data`, in one compiled program.

    It works under `jax.jit` and `jax.vmap`. A second call with the same loss function, optimizer
    and shapes does not compile again.

    Args:
        loss_fn: `loss_fn(params, batch)`, a mean over the batch plus any penalty. A loss with
            dropout is `loss_fn(params, batch, key)`, with no default for the key.
        params: The starting point, a pytree of floating-point arrays.
        data: A pytree of arrays with a leading example axis. A leaf may be sparse (SciPy or
            `BCOO`), sharded by rows, or a `numpy.memmap`, which stays on the host.
        optimizer: Any Optax optimizer. The default is `auto_spider_sqn()`.
        key: Seeds the batches and the loss. The default is `jax.random.key(0)`.
        batch_size: Rows per step; at or above the number of rows, all of them. `auto_spider_sqn`
            cycles through the rows, and other optimizers draw them with replacement. The default
            grows with the data for `auto_spider_sqn`, is all the data for an optimizer with a
            line search, and is otherwise 256.
        max_passes: The budget, in evaluations of the loss on all the rows.
        tol: Stop when the 2-norm of the full gradient is at most this.
        progress: Show a bar on standard error. It needs the `cli` extra.
        chunk_size: Rows in one piece of a full evaluation. Lower it if activations do not fit.
        state: To go on from an earlier result with its curvature memory, pass `result.params`
            as `params`, `result.state` here, and the same optimizer.
        checkpoint: A folder in which to save the run between epochs, and from which the same call
            resumes it. It needs the `checkpoint` extra, and does not work under `jit` or `vmap`.

    Returns:
        A `Result`, whose `value` and `grad_norm` are exact for its `params`. Check its `status`.

    Examples:
        >>> data = sq.datasets.synthetic(5000, 40)
        >>> result = sq.minimize(sq.losses.nonconvex_logistic, jnp.zeros(40), data)
        >>> result.status == sq.Status.CONVERGED
        True
    """
    objective.takes_key(loss_fn)
    arguments.check_params(params)
    arguments.check_number("max_passes", max_passes, lambda x: x > 0, "a positive number")
    arguments.check_number("tol", tol, lambda x: x >= 0, "a number that is at least 0")
    rows = rows_of(data)
    optimizer = options.check_optimizer(
        methods.auto_spider_sqn() if optimizer is None else optimizer
    )
    plan = loop.Plan(
        loss_fn=options.hashable(loss_fn),
        optimizer=optimizer,
        batch_size=rows.round_up(_choose_batch_size(batch_size, optimizer, params, rows)),
        chunk_size=objective.choose_chunk_size(params, rows, chunk_size),
        history_size=_history_size(max_passes if checkpoint is None else np.inf),
        progress=progress,
    )
    if state is not None:
        options.check_state(state, optimizer, params)
    inputs = loop.Inputs(rows, options.check_key(key), *(_as_float(x) for x in (max_passes, tol)))
    if progress:
        progress_bar.tqdm()  # a missing extra fails here, not inside the compiled program
    if checkpoint is not None:
        return _deliver(*resumable.solve(plan, inputs, params, state, checkpoint))
    return _deliver(*_solve(plan, inputs, params, state))


@functools.partial(jax.jit, static_argnums=0)
def _solve(plan: loop.Plan, inputs: loop.Inputs, params: Tree, state: Any) -> tuple[Result, Any]:
    run = loop.advance(plan, inputs, loop.start(plan, inputs, params, state))
    return loop.finish(plan, inputs, run)


def _deliver(result: Result, entries: jax.Array) -> Result:
    """Outside `jit` and `vmap`: a real Status, and a history without its padding."""
    if _traced(result.status):
        return result
    status = Status(int(result.status))
    if status == Status.NOT_A_MEAN:
        raise ValueError(status.message)
    history = History(*(np.asarray(x)[: int(entries)] for x in result.history))
    return result._replace(status=status, history=history)


def _choose_batch_size(
    batch_size: int | None, optimizer: optax.GradientTransformation, params: Tree, rows: Rows
) -> int:
    if batch_size is not None:
        return arguments.static_size("batch_size", batch_size)
    # Tracing `init` takes a millisecond, which the default need not spend on every call.
    is_default = optimizer is methods.auto_spider_sqn()
    state = None if is_default else jax.eval_shape(optimizer.init, params)
    if is_default or find(state, SafeguardState):
        size = 16 * round(BATCH_FACTOR * rows.count**BATCH_POWER / 16)
        return rows.count if rows.count < FEW_ROWS else size
    return rows.count if find(state, loop.LINE_SEARCHES) else BATCH_SIZE


def _history_size(max_passes: Any) -> int:
    """Room for a check at every pass. In a full history, the newest entry replaces the last."""
    wanted = 0 if _traced(max_passes) else float(max_passes) + 1
    return 2 ** int(np.ceil(np.log2(np.clip(wanted, *loop.HISTORY_SIZES))))


def _as_float(x: Any) -> Any:
    """One type for 200 and 200.0, so that they share a compiled program."""
    return x if _traced(x) else float(x)


def _traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)
