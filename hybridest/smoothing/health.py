"""Whether an estimate can be trusted, with the reasons in words."""

import math
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.smoothing.monitor import (
    CLOCK_RESETS,
    FAILURES,
    GAPS,
    LATE,
    LEAST_QUIET,
    MEMORY,
    QUIET,
    SAMPLES,
    STRAY,
    UNEVEN,
    Monitor,
)
from hybridest.smoothing.opening import Opening
from hybridest.smoothing.results import SensorHealth

# With one reading to go by, a sensor's pace is not known.
FIRST_SILENCE = 1000
MOST_DROPPED = MOST_FAILED = 0.01
MOST_EVENTS_A_SAMPLE = 3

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


def _is_quiet(monitor: Monitor, k: int) -> bool:
    usual = monitor.usual_silence[k]
    return bool(monitor.silence[k] > (max(QUIET * usual, LEAST_QUIET) if usual else FIRST_SILENCE))


def _input_problems(model: Model, monitor: Monitor) -> list[str]:
    """A command may be given once and for all. A sensor that drives the model must keep coming."""
    equations, noise, problems = equations_of(model), statistics_of(model).input_noise, []
    for k, name in enumerate(model.inputs):
        column, unheld = len(model.measurements) + k, k in equations.unheld_inputs
        if not monitor.reports[column]:
            result = "and is taken as zero"
            if k in equations.start_inputs:
                result = "so the estimate cannot start"
            elif unheld or k in equations.stated_inputs:
                result = "so its sensor is not used"
            problems.append(f"the input {name} has never been given, {result}")
        elif (unheld or noise[k]) and _is_quiet(monitor, column):
            problems.append(f"the input {name} has gone quiet")
    return problems


def judge_health(
    model: Model,
    monitor: Monitor,
    errors: Matrix,
    counts: Vector,
    interval: float,
    whole_log: bool = False,
) -> Health:
    """`errors` and `counts` are laid out as the monitor's, over the stretch to be judged, in which
    samples were typically `interval` apart."""
    sensors, problems = {}, []
    for k, (name, readings, wild, squares) in enumerate(
        zip(model.measurements, *errors.tolist(), strict=True)
    ):
        if not (monitor.reports[k] or readings):
            problems.append(f"{name} has never reported")
            continue
        if equations_of(model).rows[k].quaternion:  # its x, y and z stand for all of it
            continue
        ratio, rejected = math.sqrt(squares / max(readings - wild, 1e-9)), wild / (readings or 1)
        sensors[name] = SensorHealth(ratio, rejected, round(readings), _is_quiet(monitor, k))
        problems += [f"{name} {sensors[name].problem}"] * (not sensors[name].healthy)
    problems += _input_problems(model, monitor)
    samples, messages = max(counts[SAMPLES], 1), equations_of(model).watched.messages
    for message, failing, failed in zip(messages, monitor.failing, monitor.failed, strict=True):
        if whole_log and failed > MOST_FAILED * samples:
            problems.append(f"for {failed / samples:.0%} of the samples, {message}")
        problems += [message] * bool(failing and not whole_log)
    statistics = statistics_of(model)
    rate = statistics.jump_rate + statistics.switch_rate * (len(model.modes) > 1)
    if rate * interval > MOST_EVENTS_A_SAMPLE:
        problems.append(
            f"samples are {interval:.3g} s apart, but the model switches or jumps every "
            f"{1 / rate:.3g} s: check that the stamps are in seconds"
        )
    for dropped, why in (
        (counts[LATE], "as late: raise history, or check the sensors' clocks"),
        (counts[STRAY], "for stray stamps: check the sensors' clocks"),
    ):
        if dropped > max(MOST_DROPPED * samples, 2):
            problems.append(f"{dropped / samples:.0%} of the samples are dropped {why}")
    restarts = counts[FAILURES] + counts[CLOCK_RESETS] + counts[GAPS]
    if restarts > max(2 * samples / MEMORY, 2):
        causes = {
            FAILURES: "the track is lost, or a formula is undefined or overflows",
            CLOCK_RESETS: "the clock is set back",
            GAPS: "the stream pauses",
        }
        cause = causes[max(causes, key=lambda which: counts[which])]
        problems.append(f"the estimate keeps starting afresh, because {cause}")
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
