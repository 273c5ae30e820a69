"""The one reader of logs: any format in, a Table out, whole or a chunk at a time."""

import pickle
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from hybridest.errors import InputError, located, quote, require
from hybridest.files import unreadable
from hybridest_nodes.tables.clock import Clock
from hybridest_nodes.tables.formats.choosing import open_table
from hybridest_nodes.tables.numbers import NotANumber, is_number, style_evidence, to_numbers
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import Chunk, RawTable, Sparse
from hybridest_nodes.tables.table import Column, Table
from hybridest_nodes.tables.text_cells import as_objects
from hybridest_nodes.tables.time_columns import find_time_columns

WORTH_A_THREAD = 5000  # rows


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    try:
        with located(path):
            yield
    except OSError as error:
        raise unreadable(path, error) from None


def _decimal_styles(
    raw: RawTable, first: Chunk, options: ReadOptions
) -> tuple[list[str], dict[int, str]]:
    """Each column's style, and the fault of any column whose style cannot be told."""
    if options.decimal or raw.facts["format"] not in ("text", "xlsx"):
        return [options.decimal or "point"] * len(raw.names), {}
    known: dict[int, str] = {}
    doubtful: dict[int, str] = {}
    for chunk in chain([first], islice(raw.chunks(), 1, None)):
        for k, cells in enumerate(map(chunk.cells, range(len(raw.names)))):
            if k in known or isinstance(cells, np.ndarray):
                continue
            if any(map(is_number, cells[:50])):
                style, cell = style_evidence(cells)
                known |= {k: style} if style else {}
                doubtful |= {k: cell} if cell else {}
        if len(set(known.values())) == 1 or (known and set(doubtful) <= set(known)):
            break
    styles, faults = set(known.values()), {}
    usual = styles.pop() if len(styles) == 1 else None
    for k, cell in doubtful.items():
        if k not in known and usual and ("." if usual == "comma" else ",") in cell:
            raw.notes[
                f"{quote(cell.strip())} in {quote(raw.names[k])} was read with a thousands "
                f"separator, as other columns have a decimal {usual}. See --decimal"
            ] = None
        if not (
            k in known
            or usual
            or ("." in cell and not styles and raw.facts.get("separator") != ";")
        ):
            faults[k] = (
                f"column {quote(raw.names[k])}: {quote(cell.strip())} could have a "
                "decimal mark or a "
                "thousands separator. Say which with --decimal point or --decimal comma."
            )
    return [known.get(k, usual or "point") for k in range(len(raw.names))], faults


def _convert(
    raw: RawTable, chunk: Chunk, k: int, style: str, fault: str | None, doubts: list[str]
) -> Column:
    column, cells = chunk.columns[k], chunk.cells(k)
    rows = column.rows if isinstance(column, Sparse) else None
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind != "M":
            return Column(cells.astype(float), None, rows, len(chunk.lines))
        cells = cells.astype(str).tolist()
    try:
        if not fault:
            return Column(to_numbers(cells, style, doubts), None, rows, len(chunk.lines))
    except NotANumber as error:
        cell, line = cells[error.row], chunk.lines[error.row if rows is None else rows[error.row]]
        place = f"{raw.unit} {line}, column {quote(raw.names[k])}"
        advice = f" with a decimal {style}, as the others are" if is_number(cell) else ""
        fault = f"{place}: {quote(cell.strip())} is not a number{advice}"
    return Column(as_objects(cells), fault, rows, len(chunk.lines))


def _in_file_order(path: Path, options: ReadOptions, workers: Executor) -> Iterator[Table]:
    raw = open_table(path, options)
    chunks = raw.chunks()
    first = next(chunks, None)
    if first is None:
        raise InputError("it has no rows of data")
    (styles, faults), positions = (
        _decimal_styles(raw, first, options),
        find_time_columns(raw, first, options),
    )
    facts, clock, no_time = (
        raw.facts | {"decimal": "comma" if "comma" in styles else "point"},
        None,
        None,
    )
    try:
        require(
            not (positions and positions[0] in faults),
            faults.get(positions[0] if positions else -1, ""),
        )
        clock = Clock(
            raw, first, positions, styles[positions[0]] if positions else "point", options
        )
        facts |= {
            "time": " and ".join(raw.names[k] for k in positions) or None,
            "time_is": clock.description,
        }
        facts |= {"dated": clock.dated}
    except InputError as error:
        no_time = str(error)
    previous, every, doubts = None, range(len(styles)), [list[str]() for _ in styles]
    for chunk in chain([first], chunks):
        if previous is not None:
            yield previous
        # pyarrow converts a long column without Python's lock.
        each = workers.map if len(chunk.lines) >= WORTH_A_THREAD else map
        converting = each(
            partial(_convert, raw, chunk), every, styles, map(faults.get, every), doubts
        )
        try:
            require(clock, no_time or "")
            time = Column(clock.seconds(chunk))  # type: ignore[union-attr]
        except InputError as error:
            time = Column(np.full(len(chunk.lines), "", object), str(error))
        columns = list(converting)
        for name, style, cells in zip(raw.names, styles, doubts, strict=True):
            for cell in cells[:1]:
                raw.notes[
                    f"{quote(cell.strip())} in {quote(name)} was read with a thousands separator, "
                    f"as other rows have a decimal {style}"
                ] = None
        origin, lines = clock.origin if clock else 0, np.asarray(chunk.lines)
        previous = Table(
            str(path),
            raw.names,
            origin,
            facts,
            list(raw.notes),
            columns,
            time,
            positions,
            lines,
            options.map,
        )
    assert previous is not None
    yield replace(previous, notes=list(raw.notes))


def stream_log(path: str | Path, options: ReadOptions | None = None) -> Iterator[Table]:
    """The log in chunks, oldest first, in constant memory. The last read has all the notes."""
    with reading(path), ThreadPoolExecutor(2) as workers:
        parts = _in_file_order(Path(path), options or ReadOptions(), workers)
        first = next(parts)
        steps = np.diff(first.t) if first.has_time else np.zeros(0)
        if np.sum(steps < 0) <= 4 * np.sum(steps > 0):
            yield from chain([first], parts)
            return
        first.facts["order"] = "newest first"
        with tempfile.TemporaryFile() as spool:
            starts = []
            for part in chain([first], parts):
                starts.append(spool.tell())
                pickle.dump(part.take(slice(None, None, -1)), spool)
            for start in reversed(starts):
                spool.seek(start)
                yield pickle.load(spool)


def read_log(path: str | Path, options: ReadOptions | None = None) -> Table:
    """Reads a table or a recording. docs/logs.md lists what is understood."""
    return Table.join(list(stream_log(path, options)))
