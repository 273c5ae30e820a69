"""Delimited text, such as CSV."""

import csv
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice

from hybridest.errors import InputError, require
from hybridest_nodes.tables.formats.text_file import TextFile
from hybridest_nodes.tables.layout import SAMPLE_ROWS, Layout, Row, data_chunks, find_layout
from hybridest_nodes.tables.numbers import canonical
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " ", "none": "\x1f"}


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
    facts: dict[str, object] = {
        "format": "text",
        "encoding": file.encoding,
        "separator": separator if spelled != "none" else None,
    }
    facts |= {"header_rows": len(layout.header), "rows_above_data": layout.start}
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
