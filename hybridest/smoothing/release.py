"""Running the backward pass over the ring of frames, into rows of results."""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector
from hybridest.dynamics.system import System
from hybridest.model.equations import Equations
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    copy,
)
from hybridest.native.record import Record
from hybridest.smoothing.backward.events import (
    FAINT,
    Settling,
    new_settling,
    room_for_events,
    settle_all,
)
from hybridest.smoothing.backward.leaps import (
    Leaps,
    forget_stale_leaps,
    leap,
    longest_leap,
    new_leaps,
)
from hybridest.smoothing.backward.lineage import Lineage, carry_beliefs, extend_lineage, new_lineage
from hybridest.smoothing.backward.modes import (
    begin_beliefs,
    report_event_chances,
    report_modes,
    step_beliefs,
)
from hybridest.smoothing.backward.parts import (
    PartBeliefs,
    begin_part_beliefs,
    new_part_beliefs,
    report_parts,
    step_part_beliefs,
)
from hybridest.smoothing.backward.publish import new_publishing
from hybridest.smoothing.backward.report import Reporting, mix_states, new_reporting, report_states
from hybridest.smoothing.backward.rows import RESET_CHANCE, part_sections
from hybridest.smoothing.backward.states import Trails, begin_trails, new_trails, step_trails
from hybridest.smoothing.forward.reset import reset_frame
from hybridest.smoothing.frames import (
    Frames,
    back_from,
    frame_before,
    frame_of,
)
from hybridest.smoothing.history import (
    History,
    apply_order,
    row_of,
)
from hybridest.smoothing.opening import Opening
from hybridest.smoothing.part_hindsight import (
    PartHindsight,
    condition_on_part_modes,
    new_part_hindsight,
)

# Rows of Releasing.rows.
NOW, SMOOTHED, SETTLING = range(3)
# Up to this lag, the newest and faintest stories still make a difference to the estimate.
HINDSIGHT_KEPT, MOST_YOUNG = 20, 15


class Releasing(Record):
    system: System
    frames: Frames
    history: History
    opening: Opening
    trails: Trails
    leaps: Leaps
    lineage: Lineage
    reporting: Reporting
    settling: Settling
    part_beliefs: PartBeliefs
    part_hindsight: PartHindsight
    rows: Matrix
    events: Matrix  # those that the latest sample settled
    event_count: int = 0
    young: int  # see begin_trails
    belief: Vector
    no_row: Vector


def new_releasing(opening: Opening, equations: Equations, lag: int | None) -> Releasing:
    system, history, frames = opening.system, opening.history, opening.history.frames
    trails = new_trails(system, frames, history.forward.predicting.routes, lag)
    history.forward.measuring.turns.for_hindsight = lag != 0
    sections = part_sections(system, len(equations.published))
    reporting = new_reporting(trails, new_publishing(system, equations), opening.ambiguity)
    return Releasing.with_scratch(
        frames.ancestry.shape[1],
        system=system,
        frames=frames,
        history=history,
        opening=opening,
        trails=trails,
        leaps=new_leaps(trails, lag or 0),
        lineage=new_lineage(frames, 0 if lag is None else frames.depth - 2),
        reporting=reporting,
        part_hindsight=new_part_hindsight(history.forward.measuring.turns.memory, reporting),
        settling=new_settling(system, sections),
        part_beliefs=new_part_beliefs(system.parts, frames, sections),
        rows=np.zeros((3, sections[-1] + system.states)),
        events=room_for_events(system, 1),
        young=min(max((lag or 0) - HINDSIGHT_KEPT, 0) // 2, MOST_YOUNG),
        no_row=np.zeros(0),
    )


@kernel
def copy_row(out: Vector, row: Vector) -> None:
    for k in range(min(len(out), len(row))):
        out[k] = row[k]


@inline
def _report(releasing: Releasing, number: int, frame: int, row: Vector, smoothed: bool) -> None:
    """While the opening samples have two solutions, the deviations reach from one to the other."""
    opening, reporting = releasing.opening, releasing.reporting
    reporting.ambiguous = opening.ambiguous != 0 and number >= opening.anchor
    row_number = row_of(releasing.history, number)
    reporting.guided = releasing.history.guided[row_number]
    if reporting.guided:
        copy(reporting.lead, releasing.history.lead[row_number])
    mix_states(reporting, frame, smoothed)
    if smoothed:
        condition_on_part_modes(releasing.part_hindsight, frame)
    report_states(reporting, frame, row)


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
    if releasing.system.parts.count:
        begin_part_beliefs(releasing.part_beliefs, frame)
        report_parts(releasing.part_beliefs, frame, row)
    _report(releasing, releasing.history.newest, frame, row, False)


@kernel
def _look_back_at_parts(releasing: Releasing, lag: int, event_lag: int) -> None:
    frames, beliefs = releasing.frames, releasing.part_beliefs
    frame, oldest = frame_of(frames, releasing.history.newest), max(lag, event_lag)
    begin_part_beliefs(beliefs, frame)
    for age in range(oldest + 1):
        if age == lag:
            report_parts(beliefs, frame, releasing.rows[SMOOTHED])
            copy_row(releasing.part_hindsight.belief, beliefs.belief)
        if age == event_lag:
            report_parts(beliefs, frame, releasing.rows[SETTLING])
        step_part_beliefs(beliefs, frame, frame_before(frames, frame))
        frame = frame_before(frames, frame)


@kernel
def _leap_back(releasing: Releasing, lag: int) -> None:
    """Takes the trails `lag` samples back."""
    frames, number = releasing.frames, releasing.history.newest
    forget_stale_leaps(releasing.leaps, number)
    frame = frame_of(frames, number)
    while lag:
        length = leap(releasing.leaps, frame, longest_leap(frames, number, lag))
        previous = back_from(frames, frame, max(length, 1))
        if not length:
            step_trails(releasing.trails, frame, previous, releasing.no_row)
        frame, number, lag = previous, number - max(length, 1), lag - max(length, 1)


@inline
def note_change(releasing: Releasing, number: int) -> None:
    """The frames from this sample on are new."""
    releasing.leaps.made = min(releasing.leaps.made, number - 1)
    releasing.lineage.made = min(releasing.lineage.made, number - 1)


@piece
def look_back(releasing: Releasing, lag: int, event_lag: int) -> bool:
    """Fills the SMOOTHED row, `lag` samples back. Unless `event_lag` is negative, takes the row
    that far back to the settler, and returns whether that settled any events."""
    frames, trails, rows = releasing.frames, releasing.trails, releasing.rows
    belief, lineage, modes = releasing.belief, releasing.lineage, releasing.system.modes
    number, oldest, settling = releasing.history.newest, max(lag, event_lag), event_lag >= 0
    newest = frame_of(frames, number)
    extend_lineage(lineage, number)
    begin_beliefs(frames, newest, belief)
    if lag:
        carry_beliefs(lineage, number, lag, belief)
        report_modes(frames, modes, back_from(frames, newest, lag), belief, rows[SMOOTHED])
    if settling:
        frame = back_from(frames, newest, oldest)
        carry_beliefs(lineage, number - lag, oldest - lag, belief)
        report_modes(frames, modes, frame, belief, rows[SETTLING])
        report_event_chances(frames, frame, belief, rows[SETTLING])
    if releasing.system.parts.count:
        _look_back_at_parts(releasing, lag, event_lag)

    # The trails go past the lag only to size a jump.
    steps = oldest + 1 if settling and rows[SETTLING, RESET_CHANCE] > FAINT else lag
    frame = newest
    if steps:
        begin_trails(trails, frame, releasing.young)
    first = 0
    if releasing.leaps.lag:
        _leap_back(releasing, lag)
        first, frame = lag, back_from(frames, newest, lag)
    for age in range(first, steps + 1):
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
    if settling:
        releasing.event_count = settle_all(
            releasing.settling, rows[SETTLING], False, releasing.events
        )
    return settling and releasing.event_count > 0


@kernel
def smooth_back(
    releasing: Releasing, first: int, last: int, results: Matrix, covariances: Array3
) -> None:
    """Carries the backward pass over samples last-1..first, into the first rows of the results."""
    frames, trails, belief = releasing.frames, releasing.trails, releasing.belief
    if last > releasing.history.newest:
        begin_beliefs(frames, frame_of(frames, last - 1), belief)
        begin_trails(trails, frame_of(frames, last - 1), 0)
        begin_part_beliefs(releasing.part_beliefs, frame_of(frames, last - 1))
    for number in range(last - 1, first - 1, -1):
        frame, row = frame_of(frames, number), results[number - first]
        report_modes(frames, releasing.system.modes, frame, belief, row)
        report_event_chances(frames, frame, belief, row)
        report_parts(releasing.part_beliefs, frame, row)
        copy_row(releasing.part_hindsight.belief, releasing.part_beliefs.belief)
        step_part_beliefs(releasing.part_beliefs, frame, frame_before(frames, frame))
        _report(releasing, number, frame, row, True)
        if len(covariances):
            copy(covariances[number - first], releasing.reporting.publishing.covariance)
        step_trails(trails, frame, frame_before(frames, frame), row)
        step_beliefs(frames, frame, frame_before(frames, frame), belief, releasing.lineage.earlier)
        copy(belief, releasing.lineage.earlier)
