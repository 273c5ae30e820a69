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
from hybridest_nodes.tables.time_units import NAMES, name_and_unit

MOST_NAMES = 1000
# What a serial monitor puts before each line.
_ARRIVAL = re.compile(
    r"\s*\[?((?:\d{4}-\d\d-\d\d[T ])?\d\d:\d\d:\d\d(?:[.,]\d+)?)(?:\]|\s*->|\s*>|\s)"
)
_NAME = r"[^\W\d][\w.]*(?:\[\d+\])?(?: [^\W\d]\w*){0,3}?(?: ?[(\[][^()\[\]]{1,12}[)\]])?"
_UPTIME = re.compile(r"[EWIDV] \((\d+)\) ")  # as ESP-IDF logs
_LABEL = re.compile(rf"\s*({_NAME}): +(?={_NAME} ?[:=])")
_END = rf"(?=\s*(?:[,;|\t]|$)|\s+{_NAME}\s*[:=])"
_NUMBER = rf"[-+]?(?:\d+(?:[.,]\d+)*\.?|\.\d+)(?:[eE][-+]?\d+)?(?: ?(?:{UNIT}|%))?"
_PAIR = re.compile(rf"(?:^|(?<=[\s,;|>]))({_NAME})\s*[:=] *({_NUMBER}{_END}|[^\s,;|]*(?![^\s,;|]))")
_COLOURS = re.compile(r"\x1b\[[\d;]*m|\0")
_LEFT_OVER = re.compile(r"[\s,;|>]*")
ARRIVAL = "arrival"


def _pairs_in(line: str) -> tuple[list[tuple[str, str]], bool]:
    """And whether they are all that the line has."""
    line, stamps, label = _COLOURS.sub("", line), list[tuple[str, str]](), ""
    for name, pattern in (ARRIVAL, _ARRIVAL), ("uptime (ms)", _UPTIME):
        if found := pattern.match(line):
            line, stamps = line[found.end() :], [*stamps, (name, found[1])]
    if found := _LABEL.match(line):
        line, label = line[found.end() :], f"{found[1]}/"
    pieces = _PAIR.split(line) if len(line) < 20_000 else [line]
    names, values = pieces[1::3], pieces[2::3]
    if names and (sensor := re.fullmatch(r"(.+[ _.])[Xx]", names[0])):  # Gyro X: 1, Y: 2, Z: 3
        names = [sensor[1] * (name in ("Y", "Z", "y", "z")) + name for name in names]
    pairs = [(label + name, value) for name, value in zip(names, values, strict=True)]
    return stamps * bool(pairs) + pairs, bool(pairs and _LEFT_OVER.fullmatch("".join(pieces[::3])))


def _opener(file: TextFile) -> str | None:
    """The name that begins a sample of several lines, since the log may begin within one: that
    which follows empty lines, or else the time, unless that seems to end each."""
    firsts, after_gaps, gap = list[str](), Counter[str](), False
    for line in islice(file.lines(), SAMPLE_ROWS):
        pairs, whole = _pairs_in(line)
        if whole:
            firsts.append(next(name for name, _ in pairs if name != ARRIVAL))
            after_gaps[firsts[-1]] += gap
        gap = not (whole or re.search(r"\w", line))
    counts = Counter(firsts)
    if len(counts) < 2:
        return None
    if [name for name in counts if 2 * after_gaps[name] > counts[name] > 1] == [
        opener := max(counts, key=after_gaps.__getitem__)
    ]:
        return opener
    cycle = [name for name in counts if 2 * counts[name] > max(counts.values())]
    opener = next(
        (name for name in cycle[:-1] if name_and_unit(name)[0] in NAMES.split()), cycle[0]
    )
    if len(cycle) > 1:
        file.notes[f"a sample spans lines, and is taken to begin with {quote(opener)}"] = None
    return opener


def holds_pairs(sample: Sequence[str]) -> bool:
    """Going by its last lines, as a table's title may have pairs too."""
    lines = [line for line in sample if line.strip()][-40:]
    found = [_pairs_in(line) for line in lines if ":" in line or "=" in line]
    numeric = sum(whole and any(re.search(r"\d", v) for _, v in pairs) for pairs, whole in found)
    return 2 * numeric > len(lines) and any(whole for _, whole in map(_pairs_in, lines[-2:]))


def _samples(file: TextFile, opener: str | None) -> Iterator[tuple[int, dict[str, str]]]:
    """A sample may span lines. It ends at the opener, or where one of its names comes again."""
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
        if (named.keys() - {ARRIVAL}) & sample.keys() or (sample and opener in named):
            yield first, sample
            sample = {}
        first, sample = (
            first if sample else number,
            sample | named | {k: v for k, v in sample.items() if k == ARRIVAL},
        )
    if skipped > 5:
        file.notes[f"{skipped:,} lines were skipped in all"] = None
    yield from [(first, sample)] * bool(sample)


def read_pairs(file: TextFile) -> RawTable:
    counts, opener = Counter[str](), _opener(file)
    for _, sample in _samples(file, opener):
        counts.update(sample.keys())
        require(len(counts) <= MOST_NAMES, f"it has over {MOST_NAMES:,} different names")
    opening = [sample for _, sample in islice(_samples(file, opener), SAMPLE_ROWS)]
    names = list(counts)
    units = [stuck_unit([one[name] for one in opening if name in one]) for name in names]

    def chunks() -> Iterator[Chunk]:
        rows = (
            (line, [one.get(name, "") for name in names]) for line, one in _samples(file, opener)
        )
        return (without_units(chunk, units) for chunk in as_chunks(rows))

    facts: dict[str, object] = {"format": "text", "encoding": file.encoding, "pairs": True}
    return RawTable(list(map(with_unit, names, units)), chunks, facts, file.notes)
