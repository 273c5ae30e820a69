"""Price files: wide, long, or one file a symbol."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import InputError, quote, require, unknown
from hybridest_nodes.tables.dates import as_text
from hybridest_nodes.tables.names import plain
from hybridest_nodes.tables.observed import History, observed_history
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.reading import read_log
from hybridest_nodes.tables.regressors import numbers_or_dates
from hybridest_nodes.tables.table import Column, Table
from hybridest_nodes.tables.trading_days import MATCHED_BY_DAY, guessed_dates, shared_dates

_FIELDS = ("adjclose", "adjustedclose", "closeadj", "close", "close/last", "last", "price")
_SYMBOLS = ("symbol", "ticker", "asset", "name", "code")
_CANDLE_COLUMNS = 12  # an exchange's headerless export: open time, open, high, low, close, ...
_CLASS = re.compile("[A-Z]{1,2}")  # of a share, or its exchange
_ZONE = re.compile(r"\d:\d\d(?:[.,]\d+)? ?([+-])(\d\d):?(\d\d)\s*$")


class Series(NamedTuple):
    name: str
    t: Vector
    values: Vector
    local: Vector | None = None  # the times by the exchange's own clock, if the file gives its zone

    def take(self, rows: Flags) -> "Series":
        local = None if self.local is None else self.local[rows]
        return Series(self.name, self.t[rows], self.values[rows], local)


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

    def observed(self, are_returns: bool = False) -> History:
        """What the portfolio command estimates from. Unlike `complete`, it leaves out a symbol that
        would cost the others much of their history, and makes up no price for a closed market."""
        history = observed_history(self.names, self.t, self.values, self.dated, are_returns)
        return history._replace(notes=self.notes + history.notes)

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


def _numbered(names: Sequence[str]) -> list[str]:
    seen, numbered = Counter[str](), []
    for name in names:
        seen[name] += 1
        numbered.append(name + f" #{seen[name]}" * (seen[name] > 1))
    return numbered


def _local_times(column: Column, t: Vector) -> Vector | None:
    if not column.fault or not any(map(_ZONE.search, column.values[:20])):
        return None
    zones = [_ZONE.search(cell) for cell in column.values]
    ahead = [int(f"{z[1]}1") * (3600 * int(z[2]) + 60 * int(z[3])) if z else 0 for z in zones]
    return t + ahead if any(ahead) else None  # UTC is seldom an exchange's own zone


def _columns(table: Table, dates: str | None) -> list[tuple[int, Series]]:
    """Each column with no values yet, timed by the dates on its left, as where downloads were
    pasted side by side."""
    t = table.t + table.origin if table.has_time else np.arange(len(table), dtype=float)
    times = table._time_positions[-1:]
    local, found = _local_times(table._columns[times[0]], t) if times else None, []
    apart = replace(table, names=_numbered(table.names), _map={})
    for k in table._data_positions:
        if times and table.facts.get("dated") and table.names[k] == table.names[times[0]]:
            require(table._columns[k].fault, f"{table.path}: write its repeated dates as text")
            t = numbers_or_dates(apart, apart.names[k], dates)[0]
            local = _local_times(table._columns[k], t)
        else:
            found.append((k, Series(table.names[k], t, t, local)))
    return found


def _stems(files: Sequence[Path]) -> list[str]:
    """Up to the first dot, unless that confuses two such as BRK.A.csv and BRK.B.csv."""
    parts = [file.name.split(".") for file in files]
    tickers = [".".join([p[0], *takewhile(_CLASS.fullmatch, p[1:-1])]) for p in parts]
    sharing = Counter(ticker.split(".")[0] for ticker in set(tickers))
    return [one if sharing[p[0]] > 1 else p[0] for one, p in zip(tickers, parts, strict=True)]


def _series(table: Table, stem: str, notes: list[str], dates: str | None) -> list[Series]:
    require(table.has_time or not table._time_positions, f"{table.path}: {table._time.fault}")
    columns = _columns(table, dates)
    field, symbol = _named(table, "price", _FIELDS), _named(table, "symbol", _SYMBOLS)

    def filled(k: int, one: Series, name: str) -> Series:
        return one._replace(name=name, values=table._numbers(table._columns[k]))

    if table.facts.get("dated") and table.names[-1] == f"column{_CANDLE_COLUMNS}":
        field = field or "column5"
    pairs = [(k, one, one.name.split("/")) for k, one in columns if one.name.count("/") == 1]
    for wanted in _FIELDS:  # several header rows: Close/AAPL or AAPL/Close
        if found := [
            filled(k, one, pair[plain(pair[0]) == wanted])
            for k, one, pair in pairs
            if wanted in map(plain, pair) and plain(one.name) != "close/last"
        ]:
            return found
    if field:
        notes.append(f"prices are from the column {quote(table._map.get(field, field))}")
        found = [filled(k, one, stem) for k, one in columns if one.name == field]
        found = found or [one._replace(name=stem, values=table[field]) for _, one in columns[:1]]
        if not symbol:
            return found
        require(table.has_time, f"{table.path}: {table._time.fault}")
        first = table.names.index(symbol) if symbol in table.names else table.position(symbol)
        symbols = np.array(
            table.text(symbol)
            if first is None
            else [c.strip() for c in table._columns[first].text()]
        )
        named = filter(None, dict.fromkeys(symbols.tolist()))
        return [one.take(symbols == name)._replace(name=name) for name in named for one in found]
    found = []
    for k, one in columns:
        column = table._columns[k]
        counts_rows = (
            k == 0
            and not column.fault
            and np.array_equal(np.diff(column.values), np.ones(len(table) - 1))
            and plain(one.name) in ("column1", "unnamed:0", "index", "row", "day")
        )
        if counts_rows or (
            column.fault and not any(c.strip("+-$.")[:1].isdigit() for c in column.values[:50])
        ):
            notes.append(f"the column {quote(one.name)} holds no prices, and was left out")
        else:
            found.append(filled(k, one, one.name))
    return found


def _without_repeats(series: Sequence[Series], notes: list[str]) -> list[Series]:
    """Series of one name are one if they never disagree. Otherwise they are numbered."""
    kept: dict[str, list[Series]] = {}
    for one in series:
        for k, other in enumerate(same := kept.setdefault(one.name, [])):
            _, own, its = np.intersect1d(one.t, other.t, return_indices=True)
            if np.array_equal(one.values[own], other.values[its]):
                local = (
                    None
                    if one.local is None or other.local is None
                    else np.r_[other.local, one.local]
                )
                same[k] = Series(
                    one.name, np.r_[other.t, one.t], np.r_[other.values, one.values], local
                )
                notes.append(f"{one.name} is there more than once, and was taken as one series")
                break
        else:
            same.append(one)
    for name in (name for name, same in kept.items() if len(same) > 1):
        notes.append(f"{name} is there more than once, with other prices: the next is {name} #2")
    series = [one for same in kept.values() for one in same]
    names = _numbered([one.name for one in series])
    return [one._replace(name=name) for one, name in zip(series, names, strict=True)]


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
    series = [
        one
        for table, stem in zip(tables, _stems(files), strict=True)
        for one in _series(table, stem, notes, (options or ReadOptions()).dates)
    ]
    known = [(one.name, one.take(~np.isnan(one.t + one.values))) for one in series]
    series = _without_repeats([one for _, one in known if len(one.t)], notes)
    offered = dict.fromkeys([*(name for name, _ in known), *(one.name for one in series)])
    for name in set(assets) - offered.keys():
        raise unknown("asset", name, offered)
    priced = {one.name for one in series}
    notes += [
        f"{name} has no values, and was left out"
        for name in offered
        if name not in priced and not name.startswith("column") and name in (assets or offered)
    ]
    series = [one for one in series if not assets or one.name in assets]
    require(series, f"{paths[0]}: it has no prices")
    dated = bool(tables[0].facts.get("dated"))
    dates = (
        shared_dates([one.t for one in series], [one.local for one in series]) if dated else None
    )
    for one, own in zip(series, dates or (), strict=False):
        notes += guessed_dates(one.name, one.t, own) if one.local is None else []
    notes += [MATCHED_BY_DAY] * bool(dates) + [note for table in tables for note in table.notes]
    stamps = dates or [one.t for one in series]
    times = np.unique(np.concatenate(stamps))
    values = np.full((len(times), len(series)), np.nan)
    prices = Prices([one.name for one in series], times, values, dated, list(dict.fromkeys(notes)))
    for column, (one, t) in enumerate(zip(series, stamps, strict=True)):
        order = np.argsort(one.t, kind="stable")  # so that a day's last price stands for it
        rows, own = np.searchsorted(times, t[order]), one.values[order]
        values[rows, column] = own
        for row in rows[1:][(np.diff(one.t[order]) == 0) & (own[1:] != own[:-1])][:1]:
            raise InputError(f"{one.name} has two different prices on {prices.when(row)}")
    return prices
