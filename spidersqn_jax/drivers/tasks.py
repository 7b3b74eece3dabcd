"""From a loss, its data and the user's choices to a `Task`, with the sizes that suit them."""

import dataclasses
import math
from typing import NamedTuple

import chex
import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax.data import devices
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.run import Solver, Task
from spidersqn_jax.problem import objective, plans, threads
from spidersqn_jax.problem.loss import Loss
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.constraints import Constraints

# The history's length is a power of two in this range, so most budgets share a compiled program.
HISTORY_SIZES = (2**10, 2**16)


class Choices(NamedTuple):
    """The arguments of `minimize` with these names, once they are checked."""

    key: jax.Array
    max_passes: ArrayLike
    tol: ArrayLike | None
    batch_size: int | None = None
    keep_batch: bool = False  # even if the loss is no mean
    chunk_size: int | None = None


def define(
    loss: Loss,
    params: optax.Params,
    rows: Rows,
    constraints: Constraints | None,
    solver: Solver,
    chosen: Choices,
) -> Task:
    """Read the loss as it is now."""
    tested, limited, asked = chosen.tol is None, constraints is not None, chosen.batch_size
    wants = solver.wants(rows, params, constraints, tested)
    on_host = solver.steps_on_numpy and devices.suits_host(params, (rows, loss.arrays))
    cores = threads.count(rows, params) if on_host and chosen.chunk_size is None else 1
    least_stage = float(bool(asked)) if wants.hands_over else math.inf
    sizes = dataclasses.replace(
        objective.sizes_for(loss, params, rows, chosen.chunk_size, tested, cores),
        batch=rows.round_up(asked or wants.batch),
        keep_batch=chosen.keep_batch or not wants.mean,
        model=plans.Variables(vectors.shapes(params), limited, wants.kinds, tested, least_stage),
    )
    problem = objective.define(loss, params, rows, chosen.key, sizes)
    cores = cores if problem.has_parts else 1
    return Task(
        dataclasses.replace(problem, constraints=constraints, threads=cores),
        _as_float(chosen.max_passes),
        None if chosen.tol is None else _as_float(chosen.tol),
        solver,
        _history_size(chosen.max_passes),
    )


def _history_size(max_passes: ArrayLike) -> int:
    """Room for a check at every pass."""
    wanted = 0 if isinstance(max_passes, jax.core.Tracer) else _as_float(max_passes) + 1
    return 2 ** int(np.ceil(np.log2(np.clip(wanted, *HISTORY_SIZES))))


def _as_float(x: ArrayLike) -> chex.Numeric:
    """One type for 200 and 200.0, so that they share a compiled program."""
    return x if isinstance(x, jax.core.Tracer) else float(np.asarray(jax.device_get(x)))
