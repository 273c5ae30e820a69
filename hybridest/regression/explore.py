"""Depth-first search over cells of coefficients, for switching and saturated-loss regression."""

from hybridest.arrays import Vector
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.quads import pointer
from hybridest.regression.bounds import open_cost, pointwise_bound
from hybridest.regression.branch import choose_face, halve, is_needless
from hybridest.regression.cells import DEEPEST, DEPTH, OPEN, SETTLED_BOUND, SWITCHING, Cells, enter
from hybridest.regression.settled import anchor_here, inherit, settle_points, settled_bound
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
    swap_top,
)

# A mode this many times past the inner face is asked whether it is needed.
FAR_OUT = 8


@kernel
def _order_halves(cells: Cells, frontier: Frontier, node: Vector) -> None:
    """A robust fit is found by the search itself, so it pays to look at both halves first."""
    below, above = frontier.rows[frontier.count - 2], frontier.rows[frontier.count - 1]
    for child in (below, above):
        enter(cells, child)
        enough = cutoff(frontier) - node[SETTLED_BOUND]
        bound, visited = pointwise_bound(cells, int(node[OPEN]), enough)
        child[BOUND] = max(child[BOUND], bound + node[SETTLED_BOUND])
        frontier.budget -= visited * (1 + 0.3 * cells.centre.shape[1])
    if below[BOUND] < above[BOUND]:
        swap_top(frontier)


@inline
def _bound_settled(cells: Cells, frontier: Frontier, depth: int, count: int) -> tuple[float, float]:
    """The settled points' lower bound, and their loss at the minimiser."""
    precision = 0.05 * (frontier.cost - cutoff(frontier))
    while True:
        settled = reached = cells.constant[depth]
        blurred = False
        for plane in range(len(cells.centre)):
            settled += settled_bound(cells, depth, plane, precision)
            reached += cells.value
            blurred |= cells.off_anchor != 0 and cells.lost > precision
        if not blurred or cells.anchored_at[depth] == depth or settled >= cutoff(frontier):
            return settled, reached
        anchor_here(cells, depth, count)
        frontier.budget -= (cells.total - count) * (5 + cells.centre.size**2)


@inline
def _has_needless_mode(cells: Cells, frontier: Frontier) -> bool:
    for plane in range(len(cells.centre) if cells.any_outer else 0):
        if cells.least_factor[plane] >= FAR_OUT:
            frontier.budget -= cells.total * cells.centre.shape[1]
            if is_needless(cells, plane // cells.outputs, frontier.cost):
                return True
    return False


@entry
def explore_cells(cells: Cells, frontier: Frontier) -> None:
    node, (planes, d) = cells.node, cells.centre.shape
    for k in range(len(cells.points)):
        assign(cells.points[k], cells.original[k])
    for k in range(frontier.count):
        row = frontier.rows[k]
        row[DEPTH], row[OPEN], row[SETTLED_BOUND] = 0, cells.total, 0.0
    # The first nodes must settle every point afresh, so large data needs longer to get anywhere.
    frontier.budget *= max(1.0, cells.total / 5000)
    while has_work(frontier):
        pop(frontier, node)
        frontier.budget -= 60
        if closes(frontier, node[BOUND]) or (
            cells.unbounded and choose_face(cells, frontier, node)
        ):
            continue
        if node[DEPTH] == DEEPEST:
            node[DEPTH] = 0
            push(frontier, node)
            return
        depth, count = int(node[DEPTH]) + 1, int(node[OPEN])
        enter(cells, node)
        bound, visited = pointwise_bound(cells, count, cutoff(frontier) - node[SETTLED_BOUND])
        frontier.budget -= visited * planes * (1 + 0.3 * d)
        if visited < count or bound + node[SETTLED_BOUND] >= cutoff(frontier):
            frontier.floor = min(frontier.floor, bound + node[SETTLED_BOUND])
            continue
        inherit(cells, depth)
        still_open, bound = settle_points(cells, depth, count)
        frontier.budget -= (count - still_open + 10 * planes) * (5 + d * d) + count
        settled, reached = _bound_settled(cells, frontier, depth, still_open)
        node[BOUND] = max(node[BOUND], settled + bound)
        if closes(frontier, node[BOUND]) or _has_needless_mode(cells, frontier):
            continue
        if (cells.modes == 1 and cells.loss != SWITCHING) or still_open < cells.total / 2:
            w = cells.minimiser[depth]
            for k in range(w.size):
                cells.trial[k] = pointer(w)[k]
            offer(
                frontier,
                reached + open_cost(cells, w, still_open, frontier.cost - reached),
                cells.trial,
            )
            frontier.budget -= still_open * planes * d
            if closes(frontier, node[BOUND]):
                continue
        node[DEPTH], node[OPEN], node[SETTLED_BOUND] = depth, still_open, settled
        frontier.budget -= 40 * cells.any_outer * planes * d
        if not halve(cells, frontier, node, still_open):
            frontier.floor = min(frontier.floor, node[BOUND])
        elif cells.modes == 1 and cells.loss != SWITCHING:
            _order_halves(cells, frontier, node)
