"""`auto_spider_sqn`, put together: its steps, the measured curvature and the convergence test."""

from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import (
    arguments,
    backend,
    constraints,
    estimators,
    linalg,
    packing,
    vectors,
)
from spidersqn_jax.transforms.auto import (
    active_set,
    convergence,
    feasible,
    forms,
    optimizer,
    refresh_rule,
    safeguard,
)
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.bases import Basis, Block
from spidersqn_jax.transforms.auto.convergence import ConvergenceState, Goal, Jump
from spidersqn_jax.transforms.auto.curvature import Curvature
from spidersqn_jax.transforms.auto.distance import Checked, checked
from spidersqn_jax.transforms.auto.feasible import FeasibleSet
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.auto.oracle import Oracle
from spidersqn_jax.transforms.auto.refresh import Iterate, Setting, begin_epoch
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraint_arguments import Bounds, define
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# Assumed when `update` is not told: near the middle of what `minimize` chooses.
BATCH_FRACTION = 1 / 64


class Measuring(NamedTuple):
    """The state in which a step measures curvature, in a form that has been chosen."""

    steps: AutoState
    test: ConvergenceState
    face: Face | None  # under constraints, of the members of a block


class MeasuredAutoState(NamedTuple):
    """State of `auto_spider_sqn(measure_curvature=True)`.

    The form of the curvature depends on the loss, which `init` does not see. So it has room for
    each that the params allow, and `test` is without the basis.
    """

    steps: AutoState
    test: ConvergenceState
    forms: dict[str, tuple[Basis | None, Face | None]]

    def chosen(self, form: str) -> Measuring:
        basis, face = self.forms[form]
        return Measuring(self.steps, convergence.with_basis(self.test, basis), face)

    def holding(self, form: str, new: Measuring) -> "MeasuredAutoState":
        kept = self.forms | {form: (new.test.curvature.basis, new.face)}
        return MeasuredAutoState(new.steps, convergence.with_basis(new.test, None), kept)


def room(params: Tree, constrained: bool, form: str) -> tuple[Basis | None, Face | None]:
    basis = forms.FORMS[form].start(params, constrained)
    has_face = constrained and isinstance(basis, Block)
    return basis, active_set.unknown(basis[0]) if basis and has_face else None


def with_room(steps: AutoState, params: Tree, constrained: bool) -> MeasuredAutoState:
    rooms = {form: room(params, constrained, form) for form in forms.fitting(params, constrained)}
    return MeasuredAutoState(steps, convergence.start(params, None), rooms)


def auto(
    memory_size: int, bounds: Bounds | None, l1: Tree, measure_curvature: bool
) -> optax.GradientTransformationExtraArgs:
    """See `methods.auto_spider_sqn`. Whether `update` measures goes by the state's class."""
    size = arguments.static_size("memory_size", memory_size)
    if not isinstance(measure_curvature, bool | np.bool_):
        raise TypeError(f"measure_curvature must be True or False, but got {measure_curvature!r}.")

    def init_fn(params: Tree) -> AutoState | MeasuredAutoState:
        limits = define(params, bounds, l1)
        steps = optimizer.start(params, size, limits)
        if not measure_curvature:
            return steps
        return with_room(steps, constraints.project(limits, params), limits is not None)

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        functions = {name: extra.get(name) for name in ("value_fn", "full_value_fn")}
        arguments.require("auto_spider_sqn", params=params, **functions)
        limits = define(params, bounds, l1)
        if "precomputed" in extra:
            if limits:
                raise ValueError(
                    "minimize cannot keep to the bounds or l1 of an auto_spider_sqn that is "
                    "chained or wrapped. Pass it as the optimizer by itself."
                )
            return _update(updates, state, params, **extra)
        arguments.check_positive("batch_fraction", extra.get("batch_fraction", BATCH_FRACTION))
        update, extra["limits"] = packing.for_small_leaves(_update), limits
        if isinstance(state, AutoState):
            return update(updates, state, params, **extra)
        oracle = _oracle(extra["full_value_fn"], params, limits, tuple(state.forms))
        extra["oracle"], old = oracle, state.chosen(oracle.plan.form)
        if oracle.on_host:
            updates, params = vectors.cast_like((updates, params), (params, params))  # or Python's
            with backend.on_host(), linalg.one_thread:
                inputs, extra["limits"] = backend.to_host(((updates, old, params), limits))
                outputs = vectors.cast_like(update(*inputs, **extra), (params, old))
            updates, new = backend.to_device(outputs)
        else:
            updates, new = update(updates, old, params, **extra)
        return updates, state.holding(oracle.plan.form, new)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _oracle(
    full_value_fn: ValueFn, params: Tree, limits: Constraints | None, rooms: tuple[str, ...]
) -> Oracle:
    if not hasattr(full_value_fn, "oracle"):
        raise TypeError(
            "auto_spider_sqn(measure_curvature=True) has to see single rows of the data. Build the "
            "arguments of update with prepare_step(loss_fn, params, batch, data), and pass its "
            "full_value_fn on as it is."
        )
    return full_value_fn.oracle(params, limits, rooms)


def _update(
    updates: Tree,
    state: AutoState | Measuring,
    params: Tree,
    *,
    value_fn: ValueFn,
    full_value_fn: ValueFn,
    batch_fraction: ArrayLike = BATCH_FRACTION,
    limits: Constraints | None = None,
    precomputed: Precomputed | None = None,
    oracle: Oracle | None = None,
    goal: Goal = Goal(),  # noqa: B008
    **extra_args: object,
) -> tuple[Tree, AutoState | Measuring]:
    """Learn from a refresh if one is due, and otherwise from the batch. Then take a step."""
    steps, test, face = (state, None, None) if isinstance(state, AutoState) else state
    now = Iterate(*steps[:4], pair_complete=xp.array(False), forget=xp.array(False))
    point, strayed = params, xp.array(False)
    if limits and (precomputed is None or precomputed.full):
        strayed = constraints.is_outside(limits, params)
        point = constraints.project(limits, params)
        now = optimizer.move_inside(now, strayed, limits)
    z, grads = (vectors.cast_like(x, now.estimator.point) for x in (point, updates))

    def setting(test: ConvergenceState | None, face: Face | None) -> Setting:
        axes = test.curvature if test else None
        return Setting(batch_fraction, axes, limits and FeasibleSet(limits, face, _block(axes)))

    def sample() -> Tree:
        if precomputed and precomputed.previous_grad is not None:
            y = vectors.sub(grads, precomputed.previous_grad)
        else:
            y = estimators.correction(now.estimator, grads, point, value_fn)
        new = optimizer.observe_batch(now, steps.memory, z, grads, y, setting(test, face))
        return new, test, face, test and Jump(xp.array(False), point)

    def refresh() -> Tree:
        old, known = now.estimator, precomputed
        if known is None and oracle and test:
            known = Precomputed(None, full=oracle.value_and_grad(point))
        value, grad, audit = estimators.refresh(
            old.audit, old.estimate, grads, point, value_fn, full_value_fn, known
        )
        # A gradient that was taken outside is not the one expected, and that is no fault to report.
        audit = vectors.where(strayed, old.audit, audit) if limits else audit
        new = now._replace(estimator=old._replace(audit=audit, evaluations=xp.int32(0)))
        if not (oracle and test):
            return begin_epoch(new, z, value, grad, setting(None, None)), None, None, None
        return _refresh(new, test, point, value, grad, setting(test, face), oracle, goal)

    if precomputed is None:
        now, test, face, jump = run_if(now.estimator.refresh_due, refresh, sample())
    else:
        now, test, face, jump = refresh() if precomputed.full else sample()
    updates, steps, face = optimizer.step(now, steps.memory, params, setting(test, face))
    if isinstance(state, AutoState):
        return updates, steps
    assert test is not None
    if precomputed is None or precomputed.full:
        to_jump = constraints.update_to(limits, params, jump.point)
        updates = vectors.where(jump.found, to_jump, updates)
        due = steps.estimator.refresh_due | jump.found
        steps = steps._replace(estimator=steps.estimator._replace(refresh_due=due))
    return updates, Measuring(steps, test, face)


def _block(axes: Curvature | None) -> Block | None:
    return axes.basis if axes and isinstance(axes.basis, Block) else None


def _outnumber_batch(oracle: Oracle, axes: Curvature) -> bool:
    """Whether a wide model has more axes than a batch has rows. It then shows little but noise."""
    batch = oracle.traits.batch_fraction * oracle.traits.rows
    return axes.basis is not None and vectors.size(axes.scales) > max(batch, forms.dense.ALWAYS)


def _refresh(
    state: Iterate,
    test: ConvergenceState,
    point: Tree,
    value: jax.Array,
    grad: Tree,
    setting: Setting,
    oracle: Oracle,
    goal: Goal,
) -> tuple[Iterate, ConvergenceState, Face | None, Jump]:
    """Perhaps measure the curvature, begin an epoch with it, and test the best point."""
    best = lambda guard: Checked(
        vectors.cast_like(guard.anchor, point), guard.anchor_value, guard.anchor_norm
    )
    at, inside = checked(oracle.constraints, point, value, grad), setting.inside
    passes, warm = refresh_rule.passes(state.refresh_rule), state.estimator.count > 0
    test, slope, erratic = convergence.prepare(
        test, oracle, goal, at, grad, best(state.safeguard), passes, warm
    )
    inside = inside and inside._replace(block=_block(test.curvature), slopes=(slope, test.slope))
    exact = erratic | (test.schedule.known & _outnumber_batch(oracle, test.curvature))
    setting = Setting(setting.batch_fraction, test.curvature, inside, exact)
    state = begin_epoch(state, vectors.widen(point), value, grad, setting)
    guard, diagonal = state.safeguard, state.model.scaling.diagonal
    face = inside and feasible.begin_epoch(inside, test.curvature, guard.anchor, diagonal).face
    outcome = guard.accepted, safeguard.stalled(guard)
    test, jump = convergence.conclude(
        test, oracle, goal, best(guard), guard.anchor_grad, slope, *outcome
    )
    return state, test, face, jump
