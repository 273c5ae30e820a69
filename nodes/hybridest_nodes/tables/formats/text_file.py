"""The lines of a file, in any encoding, compressed or not."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from types import ModuleType

import numpy as np

from hybridest.errors import InputError, quote, require
from hybridest.files import detect_encoding

LONGEST_LINE = 2**22
_COMPRESSIONS: dict[bytes, ModuleType] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def open_bytes(path: Path) -> io.BufferedReader | gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile:
    with path.open("rb") as file:
        start = file.read(6)
    module = next((m for magic, m in _COMPRESSIONS.items() if start.startswith(magic)), None)
    return module.open(path, "rb") if module else path.open("rb")


def _read_what_there_is(file: io.BufferedIOBase, size: int) -> bytes:
    """A compressed file that is cut short raises only after giving up what it has."""
    head = file.read1(size)
    with suppress(EOFError):
        while len(head) < size and (more := file.read1(size)):
            head += more
    return head


class TextFile:
    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path, self.notes = path, dict[str, None]()
        try:
            with open_bytes(path) as file:
                head = _read_what_there_is(file, 2**17)
            self.encoding = codecs.lookup(encoding or detect_encoding(head)).name
            text = head.decode(self.encoding, "replace")
        except LookupError:
            raise InputError(f"unknown encoding {quote(encoding)}") from None
        except (EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputError(f"its compression is damaged: {error}") from None
        controls = len(re.findall("[\x00-\x08\x0e-\x19]", text.rstrip("\x00")))
        require(
            controls <= len(text) / 100, "it is not text, nor any other kind of log that is known"
        )
        self.head = text.lstrip("\ufeff")

    def lines(self) -> Iterator[str]:
        for block in self.blocks(2**16):
            yield from io.StringIO(block.decode(), newline="\n")

    def blocks(self, size: int, skip: int = 0) -> Iterator[bytes]:
        """Whole lines in UTF-8, about `size` bytes at a time, after the first `skip` lines."""
        rest = b""
        for piece in chain(self._in_utf8(size), [None]):
            text = rest + (piece or b"")
            end = len(text) if piece is None else text.rfind(b"\n") + 1
            if not end and piece:  # a last \r may be half of a line's end
                end = text.rfind(b"\r", 0, -1) + 1
            block, rest = _tidied(text[:end]), text[end:]
            require(len(rest) < LONGEST_LINE, f"a line is longer than {LONGEST_LINE:,} characters")
            if skip and block:
                *skipped, block = block.split(b"\n", skip)
                block, skip = block * (len(skipped) == skip), skip - len(skipped)
            if block:
                yield block

    def _in_utf8(self, size: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        as_it_is = self.encoding in ("utf-8", "utf-8-sig", "ascii")
        with open_bytes(self.path) as file:
            pieces, ended = list[bytes](), False
            while not ended:
                try:
                    pieces.append(file.read1(size))
                    ended = not pieces[-1]
                except EOFError:
                    self.notes["the compressed file is cut short; what was there has been read"] = (
                        None
                    )
                    ended = True
                except (zlib.error, lzma.LZMAError) as error:
                    raise InputError(f"its compression is damaged: {error}") from None
                if ended or sum(map(len, pieces)) >= size:
                    data, pieces = b"".join(pieces), []
                    try:
                        yield (
                            data
                            if as_it_is
                            else decoder.decode(data, ended).encode(errors="replace")
                        )
                    except UnicodeError as error:
                        raise InputError(f"it is not in {self.encoding}: {error}") from None


def _with_line_feeds(block: bytes) -> bytes:
    letters = np.frombuffer(block, np.uint8)
    if block[-1:] != b"\r" and (letters[np.flatnonzero(letters == 13) + 1] == 10).all():
        return block.replace(b"\r", b"")  # one byte is found several times as fast as two
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _tidied(block: bytes) -> bytes:
    """With \\n for every line's end, and without byte-order marks or padding."""
    if b"\r" in block:
        block = _with_line_feeds(block)
    if not block.isascii():
        block = block.decode(errors="replace").replace("\ufeff", "").encode()
    if b"\0" in block or b"\x1a" in block:
        block = re.sub(rb"(?m)^[\0\x1a]+", b"", block.rstrip(b"\0\x1a"))
    return block
