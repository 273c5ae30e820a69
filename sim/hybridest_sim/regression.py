"""Random regression problems, as in the papers."""

from typing import NamedTuple

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector


class RegressionData(NamedTuple):
    x: Matrix
    y: Vector
    coefficients: Matrix
    labels: Ints
    """-1 for an outlier."""


def switching_data(
    modes: int,
    dimension: int,
    points: int,
    *,
    noise: float = 0.1,
    outliers: float = 0.0,
    seed: int = 0,
) -> RegressionData:
    """Regressors and coefficients uniform on [−5, 5]; a share of gross errors from N(100,
    1000²)."""
    rng = np.random.default_rng(seed)
    x, truth = rng.uniform(-5, 5, (points, dimension)), rng.uniform(-5, 5, (modes, dimension))
    labels = rng.integers(modes, size=points)
    y = (x * truth[labels]).sum(1) + noise * rng.standard_normal(points)
    spoiled = rng.permutation(points)[: round(outliers * points)]
    y[spoiled] += rng.normal(100, 1000, len(spoiled))
    labels[spoiled] = -1
    return RegressionData(x, y, truth, labels)
