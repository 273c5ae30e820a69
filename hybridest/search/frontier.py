"""A worker's share of a search, as its kernel sees it."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline
from hybridest.native.record import Record

# In every search, a node's row starts with its lower bound.
BOUND = 0


class Frontier(Record):
    """A stack of open nodes. A node is a row: its lower bound, then whatever describes it."""

    rows: Matrix
    count: int = 0
    budget: float = 0.0  # work left, in units of about a nanosecond
    nodes: int = 0

    cost: float = np.inf
    best: Vector
    tolerance: float = 0.0
    absolute_tolerance: float = 0.0
    floor: float = np.inf  # the least bound of the nodes that were closed

    kept: Matrix  # closed nodes that may still hold a minimiser, for problems that want them
    kept_count: int = 0


@inline
def cutoff(frontier: Frontier) -> float:
    """A node whose bound reaches this needs no more work."""
    if frontier.cost == np.inf:
        return np.inf
    return frontier.cost - max(frontier.tolerance * abs(frontier.cost), frontier.absolute_tolerance)


@inline
def closes(frontier: Frontier, bound: float) -> bool:
    if bound >= cutoff(frontier):
        frontier.floor = min(frontier.floor, bound)
        return True
    return False


@inline
def has_work(frontier: Frontier) -> bool:
    room = frontier.count + 2 < len(frontier.rows) and frontier.kept_count < len(frontier.kept)
    return frontier.count > 0 and frontier.budget > 0 and room


@inline
def assign(out: Vector, values: Vector) -> None:
    for k in range(len(values)):
        out[k] = values[k]


@inline
def pop(frontier: Frontier, node: Vector) -> None:
    frontier.count -= 1
    frontier.nodes += 1
    assign(node, frontier.rows[frontier.count])


@inline
def push(frontier: Frontier, node: Vector) -> int:
    """Returns the row of the copy, for the caller to narrow."""
    frontier.count += 1
    assign(frontier.rows[frontier.count - 1], node)
    return frontier.count - 1


@inline
def swap_top(frontier: Frontier) -> None:
    last, before = frontier.rows[frontier.count - 1], frontier.rows[frontier.count - 2]
    for k in range(len(last)):
        last[k], before[k] = before[k], last[k]


@inline
def offer(frontier: Frontier, cost: float, solution: Vector) -> None:
    if cost < frontier.cost:
        frontier.cost = cost
        assign(frontier.best, solution)
