"""The SPIDER estimator for streams, whose refresh averages successive batches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, audit, boundary, front, gradients, vectors
from spidersqn_jax.transforms.estimators import Raw
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.gradients import ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


class OnlineSpiderState(NamedTuple):
    """State of `online_spider`."""

    count: jax.Array  # type: ignore[assignment]  # steps, not the calls that only gather
    point: Tree
    estimate: Tree
    mean: Tree  # during a refresh, of the gradients gathered so far
    gathered: jax.Array  # batches in that mean; 0 outside a refresh
    evaluations: jax.Array  # calls of value_fn in the last update
    audit: audit.Audit
    inner_state: optax.OptState
    front: Front


def online_spider(
    inner: optax.GradientTransformation, refresh_period: ArrayLike, refresh_batches: ArrayLike
) -> optax.GradientTransformationExtraArgs:
    """Feed `inner` the online SPIDER estimate.

    It wraps `inner` instead of preceding it in a chain, because the first `refresh_batches - 1`
    calls of a refresh return zero updates and must not advance the transforms that follow.
    """
    arguments.check_count("refresh_period", refresh_period)
    arguments.check_count("refresh_batches", refresh_batches)
    step = optax.with_extra_args_support(inner)

    def init_fn(params: Tree) -> OnlineSpiderState:
        return OnlineSpiderState(
            count=jnp.int32(0),
            point=vectors.zeros(params),
            estimate=vectors.zeros(params),
            mean=vectors.zeros(params),
            gathered=jnp.int32(0),
            evaluations=jnp.int32(0),
            audit=audit.start(params),
            inner_state=step.init(params),
            front=front.start(params),
        )

    def update_fn(
        updates: Tree,
        state: OnlineSpiderState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        grad: Tree = None,
        **extra_args: object,
    ) -> tuple[Tree, OnlineSpiderState]:
        arguments.require("An online method", params=params, value_fn=value_fn)
        batch, seen = front.observe(state.front, updates, params, value_fn, None, grad)
        assert seen is not None
        z = vectors.cast_like(params, state.point)
        grads = batch.unless_dropped(batch.grad, state.estimate)
        refreshing = state.count % jnp.asarray(refresh_period, jnp.int32) == 0
        opening = refreshing & (state.gathered == 0)
        moved = (state.gathered == 0) & (state.count > 0)

        def recurse() -> Tree:
            previous = gradients.value_and_grad(value_fn, state.point, params)[1]
            return optax.tree.add(state.estimate, optax.tree.sub(grads, previous))

        # The recursion also runs as a refresh opens, so that its error can be measured.
        guess = batch.unless_dropped(run_if(moved, recurse, state.estimate), state.estimate)
        gathered = state.gathered + 1
        mean = optax.tree.where(opening, vectors.zeros(z), state.mean)
        mean = vectors.add_scaled(
            mean, 1 / vectors.scalar(gathered, z), optax.tree.sub(grads, mean)
        )
        ready = ~refreshing | (gathered >= refresh_batches)
        closing = refreshing & ready
        v = optax.tree.where(closing, mean, guess)
        record = run_if(
            closing, lambda: audit.compare_estimate(state.audit, guess, mean), state.audit
        )

        def take_step() -> tuple[Tree, optax.OptState]:
            raw = Raw(batch, v, guess)
            out, inner_state = step.update(raw.updates(params), state.inner_state, params, raw=raw)
            return vectors.cast_like(out, params), inner_state

        idle = vectors.cast_like(vectors.zeros(params), params), state.inner_state
        out, inner_state = run_if(ready, take_step, idle)
        return out, OnlineSpiderState(
            count=jnp.where(ready, optax.safe_increment(state.count), state.count),
            point=z,
            estimate=v,
            mean=mean,
            gathered=jnp.where(ready, 0, gathered),
            evaluations=jnp.int32(batch.evaluations) + moved,
            audit=record,
            inner_state=inner_state,
            front=seen,
        )

    return boundary.transformation(init_fn, update_fn, lambda state: state.point)
