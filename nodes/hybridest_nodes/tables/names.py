"""Matching the name of a column, as people vary it."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from hybridest.errors import InputError, quote

_BRACKETED = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]\s*$")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))


def visible(text: str) -> str:
    return text.translate(_INVISIBLE).strip()


def split_unit(name: str) -> tuple[str, str]:
    """ "Time (s)" gives ("Time", "s"). An index, as in "gyro[0]", is not a unit."""
    found = _BRACKETED.search(name)
    if not found or found[1].strip().isdigit() or not found.start():
        return name, ""
    return name[: found.start()], found[1].strip()


def _folded(name: str) -> str:
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


def plain(name: str) -> str:
    """The name without case, spacing or unit."""
    return _folded(split_unit(name)[0].rstrip(" :*"))


def match(wanted: str, names: Sequence[str]) -> int | None:
    """The position of the column meant. The closest kind of match wins, and must be unique."""
    tests: tuple[Callable[[str], bool], ...] = (
        lambda name: name == wanted,
        lambda name: _folded(name) == _folded(wanted),
        lambda name: plain(name) == _folded(wanted),
        lambda name: plain(name).endswith("/" + _folded(wanted).lstrip("/")),
    )
    for test in tests:
        found = [position for position, name in enumerate(names) if test(name)]
        if len(found) > 1:
            listed = " and ".join(f"{quote(names[k])} (column {k + 1})" for k in found[:4])
            raise InputError(
                f"{quote(wanted)} could be {listed}. Rename one, or choose with --map NAME=COLUMN."
            )
        if found:
            return found[0]
    return None
