"""A stamp, as other people's software writes it, in seconds."""

from contextlib import suppress
from datetime import datetime
from typing import Literal

import msgpack

from hybridest.errors import quote
from hybridest_nodes.message import Malformed

StampUnit = Literal["s", "ms", "us", "ns"]
IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Whole seconds and nanoseconds, as in ROS 2, ROS 1, Foxglove and Protocol Buffers.
_PAIRS = (("sec", "nanosec"), ("secs", "nsecs"), ("sec", "nsec"), ("seconds", "nanos"))
_LARGEST = 1e300


def _is_number(value: object) -> bool:
    return type(value) in (float, int) and abs(value) < _LARGEST  # type: ignore[arg-type]


def epoch_unit(seconds: object) -> str | None:
    """The unit in which what was taken for seconds would be a date from 1979 to 2286."""
    for unit, count in IN_A_SECOND.items():
        if count > 1 and isinstance(seconds, int | float) and 3e8 < seconds / count < 1e10:
            return unit
    return None


def in_seconds(stamp: object, unit: str) -> float:
    """The unit is that of a plain number. The other forms say their own."""
    if _is_number(stamp):
        return stamp if unit == "s" else stamp / IN_A_SECOND[unit]  # type: ignore[operator,return-value]
    if isinstance(stamp, msgpack.Timestamp):
        return stamp.to_unix()
    if isinstance(stamp, dict):
        for whole, fraction in _PAIRS:
            # Protocol Buffers leave out a field that is zero.
            seconds, nanos = stamp.get(whole, 0), stamp.get(fraction, 0)
            if (
                stamp
                and stamp.keys() <= {whole, fraction}
                and all(map(_is_number, (seconds, nanos)))
            ):
                return seconds + nanos / 1e9
    if isinstance(stamp, str):
        with suppress(ValueError, OverflowError):
            if (date := datetime.fromisoformat(stamp)).tzinfo:
                return date.timestamp()
    if stamp is None:
        raise Malformed(
            "timestamp", "the message has no timestamp. Name its field in map.timestamp"
        )
    raise Malformed(
        "timestamp",
        "timestamp must be a finite number, {sec, nanosec}, a msgpack timestamp, or an ISO date "
        f"with a zone, not {quote(stamp)}",
    )
