"""ArduPilot's logs: a topic for each type of message, and for each sensor that writes it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridest.errors import require
from hybridest_nodes.tables.formats.cells import as_text_column
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.dataflash import (
    Definition,
    Fields,
    Records,
    binary_records,
    text_records,
)
from hybridest_nodes.tables.formats.instances import chosen_instances, without_instance
from hybridest_nodes.tables.formats.merging import Topic, topics_table, untimed_table
from hybridest_nodes.tables.formats.omissions import Omissions
from hybridest_nodes.tables.raw import Cells, RawTable

# A log starts with a FMT record. The one that defines FMT itself is telling enough to look for.
_BINARY = re.compile(rb"\A\xa3\x95\x80|\xa3\x95\x80\x80\x59FMT\0")
_TEXT = re.compile(rb"^FMT, ?128, ?89, ?FMT,", re.MULTILINE)
_ABOUT_THE_LOG = ("FMT", "FMTU", "UNIT", "MULT")
_INSTANCE_NAMES = ("I", "Instance", "Inst", "C", "Core", "IMU")
_SCALED_BY_FORMAT = "cCeEL"


class _Messages(NamedTuple):
    definition: Definition
    fields: Fields


def is_ardupilot(start: bytes) -> bool:
    return bool(_BINARY.search(start) or _TEXT.search(start))


def _rows_of(records: Records, name: str, *columns: str) -> Iterator[tuple[Any, ...]]:
    for definition, decode in records.items():
        if definition.name == name and set(columns) <= set(definition.columns):
            fields = decode()
            yield from zip(*(_cells(fields[column]) for column in columns), strict=True)


def _cells(values: NDArray[Any]) -> Cells:
    return as_text_column(values) if values.dtype.kind == "S" else values


class _Descriptions:
    """What the FMTU, UNIT and MULT messages say of each field. Older logs have none."""

    def __init__(self, records: Records) -> None:
        described = _rows_of(records, "FMTU", "FmtType", "UnitIds", "MultIds")
        self._letters = {number: (units, factors) for number, units, factors in described}
        self._units = dict(_rows_of(records, "UNIT", "Id", "Label"))
        self._factors = dict(_rows_of(records, "MULT", "Id", "Mult"))

    def instance_column(self, definition: Definition) -> str | None:
        number, _, codes, columns = definition
        marked = self._letters.get(number, ("", ""))[0].find("#")
        if 0 <= marked < len(columns):
            return columns[marked]
        is_usual = codes[1:2] in ("b", "B") and columns[1] in _INSTANCE_NAMES
        return columns[1] if is_usual else None

    def units(self, definition: Definition) -> Iterator[tuple[str, str]]:
        number, _, codes, columns = definition
        letters = self._letters.get(number, ("", ""))
        for column, code, unit, factor in zip(columns, codes, *letters, strict=False):
            label, size = self._units.get(ord(unit)), self._factors.get(ord(factor))
            if label and unit != "#" and factor != "?" and isinstance(size, float):
                is_plain = code in _SCALED_BY_FORMAT or size in (0, 1)
                yield column, label if is_plain else f"{size:.6g} {label}"


def _instances(messages: _Messages, column: str | None) -> dict[str, _Messages]:
    if column is None:
        return {"0": messages}
    labels, which = np.unique(messages.fields[column], return_inverse=True)
    rows = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    return {
        str(label): messages._replace(fields={k: v[own] for k, v in messages.fields.items()})
        for label, own in zip(_cells(labels), rows, strict=True)
    }


def _time_column(messages: _Messages) -> str | None:
    """The time since boot. Beside a GPS week, TimeMS is the time of that week."""
    fields = messages.fields
    names = ("TimeUS", "T" if "Week" in fields else "TimeMS")
    return next((one for one in names if one in fields and fields[one].dtype.kind in "iu"), None)


def _columns(fields: Fields, time: str | None) -> dict[str, Cells]:
    columns: dict[str, Cells] = {}
    for name, values in fields.items():
        if values.ndim == 2:
            columns |= {f"{name}[{k}]": own for k, own in enumerate(values.T)}
        elif name != time:
            columns["GMS" if name == "TimeMS" and time == "T" else name] = _cells(values)
    return columns


def _stamps(messages: _Messages, time: str, in_microseconds: bool) -> NDArray[np.int64]:
    stamps, (_, _, codes, columns) = messages.fields[time].astype(np.int64), messages.definition
    if time == "TimeUS" and codes[columns.index(time)] == "I":  # 32 bits last 72 minutes
        return np.unwrap(stamps, period=2**32).astype(np.int64)
    return stamps * 1000 if in_microseconds and time != "TimeUS" else stamps


def _named(records: Records, notes: dict[str, None]) -> dict[str, Definition]:
    named: dict[str, Definition] = {}
    for definition in records:
        name = definition.name
        if name in named:
            name = f"{name}_{sum(one.name == name for one in named.values()) + 1}"
            notes[f"{definition.name} is defined again, and is then read as {name}"] = None
        if definition.name not in _ABOUT_THE_LOG:
            named[name] = definition
    return named


def _table(chosen: Mapping[str, _Messages], notes: dict[str, None], omitted: Omissions) -> RawTable:
    times = {name: _time_column(messages) for name, messages in chosen.items()}
    in_microseconds, topics = "TimeUS" in times.values(), dict[str, Topic]()
    for name, messages in chosen.items():
        columns = _columns(messages.fields, time := times[name])
        if time:
            topics[name] = Topic(_stamps(messages, time, in_microseconds), columns)
        elif len(chosen) == 1:
            return untimed_table(columns, "ArduPilot", notes | omitted.notes())
        else:
            omitted.add(name, "no time since boot. Read one alone, with --topic")
    require(topics, "; ".join([omitted.explain("it has no rows of data"), *notes]))
    time, unit = ("TimeUS", "us") if in_microseconds else ("TimeMS", "ms")
    return topics_table(topics, time, unit, "ArduPilot", notes | omitted.notes())


def read_ardupilot(path: Path, wanted: Sequence[str]) -> RawTable:
    notes, omitted = dict[str, None](), Omissions()
    with path.open("rb") as file:
        find_records = binary_records if _BINARY.search(file.read(1024)) else text_records
    with damaged("an ArduPilot log"):
        records = find_records(path, notes)
        named, descriptions = _named(records, notes), _Descriptions(records)
        found: dict[str, dict[str, _Messages]] = {}
        for name, definition in named.items():
            if wanted and name not in map(without_instance, wanted):
                continue
            require(definition.codes or not wanted, f"the FMT of {name} makes no sense")
            if definition.codes:
                messages = _Messages(definition, records[definition]())
                found[name] = _instances(messages, descriptions.instance_column(definition))
            else:
                omitted.add(name, "the FMT makes no sense")
    chosen = chosen_instances(wanted, found, named)
    table = _table(chosen, notes, omitted)
    units = {
        f"{topic}/{column}" if f"{topic}/{column}" in table.names else column: unit
        for topic, messages in chosen.items()
        for column, unit in descriptions.units(messages.definition)
    }
    if units := {name: units[name] for name in table.names[1:] if name in units}:
        table.facts["units"] = units
    return table
