"""MCAP's records as bytes, by https://mcap.dev/spec.

The library's writer can neither go back to a record nor copy a chunk, and ours must do both.
"""

import struct
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from hybridest.arrays import Ints

FORMAT = 1
MAGIC = b"\x89MCAP0\r\n"
HEADER, FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK, MESSAGE_INDEX, CHUNK_INDEX = range(1, 9)
STATISTICS, METADATA, METADATA_INDEX, SUMMARY_OFFSET, DATA_END = range(11, 16)
# A private record, which other readers skip. It has the offsets, in the next chunk, of the messages
# that widened a schema, so that mending need parse no others.
WIDENINGS = 0x80

RECORD_HEAD = struct.Struct("<BQ")  # opcode, length
MESSAGE_HEAD = struct.Struct("<BQHIQQ")  # then channel, sequence, log time, publish time
_MESSAGE_FIELDS = [("opcode", "u1"), ("length", "<u8"), ("channel", "<u2"), ("sequence", "<u4")]
_MESSAGE_FIELDS += [("logged", "<u8"), ("published", "<u8")]
CHUNK_HEAD = struct.Struct("<QQQI")  # first and last time, size and CRC when uncompressed
ZSTD = b"zstd"


def record(opcode: int, *parts: bytes) -> bytes:
    return b"".join((RECORD_HEAD.pack(opcode, sum(map(len, parts))), *parts))


def sized(data: bytes) -> bytes:
    return struct.pack("<I", len(data)) + data


def _pairs(numbers: Mapping[int, int]) -> bytes:
    return sized(b"".join(struct.pack("<HQ", *pair) for pair in numbers.items()))


_NAME = sized(b"hybridest")
SIGNATURE = MAGIC + record(HEADER, sized(b""), _NAME)
OPENING = SIGNATURE + record(METADATA, _NAME, sized(sized(b"format") + sized(b"%d" % FORMAT)))
FOOTER_HEAD = RECORD_HEAD.pack(FOOTER, 20)


def schema_record(number: int, topic: bytes, schema: bytes) -> bytes:
    parts = sized(topic), sized(b"jsonschema"), sized(schema)
    return record(SCHEMA, struct.pack("<H", number), *parts)


def channel_record(number: int, topic: bytes) -> bytes:
    """Its schema has the same number."""
    parts = sized(topic), sized(b"json"), sized(b"")
    return record(CHANNEL, struct.pack("<HH", number, number), *parts)


class Entry(NamedTuple):
    channel: int
    nanoseconds: int
    data: bytes


@dataclass(slots=True)
class Chunk:
    """What the summary needs of a chunk and the message indexes that follow it."""

    first_time: int
    last_time: int
    compression: bytes
    stored_size: int
    full_size: int
    length: int  # of its own record
    counts: dict[int, int] = field(default_factory=dict)  # by channel, in the indexes' order
    offset: int = 0

    def index_offsets(self) -> tuple[dict[int, int], int]:
        """Where each index starts, and where the last ends."""
        offsets, at = {}, self.offset + self.length
        for channel, count in self.counts.items():
            offsets[channel], at = at, at + RECORD_HEAD.size + 6 + 16 * count
        return offsets, at

    def summary_record(self) -> bytes:
        offsets, end = self.index_offsets()
        return record(
            CHUNK_INDEX,
            struct.pack("<4Q", self.first_time, self.last_time, self.offset, self.length),
            _pairs(offsets),
            struct.pack("<Q", end - self.offset - self.length),
            sized(self.compression),
            struct.pack("<QQ", self.stored_size, self.full_size),
        )


def pack_chunk(
    channels: Sequence[int], nanoseconds: "Sequence[int] | Ints", data: Sequence[bytes], final: bool
) -> tuple[Chunk, bytes]:
    """With its indexes. One that is not final has no compression and no CRC, so that its times can
    be overwritten, and half an overwriting does no harm."""
    import numpy as np
    import zstandard

    sizes, heads = np.fromiter(map(len, data), np.uint64), np.zeros(len(data), _MESSAGE_FIELDS)
    heads["opcode"], heads["length"] = MESSAGE, sizes + (MESSAGE_HEAD.size - RECORD_HEAD.size)
    heads["channel"], heads["logged"], heads["published"] = channels, nanoseconds, nanoseconds
    pieces = [b""] * (2 * len(data))
    pieces[::2], pieces[1::2] = heads.view(f"V{MESSAGE_HEAD.size}").tolist(), data
    body, ends = b"".join(pieces), np.cumsum(sizes + MESSAGE_HEAD.size)
    places = np.column_stack([heads["logged"], ends - sizes - MESSAGE_HEAD.size]).astype("<u8")
    # On JSON of numbers, level 1 is over twice as fast as the default, and smaller too.
    compression, stored = (ZSTD, zstandard.compress(body, 1)) if final else (b"", body)
    first, last = int(heads["logged"].min()), int(heads["logged"].max())
    head = CHUNK_HEAD.pack(first, last, len(body), zlib.crc32(body) if final else 0)
    packed = record(CHUNK, head, sized(compression), struct.pack("<Q", len(stored)), stored)
    chunk = Chunk(first, last, compression, len(stored), len(body), len(packed))
    parts = [packed]
    for channel in dict.fromkeys(channels):
        index = places[heads["channel"] == channel]
        chunk.counts[channel] = len(index)
        parts.append(record(MESSAGE_INDEX, struct.pack("<H", channel), sized(index.tobytes())))
    return chunk, b"".join(parts)


@dataclass
class Contents:
    """Schemas and channels are whole records, by number."""

    schemas: dict[int, bytes] = field(default_factory=dict)
    channels: dict[int, bytes] = field(default_factory=dict)
    chunks: list[Chunk] = field(default_factory=list)

    def counts(self) -> Counter[int]:
        counts = Counter[int]()
        for chunk in self.chunks:
            counts.update(chunk.counts)
        return counts

    def ending(self, offset: int) -> bytes:
        """All that follows data that end at `offset`: the summary, the footer and the magic."""
        data_end = record(DATA_END, bytes(4))
        place = struct.pack("<QQ", len(SIGNATURE), len(OPENING) - len(SIGNATURE))
        groups = {
            SCHEMA: b"".join(self.schemas.values()),
            CHANNEL: b"".join(self.channels.values()),
            STATISTICS: self._statistics(),
            CHUNK_INDEX: b"".join(chunk.summary_record() for chunk in self.chunks),
            METADATA_INDEX: record(METADATA_INDEX, place, _NAME),
        }
        start = at = offset + len(data_end)
        parts = list(groups.values())
        for opcode, group in groups.items():
            if group:
                parts.append(record(SUMMARY_OFFSET, struct.pack("<BQQ", opcode, at, len(group))))
                at += len(group)
        summary = b"".join((*parts, FOOTER_HEAD, struct.pack("<QQ", start, at)))
        return data_end + summary + struct.pack("<I", zlib.crc32(summary)) + MAGIC

    def _statistics(self) -> bytes:
        counts, attachments, metadata = self.counts(), 0, 1
        numbers = len(self.schemas), len(self.channels), attachments, metadata, len(self.chunks)
        first = min((chunk.first_time for chunk in self.chunks), default=0)
        last = max((chunk.last_time for chunk in self.chunks), default=0)
        head = struct.pack("<QH4IQQ", counts.total(), *numbers, first, last)
        return record(STATISTICS, head, _pairs(counts))
