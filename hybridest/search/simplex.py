"""A dual simplex for tiny linear programs whose constraints the caller supplies one at a time.

Minimise t over (x, t), subject to rows a·(x, t) ≤ b. The basis is as many rows as there are
variables. Its t is a lower bound throughout, so a caller may stop as soon as that is high enough.
"""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.native.kernels import kernel
from hybridest.native.record import Record

BOUND = -1  # the label of a row that bounds one variable
WITHIN, MOVED, INFEASIBLE = range(3)


class Simplex(Record):
    size: int = 0  # the variables in use, t last
    row: Vector  # filled by the caller
    point: Vector
    edges: Matrix  # edges[j]: how the point moves as row j of the basis tightens by one
    labels: Ints
    along: Vector


def new_simplex(variables: int) -> Simplex:
    size = variables + 1
    return Simplex(
        row=np.zeros(size),
        point=np.zeros(size),
        edges=np.zeros((size, size)),
        labels=ints(size),
        along=np.zeros(size),
    )


@kernel
def start(lp: Simplex, variables: int, limit: float, label: int, low: float, high: float) -> None:
    """Begins from `lp.row`·x − t ≤ limit, with every x at the bound that makes t least."""
    lp.size, lp.point[variables] = variables + 1, -limit
    for j in range(variables + 1):
        for k in range(variables + 1):
            lp.edges[j, k] = 0.0
    for k in range(variables):
        inward = 1.0 if lp.row[k] >= 0 else -1.0
        lp.point[k], lp.labels[k] = low if inward > 0 else high, BOUND
        lp.edges[k, k], lp.edges[k, variables] = inward, abs(lp.row[k])
        lp.point[variables] += lp.row[k] * lp.point[k]
    lp.edges[variables, variables], lp.labels[variables] = 1.0, label


@kernel
def enter(lp: Simplex, excess: float, label: int) -> bool:
    """Brings in `lp.row`, which the point exceeds by `excess`. False if no point can meet it."""
    size, leaving, least, largest = lp.size, -1, np.inf, 0.0
    for j in range(size):
        lp.along[j] = 0.0
        for k in range(size):
            lp.along[j] -= lp.row[k] * lp.edges[j, k]
        largest = max(largest, abs(lp.along[j]))
    for j in range(size):
        if lp.along[j] > 1e-10 * largest:
            price = (max(lp.edges[j, size - 1], 0.0) + 1e-14) / lp.along[j]
            if price < least:
                leaving, least = j, price
    if leaving < 0:
        return False
    for k in range(size):
        lp.edges[leaving, k] /= lp.along[leaving]
        lp.point[k] += excess * lp.edges[leaving, k]
    for j in range(size):
        for k in range(size if j != leaving else 0):
            lp.edges[j, k] -= lp.along[j] * lp.edges[leaving, k]
    lp.labels[leaving] = label
    return True


@kernel
def enforce_bounds(lp: Simplex, low: float, high: float) -> int:
    """Brings in the bound that is most exceeded."""
    worst, excess, sign = -1, 1e-10, 0.0
    for k in range(lp.size - 1):
        if max(lp.point[k] - high, low - lp.point[k]) > excess:
            worst, excess, sign = (
                k,
                max(lp.point[k] - high, low - lp.point[k]),
                np.sign(lp.point[k] - high),
            )
    if worst < 0:
        return WITHIN
    for k in range(lp.size):
        lp.row[k] = sign * (k == worst)
    return MOVED if enter(lp, excess, BOUND) else INFEASIBLE
