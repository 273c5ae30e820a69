"""The memory that the two passes share: a ring of frames, one a sample.

A frame holds hypotheses (a mode, a weight and a Gaussian) and the edges that led to them. An edge
is one way of getting from the previous frame to this one, with the sample folded in. Edges that
end in much the same place are merged into one hypothesis, which bounds the cost of a sample.
Each hypothesis belongs to a track: see forward/tracks.py.
"""

import math

import numpy as np

from hybridest import limits
from hybridest.arrays import (
    Array3,
    Array4,
    IntMatrix,
    Ints,
    Matrix,
    StateMatrices,
    StateMatrixTable,
    StateVectorCube,
    StateVectorTable,
    Vector,
    aligned,
    ints,
)
from hybridest.dynamics.parts import small_size
from hybridest.dynamics.space import Space
from hybridest.dynamics.system import System
from hybridest.errors import require
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import copy, padded
from hybridest.native.record import Record
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.track_fields import (
    CONDITION_FIELDS,
    MOST_TRACKS,
    TRACK_FIELDS,
    TRACK_WEIGHT,
)

# Kinds of edge. The first three are births, which start from a mixture of hypotheses. The last
# two are a switch and a jump from one hypothesis.
SWITCH, JUMP, RECOVERY, STAY, GUARD, GUARD_WITH_RESET, OWN_SWITCH, OWN_JUMP = range(8)
BIRTHS = 3
GUARDS_FOLLOWED = 2

# Why a frame has no predecessor; zero if it has one.
CONTINUED, STARTED, AFTER_GAP, AFTER_FAILURE, AFTER_RESET = range(5)
# The deviation that is reported for a state that nothing is known about. It is finite, so that it
# can be sent and squared. Inside, such a state is far vaguer still, so that no mixing of units
# brings it near a real deviation.
UNKNOWN, UNKNOWN_INSIDE = 1e30, 1e60
# Frames past the ring's end, for work that must leave the ring as it is.
RESET_SPARE, FIRST_SPARE, SECOND_SPARE = range(3)
SPARES = 3
# Columns of Frames.part_events, followed by the jump. Times are counted from the frame's.
PART_RESET, PART_RESET_TIME, PART_SWITCH, PART_SWITCH_TIME, PART_JUMP = range(5)


_EQUAL_AXES = (
    (1, "mode track weight survival vague mean covariance"),
    (
        1,
        "kind source next_edge share event_time folded sequential edge_mean edge_covariance "
        "transition gain normal scaled_innovation precision edge_pull edge_information",
    ),
    (2, "gain normal scaled_innovation precision"),
    (1, "birth_weight birth_mean birth_covariance"),
)


class Frames(Record, equal_axes=_EQUAL_AXES):
    """Every array's first axis is the ring, followed by the spares."""

    depth: int
    per_mode: int  # hypotheses, unless more tracks need a place
    skipped: int = 0  # samples that came before the first here, in a restored stream
    space: Space
    time: Vector
    readings: Matrix  # NaN where missing
    span: Vector  # how long the model ran to get here
    origin: Ints

    inputs: Matrix  # held from this sample on
    given: IntMatrix  # when each was last given: see dynamics/inputs.py
    seen: IntMatrix  # whether each sensor has reported since the start
    read_at: IntMatrix  # the `run` at which it last did
    wild_run: IntMatrix  # each sensor's wild readings in a row
    last_wild: Matrix  # its latest tested reading, wild or not; checkpoints store this name
    lively: IntMatrix  # its last two readings that were not wild differed
    drag: StateVectorTable  # by whole sensor, if any is backed: see forward/drag.py
    averages: Matrix
    average_waited: Matrix  # the seconds for which each has lacked an input that is not held
    failing: IntMatrix  # by check
    run: Ints  # intervals since the start
    typical_interval: Vector
    phase: Vector  # the time that a map has not yet stepped through, in periods
    age: Vector  # seconds since the time that the model's prior is for
    doubted: Ints  # samples in a row with every reading wild
    uneven: Ints  # a map with no period took this interval for one step, and it was unusual
    opens: Ints  # the sample had a say in a state that was vague
    log_likelihood: Vector  # with sound sensors
    excuse: Vector  # what their disturbances would add to that
    surprise: Matrix  # each reading's innovation, in standard deviations

    leader: Ints  # the likeliest track
    troubled: Ints  # there is another, or a sensor's episode. Only then are the next two kept up
    tracks: Array3  # see track_fields.py
    conditions: Array4  # by track and sensor column

    count: Ints
    mode: IntMatrix
    track: IntMatrix
    weight: Matrix
    survival: Matrix  # the chance that no guard held when it was last asked
    mean: StateVectorTable
    covariance: StateMatrixTable
    vague: IntMatrix  # the mask of the directions in use: see forward/vague.py
    directions: StateMatrixTable
    any_vague: Ints
    first_edge: IntMatrix
    ancestry: Array3

    kind: IntMatrix
    source: IntMatrix  # a hypothesis of the previous frame, or a birth
    next_edge: IntMatrix  # of the same hypothesis
    share: Matrix
    event_time: Matrix
    event_jump: StateVectorTable
    edge_mean: StateVectorTable
    edge_covariance: StateMatrixTable
    transition: StateMatrixTable
    gain: StateVectorCube  # by edge and sensor
    normal: StateVectorCube
    scaled_innovation: Array3  # over its variance
    precision: Array3  # zero for a reading that was not used
    bound_pull: Array3  # what then brought the mean within its bounds, if there are any

    # For edges on which vague directions changed. Those are crossed a reading at a time.
    any_sequential: Ints
    sequential: IntMatrix
    held_from: IntMatrix  # if its whole covariance was held apart, its main source; else -1
    held_directions: StateMatrixTable
    left_open: Array3  # by edge and sensor: the share of its variance that is not theirs, if any is
    sizes: StateVectorCube  # how far each direction moved the reading
    own_gain: StateVectorCube  # what the gain would be without them
    absorbed: IntMatrix  # the mask of those that then went into the covariance
    absorbed_directions: StateMatrixTable

    folded: IntMatrix  # the backward pass has turned the edge into these two and `transition`
    edge_pull: StateVectorTable
    edge_information: StateMatrixTable

    # By hypothesis and mode of a part: see forward/part_memory.py.
    part_chance: Array3
    part_survival: Array3
    part_acting: Array3  # how much of its flow acts in the next prediction
    part_offset: Array3
    part_widening: Array4
    # Seconds since each part's last turn; then, since the last that its heavy tails were given at.
    part_waited: Matrix
    # By mode of a part: given that one, the chance of each before it, and of the events between.
    part_ancestry: Array3
    part_events: Array3
    # By edge: what the parts' turns did, as rows like the readings'. See forward/part_turns.py.
    first_turn_row: Ints  # by part
    turn_gain: StateVectorCube
    turn_normal: StateVectorCube
    turn_information: Array4  # between the rows of one turn
    turn_pull: Array3

    doubt: StateMatrices  # the covariance that a recovery adds
    pooled: Array3  # by kind of birth: each earlier hypothesis's weight in its mixture
    birth_weight: Matrix
    birth_mean: StateVectorTable
    birth_covariance: StateMatrixTable


_SELDOM_USED = (
    "directions",
    "left_open",
    "sizes",
    "own_gain",
    "held_directions",
    "absorbed_directions",
)


def _first_turn_rows(system: System) -> Ints:
    return np.cumsum([0, *system.parts.white])


def own_births(system: System, per_mode: int) -> int:
    """How many edges there is room for by a switch or a jump from one hypothesis. They are what
    makes the mixture exact in the limit, but cost too much for the default."""
    most = per_mode * system.modes * (2 * system.modes - 1)
    return min(per_mode * max(per_mode - SmootherOptions.hypotheses, 0), most)


def _frame_shapes(system: System, per_mode: int, carried_only: bool) -> dict[str, tuple[int, ...]]:
    size, sensors, inputs = len(system.jump_covariance), system.rows, len(system.inputs)
    tracks = min(max(per_mode, 2), MOST_TRACKS)
    hypotheses, births = max(per_mode, tracks) * system.modes, BIRTHS * system.modes
    edges = hypotheses * (1 + GUARDS_FOLLOWED * system.guarded) + births
    edges += own_births(system, per_mode)
    parts, switches, local = system.parts, len(system.parts.owner), system.parts.local_size
    turn_rows = int(_first_turn_rows(system)[-1])
    carried: dict[str, tuple[int, ...]] = {
        "time run typical_interval phase age doubted count any_vague leader troubled": (),
        "tracks": (tracks, TRACK_FIELDS),
        "conditions": (tracks, system.sensors, CONDITION_FIELDS),
        "readings": (system.sensors,),
        "drag": (len(system.sensing.backed) * bool(system.sensing.backed.any()), size),
        "averages average_waited": (system.averages,),
        "part_waited": (2 * parts.count,),
        "seen read_at lively wild_run last_wild": (sensors,),
        "part_chance part_survival part_acting": (hypotheses, switches),
        "part_offset": (hypotheses * switches, local),
        "part_widening": (hypotheses * switches, local, local),
        "inputs given": (inputs,),
        "mode track weight survival vague": (hypotheses,),
        "mean": (hypotheses, size),
        "covariance directions": (hypotheses, size, size),
    }
    rest: dict[str, tuple[int, ...]] = {
        "any_sequential origin span uneven opens log_likelihood excuse": (),
        "surprise": (sensors,),
        "failing": (system.checks,),
        "first_edge": (hypotheses,),
        "ancestry": (padded(hypotheses), padded(hypotheses)),
        "kind source next_edge share event_time folded sequential held_from absorbed": (edges,),
        "event_jump edge_mean edge_pull": (edges, size),
        "edge_covariance transition edge_information held_directions absorbed_directions": (
            edges,
            size,
            size,
        ),
        "gain normal sizes own_gain": (edges, sensors, size),
        "scaled_innovation precision left_open": (edges, sensors),
        "part_ancestry": (switches, padded(parts.most_modes)),
        "part_events": (switches, PART_JUMP + parts.jump_size),
        "turn_gain turn_normal": (edges, turn_rows, size),
        "turn_information": (edges, turn_rows, small_size(parts)),
        "turn_pull": (edges, turn_rows),
        "bound_pull": (edges, size * bool(len(system.space.bounded))),
        "doubt": (size, size),
        "pooled": (BIRTHS, hypotheses),
        "birth_weight": (births,),
        "birth_mean": (births, size),
        "birth_covariance": (births, size, size),
    }
    if carried_only:
        rest = {names: (0, *shape[1:]) if shape else () for names, shape in rest.items()}
        rest["doubt"] = size, size
    return {name: shape for names, shape in (carried | rest).items() for name in names.split()}


def _allocate(
    system: System, per_mode: int, shapes: dict[str, tuple[int, ...]], depth: int, spares: int
) -> Frames:
    whole = {
        name for name, kind in Frames.__annotations__.items() if kind is Ints or kind is IntMatrix
    }
    arrays = {
        name: (ints if name in whole else aligned)(depth + spares, *shape)
        for name, shape in shapes.items()
    }
    shared = {"space": system.space, "first_turn_row": _first_turn_rows(system)}
    return Frames(depth=depth, per_mode=per_mode, **shared, **arrays)  # type: ignore[arg-type]


def new_frames(system: System, per_mode: int, depth: int, shrink: bool = False) -> Frames:
    """A ring of `depth` frames; with `shrink`, of fewer if they would take much memory."""
    shapes = _frame_shapes(system, per_mode, False)
    sizes = {name: 8 * math.prod(shape) for name, shape in shapes.items()}
    # Pages for vague directions are hardly ever touched, so they take no memory.
    frame_bytes = sum(size for name, size in sizes.items() if name not in _SELDOM_USED)
    depth = min(depth, max(2**27 // frame_bytes, 32)) if shrink else depth
    require(
        depth * frame_bytes <= limits.WINDOW_BYTES,
        f"the window would take {depth * frame_bytes / 2**30:.1f} GiB, past the limit of "
        f"{limits.WINDOW_BYTES // 2**30}. Use a shorter lag or fewer hypotheses.",
    )
    return _allocate(system, per_mode, shapes, depth, SPARES)


def new_snapshots(system: System, per_mode: int, count: int) -> Frames:
    """Frames with room for only what `carry_over` copies."""
    return _allocate(system, per_mode, _frame_shapes(system, per_mode, True), count, 0)


@kernel
def copy_track(to: Frames, slot: int, place: int, frames: Frames, frame: int, track: int) -> None:
    for field in range(TRACK_FIELDS):
        to.tracks[slot, place, field] = frames.tracks[frame, track, field]
    for column in range(frames.conditions.shape[2]):
        for field in range(CONDITION_FIELDS):
            to.conditions[slot, place, column, field] = frames.conditions[
                frame, track, column, field
            ]


@inline
def carry_tracks(to: Frames, slot: int, frames: Frames, frame: int) -> None:
    to.leader[slot], to.troubled[slot] = frames.leader[frame], frames.troubled[frame]
    for track in range(frames.tracks.shape[1] if frames.troubled[frame] else 0):
        copy_track(to, slot, track, frames, frame, track)


@kernel
def carry_over(to: Frames, slot: int, frames: Frames, frame: int) -> None:
    """Copies what the next frame is computed from."""
    to.time[slot], to.run[slot] = frames.time[frame], frames.run[frame]
    to.typical_interval[slot] = frames.typical_interval[frame]
    to.phase[slot], to.age[slot] = frames.phase[frame], frames.age[frame]
    to.doubted[slot], to.count[slot] = frames.doubted[frame], frames.count[frame]
    to.any_vague[slot] = frames.any_vague[frame]
    carry_tracks(to, slot, frames, frame)
    for k in range(frames.readings.shape[1]):
        to.readings[slot, k] = frames.readings[frame, k]
    for k in range(frames.seen.shape[1]):
        to.seen[slot, k], to.read_at[slot, k] = frames.seen[frame, k], frames.read_at[frame, k]
        to.wild_run[slot, k] = frames.wild_run[frame, k]
        to.last_wild[slot, k] = frames.last_wild[frame, k]
        to.lively[slot, k] = frames.lively[frame, k]
    for k in range(frames.drag.shape[1]):
        copy(to.drag[slot, k], frames.drag[frame, k])
    for k in range(frames.averages.shape[1]):
        to.averages[slot, k] = frames.averages[frame, k]
        to.average_waited[slot, k] = frames.average_waited[frame, k]
    for k in range(frames.part_waited.shape[1]):
        to.part_waited[slot, k] = frames.part_waited[frame, k]
    for k in range(frames.inputs.shape[1]):
        to.inputs[slot, k], to.given[slot, k] = frames.inputs[frame, k], frames.given[frame, k]
    for h in range(frames.count[frame]):
        to.mode[slot, h], to.weight[slot, h] = frames.mode[frame, h], frames.weight[frame, h]
        to.survival[slot, h], to.vague[slot, h] = frames.survival[frame, h], frames.vague[frame, h]
        to.track[slot, h] = frames.track[frame, h]
        copy(to.mean[slot, h], frames.mean[frame, h])
        copy(to.covariance[slot, h], frames.covariance[frame, h])
        if frames.vague[frame, h]:
            copy(to.directions[slot, h], frames.directions[frame, h])
        for mode in range(frames.part_chance.shape[2]):
            to.part_chance[slot, h, mode] = frames.part_chance[frame, h, mode]
            to.part_acting[slot, h, mode] = frames.part_acting[frame, h, mode]
            to.part_survival[slot, h, mode] = frames.part_survival[frame, h, mode]
    for at in range(frames.count[frame] * frames.part_chance.shape[2]):
        copy(to.part_offset[slot, at], frames.part_offset[frame, at])
        copy(to.part_widening[slot, at], frames.part_widening[frame, at])


@inline
def leading_weight(frames: Frames, frame: int, h: int) -> float:
    """A hypothesis's weight, given that the leading track is the right one."""
    if not frames.troubled[frame]:
        return frames.weight[frame, h]
    leader = frames.leader[frame]
    share = frames.weight[frame, h] / frames.tracks[frame, leader, TRACK_WEIGHT]
    return share if frames.track[frame, h] == leader else 0.0


@kernel
def heaviest_of(frames: Frames, frame: int) -> int:
    """Of the leading track's hypotheses."""
    heaviest, most = 0, 0.0
    for h in range(frames.count[frame]):
        weight = leading_weight(frames, frame, h)
        heaviest, most = (h, weight) if weight > most else (heaviest, most)
    return heaviest


@inline
def is_jump(kind: int) -> bool:
    return kind in (JUMP, OWN_JUMP)


@inline
def parent_of(frames: Frames, frame: int, previous: int, edge: int) -> int:
    """The hypothesis whose parts an edge carries on. For a birth, that is the heaviest."""
    birth = frames.kind[frame, edge] < BIRTHS
    return heaviest_of(frames, previous) if birth else frames.source[frame, edge]


@inline
def spare_frame(frames: Frames, which: int) -> int:
    return frames.depth + which


@inline
def frame_of(frames: Frames, sample: int) -> int:
    """Samples are numbered from 0."""
    return sample % frames.depth


@inline
def back_from(frames: Frames, frame: int, samples: int) -> int:
    return frame - samples + (frames.depth if frame < samples else 0)


@inline
def frame_before(frames: Frames, frame: int) -> int:
    return back_from(frames, frame, 1)
