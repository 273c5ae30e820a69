"""Choosing and running a local method."""

import numpy as np

from hybridest.arrays import Matrix
from hybridest.regression.data import Regression
from hybridest.search.driver import Clock
from hybridest.switching import local
from hybridest.switching.refine import cost_of, refined, reseeded

QUICK_PROOF = 12  # coefficients


def _from_one_output(data: Regression, output: int, v: Matrix) -> Matrix:
    """Every output's planes, by least squares on the labels that one output's give."""
    base, centred = data.centred
    labels = np.abs(centred[output] - v @ data.white.T).argmin(0)
    owns = [labels == mode for mode in range(len(v))]
    planes = [np.linalg.lstsq(data.white[own], centred.T[own])[0].T for own in owns]
    return (base + np.array(planes) @ data.to_original.T).reshape(-1, base.shape[1])


def local_fit(
    data: Regression,
    modes: int,
    epsilon: float,
    method: str,
    ridge: float,
    restarts: int | None,
    unbounded: bool,
    clock: Clock,
    rng: np.random.Generator,
) -> Matrix:
    (base, centred), x, stop = data.centred, data.white, clock.is_out_of_time
    if method == "dca":
        starts = (local.random_start(x, centred[0], modes, rng) for _ in range(restarts or 10))
        shift, y = (0 * base, data.y) if ridge else (base, centred[0])
        fits = (
            shift
            + local.dc_algorithm(data.x, y, base - shift + v @ data.to_original.T, ridge, stop)
            for v in starts
        )
        return min(fits, key=lambda w: cost_of(data, w) + ridge * np.sum(w**2))
    if method == "klinreg":
        return (
            base
            + local.klinreg(x, centred[0], modes, rng, restarts or 20, stop) @ data.to_original.T
        )
    quick = method == "global" and modes * x.shape[1] <= QUICK_PROOF
    patience, found = restarts or (1 if quick else 6), []
    for output, y in enumerate(centred):
        if epsilon < np.inf:  # glitches would take modes for themselves
            y = y.clip(
                *np.quantile(y, [0.05, 0.95])
                + np.ptp(np.quantile(y, [0.05, 0.95])) * np.array([-1, 1])
            )
        v = local.local_search(x, y, modes, rng, patience, stop)
        w = (
            base + v @ data.to_original.T
            if data.outputs == 1
            else _from_one_output(data, output, v)
        )
        found.append(refined(data, w, epsilon))
    best = min(found, key=lambda w: cost_of(data, w, epsilon)) if len(found) > 1 else found[0]
    if not unbounded or (modes == 1 and epsilon == np.inf):
        return best
    hard = epsilon < np.inf or data.outputs > 1
    return reseeded(data, best, epsilon, rng, patience * (4 if hard else 1), stop)
