"""Switching linear regression: y = wⱼ·x, with the mode j unknown at every point."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridest import limits as sizes
from hybridest.arrays import Ints, Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.alternate import alternate, compile_alternation, squared_errors
from hybridest.regression.data import Regression, as_numbers, design, design_for
from hybridest.regression.prove import Objective, check_box, compile_search, prove
from hybridest.robust.fit import compile_fit, suggest_epsilon
from hybridest.robust.losses import SaturatedLoss
from hybridest.search.certificate import NOT_SEARCHED, Certificate, SearchLimits
from hybridest.search.driver import Clock
from hybridest.switching import local, sequence
from hybridest.switching.extract import extract_modes

METHODS = ("global", "local", "klinreg", "dca")


@dataclass(frozen=True, kw_only=True)
class SwitchingFit(Certificate):
    """`cost` is Σ minⱼ (y − wⱼ·x)²; with an `epsilon`, each term is capped at its square."""

    coefficients: Matrix
    """A row for each mode, the intercept last."""
    labels: Ints
    """Each row's mode; -1 for an outlier or an incomplete row."""
    box: Matrix | None
    """[low, high] for each coefficient: where the lower bound holds."""
    epsilon: float | None
    steps: list[Certificate]
    """With an `epsilon`: the proof for each model as it was extracted from the points then left."""
    noise: Vector
    """Each mode's root mean square error."""
    transitions: Matrix
    """The chance of each mode after each, counted from the labels."""
    intercept: bool
    notes: list[str]

    def predict(self, x: ArrayLike) -> Matrix:
        """What each mode predicts: a row a point, a column a mode."""
        regressors = design_for(self.coefficients, x, self.intercept)
        return regressors @ self.coefficients.T

    def classify(self, x: ArrayLike, y: ArrayLike) -> Ints:
        """The mode that fits each point best, or -1."""
        errors = np.abs(as_numbers("y", y, 1)[:, None] - self.predict(x))
        return np.where(
            errors.min(1) <= (self.epsilon or 1e300) * (1 + 1e-10), errors.argmin(1), -1
        )

    def forecast(self, x: ArrayLike, y: ArrayLike) -> Vector:
        """Predicts each y one step ahead: the mode is judged from earlier rows only."""
        return sequence.forecast(
            self.predict(x), as_numbers("y", y, 1), self.noise, self.transitions
        )


def identify(
    x: ArrayLike,
    y: ArrayLike,
    modes: int | None = None,
    *,
    epsilon: float | None = None,
    intercept: bool = False,
    method: Literal["global", "local", "klinreg", "dca"] = "global",
    loss: int = 2,
    box: float | None = None,
    ridge: float = 0.0,
    restarts: int | None = None,
    dwell: float | None = None,
    limits: SearchLimits | None = None,
    seed: int = 0,
) -> SwitchingFit:
    """Fits a number of `modes`; or as many as it takes to be within `epsilon` of all but outliers.

    With neither, an epsilon is suggested from the data. `loss` is that of the extraction, `ridge`
    the DC algorithm's γ, and `dwell` the mean samples in a mode, to keep labels from flickering.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    require(modes is None or epsilon is None, "give the number of modes or epsilon, not both")
    require(
        modes is None or modes in range(1, sizes.MODES + 1),
        f"modes must be from 1 to {sizes.MODES}",
    )
    require(
        modes or method in ("global", "local"), f"the {method} method needs the number of modes"
    )
    require(
        0 <= ridge < np.inf and (method == "dca" or not ridge),
        "ridge is for the dca method, and is not negative",
    )
    require(box is None or method == "global", "a box is for the global method")
    require(
        (dwell is None or dwell >= 1) and (restarts is None or restarts >= 1),
        "dwell and restarts must be at least 1",
    )
    check_box(box)
    data, rng = Regression.of(design(x, intercept), y, modes or 1), np.random.default_rng(seed)
    compile_alternation()
    if modes is None:
        compile_fit()
    elif method == "global":
        compile_search()
    clock, notes, steps, region = (
        Clock(limits or SearchLimits()),
        list(data.notes),
        list[Certificate](),
        None,
    )
    if modes is None:
        if epsilon is None:
            epsilon = suggest_epsilon(data.x, data.y, seed=seed)
            notes.append(f"epsilon = {epsilon:.4g} was suggested by the data")
        saturated = SaturatedLoss.of(data.y, epsilon, loss)
        w, certificate, region, steps = extract_modes(
            data, saturated, method == "global", box, clock, rng
        )
    else:
        w = _local_fit(data, modes, method, ridge, restarts, clock, rng)
        certificate = clock.certify(
            _cost(data, w),
            0.0,
            clock.reason_to_stop() or NOT_SEARCHED,
            1e-26 * float(data.y @ data.y),
        )
        if method == "global":
            objective = Objective(lambda w: _cost(data, w), lambda w: _refined(data, w))
            w, certificate, region, more = prove(data, objective, w, box, clock)
            notes += more
        w = w[np.lexsort(w.T[::-1])]
    labels, noise = _label(data, w, epsilon, dwell)
    for mode in np.flatnonzero(
        np.bincount(labels + 1, minlength=len(w) + 1)[1:] <= data.white.shape[1]
    ):
        notes.append(
            f"mode {mode} has too few points to determine its coefficients: try fewer modes"
        )
    labels = data.spread(labels, -1)
    return SwitchingFit(
        **vars(certificate),
        coefficients=w,
        labels=labels,
        box=region,
        epsilon=epsilon,
        steps=steps,
        noise=noise,
        transitions=sequence.transition_matrix(labels, len(w)),
        intercept=intercept,
        notes=notes,
    )


def _cost(data: Regression, w: Matrix) -> float:
    return float(squared_errors(data.x, data.y, w).min(0).sum())


def _refined(data: Regression, w: Matrix) -> Matrix:
    centre = w.mean(0)
    return (
        centre
        + alternate(data.white, data.y - data.x @ centre, (w - centre) @ data.to_white.T)[1]
        @ data.to_original.T
    )


def _local_fit(
    data: Regression,
    modes: int,
    method: str,
    ridge: float,
    restarts: int | None,
    clock: Clock,
    rng: np.random.Generator,
) -> Matrix:
    x, y = data.white, data.y

    def stop() -> bool:
        return clock.limits.time_limit is not None and clock.seconds >= clock.limits.time_limit

    if method == "dca":
        starts = (
            local.random_start(x, y, modes, rng) @ data.to_original.T for _ in range(restarts or 10)
        )
        fits = (local.dc_algorithm(data.x, y, start, ridge, stop) for start in starts)
        return min(fits, key=lambda w: _cost(data, w) + ridge * np.sum(w**2))
    if method == "klinreg":
        return local.klinreg(x, y, modes, rng, restarts or 20, stop) @ data.to_original.T
    patience = restarts or (1 if method == "global" and modes * x.shape[1] <= 12 else 6)
    return _refined(data, local.local_search(x, y, modes, rng, patience, stop) @ data.to_original.T)


def _label(
    data: Regression, w: Matrix, epsilon: float | None, dwell: float | None
) -> tuple[Ints, Vector]:
    squared = squared_errors(data.x, data.y, w)
    reach = np.inf if epsilon is None else SaturatedLoss.of(data.y, epsilon, 2).reach
    labels, inside = squared.argmin(0), squared.min(0) <= reach**2
    if dwell:
        allowed = np.where(squared <= reach**2, squared, np.inf)[:, inside]
        decoded = sequence.dwelling_labels(allowed, float(squared.min(0)[inside].mean()), dwell)
        labels[inside] = np.where(
            np.isfinite(allowed[decoded, np.arange(len(decoded))]), decoded, labels[inside]
        )
    own = squared[labels, np.arange(len(labels))][inside]
    variance = np.bincount(labels[inside], own, len(w)) / np.maximum(
        np.bincount(labels[inside], minlength=len(w)), 1
    )
    return np.where(inside, labels, -1), np.sqrt(
        np.maximum(variance, 1e-24 * np.mean(data.y**2) + 1e-200)
    )
