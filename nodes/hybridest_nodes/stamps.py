"""The judge of stamps, applied to a node's messages."""

import zlib
from functools import lru_cache
from typing import NamedTuple

from hybridest.clock import CONFIRMS, LATE, NEW_CLOCK, REMEMBERED, SOURCE_BITS, WAITS, Clock, judge
from hybridest_nodes.message import Message


class Passed(NamedTuple):
    topic: str
    message: Message
    on_new_clock: bool = False


@lru_cache(4096)
def _source(topic: str, symbol: str, publisher: int) -> int:
    name = f"{topic} {symbol}".encode(errors="replace")
    return 1 << (zlib.crc32(name) + publisher) % SOURCE_BITS


class Stamps:
    """With `confirming`, a message stamped far ahead waits for the next, and is dropped if that
    shows it to be a stray. Without, every message passes at once, and is only counted."""

    def __init__(self, confirming: bool) -> None:
        self._confirming, self._clock = confirming, Clock()
        self._waiting: Passed | None = None
        self._reordered = self._clock_resets = 0

    def take(self, topic: str, message: Message, publisher: int = 0) -> list[Passed]:
        symbol, passed = message.get("symbol"), []
        t, source = (
            message["timestamp"],
            _source(topic, symbol[:64] if type(symbol) is str else "", publisher),
        )
        verdict = judge(self._clock, t, source)
        if verdict == CONFIRMS:
            passed, verdict = self._release(), judge(self._clock, t, source)
        self._reordered += verdict == LATE
        self._clock_resets += verdict == NEW_CLOCK
        if verdict == WAITS and self._confirming:
            self._waiting = Passed(topic, message)
            return passed
        self._waiting = self._waiting if self._clock.waiting_source else None
        return [*passed, Passed(topic, message, verdict == NEW_CLOCK)]

    def finish(self) -> list[Passed]:
        """The message that waits, if nothing has contradicted it."""
        waiting = self._release()
        self._clock.strays += bool(waiting and self._clock.waited)
        return [] if self._clock.waited else waiting

    def _release(self) -> list[Passed]:
        waiting, self._waiting = self._waiting, None
        return [waiting] if waiting else []

    def status(self) -> Message:
        """Its own timestamp is the latest that is not in doubt."""
        return self._counts() | ({"timestamp": self._clock.latest} if self._clock.leader else {})

    def _counts(self) -> Message:
        return {
            "reordered": self._reordered,
            "stray": self._clock.strays,
            "clock_resets": self._clock_resets,
        }

    def save(self) -> Message:
        clock = {name: getattr(self._clock, name) for name in REMEMBERED}
        return self._counts() | {"clock": clock, "waiting": self._waiting}

    def load(self, saved: Message) -> None:
        self._clock = Clock(**{name: saved["clock"][name] for name in REMEMBERED})
        self._waiting = Passed(*saved["waiting"]) if saved["waiting"] else None
        self._reordered, self._clock_resets = saved["reordered"], saved["clock_resets"]
