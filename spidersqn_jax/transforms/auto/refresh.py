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
    scaling,
    step_size,
)
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.feasible import FeasibleSet
from spidersqn_jax.transforms.auto.safeguard import SafeguardState
from spidersqn_jax.transforms.auto.scaling import ScalingState
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.lanes import either
from spidersqn_jax.transforms.vectors import Tree


class Setting(NamedTuple):
    """What a step knows of the problem."""

    batch_fraction: ArrayLike
    axes: Curvature | None
    inside: FeasibleSet | None = None

    @property
    def samples(self) -> bool:
        return refresh_rule.can_sample(self.batch_fraction)

    @property
    def matrix(self) -> Curvature | None:
        """The measured curvature, if it is more than a diagonal."""
        return None if self.axes is None or self.axes.basis is None else self.axes

    @property
    def has_matrix(self) -> jax.Array:
        """Whether that has been measured yet."""
        return xp.array(False) if self.matrix is None else self.matrix.age >= 0

    @property
    def for_batches(self) -> "Setting":
        """Batch steps are taken only until there is a matrix, and so need nothing of one."""
        inside = self.inside and FeasibleSet(self.inside.constraints)
        return self if self.matrix is None else Setting(self.batch_fraction, None, inside)

    @property
    def learns_diagonal(self) -> bool:
        """Exact steps leave that to a matrix, if they are to have one."""
        return self.samples or self.matrix is None


class Iterate(NamedTuple):
    """The state but for the memory, which a branch would copy, and what is to be done to that."""

    estimator: estimators.EstimatorState
    model: model.Model
    refresh_rule: refresh_rule.RefreshRuleState
    safeguard: SafeguardState
    pair_complete: jax.Array
    forget: jax.Array


def begin_epoch(
    state: Iterate,
    guard: SafeguardState,
    z: Tree,
    value: jax.Array,
    grad: Tree,
    slope: Tree,
    setting: Setting,
    rests: jax.Array,
) -> Iterate:
    """Learn from the objective's `value` and the loss's `grad` at `z`, and begin an epoch.

    `guard` has judged `z`, and the epoch begins at its anchor, which has this `slope`. With a
    measured matrix its step is exact: batches would save a pass or two, but take longer. If
    the run `rests`, that step is put off until an epoch of batches has gone by.
    """
    old, inside, axes, matrix = state.safeguard, setting.inside, setting.axes, setting.matrix
    first = xp.isinf(old.start_value)
    sampled = refresh_rule.sampled(state.refresh_rule, setting.batch_fraction)
    rule = state.refresh_rule._replace(exact=setting.has_matrix & ~rests, position=xp.int32(0))
    batches = refresh_rule.batches(rule, setting.batch_fraction)

    exploded = ~(value - guard.anchor_value <= xp.abs(guard.anchor_value))
    s, y = vectors.sub(z, old.anchor), vectors.sub(grad, old.anchor_grad)
    pair = s, feasible.on_face(inside, z, s, y)
    s, y = either(exploded, lambda: vectors.zeros(pair), lambda: pair)
    has_pair = ~first & ~exploded & (guard.accepted | ~sampled)
    # Batch steps teach nothing if the loss explodes where they went, or if they went nowhere.
    misleading = first | (exploded & sampled)
    still = sampled & guard.accepted & (vectors.norm(s) == 0)
    outdated = misleading | still

    scale = state.model.scaling
    learnt = lambda: (guard, _learnt(scale, guard, slope, batches, misleading, setting))
    if matrix is None:
        guard, initial = learnt()
    else:
        measured = lambda: _measured(scale, guard, slope, matrix, first)
        guard, initial = either(setting.has_matrix, measured, learnt)
        outdated |= matrix.age == 0  # exact steps go too far for the pairs to last
    if axes is not None:  # a first measurement changes the units of the gradient's norm
        fresh = axes.first & (axes.age == 0)
        guard = guard._replace(record_norm=xp.where(fresh, xp.inf, guard.record_norm))
    if inside is not None:
        void = _voids_pairs(inside, axes, guard, z)
        outdated, has_pair = outdated | void, has_pair & ~void
    new = state.model._replace(scaling=initial, variance=xp.zeros_like(value), s=s, y=y)
    if setting.samples:
        rejected = sampled & ~guard.accepted
        new = new._replace(step_size=step_size.next_epoch(new.step_size, rejected, outdated))
    estimator = _restart_estimate(state.estimator, guard, sampled, batches)
    return Iterate(estimator, new, rule, guard, has_pair, outdated)


def _learnt(
    old: ScalingState,
    guard: SafeguardState,
    slope: Tree,
    batches: jax.Array,
    misleading: jax.Array,
    setting: Setting,
) -> ScalingState:
    """The diagonal that the batches and pairs suggest. With none, a step goes as far as it may."""

    axes, ones = setting.for_batches.axes, vectors.ones(old.diagonal)

    def fresh() -> ScalingState:
        steep = vectors.norm(curvature.slopes(axes, slope))
        reach = vectors.ratio(guard.radius / xp.maximum(1, batches).astype(steep.dtype), steep, 1)
        blank = scaling.start(guard.anchor) if setting.learns_diagonal else old
        return blank._replace(scalar=reach, diagonal=ones)

    kept = lambda: scaling.rebuild(old) if setting.learns_diagonal else old._replace(diagonal=ones)
    return either(misleading, fresh, kept)


def _measured(
    old: ScalingState, guard: SafeguardState, slope: Tree, axes: Curvature, begins: jax.Array
) -> tuple[SafeguardState, ScalingState]:
    """The inverse of the curvature, damped to fit the radius, which its first use sets."""
    slopes = curvature.slopes(axes, slope)
    first = lambda: curvature.first_radius(axes, guard.anchor, slopes)
    radius = either(begins | (axes.first & (axes.age == 0)), first, lambda: guard.radius)
    inverse, damped = curvature.damped_inverse(axes, slopes, radius)
    # A radius that damps the steps binds them, and grows if they succeed.
    guard = guard._replace(radius=radius, clipped=damped.astype(radius.dtype))
    scalar = xp.where(axes.age == 0, 1, old.scalar)
    return guard, old._replace(diagonal=inverse, scalar=scalar)


def _voids_pairs(
    inside: FeasibleSet, axes: Curvature | None, guard: SafeguardState, z: Tree
) -> jax.Array:
    # A step that corners cut short can point uphill, however short. One without pairs cannot.
    uphill = ~guard.accepted & feasible.rises(inside, guard.anchor, guard.anchor_grad, z)
    # Pairs are seen from a face, which a new working set does not have.
    return uphill | (axes is not None and axes.is_working_set & (axes.age == 0))


def _restart_estimate(
    old: estimators.EstimatorState, guard: SafeguardState, sampled: jax.Array, batches: jax.Array
) -> estimators.EstimatorState:
    error = xp.where(sampled, old.audit.estimator_error, 0)
    return old._replace(
        point=guard.anchor,
        estimate=guard.anchor_grad,
        refresh_due=batches == 0,
        audit=old.audit._replace(estimator_error=error),
    )
