"""A log as the messages that it would have been, for replaying and playing."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path

from hybridest.errors import InputError, unknown
from hybridest_nodes.message import Message
from hybridest_nodes.tables.bag_contents import BagContents
from hybridest_nodes.tables.formats.choosing import (
    MESSAGE_FORMATS,
    format_of,
    read_messages,
    read_recording,
)
from hybridest_nodes.tables.formats.messages import flatten
from hybridest_nodes.tables.names import match
from hybridest_nodes.tables.numbers import NotANumber, to_numbers
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.reading import reading, stream_log
from hybridest_nodes.tables.samples import SampleShape, element_map, shaped
from hybridest_nodes.tables.table import Table


class Feed:
    """Streams from disk. A table's rows have the topic ""."""

    def __init__(self, path: str | Path, options: ReadOptions | None = None) -> None:
        self.path, self.options, self.notes = (
            Path(path),
            options or ReadOptions(),
            dict[str, None](),
        )
        with reading(path):
            self._format = format_of(self.path, self.options)
            first = next(self._recorded(), None) if self._format in MESSAGE_FORMATS else None
        self.is_recording = bool(first and first[0] and "timestamp" in first[1])
        self.is_bag = self.is_recording and self._format == "ROS bag"

    def _recorded(self) -> Iterator[tuple[str, Message]]:
        return read_messages(self.path, self._format, self.options, self.notes)

    def with_journals(self) -> Iterator[tuple[str, Message]]:
        with reading(self.path):
            yield from read_recording(self.path, self._format, self.options, self.notes)

    @cached_property
    def _contents(self) -> BagContents:
        return BagContents(self._recorded())

    def sensor_topics(self) -> list[str]:
        """A bag's Imu and JointState topics, which must not give one reading twice."""
        with reading(self.path):
            return self._contents.sensor_topics() if self.is_bag else []

    def topics(self) -> dict[str, int]:
        """How many messages each has."""
        if self.is_bag:
            with reading(self.path):
                return dict(self._contents.counts)
        counts: dict[str, int] = {}
        for topic, _ in self.messages():
            counts[topic] = counts.get(topic, 0) + 1
        return counts

    def messages(
        self, needed: Sequence[str] = (), shape: SampleShape | None = None
    ) -> Iterator[tuple[str, Message]]:
        """The `needed` names are matched to columns, and a table must have them all."""
        shape = shape or SampleShape({}, {})
        needed = [*needed, *(name for name in self.options.map if name not in shape.vectors)]
        if self.is_recording:
            with reading(self.path):
                renamed = self._from_bag if self.is_bag else self._renamed
                yield from renamed(needed, shape) if needed else self._recorded()
            return
        for part in stream_log(self.path, self.options):
            table = shaped(part, shape)
            self.notes |= dict.fromkeys(table.notes)
            yield from (("", message) for message in _rows(table, needed, self.notes, shape))

    def _from_bag(self, needed: Sequence[str], shape: SampleShape) -> Iterator[tuple[str, Message]]:
        """Each name comes from one topic. Others are left out, unless --topic asked for them."""
        sources, names = self._contents.sources(needed, shape, self.options.map), set(needed)
        for topic, message in self._recorded():
            if topic in sources or self.options.topic:
                flat = dict(flatten(message))
                found = {name: flat[k] for name, k in sources.get(topic, {}).items() if k in flat}
                yield topic, {k: v for k, v in message.items() if k not in names} | found

    def _renamed(self, needed: Sequence[str], shape: SampleShape) -> Iterator[tuple[str, Message]]:
        """Lifts nested and differently spelt fields to the names that are needed."""
        renames, seen = dict[str, dict[str, str]](), dict[str, None]()
        for topic, message in self._recorded():
            if topic not in renames:
                names = [name for name, _ in flatten(message)]
                full = [f"{topic.strip('/')}/{name}" for name in names]
                mapped = element_map(shape, full, self.options.map)
                found = {
                    n: match(mapped.get(n, n), full)
                    for n in needed
                    if n not in message or n in mapped
                }
                renames[topic] = {name: names[k] for name, k in found.items() if k is not None}
                seen |= dict.fromkeys(chain(names, renames[topic]))
            seen |= dict.fromkeys(message)
            if renames[topic]:
                flat = dict(flatten(message))
                message |= {name: flat.get(field) for name, field in renames[topic].items()}
            yield topic, message
        for name in needed:
            if name not in seen:
                raise InputError(
                    f"{unknown('field', self.options.map.get(name, name), seen)} See --map."
                )


def _rows(
    table: Table, needed: Sequence[str], notes: dict[str, None], shape: SampleShape
) -> Iterator[Message]:
    columns = {table.names[k]: table._columns[k].values.tolist() for k in table._data_positions}
    for k in table._data_positions:
        if table._columns[k].fault:
            columns[table.names[k]] = [
                _number_or_text(c, table.facts["decimal"]) for c in columns[table.names[k]]
            ]
    columns = {name: values for name, values in columns.items() if name not in shape.vectors}
    columns |= {name: table[name].tolist() for name in needed}
    columns["timestamp"] = (table.t + table.origin).tolist()
    for row in zip(*columns.values(), strict=True):
        message = dict(zip(columns, row, strict=True))
        if math.isfinite(message["timestamp"]):
            yield message
        else:
            notes["rows without a time were left out"] = None


def _number_or_text(cell: str, style: str) -> float | str:
    try:
        return float(to_numbers([cell], style)[0])
    except NotANumber:
        return cell.strip()
