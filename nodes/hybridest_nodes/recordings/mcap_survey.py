"""Finding what one of our MCAP files holds, without its summary."""

import json
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from mmap import mmap

import zstandard

from hybridest.errors import InputError
from hybridest_nodes.recordings import mcap_bytes
from hybridest_nodes.recordings.mcap_bytes import (
    CHUNK_HEAD,
    MESSAGE_HEAD,
    RECORD_HEAD,
    ZSTD,
    Chunk,
    Contents,
    Entry,
    sized,
)
from hybridest_nodes.recordings.schemas import Shape

_UNREADABLE = (ValueError, KeyError, struct.error, zstandard.ZstdError)
_COMPRESSION_AT = RECORD_HEAD.size + CHUNK_HEAD.size
_FOOTER_BYTES = 37


def _expect(condition: object) -> None:
    if not condition:
        raise ValueError


def _records(body: bytes) -> Iterator[tuple[int, bytes]]:
    """The whole ones, with their opcodes."""
    at = 0
    while at + RECORD_HEAD.size <= len(body):
        opcode, length = RECORD_HEAD.unpack_from(body, at)
        if (end := at + RECORD_HEAD.size + length) > len(body):
            return
        yield opcode, body[at:end]
        at = end


def _message_at(body: bytes, offset: int) -> Entry:
    opcode, length, channel, _, time, _ = MESSAGE_HEAD.unpack_from(body, offset)
    _expect(opcode == mcap_bytes.MESSAGE)
    end = offset + RECORD_HEAD.size + length
    return Entry(channel, time, body[offset + MESSAGE_HEAD.size : end])


def _sized_at(packed: bytes, offset: int) -> bytes:
    (size,) = struct.unpack_from("<I", packed, offset)
    _expect(offset + 4 + size <= len(packed))
    return packed[offset + 4 : offset + 4 + size]


def _unpack_chunk(packed: bytes) -> tuple[Chunk, bytes, bool]:
    """With as much of its body as there is, and whether that is all of it and sound."""
    first, last, size, crc = CHUNK_HEAD.unpack_from(packed, RECORD_HEAD.size)
    compression = _sized_at(packed, _COMPRESSION_AT)
    _expect(compression in (ZSTD, b""))
    size_at = _COMPRESSION_AT + 4 + len(compression)
    (stored_size,) = struct.unpack_from("<Q", packed, size_at)
    stored = packed[size_at + 8 : size_at + 8 + stored_size]
    body = (
        zstandard.ZstdDecompressor().decompressobj().decompress(stored) if compression else stored
    )
    sound = size_at + 8 + stored_size == len(packed) and len(body) == size
    chunk = Chunk(first, last, compression, stored_size, size, len(packed))
    return chunk, body, sound and crc in (0, zlib.crc32(body))


class Survey:
    """Raises InputError if the file is damaged anywhere but at its end."""

    def __init__(self, data: mmap) -> None:
        self.contents = Contents()
        self.loose: list[Entry] = []
        """The messages of a last chunk that is cut short, or whose indexes are."""
        self.bytes_cut = 0
        self._data, self._shapes = data, defaultdict[int, Shape](Shape)
        self._widenings: list[int] = []
        self._body = self._body_before = b""  # of the last two chunks
        ended = self._read_records()
        self.whole = (
            ended
            and data[-_FOOTER_BYTES:].startswith(mcap_bytes.FOOTER_HEAD)
            and data[-_FOOTER_BYTES:].endswith(mcap_bytes.MAGIC)
        )
        for number, shape in self._shapes.items():
            topic = _sized_at(self.contents.schemas[number], RECORD_HEAD.size + 2)
            self.contents.schemas[number] = mcap_bytes.schema_record(number, topic, shape.schema())

    def _read_records(self) -> bool:
        """Whether the record that ends the data was reached."""
        at = len(mcap_bytes.OPENING)
        while True:
            try:
                opcode, length = RECORD_HEAD.unpack_from(self._data, at)
                end = at + RECORD_HEAD.size + length
                _expect(end <= len(self._data))
                if (opcode, length) == (mcap_bytes.DATA_END, 4):
                    return True
                self._take(opcode, at, self._data[at:end])
            except _UNREADABLE:
                self._take_tail(at)
                return False
            at = end

    def _take(self, opcode: int, at: int, packed: bytes) -> None:
        if opcode == mcap_bytes.CHUNK:
            chunk, body, sound = _unpack_chunk(packed)
            _expect(sound)
            for offset in self._widenings:
                self._widen(_message_at(body, offset))
            chunk.offset, self._widenings = at, []
            self._body_before, self._body = self._body, body
            self.contents.chunks.append(chunk)
        elif opcode == mcap_bytes.MESSAGE_INDEX:
            self._take_index(at, packed)
        elif opcode == mcap_bytes.WIDENINGS:
            listed = struct.iter_unpack("<Q", packed[RECORD_HEAD.size :])
            self._widenings = [offset for (offset,) in listed]
        else:
            self._define(opcode, packed)

    def _take_index(self, at: int, packed: bytes) -> None:
        channel, size = struct.unpack_from("<HI", packed, RECORD_HEAD.size)
        _expect(self.contents.chunks and len(packed) == RECORD_HEAD.size + 6 + size)
        chunk = self.contents.chunks[-1]
        _expect(at == chunk.index_offsets()[1] and channel not in chunk.counts)
        if channel not in self.contents.channels:
            # Some files of format 1 define a channel in its first chunk, or at the end of the last.
            self._messages_in(self._body_before + self._body)
            _expect(channel in self.contents.channels)
        chunk.counts[channel] = size // 16

    def _define(self, opcode: int, packed: bytes) -> None:
        (number,) = struct.unpack_from("<H", packed, RECORD_HEAD.size)
        if opcode == mcap_bytes.SCHEMA:
            topic = _sized_at(packed, RECORD_HEAD.size + 2)
            schema = packed[len(mcap_bytes.schema_record(number, topic, b"")) :]
            _expect(packed == mcap_bytes.schema_record(number, topic, schema))
            _expect(not schema.endswith(b"\0"))
            self.contents.schemas[number] = packed
        else:
            topic = _sized_at(packed, RECORD_HEAD.size + 4)
            _expect(packed == mcap_bytes.channel_record(number, topic))
            _expect(number in self.contents.schemas)
            self.contents.channels[number] = packed

    def _widen(self, message: Entry) -> None:
        _expect(message.channel in self.contents.channels)
        self._shapes[message.channel].widen(json.loads(message.data))

    def _messages_in(self, body: bytes) -> list[Entry]:
        messages = []
        for opcode, packed in _records(body):
            if opcode == mcap_bytes.MESSAGE:
                messages.append(_message_at(packed, 0))
            else:
                self._define(opcode, packed)
        return messages

    def _take_tail(self, at: int) -> None:
        damaged = InputError(
            f"it is damaged near byte {at:,}, which is not its end, so it was left as it is. "
            "The MCAP project's `mcap recover` may save more of it."
        )
        # A damaged length looks like a cut, but has chunks after it.
        if self._data.find(sized(ZSTD), at + _COMPRESSION_AT + 1) >= 0:
            raise damaged
        tail = self._data[at:].rstrip(b"\0")  # which a power cut leaves
        if len(tail) >= RECORD_HEAD.size + int.from_bytes(tail[1 : RECORD_HEAD.size], "little"):
            raise damaged
        self.bytes_cut = len(self._data) - at
        try:
            self._messages_in(self._body_before)
            last = self._messages_in(self._body)
        except _UNREADABLE:
            raise damaged from None
        if last and len(last) != sum(self.contents.chunks[-1].counts.values()):
            self.contents.chunks.pop()
            self.loose = last
        if tail[:1] == bytes([mcap_bytes.CHUNK]):
            with suppress(*_UNREADABLE):
                self._salvage(_unpack_chunk(tail)[1])

    def _salvage(self, body: bytes) -> None:
        for message in self._messages_in(body):
            _expect(message.channel in self.contents.channels)
            if self._widenings:
                self._widen(message)
            self.loose.append(message)
