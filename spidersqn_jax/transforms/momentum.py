"""The paper's momentum, and its three schedules for alpha_k."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, boundary, vectors
from spidersqn_jax.transforms.vectors import Tree

Schedule = Callable[[jax.Array], ArrayLike]


class MomentumState(NamedTuple):
    """State of `coupled_momentum`."""

    step: jax.Array
    offset: Tree  # x - z: from the params to the point that `eval_params` reports


def coupled_momentum(
    schedule: Schedule, boost: ArrayLike = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Couple the params z with a sequence x that takes longer steps.

    It goes after the learning rate. With u the incoming update:

        x_{k+1} = x_k + (1 + boost alpha_k) u
        z_{k+1} = (1 - alpha_{k+2}) (z_k + u) + alpha_{k+2} x_{k+1}

    `eval_params` gives x, which is the paper's output.

    Args:
        schedule: Maps the step k, counted from 0, to alpha_k.
        boost: In [0, 1]. Zero switches momentum off.

    Examples:
        >>> opt = optax.chain(optax.sgd(0.1), sq.coupled_momentum(lambda k: 2 / (k + 1)))
    """
    if not callable(schedule):
        raise TypeError(f"schedule must be a function from k to alpha_k, but got {schedule!r}.")
    boost = arguments.real(boost)
    arguments.check_number("boost", boost, lambda x: 0 <= x <= 1, "a number in [0, 1]")

    def init_fn(params: Tree) -> MomentumState:
        return MomentumState(jnp.int32(0), vectors.zeros(params))

    def update_fn(
        updates: Tree, state: MomentumState, params: Tree = None, **extra_args: object
    ) -> tuple[Tree, MomentumState]:
        u = vectors.cast_like(updates, state.offset)
        # Dividing by an int32 gives float32, so under x64 the schedule is given an int64.
        k = state.step.astype(int)
        alpha, ahead = (vectors.scalar(schedule(i), u) for i in (k, k + 2))
        w = vectors.add_scaled(state.offset, boost * alpha, u)
        out = vectors.cast_like(
            vectors.add_scaled(u, ahead, w), updates if params is None else params
        )
        return out, MomentumState(optax.safe_increment(state.step), vectors.scale(1 - ahead, w))

    return boundary.transformation(init_fn, update_fn, lambda state: state.offset)


def diminishing(k: jax.Array) -> jax.Array:
    """M: alpha_k = 2 / (k + 1)."""
    return 2 / (k + 1)


def epoch_restart(period: ArrayLike) -> Schedule:
    """MER: alpha_k = 2 / (k mod period + 1)."""
    return lambda k: diminishing(k % jnp.asarray(period, k.dtype))


def epoch_diminishing(period: ArrayLike) -> Schedule:
    """MED: alpha_k = 2 / (ceil(k / period) + 1)."""
    return lambda k: diminishing(-(-k // jnp.asarray(period, k.dtype)))
