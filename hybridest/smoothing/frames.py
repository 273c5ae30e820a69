"""The memory that the two passes share: a ring of frames, one a sample.

A frame holds hypotheses (a mode, a weight and a Gaussian) and the edges that led to them. An edge
is one way of getting from the previous frame to this one, with the sample folded in. Edges that
end in much the same place are merged into one hypothesis, which bounds the cost of a sample.
"""

import numpy as np

from hybridest import limits
from hybridest.arrays import Array3, Array4, IntMatrix, Ints, Matrix, Vector, aligned, ints
from hybridest.dynamics.system import System
from hybridest.errors import require
from hybridest.native.kernels import inline
from hybridest.native.matrices import padded
from hybridest.native.record import Record

# Kinds of edge. The first three are births, which start from a mixture of hypotheses.
SWITCH, JUMP, RECOVERY, STAY, GUARD, GUARD_WITH_RESET = range(6)
BIRTHS = 3
GUARDS_FOLLOWED = 2

# Why a frame has no predecessor; zero if it has one.
CONTINUED, STARTED, AFTER_GAP, AFTER_FAILURE = range(4)


class Frames(Record):
    """Every field's first axis is the ring."""

    time: Vector
    readings: Matrix  # NaN where missing
    given_inputs: Matrix
    origin: Ints

    inputs: Matrix  # held from this sample on
    seen: IntMatrix  # whether each sensor has reported since the start
    run: Ints  # intervals since the start
    typical_interval: Vector
    doubted: Ints  # samples in a row with every reading wild
    log_likelihood: Vector
    surprise: Matrix  # each reading's innovation, in standard deviations

    count: Ints
    mode: IntMatrix
    weight: Matrix
    survival: Matrix  # the chance that no guard held when it was last asked
    mean: Array3
    covariance: Array4
    first_edge: IntMatrix
    ancestry: Array3

    kind: IntMatrix
    source: IntMatrix  # a hypothesis of the previous frame, or a birth
    next_edge: IntMatrix  # of the same hypothesis
    share: Matrix
    event_time: Matrix
    event_jump: Array3
    edge_mean: Array3
    edge_covariance: Array4
    transition: Array4
    gain: Array4  # by edge and sensor
    normal: Array4
    pull: Array3  # innovation over its variance
    precision: Array3  # zero for a reading that was not used

    folded: IntMatrix  # the backward pass has turned the edge into these two and `transition`
    edge_pull: Array3
    edge_information: Array4

    doubt: Array3  # the covariance that a recovery adds
    birth_weight: Matrix
    birth_mean: Array3
    birth_covariance: Array4


# The fields of a frame that the next one is computed from.
CARRIED = (
    *("time", "readings", "inputs", "seen", "run", "typical_interval", "doubted"),
    *("count", "mode", "weight", "survival", "mean", "covariance"),
)


def _frame_shapes(system: System, per_mode: int) -> dict[str, tuple[int, ...]]:
    size, sensors, inputs = len(system.jump_covariance), system.sensors, len(system.inputs)
    hypotheses, births = per_mode * system.modes, BIRTHS * system.modes
    edges = hypotheses * (1 + GUARDS_FOLLOWED * bool(len(system.target))) + births
    groups: dict[str, tuple[int, ...]] = {
        "time origin run typical_interval doubted log_likelihood count": (),
        "readings seen surprise": (sensors,),
        "given_inputs inputs": (inputs,),
        "mode weight survival first_edge": (hypotheses,),
        "ancestry": (padded(hypotheses), padded(hypotheses)),
        "mean": (hypotheses, size),
        "covariance": (hypotheses, size, size),
        "kind source next_edge share event_time folded": (edges,),
        "event_jump edge_mean edge_pull": (edges, size),
        "edge_covariance transition edge_information": (edges, size, size),
        "gain normal": (edges, sensors, size),
        "pull precision": (edges, sensors),
        "doubt": (size, size),
        "birth_weight": (births,),
        "birth_mean": (births, size),
        "birth_covariance": (births, size, size),
    }
    return {name: shape for names, shape in groups.items() for name in names.split()}


def new_frames(system: System, per_mode: int, depth: int, shrink: bool = False) -> Frames:
    """A ring of `depth` frames; with `shrink`, of fewer if they would take much memory."""
    shapes = _frame_shapes(system, per_mode)
    frame_bytes = 8 * sum(int(np.prod(shape)) for shape in shapes.values())
    depth = min(depth, max(2**27 // frame_bytes, 32)) if shrink else depth
    require(
        depth * frame_bytes <= limits.WINDOW_BYTES,
        f"the window would take {depth * frame_bytes / 2**30:.1f} GiB, past the limit of "
        f"{limits.WINDOW_BYTES // 2**30}. Use a shorter lag or fewer hypotheses.",
    )
    whole = {name for name, kind in Frames.__annotations__.items() if kind in (Ints, IntMatrix)}
    arrays = {name: (ints if name in whole else aligned)(depth, *s) for name, s in shapes.items()}
    return Frames(**arrays)  # type: ignore[arg-type]


@inline
def frame_of(frames: Frames, sample: int) -> int:
    """Samples are numbered from 0."""
    return sample % len(frames.time)


@inline
def frame_before(frames: Frames, frame: int) -> int:
    return (frame if frame else len(frames.time)) - 1
