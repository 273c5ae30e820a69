"""Making whole a recording whose recorder was killed."""

import json
import os
from dataclasses import dataclass
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import IO

from hybridest.errors import InputError, located, require
from hybridest.files import detect_encoding
from hybridest_nodes.recordings.locks import alone_with
from hybridest_nodes.recordings.mcap_bytes import MAGIC, OPENING, SIGNATURE, Contents
from hybridest_nodes.recordings.mcap_copying import rebuild
from hybridest_nodes.recordings.mcap_survey import Survey

_NOT_A_RECORDING = "it is not a recording, which is MCAP or JSON Lines with a topic on each line"


@dataclass(frozen=True)
class Mended:
    changed: bool
    messages: int
    """That the file now has."""
    bytes_cut: int
    """Of the half-written record or line at its end."""


def mend(path: Path) -> Mended:
    """Raises InputError, and changes nothing, if the file is being written, is not a recording, or
    is damaged before its end."""
    with located(path):
        try:
            require(path.is_file() or not path.exists(), "it is not a regular file")
            with alone_with(path) as file:
                head = file.read(len(OPENING))
                if head.startswith(MAGIC[:1]) or (not head and path.suffix.lower() == ".mcap"):
                    return _mend_mcap(path, file, head)
                require(
                    not detect_encoding(head).startswith(("utf-16", "utf-32")),
                    "it is in UTF-16 or UTF-32, and a recording is in UTF-8",
                )
                file.seek(0)
                return _mend_json_lines(path, file)
        except OSError as error:
            raise InputError(f"cannot mend it: {error.strerror or error}") from None


def _mend_mcap(path: Path, file: IO[bytes], head: bytes) -> Mended:
    if not OPENING.startswith(head):
        require(head.startswith(MAGIC), _NOT_A_RECORDING)
        require(
            head.startswith(SIGNATURE),
            "another program wrote it. The MCAP project's `mcap recover` mends such files.",
        )
        raise InputError("its format is newer than this release reads, or its start is damaged")
    if head != OPENING:
        rebuild(path, Contents())
        return Mended(True, 0, 0)
    with mmap(file.fileno(), 0, access=ACCESS_READ) as data:
        found = Survey(data)
    if not found.whole:
        rebuild(path, found.contents, found.loose)
    messages = found.contents.counts().total() + len(found.loose)
    return Mended(not found.whole, messages, found.bytes_cut)


def _mend_json_lines(path: Path, file: IO[bytes]) -> Mended:
    messages, tail = 0, b""
    for number, line in enumerate(file, 1):
        text = line.strip() if messages else line.removeprefix(b"\xef\xbb\xbf").strip()
        if not line.endswith(b"\n"):
            tail = line
        elif text:
            require(messages or _is_message(text), _NOT_A_RECORDING)
            # Parsing every line would keep a restarted recorder waiting.
            if text[:1] != b"{" or text[-1:] != b"}" or 0 in text:
                raise _damaged(number)
            messages += 1
    kept = tail.rstrip(b"\0")  # which a power cut leaves
    if _is_message(kept):
        messages += 1
    elif kept.strip():
        if not _is_half_line(kept):
            raise _damaged(number) if messages else InputError(_NOT_A_RECORDING)
        kept = b""
    require(messages or path.suffix.lower() == ".jsonl", _NOT_A_RECORDING)
    if cut := len(tail) - len(kept):
        os.truncate(path, file.tell() - cut)
    return Mended(cut > 0, messages, cut)


def _is_message(line: bytes) -> bool:
    try:
        message = json.loads(line.decode("utf-8-sig", "replace"))
    except (ValueError, RecursionError):
        return False
    return isinstance(message, dict) and "topic" in message


def _is_half_line(line: bytes) -> bool:
    """And not more, such as lines whose ends were lost."""
    if not b'{"'.startswith(line[:2]) or min(line) < ord(" "):
        return False
    try:
        json.JSONDecoder().raw_decode(line.decode(errors="replace"))
    except (ValueError, RecursionError):
        return True
    return False


def _damaged(number: int) -> InputError:
    return InputError(
        f"line {number} is damaged, and not just cut short, so the file was left as it is. "
        "Correct or delete that line."
    )
