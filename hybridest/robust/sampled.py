"""Robust regression by sampling lines of the arrangement, and local refinement."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.regression.alternate import alternate
from hybridest.regression.data import Regression
from hybridest.regression.prove import Objective
from hybridest.robust.losses import SaturatedLoss
from hybridest.robust.sweep import COUNT, new_sweep, sweep_sample

BATCHES = 6
MOST_POINTS = 2000


def _towards_least_squares(x: Matrix, y: Vector, w: Vector, loss: SaturatedLoss) -> Vector:
    """The count of inliers is the same all over a cell. Moves to where they fit best within it."""
    inliers = np.abs(y - x @ w) <= loss.reach
    if not inliers.any():
        return w
    errors = (y - x @ w)[inliers]
    step = np.linalg.lstsq(x[inliers], errors)[0]
    change = x[inliers] @ step
    room = (loss.epsilon + np.sign(change) * errors) / np.maximum(np.abs(change), 1e-300)
    return w + step * np.clip(0.99 * room.min(), 0, 1)


def _reweighted(x: Matrix, y: Vector, w: Vector, loss: SaturatedLoss) -> Vector:
    """Least absolute errors on the inliers."""
    for _ in range(15):
        errors = y - x @ w
        weight = (np.abs(errors) <= loss.reach) / np.sqrt(
            np.maximum(np.abs(errors), 1e-6 * loss.epsilon)
        )
        w = w + np.linalg.lstsq(x * weight[:, None], errors * weight)[0]
    return w


def refine(x: Matrix, y: Vector, w: Vector, loss: SaturatedLoss) -> Vector:
    """A model no worse than w. x should be well scaled."""
    fitted = w + alternate(x, y - x @ w, np.zeros((1, len(w))), loss.reach)[1][0]
    options = [fitted, w]
    if loss.power == 0:
        options.insert(1, _towards_least_squares(x, y, w, loss))
    elif loss.power == 1:
        options.append(_reweighted(x, y, w, loss))
    return min(options, key=lambda one: loss.total(y - x @ one))


def objective_for(data: Regression, loss: SaturatedLoss) -> Objective:
    def improve(w: Matrix) -> Matrix:
        step = refine(data.white, data.errors(w)[0], np.zeros(data.white.shape[1]), loss)
        return w + data.to_original @ step

    return Objective(
        lambda w: loss.total(data.errors(w)[0]), improve, loss.power, loss.epsilon, loss.slack
    )


def sampled_fit(
    data: Regression, loss: SaturatedLoss, rng: np.random.Generator, samples: int = 600
) -> Matrix:
    """A line needs one inlier fewer than a RANSAC sample does, and its sweep finds the last."""
    x, (base, (y,)) = data.white, data.centred
    rows = rng.permutation(len(y))[:MOST_POINTS]
    sweep = new_sweep(
        x[rows],
        y[rows] - loss.epsilon,
        y[rows] + loss.epsilon,
        COUNT,
        loss.epsilon,
        np.c_[x, y][rows],
    )
    starts = [sweep_sample(sweep, -(-samples // BATCHES), len(rows), rng) for _ in range(BATCHES)]
    fits = [
        refine(x, y, w, loss)
        for w in [np.linalg.lstsq(x, y)[0].astype(float), *starts]
        if w is not None
    ]
    return base + data.to_original @ min(fits, key=lambda w: loss.total(y - x @ w))
