"""Sets of boxes: thinning them and finding their connected parts."""

import numpy as np

from hybridest.arrays import Array3, Ints, Matrix, Vector
from hybridest.native.kernels import entry, inline

MOST_BOXES = 20_000


def _hulls(boxes: Array3, labels: Ints) -> Array3:
    labels = np.unique(labels, return_inverse=True, axis=0)[1].ravel()
    hulls = np.tile([np.inf, -np.inf], (labels.max(initial=-1) + 1, boxes.shape[1], 1))
    np.minimum.at(hulls[..., 0], labels, boxes[..., 0])
    np.maximum.at(hulls[..., 1], labels, boxes[..., 1])
    return hulls


def thinned(boxes: Array3, whole: Matrix) -> Array3:
    """At most MOST_BOXES that cover these, by joining those that share a cell of a grid."""
    cells = 4096
    while len(boxes) > MOST_BOXES:
        place = (boxes.mean(2) - whole[:, 0]) / (whole[:, 1] - whole[:, 0] + 1e-300)
        boxes, cells = _hulls(boxes, (place * cells).astype(np.int64)), cells // 2
    return boxes


@inline
def _root(parent: Ints, box: int) -> int:
    while parent[box] != box:
        parent[box] = parent[parent[box]]
        box = parent[box]
    return box


@entry
def join_touching(boxes: Array3, margin: Vector, parent: Ints) -> None:
    """The boxes are in order of their first low end."""
    for i in range(len(boxes)):
        for j in range(i + 1, len(boxes)):
            if boxes[j, 0, 0] > boxes[i, 0, 1] + margin[0]:
                break
            touching = True
            for k in range(1, len(margin)):
                touching &= (
                    max(boxes[i, k, 0] - boxes[j, k, 1], boxes[j, k, 0] - boxes[i, k, 1])
                    <= margin[k]
                )
            if touching:
                parent[_root(parent, j)] = _root(parent, i)
    for i in range(len(boxes)):
        parent[i] = _root(parent, i)


def clusters_of(boxes: Array3, whole: Matrix) -> Array3:
    """The hull of each connected group. Contraction opens slits between neighbours, so boxes count
    as touching when they are within a typical box's width."""
    if not len(boxes):
        return boxes
    widths = whole[:, 1] - whole[:, 0]
    typical = np.median((np.ptp(boxes, axis=2) / (widths + 1e-300)).max(1))
    boxes, parent = np.ascontiguousarray(boxes[np.argsort(boxes[:, 0, 0])]), np.arange(len(boxes))
    join_touching(boxes, min(typical, 0.01) * widths, parent)
    return _hulls(boxes, parent)
