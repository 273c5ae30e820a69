"""Lower bounds over a cell from its open points (Lauer 2018, lemmas 1 to 7).

Within a cell, a point is settled if its mode, or its being an inlier or an outlier, cannot change.
Settled points stay settled in smaller cells, so they go into running sums, and the open ones are
kept at the front of the data.
"""

from typing import Any

import numpy as np

from hybridest.arrays import Matrix
from hybridest.native.kernels import inline, kernel
from hybridest.native.quads import (
    fused,
    greater,
    lane_sum,
    lesser,
    load,
    magnitude,
    pointer,
    splat,
    store,
)
from hybridest.regression.cells import SWITCHING, Cells


@inline
def _error_ranges(cells: Cells, plane: int, output: int, at: int, outer: bool) -> Any:
    """The least and the greatest |y − w·x| of four points, as quads."""
    d, stride, points = cells.centre.shape[1], cells.points.shape[1], pointer(cells.points)
    centre, radius = pointer(cells.centre), pointer(cells.radius)
    error = load(points, (d + output) * stride + at)
    spread = splat(cells.s_radius[plane]) * magnitude(error)
    if outer:
        error, spread = error * splat(cells.s_centre[plane]), spread + splat(1e-300)
    for k in range(d):
        x = load(points, k * stride + at)
        error = fused(splat(-centre[plane * d + k]), x, error)
        spread = fused(splat(radius[plane * d + k]), magnitude(x), spread)
    low, high = greater(magnitude(error) - spread, splat(0.0)), magnitude(error) + spread
    if outer:
        return low * splat(cells.least_factor[plane]), high * splat(cells.most_factor[plane])
    return low, high


@inline
def _pointwise_bound(
    cells: Cells, count: int, enough: float, outer: bool, several: bool
) -> tuple[float, int]:
    """With `several` outputs, errors are compared by their summed squares. Both flags are
    constants, so each case is compiled apart."""
    zero, total, outputs = splat(0.0), 0.0, cells.outputs
    reach, epsilon = splat(cells.epsilon + cells.slack / 2), splat(cells.epsilon)
    if several:
        reach, epsilon = reach * reach, epsilon * epsilon
    for at in range(0, count, 4):
        lowest = second = highest = splat(np.inf)
        for mode in range(cells.modes):
            low = high = zero
            for output in range(outputs if several else 0):
                least, most = _error_ranges(cells, mode * outputs + output, output, at, outer)
                low, high = fused(least, least, low), fused(most, most, high)
            if not several:
                low, high = _error_ranges(cells, mode, 0, at, outer)
            second, lowest = lesser(second, greater(lowest, low)), lesser(lowest, low)
            highest = lesser(highest, high)
        margin, loss = second - highest, lowest
        if cells.loss != SWITCHING:
            inside = lesser(margin, reach - highest)
            if cells.loss == 1:  # an inlier is settled only once the sign of its error is
                inside = lesser(inside, lowest - splat(1e-300))
            margin, loss = greater(inside, lowest - reach), lesser(lowest, epsilon)
            if cells.loss == 0:
                loss = lesser(greater(lowest - reach, zero) * splat(1e300), splat(1.0))
        if not several and cells.loss != 0 and cells.loss != 1:
            loss = loss * loss
        store(pointer(cells.margin), at, margin)
        store(pointer(cells.nearest), at, loss)
        if at + 4 <= count:
            total += lane_sum(loss)
        else:
            for i in range(at, count):
                total += cells.nearest[i]
        if total >= enough:
            return total, at + 4
    return total, count


@kernel
def pointwise_bound(cells: Cells, count: int, enough: float) -> tuple[float, int]:
    """The sum of the open points' least losses, or a part of it that is `enough`; and how many
    points were visited."""
    if cells.outputs > 1:
        return _pointwise_bound(cells, count, enough, True, True)
    if cells.any_outer:
        return _pointwise_bound(cells, count, enough, True, False)
    return _pointwise_bound(cells, count, enough, False, False)


@kernel
def open_cost(cells: Cells, w: Matrix, count: int, enough: float) -> float:
    d, total = w.shape[1], 0.0
    for i in range(count):
        least = np.inf
        for mode in range(cells.modes):
            squared = 0.0
            for output in range(cells.outputs):
                error = cells.points[d + output, i]
                for k in range(d):
                    error -= w[mode * cells.outputs + output, k] * cells.points[k, i]
                squared += error * error
            least = min(least, squared)
        if cells.loss == 0:
            total += least > (cells.epsilon + 0.8 * cells.slack) ** 2
        else:
            least = min(least, cells.epsilon**2)
            total += np.sqrt(least) if cells.loss == 1 else least
        if total >= enough:
            break
    return total
