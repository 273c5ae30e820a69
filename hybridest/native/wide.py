"""Products for matrices of several tiles, which skip zeros and take many rows at once."""

from typing import Any

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add_outer,
    dot,
    load_tile,
    mix_rows,
    sandwich,
    store_tile,
    transpose_in_place,
)
from hybridest.native.quads import (
    fused,
    lane_sum,
    load,
    lowest_bit,
    nonzero_lanes,
    pointer,
    shifted,
    splat,
    store,
)

# Below this size, looking for zeros costs more than it saves.
WIDE = 12


@inline
def _used(row: Any, size: int) -> int:
    mask = 0
    for k in range(0, size, 4):
        mask |= nonzero_lanes(load(row, k)) << k
    return mask


@inline
def nonzeros(v: Vector) -> int:
    """A bit for each."""
    return _used(pointer(v), len(v))


@inline
def _add_four(sums: Any, weights: Any, quad: Any) -> Any:
    return (
        fused(weights[0], quad, sums[0]),
        fused(weights[1], quad, sums[1]),
        fused(weights[2], quad, sums[2]),
        fused(weights[3], quad, sums[3]),
    )


@inline
def _splat_four(a: Any, at: int) -> Any:
    return splat(a[at]), splat(a[at + 1]), splat(a[at + 2]), splat(a[at + 3])


@inline
def _zeros() -> Any:
    return splat(0.0), splat(0.0), splat(0.0), splat(0.0)


@inline
def _mix_used(out: Any, factor: float, weights: Any, m: Any, size: int) -> None:
    """As many quads at a time as the registers hold, so that their sums overlap."""
    used, column = _used(weights, size), 0
    while column + 32 <= size:
        one, two, left = _zeros(), _zeros(), used
        while left:
            k, left = lowest_bit(left), left & (left - 1)
            weight, at = splat(factor * weights[k]), k * size + column
            one = _add_four(one, load_tile(m, at, 4), weight)
            two = _add_four(two, load_tile(m, at + 16, 4), weight)
        store_tile(out, column, 4, one)
        store_tile(out, column + 16, 4, two)
        column += 32
    while column + 12 <= size:
        a, b, c, left = splat(0.0), splat(0.0), splat(0.0), used
        while left:
            k, left = lowest_bit(left), left & (left - 1)
            weight, at = splat(factor * weights[k]), k * size + column
            a, b = fused(weight, load(m, at), a), fused(weight, load(m, at + 4), b)
            c = fused(weight, load(m, at + 8), c)
        store(out, column, a)
        store(out, column + 4, b)
        store(out, column + 8, c)
        column += 12
    while column < size:
        total, left = splat(0.0), used
        while left:
            k, left = lowest_bit(left), left & (left - 1)
            total = fused(splat(factor * weights[k]), load(m, k * size + column), total)
        store(out, column, total)
        column += 4


@kernel
def _mix_few_rows(out: Any, weights: Any, m: Any, size: int) -> None:
    _mix_used(out, 1.0, weights, m, size)


@kernel
def _sparse_multiply(out: Any, factor: float, a: Any, m: Any, size: int) -> None:
    for at in range(0, size * size, size):
        _mix_used(shifted(out, at), factor, shifted(a, at), m, size)


@inline
def sparse_multiply(out: Matrix, factor: float, a: Matrix, m: Matrix) -> None:
    """out = factor a m, for an `a` that is mostly zeros."""
    _sparse_multiply(pointer(out), factor, pointer(a), pointer(m), len(out))


@inline
def mix_few_rows(out: Vector, weights: Vector, m: Matrix) -> None:
    """As `mix_rows`, for weights that are mostly zero, as a sensor's slopes are."""
    if len(out) < WIDE:
        mix_rows(out, weights, m)
    else:
        _mix_few_rows(pointer(out), pointer(weights), pointer(m), len(out))


@inline
def _add_square_of_8(m: Any, factor: float, a: Any) -> None:
    left, right = splat(factor) * load(a, 0), splat(factor) * load(a, 4)
    for row in range(0, 8, 4):
        weights = _splat_four(a, row)
        store_tile(m, 8 * row, 8, _add_four(load_tile(m, 8 * row, 8), weights, left))
        store_tile(m, 8 * row + 4, 8, _add_four(load_tile(m, 8 * row + 4, 8), weights, right))


@inline
def add_square(m: Matrix, factor: float, a: Vector) -> None:
    """m += factor a aᵀ. Two tiles are the size of a foot, or of a wheel."""
    if len(m) == 8:
        _add_square_of_8(pointer(m), factor, pointer(a))
    else:
        add_outer(m, factor, a, a)


@inline
def _quadratic_of_8(m: Any, v: Any, out: Any) -> float:
    left, right, used = splat(0.0), splat(0.0), _used(v, 8)
    while used:
        k, used = lowest_bit(used), used & (used - 1)
        left = fused(splat(v[k]), load(m, 8 * k), left)
        right = fused(splat(v[k]), load(m, 8 * k + 4), right)
    store(out, 0, left)
    store(out, 4, right)
    return lane_sum(fused(left, load(v, 0), right * load(v, 4)))


@inline
def sparse_quadratic(m: Matrix, v: Vector, scratch: Vector) -> float:
    if len(m) == 8:
        return _quadratic_of_8(pointer(m), pointer(v), pointer(scratch))
    mix_few_rows(scratch, v, m)
    return dot(scratch, v)


@inline
def _four_rows(out: Any, a: Any, step: int, b: Any, used: int, size: int, keep: bool) -> None:
    """The first four rows of aᵀ b, over the `used` rows of a and b."""
    for column in range(0, size - 7, 8):
        one = load_tile(out, column, size) if keep else _zeros()
        two = load_tile(out, column + 4, size) if keep else _zeros()
        left = used
        while left:
            k, left = lowest_bit(left), left & (left - 1)
            weights = _splat_four(a, k * step)
            one = _add_four(one, weights, load(b, k * size + column))
            two = _add_four(two, weights, load(b, k * size + column + 4))
        store_tile(out, column, size, one)
        store_tile(out, column + 4, size, two)
    if size & 4:
        one, left = load_tile(out, size - 4, size) if keep else _zeros(), used
        while left:
            k, left = lowest_bit(left), left & (left - 1)
            one = _add_four(one, _splat_four(a, k * step), load(b, k * size + size - 4))
        store_tile(out, size - 4, size, one)


@kernel
def _inner_products(
    out: Any, a: Any, b: Any, count: int, rows: int, step: int, size: int, keep: bool
) -> None:
    for row in range(0, rows, 4):
        for first in range(0, max(count, 1), 64):
            used = 0
            for k in range(min(count - first, 64)):
                used |= (nonzero_lanes(load(a, (first + k) * step + row)) != 0) << k
            own, other = shifted(a, first * step + row), shifted(b, first * size)
            if used or not (keep or first):
                _four_rows(
                    shifted(out, row * size), own, step, other, used, size, keep or first > 0
                )


@inline
def set_product(out: Matrix, a: Matrix, b: Matrix, count: int, rows: int) -> None:
    """The first `rows` of out = aᵀ b, over the first `count` rows of a and b."""
    _inner_products(
        pointer(out), pointer(a), pointer(b), count, rows, a.shape[1], b.shape[1], False
    )


@inline
def add_product(out: Matrix, a: Matrix, b: Matrix, count: int) -> None:
    """out += aᵀ b, over the first `count` rows of a and b."""
    _inner_products(pointer(out), pointer(a), pointer(b), count, len(out), len(out), len(out), True)


@kernel
def _sparse_sandwich(out: Matrix, a: Matrix, m: Matrix, scratch: Matrix) -> None:
    set_product(scratch, a, m, len(m), len(m))
    transpose_in_place(scratch)
    set_product(out, a, scratch, len(m), len(m))


@inline
def sparse_sandwich(out: Matrix, a: Matrix, m: Matrix, scratch: Matrix) -> None:
    """As `sandwich` for a symmetric m, when `a` has many zeros, as a transition has."""
    if len(out) < WIDE:
        sandwich(out, a, m, scratch)
    else:
        _sparse_sandwich(out, a, m, scratch)
