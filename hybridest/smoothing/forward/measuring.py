"""What the update of each edge works with, and what it finds."""

import numpy as np

from hybridest.arrays import (
    Flags,
    IntMatrix,
    Ints,
    Matrix,
    StateMatrix,
    StateVector,
    StateVectors,
    Vector,
    aligned,
    ints,
)
from hybridest.dynamics.system import System
from hybridest.native.matrices import (
    padded,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.bounds import Bounding
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.forward.floors import Floors
from hybridest.smoothing.forward.part_turns import (
    Turns,
    new_turns,
)
from hybridest.smoothing.frames import Frames

# A squared surprise past this is beyond a double's digits.
ABSURD = 1e30


class Measuring(Record, equal_axes=[(1, "nominal log_scale surprise variance residual")]):
    system: System
    frames: Frames
    edges: Edges
    gate_squared: float
    most_agitation: float = 40.0  # in nats: past any error in a noise level, and short of overflow
    turns: Turns
    floors: Floors
    bounding: Bounding
    plain: int  # the model has none of what plain.py leaves out
    nominal: Matrix  # by mode and row: its variance, or 1 where that is stated or zero
    log_scale: Matrix  # log(2π nominal)
    flat_misfit: Vector  # by sensor
    readings: Vector  # those of the frame that are new evidence
    stuck: Flags
    absurd: Vector  # by row: the squared surprise past which even its first reading is wild
    offered: Vector  # the readings that the edge in hand is to use
    hybrid: int
    curved: int  # some row is
    wary: int = 0  # at a start, or just after a wild reading
    discounting: int = 0  # some track may have a disturbed sensor
    added_noise: Vector  # by row, for the edge in hand
    gates: Vector  # squared
    guided: int = 0  # linearise at the guide, not at each edge's mean
    guide: StateVector
    # The mean's step from the guide, before and after the readings. It may be over half a turn.
    lead: StateVector
    new_lead: StateVector

    # What `measure` finds, by edge.
    misfit: Vector
    spread: Vector
    opened: Ints
    untested: Vector  # the part of the misfit that stands in for flat readings
    surprise: Matrix  # by sensor: squared, with the innovation's sign
    variance: Matrix  # of the innovation, with the stated noise
    residual: Matrix
    drift_share: Vector  # by row: the prediction's share in the variance of its latest innovation
    # For tracks.py, by track.
    best_edge: Ints
    excused: Vector  # the misfit that its sensors' disturbances account for
    observed: IntMatrix  # by sensor: it had a reading
    errors: Vector
    # For plain.py: how far the readings have moved the mean; P normal; and a reading's numbers.
    steps: StateVectors
    alongs: StateVectors
    tiles: Vector

    predicted: Vector
    noise: Matrix
    moved: StateVector
    along: StateVector
    projected: StateVector
    before: Vector  # by sensor: its variance before any reading of this sample
    saved_mean: StateVector
    saved_covariance: StateMatrix
    saved_directions: StateMatrix
    saved_vague: int = 0
    saved_sequential: int = 0


def new_measuring(
    system: System, frames: Frames, edges: Edges, gate: float, hybrid: bool
) -> Measuring:
    most, sensors, turns = len(edges.mode), system.rows, new_turns(system, frames, edges)
    size = len(system.jump_covariance)
    return Measuring.with_scratch(
        size,
        system=system,
        frames=frames,
        edges=edges,
        gate_squared=gate**2,
        turns=turns,
        bounding=Bounding.with_scratch(size, system=system, frames=frames),
        floors=Floors.with_scratch(
            size,
            system=system,
            noise=turns.noise,
            bend=np.zeros(sensors),
            centre=np.zeros(2 * sensors),
            values=np.zeros(2 * sensors),
            normals=aligned(sensors, size),
        ),
        plain=system.sensing.plain
        and system.space.free
        and not (system.parts.count or len(system.sensing.delay)),
        offered=turns.offered,
        moved=turns.moved,
        nominal=np.zeros((system.modes, sensors)),
        log_scale=np.zeros((system.modes, sensors)),
        readings=np.zeros(sensors),
        absurd=np.full(sensors, ABSURD),
        stuck=np.zeros(sensors, bool),
        misfit=aligned(padded(most)),
        spread=aligned(padded(most)),
        steps=aligned(most, size),
        alongs=aligned(most, size),
        tiles=aligned(12 * padded(most)),
        hybrid=hybrid,
        curved=system.sensor_is_curved.any(),
        opened=ints(most),
        before=np.zeros(sensors),
        untested=np.zeros(most),
        flat_misfit=np.zeros(sensors),
        surprise=turns.edge_surprise,
        variance=turns.edge_variance,
        residual=turns.residual,
        added_noise=turns.added_noise,
        gates=turns.gates,
        excused=np.zeros(len(edges.track_weight)),
        best_edge=ints(len(edges.track_weight)),
        observed=ints(len(edges.track_weight), len(system.sensing.backed)),
        errors=np.zeros(sensors),
        drift_share=np.zeros(sensors),
        predicted=np.zeros(2 * sensors),
        noise=np.zeros((sensors, sensors)),
    )
