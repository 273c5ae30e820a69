"""PX4's ULog files, through pyulog."""

import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest.clock import LEAST_SLACK
from hybridest.errors import require
from hybridest_nodes.extras import optional
from hybridest_nodes.tables.formats.cells import as_text_column
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.instances import chosen_instances, without_instance
from hybridest_nodes.tables.formats.merging import Topic, topics_table, untimed_table
from hybridest_nodes.tables.formats.omissions import Omissions
from hybridest_nodes.tables.raw import Cells, RawTable

ULOG_MAGIC = b"ULog\x01\x12\x35"
_HEADER_BYTES = 3
_LONGEST_SILENCE = 60_000_000  # µs, of all topics at once


class _WatchedFile:
    """pyulog does not say where it stopped reading, so its reads are watched."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file, self._asked, self._given = file, 0, 0
        self.tell = file.tell

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        self._asked, self._given = size, len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        # It steps back over a bad message by its stated size, and loops if the file had less.
        if whence == io.SEEK_CUR and offset == 1 - _HEADER_BYTES - self._asked:
            offset += self._asked - self._given
        return self._file.seek(offset, whence)

    def close(self) -> None:
        """Whoever opened the file closes it."""

    def unread(self, size: int) -> int | None:
        """How many bytes at the end were of no use, or None if the last message was whole."""
        if (self._asked, self._given) == (_HEADER_BYTES, 0):
            return None
        return size - self.tell() + self._given


def _parse(path: Path, names: list[str] | None, notes: dict[str, None]) -> Any:
    pyulog = optional("pyulog", "px4")
    with path.open("rb") as file, damaged("a ULog file"), redirect_stdout(io.StringIO()):
        watched = _WatchedFile(file)
        log = pyulog.ULog(watched, names)
        unread = watched.unread(path.stat().st_size)
    if unread is not None:
        notes[f"it is cut short or damaged: the last {unread} bytes could not be read"] = None
    if log.file_corruption:
        notes["it is damaged: messages were skipped, and those next to them may be wrong"] = None
    if log.dropouts:
        lost = sum(dropout.duration for dropout in log.dropouts)
        notes[f"the logger lost {lost} ms of data, in {len(log.dropouts)} dropout(s)"] = None
    return log


def _fields(parts: Sequence[Any]) -> dict[str, NDArray[Any]]:
    """Of one instance, which has several parts if it was subscribed to again."""
    fields: dict[str, NDArray[Any]] = {}
    letters: dict[str, list[NDArray[Any]]] = {}
    for field in parts[0].field_data:
        name = field.field_name.replace(".", "/")
        if name.rpartition("/")[2].startswith("_padding"):
            continue
        pieces = [part.data[field.field_name] for part in parts]
        values = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        if field.type_str == "char":
            name = name.rpartition("[")[0] if name.endswith("]") else name
            letters.setdefault(name, []).append(values)
        fields[name] = values
    for name, columns in letters.items():
        fields[name] = np.stack(columns, axis=1).view(f"S{len(columns)}")[:, 0]
    return fields


def _columns(fields: Mapping[str, NDArray[Any]], rows: Any = slice(None)) -> dict[str, Cells]:
    return {
        name: as_text_column(values[rows]) if values.dtype.kind == "S" else values[rows]
        for name, values in fields.items()
        if name != "timestamp"
    }


def _unset(stamps: NDArray[Any], log_start: int) -> NDArray[np.bool_]:
    """A stamp of 0 was never set, unless the topic really starts there, as in a simulation."""
    unset, later = stamps == 0, stamps[stamps != 0].astype(float)
    if unset[0] and len(later) > 1:
        unset[0] = later[0] > LEAST_SLACK * np.median(np.diff(later))
    elif unset[0]:
        unset[0] = log_start > 0 or unset.sum() > 1
    return unset


def _after_the_end(topics: Mapping[str, Topic]) -> Iterator[str]:
    """Such as a stored mission, which keeps its stamp from an earlier boot."""
    end = int(max((topic.stamps for topic in topics.values()), key=len)[-1])
    for name, (stamps, _) in sorted(topics.items(), key=lambda one: int(one[1].stamps[0])):
        if int(stamps[0]) > end + _LONGEST_SILENCE:
            yield name
        else:
            end = max(end, int(stamps[-1]))


def read_ulog(path: Path, wanted: Sequence[str]) -> RawTable:
    notes, omitted = dict[str, None](), Omissions()
    names = [without_instance(topic) for topic in wanted]
    log = _parse(path, names or None, notes)
    if not {data.name for data in log.data_list}.issuperset(names):
        log = _parse(path, None, notes)  # to say which topics there are
    found: dict[str, dict[str, list[Any]]] = {}
    for data in log.data_list:
        found.setdefault(data.name, {}).setdefault(str(data.multi_id), []).append(data)
    require(found, "; ".join(["it has no rows of data", *notes]))
    chosen, topics = chosen_instances(wanted, found, found), dict[str, Topic]()
    for name, parts in chosen.items():
        fields = _fields(parts)
        stamps = fields.get("timestamp", np.zeros(0))
        if stamps.dtype != np.uint64 or (unset := _unset(stamps, log.start_timestamp)).all():
            if len(chosen) == 1:
                return untimed_table(_columns(fields), "ULog", notes)
            omitted.add(name, "no times. Read one alone, with --topic")
            continue
        rows = ~unset if unset.any() else slice(None)
        if unset.any():
            omitted.add(f"{unset.sum()} of {name}", "messages stamped 0")
        topics[name] = Topic(stamps[rows], _columns(fields, rows))
    require(topics, omitted.explain("it has no rows of data"))
    for name in [] if wanted else list(_after_the_end(topics)):
        omitted.add(name, "stamped long after the log ends. Read one with --topic")
        del topics[name]
    return topics_table(topics, "timestamp", "us", "ULog", notes | omitted.notes())
