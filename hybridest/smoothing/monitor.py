"""Counts and fading sums of how a stream is going, from which its health is judged."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing.frames import (
    AFTER_FAILURE,
    AFTER_GAP,
    CONTINUED,
    frame_of,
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
# A sensor is quiet after this many times its usual silence, and at least this many samples.
QUIET, LEAST_QUIET = 5, 20


class Monitor(Record):
    gate_squared: float
    counts: Ints
    recent: Vector  # as the counts, over about the last MEMORY samples
    errors: Matrix  # by sensor, over about its last MEMORY readings

    failing: Ints  # by check: at the latest sample
    failed: Ints  # and at how many in all

    # By measurement, then input. Silence is counted in samples of the whole stream.
    reports: Ints
    silence: Ints
    usual_silence: Vector


def new_monitor(system: System, gate: float) -> Monitor:
    columns = system.sensors + len(system.inputs)
    return Monitor(
        gate_squared=gate**2,
        counts=ints(len(COUNTS)),
        recent=np.zeros(len(COUNTS)),
        errors=np.zeros((3, system.sensors)),
        failing=ints(system.checks),
        failed=ints(system.checks),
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
def note_result(monitor: Monitor, history: History, number: int) -> None:
    row, errors = row_of(history, number), monitor.errors
    if history.origin[row] != CONTINUED:
        count(monitor, GAPS, history.origin[row] == AFTER_GAP)
        count(monitor, FAILURES, history.origin[row] == AFTER_FAILURE)
    count(monitor, UNEVEN, history.uneven[row])
    for k in range(len(monitor.failing)):
        monitor.failing[k] = history.frames.failing[frame_of(history.frames, history.newest), k]
        monitor.failed[k] += monitor.failing[k]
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
