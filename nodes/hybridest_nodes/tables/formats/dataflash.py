"""Finding and decoding the records of an ArduPilot log, which are binary or lines of text.

pymavlink says what each format means. Its own readers make an object of every record, and stop at
the first one of an unknown type, so the records are found here and decoded a type at a time.
"""

import struct
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hybridest_nodes.extras import optional
from hybridest_nodes.tables.raw import CHUNK_ROWS

MARK = b"\xa3\x95"
_FMT, _FMT_BODY = 0x80, struct.Struct("<BB4s16s64s")
_HEADER_BYTES = 3
Fields = dict[str, NDArray[Any]]


class Definition(NamedTuple):
    """What a FMT record says."""

    number: int
    name: str
    codes: str
    columns: tuple[str, ...]


Records = Mapping[Definition, Callable[[], Fields]]


@dataclass
class _Found:
    length: int
    starts: "array[int]" = field(default_factory=lambda: array("q"))


def _meanings() -> Mapping[str, tuple[str, float | None, type]]:
    """For each letter of a format: its layout, its scale and its type."""
    return optional("pymavlink.DFReader", "ardupilot").FORMAT_TO_STRUCT


def _layout(definition: Definition) -> np.dtype[Any] | None:
    """None if the definition makes no sense."""
    meanings, (_, name, codes, columns) = _meanings(), definition
    if not (name and set(codes) <= set(meanings) and len(codes) == len(columns)):
        return None
    letters = ["(32,)h" if code == "a" else meanings[code][0] for code in codes]
    kinds = [f"S{one[:-1]}" if one.endswith("s") else one for one in letters]
    return np.dtype([("", kind) for kind in kinds]).newbyteorder("<")


def _decode_binary(data: bytes, definition: Definition, found: _Found) -> Fields:
    windows = sliding_window_view(np.frombuffer(data, np.uint8), found.length - _HEADER_BYTES)
    layout = _layout(definition)
    assert layout is not None and layout.names
    records = windows[np.asarray(found.starts) + _HEADER_BYTES].view(layout)[:, 0]
    fields: Fields = {}
    for column, code, key in zip(definition.columns, definition.codes, layout.names, strict=True):
        scale = _meanings()[code][1]
        fields[column] = records[key] / round(1 / scale) if scale else records[key]
    return fields


def _define(
    data: bytes, start: int, current: list[_Found | None], every: dict[Definition, _Found]
) -> None:
    number, length, *texts = _FMT_BODY.unpack_from(data, start + _HEADER_BYTES)
    name, codes, columns = (text.partition(b"\0")[0].decode("latin-1") for text in texts)
    definition = Definition(number, name, codes, tuple(columns.split(",")))
    if number == _FMT or length < _HEADER_BYTES:
        return
    layout = _layout(definition)
    if layout is not None and layout.itemsize + _HEADER_BYTES == length:
        current[number] = every.setdefault(definition, _Found(length))
    else:
        current[number] = every.setdefault(Definition(number, name, "", ()), _Found(length))


def _only_padding_follows(data: bytes, end: int) -> bool:
    """After a whole record: one that runs into the padding may have lost its last fields."""
    return data[end:] == MARK[:1] or (data[end - 1] != data[end] and data.find(MARK, end) < 0)


def binary_records(path: Path, notes: dict[str, None]) -> Records:
    """There is no checksum, so a record counts only if the next starts where it ends."""
    _meanings()
    data, definitions = path.read_bytes(), _Found(_HEADER_BYTES + _FMT_BODY.size)
    current: list[_Found | None] = [definitions if k == _FMT else None for k in range(256)]
    every: dict[Definition, _Found] = {}
    start, size, skipped, whole_to = data.find(MARK), len(data), 0, 0
    while 0 <= start <= size - _HEADER_BYTES:
        found = current[data[start + 2]]
        end = start + found.length if found else size + 1
        if found and (
            data.startswith(MARK, end)
            or end == size
            or (end < size and _only_padding_follows(data, end))
        ):
            found.starts.append(start)
            if found is definitions:
                _define(data, start, current, every)
            skipped += start - whole_to
            start = whole_to = end
            if end + 1 < size and data[end + 1] != MARK[1]:  # the padding
                break
        else:
            start = data.find(MARK, start + 1)
    if skipped:
        notes[f"it is damaged: {skipped} bytes were skipped"] = None
    if whole_to < size:
        notes[f"it is cut short or padded: the last {size - whole_to} bytes were not read"] = None
    return {
        definition: partial(_decode_binary, data, definition, found) if definition.codes else dict
        for definition, found in every.items()
        if found.starts
    }


def _typed(cells: tuple[bytes, ...], code: str) -> NDArray[Any]:
    texts = np.char.strip(np.array(cells))
    if code in "nNZa":
        return texts
    try:
        return texts.astype(float if _meanings()[code][2] is float else np.int64)
    except (ValueError, OverflowError):  # such as a mode, which is written by name
        return texts


def _decode_text(definition: Definition, lines: list[bytes]) -> Fields:
    parts = []
    for first in range(0, len(lines), CHUNK_ROWS):
        rows = (
            line.split(b",", len(definition.codes) - 1)
            for line in lines[first : first + CHUNK_ROWS]
        )
        parts.append(list(map(_typed, zip(*rows, strict=True), definition.codes)))
    return dict(zip(definition.columns, map(np.concatenate, zip(*parts, strict=True)), strict=True))


def text_records(path: Path, notes: dict[str, None]) -> Records:
    """As Mission Planner converts a log. The numbers are scaled already."""
    _meanings()
    current: dict[bytes, tuple[Definition, list[bytes]]] = {}
    every: dict[Definition, list[bytes]] = {}
    skipped = 0
    with path.open("rb") as file:
        for line in file:
            name, _, rest = line.partition(b",")
            if not line.endswith(b"\n"):
                notes["the last line may be cut short, and was left out"] = None
            elif name == b"FMT" and rest.count(b",") >= 4 and rest.split(b",")[0].strip().isdigit():
                number, _, own, codes, *columns = map(str.strip, rest.decode("latin-1").split(","))
                definition = Definition(int(number), own, codes, tuple(columns))
                if _layout(definition) is not None:
                    current[own.encode("latin-1")] = definition, every.setdefault(definition, [])
            elif name in current:
                definition, lines = current[name]
                extra = rest.count(b",") + 1 - len(definition.codes)
                if extra == 0 or (extra > 0 and definition.codes[-1] in "NZ"):
                    lines.append(rest)
                else:
                    skipped += 1
            else:
                skipped += bool(line.strip())
    if skipped:
        notes[f"{skipped} lines do not fit their FMT, and were skipped"] = None
    return {one: partial(_decode_text, one, lines) for one, lines in every.items() if lines}
