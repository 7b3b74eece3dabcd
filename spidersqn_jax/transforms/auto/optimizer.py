"""`auto_spider_sqn`, put together from its parts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, estimators, memory, packing, vectors
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms.auto import (
    model,
    refresh_rule,
    region,
    safeguard,
    step_size,
)
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.refresh import Lesson, Setting, begin_epoch
from spidersqn_jax.transforms.auto.region import Move, Region
from spidersqn_jax.transforms.constraint_arguments import Bounds, define
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.gradients import Cue, ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# Assumed when `update` is not told: near the middle of what `minimize` chooses.
BATCH_FRACTION = 1 / 64
# A pair is summed over steps, to average its noise: at least two, and a share of the epoch.
MIN_PAIR_STEPS = 2
PAIRS_PER_EPOCH = 16


class AutoState(NamedTuple):
    """State of `auto_spider_sqn`."""

    estimator: estimators.EstimatorState
    model: model.Model
    refresh_rule: refresh_rule.RefreshRuleState
    safeguard: safeguard.SafeguardState
    memory: Tree  # a CurvatureMemory; None while the other parts pass through a branch


def auto(
    memory_size: int, bounds: Bounds | None = None, l1: Tree = None
) -> optax.GradientTransformationExtraArgs:
    """See `methods.auto_spider_sqn`."""
    size = arguments.static_size("memory_size", memory_size)

    def init_fn(params: Tree) -> AutoState:
        return AutoState(
            estimator=estimators.start(params),
            model=model.start(params),
            refresh_rule=refresh_rule.start(params),
            safeguard=safeguard.start(corners.project(define(params, bounds, l1), params)),
            memory=memory.empty(params, size),
        )

    @packing.for_small_leaves
    def packed_update(
        updates: Tree,
        state: AutoState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        full_value_fn: ValueFn | None = None,
        batch_fraction: ArrayLike = BATCH_FRACTION,
        cue: Cue | None = None,
        measured: Curvature | None = None,
        constraints: Constraints | None = None,
        **extra_args: object,
    ) -> tuple[Tree, AutoState]:
        arguments.require(
            "auto_spider_sqn", params=params, value_fn=value_fn, full_value_fn=full_value_fn
        )
        arguments.check_positive("batch_fraction", batch_fraction)
        setting = Setting(batch_fraction, measured, constraints and Region(constraints))
        return update(updates, state, params, setting, value_fn, full_value_fn, cue)[:2]

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        constraints = define(params, bounds, l1)
        if constraints and "cue" in extra:
            raise ValueError(
                "minimize cannot keep to the bounds or l1 of an auto_spider_sqn that is chained "
                "or wrapped. Pass it as the optimizer by itself."
            )
        return packed_update(updates, state, params, **extra | {"constraints": constraints})

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def update(
    updates: Tree,
    state: AutoState,
    params: Tree,
    setting: Setting,
    value_fn: ValueFn | None,
    full_value_fn: ValueFn | None,
    cue: Cue | None,
) -> tuple[Tree, AutoState, Face | None]:
    """The optimizer's `update`, and the face that a driver is to hand to the next one."""
    learn = lambda state, point: _learn(
        updates, state, point, setting, value_fn, full_value_fn, cue
    )
    if (inside := setting.region) is None:
        move, state = _step(learn(state, params), state.memory, setting)
        # After a rejection the step starts from the anchor, not from the params.
        way_back = optax.tree.sub(state.estimator.point, vectors.widen(params))
        return vectors.cast_like(optax.tree.add(way_back, move.step), params), state, None
    if cue is None or cue.refresh:
        lesson = _learn_inside(learn, state, params, inside.constraints)
        start, diagonal = lesson.state.estimator.point, lesson.state.model.scaling.diagonal
        inside = region.begin_epoch(inside, setting.axes, start, diagonal)
    else:
        lesson = learn(state, params)
    move, state = _step(lesson, state.memory, setting._replace(region=inside))
    target, face = region.land(inside, state.estimator.point, state.estimator.estimate, move)
    if face is not None:
        steps = jnp.maximum(1, refresh_rule.batches(state.refresh_rule, setting.batch_fraction))
        start, guard = state.estimator.point, state.safeguard
        target, guard = safeguard.confine(guard, start, target, steps, setting.axes)
        state = state._replace(safeguard=guard)
    return corners.update_to(inside.constraints, params, target), state, face


def _learn(
    updates: Tree,
    state: AutoState,
    params: Tree,
    setting: Setting,
    value_fn: ValueFn | None,
    full_value_fn: ValueFn | None,
    cue: Cue | None,
) -> Lesson:
    """From a refresh if one is due, and otherwise from the batch."""
    z, grads = vectors.cast_like((params, updates), (state.estimator.point,) * 2)

    def refresh() -> Lesson:
        value, grad, audit = estimators.refresh(
            state.estimator.audit,
            state.estimator.estimate,
            grads,
            params,
            value_fn,
            full_value_fn,
            cue,
        )
        estimator = state.estimator._replace(audit=audit, evaluations=jnp.int32(0))
        return begin_epoch(state._replace(estimator=estimator), z, value, grad, setting)

    def sample() -> Lesson:
        y = estimators.correction(state.estimator, grads, params, value_fn)
        return _sample(state, z, grads, y, setting)

    if cue is None:
        return run_if(state.estimator.refresh_due, refresh, sample())
    return refresh() if cue.refresh else sample()


def _learn_inside(
    learn: Callable[[AutoState, Tree], Lesson], state: AutoState, params: Tree, limits: Constraints
) -> Lesson:
    """`learn` within the bounds, although the params, or a state made for others, may be out."""
    old, anchor = state.estimator, state.safeguard.anchor
    strayed, stale = corners.is_outside(limits, params), corners.is_outside(limits, anchor)
    estimator = old._replace(
        point=corners.project(limits, old.point), refresh_due=old.refresh_due | strayed | stale
    )
    fresh = safeguard.start(corners.project(limits, anchor))
    guard = optax.tree.where(stale, fresh, state.safeguard)
    lesson = learn(
        state._replace(estimator=estimator, safeguard=guard), corners.project(limits, params)
    )
    # A gradient that was taken outside is not the one expected, and that is no fault to report.
    audit = optax.tree.where(strayed, old.audit, lesson.state.estimator.audit)
    estimator = lesson.state.estimator._replace(audit=audit)
    return lesson._replace(state=lesson.state._replace(estimator=estimator))


def _sample(state: AutoState, z: Tree, grads: Tree, y: Tree, setting: Setting) -> Lesson:
    """Learn from a batch whose gradient has changed by `y` since the last point."""
    s = optax.tree.sub(z, state.estimator.point)
    on_face = functools.partial(region.on_face, setting.region, z) if setting.region else None
    v, learnt = model.observe(
        state.model, state.memory, state.estimator.estimate, grads, s, y, setting.axes, on_face
    )
    batches = refresh_rule.batches(state.refresh_rule, setting.batch_fraction)
    position = state.refresh_rule.position + 1
    broken = ~jnp.isfinite(learnt.variance)  # the epoch ends, and the safeguard judges the point
    estimator = state.estimator._replace(
        point=z, estimate=v, refresh_due=broken | (position >= batches), evaluations=jnp.int32(1)
    )
    rule = state.refresh_rule._replace(position=position)
    complete = position % jnp.maximum(MIN_PAIR_STEPS, batches // PAIRS_PER_EPOCH) == 0
    return Lesson(
        AutoState(estimator, learnt, rule, state.safeguard, None), complete, jnp.array(False)
    )


def _step(
    lesson: Lesson, pairs: memory.CurvatureMemory, setting: Setting
) -> tuple[Move, AutoState]:
    """Bring the memory up to date, and take a quasi-Newton step."""
    state = lesson.state
    estimator, position = state.estimator, state.refresh_rule.position
    batches = refresh_rule.batches(state.refresh_rule, setting.batch_fraction)
    exact, steps = batches == 0, jnp.maximum(1, batches)
    pairs = memory.forget(pairs, lesson.forget)
    learnt, pairs = model.store_pair(state.model, pairs, lesson.pair_complete, exact, setting.axes)
    size = step_size.current(learnt.step_size, vectors.scalar(position / steps, learnt.variance))
    # An epoch's last call stays put, so that the refresh can measure the estimate's error.
    size = jnp.where(exact, 1, jnp.where(estimator.refresh_due, 0, size))
    slope = region.slope(setting.region, estimator.point, estimator.estimate)
    wish = vectors.scale(-size, model.direction(learnt, pairs, slope, setting.axes))
    step, guard = safeguard.clip(state.safeguard, wish, steps, setting.axes)
    move = Move(slope, size * learnt.scaling.scalar, wish, step)
    estimator = estimator._replace(count=optax.safe_increment(estimator.count))
    rule = state.refresh_rule._replace(travel=state.refresh_rule.travel + size)
    return move, AutoState(estimator, learnt, rule, guard, pairs)
