"""The default's batch size."""

import math

from spidersqn_jax.data.rows import Rows
from spidersqn_jax.stochastic import epochs

# A batch has this factor times that power of the rows: 240 at 10,000, and 6,000 at a million.
# Smaller ones save few passes, and pay the fixed cost of a step more often.
FACTOR = 0.38
POWER = 0.7
# With fewer rows than these, or than columns, there are no batches.
FEW_ROWS = 1024
# A step takes as long as this many dense entries for each parameter.
PARAMETER_COST = 100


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
    return rows.count if few or not epochs.can_sample(size / rows.count) else size
