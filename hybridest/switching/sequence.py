"""Modes in time: labels that dwell, and predictions that do not look at what they predict."""

import numpy as np

from hybridest.arrays import Array3, IntMatrix, Ints, Matrix
from hybridest.native.kernels import entry


@entry
def _viterbi(cost: Matrix, penalty: float, came_from: IntMatrix, labels: Ints) -> None:
    """Accumulates in `cost`, which is by point and then mode."""
    points, modes = cost.shape
    cheapest = 0
    for i in range(points):
        for mode in range(modes if i else 0):
            stays = cost[i - 1, mode] <= cost[i - 1, cheapest] + penalty
            came_from[i, mode] = mode if stays else cheapest
            cost[i, mode] += cost[i - 1, mode] if stays else cost[i - 1, cheapest] + penalty
        for mode in range(modes):
            cheapest = mode if cost[i, mode] < cost[i, cheapest] else cheapest
    for i in range(points - 1, -1, -1):
        labels[i] = cheapest
        cheapest = came_from[i, cheapest]


def dwelling_labels(squared: Matrix, variance: float, dwell: float) -> Ints:
    """The likeliest labels if a mode lasts `dwell` samples on average. `squared` is by mode."""
    cost, labels = (
        np.ascontiguousarray(squared.T / (2 * variance + 1e-300)),
        np.zeros(squared.shape[1], np.int64),
    )
    penalty = np.log(max((dwell - 1) * (len(squared) - 1), 1))
    _viterbi(
        np.minimum(cost, 50 + 4 * penalty + cost.min(1, keepdims=True))
        - cost.min(1, keepdims=True),
        float(penalty),
        np.zeros(cost.shape, np.int64),
        labels,
    )
    return labels


def transition_matrix(labels: Ints, modes: int) -> Matrix:
    counts, known = np.full((modes, modes), 0.5), (labels[:-1] >= 0) & (labels[1:] >= 0)
    np.add.at(counts, (labels[:-1][known], labels[1:][known]), 1)
    return counts / counts.sum(1, keepdims=True)


@entry
def _forward(likelihood: Matrix, transitions: Matrix, ahead: Matrix) -> None:
    points, modes = likelihood.shape
    for i in range(1, points):
        total = 0.0
        for mode in range(modes):
            ahead[i, mode] = 0.0
            for before in range(modes):
                ahead[i, mode] += (
                    ahead[i - 1, before] * likelihood[i - 1, before] * transitions[before, mode]
                )
            total += ahead[i, mode]
        for mode in range(modes):
            ahead[i, mode] /= total


def forecast(predictions: Array3, y: Matrix, noise: Matrix, transitions: Matrix) -> Matrix:
    """Each y from its regressors and the rows before it, by a hidden Markov filter. The last axis
    is the output."""
    logs = np.nan_to_num(-(((y[:, None] - predictions) / noise) ** 2) / 2 - np.log(noise)).sum(2)
    ahead = np.full(logs.shape, 1 / logs.shape[1])
    _forward(np.ascontiguousarray(np.exp(logs - logs.max(1, keepdims=True))), transitions, ahead)
    return (ahead[..., None] * predictions).sum(1)
