"""Where each mode applies: linear regions of the regressors, fitted jointly with the modes.

It is a mixture of experts, fitted by expectation-maximisation (Jacobs, Jordan, Nowlan and Hinton,
1991). A mode's chance at x is softmax(regions·x), and its region is where that is the largest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Array3, Ints, Matrix, Vector
from hybridest.regression.data import Regression

STARTS, TRIAL_ROUNDS, MOST_ROUNDS, MOST_ROWS = 8, 25, 300, 10_000
SHARPENING_ROUNDS = 30
# A Gaussian prior on the regions' whitened weights keeps them finite if modes separate cleanly.
GATE_PRIOR = 1e-4


class Mixture(NamedTuple):
    planes: Array3  # by mode, output and whitened regressor
    gates: Matrix
    share: Matrix  # by mode and point
    likelihood: float


def _log_softmax(scores: Matrix) -> Matrix:
    scores = scores - scores.max(0)
    return scores - np.log(np.exp(scores).sum(0))


def _improve_gates(x: Matrix, share: Matrix, gates: Matrix, prior: float = GATE_PRIOR) -> Matrix:
    """One Newton step of multinomial logistic regression, halved until it gains."""

    def value(gates: Matrix) -> float:
        return float(np.vdot(share, _log_softmax(gates @ x.T)) - prior * np.sum(gates**2) / 2)

    (modes, d), chance, total = gates.shape, np.exp(_log_softmax(gates @ x.T)), share.sum(0)
    gradient = (share - total * chance) @ x - prior * gates
    weighted = (chance.T[:, :, None] * x[:, None]).reshape(len(x), -1)
    curvature = prior * np.eye(modes * d) - (weighted.T * total) @ weighted
    for k in range(modes):
        curvature[k * d : (k + 1) * d, k * d : (k + 1) * d] += (x.T * total * chance[k]) @ x
    step, before = np.linalg.lstsq(curvature, gradient.ravel())[0].reshape(modes, d), value(gates)
    return next((g for k in range(12) if value(g := gates + step / 2**k) >= before), gates)


def _climb(x: Matrix, targets: Matrix, start: Mixture, epsilon: float, rounds: int) -> Mixture:
    planes, gates, share, before = start
    floor = 1e-20 * np.median(np.abs(targets), 1)[:, None] ** 2 + 1e-280
    for _ in range(rounds):
        roots = np.sqrt(share)[..., None]
        planes = np.array([np.linalg.lstsq(x * root, targets.T * root)[0].T for root in roots])
        squared = (targets - planes @ x.T) ** 2
        variance = (squared * share[:, None]).sum(2, keepdims=True) / (roots**2).sum(1)[
            ..., None
        ].clip(1e-300)
        # A mode that collapses on a few points would otherwise have an endless likelihood.
        variance = np.maximum(variance, 1e-3 * np.average(variance, 0, share.sum(1)) + floor)
        gates = _improve_gates(x, share, gates)
        logs = _log_softmax(gates @ x.T) - (squared / variance + np.log(variance)).sum(1) / 2
        share, inside = np.exp(_log_softmax(logs)), squared.sum(1).min(0) <= epsilon**2
        fits = logs.max(0) + np.log(np.exp(logs - logs.max(0)).sum(0))
        at_edge = -(epsilon**2 / variance.sum(1).max() + np.log(variance).sum(1).max()) / 2
        likelihood, share = float(np.where(inside, fits, at_edge).sum()), share * inside
        if not share.any() or abs(likelihood - before) < 1e-5 * len(x):
            break
        before = likelihood
    return Mixture(planes, gates, share if share.any() else start.share, likelihood)


def _sharpened(x: Matrix, targets: Matrix, soft: Mixture, epsilon: float) -> Mixture:
    """Where modes are told apart clearly, a few misplaced points bend or blur the mixture's gates,
    but the regions that are used are sharp. The mixture stays unless those do far better."""
    modes, points = np.arange(len(soft.gates))[:, None], np.arange(len(x))

    def losses(planes: Array3) -> Matrix:
        return np.minimum(((targets - planes @ x.T) ** 2).sum(1), epsilon**2)

    def cost(one: Mixture) -> float:
        return float(losses(one.planes)[(one.gates @ x.T).argmax(0), points].sum())

    loss, found = losses(soft.planes), []
    labels, ranked = loss.argmin(0), np.sort(loss, 0)
    regret = ranked[min(1, len(loss) - 1)] - ranked[0]
    share = (labels == modes) * regret / (regret + 10 * np.median(ranked[0]) + 1e-300)
    for misplaced in 0.0, 0.03:
        gates = soft.gates
        for _ in range(SHARPENING_ROUNDS):
            own = np.exp(_log_softmax(gates @ x.T))[labels, points] + 1e-300
            gates = _improve_gates(x, share * own / (own + misplaced), gates, GATE_PRIOR**2)
        planes, region = soft.planes.copy(), (gates @ x.T).argmax(0)
        for mode, inside in enumerate((region == modes) & (loss < epsilon**2)):
            if inside.sum() >= x.shape[1]:
                planes[mode] = np.linalg.lstsq(x[inside], targets.T[inside])[0].T
        found.append(soft._replace(planes=planes, gates=gates))
    sharp = min(found, key=cost)
    return sharp if cost(sharp) < 0.8 * cost(soft) else soft


def _split_at_random(x: Matrix, modes: int, rng: np.random.Generator) -> Ints:
    """Equal slices along a direction, which may be one regressor's."""
    direction = rng.standard_normal(x.shape[1])
    along: Vector = x @ (
        direction if rng.random() < 0.5 else np.abs(direction) == np.abs(direction).max()
    )
    return np.argsort(np.argsort(along, kind="stable")) * modes // len(x)


def fit_partition(
    data: Regression,
    w: Matrix,
    epsilon: float,
    rng: np.random.Generator,
    stop: Callable[[], object],
) -> tuple[Matrix, Matrix]:
    """The coefficients and the regions, from a switching fit `w` and from random regions."""
    (base, centred), modes = data.centred, len(w) // data.outputs
    rows, squared = np.sort(rng.permutation(len(data.x))[:MOST_ROWS]), data.squared_errors(w)
    x, targets, inside = data.white[rows], centred[:, rows], squared.min(0)[rows] <= epsilon**2
    found = []
    for attempt in range(STARTS):
        labels = _split_at_random(x, modes, rng) if attempt else squared.argmin(0)[rows]
        share = (labels == np.arange(modes)[:, None]) * (inside | ~inside.any()) * 1.0
        start = Mixture(np.zeros((0, 0, 0)), np.zeros((modes, x.shape[1])), share, -np.inf)
        found.append(_climb(x, targets, start, epsilon, TRIAL_ROUNDS))
        if stop():
            break
    best = _climb(x, targets, max(found, key=lambda one: one.likelihood), epsilon, MOST_ROUNDS)
    best = _sharpened(x, targets, best, epsilon)
    planes = base + best.planes @ data.to_original.T
    return planes.reshape(w.shape), (best.gates - best.gates.mean(0)) @ data.to_original.T
