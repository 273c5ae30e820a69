"""Which column is the time, and what its cells mean in seconds."""

import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest.errors import InputError, quote, require, unknown
from hybridest_nodes.tables import dates
from hybridest_nodes.tables.names import match, plain, split_unit
from hybridest_nodes.tables.numbers import NotANumber, canonical, is_missing, is_number, to_numbers
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import Cell, Cells, Chunk, RawTable, Sparse

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9}
_SPELLINGS = {"ns": "ns nsec nanos nanoseconds", "us": "us μs usec micros microseconds"}
_SPELLINGS |= {"ms": "ms msec millis milliseconds", "s": "s sec secs second seconds"}
_SPELLINGS |= {"min": "min minutes", "h": "h hr hours"}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_NAMES = "timestamp time t datetime date stamp timeutc opentime unixtime epoch elapsed elapsedtime"
_NAMES += " seconds secs millis micros xvalue datum zeit temps"
_VAGUE = ("seconds", "secs", "millis", "micros", "epoch", "elapsed", "temps")
_COUNTERS = ("sample", "samples", "samplenumber", "frame", "index", "n", "k", "step")
_LEAST_EPOCH = 3e8  # 1979


def _name_and_unit(name: str) -> tuple[str, str | None]:
    base, unit = plain(name), _UNITS.get(plain(split_unit(name)[1]))
    found = re.fullmatch(r"(.+?)[ _/.](\w+)", name.strip())
    if base not in _NAMES.split() and found and plain(found[2]) in _UNITS:
        return plain(found[1]), _UNITS[plain(found[2])]
    return base, unit or _UNITS.get(base if len(base) > 3 else "")


def _present(column: Cells) -> list[Cell]:
    if isinstance(column, np.ndarray):
        return list(column[:200][column[:200] == column[:200]])
    return [cell for cell in column[:200] if not is_missing(cell)]


def _every_row(chunk: Chunk, k: int) -> Cells:
    if not isinstance(column := chunk.columns[k], Sparse):
        return column
    cells = np.full(len(chunk.lines), "", object)
    cells[column.rows] = [str(cell) for cell in column.cells]
    return list(cells)


def _holds_dates(column: Cells) -> bool:
    if isinstance(column, np.ndarray):
        return column.dtype.kind == "M"
    cells = [str(cell) for cell in _present(column)[:20]]
    return 2 * sum(not is_number(cell) and dates.is_date(cell) for cell in cells) > len(cells)


def _steady(column: Cells) -> bool:
    cells = (
        canonical(str(cell), "point") or canonical(str(cell), "comma") for cell in _present(column)
    )
    steps = np.diff([float(cell) for cell in cells if cell])
    return bool(min(np.sum(steps > 0), np.sum(steps < 0)) <= len(steps) / 20)


def find_time_columns(raw: RawTable, first: Chunk, options: ReadOptions) -> list[int]:
    """One column; or a date and a clock time; or none."""
    if options.time is not None:
        found = match(options.time, raw.names)
        if found is None:
            raise InputError(f"--time: {unknown('column', options.time, raw.names)}")
        return [found]
    if raw.time is not None:
        return [raw.time]
    bases = [_name_and_unit(name)[0] for name in raw.names]
    filled = [k for k in range(len(bases)) if _present(first.cells(k))]
    dated = [k for k in filled if _holds_dates(first.cells(k))]
    named = [k for name in _NAMES.split() for k in filled if bases[k] == name]
    # T may be a temperature or a ticker, and seconds a duration.
    named = [
        k
        for k in named
        if not ((raw.names[k][0] == "T" and bases[k] == "t") or bases[k] in _VAGUE)
        or (k < 2 and not dated and _steady(first.cells(k)))
    ]
    if raw.unit != "message":
        named.sort(key=lambda k: (raw.names[k] != "t", k not in dated))
    named += [k for k in filled if re.search("/(t|time|timestamp)$", bases[k])]
    clocks = [k for k in dated if dates.is_clock(str(_present(first.cells(k))[0]))]
    if len(clocks) == 1 and len(dated) == 2 and (not named or named[0] in dated):
        return [*(set(dated) - set(clocks)), *clocks]
    if options.rate:
        return named[:1] or [k for k in filled if bases[k] in _COUNTERS][:1]
    if not (named or dated) and raw.names[0] == "column1" and 0 in filled:
        cell = str(_present(first.cells(0))[0])
        return [0] if re.fullmatch(r"1\d{9}(\d{3})*(\.\d*)?", cell) else []
    return (named or dated)[:1]


class Clock:
    """Turns chunks into seconds since `origin`.

    Times since 1970 are counted from their first whole second, in exact arithmetic, so that the
    intervals between them survive rounding.
    """

    def __init__(
        self, raw: RawTable, first: Chunk, positions: list[int], style: str, options: ReadOptions
    ) -> None:
        self._raw, self._positions, self._style = raw, positions, style
        self.origin, self.dated, self._rows, self._last_clock = 0, False, 0, 0
        self._rate = options.rate or (None if positions else raw.rate)
        self._exact: Callable[[Cell], int | None] | None = None
        self._scale = dates.SECOND
        require(
            positions or self._rate,
            "it has no time column. Name one with --time, or give the sampling rate with --rate.",
        )
        self.description = f"{self._rate:g} samples a second" if self._rate else ""
        if not positions:
            return
        column = self._column(first)
        require(_present(column), f"the time column {quote(raw.names[positions[0]])} is empty")
        if _holds_dates(column):
            day_first = self._day_first(options)
            self._exact = lambda cell: _date_nanoseconds(cell, day_first)
            self.dated = not dates.is_clock(str(_present(column)[0]))
            self.description = "dates" if self.dated else "clock times"
            require(not options.rate, "--rate is for a log without times, and this one has them")
        else:
            self._read_as_numbers(first, options)
        if self._exact:
            self.origin = (self._exact(_present(column)[0]) or 0) // dates.SECOND

    def _column(self, chunk: Chunk) -> Cells:
        parts = [_every_row(chunk, k) for k in self._positions]
        if len(parts) == 1:
            return parts[0]
        days = [str(day).removesuffix("T00:00:00") for day in parts[0]]
        return [
            f"{day} {clock}" if day and clock else ""
            for day, clock in zip(days, parts[1], strict=True)
        ]

    def _day_first(self, options: ReadOptions) -> bool:
        if options.dates:
            return options.dates == "day-first"
        columns = (chunk.cells(self._positions[0]) for chunk in self._raw.chunks())
        return dates.has_day_first(map(str, column) for column in columns)

    def _read_as_numbers(self, first: Chunk, options: ReadOptions) -> None:
        name = self._raw.names[self._positions[0]]
        base, unit = _name_and_unit(name)
        values = self._numbers(first)
        values = values[np.isfinite(values)]
        require(len(values), f"the time column {quote(name)} has no finite values")
        size, steps = np.median(np.abs(values)), np.abs(np.diff(values))
        step, whole = np.median(steps[steps > 0]) if steps.any() else 0, (values % 1 == 0).all()
        if options.rate:
            require(whole, f"--rate is for sample numbers, and {quote(name)} holds times")
            return
        unit = (
            options.time_unit
            or (self._raw.time_unit if self._positions == [self._raw.time] else None)
            or unit
        )
        if unit is None and base in ("date", "datum", "datetime") and size < _LEAST_EPOCH:
            self._exact, self.dated, self.description = self._numbered_date, True, "dates"
            return
        epochs = [
            one
            for one in ("s", "ms", "us", "ns")
            if _LEAST_EPOCH < size * _NANOSECONDS[one] / 1e9 < 1e10
        ]
        if unit is None and not epochs and whole:
            require(
                base not in _COUNTERS,
                f"{quote(name)} counts samples. Give the sampling rate with --rate.",
            )
            require(
                step < (5 if "stamp" in base else 1000) and size < _LEAST_EPOCH,
                f"{quote(name)} goes up in steps of {step:g}, and does not say of what. "
                "Say so with --time-unit s, ms, us or ns.",
            )
        unit = unit or (epochs or ["s"])[0]
        self._scale, self.dated = _NANOSECONDS[unit], unit in epochs
        self.description = unit + " since 1970" * self.dated
        self._exact = self._scaled if self.dated else None

    def _decimal(self, cell: Cell) -> Decimal | None:
        text = (
            canonical(cell, self._style)
            if isinstance(cell, str) and not cell.isdecimal()
            else str(cell)
        )
        return Decimal(text) if text and abs(float(text)) < 1e30 else None

    def _scaled(self, cell: Cell) -> int | None:
        value = self._decimal(cell)
        return None if value is None else round(value * self._scale)

    def _numbered_date(self, cell: Cell) -> int | None:
        """20240131, or a spreadsheet's count of days."""
        value = self._decimal(cell) or Decimal(0)
        if 1e4 < value < 1e5:
            return round((value - 25569) * 86400_000) * 10**6
        digits = str(int(value))
        return dates.nanoseconds(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", False)

    def _numbers(self, chunk: Chunk) -> Vector:
        column = self._column(chunk)
        try:
            return (
                column.astype(float)
                if isinstance(column, np.ndarray)
                else to_numbers(column, self._style)
            )
        except NotANumber as fault:
            raise self._not_a_time(chunk.lines[fault.row], column[fault.row]) from None

    def _not_a_time(self, line: int, cell: Cell) -> InputError:
        name = quote(self._raw.names[self._positions[0]])
        return InputError(
            f"{self._raw.unit} {line}, column {name}: {quote(cell)} is not a time like "
            "those above it"
        )

    def _each_exact(self, lines: Sequence[int] | Ints, column: Cells) -> Iterator[float]:
        assert self._exact
        for line, cell in zip(lines, column, strict=True):
            if is_missing(str(cell)):
                yield np.nan
                continue
            moment = self._exact(cell)
            if moment is None or (self.dated and isinstance(cell, str) and ":" in cell[:3]):
                raise self._not_a_time(line, cell)
            if not self.dated:  # a clock time may pass midnight
                moment += (
                    round((self._last_clock - moment) / dates.DAY)
                    * dates.DAY
                    * (self._last_clock > moment)
                )
                self._last_clock = moment
            yield (moment - self.origin * dates.SECOND) / dates.SECOND

    def seconds(self, chunk: Chunk) -> Vector:
        """Chunks must come in order."""
        self._rows += len(chunk.lines)
        if self._exact:
            return np.fromiter(self._each_exact(chunk.lines, self._column(chunk)), float)
        values: Vector = (
            self._numbers(chunk)
            if self._positions
            else np.arange(self._rows - len(chunk.lines), self._rows, dtype=float)
        )
        if self._rate:
            return values / self._rate
        return (
            values / (dates.SECOND / self._scale)
            if self._scale <= dates.SECOND
            else values * (self._scale / dates.SECOND)
        )


def _date_nanoseconds(cell: Cell, day_first: bool) -> int | None:
    if isinstance(cell, np.datetime64):
        return int(cell.astype("datetime64[ns]").astype(np.int64))
    return dates.nanoseconds(str(cell), day_first)
