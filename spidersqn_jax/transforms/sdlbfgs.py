"""Stochastic damped L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, boundary, front, gradients, memory, vectors
from spidersqn_jax.transforms.estimators import Estimator, Raw
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.vectors import Tree

# Damping keeps s.y_hat at or above this share of gamma s.s.
MIN_CURVATURE = 0.25


class SdLBFGSState(NamedTuple):
    """State of `scale_by_sdlbfgs`."""

    memory: memory.CurvatureMemory
    gamma: jax.Array
    last_params: Tree
    last_gradient: Tree  # None with same_batch=True
    pairs: jax.Array  # pairs offered so far; -1 before the first step, which offers none
    skipped: jax.Array
    damped: jax.Array
    evaluations: jax.Array  # calls of value_fn in the last update
    front: Front | None = None  # if no estimator stands before it, in the method `sdlbfgs`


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
            Choose it when the incoming updates are noisy. It costs one more batch gradient, or
            two if `update` is not given `grad`.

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
    return boundary.transformation(*_functions(memory_size, delta, same_batch), _last_params)


def of_batches(memory_size: int, delta: ArrayLike) -> Estimator:
    """With `same_batch=True`, at the head of a chain, where the pairs must follow the `Front`."""
    init_fn, update_fn = _functions(memory_size, delta, same_batch=True)
    return Estimator(
        lambda params: init_fn(params)._replace(front=front.start(params)),
        lambda *args, **extra: (*update_fn(*args, **extra), None),
        _last_params,
    )


def _last_params(state: SdLBFGSState) -> Tree:
    return state.last_params


def _functions(
    memory_size: int, delta: ArrayLike, same_batch: bool
) -> tuple[Callable[[Tree], SdLBFGSState], Callable[..., tuple[Tree, SdLBFGSState]]]:
    size, delta = arguments.static_size("memory_size", memory_size), arguments.real(delta)
    arguments.check_positive("delta", delta)

    def init_fn(params: Tree) -> SdLBFGSState:
        return SdLBFGSState(
            memory=memory.empty(params, size),
            gamma=jnp.maximum(1, vectors.scalar(delta, params)),
            last_params=vectors.zeros(params),
            last_gradient=None if same_batch else vectors.zeros(params),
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
        grad: Tree = None,
        raw: Raw | None = None,
        **extra_args: object,
    ) -> tuple[Tree, SdLBFGSState]:
        arguments.require("scale_by_sdlbfgs", params=params)
        z, v = vectors.cast_like((params, updates), (state.last_params,) * 2)
        started, s = state.pairs >= 0, vectors.sub(z, state.last_params)
        batch, seen, evaluations = raw and raw.batch, state.front, 0
        gradient = raw.estimate if raw else v
        if same_batch:
            arguments.require("scale_by_sdlbfgs(same_batch=True)", value_fn=value_fn)
            if batch is None:
                batch, seen = front.observe(seen, updates, params, value_fn, None, grad)
                evaluations = batch.evaluations
            previous = vectors.where(started, state.last_params, z)
            y = vectors.sub(batch.grad, gradients.value_and_grad(value_fn, previous, params)[1])
        else:
            y = vectors.sub(gradient, state.last_gradient)
        if reading := batch and batch.reading:
            # The pair of a refresh holds the estimate's error, and can throw the steps off. Once
            # the method is not the paper's anyway, it takes the batch's change there too.
            own = vectors.sub(raw.carried, state.last_gradient) if raw and not same_batch else y
            y = vectors.where(reading.changed, reading.change(s, own), y)

        least = vectors.scalar(delta, z)
        y_hat, curvature, gamma, damped, valid = _damp(s, y, least)
        valid &= reading.scale > 0 if reading else True
        keep = started & valid
        gamma = jnp.where(keep, gamma, jnp.where(started, state.gamma, jnp.maximum(1, least)))
        pairs = memory.push(state.memory, s, y_hat, curvature, keep)
        direction = memory.two_loop(pairs, v, lambda q: vectors.scale(1 / gamma, q), solves=False)
        return vectors.cast_like(direction, params), SdLBFGSState(
            memory=pairs,
            gamma=gamma,
            last_params=z,
            last_gradient=None if same_batch else gradient,
            pairs=optax.safe_increment(state.pairs),
            skipped=state.skipped + (started & ~valid),
            damped=state.damped + (keep & damped),
            evaluations=jnp.int32(evaluations + same_batch),
            front=seen,
        )

    return init_fn, update_fn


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
