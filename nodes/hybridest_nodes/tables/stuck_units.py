"""Numbers with a unit stuck on, as in 12.5V. The unit moves to the column's name."""

import re
from collections import Counter
from collections.abc import Sequence

import pyarrow.compute as pc

from hybridest_nodes.tables.names import split_unit
from hybridest_nodes.tables.numbers import is_missing, is_number
from hybridest_nodes.tables.text_cells import TextCells, as_arrow

_PREFIXES = {"n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "c": -2, "d": -1, "h": 2, "k": 3, "M": 6}
_PREFIXED = "s|m|g|N|V|A|W|J|Pa|Hz|rad|Nm|T|l|L|Ah|Wh|bar|Ω|[oO]hms?|dps|G"
_PLAIN = "sec(?:onds?)?|min|h|deg[CF]?|[°º][CF]?|[*]?[CF]|K|rpm|RPM|in|ft|lbs?|psi|lux|lx|ppm|mph"
_PLAIN += "|dBm?"
_BASE = rf"(?:[{''.join(_PREFIXES)}]?(?:{_PREFIXED})|{_PLAIN})"
UNIT = rf"{_BASE}(?:[*·/. ]{_BASE}|\^-?\d|[²³2])*"
_DIGITS = r"[-+−]?[\d.,]*\d\.?"
_STUCK = re.compile(rf"\s*({_DIGITS}(?:[eE][-+]?\d+)?) ?({UNIT})\s*")


def stuck_unit(cells: Sequence[str]) -> str | None:
    """The unit of a column, going by some of its cells. One that is always 5m may be a label."""
    present = [cell for cell in cells if not is_missing(cell)]
    found = [one for cell in present if (one := _STUCK.fullmatch(cell)) and is_number(one[1])]
    numbers = {one[0] for one in found}
    if 5 * len(found) < 4 * len(present) or not (
        len(numbers) > 1 or re.search("[.,]", "".join(numbers))
    ):
        return None
    return Counter(one[2] for one in found).most_common(1)[0][0]


def with_unit(name: str, unit: str | None) -> str:
    return f"{split_unit(name)[0]} ({unit})" if unit else name


def _scales(unit: str) -> dict[str, int]:
    """The spellings that differ from a unit only by a prefix, with the power of ten to it."""
    found = re.fullmatch(rf"([{''.join(_PREFIXES)}]??)({_PREFIXED})(/.*)?", unit)
    if not found:
        return {unit: 0}
    own, rest = _PREFIXES.get(found[1], 0), found[2] + (found[3] or "")
    return {prefix + rest: power - own for prefix, power in (_PREFIXES | {"": 0}).items()}


def without_unit(cells: Sequence[str], unit: str) -> Sequence[str]:
    """A meter that changes range changes the prefix. A cell in any other unit is left as it is."""
    text = as_arrow(cells)
    for spelling, power in sorted(_scales(unit).items(), key=lambda one: one[1] != 0):
        exponent = "" if power else r"(?:[eE][-+]?\d+)?"
        ending = rf"^\s*({_DIGITS}{exponent}) ?{re.escape(spelling)}\s*$"
        if pc.any(pc.match_substring(text, spelling)).as_py():
            text = pc.replace_substring_regex(text, ending, rf"\1e{power}" if power else r"\1")
    return TextCells(text)
