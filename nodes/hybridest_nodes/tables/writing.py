"""Writing tables."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Vector
from hybridest.errors import require
from hybridest.files import replacing
from hybridest_nodes.recordings.writers import writer_for
from hybridest_nodes.tables.numbers import is_number

Values: TypeAlias = Sequence[object] | NDArray[np.generic]


def _cell(value: object) -> object:
    if isinstance(value, str):  # a spreadsheet would run these as formulas
        return (
            "'" + value
            if value.lstrip(" ").startswith(tuple("=+-@\t\r")) and not is_number(value)
            else value
        )
    return "" if value is None or value != value else value


def absolute_times(t: Vector, origin: int) -> list[Decimal] | Vector:
    """origin + t, with every digit of t."""
    return [origin + Decimal(repr(one)) for one in t.tolist()] if origin else t


def write_csv(path: str | Path, columns: Mapping[str, Values]) -> None:
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        for first in range(0, max(map(len, columns.values())), 8192):
            parts = [column[first : first + 8192] for column in columns.values()]
            writer.writerows(zip(*map(_cells, parts), strict=True))


def _cells(part: Values) -> Iterable[object]:
    if not isinstance(part, np.ndarray):
        return map(_cell, part)
    part = part.astype(np.int8) if part.dtype == bool else part  # so that a table stays numbers
    plain = part.dtype.kind in "iuf" and not np.isnan(part).any()
    return part.tolist() if plain else map(_cell, part.tolist())


def write_log(path: str | Path, columns: Mapping[str, Values]) -> None:
    """CSV; or, for a name ending in .mcap or .jsonl, messages on the topic "sensors"."""
    suffix = Path(path).suffix.lower()
    require(
        suffix not in (".xlsx", ".parquet", ".npy", ".npz", ".mat", ".bag", ".gz"),
        f"{path}: tables are written as .csv, .jsonl or .mcap",
    )
    if suffix not in (".mcap", ".jsonl"):
        write_csv(path, columns)
        return
    names = ["timestamp" if name == "t" else name for name in columns]
    values = [
        np.asarray(column, float if name == "t" else None).tolist()
        for name, column in columns.items()
    ]
    with replacing(path) as scratch, scratch.open("wb") as file:
        writer = writer_for(path)(file)
        for row in zip(*values, strict=True):
            writer.write("sensors", dict(zip(names, row, strict=True)))
        writer.finish()
