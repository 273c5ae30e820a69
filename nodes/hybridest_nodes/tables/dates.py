"""Dates and clock times in their usual spellings, as nanoseconds. Without a zone, UTC is meant."""

import re
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from hybridest.errors import require
from hybridest_nodes.tables.names import visible

SECOND = 10**9
DAY = 86400 * SECOND
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NUMERIC = re.compile(r"(\d{1,4})([/.\-]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:(?:T|,? +|_)(.+))?")
_CLOCK = re.compile(
    r"(?:(\d+) days? )?(?:(\d+):)?(\d+):(\d\d)(?:[.,](\d+))? ?(?:([ap])\.?m\.?)?", re.I
)
_MONTH = re.compile(r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.I)
_FRACTION = re.compile(r"(?<=:\d\d)[.,](\d+)")


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_tidy(cell)))


def is_date(cell: str) -> bool:
    return any(nanoseconds(cell, day_first) is not None for day_first in (False, True))


def has_day_first(parts: Iterable[Iterable[str]]) -> bool:
    """Reads as many parts of a column as it takes to tell."""
    doubtful: set[tuple[int, ...]] = set()
    for cells in parts:
        day_first, more = _day_first_evidence(cells)
        if day_first is not None or not more:
            return bool(day_first)
        doubtful |= more
    for first, second, year in doubtful if len(doubtful) > 1 else ():
        require(
            first == second,
            f"the date {first}/{second}/{year} could have its day or its month first, and no "
            "row settles it. Say which with --dates day-first or --dates month-first.",
        )
    return False


def _day_first_evidence(cells: Iterable[str]) -> tuple[bool | None, set[tuple[int, ...]]]:
    """Whether the first telling date has its day first, and the dates that could be either."""
    doubtful: set[tuple[int, ...]] = set()
    for cell in cells:
        if (found := _NUMERIC.fullmatch(_tidy(cell))) and len(found[1]) <= 2:
            first, second, year = int(found[1]), int(found[3]), int(found[4])
            if max(first, second) > 12:
                return first > 12, set()
            doubtful.add((first, second, year))
    return None, doubtful


def _tidy(cell: str) -> str:
    return " ".join(visible(cell).removeprefix("'").split())


def nanoseconds(cell: str, day_first: bool) -> int | None:
    """Since 1970, or since midnight for a bare clock time; None if the cell is neither."""
    text = _tidy(cell)
    if len(text) > 80 or text.isdigit():
        return None
    if clock := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds, fraction, half = clock.groups()
        if hours is None and fraction is None:  # 10:30 is hours and minutes, 10:30.5 is not
            hours, minutes, seconds = minutes, seconds, 0
        hour = int(hours or 0) % 12 + 12 * (half.lower() == "p") if half else int(hours or 0)
        whole = ((int(days or 0) * 24 + hour) * 60 + int(minutes)) * 60 + int(seconds)
        return whole * SECOND + _fraction(fraction)
    fraction = _FRACTION.search(text)
    try:
        moment = _moment(_FRACTION.sub("", text), day_first)
    except (ValueError, OverflowError, Warning):
        return None
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return elapsed // timedelta(seconds=1) * SECOND + _fraction(fraction and fraction[1])


def _fraction(digits: str | None) -> int:
    return int((digits or "")[:9].ljust(9, "0"))


def _moment(text: str, day_first: bool) -> datetime:
    if found := _NUMERIC.fullmatch(text):
        a, _, b, c, rest = found.groups()
        year, month, day = (a, b, c) if len(a) == 4 else (c, b, a) if day_first else (c, a, b)
        if len(year) not in (2, 4):
            raise ValueError(text)
        century = "" if len(year) == 4 else "20" if int(year) < 69 else "19"
        text = f"{century}{year}-{int(month):02}-{int(day):02} {rest or ''}".strip()
    elif re.fullmatch(r"\d{4}-\d\d", text):
        text += "-01"
    elif not (
        re.match(r"\d{8}[T ]\d", text)
        or (_MONTH.search(text) and re.search(r"\d\D+\d\d|\d{4}", text))
    ):
        raise ValueError(text)
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        from dateutil import parser

        with warnings.catch_warnings(action="error"):  # it only warns of a zone it does not know
            return parser.parse(text, default=datetime(2000, 1, 1), dayfirst=not found)


def as_text(seconds: float) -> str:
    """A date, with the time of day only if it has one."""
    moment = _EPOCH + timedelta(seconds=seconds)
    return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
