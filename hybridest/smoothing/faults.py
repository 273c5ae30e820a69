"""What is wrong with a stream, as flags. It is quick enough to ask after every sample."""

import numpy as np

from hybridest.arrays import Flags, Ints, Matrix, Vector, ints
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing import results
from hybridest.smoothing.monitor import (
    CLOCK_RESETS,
    FAILURES,
    GAPS,
    LATE,
    MEMORY,
    READINGS,
    SAMPLES,
    SQUARED_SURPRISE,
    STRAY,
    WILD,
    Monitor,
    is_quiet,
)
from hybridest.smoothing.results import CLEANER, DISTURBED, GONE_QUIET, NEVER_GIVEN, SOUND

MOST_DROPPED = 0.01
# Stamps in too small a unit make errors this small, and the drift between samples nearly all of
# what is expected. Samples are seldom much closer than one such unit, so they seem far apart.
SMALL_ERRORS, MOSTLY_DRIFT, LONG_INTERVAL, ENOUGH_READINGS = 0.25, 0.9, 0.5, 10
MOST_EVENTS_A_SAMPLE = 3
# Entries of Faults.of_stream.
TOO_SPARSE, MANY_LATE, MANY_STRAYS, KEEPS_RESTARTING = range(4)

_sensor_fault = kernel(results.sensor_fault)


class Faults(Record):
    monitor: Monitor
    # Laid out as the monitor's, over the stretch to be judged.
    errors: Matrix
    counts: Vector
    event_rate: float
    # By measurement, then input. A command may be given once and for all, but a sensor that drives
    # the model must keep coming. A quaternion's x, y and z stand for all of it.
    watched: Flags

    error_ratio: Vector
    rejected: Vector
    of_column: Ints
    of_stream: Flags


def new_faults(model: Model, monitor: Monitor, errors: Matrix, counts: Vector) -> Faults:
    equations, statistics = equations_of(model), statistics_of(model)
    sensors = len(model.measurements)
    watched = [not row.quaternion for row in equations.rows[:sensors]] + [
        bool(k in equations.unheld_inputs or statistics.input_noise[k])
        for k in range(len(model.inputs))
    ]
    return Faults(
        monitor=monitor,
        errors=errors,
        counts=counts,
        event_rate=float(statistics.jump_rate + statistics.switch_rate * (len(model.modes) > 1)),
        watched=np.array(watched, bool),
        error_ratio=np.zeros(sensors),
        rejected=np.zeros(sensors),
        of_column=ints(len(watched)),
        of_stream=np.zeros(4, bool),
    )


@inline
def _column_fault(faults: Faults, k: int, interval: float) -> int:
    monitor, is_sensor = faults.monitor, k < len(faults.rejected)
    readings = faults.errors[READINGS, k] if is_sensor else 0.0
    if not (monitor.reports[k] or readings):
        return NEVER_GIVEN
    if not faults.watched[k]:
        return SOUND
    quiet = is_quiet(monitor, k)
    if not is_sensor:
        return GONE_QUIET if quiet else SOUND
    wild = faults.errors[WILD, k]
    faults.error_ratio[k] = np.sqrt(faults.errors[SQUARED_SURPRISE, k] / max(readings - wild, 1e-9))
    faults.rejected[k] = wild / readings if readings else 0.0
    fault = _sensor_fault(faults.error_ratio[k], faults.rejected[k], round(readings), quiet)
    if fault != SOUND or monitor.alarmed[k]:
        return fault or DISTURBED
    small = faults.error_ratio[k] < SMALL_ERRORS and readings >= ENOUGH_READINGS
    sparse = monitor.drift_share[k] > MOSTLY_DRIFT and interval >= LONG_INTERVAL
    return CLEANER if small and sparse else SOUND


@entry
def find_faults(faults: Faults, interval: float) -> int:
    """Returns how many there are, for samples that are typically `interval` apart."""
    monitor, counts, found = faults.monitor, faults.counts, 0
    samples = max(counts[SAMPLES], 1.0)
    for k in range(len(faults.of_column)):
        faults.of_column[k] = _column_fault(faults, k, interval)
        found += faults.of_column[k] != SOUND
    for failing in monitor.failing:
        found += failing != 0
    for strayed in monitor.strayed:
        found += strayed
    found += monitor.contested + monitor.agitated
    restarts = counts[FAILURES] + counts[CLOCK_RESETS] + counts[GAPS]
    faults.of_stream[TOO_SPARSE] = faults.event_rate * interval > MOST_EVENTS_A_SAMPLE
    faults.of_stream[MANY_LATE] = counts[LATE] > max(MOST_DROPPED * samples, 2.0)
    faults.of_stream[MANY_STRAYS] = counts[STRAY] > max(MOST_DROPPED * samples, 2.0)
    faults.of_stream[KEEPS_RESTARTING] = restarts > max(2 * samples / MEMORY, 2.0)
    for fault in faults.of_stream:
        found += fault
    return found
