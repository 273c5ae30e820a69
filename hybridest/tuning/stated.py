"""Parameters in a `std` that is a formula."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.formula.graph import Symbol
from hybridest.model.formulas import positions_in
from hybridest.model.model import Model, equations_of
from hybridest.model.readings import CONSTRAINT
from hybridest.native.matrices import padded
from hybridest.tuning.probes import Point, Probe
from hybridest.tuning.unknowns import Unknown, parameters_at
from hybridest.tuning.uses import formulas_of, laws_of, parameters_in, stds_of

# The formulas are tried at this many ranks of each input, from its least value to its greatest.
RANKS = 17
# A factor that shows a parameter's effect even beside a far larger term.
MUCH = 1e9
# A std that goes by a lower power of a level is mostly set by something else.
LEAST_POWER = 0.25


def _telling_points(model: Model, formulas: Sequence[int], tables: Sequence[Matrix]) -> list[Point]:
    """Samples that span the time and the inputs, with every state at one."""
    equations, first = equations_of(model), 1 + len(model.measurements)
    rows, chosen = np.concatenate([_held(table) for table in tables]), set[int]()
    for column in 0, *(first + k for k in positions_in(equations.graph, formulas, "input")):
        given = np.flatnonzero(np.isfinite(rows[:, column]))
        ranked = given[np.unique(rows[given, column], return_index=True)[1]]
        if len(ranked):
            chosen.update(ranked[np.linspace(0, len(ranked) - 1, RANKS).astype(int)].tolist())
    state = np.ones(padded(equations.declared.states.size))
    return [Point(rows[k, 0], state, rows[k, first:]) for k in sorted(chosen)]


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
        self._formulas = formulas
        self._probe = Probe(model, formulas) if formulas else None
        if self._probe:
            self._points = _telling_points(model, formulas, tables)
            self._as_guessed = self._probe(parameters_at(model, {}), self._points)
            # Of one that uses the estimate, only the pass itself can tell.
            foreseen = [not any(map(_is_estimated, graph.symbols([std]))) for std in formulas]
            self._in_use = (self._as_guessed >= 0) & foreseen

    def drops_readings(self, parameters: Vector) -> bool:
        """Whether a `std` is negative or undefined at a sample where the guess's is not."""
        if not self._probe:
            return False
        return not (self._probe(parameters, self._points)[self._in_use] >= 0).all()

    def _sizes(self, one: Unknown, factor: float) -> Matrix:
        assert self._probe
        parameters = parameters_at(self._model, {one.key: factor * one.guess})
        return np.abs(self._probe(parameters, self._points))

    def as_level(self, one: Unknown) -> Unknown:
        """A parameter is a noise level if a negative value means nothing new, as in `scale*hdop`,
        `hypot(floor, hdop)` or `sqrt(variance)`. Its logarithm is searched, so it stays positive.
        """
        if not (self._probe and one.parameter and one.guess > 0) or one.name in self._elsewhere:
            return one
        sizes = self._sizes(one, 1)
        felt = np.abs(self._sizes(one, MUCH) - sizes) > 0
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
