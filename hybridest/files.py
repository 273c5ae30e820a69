"""Reading users' text whatever saved it, and writing files whole or not at all."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hybridest.errors import InputError
from hybridest.scratch import scratch_folder

# UTF-32 comes first because its mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding of a text that starts with `head`."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, others, encoding in (1, 0, "utf-16-le"), (0, 1, "utf-16-be"):
        if head[zeros::2].count(0) > len(head) / 4 > 8 * head[others::2].count(0):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _legacy_encoding(head)
    return "utf-8"


def _legacy_encoding(head: bytes) -> str:
    # Western text has its accents one or two at a time, too few for statistics to tell pages apart.
    runs = bytes(b if b > 127 else 32 for b in head).split()
    if max(map(len, runs)) > 2:
        from charset_normalizer import from_bytes

        foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())
        if guess := from_bytes(foreign).best():
            return guess.encoding
    return "cp1252"


def unreadable(path: object, error: OSError) -> InputError:
    return InputError(f"{path}: cannot read it: {error.strerror or error}")


@contextmanager
def replacing(path: str | Path, workplace: Path | None = None) -> Iterator[Path]:
    """Yields a scratch path that becomes `path` only if the block succeeds.

    It lies beside `path`, or in a `workplace` on the same file system.
    """
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not target.is_file():  # a pipe or a device cannot be swapped
            yield Path(path)
        else:
            with scratch_folder(workplace or target.parent) as folder:
                yield (scratch := folder / target.name)
                scratch.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}") from None
