"""The steps of `auto_spider_sqn`: what a batch teaches, and the quasi-Newton step from there."""

import functools
from typing import NamedTuple

import jax

from spidersqn_jax.transforms import constraints, estimators, front, memory, packing, vectors
from spidersqn_jax.transforms.auto import (
    feasible,
    model,
    refresh_rule,
    safeguard,
    scaling,
    splitting,
    step_size,
)
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.refresh import Iterate, Setting
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.vectors import Tree

# A pair is summed over this many steps, to average its noise.
PAIR_STEPS = 2


class AutoState(NamedTuple):
    """State of `auto_spider_sqn`."""

    estimator: estimators.EstimatorState
    model: model.Model
    refresh_rule: refresh_rule.RefreshRuleState
    safeguard: safeguard.SafeguardState
    memory: memory.CurvatureMemory
    front: Front | None = None  # None within a step


def start(params: Tree, memory_size: int, limits: Constraints | None) -> AutoState:
    return AutoState(
        estimator=estimators.start(params),
        model=model.start(params),
        refresh_rule=refresh_rule.start(),
        safeguard=safeguard.start(constraints.project(limits, params)),
        memory=memory.empty(params, memory_size),
        front=front.start(params),
    )


def with_trees(state: AutoState, params: Tree) -> AutoState:
    """With the params' structure, also if it was packed."""
    if not packing.is_packed(state.estimator.point, params):
        return state
    like = jax.eval_shape(lambda x: start(x, len(state.memory.table), None), params)
    return packing.unpack(state, vectors.widen(params), like)


def move_inside(state: Iterate, strayed: jax.Array, limits: Constraints) -> Iterate:
    """If the params have `strayed` outside the bounds, or the state was made for other bounds."""
    old, anchor = state.estimator, state.safeguard.anchor
    stale = constraints.is_outside(limits, anchor)
    estimator = old._replace(
        point=constraints.project(limits, old.point), refresh_due=old.refresh_due | strayed | stale
    )
    fresh = safeguard.start(constraints.project(limits, anchor))
    return state._replace(
        estimator=estimator, safeguard=vectors.where(stale, fresh, state.safeguard)
    )


def observe_batch(
    state: Iterate, pairs: memory.CurvatureMemory, z: Tree, grads: Tree, y: Tree, setting: Setting
) -> Iterate:
    """Learn from a batch whose gradient at `z` has changed by `y` since the last point."""
    s = vectors.sub(z, state.estimator.point)
    on_face = functools.partial(feasible.on_face, setting.inside, z) if setting.inside else None
    v, learnt = model.observe(
        state.model, pairs, state.estimator.estimate, grads, s, y, setting.axes, on_face
    )
    batches = refresh_rule.batches(state.refresh_rule, setting.batch_fraction)
    position = state.refresh_rule.position + 1
    broken = ~xp.isfinite(learnt.variance)  # the epoch ends, and the safeguard judges the point
    estimator = state.estimator._replace(
        point=z, estimate=v, refresh_due=broken | (position >= batches), evaluations=xp.int32(1)
    )
    rule = state.refresh_rule._replace(position=position)
    complete = position % PAIR_STEPS == 0
    return Iterate(estimator, learnt, rule, state.safeguard, complete, xp.array(False))


def step(
    state: Iterate, pairs: memory.CurvatureMemory, params: Tree, setting: Setting
) -> tuple[Tree, AutoState, Face | None]:
    """Bring the memory up to date, and give the update that takes `params` a quasi-Newton step."""
    estimator, rule, (_, axes, inside) = state.estimator, state.refresh_rule, setting
    point, batches = estimator.point, refresh_rule.batches(rule, setting.batch_fraction)
    exact, steps = batches == 0, xp.maximum(1, batches)
    pairs = memory.forget(pairs, state.forget)
    on_face = inside is None or inside.restricts_pairs
    learnt, pairs = model.store_pair(
        state.model, pairs, state.pair_complete, exact, axes, setting.learns_diagonal, on_face
    )
    size = vectors.scalar(1, point)
    if setting.samples:
        share = step_size.current(learnt.step_size, vectors.scalar(rule.position / steps, point))
        # An epoch's last call stays put, so that the refresh can measure the estimate's error.
        # So do all the calls of a run that rests.
        size = xp.where(exact, size, xp.where(estimator.refresh_due | setting.has_matrix, 0, share))
    estimator = estimator._replace(count=xp.minimum(estimator.count, 2**31 - 2) + 1)
    if inside and inside.splits:
        inverse = vectors.scale(learnt.scaling.scalar, learnt.scaling.diagonal)
        target = splitting.step(
            inside.constraints, point, estimator.estimate, axes, inverse, pairs, size
        )
        target, guard = safeguard.confine(state.safeguard, point, target, steps, axes)
        updates = constraints.update_to(inside.constraints, params, target)
        return updates, AutoState(estimator, learnt, rule, guard, pairs), inside.face
    slope = feasible.slope(inside, point, estimator.estimate)
    direction = memory.two_loop(pairs, slope, lambda q: scaling.apply(learnt.scaling, q, axes))
    newton = vectors.scale(-size, direction)
    move, guard = safeguard.clip(state.safeguard, newton, steps, axes)
    if inside is None:
        # After a rejection the step starts from the anchor, not from the params.
        way_back = vectors.sub(point, vectors.widen(params))
        updates, face = vectors.cast_like(vectors.add(way_back, move), params), None
    else:
        free_move = feasible.Move(slope, size * learnt.scaling.scalar, newton, move)
        target, face = feasible.land(inside, point, estimator.estimate, free_move)
        if face is not None:
            target, guard = safeguard.confine(guard, point, target, steps, axes)
        updates = constraints.update_to(inside.constraints, params, target)
    return updates, AutoState(estimator, learnt, rule, guard, pairs), face
