"""A convex program in bounded variables, whose rows cost a slope for leaving their range.

    minimise  weight · (xᵀHx + cost·x + offset)  +  Σ over rows of slope × distance from the range

A limit is a row with a steep slope, and a day of CVaR is one with a gentle slope. So variance, CVaR
and the search for a feasible point are one problem, and any point is a start.
"""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record

# Beside objectives and rows that are scaled to about 1.
STEEP = 1e6
FEASIBLE = 1e-11
_ROUNDING = 2e-15


class Program(Record):
    """A variable is a stretch of one asset's weight, on the side of zero that its sign says."""

    used: Ints  # the variables in play; the others are zero
    size: int = 0
    asset: Ints
    sign: Vector
    low: Vector
    high: Vector
    cost: Vector
    offset: float = 0.0
    weight: float = 1.0

    # H is the covariance, with each pooled name's own risk shared out as in variance.Quadratic.
    covariance: Matrix  # empty for a linear program
    pooled: Vector  # by variable
    slots: float = 1.0

    columns: Matrix  # by variable and row
    row_low: Vector
    row_high: Vector
    limit_rows: int  # the rest are days
    day_slope: float

    x: Vector
    w: Vector  # by asset
    activity: Vector
    multiplier: Vector
    gradient: Vector
    reduced: Vector
    pricing: Ints  # the rows whose multipliers are not zero
    priced: int = 0
    risk: float = 0.0  # xᵀHx


@inline
def slope_above(program: Program, row: int) -> float:
    return STEEP if row < program.limit_rows else program.weight * program.day_slope


@inline
def curvature(program: Program, j: int, k: int) -> float:
    if not len(program.covariance):
        return 0.0
    a, b, pooled = program.asset[j], program.asset[k], program.pooled[j] * program.pooled[k]
    own = program.sign[j] * program.sign[k] * (program.covariance[a, b] - pooled * (a == b))
    return 2 * program.weight * (own + pooled / program.slots)


@kernel
def add_up_weights(program: Program) -> None:
    for asset in range(len(program.w)):
        program.w[asset] = 0.0
    for j in program.used[: program.size]:
        program.w[program.asset[j]] += program.sign[j] * program.x[j]


@kernel
def find_activity(program: Program) -> None:
    activity = program.activity
    for row in range(len(activity)):
        activity[row] = 0.0
    for j in program.used[: program.size]:
        x, column = program.x[j], program.columns[j]
        for row in range(len(activity) if x else 0):
            activity[row] += x * column[row]


@kernel
def find_gradient(program: Program, variables: Ints) -> None:
    """Of the part in brackets, for these variables."""
    gradient, used, along = program.gradient, program.used[: program.size], 0.0
    for j in variables:
        gradient[j] = 0.0
    if len(program.covariance):
        for k in used:
            x = program.sign[k] * program.x[k]
            if x:
                row, own = program.covariance[program.asset[k]], program.pooled[k] ** 2
                along += program.pooled[k] * program.x[k]
                for j in variables:
                    same = program.asset[j] == program.asset[k]
                    gradient[j] += x * (row[program.asset[j]] - own * same)
    for j in variables:
        bent = program.sign[j] * gradient[j] + program.pooled[j] * along / program.slots
        gradient[j] = program.weight * (2 * bent + program.cost[j])


@kernel
def find_reduced(program: Program, variables: Ints) -> None:
    """The gradient with the rows' multipliers."""
    rows = program.pricing[: program.priced]
    for j in variables:
        total, column = program.gradient[j], program.columns[j]
        for row in rows:
            total += program.multiplier[row] * column[row]
        program.reduced[j] = total


@inline
def list_priced(program: Program) -> None:
    count = 0
    for row in range(len(program.multiplier)):
        program.pricing[count] = row
        count += program.multiplier[row] != 0
    program.priced = count


@kernel
def violation(program: Program) -> float:
    worst = 0.0
    for row in range(program.limit_rows):
        activity = program.activity[row]
        worst = max(worst, program.row_low[row] - activity, activity - program.row_high[row])
    return worst


@kernel
def value_at(program: Program) -> float:
    """Without the limits' slopes. The gradient and the activity must be those of x."""
    risk = linear = 0.0
    for j in program.used[: program.size]:
        linear += program.weight * program.cost[j] * program.x[j]
        risk += (program.gradient[j] - program.weight * program.cost[j]) * program.x[j] / 2
    for row in range(program.limit_rows, len(program.activity)):
        linear += slope_above(program, row) * max(program.activity[row], 0.0)
    program.risk = max(risk, 0.0)
    return risk + linear + program.weight * program.offset


@kernel
def lower_bound(program: Program) -> float:
    """From the tangent at x and the multipliers, whatever they are, less what rounding may cost."""
    used, y = program.used[: program.size], program.multiplier
    bound, terms, spread = program.weight * program.offset - program.risk, abs(program.offset), 0.0
    for row in range(len(y)):
        least = -STEEP if program.row_low[row] > -np.inf else 0.0
        most = slope_above(program, row) if program.row_high[row] < np.inf else 0.0
        y[row] = min(max(y[row], least), most)
        if y[row]:
            edge = y[row] * (program.row_high[row] if y[row] > 0 else program.row_low[row])
            bound, terms = bound - edge, terms + abs(edge)
    list_priced(program)
    find_reduced(program, used)
    for j in used if len(program.covariance) else used[:0]:
        spread += program.x[j] * np.sqrt(program.covariance[program.asset[j], program.asset[j]])
    for j in used:
        size = abs(program.cost[j])
        if len(program.covariance):
            size += 4 * spread * np.sqrt(program.covariance[program.asset[j], program.asset[j]])
        size *= program.weight
        for row in program.pricing[: program.priced]:
            size += abs(y[row] * program.columns[j, row])
        doubt = _ROUNDING * np.sqrt(len(used) + program.priced) * size
        reduced, low, high = program.reduced[j], program.low[j], program.high[j]
        bound += min(reduced * low - doubt * abs(low), reduced * high - doubt * abs(high))
        terms += abs(program.x[j]) * size
    return bound - _ROUNDING * np.sqrt(len(used) + program.priced) * terms
