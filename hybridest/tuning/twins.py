"""Modes that differ only in their numbers fit as well with those exchanged. The guesses then say
which mode is which."""

from collections.abc import Sequence
from itertools import combinations

from hybridest.arrays import Vector
from hybridest.tuning.ascent import Ascent
from hybridest.tuning.unknowns import Unknown

# In log-likelihood: a loss that the modes' own levels may win back, and one that is no evidence.
WORTH_A_CLIMB, AS_GOOD = 200.0, 3.0


def _exchanges(unknowns: Sequence[Unknown], z: Vector) -> list[Vector]:
    """Of each two parameters that ended nearer each other's guess, and of all such together."""
    fitted = [k for k, one in enumerate(unknowns) if one.role in ("parameter", "threshold")]
    found, together, taken = list[Vector](), z.copy(), set[int]()
    for pair in map(list, combinations(fitted, 2)):
        a, b = (unknowns[k] for k in pair)
        values = b.value(z[pair[1]]), a.value(z[pair[0]])
        moves = [value - one.guess for one, value in zip((a, b), values, strict=True)]
        if sum(map(abs, moves)) < abs(values[1] - a.guess) + abs(values[0] - b.guess):
            found.append(z.copy())
            found[-1][pair] = moves[0] / a.slope(0), moves[1] / b.slope(0)
            if taken.isdisjoint(pair):
                together[pair], taken = found[-1][pair], taken | {*pair}
    return [*found, together] if len(taken) > 2 else found


def keep_modes_as_guessed(ascent: Ascent, unknowns: Sequence[Unknown], iterations: int) -> None:
    z, value, steps = ascent.z, ascent.value, ascent.steps
    if not (exchanges := _exchanges(unknowns, z)):
        return
    ascent.value = -float("inf")
    ascent.try_points(exchanges)
    if value - WORTH_A_CLIMB < ascent.value < value - AS_GOOD:
        for _ in ascent.climb(iterations):
            pass
    if not ascent.value >= value - AS_GOOD:
        ascent.z, ascent.value, ascent.steps = z, value, steps
