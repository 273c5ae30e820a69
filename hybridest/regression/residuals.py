"""y − x·w as if in twice a double's precision (Ogita, Rump and Oishi, 2005).

A residual of a millimetre on map coordinates, or of a microsecond on a date, is otherwise mostly
rounding.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, prepare, vectorised_entry

ROUNDING = 2.0**-53


@inline
def _halves(value: float) -> tuple[float, float]:
    spread = (2.0**27 + 1) * value
    high = spread - (spread - value)
    return high, value - high


@vectorised_entry
def _subtract_products(totals: Matrix, columns: Matrix, w: Matrix, lost: Vector) -> None:
    for row in range(len(w)):
        total = totals[row]
        for i in range(len(total)):
            lost[i] = 0.0
        for k in range(len(columns)):
            factor, column = -w[row, k], columns[k]
            high, low = _halves(factor)
            for i in range(len(total) if factor else 0):
                product, (x_high, x_low) = factor * column[i], _halves(column[i])
                in_product = x_low * low - (product - x_high * high - x_low * high - x_high * low)
                added = total[i] + product
                part = added - total[i]
                lost[i] += in_product + ((total[i] - (added - part)) + (product - part))
                total[i] = added
        for i in range(len(total)):
            total[i] += lost[i]


def residuals(columns: Matrix, targets: Matrix, w: Matrix) -> Matrix:
    """A row for each row of w. `columns` is xᵀ, and the rows of `targets` are used in turn."""
    totals = np.tile(np.asarray(targets, float), (len(w) // len(targets), 1))
    columns, w = (np.require(one, float, ["C", "W"]) for one in (columns, w))
    _subtract_products(totals, columns, w, np.empty(totals.shape[1]))
    return totals


def compile_residuals() -> None:
    matrix = np.zeros((1, 1))
    prepare(_subtract_products, matrix, matrix, matrix, matrix[0])
