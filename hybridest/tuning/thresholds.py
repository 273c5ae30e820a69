"""Parameters in a guard's condition.

A threshold matters only within the range of what it is compared with. That range, and not the size
of the guess, is the scale of its search, so the origin of the unit makes no difference.
"""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.model.model import equations_of
from hybridest.tuning.passes import Passes
from hybridest.tuning.probes import Probe
from hybridest.tuning.unknowns import Unknown, numbers_at, parameters_at
from hybridest.tuning.uses import laws_of, margins_of, parameters_in

VISITS = 400
# A guard that turns the motion back sits at an end of the range, so the ranks crowd towards both.
# They stop short of the ends, where a wild estimate may be.
RANKS = 0.5 - 0.495 * np.cos(np.linspace(0, np.pi, 13))
# These shares of the range add what ranks miss: values that are passed quickly, or never reached.
SHARES = np.linspace(-0.1, 1.1, 9)
# The share of a parameter by which it is moved, to find a margin's slope.
NUDGE = 1e-4
# Slopes that differ by less than this share differ only by rounding.
SAME_SLOPE = 1e-3


def with_thresholds(
    passes: Passes, unknowns: Sequence[Unknown], z: Vector, tables: Sequence[Matrix]
) -> list[Unknown]:
    """Each parameter of a guard gets the values at which that guard would fire somewhere along the
    estimate at z, where the parameters are still as guessed."""
    model, margins = passes.model, margins_of(equations_of(passes.model).transitions)
    guarding, in_laws = parameters_in(model, margins), parameters_in(model, laws_of(model))
    if not any(one.parameter in guarding for one in unknowns):
        return list(unknowns)
    numbers, samples = numbers_at(model, unknowns, z), sum(map(len, tables))
    points = [
        point
        for table in tables
        for point in passes.visit(numbers, table, -(-VISITS * len(table) // samples))
    ]
    probe = Probe(model, margins)
    here = probe(parameters_at(model, numbers), points)

    def placed(one: Unknown) -> Unknown:
        nudge = NUDGE * (abs(one.guess) or 1.0)
        nudged = probe(parameters_at(model, {**numbers, one.key: one.guess + nudge}), points)
        with np.errstate(all="ignore"):
            slopes = (nudged - here) / nudge
            moves = (-here / slopes).ravel()  # Newton's step to a margin of zero
            shifts = np.allclose(slopes, slopes[0], rtol=SAME_SLOPE, atol=0)
        # A stiffness, in a guard on a force, is a factor with a true zero, and the flow tells it.
        if one.parameter in in_laws and not shifts:
            return one
        moves = moves[np.isfinite(moves)]
        ranks = np.quantile(moves, RANKS) if len(moves) else np.zeros(1)
        if not (whole := np.ptp(ranks)):
            return one
        unit = float(np.ptp(np.quantile(moves, [0.1, 0.9])) or whole)
        places = np.unique(np.r_[ranks, ranks[0] + SHARES * whole]) / unit
        return one._replace(role="threshold", unit=unit, places=tuple(places.tolist()))

    return [placed(one) if one.parameter in guarding else one for one in unknowns]
