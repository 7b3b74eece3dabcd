"""What the solver asks of a loss, and of each kind of curvature.

The params are one vector, unless they are sharded and many. Only a diagonal is measured then.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import chex
import jax

from spidersqn_jax.newton.metric import Metric
from spidersqn_jax.transforms import vectors
from spidersqn_jax.transforms.backend import xp
from spidersqn_jax.transforms.constraints import Constraints
from spidersqn_jax.transforms.vectors import Tree

# Of the bootstrap. Together they take as long as about two passes.
REPLICATES = 8
# A row on a straight stretch of its loss gets this share of the curvature typical for its slope.
STRAIGHT_SHARE = 1e-3

Shapes = tuple[tuple[int, ...], ...]


class Goal(NamedTuple):
    """What a run is after."""

    tol: chex.Numeric | None = None  # a gradient norm that replaces the test
    budget: chex.Numeric = math.inf  # for the solver's own passes, in the whole run
    steps: bool = True  # or else it only tests the points of another optimizer


class Point(NamedTuple):
    """On all the rows: the objective, with any penalty, and the loss's gradient."""

    params: Tree
    value: jax.Array
    grad: Tree


class Noise(NamedTuple):
    """How the gradient would vary over new samples of the data."""

    errors: Tree  # its standard errors
    replicates: jax.Array | None  # for a complete kind: a wild bootstrap with those as its norms
    lone: Tree  # whether a param is in so few rows that it may fit them exactly
    penalty: Tree  # the roots of the Hessian's diagonal, for the part that reads no row

    @classmethod
    def none(cls, params: Tree, replicated: bool) -> Self:
        stack = xp.zeros((REPLICATES, len(params)), params.dtype) if replicated else None
        lone = vectors.each(lambda x: x != 0, vectors.zeros(params))
        return cls(vectors.zeros(params), stack, lone, vectors.zeros(params))


class Curvature(NamedTuple):
    """What a measurement has found."""

    metric: Metric  # for the steps
    scales: Tree  # the roots of the Hessian's diagonal, which are 0 for a param with no effect
    peak: Tree  # the largest that each has been
    convex: jax.Array  # whether it has ruled out negative curvature
    rough: jax.Array  # whether the metric needs the pairs to set its size
    whole: jax.Array  # whether it is undamped and leaves out only flat axes, as a test needs
    share: jax.Array  # of the metric's curvature, that the true one surely has in any direction
    turns: jax.Array  # the measurements so far
    cost: jax.Array  # the time of the next, in that of a pass
    passes: jax.Array  # of the last
    own: Tree = None  # what else its kind keeps

    @classmethod
    def unknown(cls, params: Tree, metric: Metric, own: Tree = None) -> Self:
        """Each array has a buffer of its own, so that a state can be donated."""
        zero, zeros = lambda: vectors.scalar(0, params), lambda: vectors.zeros(params)
        flags = xp.array(False), xp.array(True), xp.array(False)
        return cls(metric, zeros(), zeros(), *flags, zero(), xp.int32(0), zero(), zero(), own)

    def with_scales(self, scales: Tree) -> Self:
        return self._replace(scales=scales, peak=vectors.each(xp.maximum, self.peak, scales))


class Request(NamedTuple):
    """For a measurement."""

    at: Point
    noise: Noise
    radius: jax.Array  # within which the next step times `peak` is to be
    tested: jax.Array  # whether the convergence test asks for it
    convex: jax.Array  # whether all the measurements so far were
    waited: jax.Array  # the passes since the last
    budget: jax.Array  # the passes that it may take


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    """A kind of curvature. Each has a file in `kinds/`, and `problem/plans.py` chooses."""

    name: str
    start: Callable[[Tree, Shapes], Curvature]  # for params whose leaves had these shapes
    measure: Callable[["Oracle", Curvature, Request], Curvature]
    # The passes that a measurement needs at most, and the time of the first in that of a pass.
    price: Callable[["Plan", "Traits"], tuple[float, float]]
    complete: bool = False  # whether it sees every valley, so that its step is Newton's
    sketched: bool = False  # whether it reads a `Sketch` of all the rows
    # Where the next step is to end, if the last measurement has found that by itself.
    proposal: Callable[[Curvature], tuple[Tree, jax.Array]] | None = None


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

    def share(self, rows: int) -> float:
        """Of all the `rows`, those that it takes."""
        return min(1, self.drawn * self.draws / rows) or 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """How curvature is measured: `draws` of `count` groups of `size` rows hold all the rows.

    With no groups, the loss is taken as a whole.
    """

    kind: Kind
    shapes: Shapes  # of the params' leaves
    size: int = 0
    count: int = 0
    draws: int = 1
    squares: Squares | None = None
    stage: float = 0  # the passes of the stochastic optimizer that come first


class Traits(NamedTuple):
    """What is known of a problem before any number is."""

    rows: int
    size: int  # of the params
    pass_time: float  # see `data.devices`
    has_scores: bool = False  # whether a row's loss depends on the params through its scores
    linear: bool = False  # whether those are linear in the params
    eps: float = 0  # of the params, as the loss takes them


class Products(NamedTuple):
    """Of the Hessian on a sample."""

    images: jax.Array
    far: jax.Array  # the share of the rows that are far out on an exponential
    turned: jax.Array  # positive if anything has been turned up


class Sketch(NamedTuple):
    """Of groups of rows. All but the first are sums over them."""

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
    def on_host(self) -> bool:
        """Whether it takes and gives NumPy's arrays."""

    def taking(self, point: Tree, params: Tree) -> Self:
        """The same, for these params in the form of the solver's `point`."""

    def value_and_grad(self, params: Tree) -> tuple[jax.Array, Tree]: ...

    def noise(self, params: Tree) -> Noise:
        """On all the rows, so that it misses no rare category."""

    def slope(self, params: Tree, step: Tree, noise: Noise) -> tuple[jax.Array, jax.Array]:
        """Along it, and its standard error. It sums the rows' own, and so keeps its digits."""

    def hessian_times(self, params: Tree, step: Tree) -> Tree: ...

    def hessian_times_each(self, params: Tree, steps: jax.Array) -> jax.Array: ...

    def sampled_hessian(
        self, params: Tree, steps: jax.Array, draws: jax.Array, exact: jax.Array
    ) -> Products:
        """Likewise on so many `draws`.

        Unless it is to be `exact`, a loss of one linear score gets the matrix that makes better
        steps: with what curves downwards turned up, and the mean curvature of exponentials.
        """

    def rest_hessian(self, params: Tree, steps: jax.Array) -> jax.Array:
        """Likewise for the part of the loss that reads no row: a smooth penalty."""

    def rest_hessian_times(self, params: Tree, step: Tree) -> Tree: ...

    def sketch(
        self, params: Tree, scales: Tree, turn: jax.Array, cursor: jax.Array
    ) -> tuple[Sketch, jax.Array]:
        """The next draw of this `turn`'s cycle through the rows, and the next cursor."""

    def gauss_newton(self, params: Tree, turn: jax.Array) -> jax.Array:
        """For a plan with `squares`: the matrix, which on the host may be in float64."""

    def chord(self, params: Tree, point: Tree, turn: jax.Array) -> tuple[jax.Array, Tree]:
        """On the same rows: the loss at `point`, and its gradient with the Jacobian at `params`."""
