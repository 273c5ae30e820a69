"""The order of the forward pass's steps."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.dynamics.events import new_journey
from hybridest.dynamics.system import System
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import kernel
from hybridest.native.record import Record
from hybridest.smoothing.forward.cross import Crossing, add_crossings
from hybridest.smoothing.forward.edges import Edges, new_edges
from hybridest.smoothing.forward.measure import Measuring, new_measuring, note_surprise, weigh
from hybridest.smoothing.forward.merge import Merging, merge_edges, new_merging, trace_ancestry
from hybridest.smoothing.forward.predict import (
    Predicting,
    add_births,
    add_stays,
    collapse_modes,
    new_predicting,
)
from hybridest.smoothing.forward.recover import Recovering, add_recoveries
from hybridest.smoothing.forward.start import Starting, new_starting, start
from hybridest.smoothing.frames import (
    AFTER_FAILURE,
    AFTER_GAP,
    CONTINUED,
    JUMP,
    STARTED,
    SWITCH,
    Frames,
    frame_before,
)
from hybridest.smoothing.options import SmootherOptions

LONGEST_DOUBT = 50
GAP_IN_INTERVALS = 200
LARGEST_READING = 1e100


class Forward(Record):
    """Each step's record holds all that the step may touch."""

    system: System
    frames: Frames
    edges: Edges
    starting: Starting
    predicting: Predicting
    crossing: Crossing
    measuring: Measuring
    recovering: Recovering
    merging: Merging
    max_gap: float
    switch_rate: float = 0.0
    jump_rate: float = 0.0


def new_forward(
    system: System, frames: Frames, statistics: Statistics, options: SmootherOptions
) -> Forward:
    spontaneous = statistics.jump_rate > 0 or statistics.switch_routes.any()
    edges = new_edges(frames, least_weight=1e-12 if spontaneous else 1e-8)
    journey = new_journey(system, 1e-6, linearise=True, free_events=2, events=16)
    predicting = new_predicting(system, frames, edges, journey.motion)
    measuring = new_measuring(system, frames, edges, options.gate)
    chance = np.zeros(len(system.target))
    forward = Forward(
        system=system,
        frames=frames,
        edges=edges,
        starting=new_starting(measuring, journey.guard, statistics),
        predicting=predicting,
        crossing=Crossing(
            system=system, frames=frames, edges=edges, journey=journey, chance=chance
        ),
        measuring=measuring,
        recovering=Recovering.with_scratch(
            len(system.jump_covariance), predicting=predicting, measuring=measuring
        ),
        # Hypotheses born a sample apart look alike at first, and must not be merged for that.
        merging=new_merging(frames, edges, system.modes, -np.inf if spontaneous else 1e-2),
        max_gap=options.max_gap or 0.0,
    )
    load_rates(forward, statistics)
    return forward


def load_rates(forward: Forward, statistics: Statistics) -> None:
    modes, predicting = forward.system.modes, forward.predicting
    anywhere = np.full((modes, modes), 1 / modes)  # a jump says nothing about the next mode
    switches = statistics.switch_routes
    forward.switch_rate, forward.jump_rate = statistics.switch_rate, statistics.jump_rate
    predicting.routes[:] = switches, anywhere if switches.any() else np.eye(modes), anywhere
    predicting.switch_total[:] = switches.sum(1)
    variances = np.diagonal(statistics.sensor_covariance, axis1=1, axis2=2)
    forward.measuring.log_scale[:] = np.log(2 * np.pi * variances)
    wide = max(1e4, 1e6 * variances.max())
    forward.starting.wide_variance = forward.recovering.wide_variance = wide


@kernel
def store_sample(frames: Frames, frame: int, sample: Vector, origin: int) -> None:
    """`sample` is the time, the readings and the inputs."""
    sensors = frames.readings.shape[1]
    frames.time[frame], frames.origin[frame] = sample[0], origin
    for k in range(len(sample) - 1):
        value = sample[1 + k] if abs(sample[1 + k]) < LARGEST_READING else np.nan
        if k < sensors:
            frames.readings[frame, k] = value
        else:
            frames.given_inputs[frame, k - sensors] = value


@kernel
def _continue(forward: Forward, frame: int, previous: int, dt: float) -> bool:
    """Returns whether any hypothesis came through."""
    system, frames = forward.system, forward.frames
    switch = jump = 0.0
    if dt > 0:
        switch = -np.expm1(-dt * forward.switch_rate) if forward.switch_rate else 1.0
        jump = -np.expm1(-dt * forward.jump_rate)
    forward.edges.count = 0
    add_stays(forward.predicting, frame, previous, dt, switch, jump)
    collapse_modes(forward.predicting, frame, previous)
    if dt > 0 and len(system.target):
        add_crossings(forward.crossing, frame, previous)
    add_births(forward.predicting, frame, dt, SWITCH, switch * (1 - jump))
    add_births(forward.predicting, frame, dt, JUMP, jump)
    best = weigh(forward.measuring, frame)
    if best < 0:
        return False
    wild, used = note_surprise(forward.measuring, frame, best)
    frames.doubted[frame] = 0 if used else frames.doubted[previous] + (wild > 0)
    if wild:
        add_recoveries(forward.recovering, frame, dt, best)
    merge_edges(forward.merging, frame)
    trace_ancestry(frames, forward.predicting.routes, frame, previous)
    return frames.doubted[frame] < LONGEST_DOUBT


@kernel
def advance(forward: Forward, frame: int) -> None:
    """Computes a frame whose sample is stored. It starts afresh after a long gap or a failure."""
    system, frames, previous = forward.system, forward.frames, frame_before(forward.frames, frame)
    started = frames.origin[frame] == STARTED
    for k in range(len(system.inputs)):
        held, given = 0.0 if started else frames.inputs[previous, k], frames.given_inputs[frame, k]
        system.inputs[k], frames.inputs[frame, k] = held, held if np.isnan(given) else given
    for sensor in range(system.sensors):
        forward.measuring.readings[sensor] = frames.readings[frame, sensor]
    if not started:
        dt, run, typical = (
            frames.time[frame] - frames.time[previous],
            frames.run[previous],
            frames.typical_interval[previous],
        )
        longest = (
            forward.max_gap
            if forward.max_gap
            else GAP_IN_INTERVALS * typical
            if run >= 10
            else np.inf
        )
        frames.run[frame] = run + (dt > 0)
        frames.typical_interval[frame] = typical + (dt > 0) * (dt - typical) / min(run + 1, 100)
        for sensor in range(system.sensors):
            earlier = frames.readings[previous, sensor]
            frames.seen[frame, sensor] = frames.seen[previous, sensor] or not np.isnan(earlier)
            if dt == 0 and frames.readings[frame, sensor] == earlier:
                forward.measuring.readings[sensor] = (
                    np.nan
                )  # the same reading twice is not new evidence
        frames.origin[frame] = AFTER_GAP if dt > longest else CONTINUED
        if frames.origin[frame] == CONTINUED and not _continue(forward, frame, previous, dt):
            frames.origin[frame] = AFTER_FAILURE
    if frames.origin[frame] != CONTINUED:
        start(forward.starting, frame, previous)
        merge_edges(forward.merging, frame)
