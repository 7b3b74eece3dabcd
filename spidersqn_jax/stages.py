"""`auto_spider_sqn`, put together: the stochastic optimizer where it pays, then the solver."""

import math
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from spidersqn_jax.newton import solver
from spidersqn_jax.newton.interfaces import Curvature, Goal, Kind, Noise, Oracle, Plan, Point
from spidersqn_jax.newton.kinds import diagonal, fitting
from spidersqn_jax.newton.solver import NewtonState
from spidersqn_jax.newton.stopping import ACCURACY, Verdict
from spidersqn_jax.stochastic import epochs, safeguard, transformation
from spidersqn_jax.stochastic.optimizer import AutoState
from spidersqn_jax.transforms import (
    arguments,
    backend,
    blas,
    boundary,
    constraints,
    gradients,
    packing,
    vectors,
)
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraint_arguments import Bounds, define
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.penalty_arguments import PenaltyArgument
from spidersqn_jax.transforms.stalls import NOISE_ROUNDINGS, Cause
from spidersqn_jax.transforms.vectors import Tree

# The solver's pairs hold no more numbers than these, unless they are very few.
PAIR_ENTRIES = 2**26
# The stochastic optimizer goes on past its time while each epoch divides the gradient by this.
BRISK = 10
_CAUSES = [Cause.__members__.get(x.name, 0) for x in Verdict if x >= 0]


class Stages(NamedTuple):
    """The state in which an update measures curvature, of a kind that has been chosen."""

    steps: AutoState  # its safeguard holds the best point throughout
    solver: NewtonState


class MeasuredAutoState(NamedTuple):
    """State of `auto_spider_sqn(measure_curvature=True)`.

    The kind of curvature depends on the loss, which `init` does not see. So it has room for each
    that the params allow, and `solver` is without those parts.
    """

    steps: AutoState
    solver: NewtonState
    kinds: dict[str, tuple[Curvature, Noise]]

    def chosen(self, kind: Kind) -> Stages:
        curvature, noise = self.kinds[kind.name]
        return Stages(self.steps, self.solver._replace(curvature=curvature, noise=noise))

    def holding(self, kind: Kind, new: Stages) -> "MeasuredAutoState":
        kinds = self.kinds | {kind.name: (new.solver.curvature, new.solver.noise)}
        return MeasuredAutoState(new.steps, _bare(new.solver), kinds)


def solver_start(params: Tree, kind: Kind, memory_size: int, shapes: Tree = None) -> NewtonState:
    """On one vector, unless that would lose the params' sharding."""
    point = vectors.widen(params)
    if kind is not diagonal.KIND or len(fitting.kinds(params)) > 1:
        point = vectors.ravel(point)[0]
    pairs = min(memory_size, max(2, PAIR_ENTRIES // 2 // max(1, vectors.size(point))))
    curvature = kind.start(point, shapes or vectors.shapes(params))
    return solver.start(point, curvature, kind.complete, pairs)


def with_room(steps: AutoState, params: Tree) -> MeasuredAutoState:
    size = len(steps.memory.table)
    starts = {kind.name: solver_start(params, kind, size) for kind in fitting.kinds(params)}
    if not starts:  # `optax.tree_map_params` asks where the params go: not here
        return MeasuredAutoState(steps, 0, 0)  # type: ignore[arg-type]
    rooms = {name: (x.curvature, x.noise) for name, x in starts.items()}
    return MeasuredAutoState(steps, _bare(starts[diagonal.KIND.name]), rooms)


def _bare(state: NewtonState) -> NewtonState:
    return state._replace(curvature=None, noise=None)  # type: ignore[arg-type]


def without_measurements(state: optax.OptState) -> optax.OptState:
    """Any chain's state, with just the steps of one that measures."""
    measures = lambda node: isinstance(node, MeasuredAutoState | Stages)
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
        steps = transformation.init(params, size, define(params, bounds, l1, penalty))
        return with_room(steps, params) if measure_curvature else steps

    def update_fn(updates: Tree, state: Tree, params: Tree = None, **extra: Tree) -> Tree:
        functions = {name: extra.get(name) for name in ("value_fn", "full_value_fn")}
        arguments.require("auto_spider_sqn", params=params, **functions)
        limits = define(params, bounds, l1, penalty)
        if "precomputed" not in extra:
            arguments.check_positive(
                "batch_fraction", extra.setdefault("batch_fraction", epochs.BATCH_FRACTION)
            )
            extra["limits"] = limits
        elif limits:
            raise ValueError(
                "minimize cannot keep to the bounds, l1 or penalty of an auto_spider_sqn that "
                "is chained or wrapped. Pass it as the optimizer by itself."
            )
        if isinstance(state, AutoState):
            return transformation.update(updates, state, params, **extra)
        if isinstance(state, Stages):
            return update(updates, state, params, **extra)
        extra["oracle"] = oracle = _oracle(extra["full_value_fn"], params, limits, state)
        kind, either = oracle.plan.kind, _host_update if oracle.on_host else update
        updates, new = either(updates, state.chosen(kind), params, **extra)
        return updates, state.holding(kind, new)

    return boundary.with_leaves(init_fn, update_fn, lambda x: define(x, bounds, l1, penalty))


def _oracle(fn: Tree, params: Tree, limits: Constraints | None, state: MeasuredAutoState) -> Oracle:
    if not isinstance(fn, gradients.FullValue):
        raise TypeError(
            "auto_spider_sqn(measure_curvature=True) has to see single rows of the data. Build the "
            "arguments of update with prepare_step(loss_fn, params, batch, data), and pass its "
            "full_value_fn on as it is."
        )
    kinds = tuple(x for x in fitting.kinds(params, limits) if x.name in state.kinds)
    return fn.oracle(params, limits, kinds)


def _host_update(updates: Tree, state: Stages, params: Tree, **extra: Tree) -> Tree:
    params = vectors.cast_like(params, params)  # they may be Python's numbers
    fetch = lambda tree: backend.to_host(vectors.cast_like(tree, params))
    updates, extra = gradients.converted(updates, extra, fetch, lambda point: point)
    extra |= {"limits": extra["oracle"].constraints, "value": None}
    with backend.on_host(), blas.one_thread():
        outputs = update(updates, *backend.to_host((state, params)), **extra)
        outputs = vectors.cast_like(outputs, (params, state))
    return backend.to_device(outputs)


def is_staged(plan: Plan, batch_fraction: ArrayLike) -> bool:
    """Whether the stochastic optimizer comes first. A diagonal that it learns makes good steps."""
    return plan.stage == math.inf or (plan.stage > 0 and epochs.can_sample(batch_fraction))


def update(updates: Tree, state: Stages, params: Tree, **extra: Tree) -> tuple[Tree, Stages]:
    """A step of the one stage or of the other. At the change, the solver gets the best point."""
    (steps, run), limits, known = state, extra.get("limits"), extra.get("precomputed")
    oracle, goal = extra["oracle"].taking(run.at.params, params), extra.get("goal", Goal())
    inward = lambda tree: packing.in_form(tree, run.at.params)
    solving, begins = run.evaluations > 0, run.evaluations == 0
    step = vectors.cast_like(vectors.zeros(params), params)
    if staged := is_staged(oracle.plan, extra["batch_fraction"]):
        first = lambda: transformation.update(updates, state.steps, params, **extra)
        step, steps = run_if(~solving, first, (step, steps))
        begins &= (steps.position == 0) & _hands_over(state.steps, steps, run, oracle)
    guard = steps.safeguard
    best = Point(inward(guard.anchor), guard.anchor_value, inward(guard.anchor_grad))
    # A user's loop may go on long after the end, and must not pay a pass for each of its steps.
    in_epoch = known is None and steps.position < epochs.batches(extra["batch_fraction"])
    rests = known is None and run.has_ended & in_epoch
    looks = (solving | (not staged)) & xp.logical_not(rests)

    def evaluate() -> Point:
        point = constraints.project(oracle.constraints, inward(params))
        if known is None:  # a state that an earlier run has left holds its best point
            point = vectors.where(begins & xp.isfinite(best.value), best.params, point)
            point = constraints.project(oracle.constraints, point)
        value, grad = known.full if known else oracle.value_and_grad(point)
        grad = inward(gradients.without_masked(grad, params)) if known else grad
        return Point(point, constraints.penalised(oracle.constraints, point, value), grad)

    new = evaluate() if known and not staged else run_if(looks, evaluate, best)
    goes_on = xp.array(True)
    if known is None:  # the loss may have changed since the end
        rounding = NOISE_ROUNDINGS * oracle.traits.eps * xp.abs(run.at.value)
        changed = run.has_ended & looks & ~(xp.abs(new.value - run.at.value) <= rounding)
        fresh = lambda: solver.start(
            new.params,
            oracle.plan.kind.start(new.params, oracle.plan.shapes),
            oracle.plan.kind.complete,
            len(run.pairs.memory.table),
        )
        run = run_if(begins | changed, fresh, run)
        goes_on = ~run.has_ended

    def solve() -> tuple[Tree, Stages]:
        iterate = lambda: solver.iterate(run, new, oracle, goal)
        after = iterate() if known else run_if(goes_on, iterate, run)
        watched = transformation.watch(updates, steps, params, **extra)
        told = _told(
            vectors.where(solving | (not staged), watched, steps), after, new, looks, oracle
        )
        target = packing.in_form(solver.next_point(after, oracle.constraints), params)
        return constraints.update_to(limits, params, target), Stages(told, after)

    return run_if(solving | begins, solve, (step, Stages(steps, run))) if staged else solve()


def _hands_over(old: AutoState, new: AutoState, run: NewtonState, oracle: Oracle) -> jax.Array:
    """At a refresh: whether the stochastic optimizer has had its time, or gains nothing more."""
    plan, rows, guard = oracle.plan, oracle.traits.rows, new.safeguard
    fall = old.safeguard.anchor_value - guard.anchor_value
    least = min(ACCURACY**2 / rows, 1e-6) * xp.abs(guard.anchor_value)
    done = safeguard.stalled(guard) | (guard.accepted & (fall <= least))
    if plan.stage == math.inf:
        return done
    passes = (1 + epochs.BATCH_PASSES) * (new.estimator.audit.refreshes - 1)
    brisk = BRISK * guard.anchor_norm < old.safeguard.anchor_norm
    due = ((passes >= plan.stage) & ~brisk) | (run.curvature.turns > 0)
    if plan.squares and plan.squares.share(rows) < 1:  # a sample's step would only fit its noise
        due &= guard.anchor_value < guard.start_value / 100
    return done | due


def cause(run: NewtonState) -> jax.Array:
    """That of its stall, or 0."""
    return xp.array(_CAUSES, xp.int32)[run.verdict]


def _told(
    steps: AutoState, run: NewtonState, new: Point, evaluated: jax.Array, oracle: Oracle
) -> AutoState:
    """With the solver's best point, for `eval_params` and `diagnose`, and to go on from."""
    guard, estimator, (params, value, grad) = steps.safeguard, steps.estimator, run.at
    moved = vectors.any_of(vectors.each(xp.not_equal, params, new.params))
    guard = guard._replace(
        anchor=packing.in_form(params, guard.anchor),
        anchor_value=value,
        anchor_grad=packing.in_form(grad, guard.anchor),
        anchor_norm=vectors.norm(constraints.subgradient(oracle.constraints, params, grad)),
        accepted=xp.where(evaluated, ~moved, guard.accepted),
        rejections=guard.rejections + (evaluated & (moved | ~xp.isfinite(value))),
        idle_passes=xp.zeros_like(guard.idle_passes),
        cause=cause(run),
    )
    audit = estimator.audit._replace(refreshes=estimator.audit.refreshes + evaluated)
    estimator = estimator._replace(
        count=estimator.count + evaluated,
        refresh_due=xp.array(True),
        evaluations=xp.int32(0),
        audit=audit,
    )
    position = xp.where(evaluated, xp.int32(0), steps.position + run.has_ended)
    return steps._replace(estimator=estimator, position=position, safeguard=guard)
