"""From a sequence of smoothed rows to events, each reported once."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.dynamics.events import EVENT_FROM, EVENT_JUMP, EVENT_RESETS, EVENT_TIME, EVENT_TO
from hybridest.dynamics.system import System
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing.backward.rows import (
    HEAD,
    JUMP_WEIGHT,
    ORIGIN,
    RESET_CHANCE,
    RESET_TIME_SUM,
    SWITCH_CHANCE,
    SWITCH_TIME_SUM,
    TIME,
)

FAINT = 0.02
LONGEST_RESET = 12
# A reset with no switch this few rows after another is chatter, as of a ball come to rest.
CHATTER_ROWS = 5
CLEAR_LEAD = 0.2


class Settler(Record):
    modes: int
    mode: int = -1
    challenger: int = -1
    challenged_at: float = 0.0

    # A reset whose time is uncertain shows over several rows, and is gathered here.
    rows: int = 0
    rows_since_reset: int = CHATTER_ROWS
    opened_at: float = 0.0
    chance: float = 0.0
    time_sum: float = 0.0
    jump_weight: float = 0.0
    jump_sum: Vector


@kernel
def settle_row(settler: Settler, row: Vector, last: bool, event: Vector) -> bool:
    """Takes the next row; returns whether that settled an event, which is then in `event`."""
    states, likeliest = len(settler.jump_sum), 0
    for mode in range(settler.modes):
        likeliest = mode if row[HEAD + mode] > row[HEAD + likeliest] else likeliest
    if row[ORIGIN] or settler.mode < 0:
        settler.mode, settler.challenger, settler.rows = likeliest, likeliest, 0
    if likeliest != settler.challenger:
        shift = row[SWITCH_TIME_SUM] / row[SWITCH_CHANCE] if row[SWITCH_CHANCE] > 0 else 0.0
        settler.challenger, settler.challenged_at = likeliest, row[TIME] + shift
    switched = row[HEAD + likeliest] > row[HEAD + settler.mode] + CLEAR_LEAD
    active, reset = row[RESET_CHANCE] > FAINT, False
    settler.rows_since_reset += not active
    if active:
        if settler.rows == 0:
            settler.opened_at, settler.chance, settler.time_sum = row[TIME], 0.0, 0.0
            settler.jump_weight = 0.0
            for k in range(states):
                settler.jump_sum[k] = 0.0
        settler.rows += 1
        settler.jump_weight += row[JUMP_WEIGHT]
        settler.chance += row[RESET_CHANCE]
        settler.time_sum += row[RESET_TIME_SUM] + row[RESET_CHANCE] * (
            row[TIME] - settler.opened_at
        )
        for k in range(states):
            settler.jump_sum[k] += row[len(row) - states + k]
    if settler.rows:
        if active and settler.chance < 1 - FAINT and settler.rows < LONGEST_RESET and not last:
            return False
        if settler.chance >= 0.5:
            reset = switched or settler.rows_since_reset >= CHATTER_ROWS
            settler.rows_since_reset = 0
        settler.rows = 0
    if not (reset or switched):
        return False
    event[EVENT_TIME] = (
        settler.opened_at + settler.time_sum / settler.chance if reset else settler.challenged_at
    )
    event[EVENT_FROM], event[EVENT_RESETS] = settler.mode, reset
    event[EVENT_TO] = settler.mode = likeliest if switched else settler.mode
    for k in range(states):
        event[EVENT_JUMP + k] = (
            settler.jump_sum[k] / (settler.jump_weight + 1e-300) if reset else 0.0
        )
    return True


class Settling(Record):
    """The model's own settler, and one that serves each part in turn."""

    system: System
    sections: Ints
    settler: Settler
    part_settler: Settler
    kept: Matrix  # by part: its settler's fields
    part_event: Vector


_KEPT = 9


def new_settling(system: System, sections: Ints) -> Settling:
    parts = system.parts
    settling = Settling(
        system=system,
        sections=sections,
        settler=Settler(modes=system.modes, jump_sum=np.zeros(system.states)),
        part_settler=Settler(modes=0, jump_sum=np.zeros(parts.jump_size)),
        kept=np.zeros((parts.count, _KEPT + parts.jump_size)),
        part_event=np.zeros(EVENT_JUMP + parts.jump_size),
    )
    settling.kept[:, :4] = -1, -1, 0, CHATTER_ROWS
    return settling


@inline
def _take_up(settler: Settler, kept: Vector) -> None:
    settler.mode, settler.challenger = int(kept[0]), int(kept[1])
    settler.rows, settler.rows_since_reset = int(kept[2]), int(kept[3])
    settler.challenged_at, settler.opened_at, settler.chance = kept[4], kept[5], kept[6]
    settler.time_sum, settler.jump_weight = kept[7], kept[8]
    for k in range(len(settler.jump_sum)):
        settler.jump_sum[k] = kept[_KEPT + k]


@inline
def _put_down(settler: Settler, kept: Vector) -> None:
    kept[0], kept[1], kept[2], kept[3] = (
        settler.mode,
        settler.challenger,
        settler.rows,
        settler.rows_since_reset,
    )
    kept[4], kept[5], kept[6] = settler.challenged_at, settler.opened_at, settler.chance
    kept[7], kept[8] = settler.time_sum, settler.jump_weight
    for k in range(len(settler.jump_sum)):
        kept[_KEPT + k] = settler.jump_sum[k]


@kernel
def settle_all(settling: Settling, row: Vector, last: bool, events: Matrix) -> int:
    """Takes the next row; returns how many events that settled. The parts' modes are numbered on
    from the model's own."""
    system, settler, own = settling.system, settling.part_settler, settling.part_event
    parts, count = system.parts, 1 * settle_row(settling.settler, row, last, events[0])
    for part in range(parts.count):
        settler.modes = parts.first_shown[part + 1] - parts.first_shown[part]
        _take_up(settler, settling.kept[part])
        if settle_row(
            settler, row[settling.sections[part] : settling.sections[part + 1]], last, own
        ):
            event, count = events[count], count + 1
            for k in range(len(event)):
                event[k] = own[k] if k < EVENT_JUMP else 0.0
            event[EVENT_FROM] += system.modes + parts.first_shown[part]
            event[EVENT_TO] += system.modes + parts.first_shown[part]
            for k in range(min(parts.moved[part], parts.jump_size)):
                event[EVENT_JUMP + parts.local[part, k]] = own[EVENT_JUMP + k]
        _put_down(settler, settling.kept[part])
    return count


@entry
def _settle_rows(settling: Settling, rows: Matrix, events: Matrix) -> int:
    count = 0
    for k in range(len(rows)):
        count += settle_all(settling, rows[k], k == len(rows) - 1, events[count:])
    return count


def room_for_events(system: System, rows: int) -> Matrix:
    return np.zeros((rows * (1 + system.parts.count), EVENT_JUMP + system.states))


def settle_rows(settling: Settling, rows: Matrix) -> Matrix:
    """The events in rows that end a stream."""
    events = room_for_events(settling.system, len(rows))
    return events[: _settle_rows(settling, rows, events)]
