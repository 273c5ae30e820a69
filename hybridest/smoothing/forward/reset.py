"""Setting states or the mode, on the user's word."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import kernel
from hybridest.native.matrices import (
    blend,
    clear,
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
    spare_frame,
)


class Resetting(Record):
    frames: Frames
    states: int
    # What is asked for: -1 and NaN leave things as they are.
    mode: int = -1
    mean: Vector
    std: Vector

    centre: Vector


@kernel
def reset_gaussian(
    resetting: Resetting, mean: Vector, covariance: Matrix, directions: Matrix, mask: int
) -> int:
    """One of a mixture whose mean is resetting.centre. Returns the new mask."""
    if not mask:
        clear(directions)
    for k in range(resetting.states):
        centre = resetting.centre[k]
        wanted = centre if np.isnan(resetting.mean[k]) else resetting.mean[k]
        if not np.isnan(resetting.std[k]):
            mean[k] = wanted
            mask = loosen(covariance, directions, resetting.states, k, resetting.std[k])
        elif wanted != centre:
            mean[k] = wanted + (mean[k] - centre)
    return mask


@kernel
def reset_frame(resetting: Resetting, frame: int) -> int:
    """Returns a spare frame that holds the result."""
    frames, total = resetting.frames, 0.0
    spare = spare_frame(frames, RESET_SPARE)
    carry_over(frames, spare, frames, frame)
    clear(resetting.centre)
    for h in range(frames.count[spare]):
        total += frames.weight[spare, h]
        blend(resetting.centre, frames.weight[spare, h] / total, frames.mean[spare, h])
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
        if resetting.mode >= 0:
            frames.mode[spare, h], frames.survival[spare, h] = resetting.mode, 1.0
    return spare
