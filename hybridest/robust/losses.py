"""Saturated losses."""

from typing import NamedTuple

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import require

# An error of exactly ε is an inlier's, so rounding must not push it out.
SLACK = 1e-10


def is_inlier(error: float, epsilon: float) -> bool:
    return bool(abs(error) <= epsilon * (1 + SLACK))


class SaturatedLoss(NamedTuple):
    """min(|e|, ε) to the `power` 1 or 2; for power 0, the count of |e| > ε."""

    epsilon: float
    power: int
    slack: float

    @classmethod
    def of(cls, epsilon: float, power: int) -> "SaturatedLoss":
        require(1e-100 < epsilon < 1e100, "epsilon must be positive")
        require(power in (0, 1, 2), "the loss must be 0, 1 or 2")
        return cls(float(epsilon), power, SLACK * epsilon)

    @property
    def reach(self) -> float:
        return self.epsilon + self.slack

    def total(self, errors: Vector) -> float:
        if self.power == 0:
            return float(np.sum(np.abs(errors) > self.reach))
        return float(np.sum(np.minimum(np.abs(errors), self.epsilon) ** self.power))
