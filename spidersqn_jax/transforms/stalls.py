"""What the optimizers agree on about a loss that has ceased to fall."""

import enum

# A loss that rises by fewer roundings than these may have fallen.
NOISE_ROUNDINGS = 128


class Cause(enum.IntEnum):
    """Why a run has stalled. Saved states hold these numbers."""

    PRECISION = 1
    KINK = 2
    NO_MINIMUM = 3
    PLATEAU = 4
    UNKNOWN = 5
    NO_DESCENT = 6
    CHAINED = 7
