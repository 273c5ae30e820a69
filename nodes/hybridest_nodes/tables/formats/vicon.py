"""Vicon's text exports: sections, each with a rate, and with names that span their columns."""

import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
import pyarrow as pa

from hybridest.errors import InputError, located, quote, require
from hybridest_nodes.tables.formats.delimited import Delimited, split_lines
from hybridest_nodes.tables.formats.merging import Topic, chosen_topics, topics_table
from hybridest_nodes.tables.formats.text_file import TextFile
from hybridest_nodes.tables.layout import Layout
from hybridest_nodes.tables.numbers import NotANumber, canonical, to_numbers
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable
from hybridest_nodes.tables.text_cells import TextCells, as_arrow

_COLUMNS = re.compile(r'"?Frame"?([,;\t])"?Sub Frame')
# A title, and a rate, each alone on its line.
_SECTION = re.compile(
    rb'^"?([A-Z][A-Za-z ]*)"?[,;\t ]*\n"?(\d+(?:[.,]\d+)?)"?[,;\t ]*\n', re.MULTILINE
)


def vicon_separator(sample: Sequence[str]) -> str | None:
    found = next(filter(None, map(_COLUMNS.match, sample)), None)
    return found[1] if found and _SECTION.search("".join(sample).encode()) else None


def _names(groups: Sequence[str], channels: Sequence[str], units: Sequence[str]) -> list[str]:
    names, group = [], ""
    for its_group, channel, unit in zip_longest(groups, channels, units, fillvalue=""):
        group = its_group.strip() or group
        name = "/".join(filter(None, (group, channel.strip())))
        names.append(f"{name} ({unit.strip()})" if unit.strip() else name)
    while names and not (len(names) <= len(channels) and channels[len(names) - 1].strip()):
        names.pop()
    return names


def _sections(text: bytes) -> Iterator[tuple[str, float, int, bytes]]:
    """Each one's title, rate, first line and lines."""
    heads = list(_SECTION.finditer(text))
    for head, following in zip_longest(heads, heads[1:]):
        rate = float(canonical(head[2].decode().replace(",", "."), "point") or 0)
        body = text[head.end() : following.start() if following else None]
        yield head[1].decode().strip(), rate, text.count(b"\n", 0, head.end()) + 1, body


def _read_section(
    body: bytes, line: int, separator: str, rate: float, counted_from: int, notes: dict[str, None]
) -> Topic:
    *above, rest = body.split(b"\n", 3)
    header = [list(cells) for _, cells in split_lines(map(bytes.decode, above), separator)]
    require(len(header) == 3 and rate > 0, "it has no rate, or no rows")
    names = _names(*header)
    rows = Delimited(separator, Layout(names, [], 0, 0.0, []), len(names), notes)
    chunks = list(rows.chunks([rest] * bool(rest), line + 3))
    require(chunks, "it has no rows")
    columns = []
    for k in range(len(names)):
        parts = (as_arrow(chunk.cells(k)) for chunk in chunks)  # type: ignore[arg-type]
        pieces = [piece for part in parts for piece in getattr(part, "chunks", [part])]
        columns.append(TextCells(pa.chunked_array(pieces, pa.string())))
    try:
        frame, within = (
            to_numbers(columns[0], "point"),
            np.nan_to_num(to_numbers(columns[1], "point")),
        )
    except NotANumber as fault:
        number = np.concatenate([chunk.lines for chunk in chunks])[fault.row]
        raise InputError(f"line {number} does not start with a frame's number") from None
    stamps = ((frame - counted_from) * (within.max() + 1) + within) / rate
    unique = [
        name if names.count(name) == 1 else f"{name} #{k + 1}" for k, name in enumerate(names)
    ]
    return Topic(stamps, dict(zip(unique, columns, strict=True)))


def read_vicon(file: TextFile, separator: str, options: ReadOptions) -> RawTable:
    """The first frame is at time 0. With --rate, a frame's time is its number over that."""
    sections = {}
    for title, rate, line, body in _sections(b"".join(file.blocks(2**22))):
        if _COLUMNS.match(b"".join(body.split(b"\n", 2)[1:2]).decode()):
            sections[title] = rate, line, body
        else:
            file.notes[f"the section {quote(title)} has no frames, and was left out"] = None
    topics, chosen = {}, chosen_topics(options.topic, sections)
    require(
        len(chosen) == 1 or not options.rate, "each section states its own rate: leave out --rate"
    )
    for title in chosen:
        rate, line, body = sections[title]
        with located(f"section {quote(title)}"):
            topics[title] = _read_section(
                body, line, separator, options.rate or rate, int(not options.rate), file.notes
            )
    table = topics_table(topics, "time (s)", "s", "text", file.notes)
    table.facts |= {"encoding": file.encoding, "separator": separator}
    table.takes_rate = True
    return table
