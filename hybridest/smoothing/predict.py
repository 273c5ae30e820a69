"""The edges that need no guard: staying in a mode, and births by a switch, a jump or a recovery."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.flow import (
    NOISE,
    NOISE_WITH_JUMP,
    TRANSITION,
    TRANSITION_T,
    begin,
    linear_step,
    move,
    take_linear_step,
)
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add_outer,
    clear,
    combine,
    copy,
    dot,
    identity,
    quadratic,
    sandwich,
    transpose,
)
from hybridest.smoothing.bank import JUMP, RECOVERY, STAY, Bank


@inline
def open_edge(bank: Bank, frame: int, kind: int, source: int, mode: int, weight: float) -> int:
    edge, frames = bank.edges, bank.frames
    bank.edges += 1
    frames.kind[frame, edge], frames.source[frame, edge], frames.folded[frame, edge] = (
        kind,
        source,
        0,
    )
    bank.edge_mode[edge], bank.edge_weight[edge], bank.edge_survival[edge] = mode, weight, 1.0
    return edge


@kernel
def adopt_motion(bank: Bank, frame: int, edge: int) -> None:
    """Ends the edge where the journey ended. Its covariance is that of the journey's start."""
    frames, motion = bank.frames, bank.journey.motion
    covariance = frames.edge_covariance[frame, edge]
    copy(frames.edge_mean[frame, edge], motion.x)
    transpose(frames.transition[frame, edge], motion.transition_t)
    sandwich(covariance, motion.transition_t, covariance, bank.matrices[0])
    combine(covariance, 1.0, covariance, 1.0, motion.noise)


@kernel
def _propagate_nonlinear(bank: Bank, frame: int, edge: int, dt: float) -> None:
    frames, motion = bank.frames, bank.journey.motion
    if dt == 0:
        identity(frames.transition[frame, edge])
        return
    begin(motion, frames.time[frame] - dt, bank.edge_mode[edge], frames.edge_mean[frame, edge])
    if frames.kind[frame, edge] == JUMP:
        combine(motion.extra_noise_rate, 1 / dt, bank.system.jump_covariance, 0.0, motion.noise)
    move(bank.system, motion, dt, True)
    adopt_motion(bank, frame, edge)


@inline
def _propagate(bank: Bank, frame: int, edge: int, dt: float, x: Vector, p: Matrix) -> None:
    system, frames, mode = bank.system, bank.frames, bank.edge_mode[edge]
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    if system.linear[mode] and dt > 0:
        step, matrices = linear_step(system, mode, dt), system.step_matrices
        noise = NOISE_WITH_JUMP if frames.kind[frame, edge] == JUMP else NOISE
        take_linear_step(system, mode, step, x, mean)
        copy(frames.transition[frame, edge], matrices[step + TRANSITION])
        sandwich(covariance, matrices[step + TRANSITION_T], p, bank.matrices[0])
        combine(covariance, 1.0, covariance, 1.0, matrices[step + noise])
    else:
        copy(mean, x)
        copy(covariance, p)
        _propagate_nonlinear(bank, frame, edge, dt)


@kernel
def add_stays(bank: Bank, frame: int, previous: int, dt: float, switch: float, jump: float) -> None:
    """Edge h continues hypothesis h. `switch` and `jump` are their chances in this interval."""
    frames = bank.frames
    for source in range(frames.count[previous]):
        mode = frames.mode[previous, source]
        weight = frames.weight[previous, source] * (1 - jump)
        weight *= max(1 - switch * bank.route_total[0, mode], 0.0)
        edge = open_edge(bank, frame, STAY, source, mode, weight)
        bank.edge_survival[edge] = frames.survival[previous, source]
        _propagate(
            bank,
            frame,
            edge,
            dt,
            frames.mean[previous, source],
            frames.covariance[previous, source],
        )


@kernel
def collapse_modes(bank: Bank, frame: int, previous: int) -> None:
    """One Gaussian for each mode of the previous frame, and where its stays were predicted."""
    frames, offset = bank.frames, bank.vectors[0]
    for mode in range(len(bank.mode_weight)):
        bank.mode_weight[mode] = 0.0
        clear(bank.mode_mean[mode])
        clear(bank.mode_prediction[mode])
        clear(bank.mode_covariance[mode])
    for source in range(frames.count[previous]):
        bank.mode_weight[frames.mode[previous, source]] += frames.weight[previous, source]
    for source in range(frames.count[previous]):
        mode = frames.mode[previous, source]
        share = frames.weight[previous, source] / bank.mode_weight[mode]
        mean, ahead = bank.mode_mean[mode], bank.mode_prediction[mode]
        combine(mean, 1.0, mean, share, frames.mean[previous, source])
        combine(ahead, 1.0, ahead, share, frames.edge_mean[frame, source])
    for source in range(frames.count[previous]):
        mode = frames.mode[previous, source]
        share, covariance = (
            frames.weight[previous, source] / bank.mode_weight[mode],
            bank.mode_covariance[mode],
        )
        combine(offset, 1.0, frames.mean[previous, source], -1.0, bank.mode_mean[mode])
        combine(covariance, 1.0, covariance, share, frames.covariance[previous, source])
        add_outer(covariance, share, offset, offset)


@kernel
def add_births(bank: Bank, frame: int, dt: float, kind: int, chance: float) -> None:
    """An edge into each mode, from the mixture of the modes that can lead there.

    A recovery also adds the doubt of its frame.
    """
    frames, modes = bank.frames, len(bank.mode_weight)
    offset, ahead, start = bank.vectors[0], bank.vectors[6], bank.matrices[1]
    for mode in range(modes):
        birth, total = kind * modes + mode, 0.0
        for origin in range(modes):
            total += bank.mode_weight[origin] * bank.routes[kind, origin, mode]
        if not total * chance > 1e-3 * bank.least_weight:
            continue
        mean, covariance = frames.birth_mean[frame, birth], frames.birth_covariance[frame, birth]
        frames.birth_weight[frame, birth] = total
        clear(mean)
        clear(ahead)
        clear(covariance)
        for origin in range(modes):
            share = bank.mode_weight[origin] * bank.routes[kind, origin, mode] / total
            combine(mean, 1.0, mean, share, bank.mode_mean[origin])
            combine(ahead, 1.0, ahead, share, bank.mode_prediction[origin])
        for origin in range(modes):
            share = bank.mode_weight[origin] * bank.routes[kind, origin, mode] / total
            if share > 0:
                combine(offset, 1.0, bank.mode_mean[origin], -1.0, mean)
                combine(covariance, 1.0, covariance, share, bank.mode_covariance[origin])
                add_outer(covariance, share, offset, offset)
        edge = open_edge(bank, frame, kind, birth, mode, total * chance)
        if kind == RECOVERY:
            combine(start, 1.0, covariance, 1.0, frames.doubt[frame])
            covariance = start
        _propagate(bank, frame, edge, dt, mean, covariance)
        frames.event_time[frame, edge] = frames.time[frame] - (
            0.0 if bank.system.discrete else dt / 2
        )
        if kind != RECOVERY and not bank.system.discrete:
            # The old flow ran for a part of the interval that is uniform on [0, 1].
            arrived = frames.edge_mean[frame, edge]
            combine(offset, 1.0, ahead, -1.0, arrived)
            if np.isfinite(dot(offset, offset)):
                combine(arrived, 1.0, arrived, 0.5, offset)
                add_outer(frames.edge_covariance[frame, edge], 1 / 12, offset, offset)


@kernel
def doubt_after_wild_readings(bank: Bank, frame: int, edge: int) -> None:
    """Finds a covariance under which this edge's wild readings are ordinary."""
    frames, doubt = bank.frames, bank.frames.doubt[frame]
    covariance, inflation = frames.edge_covariance[frame, edge], 0.0
    clear(doubt)
    for sensor in range(len(bank.predicted)):
        normal, squared = frames.normal[frame, edge, sensor], bank.edge_residual[edge, sensor] ** 2
        wild = abs(bank.edge_surprise[edge, sensor]) > bank.gate_squared
        if wild and squared < 1e250 and dot(normal, normal) > 0:
            add_outer(doubt, 4 * squared / dot(normal, normal) ** 2, normal, normal)
            explained = quadratic(covariance, normal, bank.vectors[0])
            inflation = max(inflation, 100 * squared / max(explained, 1e-20 * squared))
    for k in range(bank.system.states):
        doubt[k, k] += min(inflation * covariance[k, k], bank.wide_variance)
