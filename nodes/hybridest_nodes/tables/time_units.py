"""The unit of a column of times: from its name, or failing that, a guess that is said to be one."""

import re
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest.errors import InputError, quote
from hybridest_nodes.tables.dates import DAY, SECOND, as_text
from hybridest_nodes.tables.names import plain, split_unit

NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": SECOND,
    "min": 60 * SECOND,
    "h": 3600 * SECOND,
}
_SPELLINGS = {"ns": "ns nsec nanos nanoseconds", "us": "us μs usec micros microseconds"}
_SPELLINGS |= {"ms": "ms msec millis milliseconds", "s": "s sec secs second seconds"}
_SPELLINGS |= {"min": "min minutes", "h": "h hr hours"}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
NAMES = "timestamp time t datetime date stamp timeutc opentime unixtime epoch elapsed elapsedtime"
NAMES += " seconds secs millis micros xvalue datum zeit temps timeboot timeunix uptime"
# Seconds since 1970: from 1979 to 2255 may be a date, and from 1995 to 2040 is likely to be.
LEAST_EPOCH, MOST_EPOCH, LIKELY_EPOCHS = 3e8, 9e9, (7.9e8, 2.2e9)
_EPOCH_UNITS = ("s", "ms", "us", "ns")
# Microseconds since boot look like seconds since 1970, but no logger of dates keeps such a pace.
_ODD_PACE = 100
_SAY = "with --time-unit s, ms, us or ns"


def name_and_unit(name: str) -> tuple[str, str | None]:
    base, unit = plain(name), _UNITS.get(plain(split_unit(name)[1]))
    # TimeUS and timeMillis have no space before the unit.
    found = re.fullmatch(r"(.+?)(?:[ _/.]|(?<=[a-z])(?=[A-Z]))([^\W_]+)", name.strip())
    if base not in NAMES.split() and found and plain(found[2]) in _UNITS:
        return plain(found[1]), _UNITS[plain(found[2])]
    return base, unit or _UNITS.get(base if len(base) > 3 else "")


def is_epoch(values: Vector, unit: str) -> bool:
    return bool(LEAST_EPOCH < np.median(np.abs(values)) * NANOSECONDS[unit] / SECOND < MOST_EPOCH)


def spells_dates(values: Vector) -> bool:
    """Whether all are like 2024013123, with or without minutes and seconds."""
    digits = len(f"{values[0]:.0f}")
    if digits not in (10, 12, 14) or (values % 1).any():
        return False
    full = values * 10.0 ** (14 - digits)
    fields = [full // 10**10, *(full // 10**place % 100 for place in (8, 6, 4, 2, 0))]
    ranges = (1950, 2099), (1, 12), (1, 31), (0, 23), (0, 59), (0, 59)
    return all(
        low <= one.min() <= one.max() <= high
        for one, (low, high) in zip(fields, ranges, strict=True)
    )


def epoch_scales(values: Vector, usual: str) -> Ints:
    """The nanoseconds in each value's own unit, which may change where files were joined."""
    scales = np.full(len(values), NANOSECONDS[usual])
    for unit in _EPOCH_UNITS:
        seconds = values * (NANOSECONDS[unit] / SECOND)
        scales[(seconds > LEAST_EPOCH) & (seconds < MOST_EPOCH)] = NANOSECONDS[unit]
    return scales


def unit_of_scale(scale: int) -> str:
    return next(unit for unit, its in NANOSECONDS.items() if its == scale)


class Guess(NamedTuple):
    unit: str
    dated: bool
    doubt: str = ""


def _doubt(name: str, reading: str) -> str:
    return f"{quote(name)} does not say its unit, and was read as {reading}. If not, say so {_SAY}"


def _steps(values: Vector) -> Vector:
    steps = np.abs(np.diff(values))
    return steps[steps > 0]


def _keeps_to_the_calendar(step: float, steps: Vector) -> bool:
    """Days, or a round part of one, allowing for a scheduler's jitter."""
    day, minutes = DAY / SECOND, max(round(step / 60), 1)
    is_round = day / 60 % minutes == 0 and abs(step - 60 * minutes) < 0.005 * step
    in_days = step >= 0.99 * day and abs(step / day - round(step / day)) < 0.01
    return bool(is_round or in_days or np.mean(steps % 1800 == 0) > 0.5)


def _guess_epoch(name: str, values: Vector, unit: str) -> Guess:
    seconds = values * (epoch_scales(values, unit) / SECOND)
    steps, start = _steps(seconds), float(np.median(seconds))
    step = float(np.median(steps)) if len(steps) else 0.0
    likely = LIKELY_EPOCHS[0] < start < LIKELY_EPOCHS[1]
    if (values % 1).any() or step == 0 or (step > 50 and _keeps_to_the_calendar(step, steps)):
        return Guess(unit, True)
    reading = (
        f"{unit} since 1970, around {as_text(round(start))[:10]}, with a row every {step:.5g} s"
    )
    steady = len(steps) >= 4 and np.mean(np.abs(steps - step) < 0.3 * step) > 0.8
    if step >= _ODD_PACE * (5 if likely else 1) and steady:
        other = {"s": "us", "ms": "ns"}.get(unit)
        raise InputError(
            f"{quote(name)} does not say its unit. It would be {reading}"
            + (f"; or {other} since boot, at {1e6 / step:.4g} Hz" if other else "")
            + f". Say which {_SAY}."
        )
    slow = 10 * _ODD_PACE if not steady else 1 if unit == "us" else _ODD_PACE
    if likely and step < slow:
        return Guess(unit, True)
    return Guess(
        unit,
        True,
        _doubt(name, reading),
    )


def guess_unit(name: str, values: Vector) -> Guess:
    """Raises InputError if the best guess is absurd."""
    scales = epoch_scales(values, "h")  # which no epoch is counted in
    if 2 * len(dated := scales[scales != NANOSECONDS["h"]]) > len(values):
        return _guess_epoch(name, values, unit_of_scale(np.sort(dated)[len(dated) // 2]))
    steps = _steps(values)
    step = float(np.median(steps)) if len(steps) else 0.0
    if not (values % 1).any() and (
        step >= (5 if "stamp" in plain(name) else 1000) or np.median(np.abs(values)) > LEAST_EPOCH
    ):
        raise InputError(
            f"{quote(name)} goes up in steps of {step:g}, and does not say of what. Say so {_SAY}."
        )
    if step < 1:
        return Guess("s", False)
    return Guess("s", False, _doubt(name, f"seconds: a row every {step:.5g} s"))


def change_of_unit(values: Vector) -> int | None:
    """The first row from which both the times and their steps are a thousand times off."""
    with np.errstate(all="ignore"):
        leaps = np.abs(np.log10(values[1:] / values[:-1]))
    for row in np.flatnonzero((leaps > 2.9) & (leaps < 3.3)).tolist()[:100]:
        before, after = _steps(values[max(row - 5, 0) : row + 1]), _steps(values[row + 1 : row + 7])
        if min(len(before), len(after)) >= 2:
            slower = np.log10(np.median(after) / np.median(before))
            if 2.5 < slower * np.sign(values[row + 1] - values[row]) < 3.5:
                return int(row + 1)
    return None
