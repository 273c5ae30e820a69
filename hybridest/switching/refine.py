"""Improving a switching model on the data as given: any outputs, any offset, with or without ε."""

from collections.abc import Callable

import numpy as np

from hybridest.arrays import Matrix
from hybridest.regression.alternate import alternate
from hybridest.regression.data import Regression
from hybridest.regression.prove import Objective

MOST_ROUNDS = 100
# A fit through a few points is worth trying only while few points make a plane.
MOST_SEEDED_REGRESSORS, SEEDS, MOST_ROWS = 12, 150, 1500


def cost_of(data: Regression, w: Matrix, epsilon: float = np.inf) -> float:
    return float(np.minimum(data.squared_errors(w).min(0), epsilon**2).sum())


def refined(data: Regression, w: Matrix, epsilon: float = np.inf) -> Matrix:
    """Alternates labels and least squares, which cannot raise the cost but for rounding."""
    (base, centred), outputs = data.centred, data.outputs
    if outputs == 1:
        cost, v, _ = alternate(data.white, centred[0], (w - base) @ data.to_white.T, epsilon)
        quick = base + v @ data.to_original.T
        # Running sums will do unless the errors are far below the values.
        if cost > 1e-7 * (centred[0] @ centred[0]) and np.isfinite(quick).all():
            return quick
    w, labels = w.copy(), np.full(len(data.x), -2)
    for _ in range(MOST_ROUNDS):
        errors = data.errors(w).reshape(-1, outputs, len(labels))
        squared, before = (errors**2).sum(1), labels
        labels = np.where(squared.min(0) <= epsilon**2, squared.argmin(0), -1)
        for mode in np.unique(labels[labels >= 0]):
            own = labels == mode
            step = np.linalg.lstsq(data.white[own], errors[mode][:, own].T, rcond=1e-13)[0]
            w[mode * outputs : (mode + 1) * outputs] += (data.to_original @ step).T
        if (labels == before).all():
            break
    return w


def objective_for(data: Regression, epsilon: float = np.inf) -> Objective:
    plain = Objective(lambda w: cost_of(data, w, epsilon), lambda w: refined(data, w, epsilon))
    return plain if epsilon == np.inf else plain._replace(loss=2, epsilon=epsilon)


def _seeds(x: Matrix, targets: Matrix, need: Matrix, rng: np.random.Generator) -> Matrix:
    """Planes through a few points that are badly fitted: some picked at random, and some that are
    neighbours in x, which is the only way to meet a steep mode. By seed, output and regressor."""
    d, chance = x.shape[1], need / need.sum()
    picks = rng.choice(len(x), (SEEDS, d), p=chance)
    centres = x[picks[: SEEDS // 2, 0]]
    distance = (x**2).sum(1) - 2 * centres @ x.T
    near = np.argpartition(distance, min(3 * d, len(x)) - 1, axis=1)[:, : 3 * d]
    picks[: SEEDS // 2] = rng.permuted(near, axis=1)[:, :d]
    return (np.linalg.pinv(x[picks]) @ targets.T[picks]).swapaxes(1, 2)


def reseeded(
    data: Regression,
    w: Matrix,
    epsilon: float,
    rng: np.random.Generator,
    patience: int,
    stop: Callable[[], object],
) -> Matrix:
    """Swaps a mode for the seed that helps most, until `patience` tries in a row fail."""
    (base, centred), outputs, cost = data.centred, data.outputs, cost_of(data, w, epsilon)
    failures, modes = 0, len(w) // outputs
    for _ in range(20 * patience * (data.white.shape[1] <= MOST_SEEDED_REGRESSORS)):
        rows = rng.permutation(len(data.x))[:MOST_ROWS]
        x, targets = data.white[rows], centred[:, rows]
        squared = np.minimum(data.squared_errors(w)[:, rows], epsilon**2)
        if failures >= patience or stop() or not squared.min(0).any():
            break
        seeds = _seeds(x, targets, np.sqrt(squared.min(0)), rng)
        tried = ((targets - seeds @ x.T) ** 2).sum(1)
        rests = [np.delete(squared, mode, 0).min(0, initial=epsilon**2) for mode in range(modes)]
        totals = np.array([np.minimum(tried, rest).sum(1) for rest in rests])
        # The swap that looks best may not refine best, so a failure is followed by another mode's.
        mode = totals.min(1).argsort()[failures % modes]
        trial, planes = w.copy(), slice(mode * outputs, (mode + 1) * outputs)
        trial[planes] = base + seeds[totals[mode].argmin()] @ data.to_original.T
        trial = refined(data, trial, epsilon)
        found = cost_of(data, trial, epsilon)
        failures = 0 if found < 0.995 * cost else failures + 1
        cost, w = (found, trial) if found < cost else (cost, w)
    return w
