"""The forward pass: one frame from the one before it."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import clear, copy, dot
from hybridest.native.quads import gather, lane_sum, magnitude, pointer
from hybridest.smoothing.bank import (
    AFTER_FAILURE,
    AFTER_GAP,
    CONTINUED,
    JUMP,
    RECOVERY,
    STARTED,
    STAY,
    SWITCH,
    Bank,
)
from hybridest.smoothing.beliefs import trace_ancestry
from hybridest.smoothing.guards import add_crossings, guard_probability
from hybridest.smoothing.measure import explain_first_sample, measure
from hybridest.smoothing.predict import (
    add_births,
    add_stays,
    collapse_modes,
    doubt_after_wild_readings,
    open_edge,
)
from hybridest.smoothing.reduce import reduce_edges

# A recovery starts this far behind, so that it takes a few readings that agree to overturn a track.
RECOVERY_WEIGHT = 1e-5
LONGEST_DOUBT = 50
GAP_IN_INTERVALS = 200
LARGEST_READING = 1e100


@inline
def frame_of(bank: Bank, sample: int) -> int:
    return sample % len(bank.frames.time)


@inline
def frame_before(bank: Bank, frame: int) -> int:
    return (frame if frame else len(bank.frames.time)) - 1


@kernel
def store_sample(bank: Bank, frame: int, sample: Vector, origin: int) -> None:
    """`sample` is the time, the readings and the inputs."""
    frames, sensors = bank.frames, len(bank.predicted)
    frames.time[frame], frames.origin[frame] = sample[0], origin
    for k in range(len(sample) - 1):
        value = sample[1 + k] if abs(sample[1 + k]) < LARGEST_READING else np.nan
        if k < sensors:
            frames.readings[frame, k] = value
        else:
            frames.given_inputs[frame, k - sensors] = value


@kernel
def _weigh(bank: Bank, frame: int) -> int:
    """Multiplies the edges' weights by their likelihoods; returns the heaviest, or -1."""
    frames, weight, best_fit = bank.frames, bank.edge_weight, np.inf
    for edge in range(bank.edges):
        measure(bank, frame, edge)
        _drop_if_broken(bank, frame, edge)
        if weight[edge] > 0:
            best_fit = min(best_fit, bank.edge_misfit[edge])
    total, heaviest = 0.0, 0
    for edge in range(bank.edges):
        if weight[edge] > 0:
            weight[edge] *= np.exp((best_fit - bank.edge_misfit[edge]) / 2) / np.sqrt(
                bank.edge_spread[edge]
            )
        total += weight[edge]
        heaviest = edge if weight[edge] > weight[heaviest] else heaviest
    if not 0 < total < np.inf:
        return -1
    for edge in range(bank.edges):
        weight[edge] /= total
    frames.log_likelihood[frame] = np.log(total) - best_fit / 2
    return heaviest


@inline
def _drop_if_broken(bank: Bank, frame: int, edge: int) -> None:
    mean, covariance = bank.frames.edge_mean[frame, edge], bank.frames.edge_covariance[frame, edge]
    size = dot(mean, mean)
    for k in range(0, len(mean), 4):
        size += lane_sum(magnitude(gather(pointer(covariance), k * (len(mean) + 1), len(mean) + 1)))
    if not size < 1e250:
        bank.edge_weight[edge] = 0.0


@kernel
def _note_surprise(bank: Bank, frame: int, edge: int) -> tuple[int, int]:
    """Records how the edge took each reading; returns how many were wild, and how many were not."""
    frames, wild, used = bank.frames, 0, 0
    for sensor in range(len(bank.predicted)):
        squared = bank.edge_surprise[edge, sensor]
        frames.surprise[frame, sensor] = np.copysign(np.sqrt(abs(squared)), squared)
        if not np.isnan(squared):
            trusted = frames.precision[frame, edge, sensor] > 0
            wild, used = wild + (not trusted), used + trusted
    return wild, used


@kernel
def _start(bank: Bank, frame: int, previous: int) -> None:
    """A frame with no past. After a gap or a failure, the model's prior no longer applies."""
    system, frames = bank.system, bank.frames
    origin, modes = frames.origin[frame], len(bank.mode_prior)
    use_prior, heaviest = origin == STARTED, 0
    for source in range(frames.count[previous] if origin == AFTER_GAP else 0):
        heaviest = (
            source
            if frames.weight[previous, source] > frames.weight[previous, heaviest]
            else heaviest
        )
    frames.run[frame], frames.typical_interval[frame], frames.doubted[frame] = 0, 0.0, 0
    for sensor in range(len(bank.predicted)):
        frames.seen[frame, sensor] = 0
    bank.edges = 0
    for mode in range(modes):
        weight = bank.mode_prior[mode] if use_prior else 1 / modes
        edge = open_edge(bank, frame, STAY, -1, mode, weight)
        mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
        copy(mean, frames.mean[previous, heaviest] if origin == AFTER_GAP else bank.state_mean)
        copy(covariance, bank.state_covariance)
        if not use_prior:
            clear(covariance)
        for k in range(system.states):
            if not (use_prior and bank.state_is_given[k]):
                covariance[k, k] = bank.wide_variance
        explain_first_sample(bank, frame, mode, mean, use_prior)
    best = _weigh(bank, frame)
    if best < 0:  # even the first sample cannot be used
        for edge in range(modes):
            bank.edge_weight[edge], frames.log_likelihood[frame], best = 1 / modes, -1e3, 0
            copy(frames.edge_mean[frame, edge], bank.state_mean)
            clear(frames.edge_covariance[frame, edge])
            for k in range(system.states):
                frames.edge_covariance[frame, edge, k, k] = bank.wide_variance
    _note_surprise(bank, frame, best)
    if not (use_prior and bank.mode_is_given):
        _favour_modes_outside_their_guards(bank, frame)
    reduce_edges(bank, frame)


@kernel
def _favour_modes_outside_their_guards(bank: Bank, frame: int) -> None:
    total, system = 0.0, bank.system
    for mode in range(bank.edges):
        for transition in range(system.first_exit[mode], system.first_exit[mode + 1]):
            bank.edge_survival[mode] *= 1 - guard_probability(bank, frame, mode, transition)
        bank.edge_weight[mode] *= max(bank.edge_survival[mode], 1e-3)
        total += bank.edge_weight[mode]
    for mode in range(bank.edges):
        bank.edge_weight[mode] /= total


@kernel
def _add_recoveries(bank: Bank, frame: int, dt: float, best: int) -> None:
    """The readings may be right and the track wrong."""
    first, weight, total = bank.edges, bank.edge_weight, 1.0
    doubt_after_wild_readings(bank, frame, best)
    add_births(bank, frame, dt, RECOVERY, RECOVERY_WEIGHT)
    for edge in range(first, bank.edges):
        measure(bank, frame, edge)
        _drop_if_broken(bank, frame, edge)
        total += weight[edge]
    for edge in range(bank.edges):
        weight[edge] /= total


@kernel
def _continue(bank: Bank, frame: int, previous: int, dt: float) -> bool:
    """Returns whether any hypothesis came through."""
    system, frames = bank.system, bank.frames
    switch = jump = 0.0
    if dt > 0:
        switch = -np.expm1(-dt * bank.switch_rate) if bank.switch_rate else 1.0
        jump = -np.expm1(-dt * bank.jump_rate)
    bank.edges = 0
    add_stays(bank, frame, previous, dt, switch, jump)
    collapse_modes(bank, frame, previous)
    if dt > 0 and len(system.target):
        add_crossings(bank, frame, previous)
    add_births(bank, frame, dt, SWITCH, switch * (1 - jump))
    add_births(bank, frame, dt, JUMP, jump)
    best = _weigh(bank, frame)
    if best < 0:
        return False
    wild, used = _note_surprise(bank, frame, best)
    frames.doubted[frame] = 0 if used else frames.doubted[previous] + (wild > 0)
    if wild:
        _add_recoveries(bank, frame, dt, best)
    reduce_edges(bank, frame)
    trace_ancestry(bank, frame, previous)
    return frames.doubted[frame] < LONGEST_DOUBT


@kernel
def advance(bank: Bank, frame: int) -> None:
    """Computes a frame whose sample is stored. It starts afresh after a long gap or a failure."""
    system, frames, previous = bank.system, bank.frames, frame_before(bank, frame)
    started = frames.origin[frame] == STARTED
    for k in range(len(system.inputs)):
        held, given = 0.0 if started else frames.inputs[previous, k], frames.given_inputs[frame, k]
        system.inputs[k], frames.inputs[frame, k] = held, held if np.isnan(given) else given
    for sensor in range(len(bank.readings)):
        bank.readings[sensor] = frames.readings[frame, sensor]
    if not started:
        dt, run, typical = (
            frames.time[frame] - frames.time[previous],
            frames.run[previous],
            frames.typical_interval[previous],
        )
        longest = (
            bank.max_gap if bank.max_gap else GAP_IN_INTERVALS * typical if run >= 10 else np.inf
        )
        frames.run[frame] = run + (dt > 0)
        frames.typical_interval[frame] = typical + (dt > 0) * (dt - typical) / min(run + 1, 100)
        for sensor in range(len(bank.predicted)):
            earlier = frames.readings[previous, sensor]
            frames.seen[frame, sensor] = frames.seen[previous, sensor] or not np.isnan(earlier)
            if dt == 0 and frames.readings[frame, sensor] == earlier:
                bank.readings[sensor] = np.nan  # the same reading twice is not new evidence
        frames.origin[frame] = AFTER_GAP if dt > longest else CONTINUED
        if frames.origin[frame] == CONTINUED and not _continue(bank, frame, previous, dt):
            frames.origin[frame] = AFTER_FAILURE
    if frames.origin[frame] != CONTINUED:
        _start(bank, frame, previous)
