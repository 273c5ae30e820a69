"""The history that a portfolio is estimated from: only what was really observed of every asset.

An asset is *away* before its first price, after its last, and through a long halt. It is *closed*
over a weekend, a holiday or a night. A return never spans the first, and always spans the second.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Flags, Ints, Matrix, Vector
from hybridest.errors import require
from hybridest_nodes.tables.dates import as_text
from hybridest_nodes.tables.trading_days import DAY, is_weekend

# A halt is longer than this many usual intervals and, with dates, this many days.
LONG = 10
# An asset is left out rather than cost the others more than a quarter of their rows.
KEPT_SHARE = 0.75
# Or if it has fewer prices than this share of the median asset's. Weekly ones among daily stay.
FEWEST_PRICES = 0.15
# With more than this share of its weekend prices unchanged, an asset is closed at weekends.
FILLED_WEEKENDS = 0.8
# With holes all over, a row is kept if few assets lack it, and an asset if it lacks few rows.
MOST_HOLES_IN_A_ROW, MOST_HOLES_IN_AN_ASSET = 0.1, 0.05


class History(NamedTuple):
    names: list[str]
    t: Vector
    values: Matrix
    joined: Flags
    """By row after the first: whether no asset was away since the row before."""
    left_out: dict[str, str]
    """Each such name's reason: late, halted or delisted."""
    notes: list[str]

    def returns(self) -> Matrix:
        """If the values are prices."""
        return (self.values[1:] / self.values[:-1] - 1)[self.joined]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:12]) + f" and {len(names) - 12:,} more" * (len(names) > 12)


def _long_time(t: Vector, dated: bool) -> float:
    steps = np.diff(t)
    return LONG * max(float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0, DAY * dated)


def _repeats(values: Vector) -> Flags:
    return np.r_[False, np.diff(values) == 0][: len(values)]


def _runs(still: Flags) -> list[list[int]]:
    """Where each long one starts and stops."""
    edges = np.flatnonzero(np.diff(np.r_[False, still, False])).reshape(-1, 2)
    return list(edges[edges[:, 1] - edges[:, 0] >= LONG].tolist())


def _seen(t: Vector, weekend: Flags, values: Vector, long: float, are_returns: bool) -> Flags:
    """A price that a feed repeats all through a halt, or over every weekend, was not observed."""
    seen = np.isfinite(values)
    rows = np.flatnonzero(seen)
    still = (values[rows] == 0) if are_returns else _repeats(values[rows])
    for first, last in _runs(still):
        if t[rows[last - 1]] - t[rows[max(first - 1, 0)]] >= long:
            seen[rows[first:last]] = False
    if np.sum(still & weekend[rows]) > FILLED_WEEKENDS * weekend[rows].sum():
        seen[rows[still & weekend[rows]]] = False
    return seen


def tradable_prices(t: Vector, values: Matrix, dated: bool) -> Matrix:
    """NaN for a price repeated on a weekend, or for so long by then that it is a halt."""
    tradable, weekend, long = values.copy(), is_weekend(t) & dated, _long_time(t, dated)
    for own in tradable.T:
        rows = np.flatnonzero(np.isfinite(own))
        still = _repeats(own[rows])
        own[rows[still & weekend[rows]]] = np.nan
        for first, last in _runs(still):
            later = rows[first + LONG - 1 : last]
            own[later[t[later] - t[rows[first - 1]] >= long]] = np.nan
    return tradable


def _away(t: Vector, seen: Flags, long: float) -> Flags:
    rows, away = np.flatnonzero(seen), np.ones(len(t), bool)
    if len(rows):
        away[rows[0] : rows[-1] + 1] = False
    for k in np.flatnonzero(np.diff(t[rows]) > long).tolist():
        away[rows[k] + 1 : rows[k + 1]] = True
    return away


def _upper_median(counts: Ints) -> int:
    return int(np.sort(counts)[len(counts) // 2])


def _worth_keeping(seen: Flags, away: Flags) -> Flags:
    prices, present = seen.sum(0), len(away) - away.sum(0)
    kept = (prices >= FEWEST_PRICES * _upper_median(prices)) & (prices > 2)
    absent = away[:, kept].sum(1)
    for k in np.argsort(present, kind="stable").tolist():
        if np.sum(absent == 0) >= KEPT_SHARE * _upper_median(present):
            break
        absent, kept[k] = absent - away[:, k] * kept[k], False
    return kept


def _open_rows(seen: Flags, spanned: Flags, kept: Flags) -> Flags:
    """It leaves out of `kept` any asset that has too many holes."""
    rows = spanned & seen[:, kept].all(1)
    if rows.sum() >= KEPT_SHARE * seen[spanned][:, kept].sum(0).min(initial=len(rows)):
        return rows
    fuller = spanned & (np.mean(~seen[:, kept], 1) <= MOST_HOLES_IN_A_ROW)
    if fuller.sum() <= rows.sum():
        return rows
    kept &= np.mean(~seen[fuller], 0) <= MOST_HOLES_IN_AN_ASSET
    return fuller


def observed_history(
    names: Sequence[str], t: Vector, values: Matrix, dated: bool, are_returns: bool = False
) -> History:
    """`values` are NaN where there was no price. Every choice that it makes is in the notes."""
    long, weekend = _long_time(t, dated), is_weekend(t) & dated
    seen = np.column_stack([_seen(t, weekend, own, long, are_returns) for own in values.T])
    away = np.column_stack([_away(t, own, long) for own in seen.T])
    kept = _worth_keeping(seen, away)
    spanned = away[:, kept].sum(1) == 0
    rows = _open_rows(seen, spanned, kept)
    rows &= seen[:, kept].all(1) | (not are_returns)

    def when(row: int) -> str:
        return as_text(t[row]) if dated else f"t = {t[row]:g}"

    def absence(k: int) -> tuple[str, str]:
        own, quoted = np.flatnonzero(seen[:, k]), np.isfinite(values[:, k]).sum()
        if len(own) < 2 or not away[:, k].any():
            return "halted", "never moves" if quoted > 2 > len(
                own
            ) else f"has only {len(own):,} prices"
        inside = np.flatnonzero(away[own[0] : own[-1], k]) + own[0]
        return max(
            (own[0], ("late", f"starts on {when(own[0])}")),
            (len(t) - 1 - own[-1], ("delisted", f"has no new price after {when(own[-1])}")),
            (len(inside), ("halted", f"is halted from {when(inside[0] if len(inside) else 0)}")),
        )[1]

    left_out, notes = {}, []
    for k in np.flatnonzero(~kept).tolist():
        left_out[names[k]], why = absence(k)
        notes.append(f"{names[k]} {why}, and was left out")
    require(
        kept.any() and rows.sum() >= 3,
        "; ".join(["too few rows have a price of every asset", *notes[:5]]),
    )
    for k in np.flatnonzero(kept & away[~weekend].any(0)).tolist():
        notes.append(f"{names[k]} {absence(k)[1]}, so {away[:, k].sum():,} rows are not used")
    own = np.array(names, object)
    if (closed := spanned & ~rows).any():
        lacking = own[kept & ~seen[closed].all(0)].tolist()
        spanning = "" if are_returns else ", and returns span them"
        notes.append(f"{closed.sum():,} rows lack {_listed(lacking)}. They are not used{spanning}")
    if (holes := ~seen[rows] & kept).any():
        filled = _listed(own[holes.any(0)].tolist())
        notes.append(f"{holes.sum():,} scattered holes take the price before them, in {filled}")
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(t))[:, None], 0))
    chosen = np.take_along_axis(values, latest, 0)[rows][:, kept]
    joined = np.diff(np.cumsum(~spanned)[rows]) == 0
    for k in np.flatnonzero(
        joined & (np.diff(t[rows]) > long) & (dated and not are_returns)
    ).tolist():
        joined[k], start = False, when(np.flatnonzero(rows)[k])
        notes.append(f"no return spans the long gap after {start}")
    return History(own[kept].tolist(), t[rows], chosen, joined, left_out, notes)
