"""Named arrays as a table: side by side if they share their times, and else merged by time."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest.errors import InputError, quote, require
from hybridest_nodes.tables.formats.array_clocks import SECONDS, Clocks
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.merging import Topic, chosen_topics, topics_table
from hybridest_nodes.tables.formats.named_arrays import Array, group_of, groups_above
from hybridest_nodes.tables.formats.omissions import Omissions, listed
from hybridest_nodes.tables.names import match, plain
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import CHUNK_ROWS, Cells, Chunk, RawTable

MOST_COLUMNS = 4096  # of one array; beyond that it holds images, or lies on its side
_OTHER_TIMES = re.compile(r"date|datum|time|elapsed|epoch|sec|millis|micros|zeit|temps")


def _usable(arrays: Mapping[str, Array], omitted: Omissions) -> dict[str, Array]:
    usable = {}
    for name, array in arrays.items():
        if not array.size:
            omitted.add(name, "empty")
        elif not array.values.shape:
            omitted.add(name, "a single value")
        else:
            usable[name] = array
    return usable


def _on_topics(names: Sequence[str], wanted: Sequence[str]) -> tuple[list[str], str]:
    """The names in those groups, and the prefix that they lose if there is one group."""
    if not wanted:
        return list(names), ""
    groups = dict.fromkeys(group for name in names for group in groups_above(name) if group)
    topics = set(chosen_topics(wanted, [*groups, *names]))
    chosen = [name for name in names if not topics.isdisjoint([name, *groups_above(name)])]
    return chosen, f"{topics.pop()}/" if len(topics) == 1 else ""


def _natural_rows(array: Array) -> int:
    """How many rows an array has where no time says so; 0 if that cannot be told."""
    if array.axis is not None:
        return array.rows
    lengths = [array.values.shape[axis] for axis in array.long_axes] or [1]
    if len(lengths) > 2:
        return 0
    return lengths[-1] if lengths[-1] > max(lengths[0], MOST_COLUMNS) else lengths[0]


def _fitted(arrays: Mapping[str, Array], rows: int, omitted: Omissions) -> dict[str, Array]:
    fitted = {}
    for name, array in arrays.items():
        own = array.along(rows)
        if not rows:
            omitted.add(name, "no time says which of its axes runs along the rows")
        elif own is None:
            omitted.add(name, "a single value" if array.size == 1 else f"not {rows} rows long")
        elif own.size // rows > MOST_COLUMNS and len(own.long_axes) > 2:
            omitted.add(name, f"more than {MOST_COLUMNS} numbers in each row")
        else:
            fitted[name] = own
    return fitted


def _side_by_side(
    arrays: Mapping[str, Array], rows: int, prefix: str, kind: str, omitted: Omissions
) -> tuple[RawTable, dict[str, int]]:
    """Also gives the first column of each array."""
    arrays = _fitted(arrays, rows, omitted)
    require(arrays, omitted.explain("it has no columns of numbers"))
    names, positions = list[str](), dict[str, int]()
    for name, array in arrays.items():
        positions[name] = len(names)
        names += array.column_names(name.removeprefix(prefix))
    # A block on disk is unpacked whole, so a smaller step would unpack it again and again.
    blocks = [getattr(one.values, "chunks", None) for one in arrays.values()]
    step = max(
        [CHUNK_ROWS]
        + [own[one.axis or 0] for one, own in zip(arrays.values(), blocks, strict=True) if own]
    )

    def chunks() -> Iterator[Chunk]:
        for first in range(0, rows, step):
            part = slice(first, first + step)
            with damaged(kind):
                columns = [cells for array in arrays.values() for cells in array.columns(part)]
            yield Chunk(range(1, rows + 1)[part], columns)

    notes = omitted.notes()
    if wide := [name or "it" for name, one in arrays.items() if one.size > 10 * rows**2]:
        notes[f"{listed(wide)}: far more columns than rows, so it may need transposing"] = None
    return RawTable(names, chunks, {"format": kind}, notes, "row"), positions


def _on_one_scale(clocks: Clocks, names: Sequence[str]) -> tuple[list[NDArray[Any]], str | None]:
    """The clocks' stamps in one unit, and that unit."""
    stamps, units = [clocks.stamps(name) for name in names], [clocks.unit(name) for name in names]
    dated = [own.dtype.kind == "M" for own in stamps]
    refusal = (
        f"the times {listed(list(map(quote, names)))} do not seem to be on one clock, in one "
        "unit. Choose with --topic or --time."
    )
    if all(dated):
        return stamps, None
    require(not any(dated) and (all(units) or set(units) <= {None, "s"}), refusal)
    if all(units) and len(set(units)) > 1:
        stamps = [own * SECONDS[unit or "s"] for own, unit in zip(stamps, units, strict=True)]
        units = ["s"]
    known = [own[np.isfinite(own)].astype(float) for own in stamps]
    spans = [(own.min(), own.max()) for own in known if len(own) > 1]
    # As when one counts from 1970 and another from boot.
    latest_start = max((start for start, _ in spans), default=0)
    earliest_end = max(min((end for _, end in spans), default=0), 1)
    require(latest_start <= (1e4 if all(units) else 100) * earliest_end, refusal)
    return stamps, next(filter(None, units), None)


def _named_by_user(time: str | None, names: Sequence[str]) -> list[str]:
    """The arrays that --time could mean. It may name one column of a matrix."""
    for wanted in [time, re.sub(r"(\[\d+\])+$", "", time)] if time else []:
        found = [name for name in names if match(wanted, [name]) is not None]
        if found:
            return [wanted] if wanted in found else found
    return []


class _Choice:
    """The arrays that were asked for, and the clock of each."""

    def __init__(
        self, arrays: Mapping[str, Array], kind: str, options: ReadOptions, omitted: Omissions
    ) -> None:
        self._arrays, self._kind, self._options, self._omitted = arrays, kind, options, omitted
        names, self._prefix = _on_topics(list(arrays), options.topic)
        self._named = _named_by_user(options.time, names)
        self._clocks = Clocks(arrays, self._named if len(self._named) > 1 else ())
        self._clock_of = {name: self._clocks.of(name) for name in names}

    def table(self) -> RawTable:
        arrays, clock_of = self._arrays, self._clock_of
        if len(self._named) == 1:
            clock = clock_of[self._named[0]]
            rows = arrays[clock].size if clock else self._longest(self._named)
            return self._side_by_side(self._alongside(clock), rows)[0]
        used = [*dict.fromkeys(own for name, own in clock_of.items() if own and own != name)]
        if not used:
            return self._side_by_side(clock_of, self._longest(clock_of))[0]
        untimed = [name for name, own in clock_of.items() if own is None]
        rows = self._longest(untimed)
        # Arrays longer than the timed ones may have a rate, or a time that goes by another name.
        if rows > max(arrays[clock].size for clock in used) and (
            self._options.rate
            or any(arrays[k].size == rows and _OTHER_TIMES.match(plain(k)) for k in untimed)
        ):
            return self._side_by_side(self._alongside(None), rows)[0]
        is_shared = len(set(map(self._clocks.identity, used))) == 1
        table = self._on_one_clock(used[0]) if is_shared else self._merged(used)
        table.notes |= dict.fromkeys(self._doubts(used))
        return table

    def _longest(self, names: Iterable[str]) -> int:
        return max((_natural_rows(self._arrays[name]) for name in names), default=0)

    def _alongside(self, clock: str | None) -> list[str]:
        """The arrays that have the same times, or none."""
        names, identity = [], self._clocks.identity
        for name, own in self._clock_of.items():
            if own is None or (clock and identity(own) == identity(clock)):
                names.append(name)
            else:
                self._omitted.add(name, "timed otherwise. Read it with --topic")
        return names

    def _side_by_side(self, names: Iterable[str], rows: int) -> tuple[RawTable, dict[str, int]]:
        arrays = {name: self._arrays[name] for name in names}
        return _side_by_side(arrays, rows, self._prefix, self._kind, self._omitted)

    def _on_one_clock(self, clock: str) -> RawTable:
        names = self._alongside(clock)
        names = names if clock in names else [clock, *names]
        table, positions = self._side_by_side(names, self._arrays[clock].size)
        if self._options.rate:  # which overrides a name that only this module takes for a time
            return table
        return replace(table, time=positions[clock], time_unit=self._clocks.unit(clock))

    def _merged(self, used: Sequence[str]) -> RawTable:
        timed: dict[str | None, dict[str, Array]] = {clock: {} for clock in used}
        for name, own in self._clock_of.items():
            if own in timed:
                timed[own] |= {name: self._arrays[name]} if name != own else {}
            elif self._arrays[name].size == 1:
                self._omitted.add(name, "a single value")
            else:
                self._omitted.add(name, "no one array of times goes with it. Read it with --topic")
        every, unit = _on_one_scale(self._clocks, used)
        topics: dict[str, Topic] = {}
        for clock, stamps in zip(used, every, strict=True):
            columns: dict[str, Cells] = {}
            for name, array in _fitted(timed[clock], len(stamps), self._omitted).items():
                names = array.column_names(name.removeprefix(self._prefix))
                columns |= zip(names, array.columns(), strict=True)
            group = group_of(clock)
            topics[group if group and group not in topics else clock] = Topic(stamps, columns)
        time = (self._named and self._options.time) or "time"
        return topics_table(topics, time, unit, self._kind, self._omitted.notes(), prefixed=False)

    def _doubts(self, used: Sequence[str]) -> Iterator[str]:
        borrowing = [
            name
            for name, own in self._clock_of.items()
            if own and not self._arrays[name].clock and group_of(own) not in groups_above(name)
        ]
        if borrowing:
            yield f"{listed(borrowing)}: timed by another group's times of the same length"
        for clock in used:
            if (unit := self._arrays[clock].unit) and not self._clocks.unit(clock):
                yield f"the unit of {clock}, {quote(unit)}, is not known. See --time-unit"


def array_table(
    arrays: Mapping[str, Array], kind: str, options: ReadOptions, omitted: Omissions
) -> RawTable:
    """A topic is a group of arrays, or one array."""
    usable = _usable(arrays, omitted)
    if not usable:
        raise InputError(omitted.explain("it has no columns of numbers"))
    with damaged(kind):
        return _Choice(usable, kind, options, omitted).table()
