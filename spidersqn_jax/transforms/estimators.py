"""Variance-reduced gradient estimators for finite sums."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, audit, complex_params, gradients, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


class EstimatorState(NamedTuple):
    """State of `spider` and `svrg`: a reference point, and the gradient estimate there."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; hides tuple.count
    point: Tree
    estimate: Tree
    refresh_due: jax.Array  # whether the next step takes the full gradient
    evaluations: jax.Array  # calls of value_fn in the last update
    audit: audit.Audit


def start(params: Tree) -> EstimatorState:
    """The state before the first step, which is a refresh."""
    arguments.check_params(params)
    return EstimatorState(
        count=xp.int32(0),
        point=vectors.zeros(params),
        estimate=vectors.zeros(params),
        refresh_due=xp.array(True),
        evaluations=xp.int32(0),
        audit=audit.start(params),
    )


def correction(state: EstimatorState, grads: Tree, params: Tree, value_fn: ValueFn | None) -> Tree:
    """g_B(params) - g_B(reference point), given the first term as `grads`."""
    # Before the first step there is no reference point, and the loss may be undefined at zero.
    point = vectors.where(state.count > 0, state.point, vectors.widen(params))
    return vectors.sub(grads, gradients.value_and_grad(value_fn, point, params)[1])


def refresh(
    record: audit.Audit,
    estimate: Tree,
    grads: Tree,
    params: Tree,
    value_fn: ValueFn | None,
    full_value_fn: ValueFn | None,
    known: Precomputed | None,
) -> tuple[jax.Array, Tree, audit.Audit]:
    """The full loss and gradient, and the audit of the `estimate` and `grads` that they replace."""
    if known is None or known.full is None:
        value, gradient = gradients.value_and_grad(full_value_fn, params, params)
    else:
        value, gradient = (
            vectors.scalar(known.full[0], params),
            gradients.restrict(known.full[1], params),
        )
    if known is None or known.grad is None:
        batch_value, batch_grad = gradients.value_and_grad(value_fn, params, params)
        record = audit.compare_losses(record, batch_value, value)
    else:
        batch_grad = gradients.restrict(known.grad, params)
    record = audit.compare_updates(record, grads, batch_grad, params)
    return value, gradient, audit.compare_estimate(record, estimate, gradient)


def spider(refresh_period: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Turn batch gradients into the SPIDER estimate of the full gradient g.

        v_k = g(z_k)                                if k mod refresh_period = 0
        v_k = g_B(z_k) - g_B(z_{k-1}) + v_{k-1}     otherwise

    It must come first in a chain. `update` needs `params`, `value_fn` (the loss on the batch
    that gave the gradients) and `full_value_fn` (the loss on all the data).

    Args:
        refresh_period: Steps from one full gradient to the next.

    Examples:
        >>> opt = optax.chain(sq.spider(refresh_period=100), optax.sgd(0.1))

    References:
        Fang, Li, Lin and Zhang, "SPIDER: Near-Optimal Non-Convex Optimization via Stochastic
        Path-Integrated Differential Estimator", 2018.
    """
    return _estimator("spider", refresh_period, recursive=True)


def svrg(refresh_period: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Turn batch gradients into the SVRG estimate of the full gradient g.

        v_k = g(z_k), and anchor = z_k              if k mod refresh_period = 0
        v_k = g_B(z_k) - g_B(anchor) + g(anchor)    otherwise

    It is used as `spider` is.

    Examples:
        >>> opt = optax.chain(sq.svrg(refresh_period=100), optax.sgd(0.1))

    References:
        Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
        Reduction", 2013.
    """
    return _estimator("svrg", refresh_period, recursive=False)


def _estimator(
    name: str, refresh_period: ArrayLike, recursive: bool
) -> optax.GradientTransformationExtraArgs:
    """SPIDER moves the reference point at every step (`recursive`), SVRG only at a refresh."""
    arguments.check_count("refresh_period", refresh_period)

    def update_fn(
        updates: Tree,
        state: EstimatorState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        full_value_fn: ValueFn | None = None,
        precomputed: Precomputed | None = None,
        **extra_args: object,
    ) -> tuple[Tree, EstimatorState]:
        arguments.require(name, params=params, value_fn=value_fn, full_value_fn=full_value_fn)
        z, grads = vectors.cast_like((params, updates), (state.point,) * 2)
        due = state.refresh_due if precomputed is None else precomputed.full is not None
        guess = optax.tree.add(state.estimate, correction(state, grads, params, value_fn))
        v, record = run_if(
            due,
            lambda: refresh(
                state.audit, guess, grads, params, value_fn, full_value_fn, precomputed
            )[1:],
            (guess, state.audit),
        )
        point, estimate = optax.tree.where(recursive or due, (z, v), (state.point, state.estimate))
        count = optax.safe_increment(state.count)
        return vectors.cast_like(v, params), EstimatorState(
            count=count,
            point=point,
            estimate=estimate,
            refresh_due=count % jnp.asarray(refresh_period, jnp.int32) == 0,
            evaluations=jnp.int32(1) + (due if precomputed is None else 0),
            audit=record,
        )

    return complex_params.accepting(start, update_fn)
