"""A row of results, as kernels write it.

These columns come first, then the mode probabilities, the published means and their deviations, a
section for each part, and the jump. A part's section is a short row of its own: these columns, its
probabilities and its jump. The sums are weighted by probability, and their times are counted from
the row's.
"""

import numpy as np

from hybridest.arrays import Ints
from hybridest.dynamics.system import System

TIME, ORIGIN, RESET_CHANCE, RESET_TIME_SUM, SWITCH_CHANCE, SWITCH_TIME_SUM, JUMP_WEIGHT, HEAD = (
    range(8)
)


def part_sections(system: System, columns: int) -> Ints:
    """Where each begins, and where the last ends."""
    widths = HEAD + np.diff(system.parts.first_shown) + system.parts.jump_size
    return np.cumsum([HEAD + system.modes + 2 * columns, *widths])
