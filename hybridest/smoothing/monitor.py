"""Counts and fading sums of how a stream is going, from which its health is judged."""

from itertools import pairwise

import numpy as np

from hybridest.arrays import Flags, Ints, Matrix, Vector, ints
from hybridest.dynamics.space import difference
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing.alarm import ALARM, accumulate
from hybridest.smoothing.forward.start import age_the_prior
from hybridest.smoothing.frames import (
    AFTER_FAILURE,
    AFTER_GAP,
    AFTER_RESET,
    CONTINUED,
    STARTED,
    frame_before,
    frame_of,
    heaviest_of,
)
from hybridest.smoothing.history import (
    History,
    row_of,
)
from hybridest.smoothing.track_fields import (
    AGITATED,
    AGITATION,
    CONTENDER,
    RETURN,
    RIVAL_KIND,
    RIVAL_SAMPLES,
    TRACK_WEIGHT,
)

# Entries of Monitor.counts.
COUNTS = ("samples", "reordered", "late", "gaps", "clock_resets", "failures", "stray", "uneven")
SAMPLES, REORDERED, LATE, GAPS, CLOCK_RESETS, FAILURES, STRAY, UNEVEN = range(8)
# Rows of Monitor.errors.
READINGS, WILD, SQUARED_SURPRISE = range(3)
MEMORY = 200
# A sensor is quiet after this many times its usual silence, and at least this many samples.
QUIET, LEAST_QUIET = 5, 20
# With one reading to go by, a sensor's pace is not known.
FIRST_SILENCE = 1000
# A lasting state is compared with its prior once in so many samples, and strays past so many
# deviations.
PRIOR_EVERY, STRAYED = 32, 5.0


class Monitor(Record):
    gate_squared: float
    counts: Ints
    recent: Vector  # as the counts, over about the last MEMORY samples
    errors: Matrix  # by sensor, over about its last MEMORY readings

    # By sensor: see alarm.py.
    alarm_level: Vector
    alarmed: Flags
    fitted: Ints  # its readings without an alarm
    drift_share: Vector  # the fading share of its expected variance that is the prediction's

    failing: Ints  # by check: at the latest sample
    failed: Ints  # and at how many in all
    strayed: Flags  # by state: it is beyond what its prior and its drift allow
    prior_is_void: int = 0  # the user has set a state since
    agitated: int = 0  # the leader has needed far more process noise than the model's
    contested: int = 0  # a track other than the leader may well be right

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
        alarm_level=np.zeros(system.sensors),
        alarmed=np.zeros(system.sensors, bool),
        fitted=ints(system.sensors),
        drift_share=np.zeros(system.sensors),
        strayed=np.zeros(system.states, bool),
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


@inline
def is_quiet(monitor: Monitor, column: int) -> bool:
    usual = monitor.usual_silence[column]
    return monitor.silence[column] > (max(QUIET * usual, LEAST_QUIET) if usual else FIRST_SILENCE)


def flag_sections(monitor: Monitor) -> list[slice]:
    """Where `write_flags` puts the quiet columns, the failing checks, the strayed states, and
    whether the track is contested, is agitated, or has just been lost, given up for a rival, or
    taken back."""
    ends = np.cumsum([0, len(monitor.silence), len(monitor.failing), len(monitor.strayed), 5])
    return [slice(*pair) for pair in pairwise(ends.tolist())]


@kernel
def write_flags(monitor: Monitor, history: History, number: int, flags: Flags) -> None:
    at, frames, frame = (
        len(monitor.silence),
        history.frames,
        frame_of(history.frames, history.newest),
    )
    origin, previous = history.origin[row_of(history, number)], frame_before(frames, frame)
    new, old = frames.leader[frame], frames.leader[previous]
    changed = new != old and frames.origin[frame] == CONTINUED
    older = (
        frames.tracks[previous, new, RIVAL_SAMPLES] > frames.tracks[previous, old, RIVAL_SAMPLES]
    )
    jumped = changed and not older and frames.tracks[previous, new, RIVAL_KIND] != RETURN
    for k in range(at):
        flags[k] = monitor.reports[k] > 0 and is_quiet(monitor, k)
    for failing in monitor.failing:
        flags[at], at = failing != 0, at + 1
    for strayed in monitor.strayed:
        flags[at], at = strayed, at + 1
    flags[at], flags[at + 1] = monitor.contested != 0, monitor.agitated != 0
    flags[at + 2], flags[at + 3], flags[at + 4] = origin == AFTER_FAILURE, jumped, changed and older


@kernel
def _compare_with_prior(monitor: Monitor, history: History, frame: int) -> None:
    frames, starting = history.frames, history.forward.starting
    mean = frames.mean[frame, heaviest_of(frames, frame)]
    age_the_prior(starting, frame)
    difference(frames.space, starting.along, mean, starting.mean)
    for k in range(len(monitor.strayed)):
        allowed = STRAYED**2 * starting.covariance[k, k]
        judged = starting.known[k] and allowed > 0 and not monitor.prior_is_void
        monitor.strayed[k] = judged and starting.along[k] ** 2 > allowed


@inline
def _note_estimate(monitor: Monitor, history: History, origin: int) -> None:
    frames, frame = history.frames, frame_of(history.frames, history.newest)
    if origin != CONTINUED:
        monitor.prior_is_void = origin != STARTED and (
            monitor.prior_is_void != 0 or origin == AFTER_RESET
        )
    if origin != CONTINUED or frames.run[frame] % PRIOR_EVERY == 0:
        _compare_with_prior(monitor, history, frame)
    leading = frames.tracks[frame, frames.leader[frame], TRACK_WEIGHT]
    monitor.contested = frames.troubled[frame] != 0 and leading < 1 - CONTENDER
    agitation = frames.tracks[frame, frames.leader[frame], AGITATION]
    monitor.agitated = frames.troubled[frame] != 0 and agitation > np.log(AGITATED)
    for k in range(len(monitor.failing)):
        monitor.failing[k] = frames.failing[frame, k]
        monitor.failed[k] += monitor.failing[k]


@inline
def _note_surprise(monitor: Monitor, sensor: int, surprise: float, drift_share: float) -> None:
    level = monitor.alarm_level[sensor] = accumulate(monitor.alarm_level[sensor], surprise)
    monitor.alarmed[sensor] = level == ALARM or (monitor.alarmed[sensor] and level > 0)
    monitor.fitted[sensor] += not monitor.alarmed[sensor]
    wild, errors = surprise**2 > monitor.gate_squared, monitor.errors
    for which, value in (
        (READINGS, 1.0),
        (WILD, 1.0 * wild),
        (SQUARED_SURPRISE, 0.0 if wild else surprise**2),
    ):
        errors[which, sensor] = errors[which, sensor] * (1 - 1 / MEMORY) + value
    change = drift_share - monitor.drift_share[sensor]
    monitor.drift_share[sensor] += change / errors[READINGS, sensor] if abs(change) <= 1 else 0.0


@kernel
def note_result(monitor: Monitor, history: History, number: int) -> None:
    row = row_of(history, number)
    if history.origin[row] != CONTINUED:
        count(monitor, GAPS, history.origin[row] == AFTER_GAP)
        count(monitor, FAILURES, history.origin[row] == AFTER_FAILURE)
    count(monitor, UNEVEN, history.uneven[row])
    _note_estimate(monitor, history, history.origin[row])
    for sensor in range(len(monitor.alarmed)):
        back = history.filed_back[sensor]
        surprise = history.surprise[row_of(history, number - back), sensor]
        if back >= 0 and not np.isnan(surprise):
            _note_surprise(monitor, sensor, surprise, history.forward.measuring.drift_share[sensor])
