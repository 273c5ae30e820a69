"""Searching thresholds and delays by trial, where a gradient says little.

The likelihood is flat wherever a guard never fires, and rises in steps as each event finds its
sample. So the whole range is tried on a grid, which is then drawn in around its best point.
"""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Vector
from hybridest.tuning.ascent import Ascent
from hybridest.tuning.unknowns import Unknown

# In an unknown's units: the first spacing about the best point, down to about a thousandth.
SPACINGS = 0.05 / 3.0 ** np.arange(4)
# For each threshold, where there are several.
JOINT_TRIALS = 16
# A pass costs in proportion to the delay, so one sweep goes only to this many times the delay so
# far, or to this many of its units.
FURTHER, FIRST_REACH = 4.0, 1.0


def _places(one: Unknown, z: float) -> Vector:
    if one.role == "threshold":
        return np.array(one.places)
    low, high = one.bounds
    return np.linspace(low, min(low + max(FURTHER * (z - low), FIRST_REACH), high), 13)


def sweep(ascent: Ascent, unknowns: Sequence[Unknown]) -> float:
    """Moves to the best that it finds, and returns the gain."""
    before, axes = ascent.value, np.eye(len(unknowns))
    thresholds = [k for k, one in enumerate(unknowns) if one.role == "threshold"]
    if len(thresholds) > 1:
        # One guard may have nothing to do until another fires.
        trials, rng = (
            np.tile(ascent.z, (JOINT_TRIALS * len(thresholds), 1)),
            np.random.default_rng(0),
        )
        for k in thresholds:
            trials[:, k] = rng.choice(unknowns[k].places, len(trials))
        ascent.try_points(list(trials))
    for k, one in enumerate(unknowns):
        if one.is_swept:
            ascent.scan(axes[k], _places(one, ascent.z[k]) - ascent.z[k])
            for spacing in SPACINGS:
                ascent.scan(axes[k], spacing * np.array([-2, -1, 1, 2]))
    return ascent.value - before
