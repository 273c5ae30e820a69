"""Reverse interval functions: narrowing x, given that f(x) lies in c.

Where the inverse has two branches, each is met with x before they are joined, so that a branch
which x rules out adds nothing.
"""

import numpy as np

from hybridest.formula.intervals import (
    EMPTY,
    ENTIRE,
    LIBRARY,
    POSITIVE,
    Interval,
    add,
    cos,
    div,
    div_pair,
    exp,
    has_zero,
    holds_whole_number,
    hull,
    is_empty,
    log,
    meet,
    mul,
    neg,
    outward,
    sin,
    sqrt,
)
from hybridest.native.kernels import inline, kernel


@inline
def mul_rev_pair(b: Interval, c: Interval) -> tuple[Interval, Interval]:
    """Every x with b·x in c, as a union of two intervals."""
    return (ENTIRE, EMPTY) if has_zero(b) and has_zero(c) else div_pair(c, b)


@kernel
def mul_rev(b: Interval, c: Interval, x: Interval) -> Interval:
    first, second = mul_rev_pair(b, c)
    return hull(meet(first, x), meet(second, x))


@inline
def abs_rev(c: Interval, x: Interval) -> Interval:
    size = meet(c, POSITIVE)
    return hull(meet(size, x), meet(neg(size), x))


@kernel
def _root(c: Interval, n: float) -> Interval:
    c = meet(c, POSITIVE)
    if is_empty(c) or c[1] == 0 or n == 1:
        return c
    return sqrt(c) if n == 2 else exp(div(log(c), (n, n)))


@kernel
def whole_power_rev(c: Interval, x: Interval, n: float) -> Interval:
    if n == 0:
        return x if c[0] <= 1 <= c[1] else EMPTY
    above, below = meet(c, POSITIVE), meet(neg(c), POSITIVE)
    if n < 0:
        above, below = div((1.0, 1.0), above), div((1.0, 1.0), below)
    return hull(
        meet(_root(above, abs(n)), x), meet(neg(_root(above if n % 2 == 0 else below, abs(n))), x)
    )


@kernel
def base_rev(b: Interval, c: Interval, x: Interval) -> Interval:
    if b[0] == b[1] and b[0] == np.floor(b[0]):
        return whole_power_rev(c, x, b[0])
    rest = meet(x, (0.0, 0.0)) if has_zero(c) else EMPTY
    rest = meet(x, neg(POSITIVE)) if holds_whole_number(b) else rest
    return hull(rest, meet(x, exp(mul_rev(b, log(c), log(x)))))


@kernel
def exponent_rev(a: Interval, c: Interval, x: Interval) -> Interval:
    return mul_rev(log(a), log(c), x) if a[0] > 0 else x


@kernel
def tanh_rev(c: Interval, x: Interval) -> Interval:
    c = meet(c, (-1.0, 1.0))
    return EMPTY if is_empty(c) else meet(x, outward(np.arctanh(c[0]), np.arctanh(c[1]), LIBRARY))


@kernel
def _repeating(branch: Interval, period: float, x: Interval) -> Interval:
    """The hull of x's meeting with every shift of `branch` by a whole period."""
    if is_empty(x) or not max(-x[0], x[1]) < 1e12:
        return x
    found, step = EMPTY, outward(period, period, LIBRARY)
    for end in x:
        nearest = np.floor((end - branch[0]) / period)
        for turn in (nearest - 1, nearest, nearest + 1):
            found = hull(found, meet(x, add(branch, mul((turn, turn), step))))
    return found


@kernel
def sin_rev(c: Interval, x: Interval) -> Interval:
    c = meet(c, (-1.0, 1.0))
    if is_empty(c):
        return EMPTY
    rising = outward(np.arcsin(c[0]), np.arcsin(c[1]), LIBRARY)
    falling = add(outward(np.pi, np.pi, LIBRARY), neg(rising))
    return hull(_repeating(rising, 2 * np.pi, x), _repeating(falling, 2 * np.pi, x))


@kernel
def cos_rev(c: Interval, x: Interval) -> Interval:
    c = meet(c, (-1.0, 1.0))
    if is_empty(c):
        return EMPTY
    falling = outward(np.arccos(c[1]), np.arccos(c[0]), LIBRARY)
    return hull(_repeating(falling, 2 * np.pi, x), _repeating(neg(falling), 2 * np.pi, x))


@kernel
def tan_rev(c: Interval, x: Interval) -> Interval:
    return (
        EMPTY
        if is_empty(c)
        else _repeating(outward(np.arctan(c[0]), np.arctan(c[1]), LIBRARY), np.pi, x)
    )


@kernel
def atan2_rev(c: Interval, y: Interval, x: Interval) -> tuple[Interval, Interval]:
    """y = r sin c and x = r cos c, for some r ≥ 0."""
    across, height = cos(c), sin(c)
    radius = mul_rev(height, y, mul_rev(across, x, POSITIVE))
    return meet(y, mul(radius, height)), meet(x, mul(radius, across))


@inline
def min_rev(other: Interval, c: Interval, x: Interval) -> Interval:
    return meet(x, c if other[0] > c[1] else (c[0], np.inf))


@inline
def max_rev(other: Interval, c: Interval, x: Interval) -> Interval:
    return neg(min_rev(neg(other), neg(c), neg(x)))
