"""Whether an estimate can be trusted, with the reasons in words."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix
from hybridest.model.model import Model, equations_of
from hybridest.smoothing.faults import (
    KEEPS_RESTARTING,
    MANY_LATE,
    MANY_STRAYS,
    TOO_SPARSE,
    Faults,
    find_faults,
)
from hybridest.smoothing.monitor import (
    CLOCK_RESETS,
    FAILURES,
    GAPS,
    LATE,
    MEMORY,
    READINGS,
    SAMPLES,
    STRAY,
    UNEVEN,
    Monitor,
)
from hybridest.smoothing.opening import Opening
from hybridest.smoothing.results import (
    CLEANER,
    DISTURBED,
    GONE_QUIET,
    MISFITS,
    NEVER_GIVEN,
    NOISIER,
    SensorHealth,
)

UNEVEN_TIMES = (
    "the samples are unevenly spaced, but the model takes one step for each. If rows are lost, "
    'give the model its "period" in seconds'
)
CONTESTED = "it is not yet known whether a sensor is disturbed or the state has jumped"
OUTRUN = (
    "the readings move far more than the model allows, and are being followed: its dynamics lack "
    "something, its noise is too small, or a sensor that nothing else checks is drifting"
)
UNSETTLED = (
    "the first samples did not settle a rotation, as when a vehicle starts parked. Until it has "
    "moved for a while, that rotation's std may be far too small: give it a prior, or a sensor"
)


class Health(NamedTuple):
    sensors: dict[str, SensorHealth]
    problems: list[str]


def disturbed(sensor: str) -> str:
    return (
        f"{sensor} does not fit, though it does at other times: it is disturbed, or the model "
        "lacks something or has too little noise"
    )


def strayed(state: str) -> str:
    return (
        f"{state} has gone further than its prior and its drift allow: the prior is too narrow, "
        "or it is making up for another error"
    )


def quiet_problem(model: Model, column: int) -> str:
    name = (*model.measurements, *model.inputs)[column]
    return f"{'the input ' * (column >= len(model.measurements))}{name} has gone quiet"


def _never_given(model: Model, k: int) -> str:
    equations, result = equations_of(model), "and is taken as zero"
    if k in equations.start_inputs:
        result = "so the estimate cannot start"
    elif k in equations.unheld_inputs or k in equations.stated_inputs:
        result = "so its sensor is not used"
    return f"the input {model.inputs[k]} has never been given, {result}"


def _sensor_health(faults: Faults, k: int) -> SensorHealth:
    return SensorHealth(
        float(faults.error_ratio[k]),
        float(faults.rejected[k]),
        round(faults.errors[READINGS, k]),
        bool(faults.of_column[k] == GONE_QUIET),
    )


def column_problem(model: Model, faults: Faults, column: int) -> str:
    """Of a measurement or an input that has a fault, taken over the whole stretch."""
    fault, sensors = faults.of_column[column], len(model.measurements)
    if fault == GONE_QUIET:
        return quiet_problem(model, column)
    if column >= sensors:
        return _never_given(model, column - sensors)
    name, sensor = model.measurements[column], _sensor_health(faults, column)
    if fault == CLEANER:
        return (
            f"{name} has errors only {sensor.error_ratio:.2g} times as large as the model says, "
            "which expects a large drift between samples so far apart: check that the stamps are "
            "in seconds, or try tuning"
        )
    if fault == DISTURBED:
        return f"{name} does not fit just now"
    return f"{name} {'has never reported' if fault == NEVER_GIVEN else sensor.problem}"


def stream_problems(faults: Faults, interval: float) -> list[str]:
    counts, problems = faults.counts, []
    samples = max(counts[SAMPLES], 1)
    if faults.of_stream[TOO_SPARSE]:
        problems.append(
            f"samples are {interval:.3g} s apart, but the model switches or jumps every "
            f"{1 / faults.event_rate:.3g} s: check that the stamps are in seconds"
        )
    for fault, dropped, why in (
        (MANY_LATE, counts[LATE], "as late: raise history, or check the sensors' clocks"),
        (MANY_STRAYS, counts[STRAY], "for stray stamps: check the sensors' clocks"),
    ):
        if faults.of_stream[fault]:
            problems.append(f"{dropped / samples:.0%} of the samples are dropped {why}")
    if faults.of_stream[KEEPS_RESTARTING]:
        causes = {
            FAILURES: "the track is lost, or a formula is undefined or overflows",
            CLOCK_RESETS: "the clock is set back",
            GAPS: "the stream pauses",
        }
        cause = causes[max(causes, key=lambda which: counts[which])]
        problems.append(f"the estimate keeps starting afresh, because {cause}")
    return problems


def judge_sensors(model: Model, faults: Faults, interval: float) -> dict[str, SensorHealth]:
    """Finds the faults of a stretch in which samples were typically `interval` apart."""
    find_faults(faults, interval)
    return {
        name: _sensor_health(faults, k)
        for k, name in enumerate(model.measurements)
        if faults.watched[k] and faults.of_column[k] != NEVER_GIVEN
    }


def judge_health(model: Model, faults: Faults, interval: float) -> Health:
    """Of a stream, just now."""
    sensors, monitor = judge_sensors(model, faults, interval), faults.monitor
    equations, problems = equations_of(model), []
    owners = [one.name for one in equations.measurements.values() for _ in one.span]
    for k in np.flatnonzero(faults.of_column).tolist():
        passing = (
            faults.of_column[k] in (MISFITS, NOISIER, DISTURBED) and monitor.fitted[k] >= MEMORY
        )
        problems.append(disturbed(owners[k]) if passing else column_problem(model, faults, k))
    problems += compress(equations.watched.messages, monitor.failing)
    problems += map(strayed, compress(equations.declared.states.coordinates, monitor.strayed))
    problems += [CONTESTED] * monitor.contested + [OUTRUN] * monitor.agitated
    problems += stream_problems(faults, interval)
    return Health(sensors, list(dict.fromkeys(problems)))


def whole_log_errors(surprises: Matrix, gate_squared: float) -> Matrix:
    """As Monitor.errors, with nothing faded."""
    squared = surprises**2
    wild = squared > gate_squared
    return np.array(
        [(~np.isnan(squared)).sum(0), wild.sum(0), np.nansum(np.where(wild, 0, squared), 0)]
    )


def warnings_of(monitor: Monitor, opening: Opening) -> list[str]:
    return [UNEVEN_TIMES] * bool(monitor.counts[UNEVEN]) + [UNSETTLED] * bool(opening.unsettled)
