"""Finding each level's order of magnitude, where a gradient says little.

Too little noise makes no difference to the likelihood, so a climb that starts there, or strays
there, never leaves. Each level is walked by decades, and left where it still has a slope.
"""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.model.model import Model, equations_of
from hybridest.tuning.ascent import Evaluate
from hybridest.tuning.stated import StatedStds
from hybridest.tuning.unknowns import Unknown

DECADE, MOST_DECADES = float(np.log(10)), 20
# In log-likelihood: a fall that ends a walk, a change that is none, and one that hardly matters.
FALL, FLAT, NEAR = 10.0, 0.01, 0.5


def _walk(evaluate: Evaluate, z: Vector, value: float, up: Vector) -> tuple[Vector, float]:
    """The best point on a line, or the furthest along `up` of those nearly as good."""
    values, ends = {0: value}, {1: 0, -1: 0}
    while ends:
        tried = {side: end + side for side, end in ends.items()}
        results = evaluate([z + DECADE * k * up for k in tried.values()])
        for (side, k), terms in zip(tried.items(), results, strict=True):
            values[k], ends[side] = float(terms.sum()), k
            # While the track is lost the likelihood is ragged, so a way up is given two tries.
            fallen = (
                max(values[k], values[k - side] if side > 0 else -np.inf)
                < max(values.values()) - FALL
            )
            if (
                fallen
                or abs(k) == MOST_DECADES
                or (side < 0 and abs(values[k] - values[k + 1]) < FLAT)
            ):
                del ends[side]
    near = [k for k, found in values.items() if found >= max(values.values()) - NEAR]
    k = 0 if max(near) == MOST_DECADES and 0 in near else max(near)
    return z + DECADE * k * up, values[k]


def _growth(model: Model, stated: StatedStds, one: Unknown) -> tuple[set[int], float, float]:
    """As `StatedStds.growth`, for any sensor's level."""
    if one.parameter:
        return stated.growth(one)
    sensors = {
        row.sensor
        for row in equations_of(model).rows
        for own in row.by_mode
        if own and one.key in ((*own.place, "std"), (*own.place, "std", own.element))
    }
    return sensors, one.guess, 1.0


def _from_the_data(
    model: Model, stated: StatedStds, unknowns: Sequence[Unknown], tables: list[Matrix]
) -> Vector:
    """Each sensor's level as its second differences have it, which no guess has a say in."""
    z = np.zeros(len(unknowns))
    for k, one in enumerate(unknowns):
        if one.role == "sensor":
            sensors, std, power = _growth(model, stated, one)
            readings = [table[:, 1 + j] for table in tables for j in sensors]
            bends = np.abs(np.concatenate([[], *(np.diff(y[np.isfinite(y)], 2) for y in readings)]))
            if bends.any():
                z[k] = np.log(np.median(bends[bends > 0]) / (0.6745 * np.sqrt(6)) / std) / power
    return z


def find_scales(
    evaluate: Evaluate,
    model: Model,
    stated: StatedStds,
    unknowns: Sequence[Unknown],
    tables: list[Matrix],
) -> Vector:
    process = np.array([one.role == "process" for one in unknowns], float)
    starts = [_from_the_data(model, stated, unknowns, tables), np.zeros(len(unknowns))]
    found = [(z, float(terms.sum())) for z, terms in zip(starts, evaluate(starts), strict=True)]
    if process.any():
        found = [_walk(evaluate, z, value, process) for z, value in found]
    return walk_levels(evaluate, unknowns, max(found, key=lambda one: one[1])[0])


def walk_levels(evaluate: Evaluate, unknowns: Sequence[Unknown], z: Vector) -> Vector:
    """Each in turn, until they gain little."""
    value = float(evaluate([z])[0].sum())
    # Rare events are the side on which a mean time between them makes no difference.
    ups = [
        row * (-1 if one.role == "rate" else 1)
        for one, row in zip(unknowns, np.eye(len(unknowns)), strict=True)
        if one.is_level
    ]
    for _ in range(4):
        before = value
        for up in ups:
            z, value = _walk(evaluate, z, value, up)
        if value < before + FALL:
            break
    return z
