"""After a check: which point is the best so far, and whether the run ends."""

import enum
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.solver import Verdict

RUNNING = -1


class Errand(enum.IntEnum):
    """The status of a run that waits for other work. Each is compiled only if a run needs it."""

    MEASURE = -2  # the curvature, before the point is checked
    LEAP = -3
    SETTLE_DOUBT = -4  # at a level point that has yet to prove a minimum
    EXPLAIN_STALL = -5
    EVALUATE = -6  # on all the rows, by the host's `threads`


class Goal(NamedTuple):
    max_passes: chex.Numeric
    tol: chex.Numeric | None  # None for the rule of `survey.minimum`


class Checked(NamedTuple):
    """A point, with its loss and gradient norm on all the data."""

    params: optax.Params
    value: jax.Array
    grad_norm: jax.Array


def judge(
    tol: chex.Numeric,
    new: Checked,
    best: Checked,
    first: jax.Array,
    start_value: jax.Array,
    affordable: jax.Array,
    verdict: Verdict | None,
) -> tuple[Checked, jax.Array]:
    """The best point and the status. `verdict` is the optimizer's own, if it judges points."""
    finite = jnp.isfinite(new.value) & jnp.isfinite(new.grad_norm)
    flat = finite & (new.grad_norm <= tol)
    if verdict is not None:
        better, stalled, failed = finite & verdict.accepted, verdict.stalled, first & ~finite
    else:
        # A flat spot above the start is a plateau that the run has strayed onto.
        bar = jnp.where(flat & ~first, start_value, best.value)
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
    return optax.tree.where(better | first, new, best), status
