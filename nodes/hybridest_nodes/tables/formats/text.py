"""Delimited text, such as CSV: its separator and its layout, from its first lines."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice

from hybridest.errors import InputError, require
from hybridest_nodes.tables.formats.delimited import Delimited, split_lines
from hybridest_nodes.tables.formats.pairs import holds_pairs, read_pairs
from hybridest_nodes.tables.formats.text_file import TextFile
from hybridest_nodes.tables.formats.vicon import read_vicon, vicon_separator
from hybridest_nodes.tables.layout import BEST_FIT, SAMPLE_ROWS, Layout, find_layout, without_units
from hybridest_nodes.tables.numbers import canonical
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import Chunk, RawTable

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": " ", "none": "\x1f"}
# A block's cost is partly by the column, so a wide file needs larger ones.
BLOCK_BYTES, BLOCK_BYTES_A_COLUMN = 2**22, 2**14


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
            layouts[separator] = find_layout([cells for _, cells in split_lines(sample, separator)])
        except InputError as error:
            failure = error
            continue
        if round(layouts[separator].fit, 6) == BEST_FIT:
            break
    if not layouts:
        raise failure
    return max(layouts.items(), key=lambda item: round(item[1].fit, 6))


def read_text(file: TextFile, options: ReadOptions) -> RawTable:
    with closing(file.lines()) as lines:  # type: ignore[type-var]
        sample = list(islice(lines, SAMPLE_ROWS))
    if separator := vicon_separator(sample):
        return read_vicon(file, separator, options)
    if holds_pairs(sample):
        return read_pairs(file)
    separator, layout = _choose_separator(sample, options.separator)
    filled = [line for line in sample if line.strip()]
    last = max((len(cells) for _, cells in split_lines(filled[-2:], separator)), default=0)
    ends = [0, *(line for line, _ in islice(split_lines(sample, separator), layout.start))]
    rows = Delimited(separator, layout, min(len(layout.names), last), file.notes)
    facts: dict[str, object] = {
        "format": "text",
        "encoding": file.encoding,
        "separator": separator if separator != SEPARATORS["none"] else None,
    }
    facts |= {"header_rows": len(layout.header), "rows_above_data": layout.start}

    def chunks() -> Iterator[Chunk]:
        size = max(BLOCK_BYTES, BLOCK_BYTES_A_COLUMN * len(layout.names))
        for chunk in rows.chunks(file.blocks(size, skip=ends[-1]), ends[-1] + 1):
            yield without_units(chunk, layout.units)

    table = RawTable(layout.names, chunks, facts, file.notes)
    # LabVIEW may leave the time column empty and state the interval.
    if stated := re.search(r"^Delta_X[\t,](\S+?)(?:\t|,\d+\.|,?$)", file.head, re.MULTILINE):
        interval = float(canonical(stated[1], "point") or canonical(stated[1], "comma") or 0)
        table.rate = 1 / interval if interval > 0 else None
    return table
