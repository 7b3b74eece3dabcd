"""`auto_spider_sqn`, which judges its own points, and takes its first step as part of a check."""

import functools
import operator

import jax
import optax

from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.adapter import Adapter
from spidersqn_jax.drivers.results import Status
from spidersqn_jax.drivers.run import (
    Evaluation,
    Position,
    RunState,
    Task,
    Verdict,
    Wants,
    affordable,
)
from spidersqn_jax.drivers.solvers import batch_size, shared
from spidersqn_jax.transforms import linalg, packing, vectors
from spidersqn_jax.transforms.auto import forms, refresh_rule, safeguard, transformation
from spidersqn_jax.transforms.auto.convergence import ConvergenceState, Goal
from spidersqn_jax.transforms.auto.distance import PLAIN_TOL, Checked, checked
from spidersqn_jax.transforms.auto.optimizer import AutoState, with_trees
from spidersqn_jax.transforms.auto.transformation import MeasuredAutoState, Measuring
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints, penalty_of, subgradient
from spidersqn_jax.transforms.gradients import Precomputed, ValueFn
from spidersqn_jax.transforms.inspection import find, outermost, replace
from spidersqn_jax.transforms.lanes import run_if
from spidersqn_jax.transforms.vectors import Tree

# An epoch ends once its estimate of the gradient is this share of tol: what is left is error.
EARLY_CHECK = 0.4


class AutoSolver(Adapter):
    """A `run.Solver` for a chain or a wrapper that holds it."""

    checks_on_numpy, steps_on_numpy, packs = False, False, False

    def wants(
        self, rows: Rows, params: optax.Params, limits: Constraints | None, tested: bool
    ) -> Wants:
        found, size = forms.fitting(params, limits), vectors.size(params)
        if not (tested or self.holds(MeasuredAutoState)):
            found = tuple(form for form in found if form.saves_steps and self._steers)
        exact = self._steers and batch_size.exact_is_quicker(rows, size, tested)
        return Wants(batch_size.default(rows, size), found, mean=True, exact_with_matrix=exact)

    def longest_epoch(self, task: Task) -> float:
        return int(refresh_rule.sampled_steps(task.batch_fraction))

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
        goal = Goal(task.tol, shared.budget(task, run))
        position, test = self._step(task, run, here, both, value_fn, known, here.cursor, goal)
        parts = outermost(position.state, AutoState)
        guards = [part.safeguard for part in parts]
        accepted = functools.reduce(operator.and_, (guard.accepted for guard in guards))
        stalled = functools.reduce(operator.and_, map(safeguard.stalled, guards))
        run = run._replace(position=position, test=test)
        due = self.check_due(task, position) | ~affordable(task, run, position)
        run = run._replace(best=vectors.where(accepted | first, at, before), due=due)
        if last is not None:
            kept = vectors.where(accepted, Evaluation(value, grad, last.unused), last)
            run = run._replace(last=kept._replace(unused=xp.array(False)))
        if run.test and not self._steers:
            run = shared.test_apart(task, run, before, at, grad, (accepted, stalled), True)
        if run.test and task.tol is None:
            converged = run.test.converged
        else:
            converged = accepted & (at.grad_norm <= (PLAIN_TOL if task.tol is None else task.tol))
        failed = first & ~(xp.isfinite(at.value) & xp.isfinite(at.grad_norm))
        if penalty_of(task.objective.constraints):  # its prox gave NaN
            failed = failed | xp.isnan(vectors.norm(here.params))
        # The checks know nothing of what a transform adds to the gradient.
        adds = functools.reduce(operator.or_, (part.front.adds for part in parts))
        stalled = run.test.cause > 0 if run.test else stalled
        return run, at, Verdict(converged & ~adds, stalled | (converged & adds), failed)

    def begin_epoch(self, task: Task, run: RunState) -> RunState:
        return run

    def step(self, task: Task, run: RunState, at: Position) -> Position:
        value_fn, cursor = shared.draw(task, at, samplers.sweep)
        with linalg.full_precision():
            both = jax.value_and_grad(value_fn)(at.params)
        return self._step(task, run, at, both, value_fn, Precomputed(), cursor, Goal())[0]

    def check_due(self, task: Task, at: Position) -> jax.Array:
        due, limits = self.refresh_due(at.state), task.objective.constraints
        assert due is not None
        if task.tol is None or not self.longest_epoch(task):
            return due
        parts = [part.estimator for part in outermost(at.state, AutoState)]
        norms = (vectors.norm(subgradient(limits, x.point, x.estimate)) for x in parts)
        return due | (functools.reduce(xp.hypot, norms) < EARLY_CHECK * task.tol)

    def report(self, task: Task, run: RunState) -> optax.OptState:
        at, test, converged = run.position, run.test, run.status == Status.CONVERGED.value
        cause = xp.where(run.status == Status.STALLED.value, test.cause if test else 0, xp.int32(0))

        def report(own: Tree, steps: Tree) -> Tree:
            if isinstance(own, AutoState):
                why = xp.where(steps.front.adds, safeguard.Cause.CHAINED.value, cause)
                guard = safeguard.with_cause(steps.safeguard, why, converged)
                return steps._replace(safeguard=guard)
            if not isinstance(own, MeasuredAutoState):
                return steps
            limits, params = task.objective.constraints, run.best.params
            if not (test and self._steers):
                seen = steps.safeguard.anchor  # without any leaves that are masked out
                return transformation.with_room(steps, packing.as_tree(seen, params), limits)
            whole = Measuring(steps, test._replace(cause=cause), at.face)
            return transformation.with_test(whole, params, limits, task.objective.plan.form)

        is_auto = lambda node: isinstance(node, AutoState | MeasuredAutoState)
        return jax.tree.map(report, self.state_shapes, at.state, is_leaf=is_auto)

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
        goal: Goal,
    ) -> tuple[Position, ConvergenceState | None]:
        """A run holds the test and the face apart from the state, so this puts them together."""
        state, test, face = at.state, run.test, at.face
        if (joined := test if self._steers else None) is not None:
            state = replace(state, AutoState, lambda steps: Measuring(steps, joined, face))
        ours = shared.our_arguments(task, at, known)
        ours |= {"limits": task.objective.constraints, "oracle": task.evaluator, "goal": goal}
        updates, state = self.update(at.params, state, *value_and_grad, value_fn, **ours)
        if joined:
            [(_, test, face)] = outermost(state, Measuring)
            state = transformation.without_measurements(state)
        cost = (known.full is None) + self.evaluations(state)
        return shared.moved(at._replace(face=face), updates, state, cursor, cost), test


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
        return self._step(task, run, at, both, value_fn, known, cursor, Goal())[0]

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
