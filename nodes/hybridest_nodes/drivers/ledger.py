"""What has happened to a node since its checkpoint, in a file that outlasts a kill.

The head is mapped into memory, and has a slot for each count: eight bytes, then its name. After it
come the checkpoint's token, and the entries that the node has acted on since.
"""

import mmap
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgpack

from hybridest_nodes.message import Message

SLOTS, SLOT_BYTES = 1024, 256
HEAD = SLOTS * SLOT_BYTES
_DONE = "done"


class Remains(NamedTuple):
    counts: dict[str, int]
    entries: list[Message]
    """Without the one that the node died in."""


def read_ledger(path: Path, token: object) -> Remains:
    """The entries are left out unless they follow the checkpoint with this token."""
    counts, entries = dict[str, int](), list[Message]()
    with suppress(OSError, ValueError, msgpack.UnpackException), path.open("rb") as file:
        for slot in (file.read(SLOT_BYTES) for _ in range(SLOTS)):
            if name := slot[8:].rstrip(b"\0").decode():
                counts[name] = memoryview(slot[:8]).cast("q")[0]
        records = msgpack.Unpacker(file)
        if next(records, b"") == token:
            entries.extend(records)
    return Remains(counts, entries[: counts.pop(_DONE, 0)])


def forget_entries(path: Path) -> None:
    with suppress(OSError):
        os.truncate(path, min(HEAD, path.stat().st_size))


class Ledger:
    def __init__(self, path: Path, counts: dict[str, int]) -> None:
        scratch = path.with_name(f".{path.name}.new")
        try:
            # Written out, since a hole in a mapped file is a crash when the disk is full.
            scratch.write_bytes(bytes(HEAD))
            self._file = scratch.open("a+b", buffering=0)
            self._head = mmap.mmap(self._file.fileno(), HEAD)
            self._numbers, self._slots = memoryview(self._head).cast("q"), dict[str, int]()
            self._done, self._keeping = 0, False
            for name, value in ({_DONE: 0} | counts).items():
                self.put(name, value)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)

    def put(self, name: str, value: int) -> None:
        try:
            self._numbers[self._slots[name]] = value
        except KeyError:
            start, spelt = len(self._slots) * SLOT_BYTES, name.encode(errors="replace")
            if start < HEAD and len(spelt) <= SLOT_BYTES - 8:
                self._numbers[self._slots.setdefault(name, start // 8)] = value
                self._head[start + 8 : start + 8 + len(spelt)] = spelt

    def begin(self, token: bytes, keeping: bool) -> None:
        """A checkpoint has been saved. Entries are kept only for a node that has a state."""
        self._done = self._numbers[0] = 0
        self._keeping = False
        self._file.truncate(HEAD)
        self._file.write(msgpack.packb(token))
        self._keeping = keeping

    @property
    def keeping(self) -> bool:
        return self._keeping

    def append(self, entry: bytes) -> None:
        try:
            self._keeping = self._file.write(entry) == len(entry)
        except OSError:  # the next checkpoint will say what is wrong
            self._keeping = False

    def mark_done(self) -> None:
        self._numbers[0] = self._done = self._done + 1

    def close(self) -> None:
        self._numbers.release()
        self._head.close()
        self._file.close()
