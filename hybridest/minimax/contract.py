"""Enclosing the errors over a box, and contracting it (Jaulin and Walter 2002, section 5.4)."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.formula import intervals as iv
from hybridest.formula.intervals import Interval
from hybridest.formula.tape import backward, forward, read, write
from hybridest.minimax.problem import Fitting
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.selection import q_max


@inline
def _load(fitting: Fitting, box: Matrix, datum: int) -> float:
    for k in range(len(box)):
        write(fitting.values, fitting.parameter_nodes[k], read(box, k))
    for k in range(len(fitting.column_nodes)):
        write(
            fitting.values,
            fitting.column_nodes[k],
            (fitting.table[datum, k], fitting.table[datum, k]),
        )
    return fitting.table[datum, len(fitting.column_nodes)]


@kernel
def residual_over(fitting: Fitting, box: Matrix, datum: int) -> tuple[Interval, bool]:
    """y − f, and whether f is smooth there. Leaves the tape's values behind."""
    y = _load(fitting, box, datum)
    smooth = forward(fitting.value_tape, fitting.values)
    return iv.sub((y, y), read(fitting.values, fitting.value_node)), smooth


@kernel
def cost_at(fitting: Fitting, parameters: Vector) -> float:
    """An upper bound. Where the formula may be undefined, a datum's error is infinite.

    Leaves each datum's error as the upper end of `error`.
    """
    for k in range(len(parameters)):
        write(fitting.point, k, (parameters[k], parameters[k]))
    for datum in range(len(fitting.table)):
        residual, _ = residual_over(fitting, fitting.point, datum)
        fitting.scratch[datum] = np.inf if iv.is_empty(residual) else iv.absolute(residual)[1]
        fitting.error[datum, 1] = fitting.scratch[datum]
    return q_max(fitting.scratch, fitting.outliers)


@entry
def cost_and_doubt(fitting: Fitting, parameters: Vector) -> tuple[float, float]:
    """Also the widest that rounding makes an error which counts."""
    cost, doubt = cost_at(fitting, parameters), 0.0
    for datum in range(len(fitting.table)):
        residual, _ = residual_over(fitting, fitting.point, datum)
        if cost / 2 <= fitting.error[datum, 1] <= cost < np.inf:
            doubt = max(doubt, residual[1] - residual[0])
    return cost, doubt


@kernel
def _linearise(fitting: Fitting, datum: int) -> None:
    """The mean-value form. The tape holds the box's values."""
    box, slack = fitting.box, 0.0
    forward(fitting.slope_tape, fitting.values)
    for k in range(len(box)):
        low, high = read(fitting.values, fitting.slope_nodes[k])
        radius = iv.up(
            max(box[k, 1] - fitting.point[k, 0], fitting.point[k, 0] - box[k, 0]), iv.ULP
        )
        if box[k, 0] == box[k, 1]:
            low = high = 0.0
        fitting.slope[datum, k] = -(low + high) / 2 * radius
        slack += (
            ((high - low) / 2 + iv.LIBRARY * max(-low, high)) * radius if low <= high else np.inf
        )
        fitting.influence[k] += max(-low, high) * radius
    centre, _ = residual_over(fitting, fitting.point, datum)
    fitting.residual[datum] = (centre[0] + centre[1]) / 2
    slack += centre[1] - centre[0] + iv.LIBRARY * abs(fitting.residual[datum])
    fitting.slack[datum] = slack * (1 + 1e-14) if 0 <= slack < np.inf else np.inf


@kernel
def enclose_errors(fitting: Fitting, limit: float) -> int:
    """Fills `error` and the linear relaxation. Returns how many data are surely beyond `limit`,
    giving up once that is more than the outliers allowed."""
    box, beyond = fitting.box, 0
    for k in range(len(box)):
        middle = (box[k, 0] + box[k, 1]) / 2
        fitting.point[k, 0], fitting.point[k, 1], fitting.influence[k] = middle, middle, 0.0
    for datum in range(len(fitting.table)):
        residual, smooth = residual_over(fitting, box, datum)
        low, high = (np.inf, np.inf) if iv.is_empty(residual) else iv.absolute(residual)
        fitting.slack[datum] = np.inf
        if smooth and low <= limit:
            _linearise(fitting, datum)
            reach = fitting.slack[datum]
            for k in range(len(box)):
                reach += abs(fitting.slope[datum, k]) * (1 + 1e-14)
            if reach < np.inf:
                low = max(low, iv.down(abs(fitting.residual[datum]) - reach, iv.ULP))
                high = min(high, iv.up(abs(fitting.residual[datum]) + reach, iv.ULP))
        elif low <= limit:
            high = np.inf  # it may be undefined somewhere in the box
            for k in range(len(box)):
                fitting.influence[k] = np.inf
        fitting.error[datum, 0], fitting.error[datum, 1] = low, high
        beyond += low > limit or low == np.inf
        if beyond > fitting.outliers:
            break
    return beyond


@kernel
def _contract_by(fitting: Fitting, datum: int, limit: float) -> bool:
    """Forward and backward through the tape, then through the linear relaxation."""
    box, values, ends = fitting.box, fitting.values, fitting.contracted
    residual_over(fitting, box, datum)
    y = fitting.table[datum, len(fitting.column_nodes)]
    allowed = iv.meet(read(values, fitting.value_node), iv.add((y, y), (-limit, limit)))
    write(values, fitting.value_node, allowed)
    alive = not iv.is_empty(allowed) and backward(fitting.value_tape, values)
    for index in range(0 if alive else len(values)):  # a failed pass may have emptied a constant
        write(values, index, (fitting.constants[index], fitting.constants[index]))
    reach = limit + fitting.slack[datum]
    for k in range(len(box)):
        reach += abs(fitting.slope[datum, k])
    for k in range(len(box) if alive else 0):
        side, slope = read(values, fitting.parameter_nodes[k]), fitting.slope[datum, k]
        if reach < np.inf and slope != 0:
            room = reach * (1 + 1e-14) - abs(slope)
            across = iv.div(
                iv.sub((-room, room), (fitting.residual[datum], fitting.residual[datum])),
                (slope, slope),
            )
            radius = iv.up(
                max(box[k, 1] - fitting.point[k, 0], fitting.point[k, 0] - box[k, 0]), iv.ULP
            )
            side = iv.meet(side, iv.add(read(fitting.point, k), iv.mul(across, (radius, radius))))
        ends[k, 0, datum], ends[k, 1, datum] = side[0], -side[1]
        alive &= not iv.is_empty(side)
    return alive


@kernel
def contract(fitting: Fitting, limit: float) -> bool:
    """After `enclose_errors`: narrows the box to the q-intersection of each datum's contraction.

    A side is at best the (q + 1)th tightest, since q data may be ignored. False if nothing is left.
    """
    box, ends = fitting.box, fitting.contracted
    for datum in range(len(fitting.table)):
        low, high = read(fitting.error, datum)
        useful = low <= limit < high
        if not (useful and _contract_by(fitting, datum, limit)):
            satisfied = high <= limit and low < np.inf
            for k in range(len(box)):
                ends[k, 0, datum] = box[k, 0] if satisfied else np.inf
                ends[k, 1, datum] = -box[k, 1] if satisfied else np.inf
    for k in range(len(box)):
        write(box, k, (q_max(ends[k, 0], fitting.outliers), -q_max(ends[k, 1], fitting.outliers)))
        if iv.is_empty(read(box, k)):
            return False
    return True
