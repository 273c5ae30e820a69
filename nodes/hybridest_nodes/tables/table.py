"""A log as columns. A fault in a column is raised only when that column is asked for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Flags, Ints, Vector
from hybridest.errors import InputError, located, quote
from hybridest_nodes.tables.names import match, not_found

Rows: TypeAlias = slice | Ints | Flags


@dataclass(frozen=True)
class Column:
    given: np.ndarray  # numbers, or text if there is a fault
    fault: str | None = None
    rows: Ints | None = None
    """Where those are, if only some of the table's rows have this column."""
    length: int = 0

    @property
    def values(self) -> np.ndarray:
        if self.rows is None:
            return self.given
        values = np.full(self.length, "", object) if self.fault else np.full(self.length, np.nan)
        values[self.rows] = self.given
        return values

    def take(self, rows: Rows, new_row: Callable[[], tuple[Ints, int]]) -> "Column":
        """`new_row` gives where each row goes, or −1, and how many there will be."""
        if self.rows is None:
            return Column(self.given[rows], self.fault)
        places, length = new_row()
        kept = (own := places[self.rows]) >= 0
        return Column(self.given[kept], self.fault, own[kept], length)

    @staticmethod
    def join(parts: Sequence["Column"]) -> "Column":
        if len(parts) == 1:
            return replace(parts[0], given=np.require(parts[0].given, requirements="W"))
        fault = next((part.fault for part in parts if part.fault), None)
        return Column(
            np.concatenate([part.text() if fault else part.values for part in parts]), fault
        )

    def text(self) -> NDArray[np.object_]:
        if self.fault:
            return self.values
        return np.array(["" if v != v else f"{v:.17g}" for v in self.values.tolist()], object)


@dataclass(frozen=True)
class Table:
    """Rows are oldest first if the log has a time."""

    path: str
    names: list[str]
    """As in the file."""
    origin: int
    """Seconds since 1970 at t = 0, for a log with dates; else 0."""
    facts: dict[str, Any]
    """How the file was understood."""
    notes: list[str]
    """What was skipped, and why."""
    _columns: list[Column]
    _time: Column
    _time_positions: list[int]
    _lines: Ints
    _map: Mapping[str, str]

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def has_time(self) -> bool:
        return self._time.fault is None

    @property
    def t(self) -> Vector:
        """Seconds since `origin`; NaN where a row has no time."""
        return self._numbers(self._time)

    @property
    def data_names(self) -> list[str]:
        """The columns of numbers, other than the time."""
        chosen = [k for k in self._data_positions if not self._columns[k].fault]
        return [self.names[k] for k in chosen if not np.isnan(self._columns[k].given).all()]

    @property
    def _data_positions(self) -> list[int]:
        return [k for k in range(len(self.names)) if k not in self._time_positions]

    def position(self, name: str) -> int | None:
        """Where the column for `name` is, by --map or by its name, if there is one."""
        with located(self.path):
            return match(self._map.get(name, name), self.names)

    def _require(self, name: str) -> Column:
        position = self.position(name)
        if position is None and name == "t" and self.has_time:
            return self._time
        if position is None:
            column, joints = self._map.get(name, name), self.facts.get("joints", ())
            raise InputError(f"{self.path}: {not_found(name, column, self.names, joints)}")
        return self._columns[position]

    def _numbers(self, column: Column) -> Vector:
        if column.fault:
            raise InputError(f"{self.path}: {column.fault}")
        return column.values

    def __getitem__(self, name: str) -> Vector:
        return self._numbers(self._require(name))

    def text(self, name: str) -> list[str]:
        return [cell.strip() for cell in self._require(name).text()]

    def take(self, rows: Rows) -> "Table":
        lines = self._lines[rows]

        @cache
        def new_row() -> tuple[Ints, int]:
            places = np.full(len(self), -1)
            places[rows] = np.arange(len(lines))
            return places, len(lines)

        columns = [column.take(rows, new_row) for column in self._columns]
        return replace(self, _columns=columns, _time=self._time.take(rows, new_row), _lines=lines)

    def only(self, names: Sequence[str]) -> "Table":
        """The columns for these names, and the rows that have any of them."""
        wanted = sorted({k for name in names if (k := self.position(name)) is not None})
        present = np.any([~np.isnan(self[name]) for name in names], 0)
        columns, kept = [self._columns[k] for k in wanted], [self.names[k] for k in wanted]
        return replace(self, names=kept, _columns=columns, _time_positions=[]).take(present)

    def in_file_order(self) -> "Table":
        """For results that count rows."""
        return self.take(np.argsort(self._lines, kind="stable"))

    def timed(self, names: Iterable[str], predicted: Sequence[str] = ()) -> "Table":
        """The rows that have a time; of a recording of several topics, those with any of
        `names`. The `predicted` columns may be empty, if they all are."""
        columns = {name: self[name] for name in names}
        empty = [name for name, values in columns.items() if not np.isfinite(values).any()]
        for name in empty if set(empty) != set(predicted) else ():
            raise InputError(f"{self.path}: the column {quote(name)} has no values")
        keep = np.isfinite(self.t)
        notes = [f"{np.sum(~keep)} rows have no time, and were left out"] * (not keep.all())
        if len(self.facts.get("topics", ())) > 1:
            keep &= np.isfinite(list(columns.values())).any(0)
        return replace(self.take(keep), notes=self.notes + notes)

    @staticmethod
    def join(parts: Sequence["Table"]) -> "Table":
        columns = [Column.join(one) for one in zip(*(part._columns for part in parts), strict=True)]
        return replace(
            parts[0],
            notes=max((part.notes for part in parts), key=len),
            _columns=columns,
            _time=Column.join([part._time for part in parts]),
            _lines=np.concatenate([part._lines for part in parts]),
        )
