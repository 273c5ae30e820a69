"""Delimited text, in any encoding, compressed or not."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import shlex
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import IO, Any

from hybridest.errors import InputError, quote, require
from hybridest.files import detect_encoding
from hybridest_nodes.logs.layout import SAMPLE_ROWS, Layout, Row, data_chunks, find_layout
from hybridest_nodes.logs.numbers import canonical
from hybridest_nodes.logs.options import ReadOptions
from hybridest_nodes.logs.raw import RawTable

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " ", "none": "\x1f"}
LONGEST_LINE = 2**22
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(6)
    module = next((m for magic, m in _COMPRESSIONS.items() if start.startswith(magic)), None)
    return module.open(path, "rb") if module else path.open("rb")


def _read_what_there_is(file: Any, size: int) -> bytes:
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


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, Row]]:
    if separator == " ":
        for number, line in enumerate(lines, 1):
            try:
                cells = shlex.split(line) if '"' in line else re.split(r"[ \t]+", line.strip())
            except ValueError:
                cells = line.split()
            yield number, cells
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num}: {error}. Is a quotation mark left open above it?"
        ) from None


def _rows(file: TextFile, separator: str, width: int) -> Iterator[tuple[int, Row]]:
    complete, previous_line = True, 0

    def lines() -> Iterator[str]:
        nonlocal complete
        for line in file.lines():
            complete = line.endswith("\n")
            yield line

    for line, cells in _split(lines(), separator):
        if (
            line - previous_line > 1
            and previous_line
            and max(c.count(separator) for c in cells) >= 2 * (width - 1) > 0
        ):
            raise InputError(f"line {previous_line + 1}: a quotation mark is left open")
        previous_line = line
        if complete or len(cells) >= width or not any(cells):
            yield line, cells
        else:
            file.notes[f"line {line}, the last, is cut short and was left out"] = None


def _choose_separator(sample: list[str], given: str | None) -> tuple[str, Layout]:
    stated = re.match(r'"?sep=(.)"?\s*$', sample[0]) if sample else None
    given = given or (stated[1] if stated else None)
    if given is not None:
        given = SEPARATORS.get(given, "\t" if given == "\\t" else given)
        require(
            len(given) == 1 and given not in '"\r\n',
            f"--separator is one character, or one of {', '.join(SEPARATORS)}",
        )
    text, layouts, failure = "".join(sample), {}, InputError("it is empty")
    for separator in (
        [given] if given else [s for s in SEPARATORS.values() if s in text or s == "\x1f"]
    ):
        try:
            layouts[separator] = find_layout([cells for _, cells in _split(sample, separator)])
        except InputError as error:
            failure = error
    if not layouts:
        raise failure
    return max(layouts.items(), key=lambda item: round(item[1].fit, 6))


def read_text(file: TextFile, options: ReadOptions) -> RawTable:
    with closing(file.lines()) as lines:  # type: ignore[type-var]
        sample = list(islice(lines, SAMPLE_ROWS))
    separator, layout = _choose_separator(sample, options.separator)
    width = min(len(layout.names), max(len(cells) for _, cells in _split(sample[-2:], separator)))
    spelled = next((name for name, one in SEPARATORS.items() if one == separator), separator)
    facts = {
        "format": "text",
        "encoding": file.encoding,
        "separator": separator if spelled != "none" else None,
    }
    facts |= {"header_rows": len(layout.header), "rows_above_data": layout.start}  # type: ignore[dict-item]
    table = RawTable(
        layout.names,
        lambda: data_chunks(_rows(file, separator, width), layout, file.notes),
        facts,
        file.notes,
    )
    # LabVIEW may leave the time column empty and state the interval.
    if stated := re.search(r"^Delta_X[\t,](\S+?)(?:\t|,\d+\.|,?$)", file.head, re.MULTILINE):
        interval = float(canonical(stated[1], "point") or canonical(stated[1], "comma") or 0)
        table.rate = 1 / interval if interval > 0 else None
    return table
