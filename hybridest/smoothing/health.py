"""Whether an estimate can be trusted, with the reasons in words."""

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
    READINGS,
    SAMPLES,
    STRAY,
    UNEVEN,
    Monitor,
)
from hybridest.smoothing.opening import Opening
from hybridest.smoothing.results import GONE_QUIET, NEVER_GIVEN, SensorHealth

UNEVEN_TIMES = (
    "the samples are unevenly spaced, but the model takes one step for each. If rows are lost, "
    'give the model its "period" in seconds'
)
UNSETTLED = (
    "the first samples did not settle a rotation, as when a vehicle starts parked. Until it has "
    "moved for a while, that rotation's std may be far too small: give it a prior, or a sensor"
)


class Health(NamedTuple):
    sensors: dict[str, SensorHealth]
    problems: list[str]


def _input_problems(model: Model, faults: Faults) -> list[str]:
    equations, problems = equations_of(model), []
    for k, name in enumerate(model.inputs):
        fault = faults.of_column[len(model.measurements) + k]
        if fault == NEVER_GIVEN:
            result = "and is taken as zero"
            if k in equations.start_inputs:
                result = "so the estimate cannot start"
            elif k in equations.unheld_inputs or k in equations.stated_inputs:
                result = "so its sensor is not used"
            problems.append(f"the input {name} has never been given, {result}")
        elif fault == GONE_QUIET:
            problems.append(f"the input {name} has gone quiet")
    return problems


def _stream_problems(model: Model, faults: Faults, interval: float) -> list[str]:
    counts, problems = faults.counts, []
    samples, messages = max(counts[SAMPLES], 1), equations_of(model).watched.messages
    for k in np.flatnonzero(faults.of_check):
        share = f"for {faults.monitor.failed[k] / samples:.0%} of the samples, "
        problems.append(share * faults.whole_log + messages[k])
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


def judge_health(model: Model, faults: Faults, interval: float) -> Health:
    """Of a stretch in which samples were typically `interval` apart."""
    find_faults(faults, interval)
    sensors, problems = {}, []
    for k, name in enumerate(model.measurements):
        if faults.of_column[k] == NEVER_GIVEN:
            problems.append(f"{name} has never reported")
        elif faults.watched[k]:
            sensors[name] = sensor = SensorHealth(
                float(faults.error_ratio[k]),
                float(faults.rejected[k]),
                round(faults.errors[READINGS, k]),
                bool(faults.of_column[k] == GONE_QUIET),
            )
            problems += [f"{name} {sensor.problem}"] if faults.of_column[k] else []
    problems += _input_problems(model, faults) + _stream_problems(model, faults, interval)
    return Health(sensors, problems)


def whole_log_errors(surprises: Matrix, gate_squared: float) -> Matrix:
    """As Monitor.errors, with nothing faded."""
    squared = surprises**2
    wild = squared > gate_squared
    return np.array(
        [(~np.isnan(squared)).sum(0), wild.sum(0), np.nansum(np.where(wild, 0, squared), 0)]
    )


def warnings_of(monitor: Monitor, opening: Opening) -> list[str]:
    return [UNEVEN_TIMES] * bool(monitor.counts[UNEVEN]) + [UNSETTLED] * bool(opening.unsettled)
