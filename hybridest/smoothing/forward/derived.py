"""The states whose prior means are formulas. They start where those put them, and move with the
states that they use."""

import numpy as np

from hybridest.arrays import Flags, IntMatrix, Ints, Matrix, StateMatrix, StateVector, Vector
from hybridest.dynamics.slopes import square_routine
from hybridest.dynamics.space import confine, match_about_axis
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call, compile_routines
from hybridest.model.equations import Equations
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import kernel
from hybridest.native.matrices import copy, sandwich, transpose
from hybridest.native.record import Record
from hybridest.smoothing.directions import CANCELLED, mapped


class Deriving(Record):
    system: System
    starts_at: Ints
    sets: IntMatrix  # by start and state
    derived: Flags
    variance: StateVector
    restarted: int = 0

    value: StateVector
    added: StateVector
    slope: StateMatrix
    slope_t: StateMatrix
    product: StateMatrix


def new_deriving(system: System, equations: Equations, statistics: Statistics) -> Deriving:
    size, graph, starts = len(system.jump_covariance), equations.graph, equations.starts
    routines = [square_routine(graph, start.means, size) for start in starts]
    sets = np.reshape([np.isin(range(size), start.states) for start in starts], (-1, size))
    deriving = Deriving.with_scratch(
        size,
        system=system,
        starts_at=np.array(compile_routines(graph, routines) if starts else [], np.int64),
        sets=sets.astype(np.int64),
        derived=sets.any(0),
    )
    deriving.variance[: system.states] = np.diag(statistics.state_covariance)
    return deriving


@kernel
def derive(
    deriving: Deriving,
    t: float,
    inputs: Vector,
    mean: Vector,
    covariance: Matrix,
    directions: Matrix,
) -> None:
    """A rotation with a std of zero about an axis has only a convention there, as a heading does.
    So a restart keeps the one that `mean` has, and is as unsure of it as of the other axes."""
    system, value, variance = deriving.system, deriving.value, deriving.variance
    added = deriving.added
    for number, address in enumerate(deriving.starts_at):
        call(address, t, mean, inputs, system.parameters, value, deriving.slope)
        copy(added, variance)
        for at in system.space.rotations if deriving.restarted else system.space.rotations[:0]:
            exact = (variance[at] == 0) + (variance[at + 1] == 0) + (variance[at + 2] == 0)
            for axis in range(3 if deriving.sets[number, at] and exact == 1 else 0):
                if variance[at + axis] == 0:
                    match_about_axis(value, mean, at, axis)
                    added[at + axis] = max(variance[at], variance[at + 1], variance[at + 2])
        copy(mean, value)
        transpose(deriving.slope_t, deriving.slope)
        sandwich(covariance, deriving.slope_t, covariance, deriving.product)
        mapped(deriving.product, directions, deriving.slope_t, False, CANCELLED)
        copy(directions, deriving.product)
        for k in range(system.states):
            covariance[k, k] += added[k] * deriving.sets[number, k]
    confine(system.space, mean)
