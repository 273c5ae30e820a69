"""Arithmetic on vague directions, which both passes do. See forward/vague.py for what they are.

They can be 1e60 long, so what rounding leaves of a sum that should be zero is not small. It is
judged against the sum's own terms, which no choice of units changes, and set to zero.
"""

import math

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.quads import lowest_bit
from hybridest.native.wide import nonzeros

CANCELLED, CANCELLED_IN_A_STEP = 1e-12, 1e-9


@inline
def in_use(mask: int, row: int) -> bool:
    return (mask >> row) & 1 != 0


@kernel
def tidy(directions: Matrix, states: int) -> int:
    """The mask of the rows that are not zero."""
    mask = 0
    for row in range(states):
        for k in range(states if nonzeros(directions[row]) else 0):
            if abs(directions[row, k]) < 1e-150:
                directions[row, k] = 0.0
            else:
                mask |= 1 << row
    return mask


@kernel
def mapped(out: Matrix, rows: Matrix, a: Matrix, transposed: bool, cancelled: float) -> None:
    """out = rows a, or rows aᵀ"""
    for row in range(len(out)):
        used = nonzeros(rows[row])
        for column in range(len(out)):
            total, terms, left = 0.0, 0.0, used
            while left:
                k, left = lowest_bit(left), left & (left - 1)
                term = rows[row, k] * (a[column, k] if transposed else a[k, column])
                total, terms = total + term, terms + abs(term)
            out[row, column] = 0.0 if abs(total) <= cancelled * terms else total


@kernel
def see(directions: Matrix, mask: int, normal: Vector, sizes: Vector) -> float:
    """Fills `sizes` with how far each direction moves a reading; returns their sum of squares."""
    total = 0.0
    for row in range(len(directions)):
        size = terms = 0.0
        largest = 0
        for k in range(len(normal) if in_use(mask, row) else 0):
            term = normal[k] * directions[row, k]
            size, terms = size + term, terms + abs(term)
            largest = k if abs(term) > abs(normal[largest] * directions[row, largest]) else largest
        if size and abs(size) <= CANCELLED * terms:
            # What no sensor sees must not drift into sight through rounding.
            directions[row, largest] -= size / normal[largest]
            size = 0.0
        sizes[row] = size
        total += size * size
    return total


@inline
def pivot_of(sizes: Vector) -> int:
    pivot = 0
    for row in range(len(sizes)):
        pivot = row if abs(sizes[row]) > abs(sizes[pivot]) else pivot
    return pivot


@inline
def next_turn(size: float, other: float) -> tuple[float, float, float]:
    """The cosine and sine that gather `other` into `size`, and the size after that."""
    both = math.hypot(size, other)
    return size / both, other / both, both


@inline
def turned(a: float, b: float, cosine: float, sine: float) -> tuple[float, float]:
    first, second = cosine * a + sine * b, cosine * b - sine * a
    return (
        0.0 if abs(first) <= CANCELLED * abs(cosine * a) else first,
        0.0 if abs(second) <= CANCELLED * abs(cosine * b) else second,
    )


@kernel
def turn(first: Vector, second: Vector, cosine: float, sine: float) -> None:
    for k in range(len(first)):
        first[k], second[k] = turned(first[k], second[k], cosine, sine)
