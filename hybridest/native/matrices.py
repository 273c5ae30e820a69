"""Small dense matrices, padded with zeros to a multiple of four and worked on in 4x4 tiles.

Each operation tests for a single tile first. The size is then a constant, the loops over tiles
vanish, and one compiled solver is as fast on small models as one specialised to them.
"""

from typing import Any

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.quads import (
    fused,
    gather,
    lane_sum,
    load,
    magnitude,
    pointer,
    quad_of,
    splat,
    store,
    transposed,
)


def padded(count: int) -> int:
    return -(-count // 4) * 4


@inline
def load_tile(m: Any, at: int, size: int) -> Any:
    return load(m, at), load(m, at + size), load(m, at + 2 * size), load(m, at + 3 * size)


@inline
def _mix(total: Any, weights: Any, at: int, step: int, rows: Any) -> Any:
    """`total` plus four rows, weighted by four numbers that lie `step` apart."""
    even = fused(splat(weights[at + 2 * step]), rows[2], fused(splat(weights[at]), rows[0], total))
    odd = fused(splat(weights[at + 3 * step]), rows[3], splat(weights[at + step]) * rows[1])
    return even + odd


@inline
def _product(out: Any, a: Any, b: Any, size: int, down: int, across: int) -> None:
    for row in range(0, size, 4):
        for column in range(0, size, 4):
            r0 = r1 = r2 = r3 = splat(-0.0)
            for k in range(0, size, 4):
                at, right = row * down + k * across, load_tile(b, k * size + column, size)
                r0 = _mix(r0, a, at, across, right)
                r1 = _mix(r1, a, at + down, across, right)
                r2 = _mix(r2, a, at + 2 * down, across, right)
                r3 = _mix(r3, a, at + 3 * down, across, right)
            store_tile(out, row * size + column, size, (r0, r1, r2, r3))


@inline
def store_tile(out: Any, at: int, size: int, rows: Any) -> None:
    store(out, at, rows[0])
    store(out, at + size, rows[1])
    store(out, at + 2 * size, rows[2])
    store(out, at + 3 * size, rows[3])


@inline
def tile_columns(a: Any, at: int, size: int) -> Any:
    rows = load_tile(a, at, size)
    return transposed(rows[0], rows[1], rows[2], rows[3])


@kernel
def _multiply(out: Any, a: Any, b: Any, size: int) -> None:
    _product(out, a, b, size, size, 1)


@inline
def multiply(out: Matrix, a: Matrix, b: Matrix) -> None:
    """out = a b"""
    if len(out) == 4:
        _product(pointer(out), pointer(a), pointer(b), 4, 4, 1)
    else:
        _multiply(pointer(out), pointer(a), pointer(b), len(out))


@inline
def _sandwich_of_size(out: Any, a: Any, m: Any, scratch: Any, size: int) -> None:
    _product(scratch, m, a, size, size, 1)
    _product(out, a, scratch, size, 1, size)


@kernel
def _sandwich(out: Any, a: Any, m: Any, scratch: Any, size: int) -> None:
    _sandwich_of_size(out, a, m, scratch, size)


@inline
def sandwich(out: Matrix, a: Matrix, m: Matrix, scratch: Matrix) -> None:
    """out = aᵀ m a. `out` may be `m`."""
    if len(out) == 4:
        _sandwich_of_size(pointer(out), pointer(a), pointer(m), pointer(scratch), 4)
    else:
        _sandwich(pointer(out), pointer(a), pointer(m), pointer(scratch), len(out))


@kernel
def _transpose(out: Any, a: Any, size: int) -> None:
    for row in range(0, size, 4):
        for column in range(0, size, 4):
            store_tile(out, column * size + row, size, tile_columns(a, row * size + column, size))


@inline
def transpose(out: Matrix, a: Matrix) -> None:
    _transpose(pointer(out), pointer(a), len(out))


@inline
def transpose_in_place(m: Matrix) -> None:
    size, whole = len(m), pointer(m)
    for row in range(0, size, 4):
        for column in range(row, size, 4):
            above = tile_columns(whole, row * size + column, size)
            below = tile_columns(whole, column * size + row, size)
            store_tile(whole, column * size + row, size, above)
            store_tile(whole, row * size + column, size, below)


@inline
def set_upper_tile(out: Matrix, first: Any, second: Any, third: Any, last: float) -> None:
    """Whole rows at a time, since a quad is slow to load from four numbers just stored."""
    rows = (
        quad_of(first[0], first[1], first[2], first[3]),
        quad_of(0.0, second[0], second[1], second[2]),
        quad_of(0.0, 0.0, third[0], third[1]),
        quad_of(0.0, 0.0, 0.0, last),
    )
    store_tile(pointer(out), 0, 4, rows)


@inline
def add_block(out: Matrix, first: int, a: Matrix, used: int) -> None:
    """Adds the first `used` rows and columns of `a` to those of `out` from `first` on."""
    whole = first + len(a) <= len(out)
    for row in range(used):
        for at in range(0, len(a) if whole else 0, 4):
            to = (first + row) * len(out) + first + at
            store(pointer(out), to, load(pointer(out), to) + load(pointer(a), row * len(a) + at))
        for column in range(0 if whole else used):
            out[first + row, first + column] += a[row, column]


@inline
def copy_corner(out: Matrix, a: Matrix) -> None:
    """As much as the smaller of them holds."""
    for row in range(min(len(out), len(a))):
        for at in range(0, min(len(out), len(a)), 4):
            store(pointer(out), row * len(out) + at, load(pointer(a), row * len(a) + at))


@inline
def _add_tiles(a: Any, b: Any) -> Any:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]


@inline
def _symmetrise_of_size(out: Any, a: Any, size: int) -> None:
    half = splat(0.5)
    for row in range(0, size, 4):
        for column in range(0, size, 4):
            at = row * size + column
            both = _add_tiles(load_tile(a, at, size), tile_columns(a, column * size + row, size))
            store_tile(
                out, at, size, (half * both[0], half * both[1], half * both[2], half * both[3])
            )


@inline
def symmetrise(out: Matrix, a: Matrix) -> None:
    """out = (a + aᵀ) / 2"""
    if len(out) == 4:
        _symmetrise_of_size(pointer(out), pointer(a), 4)
    else:
        _symmetrise_of_size(pointer(out), pointer(a), len(out))


@inline
def add_mirrored(out: Matrix, total: Matrix, a: Matrix) -> None:
    """out = a + aᵀ, and total += out"""
    size, to, source, whole = len(out), pointer(out), pointer(a), pointer(total)
    for row in range(0, size, 4):
        for column in range(row, size, 4):
            at, mirrored = row * size + column, column * size + row
            both = _add_tiles(load_tile(source, at, size), tile_columns(source, mirrored, size))
            store_tile(to, at, size, both)
            store_tile(whole, at, size, _add_tiles(load_tile(whole, at, size), both))
            if column > row:
                both = transposed(both[0], both[1], both[2], both[3])
                store_tile(to, mirrored, size, both)
                store_tile(
                    whole, mirrored, size, _add_tiles(load_tile(whole, mirrored, size), both)
                )


@inline
def _combine_quad(out: Any, p: float, a: Any, q: float, b: Any, at: int) -> None:
    store(out, at, fused(splat(q), load(b, at), splat(p) * load(a, at)))


@kernel
def _combine(out: Any, p: float, a: Any, q: float, b: Any, count: int) -> None:
    for at in range(0, count - 15, 16):
        _combine_quad(out, p, a, q, b, at)
        _combine_quad(out, p, a, q, b, at + 4)
        _combine_quad(out, p, a, q, b, at + 8)
        _combine_quad(out, p, a, q, b, at + 12)
    for at in range(count & -16, count, 4):
        _combine_quad(out, p, a, q, b, at)


@inline
def combine(out: Any, p: float, a: Any, q: float, b: Any) -> None:
    """out = p a + q b, for vectors or matrices. `out` may be either of them."""
    to, first, second = pointer(out), pointer(a), pointer(b)
    if len(out) == 8 and out.ndim == 1:
        _combine_quad(to, p, first, q, second, 0)
        _combine_quad(to, p, first, q, second, 4)
        return
    if len(out) != 4:
        _combine(to, p, first, q, second, out.size)
        return
    _combine_quad(to, p, first, q, second, 0)
    if out.ndim == 2:
        _combine_quad(to, p, first, q, second, 4)
        _combine_quad(to, p, first, q, second, 8)
        _combine_quad(to, p, first, q, second, 12)


@inline
def add(out: Any, a: Any, b: Any) -> None:
    combine(out, 1.0, a, 1.0, b)


@inline
def subtract(out: Any, a: Any, b: Any) -> None:
    combine(out, 1.0, a, -1.0, b)


@inline
def scale(out: Any, factor: float, a: Any) -> None:
    combine(out, factor, a, 0.0, a)


@inline
def add_scaled(out: Any, factor: float, a: Any) -> None:
    """out += factor a"""
    combine(out, 1.0, out, factor, a)


@inline
def blend(out: Any, share: float, a: Any) -> None:
    """Moves `out` this share of the way to a."""
    combine(out, 1 - share, out, share, a)


@inline
def add_squares(out: Vector, factor: float, a: Vector) -> None:
    """out += factor a², element by element"""
    for at in range(0, len(out), 4):
        quad = load(pointer(a), at)
        store(pointer(out), at, fused(splat(factor) * quad, quad, load(pointer(out), at)))


@inline
def diagonal_sizes(out: Vector, m: Matrix) -> None:
    for at in range(0, len(out), 4):
        store(pointer(out), at, magnitude(gather(pointer(m), at * (len(m) + 1), len(m) + 1)))


@kernel
def _copy(out: Any, a: Any, count: int) -> None:
    for at in range(0, count - 15, 16):
        store_tile(out, at, 4, load_tile(a, at, 4))
    for at in range(count & -16, count, 4):
        store(out, at, load(a, at))


@inline
def copy(out: Any, a: Any) -> None:
    if len(out) != 4:
        _copy(pointer(out), pointer(a), out.size)
    elif out.ndim == 2:
        store_tile(pointer(out), 0, 4, load_tile(pointer(a), 0, 4))
    else:
        store(pointer(out), 0, load(pointer(a), 0))


@inline
def clear(out: Any) -> None:
    zero = splat(0.0)
    if out.ndim == 2 and len(out) != 4 and out.size % 16 == 0:
        for at in range(0, out.size, 16):
            store_tile(pointer(out), at, 4, (zero, zero, zero, zero))
    elif len(out) != 4:
        for at in range(0, out.size, 4):
            store(pointer(out), at, zero)
    elif out.ndim == 2:
        store_tile(pointer(out), 0, 4, (zero, zero, zero, zero))
    else:
        store(pointer(out), 0, zero)


@inline
def identity(out: Matrix) -> None:
    clear(out)
    for k in range(len(out)):
        out[k, k] = 1.0


@inline
def lane_products(a: Any, b: Any, size: int) -> Any:
    """A quad whose lanes add up to the dot product."""
    total = load(a, 0) * load(b, 0)
    for at in range(4, size, 4):
        total = fused(load(a, at), load(b, at), total)
    return total


@inline
def _dot_of_size(a: Any, b: Any, size: int) -> float:
    return lane_sum(lane_products(a, b, size))


@kernel
def _dot(a: Any, b: Any, size: int) -> float:
    return _dot_of_size(a, b, size)


@inline
def dot(a: Vector, b: Vector) -> float:
    if len(a) == 4:
        return _dot_of_size(pointer(a), pointer(b), 4)
    return _dot(pointer(a), pointer(b), len(a))


@inline
def _mix_rows_of_size(out: Any, weights: Any, m: Any, size: int, first: int) -> None:
    for column in range(first, size, 4):
        total = splat(-0.0)
        for k in range(0, size, 4):
            total = _mix(total, weights, k, 1, load_tile(m, k * size + column, size))
        store(out, column, total)


@inline
def _add_sixteen(sums: Any, weight: float, m: Any, at: int) -> Any:
    factor, row = splat(weight), load_tile(m, at, 4)
    return (
        fused(factor, row[0], sums[0]),
        fused(factor, row[1], sums[1]),
        fused(factor, row[2], sums[2]),
        fused(factor, row[3], sums[3]),
    )


@inline
def _mix_used_rows(out: Any, weights: Any, m: Any, size: int, used: int) -> None:
    """Two rows of four quads at a time while it can, so that their sums overlap in the pipeline."""
    for column in range(0, size - 15, 16):
        even = odd = splat(-0.0), splat(-0.0), splat(-0.0), splat(-0.0)
        for k in range(0, used, 2):
            even = _add_sixteen(even, weights[k], m, k * size + column)
            odd = _add_sixteen(odd, weights[k + 1], m, (k + 1) * size + column)
        store_tile(
            out, column, 4, (even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3])
        )
    _mix_rows_of_size(out, weights, m, size, size - size % 16)


@kernel
def _mix_rows(out: Any, weights: Any, m: Any, size: int) -> None:
    _mix_used_rows(out, weights, m, size, size)


@inline
def mix_rows(out: Vector, weights: Vector, m: Matrix) -> None:
    """out = mᵀ weights. `out` may not be `weights`."""
    if len(out) == 4:
        _mix_rows_of_size(pointer(out), pointer(weights), pointer(m), 4, 0)
    else:
        _mix_rows(pointer(out), pointer(weights), pointer(m), len(out))


@inline
def mix_first_rows(out: Vector, weights: Vector, m: Matrix, used: int) -> None:
    """As `mix_rows`, when the weights from `used` on are zero."""
    _mix_used_rows(pointer(out), pointer(weights), pointer(m), len(out), used)


@inline
def _add_outer_of_size(m: Any, factor: float, a: Any, b: Any, size: int) -> None:
    for column in range(0, size, 4):
        right = splat(factor) * load(b, column)
        for row in range(0, size, 4):
            old = load_tile(m, row * size + column, size)
            new = (
                fused(splat(a[row]), right, old[0]),
                fused(splat(a[row + 1]), right, old[1]),
                fused(splat(a[row + 2]), right, old[2]),
                fused(splat(a[row + 3]), right, old[3]),
            )
            store_tile(m, row * size + column, size, new)


@kernel
def _add_outer(m: Any, factor: float, a: Any, b: Any, size: int) -> None:
    _add_outer_of_size(m, factor, a, b, size)


@inline
def add_outer(m: Matrix, factor: float, a: Vector, b: Vector) -> None:
    """m += factor a bᵀ"""
    if len(m) == 4:
        _add_outer_of_size(pointer(m), factor, pointer(a), pointer(b), 4)
    else:
        _add_outer(pointer(m), factor, pointer(a), pointer(b), len(m))


@inline
def add_spread(m: Matrix, share: float, covariance: Matrix, offset: Vector) -> None:
    """m += share (covariance + offset offsetᵀ)"""
    if len(m) != 4:
        add_scaled(m, share, covariance)
        add_outer(m, share, offset, offset)
        return
    old, own = load_tile(pointer(m), 0, 4), load_tile(pointer(covariance), 0, 4)
    factor, row = splat(share), load(pointer(offset), 0)
    new = (
        fused(factor, fused(splat(offset[0]), row, own[0]), old[0]),
        fused(factor, fused(splat(offset[1]), row, own[1]), old[1]),
        fused(factor, fused(splat(offset[2]), row, own[2]), old[2]),
        fused(factor, fused(splat(offset[3]), row, own[3]), old[3]),
    )
    store_tile(pointer(m), 0, 4, new)


@inline
def _joseph_of_size(m: Any, a: Any, b: Any, c: float, mb: Any, scratch: Any, size: int) -> None:
    _add_outer_of_size(m, -1.0, a, mb, size)
    # Projecting what rounding left of the first product is what keeps the result positive.
    for row in range(0, size, 4):
        total = splat(-c) * load(a, row)
        for column in range(0, size, 4):
            total = _mix(total, b, column, 1, tile_columns(m, row * size + column, size))
        store(scratch, row, total)
    _add_outer_of_size(m, -1.0, scratch, a, size)


@inline
def _joseph(m: Any, a: Any, b: Any, c: float, mb: Any, scratch: Any, size: int) -> None:
    if size == 4:
        _joseph_of_size(m, a, b, c, mb, scratch, 4)
    else:
        _joseph_of_size(m, a, b, c, mb, scratch, size)


@inline
def joseph(m: Matrix, a: Vector, b: Vector, c: float, mb: Vector, scratch: Vector) -> None:
    """m = (I − a bᵀ) m (I − a bᵀ)ᵀ + c a aᵀ, given mb = mᵀ b."""
    _joseph(pointer(m), pointer(a), pointer(b), c, pointer(mb), pointer(scratch), len(m))


@inline
def quadratic(m: Matrix, v: Vector, scratch: Vector) -> float:
    """vᵀ m v, leaving mᵀ v in `scratch`."""
    mix_rows(scratch, v, m)
    return dot(scratch, v)
