"""On which rows, and in which form, the curvature of a loss will be measured."""

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.problem.graph import Graph
from spidersqn_jax.transforms.auto.oracle import DENSE_PARAMETERS, Plan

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


def to_try(size: int, leaves: int, rows: Rows, chunk_size: int, whole: Graph) -> list[Plan]:
    """For `size` parameters in so many `leaves`, and a loss that sums over its rows. Best first."""
    if rows.count == 1:
        return [without_rows(size)]
    layered = _is_layered(whole, leaves, rows.count)
    if not 0 < size <= (NETWORK_PARAMETERS if layered else DENSE_PARAMETERS):
        group = min(max(2, rows.count // DIAGONAL_GROUPS), chunk_size, MEASURED_ROWS[1])
        return [Plan("diagonal", DIAGONAL_GROUPS, rows.round_up(group))]
    share = min(rows.count // max(8, size // 3), MEASURED_ROWS[1])
    wanted = min(max(share, MEASURED_ROWS[0], ROWS_PER_PARAMETER * size), rows.count)
    count = rows.round_up(min(wanted, chunk_size, SAMPLE_ENTRIES // size))
    group = rows.round_up(min(GROUP_ROWS, max(2, rows.count // 2)))
    return [
        Plan("dense", count, 1, -(-wanted // count), -(-rows.count // count)),
        Plan("dense", max(ROWS_PER_PARAMETER * size, wanted // group), group),
    ]


def without_rows(size: int) -> Plan:
    """For a loss that only all of its rows together give."""
    return Plan("dense" if 0 < size <= HESSIAN_PARAMETERS else "diagonal")


def _is_layered(whole: Graph, param_leaves: int, rows: int) -> bool:
    """Whether the rows go through a product in which both factors depend on the params."""
    varying = set(whole.inputs[:param_leaves])
    for node in whole.nodes:
        product = node.name in ("dot_general", "conv_general_dilated")
        if product and varying >= set(node.inputs) and rows in whole.types[node.outputs[0]].shape:
            return True
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
    return False
