"""On which rows, and in which form, the curvature of a loss will be measured."""

import dataclasses
from typing import NamedTuple

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.drivers.problem.graph import Graph

# Up to this many parameters, curvature is measured as a matrix. A network's goes out of date too
# soon to repay a large one, and a loss without rows of its own takes a pass for each parameter.
DENSE_PARAMETERS, NETWORK_PARAMETERS, HESSIAN_PARAMETERS = 1024, 128, 32
# The matrix is measured on an eighth of the rows, or fewer where factoring them would take longer
# than a pass. That is kept within these limits, and has at least so many rows for each parameter.
PROBE_ROWS, ROWS_PER_PARAMETER = (1024, 8192), 4
# They are taken in samples, whose gradients have about this many entries at most.
SAMPLE_ENTRIES = 2**20
# Where single rows will not do it takes groups: this small for a matrix, this many for a diagonal.
GROUP_ROWS, DIAGONAL_GROUPS = 8, 32


class Wish(NamedTuple):
    """What a run wants measured."""

    parameters: int
    leaves: int
    diagonal: bool  # whether it has a use for a diagonal, if it cannot have a matrix


@dataclasses.dataclass(frozen=True)
class Probe:
    """A sample is `count` groups of `size` rows. With no groups, the loss is taken as a whole."""

    dense: bool  # whether the curvature is a matrix, or else a diagonal
    count: int = 0
    size: int = 0
    first_draws: int = 1  # the samples in a measurement, until they prove too few
    most_draws: int = 1


def to_try(wish: Wish | None, rows: Rows, chunk_size: int, whole: Graph) -> list[Probe | None]:
    """The probes for a loss that is a sum over its rows, best first."""
    if wish is None or rows.count == 1:
        return [without_rows(wish)]
    size, layered = wish.parameters, _is_layered(whole, wish.leaves, rows.count)
    if not 0 < size <= (NETWORK_PARAMETERS if layered else DENSE_PARAMETERS):
        group = min(max(2, rows.count // DIAGONAL_GROUPS), chunk_size, PROBE_ROWS[1])
        return [Probe(False, DIAGONAL_GROUPS, rows.round_up(group)) if wish.diagonal else None]
    share = min(rows.count // max(8, size // 3), PROBE_ROWS[1])
    wanted = min(max(share, PROBE_ROWS[0], ROWS_PER_PARAMETER * size), rows.count)
    count = rows.round_up(min(wanted, chunk_size, SAMPLE_ENTRIES // size))
    group = rows.round_up(min(GROUP_ROWS, max(2, rows.count // 2)))
    return [
        Probe(True, count, 1, -(-wanted // count), -(-rows.count // count)),
        Probe(True, max(ROWS_PER_PARAMETER * size, wanted // group), group),
    ]


def without_rows(wish: Wish | None) -> Probe | None:
    """The probe for a loss that only all of its rows together give."""
    if wish is None:
        return None
    dense = 0 < wish.parameters <= HESSIAN_PARAMETERS
    return Probe(dense) if dense or wish.diagonal else None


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
