"""What a run of `minimize` is given, and all that it carries from step to step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from spidersqn_jax.drivers.problem.objective import Objective
from spidersqn_jax.drivers.solver import Solver
from spidersqn_jax.drivers.stopping import Checked, Errand, Goal
from spidersqn_jax.drivers.survey.schedule import Survey
from spidersqn_jax.transforms import constraints as corners
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.auto import region
from spidersqn_jax.transforms.auto.active_set import Face


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What stays the same through a run."""

    objective: Objective
    goal: Goal
    solver: Solver = dataclasses.field(metadata={"static": True})
    history_size: int = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(default=False, metadata={"static": True})  # by callbacks
    threads: int = dataclasses.field(default=1, metadata={"static": True})  # for an evaluation

    @property
    def surveys(self) -> bool:
        """Whether the run measures curvature."""
        return self.objective.form.probe is not None

    @property
    def errands(self) -> list[Errand]:
        """Those that a run in one program may ask for."""
        solver, form = self.solver, self.objective.form
        possible = {
            Errand.MEASURE: True,
            Errand.LEAP: solver.takes_curvature and form.by_rows and self.batch_fraction < 1,
            Errand.SETTLE_DOUBT: self.goal.tol is None,
            Errand.EXPLAIN_STALL: solver.judges_points,
        }
        return [errand for errand, may in possible.items() if self.surveys and may]

    @property
    def batch_fraction(self) -> float:
        return self.objective.form.batch_size / self.objective.rows.count


class Position(NamedTuple):
    """What batch steps change."""

    params: optax.Params
    state: optax.OptState
    cursor: jax.Array  # the sampler's
    steps: jax.Array
    batches: jax.Array  # evaluations of the loss on a batch
    step_cost: jax.Array  # the most that one step has made
    face: Face | None = None  # under constraints, if curvature is measured as a matrix


class Evaluation(NamedTuple):
    """The last loss and gradient on all the data."""

    value: jax.Array
    grad: optax.Updates
    unchecked: jax.Array  # whether they are those of the params, and await their check
    subgradient: optax.Updates | None = None  # under constraints, `region.least_slope`

    @property
    def slope(self) -> optax.Updates:
        """What is zero at the minimum."""
        return self.grad if self.subgradient is None else self.subgradient


class Run(NamedTuple):
    """All that a run needs to go on, between any two steps."""

    position: Position
    best: Checked
    history: jax.Array  # a row of passes, value and gradient norm for each check
    checks: jax.Array
    full_passes: jax.Array
    status: jax.Array
    survey: Survey | None
    evaluation: Evaluation


def passes(task: Task, run: Run, at: Position) -> jax.Array:
    batches = vectors.scalar(at.batches, at.params)
    stepping = run.full_passes.astype(batches.dtype) + batches * task.batch_fraction
    return stepping + run.survey.spent if run.survey else stepping


def with_state(run: Run, state: optax.OptState | None) -> Run:
    return run._replace(position=run.position._replace(state=state))


def checked(task: Task, params: optax.Params, value: jax.Array, grad: optax.Updates) -> Checked:
    """A point where the loss has this value and gradient."""
    constraints = task.objective.constraints
    least = corners.subgradient(constraints, params, grad)
    return Checked(params, corners.penalised(constraints, params, value), vectors.norm(least))


def with_subgradient(task: Task, run: Run) -> Run:
    """After a new evaluation, or a new measurement."""
    if (constraints := task.objective.constraints) is None:
        return run
    axes = run.survey.measured.curvature if run.survey else None
    slope = region.least_slope(constraints, axes, run.position.params, run.evaluation.grad)
    return run._replace(evaluation=run.evaluation._replace(subgradient=slope))


def start_value(task: Task, run: Run) -> jax.Array:
    first = corners.penalised(task.objective.constraints, run.position.params, run.evaluation.value)
    return jnp.where(run.checks == 0, first, run.history[0, 1])


def affordable(task: Task, run: Run, at: Position) -> jax.Array:
    """Whether the budget covers one more step, and the check that must follow it."""
    after = at._replace(batches=at.batches + at.step_cost)
    check_cost = 1 + task.objective.needs_cross_check
    return passes(task, run, after) + check_cost <= task.goal.max_passes


def seed(task: Task) -> jax.Array:
    return jnp.resize(jax.random.key_data(task.objective.key), (2,))
