"""Keeping a simulated state to the constraints of its modes."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.parts import modes_of, selected_mode
from hybridest.dynamics.sensing import ABSENT, STATED_STD
from hybridest.dynamics.space import confine, shift
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.model.readings import CONSTRAINT
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import copy, dot, quadratic

# A constraint that is this many deviations off, as on entering its mode, is simply imposed.
FAR_OFF = 4.0


@inline
def holds(system: System, mode: int, row: int) -> bool:
    parts, part = system.parts, system.sensing.part[row]
    own = (
        selected_mode(parts, system.parameters, part) - modes_of(parts, part).start
        if part >= 0
        else 0
    )
    return (
        system.sensing.form[mode, row] != ABSENT and system.sensing.part_modes[row] >> own & 1 != 0
    )


@kernel
def obey(
    system: System,
    mode: int,
    t: float,
    x: Vector,
    noise: Matrix,
    draws: Vector,
    values: Vector,
    normals: Matrix,
    along: Vector,
) -> None:
    """Draws the interval's `noise` again, given that each constraint was read as zero."""
    for row in range(system.sensors, system.rows):
        if system.sensing.sensor[row] != CONSTRAINT or not holds(system, mode, row):
            continue
        std = np.sqrt(system.sensor_covariance[mode, row, row])
        for _ in range(20):
            call(system.sensors_at[mode], t, x, system.inputs, system.parameters, values, normals)
            std = values[system.rows + row] if system.sensing.form[mode, row] == STATED_STD else std
            excess, free = values[row] - std * draws[row], quadratic(noise, normals[row], along)
            if not abs(values[row]) > FAR_OFF * std:
                shift(system.space, x, -excess / (free + std * std) if free > 0 else 0.0, along)
                break
            if not free > 0:
                copy(along, normals[row])
                free = dot(along, along)
            shift(system.space, x, -values[row] / free if free > 0 else 0.0, along)
    confine(system.space, x)
