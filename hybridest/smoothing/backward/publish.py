"""From a Gaussian of the states to the columns that users get: rotations' seven, and outputs."""

import numpy as np

from hybridest.arrays import Ints, Matrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.slopes import jacobian
from hybridest.dynamics.space import shift
from hybridest.dynamics.system import System, call_within
from hybridest.formula.graph import Symbol
from hybridest.formula.machine_code import Routine, call, compile_routines
from hybridest.model.equations import Equations
from hybridest.native.kernels import kernel
from hybridest.native.matrices import clear, copy, dot, mix_rows, padded
from hybridest.native.record import Record
from hybridest.native.wide import sparse_quadratic
from hybridest.smoothing.directions import see
from hybridest.smoothing.frames import UNKNOWN


class Publishing(Record):
    system: System
    address: int  # zero if the columns are just the states
    derived: int  # how many of them are not
    slope_row: Ints  # by column
    slopes: StateVectors  # of the derived columns, then of the states
    values: Vector
    std: Vector
    sizes: StateVectors  # by column: how far each vague direction moves it
    covariance: Matrix
    first_output: int
    along: StateVector
    point: StateVector
    moved: Vector
    moved_slopes: StateVectors


def new_publishing(system: System, equations: Equations) -> Publishing:
    graph, size, columns = equations.graph, len(system.jump_covariance), equations.published
    leaves = [graph.nodes[column] for column in columns]
    plain = [
        leaf.position if isinstance(leaf, Symbol) and leaf.array == "state" else -1
        for leaf in leaves
    ]
    derived = [column for column, state in zip(columns, plain, strict=True) if state < 0]
    numbers, address = iter(range(len(derived))), 0
    if plain != list(range(system.states)):
        (address,) = compile_routines(graph, [Routine(columns, jacobian(graph, derived, size))])
    slopes = aligned(len(derived) + size, size)
    slopes[len(derived) :] = np.eye(size)
    return Publishing(
        system=system,
        address=address,
        derived=len(derived),
        slope_row=np.array([next(numbers) if k < 0 else len(derived) + k for k in plain]),
        slopes=slopes,
        values=np.zeros(len(columns)),
        std=np.zeros(len(columns)),
        sizes=aligned(len(columns), size),
        covariance=aligned(padded(len(columns)), padded(len(columns))),
        first_output=len(equations.declared.states.columns),
        along=aligned(size),
        point=aligned(size),
        moved=np.zeros(len(columns)),
        moved_slopes=aligned(len(derived), size),
    )


@kernel
def _without_slope(
    publishing: Publishing, column: int, t: float, inputs: Vector, mean: Vector, variance: Vector
) -> float:
    """An output that is level here, as a speed is at rest, still changes within a deviation."""
    system, point, step, total = publishing.system, publishing.point, publishing.along, 0.0
    for k in range(system.states):
        clear(step)
        copy(point, mean)
        step[k] = np.sqrt(variance[k])
        shift(system.space, point, 1.0, step)
        call(
            publishing.address,
            t,
            point,
            inputs,
            system.parameters,
            publishing.moved,
            publishing.moved_slopes,
        )
        total += (publishing.moved[column] - publishing.values[column]) ** 2
    return total


@kernel
def _slopes_clear_of_bounds(
    publishing: Publishing, t: float, inputs: Vector, mean: Vector, variance: Vector
) -> None:
    """A root's slope right beside a bound says little of how it changes over a deviation."""
    system, point, near = publishing.system, publishing.point, False
    copy(point, mean)
    for k in system.space.bounded:
        low, high = system.space.low[k], system.space.high[k]
        room = min(np.sqrt(variance[k]), high - low) / 4
        point[k] = min(max(mean[k], low + room), high - room) if room < UNKNOWN / 4 else mean[k]
        near |= point[k] != mean[k]
    if near:
        call_within(
            system, publishing.address, t, point, inputs, publishing.moved, publishing.slopes
        )


@kernel
def publish(
    publishing: Publishing,
    t: float,
    inputs: Vector,
    mean: Vector,
    variance: Vector,
    covariance: Matrix,
    directions: Matrix,
    vague: int,
) -> None:
    """The `variance` of each state is whole, but the covariance leaves out the vague directions. A
    difference of two unknown states may be known."""
    slopes, values = publishing.slopes, publishing.values
    call_within(publishing.system, publishing.address, t, mean, inputs, values, slopes)
    if len(publishing.system.space.bounded):
        _slopes_clear_of_bounds(publishing, t, inputs, mean, variance)
    for column in range(len(values)):
        row = publishing.slope_row[column]
        if row >= publishing.derived:
            whole = variance[row - publishing.derived]
        else:
            whole = abs(sparse_quadratic(covariance, slopes[row], publishing.along))
            if vague:
                whole += see(directions, -1, slopes[row], publishing.sizes[column])
            if column >= publishing.first_output and not dot(slopes[row], slopes[row]):
                whole = _without_slope(publishing, column, t, inputs, mean, variance)
        publishing.std[column] = (
            np.sqrt(whole) if whole < UNKNOWN**2 and np.isfinite(values[column]) else UNKNOWN
        )


@kernel
def publish_covariance(
    publishing: Publishing, covariance: Matrix, directions: Matrix, vague: int
) -> None:
    """After `publish`."""
    slopes, rows, sizes = publishing.slopes, publishing.slope_row, publishing.sizes
    for column in range(len(rows)):
        see(directions, -1 if vague else 0, slopes[rows[column]], sizes[column])
        mix_rows(publishing.along, slopes[rows[column]], covariance)
        for other in range(column + 1):
            shared = dot(publishing.along, slopes[rows[other]]) + dot(sizes[column], sizes[other])
            publishing.covariance[column, other] = publishing.covariance[other, column] = shared
