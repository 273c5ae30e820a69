"""Ancestry over many samples at once, in leaps that lie as those of leaps.py do."""

import numpy as np

from hybridest.arrays import Array3, Flags, Matrix, Vector, aligned
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import copy, mix_first_rows
from hybridest.native.record import Record
from hybridest.smoothing.backward.leaps import longest_leap
from hybridest.smoothing.backward.modes import step_beliefs
from hybridest.smoothing.frames import CONTINUED, Frames, back_from, frame_of


class Lineage(Record):
    frames: Frames
    reach: int
    made: int = 0  # those that end at this sample or before are up to date
    usable: Flags  # by the frame in a leap's middle
    ancestry: Array3
    earlier: Vector


def new_lineage(frames: Frames, reach: int) -> Lineage:
    depth, size = frames.depth if reach else 0, frames.ancestry.shape[1]
    return Lineage(
        frames=frames,
        reach=reach,
        usable=np.zeros(depth, np.bool_),
        ancestry=aligned(depth, size, size),
        earlier=aligned(size),
    )


@inline
def _is_usable(lineage: Lineage, frame: int, length: int) -> bool:
    frames = lineage.frames
    if length > 1:
        return lineage.usable[back_from(frames, frame, length // 2)]
    # A leap costs a step for each hypothesis to make, and saves one each time that it is taken.
    return frames.origin[frame] == CONTINUED and frames.count[frame] <= lineage.reach


@inline
def _halves(lineage: Lineage, frame: int, middle: int, half: int) -> tuple[Matrix, Matrix]:
    frames, folded = lineage.frames, lineage.ancestry
    if half == 1:
        return frames.ancestry[frame], frames.ancestry[middle]
    return folded[back_from(frames, frame, half // 2)], folded[back_from(frames, middle, half // 2)]


@kernel
def extend_lineage(lineage: Lineage, newest: int) -> None:
    frames, oldest = lineage.frames, max(newest - lineage.reach, 0)
    for number in range(max(lineage.made, oldest) + 1, newest + 1):
        half, longest, frame = (
            1,
            longest_leap(frames, number, number - oldest),
            frame_of(frames, number),
        )
        while half < longest:
            middle = back_from(frames, frame, half)
            usable = _is_usable(lineage, frame, half) and _is_usable(lineage, middle, half)
            later, sooner = _halves(lineage, frame, middle, half)
            for h in range(frames.count[frame] if usable else 0):
                mix_first_rows(lineage.ancestry[middle, h], later[h], sooner, frames.count[middle])
            lineage.usable[middle], half = usable, 2 * half
    lineage.made = newest


@kernel
def carry_beliefs(lineage: Lineage, number: int, samples: int, belief: Vector) -> None:
    """From this sample to the one so many before it, in place."""
    frames, earlier, frame = lineage.frames, lineage.earlier, frame_of(lineage.frames, number)
    while samples:
        length = longest_leap(frames, number, samples)
        while length > 1 and not _is_usable(lineage, frame, length):
            length //= 2
        previous = back_from(frames, frame, length)
        if length > 1:
            ancestry = lineage.ancestry[back_from(frames, frame, length // 2)]
            mix_first_rows(earlier, belief, ancestry, frames.count[frame])
        else:
            step_beliefs(frames, frame, previous, belief, earlier)
        copy(belief, earlier)
        frame, number, samples = previous, number - length, samples - length
