"""One clock for a bag: that of most of its headers, which may be a simulator's.

A message with no stamp has only the time that it was recorded. That is carried over to the
headers' clock by the stamped messages that were recorded around it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hybridest_nodes.tables.dates import DAY, SECOND

# A header that is this near the time of recording is on the recorder's clock, and only delayed.
DELAY = SECOND
# Stamps that are this far from the others', and never meet them, are on a clock of their own.
OTHER_CLOCK = 60 * SECOND
# Within one topic, only a stamp this far out is taken to be from another publisher's clock.
OTHER_ERA = 365 * DAY


@dataclass
class Stamped:
    """A topic's count of messages, and some of their times in nanoseconds."""

    count: int = 0
    recorded: list[int] = field(default_factory=list)
    stamps: list[int] = field(default_factory=list)

    @property
    def lead(self) -> int:
        leads = sorted(stamp - at for stamp, at in zip(self.stamps, self.recorded, strict=True))
        return leads[len(leads) // 2]

    def of_one_era(self) -> "Stamped":
        lead, pairs = self.lead, zip(self.recorded, self.stamps, strict=True)
        kept = [(at, stamp) for at, stamp in pairs if abs(stamp - at - lead) < OTHER_ERA]
        return Stamped(self.count, [at for at, _ in kept], [stamp for _, stamp in kept])

    def shares_a_clock(self, other: "Stamped") -> bool:
        meet = min(self.stamps) <= max(other.stamps) and min(other.stamps) <= max(self.stamps)
        return meet or abs(self.lead - other.lead) < OTHER_CLOCK


class BagClock:
    def __init__(self, topics: Mapping[str, Stamped]) -> None:
        stamped = {name: topic.of_one_era() for name, topic in topics.items() if topic.stamps}
        self.shifts: dict[str, int | None] = {}
        """By topic on another clock: what to add to its stamps; None if its pace differs."""
        self.leader, self.is_the_recorders, self._lead = "", True, 0
        if not stamped:
            return

        def following(name: str) -> tuple[int, int]:
            alike = (one.count for one in stamped.values() if one.shares_a_clock(stamped[name]))
            return sum(alike), stamped[name].count

        self.leader = max(stamped, key=following)
        leader = stamped[self.leader]
        order = np.argsort(leader.recorded, kind="stable")
        self._first, self._lead = leader.recorded[0], leader.lead
        self._recorded = (np.array(leader.recorded) - self._first)[order].astype(float)
        leads = np.array(leader.stamps) - np.array(leader.recorded) - self._lead
        self._leads = leads[order].astype(float)
        # Beyond the first and the last, the two clocks keep their mean pace.
        drift = np.ptp(self._recorded) and np.diff(self._leads[[0, -1]])[0] / np.ptp(self._recorded)
        beyond = np.array([-DAY, DAY]) * (np.ptp(self._recorded) > DELAY / 10)
        ends = self._recorded[[0, -1]] + beyond, self._leads[[0, -1]] + beyond * drift
        self._recorded = np.r_[ends[0][0], self._recorded, ends[0][1]]
        self._leads = np.r_[ends[1][0], self._leads, ends[1][1]]
        self.is_the_recorders = abs(self._lead) < DELAY and np.median(np.abs(leads)) < DELAY
        for name, topic in stamped.items():
            if not topic.shares_a_clock(leader):
                pairs = zip(topic.recorded, topic.stamps, strict=True)
                gaps = sorted(self.at(recorded) - stamp for recorded, stamp in pairs)
                steady = gaps[len(gaps) * 9 // 10] - gaps[len(gaps) // 10] < DELAY / 10
                self.shifts[name] = gaps[len(gaps) // 2] if steady else None

    def at(self, recorded: int) -> int:
        if self.is_the_recorders:
            return recorded
        change = np.interp(recorded - self._first, self._recorded, self._leads)
        return recorded + self._lead + round(change)

    def time_of(self, topic: str, stamp: int, recorded: int, notes: dict[str, None]) -> int:
        """`stamp` is 0 if the message has none."""
        shift = self.shifts.get(topic, 0)
        if stamp and shift is not None and abs(stamp + shift - recorded - self._lead) < OTHER_ERA:
            if shift:
                moved = f"{topic} is on another clock, and was moved {shift / SECOND:+.3f} s"
                notes[f"{moved} to that of {self.leader}"] = None
            return stamp + shift
        if stamp or not self.is_the_recorders:
            which = "with no stamp" if not stamp else "stamped by another clock"
            timed = f"are timed by when they were recorded, on the clock of {self.leader}"
            notes[f"{topic} has messages {which}, which {timed}"] = None
        return self.at(recorded)
