"""Robust minimax estimation: the parameters that make all but q errors as small as possible."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Array3, Ints, Matrix, Vector
from hybridest.errors import require
from hybridest.minimax.boxes import clusters_of, join_touching, thinned
from hybridest.minimax.contract import cost_and_doubt
from hybridest.minimax.explore import LOW, explore_fits
from hybridest.minimax.problem import Fitting, Formula, new_fitting
from hybridest.native.kernels import prepare
from hybridest.search.certificate import FINISHED, Certificate, SearchLimits, rounding_notes
from hybridest.search.driver import TASKS, Clock, Explorer, Outcome, Problem, search
from hybridest.search.frontier import BOUND, Frontier

Ranges = Mapping[str, tuple[float, float]]
DEFAULT_TOLERANCE = 0.01
MOST_KEPT = 500_000
# Once the gap is closed, boxes are halved down to this share of the search box, while they are few.
FINEST, MINIMISER_BOXES, PAVING_BOXES = 2.0**-12, 500, 5000
# For choosing q: dropping one more datum always helps a little, so "close" is within this factor.
CLOSE = 2.5
MOST_TRIED = 10


class OutlierTrial(NamedTuple):
    outliers: int
    cost: float
    lower_bound: float
    acceptable: bool
    close_to_next: bool
    inside_box: bool


@dataclass(frozen=True, kw_only=True)
class MinimaxFit(Certificate):
    """`cost` is the (q + 1)th largest error; the true minimum is between `lower_bound` and it."""

    best: dict[str, float]
    boxes: Array3
    """Their union holds every global minimiser. By box, parameter, then low and high."""
    clusters: Array3
    """The hull of each connected group of boxes."""
    outliers: list[int]
    """The rows, from 0, that the best point ignores."""
    q: int
    on_edge: list[str]
    """The parameters whose best value is on the edge of the search box."""
    trials: list[OutlierTrial]
    """With outliers="auto": the table behind the choice."""
    notes: list[str]
    _formula: Formula = field(repr=False)

    def predict(self, data: Mapping[str, ArrayLike]) -> Vector:
        return self._formula({**data, **self.best})


@dataclass(frozen=True)
class Enclosure:
    """The parameters that fit all but q data within a bound."""

    empty: bool | None
    """True if there are proved to be none, False if `best` is one, and None if that is
    undecided."""
    best: dict[str, float] | None
    boxes: Array3
    """Their union holds all of them."""
    clusters: Array3
    stopped: str
    notes: list[str]
    seconds: float


class _Task:
    def __init__(
        self,
        text: str,
        data: Mapping[str, ArrayLike],
        y: ArrayLike,
        parameters: Ranges,
        limits: SearchLimits | None,
    ) -> None:
        self.formula = formula = Formula(text, parameters)
        self.table, self.rows = formula.table(data, y)
        require(len(self.rows), "there are no complete rows")
        skipped = np.size(y) - len(self.rows)
        self.notes = [f"{skipped} rows are incomplete, and were left out"] * bool(skipped)
        # For the latest number of outliers. Making them costs more than a round of refining does.
        self._fittings: dict[int, list[Fitting]] = {}
        self.shift = formula.take_out_offset(self.table)
        self.roots = np.r_[0.0, formula.box.ravel()][None]
        prepare(
            explore_fits,
            new_fitting(formula, self.table, 0),
            Frontier(rows=self.roots, best=self.roots[0], kept=self.roots),
        )
        self._judging = new_fitting(formula, self.table, 0)
        prepare(cost_and_doubt, self._judging, self.shift)
        prepare(join_touching, formula.box[None], self.roots[0], self.rows)
        limits = limits or SearchLimits()
        self.clock = Clock(
            replace(limits, tolerance=DEFAULT_TOLERANCE) if limits.tolerance is None else limits
        )

    def search(
        self,
        q: int,
        roots: Matrix,
        cost: float,
        best: Vector,
        most_nodes: float = np.inf,
        resolution: float = np.inf,
        bound: float = np.nan,
    ) -> Outcome:
        require(
            q in range(len(self.table)),
            f"the outliers must be from 0 to {len(self.table) - 1}, one fewer than the rows",
        )

        if q not in self._fittings:
            self._fittings = {q: [new_fitting(self.formula, self.table, q) for _ in range(TASKS)]}
        unused = iter(self._fittings[q])

        def new_explorer() -> Explorer:
            fitting = next(unused)
            fitting.resolution, fitting.bound = resolution, bound
            return partial(explore_fits, fitting)

        def blur(cost: float, point: Vector) -> float:
            return 4 * self.judge(q, point)[1] if np.isfinite(point).all() else 0.0

        problem = Problem(roots, new_explorer, cost, best, None, blur, MOST_KEPT)
        return search(problem, self.clock, most_nodes)

    def judge(self, q: int, point: Vector) -> tuple[float, float]:
        """The cost at a point, and how much of that rounding leaves in doubt."""
        self._judging.outliers = q
        return cost_and_doubt(self._judging, point)

    def certify(self, q: int, point: Vector, bound: float, stopped: str) -> Certificate:
        """For the point as it will be reported, with its offset added back."""
        if not np.isfinite(point).all():
            return self.clock.certify(np.inf, bound, stopped)
        cost, doubt = self.judge(q, point + self.shift - self.shift)
        zero = 4 * doubt + 4 * np.spacing(np.abs(self.shift).max())
        return self.clock.certify(cost, bound, stopped, zero if cost < np.inf else 0.0)

    def minimise(self, q: int, ceiling: float = np.inf) -> Outcome:
        return self.search(q, self.roots, ceiling, np.full(len(self.formula.box), np.nan))

    def refine(self, q: int, outcome: Outcome, most: int, bound: float = np.nan) -> Outcome:
        resolution = 0.25
        while (
            resolution >= FINEST and not self.clock.reason_to_stop() and len(outcome.leftover) > 0
        ):
            if len(outcome.leftover) > most and resolution < 2.0**-5:
                break
            finer = self.search(
                q,
                outcome.leftover,
                outcome.certificate.cost,
                outcome.best,
                20 * most,
                resolution,
                bound,
            )
            outcome, resolution = finer, resolution / 2
            if finer.certificate.stopped != FINISHED:
                break
        return outcome

    def boxes(self, nodes: Matrix, limit: float) -> Array3:
        box = self.formula.box
        found = thinned(nodes[nodes[:, BOUND] <= limit, LOW:].reshape(-1, *box.shape), box)
        moved = found + self.shift[:, None]
        inward = (moved - self.shift[:, None] - found) * [1, -1] > 0
        return np.where(inward, np.nextafter(moved, [-np.inf, np.inf]), moved)

    @property
    def search_box(self) -> Matrix:
        return self.formula.box + self.shift[:, None]

    def named(self, point: Vector) -> dict[str, float]:
        return dict(zip(self.formula.parameters, (point + self.shift).tolist(), strict=True))

    def on_edge(self, ends: Matrix) -> list[str]:
        low, high = self.formula.box.T
        near = np.minimum(ends[:, 0] - low, high - ends[:, 1]) < 1e-6 * (high - low)
        return [name for name, close in zip(self.formula.parameters, near, strict=True) if close]

    def ignored(self, point: Vector, q: int) -> Ints:
        columns = dict(zip(self.formula.columns, self.table.T, strict=False))
        values = dict(zip(self.formula.parameters, point, strict=True))
        errors = np.nan_to_num(
            np.abs(self.table[:, -1] - self.formula(columns | values)), nan=np.inf
        )
        return np.sort(self.rows[np.argsort(-errors, kind="stable")[:q]])


def _choose_outliers(
    task: _Task, acceptable: float | None
) -> tuple[int, Outcome, list[OutlierTrial]]:
    """The least q whose cost is acceptable, close to the next, and reached inside the box."""
    most = min(
        max((len(task.table) - len(task.formula.box) - 1) // 2, 0), MOST_TRIED, len(task.table) - 2
    )
    require(most >= 0, "choosing the number of outliers needs at least two rows")
    limit = (
        0.2 * np.ptp(np.percentile(task.table[:, -1], [15, 85]))
        if acceptable is None
        else acceptable
    )
    outcomes, trials = [task.minimise(0)], list[OutlierTrial]()
    for q in range(most + 1):
        outcomes.append(task.minimise(q + 1))
        this, following = outcomes[q].certificate, outcomes[q + 1].certificate
        inside = not task.on_edge(np.c_[outcomes[q].best, outcomes[q].best])
        close = this.cost <= CLOSE * following.cost or this.cost <= 1e-6 * limit
        trials.append(
            OutlierTrial(
                q, this.cost, this.lower_bound, bool(this.cost <= limit), bool(close), inside
            )
        )
        if all(trials[-1][3:]) or task.clock.reason_to_stop():
            break
    chosen = max(trials, key=lambda trial: (all(trial[3:]), all(trial[3:5]), sum(trial[3:])))
    if not all(chosen[3:]):
        task.notes.append(
            f"no number of outliers passes all three tests; {chosen.outliers} comes closest"
        )
    return chosen.outliers, outcomes[chosen.outliers], trials


def minimax_fit(
    formula: str,
    data: Mapping[str, ArrayLike],
    y: ArrayLike,
    parameters: Ranges,
    outliers: int | Literal["auto"] = 0,
    *,
    acceptable: float | None = None,
    limits: SearchLimits | None = None,
) -> MinimaxFit:
    """Minimises the largest |y − formula| but for the `outliers` largest, over a box of parameters.

    `acceptable` is the largest error that "auto" accepts: by default, a fifth of y's spread.
    """
    task, trials = _Task(formula, data, y, parameters, limits), list[OutlierTrial]()
    if outliers == "auto":
        q, found, trials = _choose_outliers(task, acceptable)
    else:
        q, found = outliers, task.minimise(outliers)
    require(
        found.certificate.cost < np.inf or found.certificate.stopped != FINISHED,
        "the formula is undefined all over the search box, for more rows than may be outliers",
    )
    finer = (
        task.refine(q, found, MINIMISER_BOXES) if found.certificate.stopped == FINISHED else found
    )
    bound = max(found.certificate.lower_bound, finer.certificate.lower_bound)
    certificate = task.certify(q, finer.best, bound, found.certificate.stopped)
    boxes, edge = (
        task.boxes(finer.leftover, certificate.cost),
        task.on_edge(np.c_[finer.best, finer.best]),
    )
    return MinimaxFit(
        **vars(certificate),
        best=task.named(finer.best),
        boxes=boxes,
        clusters=clusters_of(boxes, task.search_box),
        outliers=task.ignored(finer.best, q).tolist() if certificate.cost < np.inf else [],
        q=q,
        on_edge=edge,
        trials=trials,
        notes=task.notes + _edge_note(edge) + rounding_notes(certificate),
        _formula=task.formula,
    )


def _edge_note(names: list[str]) -> list[str]:
    advice = "a range is too narrow, or there are more outliers"
    return [f"the answer touches the search box in {', '.join(names)}: {advice}"] * bool(names)


def enclose(
    formula: str,
    data: Mapping[str, ArrayLike],
    y: ArrayLike,
    parameters: Ranges,
    bound: float,
    outliers: int = 0,
    *,
    limits: SearchLimits | None = None,
) -> Enclosure:
    """Encloses every parameter vector with all but `outliers` errors at most `bound`."""
    require(0 <= bound < np.inf, "the bound must be zero or more")
    task = _Task(formula, data, y, parameters, limits)
    found = task.minimise(outliers, np.nextafter(bound, np.inf))
    witness, stopped = not np.isnan(found.best).any(), found.certificate.stopped
    if witness:  # the search for the best point discarded the merely good ones
        found = found._replace(
            leftover=task.roots, certificate=replace(found.certificate, cost=bound)
        )
    # Adding an offset back may round the witness out of the set.
    undecided = witness and task.certify(outliers, found.best, 0.0, stopped).cost > bound
    boxes = task.boxes(task.refine(outliers, found, PAVING_BOXES, bound=bound).leftover, bound)
    moved = boxes - task.shift[:, None]
    edge = task.on_edge(np.c_[moved[..., 0].min(0), moved[..., 1].max(0)]) if len(boxes) else []
    return Enclosure(
        False if witness and not undecided else None if witness or len(boxes) else True,
        task.named(found.best) if witness and not undecided else None,
        boxes,
        clusters_of(boxes, task.search_box),
        task.clock.reason_to_stop() or stopped,
        task.notes + _edge_note(edge),
        task.clock.seconds,
    )
