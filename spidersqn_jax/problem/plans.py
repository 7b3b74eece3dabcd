"""On which rows, and in which form, the curvature of a loss will be measured."""

import math
from typing import NamedTuple

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.problem import squares
from spidersqn_jax.problem.graph import Graph, Node
from spidersqn_jax.problem.split import Leaves, Split
from spidersqn_jax.transforms.auto.forms import dense, diagonal, kronecker, outputs, two_level
from spidersqn_jax.transforms.auto.oracle import CurvatureForm, Plan, Squares

# A network's curvature goes out of date too soon to repay a matrix for more parameters than these.
NETWORK_PARAMETERS = 128
# A loss without rows of its own takes a pass for each parameter, so it has a matrix for these.
HESSIAN_PARAMETERS = 32
# A matrix is measured on an eighth of the rows, or fewer where factoring them would take longer
# than a pass. That is kept between these two.
LEAST_ROWS = 1024
MOST_ROWS = 8192
# With fewer rows for each parameter, its least eigenvalues would be far too small.
ROWS_PER_PARAMETER = 4
# They are taken in samples, whose gradients have about this many entries at most.
SAMPLE_ENTRIES = 2**20
# Where single rows will not do, a matrix is measured on groups of so many.
GROUP_ROWS = 8
# A diagonal is measured on so many groups.
DIAGONAL_GROUPS = 32
# Beyond `dense.ALWAYS` params, a matrix pays if a row has an entry for this share of its columns.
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
    """What the optimizer sees of the params."""

    shapes: kronecker.Shapes = ()
    constrained: bool = False
    forms: tuple[CurvatureForm, ...] = ()  # of curvature, for which it has room and a use

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def wanted(self, plan: Plan) -> Plan | None:
        return plan if plan.form in self.forms else None


def to_try(
    model: Variables, leaves: Leaves, rows: Rows, chunk_size: int, whole: Graph
) -> list[Plan | None]:
    """For a loss that sums over its rows. Best first."""
    if rows.count == 1:
        large = model.size > HESSIAN_PARAMETERS
        return [
            *(_with_squares(model, leaves, rows, whole, 0, 0) if large else []),
            without_rows(model),
        ]
    size, best = model.size, []
    group = rows.round_up(min(max(2, rows.count // DIAGONAL_GROUPS), chunk_size, MOST_ROWS))
    last = model.wanted(Plan(diagonal.FORM, DIAGONAL_GROUPS, group))
    if size > NETWORK_PARAMETERS and _is_layered(whole, leaves.params, rows.count):
        return [*_with_squares(model, leaves, rows, whole, DIAGONAL_GROUPS, group), last]
    affordable = size <= max(SKETCHED_PARAMETERS, rows.count)
    if layout := kronecker.layout(model.shapes):
        inputs, width, _ = layout
        filled = rows.row_nonzeros >= DENSE_SHARE * inputs
        if kronecker.FORM in model.forms and filled:
            groups = FACTOR_ROWS * max(inputs, width) // min(inputs, width)
            best += _sketches(kronecker.FORM, groups, size, rows, chunk_size)
        # With neither filled nor sparse rows, the matrix is a table of effects.
        elif outputs.FORM in model.forms and (filled or rows.sparse):
            best += _sketches(outputs.FORM, LEAST_GROUPS, size, rows, chunk_size)
        # Its rare entries keep changing their corners, so a block would take more than it saves.
        affordable &= not (model.constrained and rows.sparse)
    # With far fewer rows than params, constraints leave so few free that a working set is quicker.
    enough_rows = size <= rows.count * (1 + model.constrained)
    crowded = DENSE_SHARE * size <= rows.row_nonzeros and enough_rows
    pays = size <= dense.ALWAYS or crowded or _has_coupled_penalty(whole, leaves.params)
    if dense.FORM in model.forms and pays:
        return [*best, *_samples(size, rows, chunk_size)]
    if two_level.FORM in model.forms and affordable:
        groups = ROWS_PER_PARAMETER * two_level.room(size, model.constrained)
        best += _sketches(two_level.FORM, groups, size, rows, chunk_size)
    return [*best, last]


def without_rows(model: Variables) -> Plan | None:
    """For a loss that only all of its rows together give."""
    return model.wanted(Plan(dense.FORM if 0 < model.size <= HESSIAN_PARAMETERS else diagonal.FORM))


def suits(plan: Plan, split: Split | None, whole: Graph) -> bool:
    """Whether a plan can be kept, now that the loss has been taken apart."""
    if not plan.form.sketched or split is None:
        return not plan.form.sketched
    if split.score is not None:
        return plan.form.takes_scores or split.width > 1
    return not whole.holds_code  # a third derivative is asked of it


def _samples(size: int, rows: Rows, chunk_size: int) -> list[Plan]:
    """For a matrix: of single rows, or failing that of groups."""
    share = min(rows.count // max(8, size // 3), MOST_ROWS)
    wanted = min(max(share, LEAST_ROWS, ROWS_PER_PARAMETER * size), rows.count)
    most = min(chunk_size, SAMPLE_ENTRIES // size)
    if size > dense.ALWAYS:  # or else most of the work would go on the rows factored before
        most = -(-wanted // -(-wanted // (2 * size)))
    count = rows.round_up(min(wanted, most))
    group = rows.round_up(min(GROUP_ROWS, max(2, rows.count // 2)))
    return [
        Plan(dense.FORM, count, 1, -(-wanted // count), -(-rows.count // count)),
        Plan(dense.FORM, max(ROWS_PER_PARAMETER * size, wanted // group), group),
    ]


def _with_squares(
    model: Variables, leaves: Leaves, rows: Rows, whole: Graph, groups: int, group: int
) -> list[Plan]:
    """A diagonal and Marquardt's steps, if the loss is a sum of squares without random numbers."""
    random = any(whole.inputs[leaves.key] in node.inputs for node in whole.nodes)
    if random or diagonal.WITH_SQUARES not in model.forms:
        return []
    found = squares.find(whole, leaves.params)
    entries = lambda slots: sum(whole.types[x].size for x in slots)
    mixed = whole.downstream(whole.inputs[leaves.params : leaves.key] if groups else [])
    of_rows = tuple(x for x in found if x.slot in mixed)
    others = tuple(x for x in found if x.slot not in mixed)
    row_size = -(-entries(x.slot for x in of_rows) // rows.count)
    other_size = entries(x.slot for x in others)
    if not (of_rows if groups else others) or other_size * model.size > JACOBIAN_ENTRIES:
        return []
    drawn = draws = 0
    if of_rows:
        wanted = min(-(-max(MOST_ROWS, ROWS_PER_PARAMETER * model.size) // row_size), rows.count)
        draws = min(-(-wanted * row_size // LEAST_ROWS), wanted)
        drawn = rows.round_up(-(-wanted // draws))
    made = entries(whole.downstream(whole.inputs[: leaves.params]))
    sizes = row_size, other_size, drawn, draws, made
    return [Plan(diagonal.WITH_SQUARES, groups, group, squares=Squares(of_rows, others, *sizes))]


def _sketches(
    form: CurvatureForm, groups: int, size: int, rows: Rows, chunk_size: int
) -> list[Plan]:
    """With all the rows in at least so many `groups`. JAX may trace a lone row in another way."""
    group, plans = min(rows.count // max(groups, LEAST_GROUPS), chunk_size), []
    for length in dict.fromkeys(rows.round_up(max(group, least)) for least in (1, 2)):
        count = -(-rows.count // length)
        draws = min(-(-count * size // SKETCH_ENTRIES), count)
        plans.append(Plan(form, -(-count // draws), length, draws, draws))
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
