"""The MINIMIZE search (Jaulin and Walter 2002, table 1), and its local descent."""

import numpy as np

from hybridest.minimax.contract import contract, cost_at, enclose_errors
from hybridest.minimax.problem import Fitting
from hybridest.minimax.relaxation import chebyshev, relaxation_bound
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.selection import q_max
from hybridest.search.frontier import (
    BOUND,
    Frontier,
    assign,
    cutoff,
    has_work,
    offer,
    pop,
    push,
    swap_top,
)

# Where a node has the ends of its first parameter. Those of the others follow in pairs.
LOW, HIGH = BOUND + 1, BOUND + 2


@inline
def _trial_from_simplex(fitting: Fitting) -> None:
    for k in range(len(fitting.box)):
        low, high = fitting.box[k, 0], fitting.box[k, 1]
        value = (low + high) / 2 + fitting.lp.point[k] * (high - low) / 2
        fitting.trial[k] = min(max(value, low), high) if value == value else low


@kernel
def _descend(fitting: Fitting, frontier: Frontier) -> None:
    """Sequential linear programming from the best point, in a trust region."""
    box, whole, reach = fitting.box, fitting.search_box, 0.02
    for _ in range(60):
        for k in range(len(box)):
            step = reach * (whole[k, 1] - whole[k, 0])
            box[k, 0], box[k, 1] = (
                max(frontier.best[k] - step, whole[k, 0]),
                min(frontier.best[k] + step, whole[k, 1]),
            )
        cost_at(fitting, frontier.best)
        for datum in range(len(fitting.table)):
            fitting.dropped[datum] = fitting.error[datum, 1] > frontier.cost
        if enclose_errors(fitting, np.inf) > fitting.outliers:
            return
        for datum in range(len(fitting.table)):
            fitting.slack[datum] = 0.0 if fitting.slack[datum] < np.inf else np.inf
        chebyshev(fitting, np.inf)
        _trial_from_simplex(fitting)
        cost, before = cost_at(fitting, fitting.trial), frontier.cost
        offer(frontier, cost, fitting.trial)
        reach = min(2 * reach, 0.1) if cost < before else reach / 4
        frontier.budget -= 2000 * len(fitting.table)
        if reach < 1e-7 or 0 <= before - cost < 1e-7 * cost:
            return


@kernel
def _widest(fitting: Fitting, by_influence: bool) -> tuple[int, float]:
    """The side to halve, and the largest width as a share of the search box's."""
    side, most, widest, widest_side = 0, 0.0, 0.0, 0
    for k in range(len(fitting.box)):
        width, whole = (
            fitting.box[k, 1] - fitting.box[k, 0],
            fitting.search_box[k, 1] - fitting.search_box[k, 0],
        )
        divisible = (
            width > 4e-16 * max(abs(fitting.box[k, 0]), abs(fitting.box[k, 1])) + 1e-30 * whole
        )
        if divisible and width / whole > widest:
            widest, widest_side = width / whole, k
        if divisible and not fitting.influence[k] <= most:
            side, most = k, fitting.influence[k]
    return side if by_influence and 0 < most < np.inf else widest_side, widest


@kernel
def _bound_box(fitting: Fitting, limit: float, target: float) -> tuple[float, bool]:
    """A lower bound on the cost in the box, and whether all of the box is within the limit."""
    if enclose_errors(fitting, limit) > fitting.outliers:
        return np.inf, False
    assign(fitting.scratch, fitting.error[:, 1])
    inside = q_max(fitting.scratch, fitting.outliers) <= limit < np.inf
    assign(fitting.scratch, fitting.error[:, 0])
    natural = q_max(fitting.scratch, fitting.outliers)
    bound = max(natural, relaxation_bound(fitting, target, limit))
    _trial_from_simplex(fitting)
    return bound, inside


@entry
def explore_fits(fitting: Fitting, frontier: Frontier) -> None:
    """A node is its bound, then (low, high) for each parameter.

    A box is discarded only if it holds no minimiser. One whose bound is within the tolerance needs
    no more work for the gap, and is kept once it is as small as the resolution asks.
    """
    node, box, paving = fitting.node, fitting.box, not np.isnan(fitting.bound)
    while has_work(frontier):
        pop(frontier, node)
        frontier.budget -= 100 * len(fitting.table) * (len(fitting.value_tape) + 2)
        limit = fitting.bound if paving else frontier.cost
        target = limit if paving else cutoff(frontier)
        if node[BOUND] > limit:
            continue
        for k in range(len(box)):
            box[k, 0], box[k, 1] = node[LOW + 2 * k], node[HIGH + 2 * k]
        bound, inside = _bound_box(fitting, limit, target)
        if bound > limit or bound == np.inf or not contract(fitting, limit):
            continue
        node[BOUND] = max(node[BOUND], bound)
        for k in range(len(box)):
            node[LOW + 2 * k], node[HIGH + 2 * k] = box[k, 0], box[k, 1]
        settled = paving or node[BOUND] >= target
        side, width = _widest(fitting, not settled)
        if width == 0 or (settled and (width <= fitting.resolution or (paving and inside))):
            frontier.floor = min(frontier.floor, node[BOUND])
            assign(frontier.kept[frontier.kept_count], node)
            frontier.kept_count += 1
        else:
            middle = (box[side, 0] + box[side, 1]) / 2
            frontier.rows[push(frontier, node), HIGH + 2 * side] = middle
            frontier.rows[push(frontier, node), LOW + 2 * side] = middle
            if fitting.trial[side] < middle:
                swap_top(frontier)
        cost = np.inf if settled else cost_at(fitting, fitting.trial)
        if cost < frontier.cost:
            offer(frontier, cost, fitting.trial)
            _descend(fitting, frontier)
