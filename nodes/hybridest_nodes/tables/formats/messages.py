"""Topics of messages as one table: nested fields named a/b/c, topics merged by time."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from msgpack import ExtType, Timestamp

from hybridest import limits
from hybridest.arrays import Ints
from hybridest.clock import LEAST_SLACK
from hybridest.errors import require, unknown
from hybridest_nodes.message import Message
from hybridest_nodes.tables.formats.ros_sensors import joints_named
from hybridest_nodes.tables.raw import Cells, Chunk, RawTable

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

    @property
    def is_numeric(self) -> bool:
        return set(map(type, self.values)) <= {int, float}

    def spread(self, row_of: Ints, count: int) -> Cells:
        rows, kinds = row_of[self.rows], set(map(type, self.values))
        if kinds == {int} and len(rows) == count and max(map(abs, self.values)) < 2**63:
            column = np.zeros(count, np.int64)  # nanoseconds do not fit a double
        elif kinds <= {int, float, bool} and all(
            abs(v) < 1e308 for v in self.values if type(v) is int
        ):
            column = np.full(count, np.nan)
        else:
            cells = np.full(count, "", object)
            cells[rows] = [str(value) for value in self.values]
            return cells.tolist()
        column[rows] = self.values
        return column


def as_table(
    messages: Iterable[tuple[str, Message]], kind: str, notes: dict[str, None]
) -> RawTable:
    columns: dict[tuple[str, str], _Column] = {}
    topics, joints = [], dict[str, None]()
    for row, (topic, message) in enumerate(messages):
        topics.append(topic)
        joints |= dict.fromkeys(joints_named(message) if kind == "ROS bag" else ())
        for name, value in flatten(message):
            if type(value) in (bytes, ExtType):
                notes[f"{topic}/{name}".lstrip("/") + " is binary, and was left out"] = None
                continue
            if isinstance(value, Timestamp):
                value = value.to_unix()
            key = ("", name) if name in _STAMPS else (topic, name)
            column = columns.get(key) or columns.setdefault(key, _Column())
            if value is not None:
                column.rows.append(row)
                column.values.append(value)
    require(topics, "it has no messages")
    counts, row_of = Counter(topics), np.arange(len(topics))
    if ("", "timestamp_ns") in columns:
        columns.pop(("", "timestamp"), None)
    stamps = next((columns["", name] for name in _STAMPS if ("", name) in columns), None)
    if len(counts) > 1 and stamps and len(stamps.rows) == len(topics) and stamps.is_numeric:
        row_of = _merged_rows(stamps.values, topics)
    count = row_of.max() + 1
    names = [
        f"{topic.strip('/')}/{name}" if topic and len(counts) > 1 else name
        for topic, name in columns
    ]
    chunk = Chunk(
        range(1, count + 1), [column.spread(row_of, count) for column in columns.values()]
    )
    facts: dict[str, object] = {
        "format": kind,
        "topics": {topic: number for topic, number in counts.items() if topic},
    }
    facts |= {"joints": list(joints)} if joints else {}
    return RawTable(names, lambda: iter([chunk]), facts, notes, "message")


def _goes_back(stamps: Sequence[float], topics: Sequence[str]) -> bool:
    """Whether some topic has a stray stamp or a new clock, and not just a few out of place."""
    by_topic = defaultdict[str, list[float]](list)
    for topic, stamp in zip(topics, stamps, strict=True):
        by_topic[topic].append(stamp)
    for own in by_topic.values():
        steps = np.diff(np.array(own, float))
        if (steps > 0).any() and -steps.min() > LEAST_SLACK * np.median(steps[steps > 0]):
            return True
    return False


def _merged_rows(stamps: list[float], topics: list[str]) -> Ints:
    """Messages of different topics with the same time share a row. Sorting would hide a stray and
    shuffle two clocks together, so a recording with those keeps its order."""
    in_order = range(len(stamps))
    order = in_order if _goes_back(stamps, topics) else np.argsort(stamps, kind="stable").tolist()
    row_of, rows = np.zeros(len(stamps), int), 0
    row_at, last_row = dict[float, int](), dict[str, int]()
    for k in order:
        row = row_at.get(stamps[k], -1)
        if row <= last_row.get(topics[k], -1):
            row = row_at[stamps[k]] = rows
            rows += 1
        row_of[k] = last_row[topics[k]] = row
    return row_of
