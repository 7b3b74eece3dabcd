"""On which rows, and in which kind, the curvature of a loss will be measured."""

import dataclasses
import math
from typing import NamedTuple

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.newton.interfaces import Kind, Plan, Shapes, Squares, Traits
from spidersqn_jax.newton.kinds import block, dense, diagonal, gauss_newton, kronecker, matrix
from spidersqn_jax.problem import squares
from spidersqn_jax.problem.graph import Graph, Node
from spidersqn_jax.problem.split import Leaves, Split

# A network's curvature goes out of date too soon to repay a matrix for more parameters than these.
NETWORK_PARAMETERS = 128
# A loss without rows of its own takes a pass for each parameter, so it has a matrix for these.
HESSIAN_PARAMETERS = 128
# Beyond so many, it takes Marquardt's steps instead if it can.
SQUARES_PARAMETERS = 32
# Where single rows will not do, the noise is measured on so many groups.
GROUPS = 32
# A group has no more rows than these, and a Gauss-Newton matrix no fewer residuals.
MOST_ROWS = 8192
# Batch steps come first for up to so many passes, or less if a measurement is quick.
STAGE_PASSES = 16
# They save no time if a pass takes less than so many steps do,
CHEAP_PASS = 10
# or before a matrix for so few params that the test needs anyway.
FEW_PARAMETERS = 256
# Beyond `dense.MOST` params, a matrix pays if a row has an entry for this share of its columns.
DENSE_SHARE = 1 / 16
# With more params than this and than rows, a sketch takes longer than the passes it saves.
SKETCHED_PARAMETERS = 2**14
# A sketch has so many rows for each column of a Kronecker factor.
FACTOR_ROWS = 8
# It has at least so many groups.
LEAST_GROUPS = 64
# They are taken in samples of about so many entries.
SKETCH_ENTRIES = 2**22
# The Jacobian of the squares that belong to no row may have so many entries.
JACOBIAN_ENTRIES = 2**26


class Variables(NamedTuple):
    """What the optimizer sees of the params, and what it is after."""

    shapes: Shapes = ()
    constrained: bool = False
    kinds: tuple[Kind, ...] = ()  # of curvature, for which it has room and a use
    tested: bool = True  # for convergence, or else it has a number as its tol
    least_stage: float = 0

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def plans(
        self, kind: Kind, rows: Rows, *sizes: int, squares: Squares | None = None
    ) -> list[Plan]:
        """One with these `sizes`, or none if it has no use for that `kind`."""
        if kind not in self.kinds:
            return []
        plan = Plan(kind, self.shapes, *sizes, squares=squares)  # type: ignore[misc, arg-type]
        return [dataclasses.replace(plan, stage=max(self._stage(plan, rows), self.least_stage))]

    def _stage(self, plan: Plan, rows: Rows) -> float:
        if plan.kind is diagonal.KIND:
            return math.inf
        time = plan.kind.price(plan, Traits(rows.count, self.size, rows.pass_time, True))[1]
        if plan.squares:
            cheap = plan.squares.share(rows.count) == 1 and time < 2 * gauss_newton.STEP_PASSES
            return 0 if cheap else time
        if plan.kind is dense.KIND:
            few = self.size <= FEW_PARAMETERS and (self.tested or rows.pass_time > CHEAP_PASS**2)
            return 0 if few or rows.pass_time < CHEAP_PASS else min(time, STAGE_PASSES)
        pays = not self.tested or (plan.kind is kronecker.KIND and not self.constrained)
        return STAGE_PASSES if pays else 0


def to_try(
    model: Variables, leaves: Leaves, rows: Rows, chunk_size: int, whole: Graph
) -> list[Plan | None]:
    """For a loss that sums over its rows. Best first."""
    size, best = model.size, []
    if not model.kinds:
        return [None]
    if rows.count == 1:
        large = size > SQUARES_PARAMETERS
        return [
            *(_with_squares(model, leaves, rows, whole, 0) if large else []),
            without_rows(model, rows),
        ]
    # JAX may trace a lone row in another way, but only fewer rows show how the loss sums them.
    group = min(max(2, rows.count // GROUPS), chunk_size, MOST_ROWS) if rows.count > 3 else 1
    group = rows.round_up(group)
    groups = -(-rows.count // group)
    last: list[Plan | None] = [*model.plans(diagonal.KIND, rows, group, groups)] or [None]
    if size > NETWORK_PARAMETERS and _is_layered(whole, leaves.params, rows.count):
        return [*_with_squares(model, leaves, rows, whole, group), *last]
    if dense.KIND in model.kinds:
        drawn = rows.round_up(min(dense.sample_rows(size), chunk_size))
        first = (drawn, 1, -(-rows.count // drawn)) if drawn < rows.count else (group, groups, 1)
        return [
            *model.plans(dense.KIND, rows, *first),
            *model.plans(dense.KIND, rows, group, 1, groups),
        ]

    sketches = lambda kind, groups: _sketches(model, kind, groups, rows, chunk_size)
    affordable = size <= max(SKETCHED_PARAMETERS, rows.count)
    if layout := kronecker.layout(model.shapes):
        inputs, width, _ = layout
        filled = rows.row_nonzeros >= DENSE_SHARE * inputs
        if kronecker.KIND in model.kinds and filled:
            best += sketches(kronecker.KIND, FACTOR_ROWS * max(inputs, width) // min(inputs, width))
        elif filled or rows.sparse:  # otherwise the matrix is a table of effects
            best += sketches(kronecker.OUTPUTS, LEAST_GROUPS)
        # Its rare entries keep changing their corners, so a block would take more than it saves.
        affordable &= not (model.constrained and rows.sparse)
    # With far fewer rows than params, constraints leave so few free that a working set is quicker.
    enough_rows = size <= rows.count * (1 + model.constrained)
    crowded = DENSE_SHARE * size <= rows.row_nonzeros and enough_rows
    if matrix.KIND in model.kinds and (crowded or _has_coupled_penalty(whole, leaves.params)):
        best += sketches(matrix.KIND, dense.sample_rows(size))
    elif affordable:
        members = min(block.room(size), block.MEMBERS // (1 if model.constrained else 2))
        best += sketches(block.KIND, dense.PARAM_ROWS * members)
    return [*best, *last]


def without_rows(model: Variables, rows: Rows) -> Plan | None:
    """For a loss that only all of its rows together give."""
    kind = dense.KIND if model.size <= HESSIAN_PARAMETERS else diagonal.KIND
    return next(iter(model.plans(kind, rows)), None)


def suits(plan: Plan, split: Split | None, whole: Graph) -> bool:
    """Whether a plan can be kept, now that the loss has been taken apart."""
    if not plan.kind.sketched or split is None:
        return not plan.kind.sketched
    if split.score is not None:
        return split.width > 1 or plan.kind in (matrix.KIND, block.KIND)
    return not whole.holds_code  # a third derivative is asked of it


def _with_squares(
    model: Variables, leaves: Leaves, rows: Rows, whole: Graph, group: int
) -> list[Plan]:
    """If the loss is a sum of squares without random numbers."""
    random = any(whole.inputs[leaves.key] in node.inputs for node in whole.nodes)
    if random or gauss_newton.KIND not in model.kinds:
        return []
    found = squares.find(whole, leaves.params)
    entries = lambda slots: sum(whole.types[x].size for x in slots)
    mixed = whole.downstream(whole.inputs[leaves.params : leaves.key] if group else [])
    of_rows = tuple(x for x in found if x.slot in mixed)
    others = tuple(x for x in found if x.slot not in mixed)
    row_size = -(-entries(x.slot for x in of_rows) // rows.count)
    other_size = entries(x.slot for x in others)
    if not (of_rows if group else others) or other_size * model.size > JACOBIAN_ENTRIES:
        return []
    drawn = draws = 0
    if of_rows:
        wanted = min(-(-max(MOST_ROWS, dense.sample_rows(model.size)) // row_size), rows.count)
        draws = min(-(-wanted * row_size // dense.LEAST_ROWS), wanted)
        drawn = rows.round_up(-(-wanted // draws))
    made = entries(whole.downstream(whole.inputs[: leaves.params]))
    sizes = row_size, other_size, drawn, draws, made
    groups = -(-rows.count // group) if group else 0
    return model.plans(
        gauss_newton.KIND, rows, group, groups, squares=Squares(of_rows, others, *sizes)
    )


def _sketches(model: Variables, kind: Kind, groups: int, rows: Rows, chunk_size: int) -> list[Plan]:
    """With all the rows in at least so many `groups`. JAX may trace a lone row in another way."""
    group, plans = min(rows.count // max(groups, LEAST_GROUPS), chunk_size), []
    for length in dict.fromkeys(rows.round_up(max(group, least)) for least in (1, 2)):
        count = -(-rows.count // length)
        draws = min(-(-count * model.size // SKETCH_ENTRIES), count)
        plans += model.plans(kind, rows, length, -(-count // draws), draws)
    return plans


def _has_coupled_penalty(whole: Graph, param_leaves: int) -> bool:
    """Whether params are combined apart from the data, as in a spline's differences."""
    mixed = whole.downstream(whole.inputs[param_leaves:])
    alone = whole.downstream(whole.inputs[:param_leaves]) - mixed

    def couples(node: Node) -> bool:
        read = alone.intersection(node.inputs)
        combines = len(read) > 1 if node.name in ("add", "sub") else node.name == "dot_general"
        return combines and all(whole.types[slot].size > 1 for slot in (*read, *node.outputs))

    return any(couples(node) for node in whole.nodes if alone.intersection(node.outputs))


def _is_layered(whole: Graph, param_leaves: int, rows: int) -> bool:
    """Whether rows that depend on the params go through a product with further weights."""
    varying = whole.downstream(whole.inputs[:param_leaves])
    products = (x for x in whole.nodes if x.name in ("dot_general", "conv_general_dilated"))
    has_rows = lambda node: {rows in whole.types[slot].shape for slot in node.inputs}
    return any(varying >= set(node.inputs) and has_rows(node) == {True, False} for node in products)
