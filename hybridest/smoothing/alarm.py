"""When a sensor starts and stops fitting, by Page's cumulative sum of its squared innovations."""

import numpy as np

from hybridest.arrays import Flags, Vector
from hybridest.native.kernels import entry, inline

# The sum rises when errors are 1.5 times too large. One reading counts for so little that it takes
# a tenth of them being wild to do the same.
USUAL_SQUARE, LARGEST_SQUARE = 1.5**2, 13.5
# Five wild readings running reach this. A sound sensor does about once in a billion readings.
ALARM = 50.0


@inline
def accumulate(level: float, surprise: float) -> float:
    """An alarm begins when this reaches ALARM, and ends when it is back at zero."""
    return min(max(level + min(surprise * surprise, LARGEST_SQUARE) - USUAL_SQUARE, 0.0), ALARM)


@entry
def mark_misfits(surprises: Vector, marked: Flags) -> None:
    """With hindsight, an alarm lasts from when the sum last left zero to when it was last full."""
    level, unmarked_from = 0.0, 0
    for row in range(len(surprises)):
        if np.isnan(surprises[row]):
            continue
        unmarked_from = row if level == 0 else unmarked_from
        level = accumulate(level, surprises[row])
        if level == ALARM:
            for earlier in range(unmarked_from, row + 1):
                marked[earlier] = True
            unmarked_from = row + 1
