"""Variance-reduced gradient estimators for finite sums."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, audit, boundary, front, gradients, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.front import Batch, Front
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


class EstimatorState(NamedTuple):
    """State of `spider` and `svrg`: a reference point, and the raw gradient's estimate there."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name; hides tuple.count
    point: Tree
    estimate: Tree
    refresh_due: jax.Array  # whether the next step takes the full gradient
    evaluations: jax.Array  # calls of value_fn in the last update
    audit: audit.Audit
    front: Front | None = None  # None within the default, which has its own


class Raw(NamedTuple):
    """The gradients of the loss itself, from which an estimator has made its updates."""

    batch: Batch
    estimate: Tree
    carried: Tree  # the last estimate plus this batch's change, which a refresh replaces

    def updates(self, params: Tree) -> Tree:
        reading, v = self.batch.reading, self.estimate
        return vectors.cast_like(v if reading is None else reading.gradient(v), params)


class Estimator(NamedTuple):
    """A transformation whose `step` also returns the `Raw` gradients, if it has any to hand on."""

    init: optax.TransformInitFn
    step: Callable[..., tuple[Tree, Tree, Raw | None]]
    vector_of: Callable[[Tree], Tree] = operator.attrgetter("point")

    def alone(self) -> optax.GradientTransformationExtraArgs:
        update_fn = lambda *args, **extra: self.step(*args, **extra)[:2]
        return boundary.transformation(self.init, update_fn, self.vector_of)

    def chain(self, *links: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
        """As `optax.chain`, but the `links` also get the argument `raw`."""
        rest = optax.chain(*links)

        def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
            v, first, raw = self.step(updates, state[0], params, **extra)
            updates, others = rest.update(v, state[1:], params, **extra | {"raw": raw})
            return updates, (first, *others)

        init_fn = lambda params: (self.init(params), *rest.init(params))
        return boundary.transformation(init_fn, update_fn, lambda state: self.vector_of(state[0]))


def start(params: Tree) -> EstimatorState:
    """The state before the first step, which is a refresh."""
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
    batch_value: jax.Array | None,
    params: Tree,
    full_value_fn: ValueFn | None,
    known: Precomputed | None,
) -> tuple[jax.Array, Tree, audit.Audit]:
    """The full loss and gradient, and the audit of the `estimate` that they replace."""
    if known is None or known.full is None:
        value, gradient = gradients.value_and_grad(full_value_fn, params, params)
        if batch_value is not None:
            record = audit.compare_losses(record, batch_value, value)
    else:
        value = vectors.scalar(known.full[0], params)
        gradient = vectors.cast_like(gradients.without_masked(known.full[1], params), params)
        gradient = vectors.widen(gradient)
    return value, gradient, audit.compare_estimate(record, estimate, gradient)


def spider(refresh_period: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Turn batch gradients into the SPIDER estimate of the full gradient g.

        v_k = g(z_k)                                if k mod refresh_period = 0
        v_k = g_B(z_k) - g_B(z_{k-1}) + v_{k-1}     otherwise

    `update` needs `params`, `value_fn` (the loss on the batch that gave the gradients) and
    `full_value_fn` (the loss on all the data). It also takes `grad`, the gradient of `value_fn`,
    which it otherwise computes. A scale or a penalty's gradient that transforms in front have
    applied to that gradient is applied to the estimate.

    Args:
        refresh_period: Steps from one full gradient to the next.

    Examples:
        >>> opt = optax.chain(sq.spider(refresh_period=100), optax.sgd(0.1))

    References:
        Fang, Li, Lin and Zhang, "SPIDER: Near-Optimal Non-Convex Optimization via Stochastic
        Path-Integrated Differential Estimator", 2018.
    """
    return of_finite_sum(refresh_period).alone()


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
    return of_finite_sum(refresh_period, recursive=False).alone()


def of_finite_sum(refresh_period: ArrayLike, recursive: bool = True) -> Estimator:
    """SPIDER moves the reference point at every step (`recursive`), SVRG only at a refresh."""
    name, refresh_period = "spider" if recursive else "svrg", arguments.real(refresh_period)
    arguments.check_count("refresh_period", refresh_period)

    def step(
        updates: Tree,
        state: EstimatorState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        full_value_fn: ValueFn | None = None,
        value: jax.Array | None = None,
        grad: Tree = None,
        precomputed: Precomputed | None = None,
        **extra_args: object,
    ) -> tuple[Tree, EstimatorState, Raw]:
        arguments.require(name, params=params, value_fn=value_fn, full_value_fn=full_value_fn)
        batch, seen = front.observe(state.front, updates, params, value_fn, value, grad)
        due = state.refresh_due if precomputed is None else precomputed.full is not None
        carried = vectors.add(state.estimate, correction(state, batch.grad, params, value_fn))
        carried = batch.unless_dropped(carried, state.estimate)
        exact = lambda: refresh(
            state.audit, carried, batch.value, params, full_value_fn, precomputed
        )
        v, record = run_if(due, lambda: exact()[1:], (carried, state.audit))
        z = vectors.cast_like(params, state.point)
        point, estimate = optax.tree.where(recursive or due, (z, v), (state.point, state.estimate))
        count, raw = optax.safe_increment(state.count), Raw(batch, v, carried)
        new = EstimatorState(
            count=count,
            point=point,
            estimate=estimate,
            refresh_due=count % jnp.asarray(refresh_period, jnp.int32) == 0,
            evaluations=jnp.int32(1 + batch.evaluations),
            audit=record,
            front=seen,
        )
        return raw.updates(params), new, raw

    return Estimator(lambda params: start(params)._replace(front=front.start(params)), step)
