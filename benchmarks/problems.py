"""Test problems that the papers share, and their measure of error."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def nmse(truth: np.ndarray, found: np.ndarray) -> float:
    """Σ‖θ − w‖²/‖θ‖² under the best pairing; a mode that was not found counts 1."""
    errors = ((truth[:, None] - found) ** 2).sum(2) / (truth**2).sum(1)[:, None]
    return float(errors[linear_sum_assignment(errors)].sum() + max(len(truth) - len(found), 0))


def switched_arx(
    truth: np.ndarray, na: int, inputs: int, points: int, noise: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Regressors (past outputs, then present and past inputs) and outputs, in random modes."""
    rng, width = np.random.default_rng(seed), truth.shape[1] - na
    drive = rng.standard_normal((points + width // inputs, inputs))
    x, y = np.zeros((points, truth.shape[1])), np.zeros(points + na)
    for k, mode in enumerate(rng.integers(len(truth), size=points)):
        x[k] = np.r_[y[k : k + na][::-1], drive[k : k + width // inputs][::-1].ravel()]
        y[k + na] = truth[mode] @ x[k] + noise * rng.standard_normal()
    return x, y[na:]
