"""`auto_spider_sqn`, put together from its parts."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import arguments, estimators, memory, packing, vectors
from spidersqn_jax.transforms.auto import (
    model,
    refresh_rule,
    safeguard,
    step_size,
)
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.refresh import Lesson, Setting, begin_epoch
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


def auto(memory_size: int) -> optax.GradientTransformationExtraArgs:
    """See `methods.auto_spider_sqn`."""
    size = arguments.static_size("memory_size", memory_size)

    def init_fn(params: Tree) -> AutoState:
        return AutoState(
            estimator=estimators.start(params),
            model=model.start(params),
            refresh_rule=refresh_rule.start(params),
            safeguard=safeguard.start(params),
            memory=memory.empty(params, size),
        )

    def update_fn(
        updates: Tree,
        state: AutoState,
        params: Tree = None,
        *,
        value_fn: ValueFn | None = None,
        full_value_fn: ValueFn | None = None,
        batch_fraction: ArrayLike = BATCH_FRACTION,
        cue: Cue | None = None,
        measured: Curvature | None = None,
        **extra_args: object,
    ) -> tuple[Tree, AutoState]:
        arguments.require(
            "auto_spider_sqn", params=params, value_fn=value_fn, full_value_fn=full_value_fn
        )
        arguments.check_positive("batch_fraction", batch_fraction)
        setting = Setting(batch_fraction, measured)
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
            lesson = run_if(state.estimator.refresh_due, refresh, sample())
        else:
            lesson = refresh() if cue.refresh else sample()
        step, state = _step(lesson, state.memory, setting)
        # After a rejection the step starts from the anchor, not from the params.
        way_back = optax.tree.sub(state.estimator.point, z)
        return vectors.cast_like(optax.tree.add(way_back, step), params), state

    return optax.GradientTransformationExtraArgs(init_fn, packing.for_small_leaves(update_fn))


def _sample(state: AutoState, z: Tree, grads: Tree, y: Tree, setting: Setting) -> Lesson:
    """Learn from a batch whose gradient has changed by `y` since the last point."""
    s = optax.tree.sub(z, state.estimator.point)
    v, learnt = model.observe(
        state.model, state.memory, state.estimator.estimate, grads, s, y, setting.axes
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
) -> tuple[Tree, AutoState]:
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
    step = vectors.scale(-size, model.direction(learnt, pairs, estimator.estimate, setting.axes))
    step, guard = safeguard.clip(state.safeguard, step, steps, setting.axes)
    estimator = estimator._replace(count=optax.safe_increment(estimator.count))
    rule = state.refresh_rule._replace(travel=state.refresh_rule.travel + size)
    return step, AutoState(estimator, learnt, rule, guard, pairs)
