"""What the default asks of a loss besides gradients. `problem/evaluator.py` gives the answers."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import chex
import jax

from spidersqn_jax.transforms.auto.bases import Basis
from spidersqn_jax.transforms.auto.curvature import Findings
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree


@dataclasses.dataclass(frozen=True, eq=False)
class CurvatureForm:
    """A form in which curvature is measured, and what it can do. Each has a file in `forms/`."""

    name: str
    # fits(params, constrained): whether these params allow it, whatever the loss.
    fits: Callable[[Tree, bool], bool]
    # start(params, constrained): room for its basis.
    start: Callable[[Tree, bool], Basis | None]
    # cost(oracle, old curvature, draws): in passes, the evaluations that a measurement needs, and
    # the time of all its other work.
    cost: Callable[..., tuple[chex.Numeric, chex.Numeric]]
    # measure(oracle, params, full gradient, old curvature, turn, draws, passes to spare, whether
    # the scatter is wanted).
    measure: Callable[..., Findings]
    complete: bool = False  # whether it sees every valley, so that its step is Newton's
    sketched: bool = False  # whether its groups make a `Sketch` of all the rows
    saves_steps: bool = False  # whether it pays in a run that has no use for the test
    takes_scores: bool = True  # whether it suits a model that gives each row one score
    takes_penalty: bool = False  # whether `splitting` can step by it


class Square(NamedTuple):
    """Some residuals in the graph of a loss, and the nodes that square them."""

    slot: int
    twin: int  # the same residuals, if the loss computes them twice
    nodes: tuple[int, ...]


class Squares(NamedTuple):
    """Of a loss that is a sum of them. A Gauss-Newton matrix takes `draws` of `drawn` rows."""

    of_rows: tuple[Square, ...]
    others: tuple[Square, ...]
    row_size: int  # the residuals of one row
    other_size: int
    drawn: int
    draws: int
    entries: int  # of all the arrays that the loss makes on all the rows, which set a pass's time

    def samples(self, rows: int) -> bool:
        """Whether that leaves out some of so many `rows`."""
        return 0 < self.drawn * self.draws < rows


@dataclasses.dataclass(frozen=True)
class Plan:
    """How curvature is measured. A sample is `count` groups of `size` rows.

    With no groups, the loss is taken as a whole.
    """

    form: CurvatureForm
    count: int = 0
    size: int = 0
    first_draws: int = 1  # the samples in a measurement, until they prove too few
    most_draws: int = 1
    squares: Squares | None = None  # if `marquardt` is to step by them


class Traits(NamedTuple):
    """What is known of a problem before any number is."""

    rows: int
    shards: int
    pass_time: float  # see `data.devices`
    batch_fraction: float
    has_scores: bool  # whether a sampled row's loss depends on the params through its scores
    linear: bool  # whether those are linear in the params


class Derivatives(NamedTuple):
    """Of the loss of each group in a sample. Its gradient is its slope times its direction."""

    values: jax.Array
    directions: Tree  # like the params, stacked
    slopes: jax.Array
    seconds: jax.Array  # along the direction or, for several rows, along random signs
    # For a row without a score, `seconds` has a term for each parameter. This is each one's share
    # in the direction.
    shares: jax.Array | None = None
    bent: Tree = None  # for a row with several scores, the direction that `seconds` is along
    far: jax.Array | None = None  # 1 for a row that is far out on an exponential


class Sketch(NamedTuple):
    """Of groups of rows, with the params as one vector. All but the first are sums over them."""

    rows: jax.Array  # one for each group, whose outer product is the curvature on average
    squares: jax.Array  # of the gradient of one row of each group
    sizes: jax.Array  # its absolute values
    touched: jax.Array  # 1 where it is not 0
    upward: jax.Array  # the mean of the rows' positive second derivatives
    downward: jax.Array
    far: jax.Array  # the share of the rows that are far out on an exponential


class Oracle(Protocol):
    """A smooth loss on a data set. Its values leave out the penalty of the `constraints`."""

    @property
    def plan(self) -> Plan: ...

    @property
    def traits(self) -> Traits: ...

    @property
    def constraints(self) -> Constraints | None: ...

    @property
    def sample_share(self) -> float:
        """Of all the rows, those in one sample."""

    @property
    def on_host(self) -> bool:
        """Whether it takes and gives NumPy's arrays."""

    def packed(self, params: Tree) -> Self:
        """The same, for these params as one vector."""

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]:
        """On all the rows."""

    def hessian_times(self, params: Tree, step: Tree) -> Tree:
        """On all the rows."""

    def hessian_times_each(self, params: Tree, steps: jax.Array) -> jax.Array:
        """Likewise for a stack of steps, each as one vector."""

    def sketch(
        self, params: Tree, scales: Tree, turn: jax.Array, cursor: jax.Array
    ) -> tuple[Sketch, jax.Array]:
        """As `sample`, for a form that is `sketched`. `scales` are the params' units."""

    def scatter(self, params: Tree, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For such a form: the mean square of a row's gradient, and the groups that it is in."""

    def sample(
        self, params: Tree, turn: jax.Array, cursor: jax.Array
    ) -> tuple[Derivatives, jax.Array]:
        """The next sample of this `turn`'s cycle through the rows, and the next cursor."""

    def gauss_newton(self, params: Tree, turn: jax.Array) -> jax.Array:
        """For a plan with `squares`: the matrix, which on the host may be in float64."""

    def chord(self, params: Tree, point: Tree, turn: jax.Array) -> tuple[jax.Array, Tree]:
        """On the same rows: the loss at `point`, and its gradient with the Jacobian at `params`."""

    def rest_hessian(self, params: Tree, steps: jax.Array) -> jax.Array:
        """As `hessian_times_each`, for the part of the loss that no sample shows: a penalty."""

    def rest_hessian_times(self, params: Tree, step: Tree) -> Tree: ...
