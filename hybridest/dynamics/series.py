"""The exact step of dx/dt = A x + noise: Taylor series on a fraction of it, then doubling."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_mirrored,
    add_scaled,
    combine,
    copy,
    identity,
    multiply,
    sandwich,
    scale,
    transpose,
)
from hybridest.native.quads import fused, lane_sum, load, magnitude, pointer, splat
from hybridest.native.record import Record
from hybridest.native.wide import sparse_multiply

# A share of a variance.
SETTLED = 1e-4


class Series(Record):
    states: int
    chain: int  # the most integrations between two states

    # Given. `discretise` uses the noise rate up.
    slope: Matrix  # A
    noise_rate: Matrix  # W

    # Found, for a step h.
    transition_t: Matrix  # exp(A h)ᵀ
    integral_t: Matrix  # (∫ exp(A s) ds)ᵀ
    noise: Matrix  # ∫ exp(A s) W exp(A s)ᵀ ds

    deviation: Vector
    slope_t: Matrix
    term: Matrix
    other_term: Matrix
    product: Matrix


def new_series(states: int, size: int, chain: int) -> Series:
    return Series.with_scratch(size, states=states, chain=chain)


@inline
def _norm(series: Series) -> float:
    norm = 0.0
    for row in range(series.states):
        total = splat(0.0)
        for at in range(0, len(series.slope), 4):
            total = total + magnitude(load(pointer(series.slope[row]), at))
        norm = max(norm, lane_sum(total))
    return norm


@inline
def _times_slope(out: Matrix, factor: float, a: Matrix, m: Matrix) -> None:
    """out = factor a m. A machine's A is nearly all zeros."""
    if len(m) == 4:
        multiply(out, a, m)
        scale(out, factor, out)
    else:
        sparse_multiply(out, factor, a, m)


@inline
def _has_settled(series: Series, term: Matrix) -> bool:
    """Whether every state has noise, and the term adds next to nothing to it."""
    for k in range(series.states):
        if not abs(term[k, k]) < SETTLED * series.noise[k, k]:
            return False
    return True


@kernel
def hardly_spreads(series: Series, h: float, variance: Vector) -> bool:
    """Whether what one state's noise does to another within the step is nothing beside that one's
    variance. Then it matters little when in the step the noise comes."""
    size, deviation = len(series.slope), series.deviation
    for k in range(series.states):
        deviation[k] = np.sqrt(series.noise_rate[k, k])
    for row in range(series.states):
        total = splat(0.0)
        for at in range(0, size, 4):
            slopes = magnitude(load(pointer(series.slope), row * size + at))
            total = fused(slopes, load(pointer(deviation), at), total)
        if not lane_sum(total) ** 2 * h**3 <= SETTLED * variance[row]:
            return False
    return True


@inline
def _sum_noise(series: Series, h: float, norm: float, precision: float, exact: bool) -> None:
    noise_term, product = series.noise_rate, series.product
    scale(noise_term, h, noise_term)
    copy(series.noise, noise_term)
    bound, order, least = 1.0, 0, max(4, 2 * series.chain)
    while (order < least or bound > precision) and order <= least + 40:
        order += 1
        bound *= 2 * norm * h / order
        _times_slope(product, h / (order + 1), series.slope, noise_term)
        add_mirrored(noise_term, series.noise, product)
        if not exact and order >= 4 and order % 2 == 0 and _has_settled(series, noise_term):
            break


@kernel
def discretise(series: Series, h: float, precision: float, exact: bool, noisy: bool) -> None:
    """Only an `exact` step has its integral found, and its noise to the full precision. Unless it
    is `noisy`, the noise and its rate are left alone."""
    transition_t, integral_t, noise = series.transition_t, series.integral_t, series.noise
    term, product, noise_term = series.term, series.product, series.noise_rate
    transpose(series.slope_t, series.slope)
    norm, doublings = _norm(series), 0
    while norm * h > 0.25 and doublings < 200:
        h, doublings = h / 2, doublings + 1
    # The identity is left out to the end. Beside it, slow states would be lost in a short step.
    scale(term, h, series.slope_t)
    copy(transition_t, term)
    if exact:
        identity(integral_t)
        combine(integral_t, h, integral_t, h / 2, term)
    # The first term that reaches down a chain counts, however small its units make it.
    bound, order, other = norm * h, 1, series.other_term
    while (order < series.chain or bound * norm * h > precision) and order <= series.chain + 40:
        order += 1
        bound *= norm * h / order
        _times_slope(other, h / order, series.slope_t, term)
        term, other = other, term
        add(transition_t, transition_t, term)
        if exact:
            add_scaled(integral_t, h / (order + 1), term)
    if noisy:
        _sum_noise(series, h, norm, precision, exact)
    for _ in range(doublings):
        identity(term)
        add(term, term, transition_t)
        if exact:
            multiply(product, integral_t, term)
            add(integral_t, integral_t, product)
        if noisy:
            sandwich(noise_term, term, noise, product)
            add(noise, noise, noise_term)
        multiply(product, transition_t, transition_t)
        combine(transition_t, 2.0, transition_t, 1.0, product)
    for k in range(len(transition_t)):
        transition_t[k, k] += 1
