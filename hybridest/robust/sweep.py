"""Solving the subproblem of every cell along a line, for every line or for a sample of them."""

from functools import partial

import numpy as np

from hybridest.arrays import IntMatrix, Matrix, Vector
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
    features: Matrix  # by point: x and y, or the point itself
    given: IntMatrix  # lines to sweep, instead of all
    feature: Vector
    gram: Matrix
    trial: Matrix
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
) -> Sweep:
    size = features.shape[1]
    return Sweep(
        lines=new_lines(
            np.ascontiguousarray(normals.T), low, high, 1 if kind in (ABSOLUTE, SUBSPACE) else 2
        ),
        kind=kind,
        epsilon=epsilon,
        rank=rank,
        features=features,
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


@kernel
def _solve_cells(sweep: Sweep, frontier: Frontier, inside: int) -> None:
    """The cells around a stretch of the line differ in which of the chosen points they hold."""
    lines, size, chosen, least = sweep.lines, len(sweep.gram), len(sweep.lines.chosen), 0.0
    for subset in range(1 << chosen):
        outside = len(lines.inside) - inside
        for row in range(chosen):
            outside -= subset >> row & 1
        if subset and least + outside * sweep.epsilon**2 >= frontier.cost:
            continue  # more points never fit better
        for i in range(size):
            for j in range(i + 1):
                sweep.trial[i, j] = sweep.gram[i, j]
        for row in range(chosen):
            if subset >> row & 1:
                _add_point(sweep, sweep.trial, lines.chosen[row] // lines.sides, 1.0)
        if sweep.kind == SQUARES:
            residual = factor_gram(sweep.trial, sweep.factor)
        else:
            residual = _least_eigenvalues(sweep.trial, sweep.factor, size - sweep.rank)
        least, cost = least if subset else residual, residual + outside * sweep.epsilon**2
        frontier.budget -= 5 * size**3
        if cost < frontier.cost and sweep.kind == SQUARES:
            back_substitute(sweep.factor, sweep.solution)
            for k in range(size - 1):
                sweep.solution[k] += sweep.anchor[k]
        elif cost < frontier.cost:
            for k in range(size * size):
                sweep.solution[k] = sweep.trial[k // size, k % size]
        offer(frontier, cost, sweep.solution)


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
            along, cost = (lines.high[last] - lines.offset[last]) / lines.slope[last], 0.0
            for i in range(points):
                cost += min(
                    abs(lines.high[i] - lines.offset[i] - along * lines.slope[i]), sweep.epsilon
                )
            _move_to(lines, along, sweep.solution)
            offer(frontier, cost, sweep.solution)
            frontier.budget -= points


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
                offer(frontier, points - len(lines.chosen) - inside, sweep.solution)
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
            summed = summed and inside >= needed - 2 and (points > 64 or sweep.kind == SUBSPACE)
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
