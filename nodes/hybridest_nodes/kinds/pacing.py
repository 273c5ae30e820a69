"""When each of a log's messages is due, so that a stray stamp holds nothing up."""

import math
import statistics
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise

from hybridest.clock import CONFIRMS, FIRST_LEAP, SETTLED, WAITS, Clock, judge
from hybridest_nodes.message import Message

Logged = tuple[str, Message]
# The judge has nothing to go by at first, so the pace is taken from this many messages.
OPENING = 20


def _stamp(topic: str, message: Message) -> float | None:
    """Smoothed estimates and events are stamped in the past, and are due at once."""
    t = message.get("timestamp")
    if type(t) not in (int, float) or topic.endswith(("/smoothed", "/event", "/status")):
        return None
    return float(t or 0) if abs(t or 0) < math.inf else None


def paced(messages: Iterable[Logged]) -> Iterator[float | Logged]:
    """Yields all the messages, and before each the time to wait for."""
    rest = iter(messages)
    opening = list(islice(rest, OPENING))
    stamps = sorted({t for one in opening if (t := _stamp(*one)) is not None})
    intervals = [later - earlier for earlier, later in pairwise(stamps)]
    reach = FIRST_LEAP * statistics.median_low(intervals) if intervals else math.inf
    clock, held = Clock(), list[Logged]()
    for logged in chain(opening, rest):
        t, verdict = _stamp(*logged), None
        clock.max_ahead = reach if clock.intervals < SETTLED else 0.0
        if t is not None and not clock.leader and len(stamps) > 2:
            # The first stamp counts only if another is near it.
            t = t if sum(abs(t - other) <= reach for other in stamps) > 1 else None
        if t is not None:
            if (verdict := judge(clock, t, 1)) == CONFIRMS:
                yield clock.latest
                verdict = judge(clock, t, 1)
            yield from held
            held = []
        if verdict == WAITS or held:
            held.append(logged)
            continue
        if clock.leader:
            yield clock.latest
        yield logged
    yield from held
