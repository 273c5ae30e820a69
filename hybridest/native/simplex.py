"""Projection on the unit simplex."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.native.kernels import kernel


@kernel
def project_on_simplex(point: Vector) -> None:
    """Michelot's method: raise the threshold until the entries above it sum to one."""
    threshold, kept = -np.inf, len(point) + 1
    while True:
        total, count = 0.0, 0
        for value in point:
            if value > threshold:
                total, count = total + value, count + 1
        if count >= kept or count == 0:
            break
        threshold, kept = (total - 1) / count, count
    for k in range(len(point)):
        point[k] = max(point[k] - threshold, 0.0)
