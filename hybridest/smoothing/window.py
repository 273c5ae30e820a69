"""The sliding window: where a sample goes, and which estimates it releases."""

import numpy as np

from hybridest import limits
from hybridest.arrays import Ints, Matrix, Vector, aligned
from hybridest.dynamics.events import EVENT_JUMP
from hybridest.dynamics.system import System, compile_system
from hybridest.errors import quote, require
from hybridest.model.model import Model, statistics_of
from hybridest.native.kernels import entry, kernel, prepare
from hybridest.native.record import Record
from hybridest.smoothing.backward.events import FAINT, Settler, new_settler, settle_row, settle_rows
from hybridest.smoothing.backward.modes import (
    begin_beliefs,
    report_event_chances,
    report_modes,
    step_beliefs,
)
from hybridest.smoothing.backward.rows import RESET_CHANCE, row_width
from hybridest.smoothing.backward.states import (
    Trails,
    begin_trails,
    new_trails,
    report_states,
    step_trails,
)
from hybridest.smoothing.forward.advance import Forward, advance, new_forward, store_sample
from hybridest.smoothing.frames import (
    AFTER_FAILURE,
    AFTER_GAP,
    CONTINUED,
    STARTED,
    Frames,
    frame_before,
    frame_of,
    new_frames,
)
from hybridest.smoothing.options import SmootherOptions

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
# An event needs some samples after it before it can be told from noise, however short the lag.
LEAST_EVENT_LAG = 20
WHOLE_LOG_BLOCK = 512
# Work done by `run`.
PUSH_SAMPLE, PUSH_TABLE, FLUSH, FILTER_TABLE, SMOOTH_TABLE = range(5)


class Window(Record):
    system: System
    frames: Frames
    forward: Forward
    trails: Trails
    belief: Vector
    earlier_belief: Vector
    settler: Settler
    newest: int = -1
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
    frames = window.frames
    number = window.newest + 1
    while number > 0 and t < frames.time[frame_of(frames, number - 1)]:
        number -= 1
        if (
            window.newest - number >= window.lag
            or frames.origin[frame_of(frames, number)] != CONTINUED
        ):
            return -1
    return number


@kernel
def _tally(window: Window, frame: int) -> None:
    frames, health = window.frames, window.health
    window.counts[GAPS] += frames.origin[frame] == AFTER_GAP
    window.counts[FAILURES] += frames.origin[frame] == AFTER_FAILURE
    for sensor in range(health.shape[1]):
        squared = frames.surprise[frame, sensor] ** 2
        if not np.isnan(squared):
            wild = squared > window.forward.measuring.gate_squared
            for row, value in (
                (READINGS, 1.0),
                (WILD, 1.0 * wild),
                (SQUARED_SURPRISE, 0.0 if wild else squared),
            ):
                health[row, sensor] = health[row, sensor] * (1 - 1 / HEALTH_MEMORY) + value


@kernel
def _admit(window: Window, sample: Vector) -> int:
    """Files the sample in time order and brings the frames up to date; returns its frame or -1."""
    frames = window.frames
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
        number, origin = window.newest + 1, STARTED
    window.late_run = 0
    window.counts[REORDERED] += number <= window.newest
    window.newest += 1
    for later in range(window.newest, number, -1):
        frame, before = frame_of(frames, later), frame_of(frames, later - 1)
        frames.time[frame], frames.origin[frame] = frames.time[before], CONTINUED
        for k in range(frames.readings.shape[1]):
            frames.readings[frame, k] = frames.readings[before, k]
        for k in range(frames.given_inputs.shape[1]):
            frames.given_inputs[frame, k] = frames.given_inputs[before, k]
    own = frame_of(frames, number)
    store_sample(frames, own, sample, origin)
    for later in range(number, window.newest + 1):
        advance(window.forward, frame_of(frames, later))
    _tally(window, own)
    return own


@kernel
def _release(window: Window) -> int:
    frames, trails, rows, modes = window.frames, window.trails, window.rows, window.system.modes
    belief, earlier = window.belief, window.earlier_belief
    newest = frame = frame_of(frames, window.newest)
    begin_beliefs(frames, frame, belief)
    report_modes(frames, modes, frame, belief, rows[NOW])
    report_states(trails, frame, rows[NOW], False)
    if window.newest < window.lag:
        return ACCEPTED
    settling = window.newest >= window.event_lag
    oldest = window.event_lag if settling else window.lag
    for age in range(oldest):
        if age == window.lag:
            report_modes(frames, modes, frame, belief, rows[SMOOTHED])
        previous = frame_before(frames, frame)
        step_beliefs(frames, frame, previous, belief, earlier)
        frame, belief, earlier = previous, earlier, belief
    report_modes(frames, modes, frame, belief, rows[SETTLING])
    if oldest == window.lag:
        _copy_row(rows[SMOOTHED], rows[SETTLING])
    report_event_chances(frames, frame, belief, rows[SETTLING])

    # The trails go past the lag only to size a jump.
    steps = oldest + 1 if settling and rows[SETTLING, RESET_CHANCE] > FAINT else window.lag
    frame = newest
    begin_trails(trails, frame)
    for age in range(steps + 1):
        if age == window.lag > 0:
            report_states(trails, frame, rows[SMOOTHED], True)
        if age < steps:
            previous = frame_before(frames, frame)
            step_trails(trails, frame, previous, rows[SETTLING] if age == oldest else window.no_row)
            frame = previous
    if window.lag == 0:
        _copy_row(rows[SMOOTHED], rows[NOW])
    settled = settling and settle_row(window.settler, rows[SETTLING], False, rows[EVENT])
    return ACCEPTED | HAS_SMOOTHED | HAS_EVENT * settled


@kernel
def _smooth_back(window: Window, first: int, last: int, first_row: int) -> None:
    """Carries the backward pass over samples last-1..first."""
    frames, trails, belief = window.frames, window.trails, window.belief
    modes = window.system.modes
    for number in range(last - 1, first - 1, -1):
        frame, row = frame_of(frames, number), window.results[first_row + number - first]
        report_modes(frames, modes, frame, belief, row)
        report_event_chances(frames, frame, belief, row)
        report_states(trails, frame, row, True)
        step_trails(trails, frame, frame_before(frames, frame), row)
        step_beliefs(frames, frame, frame_before(frames, frame), belief, window.earlier_belief)
        _copy_row(belief, window.earlier_belief)


@kernel
def _copy_row(out: Vector, row: Vector) -> None:
    for k in range(min(len(out), len(row))):
        out[k] = row[k]


@kernel
def _note_fit(window: Window, frame: int, position: int) -> None:
    _copy_row(window.surprises[position], window.frames.surprise[frame])
    window.surprises[position, window.system.sensors] = window.frames.log_likelihood[frame]


@entry
def run(window: Window, work: int, first: int, last: int) -> int:
    """The one way in from Python: each entry point would hold its own copy of the whole solver.

    PUSH_SAMPLE takes `window.sample`. PUSH_TABLE takes rows first..last-1 of the table in the same
    way. FILTER_TABLE runs only the forward pass over them, taking a step back in time as a new
    start. SMOOTH_TABLE carries the backward pass over samples last-1..first, into those rows of
    the results; FLUSH does so from the newest frame, into the first rows.
    """
    frames, outcome = window.frames, 0
    if work in (FLUSH, SMOOTH_TABLE):
        if work == FLUSH or last == len(window.table):
            begin_beliefs(frames, frame_of(frames, last - 1), window.belief)
            begin_trails(window.trails, frame_of(frames, last - 1))
        _smooth_back(window, first, last, 0 if work == FLUSH else first)
        return outcome
    for position in range(first, last):
        sample = window.sample if work == PUSH_SAMPLE else window.table[position]
        if work == FILTER_TABLE:
            window.newest = position - 1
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


def new_window(model: Model, lag: int | None, options: SmootherOptions) -> Window:
    """With no lag, a window for whole logs, which are worked on a block at a time.

    It compiles whatever is not cached.
    """
    require(
        lag is None or (isinstance(lag, int | np.integer) and 0 <= lag <= limits.LAG),
        f"lag must be a whole number of samples from 0 to {limits.LAG:,}, not {quote(lag)}",
    )
    event_lag = max(lag or 0, LEAST_EVENT_LAG)
    depth = WHOLE_LOG_BLOCK + 1 if lag is None else event_lag + 2
    system = compile_system(model)
    frames = new_frames(system, options.hypotheses, depth, shrink=lag is None)
    forward = new_forward(system, frames, statistics_of(model), options)
    sensors, nothing = len(model.measurements), np.zeros((0, 0))
    window = Window(
        system=system,
        frames=frames,
        forward=forward,
        trails=new_trails(system, frames, forward.predicting.routes, 0.02 if lag is None else 0.1),
        belief=aligned(frames.ancestry.shape[1]),
        earlier_belief=aligned(frames.ancestry.shape[1]),
        settler=new_settler(len(model.modes), len(model.states)),
        lag=lag or 0,
        event_lag=event_lag,
        sample=np.zeros(1 + sensors + len(model.inputs)),
        rows=np.zeros((4, row_width(system.modes, system.states))),
        counts=np.zeros(len(COUNTS), np.int64),
        health=np.zeros((3, sensors)),
        table=nothing,
        results=nothing,
        surprises=nothing,
        events=nothing,
        no_row=np.zeros(0),
    )
    prepare(run, window, 0, 0, 0)
    prepare(settle_rows, window.settler, window.rows, window.rows)
    return window


def flush(window: Window) -> tuple[Matrix, Matrix]:
    """The rows and the events that the window still holds."""
    last = window.newest + 1
    first = max(last - window.event_lag, 0)
    rows = window.results = np.zeros((last - first, window.rows.shape[1]))
    events = np.zeros((len(rows), EVENT_JUMP + window.system.states))
    if last:
        run(window, FLUSH, first, last)
    return rows[max(len(rows) - window.lag, 0) :], events[
        : settle_rows(window.settler, rows, events)
    ]
