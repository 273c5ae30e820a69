"""The global search over coefficients: choosing its box and its coordinates."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.native.kernels import prepare
from hybridest.regression.bounds import SWITCHING
from hybridest.regression.data import Regression
from hybridest.regression.explore import CORNERS, as_columns, explore_boxes, new_boxes
from hybridest.search.certificate import FINISHED, Certificate
from hybridest.search.driver import Clock, Problem, search
from hybridest.search.frontier import Frontier

MOST_WIDENINGS = 8
MOST_COEFFICIENTS = 64


class Objective(NamedTuple):
    """Both functions work in the original coordinates, on a row of coefficients for each mode."""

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


def compile_search() -> None:
    nothing = np.zeros((2, 4))
    prepare(
        explore_boxes,
        new_boxes(nothing, 1, 1, 0, 1.0, 0.0),
        Frontier(rows=nothing, best=nothing[0], kept=nothing),
    )


def check_box(box: float | None) -> None:
    require(box is None or 0 < box < 1e100, "the box must be positive")


def prove(
    data: Regression,
    objective: Objective,
    start: Matrix,
    box: float | None,
    clock: Clock,
    most_nodes: float = np.inf,
) -> Proof:
    """Searches [−box, box] on every coefficient; or, with no box, one derived from the data."""
    require(
        start.size <= MOST_COEFFICIENTS,
        f"{start.size} coefficients are too many for a global search (the limit is "
        f"{MOST_COEFFICIENTS}, "
        "and proofs are quick up to about 12). Use --method local or, for one model, sampled.",
    )
    if box is not None:
        reach = np.full(data.x.shape[1], float(box))
        w, certificate = _search(data, objective, start, reach, clock, most_nodes, confined=True)
        notes = [
            "a coefficient is on the edge of the box, so a better model may lie outside"
        ] * bool(np.abs(w).max() > 0.999 * box)
        return Proof(w, certificate, np.c_[-reach, reach], notes)
    size = np.sqrt(np.mean(data.x**2, 0))
    typical = (
        np.sqrt(np.mean(data.y**2))
        if objective.loss == SWITCHING
        else np.median(np.abs(data.y)) + objective.epsilon
    )
    w = start
    for _ in range(MOST_WIDENINGS):
        reach = 2 * np.abs(w).max(0) + typical / np.where(size > 0, size, 1)
        w, certificate = _search(data, objective, w, reach, clock, most_nodes, confined=False)
        if (np.abs(w) < 0.99 * reach).all() or not reach.any():
            return Proof(w, certificate, np.c_[-reach, reach], [])
        if certificate.stopped != FINISHED:
            break
    return Proof(
        w,
        certificate,
        np.c_[-reach, reach],
        ["the best model lies outside the box that the bound is for"],
    )


def _search(
    data: Regression,
    objective: Objective,
    start: Matrix,
    reach: Vector,
    clock: Clock,
    most_nodes: float,
    confined: bool,
) -> tuple[Matrix, Certificate]:
    """Unless confined to the box, searches the hull of it in whitened coordinates, where bounds
    are much tighter."""
    modes, unit = len(start), np.eye(len(reach))
    x, forward, back = (
        (data.x, unit, unit) if confined else (data.white, data.to_original, data.to_white)
    )
    # Counting from near the answer keeps the sums of squares, and their rounding, small.
    origin = back @ np.clip(start.mean(0), -reach, reach)
    y, half = data.y - x @ origin, np.abs(back) @ reach

    def original(flat: Vector) -> Matrix:
        w = (flat.reshape(modes, -1) + origin) @ forward.T
        return np.clip(w, -reach, reach) if confined else w

    def flatten(w: Matrix) -> Vector:
        return (w @ back.T - origin).ravel()

    def polish(flat: Vector) -> tuple[float, Vector]:
        options = [flat, flatten(original(flatten(objective.improve(original(flat)))))]
        return min(
            ((objective.cost(original(one)), one) for one in options), key=lambda pair: pair[0]
        )

    columns, (loss, epsilon, slack) = as_columns(x, y), objective[2:]
    noise = (
        1e-12 * float(y @ y) + 1e-26 * float(data.y @ data.y)
        if loss == SWITCHING
        else 1e-10 * len(y) * epsilon**loss
    )
    problem = Problem(
        np.r_[np.zeros(CORNERS), np.tile(-half - origin, modes), np.tile(half - origin, modes)][
            None
        ],
        lambda: partial(explore_boxes, new_boxes(columns, len(y), modes, loss, epsilon, slack)),
        *polish(flatten(original(flatten(start)))),
        polish,
        absolute_tolerance=noise,
    )
    best, certificate, _ = search(problem, clock, most_nodes)
    return original(best), certificate
