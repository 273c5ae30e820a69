"""What the cells of a time column mean in seconds."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, islice

import numpy as np
import pyarrow.compute as pc

from hybridest.arrays import Ints, Vector
from hybridest.errors import InputError, quote, require
from hybridest_nodes.tables import dates, time_units
from hybridest_nodes.tables.exact_times import counted_from, dates_from
from hybridest_nodes.tables.numbers import NotANumber, canonical, is_missing, to_numbers
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import Cell, Cells, Chunk, RawTable, Sparse
from hybridest_nodes.tables.text_cells import TextCells, as_arrow
from hybridest_nodes.tables.time_columns import COUNTERS, holds_dates, present
from hybridest_nodes.tables.time_units import NANOSECONDS, Guess


def _every_row(chunk: Chunk, k: int) -> Cells:
    if not isinstance(column := chunk.columns[k], Sparse):
        return column
    cells = np.full(len(chunk.lines), "", object)
    cells[column.rows] = [str(cell) for cell in column.cells]
    return list(cells)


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
        self._rate = None if raw.takes_rate else options.rate or (None if positions else raw.rate)
        self._exact: Callable[[Cell], int | None] | None = None
        self._unit, self._unit_may_change, self._scales_seen = "s", False, set[int]()
        self._last_values = np.zeros(0)
        require(
            positions or self._rate,
            "it has no time column. Name one with --time, or give the sampling rate with --rate.",
        )
        self.description = f"{self._rate:g} samples a second" if self._rate else ""
        if not positions:
            return
        column = self._column(first)
        require(present(column), f"the time column {quote(raw.names[positions[0]])} is empty")
        if holds_dates(column):
            day_first = self._day_first(first, options)
            self._exact = lambda cell: _date_nanoseconds(cell, day_first)
            self.dated = not dates.is_clock(str(present(column)[0]))
            self.description = "dates" if self.dated else "clock times"
            require(not options.rate, "--rate is for a log without times, and this one has them")
        else:
            self._read_as_numbers(first, options)
        if self._exact:
            self.origin = (self._exact(present(column)[0]) or 0) // dates.SECOND

    def _column(self, chunk: Chunk) -> Cells:
        parts = [_every_row(chunk, k) for k in self._positions]
        if len(parts) == 1:
            return parts[0]
        days = [str(day).removesuffix("T00:00:00") for day in parts[0]]
        return [
            f"{day} {clock}" if day and clock else ""
            for day, clock in zip(days, parts[1], strict=True)
        ]

    def _day_first(self, first: Chunk, options: ReadOptions) -> bool:
        if options.dates:
            return options.dates == "day-first"
        chunks = chain([first], islice(self._raw.chunks(), 1, None))
        return dates.has_day_first(_year_not_first(one.cells(self._positions[0])) for one in chunks)

    def _read_as_numbers(self, first: Chunk, options: ReadOptions) -> None:
        raw, name = self._raw, self._raw.names[self._positions[0]]
        base, unit = time_units.name_and_unit(name)
        values = self._numbers(first)
        values = values[np.isfinite(values)]
        require(len(values), f"the time column {quote(name)} has no finite values")
        whole = (values % 1 == 0).all()
        if self._rate:
            require(whole, f"--rate is for sample numbers, and {quote(name)} holds times")
            return
        unit = (
            options.time_unit or (raw.time_unit if self._positions == [raw.time] else None) or unit
        )
        small = np.median(np.abs(values)) < time_units.LEAST_EPOCH
        is_date = (
            base in ("date", "datum", "datetime") if small else time_units.spells_dates(values)
        )
        if unit is None and is_date:
            self._exact, self.dated, self.description = self._numbered_date, True, "dates"
            return
        require(
            unit or not (small and whole and base in COUNTERS),
            f"{quote(name)} counts samples. Give the sampling rate with --rate.",
        )
        self._unit_may_change = unit is None
        if unit:
            guess = Guess(unit, time_units.is_epoch(values, unit))
        else:
            guess = time_units.guess_unit(name, values)
        # A recording's stamps are seconds by its format, but other programs write such lines too.
        recorded = raw.unit == "message" and raw.facts.get("topics") and not guess.dated
        has_points = getattr(self._column(first), "dtype", None) == np.float64
        if guess.doubt and not (recorded and (raw.facts["format"] == "MCAP" or has_points)):
            raw.notes[guess.doubt] = None
        self._unit, self.dated = guess.unit, guess.dated
        self.description = guess.unit + " since 1970" * self.dated
        if self.dated:
            self.origin = self._first_second(values)

    def _scales(self, values: Vector) -> Ints:
        if self._unit_may_change:
            return time_units.epoch_scales(values, self._unit)
        return np.full(len(values), NANOSECONDS[self._unit])

    def _first_second(self, values: Vector) -> int:
        seconds = values * (self._scales(values) / dates.SECOND)
        plausible = (seconds > time_units.LEAST_EPOCH) & (seconds < time_units.MOST_EPOCH)
        return int(seconds[np.argmax(plausible)]) if plausible.any() else 0

    def _decimal(self, cell: Cell) -> Decimal | None:
        text = canonical(cell, self._style) if isinstance(cell, str) else str(cell)
        return Decimal(text) if text and abs(float(text)) < 1e30 else None

    def _numbered_date(self, cell: Cell) -> int | None:
        """20240131, perhaps with the time of day, or a spreadsheet's count of days."""
        value = self._decimal(cell) or Decimal(0)
        if 1e4 < value < 1e5:
            return round((value - 25569) * 86400_000) * 10**6
        digits = str(int(value))
        time = "T{}:{}:{}".format(*re.findall("..", digits[8:].ljust(6, "0"))) * (len(digits) > 8)
        return dates.nanoseconds(f"{digits[:4]}-{digits[4:6]}-{digits[6:8]}{time}", False)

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
            if not self.dated:  # a clock time may pass midnight, and 59:59.9 the hour
                hourly = re.fullmatch(r"\s*\d\d?:\d\d[.,]\d+\s*", str(cell))
                turn = dates.DAY // 24 if hourly else dates.DAY
                moment += max(round((self._last_clock - moment) / turn), 0) * turn
                self._last_clock = moment
            yield (moment - self.origin * dates.SECOND) / dates.SECOND

    def seconds(self, chunk: Chunk) -> Vector:
        """Chunks must come in order."""
        self._rows += len(chunk.lines)
        if self._exact:
            column = self._column(chunk)
            is_text_of_dates = self.dated and self._exact != self._numbered_date
            if is_text_of_dates and (quick := dates_from(self.origin, column)) is not None:
                return quick
            return np.fromiter(self._each_exact(chunk.lines, column), float)
        values: Vector = (
            self._numbers(chunk)
            if self._positions
            else np.arange(self._rows - len(chunk.lines), self._rows, dtype=float)
        )
        if self._rate:
            return values / self._rate
        if self.dated:
            return self._since_origin(chunk, values)
        self._refuse_a_change_of_unit(chunk, values)
        scale = NANOSECONDS[self._unit]
        return (
            values / (dates.SECOND / scale)
            if scale <= dates.SECOND
            else values * (scale / dates.SECOND)
        )

    def _since_origin(self, chunk: Chunk, values: Vector) -> Vector:
        scales, name = self._scales(values), quote(self._raw.names[self._positions[0]])
        self._scales_seen |= set(np.unique(scales[np.isfinite(values)]).tolist())
        if len(self._scales_seen) > 1:
            units = " and ".join(map(time_units.unit_of_scale, sorted(self._scales_seen)[::-1]))
            self._raw.notes[
                f"{name} is in {units} since 1970, and each row was read by its size. "
                "--time-unit says one for all"
            ] = None
        return counted_from(self.origin, self._column(chunk), values, scales)

    def _refuse_a_change_of_unit(self, chunk: Chunk, values: Vector) -> None:
        joined = np.r_[self._last_values, values]
        row, earlier, self._last_values = (
            time_units.change_of_unit(joined),
            len(self._last_values),
            joined[-12:],
        )
        if row is not None:
            name = quote(self._raw.names[self._positions[0]])
            raise InputError(
                f"near {self._raw.unit} {chunk.lines[max(row - earlier, 0)]}, {name} changes its "
                "unit a thousandfold. Read each part alone, with its own --time-unit."
            )


def _year_not_first(cells: Cells) -> Iterable[str]:
    if isinstance(cells, np.ndarray):
        return map(str, cells)
    text = as_arrow(cells)
    return TextCells(text.filter(pc.invert(pc.match_substring_regex(text, r"^\d{4}"))))


def _date_nanoseconds(cell: Cell, day_first: bool) -> int | None:
    if isinstance(cell, np.datetime64):
        return int(cell.astype("datetime64[s]").astype(np.int64)) * dates.SECOND
    return dates.nanoseconds(str(cell), day_first)
