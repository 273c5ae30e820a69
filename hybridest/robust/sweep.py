"""Solving the subproblem of every cell along a line, for every line or for a sample of them."""

import math
from functools import partial

import numpy as np

from hybridest.arrays import Flags, IntMatrix, Matrix, Vector
from hybridest.native.kernels import inline, kernel, prepare, vectorised_entry
from hybridest.native.record import Record
from hybridest.regression.normal_equations import accumulate, back_substitute, factor_gram, fill
from hybridest.robust.lines import Lines, find_crossings, find_line, new_lines, sort_crossings
from hybridest.search.driver import Explorer
from hybridest.search.frontier import BOUND, Frontier, has_work, offer, pop

FIRST_SIDE = BOUND + 1  # in a node

# The first three are the regression losses.
COUNT, ABSOLUTE, SQUARES, SUBSPACE = range(4)


class Sweep(Record):
    lines: Lines
    kind: int
    epsilon: float
    rank: int  # of the subspace
    affine: int  # it need not pass through the origin, and each point's last feature is 1
    features: Matrix  # by point: x and y, or the point itself
    outsized: Flags  # taking it out of a sum again would leave more than the rest
    given: IntMatrix  # lines to sweep, instead of all
    feature: Vector
    gram: Matrix
    trial: Matrix
    scatter: Matrix
    factor: Matrix
    anchor: Vector
    solution: Vector
    node: Vector


def new_sweep(
    normals: Matrix,
    low: Vector,
    high: Vector,
    kind: int,
    epsilon: float,
    features: Matrix,
    rank: int = 0,
    affine: bool = False,
) -> Sweep:
    size = features.shape[1]
    sizes = np.sum(features[:, : size - (kind != SUBSPACE)] ** 2, 1)
    return Sweep(
        lines=new_lines(
            np.ascontiguousarray(normals.T), low, high, 1 if kind in (ABSOLUTE, SUBSPACE) else 2
        ),
        kind=kind,
        epsilon=epsilon,
        rank=rank,
        affine=affine,
        scatter=np.zeros((size - affine, size - affine)),
        features=features,
        outsized=sizes > 100 * np.median(sizes),
        given=np.zeros((0, 0), np.int64),
        feature=np.zeros(size),
        gram=np.zeros((size, size)),
        trial=np.zeros((size, size)),
        factor=np.zeros((size, size)),
        anchor=np.zeros(normals.shape[1]),
        solution=np.zeros(size * size if kind == SUBSPACE else size - 1),
        node=np.zeros(2),
    )


@kernel
def _least_eigenvalues(matrix: Matrix, work: Matrix, count: int) -> float:
    """The sum of the `count` smallest, by Jacobi rotations."""
    size, total = len(matrix), 0.0
    for i in range(size):
        for j in range(size):
            work[i, j] = matrix[max(i, j), min(i, j)]
    for _ in range(30):
        turned = False
        for p in range(size):
            for q in range(p):
                if work[p, q] ** 2 > 1e-26 * (work[p, p] + work[q, q]) ** 2:
                    turned, ratio = True, (work[q, q] - work[p, p]) / (2 * work[p, q])
                    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(ratio * ratio + 1))
                    c = 1 / np.sqrt(tangent * tangent + 1)
                    s = tangent * c
                    for k in range(size):
                        work[k, p], work[k, q] = (
                            c * work[k, p] - s * work[k, q],
                            s * work[k, p] + c * work[k, q],
                        )
                    for k in range(size):
                        work[p, k], work[q, k] = (
                            c * work[p, k] - s * work[q, k],
                            s * work[p, k] + c * work[q, k],
                        )
        if not turned:
            break
    for _ in range(count):
        least = 0
        for k in range(size):
            least = k if work[k, k] < work[least, least] else least
        total, work[least, least] = total + max(work[least, least], 0.0), np.inf
    return total


@inline
def _add_point(sweep: Sweep, gram: Matrix, point: int, weight: float) -> None:
    """A regression's y is counted from a model nearby, so that the sums keep their precision."""
    last = len(sweep.feature) - 1
    for k in range(last + 1):
        sweep.feature[k] = sweep.features[point, k]
    for k in range(last if sweep.kind == SQUARES else 0):
        sweep.feature[last] -= sweep.anchor[k] * sweep.feature[k]
    accumulate(gram, sweep.feature, weight)


@inline
def _settle_for(sweep: Sweep, frontier: Frontier, cost: float, lost: float) -> None:
    """Offers sweep.solution. Whatever its cost turns out to be, the cell's bound stands."""
    frontier.floor = min(frontier.floor, max(cost - lost, 0.0))
    offer(frontier, cost + lost, sweep.solution)


@kernel
def _least_squares(sweep: Sweep) -> tuple[float, float]:
    """The trial's least sum of squares, quickly, and how wrong that may be."""
    trial, last = sweep.trial, len(sweep.trial) - 1
    residual, size = factor_gram(trial, sweep.factor), trial[last, last]
    back_substitute(sweep.factor, sweep.solution)
    for k in range(last):
        if not sweep.factor[k, k] > 1e-8 * trial[k, k]:
            return residual, residual
        size += trial[k, k] * sweep.solution[k] ** 2
    return residual, 1e-14 * len(sweep.lines.inside) * size


@kernel
def _least_squares_by_rotations(sweep: Sweep, subset: int) -> tuple[float, float]:
    """As `_least_squares`, from the points themselves, which keeps twice the digits."""
    lines, triangle, row, last = sweep.lines, sweep.factor, sweep.feature, len(sweep.feature) - 1
    fill(triangle, 0.0)
    for point in range(len(lines.inside)):
        taken = lines.inside[point]
        for k in range(len(lines.chosen)):
            taken |= lines.chosen[k] // lines.sides == point and subset >> k & 1 != 0
        length = 0.0
        for k in range(last + 1 if taken else 0):
            row[k] = sweep.features[point, k]
            length += row[k] ** 2 * (k < last)
        for k in range(last + 1 if taken else 0):
            both = math.hypot(triangle[k, k], row[k])
            # What rounding leaves of a point that repeats the others is no new direction.
            if both > (1e-13 * np.sqrt(length) if k < last else 0.0):
                cosine, sine = triangle[k, k] / both, row[k] / both
                for j in range(k, last + 1):
                    above = triangle[k, j]
                    triangle[k, j], row[j] = (
                        cosine * above + sine * row[j],
                        cosine * row[j] - sine * above,
                    )
    size = 0.0
    for k in range(last, -1, -1):
        value, length = triangle[k, last], 0.0
        for j in range(k + 1, last):
            value -= triangle[k, j] * sweep.solution[j]
        for j in range(k + 1):
            length += triangle[j, k] ** 2
        if k < last:
            sweep.solution[k] = value / triangle[k, k] if triangle[k, k] else 0.0
        size += np.sqrt(length) * (abs(sweep.solution[k]) if k < last else 1.0)
    blur = 1e-15 * (last + np.sqrt(len(lines.inside))) * size
    return triangle[last, last] ** 2, blur * (2 * abs(triangle[last, last]) + blur)


@kernel
def _least_scatter(sweep: Sweep) -> tuple[float, float]:
    """The trial's least sum of squared distances, and how wrong that may be."""
    trial, size, trace = sweep.trial, len(sweep.scatter), 0.0
    for i in range(size):
        trace += trial[i, i]
        for j in range(i + 1):
            sweep.scatter[i, j] = trial[i, j]
            if sweep.affine and trial[size, size] > 0.5:
                sweep.scatter[i, j] -= trial[size, i] * trial[size, j] / trial[size, size]
    for k in range(trial.size):
        sweep.solution[k] = trial[k // len(trial), k % len(trial)]
    return _least_eigenvalues(sweep.scatter, sweep.factor, size - sweep.rank), 1e-13 * size * trace


@kernel
def _solve_cells(sweep: Sweep, frontier: Frontier, inside: int) -> None:
    """The cells around a stretch of the line differ in which of the chosen points they hold."""
    lines, size, chosen, least = sweep.lines, len(sweep.gram), len(sweep.lines.chosen), 0.0
    for subset in range(1 << chosen):
        outside = len(lines.inside) - inside
        for row in range(chosen):
            outside -= subset >> row & 1
        rejected = outside * sweep.epsilon**2
        if subset and least + rejected >= frontier.cost:
            continue  # more points never fit better
        for i in range(size):
            for j in range(i + 1):
                sweep.trial[i, j] = sweep.gram[i, j]
        for row in range(chosen):
            if subset >> row & 1:
                _add_point(sweep, sweep.trial, lines.chosen[row] // lines.sides, 1.0)
        residual, lost = _least_squares(sweep) if sweep.kind == SQUARES else _least_scatter(sweep)
        least = least if subset else max(residual - lost, 0.0)
        frontier.budget -= 5 * size**3
        if residual - lost + rejected < frontier.cost:
            if sweep.kind == SQUARES:
                residual, lost = _least_squares_by_rotations(sweep, subset)
            _settle_for(
                sweep, frontier, residual + rejected, min(lost, residual) if rejected else lost
            )


@inline
def _move_to(lines: Lines, along: float, out: Vector) -> None:
    for k in range(len(lines.origin)):
        out[k] = lines.origin[k] + along * lines.direction[k]


@kernel
def _try_vertices(sweep: Sweep, frontier: Frontier) -> None:
    """The absolute loss is concave between the planes of zero error, so it is least at a vertex."""
    lines, points = sweep.lines, len(sweep.lines.slope)
    for last in range(lines.chosen[len(lines.chosen) - 1] + 1 if len(lines.chosen) else 0, points):
        if abs(lines.slope[last]) >= 1e-11:
            along = (lines.high[last] - lines.offset[last]) / lines.slope[last]
            cost = size = 0.0
            for i in range(points):
                error = abs(lines.high[i] - lines.offset[i] - along * lines.slope[i])
                terms = abs(lines.offset[i]) + abs(along * lines.slope[i])
                cost, size = (
                    cost + min(error, sweep.epsilon),
                    size + terms * (error < sweep.epsilon + 1e-14 * terms),
                )
            if cost - 1e-14 * size < frontier.cost:
                _move_to(lines, along, sweep.solution)
                _settle_for(sweep, frontier, cost, 1e-14 * size)
            frontier.budget -= points


@inline
def _outside(lines: Lines, inside: int) -> float:
    return 1.0 * (len(lines.inside) - len(lines.chosen) - inside)


@kernel
def _sweep_line(sweep: Sweep, frontier: Frontier) -> None:
    lines, points = sweep.lines, len(sweep.lines.inside)
    frontier.budget -= 15 * points
    if not find_line(lines):
        return
    if sweep.kind == ABSOLUTE:
        _try_vertices(sweep, frontier)
        return
    each = 1.0 if sweep.kind == COUNT else sweep.epsilon**2
    needed = points - len(lines.chosen) - int(np.ceil(min(frontier.cost / each, points + 1))) + 1
    inside, summed = find_crossings(lines), False
    if not sort_crossings(lines, inside, needed):
        return
    for step in range(lines.crossings + 1):
        if inside >= needed:
            before = lines.where[lines.order[max(step - 1, 0)]] if lines.crossings else 0.0
            after = (
                lines.where[lines.order[min(step, lines.crossings - 1)]] if lines.crossings else 0.0
            )
            if sweep.kind == COUNT:
                _move_to(lines, (before + after) / 2, sweep.solution)
                _settle_for(sweep, frontier, _outside(lines, inside), 0.0)
            else:
                if not summed:
                    summed = True
                    _move_to(lines, (before + after) / 2, sweep.anchor)
                    fill(sweep.gram, 0.0)
                    for point in range(points):
                        if lines.inside[point]:
                            _add_point(sweep, sweep.gram, point, 1.0)
                _solve_cells(sweep, frontier, inside)
        if step < lines.crossings:
            who = lines.who[lines.order[step]]
            change, lines.inside[who >> 1] = 2 * (who & 1) - 1, who & 1
            inside += change
            # Far from its anchor the sum would lose digits, so it is rebuilt now and then.
            summed = (
                summed and inside >= needed - 2 and points > 64 and not sweep.outsized[who >> 1]
            )
            if summed:
                _add_point(sweep, sweep.gram, who >> 1, 1.0 * change)


@vectorised_entry
def explore_lines(sweep: Sweep, frontier: Frontier) -> None:
    """A node (bound, s) stands for every line whose first side is s; or for row s of `given`."""
    lines, chosen = sweep.lines, sweep.lines.chosen
    sides = lines.sides * len(lines.inside)
    while has_work(frontier):
        pop(frontier, sweep.node)
        first = int(sweep.node[FIRST_SIDE])
        for row in range(len(chosen)):
            chosen[row] = sweep.given[first, row] if len(sweep.given) else first + row
        while frontier.cost > 0 and (len(chosen) == 0 or chosen[len(chosen) - 1] < sides):
            _sweep_line(sweep, frontier)
            row = 0 if len(sweep.given) else len(chosen) - 1
            while row > 0 and chosen[row] == sides - len(chosen) + row:
                row -= 1
            if row <= 0:
                break
            chosen[row] += 1
            for later in range(row + 1, len(chosen)):
                chosen[later] = chosen[later - 1] + 1


def explorer(sweep: Sweep) -> Explorer:
    return partial(explore_lines, sweep)


def compile_sweep() -> None:
    nothing = np.zeros((1, 2))
    sweep = new_sweep(nothing, nothing[0], nothing[0], COUNT, 1.0, nothing)
    prepare(explore_lines, sweep, Frontier(rows=nothing, best=nothing[0], kept=nothing))


def sweep_sample(sweep: Sweep, count: int, cost: float, rng: np.random.Generator) -> Vector | None:
    """The best solution below `cost` on `count` random lines."""
    lines = sweep.lines
    sweep.given = rng.integers(lines.sides * len(lines.inside), size=(count, len(lines.chosen)))
    rows = np.c_[np.zeros(count + 3), np.arange(count + 3)]
    frontier = Frontier(
        rows=rows, count=count, budget=np.inf, cost=cost, best=sweep.solution.copy(), kept=rows
    )
    explore_lines(sweep, frontier)
    return frontier.best if frontier.cost < cost else None
