"""Switching linear regression: y = wⱼ·x, with the mode j unknown at every point."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hybridest import limits as sizes
from hybridest.arrays import Ints, Matrix, Vector
from hybridest.errors import require, unknown
from hybridest.regression.alternate import compile_alternation
from hybridest.regression.data import Regression, as_numbers, design
from hybridest.regression.prove import (
    MOST_COEFFICIENTS,
    check_box,
    compile_search,
    prove,
    zero_level,
)
from hybridest.regression.residuals import compile_residuals
from hybridest.robust.fit import compile_fit, suggest_epsilon
from hybridest.robust.losses import SaturatedLoss
from hybridest.search.certificate import NOT_SEARCHED, Certificate, SearchLimits
from hybridest.search.driver import Clock
from hybridest.switching import sequence
from hybridest.switching.extract import extract_modes
from hybridest.switching.fitted import SwitchingFit
from hybridest.switching.partition import fit_partition
from hybridest.switching.refine import objective_for
from hybridest.switching.starts import local_fit

METHODS = ("global", "local", "klinreg", "dca")
# The search only starts a partition off and bounds it loosely, so it is not run to the end.
NODES_FOR_A_PARTITION = 200_000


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
    partition: bool = False,
    scales: ArrayLike | None = None,
    limits: SearchLimits | None = None,
    seed: int = 0,
) -> SwitchingFit:
    """Fits a number of `modes`; or as many as it takes to be within `epsilon` of all but outliers.

    With both, rows further than epsilon from every mode are left out. With neither, an epsilon is
    suggested from the data. `loss` is that of the extraction, `ridge` the DC algorithm's γ, and
    `dwell` the mean samples in a mode, to keep labels from flickering. `partition` also learns
    where each mode applies. `y` may have a column for each of several outputs that share their
    modes; their errors are divided by `scales`, and added in squares.
    """
    several = np.ndim(y) == 2
    targets = as_numbers("y", y, 2)
    divisors = (
        np.ones(targets.shape[1]) if scales is None else as_numbers("scales", np.ravel(scales), 1)
    )
    require(
        divisors.shape == targets.shape[1:]
        and (divisors > 0).all()
        and np.isfinite(divisors).all(),
        "scales needs a positive number for each output",
    )
    _check(modes, epsilon, method, loss, box, ridge, targets.shape[1])
    require(
        (dwell is None or dwell >= 1) and (restarts is None or restarts >= 1),
        "dwell and restarts must be at least 1",
    )
    require(not (partition and (dwell or box)), "a partition goes with neither dwell nor a box")
    require(scales is None or box is None, "scales do not go with a box")
    data = Regression.of(design(x, intercept), targets / divisors, modes or 1, several=True)
    compile_alternation()
    compile_residuals()
    if modes is None:
        compile_fit()
    elif method == "global":
        compile_search()
    rng, clock = np.random.default_rng(seed), Clock(limits or SearchLimits())
    notes, steps, region, regions = list(data.notes), list[Certificate](), None, None
    if modes is None and epsilon is None:
        each = [suggest_epsilon(data.x, one, seed=seed) for one in data.targets]
        epsilon = float(np.linalg.norm(each))
        notes.append(f"epsilon = {epsilon:.4g} was suggested by the data")
    saturated = None if epsilon is None else SaturatedLoss.of(epsilon, loss)
    objective = objective_for(data, np.inf if epsilon is None else epsilon)
    if modes is None and saturated:
        w, found, region, steps = extract_modes(
            data, saturated, method == "global", box, clock, rng
        )
        bound, stopped = found.lower_bound, found.stopped
    else:
        w = local_fit(
            data, modes or 1, objective.epsilon, method, ridge, restarts, box is None, clock, rng
        )
        bound, stopped = 0.0, clock.reason_to_stop() or NOT_SEARCHED
        if method == "global" and not (partition and w.size > MOST_COEFFICIENTS):
            most = NODES_FOR_A_PARTITION if partition else np.inf
            w, found, region, more = prove(data, objective, w, box, clock, most)
            bound, stopped, notes = found.lower_bound, found.stopped, notes + more * (not partition)
    if partition:
        w, regions = fit_partition(data, w, objective.epsilon, rng, clock.is_out_of_time)
        stopped = clock.reason_to_stop() or NOT_SEARCHED
    planes = w.reshape(-1, data.outputs, w.shape[1])
    if modes is not None:
        order = np.lexsort(planes.reshape(len(planes), -1).T[::-1])
        planes, regions = planes[order], None if regions is None else regions[order]
    w = planes.reshape(w.shape)
    squared = (data.errors(w) ** 2).reshape(len(planes), data.outputs, -1)
    totals = squared.sum(1)
    if regions is not None:  # only a point's own region may fit it
        totals[np.arange(len(planes))[:, None] != (data.x @ regions.T).argmax(1)] = np.inf
    cost = float(np.minimum(totals.min(0), objective.epsilon**2).sum())
    zero = (
        zero_level(data, objective, w, cost) if cost <= objective.cost(w) or not partition else 0.0
    )
    labels = _label(totals, saturated.reach if saturated else 1e150, dwell)
    noise = _noise(data, squared, labels)
    notes += _advice(data, labels, noise, epsilon, scales is None)
    labels, planes, noise = data.spread(labels, -1), planes * divisors[:, None], noise * divisors
    return SwitchingFit(
        **vars(clock.certify(cost, bound, stopped, zero)),
        coefficients=planes if several else planes[:, 0],
        labels=labels,
        box=region,
        epsilon=epsilon,
        steps=steps,
        noise=noise if several else noise[:, 0],
        transitions=sequence.transition_matrix(labels, len(planes)),
        intercept=intercept,
        notes=notes,
        regions=regions,
        domain=np.c_[data.x.mean(0), data.x.std(0)] if partition else None,
        scales=None if scales is None else divisors,
    )


def _check(
    modes: int | None,
    epsilon: float | None,
    method: str,
    loss: int,
    box: float | None,
    ridge: float,
    outputs: int,
) -> None:
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    require(
        modes is None or modes in range(1, sizes.MODES + 1),
        f"modes must be from 1 to {sizes.MODES}",
    )
    if method not in ("global", "local"):
        require(modes, f"the {method} method needs the number of modes")
        require(
            epsilon is None and outputs == 1,
            f"the {method} method is for one output, with no epsilon",
        )
    require(
        loss == 2 or (outputs == 1 and (modes is None or epsilon is None)),
        "the loss is 2 with several outputs, and with both modes and epsilon",
    )
    require(
        0 <= ridge < np.inf and (method == "dca" or not ridge),
        "ridge is for the dca method, and is not negative",
    )
    require(box is None or method == "global", "a box is for the global method")
    check_box(box)


def _label(squared: Matrix, reach: float, dwell: float | None) -> Ints:
    labels, inside = squared.argmin(0), squared.min(0) <= reach**2
    if dwell and inside.any():
        allowed = np.where(squared <= reach**2, squared, np.inf)[:, inside]
        decoded = sequence.dwelling_labels(allowed, float(squared.min(0)[inside].mean()), dwell)
        labels[inside] = np.where(
            np.isfinite(allowed[decoded, np.arange(len(decoded))]), decoded, labels[inside]
        )
    return np.where(inside, labels, -1)


def _noise(data: Regression, squared: np.ndarray, labels: Ints) -> Matrix:
    """By mode and output. It is never quite zero, since a smoother divides by it."""
    own = labels == np.arange(len(squared))[:, None]
    variance = (squared @ own[..., None].astype(float))[..., 0] / np.maximum(own.sum(1), 1)[:, None]
    floor: Vector = 1e-30 * np.mean(data.targets**2, 1) + 1e-200
    return np.sqrt(np.maximum(variance, floor))


def _advice(
    data: Regression, labels: Ints, noise: Matrix, epsilon: float | None, unscaled: bool
) -> list[str]:
    counts, d, notes = (
        np.bincount(labels + 1, minlength=len(noise) + 1)[1:],
        data.white.shape[1],
        [],
    )
    remedy = "try fewer modes" + ", or give --epsilon as well, which leaves glitches out" * (
        epsilon is None
    )
    for mode, count in enumerate(counts.tolist()):
        if count <= d:
            notes.append(f"mode {mode} has too few points to determine its coefficients: {remedy}")
        elif count < 0.02 * len(labels) / len(counts) or count < min(10 * d, 0.02 * len(labels)):
            notes.append(f"mode {mode} has only {count} points, which may be glitches: {remedy}")
    levels = np.sqrt(counts @ noise**2)
    if unscaled and levels.max() > 10 * levels.min():
        notes.append(
            "one output's errors are over ten times another's, so it alone decides the modes: "
            "give --scales, with a typical error for each"
        )
    return notes
