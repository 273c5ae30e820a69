"""Finding the header and the first row of data among titles, notes and units."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from hybridest.errors import InputError, quote
from hybridest_nodes.tables.dates import is_date
from hybridest_nodes.tables.names import visible
from hybridest_nodes.tables.numbers import is_missing, is_number, is_plain_number
from hybridest_nodes.tables.raw import CHUNK_ROWS, Chunk
from hybridest_nodes.tables.stuck_units import UNIT, stuck_unit, with_unit, without_unit

Row = Sequence[str]
EMPTY, VALUE, TEXT = range(3)
SAMPLE_ROWS = 400
BEST_FIT = 2.7  # only values, in rows of one width, under a header of several columns

_COMMENT = re.compile(r"\s*(#|%|//)\s*")
_UNIT = re.compile(rf"[(\[].*[)\]]|(?:{UNIT}|[-%$€£])(?:[/*]{UNIT})?")


class Layout(NamedTuple):
    names: list[str]
    header: list[list[str]]
    start: int  # of the data, among the rows
    fit: float  # how much like a table the rows are, for choosing between separators
    units: Sequence[str | None] = ()  # that each column's numbers have stuck on


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> int:
    if is_plain_number(cell):
        return VALUE
    return EMPTY if is_missing(cell) else VALUE if is_number(cell) or is_date(cell) else TEXT


def _blank(row: Row) -> bool:
    return not any(map(visible, row))


def _is_comment(row: Row) -> bool:
    return bool(row and _COMMENT.match(row[0]) and not is_missing(row[0]))


def find_layout(rows: Sequence[Row]) -> Layout:
    filled = [row for row in rows if not (_blank(row) or _is_comment(row))]
    last = filled[-min(len(filled) // 2 + 1, 40) :]
    width = Counter(map(len, last)).most_common(1)[0][0] if last else 0
    alike = [row for row in last if len(row) == width]
    units = [stuck_unit(cells) for cells in zip(*alike, strict=True)]
    if not any(units):
        return _layout_of(rows)
    full = [k for k, row in enumerate(rows) if len(row) == width]
    chunk = without_units(next(as_chunks((k, rows[k]) for k in full)), units)
    bare = dict(zip(full, zip(*map(chunk.cells, range(width)), strict=True), strict=True))
    layout = _layout_of([list(map(str, bare.get(k, row))) for k, row in enumerate(rows)])
    units = (units + [None] * len(layout.names))[: len(layout.names)]
    return layout._replace(names=list(map(with_unit, layout.names, units)), units=units)


def without_units(chunk: Chunk, units: Sequence[str | None]) -> Chunk:
    columns = list(chunk.columns)
    for k, unit in enumerate(units):
        if unit:
            columns[k] = without_unit(columns[k], unit)  # type: ignore[arg-type]
    return Chunk(chunk.lines, columns)


def _layout_of(rows: Sequence[Row]) -> Layout:
    kinds = {
        k: [kind_of(c) for c in row]
        for k, row in enumerate(rows)
        if not (_blank(row) or _is_comment(row))
    }
    if not kinds:
        raise InputError("it is empty")
    numeric = [k for k, row in kinds.items() if VALUE in row]
    typical = (numeric or list(kinds))[-max(min(len(numeric or kinds) // 2 + 1, 40), 1) :]
    width, agreeing = Counter(len(rows[k]) for k in typical).most_common(1)[0]
    if not numeric:
        first = next(k for k in kinds if len(rows[k]) == width)
        header = [list(map(visible, rows[first]))]
        return Layout(header[0], header, first + 1, (width > 1) * agreeing / len(typical))
    columns = list(zip(*(kinds[k] for k in typical if len(rows[k]) == width), strict=True))
    textual = [column.count(TEXT) > column.count(VALUE) for column in columns]
    sometimes_text = [column.count(TEXT) > 0 and VALUE not in column for column in columns]

    def tally(k: int) -> Counter[int]:
        return Counter(kind for kind, text in zip(kinds[k], textual, strict=False) if not text)

    clean = [k for k in numeric if not tally(k)[TEXT] and 2 * len(rows[k]) > width] or numeric
    headings = [
        k for k in kinds if VALUE not in kinds[k] and tally(k)[TEXT] >= max(2, textual.count(False))
    ]
    if headings and 0 < sum(k < headings[0] for k in clean) <= 2 and clean[-1] > headings[0]:
        clean = [k for k in clean if k > headings[0]]  # a date or a number in the title
    start = clean[0]
    above = [k for k in kinds if k < start]
    # A first row with a slip in it is still data, and its error must be reported, not skipped.
    while above and len(rows[above[-1]]) >= width:
        counts, is_first = tally(above[-1]), len(above) == 1
        named = kinds[above[-1]][0] == TEXT and not textual[0]
        if counts[TEXT] > counts[VALUE] or (
            named and (is_first or VALUE in kinds[above[-2]] or len(rows[above[-2]]) < width)
        ):
            break
        start = above.pop()
    used = max(k for k, column in enumerate(columns) if set(column) != {EMPTY}) + 1
    header = _header_rows(rows, start, used, width)
    if (
        not header
        and start
        and len(rows[start - 1]) == width - 1 > 1
        and _has_row_names(rows[start:])
    ):
        header = [["", *_trimmed(rows[start - 1])]]
    names = _join_header(header, max([used, *map(len, header)]))
    values, texts = (sum(column.count(kind) for column in columns) for kind in (VALUE, TEXT))
    headed = bool(header) and len(names) <= width + sum(sometimes_text) + 1
    return Layout(
        names,
        header,
        start,
        values / (values + texts) + agreeing / len(typical) + headed * 0.6 + (width > 1) * 0.1,
    )


def _has_row_names(rows: Sequence[Row]) -> bool:
    """R writes them without a heading."""
    return [row[0].strip() for row in rows[:3] if row] == ["1", "2", "3"]


def _trimmed(row: Row) -> list[str]:
    cells = [visible(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _header_rows(rows: Sequence[Row], start: int, used: int, width: int) -> list[list[str]]:
    """The rows of names above the data, lowest first, as many as it takes to tell columns apart."""
    found: list[list[str]] = []
    commented = None
    for row in reversed(rows[:start]):
        cells = _trimmed(row)
        if _is_comment(row):
            cells = _trimmed([_COMMENT.sub("", cells[0], count=1), *cells[1:]])
            cells = cells[1:] if len(cells) > used and not cells[0] else cells
            commented = commented or (
                cells if used <= len(cells) <= width and len(cells) > 1 else None
            )
            continue
        if not cells or all(re.fullmatch(r"[-=:_ ]*", cell) for cell in cells):
            continue
        if len(row) < used or (found and len(cells) < 2):
            break
        if next(filter(None, cells)) != "ID" or not found:
            found.append(cells)
        names = [name for name in _join_header(found, used) if not name.startswith("column")]
        if (
            len(set(names)) == len(names) >= used - 1
            and not _is_units(found[-1])
            and len(cells) > (used > 1)
        ):
            break
    if commented and all(len(row) < 2 or _is_units(row) for row in found):
        return [*(row for row in found if len(row) > 1), commented]
    return found


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row if cell)


def _join_header(header: list[list[str]], width: int) -> list[str]:
    rows = [row + [""] * (width - len(row)) for row in header]
    units = rows.pop(0) if len(rows) > 1 and _is_units(rows[0]) else [""] * width
    for row in rows[1:]:  # a name may span the columns of X, Y and Z below it
        for k in range(1, width):
            row[k] = row[k] or row[k - 1] * (rows[0].count(rows[0][k]) > 1 and rows[0][k] != "")
    names = []
    for k in range(width):
        parts = [row[k] for row in reversed(rows) if row[k]]
        if rows and rows[0][k] and rows[0].count(rows[0][k]) == 1:
            parts = [rows[0][k]]
        unit = units[k].strip("()[]")
        names.append(
            " ".join(("/".join(parts) or f"column{k + 1}").split()) + f" ({unit})" * bool(unit)
        )
    return names


def as_chunks(rows: Iterable[tuple[int, Row]]) -> Iterator[Chunk]:
    """Numbered rows of one length, as columns."""
    rest = iter(rows)
    while chunk := list(islice(rest, CHUNK_ROWS)):
        lines, cells = zip(*chunk, strict=True)
        yield Chunk(lines, list(zip(*cells, strict=True)))


def note_short_row(notes: dict[str, None], line: int, cells: int, usual: int) -> None:
    """Some programs leave out the empty cells at a row's end. Damage looks the same."""
    advice = "A short row fills the first columns, so check that no cell is lost or cut"
    if cells < usual and not any(note.endswith(advice) for note in notes):
        notes[f"line {line} is the first with only {cells} of {usual} cells. {advice}"] = None


def data_rows(
    rows: Iterable[tuple[int, Row]], layout: Layout, notes: dict[str, None], usual_cells: int = 0
) -> Iterator[tuple[int, Row]]:
    """Those of the numbered rows below the header that hold data, with a cell for each column."""
    width = len(layout.names)
    for line, row in rows:
        cells = _trimmed(row)
        if not cells or _is_comment(row):
            continue
        if cells in layout.header:
            notes["the header is repeated further down, and was skipped there"] = None
        elif len(cells) == 1 < width and kind_of(cells[0]) == TEXT:
            if len(notes) < 20:
                notes[f"line {line} is only text, and was skipped: {quote(cells[0])}"] = None
        elif len(cells) > width:
            raise InputError(
                f"line {line} has {len(cells)} cells, but there are {width} columns. "
                "Quote any cell that contains the separator, or name the separator with "
                "--separator."
            )
        else:
            note_short_row(notes, line, len(row), usual_cells)
            yield line, cells + [""] * (width - len(cells))
