"""Interval arithmetic, rounded outward by widening each result rather than by a rounding mode.

An interval is a pair (low, high), and is empty if low > high. A function is applied to the part of
its argument where it is defined, as in IEEE 1788.
"""

import math

import numpy as np

from hybridest.native.kernels import inline, kernel

Interval = tuple[float, float]
EMPTY, ENTIRE, POSITIVE = (np.inf, -np.inf), (-np.inf, np.inf), (0.0, np.inf)
# At least one unit in the last place; and at least eight, for the mathematical library.
ULP, LIBRARY = 2.0**-52, 2.0**-49
TINY, HUGE = 2.0**-1022, np.finfo(float).max


@inline
def down(x: float, by: float) -> float:
    return min(x, HUGE) - (abs(min(x, HUGE)) * by + TINY)


@inline
def up(x: float, by: float) -> float:
    return max(x, -HUGE) + (abs(max(x, -HUGE)) * by + TINY)


@inline
def outward(low: float, high: float, by: float) -> Interval:
    return down(low, by), up(high, by)


@inline
def is_empty(a: Interval) -> bool:
    return not a[0] <= a[1]


@inline
def meet(a: Interval, b: Interval) -> Interval:
    low, high = max(a[0], b[0]), min(a[1], b[1])
    return (low, high) if low <= high else EMPTY


@inline
def hull(a: Interval, b: Interval) -> Interval:
    return min(a[0], b[0]), max(a[1], b[1])


@inline
def has_zero(a: Interval) -> bool:
    return a[0] <= 0 <= a[1]


@inline
def neg(a: Interval) -> Interval:
    return -a[1], -a[0]


@inline
def add(a: Interval, b: Interval) -> Interval:
    return EMPTY if is_empty(a) or is_empty(b) else outward(a[0] + b[0], a[1] + b[1], ULP)


@inline
def sub(a: Interval, b: Interval) -> Interval:
    return add(a, neg(b))


@inline
def _times(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y


@inline
def _keeping_sign(low: float, high: float, a: Interval, b: Interval) -> Interval:
    """Widening must not take a product or a quotient across zero."""
    low, high = outward(low, high, ULP)
    if (a[0] >= 0 and b[0] >= 0) or (a[1] <= 0 and b[1] <= 0):
        low = max(low, 0.0)
    if (a[0] >= 0 and b[1] <= 0) or (a[1] <= 0 and b[0] >= 0):
        high = min(high, 0.0)
    return low, high


@kernel
def mul(a: Interval, b: Interval) -> Interval:
    if is_empty(a) or is_empty(b):
        return EMPTY
    p, q, r, s = _times(a[0], b[0]), _times(a[0], b[1]), _times(a[1], b[0]), _times(a[1], b[1])
    return _keeping_sign(min(min(p, q), min(r, s)), max(max(p, q), max(r, s)), a, b)


@kernel
def _div_by_positive(a: Interval, b: Interval) -> Interval:
    if is_empty(a) or is_empty(b) or b[1] <= 0:
        return EMPTY
    least = max(b[0], 0.0) + 0.0
    low = a[0] / b[1] if a[0] >= 0 else a[0] / abs(least)
    return _keeping_sign(low, a[1] / b[1] if a[1] <= 0 else a[1] / abs(least), a, POSITIVE)


@inline
def div_pair(a: Interval, b: Interval) -> tuple[Interval, Interval]:
    """The quotients by the negative part of b and by its positive part."""
    return _div_by_positive(neg(a), neg(b)), _div_by_positive(a, b)


@kernel
def div(a: Interval, b: Interval) -> Interval:
    first, second = div_pair(a, b)
    return hull(first, second)


@inline
def absolute(a: Interval) -> Interval:
    return EMPTY if is_empty(a) else (max(max(a[0], -a[1]), 0.0), max(-a[0], a[1]))


@kernel
def sqrt(a: Interval) -> Interval:
    a = meet(a, POSITIVE)
    return EMPTY if is_empty(a) else meet(outward(np.sqrt(a[0]), np.sqrt(a[1]), ULP), POSITIVE)


@kernel
def exp(a: Interval) -> Interval:
    return EMPTY if is_empty(a) else meet(outward(np.exp(a[0]), np.exp(a[1]), LIBRARY), POSITIVE)


@kernel
def log(a: Interval) -> Interval:
    if is_empty(a) or a[1] <= 0:
        return EMPTY
    return outward(np.log(a[0]) if a[0] > 0 else -np.inf, np.log(a[1]), LIBRARY)


@kernel
def tanh(a: Interval) -> Interval:
    return (
        EMPTY if is_empty(a) else meet(outward(np.tanh(a[0]), np.tanh(a[1]), LIBRARY), (-1.0, 1.0))
    )


@kernel
def whole_power(a: Interval, n: float) -> Interval:
    if is_empty(a) or n == 0:
        return EMPTY if is_empty(a) else (1.0, 1.0)
    even, m = n % 2 == 0, abs(n)
    a = absolute(a) if even else a
    low, high = (a[0] * a[0], a[1] * a[1]) if m == 2 else a if m == 1 else (a[0] ** m, a[1] ** m)
    result = meet(
        outward(low, high, LIBRARY), (0.0 if a[0] >= 0 else -np.inf, 0.0 if a[1] <= 0 else np.inf)
    )
    return result if n > 0 else div((1.0, 1.0), result)


@inline
def holds_whole_number(b: Interval) -> bool:
    return np.floor(b[1]) >= b[0]


@kernel
def _power_of_positive(a: Interval, b: Interval) -> Interval:
    base = meet(a, POSITIVE)
    if is_empty(base) or is_empty(b):
        return EMPTY
    at_zero = (
        EMPTY
        if base[0] > 0
        else hull((0.0, 0.0) if b[1] > 0 else EMPTY, (1.0, 1.0) if has_zero(b) else EMPTY)
    )
    return hull(at_zero, exp(mul(b, log(base))))


@kernel
def power(a: Interval, b: Interval) -> Interval:
    """Of a negative base only whole powers exist."""
    if b[0] == b[1] and holds_whole_number(b):
        return whole_power(a, b[0])
    result, negative = _power_of_positive(a, b), (a[0], min(a[1], 0.0))
    if not (a[0] < 0 and holds_whole_number(b)):
        return result
    if np.floor(b[1]) - 1 < b[0]:
        return hull(result, whole_power(negative, np.floor(b[1])))
    size = _power_of_positive(neg(negative), b)
    return hull(result, hull(size, neg(size)))


@inline
def _may_hold(a: Interval, phase: float, period: float) -> bool:
    """Whether phase + k·period may lie in a, for some whole k."""
    low, high = (a[0] - phase) / period, (a[1] - phase) / period
    return not np.floor(high + (abs(high) + 1) * LIBRARY) < low - (abs(low) + 1) * LIBRARY


@inline
def _wave(a: Interval, first: float, last: float, crest: float) -> Interval:
    low, high = meet(outward(min(first, last), max(first, last), LIBRARY), (-1.0, 1.0))
    return -1.0 if _may_hold(a, crest + np.pi, 2 * np.pi) else low, 1.0 if _may_hold(
        a, crest, 2 * np.pi
    ) else high


@kernel
def sin(a: Interval) -> Interval:
    return EMPTY if is_empty(a) else _wave(a, np.sin(a[0]), np.sin(a[1]), np.pi / 2)


@kernel
def cos(a: Interval) -> Interval:
    return EMPTY if is_empty(a) else _wave(a, np.cos(a[0]), np.cos(a[1]), 0.0)


@kernel
def tan(a: Interval) -> Interval:
    if is_empty(a) or _may_hold(a, np.pi / 2, np.pi):
        return EMPTY if is_empty(a) else ENTIRE
    return outward(np.tan(a[0]), np.tan(a[1]), LIBRARY)


@inline
def crosses_cut(y: Interval, x: Interval) -> bool:
    return x[0] <= 0 and has_zero(y)


@kernel
def atan2(y: Interval, x: Interval) -> Interval:
    if is_empty(y) or is_empty(x):
        return EMPTY
    if x[0] < 0 and y[0] < 0 <= y[1]:
        return outward(-np.pi, np.pi, LIBRARY)
    result = EMPTY
    for height in y:
        for across in x:
            angle = math.atan2(height + 0.0, across + 0.0)
            result = hull(result, (angle, angle))
    return outward(result[0], result[1], LIBRARY)


@inline
def minimum(a: Interval, b: Interval) -> Interval:
    return EMPTY if is_empty(a) or is_empty(b) else (min(a[0], b[0]), min(a[1], b[1]))


@inline
def maximum(a: Interval, b: Interval) -> Interval:
    return neg(minimum(neg(a), neg(b)))


@inline
def sign(a: Interval) -> Interval:
    """As the slope of abs, which at zero is all of [−1, 1]."""
    return EMPTY if is_empty(a) else (1.0 if a[0] > 0 else -1.0, -1.0 if a[1] < 0 else 1.0)
