"""Excel workbooks, through openpyxl."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from hybridest.errors import require, unknown
from hybridest_nodes.extras import optional
from hybridest_nodes.tables.formats.cells import as_cell
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.layout import (
    SAMPLE_ROWS,
    Row,
    as_chunks,
    data_rows,
    find_layout,
    without_units,
)
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import Chunk, RawTable

if TYPE_CHECKING:
    from openpyxl import Workbook


def read_workbook(path: Path, options: ReadOptions) -> RawTable:
    openpyxl = optional("openpyxl", "tables")

    @contextmanager
    def workbook() -> Iterator["Workbook"]:
        with (
            damaged("a workbook"),
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            yield book

    with workbook() as book:
        sheets = [s.title for s in book.worksheets if any(map(any, islice(s.values, SAMPLE_ROWS)))]
    require(sheets, "it is empty")
    require(
        options.topic or len(sheets) == 1,
        f"it has the sheets {', '.join(sheets)}. Choose one with --topic.",
    )
    sheet = (options.topic or sheets)[0]
    if sheet not in sheets:
        raise unknown("sheet", sheet, sheets)

    def rows() -> Iterator[tuple[int, Row]]:
        with workbook() as book:
            yield from enumerate(
                ([as_cell(value) for value in row] for row in book[sheet].values), 1
            )

    layout, notes = (
        find_layout([cells for _, cells in islice(rows(), SAMPLE_ROWS)]),
        dict[str, None](),
    )

    def chunks() -> Iterator[Chunk]:
        below = data_rows(islice(rows(), layout.start, None), layout, notes)
        return (without_units(chunk, layout.units) for chunk in as_chunks(below))

    return RawTable(
        layout.names,
        chunks,
        {"format": "xlsx", "sheet": sheet},
        notes,
        "row",
    )
