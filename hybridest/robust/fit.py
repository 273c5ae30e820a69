"""One linear model among outliers, by minimising a saturated loss."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.alternate import compile_alternation
from hybridest.regression.data import Regression, design, design_for
from hybridest.regression.prove import check_box, compile_search, prove, zero_level
from hybridest.regression.residuals import ROUNDING, compile_residuals
from hybridest.robust.exact import WIDENING, enumerate_all, widened
from hybridest.robust.losses import SaturatedLoss
from hybridest.robust.sampled import objective_for, sampled_fit
from hybridest.robust.sweep import compile_sweep, new_sweep
from hybridest.search.certificate import NOT_SEARCHED, Certificate, SearchLimits, rounding_notes
from hybridest.search.driver import Clock

METHODS = ("global", "exact", "sampled")


@dataclass(frozen=True, kw_only=True)
class RobustFit(Certificate):
    """`cost` is Σ min(|e|, ε)^loss; for loss 0, the number of outliers."""

    coefficients: Matrix
    """One row, the intercept last."""
    inliers: Flags
    """For each row, whether its error is at most epsilon."""
    box: Matrix | None
    """[low, high] for each coefficient: where the bound holds. None, or ±1e300, is everywhere."""
    epsilon: float
    loss: int
    intercept: bool
    notes: list[str]

    def predict(self, x: ArrayLike) -> Vector:
        regressors = design_for(self.coefficients, x, self.intercept)
        return regressors @ self.coefficients[0]


def compile_fit(search: bool = True) -> None:
    compile_alternation()
    compile_residuals()
    compile_sweep()
    if search:
        compile_search()


def fit(
    x: ArrayLike,
    y: ArrayLike,
    epsilon: float | None = None,
    *,
    loss: int = 2,
    intercept: bool = False,
    method: Literal["global", "exact", "sampled"] = "global",
    box: float | None = None,
    samples: int = 3000,
    limits: SearchLimits | None = None,
    seed: int = 0,
) -> RobustFit:
    """`global` is branch-and-bound, in the `box` if there is one; `exact` enumerates, in time like
    Nᵈ; `sampled` tries `samples` parts of that enumeration, and proves nothing."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    require(box is None or method == "global", "a box is for the global method")
    require(1 <= samples <= 10**7, "samples must be from 1 to 10,000,000")
    check_box(box)
    data, rng = Regression.of(design(x, intercept), y), np.random.default_rng(seed)
    compile_fit(method == "global")
    clock, notes, region = Clock(limits or SearchLimits()), list(data.notes), None
    suggested = epsilon is None
    if epsilon is None:
        epsilon = suggest_epsilon(data.x, data.y, seed=seed)
        notes.append(f"epsilon = {epsilon:.4g} was suggested by the data")
    saturated = SaturatedLoss.of(epsilon, loss)
    objective = objective_for(data, saturated)
    w = sampled_fit(data, saturated, rng, samples if method == "sampled" else min(samples, 300))
    certificate = clock.certify(objective.cost(w), 0.0, NOT_SEARCHED)
    if method == "global":
        w, certificate, region, more = prove(data, objective, w, box, clock)
        notes += [note for note in more if note not in rounding_notes(certificate)]
    elif method == "exact":
        w, certificate = _exact(data, saturated, w, clock)
    tidier = objective.improve(w)
    if objective.cost(tidier) <= certificate.cost and np.abs(tidier).max() <= (box or np.inf):
        w = tidier
    inliers, cost = np.abs(data.errors(w)[0]) <= saturated.reach, objective.cost(w)
    zero = zero_level(data, objective, w, cost)
    certificate = clock.certify(cost, certificate.lower_bound, certificate.stopped, zero)
    notes += rounding_notes(certificate) + _upright_notes(data, inliers, epsilon, suggested)
    if inliers.sum() <= data.white.shape[1] < len(inliers):
        notes.append(
            "no more points agree than any model could be made to fit: try a larger epsilon"
        )
    return RobustFit(
        **vars(certificate),
        coefficients=w,
        inliers=data.spread(inliers, False),
        box=region,
        epsilon=epsilon,
        loss=loss,
        intercept=intercept,
        notes=notes,
    )


def _upright_notes(data: Regression, inliers: Flags, epsilon: float, suggested: bool) -> list[str]:
    """Whether most points share one value of a regressor, along a line that y = w·x cannot be."""
    for column in data.columns:
        middle = np.median(column)
        width = min(epsilon, 0.02 * np.ptp(column))
        upright = np.abs(column - middle) <= 2 * width
        if not (width and 2 * upright.sum() > len(column)):
            continue
        height = np.ptp(np.quantile(data.y[upright], [0.25, 0.75]))
        missed = 2 * inliers.sum() < upright.sum() and height > 10 * epsilon
        # A suggested epsilon grows until it swallows the whole line.
        if missed or (suggested and 10 * width < height < 10 * epsilon and column[upright].std()):
            return [
                f"most points lie on a vertical line, where a regressor is {middle:.6g}, and no "
                "y = w·x can follow that: try `subspace --intercept`"
            ]
    return []


def _exact(
    data: Regression, loss: SaturatedLoss, start: Matrix, clock: Clock
) -> tuple[Matrix, Certificate]:
    x, y, objective = data.exact_white().T, data.errors(start)[0], objective_for(data, loss)
    # Enough to outlast the rounding of each slab's own sides.
    extra = (loss.slack if loss.power == 0 else WIDENING * loss.epsilon) + 1e-14 * np.abs(y)
    below, above = (loss.power != 1) * (loss.epsilon + widened(2 * len(y)).reshape(2, -1) * extra)

    def polish(v: Vector) -> tuple[float, Vector]:
        w = start + data.to_original @ v
        options = w, objective.improve(w)
        return min(((objective.cost(one), one[0]) for one in options), key=lambda pair: pair[0])

    best, certificate = enumerate_all(
        lambda: new_sweep(x, y - below, y + above, loss.power, loss.epsilon, np.c_[x, y]),
        polish(np.zeros(x.shape[1])),
        polish,
        clock,
        "--method global, which also gives a proof, or --method sampled",
    )
    return best[None], certificate


def suggest_epsilon(x: ArrayLike, y: ArrayLike, *, intercept: bool = False, seed: int = 0) -> float:
    """Three times the noise of the tightest linear structure that holds a tenth of the points.

    The structure is found by least trimmed squares, and then grown while the next point is within
    2.5 deviations of those so far.
    """
    data, rng = Regression.of(design(x, intercept), y), np.random.default_rng(seed)
    rows = rng.permutation(len(data.y))[:2000]
    white, targets, d = data.white[rows], data.centred[1][0, rows], data.white.shape[1]
    require(len(rows) > d + 1, "there are too few rows to suggest an epsilon. Give one.")
    core = min(max(len(rows) // 10, 5 * d + 10), max(len(rows) // 2, d + 1))
    picks = rng.integers(len(rows), size=(1500, d))
    models = np.einsum("sij,sj->si", np.linalg.pinv(white[picks]), targets[picks])
    tightness = np.partition(np.abs(targets - models @ white.T), core, axis=1)[:, core]
    scales = []
    for w in models[np.argsort(tightness)[:10]]:
        size = core
        for _ in range(20):
            order = np.argsort(np.abs(targets - white @ w))
            w = np.linalg.lstsq(white[order[:size]], targets[order[:size]])[0]
            squares = np.sort((targets - white @ w) ** 2)
            variance = np.cumsum(squares) / np.maximum(np.arange(1, len(rows) + 1) - d, 1)
            size = core + int(
                np.argmax(np.r_[squares[core:] > 2.5**2 * variance[core - 1 : -1], True])
            )
        scales.append(np.sqrt(variance[size - 1]))
    least = 1e-9 * np.median(np.abs(targets)) + 16 * ROUNDING * np.median(np.abs(data.y))
    return float(max(3 * np.median(scales), least, 1e-90))
