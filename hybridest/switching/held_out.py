"""How a switching model does on rows that it has not seen, beside one linear model."""

from dataclasses import replace

import numpy as np

from hybridest.arrays import Matrix
from hybridest.errors import require
from hybridest.regression.data import Regression, design
from hybridest.switching.arx import Arx
from hybridest.switching.fitted import SwitchingFit

Rows = tuple[Matrix, Matrix]
# A row this many epsilons from every mode is a glitch, whose square would drown all the others.
GLITCH = 100


def _single(fit: SwitchingFit, train: Rows) -> SwitchingFit:
    targets = train[1].reshape(len(train[1]), -1)
    data = Regression.of(design(train[0], fit.intercept), targets, 1, several=True)
    base, centred = data.centred
    planes = base + np.linalg.lstsq(data.white, centred.T)[0].T @ data.to_original.T
    return replace(fit, coefficients=planes.reshape(1, *fit.coefficients.shape[1:]), regions=None)


def held_out_errors(fit: SwitchingFit, arx: Arx, train: Rows, test: Rows) -> dict[str, float]:
    """Root mean square errors one step ahead. With a partition, also the fit of a free run:
    1 − ‖y − simulated‖ / ‖y − mean‖. Outputs are divided by the fit's scales."""
    single, (x, y) = _single(fit, train), test
    targets, scales = y.reshape(len(y), len(arx.outputs)), 1 if fit.scales is None else fit.scales
    complete = np.isfinite(x).all(1) & np.isfinite(targets).all(1)
    by_mode = fit.predict(x)
    misses = (targets[:, None] - np.atleast_3d(by_mode)) / scales
    glitches = complete & (np.linalg.norm(misses, axis=2).min(1) > GLITCH * (fit.epsilon or np.inf))
    glitches &= 2 * glitches.sum() < complete.sum()
    complete &= ~glitches
    require(complete.any(), "no complete rows are held out")

    def error(predictions: np.ndarray) -> float:
        """Of the nearest of each row's predictions."""
        each = predictions.reshape(len(y), -1, targets.shape[1])[complete]
        with np.errstate(over="ignore"):
            squares = np.sum(((targets[complete, None] - each) / scales) ** 2, 2)
            return float(np.sqrt(squares.min(1).mean()))

    errors = {
        "switching": error(fit.forecast(x, y)),
        "single": error(single.predict(x)),
        "best_mode": error(by_mode),
    }
    spread = error(np.broadcast_to(targets[complete].mean(0), targets.shape))
    if fit.regions is not None and spread:
        errors["free_run_fit"] = 1 - error(arx.free_run(fit, x)) / spread
        errors["single_free_run_fit"] = 1 - error(arx.free_run(single, x)) / spread
    return errors | ({"glitches": int(glitches.sum())} if glitches.any() else {})
