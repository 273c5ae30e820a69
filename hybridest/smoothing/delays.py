"""Sensors with a known delay. Each reading is filed with the sample nearest to when it was made.

What is left of the difference goes in a column after the inputs, for the sensor's formula to allow
for. Then the frames since are computed again, as they are for a sample that comes late.

A trapezoid input is filed too, with the first sample of its stamp, which has the interval.
"""

import numpy as np

from hybridest.native.kernels import inline, kernel
from hybridest.smoothing.history import History, row_of


@inline
def _time(history: History, number: int) -> float:
    return history.samples[row_of(history, number), 0]


@inline
def _has_reading(history: History, number: int, delay: int) -> bool:
    moves, sample = history.system.sensing.delayed[delay], history.samples[row_of(history, number)]
    found = False
    for column in range(1, 1 + history.system.sensors):
        found |= moves[column] != 0 and not np.isnan(sample[column])
    return found


@kernel
def _nearest_free(history: History, number: int, delay: int, made: float) -> int:
    """−1 if that is out of reach. Of readings from before a clock began, the last is kept."""
    at = number
    while _time(history, at) > made and not history.starts[row_of(history, at)]:
        at -= 1
        if history.newest - at > history.memory:
            return -1
    if at == 0 and history.restored:
        return -1
    if _time(history, at) > made:
        return at
    # A reading must not be filed before an event that it saw, so with guards it goes to the later.
    if at < number:
        share = (made - _time(history, at)) / (_time(history, at + 1) - _time(history, at))
        at += share > (0.01 if len(history.system.target) and not history.system.discrete else 0.5)
    while at < number and _has_reading(history, at, delay):
        at += 1
    return at


@kernel
def _move(history: History, number: int, to: int, delay: int) -> None:
    """An accuracy that is held from an earlier sample is held there already."""
    moves, samples = history.system.sensing.delayed[delay], history.samples
    for column in range(len(moves)):
        if moves[column] and to != number:
            if to >= 0:
                samples[row_of(history, to), column] = samples[row_of(history, number), column]
            samples[row_of(history, number), column] = np.nan


@kernel
def file_with_its_stamp(history: History, number: int) -> int:
    """Returns the first sample that changed."""
    system, first, changed = history.system, number, number
    while not history.starts[row_of(history, first)] and history.newest - first < history.reach:
        if _time(history, first - 1) != _time(history, number) or (first == 1 and history.restored):
            break
        first -= 1
    to, sample = history.samples[row_of(history, first)], history.samples[row_of(history, number)]
    for k in range(len(system.inputs) if first < number else 0):
        column = 1 + system.sensors + k
        if system.trapezoid[k] and np.isnan(to[column]) and not np.isnan(sample[column]):
            to[column], changed = sample[column], first
    return changed


@kernel
def backdate(history: History, number: int) -> tuple[int, int]:
    """Moves the delayed readings of a sample that has just been put in. Returns the first sample
    that changed, and how many readings were too old to use."""
    sensing, first, lost = history.system.sensing, number, 0
    for delay in range(len(sensing.delay)):
        made = _time(history, number) - sensing.delay[delay]
        reads = _has_reading(history, number, delay)
        to = _nearest_free(history, number, delay, made) if reads else number
        _move(history, number, to, delay)
        lost, first = lost + (to < 0), min(first, to) if to >= 0 else first
        if reads and to >= 0:
            history.samples[row_of(history, to), sensing.delayed.shape[1] + delay] = (
                _time(history, to) - made
            )
        for sensor in range(history.system.sensors):
            if sensing.delayed[delay, 1 + sensor]:
                history.filed_back[sensor] = number - to if reads and to >= 0 else -1
    return first, lost
