"""Depth-first search over boxes of coefficients, for switching and saturated-loss regression."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.matrices import padded
from hybridest.native.quads import pointer
from hybridest.regression.bounds import (
    SWITCHING,
    Boxes,
    open_cost,
    pointwise_bound,
    settle_points,
    settled_bound,
)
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

# A node: its bound, these, then the box's lower corner and its upper corner.
DEPTH, OPEN, SETTLED_BOUND, CORNERS = range(BOUND + 1, BOUND + 5)
DEEPEST = 400


def new_boxes(
    columns: Matrix, total: int, modes: int, loss: int, epsilon: float, slack: float
) -> Boxes:
    d, stride = len(columns) - 1, columns.shape[1]
    return Boxes(
        loss=loss,
        epsilon=epsilon,
        slack=slack,
        original=columns,
        points=np.empty_like(columns),
        total=total,
        scale=np.abs(columns[:d]).mean(1),
        grams=np.zeros((DEEPEST + 1, modes, d + 1, d + 1)),
        constant=np.zeros(DEEPEST + 1),
        minimiser=np.zeros((DEEPEST + 1, 1, modes, d)),
        node=np.zeros(CORNERS + 2 * modes * d),
        centre=np.zeros((modes, d)),
        radius=np.zeros((modes, d)),
        trial=np.zeros(modes * d),
        nearest=np.zeros(stride),
        margin=np.zeros(stride),
        point=np.zeros(d + 1),
        gradient=np.zeros(d),
    )


def as_columns(x: Matrix, y: Vector) -> Matrix:
    return np.ascontiguousarray(np.pad(np.c_[x, y].T, ((0, 0), (0, padded(len(y)) - len(y)))))


@inline
def _enter(boxes: Boxes, node: Vector) -> None:
    size, centre, radius = boxes.centre.size, pointer(boxes.centre), pointer(boxes.radius)
    for k in range(size):
        low, high = node[CORNERS + k], node[CORNERS + size + k]
        centre[k], radius[k] = (low + high) / 2, (high - low) / 2


@kernel
def _inherit(boxes: Boxes, depth: int) -> None:
    """Depth 0 holds empty sums, which a node from another worker starts from."""
    boxes.constant[depth] = boxes.constant[depth - 1]
    for array in (boxes.grams, boxes.minimiser):
        to, above = pointer(array[depth]), pointer(array[depth - 1])
        for k in range(array[depth].size):
            to[k] = above[k]


@kernel
def _split(boxes: Boxes, frontier: Frontier, node: Vector) -> None:
    """Halves the side that moves the predictions most. Modes are kept in order of their first
    coefficient, since any other order is the same model."""
    (modes, d), size, side, widest = boxes.centre.shape, boxes.centre.size, 0, -1.0
    for mode in range(modes):
        for k in range(d):
            if boxes.radius[mode, k] * boxes.scale[k] > widest:
                side, widest = mode * d + k, boxes.radius[mode, k] * boxes.scale[k]
    middle = pointer(boxes.centre)[side]
    if not node[CORNERS + side] < middle < node[CORNERS + size + side] or widest == 0:
        frontier.floor = min(frontier.floor, node[BOUND])
        return
    below, above = frontier.rows[push(frontier, node)], frontier.rows[push(frontier, node)]
    below[CORNERS + size + side] = above[CORNERS + side] = middle
    for first in range(0, size if side % d == 0 else 0, d):
        if first < side:
            below[CORNERS + size + first] = min(below[CORNERS + size + first], middle)
        elif first > side:
            above[CORNERS + first] = max(above[CORNERS + first], middle)
    if boxes.loss == SWITCHING:
        return
    # A robust fit is found by the search itself, so it pays to look at both halves first.
    for child in (below, above):
        _enter(boxes, child)
        bound, visited = pointwise_bound(
            boxes, int(node[OPEN]), cutoff(frontier) - node[SETTLED_BOUND]
        )
        child[BOUND] = max(child[BOUND], bound + node[SETTLED_BOUND])
        frontier.budget -= visited * (1 + 0.3 * d)
    if below[BOUND] < above[BOUND]:
        swap_top(frontier)


@entry
def explore_boxes(boxes: Boxes, frontier: Frontier) -> None:
    node, (modes, d) = boxes.node, boxes.centre.shape
    for k in range(d + 1):
        assign(boxes.points[k], boxes.original[k])
    for k in range(frontier.count):
        row = frontier.rows[k]
        row[DEPTH], row[OPEN], row[SETTLED_BOUND] = 0, boxes.total, 0.0
    # The first nodes must settle every point afresh, so large data needs longer to get anywhere.
    frontier.budget *= max(1.0, boxes.total / 5000)
    while has_work(frontier):
        pop(frontier, node)
        frontier.budget -= 60
        if closes(frontier, node[BOUND]):
            continue
        if node[DEPTH] == DEEPEST:
            node[DEPTH] = 0
            push(frontier, node)
            return
        depth, count = int(node[DEPTH]) + 1, int(node[OPEN])
        _enter(boxes, node)
        bound, visited = pointwise_bound(boxes, count, cutoff(frontier) - node[SETTLED_BOUND])
        frontier.budget -= visited * modes * (1 + 0.3 * d)
        if visited < count or bound + node[SETTLED_BOUND] >= cutoff(frontier):
            frontier.floor = min(frontier.floor, bound + node[SETTLED_BOUND])
            continue
        _inherit(boxes, depth)
        still_open, bound = settle_points(boxes, depth, count)
        frontier.budget -= (count - still_open + 10 * modes) * (5 + d * d) + count
        settled = reached = boxes.constant[depth]
        for mode in range(modes):
            lower, value = settled_bound(
                boxes, depth, mode, 0.05 * (frontier.cost - cutoff(frontier))
            )
            settled, reached = settled + lower, reached + value
        node[BOUND] = max(node[BOUND], settled + bound)
        if closes(frontier, node[BOUND]):
            continue
        if boxes.loss != SWITCHING or still_open < boxes.total / 2:
            w = boxes.minimiser[depth, 0]
            for k in range(w.size):
                boxes.trial[k] = pointer(w)[k]
            offer(
                frontier,
                reached + open_cost(boxes, w, still_open, frontier.cost - reached),
                boxes.trial,
            )
            frontier.budget -= still_open * modes * d
        node[DEPTH], node[OPEN], node[SETTLED_BOUND] = depth, still_open, settled
        _split(boxes, frontier, node)
