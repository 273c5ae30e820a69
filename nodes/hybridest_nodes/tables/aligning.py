"""Columns of topics with different times, brought to the times of one of them for a fit."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest.clock import LEAST_SLACK
from hybridest.errors import quote, require
from hybridest_nodes.tables.options import Alignment
from hybridest_nodes.tables.table import Column, Table

# As for a lag: a longer interval, in usual ones, is a gap, and nothing is carried over it.
GAP = 3.5
_SAID = {
    "linear": "interpolated linearly",
    "hold": "held at its latest value",
    "nearest": "taken from its nearest sample",
}


def _usual_interval(t: Vector) -> float:
    steps = np.diff(t)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _rows_of(column: Column, t: Vector, by_values: bool) -> Ints:
    if column.rows is not None:
        rows = np.sort(column.rows)
    else:
        rows = np.flatnonzero(~np.isnan(column.given)) if by_values else np.arange(len(t))
    return rows[np.isfinite(t[rows])]


def _is_interleaved(columns: Sequence[Column], t: Vector, lagged: bool) -> bool:
    """Whether empty cells are other sensors' rows, as in a bag's export, and not dropouts."""
    known = [~np.isnan(column.values) for column in columns]
    if not np.all(known, 0).any():
        return True
    steps, usual = np.diff(t[known[0]]), _usual_interval(t[known[0]])
    steady = len(steps) > 2 and np.mean(np.abs(steps - usual) < usual / 2) > 0.9
    return bool(lagged and steady and known[0].mean() < 0.8)


def _resampled(t: Vector, own_t: Vector, values: Vector, how: str, reach: float) -> Vector:
    if not len(own_t):
        return np.full(len(t), np.nan)
    before = np.searchsorted(own_t, t, "right") - 1
    low, high = np.maximum(before, 0), np.minimum(before + 1, len(own_t) - 1)
    since, until = t - own_t[low], own_t[high] - t
    if how == "hold":
        return np.where((since >= 0) & (since <= reach), values[low], np.nan)
    if how == "nearest":
        nearest = np.where(np.abs(since) <= np.abs(until), low, high)
        return np.where(np.abs(t - own_t[nearest]) <= reach / 2, values[nearest], np.nan)
    with np.errstate(all="ignore"):
        between = values[low] + (values[high] - values[low]) * since / (since + until)
    inside = (since > 0) & (until > 0) & (since + until <= reach)
    return np.where(since == 0, values[low], np.where(inside, between, np.nan))


def _clocks(t: Vector, rows: Ints) -> Ints:
    """The table's rows at which the clock is set back, between its first and one past its last."""
    steps = np.diff(t[rows])
    back = np.flatnonzero(steps < -LEAST_SLACK * _usual_interval(t[rows]))
    return np.r_[0, rows[back + 1], len(t)]


def _in_order(t: Vector, rows: Ints, first: int, last: int) -> Ints:
    """Of the rows in a stretch, those on the clock that most of them are on."""
    own = rows[slice(*np.searchsorted(rows, [first, last]))]
    runs = np.split(own, np.searchsorted(own, _clocks(t, own)[1:-1]))
    own = max(runs, key=len)
    return own[np.argsort(t[own], kind="stable")]


def aligned(
    table: Table,
    names: Sequence[str],
    how: Alignment | None = None,
    held: Collection[str] = (),
    lagged: bool = False,
) -> Table:
    """The rows of the first name's topic, with the other names' columns at their times.

    Unless told `how`, it holds the names in `held` and whole numbers, and interpolates the rest.
    """
    places = {name: table.position(name) for name in names}
    columns = {
        name: table._columns[k]
        for name, k in places.items()
        if k is not None and k not in table._time_positions and not table._columns[k].fault
    }
    require(table.has_time or not how, f"{table.path}: --align needs a time: {table._time.fault}")
    if not (table.has_time and names and names[0] in columns):
        return table
    t, target = table.t, columns[names[0]]
    by_values = bool(how) or _is_interleaved([*columns.values()], t, lagged)
    if all(one.rows is None for one in columns.values()) and not by_values:
        return table
    rows, found, notes = _rows_of(target, t, by_values), list(table._columns), []
    stretches = [(a, b, _in_order(t, rows, a, b)) for a, b in pairwise(_clocks(t, rows))]
    rows = np.concatenate([own for *_, own in stretches])
    if len(rows) < len(table):
        notes.append(
            f"the rows are the {len(rows):,} that have {quote(names[0])}"
            + ", and lags count those" * lagged
        )
    for name, column in columns.items():
        own, values = _rows_of(column, t, by_values), column.values
        if np.isin(rows, own).all():
            continue
        whole = not (values[own][np.isfinite(values[own])] % 1).any()
        way = how or ("hold" if name in held or whole else "linear")
        reach = np.inf if how == "hold" else GAP * _usual_interval(t[own])
        spread = np.full(len(table), np.nan)
        for first, last, wanted in stretches:
            near = _in_order(t, own, first, last)
            spread[wanted] = _resampled(t[wanted], t[near], values[near], way, reach)
        found[places[name] or 0] = Column(spread)
        lacking = int(np.isnan(spread[rows]).sum())
        notes.append(
            f"{quote(name)} has other times, and was {_SAID[way]}"
            + f"; {lacking:,} rows have no sample of it near enough" * bool(lacking)
            + ". See --align"
        )
    return replace(table, _columns=found, notes=table.notes + notes).take(rows)
