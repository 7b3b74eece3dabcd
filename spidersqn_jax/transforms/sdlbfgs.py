"""Stochastic damped L-BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, complex_params, memory, vectors
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn, gradient_change
from spidersqn_jax.transforms.vectors import Tree

# Damping keeps s.y_hat at or above this share of gamma s.s.
MIN_CURVATURE = 0.25


class SdLBFGSState(NamedTuple):
    """State of `scale_by_sdlbfgs`."""

    memory: memory.CurvatureMemory
    gamma: jax.Array
    last_params: Tree
    last_updates: Tree  # None with same_batch=True
    pairs: jax.Array  # pairs offered so far; -1 before the first step, which offers none
    skipped: jax.Array
    damped: jax.Array
    evaluations: jax.Array  # calls of value_fn in the last update


def scale_by_sdlbfgs(
    memory_size: int = 5, delta: ArrayLike = 1.0, same_batch: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Multiply updates by a damped L-BFGS inverse Hessian H, which is always positive definite.

    With s the change in the params and y the change in the incoming updates:

        gamma = max(y.y / s.y, delta) if s.y > 0, else delta
        sigma = gamma s.s
        theta = 0.75 sigma / (sigma - s.y) if s.y < 0.25 sigma, else 1
        y_hat = theta y + (1 - theta) gamma s

    H is built from I / gamma and the newest pairs (s, y_hat). A pair with s = 0 or a non-finite
    value is skipped. The first step divides by max(1, delta). It goes after any source of
    gradients and before the learning rate.

    Args:
        memory_size: How many pairs to keep. Static.
        delta: The least curvature assumed. Smaller values allow longer, less stable steps.
        same_batch: Take y as the change in the gradient of `value_fn` between the two points.
            Choose it when the incoming updates are noisy. It costs two more batch gradients.

    Examples:
        >>> opt = optax.chain(sq.scale_by_sdlbfgs(), optax.scale(-1.0))
        >>> params = jnp.array([1.0, 2.0])
        >>> state = opt.init(params)
        >>> for _ in range(2):
        ...     updates, state = opt.update(4 * params, state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> bool(jnp.allclose(params, 0, atol=1e-5))
        True

    References:
        Wang, Ma, Goldfarb and Liu, "Stochastic Quasi-Newton Methods for Nonconvex Stochastic
        Optimization", 2017.
    """
    size = arguments.static_size("memory_size", memory_size)
    arguments.check_positive("delta", delta)

    def init_fn(params: Tree) -> SdLBFGSState:
        arguments.check_params(params)
        return SdLBFGSState(
            memory=memory.empty(params, size),
            gamma=jnp.maximum(1, vectors.scalar(delta, params)),
            last_params=vectors.zeros(params),
            last_updates=None if same_batch else vectors.zeros(params),
            pairs=jnp.int32(-1),
            skipped=jnp.int32(0),
            damped=jnp.int32(0),
            evaluations=jnp.int32(0),
        )

    def update_fn(
        updates: Tree,
        state: SdLBFGSState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        precomputed: Precomputed | None = None,
        **extra_args: object,
    ) -> tuple[Tree, SdLBFGSState]:
        arguments.require("scale_by_sdlbfgs", params=params)
        z, v = vectors.cast_like((params, updates), (state.last_params,) * 2)
        started = state.pairs >= 0
        if same_batch:
            arguments.require("scale_by_sdlbfgs(same_batch=True)", value_fn=value_fn)
            previous = optax.tree.where(started, state.last_params, z)
            y, evaluations = gradient_change(value_fn, params, previous, precomputed)
        else:
            y, evaluations = optax.tree.sub(v, state.last_updates), 0
        s = optax.tree.sub(z, state.last_params)

        least = vectors.scalar(delta, z)
        y_hat, curvature, gamma, damped, valid = _damp(s, y, least)
        keep = started & valid
        gamma = jnp.where(keep, gamma, jnp.where(started, state.gamma, jnp.maximum(1, least)))
        pairs = memory.push(state.memory, s, y_hat, curvature, keep)
        direction = memory.two_loop(pairs, v, lambda q: vectors.scale(1 / gamma, q), solves=False)
        return vectors.cast_like(direction, params), SdLBFGSState(
            memory=pairs,
            gamma=gamma,
            last_params=z,
            last_updates=None if same_batch else v,
            pairs=optax.safe_increment(state.pairs),
            skipped=state.skipped + (started & ~valid),
            damped=state.damped + (keep & damped),
            evaluations=jnp.int32(evaluations),
        )

    return complex_params.accepting(init_fn, update_fn)


def _damp(
    s: Tree, y: Tree, delta: jax.Array
) -> tuple[Tree, jax.Array, jax.Array, jax.Array, jax.Array]:
    """y_hat, s.y_hat, gamma, whether the pair was damped, and whether it can be stored."""
    ss, sy, yy = vectors.dots((s, s), (s, y), (y, y))
    gamma = jnp.maximum(vectors.ratio(yy, sy), delta)
    sigma = gamma * ss
    damped = sy < MIN_CURVATURE * sigma
    theta = jnp.where(damped, vectors.ratio((1 - MIN_CURVATURE) * sigma, sigma - sy), 1)
    y_hat = vectors.add_scaled(vectors.scale(theta, y), (1 - theta) * gamma, s)
    curvature = jnp.maximum(sy, MIN_CURVATURE * sigma)
    valid = (ss > 0) & jnp.isfinite(yy) & memory.usable(curvature)
    return y_hat, curvature, gamma, damped, valid
