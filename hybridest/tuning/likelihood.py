"""What tuning maximises: the forward pass's log-likelihood, with every reading paid for.

The pass gives a reading that it leaves out a density of one, which in most units is better than any
fit. Here each reading of the log has a density in its own units, whatever became of it:

    tested, s deviations off   the pass's own, which beyond the gate falls off as 1 / s
    disturbed for a while      that of the disturbance which the pass found
    lost                       exp(−price) / span

The span is the spread of that sensor's readings. A reading is lost if it was not tested: its `std`
was negative, its formula undefined, its delay out of reach, or its state unknown after a restart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.smoothing.alarm import mark_misfits
from hybridest.smoothing.forward.misfit import UNDEFINED
from hybridest.smoothing.spans import has_modes
from hybridest.tuning.passes import Pass, Passes
from hybridest.tuning.stated import StatedStds
from hybridest.tuning.unknowns import Unknown, numbers_at

MOST_BLOCKS = 400
# In nats. It is well above the 15 of a reading that is a span and 1e6 deviations off. The price
# is raised to the cost of the worst tested reading, since without a gate that has no bound.
LEAST_PRICE = 25.0
# The pass reports the root of its own mark where a sensor's formula is undefined.
UNDEFINED_SURPRISE = UNDEFINED**0.5 / 10
# A misfit in up to the first share of a sensor's readings is a disturbance. From the second on, it
# is the model's, or too small a noise level would pass for one long disturbance.
PASSING, LASTING = 0.35, 0.5


class Account(NamedTuple):
    """Of one pass. Densities are per span, so that no unit is left in them."""

    terms: Vector  # by sample, without the lost readings
    paid: Matrix  # by sample and sensor: one for each reading that is in the terms


def _span(readings: Vector) -> float:
    """Between the quartiles; or, if most readings are alike, whatever size they have."""
    readings = readings[np.isfinite(readings)]
    if not len(readings):
        return 1.0
    low, high = np.percentile(readings, [25, 75])
    return float(high - low or np.ptp(readings) or abs(high) or 1.0)


def _leniency(surprises: Matrix) -> float:
    """How far disturbances may excuse a misfit: wholly, unless it is in much of a sensor's log."""
    most = 0.0
    for column in surprises.T:
        marked = np.zeros(len(column), bool)
        mark_misfits(np.ascontiguousarray(column), marked)
        tested = ~np.isnan(column)
        most = max(most, float(marked[tested].mean()) if tested.any() else 0.0)
    return float(np.interp(most, (PASSING, LASTING), (1, 0)))


class Likelihood:
    """Gives a term for each block of samples, and may be called from several threads.

    Some readings are lost to every candidate, such as the first of an unknown state. So a constant
    is added, which makes those that are lost at `reference` cost nothing.
    """

    def __init__(
        self,
        passes: Passes,
        stated: StatedStds,
        unknowns: Sequence[Unknown],
        tables: Sequence[Matrix],
        reference: Vector,
    ) -> None:
        self._passes, self._stated, self._unknowns = passes, stated, unknowns
        self._model, self._tables = passes.model, tables
        readings = np.concatenate(tables)[:, 1 : 1 + len(self._model.measurements)]
        self._log_spans = np.log([_span(column) for column in readings.T])
        self._samples = samples = len(readings)
        self._blocks = np.arange(0, samples, -(-samples // MOST_BLOCKS))
        own = self._account(passes.run(numbers_at(self._model, unknowns, reference), tables))
        each = own.paid.sum(1)
        self._price = float(np.max(-own.terms[each > 0] / each[each > 0], initial=LEAST_PRICE))
        self.tested = own.paid.sum(0)
        """How many readings of each sensor are tested at the reference."""
        self._paid, self._units = each.sum(), self.tested @ self._log_spans
        self.value = float(own.terms.sum() - self._units)
        """The sum of the terms at the reference."""

    def _account(self, found: Pass) -> Account:
        sizes = np.abs(found.surprises)
        void = ~np.isfinite(found.log_likelihoods) | (sizes > UNDEFINED_SURPRISE).any(1)
        sizes[void] = np.nan
        # With modes, misfits gather at the switches, and those say most about the parameters.
        leniency = 0.0 if has_modes(self._model) else _leniency(found.surprises)
        excused = found.log_likelihoods + leniency * found.excuses
        terms, paid = np.where(void, 0.0, excused), np.isfinite(sizes)
        return Account(terms + paid @ self._log_spans, 1.0 * paid)

    def __call__(self, z: Vector, shut: int | None = None) -> Vector:
        """`shut` is as in `Passes.run`."""
        numbers = numbers_at(self._model, self._unknowns, z)
        if self._stated.drops_readings(numbers):
            # A pass would not show it for a constraint or an unlikely mode. All count as lost.
            terms, lost = np.zeros(len(self._blocks)), max(self._paid, self._samples)
        else:
            own = self._account(self._passes.run(numbers, self._tables, shut))
            terms, lost = np.add.reduceat(own.terms, self._blocks), self._paid - own.paid.sum()
        return terms - (self._price * lost + self._units) / len(terms)
