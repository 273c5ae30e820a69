"""Linear equations in the padded matrices of matrices.py."""

from typing import Any

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import load_tile, store_tile
from hybridest.native.quads import (
    fused,
    lane,
    load,
    pointer,
    splat,
    store,
)


@kernel
def _eliminate(a: Any, m: Any, v: Any, size: int, used: int) -> float:
    determinant = 1.0
    for pivot in range(used):
        best = pivot
        for row in range(pivot + 1, used):
            if abs(a[row * size + pivot]) > abs(a[best * size + pivot]):
                best = row
        head = a[best * size + pivot]
        determinant *= head if best == pivot else -head
        inverse = 1.0 / head
        v[best], v[pivot] = v[pivot], v[best] * inverse
        for column in range(0, size, 4):
            for matrix in (a, m):
                chosen = load(matrix, best * size + column) * splat(inverse)
                store(matrix, best * size + column, load(matrix, pivot * size + column))
                store(matrix, pivot * size + column, chosen)
        for row in range(used):
            if row != pivot:
                factor = -a[row * size + pivot]
                v[row] += factor * v[pivot]
                for column in range(0, size, 4):
                    at, above = row * size + column, pivot * size + column
                    store(a, at, fused(splat(factor), load(a, above), load(a, at)))
                    store(m, at, fused(splat(factor), load(m, above), load(m, at)))
    return determinant


@inline
def _reduce_row(row: Any, pivot: Any, k: int) -> Any:
    factor = -lane(row[0], k)
    return (
        fused(splat(factor), pivot[0], row[0]),
        fused(splat(factor), pivot[1], row[1]),
        row[2] + factor * pivot[2],
    )


@inline
def _pivot(rows: Any, k: int) -> Any:
    """Clears column k with the first row, which then goes last."""
    inverse = 1 / lane(rows[0][0], k)
    first = rows[0][0] * splat(inverse), rows[0][1] * splat(inverse), rows[0][2] * inverse
    return (
        _reduce_row(rows[1], first, k),
        _reduce_row(rows[2], first, k),
        _reduce_row(rows[3], first, k),
        first,
    )


@inline
def _eliminate_in_registers(a: Any, m: Any, v: Any) -> float:
    """One tile without row swaps. Returns 0, having changed nothing, if a pivot is small."""
    left, right = load_tile(a, 0, 4), load_tile(m, 0, 4)
    r0 = (
        (left[0], right[0], v[0]),
        (left[1], right[1], v[1]),
        (left[2], right[2], v[2]),
        (left[3], right[3], v[3]),
    )
    r1 = _pivot(r0, 0)
    r2 = _pivot(r1, 1)
    r3 = _pivot(r2, 2)
    p0, p1, p2, p3 = lane(r0[0][0], 0), lane(r1[0][0], 1), lane(r2[0][0], 2), lane(r3[0][0], 3)
    if not min(min(p0, p1), min(p2, p3)) > 0.01:
        return 0.0
    done = _pivot(r3, 3)
    store_tile(m, 0, 4, (done[0][1], done[1][1], done[2][1], done[3][1]))
    v[0], v[1], v[2], v[3] = done[0][2], done[1][2], done[2][2], done[3][2]
    return p0 * p1 * p2 * p3


@inline
def solve_near_identity(a: Matrix, m: Matrix, v: Vector, used: int) -> float:
    """As `solve`, for a = I + something, with the identity in its padding too."""
    determinant = (
        _eliminate_in_registers(pointer(a), pointer(m), pointer(v)) if len(a) == 4 else 0.0
    )
    return (
        determinant if determinant else _eliminate(pointer(a), pointer(m), pointer(v), len(a), used)
    )


@inline
def solve(a: Matrix, m: Matrix, v: Vector, used: int) -> float:
    """m = a⁻¹ m and v = a⁻¹ v over the first `used` rows. Destroys a; returns its determinant."""
    return _eliminate(pointer(a), pointer(m), pointer(v), len(a), used)
