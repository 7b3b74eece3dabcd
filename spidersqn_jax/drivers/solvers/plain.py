"""An optimizer that only takes steps, as the paper's methods and Optax's own do."""

import math

import jax
import optax

from spidersqn_jax import stages
from spidersqn_jax.data import samplers
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.adapter import LINE_SEARCHES, Adapter
from spidersqn_jax.drivers.run import (
    RUNNING,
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
from spidersqn_jax.drivers.solvers import shared
from spidersqn_jax.inspection import find
from spidersqn_jax.newton.kinds import fitting
from spidersqn_jax.newton.solver import NewtonState
from spidersqn_jax.newton.stopping import PLAIN_TOL
from spidersqn_jax.transforms import linalg, vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.gradients import Precomputed
from spidersqn_jax.transforms.lanes import run_if

# The paper's batch size.
BATCH_SIZE = 256
# An optimizer with no refresh is checked after this many passes' worth of batches.
CHECK_PERIOD = 4


class PlainSolver(Adapter):
    """A `run.Solver` that judges the optimizer's points for it."""

    checks_on_numpy, steps_on_numpy, packs = True, False, False

    def wants(
        self, rows: Rows, params: optax.Params, limits: Constraints | None, tested: bool
    ) -> Wants:
        size = rows.count if self.holds(LINE_SEARCHES) else BATCH_SIZE
        return Wants(size, fitting.kinds(params, limits) if tested else ())

    def longest_epoch(self, task: Task) -> float:
        return math.inf

    def start_newton(self, task: Task, params: optax.Params) -> NewtonState:
        return stages.solver_start(params, task.objective.plan.kind, 1)

    def solves_at_once(self, task: Task) -> bool:
        return False

    def start(self, run: RunState) -> RunState:
        zeros = vectors.zeros(run.position.params)
        return run._replace(last=Evaluation(run.best.value, zeros, xp.array(False)))

    def check(self, task: Task, run: RunState) -> tuple[RunState, Checked, Verdict]:
        value, grad, cost = self._evaluate(task, run.position)
        at, before = checked(None, run.position.params, value, grad), run.best
        finite = xp.isfinite(at.value) & xp.isfinite(at.grad_norm)
        flat = finite & (at.grad_norm <= (PLAIN_TOL if task.tol is None else task.tol))
        first = run.checks == 0
        # A flat spot above the start is a plateau that the run has strayed onto.
        bar = xp.where(flat & ~first, run.history[0, 1], before.value)
        better = finite & (at.value <= bar + 4 * xp.finfo(bar.dtype).eps * xp.abs(bar))
        run = run._replace(
            best=vectors.where(better | first, at, before),
            full_passes=run.full_passes + cost,
            due=xp.array(False),
            last=Evaluation(value, grad, xp.array(True)),
        )
        converged, stalled = flat & better, flat & ~better
        if run.newton:
            run = shared.test_apart(task, run, at, grad, better)
            converged, stuck = shared.verdicts(run)
            stalled |= stuck
        return run, at, Verdict(converged, stalled, ~finite)

    def begin_epoch(self, task: Task, run: RunState) -> RunState:
        """The first step starts from the full gradient."""
        at, last = run.position, run.last
        assert last is not None
        wanted = (run.status == RUNNING) & last.unused & affordable(task, run, at)
        position = run_if(wanted, lambda: self._step(task, at, (last.value, last.grad)), at)
        return run._replace(position=position, last=last._replace(unused=xp.array(False)))

    def step(self, task: Task, run: RunState, at: Position) -> Position:
        return self._step(task, at, None)

    def check_due(self, task: Task, at: Position) -> jax.Array:
        if (due := self.refresh_due(at.state)) is not None:
            return due
        period = 1 if task.batch_fraction == 1 else int(CHECK_PERIOD / task.batch_fraction)
        return at.steps % min(period, 2**31 - 1) == 0

    def report(self, task: Task, run: RunState) -> optax.OptState:
        return run.position.state

    def _evaluate(self, task: Task, at: Position) -> tuple[jax.Array, optax.Updates, jax.Array]:
        """The full loss and gradient, which a line search may have, and their cost in passes."""
        compute = lambda: task.evaluator.value_and_grad(at.params)
        searches = find(at.state, optax.ScaleByZoomLinesearchState)
        if not searches or task.batch_fraction < 1 or task.objective.takes_key:
            return *compute(), xp.int32(1)
        known = vectors.scalar(searches[0].value, at.params), vectors.widen(searches[0].grad)
        missing = ~xp.isfinite(known[0]) | (at.steps == 0)
        return *run_if(missing, compute, known), missing.astype(xp.int32)

    def _step(
        self, task: Task, at: Position, full: tuple[jax.Array, optax.Updates] | None
    ) -> Position:
        value_fn, cursor = shared.draw(task, at, samplers.uniform)
        if full is not None and task.batch_fraction == 1:
            (value, grad), cost = full, 0
        else:
            with linalg.full_precision():
                (value, grad), cost = jax.value_and_grad(value_fn)(at.params), 1
        grads = vectors.cast_like(grad, at.params)
        ours = shared.our_arguments(task, at, Precomputed(full=full))
        updates, state = self.update(at.params, at.state, value, grads, value_fn, **ours)
        return shared.moved(at, updates, state, cursor, cost + self.evaluations(state))
