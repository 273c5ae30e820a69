"""Bounded-error fits: tables 2 and 3 and system (59) of Lauer (2018)."""

import numpy as np

from hybridest import SearchLimits, fit, identify
from hybridest_sim import switching_data
from measure import table, timed
from problems import nmse, switched_arx

# The first three rows are system (59). The paper does not print its other two.
SYSTEM = np.array(
    [
        [-0.4, 0.25, -0.15, 0.08],
        [1.55, -0.58, -2.1, 0.96],
        [1.0, -0.24, -0.65, 0.3],
        [-0.8, -0.3, 1.2, 0.5],
        [0.3, 0.4, 0.7, -1.1],
    ]
)
PAPER = {
    (3, 300): {0: (0.003, 4.5), 2: (0.0018, 67)},
    (3, 3000): {0: (0.00046, 35), 2: (0.00003, 123)},
    (5, 300): {0: (0.0069, 14.3), 2: (0.0052, 417.2)},
    (5, 3000): {0: (0.0029, 95.3), 2: (0.00025, 926.3)},
}


def table_2_row(modes: int, points: int, loss: int) -> list[object]:
    truth, (error, seconds) = SYSTEM[:modes], PAPER[modes, points][loss]
    noise = switched_arx(truth, 2, 1, points, 0, 0)[1].std() * 10 ** (-30 / 20)
    x, y = switched_arx(truth, 2, 1, points, noise, 0)
    limits = SearchLimits(time_limit=15)
    found, spent = timed(identify, x, y, epsilon=1.5 * noise, loss=loss, box=10, limits=limits)
    proved = f"{sum(step.certified for step in found.steps)} of {len(found.steps)}"
    figures = f"{nmse(truth, found.coefficients):.2g} ({error:g})", f"{spent:.2g} ({seconds})"
    return [modes, points, loss, len(found.coefficients), *figures, proved]


def recovers(share: float, loss: int, affine: bool, seed: int) -> tuple[bool, float]:
    x, _, (truth,), labels = switching_data(1, 4, 500, outliers=share, seed=seed)
    x[:, -1] = 1 if affine else x[:, -1]
    errors = np.random.default_rng(seed).normal(100, 1000, 500) * (labels < 0)
    y = x @ truth + (np.abs(errors) if affine else errors)
    found, seconds = timed(fit, x, y, 1e-6, loss=loss, box=10, limits=SearchLimits(time_limit=5))
    return np.allclose(found.coefficients, truth, atol=1e-5), seconds


def table_3_row(loss: int, affine: bool) -> list[object]:
    cells: list[object] = [loss, "affine, positive outliers" if affine else "linear"]
    for share in 0.9, 0.98, 0.99:
        exact, seconds = np.array([recovers(share, loss, affine, seed) for seed in range(3)]).T
        cells.append(f"{exact.sum():.0f} of 3, {seconds.mean():.2g} s")
    return cells


if __name__ == "__main__":
    recovers(0.1, 0, False, 0)
    table(
        "Modes | Points | Loss | Modes found | NMSE | Seconds | Steps certified",
        [table_2_row(*size, loss) for size in PAPER for loss in (0, 2)],
    )
    table(
        "Loss | Model | Exact at 90% outliers (yes) | 98% (yes) | 99% (no)",
        [table_3_row(loss, affine) for loss in (0, 2) for affine in (False, True)],
    )
