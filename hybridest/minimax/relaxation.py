"""Bounds from the data together.

Intervals judge one datum at a time, which says little along a narrow valley of the cost. A
Chebyshev fit of the linear relaxation weighs them together, and its error shrinks with the square
of the box. Its basis is a set of data that conflict, so an outlier, if any, must be one of them.
"""

import numpy as np

from hybridest.minimax.problem import Fitting
from hybridest.native.kernels import kernel
from hybridest.search.simplex import BOUND, MOVED, enforce_bounds, enter, start

MOST_FITS = 100


@kernel
def _proved(fitting: Fitting) -> float:
    """The bound that the basis's multipliers prove, whatever rounding did to the simplex."""
    lp, count = fitting.lp, len(fitting.box)
    total = value = size = 0.0
    for k in range(count):
        lp.along[k] = 0.0
    for j in range(count + 1):
        if lp.labels[j] != BOUND and lp.edges[j, count] > 0:
            datum, weight = lp.labels[j] >> 1, lp.edges[j, count]
            signed = -weight if lp.labels[j] & 1 else weight
            total, value = (
                total + weight,
                value + signed * fitting.residual[datum] - weight * fitting.slack[datum],
            )
            size += weight * (abs(fitting.residual[datum]) + fitting.slack[datum])
            for k in range(count):
                lp.along[k] += signed * fitting.slope[datum, k]
                size += weight * abs(fitting.slope[datum, k])
    for k in range(count):
        value -= abs(lp.along[k])
    bound = (value - 1e-13 * size) / total
    return bound if bound > 0 else 0.0


@kernel
def chebyshev(fitting: Fitting, enough: float) -> float:
    """A lower bound on the largest error of the data not dropped; it may stop at `enough`."""
    lp, count = fitting.lp, len(fitting.box)
    for k in range(count + 1):
        lp.point[k], lp.labels[k] = 0.0, BOUND
    lp.point[count] = -np.inf
    for turn in range(30 + 10 * count):
        if turn and enforce_bounds(lp, -1.0, 1.0) == MOVED:
            continue
        if lp.point[count] > enough:
            break
        worst, largest, sign = -1, -np.inf, 1.0
        for datum in range(len(fitting.table)):
            if not fitting.dropped[datum] and fitting.slack[datum] < np.inf:
                error = fitting.residual[datum]
                for k in range(count):
                    error += fitting.slope[datum, k] * lp.point[k]
                if abs(error) - fitting.slack[datum] > largest:
                    worst, largest, sign = (
                        datum,
                        abs(error) - fitting.slack[datum],
                        np.copysign(1.0, error),
                    )
        if worst < 0 or largest - lp.point[count] <= 1e-9 * abs(largest):
            break
        for k in range(count):
            lp.row[k] = sign * fitting.slope[worst, k]
        lp.row[count], label = -1.0, 2 * worst + (sign < 0)
        if turn == 0:
            start(
                lp, count, fitting.slack[worst] - sign * fitting.residual[worst], label, -1.0, 1.0
            )
        elif not enter(lp, largest - lp.point[count], label):
            break
    return _proved(fitting)


@kernel
def _note_basis(fitting: Fitting, depth: int) -> None:
    """Lists the data that the bound rests on, ended by -1."""
    found, lp = 0, fitting.lp
    for j in range(len(lp.labels)):
        if lp.labels[j] != BOUND and lp.edges[j, len(fitting.box)] > 0:
            fitting.choices[depth, found] = lp.labels[j] >> 1
            found += 1
    fitting.choices[depth, found], fitting.choice[depth] = -1, 0


@kernel
def drop_beyond(fitting: Fitting, limit: float) -> int:
    """Returns how many outliers are left to choose."""
    left = fitting.outliers
    for datum in range(len(fitting.table)):
        fitting.dropped[datum] = fitting.error[datum, 0] > limit
        left -= fitting.dropped[datum]
    return left


@kernel
def _by_disjoint_conflicts(fitting: Fitting, spare: int, target: float, limit: float) -> float:
    """spare + 1 conflicts with no datum in common cannot all be resolved."""
    least = np.inf
    for _ in range(spare + 1):
        least = min(least, chebyshev(fitting, limit))
        if least < target:
            break
        _note_basis(fitting, 0)
        for datum in fitting.choices[0]:
            if datum < 0:
                break
            fitting.dropped[datum] = True
    return least


@kernel
def relaxation_bound(fitting: Fitting, target: float, limit: float) -> float:
    """A lower bound on the lesser of the cost and `limit`, if one of `target` can be proved; else
    0.

    On failure the simplex holds a promising point.
    """
    spare = drop_beyond(fitting, limit)
    if spare and len(fitting.table) > 3 * (spare + 1):
        least = _by_disjoint_conflicts(fitting, spare, target, limit)
        if least >= target:
            return least
        drop_beyond(fitting, limit)
    least, depth = np.inf, 0
    for _ in range(MOST_FITS):
        bound = chebyshev(fitting, limit)
        if bound < target:
            return 0.0
        least = min(least, bound)
        if depth < spare:
            _note_basis(fitting, depth)
        else:
            depth -= 1
            while depth >= 0:
                fitting.dropped[fitting.choices[depth, fitting.choice[depth]]] = False
                fitting.choice[depth] += 1
                if fitting.choices[depth, fitting.choice[depth]] >= 0:
                    break
                depth -= 1
            if depth < 0:
                return least
        if fitting.choices[depth, 0] < 0:
            return 0.0
        fitting.dropped[fitting.choices[depth, fitting.choice[depth]]] = True
        depth += 1
    return 0.0
