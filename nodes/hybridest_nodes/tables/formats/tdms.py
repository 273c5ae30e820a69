"""National Instruments' TDMS files, through npTDMS."""

import io
import logging
import math
import struct
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import quote, require
from hybridest_nodes.extras import optional
from hybridest_nodes.tables.formats.array_clocks import SECONDS, is_time_name, time_unit
from hybridest_nodes.tables.formats.array_table import array_table
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.named_arrays import Array, joined
from hybridest_nodes.tables.formats.omissions import Omissions
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable

TDMS_MAGIC = b"TDSm"
_LEAD_IN_BYTES, _BIG_ENDIAN = 28, 1 << 6
_EPOCH = np.datetime64("1904-01-01", "ns")


class _Timing(NamedTuple):
    start: Fraction
    """Seconds since 1904, or 0 if the waveform has no date."""
    offset: float
    increment: float
    rows: int


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """What npTDMS would have printed."""
    warnings: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        warnings.append(record.getMessage())
        return False

    loggers = list(optional("nptdms.log", "tdms").log_manager.loggers.values())
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield warnings
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def _segments(path: Path) -> tuple[bytes, bool]:
    """The file up to where its data first starts, and whether its last segment is whole."""
    size, position, head = path.stat().st_size, 0, 0
    with path.open("rb") as file:
        while position + _LEAD_IN_BYTES <= size:
            file.seek(position)
            lead_in = file.read(_LEAD_IN_BYTES)
            order = ">" if lead_in[4] & _BIG_ENDIAN else "<"
            length, described = struct.unpack_from(f"{order}QQ", lead_in, 12)
            require(
                lead_in.startswith(TDMS_MAGIC),
                f"it is damaged at byte {position}. A copy of the bytes before that can be read.",
            )
            if not head and length > described:
                head = min(position + _LEAD_IN_BYTES + described, size)
            position += _LEAD_IN_BYTES + length
        file.seek(0)
        return file.read(head), position == size


def _timing(properties: Mapping[str, Any], rows: int) -> _Timing | None:
    """None unless it is a waveform in time: a spectrum has an increment too."""
    unit = time_unit(str(properties.get("wf_xunit_string") or "s"))
    increment = float(properties.get("wf_increment", 0))
    is_spectrum = "freq" in str(properties.get("wf_xname", "")).lower()
    if unit is None or is_spectrum or not 0 < increment < np.inf:
        return None
    stamp: Any = properties.get("wf_start_time")
    start = Fraction(0)
    if hasattr(stamp, "second_fractions"):
        start = int(stamp.seconds) + Fraction(int(stamp.second_fractions), 2**64)
    offset = float(properties.get("wf_start_offset", 0))
    return _Timing(start, offset * SECONDS[unit], increment * SECONDS[unit], rows)


def _first_timing(channel: Any, head: Any, notes: dict[str, None]) -> _Timing | None:
    """A later segment may restate the timing, and npTDMS keeps only the last."""
    last, group = _timing(channel.properties, len(channel)), channel.group_name
    if not (last and head is not None and group in head and channel.name in head[group]):
        return last
    first = _timing(head[group][channel.name].properties, len(channel)) or last
    require(
        np.isclose(first.increment, last.increment, rtol=1e-9, atol=0),
        f"the rate of {quote(channel.name)} changes within the file, so its times are not known",
    )
    if first != last:
        note = "a waveform's start is restated later on. Its samples were timed from the first "
        notes[note + "start, as if there were no pauses"] = None
    return first


def _arrays(channels: Mapping[str, Any], omitted: Omissions) -> Iterator[tuple[str, Array]]:
    for name, channel in channels.items():
        with _warnings() as warnings:
            values = channel[:]
        unit = str(channel.properties.get("unit_string", "")).strip()
        if warnings:  # with a scale that it does not know, it gives the raw counts
            omitted.add(name, warnings[0])
        elif hasattr(values, "second_fractions"):
            part = np.rint(np.asarray(values.second_fractions) / 2.0**64 * 1e9).astype(np.int64)
            since = np.asarray(values.seconds, np.int64) * 10**9 + part
            yield name, Array(_EPOCH + since.astype("m8[ns]"), axis=0)
        else:
            yield name, Array(values, unit, axis=0)


def _waveform_times(timings: Collection[_Timing], earliest: Fraction) -> dict[_Timing, Vector]:
    """In seconds from the earliest start. Times that differ only by rounding are made equal."""
    digits = 6 - math.floor(math.log10(min(timing.increment for timing in timings)))
    firsts = {
        one: round(float(one.start - earliest if one.start else 0), digits) + one.offset
        for one in timings
    }
    spacings = {(first, one.increment) for one, first in firsts.items()}
    times: dict[_Timing, Any] = {}
    for one, first in firsts.items():
        exact = first + one.increment * np.arange(one.rows)
        times[one] = exact.round(digits) if len(spacings) > 1 else exact
    return times


def _with_clocks(
    arrays: Mapping[str, Array], groups: Mapping[str, str], times: Mapping[str, Vector]
) -> dict[str, Array]:
    """Adds an array for each waveform's times, unless an earlier one has the same."""
    timed: dict[str, Array] = {}
    clocks: list[tuple[str, Vector]] = []
    for name, array in arrays.items():
        if name in times:
            clock = next((one for one, own in clocks if np.array_equal(own, times[name])), None)
            if clock is None:
                clock = joined(groups[name], "time")
                clock = f"{name}/time" if clock in arrays or clock in timed else clock
                clocks.append((clock, times[name]))
                timed[clock] = Array(times[name], "s", axis=0, shows_unit=False)
            array = replace(array, clock=clock)
        timed[name] = array
    return timed


def _evened(arrays: dict[str, Array], channels: Mapping[str, Any], file: Any) -> dict[str, Array]:
    """A cut leaves the columns of one table with different lengths. Waveforms need no trimming."""
    statuses, tables = file.file_status.channel_statuses or {}, dict[object, list[str]]()
    for name in arrays:
        channel = channels[name]
        if (status := statuses.get(channel.path)) and "wf_increment" not in channel.properties:
            meant = len(channel) + status.expected_length - status.read_length
            tables.setdefault((channel.group_name, meant), []).append(name)
    for names in tables.values():
        rows = min(arrays[name].size for name in names)
        arrays = arrays | {k: replace(arrays[k], values=arrays[k].values[:rows]) for k in names}
    return arrays


def _timings(
    arrays: Mapping[str, Array], channels: Mapping[str, Any], head: Any, notes: dict[str, None]
) -> dict[str, _Timing]:
    """Of the waveforms that no channel of times goes with."""
    places = {name: (channels[name].group_name, array.size) for name, array in arrays.items()}
    timed = {
        places[name]
        for name, array in arrays.items()
        if array.values.dtype.kind == "M" or (is_time_name(name) and array.values.dtype != "O")
    }
    return {
        name: timing
        for name, array in arrays.items()
        if array.size
        and places[name] not in timed
        and (timing := _first_timing(channels[name], head, notes))
    }


def _channels(file: Any, topics: Sequence[str]) -> dict[str, Any]:
    """Those of the groups that the topics are in. A lone group is not named unless they name it."""
    groups = [group for group in file.groups() if group.channels()]
    holding = [
        [one for one in groups if f"{topic}/".startswith(f"{one.name}/")] for topic in topics
    ]
    named = [one for one in groups if any(one in own for own in holding)] if all(holding) else []
    return {
        joined(group.name if len(groups) > 1 or named else "", channel.name): channel
        for group in named or groups
        for channel in group.channels()
    }


def read_tdms(path: Path, options: ReadOptions) -> RawTable:
    library, notes = optional("nptdms", "tdms").TdmsFile, dict[str, None]()
    head, is_whole = _segments(path)
    if not is_whole:
        notes["it is cut short: what was written whole was read"] = None
    # Given a path, npTDMS would trust an index beside it, which may be stale.
    with path.open("rb") as stream, damaged("a TDMS file"):
        with _warnings():
            first = library.read_metadata(io.BytesIO(head), raw_timestamps=True) if head else None
        with _warnings() as warnings:
            file = (library.open if options.topic else library.read)(stream, raw_timestamps=True)
        if warnings and is_whole:
            notes[f"it may be damaged: {warnings[0]}"] = None
        channels, omitted = _channels(file, options.topic), Omissions()
        arrays = _evened(dict(_arrays(channels, omitted)), channels, file)
        timings = _timings(arrays, channels, first, notes)
        starts = {timing.start for timing in timings.values()}
        start = min(starts - {0}, default=Fraction(0))
        if start and 0 in starts:
            notes["some waveforms have no start time, and were taken to start first"] = None
        if timings:
            times = _waveform_times(set(timings.values()), start)
            groups = {k: k.removesuffix(one.name).removesuffix("/") for k, one in channels.items()}
            arrays = _with_clocks(arrays, groups, {k: times[one] for k, one in timings.items()})
        started = str(_EPOCH + np.timedelta64(round(start * 10**9), "ns"))
    table = array_table(arrays, "TDMS", options, omitted)
    table.notes |= notes
    table.facts |= {"started": started} if start else {}
    return table
