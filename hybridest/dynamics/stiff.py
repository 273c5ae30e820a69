"""Steps of a stiff flow: linearly implicit Euler, extrapolated (Deuflhard, 1985)."""

from hybridest.arrays import StateMatrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.space import as_change
from hybridest.dynamics.system import System, rate, rate_and_slope
from hybridest.native.kernels import kernel
from hybridest.native.matrices import (
    add,
    add_scaled,
    clear,
    copy,
    identity,
    mix_rows,
    subtract,
    transpose,
)
from hybridest.native.record import Record
from hybridest.native.solving import solve

ORDER = 6


class Extrapolation(Record):
    changes: StateVectors  # the latest diagonal of the tableau; its first row is the best
    error: StateVector
    slope_t: StateMatrix
    implicit_t: StateMatrix
    inverse_t: StateMatrix
    at: StateVector
    rate: StateVector
    substep: StateVector


def new_extrapolation(size: int) -> Extrapolation:
    return Extrapolation.with_scratch(size, changes=aligned(ORDER, size))


@kernel
def stiff_step(
    system: System, work: Extrapolation, mode: int, t: float, x: Vector, h: float, out: Vector
) -> None:
    """Leaves an estimate of the step's error in work.error."""
    rate_and_slope(system, mode, t, x, work.rate, work.implicit_t)
    transpose(work.slope_t, work.implicit_t)
    for row in range(ORDER):
        piece, change = h / (row + 1), work.changes[row]
        identity(work.implicit_t)
        identity(work.inverse_t)
        add_scaled(work.implicit_t, -piece, work.slope_t)
        solve(work.implicit_t, work.inverse_t, work.substep, system.states)
        clear(change)
        for done in range(row + 1):
            add(work.at, x, change)
            rate(system, mode, t + (done + 1) * piece, work.at, work.rate)
            as_change(system.space, work.at, work.rate)
            mix_rows(work.substep, work.rate, work.inverse_t)
            add_scaled(change, piece, work.substep)
        for earlier in range(row - 1, -1, -1):
            subtract(work.error, work.changes[earlier + 1], work.changes[earlier])
            copy(work.changes[earlier], work.changes[earlier + 1])
            add_scaled(work.changes[earlier], (earlier + 1) / (row - earlier), work.error)
    subtract(work.error, work.changes[0], work.changes[1])
    add(out, x, work.changes[0])
