"""Daily prices from exchanges in different time zones, matched by their own calendar days."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector

DAY = 86400
# What to add to a stamp in UTC to have it on its exchange's day. Midnight in London is on either
# side of UTC's, that in Auckland is 13 hours before, and an American evening is the day after.
_SHIFTS = (0, 3 * 3600, 14 * 3600, -8 * 3600)
_WEEKEND_TRADE = 0.05  # with more of its prices than this on weekends, they say nothing of its zone
MATCHED_BY_DAY = "the symbols are stamped at different times of day, and were matched by date"


def is_weekend(t: Vector) -> np.ndarray:
    return (t // DAY + 3) % 7 >= 5


def _is_daily(t: Vector) -> bool:
    steps = np.diff(np.unique(t))
    return bool(len(steps) > 1 and np.median(steps) > 0.9 * DAY and steps.min() > DAY / 4)


def _dates(t: Vector) -> Vector:
    """With no zone to go by, they are those that put the fewest prices on a weekend."""

    def oddness(shift: int) -> tuple[int, float]:
        repeats = len(t) - len(np.unique((t + shift) // DAY))
        return repeats, min(float(is_weekend(t + shift).mean()), _WEEKEND_TRADE)

    return (t + (min(_SHIFTS, key=oddness) if _is_daily(t) else 0)) // DAY * DAY


def guessed_dates(name: str, t: Vector, dates: Vector) -> list[str]:
    """A note, if a series with no zone may be on other dates than it was given."""
    if (moved := dates - t // DAY * DAY).any():
        way = "later" if moved.sum() > 0 else "earlier"
        return [f"{name} gives no zone, and its weekends suggest dates a day {way} than UTC's"]
    is_open = is_weekend(dates).mean() > _WEEKEND_TRADE and (t != dates).any()
    return [f"{name} gives no zone and trades at weekends, so it keeps UTC's dates"] * bool(is_open)


def shared_dates(
    stamps: Sequence[Vector], local: Sequence[Vector | None] = ()
) -> list[Vector] | None:
    """Each series' dates, as midnight UTC; None if the stamps need no matching.

    `local` has a series' stamps by its own wall clock, where its file gives zones.
    """
    daily = [t for t in stamps if _is_daily(t)]
    if len(stamps) < 2 or not daily:
        return None
    dates = [
        _dates(t) if own is None else own // DAY * DAY
        for t, own in zip(stamps, local or [None] * len(stamps), strict=True)
    ]
    return (
        dates
        if len(np.unique(np.concatenate(dates))) < len(np.unique(np.concatenate(stamps)))
        else None
    )


def by_date(t: Vector, values: Matrix) -> tuple[Vector, Matrix] | None:
    """The same for rows in the order that they came. A day's last price stands for it."""
    known = np.isfinite(values)
    dates = shared_dates([t[own] for own in known.T])
    if dates is None:
        return None
    days = np.unique(np.concatenate(dates))
    daily = np.full((len(days), values.shape[1]), np.nan)
    for k, own in enumerate(dates):
        daily[np.searchsorted(days, own), k] = values[known[:, k], k]
    return days, daily
