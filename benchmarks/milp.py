"""Maximum consensus beside HiGHS on the big-M program for the same problem."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from hybridest import fit
from hybridest_sim import switching_data
from measure import table, timed

EPSILON, BOX, PATIENCE = 0.3, 10, 30


def highs(x: np.ndarray, y: np.ndarray) -> OptimizeResult:
    points, width = x.shape
    slack = np.diag(np.abs(y) + BOX * np.abs(x).sum(1))
    switches = np.r_[np.zeros(width), np.ones(points)]
    return milp(
        switches,
        integrality=switches,
        bounds=Bounds(np.where(switches, 0, -BOX), np.where(switches, 1, BOX)),
        constraints=LinearConstraint(
            np.block([[x, -slack], [-x, -slack]]), ub=np.r_[y, -y] + EPSILON
        ),
        options={"time_limit": PATIENCE},
    )


def row(points: int) -> list[object]:
    x, y, *_ = switching_data(1, 3, points, seed=points)
    y[::2] = np.random.default_rng(0).uniform(-30, 30, points // 2)
    fit(x, y, EPSILON, loss=0, box=BOX)
    (ours, seconds), (theirs, peer) = timed(fit, x, y, EPSILON, loss=0, box=BOX), timed(highs, x, y)
    ratio = f"{'' if theirs.success else 'over '}{peer / seconds:,.0f}"
    return [points, f"{ours.cost:.0f} / {theirs.fun:.0f}", seconds, peer, ratio]


if __name__ == "__main__":
    table("Points | Outliers, ours / HiGHS | Seconds | HiGHS | Ratio", map(row, (60, 100)))
