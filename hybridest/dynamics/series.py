"""The exact step of dx/dt = A x + noise: Taylor series on a fraction of it, then doubling."""

from hybridest.arrays import IntMatrix, Matrix, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_mirrored,
    add_rows,
    add_scaled,
    clear,
    combine,
    copy,
    identity,
    multiply,
    sandwich,
    scale,
    transpose,
)
from hybridest.native.record import Record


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

    entries: IntMatrix  # the rows and columns of A's that are not zero
    count: int = 0
    slope_t: Matrix
    term: Matrix
    other_term: Matrix
    product: Matrix


def new_series(states: int, size: int, chain: int) -> Series:
    return Series.with_scratch(size, states=states, chain=chain, entries=ints(size * size, 2))


@inline
def _list_entries(series: Series) -> float:
    """Returns A's norm."""
    norm, count = 0.0, 0
    for row in range(series.states):
        total = 0.0
        for column in range(series.states):
            series.entries[count, 0], series.entries[count, 1] = row, column
            total, count = (
                total + abs(series.slope[row, column]),
                count + (series.slope[row, column] != 0),
            )
        norm = max(norm, total)
    series.count = count
    return norm


@inline
def _times_slope(
    series: Series, out: Matrix, factor: float, m: Matrix, transposed: bool, rows: int
) -> int:
    """out = factor A m, or factor Aᵀ m. A machine's A is nearly all zeros. Takes and returns a
    mask of the rows that may not be zero."""
    a = series.slope_t if transposed else series.slope
    if len(m) == 4 or 3 * series.count > m.size:
        multiply(out, a, m)
        scale(out, factor, out)
        return -1
    clear(out)
    filled = 0
    for entry in range(series.count):
        row, column = series.entries[entry, 1 * transposed], series.entries[entry, 1 - transposed]
        if rows >> column & 1:
            add_rows(out, row, factor * a[row, column], m, column)
            filled |= 1 << row
    return filled


@kernel
def discretise(series: Series, h: float, precision: float, integrate: bool) -> None:
    """The integral is found only on request."""
    transition_t, integral_t, noise = series.transition_t, series.integral_t, series.noise
    term, product, noise_term = series.term, series.product, series.noise_rate
    transpose(series.slope_t, series.slope)
    norm, doublings = _list_entries(series), 0
    while norm * h > 0.25 and doublings < 200:
        h, doublings = h / 2, doublings + 1
    identity(term)
    # The identity is left out to the end. Beside it, slow states would be lost in a short step.
    clear(transition_t)
    scale(integral_t, h, term)
    scale(noise_term, h, noise_term)
    copy(noise, noise_term)
    bound, order, rows, other = 1.0, 0, -1, series.other_term
    # The first term that carries noise down a chain counts, however small its units make it.
    least = max(4, 2 * series.chain)
    while (order < least or bound > precision) and order <= least + 40:
        order += 1
        bound *= 2 * norm * h / order
        if rows:  # the powers of a chain of integrators soon end
            rows = _times_slope(series, other, h / order, term, True, rows)
            term, other = other, term
            add(transition_t, transition_t, term)
            if integrate:
                add_scaled(integral_t, h / (order + 1), term)
        _times_slope(series, product, h / (order + 1), noise_term, False, -1)
        add_mirrored(noise_term, noise, product)
    for _ in range(doublings):
        identity(term)
        add(term, term, transition_t)
        if integrate:
            multiply(product, integral_t, term)
            add(integral_t, integral_t, product)
        sandwich(noise_term, term, noise, product)
        add(noise, noise, noise_term)
        multiply(product, transition_t, transition_t)
        combine(transition_t, 2.0, transition_t, 1.0, product)
    identity(term)
    add(transition_t, transition_t, term)
