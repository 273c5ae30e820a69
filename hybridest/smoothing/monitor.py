"""Counts and fading sums of how a stream is going, from which its health is judged."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.dynamics.parts import Parts, modes_of
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing.frames import (
    AFTER_FAILURE,
    AFTER_GAP,
    CONTINUED,
    Frames,
    frame_of,
    heaviest_of,
)
from hybridest.smoothing.history import (
    History,
    row_of,
)

# Entries of Monitor.counts.
COUNTS = ("samples", "reordered", "late", "gaps", "clock_resets", "failures", "stray", "uneven")
SAMPLES, REORDERED, LATE, GAPS, CLOCK_RESETS, FAILURES, STRAY, UNEVEN = range(8)
# Rows of Monitor.errors.
READINGS, WILD, SQUARED_SURPRISE = range(3)
MEMORY = 200
# Rows of Monitor.blind, and for how many dwells the first remembers.
LATELY, IN_ALL = range(2)
BLIND_MEMORY = 15
# A sensor is quiet after this many times its usual silence, and at least this many samples.
QUIET, LEAST_QUIET = 5, 20


class Monitor(Record):
    gate_squared: float
    counts: Ints
    recent: Vector  # as the counts, over about the last MEMORY samples
    errors: Matrix  # by sensor, over about its last MEMORY readings

    # Seconds that each part spent in modes with heavy tails; that all did at once; and that passed.
    blind: Matrix
    blind_rate: float  # at which that is forgotten; zero if some part has no such mode

    # By measurement, then input. Silence is counted in samples of the whole stream.
    reports: Ints
    silence: Ints
    usual_silence: Vector


def new_monitor(system: System, gate: float) -> Monitor:
    columns = system.sensors + len(system.inputs)
    parts = system.parts
    blinds = {*parts.owner[parts.heavy_tails]} == {*parts.owner} and parts.count
    return Monitor(
        gate_squared=gate**2,
        counts=ints(len(COUNTS)),
        recent=np.zeros(len(COUNTS)),
        errors=np.zeros((3, system.sensors)),
        blind=np.zeros((2, parts.count + 2)),
        blind_rate=parts.rate[parts.heavy_tails].min() / BLIND_MEMORY if blinds else 0.0,
        reports=ints(columns),
        silence=ints(columns),
        usual_silence=np.zeros(columns),
    )


@inline
def count(monitor: Monitor, which: int, times: int) -> None:
    monitor.counts[which] += times
    monitor.recent[which] += times


@kernel
def note_arrival(monitor: Monitor, sample: Vector) -> None:
    for which in range(len(monitor.recent)):
        # The last term keeps a long quiet spell from ending in denormal numbers, which are slow.
        monitor.recent[which] = monitor.recent[which] * (1 - 1 / MEMORY) + 1e-100
    count(monitor, SAMPLES, 1)
    for k in range(len(monitor.silence)):
        monitor.silence[k] += 1
        if np.isfinite(sample[1 + k]):
            silence, usual = 1.0 * monitor.silence[k], monitor.usual_silence[k]
            if monitor.reports[k] > 1:  # one outage must not come to look usual
                silence = min(silence, 2 * max(QUIET * usual, LEAST_QUIET))
            monitor.usual_silence[k] = max(0.98 * usual, silence) if monitor.reports[k] else 0.0
            monitor.reports[k], monitor.silence[k] = monitor.reports[k] + 1, 0


@kernel
def _note_blindness(monitor: Monitor, frames: Frames, parts: Parts, frame: int) -> None:
    span, h, together = (
        min(frames.span[frame], 2 * frames.typical_interval[frame]),
        heaviest_of(frames, frame),
        1.0,
    )
    kept = np.exp(-span * monitor.blind_rate)
    for column in range(parts.count + 2):
        chance = together if column == parts.count else 1.0 * (column > parts.count)
        for mode in modes_of(parts, column) if column < parts.count else range(0):
            chance += frames.part_chance[frame, h, mode] * parts.heavy_tails[mode]
        together *= chance
        monitor.blind[LATELY, column] = kept * monitor.blind[LATELY, column] + span * chance
        monitor.blind[IN_ALL, column] += span * chance


@kernel
def note_result(monitor: Monitor, history: History, number: int) -> None:
    row, errors = row_of(history, number), monitor.errors
    if history.origin[row] != CONTINUED:
        count(monitor, GAPS, history.origin[row] == AFTER_GAP)
        count(monitor, FAILURES, history.origin[row] == AFTER_FAILURE)
    count(monitor, UNEVEN, history.uneven[row])
    if monitor.blind_rate:
        frames = history.frames
        _note_blindness(monitor, frames, history.system.parts, frame_of(frames, history.newest))
    for sensor in range(errors.shape[1]):
        back = history.filed_back[sensor]
        squared = history.surprise[row_of(history, number - back), sensor] ** 2
        if back >= 0 and not np.isnan(squared):
            wild = squared > monitor.gate_squared
            for which, value in (
                (READINGS, 1.0),
                (WILD, 1.0 * wild),
                (SQUARED_SURPRISE, 0.0 if wild else squared),
            ):
                errors[which, sensor] = errors[which, sensor] * (1 - 1 / MEMORY) + value
