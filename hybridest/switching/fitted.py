"""A fitted switching model, and what it predicts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hybridest.arrays import Ints, Matrix, Vector
from hybridest.errors import InputError
from hybridest.regression.data import as_numbers, design_for
from hybridest.robust.losses import SLACK
from hybridest.search.certificate import Certificate
from hybridest.switching import sequence

Numbers = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class SwitchingFit(Certificate):
    """`cost` is Σ minⱼ (y − wⱼ·x)²; with an `epsilon`, each term is capped at its square. With
    `regions`, j is the region's mode. Several outputs' squares are added, each over its scale's."""

    coefficients: Numbers
    """A row for each mode, the intercept last. With several outputs: by mode, then output."""
    labels: Ints
    """Each row's mode; -1 for an outlier or an incomplete row."""
    box: Matrix | None
    """[low, high] for each coefficient: where the lower bound holds. ±1e300 means everywhere."""
    epsilon: float | None
    steps: list[Certificate]
    """With only an `epsilon`: the proof for each model as it was taken from the points left."""
    noise: Numbers
    """Each mode's root mean square error; with several outputs, in each."""
    transitions: Matrix
    """The chance of each mode after each, counted from the labels."""
    intercept: bool
    notes: list[str]
    regions: Matrix | None = None
    """With a partition: the mode is the row with the largest product with the regressors."""
    domain: Matrix | None = None
    """With a partition: each regressor's mean and deviation in the data."""
    scales: Vector | None = None
    """What each output's errors were divided by, if anything."""

    def predict(self, x: ArrayLike) -> Numbers:
        """What each mode predicts: a row a point, a column a mode, and then by output."""
        regressors = design_for(self.coefficients, x, self.intercept)
        return np.tensordot(regressors, self.coefficients, (1, -1))

    def region(self, x: ArrayLike) -> Ints:
        """The mode that applies at each point, or -1 if it is incomplete. Needs a partition."""
        if self.regions is None:
            raise InputError("the fit has no regions. Fit it with partition=True.")
        scores = design_for(self.regions, x, self.intercept) @ self.regions.T
        return np.where(np.isfinite(scores).all(1), scores.argmax(1), -1)

    def _by_output(self, x: ArrayLike, y: ArrayLike) -> tuple[Numbers, Matrix]:
        predictions, targets = np.atleast_3d(self.predict(x)), as_numbers("y", y, 2)
        if targets.shape != predictions.shape[::2]:
            raise InputError(f"y has shape {targets.shape}, not {predictions.shape[::2]}")
        return predictions, targets

    def classify(self, x: ArrayLike, y: ArrayLike) -> Ints:
        """The mode that fits each point best, or -1."""
        predictions, targets = self._by_output(x, y)
        scales = 1 if self.scales is None else self.scales
        errors = np.linalg.norm((targets[:, None] - predictions) / scales, axis=2)
        return np.where(
            errors.min(1) <= (self.epsilon or 1e300) * (1 + SLACK), errors.argmin(1), -1
        )

    def forecast(self, x: ArrayLike, y: ArrayLike) -> Numbers:
        """Predicts each y one step ahead, in its region's mode or one judged from earlier rows."""
        predictions, targets = self._by_output(x, y)
        if self.regions is None:
            noise = self.noise.reshape(predictions.shape[1:])
            ahead = sequence.forecast(predictions, targets, noise, self.transitions)
        else:
            ahead = predictions[np.arange(len(targets)), self.region(x)]
        return ahead if self.coefficients.ndim == 3 else ahead[:, 0]
