"""A model's running averages and checks, which follow each frame's heaviest hypothesis."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import Routine, call, compile_routines
from hybridest.model.equations import Equations
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing.frames import Frames, heaviest_of


class Averaging(Record):
    system: System
    frames: Frames
    address: int  # zero if there are none
    first_average: int  # among the system's parameters
    first_chance: int
    seconds: Vector
    values: Vector  # the averages', then the checks'


def new_averaging(system: System, frames: Frames, equations: Equations) -> Averaging:
    watched = equations.watched
    values = watched.values + watched.failures
    return Averaging(
        system=system,
        frames=frames,
        address=compile_routines(equations.graph, [Routine(values)])[0] if values else 0,
        first_average=min((one.position for one in watched.averages), default=0),
        first_chance=min((one.position for one in watched.chances), default=0),
        seconds=np.array(watched.seconds),
        values=np.zeros(len(values)),
    )


@inline
def recall_averages(averaging: Averaging, previous: int, started: bool) -> None:
    for k in range(len(averaging.seconds)):
        value = 0.0 if started else averaging.frames.averages[previous, k]
        averaging.system.parameters[averaging.first_average + k] = value


@kernel
def update_averages(averaging: Averaging, frame: int) -> None:
    frames, parameters, values = averaging.frames, averaging.system.parameters, averaging.values
    h, count = heaviest_of(frames, frame), len(averaging.seconds)
    for mode in range(frames.part_chance.shape[2]):
        parameters[averaging.first_chance + mode] = frames.part_chance[frame, h, mode]
    t, mean, inputs = frames.time[frame], frames.mean[frame, h], frames.inputs[frame]
    call(averaging.address, t, mean, inputs, parameters, values, values)
    for k in range(count):
        before = parameters[averaging.first_average + k]
        after = before - np.expm1(-frames.span[frame] / averaging.seconds[k]) * (values[k] - before)
        # A long decay must not end in denormal numbers, which are slow.
        frames.averages[frame, k] = (
            before if not abs(after) < np.inf else after * (abs(after) > 1e-150)
        )
    for k in range(len(values) - count):
        frames.failing[frame, k] = values[count + k] > 0
