"""What a refresh makes of the loss and its gradient on all the rows."""

from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from spidersqn_jax.stochastic import epochs, model, safeguard, scaling, step_size
from spidersqn_jax.stochastic.safeguard import SafeguardState
from spidersqn_jax.stochastic.scaling import ScalingState
from spidersqn_jax.transforms import constraints, estimators, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import either
from spidersqn_jax.transforms.vectors import Tree


class Iterate(NamedTuple):
    """The state but for the memory, which a branch would copy, and what is to be done to that."""

    estimator: estimators.EstimatorState
    model: model.Model
    position: jax.Array
    safeguard: SafeguardState
    pair_complete: jax.Array
    forget: jax.Array


def on_face(limits: Constraints | None, point: Tree, s: Tree, y: Tree) -> Tree:
    """The change `y` in the gradient over a step `s` to `point`, as the free parameters see it."""
    if limits is None:
        return y
    free = constraints.free(limits, point)
    if limits.penalty:
        free = vectors.each(lambda free, x: free & (x != 0), free, point)
    return constraints.only(vectors.each(lambda free, s: free | (s != 0), free, s), y)


def begin_epoch(
    state: Iterate,
    z: Tree,
    value: jax.Array,
    grad: Tree,
    batch_fraction: ArrayLike,
    limits: Constraints | None,
) -> Iterate:
    """Judge `z` by the objective's `value` and the loss's `grad`, and go on from the best point."""
    old, batches = state.safeguard, epochs.batches(batch_fraction)
    first, sampled = xp.isinf(old.start_value), state.position > 0
    steps, passes = xp.maximum(1, batches), 1 + epochs.BATCH_PASSES * sampled.astype(value.dtype)
    guard = safeguard.judge(old, z, value, grad, steps, passes, limits)

    exploded = ~(value - guard.anchor_value <= xp.abs(guard.anchor_value))
    s = vectors.sub(z, old.anchor)
    pair = s, on_face(limits, z, s, vectors.sub(grad, old.anchor_grad))
    s, y = either(exploded, lambda: vectors.zeros(pair), lambda: pair)
    has_pair = ~first & ~exploded & (guard.accepted | ~sampled)
    # Batch steps teach nothing if the loss explodes where they went, or if they went nowhere.
    misleading = first | (exploded & sampled)
    outdated = misleading | (sampled & guard.accepted & (vectors.norm(s) == 0))
    if limits:  # a step that corners cut short can point uphill, but one without pairs cannot
        uphill = ~guard.accepted & (
            constraints.slope_to(limits, old.anchor, old.anchor_grad, z) > 0
        )
        outdated, has_pair = outdated | uphill, has_pair & ~uphill

    learnt = lambda: scaling.rebuild(state.model.scaling)
    initial = either(misleading, lambda: _first_scaling(guard, steps, limits), learnt)
    new = state.model._replace(scaling=initial, variance=xp.zeros_like(value), s=s, y=y)
    if epochs.can_sample(batch_fraction):
        rejected = sampled & ~guard.accepted
        new = new._replace(step_size=step_size.next_epoch(new.step_size, rejected, outdated))
    audit = state.estimator.audit
    estimator = state.estimator._replace(
        point=guard.anchor,
        estimate=guard.anchor_grad,
        refresh_due=batches == 0,
        audit=audit._replace(estimator_error=xp.where(sampled, audit.estimator_error, 0)),
    )
    return Iterate(estimator, new, xp.int32(0), guard, has_pair, outdated)


def _first_scaling(
    guard: SafeguardState, steps: jax.Array, limits: Constraints | None
) -> ScalingState:
    """With it, a step goes as far as it may."""
    steep = vectors.norm(constraints.subgradient(limits, guard.anchor, guard.anchor_grad))
    reach = vectors.ratio(guard.radius / steps.astype(steep.dtype), steep, 1)
    return scaling.start(guard.anchor)._replace(scalar=reach)
