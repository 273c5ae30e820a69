"""The nine cases of Jaulin and Walter (2002), beside their search written on codac."""

import heapq
import itertools
import time

import numpy as np
from scipy.optimize import minimize

from hybridest import minimax_fit
from measure import apart, peak_megabytes, table, timed

T = np.arange(1, 11) ** 2 / 4
FORMULA = "p1*exp(-p2*t) + p3*exp(-p4*t)"
BOX = {"p1": (-40, 40), "p2": (0, 1), "p3": (-40, 40), "p4": (0, 1)}
PATIENCE = 6


def readings(spoiled: int) -> np.ndarray:
    y = 20 * np.exp(-0.8 * T) - 10 * np.exp(-0.2 * T)
    y += (np.abs(y) + 5) * np.random.default_rng(3).uniform(-0.1, 0.1, 10)
    y[[2, 7][:spoiled]] = [30, -30][:spoiled]
    return y


def cost_at(p: np.ndarray, y: np.ndarray, outliers: int) -> float:
    errors = np.abs(p[0] * np.exp(-p[1] * T) + p[2] * np.exp(-p[3] * T) - y)
    return float(np.sort(errors)[-outliers - 1])


def on_codac(y: np.ndarray, outliers: int, cost: float) -> float:
    """Seconds to close the gap to 1%, from a known cost or from infinity."""
    import codac

    p, start = codac.VectorVar(4), time.perf_counter()
    errors = [
        codac.AnalyticFunction(
            [p], p[0] * codac.exp(-p[1] * t) + p[2] * codac.exp(-p[3] * t) - value
        )
        for t, value in zip(T.tolist(), y.tolist(), strict=True)
    ]

    def contractor_for(target: float) -> codac.CtcQInter:
        within = codac.Interval(-target, target)
        return codac.CtcQInter(outliers, [codac.CtcInverse(error, within) for error in errors])

    sides, order = [list(side) for side in BOX.values()], itertools.count()
    widths, contractor = np.ptp(sides, axis=1).tolist(), contractor_for(0.99 * cost)
    frontier = [(0.0, next(order), codac.IntervalVector(sides))]
    while frontier and frontier[0][0] < 0.99 * cost and time.perf_counter() - start < PATIENCE:
        box = heapq.heappop(frontier)[2]
        centre = np.array([box[k].mid() for k in range(4)])
        if cost_at(centre, y, outliers) < cost:
            cost = minimize(cost_at, centre, (y, outliers), "Nelder-Mead", bounds=sides).fun
            contractor = contractor_for(0.99 * cost)
        for half in box.bisect(max(range(4), key=lambda k: box[k].diam() / widths[k])):
            contractor.contract(half)
            if not half.is_empty():
                bound = sorted(error.eval(half).mig() for error in errors)[-outliers - 1]
                heapq.heappush(frontier, (bound, next(order), half))
    return time.perf_counter() - start


def row(spoiled: int, outliers: int) -> list[object]:
    y = readings(spoiled)
    fit, seconds = timed(minimax_fit, FORMULA, {"t": T}, y, BOX, outliers)
    peer, helped = (
        apart(PATIENCE + 30, on_codac, y, outliers, cost) for cost in (np.inf, fit.cost)
    )
    ratio = f"{'over ' if peer >= PATIENCE else ''}{peer / seconds:.0f}"
    return [spoiled, outliers, f"{fit.gap:.2%}", seconds, peer, ratio, helped]


if __name__ == "__main__":
    minimax_fit(FORMULA, {"t": T}, readings(0), BOX)
    rows = [row(spoiled, outliers) for spoiled in range(3) for outliers in range(3)]
    table("Spoiled | q | Gap | Seconds | codac | Ratio | codac, told the optimum", rows)
    ours, peer, helped = (sum(one[k] for one in rows) for k in (3, 4, 6))
    print(
        f"Over the nine the ratio is {peer / ours:.0f}, or {helped / ours:.0f} if codac "
        "is told the "
        f"optimum. Our peak memory is {peak_megabytes():.0f} MB."
    )
