"""Local methods for switching regression. They work on whitened regressors."""

from collections.abc import Callable

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.regression.alternate import alternate, squared_errors

Generator = np.random.Generator
# Enough points for each coefficient to find the modes; the rest only sharpen them.
POINTS_A_COEFFICIENT = 200


def random_start(x: Matrix, y: Vector, modes: int, rng: Generator) -> Matrix:
    """Scattered about the single best fit, by as much as that fit misses."""
    centre = np.linalg.lstsq(x, y)[0]
    return centre + np.std(y - x @ centre) * rng.standard_normal((modes, x.shape[1])) / np.sqrt(
        x.shape[1]
    )


def klinreg(
    x: Matrix, y: Vector, modes: int, rng: Generator, restarts: int, stop: Callable[[], object]
) -> Matrix:
    best = alternate(x, y, random_start(x, y, modes, rng))
    for _ in range(restarts - 1):
        if not stop():
            best = min(
                best, alternate(x, y, random_start(x, y, modes, rng)), key=lambda fit: fit[0]
            )
    return best[1]


def dc_algorithm(
    x: Matrix, y: Vector, start: Matrix, ridge: float, stop: Callable[[], object]
) -> Matrix:
    """Minimises Σ minⱼ (y − wⱼx)² + γ‖w‖² (Pham Dinh, Le, Le Thi and Lauer 2014, algorithm 2).

    A step is wⱼ ← (XᵀX + γI)⁻¹Xᵀzⱼ, where zⱼ is y on mode j's points and Xwⱼ elsewhere.
    """
    solver = np.linalg.pinv(np.vstack([x, np.sqrt(ridge) * np.eye(x.shape[1])]))[:, : len(x)].T
    w, points = start, np.arange(len(y))
    for _ in range(5000):
        targets = w @ x.T
        targets[np.abs(y - targets).argmin(0), points] = y
        w, before = targets @ solver, w
        if np.linalg.norm(w - before) <= 1e-6 * (np.linalg.norm(before) + 1) or stop():
            break
    return w


def _anneal(x: Matrix, y: Vector, w: Matrix, stop: Callable[[], object]) -> Matrix:
    """Expectation-maximisation of a mixture. Its labels start soft and harden as each mode's
    variance falls, which escapes most of the minima that trap k-LinReg. A step is one exact line
    search, so its cost is linear in the dimension."""
    error, w = y - w @ x.T, w.copy()
    variance, floor, previous = (
        np.mean(error**2, 1, keepdims=True),
        1e-12 * np.mean(y**2) + 1e-300,
        -np.inf,
    )
    for turn in range(600):
        variance = np.maximum(variance, max(floor, 1e-4 * variance.max()))
        logs = error * error
        logs *= -0.5 / variance
        logs -= 0.5 * np.log(variance)
        top = logs.max(0)
        share = np.exp(np.maximum(logs - top, -60))
        total = share.sum(0)
        share /= total
        direction = (share * error) @ x
        moved = direction @ x.T
        length = (direction**2).sum(1, keepdims=True) / (
            np.einsum("mi,mi,mi->m", share, moved, moved)[:, None] + 1e-300
        )
        w += length * direction
        error -= length * moved
        variance = np.einsum("mi,mi,mi->m", share, error, error)[:, None] / share.sum(
            1, keepdims=True
        )
        if turn % 10 == 0:
            likelihood = float(np.mean(top + np.log(total)))
            if likelihood < previous + 3e-4 or stop():
                break
            previous = likelihood
    return w


def _modes_to_reseed(
    x: Matrix, y: Vector, w: Matrix, labels: Ints, attempt: int, rng: Generator
) -> Ints:
    """Those that fit worst, which may be covering several true modes, and one that is least
    missed."""
    errors, modes = np.sort(squared_errors(x, y, w), 0), len(w)
    misfit = np.bincount(labels, errors[0], modes) / np.maximum(
        np.bincount(labels, minlength=modes), 1
    )
    use = np.bincount(labels, errors[1] - errors[0], modes)
    loose = np.sum(misfit > 4 * misfit[misfit > 0].min(initial=np.inf))
    count = max(loose, 1) if attempt % 2 == 0 else rng.integers(1, modes + 1)
    worst, spare = np.argsort(-misfit)[:count], np.argsort(use)
    return np.union1d(worst, spare[~np.isin(spare, worst)][: int(attempt % 4 > 0 or count == 1)])


def local_search(
    x: Matrix, y: Vector, modes: int, rng: Generator, patience: int, stop: Callable[[], object]
) -> Matrix:
    """Annealing, then k-LinReg; then the worst modes are re-seeded until `patience` tries fail."""
    most = POINTS_A_COEFFICIENT * modes * x.shape[1]
    if len(y) > 2 * most:
        rows = rng.choice(len(y), most, replace=False)
        return alternate(x, y, local_search(x[rows], y[rows], modes, rng, patience, stop))[1]
    cost, w, labels = alternate(
        x, y, klinreg(x, y, modes, rng, 8 if x.size * modes < 1e5 else 1, stop)
    )
    failures = attempts = 0
    while (
        modes > 1
        and failures < patience
        and attempts < 20 * patience
        and cost > 1e-24 * (y @ y)
        and not stop()
    ):
        chosen = _modes_to_reseed(x, y, w, labels, attempts, rng) if attempts else np.arange(modes)
        rows, trial = np.isin(labels, chosen), w.copy()
        rows |= rows.sum() <= x.shape[1]
        trial[chosen] = _anneal(
            x[rows], y[rows], random_start(x[rows], y[rows], len(chosen), rng), stop
        )
        found = alternate(x, y, trial)
        failures, attempts = 0 if found[0] < 0.98 * cost else failures + 1, attempts + 1
        if found[0] < cost:
            cost, w, labels = found
    return w
