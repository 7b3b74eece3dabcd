"""`auto_spider_sqn`, put together: its steps, the measured curvature and the convergence test."""

from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax.transforms import (
    arguments,
    backend,
    blas,
    boundary,
    constraints,
    estimators,
    front,
    gradients,
    packing,
    vectors,
)
from spidersqn_jax.transforms.auto import (
    active_set,
    convergence,
    feasible,
    forms,
    marquardt,
    marquardt_schedule,
    optimizer,
    refresh_rule,
    safeguard,
)
from spidersqn_jax.transforms.auto.active_set import Face
from spidersqn_jax.transforms.auto.added_penalty import Quadratic
from spidersqn_jax.transforms.auto.bases import Basis
from spidersqn_jax.transforms.auto.convergence import ConvergenceState, Goal, Jump, Progress
from spidersqn_jax.transforms.auto.distance import Checked, checked
from spidersqn_jax.transforms.auto.feasible import FeasibleSet
from spidersqn_jax.transforms.auto.optimizer import AutoState
from spidersqn_jax.transforms.auto.oracle import CurvatureForm, Oracle
from spidersqn_jax.transforms.auto.refresh import Iterate, Setting, begin_epoch
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraint_arguments import Bounds, define
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.lanes import either, run_if
from spidersqn_jax.transforms.penalty_arguments import PenaltyArgument
from spidersqn_jax.transforms.vectors import Tree

# Assumed when `update` is not told: near the middle of what `minimize` chooses.
BATCH_FRACTION = 1 / 64
# Under bounds or L1, saved states have a matrix and its face for up to so many params, and no more.
SAVED_FACE = 2048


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

    def chosen(self, form: CurvatureForm) -> Measuring:
        basis, face = self.forms[form.name]
        return Measuring(self.steps, convergence.with_basis(self.test, basis), face)

    def holding(self, form: CurvatureForm, new: Measuring) -> "MeasuredAutoState":
        found = new.test.curvature.basis, new.face
        kept = {name: found if name == form.name else x for name, x in self.forms.items()}
        return MeasuredAutoState(new.steps, convergence.with_basis(new.test, None), kept)


def room(
    params: Tree, limits: Constraints | None, form: CurvatureForm
) -> tuple[Basis | None, Face | None]:
    basis = form.start(params, limits is not None)
    block = basis.block if basis and limits and not limits.penalty else None
    if block is None or len(block.rotation) > SAVED_FACE:
        return basis, None
    return basis, active_set.unknown(block.rotation)


def with_room(steps: AutoState, params: Tree, limits: Constraints | None) -> MeasuredAutoState:
    """Packed, if the `steps` are."""
    if not jax.tree.leaves(params):  # `optax.tree_map_params` asks where the params go: not here
        return MeasuredAutoState(steps, convergence.start(params, None), 0)  # type: ignore[arg-type]
    rooms = {x.name: room(params, limits, x) for x in forms.fitting(params, limits)}
    if limits and not limits.penalty and vectors.size(params) > SAVED_FACE:
        rooms.pop(forms.dense.FORM.name, None)
    return MeasuredAutoState(steps, _like(steps, convergence.start(params, None), params), rooms)


def with_test(
    found: Measuring, params: Tree, limits: Constraints | None, form: CurvatureForm
) -> MeasuredAutoState:
    """Likewise with what a driver has `found` in this `form`."""
    return with_room(found.steps, params, limits).holding(form, _like(found.steps, found, params))


def _like(steps: AutoState, tree: Tree, params: Tree) -> Tree:
    return packing.pack(tree, params) if packing.is_packed(_point(steps), params) else tree


def _steps(state: AutoState | Measuring) -> AutoState:
    return state if isinstance(state, AutoState) else state.steps


def _point(state: AutoState | Measuring) -> Tree:
    return _steps(state).estimator.point


def without_measurements(state: optax.OptState) -> optax.OptState:
    """Any chain's state, with just the steps of one that measures."""
    measures = lambda node: isinstance(node, MeasuredAutoState | Measuring)
    return jax.tree.map(lambda x: x.steps if measures(x) else x, state, is_leaf=measures)


def auto(
    memory_size: int,
    bounds: Bounds | None,
    l1: Tree,
    penalty: PenaltyArgument | None,
    measure_curvature: bool,
) -> optax.GradientTransformationExtraArgs:
    """See `methods.auto_spider_sqn`. Whether `update` measures goes by the state's class."""
    size = arguments.static_size("memory_size", memory_size)
    if not isinstance(measure_curvature, bool | np.bool_):
        raise TypeError(f"measure_curvature must be True or False, but got {measure_curvature!r}.")

    def init_fn(params: Tree) -> AutoState | MeasuredAutoState:
        limits = define(params, bounds, l1, penalty)
        point = packing.packed(params)
        flat = constraints.as_vectors(limits, params) if limits and point is not params else limits
        steps = optimizer.start(point, size, flat)
        if not measure_curvature:
            return steps
        return with_room(steps, constraints.project(limits, params), limits)

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        functions = {name: extra.get(name) for name in ("value_fn", "full_value_fn")}
        arguments.require("auto_spider_sqn", params=params, **functions)
        limits = define(params, bounds, l1, penalty)
        if "precomputed" in extra:
            if limits:
                raise ValueError(
                    "minimize cannot keep to the bounds, l1 or penalty of an auto_spider_sqn that "
                    "is chained or wrapped. Pass it as the optimizer by itself."
                )
            return _packed_update(updates, state, params, **extra)
        arguments.check_positive("batch_fraction", extra.get("batch_fraction", BATCH_FRACTION))
        extra["limits"] = limits
        if isinstance(state, AutoState):
            return _packed_update(updates, state, params, **extra)
        oracle = _oracle(extra["full_value_fn"], params, limits, tuple(state.forms))
        extra["oracle"], old = oracle, state.chosen(oracle.plan.form)
        update = _host_update if oracle.on_host else _packed_update
        updates, new = update(updates, old, params, **extra)
        return updates, state.holding(oracle.plan.form, new)

    return boundary.with_leaves(init_fn, update_fn, lambda x: define(x, bounds, l1, penalty))


def _oracle(
    full_value_fn: ValueFn, params: Tree, limits: Constraints | None, rooms: tuple[str, ...]
) -> Oracle:
    if not isinstance(full_value_fn, gradients.FullValue):
        raise TypeError(
            "auto_spider_sqn(measure_curvature=True) has to see single rows of the data. Build the "
            "arguments of update with prepare_step(loss_fn, params, batch, data), and pass its "
            "full_value_fn on as it is."
        )
    return full_value_fn.oracle(params, limits, tuple(x for x in forms.FORMS if x.name in rooms))


def _host_update(updates: Tree, state: Measuring, params: Tree, **extra: Tree) -> Tree:
    params = vectors.cast_like(params, params)  # they may be Python's numbers
    fetch = lambda tree: backend.to_host(vectors.cast_like(tree, params))
    updates, extra = gradients.converted(updates, extra, fetch, lambda point: point)
    extra |= {"limits": extra["oracle"].constraints, "value": None}
    with backend.on_host(), blas.one_thread():
        outputs = _packed_update(updates, *backend.to_host((state, params)), **extra)
        outputs = vectors.cast_like(outputs, (params, state))
    return backend.to_device(outputs)


def _packed_update(
    updates: Tree, state: AutoState | Measuring, params: Tree, **extra: Tree
) -> Tree:
    """On one vector, if the state holds that."""
    if not packing.is_packed(_point(state), params):
        return _update_behind(updates, state, params, **extra)
    if limits := extra.get("limits"):
        extra["limits"] = constraints.as_vectors(limits, params)
    if oracle := extra.get("oracle"):
        extra["oracle"] = oracle.packed(params)
    # A driver's test has the params' structure.
    update = packing.on_vector(_update_behind, _point)
    updates, new = update(updates, packing.pack(state, params), params, **extra)
    return updates, packing.unpack(new, params, like=state)


def _update_behind(
    updates: Tree,
    state: AutoState | Measuring,
    params: Tree,
    *,
    value: jax.Array | None = None,
    grad: Tree = None,
    **extra: Tree,
) -> tuple[Tree, AutoState | Measuring]:
    """Behind any transforms. Where all the rows are seen apart from `update`, no penalty is."""
    batch, seen = front.observe(
        _steps(state).front, updates, params, extra["value_fn"], value, grad
    )
    if not isinstance(state, AutoState):
        updates, new = _update(batch.grad, state, params, batch.value, **extra)
        return updates, new._replace(steps=new.steps._replace(front=seen))
    if batch.reading is None or seen is None or "precomputed" in extra:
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
    state: AutoState | Measuring,
    params: Tree,
    batch_value: jax.Array | None,
    *,
    value_fn: ValueFn,
    full_value_fn: ValueFn,
    batch_fraction: ArrayLike = BATCH_FRACTION,
    limits: Constraints | None = None,
    precomputed: Precomputed | None = None,
    oracle: Oracle | None = None,
    goal: Goal = Goal(endless=True),  # noqa: B008
    **extra_args: object,
) -> Tree:
    """Learn from a refresh if one is due, and otherwise from the batch. Then take a step."""
    steps, test, face = (state, None, None) if isinstance(state, AutoState) else state
    now = Iterate(*steps[:4], pair_complete=xp.array(False), forget=xp.array(False))
    point, strayed = params, xp.array(False)
    if limits and (precomputed is None or precomputed.full):
        strayed = constraints.is_outside(limits, params)
        point = constraints.project(limits, params)
        now = optimizer.move_inside(now, strayed, limits)
    z, grads = (vectors.cast_like(x, now.estimator.point) for x in (point, updates))
    setting = _setting(batch_fraction, limits, test, face)

    def sample() -> Tree:
        if precomputed and precomputed.previous_grad is not None:
            y = vectors.sub(grads, precomputed.previous_grad)
        else:
            y = estimators.correction(now.estimator, grads, point, value_fn)
        new = optimizer.observe_batch(now, steps.memory, z, grads, y, setting.for_batches)
        return new, test, face, test and Jump(xp.array(False), point)

    def refresh() -> Tree:
        old, known = now.estimator, precomputed
        if known is None and oracle and test:
            known = Precomputed(full=oracle.value_and_grad(point))
        value, grad, audit = estimators.refresh(
            old.audit, old.estimate, batch_value, point, full_value_fn, known
        )
        # A gradient that was taken outside is not the one expected, and that is no fault to report.
        audit = vectors.where(strayed, old.audit, audit) if limits else audit
        new = now._replace(estimator=old._replace(audit=audit, evaluations=xp.int32(0)))
        return _refresh(new, test, point, value, grad, setting, oracle, goal)

    if precomputed and not precomputed.full:
        updates, steps, _ = optimizer.step(sample()[0], steps.memory, params, setting.for_batches)
        return updates, Measuring(steps, test, face) if test else steps
    if precomputed is None and refresh_rule.can_sample(batch_fraction):
        now, test, face, jump = run_if(now.estimator.refresh_due, refresh, sample())
    else:
        now, test, face, jump = refresh()
    setting = _setting(batch_fraction, limits, test, face)
    updates, steps, face = optimizer.step(now, steps.memory, params, setting)
    if test is None:
        return updates, steps
    to_jump = lambda: constraints.update_to(limits, params, jump.point)
    updates = either(jump.found, to_jump, lambda: updates)
    due = steps.estimator.refresh_due | jump.found
    steps = steps._replace(estimator=steps.estimator._replace(refresh_due=due))
    return updates, Measuring(steps, test, face)


def _setting(
    fraction: ArrayLike,
    limits: Constraints | None,
    test: ConvergenceState | None,
    face: Face | None,
) -> Setting:
    axes = test.curvature if test else None
    return Setting(fraction, axes, limits and FeasibleSet(limits, face, axes and axes.basis))


def _refresh(
    state: Iterate,
    test: ConvergenceState | None,
    point: Tree,
    value: jax.Array,
    grad: Tree,
    setting: Setting,
    oracle: Oracle | None,
    goal: Goal,
) -> tuple[Iterate, ConvergenceState | None, Face | None, Jump | None]:
    """Judge the point, test the best one, and begin an epoch there."""
    (fraction, axes, inside), rule, z = setting, state.refresh_rule, vectors.widen(point)
    limits = inside.constraints if inside else None
    at, slope = checked(limits, point, value, grad), feasible.least_slope(limits, axes, point, grad)
    steps = xp.maximum(1, refresh_rule.batches(rule, fraction))
    sampled = refresh_rule.sampled(rule, fraction)
    passes = 1 + refresh_rule.BATCH_PASSES * sampled.astype(value.dtype)
    guard = safeguard.judge(state.safeguard, z, at.value, grad, steps, passes, axes, limits, slope)
    jump, rests, far = None, xp.array(False), xp.array(False)
    if oracle and test:
        before, best = (
            Checked(vectors.cast_like(x.anchor, point), x.anchor_value, x.anchor_norm)
            for x in (state.safeguard, guard)
        )
        verdict = guard.accepted, safeguard.stalled(guard)
        progress = Progress(at, slope, before, best, guard.anchor_grad, *verdict, passes)
        far = test.schedule.is_brief
        if oracle.plan.squares:
            test, jump = _with_marquardt(test, oracle, goal, progress, state.estimator.count)
        else:
            test, jump = convergence.check(test, oracle, goal, progress)
        setting, slope = _setting(fraction, limits, test, inside and inside.face), test.slope
        # A user's loop may go on long after the end, and must not pay a pass for each of its steps.
        rests = (test.converged | (test.cause > 0)) & goal.endless
    else:
        slope = constraints.subgradient(limits, guard.anchor, guard.anchor_grad)
    state = begin_epoch(state, guard, z, at.value, grad, slope, setting, rests)
    # A quiet parameter's curvature may have fallen so far that this pair would throw it off.
    state = state._replace(pair_complete=state.pair_complete & ~far)
    (_, axes, inside), diagonal = setting, state.model.scaling.diagonal
    return state, test, inside and feasible.face_of(inside, axes, guard.anchor, diagonal), jump


def _with_marquardt(
    test: ConvergenceState, oracle: Oracle, goal: Goal, now: Progress, count: jax.Array
) -> tuple[ConvergenceState, Jump]:
    """As `convergence.check`, which has nothing to say while Marquardt's steps have their turn."""
    turns, jump, passes = marquardt_schedule.take(test, oracle, goal, now, count)
    timing = test.schedule._replace(spent=test.schedule.spent + passes)
    test = test._replace(schedule=timing, slope=now.grad, marquardt=turns)
    now = now._replace(stalled=now.stalled & turns.exhausted)
    check = lambda: convergence.check(test, oracle, goal, now, turns.exhausted)
    # The ordinary steps need the scales that it measures only if they are the first to start.
    wanted = turns.exhausted if marquardt.share(oracle) == 1 else ~jump.found
    return run_if(wanted, check, (test, jump))
