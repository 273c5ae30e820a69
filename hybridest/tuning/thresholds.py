"""Parameters in a condition: a guard's, or one in a formula.

A threshold matters only within the range of what it is compared with. That range, and not the size
of the guess, is the scale of its search, so the origin of the unit makes no difference.
"""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.model.model import equations_of
from hybridest.tuning.passes import Passes
from hybridest.tuning.points import formulas_at
from hybridest.tuning.unknowns import Unknown, numbers_at, parameters_at
from hybridest.tuning.uses import comparisons_in, laws_of, margins_of, parameters_in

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
    """Each threshold gets the values at which its condition would change somewhere along the
    estimate at z, where the parameters are still as guessed."""
    model, laws = passes.model, laws_of(passes.model)
    margins = margins_of(equations_of(model).transitions) + comparisons_in(model, laws)
    compared, in_laws = parameters_in(model, margins), parameters_in(model, laws)
    if not any(one.parameter in compared for one in unknowns):
        return list(unknowns)
    numbers = numbers_at(model, unknowns, z)
    points = passes.visit(numbers, tables, VISITS)
    here = formulas_at(model, margins, parameters_at(model, numbers), points)

    def placed(one: Unknown) -> Unknown:
        nudge = NUDGE * (abs(one.guess) or 1.0)
        parameters = parameters_at(model, {**numbers, one.key: one.guess + nudge})
        with np.errstate(all="ignore"):
            slopes = (formulas_at(model, margins, parameters, points) - here) / nudge
            moves = (-here / slopes).ravel()  # Newton's step to a margin of zero
            scales = (np.abs(np.diff(slopes, axis=0) / slopes[1:]) > SAME_SLOPE).any()
        # A stiffness, in a guard on a force, is a factor with a true zero, and the flow tells it.
        if one.parameter in in_laws and scales:
            return one
        moves = moves[np.isfinite(moves)]
        ranks = np.quantile(moves, RANKS) if len(moves) else np.zeros(1)
        if not (whole := np.ptp(ranks)):
            return one
        unit = float(np.ptp(np.quantile(moves, [0.1, 0.9])) or whole)
        places = np.unique(np.r_[ranks, ranks[0] + SHARES * whole]) / unit
        return one._replace(role="threshold", unit=unit, places=tuple(places.tolist()))

    return [placed(one) if one.parameter in compared else one for one in unknowns]
