"""One rising axis for a log's stamps. Clocks lie end to end, and a vast gap is closed up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Flags, Ints, Vector
from hybridest_nodes.tables.table import Table

PAUSE = 200  # usual intervals
SEAMS = 0.02  # the width of all the seams together, over that of the pieces
MOST_CHOICES = 10**7  # of a clock for an event; past that, only the events' order decides


class Epoch(NamedTuple):
    origin: int = 0
    """The seconds to add to a stamp."""
    dated: bool = False


UNDATED = Epoch()


def epoch_of(table: Table) -> Epoch:
    return Epoch(int(table.origin), bool(table.facts.get("dated")))


def _rising_runs(t: Vector) -> list[Vector]:
    return np.split(t, np.flatnonzero(np.diff(t) < 0) + 1)


class Timeline:
    """Of stamps that fall only where a new clock starts. It is made of pieces: each goes from
    `first` to `last` on its `clock`, and is drawn from `start`."""

    def __init__(self, t: Vector, epoch: Epoch = UNDATED, name: str = "time") -> None:
        self.epoch, self.name, steps = epoch, name, np.diff(t)
        rises = steps[steps > 0]
        self.interval = float(np.median(rises)) if len(rises) else 1.0
        pause = PAUSE * self.interval
        vast = max(pause, rises[rises <= pause].sum())
        cuts = np.flatnonzero((steps < 0) | (steps > vast))
        self.first, self.last = t[np.r_[0, cuts + 1]], t[np.r_[cuts, -1]]
        self.clock: Ints = np.r_[0, np.cumsum(steps[cuts] < 0)]
        lengths = self.last - self.first
        seam = max(SEAMS * lengths.sum() / len(lengths), 2 * self.interval)
        self.start: Vector = np.r_[0, np.cumsum(lengths + seam)[:-1]]
        self.clocks = int(self.clock[-1]) + 1

    @classmethod
    def of_rows(cls, count: int) -> "Timeline":
        return cls(np.arange(count, dtype=float), name="row")

    def on_clock(self, clock: int, t: Vector) -> Vector:
        """The places of these stamps; NaN for one that the clock never showed."""
        low, high = np.searchsorted(self.clock, [clock, clock + 1])
        piece = np.searchsorted(self.first[low:high], t + self.interval / 2, "right")
        piece = low + np.maximum(piece - 1, 0)
        since = t - self.first[piece]
        inside = (since >= -self.interval) & (t <= self.last[piece] + self.interval)
        return np.where(inside, self.start[piece] + since, np.nan)

    def place(self, t: Vector) -> Vector:
        """The places of the stamps, or of those among them that an estimate kept."""
        runs, places, clock = _rising_runs(t), [], 0
        for run in runs:
            tries = ((k, self.on_clock(k, run)) for k in range(clock, self.clocks))
            fitting = ((k + 1, x) for k, x in tries if 2 * np.isfinite(x).sum() > len(run))
            clock, x = next(fitting, (clock, np.full(len(run), np.nan)))
            places.append(x)
        return np.concatenate(places)

    def place_events(self, t: Vector, seen: Callable[[Vector], Flags]) -> Vector:
        """Events come clock by clock, but do not say which. `seen` tells, of a place for each,
        which of them show there."""
        if self.clocks == 1 or not len(t):
            return self.on_clock(0, t)
        # Events of different parts may be settled a little out of order.
        falls = np.diff(t, prepend=t[0]) < -5 * self.interval
        if len(t) * self.clocks > MOST_CHOICES:
            clocks = np.minimum(np.cumsum(falls), self.clocks - 1)
        else:
            tried = (self.on_clock(k, t) for k in range(self.clocks))
            doubts = [np.where(np.isnan(x), 3, ~seen(x)).astype(np.int8) for x in tried]
            clocks = _cheapest_clocks(np.transpose(doubts), falls)
        places = np.full(len(t), np.nan)
        for k in np.unique(clocks):
            places[clocks == k] = self.on_clock(k, t[clocks == k])
        return places


def _cheapest_clocks(doubts: np.ndarray, falls: Flags) -> Ints:
    """Viterbi's path through the doubts, by event and clock, that never returns to a clock."""
    every = np.arange(doubts.shape[1])
    total, came_from = np.zeros(len(every)), np.zeros(doubts.shape, np.int32)
    for event, doubt in enumerate(doubts):
        least = np.minimum.accumulate(total)
        cheapest = np.maximum.accumulate(np.where(total == least, every, 0))
        staying, moving = total + 3 * falls[event], np.r_[np.inf, least[:-1]]
        came_from[event] = np.where(moving < staying, np.roll(cheapest, 1), every)
        total = np.minimum(staying, moving) + doubt
    path = [total.argmin()]
    for step in came_from[:0:-1]:
        path.append(step[path[-1]])
    return np.array(path[::-1])
