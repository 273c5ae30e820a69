"""Setting states or the mode, on the user's word."""

import numpy as np

from hybridest.arrays import Matrix, StateVector, Vector
from hybridest.dynamics.parts import Parts, modes_of
from hybridest.dynamics.space import confine, difference, move_towards, shift
from hybridest.native.kernels import kernel
from hybridest.native.matrices import (
    clear,
    copy,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.vague import (
    loosen,
)
from hybridest.smoothing.frames import (
    AFTER_RESET,
    RESET_SPARE,
    Frames,
    carry_over,
    heaviest_of,
    leading_weight,
    spare_frame,
)


class Resetting(Record):
    frames: Frames
    parts: Parts
    states: int
    # What is asked for: -1 and NaN leave things as they are.
    mode: int = -1
    mean: StateVector
    std: StateVector
    part_mode: Vector  # by part

    centre: StateVector
    wanted: StateVector
    apart: StateVector


@kernel
def reset_gaussian(
    resetting: Resetting, mean: Vector, covariance: Matrix, directions: Matrix, mask: int
) -> int:
    """One of a mixture whose mean is resetting.centre. Returns the new mask."""
    if not mask:
        clear(directions)
    space, wanted, apart, changed = resetting.frames.space, resetting.wanted, resetting.apart, False
    copy(wanted, resetting.centre)
    difference(space, apart, mean, resetting.centre)
    for k in range(resetting.states):
        wanted[k] = wanted[k] if np.isnan(resetting.mean[k]) else resetting.mean[k]
        changed |= not (np.isnan(resetting.mean[k]) and np.isnan(resetting.std[k]))
        if not np.isnan(resetting.std[k]):
            apart[k] = 0.0
            mask = loosen(covariance, directions, resetting.states, k, resetting.std[k])
    if changed:
        copy(mean, wanted)
        shift(space, mean, 1.0, apart)
        confine(space, mean)
    return mask


@kernel
def reset_parts(resetting: Resetting, chances: Vector) -> None:
    for part in range(resetting.parts.count):
        for mode in modes_of(resetting.parts, part):
            if not np.isnan(resetting.part_mode[part]):
                chances[mode] = mode == resetting.part_mode[part]


@kernel
def _keep_only_the_leader(frames: Frames, frame: int) -> None:
    """The user's word settles which sensors were right."""
    heaviest = heaviest_of(frames, frame)
    for h in range(frames.count[frame]):
        frames.weight[frame, h] = leading_weight(frames, frame, h)
        if frames.track[frame, h] != frames.leader[frame]:
            copy(frames.mean[frame, h], frames.mean[frame, heaviest])
    frames.troubled[frame] = 0


@kernel
def reset_frame(resetting: Resetting, frame: int) -> int:
    """Returns a spare frame that holds the result."""
    frames, total = resetting.frames, 0.0
    spare = spare_frame(frames, RESET_SPARE)
    carry_over(frames, spare, frames, frame)
    _keep_only_the_leader(frames, spare)
    clear(resetting.centre)
    for h in range(frames.count[spare]):
        total += frames.weight[spare, h]
        if frames.weight[spare, h] > 0:
            share = frames.weight[spare, h] / total
            move_towards(frames.space, resetting.centre, share, frames.mean[spare, h])
    frames.doubted[spare], frames.origin[spare] = 0, AFTER_RESET
    for h in range(frames.count[spare]):
        frames.vague[spare, h] = reset_gaussian(
            resetting,
            frames.mean[spare, h],
            frames.covariance[spare, h],
            frames.directions[spare, h],
            frames.vague[spare, h],
        )
        frames.any_vague[spare] |= frames.vague[spare, h] != 0
        frames.first_edge[spare, h] = -1
        reset_parts(resetting, frames.part_chance[spare, h])
        if resetting.mode >= 0:
            frames.mode[spare, h], frames.survival[spare, h] = resetting.mode, 1.0
    for at in range(len(frames.part_offset[spare])):
        clear(frames.part_offset[spare, at])
        clear(frames.part_widening[spare, at])
    return spare
