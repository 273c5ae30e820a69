"""Exact enumeration beside its paper's time, and sampling beside scikit-learn's RANSAC."""

import numpy as np
from sklearn.linear_model import LinearRegression, RANSACRegressor

from hybridest import fit
from hybridest_sim import switching_data
from measure import table, timed

EPSILON, SAMPLES, TRIALS, PAPER_SECONDS = 0.3, 3000, 10, 43


def ransac(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    line = LinearRegression(fit_intercept=False)
    options = {"min_samples": 4, "residual_threshold": EPSILON, "max_trials": SAMPLES}
    return RANSACRegressor(line, random_state=0, **options).fit(x, y).estimator_.coef_


def sampled(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return fit(x, y, EPSILON, method="sampled", samples=SAMPLES).coefficients[0]


def certified(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return fit(x, y, EPSILON, box=10).coefficients[0]


def row(share: float) -> list[object]:
    problems = [switching_data(1, 4, 500, outliers=share, seed=seed) for seed in range(TRIALS)]
    cells = [f"{share:.0%}"]
    for method in ransac, sampled, certified:
        method(*switching_data(1, 4, 20)[:2])
        found, seconds = zip(*(timed(method, x, y) for x, y, *_ in problems), strict=True)
        errors = np.abs(np.array(found) - [one.coefficients[0] for one in problems]).max(1)
        cells.append(f"{(errors < 0.05).sum()} of {TRIALS}, {np.mean(seconds) * 1000:.0f} ms")
    return cells


if __name__ == "__main__":
    table(
        "Outliers | RANSAC | `sampled` | `global`", [row(share) for share in (0.5, 0.7, 0.8, 0.9)]
    )
    x, y, *_ = switching_data(1, 3, 300, outliers=0.4)
    fit(x[:20], y[:20], EPSILON, method="exact")
    seconds = timed(fit, x, y, EPSILON, method="exact")[1]
    print(
        f"`exact` on 300 points and 3 regressors takes {seconds:.2g} s, "
        f"{PAPER_SECONDS / seconds:.0f}"
        f" times less than the paper's {PAPER_SECONDS} s."
    )
