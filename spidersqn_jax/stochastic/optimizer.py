"""The steps of `auto_spider_sqn`: what a batch teaches, and the quasi-Newton step from there."""

import functools
from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from spidersqn_jax.stochastic import epochs, model, refresh, safeguard, scaling, step_size
from spidersqn_jax.stochastic.refresh import Iterate
from spidersqn_jax.transforms import constraints, estimators, front, memory, packing, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.front import Front
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.proximal import quadratic, splitting
from spidersqn_jax.transforms.vectors import Tree

# A pair is summed over this many steps, to average its noise.
PAIR_STEPS = 2


class AutoState(NamedTuple):
    """State of `auto_spider_sqn`."""

    estimator: estimators.EstimatorState
    model: model.Model
    position: jax.Array  # batches seen in this epoch
    safeguard: safeguard.SafeguardState
    memory: memory.CurvatureMemory
    front: Front | None = None  # None within a step


def start(params: Tree, memory_size: int, limits: Constraints | None) -> AutoState:
    return AutoState(
        estimator=estimators.start(params),
        model=model.start(params),
        position=xp.int32(0),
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
    state: Iterate,
    pairs: memory.CurvatureMemory,
    z: Tree,
    grads: Tree,
    y: Tree,
    batch_fraction: ArrayLike,
    limits: Constraints | None,
) -> Iterate:
    """Learn from a batch whose gradient at `z` has changed by `y` since the last point."""
    s, position = vectors.sub(z, state.estimator.point), state.position + 1
    on_face = functools.partial(refresh.on_face, limits, z) if limits else None
    v, learnt = model.observe(state.model, pairs, state.estimator.estimate, grads, s, y, on_face)
    broken = ~xp.isfinite(learnt.variance)  # the epoch ends, and the safeguard judges the point
    due = broken | (position >= epochs.batches(batch_fraction))
    estimator = state.estimator._replace(
        point=z, estimate=v, refresh_due=due, evaluations=xp.int32(1)
    )
    complete = position % PAIR_STEPS == 0
    return Iterate(estimator, learnt, position, state.safeguard, complete, xp.array(False))


def step(
    state: Iterate,
    pairs: memory.CurvatureMemory,
    params: Tree,
    batch_fraction: ArrayLike,
    limits: Constraints | None,
) -> tuple[Tree, AutoState]:
    """Bring the memory up to date, and give the update that takes `params` a quasi-Newton step."""
    estimator, batches = state.estimator, epochs.batches(batch_fraction)
    point, exact, steps = estimator.point, batches == 0, xp.maximum(1, batches)
    pairs = memory.forget(pairs, state.forget)
    learnt, pairs = model.store_pair(state.model, pairs, state.pair_complete, exact)
    size = vectors.scalar(1, point)
    if epochs.can_sample(batch_fraction):
        share = step_size.current(learnt.step_size, vectors.scalar(state.position / steps, point))
        # An epoch's last call stays put, so that the refresh can measure the estimate's error.
        size = xp.where(exact, size, xp.where(estimator.refresh_due, 0, share))

    if limits and limits.penalty:
        target = _proximal_point(limits, estimator, learnt.scaling, pairs, size)
        target, guard = safeguard.confine(state.safeguard, point, target, steps)
        updates = constraints.update_to(limits, params, target)
    else:
        slope = constraints.subgradient(limits, point, estimator.estimate)
        direction = memory.two_loop(pairs, slope, lambda q: scaling.apply(learnt.scaling, q))
        move, guard = safeguard.clip(state.safeguard, vectors.scale(-size, direction), steps)
        if limits:
            piece = constraints.piece(limits, point, slope)
            target = constraints.clip(vectors.add(point, move), *piece)
            updates = constraints.update_to(limits, params, target)
        else:  # after a rejection the step starts from the anchor, not from the params
            way_back = vectors.sub(point, vectors.widen(params))
            updates = vectors.cast_like(vectors.add(way_back, move), params)
    estimator = estimator._replace(count=xp.minimum(estimator.count, 2**31 - 2) + 1)
    return updates, AutoState(estimator, learnt, state.position, guard, pairs)


def _proximal_point(
    limits: Constraints,
    at: estimators.EstimatorState,
    initial: scaling.ScalingState,
    pairs: memory.CurvatureMemory,
    size: jax.Array,
) -> Tree:
    """Where a step of this `size` ends under a penalty."""
    (start, unravel), limits = vectors.ravel(at.point), constraints.as_vectors(limits, at.point)

    def end() -> jax.Array:
        roots = (initial.scalar * vectors.ravel(initial.diagonal)[0]) ** -0.5
        matrix = quadratic.with_pairs(quadratic.of(limits, xp.ones_like(roots), None, roots), pairs)
        matrix, grad = quadratic.scaled(matrix, size**-0.5), vectors.ravel(at.estimate)[0]
        return splitting.minimum(limits, matrix, start, grad).point

    return unravel(run_if(size > 0, end, start))
