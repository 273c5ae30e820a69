"""A log as the messages that it would have been, for replaying and playing."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from hybridest.errors import InputError, unknown
from hybridest_nodes.message import Message
from hybridest_nodes.shapes import AS_SENT
from hybridest_nodes.tables.bag_contents import BagContents
from hybridest_nodes.tables.formats.choosing import (
    MESSAGE_FORMATS,
    format_of,
    read_messages,
    read_recording,
)
from hybridest_nodes.tables.formats.messages import flatten
from hybridest_nodes.tables.formats.named_elements import Places
from hybridest_nodes.tables.names import match
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import CHUNK_ROWS
from hybridest_nodes.tables.reading import reading, stream_log
from hybridest_nodes.tables.rows import Rows
from hybridest_nodes.tables.samples import SampleShape, element_map, shaped
from hybridest_nodes.tables.time_units import NANOSECONDS, guess_unit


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
        messages = read_messages(self.path, self._format, self.options, self.notes)
        if self.options.time_unit is None or self._format == "ROS bag":
            return messages
        return ((topic, _in_seconds(one, self.options.time_unit)) for topic, one in messages)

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

    def doubt_the_unit(self) -> None:
        """Notes it, if a recording's stamps are whole numbers that may not be seconds."""
        if self._format != "JSON Lines" or not self.is_recording or self.options.time_unit:
            return
        with reading(self.path):
            opening = list(islice(self._recorded(), 1000))
        stamps = [one.get("timestamp") for topic, one in opening if topic == opening[0][0]]
        if all(type(t) is int and abs(t) < 2**64 for t in stamps):
            try:
                doubt = guess_unit("timestamp", np.array(stamps, float)).doubt
            except InputError as error:
                doubt = f"{error} They were taken for seconds."
            self.notes |= {doubt: None} if doubt else {}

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
        if not self.is_recording:
            yield from (("", one) for rows in self.rows(needed, shape) for one in rows.messages)
            return
        needed, shape = self._wanted(needed, shape)
        with reading(self.path):
            renamed = self._from_bag if self.is_bag else self._renamed
            yield from renamed(needed, shape) if needed else self._recorded()

    def rows(self, needed: Sequence[str], shape: SampleShape | None) -> Iterator[Rows]:
        """A table's messages, some thousands at a time."""
        needed, shape = self._wanted(needed, shape)
        for part in stream_log(self.path, self.options):
            table = shaped(part, shape)
            self.notes |= dict.fromkeys(table.notes)
            if needed and len(table.facts.get("topics", ())) > 1:
                table = table.only(needed)
            for first in range(0, len(table), CHUNK_ROWS):
                yield Rows(table.take(slice(first, first + CHUNK_ROWS)), needed, self.notes, shape)

    def _wanted(
        self, needed: Sequence[str], shape: SampleShape | None
    ) -> tuple[list[str], SampleShape]:
        shape = shape or SampleShape({}, {})
        return [*needed, *(name for name in self.options.map if name not in shape.vectors)], shape

    def _from_bag(self, needed: Sequence[str], shape: SampleShape) -> Iterator[tuple[str, Message]]:
        """Each name comes from one topic. Others are left out, unless --topic asked for them."""
        sources, names = self._contents.sources(needed, shape, self.options.map), set(needed)
        places = Places()
        for topic, message in self._recorded():
            if topic in sources or self.options.topic:
                flat = dict(flatten(places.by_name(topic, message)))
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


def _in_seconds(message: Message, unit: str) -> Message:
    if type(t := message.get("timestamp")) not in (int, float) or AS_SENT in message:
        return message
    return message | {"timestamp": t * NANOSECONDS[unit] / NANOSECONDS["s"], AS_SENT: t}  # type: ignore[operator]
