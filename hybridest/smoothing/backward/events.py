"""From a sequence of smoothed rows to events, each reported once."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.events import EVENT_FROM, EVENT_JUMP, EVENT_RESETS, EVENT_TIME, EVENT_TO
from hybridest.native.kernels import entry, kernel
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


@entry
def settle_rows(settler: Settler, rows: Matrix, events: Matrix) -> int:
    """Settles rows that end a stream; returns the number of events."""
    count = 0
    for k in range(len(rows)):
        count += settle_row(settler, rows[k], k == len(rows) - 1, events[count])
    return count


def new_settler(modes: int, states: int) -> Settler:
    return Settler(modes=modes, jump_sum=np.zeros(states))
