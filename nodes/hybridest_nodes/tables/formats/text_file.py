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
from pathlib import Path
from types import ModuleType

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
        with io.TextIOWrapper(open_bytes(self.path), self.encoding, "replace") as file:
            try:
                while line := file.readline(LONGEST_LINE):
                    require(
                        len(line) < LONGEST_LINE,
                        f"a line is longer than {LONGEST_LINE:,} characters",
                    )
                    yield line.strip("\ufeff\x00\x1a")
            except EOFError:
                self.notes["the compressed file is cut short; what was there has been read"] = None
            except (zlib.error, lzma.LZMAError) as error:
                raise InputError(f"its compression is damaged: {error}") from None
