"""Checked regression data, and coordinates in which it is well conditioned."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import InputError, require

Element = TypeVar("Element", bound=np.generic)


def as_numbers(name: str, values: ArrayLike, dimensions: int) -> NDArray[np.float64]:
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}") from None
    array = array[:, None] if array.ndim == 1 < dimensions else array
    require(array.ndim == dimensions, f"{name} must have {dimensions} dimensions, not {array.ndim}")
    require(not (np.abs(array[np.isfinite(array)]) > 1e100).any(), f"{name} has values past 1e100")
    return array


def design(x: ArrayLike, intercept: bool) -> Matrix:
    matrix = as_numbers("x", x, 2)
    return np.c_[matrix, np.ones(len(matrix))] if intercept else matrix


def whitening(x: Matrix) -> tuple[Matrix, Matrix]:
    """T and its left inverse, such that x T has uncorrelated columns of unit size. Directions in
    which x does not vary are left out."""
    scale = np.sqrt(np.mean(x**2, 0))
    scale[scale == 0] = 1
    triangle = np.linalg.qr(x / scale, mode="r") / np.sqrt(len(x))
    _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
    kept = sizes > 1e-11 * sizes[0]
    # At full rank, turn back towards the columns: that keeps an aligned box tight.
    turn = directions if kept.sum() == x.shape[1] else np.eye(kept.sum())
    forward = (directions[kept].T / sizes[kept]) @ turn / scale[:, None]
    return forward, turn.T @ (directions[kept] * sizes[kept, None]) * scale


@dataclass(frozen=True)
class Regression:
    """The complete rows. `white` is x in whitened coordinates v, where w = to_original v."""

    x: Matrix
    y: Vector
    used: Flags
    white: Matrix
    to_original: Matrix
    to_white: Matrix
    notes: tuple[str, ...]

    @classmethod
    def of(cls, x: Matrix, y: ArrayLike, modes: int = 1) -> "Regression":
        targets = as_numbers("y", y, 1)
        require(len(x) == len(targets), f"x has {len(x)} rows and y has {len(targets)}")
        require(x.shape[1], "there are no regressors")
        used = np.isfinite(x).all(1) & np.isfinite(targets)
        needed = modes * x.shape[1]
        require(
            used.sum() >= needed,
            f"{used.sum()} complete rows are too few for {needed} coefficients",
        )
        x, targets = np.ascontiguousarray(x[used]), targets[used]
        require(x.any(), "every regressor is zero throughout")
        forward, back = whitening(x)
        notes = [f"{np.sum(~used)} rows are incomplete, and were left out"] * (not used.all())
        if forward.shape[1] < x.shape[1]:
            notes.append(
                "some regressors are constant or collinear, so other coefficients "
                "predict just the same"
            )
        return cls(x, targets, used, x @ forward, forward, back, tuple(notes))

    def spread(self, values: NDArray[Element], missing: int) -> NDArray[Element]:
        """Values for the complete rows, as values for all rows."""
        full = np.full(len(self.used), missing)
        full[self.used] = values
        return full


def design_for(coefficients: Matrix, x: ArrayLike, intercept: bool) -> Matrix:
    """The regressors of new data, for a model that is already fitted."""
    regressors = design(x, intercept)
    require(
        regressors.shape[1] == coefficients.shape[1], "x does not have the columns that were fitted"
    )
    return regressors
