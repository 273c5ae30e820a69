"""Matching the name of a column, as people vary it."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence

from hybridest.errors import InputError, quote, unknown
from hybridest.spelling import as_name
from hybridest_nodes.message import folded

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


def plain(name: str) -> str:
    """The name without case, spacing or unit."""
    return folded(split_unit(name)[0].rstrip(" :*"))


def _spellings(name: str) -> set[str]:
    """With and without a unit, and from each slash on, since a topic may come first."""
    ends = [one.split("/") for one in (name, split_unit(name)[0])]
    return {as_name("/".join(parts[k:])) for parts in ends for k in range(len(parts))}


def match(wanted: str, names: Sequence[str]) -> int | None:
    """The position of the column meant. The closest kind of match wins, and must be unique."""
    tests: tuple[Callable[[str], bool], ...] = (
        lambda name: name == wanted,
        lambda name: folded(name) == folded(wanted),
        lambda name: plain(name) == folded(wanted),
        lambda name: name.endswith("/" + wanted.lstrip("/")),
        lambda name: plain(name).endswith("/" + folded(wanted).lstrip("/")),
        lambda name: folded(wanted) in map(folded, _spellings(name)),
    )
    for test in tests:
        found = [position for position, name in enumerate(names) if test(name)]
        if len(found) > 1:
            listed = " and ".join(f"{quote(names[k])} (column {k + 1})" for k in found[:4])
            topics = {names[k].rpartition("/")[0] for k in found}
            advice = "Name the topics to use with --topic" if len(topics) > 1 else "Rename one"
            raise InputError(
                f"{quote(wanted)} could be {listed}. {advice}, or choose with --map NAME=COLUMN."
            )
        if found:
            return found[0]
    return None


def not_found(name: str, column: str, names: Iterable[str], joints: Collection[str] = ()) -> str:
    """In a bag, the nearest name is often another leg's, so the joints are listed instead."""
    others = f"{column}_velocity", f"{column}_effort"  # near in name only
    cause = str(unknown("column", column, (one for one in names if one not in others)))
    if column.startswith(("acc_", "gyro_")) and joints:
        cause = f"no column {quote(column)}: no topic that was read has it in Imu messages."
    elif joints:
        listed = ", ".join(map(quote, list(joints)[:24])) + ", ..." * (len(joints) > 24)
        stem, _, array = column.rpartition("_")
        if array in ("velocity", "effort") and stem in map(as_name, joints):
            cause = f"no column {quote(column)}: the JointState messages give no {array} for it."
        elif column in map(as_name, joints):
            cause = f"no column {quote(column)}: the JointState messages give no position for it."
        elif "/" not in column:
            cause = f"no column or joint {quote(column)}. The JointState messages name {listed}."
    return f"{cause} To say which it is, use --map {name}=COLUMN."
