"""The backward pass for parts: each one's chances flow back through its own modes."""

import numpy as np

from hybridest.arrays import Ints, Vector
from hybridest.dynamics.parts import Parts, modes_of
from hybridest.native.kernels import kernel
from hybridest.native.quads import fused, load, pointer, splat, store
from hybridest.native.record import Record
from hybridest.smoothing.backward.rows import (
    HEAD,
    JUMP_WEIGHT,
    ORIGIN,
    RESET_CHANCE,
    RESET_TIME_SUM,
    SWITCH_CHANCE,
    SWITCH_TIME_SUM,
    TIME,
)
from hybridest.smoothing.frames import (
    CONTINUED,
    PART_JUMP,
    PART_RESET,
    PART_RESET_TIME,
    PART_SWITCH,
    PART_SWITCH_TIME,
    Frames,
    leading_weight,
)


class PartBeliefs(Record):
    parts: Parts
    frames: Frames
    sections: Ints  # where each part's begins in a row
    belief: Vector
    earlier: Vector


def new_part_beliefs(parts: Parts, frames: Frames, sections: Ints) -> PartBeliefs:
    belief = np.zeros(len(parts.owner))
    earlier = np.zeros(len(belief) + frames.part_ancestry.shape[2])
    return PartBeliefs(
        parts=parts, frames=frames, sections=sections, belief=belief, earlier=earlier
    )


@kernel
def begin_part_beliefs(beliefs: PartBeliefs, frame: int) -> None:
    frames = beliefs.frames
    for mode in range(len(beliefs.belief)):
        beliefs.belief[mode] = 0.0
        for h in range(frames.count[frame]):
            beliefs.belief[mode] += (
                leading_weight(frames, frame, h) * frames.part_chance[frame, h, mode]
            )


@kernel
def step_part_beliefs(beliefs: PartBeliefs, frame: int, previous: int) -> None:
    parts, ancestry = beliefs.parts, beliefs.frames.part_ancestry[frame]
    if beliefs.frames.origin[frame] != CONTINUED:
        begin_part_beliefs(beliefs, previous)
        return
    belief, earlier, rows = beliefs.belief, pointer(beliefs.earlier), pointer(ancestry)
    for part in range(parts.count):  # what overhangs a part is overwritten by the next
        for at in range(0, ancestry.shape[1], 4):
            total = splat(0.0)
            for mode in modes_of(parts, part):
                total = fused(splat(belief[mode]), load(rows, mode * ancestry.shape[1] + at), total)
            store(earlier, parts.first_mode[part] + at, total)
    for mode in range(len(belief)):
        belief[mode] = beliefs.earlier[mode]


@kernel
def report_parts(beliefs: PartBeliefs, frame: int, row: Vector) -> None:
    """Into a row that was started afresh."""
    parts = beliefs.parts
    for part in range(parts.count):
        own, total = row[beliefs.sections[part] : beliefs.sections[part + 1]], 0.0
        own[TIME], own[ORIGIN] = row[TIME], row[ORIGIN]
        for mode in modes_of(parts, part):
            own[HEAD + parts.shown[mode]] = 0.0
            total += beliefs.belief[mode]
        for mode in modes_of(parts, part):
            chance, events = beliefs.belief[mode] / total, beliefs.frames.part_events[frame, mode]
            own[HEAD + parts.shown[mode]] += chance
            own[RESET_CHANCE] += chance * events[PART_RESET]
            own[RESET_TIME_SUM] += chance * events[PART_RESET_TIME]
            own[SWITCH_CHANCE] += chance * events[PART_SWITCH]
            own[SWITCH_TIME_SUM] += chance * events[PART_SWITCH_TIME]
            for k in range(parts.jump_size):
                own[len(own) - parts.jump_size + k] += chance * events[PART_JUMP + k]
        own[JUMP_WEIGHT] = own[RESET_CHANCE]
