"""What a run of `minimize` is given, and what it carries from step to step."""

import dataclasses
import functools
from typing import NamedTuple, Protocol, Self

import chex
import jax
import optax

from spidersqn_jax.data import meshes
from spidersqn_jax.data.rows import Rows
from spidersqn_jax.newton.interfaces import Kind
from spidersqn_jax.newton.solver import NewtonState
from spidersqn_jax.problem.evaluator import Evaluator
from spidersqn_jax.problem.graph import Values
from spidersqn_jax.problem.objective import Objective
from spidersqn_jax.problem.oracle import LossOracle
from spidersqn_jax.transforms import backend, packing, vectors
from spidersqn_jax.transforms.constraints import Constraints, penalised, project, subgradient

# The status of a run that has not ended.
RUNNING = -1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What stays the same through a run."""

    objective: Objective
    max_passes: chex.Numeric
    tol: chex.Numeric | None  # None for the test of `newton.stopping`
    solver: "Solver" = dataclasses.field(metadata={"static": True})
    history_size: int = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(default=False, metadata={"static": True})  # by callbacks

    @property
    def batch_fraction(self) -> float:
        return self.objective.form.batch_size / self.objective.rows.count

    @property
    def evaluator(self) -> Evaluator:
        return self.oracle.evaluator

    @property
    def oracle(self) -> LossOracle:
        return self._oracles[backend.is_host()]

    @functools.cached_property
    def _oracles(self) -> list[LossOracle]:
        return [LossOracle(Evaluator(self.objective, host)) for host in (False, True)]

    def totals(self, params: optax.Params) -> Values:
        """The objective's; see `problem.split`."""
        totals = lambda problem, x: problem.with_totals(project(problem.constraints, x)).totals
        return meshes.with_auto_axes(totals, self.objective, params)

    def with_totals(self, totals: Values) -> Self:
        return dataclasses.replace(
            self, objective=dataclasses.replace(self.objective, totals=totals)
        )

    def with_constraints(self, limits: Constraints | None) -> Self:
        problem = dataclasses.replace(self.objective, constraints=limits)
        return dataclasses.replace(self, objective=problem)

    def packs(self, params: optax.Params) -> bool:
        """Whether the loop takes these params as one vector."""
        return self.solver.packs and packing.is_worthwhile(params)

    def packed(self, params: optax.Params) -> Self:
        return dataclasses.replace(self, objective=self.objective.packed(params))


class Position(NamedTuple):
    """What batch steps change."""

    params: optax.Params
    state: optax.OptState
    cursor: jax.Array  # the sampler's
    steps: jax.Array
    batches: jax.Array  # evaluations of the loss on a batch
    step_cost: jax.Array  # the most that one step has made

    @property
    def key_index(self) -> jax.Array:
        """The chunks of a full evaluation take the keys from 0 up, and the steps from -1 down."""
        return ~self.steps


class Checked(NamedTuple):
    """A point, with its objective and gradient norm on all the data."""

    params: optax.Params
    value: jax.Array
    grad_norm: jax.Array


def checked(
    limits: Constraints | None, params: optax.Params, value: jax.Array, grad: optax.Updates
) -> Checked:
    """A point where the loss has this value and gradient."""
    norm = vectors.norm(subgradient(limits, params, grad))
    return Checked(params, penalised(limits, params, value), norm)


class Evaluation(NamedTuple):
    """The last loss and gradient on all the data."""

    value: jax.Array
    grad: optax.Updates
    unused: jax.Array  # whether the next step is to start from them


class RunState(NamedTuple):
    """All that a run needs to go on, between any two steps."""

    position: Position
    best: Checked
    history: jax.Array  # a row of passes, value and gradient norm for each check
    checks: jax.Array
    full_passes: jax.Array
    status: jax.Array
    due: jax.Array  # whether a check comes next
    newton: NewtonState | None  # if curvature is measured
    last: Evaluation | None  # the default keeps that of its best point, and only in a sweep


class Wants(NamedTuple):
    """What a solver asks of a problem, where the user has not chosen."""

    batch: int
    kinds: tuple[Kind, ...]  # of curvature, for which it has a use
    mean: bool = False  # whether a batch is of no use to it unless it estimates the loss
    hands_over: bool = False  # whether the quasi-Newton solver may step for it, and not only test


class Verdict(NamedTuple):
    """Whether a check ends the run."""

    converged: jax.Array
    stalled: jax.Array
    failed: jax.Array  # on numbers that are not finite


class Solver(Protocol):
    """All that the loop of `minimize` knows of an optimizer. `solvers/` has the kinds."""

    checks_on_numpy: bool  # whether it can run there
    steps_on_numpy: bool
    packs: bool  # whether it treats all leaves alike, and so can take them as one vector

    def wants(
        self, rows: Rows, params: optax.Params, limits: Constraints | None, tested: bool
    ) -> Wants:
        """For a run that is `tested` for convergence, or else has a number as its tol."""

    def longest_epoch(self, task: Task) -> float:
        """The most steps between two checks."""

    def init(self, params: optax.Params) -> optax.OptState: ...

    def start_newton(self, task: Task, params: optax.Params) -> NewtonState: ...

    def solves_at_once(self, task: Task) -> bool:
        """Whether all its steps are those of the quasi-Newton solver."""

    def start(self, run: RunState) -> RunState:
        """With what it adds to a run that has not begun."""

    def check(self, task: Task, run: RunState) -> tuple[RunState, Checked, Verdict]:
        """Evaluate the params on all the rows, and judge them."""

    def begin_epoch(self, task: Task, run: RunState) -> RunState:
        """Take any step that the last check has left to be taken."""

    def step(self, task: Task, run: RunState, at: Position) -> Position:
        """On the next batch."""

    def check_due(self, task: Task, at: Position) -> jax.Array: ...

    def report(self, task: Task, run: RunState) -> optax.OptState:
        """The state, in the classes that the user's optimizer has."""


def passes(task: Task, run: RunState, at: Position) -> jax.Array:
    full, batches = (count.astype(run.history.dtype) for count in (run.full_passes, at.batches))
    return full + batches * task.batch_fraction + (run.newton.passes if run.newton else 0)


def affordable(task: Task, run: RunState, at: Position) -> jax.Array:
    """Whether the budget covers one more step, and the check that must follow it."""
    after = at._replace(batches=at.batches + at.step_cost)
    return passes(task, run, after) + 1 + task.objective.needs_cross_check <= task.max_passes


def with_state(run: RunState, state: optax.OptState | None) -> RunState:
    return run._replace(position=run.position._replace(state=state))
