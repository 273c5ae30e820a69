"""Workbooks, Parquet, NumPy and MATLAB files."""

import importlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from datetime import date, time
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hybridest.errors import InputError, require, unknown
from hybridest_nodes.logs.layout import SAMPLE_ROWS, Row, data_chunks, find_layout
from hybridest_nodes.logs.options import ReadOptions
from hybridest_nodes.logs.raw import CHUNK_ROWS, Chunk, RawTable


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'this needs the "{extra}" extra. In the project folder: pip install ".[{extra}]"'
        ) from None


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Libraries raise all manner of errors on a broken file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read it as {kind}: {error or type(error).__name__}") from None


def _as_cell(value: Any) -> str:
    return (
        "" if value is None else value.isoformat() if isinstance(value, date | time) else str(value)
    )


def read_workbook(path: Path, options: ReadOptions) -> RawTable:
    openpyxl = optional("openpyxl", "tables")

    @contextmanager
    def workbook() -> Iterator[Any]:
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
                ([_as_cell(value) for value in row] for row in book[sheet].values), 1
            )

    layout, notes = (
        find_layout([cells for _, cells in islice(rows(), SAMPLE_ROWS)]),
        dict[str, None](),
    )
    return RawTable(
        layout.names,
        lambda: data_chunks(rows(), layout, notes),
        {"format": "xlsx", "sheet": sheet},
        notes,
        "row",
    )


def _as_column(values: Any) -> Any:
    values = np.asarray(values)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    return (
        values if values.dtype.kind in "biufM" else [_as_cell(value) for value in values.tolist()]
    )


def read_parquet(path: Path) -> RawTable:
    parquet, arrow = optional("pyarrow.parquet", "tables"), optional("pyarrow", "tables")

    def flat(table: Any) -> Any:
        while any(arrow.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return table

    def chunks() -> Iterator[Chunk]:
        first = 1
        with damaged("Parquet"), parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(CHUNK_ROWS):
                columns = flat(arrow.Table.from_batches([batch])).columns
                yield Chunk(
                    range(first, first + len(batch)), [_as_column(c.to_numpy()) for c in columns]
                )
                first += len(batch)

    with damaged("Parquet"):
        names = flat(parquet.read_schema(path).empty_table()).column_names
    return RawTable(list(names), chunks, {"format": "parquet"}, unit="row")


def _named_arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        for key in value if isinstance(value, Mapping) else value.dtype.names:
            if not key.startswith("__"):
                yield from _named_arrays(f"{name}/{key}".lstrip("/"), value[key])
    elif isinstance(value, np.ndarray):
        value = value.squeeze() if value.size > 1 else value
        if value.ndim == 1:
            yield name or "column1", value
        elif value.ndim == 2:
            for k in range(value.shape[1]):
                yield f"{name}[{k}]" if name else f"column{k + 1}", value[:, k]


def read_arrays(path: Path, kind: str) -> RawTable:
    with damaged(f"a {kind} file"):
        if kind == "MATLAB":
            from scipy.io import loadmat

            with path.open("rb") as file:
                require(
                    b"7.3" not in file.read(20), "MATLAB 7.3 files are not read. Save it with -v7."
                )
            content = loadmat(path, simplify_cells=True, appendmat=False)
        else:
            content = np.load(path, mmap_mode="r", allow_pickle=False)
        arrays = dict(_named_arrays("", content))
    require(arrays, "it has no columns of numbers")
    rows = max(map(len, arrays.values()))
    notes = {
        f"{name} has {len(a)} rows, not {rows}, and was left out": None
        for name, a in arrays.items()
        if len(a) < rows
    }
    arrays = {name: array for name, array in arrays.items() if len(array) == rows}

    def chunks() -> Iterator[Chunk]:
        for first in range(0, rows, CHUNK_ROWS):
            part = slice(first, first + CHUNK_ROWS)
            yield Chunk(range(1, rows + 1)[part], [_as_column(a[part]) for a in arrays.values()])

    return RawTable(list(arrays), chunks, {"format": kind}, notes, "row")
