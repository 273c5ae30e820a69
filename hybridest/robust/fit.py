"""One linear model among outliers, by minimising a saturated loss."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Flags, Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.alternate import compile_alternation
from hybridest.regression.data import Regression, design, design_for
from hybridest.regression.prove import check_box, compile_search, prove
from hybridest.robust.exact import enumerate_all, widened
from hybridest.robust.losses import SaturatedLoss
from hybridest.robust.sampled import objective_for, refine, sampled_fit
from hybridest.robust.sweep import compile_sweep, new_sweep
from hybridest.search.certificate import NOT_SEARCHED, Certificate, SearchLimits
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
    """[low, high] for each coefficient: where the lower bound holds. None means everywhere."""
    epsilon: float
    loss: int
    intercept: bool
    notes: list[str]

    def predict(self, x: ArrayLike) -> Vector:
        regressors = design_for(self.coefficients, x, self.intercept)
        return regressors @ self.coefficients[0]


def compile_fit(search: bool = True) -> None:
    compile_alternation()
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
    """`global` is branch-and-bound in a box; `exact` enumerates, needs no box, and takes time like
    Nᵈ; `sampled` tries `samples` parts of that enumeration, and proves nothing."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    require(box is None or method == "global", "a box is for the global method")
    require(1 <= samples <= 10**7, "samples must be from 1 to 10,000,000")
    check_box(box)
    data, rng = Regression.of(design(x, intercept), y), np.random.default_rng(seed)
    compile_fit(method == "global")
    clock, notes, region = Clock(limits or SearchLimits()), list(data.notes), None
    if epsilon is None:
        epsilon = suggest_epsilon(data.x, data.y, seed=seed)
        notes.append(f"epsilon = {epsilon:.4g} was suggested by the data")
    saturated = SaturatedLoss.of(data.y, epsilon, loss)
    objective = objective_for(data, saturated)
    w = sampled_fit(data, saturated, rng, samples if method == "sampled" else min(samples, 300))
    certificate = clock.certify(objective.cost(w), 0.0, NOT_SEARCHED)
    if method == "global":
        w, certificate, region, more = prove(data, objective, w, box, clock)
        notes += more
    elif method == "exact":
        w, certificate = _exact(data, saturated, w, clock)
    tidier = objective.improve(w)
    if objective.cost(tidier) <= certificate.cost and np.abs(tidier).max() <= (box or np.inf):
        w = tidier
    inliers, cost = np.abs(data.y - data.x @ w[0]) <= saturated.reach, objective.cost(w)
    if inliers.sum() <= data.white.shape[1] < len(inliers):
        notes.append(
            "no more points agree than any model could be made to fit: try a larger epsilon"
        )
    return RobustFit(
        **vars(
            replace(
                certificate,
                cost=cost,
                lower_bound=min(cost, certificate.lower_bound),
                seconds=clock.seconds,
            )
        ),
        coefficients=w,
        inliers=data.spread(inliers, False),
        box=region,
        epsilon=epsilon,
        loss=loss,
        intercept=intercept,
        notes=notes,
    )


def _exact(
    data: Regression, loss: SaturatedLoss, start: Matrix, clock: Clock
) -> tuple[Matrix, Certificate]:
    x, origin = data.white, data.to_white @ start[0]
    y = data.y - x @ origin
    extra = loss.slack if loss.power == 0 else 1e3 * loss.slack
    below, above = (loss.power != 1) * (loss.epsilon + widened(2 * len(y), extra).reshape(2, -1))

    def polish(v: Vector) -> tuple[float, Vector]:
        v = refine(x, y, v, loss)
        return loss.total(y - x @ v), v

    best, certificate, _ = enumerate_all(
        lambda: new_sweep(x, y - below, y + above, loss.power, loss.epsilon, np.c_[x, y]),
        np.zeros(len(origin)),
        polish,
        clock,
        "--method global, which also gives a proof, or --method sampled",
    )
    return (data.to_original @ (origin + best))[None], certificate


def suggest_epsilon(x: ArrayLike, y: ArrayLike, *, intercept: bool = False, seed: int = 0) -> float:
    """Three times the noise of the tightest linear structure that holds a tenth of the points.

    The structure is found by least trimmed squares, and then grown while the next point is within
    2.5 deviations of those so far.
    """
    data, rng = Regression.of(design(x, intercept), y), np.random.default_rng(seed)
    rows = rng.permutation(len(data.y))[:2000]
    white, targets, d = data.white[rows], data.y[rows], data.white.shape[1]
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
    return float(max(3 * np.median(scales), 1e-9 * np.abs(targets).max(), 1e-90))
