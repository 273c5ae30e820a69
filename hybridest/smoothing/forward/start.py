"""A frame with no past."""

import numpy as np

from hybridest.arrays import Flags, Matrix, Vector, aligned
from hybridest.dynamics.guards import Guard
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import kernel
from hybridest.native.matrices import (
    add_scaled,
    clear,
    combine,
    copy,
    dot,
    joseph,
    quadratic,
    scale,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.cross import guard_probability
from hybridest.smoothing.forward.edges import Edges, normalise, open_edge
from hybridest.smoothing.forward.measure import Measuring, note_surprise, residual_of, weigh
from hybridest.smoothing.frames import AFTER_GAP, STARTED, STAY, Frames


class Starting(Record):
    system: System
    frames: Frames
    edges: Edges
    measuring: Measuring
    guard: Guard

    mode_prior: Vector
    mode_is_given: int
    state_is_given: Flags
    state_mean: Vector
    state_covariance: Matrix
    wide_variance: float = 0.0

    predicted: Vector
    residual: Vector
    normals: Matrix
    flat: Matrix
    step: Vector
    along: Vector
    projected: Vector
    gain: Vector
    trial: Vector
    other: Vector


def new_starting(measuring: Measuring, guard: Guard, statistics: Statistics) -> Starting:
    system = measuring.system
    size, states = len(system.jump_covariance), system.states
    starting = Starting.with_scratch(
        size,
        system=system,
        frames=measuring.frames,
        edges=measuring.edges,
        measuring=measuring,
        guard=guard,
        mode_prior=statistics.mode_prior.copy(),
        mode_is_given=statistics.mode_is_given,
        state_is_given=statistics.state_is_given.copy(),
        predicted=np.zeros(system.sensors),
        residual=np.zeros(system.sensors),
        normals=aligned(system.sensors, size),
    )
    starting.state_mean[:states] = statistics.state_mean
    starting.state_covariance[:states, :states] = statistics.state_covariance
    return starting


@kernel
def _start_misfit(starting: Starting, frame: int, mode: int, x: Vector) -> float:
    system, frames = starting.system, starting.frames
    address, normals = system.sensors_at[mode], starting.normals
    call(
        address,
        frames.time[frame],
        x,
        frames.inputs[frame],
        system.parameters,
        starting.predicted,
        normals,
    )
    total = 0.0
    for sensor in range(starting.system.sensors):
        reading = frames.readings[frame, sensor]
        residual = (
            0.0
            if np.isnan(reading)
            else residual_of(system, sensor, reading, starting.predicted[sensor])
        )
        starting.residual[sensor] = residual
        total += residual**2 / system.sensor_covariance[mode, sensor, sensor]
    return total if np.isfinite(total) else np.inf


@kernel
def _descend(starting: Starting, frame: int, mode: int, x: Vector, keep_given: bool) -> float:
    """Damped Gauss-Newton on the first sample. A step is a Kalman update from a flat prior."""
    step, along, trial = starting.step, starting.along, starting.trial
    flat, gain = starting.flat, starting.gain
    misfit = _start_misfit(starting, frame, mode, x)
    for _ in range(40):
        if not 1e-6 < misfit < np.inf:
            break
        clear(flat)
        clear(step)
        for k in range(starting.system.states):
            flat[k, k] = (
                0.0 if keep_given and starting.state_is_given[k] else 1e4 * starting.wide_variance
            )
        for sensor in range(starting.system.sensors):
            if not np.isnan(starting.frames.readings[frame, sensor]):
                normal = starting.normals[sensor]
                noise = starting.system.sensor_covariance[mode, sensor, sensor]
                scale(gain, 1 / (quadratic(flat, normal, along) + noise), along)
                add_scaled(step, starting.residual[sensor] - dot(normal, step), gain)
                joseph(flat, gain, normal, noise, along, starting.projected)
        length, found = 2.0, np.inf
        while found >= misfit and length > 1e-6:
            length /= 2
            combine(trial, 1.0, x, length, step)
            found = _start_misfit(starting, frame, mode, trial)
        if found >= misfit:
            break
        copy(x, trial)
        misfit = found
    return misfit


@kernel
def _explain_first_sample(
    starting: Starting, frame: int, mode: int, x: Vector, keep_given: bool
) -> None:
    """Moves the states that have no prior to where the sensors say, so that the wide prior is
    linearised in the right place."""
    other = starting.other
    copy(other, x)
    misfit = _descend(starting, frame, mode, x, keep_given)
    if misfit > 1e-6:  # ranges, angles and logarithms are all singular at zero
        for k in range(starting.system.states):
            other[k] += 0.0 if keep_given and starting.state_is_given[k] else 1.0
        if _descend(starting, frame, mode, other, keep_given) < misfit - 1:
            copy(x, other)


@kernel
def start(starting: Starting, frame: int, previous: int) -> None:
    """Opens an edge for each mode. After a gap or a failure, the prior no longer applies."""
    system, frames, edges = starting.system, starting.frames, starting.edges
    origin, modes = frames.origin[frame], len(starting.mode_prior)
    use_prior, heaviest = origin == STARTED, 0
    for source in range(frames.count[previous] if origin == AFTER_GAP else 0):
        heaviest = (
            source
            if frames.weight[previous, source] > frames.weight[previous, heaviest]
            else heaviest
        )
    frames.run[frame], frames.typical_interval[frame], frames.doubted[frame] = 0, 0.0, 0
    for sensor in range(starting.system.sensors):
        frames.seen[frame, sensor] = 0
    edges.count = 0
    for mode in range(modes):
        weight = starting.mode_prior[mode] if use_prior else 1 / modes
        edge = open_edge(frames, edges, frame, STAY, -1, mode, weight)
        mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
        copy(mean, frames.mean[previous, heaviest] if origin == AFTER_GAP else starting.state_mean)
        copy(covariance, starting.state_covariance)
        if not use_prior:
            clear(covariance)
        for k in range(system.states):
            if not (use_prior and starting.state_is_given[k]):
                covariance[k, k] = starting.wide_variance
        _explain_first_sample(starting, frame, mode, mean, use_prior)
    best = weigh(starting.measuring, frame)
    if best < 0:  # even the first sample cannot be used
        for edge in range(modes):
            edges.weight[edge], frames.log_likelihood[frame], best = 1 / modes, -1e3, 0
            copy(frames.edge_mean[frame, edge], starting.state_mean)
            clear(frames.edge_covariance[frame, edge])
            for k in range(system.states):
                frames.edge_covariance[frame, edge, k, k] = starting.wide_variance
    note_surprise(starting.measuring, frame, best)
    if not (use_prior and starting.mode_is_given):
        _favour_modes_outside_their_guards(starting, frame)


@kernel
def _favour_modes_outside_their_guards(starting: Starting, frame: int) -> None:
    total, system, edges = 0.0, starting.system, starting.edges
    for mode in range(edges.count):
        for transition in range(system.first_exit[mode], system.first_exit[mode + 1]):
            edges.survival[mode] *= 1 - guard_probability(
                starting.guard, starting.frames, frame, mode, transition
            )
        edges.weight[mode] *= max(edges.survival[mode], 1e-3)
        total += edges.weight[mode]
    normalise(edges, total)
