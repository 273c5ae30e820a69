"""Minimising wᵀQw + c·w over the weights of given names, and branching on which names to hold."""

import numpy as np

from hybridest.arrays import Ints, Matrix, Vector, ints
from hybridest.native.kernels import entry, kernel
from hybridest.native.record import Record
from hybridest.portfolio.constraints import Limits, own_copy
from hybridest.portfolio.weights import add_up, allows, least_price, make_feasible
from hybridest.search.frontier import (
    BOUND,
    Frontier,
    assign,
    closes,
    cutoff,
    has_work,
    offer,
    pop,
    push,
)

OUT, FREE, IN = -1.0, 0.0, 1.0
HOLDINGS = BOUND + 1  # where those start in a node


class Quadratic(Record):
    limits: Limits
    matrix: Matrix
    linear: Vector
    # Q − diag(own²) is still positive semidefinite. If at most k of some names are held, then
    # Σ (own·w)² ≥ (Σ own·w)² / k over them, which gives a second, often tighter, relaxation.
    own: Vector
    sizes: Vector  # each name's deviation
    pooled: Vector  # `own` for those names, and zero for the others
    slots: float = 1.0
    w: Vector
    gradient: Vector
    scratch: Vector
    value: float = 0.0
    steps: int = 0
    node: Vector
    names: Ints
    held: Ints


def new_quadratic(limits: Limits, matrix: Matrix, linear: Vector, own: Vector) -> Quadratic:
    assets = len(linear)
    return Quadratic(
        limits=own_copy(limits),
        matrix=matrix,
        linear=linear,
        own=own,
        sizes=np.sqrt(np.abs(np.diag(matrix))),
        node=np.zeros(1 + assets),
        names=ints(assets),
        held=ints(assets),
        pooled=np.zeros(assets),
        w=np.zeros(assets),
        gradient=np.zeros(assets),
        scratch=np.zeros(assets),
    )


def own_risk(matrix: Matrix) -> Vector:
    """Proportional to each asset's deviation given all the others."""
    scale = np.sqrt(np.diag(matrix))
    if not scale.all() or np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < 1e-8:
        return 0 * scale
    residual = np.diag(np.linalg.inv(matrix)) ** -0.5
    return residual * np.sqrt(0.999 * np.linalg.eigvalsh(matrix / np.outer(residual, residual))[0])


@kernel
def _move(problem: Quadratic, names: Ints, name: int, amount: float) -> None:
    row, pooled = problem.matrix[name], problem.pooled
    along = 2 * amount * pooled[name] / problem.slots
    for other in names:
        problem.gradient[other] += 2 * amount * row[other] + along * pooled[other]
    problem.gradient[name] -= 2 * amount * pooled[name] ** 2


@kernel
def _best_exchange(problem: Quadratic, names: Ints) -> tuple[int, int]:
    """The name to raise and the name to lower that gain most at first; (-1, -1) at the optimum."""
    limits, w, gradient = problem.limits, problem.w, problem.gradient
    for group in range(len(limits.up)):
        limits.up[group] = limits.down[group] = -1
    for name in names:
        group = limits.group[name]
        if w[name] < limits.cap and (
            limits.up[group] < 0 or gradient[name] < gradient[limits.up[group]]
        ):
            limits.up[group] = name
        if w[name] > 0 and (
            limits.down[group] < 0 or gradient[name] > gradient[limits.down[group]]
        ):
            limits.down[group] = name
    best_up = best_down = across_up = across_down = -1
    gain = 0.0
    for group in range(len(limits.up)):
        up, down = limits.up[group], limits.down[group]
        if up >= 0 and down >= 0 and gradient[down] - gradient[up] > gain:
            best_up, best_down, gain = up, down, gradient[down] - gradient[up]
        if (
            up >= 0
            and limits.total[group] < limits.group_high[group] - 1e-14
            and (across_up < 0 or gradient[up] < gradient[across_up])
        ):
            across_up = up
        if (
            down >= 0
            and limits.total[group] > limits.group_low[group] + 1e-14
            and (across_down < 0 or gradient[down] > gradient[across_down])
        ):
            across_down = down
    if across_up >= 0 and across_down >= 0 and gradient[across_down] - gradient[across_up] > gain:
        return across_up, across_down
    return best_up, best_down


@kernel
def minimise(problem: Quadratic, names: Ints, enough: float, precision: float) -> float:
    """Exchanges weight between pairs, from problem.w. Returns a lower bound, from the tangent at
    the final point. It stops when that reaches `enough`, or is within `precision` of the value."""
    limits, w, gradient, pooled = problem.limits, problem.w, problem.gradient, problem.pooled
    if not make_feasible(limits, names, w, gradient):
        problem.value = np.inf
        return np.inf
    for name in names:
        gradient[name] = problem.linear[name]
    travel = 0.0  # the gradient's rounding grows with each move, by the sizes of the names moved
    for name in names:
        if w[name]:
            _move(problem, names, name, w[name])
            travel += w[name] * problem.sizes[name]
    bound = -np.inf
    for step in range(200_000):
        up, down = _best_exchange(problem, names)
        if step % 8 == 0 or up < 0:
            tangent = problem.value = 0.0
            for name in names:
                tangent += gradient[name] * w[name]
                problem.value += (gradient[name] + problem.linear[name]) * w[name] / 2
            bound = problem.value - tangent + least_price(limits, names, gradient, problem.scratch)
            lost = 0.0
            for name in names:
                size = travel * problem.sizes[name] + abs(problem.linear[name])
                lost += 1e-14 * (w[name] + problem.scratch[name]) * size
            bound -= lost
            add_up(limits, names, w)
            problem.steps += 8 * len(names)
            if up < 0 or bound >= enough or problem.value - bound <= precision + 4 * lost:
                break
        room, raised, lowered = (
            min(limits.cap - w[up], w[down]),
            limits.group[up],
            limits.group[down],
        )
        if raised != lowered:
            room = min(
                room,
                limits.group_high[raised] - limits.total[raised],
                limits.total[lowered] - limits.group_low[lowered],
            )
        curve = problem.matrix[up, up] + problem.matrix[down, down] - 2 * problem.matrix[up, down]
        curve += (
            (pooled[up] - pooled[down]) ** 2 / problem.slots - pooled[up] ** 2 - pooled[down] ** 2
        )
        amount = min(room, (gradient[down] - gradient[up]) / (2 * max(curve, 1e-300)))
        w[up], w[down] = (
            limits.cap if amount == limits.cap - w[up] else w[up] + amount,
            w[down] - amount,
        )
        limits.total[raised] += amount
        limits.total[lowered] -= amount
        travel += amount * (problem.sizes[up] + problem.sizes[down])
        _move(problem, names, up, amount)
        _move(problem, names, down, -amount)
    return bound


@kernel
def _relax(problem: Quadratic, frontier: Frontier, names: Ints) -> float:
    slack = 0.02 * (frontier.cost - cutoff(frontier))
    bound = minimise(problem, names, cutoff(frontier), slack)
    frontier.budget -= 4 * problem.steps + 20 * len(names)
    problem.steps = 0
    return bound


@entry
def explore_holdings(problem: Quadratic, frontier: Frontier) -> None:
    """A node is its bound, then IN, OUT or FREE for each name."""
    limits, node, w = problem.limits, problem.node, problem.w
    for name in range(len(w)):
        w[name] = problem.gradient[name] = 0.0
    while has_work(frontier):
        pop(frontier, node)
        if closes(frontier, node[BOUND]):
            continue
        fixed = count = held = 0
        for name in range(len(w)):
            if node[HOLDINGS + name] == IN:
                problem.held[fixed], fixed = name, fixed + 1
        allows(limits, problem.held[:fixed])
        for name in range(len(w)):
            roomy = (
                fixed < limits.most
                and limits.count[limits.group[name]] < limits.group_most[limits.group[name]]
            )
            if node[HOLDINGS + name] == IN or (node[HOLDINGS + name] == FREE and roomy):
                problem.names[count], count = name, count + 1
            else:
                w[name] = 0.0
        names = problem.names[:count]
        node[BOUND] = max(node[BOUND], _relax(problem, frontier, names))
        if closes(frontier, node[BOUND]):
            continue
        largest = -1
        for name in names:
            if w[name] > 0:
                problem.held[held], held = name, held + 1
            if node[HOLDINGS + name] == FREE and (largest < 0 or w[name] > w[largest]):
                largest = name
        if allows(limits, problem.held[:held]) or largest < 0:
            offer(frontier, problem.value, w)
            frontier.floor = min(frontier.floor, node[BOUND])
            continue
        if problem.own[largest] > 0:
            problem.slots = limits.most - fixed
            for name in names:
                problem.pooled[name] = problem.own[name] * (node[HOLDINGS + name] == FREE)
            node[BOUND] = max(node[BOUND], _relax(problem, frontier, names))
            for name in names:
                problem.pooled[name] = 0.0
        if not closes(frontier, node[BOUND]):
            frontier.rows[push(frontier, node), HOLDINGS + largest] = OUT
            frontier.rows[push(frontier, node), HOLDINGS + largest] = IN


@entry
def solve_on(
    problem: Quadratic, names: Ints, start: Vector, enough: float, precision: float
) -> float:
    """The least value on these names, or infinity if that is not below `enough`. Leaves the weights
    in problem.w, and the gradient for every name."""
    w = problem.w
    for name in range(len(w)):
        w[name], problem.names[name] = 0.0, name
    for name in names:
        w[name], problem.gradient[name] = start[name], -start[name]
    if minimise(problem, names, enough, precision) >= enough:
        return np.inf
    assign(problem.gradient, problem.linear)
    for name in names:
        _move(problem, problem.names, name, w[name])
    return problem.value
