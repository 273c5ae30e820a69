"""Minimising a program by a primal active-set method. A step passes as many kinks as pay."""

import numpy as np

from hybridest.arrays import Ints, Vector, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record
from hybridest.portfolio.basis import Basis, border, drop, empty, new_basis, toggle
from hybridest.portfolio.program import (
    FEASIBLE,
    STEEP,
    Program,
    add_up_weights,
    find_activity,
    find_gradient,
    find_reduced,
    list_priced,
    lower_bound,
    slope_above,
    value_at,
    violation,
)

# Where a row is. For a tight one, which end of its range it is at.
BELOW, WITHIN, ABOVE = -1, 0, 1
# After this many steps of no length, choices are shaken, so that they cannot go round for ever.
MOST_STALLED = 20


class Descent(Record):
    program: Program
    basis: Basis
    side: Ints
    moving: Ints  # the variables of a step, and their paces
    pace: Vector
    movers: int = 0
    rate: Vector  # by row
    kink: Vector  # and how far along the step its next is
    solved: Vector  # by member of the basis
    passed: int = 0  # kinks, in the last step
    length: float = 0.0
    steps: int = 0
    value: float = np.inf  # infinite unless x meets the limits


def new_descent(program: Program) -> Descent:
    variables, rows = program.columns.shape
    curved = len(program.covariance)
    basis = new_basis(variables, rows, min(variables, curved + rows))
    return Descent(
        program=program,
        basis=basis,
        side=ints(rows),
        moving=ints(variables),
        pace=np.zeros(variables),
        rate=np.zeros(rows),
        kink=np.zeros(rows),
        solved=np.zeros(len(basis.members)),
    )


@inline
def _slope(program: Program, row: int, side: int) -> float:
    return slope_above(program, row) if side == ABOVE else STEEP * side


@inline
def _next_side(program: Program, row: int, side: int, way: int) -> int:
    return way if program.row_low[row] == program.row_high[row] else side + way


@inline
def _next_kink(program: Program, row: int, side: int, rate: float) -> float:
    way = 1 if rate > 0 else -1
    if side == way:
        return np.inf
    at_low = side == BELOW or (side == WITHIN and way < 0)
    edge = program.row_low[row] if at_low else program.row_high[row]
    return max((edge - program.activity[row]) / rate, 0.0)


@kernel
def _solve_basis(descent: Descent, mending: bool) -> None:
    """The Newton step of the free variables, and every row's multiplier. With `mending`, the step
    also takes the tight rows back to where they should be."""
    program, basis, variables = descent.program, descent.basis, len(descent.program.x)
    y, free = program.multiplier, 0
    for row in range(len(y)):
        loose = descent.side[row] != WITHIN and basis.place[variables + row] < 0
        y[row] = _slope(program, row, descent.side[row]) if loose else 0.0
    list_priced(program)
    for index in basis.members[: basis.count]:
        if index < variables:
            descent.moving[free], free = index, free + 1
    find_gradient(program, program.used[: program.size])
    find_reduced(program, descent.moving[:free])
    for k in range(basis.count):
        descent.solved[k] = 0.0
    for k in range(basis.count):
        index, line = basis.members[k], basis.table[k]
        if index < variables:
            given = program.reduced[index]
        else:
            row = index - variables
            edge = program.row_high[row] if descent.side[row] == ABOVE else program.row_low[row]
            given = (program.activity[row] - edge) * mending
        for j in range(basis.count if given else 0):
            descent.solved[j] += given * line[j]
    descent.movers = free
    for k in range(free):
        descent.pace[k] = descent.solved[basis.place[descent.moving[k]]]
    for k in range(basis.count):
        row = basis.members[k] - variables
        if row >= 0:
            y[row], program.pricing[program.priced] = descent.solved[k], row
            program.priced += 1


@kernel
def _price(descent: Descent, shake: int) -> tuple[int, int, float]:
    """The index to release, which way, and the slope that way; an index of −1 at the optimum."""
    program, basis, variables = descent.program, descent.basis, len(descent.program.x)
    used, y = program.used[: program.size], program.multiplier
    find_reduced(program, used)
    size = 0.0
    for row in program.pricing[: program.priced]:
        size += abs(y[row])
    # At the best Sharpe ratio the risk's slope cancels the cost's, and leaves only their rounding.
    for j in descent.moving[: descent.movers]:
        size += (abs(program.gradient[j]) + program.weight * abs(program.cost[j])) / descent.movers
    best, best_way, best_slope, merit = -1, 0, 0.0, 0.0
    for k in range(len(used) + basis.count):
        index = used[k] if k < len(used) else basis.members[k - len(used)]
        if (index < variables) == (basis.place[index] >= 0):
            continue
        for way in (1, -1):
            if index < variables:
                room = program.high[index] if way > 0 else program.low[index]
                slope = way * program.reduced[index] * (program.x[index] != room)
            else:
                row, side = index - variables, descent.side[index - variables]
                entered = way if way == side else _next_side(program, row, side, way)
                slope = way * (_slope(program, row, entered) - y[row])
            own = -slope * (1 + (index * 7919 + shake * 104729) % 1009 * (shake > 0))
            if slope < -1e-12 * size and own > merit:
                best, best_way, best_slope, merit = index, way, slope, own
    return best, best_way, best_slope


@kernel
def _step(descent: Descent, released: int, slope: float, curve: float) -> int:
    """Goes along descent.pace to the least value. Returns the index that stopped it, or −1."""
    program, basis, variables = descent.program, descent.basis, len(descent.program.x)
    rate, kink, side, x = descent.rate, descent.kink, descent.side, program.x
    moving, largest, reach, blocker = descent.moving[: descent.movers], 0.0, np.inf, -1
    for row in range(len(rate)):
        rate[row] = 0.0
    for k in range(len(moving)):
        pace, column = descent.pace[k], program.columns[moving[k]]
        largest = max(largest, abs(pace))
        for row in range(len(rate) if pace else 0):
            rate[row] += pace * column[row]
    for k in range(len(moving)):
        j, pace = moving[k], descent.pace[k]
        if abs(pace) > 1e-11 * largest:
            room = max(((program.high[j] if pace > 0 else program.low[j]) - x[j]) / pace, 0.0)
            reach, blocker = (room, j) if room < reach else (reach, blocker)
    for row in range(len(rate)):
        is_loose = basis.place[variables + row] < 0 or variables + row == released
        crosses = is_loose and abs(rate[row]) > 1e-11 * largest
        kink[row] = _next_kink(program, row, side[row], rate[row]) if crosses else np.inf
    descent.passed = 0
    while True:
        length, nearest = reach, -1
        for row in range(len(kink)):
            if kink[row] < length:
                length, nearest = kink[row], row
        if curve > 0 and slope + curve * length > 0:
            length, blocker = max(-slope / curve, 0.0), -1
            break
        if nearest < 0:
            break
        way = 1 if rate[nearest] > 0 else -1
        entered = _next_side(program, nearest, side[nearest], way)
        change = _slope(program, nearest, entered) - _slope(program, nearest, side[nearest])
        slope += change * rate[nearest]
        if slope + curve * length >= 0:
            side[nearest], blocker = side[nearest] or entered, variables + nearest
            break
        side[nearest], descent.passed = entered, descent.passed + 1
        kink[nearest] = _next_kink(program, nearest, entered, rate[nearest])
    length = descent.length = length if length < np.inf else 0.0
    for k in range(len(moving)):
        j, pace = moving[k], descent.pace[k]
        moved = x[j] + length * pace if j != blocker else np.inf * pace
        x[j] = min(max(moved, program.low[j]), program.high[j])
    for row in range(len(rate)):
        program.activity[row] += length * rate[row]
    return blocker


@kernel
def _release(descent: Descent, index: int, way: int, slope: float) -> int:
    """Returns 1 if the free variables are then at their best, 0 if not, and −1 on a breakdown."""
    program, basis, variables = descent.program, descent.basis, len(descent.program.x)
    at = border(basis, program, index)
    for k in range(descent.movers):
        descent.pace[k] = -way * basis.table[at, basis.place[descent.moving[k]]]
    if index < variables:
        descent.moving[descent.movers], descent.pace[descent.movers] = index, way
        descent.movers += 1
    elif way != descent.side[index - variables]:
        row = index - variables
        descent.side[row] = _next_side(program, row, descent.side[row], way)
    curve = max(basis.table[at, at], 0.0) if len(program.covariance) else 0.0
    blocker = _step(descent, index, slope, curve)
    if blocker != index:
        if basis.count + 2 > len(basis.members) or not toggle(basis, program, index, blocker):
            return -1
    elif index < variables:
        drop(basis, index)
    return 1 if blocker in (index, -1) and not descent.passed else 0


@kernel
def _descend(descent: Descent) -> None:
    program, basis = descent.program, descent.basis
    empty(basis)
    find_activity(program)
    for row in range(len(descent.side)):
        activity, low, high = program.activity[row], program.row_low[row], program.row_high[row]
        descent.side[row] = BELOW if activity < low else int(activity > high or low == high)
    settled, stalled = 1, 0
    for _ in range(200 + 30 * program.size + 4 * len(descent.side)):
        descent.steps += 1
        _solve_basis(descent, False)
        slope = 0.0
        for k in range(descent.movers if not settled and 2 * descent.movers > basis.count else 0):
            slope += descent.pace[k] * program.reduced[descent.moving[k]]
        if slope < 0:
            blocker = _step(descent, -1, slope, -slope)
            settled = int(blocker < 0 and not descent.passed)
            if blocker >= 0 and not toggle(basis, program, blocker, -1):
                return
            continue
        index, way, slope = _price(descent, stalled * (stalled > MOST_STALLED))
        if index < 0:
            break
        settled = _release(descent, index, way, slope)
        if settled < 0:
            return
        stalled = stalled + 1 if descent.length < 1e-14 else 0
    find_activity(program)
    _solve_basis(descent, True)
    for k in range(descent.movers):
        j = descent.moving[k]
        program.x[j] = min(max(program.x[j] + descent.pace[k], program.low[j]), program.high[j])


@kernel
def _settle(descent: Descent) -> float:
    """The table may have lost digits on the way, and then a second descent from here has not."""
    program, bound = descent.program, -np.inf
    for _ in range(3):
        _descend(descent)
        find_activity(program)
        find_gradient(program, program.used[: program.size])
        value, excess = value_at(program), violation(program)
        bound = lower_bound(program)
        descent.value = value if excess <= FEASIBLE else np.inf
        if excess > FEASIBLE:
            if bound > value + STEEP * excess / 2:
                break
        elif value - bound <= 1e-9 * (abs(value) + program.risk) or not program.weight:
            break
    return bound


@kernel
def minimise(descent: Descent) -> float:
    """From program.x. Returns a lower bound, which is infinite if no point meets the limits."""
    program = descent.program
    bound = _settle(descent)
    if descent.value == np.inf:
        risk, program.weight = program.risk, 0.0
        bound = np.inf if _settle(descent) > 0 else bound
        program.risk, program.weight, descent.value = risk, 1.0, np.inf
    add_up_weights(program)
    return bound
