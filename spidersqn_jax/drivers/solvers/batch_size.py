"""The default's batch size, and the choice between batch steps and exact steps."""

import math

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.transforms.auto import refresh_rule
from spidersqn_jax.transforms.auto.forms import dense

# A batch has this factor times that power of the rows: 240 at 10,000, and 6,000 at a million.
# Smaller ones save few passes, and pay the fixed cost of a step more often.
FACTOR = 0.38
POWER = 0.7
# With fewer rows than these, or than columns, there are no batches.
FEW_ROWS = 1024
# A step takes as long as this many dense entries for each parameter.
PARAMETER_COST = 100
# A pass is cheap if it takes less time than so many steps: an epoch of batches would take longer.
CHEAP_PASS = 10
# Beyond so many the data is out of cache, and to gather batches takes longer than the passes saved.
DEAR_PASS = 64


def default(rows: Rows, parameters: int) -> int:
    """All the rows, where an epoch would have too few steps to help."""
    as_long_as_a_step = 2 * rows.device.pace / rows.row_cost
    size = max(
        FACTOR * rows.count**POWER, min(rows.count / rows.device.least_batches, as_long_as_a_step)
    )
    if rows.sparse:  # a row is so quick that the step must be counted; several outputs share a read
        step = PARAMETER_COST * math.sqrt(parameters * rows.row_entries) + rows.device.pace / 5
        size = max(size, step / rows.row_cost)
    size = 16 * round(size / 16)
    few = rows.count < max(FEW_ROWS, rows.row_entries)
    return rows.count if few or not refresh_rule.can_sample(size / rows.count) else size


def exact_is_quicker(rows: Rows, parameters: int, tested: bool) -> bool:
    """Given a matrix of curvature. A run that is `tested` for convergence needs one anyway."""
    worth_it = parameters <= dense.FEW and (tested or rows.pass_time > DEAR_PASS)
    return worth_it or rows.pass_time < CHEAP_PASS
