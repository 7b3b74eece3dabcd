"""The decisions that a refresh makes, from the full loss and gradient. Each has a function."""

from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import estimators, vectors
from spidersqn_jax.transforms.auto import (
    curvature,
    feasible,
    model,
    refresh_rule,
    safeguard,
    scaling,
    step_size,
)
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.feasible import FeasibleSet
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.auto.scaling import ScalingState
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import penalised, subgradient
from spidersqn_jax.transforms.vectors import Tree

# With measured curvature, a sampled epoch's path may be this many times as long as Newton's step.
SAMPLED_ROOM = 2.0


class Setting(NamedTuple):
    """What a step knows of the problem."""

    batch_fraction: ArrayLike
    axes: Curvature | None
    inside: FeasibleSet | None = None
    exact: jax.Array | bool = False  # whether the measured curvature rules batches out

    @property
    def matrix(self) -> Curvature | None:
        """The measured curvature, if it is more than a diagonal."""
        return None if self.axes is None or self.axes.basis is None else self.axes


class Iterate(NamedTuple):
    """The state but for the memory, which a branch would copy, and what is to be done to that."""

    estimator: estimators.EstimatorState
    model: model.Model
    refresh_rule: refresh_rule.RefreshRuleState
    safeguard: SafeguardState
    pair_complete: jax.Array
    forget: jax.Array


class _Epoch(NamedTuple):
    """What a refresh found of the epoch that it ends."""

    sampled: jax.Array
    misleading: jax.Array  # there was none, or its batches went where the loss explodes
    slope: Tree  # at the new anchor: the gradient, or under constraints a subgradient
    s: Tree  # from the old anchor to the checked point
    y: Tree
    has_pair: jax.Array  # whether the two are worth keeping
    cosine: jax.Array  # of the two; 0 unless the point was accepted
    moved: jax.Array
    still: jax.Array  # its batch steps were too short to move the params, and so taught nothing
    gain: jax.Array  # the logarithm of the factor by which the gradient's size fell


def begin_epoch(state: Iterate, z: Tree, value: jax.Array, grad: Tree, setting: Setting) -> Iterate:
    """Learn from the full loss and gradient at `z`, and begin an epoch at the best point."""
    old_rule, axes, matrix = state.refresh_rule, setting.axes, setting.matrix
    steps = xp.maximum(1, refresh_rule.batches(old_rule, setting.batch_fraction))
    passes = refresh_rule.passes(old_rule)
    value = value if setting.inside is None else penalised(setting.inside.constraints, z, value)
    guard, slope = _judge(state.safeguard, z, value, grad, steps, passes, setting)
    epoch = _review(state, guard, z, value, grad, slope, setting)
    rule = refresh_rule.next_epoch(old_rule, epoch.gain, epoch.cosine, setting.exact)
    batches = refresh_rule.batches(rule, setting.batch_fraction)
    initial = _learnt_matrix(state.model.scaling, guard, batches, epoch, axes)
    outdated = epoch.misleading | epoch.still | _measurement_outdates_pairs(matrix, batches)
    if matrix is not None:
        anew = epoch.misleading | (rule.exact != old_rule.exact)
        guard, measured = _measured_matrix(
            state.model.scaling, guard, epoch.slope, batches, anew, setting
        )
        initial = vectors.where(matrix.age >= 0, measured, initial)
    if setting.inside is not None:
        # A step that corners cut short can point uphill, however short. One without pairs cannot.
        uphill = ~guard.accepted & feasible.rises(
            setting.inside, guard.anchor, guard.anchor_grad, z
        )
        # Pairs are seen from a face, which a new working set does not have.
        void = uphill | (axes is not None and feasible.is_closed(axes) & (axes.age == 0))
        outdated, epoch = outdated | void, epoch._replace(has_pair=epoch.has_pair & ~void)
    learnt = state.model._replace(
        scaling=initial,
        step_size=_tune_step_size(state, guard, epoch, z, grad, outdated, setting),
        variance=xp.zeros_like(value),
        s=epoch.s,
        y=epoch.y,
    )
    estimator = _restart_estimate(state.estimator, guard, epoch, batches)
    turns_exact = rule.exact & ~old_rule.exact  # noisy pairs would mislead exact steps
    return Iterate(estimator, learnt, rule, guard, epoch.has_pair, outdated | turns_exact)


def _judge(
    old: SafeguardState,
    z: Tree,
    value: jax.Array,
    grad: Tree,
    steps: jax.Array,
    passes: jax.Array,
    setting: Setting,
) -> tuple[SafeguardState, Tree]:
    """The safeguard's verdict on `z`, and the slope at the anchor that it leaves."""
    if setting.inside is None:
        guard = safeguard.judge(old, z, value, grad, steps, passes, setting.axes)
        return guard, guard.anchor_grad
    limits, known = setting.inside.constraints, setting.inside.slopes
    here, before = known or (
        subgradient(limits, z, grad),
        subgradient(limits, old.anchor, old.anchor_grad),
    )
    guard = safeguard.judge(old, z, value, grad, steps, passes, setting.axes, limits, here)
    return guard, vectors.where(guard.accepted, here, before)


def _review(
    state: Iterate,
    guard: SafeguardState,
    z: Tree,
    value: jax.Array,
    grad: Tree,
    slope: Tree,
    setting: Setting,
) -> _Epoch:
    old, axes = state.safeguard, setting.axes
    first, sampled = xp.isinf(old.start_value), state.refresh_rule.position > 0
    exploded = ~(value - guard.anchor_value <= xp.abs(guard.anchor_value))
    s, y = vectors.sub((z, grad), (old.anchor, old.anchor_grad))
    y = feasible.on_face(setting.inside, z, s, y)
    pair = curvature.to_axes(axes, s), curvature.slopes(axes, y)
    sy, s_size, y_size = scaling.pair_products(state.model.scaling, *pair)
    sizes = s_size * y_size
    moved = guard.accepted & (sizes > 0)
    s, y = vectors.where(exploded, vectors.zeros((s, y)), (s, y))
    return _Epoch(
        sampled=sampled,
        misleading=first | (exploded & sampled),
        slope=slope,
        s=s,
        y=y,
        has_pair=~first & ~exploded & (guard.accepted | ~sampled) & (sizes > 0),
        cosine=xp.where(moved, vectors.ratio(sy, sizes), 0),
        moved=moved,
        still=sampled & guard.accepted & (s_size == 0),
        gain=xp.where(first, 0, xp.log(vectors.ratio(old.anchor_norm, guard.anchor_norm, 1))),
    )


def _learnt_matrix(
    old: ScalingState,
    guard: SafeguardState,
    batches: jax.Array,
    epoch: _Epoch,
    axes: Curvature | None,
) -> ScalingState:
    """The diagonal that the batches and pairs suggest. With none, a step goes as far as it may."""
    slope = vectors.norm(curvature.slopes(axes, epoch.slope))
    reach = vectors.ratio(guard.radius / xp.maximum(1, batches).astype(slope.dtype), slope, 1)
    fresh = scaling.start(guard.anchor)._replace(scalar=reach)
    return vectors.where(epoch.misleading, fresh, scaling.rebuild(old))


def _measured_matrix(
    old: ScalingState,
    guard: SafeguardState,
    slope: Tree,
    batches: jax.Array,
    anew: jax.Array,
    setting: Setting,
) -> tuple[SafeguardState, ScalingState]:
    """The inverse of the curvature, damped to fit the radius, which a first measurement sets."""
    axes = setting.matrix
    assert axes is not None
    room = xp.where(batches > 0, SAMPLED_ROOM, 1)
    first = room * curvature.first_radius(axes, guard.anchor, slope)
    radius = xp.where(axes.first & (axes.age == 0), first, guard.radius)
    inverse, damped = curvature.damped_inverse(axes, slope, radius / room)
    # A radius that damps the steps binds them, and grows if they succeed.
    guard = guard._replace(radius=radius, clipped=(damped & (axes.age >= 0)).astype(radius.dtype))
    scalar = xp.where(anew | (axes.age == 0), 1, old.scalar)
    return guard, old._replace(diagonal=inverse, scalar=scalar)


def _measurement_outdates_pairs(matrix: Curvature | None, batches: jax.Array) -> jax.Array | bool:
    """A first one is better than they are, and exact steps go too far for them to last."""
    return matrix is not None and (matrix.age == 0) & (matrix.first | (batches == 0))


def _tune_step_size(
    state: Iterate,
    guard: SafeguardState,
    epoch: _Epoch,
    z: Tree,
    grad: Tree,
    outdated: jax.Array,
    setting: Setting,
) -> step_size.StepSizeState:
    """Bolder if the epoch left more gradient than error, and more careful if it was rejected."""
    v, old, axes = state.estimator.estimate, state.model.step_size, setting.axes
    square = lambda x: scaling.gradient_square(state.model.scaling, curvature.slopes(axes, x))
    missed = feasible.on_face(setting.inside, z, vectors.zeros(z), vectors.sub(grad, v))
    left, error = vectors.dots(square(feasible.slope(setting.inside, z, v)), square(missed))
    free = epoch.sampled & epoch.moved & (state.safeguard.clipped <= safeguard.CLIPPED_SHARE)
    tuned = vectors.where(free, step_size.adapt(old, left, error), old)
    tuned = vectors.where(epoch.sampled & ~guard.accepted, step_size.back_off(tuned), tuned)
    tuned = vectors.where(epoch.still, step_size.start(z), tuned)
    return tuned._replace(smoothness=xp.where(outdated, 0, tuned.smoothness))


def _restart_estimate(
    old: estimators.EstimatorState, guard: SafeguardState, epoch: _Epoch, batches: jax.Array
) -> estimators.EstimatorState:
    error = xp.where(epoch.sampled, old.audit.estimator_error, 0)
    return old._replace(
        point=guard.anchor,
        estimate=guard.anchor_grad,
        refresh_due=batches == 0,
        audit=old.audit._replace(estimator_error=error),
    )
