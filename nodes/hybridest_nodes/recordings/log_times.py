"""The time at which each message is logged: its stamp, unless that is a stray.

Each topic has a clock. A stamp that its clock cannot vouch for, and that would stretch the
recording, is in doubt until later stamps tell. It is logged at the latest sound time meanwhile.
"""

import math
from collections import defaultdict, deque
from dataclasses import dataclass, field, replace
from itertools import pairwise

from hybridest.clock import CONFIRMS, IN_ORDER, LEAP, NEW_CLOCK, SETTLED, WAITS, Clock, judge

MOST_DOUBTS = 256
_SOURCE = 1


@dataclass(slots=True)
class LogTime:
    """Until it is settled, `seconds` may change."""

    seconds: float
    settled: bool = True

    def __float__(self) -> float:
        return float(self.seconds)


@dataclass
class _Topic:
    clock: Clock = field(default_factory=Clock)
    # Its last distinct stamps, while none of them is sound.
    doubted: deque[float] = field(default_factory=lambda: deque(maxlen=3))


def _is_leap(gap: float, clock: Clock) -> bool:
    if not (clock.usual or clock.second_longest):
        return gap > 0
    probe = replace(clock, latest=0.0, leader=_SOURCE, waiting_source=0)
    return judge(probe, gap, _SOURCE) == WAITS


def _agree(first: float, second: float, third: float) -> bool:
    shorter, longer = sorted((second - first, third - second))
    return not _is_leap(longer, Clock(usual=shorter))


def _clock_after(stamps: list[float]) -> Clock:
    clock = Clock()
    for t in stamps:
        judge(clock, t, _SOURCE)
    return clock


class LogTimes:
    def __init__(self) -> None:
        self.now = self._unknown = LogTime(0.0, settled=False)
        """For a message that has no time of its own."""
        self._topics = defaultdict[str, _Topic](_Topic)
        self._start, self._end, self._latest = math.inf, -math.inf, -math.inf  # of sound stamps
        self._leader = Clock()  # of the topic that gave the latest
        self._doubts: dict[float, list[LogTime]] = {}
        self._strays = deque[float](maxlen=MOST_DOUBTS)

    @property
    def has_stamp(self) -> bool:
        return self.now is not self._unknown

    @property
    def has_sound_stamp(self) -> bool:
        return self._start <= self._end

    def of(self, name: str, t: float) -> LogTime:
        topic = self._topics[name]
        # A clock with no pace yet would take any stamp, so it is given only sound ones.
        had_pace = topic.clock.intervals > 0
        in_order = had_pace and self._is_in_order(topic.clock, t)
        if not (in_order or self._is_expected(t)):
            return self._doubt(topic, t)
        if not had_pace:
            judge(topic.clock, t, _SOURCE)
        topic.doubted.clear()
        if t > self._latest and topic.clock.intervals:
            self._leader = topic.clock
        return self._sound(t)

    def keeps_pace(self, name: str, times: list[float], intervals: list[float]) -> bool:
        """Whether these stamps go on from the topic's last at about its pace, so all are sound."""
        clock = self._topics[name].clock
        if clock.intervals < SETTLED or clock.waiting_source or self._doubts:
            return False
        steps = [times[0] - clock.latest, *intervals]
        usual = clock.usual / 2 < (times[-1] - clock.latest) / len(times) < 2 * clock.usual
        return usual and min(steps) >= 0 and max(steps) < LEAP / 2 * clock.usual

    def skip_to(self, name: str, t: float) -> None:
        """The last of some stamps that keep pace."""
        self._topics[name].clock.latest = t
        self._sound(t)

    def review(self) -> None:
        """Accepts the stamps in doubt that the recording has since reached."""
        for t in [t for t in self._doubts if self._start <= t <= self._end]:
            self._accept(t)

    def finish(self) -> None:
        while self._doubts:
            self._settle_one()
        self._unknown.settled = True

    def _is_in_order(self, clock: Clock, t: float) -> bool:
        waiting, strays = clock.waiting, clock.strays
        if clock.waiting_source and t == waiting:  # a repeat confirms nothing
            return False
        verdict = judge(clock, t, _SOURCE)
        if verdict == CONFIRMS:
            self._accept(waiting)
            verdict = judge(clock, t, _SOURCE)
        elif clock.strays > strays:
            self._reject(waiting)
        if verdict == NEW_CLOCK and clock is self._leader:
            self._latest = -math.inf
        return verdict in (IN_ORDER, NEW_CLOCK)

    def _is_expected(self, t: float) -> bool:
        if not self.has_sound_stamp:
            return False
        if t < self._start:
            return self._is_within_reach(t)
        return t <= self._end or not _is_leap(t - self._end, self._leader)

    def _is_within_reach(self, t: float) -> bool:
        """By the most lenient measure: a young clock's, to which the whole span is one interval."""
        lenient = Clock(usual=self._leader.usual, second_longest=self._end - self._start)
        return not _is_leap(max(self._start - t, t - self._end), lenient)

    def _sound(self, t: float) -> LogTime:
        time = LogTime(t)
        if t < self._start:
            self._start = t
        if t > self._end:
            self._end = t
        if t >= self._latest:
            self._latest, self.now = t, time
        return time

    def _doubt(self, topic: _Topic, t: float) -> LogTime:
        if t in self._strays:
            return LogTime(self._latest)
        time = LogTime(self._latest if self.has_sound_stamp else t, settled=False)
        if not self.has_stamp:
            self._unknown.seconds, self.now = t, time
            self._doubts[t] = [self._unknown]
        elif t >= self.now.seconds:
            self.now = time
        self._doubts.setdefault(t, []).append(time)
        if t not in topic.doubted:
            topic.doubted.append(t)
        if len(run := sorted(topic.doubted)) == 3 and _agree(*run):
            self._follow(topic, run)
        elif not self.has_sound_stamp:
            stamps = sorted(self._doubts)
            threes = (stamps[k : k + 3] for k in range(len(stamps) - 2))
            if agreed := next((three for three in threes if _agree(*three)), None):
                self._take_lead(agreed, _clock_after(agreed))
        if sum(map(len, self._doubts.values())) > MOST_DOUBTS:
            self._settle_one()
        return time

    def _follow(self, topic: _Topic, run: list[float]) -> None:
        """The topic has gone on from where it seemed to stray, so its clock starts again there."""
        led, topic.clock = topic.clock is self._leader, _clock_after(run)
        topic.doubted.clear()
        if led or run[-1] > self._latest:
            self._take_lead(run, topic.clock)
        else:
            for t in run:
                self._accept(t)

    def _take_lead(self, stamps: list[float], clock: Clock) -> None:
        is_first = not self.has_sound_stamp
        self._leader, self._latest = clock, -math.inf
        for t in stamps:
            self._accept(t)
        if is_first:
            for t in list(self._doubts):
                for time in self._doubts[t]:
                    time.seconds = stamps[0]
                if self._is_expected(t):
                    self._accept(t)

    def _accept(self, t: float) -> None:
        self._sound(t)
        for time in self._doubts.pop(t, ()):
            time.seconds, time.settled = t, True

    def _reject(self, t: float) -> None:
        self._strays.append(t)
        for time in self._doubts.pop(t, ()):
            time.settled = True

    def _settle_one(self) -> None:
        """For when no more evidence can be waited for."""
        if not self.has_sound_stamp:
            stamps = sorted(self._doubts)
            closest = min(pairwise(stamps), key=lambda two: two[1] - two[0], default=stamps)
            self._take_lead(list(closest), _clock_after(list(closest)))
        elif self._is_within_reach(oldest := next(iter(self._doubts))):
            self._accept(oldest)
        else:
            self._reject(oldest)
