"""Checked regression data, and coordinates in which it is well conditioned."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import require
from hybridest.regression.residuals import ROUNDING, residuals
from hybridest.times import to_numbers

Element = TypeVar("Element", bound=np.generic)
# Regressors that agree to this share of their spread count as collinear.
COLLINEAR = 1e-11
# Centres and scales need only be roughly right, so they are taken from about this many rows.
SAMPLE_ROWS = 256


def as_numbers(name: str, values: ArrayLike, dimensions: int) -> NDArray[np.float64]:
    """Dates become seconds since 1970, and durations seconds."""
    if getattr(values, "ndim", 0) == 2 and hasattr(values, "items"):  # a data frame's types differ
        values = np.column_stack([to_numbers(name, column) for _, column in values.items()])
    array = to_numbers(name, values)
    array = array[:, None] if array.ndim == 1 < dimensions else array
    require(array.ndim == dimensions, f"{name} must have {dimensions} dimensions, not {array.ndim}")
    sizes = np.abs(array)
    require(not ((sizes > 1e100) & (sizes < np.inf)).any(), f"{name} has values past 1e100")
    return array


def design(x: ArrayLike, intercept: bool) -> Matrix:
    matrix = as_numbers("x", x, 2)
    return np.c_[matrix, np.ones(len(matrix))] if intercept else matrix


def quantile(values: Matrix, share: float) -> Vector:
    """Roughly, down the first axis."""
    sample = np.sort(values[:: len(values) // SAMPLE_ROWS + 1], 0)
    return sample[int(share * (len(sample) - 1))]


def constant_column(x: Matrix) -> int | None:
    alike = np.flatnonzero((x[0] != 0) & (x[0] == x[-1]))
    return next((int(k) for k in alike if (x[:, k] == x[0, k]).all()), None)


def _whiten(x: Matrix) -> tuple[Matrix, Matrix]:
    sizes = np.abs(x)
    scale, largest = quantile(sizes, 0.75), sizes.max(0)
    scale = np.where(scale > 0, scale, np.where(largest > 0, largest, 1))
    scaled = x / scale
    if (largest > 10 * scale).any():  # one wild row must not squash the rest together
        scaled /= np.maximum(np.abs(scaled).max(1, keepdims=True) / 10, 1)
    triangle = np.linalg.qr(scaled, mode="r") / np.sqrt(len(x))
    _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = sizes > COLLINEAR * sizes[0]
    # At full rank, turn back towards the columns: that keeps an aligned box tight.
    turn = directions if kept.sum() == x.shape[1] else np.eye(kept.sum())
    forward = (directions[kept].T / sizes[kept]) @ turn / scale[:, None]
    return forward, turn.T @ (directions[kept] * sizes[kept, None]) * scale


def _whiten_about_the_centre(x: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    constant, shift = constant_column(x), np.zeros((x.shape[1], x.shape[1]))
    if constant is not None:
        centre = quantile(x, 0.5)
        centre[constant] = 0
        x, shift[constant] = x - centre, centre / x[0, constant]
    forward, back = _whiten(x)
    return x @ forward, forward - shift @ forward, back + back @ shift


def whitening(x: Matrix) -> tuple[Matrix, Matrix]:
    """T and its left inverse, such that x T has uncorrelated columns of unit size. Directions in
    which x does not vary are left out."""
    return _whiten_about_the_centre(x)[1:]


@dataclass(frozen=True)
class Regression:
    """The complete rows. `white` is x in whitened coordinates v, where w = to_original v.

    Coefficients have a row for each mode and, within it, for each output.
    """

    x: Matrix
    targets: Matrix  # a row for each output
    used: Flags
    white: Matrix
    to_original: Matrix
    to_white: Matrix
    notes: tuple[str, ...]

    @classmethod
    def of(cls, x: Matrix, y: ArrayLike, modes: int = 1, several: bool = False) -> "Regression":
        """With `several`, y may have a column for each of several outputs."""
        targets = as_numbers("y", y, 2) if several else as_numbers("y", y, 1)[:, None]
        require(len(x) == len(targets), f"x has {len(x)} rows and y has {len(targets)}")
        require(x.shape[1], "there are no regressors")
        require(targets.shape[1], "y has no columns")
        used: Flags = np.ones(len(x), bool)
        if not np.isfinite(x.sum() + targets.sum()):
            used = np.asarray(np.isfinite(np.c_[x, targets]).all(1))
            x, targets = x[used], targets[used]
        needed = modes * x.shape[1]
        require(len(x) >= needed, f"{len(x)} complete rows are too few for {needed} coefficients")
        require(x.any(), "every regressor is zero throughout")
        x = np.ascontiguousarray(x)
        white, forward, back = _whiten_about_the_centre(x)
        notes = [f"{np.sum(~used)} rows are incomplete, and were left out"] * (not used.all())
        if forward.shape[1] < x.shape[1]:
            notes.append(
                "some regressors are constant or collinear, so other coefficients "
                "predict just the same"
            )
        return cls(x, np.ascontiguousarray(targets.T), used, white, forward, back, tuple(notes))

    @property
    def y(self) -> Vector:
        return self.targets[0]

    @property
    def outputs(self) -> int:
        return len(self.targets)

    @cached_property
    def columns(self) -> Matrix:
        return np.ascontiguousarray(self.x.T)

    def exact_white(self) -> Matrix:
        """x to_original, right to its last digit, as a proof needs it. A row for each column."""
        return residuals(self.columns, np.zeros((1, len(self.x))), -self.to_original.T)

    def errors(self, w: Matrix) -> Matrix:
        """By row of w, then point."""
        return residuals(self.columns, self.targets, w)

    def squared_errors(self, w: Matrix) -> Matrix:
        """By mode, then point; summed over the outputs."""
        squared = self.errors(w) ** 2
        return (
            squared if self.outputs == 1 else squared.reshape(-1, self.outputs, len(self.x)).sum(1)
        )

    @cached_property
    def centred(self) -> tuple[Matrix, Matrix]:
        """A model that takes out any large offset or trend that the rows share, and its errors."""
        base, errors = np.zeros((self.outputs, self.x.shape[1])), self.targets
        few, constant = slice(None, None, len(self.x) // SAMPLE_ROWS + 1), constant_column(self.x)
        if constant is not None:
            base[:, constant] = quantile(self.targets.T, 0.5) / self.x[0, constant]
            errors = self.errors(base)
        trend = np.linalg.lstsq(self.white[few], errors.T[few])[0]
        left = np.abs(errors.T[few] - self.white[few] @ trend)
        helps = quantile(left, 0.5) < quantile(np.abs(errors.T[few]), 0.5) / 100
        if helps.any():
            base = base + (self.to_original @ (trend * helps)).T
            errors = self.errors(base)
        return base, errors

    def rounding(self, w: Matrix, labels: NDArray[np.intp]) -> Vector:
        """By point: the error that rounding its numbers and its mode's coefficients can leave."""
        terms = (np.abs(w) @ np.abs(self.columns)).reshape(-1, self.outputs, len(self.x)).sum(1)
        return 4 * ROUNDING * (np.abs(self.targets).sum(0) + terms[labels, np.arange(len(labels))])

    def spread(self, values: NDArray[Element], missing: int) -> NDArray[Element]:
        """Values for the complete rows, as values for all rows."""
        full = np.full(len(self.used), missing, values.dtype)
        full[self.used] = values
        return full


def design_for(coefficients: Matrix, x: ArrayLike, intercept: bool) -> Matrix:
    """The regressors of new data, for a model that is already fitted."""
    regressors = design(x, intercept)
    require(
        regressors.shape[1] == coefficients.shape[-1],
        "x does not have the columns that were fitted",
    )
    return regressors
