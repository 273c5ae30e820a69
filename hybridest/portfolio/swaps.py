"""Improving a portfolio by swapping single names."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Flags, Ints, Vector
from hybridest.portfolio.constraints import Limits


class Holding(NamedTuple):
    value: float
    w: Vector
    gradient: Vector


# The best weights on some names, from a guess; None unless their value is below the last argument.
Solver = Callable[[Ints, Vector, float], Holding | None]


def _candidates(limits: Limits, held: Flags, gradient: Vector, count: int) -> list[int]:
    """The names that look best at the margin: overall, and the best of every group with room."""
    roomy = np.bincount(limits.group[held], minlength=len(limits.count)) < limits.group_most
    open_names = np.flatnonzero(~held & roomy[limits.group])
    ranked = open_names[np.argsort(gradient[open_names], kind="stable")]
    firsts = np.unique(limits.group[ranked], return_index=True)[1]
    return ranked[np.union1d(np.arange(min(count, len(ranked))), firsts)].tolist()


def swap_search(
    limits: Limits,
    solve: Solver,
    best: Holding,
    breadth: int,
    seen: set[bytes],
    stop: Callable[[], object],
) -> Holding:
    """Until no addition or swap among the likeliest `breadth` names helps. `seen` has the supports
    that earlier searches have been through."""
    while (support := np.flatnonzero(best.w)).tobytes() not in seen and not stop():
        seen.add(support.tobytes())
        before = best
        leavers = support[np.argsort(np.abs(best.w[support]))][: 2 * breadth].tolist()
        for leaver in [None] * (len(support) < limits.most) + leavers:
            held, guess = before.w != 0, before.w.copy()
            gradient = before.gradient
            if leaver is not None:
                held[leaver], guess[leaver] = False, 0
                without = solve(np.flatnonzero(held), guess, np.inf) if held.any() else None
                gradient = without.gradient if without else gradient
                if without and without.value < best.value - 1e-7 * abs(best.value):
                    best = without  # a least holding can make a name a burden
            for joiner in _candidates(limits, held, gradient, breadth + 1):
                if joiner != leaver:
                    inherits = leaver is not None and limits.group[joiner] == limits.group[leaver]
                    held[joiner], guess[joiner] = True, before.w[leaver] if inherits else 0
                    enough = best.value - 1e-7 * abs(best.value)
                    best = solve(np.flatnonzero(held), guess, enough) or best
                    held[joiner], guess[joiner] = False, 0
            if best is not before:
                break
    return best
