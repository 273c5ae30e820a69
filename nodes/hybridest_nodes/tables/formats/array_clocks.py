"""Which of a file's arrays hold times, and which arrays each of them times."""

import hashlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest_nodes.tables.formats.named_arrays import Array, group_of, groups_above
from hybridest_nodes.tables.names import plain, split_unit

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "ns": "ns nsec nanos nanosecond nanoseconds",
    "us": "us μs usec micros microsecond microseconds",
    "ms": "ms msec millis millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min minute minutes",
    "h": "h hr hour hours",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_NAMES = ("t", "timestamp", "time", "timestamps", "times", "tout", "stamp", "stamps")


def time_unit(text: str) -> str | None:
    return _UNITS.get(plain(text))


def _name_and_unit(path: str) -> tuple[str, str | None]:
    name, unit = split_unit(path)
    name = name.rpartition("/")[2]
    found = re.fullmatch(r"(.+)[ _.](\w+)", name)
    if found and time_unit(found[2]) and found[2] != "min":  # t_min is a least value
        name, unit = found[1], found[2]
    return "" if name == "T" else plain(name), time_unit(unit)  # T may be a temperature


def is_time_name(path: str) -> bool:
    return _name_and_unit(path)[0] in _NAMES


class Clocks:
    """`named` are the arrays that the user says are times."""

    def __init__(self, arrays: Mapping[str, Array], named: Collection[str] = ()) -> None:
        self._arrays, self._read = arrays, dict[str, tuple[NDArray[Any], object]]()
        self._stated = {array.clock for array in arrays.values()}
        self._in_group: dict[str, list[str]] = {}
        self._of_length: dict[int, list[str]] = {}
        self._only_of_length: dict[int, str | None] = {}
        ranks = {name: self._rank(name, name in named) for name in arrays}
        for _, name in sorted((rank, name) for name, rank in ranks.items() if rank is not None):
            own, length = self._in_group.setdefault(group_of(name), []), arrays[name].size
            if name in self._stated or all(arrays[other].size != length for other in own):
                own.append(name)
                self._of_length.setdefault(length, []).append(name)

    def _rank(self, name: str, is_named: bool) -> int | None:
        array = self._arrays[name]
        if name in self._stated:
            return -1
        if array.clock or len(array.long_axes) != 1 or array.values.dtype.kind not in "iufmM":
            return None
        if is_named:
            return -2
        if is_time_name(name):
            return _NAMES.index(_name_and_unit(name)[0])
        return len(_NAMES) if array.values.dtype.kind == "M" else None

    def of(self, name: str) -> str | None:
        """The nearest clock above it that is as long as it is; else the only one that is."""
        array = self._arrays[name]
        if array.clock or name in self._stated:
            return array.clock or name
        for group in groups_above(name):
            own = self._in_group.get(group, [])
            for axis in array.long_axes[:1] + array.long_axes[-1:]:
                for clock in own:
                    rows = self._arrays[clock].size
                    if array.values.shape[axis] == rows and array.along(rows):
                        return clock
        for rows in (array.values.shape[k] for k in array.long_axes[:1] + array.long_axes[-1:]):
            if rows not in self._only_of_length:
                alike = self._of_length.get(rows, [])
                is_one = len(set(map(self.identity, alike))) == 1
                self._only_of_length[rows] = alike[0] if is_one else None
            if self._only_of_length[rows] and array.along(rows):
                return self._only_of_length[rows]
        return None

    def unit(self, clock: str) -> str | None:
        array = self._arrays[clock]
        if array.values.dtype.kind == "m":
            return "s"
        return time_unit(array.unit) or _name_and_unit(clock)[1]

    def stamps(self, clock: str) -> NDArray[Any]:
        if clock not in self._read:
            stamps = np.ascontiguousarray(self._arrays[clock].values[...]).ravel()
            stamps = stamps / np.timedelta64(1, "s") if stamps.dtype.kind == "m" else stamps
            digest = hashlib.sha256(stamps.view(np.uint8).data).digest()
            self._read[clock] = stamps, (digest, stamps.dtype.str, self.unit(clock))
        return self._read[clock][0]

    def identity(self, clock: str) -> object:
        """The same for clocks that hold the same times."""
        self.stamps(clock)
        return self._read[clock][1]
