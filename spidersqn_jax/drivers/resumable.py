"""The loop of `minimize`, run an epoch at a time so that it can be saved in between."""

import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spidersqn_jax.drivers import fingerprints, loop
from spidersqn_jax.drivers.checkpoints import Checkpoints
from spidersqn_jax.drivers.meshes import with_auto_axes
from spidersqn_jax.drivers.results import Result, Status
from spidersqn_jax.transforms.vectors import Tree

# The loss and gradient norm on this many rows tell one problem from another.
FINGERPRINT_ROWS = 16

_start = jax.jit(loop.start, static_argnums=0)
_advance = jax.jit(loop.advance, static_argnums=0)
_finish = jax.jit(loop.finish, static_argnums=0)


def solve(
    plan: loop.Plan, inputs: loop.Inputs, params: Tree, state: Any, folder: str | os.PathLike[str]
) -> tuple[Result, jax.Array]:
    """Start the run, or take it up from `folder`, and finish it."""
    run = _start(plan, inputs, params, state)
    if isinstance(run.status, jax.core.Tracer):
        raise TypeError("checkpoint does not work under jit or vmap. Call minimize directly.")
    goal = np.array([inputs.max_passes, inputs.tol], np.float32)
    with Checkpoints(folder, _identity(plan, inputs, params)) as store:
        if saved := store.restore({"run": run, "goal": goal}):
            run = saved["run"]
            more = saved["goal"][0] < goal[0] or saved["goal"][1] > goal[1]
            if more and int(run.status) != Status.NON_FINITE:
                run = run._replace(status=jnp.full_like(run.status, loop.RUNNING))
        while int(run.status) == loop.RUNNING:
            run = _advance(plan, inputs, run, int(run.checks) + 1)
            if store.due() or int(run.status) != loop.RUNNING:
                store.save({"run": run, "goal": goal})
    return _finish(plan, inputs, run)


def _identity(plan: loop.Plan, inputs: loop.Inputs, params: Tree) -> dict[str, Any]:
    measure = functools.partial(_fingerprint, plan)
    value, grad_norm = jax.jit(lambda *args: with_auto_axes(measure, *args))(inputs, params)
    return {
        "driver": "minimize",
        "method": fingerprints.method(plan.optimizer, params),
        "rows": inputs.rows.count,
        "batch_size": plan.batch_size,
        "key": np.asarray(jax.random.key_data(inputs.key)).tolist(),
        "the loss on a few rows near the start": float(value),
        "its gradient norm": float(grad_norm),
    }


def _fingerprint(plan: loop.Plan, inputs: loop.Inputs, params: Tree) -> tuple[Any, Any]:
    rows = inputs.rows
    spread = np.linspace(0, rows.per_shard - 1, FINGERPRINT_ROWS).astype(np.uint32)
    batch = rows.take(np.tile(spread, rows.shards))
    return fingerprints.loss(plan.loss_fn, params, batch, inputs.key)
