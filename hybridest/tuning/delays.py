"""Sensors' delays as unknowns."""

from collections.abc import Mapping, Sequence

import numpy as np

from hybridest.arrays import Matrix
from hybridest.errors import require, unknown
from hybridest.model.declarations import Key
from hybridest.model.model import Model, equations_of, with_numbers
from hybridest.tuning.unknowns import PARAMETER_PRIOR, Unknown

# A delay is sought up to this share of a log's length, since so much of its start is given up.
LONGEST_SHARE = 0.1
# Only a sensor with a delay above zero is compiled to have one. This stands in until it is set.
TOKEN_DELAY = 1e-9


def is_delay(name: str) -> bool:
    return name.endswith(".delay")


def _sensors_of(model: Model, key: Key) -> list[int]:
    """The copies of a part share a delay."""
    sensors = equations_of(model).measurements.values()
    return [k for one in sensors if one.place == key[:-1] for k in one.span]


def _clocks(tables: Sequence[Matrix]) -> list[Matrix]:
    """Views of the tables, cut where time goes back."""
    return [
        run
        for table in tables
        for run in np.split(table, np.flatnonzero(np.diff(table[:, 0]) < 0) + 1)
    ]


def _longest(clocks: Sequence[Matrix], sensors: list[int], history: int, guess: float) -> float:
    """The longest delay to be tried, which takes no reading more than `history` samples back."""
    longest = max(LONGEST_SHARE * max(np.ptp(run[:, 0]) for run in clocks), 2 * guess)
    for run in clocks:
        rows = np.flatnonzero(np.isfinite(run[:, 1:][:, sensors]).any(1))
        rows = rows[rows >= history]
        longest = np.min(run[rows, 0] - run[rows - history, 0], initial=longest)
    return float(longest)


def delay_unknowns(
    model: Model, names: Sequence[str], tables: Sequence[Matrix], history: int
) -> list[Unknown]:
    """For names such as measurements.fix.delay."""
    keys = [(*one.place, "delay") for one in equations_of(model).measurements.values()]
    known, found = {".".join(map(str, key)): key for key in keys}, []
    for name in dict.fromkeys(names):
        if name not in known:
            raise unknown("delay", name, known)
        key, clocks = known[name], _clocks(tables)
        guess = _stated_delay(model, key)
        longest = _longest(clocks, _sensors_of(model, key), history, guess)
        require(
            longest > 0 and longest >= guess,
            f"{name} cannot be fitted: a history of {history} samples reaches only {longest:.3g} s "
            "back in these logs. Raise the history.",
        )
        unit = longest / PARAMETER_PRIOR
        bounds = -guess / unit, (longest - guess) / unit
        found.append(Unknown(key, guess, "delay", unit=unit, bounds=bounds))
    return found


def _stated_delay(model: Model, key: Key) -> float:
    table = model.to_dict()
    for name in key[:-1]:
        table = table[str(name)]
    return float(table.get("delay", 0.0))


def ready_for_delays(
    model: Model, unknowns: Sequence[Unknown], tables: Sequence[Matrix]
) -> tuple[Model, list[Matrix]]:
    """The model that the passes run, and the tables that every delay can use in full.

    A reading that was made before its log began is lost, and a longer delay loses more of them. So
    those that any delay would lose are taken out for all.
    """
    delays = [one for one in unknowns if one.role == "delay"]
    kept = [table.copy() if delays else table for table in tables]
    for one in delays:
        columns = [1 + k for k in _sensors_of(model, one.key)]
        for run in _clocks(kept):
            run[np.ix_(run[:, 0] < run[0, 0] + one.value(one.bounds[1]), columns)] = np.nan
    tokens = {one.key: TOKEN_DELAY for one in delays if not one.guess}
    return with_numbers(model, tokens) if tokens else model, kept


def delays_at(model: Model, numbers: Mapping[Key, float]) -> list[float]:
    """In the order of `Sensing.delay`."""
    equations = equations_of(model)
    places = {one.first: one.place for one in equations.measurements.values()}
    return [
        numbers.get((*places[delay.sensors.start], "delay"), delay.seconds)
        for delay in equations.delays
    ]
