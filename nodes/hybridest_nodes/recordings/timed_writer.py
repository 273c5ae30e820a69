"""What both formats' writers share: giving each message a time, and keeping their order."""

import json
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from itertools import product
from typing import IO, TYPE_CHECKING, Any

from hybridest.errors import InputError, quote
from hybridest_nodes.message import Message
from hybridest_nodes.recordings import locks
from hybridest_nodes.recordings.log_times import LogTime, LogTimes
from hybridest_nodes.recordings.strict_json import dump, encode

if TYPE_CHECKING:
    from hybridest_nodes.recordings.series import Series

MOST_WAITING_BYTES = 8 * 2**20
ROWS_AT_ONCE = 256


def _finite(value: Any) -> float | None:
    if isinstance(value, bool | str | bytes):
        return None
    try:
        return float(value) if math.isfinite(value) else None
    except (TypeError, OverflowError):
        return None


class TimedWriter(ABC):
    """Holds a lock on its file until `finish`, or until the file is closed."""

    def __init__(self, file: IO[bytes]) -> None:
        locks.hold(file)
        self._file, self._times = file, LogTimes()
        self._waiting = deque[tuple[str, str, LogTime, bool]]()
        self._waiting_bytes = 0

    def write(self, topic: str, message: Message, seconds: float | None = None) -> None:
        """`seconds` is the message's time. Without it that is its `timestamp`, or failing that the
        recording's latest time."""
        fields, text = encode(message)
        if seconds is None:
            t = _finite(fields.get("timestamp"))
            unstamped = not t and fields.get("stamped") is False
        else:
            t, unstamped = _finite(seconds), False
            if t is None:
                raise InputError(f"a message's time is a finite number, not {quote(seconds)}")
        time = self._times.now if t is None or unstamped else self._times.of(topic, t)
        if not (self._waiting or unstamped) and self._times.has_sound_stamp:
            self._append(topic, fields, text, time)
            return
        self._waiting.append((topic, text, time, unstamped))
        self._waiting_bytes += len(text)
        self._release(0 if self._times.has_sound_stamp else MOST_WAITING_BYTES)

    def write_rows(self, series: "Sequence[Series]", first: int, last: int) -> None:
        """Messages first..last-1 of each, a row at a time."""
        for start in range(first, last, ROWS_AT_ONCE):
            end = min(start + ROWS_AT_ONCE, last) - 1  # this row is judged, and widens the schema
            if (
                end > start
                and not self._waiting
                and all(
                    self._times.keeps_pace(
                        one.topic, one.times[start:end], one.intervals[start : end - 1]
                    )
                    for one in series
                )
            ):
                self._append_rows(series, slice(start, end))
                for one in series:
                    self._times.skip_to(one.topic, one.times[end - 1])
                start = end
            for row, one in product(range(start, end + 1), series):
                self.write(one.topic, one.message(row))

    def flush(self) -> None:
        """Writes everything, unless no message has had a time yet."""
        self._times.review()
        if self._times.has_stamp:
            self._release(0)
        self._flush()

    def finish(self) -> None:
        self._times.finish()
        self._release(0)
        self._finish()
        locks.release(self._file)

    def _release(self, keep_bytes: int) -> None:
        while self._waiting_bytes > keep_bytes:
            topic, text, time, unstamped = self._waiting.popleft()
            self._waiting_bytes -= len(text)
            fields = json.loads(text)  # the caller may have changed the message since
            if unstamped:
                fields["timestamp"] = time.seconds
                text = dump(fields)
            self._append(topic, fields, text, time)

    @abstractmethod
    def _append(self, topic: str, fields: Message, text: str, time: LogTime) -> None:
        """`fields` has only JSON's types, and `text` is their JSON."""

    @abstractmethod
    def _append_rows(self, series: "Sequence[Series]", rows: slice) -> None:
        """Their topics have had messages before, and each is logged at its own stamp."""

    def _flush(self) -> None:
        self._file.flush()

    def _finish(self) -> None:
        self._file.flush()
