"""The judge of stamps, compiled: for a stream, and for putting a whole log in order."""

from typing import NamedTuple

import numpy as np

from hybridest import clock as rules
from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.clock import CONFIRMS, LATE, NEW_CLOCK, NEW_CLOCK_RUN, SOURCE_BITS, Clock
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.record import Record

judge = kernel(rules.judge)


class CompiledClock(Record, Clock):
    __annotations__ = Clock.__annotations__


def new_clock(settings: Clock) -> CompiledClock:
    return CompiledClock(**vars(settings))


@inline
def source_of(sample: Vector, sensors: int) -> int:
    """A sample's source is known by the readings that it has, or else by its inputs."""
    source = 0
    for k in range(1, len(sample)):
        if not np.isnan(sample[k]) and (k <= sensors or not source):
            source |= 1 << (k - 1) % SOURCE_BITS
    return source if source else 1 << SOURCE_BITS


@entry
def _number_clocks(clock: CompiledClock, table: Matrix, sensors: int, begins: Ints) -> None:
    for row in range(len(table)):
        t, source, latest = table[row, 0], source_of(table[row], sensors), clock.latest
        verdict = judge(clock, t, source)
        if verdict == CONFIRMS:
            verdict = judge(clock, t, source)
        ends_late = verdict == LATE and row == len(table) - 1 and clock.late_run >= NEW_CLOCK_RUN
        if verdict == NEW_CLOCK or ends_late:
            first = row
            while first > 1 and table[first - 1, 0] <= (t + latest) / 2 and not begins[first]:
                first -= 1
            begins[first] = 1


class Ordered(NamedTuple):
    table: Matrix
    reordered: int
    strays: int


def in_time_order(table: Matrix, sensors: int) -> Ordered:
    """Sorts the rows of each clock. A row that was out of place, and then stands alone far off
    either end of its clock, had a stray stamp, and is left out."""
    t = table[:, 0]
    if (np.diff(t) >= 0).all():
        return Ordered(table, 0, 0)
    begins, patient = ints(len(t)), Clock(slack=0, run_needed=4 * NEW_CLOCK_RUN, patient=1)
    _number_clocks(new_clock(patient), table, sensors, begins)
    order = np.lexsort((t, np.cumsum(begins)))
    kept = [_without_strays(t, rows) for rows in np.split(order, np.flatnonzero(begins))]
    order = np.concatenate(kept)
    return Ordered(table[order], int(np.sum(np.diff(order) < 0)), len(t) - len(order))


def _without_strays(t: Vector, rows: Ints) -> Ints:
    few = max(len(rows) // 100, 1)
    gaps = np.diff(t[rows])
    if len(gaps) <= 2 * few + 1:
        return rows
    far = np.flatnonzero(gaps > rules.LEAP * gaps[few:-few].max()) + 1
    start, end = far[far <= few].max(initial=0), far[far > few].min(initial=len(rows))
    body = rows[start:end]
    early, late = rows[:start], rows[end:]
    return np.concatenate([early[early < body.min()], body, late[late > body.max()]])
