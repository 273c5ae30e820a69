"""Parameters in a `std` that is a formula."""

from collections.abc import Mapping, Sequence

import numpy as np

from hybridest.arrays import Matrix
from hybridest.formula.graph import Symbol
from hybridest.model.declarations import Key
from hybridest.model.model import Model, equations_of
from hybridest.model.readings import CONSTRAINT
from hybridest.tuning.points import Points, formulas_at
from hybridest.tuning.unknowns import Unknown, parameters_at
from hybridest.tuning.uses import formulas_of, laws_of, parameters_in, stds_of

# A factor that shows a parameter's effect even beside a far larger term.
MUCH = 1e9
# A std that goes by a lower power of a level is mostly set by something else.
LEAST_POWER = 0.25


def _held(table: Matrix) -> Matrix:
    """Each gap is filled with the value before it."""
    latest = np.maximum.accumulate(np.isfinite(table) * np.arange(len(table))[:, None])
    return np.take_along_axis(table, latest, 0)


class StatedStds:
    """The `std` formulas, of measurements and constraints in any mode, that the fit can change."""

    def __init__(self, model: Model, unknowns: Sequence[Unknown], tables: Sequence[Matrix]) -> None:
        equations, fitted = equations_of(model), {one.parameter for one in unknowns}
        graph, self._model = equations.graph, model
        formulas = [std for std in stds_of(model) if parameters_in(model, [std]) & fitted]
        self._elsewhere = parameters_in(model, laws_of(model) + formulas_of(equations.transitions))
        rows = np.concatenate([_held(table) for table in tables])
        states = np.broadcast_to(1.0, (len(rows), equations.declared.states.size))
        self._formulas = formulas
        self._points = Points(rows[:, 0], states, rows[:, 1 + len(model.measurements) :])
        self._as_guessed = self._stds({})
        # Of one that uses the estimate, only the pass itself can tell.
        foreseen = [not any(map(_is_estimated, graph.symbols([std]))) for std in formulas]
        self._in_use = (self._as_guessed >= 0) & np.array(foreseen, bool)

    def _stds(self, numbers: Mapping[Key, float]) -> Matrix:
        """At every sample, with every state at one."""
        parameters = parameters_at(self._model, numbers)
        return formulas_at(self._model, self._formulas, parameters, self._points)

    def drops_readings(self, numbers: Mapping[Key, float]) -> bool:
        """Whether a `std` is negative or undefined at a sample where the guess's is not."""
        return bool(self._formulas) and not (self._stds(numbers)[self._in_use] >= 0).all()

    def _sizes(self, one: Unknown, factor: float) -> Matrix:
        return np.abs(self._stds({one.key: factor * one.guess}))

    def as_level(self, one: Unknown) -> Unknown:
        """A parameter is a noise level if a negative value means nothing new, as in `scale*hdop`,
        `hypot(floor, hdop)` or `sqrt(variance)`. Its logarithm is searched, so it stays positive.
        """
        if not (one.parameter and one.guess > 0) or one.name in self._elsewhere:
            return one
        sizes = self._sizes(one, 1)
        felt = np.isfinite(sizes) & (self._sizes(one, MUCH) != sizes)
        even = np.array_equal(sizes[felt], self._sizes(one, -1)[felt])
        if felt.any() and (even or np.isnan(self._sizes(one, -1 / MUCH)[felt]).all()):
            return one._replace(role="sensor")
        return one

    def growth(self, one: Unknown) -> tuple[set[int], float, float]:
        """Of the sensors' stds that grow with such a level: their sensors, their usual size at the
        guess, and the power of the level that they go by."""
        sizes, rows = self._sizes(one, 1), equations_of(self._model).rows
        with np.errstate(all="ignore"):
            powers = np.log2(self._sizes(one, 2) / sizes)
        grows = (self._as_guessed > 0) & (powers > LEAST_POWER)
        stds = {self._formulas[k] for k in np.nonzero(grows)[1]}
        sensors = {row.sensor for row in rows if stds & {*row.formulas}} - {CONSTRAINT}
        if not sensors:
            return sensors, 1.0, 1.0
        return sensors, float(np.median(sizes[grows])), float(np.median(powers[grows]))


def _is_estimated(symbol: Symbol) -> bool:
    return symbol.array in ("state", "setting")
