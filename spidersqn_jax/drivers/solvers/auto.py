"""`auto_spider_sqn`, which judges its own points, and takes its first step as part of a check."""

import functools
import operator
from typing import Any

import jax
import optax

from spidersqn_jax import stages
from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.adapter import Adapter
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import (
    Checked,
    Evaluation,
    Position,
    RunState,
    Task,
    Verdict,
    Wants,
    affordable,
    checked,
)
from spidersqn_jax.drivers.solvers import batch_size, shared
from spidersqn_jax.inspection import find, outermost, replace
from spidersqn_jax.newton import stopping
from spidersqn_jax.newton.interfaces import Goal
from spidersqn_jax.newton.kinds import fitting
from spidersqn_jax.newton.solver import NewtonState
from spidersqn_jax.stages import MeasuredAutoState, Stages
from spidersqn_jax.stochastic import epochs, safeguard
from spidersqn_jax.stochastic.optimizer import AutoState, with_trees
from spidersqn_jax.transforms import linalg, packing, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints, penalty_of, subgradient
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.stalls import Cause
from spidersqn_jax.transforms.vectors import Tree

# An epoch ends once its estimate of the gradient is this share of tol: what is left is error.
EARLY_CHECK = 0.4


class AutoSolver(Adapter):
    """A `run.Solver` for a chain or a wrapper that holds it."""

    checks_on_numpy, steps_on_numpy, packs = False, False, False

    def wants(
        self, rows: Rows, params: optax.Params, limits: Constraints | None, tested: bool
    ) -> Wants:
        kinds = fitting.kinds(params, limits)
        if not (tested or self.holds(MeasuredAutoState)):
            kinds = tuple(kind for kind in kinds if kind in fitting.SAVE_STEPS and self._steers)
        batch = batch_size.default(rows, vectors.size(params))
        return Wants(batch, kinds, mean=True, hands_over=self._steers)

    def longest_epoch(self, task: Task) -> float:
        return 0 if self.solves_at_once(task) else int(epochs.sampled_steps(task.batch_fraction))

    def solves_at_once(self, task: Task) -> bool:
        plan = task.objective.form.plan
        return self._steers and plan is not None and not stages.is_staged(plan, task.batch_fraction)

    def start_newton(self, task: Task, params: optax.Params) -> NewtonState:
        pairs = find(self.state_shapes, AutoState)[0].memory.table.shape[0] if self._steers else 1
        return stages.solver_start(params, task.objective.plan.kind, pairs)

    def start(self, run: RunState) -> RunState:
        return run

    def check(self, task: Task, run: RunState) -> tuple[RunState, Checked, Verdict]:
        here, before, first = run.position, run.best, run.checks == 0
        evaluate, last = lambda: task.evaluator.value_and_grad(here.params), run.last
        value, grad = evaluate() if last is None else run_if(~last.unused, evaluate, last[:2])
        run = run._replace(full_passes=run.full_passes + (1 if last is None else ~last.unused))
        at = checked(task.objective.constraints, here.params, value, grad)
        known, both = Precomputed(full=(value, grad)), (value, vectors.cast_like(grad, here.params))
        value_fn = lambda point: shared.draw(task, here, samplers.sweep)[0](point)
        position, newton = self._step(task, run, here, both, value_fn, known, here.cursor)
        parts = outermost(position.state, AutoState)
        guards = [part.safeguard for part in parts]
        accepted = functools.reduce(operator.and_, (guard.accepted for guard in guards))
        stalled = functools.reduce(operator.and_, map(safeguard.stalled, guards))
        run = run._replace(position=position, newton=newton)
        run = run._replace(due=self.check_due(task, position) | ~affordable(task, run, position))
        if last is not None:
            kept = vectors.where(accepted, Evaluation(value, grad, last.unused), last)
            run = run._replace(last=kept._replace(unused=xp.array(False)))
        tol = stopping.PLAIN_TOL if task.tol is None else task.tol
        converged = accepted & (at.grad_norm <= tol)
        failed = first & ~(xp.isfinite(at.value) & xp.isfinite(at.grad_norm))
        if penalty_of(task.objective.constraints):  # its prox gave NaN
            failed = failed | xp.isnan(vectors.norm(here.params))
        if run.newton and not self._steers:
            run = shared.test_apart(task, run, at, grad, accepted)
        if run.newton:
            passed, stuck = shared.verdicts(run)
            converged, stalled = passed if task.tol is None else converged, stalled | stuck
            failed |= run.newton.verdict == stopping.Verdict.NON_FINITE.value
        # Rounding may put the solver's best point above the start.
        steered, guard = run.newton is not None and self._steers, guards[0]
        better = accepted & (at.value <= run.history[0, 1]) if steered else accepted
        best = vectors.where(better | first, at, before)
        if steered:
            anchor = vectors.cast_like(packing.in_form(guard.anchor, at.params), at.params)
            own = Checked(anchor, guard.anchor_value, guard.anchor_norm)
            best = vectors.where(converged, own, best)
        # The checks know nothing of what a transform adds to the gradient.
        adds = functools.reduce(operator.or_, (x.front.adds for x in parts if x.front))
        verdict = Verdict(converged & ~adds, stalled | (converged & adds), failed)
        return run._replace(best=best), at, verdict

    def begin_epoch(self, task: Task, run: RunState) -> RunState:
        return run

    def step(self, task: Task, run: RunState, at: Position) -> Position:
        value_fn, cursor = shared.draw(task, at, samplers.sweep)
        with linalg.full_precision():
            both = jax.value_and_grad(value_fn)(at.params)
        return self._step(task, run, at, both, value_fn, Precomputed(), cursor)[0]

    def check_due(self, task: Task, at: Position) -> jax.Array:
        due, limits = self.refresh_due(at.state), task.objective.constraints
        assert due is not None
        if task.tol is None or not self.longest_epoch(task):
            return due
        parts = [part.estimator for part in outermost(at.state, AutoState)]
        norms = (vectors.norm(subgradient(limits, x.point, x.estimate)) for x in parts)
        return due | (functools.reduce(xp.hypot, norms) < EARLY_CHECK * task.tol)

    def report(self, task: Task, run: RunState) -> optax.OptState:
        stalled, params = run.status == Status.STALLED.value, run.best.params

        def report(own: Tree, steps: Tree) -> Tree:
            if not isinstance(own, AutoState | MeasuredAutoState):
                return steps
            guard = steps.safeguard
            cause = stages.cause(run.newton) if run.newton else guard.cause
            cause = xp.where(steps.front.adds, Cause.CHAINED.value, cause * stalled)
            guard = guard._replace(cause=cause, idle_passes=guard.idle_passes * stalled)
            steps = steps._replace(safeguard=guard)
            if isinstance(own, AutoState):
                return steps
            # The anchor is without any leaves that are masked out.
            rooms = stages.with_room(steps, packing.as_tree(guard.anchor, params))
            if not (run.newton and self._steers):
                return rooms
            return rooms.holding(task.objective.plan.kind, Stages(steps, run.newton))

        is_auto = lambda node: isinstance(node, AutoState | MeasuredAutoState)
        return jax.tree.map(report, self.state_shapes, run.position.state, is_leaf=is_auto)

    @functools.cached_property
    def _steers(self) -> bool:
        """Whether it can measure the curvature over all the params, step by it and test by it."""
        parts = find(self.state_shapes, AutoState)
        return len(parts) == 1 and not find(parts[0].safeguard.anchor, optax.MaskedNode)

    def _step(
        self,
        task: Task,
        run: RunState,
        at: Position,
        value_and_grad: tuple[jax.Array, optax.Updates],
        value_fn: ValueFn,
        known: Precomputed,
        cursor: jax.Array,
    ) -> tuple[Position, NewtonState | None]:
        """A run holds the solver's state apart from the optimizer's, so a check joins them."""
        state, newton = at.state, run.newton
        ours: dict[str, Any] = {"limits": task.objective.constraints}
        ours |= shared.our_arguments(task, at, known)
        if (joined := newton if self._steers and known.full else None) is not None:
            state = replace(state, AutoState, lambda steps: Stages(steps, joined))
            ours |= {"oracle": task.oracle, "goal": Goal(task.tol, shared.budget(task, run) - 1)}
        updates, state = self.update(at.params, state, *value_and_grad, value_fn, **ours)
        if joined:
            [(_, newton)], state = outermost(state, Stages), stages.without_measurements(state)
        cost = (known.full is None) + self.evaluations(state)
        return shared.moved(at, updates, state, cursor, cost), newton


class DefaultSolver(AutoSolver):
    """With nothing around it. It then runs on NumPy too, and needs no search of its state."""

    checks_on_numpy = steps_on_numpy = packs = _steers = True

    def take(self, state: optax.OptState, params: optax.Params) -> optax.OptState:
        """In the form in which the loop takes the params, or else one that it packs."""
        state = super().take(state, params)
        return state if packing.is_worthwhile(params) else with_trees(state, params)

    def step(self, task: Task, run: RunState, at: Position) -> Position:
        inputs = at.params, at.state.estimator.point, at.cursor, at.key_index
        value, grad, previous, cursor = task.evaluator.batch_gradients(*inputs)
        known, both = Precomputed(previous), (value, vectors.cast_like(grad, at.params))
        value_fn = lambda point: shared.draw(task, at, samplers.sweep)[0](point)
        return self._step(task, run, at, both, value_fn, known, cursor)[0]

    def update(
        self,
        params: optax.Params,
        state: optax.OptState,
        value: jax.Array,
        grads: optax.Updates,
        value_fn: ValueFn,
        **ours: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        return self.optimizer.update(grads, state, params, grad=grads, value_fn=value_fn, **ours)

    def evaluations(self, state: AutoState) -> jax.Array:
        return state.estimator.evaluations

    def refresh_due(self, state: AutoState) -> jax.Array:
        return state.estimator.refresh_due
