"""The edges of the frame being built, which each step of the forward pass hands to the next."""

import numpy as np

from hybridest.arrays import (
    Ints,
    StateMatrices,
    StateMatrix,
    StateVector,
    Vector,
    aligned,
    ints,
)
from hybridest.native.kernels import inline
from hybridest.native.matrices import padded
from hybridest.native.quads import load, pointer, splat, store
from hybridest.native.record import Record
from hybridest.smoothing.frames import Frames


class Edges(Record):
    """What is not kept once the frame is built. The rest of an edge is in the frame."""

    count: int = 0
    least_weight: float  # an edge with less of its track's weight is dropped
    track_weight: Vector
    mode: Ints
    track: Ints
    weight: Vector
    survival: Vector
    vague: Ints
    directions: StateMatrices

    # For working on directions.
    states: int
    whole: StateMatrix
    factor: StateMatrix
    variances: StateVector


def new_edges(frames: Frames, states: int, least_weight: float) -> Edges:
    most, size = frames.edge_mean.shape[1:]
    return Edges.with_scratch(
        size,
        states=states,
        least_weight=least_weight,
        track_weight=np.ones(frames.tracks.shape[1]),
        mode=ints(most),
        track=ints(most),
        weight=aligned(padded(most)),
        survival=np.zeros(most),
        vague=ints(most),
        directions=aligned(most, size, size),
    )


@inline
def open_edge(
    frames: Frames,
    edges: Edges,
    frame: int,
    kind: int,
    source: int,
    mode: int,
    track: int,
    weight: float,
) -> int:
    edge = edges.count
    edges.count += 1
    frames.kind[frame, edge], frames.source[frame, edge] = kind, source
    frames.folded[frame, edge] = frames.sequential[frame, edge] = edges.vague[edge] = 0
    edges.mode[edge], edges.weight[edge], edges.survival[edge] = mode, weight, 1.0
    edges.track[edge] = track
    return edge


@inline
def least_weight_of(edges: Edges, edge: int) -> float:
    return edges.least_weight * edges.track_weight[edges.track[edge]]


@inline
def normalise(edges: Edges, total: float) -> None:
    for at in range(0, edges.count, 4):
        store(pointer(edges.weight), at, load(pointer(edges.weight), at) / splat(total))
