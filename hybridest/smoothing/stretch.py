"""A stream's samples many at a time, for as long as each simply follows the last."""

from typing import Any, NamedTuple

import numpy as np

from hybridest.arrays import Flags, Matrix
from hybridest.clock import IN_ORDER
from hybridest.native.indirect import address_for, call_int_entry
from hybridest.native.kernels import entry
from hybridest.native.record import Record
from hybridest.smoothing.backward.events import room_for_events
from hybridest.smoothing.backward.rows import HEAD
from hybridest.smoothing.faults import Faults, find_faults
from hybridest.smoothing.release import NOW, SMOOTHED, copy_row
from hybridest.smoothing.results import Estimate, Event, Names, event_from_row
from hybridest.smoothing.stamps import CompiledClock, judge, source_of
from hybridest.smoothing.window import HAS_EVENT, PUSH_SAMPLE, Window, solver_of

# Fewer samples than this are as quick one at a time.
SHORTEST = 8


class Stretch(NamedTuple):
    """What `update` and `healthy` would have given. The estimates hold arrays for values."""

    now: Estimate
    smoothed: Estimate
    healthy: Flags
    events: list[tuple[int, Event]]
    """Each after the row of the sample that settled it."""


class _Pushing(Record):
    window: Window
    faults: Faults
    run_at: int
    find_faults_at: int
    now: Matrix
    smoothed: Matrix
    healthy: Flags
    events: Matrix  # and in the last column, the row


@entry
def _count_in_order(clock: CompiledClock, table: Matrix, sensors: int) -> int:
    for row in range(len(table)):
        if judge(clock, table[row, 0], source_of(table[row], sensors)) != IN_ORDER:
            return row
    return len(table)


@entry
def _push(pushing: _Pushing, table: Matrix) -> int:
    """Returns how many events there were."""
    window, releasing, events = pushing.window, pushing.window.releasing, 0
    for row in range(len(table)):
        copy_row(window.sample, table[row])
        outcome = call_int_entry(pushing.run_at, (window, PUSH_SAMPLE, 0, 0))
        faults = call_int_entry(pushing.find_faults_at, (pushing.faults, window.clock.usual))
        pushing.healthy[row] = faults == 0
        copy_row(pushing.now[row], releasing.rows[NOW])
        copy_row(pushing.smoothed[row], releasing.rows[SMOOTHED])
        for event in range(releasing.event_count if outcome & HAS_EVENT else 0):
            copy_row(pushing.events[events], releasing.events[event])
            pushing.events[events, releasing.events.shape[1]] = row
            events += 1
    return events


def _estimates(names: Names, rows: Matrix) -> Estimate:
    columns, mean = list(rows.T), HEAD + len(names.modes)
    index: Any = rows[:, HEAD:mean].argmax(1)
    probability = dict(zip(names.modes, columns[HEAD:], strict=False))
    return Estimate(
        columns[0] + names.origin,
        np.array(names.modes, object)[index],
        index,
        probability | {name: columns[at] for name, at in names.part_modes.items()},
        dict(zip(names.states, columns[mean:], strict=False)),
        dict(zip(names.states, columns[mean + len(names.states) :], strict=False)),
    )


def push_stretch(window: Window, faults: Faults, names: Names, table: Matrix) -> Stretch | None:
    """Takes the table's first rows, or none. Each is the time, the readings and the inputs."""
    unsettled = window.history.newest < window.lag or window.early or window.clock.waiting_source
    if unsettled or names.origin:
        return None
    count = _count_in_order(CompiledClock(**window.clock.fields()), table, window.system.sensors)
    if count < SHORTEST:
        return None
    now, smoothed = np.zeros((2, count, window.releasing.rows.shape[1]))
    room = room_for_events(window.system, count).shape
    pushing = _Pushing(
        window=window,
        faults=faults,
        run_at=address_for(solver_of(window), window, 0, 0, 0),
        find_faults_at=address_for(find_faults, faults, 0.0),
        now=now,
        smoothed=smoothed,
        healthy=np.zeros(count, bool),
        events=np.zeros((room[0], room[1] + 1)),
    )
    found = pushing.events[: _push(pushing, table[:count])].tolist()
    events = [(int(row[-1]), event_from_row(names, row[:-1])) for row in found]
    return Stretch(_estimates(names, now), _estimates(names, smoothed), pushing.healthy, events)
