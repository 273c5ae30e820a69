"""A model's running averages and checks, which follow each frame's heaviest hypothesis.

A frame keeps the averages, and after them the past of each input that a formula asks about.
"""

import numpy as np

from hybridest.arrays import IntMatrix, Vector
from hybridest.dynamics.inputs import AGE, AT_THIS_STAMP, CHANGE, INTERVAL, NEVER, PAST_FIELDS
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import Routine, call, compile_routines
from hybridest.model.equations import Equations
from hybridest.model.formulas import positions_in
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
    followed: IntMatrix  # an input, and the slots of its change and its interval
    needs: IntMatrix  # an average, and an input that it waits for

    spans: Vector  # by average: the seconds that its value now stands for


def new_averaging(system: System, frames: Frames, equations: Equations) -> Averaging:
    watched = equations.watched
    values = watched.values + watched.failures
    followed = [(k, a.position, b.position) for k, (a, b) in sorted(watched.pasts.items())]
    needs = [
        (number, k)
        for number, value in enumerate(watched.values)
        for k in sorted(positions_in(equations.graph, [value], "input") & equations.unheld_inputs)
    ]
    return Averaging(
        needs=np.array(needs, np.int64).reshape(-1, 2),
        spans=np.zeros(len(watched.values)),
        followed=np.array(followed, np.int64).reshape(-1, 3),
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
        averaging.spans[k] = 0.0 if started else averaging.frames.average_waited[previous, k]
        value = 0.0 if started else averaging.frames.averages[previous, k]
        averaging.system.parameters[averaging.first_average + k] = value


@kernel
def follow_inputs(averaging: Averaging, frame: int, previous: int, started: bool) -> None:
    frames, parameters = averaging.frames, averaging.system.parameters
    for number in range(len(averaging.followed)):
        k, at = averaging.followed[number, 0], len(averaging.seconds) + PAST_FIELDS * number
        age = change = interval = 0.0
        if not started and frames.given[previous, k] != NEVER:
            before = frames.averages[previous]
            age = before[at + AGE] + (frames.time[frame] - frames.time[previous])
            change, interval = before[at + CHANGE], before[at + INTERVAL]
            if frames.given[frame, k] == AT_THIS_STAMP and age > 0:
                change = frames.inputs[frame, k] - frames.inputs[previous, k]
                age, interval = 0.0, age
        now = frames.averages[frame]
        now[at + AGE], now[at + CHANGE], now[at + INTERVAL] = age, change, interval
        parameters[averaging.followed[number, 1]] = change
        parameters[averaging.followed[number, 2]] = max(interval, age)


@inline
def _find_spans(averaging: Averaging, frame: int) -> None:
    frames, spans, needs = averaging.frames, averaging.spans, averaging.needs
    waited = frames.average_waited[frame]
    for k in range(len(spans)):
        spans[k], waited[k] = spans[k] + frames.span[frame], 0.0
    for pair in range(len(needs)):
        if frames.given[frame, needs[pair, 1]] != AT_THIS_STAMP:
            k = needs[pair, 0]
            spans[k], waited[k] = 0.0, waited[k] + spans[k]


@kernel
def update_averages(averaging: Averaging, frame: int) -> None:
    frames, parameters, values = averaging.frames, averaging.system.parameters, averaging.values
    h, count = heaviest_of(frames, frame), len(averaging.seconds)
    for mode in range(frames.part_chance.shape[2]):
        parameters[averaging.first_chance + mode] = frames.part_chance[frame, h, mode]
    t, mean, inputs = frames.time[frame], frames.mean[frame, h], frames.inputs[frame]
    call(averaging.address, t, mean, inputs, parameters, values, values)
    _find_spans(averaging, frame)
    exponent = share = 0.0
    for k in range(count):
        before = parameters[averaging.first_average + k]
        if averaging.spans[k] / averaging.seconds[k] != exponent:  # neighbours are mostly alike
            exponent = averaging.spans[k] / averaging.seconds[k]
            share = -np.expm1(-exponent)
        after = before + share * (values[k] - before)
        # A long decay must not end in denormal numbers, which are slow.
        frames.averages[frame, k] = (
            before if not abs(after) < np.inf else after * (abs(after) > 1e-150)
        )
    for k in range(len(values) - count):
        frames.failing[frame, k] = values[count + k] > 0
