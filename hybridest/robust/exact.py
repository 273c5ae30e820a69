"""Running the whole enumeration, if there is time for it."""

import math
from collections.abc import Callable

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import InputError
from hybridest.robust.sweep import ABSOLUTE, COUNT, SQUARES, SUBSPACE, Sweep, explorer
from hybridest.search.certificate import Certificate
from hybridest.search.driver import Clock, Problem, search

# The share of ε that a slab may be widened by. A point that this lets in costs nearly ε² anyway.
WIDENING = 1e-7
# Rough seconds for each point on each line, on two cores.
_SECONDS = {COUNT: 8e-9, ABSOLUTE: 4e-9, SQUARES: 2e-8, SUBSPACE: 2e-7}


def _spelled(seconds: float) -> str:
    for unit, length in ("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.2g} {unit}"
    return f"{seconds:.2g} seconds"


def enumerate_all(
    new_sweep: Callable[[], Sweep],
    start: tuple[float, Vector],
    polish: Callable[[Vector], tuple[float, Vector]],
    clock: Clock,
    otherwise: str,
) -> tuple[Vector, Certificate]:
    sweep = new_sweep()
    points, chosen = len(sweep.lines.inside), len(sweep.lines.chosen)
    sides = sweep.lines.sides * points
    work = min(math.comb(sides, chosen), 10**100) * points * _SECONDS[sweep.kind]
    work *= points / (2 * chosen + 2) / 4 if sweep.kind == ABSOLUTE else 1
    work = max(work, 2.0 ** min(chosen, 300) * 1e-6) if sweep.kind in (SQUARES, SUBSPACE) else work
    if (
        work > (math.inf if clock.limits.time_limit is None else clock.limits.time_limit)
        or chosen > 60
    ):
        raise InputError(
            f"the exact method would take about {_spelled(work)}. Raise --time-limit, or "
            f"use {otherwise}."
        )
    firsts = np.arange(sides if chosen else 1)[::-1]
    problem = Problem(
        np.c_[np.zeros(len(firsts)), firsts],
        lambda: explorer(new_sweep()),
        *start,
        polish,
        found_size=len(sweep.solution),
    )
    best, found, _ = search(problem, clock)
    bound = found.lower_bound * (1 - 4 * WIDENING * (sweep.kind != COUNT))
    return best, clock.certify(found.cost, bound, found.stopped)


def widened(count: int) -> Vector:
    """Widening each slab by its own tiny amount undoes the ties in quantised data. Slabs that only
    touched now overlap, and every old cell is still there."""
    return np.random.default_rng(0).uniform(0.2, 0.8, count)
