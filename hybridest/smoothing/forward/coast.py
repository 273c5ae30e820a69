"""Going on without readings, in steps that follow switches and guards: a forecast, or a pause."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.native.kernels import inline, kernel
from hybridest.smoothing.forward.advance import (
    PAUSE_IN_INTERVALS,
    Forward,
    advance,
    unforeseen_events,
)
from hybridest.smoothing.frames import (
    AFTER_RESET,
    CONTINUED,
    FIRST_SPARE,
    SECOND_SPARE,
    spare_frame,
)

MOST_COASTING_STEPS = 256
# A step allows for one unforeseen switch or jump, so two in it must be unlikely.
MOST_EVENTS_A_STEP = 1 / 8


@kernel
def coast(forward: Forward, frame: int, blank: Vector, t: float, steps: int, reset: bool) -> int:
    """Returns the spare frame that holds the mixture at time t. `blank` is scratch."""
    frames, start = forward.frames, forward.frames.time[frame]
    for k in range(len(blank)):
        blank[k] = np.nan
    forward.forecasting, forward.constrained = 1, 0
    for step in range(1, steps + 1):
        blank[0] = t if step == steps else start + (t - start) * step / steps
        spare = spare_frame(frames, FIRST_SPARE if step & 1 else SECOND_SPARE)
        advance(forward, spare, frame, blank, CONTINUED, reset and step == 1)
        frame = spare
    forward.forecasting, forward.constrained = 0, 1
    return frame


@inline
def _can_bridge(forward: Forward, previous: int, dt: float) -> bool:
    system, step = forward.system, dt / MOST_COASTING_STEPS
    if forward.starting.single_gaussian or (system.discrete and not system.period):
        return False  # one step is as good as many
    return (
        not (dt > forward.max_gap > 0 or len(forward.starting.deriving.starts_at))
        and step <= PAUSE_IN_INTERVALS * forward.frames.typical_interval[previous]
        and unforeseen_events(forward, step) <= MOST_EVENTS_A_STEP
    )


@kernel
def bridge_pause(
    forward: Forward, frame: int, previous: int, sample: Vector, blank: Vector, reset: bool
) -> None:
    """For a frame that started afresh because one step over the pause was worth nothing: tries
    many. Hindsight stops there, as at a reset."""
    frames, dt = forward.frames, sample[0] - forward.frames.time[previous]
    if not _can_bridge(forward, previous, dt):
        return
    near = coast(
        forward,
        previous,
        blank,
        sample[0] - dt / MOST_COASTING_STEPS,
        MOST_COASTING_STEPS - 1,
        reset,
    )
    frames.typical_interval[near] = frames.typical_interval[previous]
    unbroken = frames.run[near] == frames.run[previous] + MOST_COASTING_STEPS - 1
    forward.bridging = 1
    advance(forward, frame, near, sample, CONTINUED, False)
    forward.bridging = 0
    if unbroken and frames.origin[frame] == CONTINUED:
        frames.origin[frame] = AFTER_RESET
    else:
        advance(forward, frame, previous, sample, CONTINUED, reset)
