"""What the parts' turns on an edge work with."""

import numpy as np

from hybridest.arrays import Array3, Ints, Matrix, Vector, aligned, ints
from hybridest.dynamics.system import System
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.forward.part_memory import (
    PartMemory,
    new_part_memory,
)
from hybridest.smoothing.forward.part_space import (
    PartSpace,
    new_part_space,
)
from hybridest.smoothing.forward.part_ways import (
    Ways,
    new_ways,
)
from hybridest.smoothing.frames import Frames

# When a row is read: on every way, before a way's event, or only to weigh the ways.
OWN, EARLY, SHARED = range(3)


class Turns(Record):
    system: System
    frames: Frames
    edges: Edges
    memory: PartMemory
    space: PartSpace
    ways: Ways
    for_hindsight: int = 0  # some backward pass will cross them
    address: int = 0  # of the code that takes them

    # By row, shared with the rest of the measuring. A row that a turn takes is no longer offered.
    offered: Vector
    noise: Vector
    added_noise: Vector
    gates: Vector
    moved: Vector
    residual: Matrix  # and by edge
    edge_surprise: Matrix
    edge_variance: Matrix

    # By row of the part in hand.
    stage: Ints
    looks: int = 0  # some are shared
    reads: int = 0  # and some its own
    unheard: Vector  # the variance that the parts still to come are expected to add
    innovation: Vector
    surprise: Vector
    variance: Vector
    best_surprise: Vector
    best_variance: Vector
    blinding: int = 0  # the vague directions that kept a row from the edge's turns, and are finite
    best: float = 0.0  # the log-weight of its heaviest way

    # By its mode: the ways that end there, merged. The last is for all of them.
    log_weight: Vector
    looked: Vector  # the mean log-likelihood of the shared readings
    mean: Matrix
    covariance: Array3

    before: Vector  # by mode: the chances and survivals that the turn began with
    survived: Vector
    log_odds: Vector  # what the model's formulas add to each mode's chance of coming next
    way_chance: Matrix  # from, to; before any guard
    has_looked: Ints  # by part
    chances: Vector  # by transition
    projection: Matrix
    within_modes: Matrix  # see `_find_within_modes`
    look_mean: Vector
    look_covariance: Matrix
    apart: Vector
    along: Vector


def empty_turns(system: System, frames: Frames, edges: Edges) -> Turns:
    parts, moved = system.parts, aligned(frames.mean.shape[2])
    memory, space = new_part_memory(parts, frames, edges), new_part_space(parts, frames)
    small, (rows, modes) = len(space.basis), (len(space.normals), parts.most_modes + 1)
    return Turns.with_scratch(
        small,
        system=system,
        frames=frames,
        edges=edges,
        memory=memory,
        space=space,
        ways=new_ways(system, memory, space, moved),
        added_noise=np.zeros(system.rows),
        gates=np.zeros(system.rows),
        offered=np.zeros(system.rows),
        noise=np.zeros(system.rows),
        moved=moved,
        residual=np.zeros((len(edges.mode), system.rows)),
        edge_surprise=np.zeros((len(edges.mode), system.rows)),
        edge_variance=np.zeros((len(edges.mode), system.rows)),
        variance=np.zeros(rows),
        best_variance=np.zeros(rows),
        stage=ints(rows),
        unheard=np.zeros(rows),
        looked=np.zeros(modes),
        innovation=np.zeros(rows),
        surprise=np.zeros(rows),
        best_surprise=np.zeros(rows),
        log_weight=np.zeros(modes),
        mean=aligned(modes, small),
        covariance=aligned(modes, small, small),
        before=np.zeros(modes),
        log_odds=np.zeros(modes),
        way_chance=np.zeros((modes, modes)),
        has_looked=ints(parts.count),
        survived=np.zeros(modes),
        chances=np.zeros(len(system.target)),
        projection=aligned(parts.local_size, small),
    )
