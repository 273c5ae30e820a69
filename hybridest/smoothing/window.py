"""The sliding window: where a sample goes, and which estimates it releases."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.native.kernels import entry, kernel
from hybridest.native.record import Record
from hybridest.smoothing.bank import AFTER_FAILURE, AFTER_GAP, CONTINUED, STARTED, Bank
from hybridest.smoothing.beliefs import (
    begin_beliefs,
    report_event_chances,
    report_modes,
    step_beliefs,
)
from hybridest.smoothing.forward import advance, frame_before, frame_of, store_sample
from hybridest.smoothing.paths import Paths, begin_paths, report_states, step_paths
from hybridest.smoothing.rows import RESET_CHANCE
from hybridest.smoothing.settle import FAINT, Settler, settle_row

# Rows of Window.rows.
NOW, SMOOTHED, EVENT, SETTLING = range(4)
# Bits of what `push` returns.
ACCEPTED, HAS_SMOOTHED, HAS_EVENT = 1, 2, 4
# Entries of Window.counts.
COUNTS = ("samples", "reordered", "late", "gaps", "clock_resets", "failures")
SAMPLES, REORDERED, LATE, GAPS, CLOCK_RESETS, FAILURES = range(6)
# Rows of Window.health, by sensor: fading sums.
READINGS, WILD, SQUARED_SURPRISE = range(3)

# This many late samples in a row, each later than the last, mean that the clock was set back.
LATE_RUN = 5
HEALTH_MEMORY = 200
# Work done by `run`.
PUSH_SAMPLE, PUSH_TABLE, FLUSH, FILTER_TABLE, SMOOTH_TABLE = range(5)


class Window(Record):
    bank: Bank
    paths: Paths
    beliefs: Matrix
    settler: Settler
    lag: int
    event_lag: int
    late_run: int = 0
    last_late: float = 0.0
    sample: Vector
    rows: Matrix
    counts: Ints
    health: Matrix

    # For work on many samples at once.
    table: Matrix
    results: Matrix
    surprises: Matrix  # by sample: each sensor's, then the log-likelihood
    events: Matrix
    event_count: int = 0
    result_count: int = 0
    no_row: Vector


@kernel
def _place(window: Window, t: float) -> int:
    """The number that a sample at t should have, or -1 if the window has moved past it."""
    bank, frames = window.bank, window.bank.frames
    number = bank.newest + 1
    while number > 0 and t < frames.time[frame_of(bank, number - 1)]:
        number -= 1
        if bank.newest - number >= window.lag or frames.origin[frame_of(bank, number)] != CONTINUED:
            return -1
    return number


@kernel
def _tally(window: Window, frame: int) -> None:
    frames, health = window.bank.frames, window.health
    window.counts[GAPS] += frames.origin[frame] == AFTER_GAP
    window.counts[FAILURES] += frames.origin[frame] == AFTER_FAILURE
    for sensor in range(health.shape[1]):
        squared = frames.surprise[frame, sensor] ** 2
        if not np.isnan(squared):
            wild = squared > window.bank.gate_squared
            for row, value in (
                (READINGS, 1.0),
                (WILD, 1.0 * wild),
                (SQUARED_SURPRISE, 0.0 if wild else squared),
            ):
                health[row, sensor] = health[row, sensor] * (1 - 1 / HEALTH_MEMORY) + value


@kernel
def _admit(window: Window, sample: Vector) -> int:
    """Files the sample in time order and brings the frames up to date; returns its frame or -1."""
    bank, frames = window.bank, window.bank.frames
    window.counts[SAMPLES] += 1
    number = _place(window, sample[0])
    origin = STARTED if number == 0 else CONTINUED
    if number < 0:
        window.late_run = window.late_run + 1 if sample[0] >= window.last_late else 1
        window.last_late = sample[0]
        if window.late_run < LATE_RUN:
            window.counts[LATE] += 1
            return -1
        window.counts[CLOCK_RESETS] += 1
        number, origin = bank.newest + 1, STARTED
    window.late_run = 0
    window.counts[REORDERED] += number <= bank.newest
    bank.newest += 1
    for later in range(bank.newest, number, -1):
        frame, before = frame_of(bank, later), frame_of(bank, later - 1)
        frames.time[frame], frames.origin[frame] = frames.time[before], CONTINUED
        for k in range(frames.readings.shape[1]):
            frames.readings[frame, k] = frames.readings[before, k]
        for k in range(frames.given_inputs.shape[1]):
            frames.given_inputs[frame, k] = frames.given_inputs[before, k]
    own = frame_of(bank, number)
    store_sample(bank, own, sample, origin)
    for later in range(number, bank.newest + 1):
        advance(bank, frame_of(bank, later))
    _tally(window, own)
    return own


@kernel
def _release(window: Window) -> int:
    bank, paths, rows, beliefs = window.bank, window.paths, window.rows, window.beliefs
    newest = frame = frame_of(bank, bank.newest)
    begin_beliefs(bank, frame, beliefs[0])
    report_modes(bank, frame, beliefs[0], rows[NOW])
    report_states(bank, paths, frame, rows[NOW], False)
    if bank.newest < window.lag:
        return ACCEPTED
    settling = bank.newest >= window.event_lag
    oldest = window.event_lag if settling else window.lag
    for age in range(oldest):
        if age == window.lag:
            report_modes(bank, frame, beliefs[age & 1], rows[SMOOTHED])
        previous = frame_before(bank, frame)
        step_beliefs(bank, frame, previous, beliefs[age & 1], beliefs[1 - (age & 1)])
        frame = previous
    report_modes(bank, frame, beliefs[oldest & 1], rows[SETTLING])
    if oldest == window.lag:
        _copy_row(rows[SMOOTHED], rows[SETTLING])
    report_event_chances(bank, frame, beliefs[oldest & 1], rows[SETTLING])

    # The paths go past the lag only to size a jump.
    steps = oldest + 1 if settling and rows[SETTLING, RESET_CHANCE] > FAINT else window.lag
    frame = newest
    begin_paths(bank, paths, frame)
    for age in range(steps + 1):
        if age == window.lag > 0:
            report_states(bank, paths, frame, rows[SMOOTHED], True)
        if age < steps:
            previous = frame_before(bank, frame)
            step_paths(
                bank, paths, frame, previous, rows[SETTLING] if age == oldest else window.no_row
            )
            frame = previous
    if window.lag == 0:
        _copy_row(rows[SMOOTHED], rows[NOW])
    settled = settling and settle_row(window.settler, rows[SETTLING], False, rows[EVENT])
    return ACCEPTED | HAS_SMOOTHED | HAS_EVENT * settled


@kernel
def _smooth_back(window: Window, first: int, last: int, first_row: int) -> None:
    """Carries the backward pass over samples last-1..first."""
    bank, paths, belief = window.bank, window.paths, window.beliefs[0]
    for number in range(last - 1, first - 1, -1):
        frame, row = frame_of(bank, number), window.results[first_row + number - first]
        report_modes(bank, frame, belief, row)
        report_event_chances(bank, frame, belief, row)
        report_states(bank, paths, frame, row, True)
        step_paths(bank, paths, frame, frame_before(bank, frame), row)
        step_beliefs(bank, frame, frame_before(bank, frame), belief, window.beliefs[1])
        _copy_row(belief, window.beliefs[1])


@kernel
def _copy_row(out: Vector, row: Vector) -> None:
    for k in range(min(len(out), len(row))):
        out[k] = row[k]


@kernel
def _note_fit(window: Window, frame: int, position: int) -> None:
    _copy_row(window.surprises[position], window.bank.frames.surprise[frame])
    window.surprises[position, len(window.bank.predicted)] = window.bank.frames.log_likelihood[
        frame
    ]


@entry
def run(window: Window, work: int, first: int, last: int) -> int:
    """The one way in from Python: each entry point would hold its own copy of the whole solver.

    PUSH_SAMPLE takes `window.sample`. PUSH_TABLE takes rows first..last-1 of the table in the same
    way. FILTER_TABLE runs only the forward pass over them, taking a step back in time as a new
    start. SMOOTH_TABLE carries the backward pass over samples last-1..first, into those rows of
    the results; FLUSH does so from the newest frame, into the first rows.
    """
    bank, outcome = window.bank, 0
    if work in (FLUSH, SMOOTH_TABLE):
        if work == FLUSH or last == len(window.table):
            begin_beliefs(bank, frame_of(bank, last - 1), window.beliefs[0])
            begin_paths(bank, window.paths, frame_of(bank, last - 1))
        _smooth_back(window, first, last, 0 if work == FLUSH else first)
        return outcome
    for position in range(first, last):
        sample = window.sample if work == PUSH_SAMPLE else window.table[position]
        if work == FILTER_TABLE:
            bank.newest = position - 1
            window.late_run, window.last_late = LATE_RUN, -np.inf
        frame = _admit(window, sample)
        if frame >= 0 and work != PUSH_SAMPLE:
            _note_fit(window, frame, position)
        if frame < 0 or work == FILTER_TABLE:
            continue
        outcome = _release(window)
        if work == PUSH_TABLE and outcome & HAS_SMOOTHED:
            _copy_row(window.results[window.result_count], window.rows[SMOOTHED])
            window.result_count += 1
        if work == PUSH_TABLE and outcome & HAS_EVENT:
            _copy_row(window.events[window.event_count], window.rows[EVENT])
            window.event_count += 1
    return outcome
