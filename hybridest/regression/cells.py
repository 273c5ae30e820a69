"""A cell of the search over coefficients, and one worker's memory for it.

A plane is one mode's coefficients w for one output. With no box to search, w is written u / s, with
(u, s) on the surface of a cube. On its inner face s is 1, and u is an ordinary box of coefficients.
On each outer face one entry of u is at its end and s runs down to 0, which reaches every other w.
"""

import numpy as np

from hybridest.arrays import Array3, Array4, Ints, Matrix, Vector, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import padded
from hybridest.native.quads import pointer
from hybridest.native.record import Record
from hybridest.regression.residuals import ROUNDING
from hybridest.search.frontier import BOUND

SWITCHING = -1  # in place of a saturated loss 0, 1 or 2

# A node: its bound, these, then the lower corner of u and its upper corner. With no box, each
# plane's face, lowest s and highest s follow. A face of −1 − k is still to choose, from k on.
DEPTH, OPEN, SETTLED_BOUND, CORNERS = range(BOUND + 1, BOUND + 5)
FACE, S_LOW, S_HIGH, TAIL = range(4)
INNER = 0
DEEPEST = 400


class Cells(Record):
    loss: int
    epsilon: float
    slack: float  # how far past epsilon rounding may put an inlier
    rounding: float  # of an error, as a share of its terms
    modes: int
    outputs: int
    unbounded: int
    reach: Vector  # by output: where the inner face ends
    original: Matrix  # a row for each regressor, then each output; padded to whole quads
    points: Matrix  # the same, reordered
    total: int
    scale: Vector

    # The cell, by plane. Radii include the rounding.
    node: Vector
    any_outer: int = 0
    centre: Matrix
    radius: Matrix
    s_centre: Vector
    s_radius: Vector
    least_factor: Vector  # 1 / s
    most_factor: Vector

    # Sums over the settled points, by depth and plane.
    grams: Array4
    constant: Vector
    minimiser: Array3
    anchors: Array3  # the coefficients that y is counted from in the sums
    anchored_at: Ints  # by depth: the depth whose anchors are in force; 0 for none

    nearest: Vector  # by open point: its least loss in the cell
    margin: Vector  # and, if not negative, that it is settled
    point: Vector
    features: Vector
    trial: Vector

    # For bounding one plane's settled points.
    value: float = 0.0
    lost: float = 0.0  # to rounding
    off_anchor: int = 0  # most of that is for being far from the anchor
    low: Vector
    high: Vector
    step: Vector
    gradient: Vector
    factor: Matrix

    # For choosing a side.
    blame: Matrix
    basis: Matrix


def as_columns(columns: Matrix, targets: Matrix) -> Matrix:
    total = targets.shape[1]
    stacked = np.zeros((len(columns) + len(targets), padded(total)))
    stacked[: len(columns), :total], stacked[len(columns) :, :total] = columns, targets
    return stacked


def node_width(planes: int, d: int, unbounded: bool) -> int:
    return CORNERS + planes * (2 * d + TAIL * unbounded)


def new_cells(
    columns: Matrix,
    total: int,
    scale: Vector,
    modes: int,
    loss: tuple[int, float, float],
    reach: Vector | None,
) -> Cells:
    """`loss` has the kind, epsilon and the slack. With no `reach`, the search keeps to its box."""
    d, stride = len(scale), columns.shape[1]
    outputs = len(columns) - d
    planes = modes * outputs
    return Cells.with_scratch(
        d,
        loss=loss[0],
        epsilon=loss[1],
        slack=loss[2],
        rounding=(2 * d + 8) * ROUNDING,
        modes=modes,
        outputs=outputs,
        unbounded=reach is not None,
        reach=np.zeros(outputs) if reach is None else reach,
        original=columns,
        points=np.empty_like(columns),
        total=total,
        scale=scale,
        node=np.zeros(node_width(planes, d, reach is not None)),
        centre=np.zeros((planes, d)),
        radius=np.zeros((planes, d)),
        s_centre=np.ones(planes),
        s_radius=np.full(planes, (2 * d + 8) * ROUNDING),
        least_factor=np.ones(planes),
        most_factor=np.ones(planes),
        grams=_by_depth(planes, d + 1, d + 1),
        constant=np.zeros(DEEPEST + 1),
        minimiser=_by_depth(planes, d),
        anchors=_by_depth(planes, d),
        anchored_at=ints(DEEPEST + 1),
        nearest=np.empty(stride),
        margin=np.empty(stride),
        point=np.zeros(d + outputs),
        features=np.zeros(d + 1),
        trial=np.zeros(planes * d),
        factor=np.zeros((d + 1, d + 1)),
        blame=np.zeros((planes, d + 1)),
    )


def _by_depth(*shape: int) -> np.ndarray:
    """Each depth is written before it is read, but for the first, which stays empty."""
    array = np.empty((DEEPEST + 1, *shape))
    array[0] = 0
    return array


@inline
def tail_of(cells: Cells, plane: int) -> int:
    return CORNERS + 2 * cells.centre.size + TAIL * plane


@inline
def is_outer(cells: Cells, plane: int) -> bool:
    return cells.most_factor[plane] != 1


@kernel
def enter(cells: Cells, node: Vector) -> None:
    size, centre, radius = cells.centre.size, pointer(cells.centre), pointer(cells.radius)
    for k in range(size):
        low, high = node[CORNERS + k], node[CORNERS + size + k]
        centre[k] = (low + high) / 2
        radius[k] = (high - low) / 2 + cells.rounding * max(high, -low)
    cells.any_outer = 0
    for plane in range(len(cells.centre) if cells.unbounded else 0):
        low, high = node[tail_of(cells, plane) + S_LOW], node[tail_of(cells, plane) + S_HIGH]
        cells.s_centre[plane] = (low + high) / 2
        cells.s_radius[plane] = (high - low) / 2 + cells.rounding * high
        cells.least_factor[plane], cells.most_factor[plane] = 1 / high, 1 / low
        cells.any_outer |= low < 1


@inline
def error_range(cells: Cells, plane: int, i: int) -> tuple[float, float, float]:
    """A point's least error in the cell, its error at the centre, and its greatest."""
    d = cells.centre.shape[1]
    y = cells.points[d + plane % cells.outputs, i]
    error, spread = cells.s_centre[plane] * y, cells.s_radius[plane] * abs(y) + 1e-300
    for k in range(d):
        error -= cells.centre[plane, k] * cells.points[k, i]
        spread += cells.radius[plane, k] * abs(cells.points[k, i])
    return (
        max(abs(error) - spread, 0.0) * cells.least_factor[plane],
        abs(error) / cells.s_centre[plane],
        (abs(error) + spread) * cells.most_factor[plane],
    )


@inline
def squared_range(cells: Cells, mode: int, i: int) -> tuple[float, float, float]:
    """As `error_range`, squared and summed over a mode's planes."""
    least = middle = most = 0.0
    for plane in range(mode * cells.outputs, (mode + 1) * cells.outputs):
        low, at_centre, high = error_range(cells, plane, i)
        least, middle, most = least + low * low, middle + at_centre**2, most + high * high
    return least, middle, most
