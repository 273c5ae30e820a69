"""Price files: wide, long, or one file a symbol."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.errors import InputError, quote, require, unknown
from hybridest_nodes.tables.dates import as_text
from hybridest_nodes.tables.names import plain
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.reading import read_log
from hybridest_nodes.tables.table import Table

_FIELDS = ("adjclose", "adjustedclose", "closeadj", "close", "close/last", "last", "price")
_SYMBOLS = ("symbol", "ticker", "asset", "name", "code")
_CANDLE_COLUMNS = 12  # an exchange's headerless export: open time, open, high, low, close, ...
Series = tuple[str, Vector, Vector]


@dataclass(frozen=True)
class Prices:
    """A row a time, oldest first, and a column a symbol; NaN where there is no price."""

    names: list[str]
    t: Vector
    """Seconds since 1970 if `dated`; else as in the file, or the row's number."""
    values: Matrix
    dated: bool
    notes: list[str]

    def when(self, row: int) -> str:
        return as_text(self.t[row]) if self.dated else f"t = {self.t[row]:g}"

    def complete(self, fill: bool = True) -> "Prices":
        """The period that every symbol covers. Holes inside it take the last price; or, without
        `fill`, their rows are dropped."""
        known, notes = np.isfinite(self.values), list(self.notes)
        firsts, lasts = known.argmax(0), len(known) - known[::-1].argmax(0)
        first, last = int(firsts.max()), int(lasts.min())
        late, early = self.names[firsts.argmax()], self.names[lasts.argmin()]
        require(
            last - first >= 3,
            f"{late} starts on {self.when(first)} and {early} ends on "
            f"{self.when(last - 1)}, so they share too few rows. Choose with --assets.",
        )
        notes += [
            f"{late} starts on {self.when(first)}, so the {first:,} rows before that are not used"
        ] * (first > 0)
        notes += [
            f"{early} ends on {self.when(last - 1)}, so the {len(known) - last:,} rows "
            "after that are not used"
        ] * (last < len(known))
        latest = np.maximum.accumulate(np.where(known, np.arange(len(known))[:, None], 0))
        rows = np.arange(first, last)[known[first:last].all(1) | fill]
        if holes := int(np.sum(~known[first:last])):
            notes.append(
                f"{holes:,} missing values: "
                + ("each takes the price before it" if fill else "their rows are not used")
            )
        return replace(
            self,
            t=self.t[rows],
            values=np.take_along_axis(self.values, latest, 0)[rows],
            notes=notes,
        )

    def check_positive(self) -> None:
        for row, column in np.argwhere((self.values <= 0) | np.isinf(self.values))[:1]:
            raise InputError(
                f"{self.names[column]} is {self.values[row, column]:g} on "
                f"{self.when(row)}, which is no price. If these are returns, say --returns."
            )

    def returns(self) -> Matrix:
        self.check_positive()
        return self.values[1:] / self.values[:-1] - 1


def _named(table: Table, role: str, choices: Sequence[str]) -> str | None:
    found = (name for choice in choices for name in table.names if plain(name) == choice)
    return role if role in table._map else next(found, None)


def _series(table: Table, notes: list[str]) -> list[Series]:
    require(table.has_time or not table._time_positions, f"{table.path}: {table._time.fault}")
    t = table.t + table.origin if table.has_time else np.arange(len(table), dtype=float)
    field, symbol, stem = (
        _named(table, "price", _FIELDS),
        _named(table, "symbol", _SYMBOLS),
        Path(table.path).name.split(".")[0],
    )
    if table.facts.get("dated") and table.names[-1] == f"column{_CANDLE_COLUMNS}":
        field = field or "column5"
    for wanted in _FIELDS:  # several header rows: Close/AAPL or AAPL/Close
        parts = [
            (name, name.split("/"))
            for name in table.names
            if name.count("/") == 1 and plain(name) != "close/last"
        ]
        if found := [
            (pair[plain(pair[0]) == wanted], t, table[name])
            for name, pair in parts
            if wanted in map(plain, pair)
        ]:
            return found
    if field and symbol:
        require(table.has_time, f"{table.path}: {table._time.fault}")
        symbols, prices = np.array(table.text(symbol)), table[field]
        notes.append(f"prices are from the column {quote(table._map.get(field, field))}")
        return [
            (name, t[symbols == name], prices[symbols == name])
            for name in dict.fromkeys(symbols.tolist())
            if name
        ]
    if field:
        notes.append(f"prices are from the column {quote(table._map.get(field, field))}")
        return [(stem, t, table[field])]
    found = []
    for k in table._data_positions:
        name, column = table.names[k], table._columns[k]
        counts_rows = (
            k == 0
            and not column.fault
            and np.array_equal(np.diff(column.values), np.ones(len(t) - 1))
            and plain(name) in ("column1", "unnamed:0", "index", "row", "day")
        )
        if counts_rows or (
            column.fault and not any(c.strip("+-$.")[:1].isdigit() for c in column.values[:50])
        ):
            notes.append(f"the column {quote(name)} holds no prices, and was left out")
        else:
            found.append((name, t, table._numbers(column)))
    return found


def read_prices(
    paths: Sequence[str | Path], options: ReadOptions | None = None, assets: Sequence[str] = ()
) -> Prices:
    """Adjusted closes are preferred. A folder stands for the files in it."""
    files = [
        one
        for path in map(Path, paths)
        for one in (
            sorted(p for p in path.iterdir() if p.is_file() and p.name[0] != ".")
            if path.is_dir()
            else [path]
        )
    ]
    tables, notes = [read_log(file, options) for file in files], list[str]()
    require(
        len(tables) == 1 or (tables and all(table.has_time for table in tables)),
        "several price files need a date in each",
    )
    series = [one for table in tables for one in _series(table, notes)]
    for name in set(assets) - {one[0] for one in series}:
        raise unknown("asset", name, [one[0] for one in series])
    series = [one for one in series if not assets or one[0] in assets]
    notes += [
        f"{name} has no values, and was left out"
        for name, _, values in series
        if np.isnan(values).all() and not name.startswith("column")
    ]
    series = [
        (name, t[known], values[known])
        for name, t, values in series
        if (known := ~np.isnan(t + values)).any()
    ]
    require(series, f"{paths[0]}: it has no prices")
    names, times = [one[0] for one in series], np.unique(np.concatenate([one[1] for one in series]))
    values = np.full((len(times), len(names)), np.nan)
    prices = Prices(
        names,
        times,
        values,
        bool(tables[0].facts.get("dated")),
        list(dict.fromkeys(notes + [n for table in tables for n in table.notes])),
    )
    for column, (name, t, own) in enumerate(series):
        require(names.count(name) == 1, f"{quote(name)} is there twice")
        values[rows := np.searchsorted(times, t), column] = own
        for row in rows[values[rows, column] != own][:1]:
            raise InputError(f"{name} has two different prices on {prices.when(row)}")
    return prices
