"""A row of results, as kernels write it.

These columns come first, then the mode probabilities, the means, the deviations and the jump.
The sums are weighted by probability, and their times are counted from the row's.
"""

from hybridest.smoothing.bank import Bank

TIME, ORIGIN, RESET_CHANCE, RESET_TIME_SUM, SWITCH_CHANCE, SWITCH_TIME_SUM, JUMP_WEIGHT, HEAD = (
    range(8)
)


def row_width(bank: Bank) -> int:
    return HEAD + len(bank.mode_prior) + 3 * bank.system.states
