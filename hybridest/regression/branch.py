"""Dividing a cell: into faces, then in halves; and dropping one that no optimum needs."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.native.kernels import inline, kernel
from hybridest.regression.cells import (
    CORNERS,
    DEPTH,
    FACE,
    INNER,
    S_HIGH,
    S_LOW,
    SWITCHING,
    Cells,
    error_range,
    is_outer,
    squared_range,
    tail_of,
)
from hybridest.regression.data import COLLINEAR
from hybridest.search.frontier import Frontier, push

POINTS_ASKED = 8


@kernel
def choose_face(cells: Cells, frontier: Frontier, node: Vector) -> bool:
    """Returns whether a face was still to be chosen. Modes are kept in the order of their faces,
    since any other order is the same model."""
    (planes, d), size = cells.centre.shape, cells.centre.size
    for plane in range(planes):
        tail = tail_of(cells, plane)
        if node[tail + FACE] >= 0:
            continue
        face = int(-1 - node[tail + FACE])
        if face < 2 * d:
            frontier.rows[push(frontier, node), tail + FACE] -= 1
        chosen = frontier.rows[push(frontier, node)]
        chosen[tail + FACE] = face
        if face == INNER:
            chosen[tail + S_LOW] = 1.0
        else:
            side, reach = CORNERS + plane * d + (face - 1) // 2, cells.reach[plane % cells.outputs]
            chosen[side] = chosen[side + size] = reach if face % 2 else -reach
        if plane % cells.outputs == 0 and plane + cells.outputs < planes:
            chosen[tail_of(cells, plane + cells.outputs) + FACE] = -1 - face
        return True
    return False


@kernel
def is_needless(cells: Cells, mode: int, cost: float) -> bool:
    """Whether the points that a mode could fit here leave one of its directions free.

    It could then be turned at no cost until it fits one more point, so an optimum lies elsewhere.
    Without this, a mode at infinity would seem to fit any number of points that share their x.
    """
    d, basis, rank = cells.centre.shape[1], cells.basis, 0
    most = cost if cells.loss == SWITCHING else (cells.epsilon + cells.slack) ** 2
    for i in range(cells.total):
        least, limit = squared_range(cells, mode, i)[0], most
        for other in range(cells.modes if least <= limit else 0):
            limit = min(limit, squared_range(cells, other, i)[2])
        if least > limit:
            continue
        length = left = 0.0
        for k in range(d):
            basis[rank, k] = cells.points[k, i]
            length += basis[rank, k] ** 2
        for earlier in range(2 * rank):  # Gram-Schmidt, twice
            shared = 0.0
            for k in range(d):
                shared += basis[rank, k] * basis[earlier % rank, k]
            for k in range(d):
                basis[rank, k] -= shared * basis[earlier % rank, k]
        for k in range(d):
            left += basis[rank, k] ** 2
        if left > (0.01 * COLLINEAR) ** 2 * length:
            for k in range(d):
                basis[rank, k] /= np.sqrt(left)
            rank += 1
            if rank == d:
                return False
    return True


@inline
def _blame_sides(cells: Cells, mode: int, i: int, gap: float, best: float) -> None:
    d, total = cells.centre.shape[1], 1e-300
    for turn in range(2):  # first to add the sides' parts up, then to share the gap out
        for plane in range(mode * cells.outputs, (mode + 1) * cells.outputs):
            # Halving s multiplies the least error, which is no use while that is zero.
            reach = min(error_range(cells, plane, i)[0], np.sqrt(best))
            y = abs(cells.points[d + plane % cells.outputs, i]) + reach
            for k in range(d + 1):
                part = (
                    cells.radius[plane, k] * abs(cells.points[k, i])
                    if k < d
                    else cells.s_radius[plane] * y
                )
                if turn:
                    cells.blame[plane, k] += gap * (part * cells.least_factor[plane] / total)
                else:
                    total += part * cells.least_factor[plane]


@kernel
def _blame(cells: Cells, count: int, depth: int) -> None:
    """How much each side keeps some open points' bounds below their losses at the centre. A steep
    mode needs far smaller cells than the others do, and one that fits nothing needs none."""
    stride = count // POINTS_ASKED + 1
    for i in range(depth % stride, count, stride):
        best = cells.epsilon**2
        for mode in range(cells.modes if cells.loss not in (0, 1) else 0):
            best = min(best, squared_range(cells, mode, i)[1])
        for mode in range(cells.modes):
            gap = best - squared_range(cells, mode, i)[0]
            if gap > 0:
                _blame_sides(cells, mode, i, gap, best)


@inline
def _ends(cells: Cells, plane: int, k: int) -> tuple[int, int]:
    """Where in a node a side's ends are. Side d is s."""
    d = cells.centre.shape[1]
    if k == d:
        return tail_of(cells, plane) + S_LOW, tail_of(cells, plane) + S_HIGH
    return CORNERS + plane * d + k, CORNERS + cells.centre.size + plane * d + k


@kernel
def _choose_side(cells: Cells, node: Vector, count: int) -> tuple[int, int]:
    """The most to blame; or else the one that moves the predictions most. The plane is −1 if no
    side can be halved."""
    (planes, d), blame = cells.centre.shape, cells.blame
    if cells.any_outer:
        for plane in range(planes):
            for k in range(d + 1):
                blame[plane, k] = 0.0
        _blame(cells, count, int(node[DEPTH]))
    chosen, side, most, widest = -1, 0, 0.0, 0.0
    for plane in range(planes):
        for k in range(d + is_outer(cells, plane)):
            low, high = _ends(cells, plane, k)
            width = node[high] - node[low]
            if not width > 4 * cells.rounding * max(node[high], -node[low]) + 1e-200:
                continue
            width *= cells.scale[k] if k < d else cells.reach[plane % cells.outputs]
            blamed = blame[plane, k] if cells.any_outer else 0.0
            if blamed > most or (most == 0 and width > widest):
                chosen, side, most, widest = plane, k, blamed, width
    return chosen, side


@kernel
def halve(cells: Cells, frontier: Frontier, node: Vector, count: int) -> bool:
    """Pushes the two halves, if there are any. Modes on one face are kept in the order of their
    first free coefficient."""
    plane, side = _choose_side(cells, node, count)
    if plane < 0:
        return False
    low, high = _ends(cells, plane, side)
    middle = (node[low] + node[high]) / 2
    below, above = frontier.rows[push(frontier, node)], frontier.rows[push(frontier, node)]
    below[high] = above[low] = middle
    face = node[tail_of(cells, plane) + FACE] if cells.unbounded else INNER
    if plane % cells.outputs or side != (face in (1, 2)):
        return True
    for other in range(0, len(cells.centre), cells.outputs):
        if not cells.unbounded or node[tail_of(cells, other) + FACE] == face:
            low, high = _ends(cells, other, side)
            if other < plane:
                below[high] = min(below[high], middle)
            elif other > plane:
                above[low] = max(above[low], middle)
    return True
