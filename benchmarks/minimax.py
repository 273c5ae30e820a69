"""The nine cases of Jaulin and Walter (2002), beside their search written on codac."""

import heapq
import itertools
import time
from typing import Any

import numpy as np

from hybridest import minimax_fit
from measure import apart, peak_megabytes, table, timed

T = np.arange(1, 11) ** 2 / 4
FORMULA = "p1*exp(-p2*t) + p3*exp(-p4*t)"
BOX = {"p1": (-40, 40), "p2": (0, 1), "p3": (-40, 40), "p4": (0, 1)}
PATIENCE = 10


def readings(spoiled: int) -> np.ndarray:
    y = 20 * np.exp(-0.8 * T) - 10 * np.exp(-0.2 * T)
    y += (np.abs(y) + 5) * np.random.default_rng(3).uniform(-0.1, 0.1, 10)
    y[[2, 7][:spoiled]] = [30, -30][:spoiled]
    return y


def on_codac(y: np.ndarray, outliers: int, cost: float) -> tuple[float, float]:
    """Seconds and relative gap. It is given our optimum, so it has only the proof to find."""
    import codac

    p, start = codac.VectorVar(4), time.perf_counter()
    errors = [
        codac.AnalyticFunction(
            [p], p[0] * codac.exp(-p[1] * t) + p[2] * codac.exp(-p[3] * t) - value
        )
        for t, value in zip(T.tolist(), y.tolist(), strict=True)
    ]
    target, widths = 0.99 * cost, np.ptp(list(BOX.values()), axis=1).tolist()
    within = [codac.CtcInverse(error, codac.Interval(-target, target)) for error in errors]
    contractor, order = codac.CtcQInter(outliers, within), itertools.count()
    frontier = [(0.0, next(order), codac.IntervalVector([list(side) for side in BOX.values()]))]
    while frontier and time.perf_counter() - start < PATIENCE:
        box = heapq.heappop(frontier)[2]
        widest = max(range(4), key=lambda k: box[k].diam() / widths[k])
        for half in box.bisect(widest):
            contractor.contract(half)
            if not half.is_empty():
                bound = sorted(error.eval(half).mig() for error in errors)[-outliers - 1]
                if bound < target:
                    heapq.heappush(frontier, (bound, next(order), half))
    return time.perf_counter() - start, 1 - frontier[0][0] / cost if frontier else 0.01


def row(spoiled: int, outliers: int) -> list[Any]:
    y = readings(spoiled)
    fit, seconds = timed(minimax_fit, FORMULA, {"t": T}, y, BOX, outliers)
    peer, gap = apart(PATIENCE + 30, on_codac, y, outliers, fit.cost)
    ratio = f"{'over ' if peer >= PATIENCE else ''}{peer / seconds:.0f}"
    ours = f"{1 - fit.lower_bound / fit.cost:.2%}"
    return [spoiled, outliers, fit.cost, ours, seconds, f"{gap:.0%}", peer, ratio]


if __name__ == "__main__":
    minimax_fit(FORMULA, {"t": T}, readings(0), BOX)
    table(
        "Spoiled | q | Cost | Gap | Seconds | codac's gap | Seconds | Ratio",
        [row(spoiled, outliers) for spoiled in range(3) for outliers in range(3)],
    )
    print(f"Our peak memory is {peak_megabytes():.0f} MB.")
