"""The global search over coefficients: choosing its coordinates, and what it proves."""

from collections.abc import Callable
from functools import cache
from threading import get_ident
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.native.kernels import prepare
from hybridest.regression.cells import CORNERS, SWITCHING, Cells, as_columns, new_cells
from hybridest.regression.data import SAMPLE_ROWS, Regression, quantile
from hybridest.regression.explore import explore_cells
from hybridest.regression.residuals import ROUNDING
from hybridest.search.certificate import Certificate, rounding_notes
from hybridest.search.driver import Clock, Problem, search
from hybridest.search.frontier import Frontier

MOST_COEFFICIENTS = 64
# What is reported as the box when there is none. Unlike infinity, it can be written as JSON.
EVERYWHERE = 1e300
# A mode this many times further out than y varies is left to an outer face.
ORDINARY = 8


class Objective(NamedTuple):
    """Both functions take coefficients in the original coordinates."""

    cost: Callable[[Matrix], float]
    improve: Callable[[Matrix], Matrix]
    loss: int = SWITCHING
    epsilon: float = np.inf
    slack: float = 0.0


class Proof(NamedTuple):
    coefficients: Matrix
    certificate: Certificate
    box: Matrix
    notes: list[str]


@cache
def compile_search() -> None:
    nothing = np.zeros((2, 4))
    prepare(
        explore_cells,
        new_cells(nothing, 1, np.ones(1), 1, (0, 1.0, 0.0), None),
        Frontier(rows=nothing, best=nothing[0], kept=nothing),
    )


def check_box(box: float | None) -> None:
    require(box is None or 0 < box < 1e100, "the box must be positive")


def zero_level(data: Regression, objective: Objective, w: Matrix, cost: float) -> float:
    """The cost that rounding alone could give these coefficients, if they fitted exactly."""
    sizes = np.abs(data.targets).max() + (np.abs(w) @ np.abs(data.columns).max(1)).max()
    power = 2 if objective.loss == SWITCHING else objective.loss
    if power == 0 or cost > len(data.x) * (8 * data.outputs * ROUNDING * sizes) ** power:
        return 0.0
    squared = data.squared_errors(w)
    errors, rounding = np.sqrt(squared.min(0)), data.rounding(w, squared.argmin(0))
    # The rounding of one huge row must not excuse the errors of the rest.
    excused = np.maximum(rounding, np.median(rounding))
    return cost if (errors <= 2 * excused).all() and (errors <= objective.epsilon).all() else 0.0


def _middle(data: Regression, start: Matrix) -> tuple[Matrix, Vector]:
    """A model among the start's ordinary modes, and by output how far from it they and y reach."""
    step = len(data.x) // SAMPLE_ROWS + 1
    modes, x, targets = (
        start.reshape(-1, data.outputs, start.shape[1]),
        data.x[::step],
        data.targets[:, ::step],
    )
    errors = targets - modes @ x.T
    main = np.bincount((errors**2).sum(1).argmin(0)).argmax()
    spread = quantile(np.abs(errors[main].T), 0.8)
    apart = np.linalg.norm((modes - modes[main]) @ data.to_white.T, axis=2)
    ordinary = modes[(apart <= ORDINARY * spread).all(1)]
    middle = ordinary.mean(0)
    furthest = np.abs((ordinary - middle) @ data.to_white.T).max((0, 2))
    # The least inner face that holds the answer makes for the fewest nodes.
    reach = np.maximum(1.1 * furthest, 0.8 * quantile(np.abs(targets - middle @ x.T).T, 0.7))
    return middle, reach


def _into_box(data: Regression, objective: Objective, w: Matrix, limit: float) -> Matrix:
    """Each plane that is outside, refitted to its points inside. To clip one coefficient and not
    let the others make up for it would, with large offsets, miss by miles."""
    if np.abs(w).max() <= limit:
        return w
    from scipy.optimize import lsq_linear

    squared, inside, norms = data.squared_errors(w), w.clip(-limit, limit), np.abs(data.x).max(0)
    labels = np.where(squared.min(0) <= objective.epsilon**2, squared.argmin(0), -1)
    norms = np.where(norms > 0, norms, 1)
    for plane in np.flatnonzero(np.abs(w).max(1) > limit):
        if (own := labels == plane // data.outputs).any():
            x, y = data.x[own] / norms, data.targets[plane % data.outputs, own]
            inside[plane] = lsq_linear(x, y, (-limit * norms, limit * norms), "bvls").x / norms
    return min(inside.clip(-limit, limit), w.clip(-limit, limit), key=objective.cost)


def prove(
    data: Regression,
    objective: Objective,
    start: Matrix,
    box: float | None,
    clock: Clock,
    most_nodes: float = np.inf,
) -> Proof:
    """Searches [−box, box] on every coefficient; or, with no box, all coefficients there are."""
    require(
        start.size <= MOST_COEFFICIENTS,
        f"{start.size} coefficients are too many for a global search (the limit is "
        f"{MOST_COEFFICIENTS}, "
        "and proofs are quick up to about 12). Use --method local or, for one model, sampled.",
    )
    planes, modes, limit = len(start), len(start) // data.outputs, box or np.inf
    # Counting from near the answer keeps the sums of squares, and their rounding, small.
    start = _into_box(data, objective, start, limit)
    origin, reach = _middle(data, start)
    targets, origins = data.errors(origin), np.tile(origin, (modes, 1))
    if box is None:  # whitened, where bounds are much tighter
        columns, forward = data.exact_white(), data.to_original
        reach = np.where(reach > 0, reach, np.abs(targets).max(1)) + 1e-150
        high = np.repeat(np.tile(reach, modes), len(columns))
        root = np.r_[np.zeros(CORNERS), -high, high, np.tile([-1, 0, 1], planes)]
    else:
        columns, forward = data.columns, np.eye(start.shape[1])
        root = np.r_[np.zeros(CORNERS), (-box - origins).ravel(), (box - origins).ravel()]

    def best_near(w: Matrix) -> tuple[float, Vector]:
        options = [w.clip(-limit, limit)]
        options.append(_into_box(data, objective, objective.improve(options[0]), limit))
        return min(
            ((objective.cost(one), one.ravel()) for one in options), key=lambda pair: pair[0]
        )

    sizes = np.abs(columns[:, :: len(data.x) // SAMPLE_ROWS + 1])
    scale = np.minimum(sizes, 10 * quantile(sizes.T, 0.75)[:, None]).mean(1)
    scale = scale if scale.all() else np.where(scale > 0, scale, np.abs(columns).mean(1))
    stacked, (cost, best) = as_columns(columns, targets), best_near(start)

    @cache
    def cells_of(thread: int) -> Cells:
        """They keep nothing from one round to the next, so a thread's tasks can share them."""
        return new_cells(stacked, len(data.x), scale, modes, objective[2:], None if box else reach)

    def explore(frontier: Frontier) -> None:
        explore_cells(cells_of(get_ident()), frontier)

    def resolution(cost: float, best: Vector) -> float:
        """The bounds lose about this much to rounding, so to search for less would never end."""
        w = best.reshape(planes, -1)
        blur = 100 * (len(columns) + 4) * ROUNDING * float(reach.max()) * len(data.x) ** 0.5
        lost = {0: 0.0, 1: blur * len(data.x) ** 1.5}.get(objective.loss, blur * (blur + cost**0.5))
        return max(lost, zero_level(data, objective, w, cost))

    problem = Problem(
        root[None],
        lambda: explore,
        cost,
        best,
        lambda flat: best_near(origins + flat.reshape(planes, -1) @ forward.T),
        resolution,
        # Adding up the losses rounds too, but a count does not.
        rounding=2 * len(data.x) * ROUNDING * (objective.loss != 0),
        found_size=planes * len(columns),
    )
    best, found, _ = search(problem, clock, most_nodes)
    w = best.reshape(planes, -1)
    zero = zero_level(data, objective, w, found.cost)
    notes = ["a coefficient is on the edge of the box, so a better model may lie outside"] * bool(
        np.abs(w).max() > 0.999 * limit
    )
    region = np.tile([-1.0, 1.0], (start.shape[1], 1)) * (box or EVERYWHERE)
    certificate = clock.certify(found.cost, found.lower_bound, found.stopped, zero)
    return Proof(w, certificate, region, notes + rounding_notes(certificate))
