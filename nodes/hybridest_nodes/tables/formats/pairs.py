"""A serial port's log, with lines such as `ax:0.1, gz:-2` or `12:00:01.5 -> T=21.5C`."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from hybridest.errors import quote, require
from hybridest_nodes.tables.formats.text_file import TextFile
from hybridest_nodes.tables.layout import SAMPLE_ROWS, as_chunks, without_units
from hybridest_nodes.tables.raw import Chunk, RawTable
from hybridest_nodes.tables.stuck_units import UNIT, stuck_unit, with_unit

MOST_NAMES = 1000
# What a serial monitor puts before each line.
_ARRIVAL = re.compile(
    r"\s*\[?((?:\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d(?:[.,]\d+)?)(?:\]|\s*->|\s*>|\s)"
)
_NAME = r"[^\W\d][\w.]*(?:\[\d+\])?(?: [^\W\d]\w*){0,3}?(?: ?[(\[][^()\[\]]{1,12}[)\]])?"
_END = rf"(?=\s*(?:[,;|\t]|$)|\s+{_NAME}\s*[:=])"
_NUMBER = rf"[-+]?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:[eE][-+]?\d+)?(?: ?(?:{UNIT}|%))?"
_PAIR = re.compile(rf"(?:^|(?<=[\s,;|>]))({_NAME})\s*[:=] *({_NUMBER}{_END}|[^\s,;|]*(?![^\s,;|]))")
_COLOURS = re.compile(r"\x1b\[[\d;]*m|\0")
_LEFT_OVER = re.compile(r"[\s,;|>]*")
ARRIVAL = "arrival"


def _pairs_in(line: str) -> tuple[list[tuple[str, str]], bool]:
    """And whether they are all that the line has."""
    line = _COLOURS.sub("", line)
    arrival = _ARRIVAL.match(line)
    pieces = (
        _PAIR.split(line[arrival.end() :] if arrival else line) if len(line) < 20_000 else [line]
    )
    pairs = list(zip(pieces[1::3], pieces[2::3], strict=True))
    whole = bool(pairs) and bool(_LEFT_OVER.fullmatch("".join(pieces[::3])))
    return ([(ARRIVAL, arrival[1])] if arrival and pairs else []) + pairs, whole


def holds_pairs(sample: Sequence[str]) -> bool:
    """Going by its last lines, as a table's title may have pairs too."""
    lines = [line for line in sample if line.strip()][-40:]
    found = [_pairs_in(line) for line in lines if ":" in line or "=" in line]
    numeric = sum(whole and any(re.search(r"\d", v) for _, v in pairs) for pairs, whole in found)
    return 2 * numeric > len(lines) and any(whole for _, whole in map(_pairs_in, lines[-2:]))


def _samples(file: TextFile) -> Iterator[tuple[int, dict[str, str]]]:
    """A sample may span lines. It ends where one of its names comes again."""
    sample, first, skipped = dict[str, str](), 0, 0
    for number, line in enumerate(file.lines(), 1):
        pairs, whole = _pairs_in(line)
        named = dict(pairs)
        if not whole or len(named) < len(pairs):  # a banner, or two lines run together
            skipped += bool(line.strip())
            if line.strip() and skipped <= 5:
                shown = quote(line.strip())
                file.notes[
                    f"line {number} is not just name:value pairs, and was skipped: {shown}"
                ] = None
            continue
        if (named.keys() - {ARRIVAL}) & sample.keys():
            yield first, sample
            sample = {}
        first, sample = first if sample else number, named | sample
    if skipped > 5:
        file.notes[f"{skipped:,} lines were skipped in all"] = None
    yield from [(first, sample)] * bool(sample)


def read_pairs(file: TextFile) -> RawTable:
    counts = Counter[str]()
    for _, sample in _samples(file):
        counts.update(sample.keys())
        require(len(counts) <= MOST_NAMES, f"it has over {MOST_NAMES:,} different names")
    opening = [sample for _, sample in islice(_samples(file), SAMPLE_ROWS)]
    names = list(counts)
    units = [stuck_unit([one[name] for one in opening if name in one]) for name in names]

    def chunks() -> Iterator[Chunk]:
        rows = ((line, [one.get(name, "") for name in names]) for line, one in _samples(file))
        return (without_units(chunk, units) for chunk in as_chunks(rows))

    facts: dict[str, object] = {"format": "text", "encoding": file.encoding, "pairs": True}
    return RawTable(list(map(with_unit, names, units)), chunks, facts, file.notes)
