"""Writing recordings in MCAP: each topic is a channel of JSON messages, with a JSON schema.

A schema has to come before its topic's first message, yet cover the last. So it is written with
room to spare, and overwritten at the end. If one outgrows its room, the file is copied.
"""

import io
import os
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate, chain, groupby, repeat
from operator import itemgetter
from pathlib import Path
from typing import IO, TYPE_CHECKING

from hybridest.errors import require
from hybridest_nodes.message import Message
from hybridest_nodes.recordings import mcap_bytes
from hybridest_nodes.recordings.log_times import LogTime
from hybridest_nodes.recordings.mcap_bytes import Chunk, Contents, pack_chunk, schema_record
from hybridest_nodes.recordings.mcap_copying import copy_chunks, rebuild
from hybridest_nodes.recordings.schemas import Shape
from hybridest_nodes.recordings.timed_writer import TimedWriter

if TYPE_CHECKING:
    from hybridest_nodes.recordings.series import Series

CHUNK_BYTES = 2**20
SPARE_SCHEMA_BYTES = 4096
MOST_UNSETTLED_BYTES = 32 * 2**20
MOST_TOPICS = 2**16 - 1
LAST_SECOND = 9e9  # some readers take nanoseconds as signed

# A message's channel, time and data, and whether it widened its schema.
_Logged = tuple[int, LogTime | float, bytes, bool]


@dataclass
class _Channel:
    number: int
    topic: bytes
    shape: Shape
    schema_offset: int
    schema_room: int


def _pack(messages: list[_Logged], final: bool) -> tuple[Chunk, bytes]:
    import numpy as np

    channels, times, data, _ = zip(*messages, strict=True)
    seconds = np.clip(np.array(times, float), 0.0, LAST_SECOND)
    return pack_chunk(channels, (seconds * 1e9).astype(np.int64), data, final)


def _is_settled(message: _Logged) -> bool:
    return type(time := message[1]) is not LogTime or time.settled


class McapWriter(TimedWriter):
    def __init__(self, file: IO[bytes]) -> None:
        import numpy  # noqa: F401  # so that the first chunk does not wait for it

        super().__init__(file)
        self._size, self._contents, self._channels = 0, Contents(), dict[str, _Channel]()
        self._batch, self._batch_bytes = list[_Logged](), 0
        # Chunks on the disk whose times may yet change, by their place among the chunks.
        self._unsettled: dict[int, list[_Logged]] = {}
        self._put(mcap_bytes.OPENING)
        file.flush()

    def _append(self, topic: str, fields: Message, text: str, time: LogTime) -> None:
        if channel := self._channels.get(topic):
            widened = channel.shape.widen(fields)
        else:
            channel, widened = self._add_channel(topic, fields), True
        self._batch.append((channel.number, time, text.encode(), widened))
        self._count(len(text))

    def _append_rows(self, series: "Sequence[Series]", rows: slice) -> None:
        logged = (
            zip(
                repeat(self._channels[one.topic].number),
                one.times[rows],
                one.texts[rows],
                repeat(False),
            )
            for one in series
        )
        self._batch += chain.from_iterable(zip(*logged, strict=True))
        self._count(sum(sum(map(len, one.texts[rows])) for one in series))

    def _count(self, size: int) -> None:
        self._batch_bytes += size
        if self._batch_bytes > CHUNK_BYTES:
            self._times.review()
            self._write_batch()

    def _add_channel(self, topic: str, fields: Message) -> _Channel:
        number, name = len(self._channels) + 1, topic.encode(errors="backslashreplace")
        require(number <= MOST_TOPICS, f"an MCAP file holds {MOST_TOPICS:,} topics at most")
        shape = Shape()
        shape.widen(fields)
        schema = shape.schema()
        channel = _Channel(number, name, shape, self._size, 2 * len(schema) + SPARE_SCHEMA_BYTES)
        self._contents.schemas[number] = schema_record(
            number, name, schema.ljust(channel.schema_room)
        )
        self._contents.channels[number] = mcap_bytes.channel_record(number, name)
        self._put(self._contents.schemas[number] + self._contents.channels[number])
        self._channels[topic] = channel
        return channel

    def _put(self, data: bytes) -> None:
        self._file.write(data)
        self._size += len(data)

    def _overwrite(self, offset: int, data: bytes) -> None:
        self._file.seek(offset)
        self._file.write(data)
        self._file.seek(self._size)

    def _write_batch(self) -> None:
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        for settled, group in groupby(batch, _is_settled):
            self._write_chunk(list(group), settled)
        self._correct_times()

    def _write_chunk(self, messages: list[_Logged], settled: bool) -> None:
        if any(map(itemgetter(3), messages)):
            sizes = (mcap_bytes.MESSAGE_HEAD.size + len(message[2]) for message in messages)
            placed = zip(accumulate(sizes, initial=0), messages, strict=False)
            offsets = (struct.pack("<Q", offset) for offset, message in placed if message[3])
            self._put(mcap_bytes.record(mcap_bytes.WIDENINGS, *offsets))
        chunk, packed = _pack(messages, settled)
        chunk.offset = self._size
        self._put(packed)
        if not settled:
            self._unsettled[len(self._contents.chunks)] = messages
        self._contents.chunks.append(chunk)

    def _correct_times(self) -> None:
        chunks, held = self._contents.chunks, 0
        for place, messages in reversed(list(self._unsettled.items())):
            held += chunks[place].length
            if held > MOST_UNSETTLED_BYTES or all(map(_is_settled, messages)):
                chunk, packed = _pack(self._unsettled.pop(place), final=False)
                chunks[place] = replace(chunk, offset=chunks[place].offset)
                self._overwrite(chunks[place].offset, packed)

    def _flush(self) -> None:
        self._write_batch()
        self._file.flush()

    def _finish(self) -> None:
        self._write_batch()
        outgrown = {}
        for channel in self._channels.values():
            schema = channel.shape.schema().ljust(channel.schema_room)
            packed = schema_record(channel.number, channel.topic, schema)
            if len(schema) > channel.schema_room:
                outgrown[channel.number] = packed
            elif packed != self._contents.schemas[channel.number]:
                self._contents.schemas[channel.number] = packed
                self._overwrite(channel.schema_offset, packed)
        self._file.flush()
        if not (outgrown and self._copy_with(outgrown)):
            self._put(self._contents.ending(self._size))
        self._file.flush()

    def _copy_with(self, schemas: dict[int, bytes]) -> bool:
        """False if it cannot be done, as on a full disk. A few fields missing from a schema are
        then better than a file with no summary."""
        contents = replace(self._contents, schemas=self._contents.schemas | schemas)
        if isinstance(self._file, io.BytesIO):
            source = io.BytesIO(self._file.getvalue())
            self._file.seek(0)
            copy_chunks(source, self._file, contents)
            self._file.truncate()
            return True
        with suppress(OSError):
            path = Path(str(self._file.name))
            if path.is_file() and os.path.samestat(path.stat(), os.fstat(self._file.fileno())):
                rebuild(path, contents)
                return True
        return False
