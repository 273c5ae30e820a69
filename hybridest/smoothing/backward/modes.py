"""The backward pass for modes: probability flows from each hypothesis to those it came from."""

from hybridest.arrays import Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import clear, mix_first_rows
from hybridest.smoothing.backward.rows import (
    HEAD,
    ORIGIN,
    RESET_CHANCE,
    RESET_TIME_SUM,
    SWITCH_CHANCE,
    SWITCH_TIME_SUM,
    TIME,
)
from hybridest.smoothing.frames import (
    CONTINUED,
    GUARD_WITH_RESET,
    RECOVERY,
    STAY,
    Frames,
    is_jump,
    leading_weight,
)


@inline
def begin_beliefs(frames: Frames, frame: int, belief: Vector) -> None:
    clear(belief)
    for h in range(frames.count[frame]):
        belief[h] = leading_weight(frames, frame, h)


@inline
def step_beliefs(
    frames: Frames, frame: int, previous: int, belief: Vector, earlier: Vector
) -> None:
    if frames.origin[frame] == CONTINUED:
        mix_first_rows(earlier, belief, frames.ancestry[frame], frames.count[frame])
    else:
        begin_beliefs(frames, previous, earlier)


@kernel
def report_modes(frames: Frames, modes: int, frame: int, belief: Vector, row: Vector) -> None:
    """Starts the row afresh, with the time and the mode probabilities."""
    total = 0.0
    for k in range(len(row)):
        row[k] = 0.0
    row[TIME], row[ORIGIN] = frames.time[frame], frames.origin[frame]
    for h in range(frames.count[frame]):
        row[HEAD + frames.mode[frame, h]] += belief[h]
        total += belief[h]
    for mode in range(modes):
        row[HEAD + mode] /= total


@kernel
def _doubts(frames: Frames, frame: int) -> bool:
    """A recovery that only tries a lost mode again leaves the state alone."""
    for k in range(frames.doubt.shape[1]):
        if frames.doubt[frame, k, k]:
            return True
    return False


@kernel
def report_event_chances(frames: Frames, frame: int, belief: Vector, row: Vector) -> None:
    """Adds to the row how likely a switch and a reset are in the interval that it ends."""
    for h in range(frames.count[frame]):
        edge = frames.first_edge[frame, h]
        while edge >= 0:
            kind, chance = frames.kind[frame, edge], belief[h] * frames.share[frame, edge]
            if kind != STAY:
                when = chance * (frames.event_time[frame, edge] - frames.time[frame])
                row[SWITCH_CHANCE] += chance
                row[SWITCH_TIME_SUM] += when
                if (
                    is_jump(kind)
                    or kind == GUARD_WITH_RESET
                    or (kind == RECOVERY and _doubts(frames, frame))
                ):
                    row[RESET_CHANCE] += chance
                    row[RESET_TIME_SUM] += when
            edge = frames.next_edge[frame, edge]
