"""Kernels on the convex part of the limits: caps, group totals and the budget.

`names` lists the assets in play; every other weight is zero.
"""

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest.native.kernels import entry, inline, kernel
from hybridest.portfolio.constraints import ROUNDING, Limits


@inline
def add_up(limits: Limits, names: Ints, w: Vector) -> float:
    for group in range(len(limits.total)):
        limits.total[group] = 0.0
    total = 0.0
    for name in names:
        limits.total[limits.group[name]] += w[name]
        total += w[name]
    return total


@kernel
def make_feasible(limits: Limits, names: Ints, w: Vector, price: Vector) -> bool:
    """Tops up the cheapest names first, groups' minima before the budget. From zero weights, that
    minimises price·w. False if these names cannot meet the limits."""
    total = add_up(limits, names, w)
    for minima_only in (True, False):
        ceiling = limits.group_low if minima_only else limits.group_high
        while minima_only or total < 1 - ROUNDING:
            best = -1
            for name in names:
                roomy = (
                    w[name] < limits.cap
                    and limits.total[limits.group[name]]
                    < ceiling[limits.group[name]] - ROUNDING / 64
                )
                if roomy and (best < 0 or price[name] < price[best]):
                    best = name
            if best < 0:
                break
            group = limits.group[best]
            amount = min(
                limits.cap - w[best],
                ceiling[group] - limits.total[group],
                np.inf if minima_only else 1 - total,
            )
            w[best] = limits.cap if amount == limits.cap - w[best] else w[best] + amount
            limits.total[group], total = limits.total[group] + amount, total + amount
    for name in names:
        group = limits.group[name]
        amount = max(min(w[name], total - 1, limits.total[group] - limits.group_low[group]), 0.0)
        w[name], limits.total[group], total = (
            w[name] - amount,
            limits.total[group] - amount,
            total - amount,
        )
    for group in range(len(limits.total)):
        if limits.total[group] < limits.group_low[group] - 2 * ROUNDING:
            return False
    return abs(total - 1) <= 2 * ROUNDING


@kernel
def least_price(limits: Limits, names: Ints, price: Vector, scratch: Vector) -> float:
    """The least price·w that the limits allow."""
    for name in names:
        scratch[name] = 0.0
    make_feasible(limits, names, scratch, price)
    total = 0.0
    for name in names:
        total += price[name] * scratch[name]
    return total


@entry
def cheapest(limits: Limits, names: Ints, price: Vector, scratch: Vector) -> float:
    return least_price(limits, names, price, scratch)


@kernel
def allows(limits: Limits, names: Ints) -> bool:
    """Whether the limits on the number of names allow these."""
    for group in range(len(limits.count)):
        limits.count[group] = 0
    for name in names:
        limits.count[limits.group[name]] += 1
        if limits.count[limits.group[name]] > limits.group_most[limits.group[name]]:
            return False
    return len(names) <= limits.most
