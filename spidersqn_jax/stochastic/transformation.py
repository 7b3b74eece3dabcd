"""The `update` of `auto_spider_sqn`: behind other transforms, and on one vector where it can."""

import jax
from jax.typing import ArrayLike

from spidersqn_jax.stochastic import epochs, optimizer, safeguard
from spidersqn_jax.stochastic.added_penalty import Quadratic
from spidersqn_jax.stochastic.optimizer import AutoState
from spidersqn_jax.stochastic.refresh import Iterate, begin_epoch
from spidersqn_jax.transforms import constraints, estimators, front, packing, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree


def init(params: Tree, memory_size: int, limits: Constraints | None) -> AutoState:
    point = packing.packed(params)
    flat = constraints.as_vectors(limits, params) if limits and point is not params else limits
    return optimizer.start(point, memory_size, flat)


def update(updates: Tree, state: AutoState, params: Tree, **extra: Tree) -> tuple[Tree, AutoState]:
    """Any constraints are among the `extra` arguments, as `limits`."""
    if (limits := extra.get("limits")) and packing.is_packed(state.estimator.point, params):
        extra["limits"] = constraints.as_vectors(limits, params)
    return packing.on_vector(_behind, lambda x: x.estimator.point)(updates, state, params, **extra)


def watch(updates: Tree, state: AutoState, params: Tree, **extra: Tree) -> AutoState:
    """Take no step, but note what the transforms in front have made of the gradient."""
    if updates is extra.get("grad"):
        return state

    def observe(updates: Tree, state: AutoState, params: Tree, **extra: Tree) -> Tree:
        given = extra["value_fn"], None, extra.get("grad")
        return updates, state._replace(front=front.observe(state.front, updates, params, *given)[1])

    on_vector = packing.on_vector(observe, lambda x: x.estimator.point)
    return on_vector(updates, state, params, **extra)[1]


def _behind(
    updates: Tree,
    state: AutoState,
    params: Tree,
    *,
    value: jax.Array | None = None,
    grad: Tree = None,
    **extra: Tree,
) -> tuple[Tree, AutoState]:
    """Behind any transforms. Where all the rows are seen apart from `update`, no penalty is."""
    batch, seen = front.observe(state.front, updates, params, extra["value_fn"], value, grad)
    if batch.reading is None or seen is None or extra.keys() & {"precomputed", "oracle"}:
        updates, new = _update(batch.grad, state, params, batch.value, **extra)
        return updates, new._replace(front=seen)
    penalty, anchor = Quadratic.of(seen, params), state.safeguard.anchor

    def shifted(state: AutoState, sign: int) -> AutoState:
        estimator, guard = state.estimator, state.safeguard
        at_point, at_anchor = (
            vectors.scale(sign, penalty.gradient(x)) for x in (estimator.point, guard.anchor)
        )
        return state._replace(
            estimator=estimator._replace(estimate=vectors.add(estimator.estimate, at_point)),
            safeguard=safeguard.shifted(
                guard, at_anchor, sign * penalty.rise(anchor, guard.anchor)
            ),
        )

    extra |= {name: penalty.added_to(extra[name], anchor) for name in ("value_fn", "full_value_fn")}
    grads = vectors.add(batch.grad, penalty.slope)
    value = None if batch.value is None else batch.value + penalty.rise(anchor, params)
    updates, new = _update(grads, shifted(state, 1), params, value, **extra)
    return updates, shifted(new, -1)._replace(front=seen)


def _update(
    updates: Tree,
    state: AutoState,
    params: Tree,
    batch_value: jax.Array | None,
    *,
    value_fn: ValueFn,
    full_value_fn: ValueFn,
    batch_fraction: ArrayLike = epochs.BATCH_FRACTION,
    limits: Constraints | None = None,
    precomputed: Precomputed | None = None,
    **extra_args: object,
) -> tuple[Tree, AutoState]:
    """Learn from a refresh if one is due, and otherwise from the batch. Then take a step."""
    now = Iterate(*state[:4], pair_complete=xp.array(False), forget=xp.array(False))
    point, strayed = params, xp.array(False)
    if limits and (precomputed is None or precomputed.full):
        strayed = constraints.is_outside(limits, params)
        point = constraints.project(limits, params)
        now = optimizer.move_inside(now, strayed, limits)
    z, grads = (vectors.cast_like(x, now.estimator.point) for x in (point, updates))

    def sample() -> Iterate:
        if precomputed and precomputed.previous_grad is not None:
            y = vectors.sub(grads, precomputed.previous_grad)
        else:
            y = estimators.correction(now.estimator, grads, point, value_fn)
        return optimizer.observe_batch(now, state.memory, z, grads, y, batch_fraction, limits)

    def refresh() -> Iterate:
        old = now.estimator
        value, grad, audit = estimators.refresh(
            old.audit, old.estimate, batch_value, point, full_value_fn, precomputed
        )
        # A gradient that was taken outside is not the one expected, and that is no fault to report.
        audit = vectors.where(strayed, old.audit, audit) if limits else audit
        new = now._replace(estimator=old._replace(audit=audit, evaluations=xp.int32(0)))
        value = constraints.penalised(limits, point, value)
        return begin_epoch(new, z, value, grad, batch_fraction, limits)

    if precomputed:
        learnt = refresh() if precomputed.full else sample()
    elif epochs.can_sample(batch_fraction):
        learnt = run_if(now.estimator.refresh_due, refresh, sample())
    else:
        learnt = refresh()
    return optimizer.step(learnt, state.memory, params, batch_fraction, limits)
