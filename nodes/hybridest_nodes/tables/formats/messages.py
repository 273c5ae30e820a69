"""Topics of messages as one table: nested fields named a/b/c, topics merged by time."""

from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from msgpack import ExtType, Timestamp

from hybridest import limits
from hybridest.arrays import Ints
from hybridest.errors import require, unknown
from hybridest_nodes.message import Message
from hybridest_nodes.tables.formats.merging import Stamps, goes_back, rows_by_time
from hybridest_nodes.tables.formats.named_elements import Places
from hybridest_nodes.tables.formats.ros_sensors import joints_named
from hybridest_nodes.tables.raw import Cells, Chunk, RawTable, Sparse

_STAMPS = ("timestamp", "timestamp_ns")


def flatten(value: object, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, object]]:
    require(depth <= limits.MESSAGE_DEPTH, f"a message nests deeper than {limits.MESSAGE_DEPTH}")
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(inner, dict | list):
                yield from flatten(inner, f"{prefix}{key}/", depth + 1)
            else:
                yield f"{prefix}{key}", inner


def on_topics(
    messages: Iterable[tuple[str, Message]], topics: Sequence[str]
) -> Iterator[tuple[str, Message]]:
    wanted, seen = {topic.lstrip("/") for topic in topics}, {}
    for topic, message in messages:
        seen[topic.lstrip("/")] = topic
        if not wanted or topic.lstrip("/") in wanted:
            yield topic, message
    for topic in wanted - set(seen):
        raise unknown("topic", topic, seen.values())


class _Column:
    def __init__(self) -> None:
        self.rows, self.values = array("q"), list[Any]()

    def cells(self) -> Cells:
        kinds = set(map(type, self.values))
        if kinds == {int} and max(map(abs, self.values)) < 2**63:
            return np.array(self.values, np.int64)  # nanoseconds do not fit a double
        if kinds <= {int, float, bool, type(None)}:
            with suppress(OverflowError):
                return np.array(self.values, float)
        return ["" if value is None else str(value) for value in self.values]

    def spread(self, row_of: Ints, count: int) -> Cells | Sparse:
        rows, cells = row_of[self.rows], self.cells()
        if len(rows) < count:
            return Sparse(rows, cells)
        # Of the messages that share a row, one gives its stamp.
        latest = np.zeros(count, int)
        latest[rows] = np.arange(len(rows))
        return cells[latest] if isinstance(cells, np.ndarray) else [cells[k] for k in latest]


def as_table(
    messages: Iterable[tuple[str, Message]], kind: str, notes: dict[str, None]
) -> RawTable:
    columns: dict[tuple[str, str], _Column] = {}
    topics, joints, places = [], dict[str, None](), Places()
    for row, (topic, message) in enumerate(messages):
        topics.append(topic)
        joints |= dict.fromkeys(joints_named(message) if kind == "ROS bag" else ())
        for name, value in flatten(places.by_name(topic, message)):
            if type(value) in (bytes, ExtType):
                notes[f"{topic}/{name}".lstrip("/") + " is binary, and was left out"] = None
                continue
            key = ("", name) if name in _STAMPS else (topic, name)
            column = columns.get(key) or columns.setdefault(key, _Column())
            if column.rows and column.rows[-1] == row:  # a/b, and b within a
                continue
            column.rows.append(row)
            column.values.append(value.to_unix() if isinstance(value, Timestamp) else value)
    require(topics, "it has no messages")
    columns = {key: column for key, column in columns.items() if not places.is_mixed(*key)}
    notes |= dict.fromkeys(places.notes())
    counts, row_of = Counter(topics), np.arange(len(topics))
    if ("", "timestamp_ns") in columns:
        columns.pop(("", "timestamp"), None)
    stamps = next((columns["", name].cells() for name in _STAMPS if ("", name) in columns), None)
    timed = isinstance(stamps, np.ndarray) and np.isfinite(stamps).sum() == len(topics)
    if len(counts) > 1 and timed:
        row_of = _merged_rows(np.asarray(stamps), topics)
    count = row_of.max() + 1
    names = [
        f"{topic.strip('/')}/{name}" if topic and len(counts) > 1 else name
        for topic, name in columns
    ]
    chunk = Chunk(
        np.arange(1, count + 1), [column.spread(row_of, count) for column in columns.values()]
    )
    facts: dict[str, object] = {
        "format": kind,
        "topics": {topic: number for topic, number in counts.items() if topic},
    }
    facts |= {"joints": list(joints)} if joints else {}
    return RawTable(names, lambda: iter([chunk]), facts, notes, "message")


def _merged_rows(stamps: Stamps, topics: list[str]) -> Ints:
    """Messages of different topics with the same time share a row. Sorting would hide a stray and
    shuffle two clocks together, so a recording with those keeps its order."""
    numbers = {topic: k for k, topic in enumerate(dict.fromkeys(topics))}
    topic_of, row_of = np.array([numbers[topic] for topic in topics]), np.zeros(len(topics), int)
    by_topic = np.argsort(topic_of, kind="stable")
    own = np.split(stamps[by_topic], np.cumsum(np.bincount(topic_of))[:-1])
    if not any(map(goes_back, own)):
        row_of[by_topic] = np.concatenate(rows_by_time(own))
        return row_of
    rows, row_at, last_row = 0, dict[float, int](), dict[str, int]()
    for k, (stamp, topic) in enumerate(zip(stamps.tolist(), topics, strict=True)):
        if (row := row_at.get(stamp, -1)) <= last_row.get(topic, -1):
            row = row_at[stamp] = rows
            rows += 1
        row_of[k] = last_row[topic] = row
    return row_of
