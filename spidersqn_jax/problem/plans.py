"""On which rows, and in which form, the curvature of a loss will be measured."""

import math
from typing import NamedTuple

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.problem.graph import Graph
from spidersqn_jax.problem.split import Split
from spidersqn_jax.transforms.auto.forms import dense, kronecker, two_level
from spidersqn_jax.transforms.auto.oracle import Plan

# A network's curvature goes out of date too soon to repay a matrix for more parameters than the
# first number. A loss without rows of its own takes a pass for each, up to the second.
NETWORK_PARAMETERS, HESSIAN_PARAMETERS = 128, 32
# The matrix is measured on an eighth of the rows, or fewer where factoring them would take longer
# than a pass. That is kept within these limits, and has at least so many rows for each parameter.
MEASURED_ROWS, ROWS_PER_PARAMETER = (1024, 8192), 4
# They are taken in samples, whose gradients have about this many entries at most.
SAMPLE_ENTRIES = 2**20
# Where single rows will not do it takes groups: this small for a matrix, this many for a diagonal.
GROUP_ROWS, DIAGONAL_GROUPS = 8, 32
# Beyond `dense.ALWAYS` params, a matrix pays if a row has an entry for this share of its columns.
DENSE_SHARE = 1 / 16
# With more params than this and than rows, a sketch takes longer than the passes it saves.
SKETCHED_PARAMETERS = 2**14
# A sketch has so many groups for each member of a block, and the second number of rows for each of
# a Kronecker factor's. It has at least the third number, in samples of about so many entries.
MEMBER_GROUPS, FACTOR_ROWS, LEAST_GROUPS, SKETCH_ENTRIES = 4, 8, 64, 2**22


class Variables(NamedTuple):
    """What the optimizer sees of the params."""

    shapes: kronecker.Shapes = ()
    constrained: bool = False
    forms: tuple[str, ...] = ()  # of curvature, for which it has room and a use

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def wanted(self, plan: Plan) -> Plan | None:
        return plan if plan.form in self.forms else None


def to_try(
    model: Variables, leaves: int, rows: Rows, chunk_size: int, whole: Graph
) -> list[Plan | None]:
    """For a loss that sums over its rows, and has so many `leaves` of params. Best first."""
    if rows.count == 1:
        return [without_rows(model)]
    size, best = model.size, []
    group = min(max(2, rows.count // DIAGONAL_GROUPS), chunk_size, MEASURED_ROWS[1])
    diagonal = model.wanted(Plan("diagonal", DIAGONAL_GROUPS, rows.round_up(group)))
    if size > NETWORK_PARAMETERS and _is_layered(whole, leaves, rows.count):
        return [diagonal]
    affordable = size <= max(SKETCHED_PARAMETERS, rows.count)
    if layout := kronecker.layout(model.shapes):
        inputs, outputs, _ = layout
        filled = rows.row_nonzeros >= DENSE_SHARE * inputs
        if "kronecker" in model.forms and filled:
            groups = FACTOR_ROWS * max(inputs, outputs) // min(inputs, outputs)
            best += _sketches("kronecker", groups, size, rows, chunk_size)
        elif "outputs" in model.forms and (filled or rows.sparse):  # else it is a table of effects
            best += _sketches("outputs", LEAST_GROUPS, size, rows, chunk_size)
    # Under constraints a working set is quicker, since a matrix holds or frees one at a time.
    crowded = (
        DENSE_SHARE * size <= rows.row_nonzeros and size <= rows.count and not model.constrained
    )
    pays = size <= dense.ALWAYS or crowded or _has_coupled_penalty(whole, leaves)
    if "dense" in model.forms and pays:
        return [*best, *_samples(size, rows, chunk_size)]
    if "two_level" in model.forms and affordable:
        groups = MEMBER_GROUPS * two_level.room(size, model.constrained)
        best += _sketches("two_level", groups, size, rows, chunk_size)
    return [*best, diagonal]


def without_rows(model: Variables) -> Plan | None:
    """For a loss that only all of its rows together give."""
    return model.wanted(Plan("dense" if 0 < model.size <= HESSIAN_PARAMETERS else "diagonal"))


def suits(plan: Plan, split: Split | None, whole: Graph) -> bool:
    """Whether a plan can be kept, now that the loss has been taken apart."""
    if not plan.sketched or split is None:
        return not plan.sketched
    if split.score is not None:  # a matrix of weights gives a row several
        return plan.form == "two_level"
    return not whole.holds_code  # a third derivative is asked of it


def _samples(size: int, rows: Rows, chunk_size: int) -> list[Plan]:
    """For a matrix: of single rows, or failing that of groups."""
    share = min(rows.count // max(8, size // 3), MEASURED_ROWS[1])
    wanted = min(max(share, MEASURED_ROWS[0], ROWS_PER_PARAMETER * size), rows.count)
    most = min(chunk_size, SAMPLE_ENTRIES // size)
    if size > dense.ALWAYS:  # or else most of the work would go on the rows factored before
        most = -(-wanted // -(-wanted // (2 * size)))
    count = rows.round_up(min(wanted, most))
    group = rows.round_up(min(GROUP_ROWS, max(2, rows.count // 2)))
    return [
        Plan("dense", count, 1, -(-wanted // count), -(-rows.count // count)),
        Plan("dense", max(ROWS_PER_PARAMETER * size, wanted // group), group),
    ]


def _sketches(form: str, groups: int, size: int, rows: Rows, chunk_size: int) -> list[Plan]:
    """With all the rows in at least so many `groups`. JAX may trace a lone row in another way."""
    group, plans = min(rows.count // max(groups, LEAST_GROUPS), chunk_size), []
    for length in dict.fromkeys(rows.round_up(max(group, least)) for least in (1, 2)):
        count = -(-rows.count // length)
        draws = min(-(-count * size // SKETCH_ENTRIES), count)
        plans.append(Plan(form, -(-count // draws), length, draws, draws))
    return plans


def _has_coupled_penalty(whole: Graph, param_leaves: int) -> bool:
    """Whether params are combined apart from the data, as in a spline's differences."""
    alone = set(whole.inputs[:param_leaves])
    mixed = set(whole.inputs[param_leaves:])
    for node in whole.nodes:
        if mixed.intersection(node.inputs):
            mixed.update(node.outputs)
        elif read := alone.intersection(node.inputs):
            alone.update(node.outputs)
            combines = len(read) > 1 if node.name in ("add", "sub") else node.name == "dot_general"
            if combines and all(whole.types[slot].size > 1 for slot in (*read, *node.outputs)):
                return True
    return False


def _is_layered(whole: Graph, param_leaves: int, rows: int) -> bool:
    """Whether rows that depend on the params go through a product with further weights."""
    varying = set(whole.inputs[:param_leaves])
    for node in whole.nodes:
        product = node.name in ("dot_general", "conv_general_dilated")
        has_rows = {rows in whole.types[slot].shape for slot in node.inputs if product}
        if varying >= set(node.inputs) and has_rows == {True, False}:
            return True
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
    return False
