"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridest.arrays import Vector
from hybridest_nodes.tables.names import visible
from hybridest_nodes.tables.text_cells import TextCells, as_arrow, distinct, with_points

MISSING = {"", "-", "--", "–", "—", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "<na>"}
MISSING |= {"null", "none", "nil", "nat", "\\n", "missing"}
MISSING |= {"#div/0!", "#value!", "#num!", "#ref!", "#null!", "#name?"}
_WORDS = {"true": "1", "false": "0", "inf": "inf", "+inf": "inf", "-inf": "-inf"}
_WORDS |= {"infinity": "inf", "-infinity": "-inf"}

_FEW = 64
_PLAIN = re.compile(r" ?-?[0-9]{1,30}(?:[.,][0-9]{1,30})?(?:[eE][-+]?[0-9]{1,4})?")
_CURRENCY = re.compile(r"(?:US|CA|AU|HK|NZ|[ACR])?[$€£¥₹₩₽₿]|\b(?:USD|EUR|GBP|JPY|CHF|CAD|AUD)\b")
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def _pattern(point: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(
        rf"([+-]?) ?({grouped}|\d*)(?:[{point}](\d*))?(?:[eEdD]([+-]?\d{{1,4}}))?( ?%)?"
    )


_STYLES = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return visible(cell).lower() in MISSING


def canonical(cell: str, style: str) -> str | None:
    """The number as Python spells it, or None if the cell is not one in this decimal style."""
    text = visible(cell).translate(_SIGNS).removeprefix("'")
    if text.startswith('="'):
        text = text[2:-1]
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    text = _CURRENCY.sub("", text).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    found = _STYLES[style].fullmatch(text) if len(text) < 400 else None
    if not found or not (found[2] or found[3]):
        return None
    sign, whole, fraction, exponent, percent = found.groups()
    digits = re.sub(r"\D", "", whole) or "0"
    return f"{sign}{digits}.{fraction or 0}e{int(exponent or 0) - 2 * bool(percent)}"


def is_plain_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell))


def is_number(cell: str) -> bool:
    return is_plain_number(cell) or any(canonical(cell, style) for style in _STYLES)


def style_evidence(cells: Sequence[str]) -> tuple[str | None, str | None]:
    """The decimal style of the first cell that allows only one, and a cell that allows both."""
    text, doubtful = as_arrow(cells), None
    if len(text) > _FEW:  # most files settle it at once
        if (found := style_evidence(cells[:_FEW]))[0]:
            return found
        marked = text.filter(pc.or_(pc.match_substring(text, "."), pc.match_substring(text, ",")))
        either = pc.match_substring_regex(marked, r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$")
        cells = [
            *TextCells(marked.filter(either)[:1]),
            *TextCells(marked.filter(pc.invert(either))),
        ]
    for cell in cells:
        if "." in cell or "," in cell:
            point, comma = canonical(cell, "point"), canonical(cell, "comma")
            if bool(point) != bool(comma):
                return "point" if point else "comma", None
            doubtful = cell if point and not doubtful else doubtful
    return None, doubtful


class NotANumber(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def _plain_numbers(cells: Sequence[str], style: str) -> Vector | None:
    """None unless each cell is missing, or a number as a program would write it."""
    text = as_arrow(cells)
    if style == "comma" and (text := with_points(text)) is None:
        return None
    with suppress(pa.ArrowInvalid):
        pc.cast(text[:_FEW], pa.float64())  # a failure is slow in a long column
        return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    text = pc.utf8_trim_whitespace(text)
    missing = pc.is_in(pc.ascii_lower(text), pa.array(sorted(MISSING)))
    text = pc.if_else(missing, pa.scalar(None, pa.string()), text)
    with suppress(pa.ArrowInvalid):
        pc.cast(text[:_FEW], pa.float64())
        return pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    return None


def _doubtful_grouping(words: Sequence[str], style: str) -> str | None:
    """Such as 1.234 among decimal commas, where no other cell shows that thousands are marked."""
    point, group = ",." if style == "comma" else ".,"
    grouped = [word for word in words if group in word]
    if any(point in word or word.count(group) > 1 for word in grouped):
        return None
    return grouped[0] if grouped and any(point in word for word in words) else None


def to_numbers(cells: Sequence[str], style: str, doubts: list[str] | None = None) -> Vector:
    """`doubts` gets a cell whose thousands separator may have been meant as a decimal mark."""
    if (plain := _plain_numbers(cells, style)) is not None:
        return plain
    if not (is_missing(cells[0]) or canonical(cells[0], style)):
        raise NotANumber(0)
    words, which = distinct(cells)
    values = np.full(len(words), math.nan)
    for k, cell in enumerate(words):
        if number := canonical(cell, style):
            values[k] = float(number)
        elif not is_missing(cell):
            raise NotANumber(int(np.argmax(which == k)))
    if doubts is not None and (
        word := _doubtful_grouping([*compress(words, values == values)], style)
    ):
        doubts.append(word)
    return values[which]
