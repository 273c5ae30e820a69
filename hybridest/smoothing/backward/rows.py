"""A row of results, as kernels write it.

These columns come first, then the mode probabilities, the means, the deviations and the jump.
The sums are weighted by probability, and their times are counted from the row's.
"""

TIME, ORIGIN, RESET_CHANCE, RESET_TIME_SUM, SWITCH_CHANCE, SWITCH_TIME_SUM, JUMP_WEIGHT, HEAD = (
    range(8)
)


def row_width(modes: int, states: int) -> int:
    return HEAD + modes + 3 * states
