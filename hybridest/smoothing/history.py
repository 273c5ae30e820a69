"""The latest samples in time order, from which any frame since can be computed again.

Frames are large, so the ring holds few. Samples are small, so many are kept, with a snapshot of the
mixture every so often. A late sample costs the frames from the snapshot before it.
"""

import numpy as np

from hybridest.arrays import Flags, Ints, Matrix, StateVectors, Vector, ints
from hybridest.clock import LEAST_SLACK
from hybridest.dynamics.inputs import can_start
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    copy,
    scale,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.advance import Forward, advance
from hybridest.smoothing.forward.coast import bridge_pause
from hybridest.smoothing.frames import (
    AFTER_GAP,
    CONTINUED,
    FIRST_SPARE,
    STARTED,
    Frames,
    carry_over,
    frame_before,
    frame_of,
    new_snapshots,
    spare_frame,
)

LARGEST_READING = 1e100


class History(Record):
    """Samples are numbered from 0, and each has a row of these rings."""

    system: System
    frames: Frames
    forward: Forward
    reach: int  # how many samples a late one may go in front of
    memory: int  # and how many a delayed reading may
    newest: int = -1
    computed: int = -1  # the ring of frames ends here
    restored: int = 0  # sample 0 is a checkpoint's mixture, and cannot be computed
    changed_from: int = 0  # lowered to each sample that is computed

    samples: Matrix  # the time, the readings and the inputs; and see delays.py
    filed_back: Ints  # by sensor: how many samples its latest reading went back, or −1 if none came
    starts: Flags  # the first of a clock
    order: Ints
    guided: Flags
    guide: StateVectors  # where to linearise
    lead: StateVectors  # and the step from there to the mean

    # What its frame found.
    origin: Ints
    span: Vector
    uneven: Flags
    opens: Flags
    surprise: Matrix
    log_likelihood: Vector
    excuse: Vector

    spacing: int
    snapshots: Frames

    # An order is what the user changed between two samples. It is numbered, and has a row of these.
    latest_order: int = 0
    applied_order: int = -1
    resets: Flags
    reset_mode: Ints
    reset_mean: Matrix  # and then each part's mode
    reset_std: Matrix
    changed_parameters: Matrix  # NaN where they are the model's
    model_parameters: Vector

    blank: Vector


def new_history(
    forward: Forward, reach: int, memory: int, rows: int, spacing: int, orders: int
) -> History:
    system, size = forward.system, len(forward.system.jump_covariance)
    rows = 1 << (rows - 1).bit_length()  # so that finding a row takes no division
    width = 1 + system.sensors + len(system.inputs) + len(system.sensing.delay)
    per_mode, parameters = forward.merging.per_mode, system.parameters[: system.dt_slot]
    return History(
        system=system,
        frames=forward.frames,
        forward=forward,
        reach=reach,
        memory=memory,
        filed_back=ints(system.sensors),
        samples=np.zeros((rows, width)),
        starts=np.zeros(rows, bool),
        order=ints(rows),
        guided=np.zeros(rows, bool),
        guide=np.zeros((rows, size)),
        lead=np.zeros((rows, size)),
        origin=ints(rows),
        span=np.zeros(rows),
        uneven=np.zeros(rows, bool),
        opens=np.zeros(rows, bool),
        surprise=np.zeros((rows, system.sensors)),
        log_likelihood=np.zeros(rows),
        excuse=np.zeros(rows),
        spacing=spacing,
        snapshots=new_snapshots(system, per_mode, rows // spacing + 2),
        resets=np.zeros(orders, bool),
        reset_mode=ints(orders) - 1,
        reset_mean=np.full((orders, system.states + system.parts.count), np.nan),
        reset_std=np.full((orders, system.states), np.nan),
        changed_parameters=np.full((orders, len(parameters)), np.nan),
        model_parameters=parameters.copy(),
        blank=np.zeros(width),
    )


def open_order(history: History) -> int:
    """The row of the order that the next sample will carry out, for the caller to add to.
    An exported library compiles this too."""
    count, last = len(history.resets), history.latest_order
    history.applied_order = -1
    if history.newest >= 0 and history.order[history.newest % len(history.order)] == last:
        history.latest_order, new = last + 1, (last + 1) % count
        for k in range(len(history.model_parameters)):
            history.changed_parameters[new, k] = history.changed_parameters[last % count, k]
        history.resets[new], history.reset_mode[new] = False, -1
        history.reset_mean[new] = history.reset_std[new] = np.nan
    return history.latest_order % count


def forget(history: History) -> None:
    """The next sample is the first. Changed parameters stay changed."""
    open_order(history)
    history.newest, history.computed, history.restored = -1, -1, 0
    history.frames.skipped = 0


@inline
def row_of(history: History, number: int) -> int:
    return number & len(history.order) - 1


@inline
def snapshot_of(history: History, number: int) -> int:
    return number // history.spacing % history.snapshots.depth


@kernel
def place(history: History, t: float) -> int:
    """The number that a late sample should have, or -1 if that is out of reach."""
    number = history.newest + 1
    while number > 0 and t < history.samples[row_of(history, number - 1), 0]:
        number -= 1
        if history.newest - number >= history.reach:
            return -1
        if history.starts[row_of(history, number)] and (number or history.restored):
            return -1
    if number == 0 < history.newest:  # long before the first of all, it is a stray
        first, last = history.samples[0, 0], history.samples[row_of(history, history.newest), 0]
        return 0 if first - t <= LEAST_SLACK * (last - first) or first == last else -1
    return number


@kernel
def insert(history: History, number: int, sample: Vector, starts: bool) -> None:
    """Among earlier samples, it carries out the order of the one that it goes in front of."""
    samples, own = history.samples, row_of(history, number)
    order = history.order[own] if number <= history.newest else history.latest_order
    history.newest += 1
    for later in range(history.newest, number, -1):
        row, before = row_of(history, later), row_of(history, later - 1)
        history.starts[row], history.order[row] = False, history.order[before]
        history.guided[row] = history.guided[before]
        copy(history.guide[row], history.guide[before])
        for k in range(samples.shape[1]):
            samples[row, k] = samples[before, k]
    history.starts[own], history.order[own] = starts or number == 0, order
    history.guided[own], samples[own, 0] = False, sample[0]
    for k in range(1, len(sample)):
        samples[own, k] = sample[k] if abs(sample[k]) < LARGEST_READING else np.nan
    for k in range(len(sample), samples.shape[1]):
        samples[own, k] = np.nan


@kernel
def apply_order(history: History, order: int) -> bool:
    """Sets the parameters, and readies the reset; returns whether there is one."""
    row, resetting = order % len(history.resets), history.forward.resetting
    if order != history.applied_order:
        history.applied_order, system = order, history.system
        for k in range(len(history.model_parameters)):
            changed = history.changed_parameters[row, k]
            system.parameters[k] = history.model_parameters[k] if np.isnan(changed) else changed
        for mode in range(system.modes):
            for turn in range(system.steps.length.shape[1]):
                system.steps.length[mode, turn] = np.nan
        resetting.mode = history.reset_mode[row]
        for k in range(system.states):
            resetting.mean[k], resetting.std[k] = (
                history.reset_mean[row, k],
                history.reset_std[row, k],
            )
        for part in range(system.parts.count):
            resetting.part_mode[part] = history.reset_mean[row, system.states + part]
    return history.resets[row]


@inline
def _carry_out_order(history: History, number: int) -> bool:
    order = history.order[row_of(history, number)]
    new = number == 0 or order != history.order[row_of(history, number - 1)]
    before = frame_before(history.frames, frame_of(history.frames, number))
    new = new or not can_start(history.system.needs, history.frames.given[before])
    return (new or order != history.applied_order) and apply_order(history, order) and new


@kernel
def _compute_one(history: History, number: int) -> None:
    frames, forward, row = history.frames, history.forward, row_of(history, number)
    frame, before = frame_of(frames, number), row_of(history, max(number - 1, 0))
    measuring, predicting = forward.measuring, forward.predicting
    measuring.guided = predicting.guided = 0
    if history.guided[row]:
        measuring.guided, predicting.guided = 1, history.guided[before]
        copy(measuring.guide, history.guide[row])
        copy(predicting.guide, history.guide[before])
        scale(predicting.last_lead, 1.0 * (predicting.guided and number > 0), history.lead[before])
        copy(predicting.lead, predicting.last_lead)
    origin, reset = STARTED if history.starts[row] else CONTINUED, _carry_out_order(history, number)
    previous, sample = frame_before(frames, frame), history.samples[row]
    advance(forward, frame, previous, sample, origin, reset)
    if frames.origin[frame] == AFTER_GAP and not measuring.guided:
        bridge_pause(forward, frame, previous, sample, history.blank, reset)
    if measuring.guided:
        copy(history.lead[row], measuring.new_lead)
    measuring.guided = predicting.guided = 0
    history.origin[row], history.span[row] = frames.origin[frame], frames.span[frame]
    history.uneven[row], history.opens[row] = frames.uneven[frame], frames.opens[frame]
    history.log_likelihood[row] = frames.log_likelihood[frame]
    history.excuse[row] = frames.excuse[frame]
    for sensor in range(history.system.sensors):
        history.surprise[row, sensor] = frames.surprise[frame, sensor]
    if number % history.spacing == 0:
        carry_over(history.snapshots, snapshot_of(history, number), frames, frame)


@kernel
def compute(history: History, first: int, last: int) -> None:
    """Brings the ring of frames to end with samples first..last-1."""
    frames, before = history.frames, first - 1
    history.changed_from = min(history.changed_from, first)
    if first and not history.computed - frames.depth < before <= history.computed:
        before -= before % history.spacing
        carry_over(
            frames, frame_of(frames, before), history.snapshots, snapshot_of(history, before)
        )
    for number in range(before + 1, last):
        _compute_one(history, number)
    history.computed = last - 1


@kernel
def compute_blank(history: History, number: int) -> int:
    """The mixture just before a sample's readings, in a spare frame, which is returned. The ring of
    frames is left ending with the sample before."""
    frames, row = history.frames, row_of(history, number)
    compute(history, number, number)
    for k in range(len(history.blank)):
        history.blank[k] = np.nan if 0 < k <= history.system.sensors else history.samples[row, k]
    spare, previous = (
        spare_frame(frames, FIRST_SPARE),
        frame_before(frames, frame_of(frames, number)),
    )
    reset = _carry_out_order(history, number)
    history.forward.constrained = 0
    waited = history.origin[row] == STARTED and not history.starts[row]
    origin = CONTINUED if waited else history.origin[row]
    advance(history.forward, spare, previous, history.blank, origin, reset)
    history.forward.constrained = 1
    return spare
