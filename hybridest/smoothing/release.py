"""Running the backward pass over the ring of frames, into rows of results."""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector
from hybridest.dynamics.system import System
from hybridest.native.kernels import kernel
from hybridest.native.matrices import (
    copy,
)
from hybridest.native.record import Record
from hybridest.smoothing.backward.events import FAINT, Settler, new_settler, settle_row
from hybridest.smoothing.backward.modes import (
    begin_beliefs,
    report_event_chances,
    report_modes,
    step_beliefs,
)
from hybridest.smoothing.backward.report import Reporting, new_reporting, report_states
from hybridest.smoothing.backward.rows import HEAD, RESET_CHANCE, row_width
from hybridest.smoothing.backward.states import Trails, begin_trails, new_trails, step_trails
from hybridest.smoothing.forward.reset import reset_frame
from hybridest.smoothing.frames import (
    UNKNOWN,
    Frames,
    frame_before,
    frame_of,
)
from hybridest.smoothing.history import (
    History,
    apply_order,
    row_of,
)
from hybridest.smoothing.opening import Opening

# Rows of Releasing.rows.
NOW, SMOOTHED, EVENT, SETTLING = range(4)


class Releasing(Record):
    system: System
    frames: Frames
    history: History
    opening: Opening
    trails: Trails
    reporting: Reporting
    settler: Settler
    rows: Matrix
    belief: Vector
    earlier_belief: Vector
    no_row: Vector


def new_releasing(opening: Opening, quantum: float) -> Releasing:
    system, history, frames = opening.system, opening.history, opening.history.frames
    trails = new_trails(system, frames, history.forward.predicting.routes, quantum)
    return Releasing.with_scratch(
        frames.ancestry.shape[1],
        system=system,
        frames=frames,
        history=history,
        opening=opening,
        trails=trails,
        reporting=new_reporting(trails),
        settler=new_settler(system.modes, system.states),
        rows=np.zeros((4, row_width(system.modes, system.states))),
        no_row=np.zeros(0),
    )


@kernel
def copy_row(out: Vector, row: Vector) -> None:
    for k in range(min(len(out), len(row))):
        out[k] = row[k]


@kernel
def _report(releasing: Releasing, number: int, frame: int, row: Vector, smoothed: bool) -> None:
    """While the opening samples have two solutions, the deviations reach from one to the other."""
    system, opening, reporting = releasing.system, releasing.opening, releasing.reporting
    report_states(reporting, frame, row, smoothed)
    for k in range(system.states if opening.ambiguous and number >= opening.anchor else 0):
        at = HEAD + system.modes + system.states + k
        row[at] = min(np.hypot(row[at], opening.ambiguity[k]), UNKNOWN)
        reporting.covariance[k, k] += opening.ambiguity[k] ** 2


@kernel
def latest_frame(releasing: Releasing) -> int:
    """The newest frame, or a spare one if a reset has been asked for since."""
    history, frame = releasing.history, frame_of(releasing.frames, releasing.history.newest)
    pending = history.latest_order != history.order[row_of(history, history.newest)]
    if pending and apply_order(history, history.latest_order):
        return reset_frame(history.forward.resetting, frame)
    return frame


@kernel
def report_filtered(releasing: Releasing, frame: int, row: Vector) -> None:
    begin_beliefs(releasing.frames, frame, releasing.belief)
    report_modes(releasing.frames, releasing.system.modes, frame, releasing.belief, row)
    _report(releasing, releasing.history.newest, frame, row, False)


@kernel
def look_back(releasing: Releasing, lag: int, event_lag: int) -> bool:
    """Fills the SMOOTHED row, `lag` samples back. Unless `event_lag` is negative, takes the row
    that far back to the settler, and returns whether that filled the EVENT row."""
    frames, trails, rows = releasing.frames, releasing.trails, releasing.rows
    belief, earlier, modes = releasing.belief, releasing.earlier_belief, releasing.system.modes
    number, oldest = releasing.history.newest, max(lag, event_lag)
    newest = frame = frame_of(frames, number)
    begin_beliefs(frames, frame, belief)
    for age in range(oldest + 1):
        if age == lag:
            report_modes(frames, modes, frame, belief, rows[SMOOTHED])
        if age < oldest:
            previous = frame_before(frames, frame)
            step_beliefs(frames, frame, previous, belief, earlier)
            frame, belief, earlier = previous, earlier, belief
    settling = event_lag >= 0
    if settling:
        report_modes(frames, modes, frame, belief, rows[SETTLING])
        report_event_chances(frames, frame, belief, rows[SETTLING])

    # The trails go past the lag only to size a jump.
    steps = oldest + 1 if settling and rows[SETTLING, RESET_CHANCE] > FAINT else lag
    frame = newest
    if steps:
        begin_trails(trails, frame)
    for age in range(steps + 1):
        if age == lag > 0:
            _report(releasing, number - lag, frame, rows[SMOOTHED], True)
        if age < steps:
            previous = frame_before(frames, frame)
            step_trails(
                trails, frame, previous, rows[SETTLING] if age == oldest else releasing.no_row
            )
            frame = previous
    if lag == 0:
        copy_row(rows[SMOOTHED], rows[NOW])
    return settling and settle_row(releasing.settler, rows[SETTLING], False, rows[EVENT])


@kernel
def smooth_back(
    releasing: Releasing, first: int, last: int, results: Matrix, covariances: Array3
) -> None:
    """Carries the backward pass over samples last-1..first, into the first rows of the results."""
    frames, trails, belief = releasing.frames, releasing.trails, releasing.belief
    if last > releasing.history.newest:
        begin_beliefs(frames, frame_of(frames, last - 1), belief)
        begin_trails(trails, frame_of(frames, last - 1))
    for number in range(last - 1, first - 1, -1):
        frame, row = frame_of(frames, number), results[number - first]
        report_modes(frames, releasing.system.modes, frame, belief, row)
        report_event_chances(frames, frame, belief, row)
        _report(releasing, number, frame, row, True)
        if len(covariances):
            copy(covariances[number - first], releasing.reporting.covariance)
        step_trails(trails, frame, frame_before(frames, frame), row)
        step_beliefs(frames, frame, frame_before(frames, frame), belief, releasing.earlier_belief)
        copy_row(belief, releasing.earlier_belief)
