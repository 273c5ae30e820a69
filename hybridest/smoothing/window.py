"""The sliding window: where a sample goes, and which estimates it releases."""

from collections.abc import Callable

import numpy as np

from hybridest import limits
from hybridest.arrays import Array3, FlagMatrix, Matrix, Vector
from hybridest.clock import CONFIRMS, LEAST_SLACK, NEW_CLOCK, WAITS, Clock
from hybridest.clock import LATE as LATE_STAMP
from hybridest.dynamics.system import System, compile_system
from hybridest.errors import quote, require
from hybridest.model.model import Model, equations_of
from hybridest.native.kernels import entry, kernel, prepare, small_entry
from hybridest.native.matrices import (
    copy,
)
from hybridest.native.record import Record, promise_small
from hybridest.smoothing.backward.events import settle_rows
from hybridest.smoothing.delays import backdate, file_with_its_stamp
from hybridest.smoothing.forward.advance import new_forward
from hybridest.smoothing.forward.coast import coast
from hybridest.smoothing.frames import (
    new_frames,
)
from hybridest.smoothing.history import (
    History,
    apply_order,
    compute,
    forget,
    insert,
    new_history,
    place,
    row_of,
)
from hybridest.smoothing.monitor import (
    CLOCK_RESETS,
    LATE,
    REORDERED,
    STRAY,
    UNEVEN,
    Monitor,
    count,
    new_monitor,
    note_arrival,
    note_result,
    write_flags,
)
from hybridest.smoothing.opening import (
    OPENING_ROWS,
    Opening,
    needs_opening,
    new_opening,
    revise_opening,
)
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.release import (
    NOW,
    SMOOTHED,
    Releasing,
    copy_row,
    latest_frame,
    look_back,
    new_releasing,
    note_change,
    report_filtered,
    smooth_back,
)
from hybridest.smoothing.stamps import CompiledClock, judge, new_clock, source_of

# Bits of what a push returns. With AGAIN, it took the sample that waited, and not yet this one.
ACCEPTED, HAS_SMOOTHED, HAS_EVENT, WAITING, AGAIN, FIRST_UNEVEN = 1, 2, 4, 8, 16, 32
# Work done by `run`.
PUSH_SAMPLE, PUSH_WAITING, PUSH_TABLE, FILTER_TABLE, REFILTER, SMOOTH, FORECAST = range(7)

# An event needs some samples after it before it can be told from noise, however short the lag.
LEAST_EVENT_LAG = 20
WHOLE_LOG_BLOCK = 512


class Window(Record):
    system: System
    history: History
    opening: Opening
    releasing: Releasing
    monitor: Monitor
    clock: CompiledClock
    small: int = 0  # it has the solver whose sizes are constants
    lag: int
    event_lag: int
    sample: Vector
    waiting: Vector  # the sample whose stamp is not yet confirmed
    early: int = 0  # the next smoothed row went out while a sample waited
    pushed_again: int = 0

    # For work on many samples at once.
    table: Matrix
    results: Matrix
    covariances: Array3
    events: Matrix
    event_count: int = 0
    result_count: int = 0
    # By sample, in the order they were used.
    surprises: Matrix
    log_likelihoods: Vector
    excuses: Vector
    flags: FlagMatrix  # see monitor.py


@kernel
def _admit(window: Window, number: int, sample: Vector, starts: bool) -> None:
    """Files the sample under this number, and brings the frames up to date."""
    history = window.history
    count(window.monitor, REORDERED, number <= history.newest)
    count(window.monitor, CLOCK_RESETS, starts)
    if starts:  # what it took to see the new clock was not late
        window.monitor.recent[LATE] = 0.0
    insert(history, number, sample, starts)
    first = number
    if len(window.system.sensing.delay):
        first, lost = backdate(history, number)
        count(window.monitor, LATE, lost)
    if len(window.system.inputs):
        first = min(first, file_with_its_stamp(history, number))
    history.changed_from = first
    compute(history, first, history.newest + 1)
    if window.opening.needed:
        revise_opening(window.opening, number, first)
    note_result(window.monitor, history, number)
    note_change(window.releasing, history.changed_from)
    if len(window.log_likelihoods):
        write_flags(window.monitor, history, number, window.flags[history.newest])
        oldest = max(history.newest + 1 - len(history.order), history.changed_from)
        for changed in range(oldest, history.newest + 1):
            copy_row(window.surprises[changed], history.surprise[row_of(history, changed)])
            window.log_likelihoods[changed] = history.log_likelihood[row_of(history, changed)]
            window.excuses[changed] = history.excuse[row_of(history, changed)]


@kernel
def _release(window: Window, number: int) -> int:
    """Once sample `number` is in. One that went in front of rows already released gets no row."""
    releasing, newest = window.releasing, window.history.newest
    report_filtered(releasing, latest_frame(releasing), releasing.rows[NOW])
    due = newest >= window.lag and number >= newest - window.lag + window.early
    smoothed, window.early = due and not window.early, 0 if due else window.early
    settling = number >= newest - window.event_lag >= 0
    if not (smoothed or settling):
        return ACCEPTED
    settled = look_back(releasing, window.lag, window.event_lag if settling else -1)
    return ACCEPTED | HAS_SMOOTHED * smoothed | HAS_EVENT * settled


@kernel
def _keep_waiting(window: Window, sample: Vector) -> int:
    """The row that the sample would have released goes out without it, so that a pause does not
    leave two rows for one later step."""
    releasing, lag = window.releasing, window.lag - 1
    copy_row(window.waiting, sample)
    report_filtered(releasing, latest_frame(releasing), releasing.rows[NOW])
    if window.early or not 0 <= lag <= window.history.newest:
        return ACCEPTED | WAITING
    window.early = 1
    look_back(releasing, lag, -1)
    return ACCEPTED | WAITING | HAS_SMOOTHED


@kernel
def _push(window: Window, sample: Vector, ended: bool) -> int:
    """With `ended`, there is no sample, and one that waits is taken unless others came after it."""
    history, clock, monitor = window.history, window.clock, window.monitor
    if not (window.pushed_again or ended):
        note_arrival(monitor, sample)
    elif ended and clock.waited:
        count(monitor, STRAY, 1)
        return 0
    t, strays = clock.waiting if ended else sample[0], clock.strays
    verdict = judge(clock, t, source_of(sample, window.system.sensors))
    count(monitor, STRAY, clock.strays - strays)
    window.pushed_again = verdict == CONFIRMS and not ended
    if verdict == WAITS:
        return _keep_waiting(window, sample)
    number = place(history, t) if verdict == LATE_STAMP else history.newest + 1
    if number < 0:
        count(monitor, LATE, 1)
        report_filtered(
            window.releasing, latest_frame(window.releasing), window.releasing.rows[NOW]
        )
        return 0
    even = monitor.counts[UNEVEN] == 0
    _admit(window, number, window.waiting if verdict == CONFIRMS else sample, verdict == NEW_CLOCK)
    first_uneven = even and monitor.counts[UNEVEN] > 0
    return _release(window, number) | AGAIN * window.pushed_again | FIRST_UNEVEN * first_uneven


@kernel
def _forecast(window: Window, t: float, steps: int) -> None:
    """Into the SMOOTHED row, by empty samples through spare frames."""
    history, releasing = window.history, window.releasing
    apply_order(history, history.latest_order)
    frame = coast(history.forward, latest_frame(releasing), history.blank, t, steps, False)
    report_filtered(releasing, frame, releasing.rows[SMOOTHED])


@kernel
def _keep_rows(window: Window, outcome: int) -> None:
    if outcome & HAS_SMOOTHED:
        copy_row(window.results[window.result_count], window.releasing.rows[SMOOTHED])
        if len(window.covariances):
            copy(
                window.covariances[window.result_count],
                window.releasing.reporting.publishing.covariance,
            )
        window.result_count += 1
    for k in range(window.releasing.event_count if outcome & HAS_EVENT else 0):
        copy_row(window.events[window.event_count], window.releasing.events[k])
        window.event_count += 1


def _run(window: Window, work: int, first: int, last: int) -> int:
    """The one way in from Python: each entry point would hold its own copy of the whole solver.

    PUSH_SAMPLE takes `window.sample`, and PUSH_WAITING the sample that waits. PUSH_TABLE takes rows
    first..last-1 of the table in the same way. FILTER_TABLE runs only the forward pass over them,
    taking a step back in time as a new clock. REFILTER computes samples first..last-1 again, and
    SMOOTH carries the backward pass over them, into the first rows of the results. FORECAST goes
    to the time of `window.sample` in `last` steps.
    """
    history, outcome = window.history, 0
    if work in (PUSH_SAMPLE, PUSH_WAITING):
        outcome = _push(window, window.sample, work == PUSH_WAITING)
        if len(window.events):
            _keep_rows(window, outcome)
    elif work == REFILTER:
        compute(history, first, last)
    elif work == SMOOTH:
        smooth_back(window.releasing, first, last, window.results, window.covariances)
    elif work == FORECAST:
        _forecast(window, window.sample[0], last)
    for position in range(first, last if work in (PUSH_TABLE, FILTER_TABLE) else first):
        sample, outcome = window.table[position], AGAIN
        if work == FILTER_TABLE:
            note_arrival(window.monitor, sample)
            set_back = position > 0 and sample[0] < window.table[position - 1, 0]
            _admit(window, position, sample, set_back)
        while work == PUSH_TABLE and outcome & AGAIN:
            outcome = _push(window, sample, False)
            _keep_rows(window, outcome)
    return outcome


_GENERAL, _SMALL = entry(_run), small_entry(_run)


def solver_of(window: Window) -> Callable[[Window, int, int, int], int]:
    return _SMALL if window.small else _GENERAL


def run(window: Window, work: int, first: int, last: int) -> int:
    return solver_of(window)(window, work, first, last)


def new_window(
    model: Model, lag: int | None, options: SmootherOptions | None, rows: int = 0
) -> Window:
    """With no lag, a window for a whole log of so many rows, which is worked on a block at a time.

    It compiles whatever is not cached.
    """
    require(isinstance(model, Model), f"the model must be a Model, not {type(model).__name__}")
    require(isinstance(options, SmootherOptions | None), "options must be a SmootherOptions")
    require(
        lag is None
        or (
            isinstance(lag, int | np.integer)
            and not isinstance(lag, np.timedelta64)
            and 0 <= lag <= limits.LAG
        ),
        f"lag must be a whole number of samples from 0 to {limits.LAG:,}, not {quote(lag)}",
    )
    options, system = options or SmootherOptions(), compile_system(model)
    event_lag, reach = max(lag or 0, LEAST_EVENT_LAG), max(lag or 0, int(options.history))
    depth = WHOLE_LOG_BLOCK + 1 if lag is None else event_lag + 2
    frames = new_frames(system, int(options.hypotheses), depth, shrink=lag is None)
    forward = new_forward(model, system, frames, options)
    if lag is None:
        history = new_history(forward, 0, rows, rows + 1, frames.depth - 1, 2)
    else:
        spacing = max(reach // 16, 16)
        rows = max(reach, event_lag) + OPENING_ROWS * needs_opening(system) + spacing + 4
        history = new_history(forward, reach, reach, rows, spacing, 2 * rows)
    opening, nothing = new_opening(history), np.zeros((0, 0))
    clock = Clock(slack=max(lag or 0, LEAST_SLACK), max_ahead=options.max_ahead or 0.0)
    window = Window.with_scratch(
        1 + system.sensors + len(system.inputs),
        system=system,
        history=history,
        opening=opening,
        releasing=new_releasing(opening, equations_of(model), lag),
        monitor=new_monitor(system, options.gate),
        clock=new_clock(clock),
        lag=lag or 0,
        event_lag=event_lag,
        table=nothing,
        results=nothing,
        covariances=np.zeros((0, 0, 0)),
        events=nothing,
        surprises=nothing,
        log_likelihoods=np.zeros(0),
        excuses=np.zeros(0),
        flags=np.zeros((0, 0), bool),
    )
    window.small = promise_small(window)
    prepare(solver_of(window), window, 0, 0, 0)
    settle_rows(window.releasing.settling, nothing)
    return window


def begin_stream(window: Window) -> None:
    forget(window.history)
    window.clock.leader = window.clock.waiting_source = window.early = window.pushed_again = 0
    window.opening.anchor, window.opening.ambiguous, window.opening.unsettled = -1, 0, 0


def flush(window: Window) -> tuple[Matrix, Array3, Matrix]:
    """The rows, their covariances if any are wanted, and the events that the window still holds."""
    releasing, last = window.releasing, window.history.newest + 1
    first, size = max(last - window.event_lag, 0), len(releasing.reporting.publishing.covariance)
    rows = window.results = np.zeros((last - first, releasing.rows.shape[1]))
    covariances = window.covariances = np.zeros((len(rows) * releasing.reporting.full, size, size))
    if last:
        run(window, SMOOTH, first, last)
    unreleased = slice(max(len(rows) - window.lag + window.early, 0), None)
    return rows[unreleased], covariances[unreleased], settle_rows(releasing.settling, rows)
