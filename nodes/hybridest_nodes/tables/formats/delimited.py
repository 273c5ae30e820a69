"""Blocks of delimited text as columns. pyarrow parses them, but for stretches with ragged rows."""

import csv
import io
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hybridest.errors import InputError
from hybridest_nodes.tables.layout import Layout, Row, as_chunks, data_rows, note_short_row
from hybridest_nodes.tables.raw import Chunk
from hybridest_nodes.tables.text_cells import TextCells

# A block that pyarrow refuses is halved this many times, to leave little to the slow way.
HALVINGS = 4


def split_lines(lines: Iterable[str], separator: str, first: int = 1) -> Iterator[tuple[int, Row]]:
    """Each row, after the number of its last line."""
    if separator == " ":
        for number, line in enumerate(lines, first):
            try:
                cells = shlex.split(line) if '"' in line else re.split(r"[ \t]+", line.strip())
            except ValueError:
                cells = line.split()
            yield number, cells
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield first - 1 + reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"line {first - 1 + reader.line_num}: {error}. Is a quotation mark left open above it?"
        ) from None


def _parse(block: bytes, separator: str, width: int) -> list[pa.ChunkedArray]:
    names = [str(k) for k in range(width)]
    columns: list[pa.ChunkedArray] = pyarrow.csv.read_csv(
        pa.py_buffer(block),
        pyarrow.csv.ReadOptions(column_names=names, block_size=max(len(block) // 4, 2**16)),
        pyarrow.csv.ParseOptions(delimiter=separator),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    ).columns
    return columns


def _split_at_spaces(block: bytes) -> list[pa.ChunkedArray]:
    rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(_parse(block, "\x1f", 1)[0]))
    width = pc.max(pc.list_value_length(rows)).as_py()
    return [pc.list_element(rows, k) for k in range(width)]


@dataclass(frozen=True)
class Delimited:
    separator: str
    layout: Layout
    least_cells: int
    """A line with fewer gets a note. The last, if it also has no end, was cut short."""
    notes: dict[str, None]

    def chunks(self, blocks: Iterable[bytes], line: int) -> Iterator[Chunk]:
        """Of whole lines in UTF-8, the first of which has this number."""
        for block in _between_quotations(blocks):
            yield from self._halving(block, line, HALVINGS)
            line += _count_lines(block)

    def _halving(self, block: bytes, line: int, halvings: int) -> Iterator[Chunk]:
        if (chunk := self._regular(block, line)) is not None:
            yield from [chunk] * (len(chunk.lines) > 0)
            return
        cut = block.find(b"\n", len(block) // 2) + 1
        if halvings and len(block) > 2**16 and 0 < cut < len(block) and b'"' not in block:
            yield from self._halving(block[:cut], line, halvings - 1)
            yield from self._halving(block[cut:], line + _count_lines(block[:cut]), halvings - 1)
        else:
            rows = self._ragged(block, line)
            yield from as_chunks(data_rows(rows, self.layout, self.notes, self.least_cells))

    def _columns(self, block: bytes) -> list[pa.ChunkedArray] | None:
        separator, quoted = self.separator, b'"' in block
        spaced = b" " in block and f"{separator} ".encode() in block
        if not separator.isascii() or (
            quoted and (separator == " " or (b' "' in block and spaced))
        ):
            return None
        with suppress(pa.ArrowException, InputError, StopIteration, TypeError):
            if separator == " ":
                return _split_at_spaces(block)
            first = io.BytesIO(block.lstrip(b"\n")).readline().decode()
            columns = _parse(block, separator, len(next(split_lines([first], separator))[1]))
            return [pc.ascii_trim_whitespace(one) for one in columns] if spaced else columns
        return None

    def _regular(self, block: bytes, line: int) -> Chunk | None:
        """None unless each line is a row, and all have as many cells."""
        width, columns = len(self.layout.names), self._columns(block)
        if not columns or len(columns) < min(width, 2):
            return None
        count, lines = len(columns[0]), _filled_lines(block, len(columns[0])) + line
        cut_short = len(columns) < self.least_cells and not block.endswith(b"\n")
        spilt = (pc.max(pc.binary_length(one)).as_py() for one in columns[width:])
        if (
            len(lines) != count
            or cut_short
            or any(spilt)
            or (b'"' in block and block.count(b'"') % 2)
        ):
            return None
        given = len(columns)
        columns = [*columns[:width], *[pa.nulls(count, pa.string())] * (width - given)]
        if len(odd := self._may_not_be_data(columns)):
            cells = zip(*(TextCells(one.take(odd)) for one in columns), strict=True)
            numbered = zip(lines[odd].tolist(), cells, strict=True)
            data = [number for number, _ in data_rows(numbered, self.layout, self.notes)]
            kept = ~np.isin(lines, np.setdiff1d(lines[odd], data))
            lines, columns = lines[kept], [one.filter(kept) for one in columns]
        if len(lines):
            note_short_row(self.notes, lines[0], given, self.least_cells)
        return Chunk(lines, [TextCells(one) for one in columns])

    def _may_not_be_data(self, columns: list[pa.ChunkedArray]) -> np.ndarray:
        """Rows that may be comments, the header again, only text, or empty."""
        first = pc.utf8_trim_whitespace(columns[0]).fill_null("")
        names = pa.array([row[0] for row in self.layout.header if row], pa.string())
        odd = pc.is_in(first, names)
        if not pc.all(pc.ascii_is_decimal(pc.utf8_slice_codeunits(first, 0, 1))).as_py():
            alone = pc.invert(pc.match_substring_regex(first, r"^[-+.]?\d"))
            if len(columns) > 1:
                second = pc.utf8_trim_whitespace(columns[1]).fill_null("")
                alone = pc.and_(alone, pc.equal(second, ""))
            odd = pc.or_(
                pc.or_(odd, alone), pc.match_substring_regex(first, "^[^[:alnum:]]*(#|%|//)")
            )
        return np.flatnonzero(odd.to_numpy(zero_copy_only=False))

    def _ragged(self, block: bytes, first: int) -> Iterator[tuple[int, Row]]:
        separator, width, before = self.separator, self.least_cells, first - 1
        unended = 0 if block.endswith(b"\n") else first + _count_lines(block)
        for line, cells in split_lines(io.StringIO(block.decode(), newline="\n"), separator, first):
            if line - before > 1 and max(c.count(separator) for c in cells) >= 2 * (width - 1) > 0:
                raise InputError(f"line {before + 1}: a quotation mark is left open")
            before = line
            if line != unended or len(cells) >= width or not any(cells):
                yield line, cells
            else:
                self.notes[f"line {line}, the last, is cut short and was left out"] = None


def _count_lines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def _filled_lines(block: bytes, expected: int) -> np.ndarray:
    """The numbers, from 0, of those that are not empty."""
    if _count_lines(block) + (not block.endswith(b"\n")) == expected:
        return np.arange(expected)
    ends = np.flatnonzero(np.frombuffer(block + b"\n", np.uint8) == ord("\n"))
    return np.flatnonzero(np.diff(ends, prepend=-1) > 1)


def _between_quotations(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """A block that may end inside a quoted cell is joined to the next."""
    held = b""
    for block in blocks:
        if held or not (b'"' in block and block.count(b'"') % 2):
            close = block.find(b"\n", block.find(b'"') + 1) + 1 or len(block)
            joined, held = held + block, b""
            if joined is not block and joined.count(b'"') % 2 and close < len(block):
                joined, held = joined[: len(joined) - len(block) + close], block[close:]
            yield joined
        else:
            held = block
    yield from [held] * bool(held)
