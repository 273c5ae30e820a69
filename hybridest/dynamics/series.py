"""The exact step of dx/dt = A x + noise: Taylor series on a fraction of it, then doubling."""

from hybridest.arrays import Matrix
from hybridest.native.kernels import kernel
from hybridest.native.matrices import (
    add,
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

    slope_t: Matrix
    term: Matrix
    product: Matrix


def new_series(states: int, size: int, chain: int) -> Series:
    return Series.with_scratch(size, states=states, chain=chain)


@kernel
def discretise(series: Series, h: float, precision: float) -> None:
    a, a_t, noise_term = series.slope, series.slope_t, series.noise_rate
    transition_t, integral_t, noise = series.transition_t, series.integral_t, series.noise
    term, product = series.term, series.product
    transpose(a_t, a)
    norm = 0.0
    for row in range(series.states):
        total = 0.0
        for column in range(series.states):
            total += abs(a[row, column])
        norm = max(norm, total)
    doublings = 0
    while norm * h > 0.25 and doublings < 200:
        h, doublings = h / 2, doublings + 1
    identity(term)
    # The identity is left out to the end. Beside it, slow states would be lost in a short step.
    clear(transition_t)
    scale(integral_t, h, term)
    scale(noise_term, h, noise_term)
    copy(noise, noise_term)
    bound, order = 1.0, 0
    # The first term that carries noise down a chain counts, however small its units make it.
    least = max(4, 2 * series.chain)
    while order < least or bound > precision:
        order += 1
        bound *= 2 * norm * h / order
        multiply(product, term, a_t)
        scale(term, h / order, product)
        add(transition_t, transition_t, term)
        add_scaled(integral_t, h / (order + 1), term)
        multiply(product, a, noise_term)
        transpose(noise_term, product)
        combine(noise_term, h / (order + 1), noise_term, h / (order + 1), product)
        add(noise, noise, noise_term)
        if order > least + 40:
            break
    for _ in range(doublings):
        identity(term)
        add(term, term, transition_t)
        multiply(product, integral_t, term)
        add(integral_t, integral_t, product)
        sandwich(noise_term, term, noise, product)
        add(noise, noise, noise_term)
        multiply(product, transition_t, transition_t)
        combine(transition_t, 2.0, transition_t, 1.0, product)
    identity(term)
    add(transition_t, transition_t, term)
