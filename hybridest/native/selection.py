"""Order statistics."""

from hybridest.arrays import Vector
from hybridest.native.kernels import kernel


@kernel
def q_max(values: Vector, q: int) -> float:
    """The (q + 1)th largest, by Hoare's selection. Reorders the values."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, i, j = values[q], first, last
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        first, last = i if j < q else first, j if q < i else last
    return values[q]
