"""The lines of an arrangement of slabs, and the order in which a line meets the slabs' sides.

A point is an inlier of the model h when low ≤ a·h ≤ high. Every set of inliers is a cell of this
arrangement, and every cell has an edge on a line where m − 1 sides meet. Sweeping each line visits
the same cells as Lauer (2018, "On the exact minimization of saturated loss functions") does vertex
by vertex, at a cost of about one point a cell instead of all of them.
"""

import numpy as np

from hybridest.arrays import Flags, Ints, Matrix, Vector, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record


class Lines(Record):
    normals: Matrix  # by coordinate, then point
    low: Vector
    high: Vector
    sides: int  # 2; or 1 where only `high` is finite. Side s belongs to point s // sides.

    chosen: Ints
    basis: Matrix
    origin: Vector
    direction: Vector
    offset: Vector  # by point: a·origin
    slope: Vector  # and a·direction

    inside: Flags  # at the start of the line, then as the sweep goes
    crossings: int = 0
    where: Vector
    who: Ints
    bucket: Ints
    starts: Ints
    order: Ints
    sample: Vector


def new_lines(normals: Matrix, low: Vector, high: Vector, sides: int) -> Lines:
    m, points = normals.shape
    return Lines(
        normals=normals,
        low=low,
        high=high,
        sides=sides,
        chosen=ints(m - 1),
        basis=np.zeros((m, m)),
        origin=np.zeros(m),
        direction=np.zeros(m),
        offset=np.zeros(points),
        slope=np.zeros(points),
        inside=np.zeros(points, bool),
        where=np.zeros(2 * points),
        who=ints(2 * points),
        bucket=ints(2 * points),
        starts=ints(2 * points + 2),
        order=ints(2 * points),
        sample=np.zeros(9),
    )


@inline
def _orthogonalise(basis: Matrix, row: int, origin: Vector, level: float) -> tuple[float, float]:
    """Gram-Schmidt, twice. Returns what is left of the row's length, and of `level` −
    row·origin."""
    m = len(origin)
    for k in range(m):
        level -= basis[row, k] * origin[k]
    for _ in range(2):
        for earlier in range(row):
            shared = 0.0
            for k in range(m):
                shared += basis[row, k] * basis[earlier, k]
            for k in range(m):
                basis[row, k] -= shared * basis[earlier, k]
    length = 0.0
    for k in range(m):
        length += basis[row, k] ** 2
    length = np.sqrt(length)
    for k in range(m):
        basis[row, k] /= length + 1e-300
    return length, level


@kernel
def find_line(lines: Lines) -> bool:
    """Where the chosen sides meet; False if that is not a line."""
    basis, origin, m = lines.basis, lines.origin, len(lines.origin)
    for k in range(m):
        origin[k] = 0.0
    for row in range(m - 1):
        point = lines.chosen[row] // lines.sides
        for k in range(m):
            basis[row, k] = lines.normals[k, point]
        level = lines.low[point] if lines.chosen[row] % lines.sides else lines.high[point]
        length, level = _orthogonalise(basis, row, origin, level)
        if length < 1e-10:
            return False
        for k in range(m):
            origin[k] += basis[row, k] * level / length
    for axis in range(m):
        for k in range(m):
            basis[m - 1, k] = k == axis
        if _orthogonalise(basis, m - 1, origin, 0.0)[0] ** 2 > 0.5 / m:
            break
    for i in range(len(lines.offset)):
        lines.offset[i] = lines.slope[i] = 0.0
    for k in range(m):
        at, along = origin[k], basis[m - 1, k]
        lines.direction[k] = along
        for i in range(len(lines.offset)):
            lines.offset[i] += lines.normals[k, i] * at
            lines.slope[i] += lines.normals[k, i] * along
    return True


@inline
def _insertion_sort(order: Ints, keys: Vector, count: int) -> None:
    for k in range(1, count):
        moving, at = order[k], k
        while at and keys[order[at - 1]] > keys[moving]:
            order[at], at = order[at - 1], at - 1
        order[at] = moving


@kernel
def find_crossings(lines: Lines) -> int:
    """Lists where each point enters and leaves; returns how many are inside before any does.

    The chosen points are left out. `who` is 2·point, plus 1 for an entry.
    """
    count = inside = 0
    for row in range(len(lines.chosen)):
        (
            lines.slope[lines.chosen[row] // lines.sides],
            lines.offset[lines.chosen[row] // lines.sides],
        ) = 0.0, np.nan
    for i in range(len(lines.slope)):
        slope, offset = lines.slope[i], lines.offset[i]
        if abs(slope) < 1e-11:
            lines.inside[i] = lines.low[i] <= offset <= lines.high[i]
        else:
            lines.inside[i] = lines.sides == 1 and slope > 0
            lines.where[count], lines.who[count] = (
                (lines.high[i] - offset) / slope,
                2 * i + (slope < 0),
            )
            count += 1
            if lines.sides == 2:
                lines.where[count], lines.who[count] = (
                    (lines.low[i] - offset) / slope,
                    2 * i + (slope > 0),
                )
                count += 1
        inside += lines.inside[i]
    lines.crossings = count
    return inside


@kernel
def sort_crossings(lines: Lines, inside: int, needed: int) -> bool:
    """A bucket sort. Returns False, early, if the line never has `needed` points inside."""
    count, starts, where = lines.crossings, lines.starts, lines.where
    if count == 0:
        return inside >= needed
    for k in range(9):
        lines.sample[k] = where[k * (count - 1) // 8]
        for at in range(k, 0, -1):
            if lines.sample[at - 1] > lines.sample[at]:
                lines.sample[at - 1], lines.sample[at] = lines.sample[at], lines.sample[at - 1]
    middle, scale = lines.sample[4], (lines.sample[6] - lines.sample[2]) / 2 + 1e-300
    for k in range(count + 2):
        starts[k] = 0
    for k in range(count):
        away = where[k] - middle
        lines.bucket[k] = min(int((away / (abs(away) + scale) + 1) * 0.5 * count), count - 1)
    for k in range(count):  # entries are counted in the high half of the word
        starts[lines.bucket[k] + 1] += 1 + ((lines.who[k] & 1) << 32)
    most = inside
    for k in range(1, count + 1):
        entries, total = starts[k] >> 32, starts[k] & 0xFFFFFFFF
        most, inside = max(most, inside + entries), inside + 2 * entries - total
        starts[k] = starts[k - 1] + total
    if most < needed:
        return False
    for k in range(count):
        lines.order[starts[lines.bucket[k]]] = k
        starts[lines.bucket[k]] += 1
    _insertion_sort(lines.order, where, count)
    return True
