"""Edges that nothing foresees: a switch, a jump or a recovery."""

import numpy as np

from hybridest.arrays import (
    Matrix,
    Vector,
)
from hybridest.dynamics.space import add_to_mean, difference, shift
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_spread,
    clear,
    copy,
    dot,
)
from hybridest.smoothing.forward.edges import open_edge
from hybridest.smoothing.forward.predict import Predicting, propagate, select_parts
from hybridest.smoothing.frames import (
    JUMP,
    OWN_JUMP,
    OWN_SWITCH,
    RECOVERY,
    SWITCH,
    Frames,
    heaviest_of,
)


@inline
def _is_routed(predicting: Predicting, kind: int, mode: int, target: int, chance: float) -> bool:
    return chance * predicting.routes[kind, mode, target] > 0


@kernel
def _add_own_births(
    predicting: Predicting, frame: int, previous: int, switch: float, jump: float
) -> None:
    """The heaviest hypotheses leave the pool and get edges of their own, while there is room."""
    frames, edges, system = predicting.frames, predicting.edges, predicting.system
    pooled, last = frames.pooled[frame], edges.count + predicting.own_births
    for _ in range(frames.count[previous]):
        source, wanted = 0, 0
        for h in range(frames.count[previous]):
            source = h if pooled[SWITCH, h] > pooled[SWITCH, source] else source
        mode, weight = frames.mode[previous, source], pooled[SWITCH, source]
        for target in range(system.modes):
            wanted += _is_routed(predicting, SWITCH, mode, target, switch)
            wanted += _is_routed(predicting, JUMP, mode, target, jump)
        if not weight or edges.count + wanted > last:
            return
        pooled[SWITCH, source] = pooled[JUMP, source] = 0.0
        select_parts(system, frames, previous, source)
        mean, covariance = frames.mean[previous, source], frames.covariance[previous, source]
        for kind, own_kind, chance in ((SWITCH, OWN_SWITCH, switch), (JUMP, OWN_JUMP, jump)):
            for target in range(system.modes):
                if _is_routed(predicting, kind, mode, target, chance):
                    share = weight * chance * predicting.routes[kind, mode, target]
                    track = edges.track[source]
                    edge = open_edge(frames, edges, frame, own_kind, source, target, track, share)
                    propagate(predicting, frame, edge, frames.span[frame], mean, covariance)
                    _time_the_event(predicting, frame, edge, frames.edge_mean[frame, source])


@inline
def _pool_the_leader(frames: Frames, frame: int, previous: int, kind: int) -> None:
    """Only the leading track has births, since no one Gaussian stands for several tracks."""
    for h in range(frames.count[previous]):
        leads = frames.track[previous, h] == frames.leader[previous]
        frames.pooled[frame, kind, h] = frames.weight[previous, h] if leads else 0.0


@kernel
def add_switches_and_jumps(
    predicting: Predicting, frame: int, previous: int, switch: float, jump: float
) -> None:
    """`switch` and `jump` are their chances in this interval."""
    frames = predicting.frames
    _pool_the_leader(frames, frame, previous, SWITCH)
    _pool_the_leader(frames, frame, previous, JUMP)
    if predicting.own_births:
        _add_own_births(predicting, frame, previous, switch, jump)
    _collapse_modes(predicting, frame, previous, SWITCH)
    _add_births(predicting, frame, previous, SWITCH, switch, frames.leader[previous])
    _add_births(predicting, frame, previous, JUMP, jump, frames.leader[previous])


@kernel
def add_recoveries(
    predicting: Predicting, frame: int, previous: int, chance: float, track: int
) -> None:
    """Edges that add the frame's doubt. In the leading track, they go only to modes that have less
    weight than they would bring."""
    _pool_the_leader(predicting.frames, frame, previous, RECOVERY)
    _collapse_modes(predicting, frame, previous, RECOVERY)
    _add_births(predicting, frame, previous, RECOVERY, chance, track)


@kernel
def _collapse_modes(predicting: Predicting, frame: int, previous: int, kind: int) -> None:
    """One Gaussian for each mode of the pool, and where its stays were predicted."""
    frames, offset, shares = predicting.frames, predicting.offset, predicting.shares
    space, pooled = frames.space, frames.pooled[frame, kind]
    for mode in range(len(predicting.mode_weight)):
        predicting.mode_weight[mode] = predicting.summed[mode] = 0.0
        clear(predicting.mode_mean[mode])
        clear(predicting.mode_prediction[mode])
        clear(predicting.mode_covariance[mode])
    for source in range(frames.count[previous]):
        predicting.mode_weight[frames.mode[previous, source]] += pooled[source]
    for source in range(frames.count[previous]):
        total = predicting.mode_weight[frames.mode[previous, source]]
        shares[source] = pooled[source] / total if total else 0.0
    for source in range(frames.count[previous]):
        mode, share = frames.mode[previous, source], shares[source]
        if not share:
            continue
        mean, ahead = predicting.mode_mean[mode], predicting.mode_prediction[mode]
        add_to_mean(space, mean, predicting.summed[mode], share, frames.mean[previous, source])
        add_to_mean(space, ahead, predicting.summed[mode], share, frames.edge_mean[frame, source])
        predicting.summed[mode] += share
    for source in range(frames.count[previous]):
        mode = frames.mode[previous, source]
        share, covariance = shares[source], predicting.mode_covariance[mode]
        if not share:
            continue
        difference(space, offset, frames.mean[previous, source], predicting.mode_mean[mode])
        add_spread(covariance, share, frames.covariance[previous, source], offset)


@inline
def _has_same_origins(predicting: Predicting, kind: int, mode: int, other: int) -> bool:
    for origin in range(predicting.system.modes):
        if predicting.routes[kind, origin, mode] != predicting.routes[kind, origin, other]:
            return False
    return True


@inline
def _mix_origins(
    predicting: Predicting, kind: int, mode: int, total: float, mean: Vector, covariance: Matrix
) -> None:
    """And where they were heading, into `ahead`."""
    space, offset, ahead = predicting.frames.space, predicting.offset, predicting.ahead
    weights, routes, summed = predicting.mode_weight, predicting.routes[kind], 0.0
    clear(mean)
    clear(ahead)
    clear(covariance)
    for origin in range(len(weights)):
        if routes[origin, mode] > 0:
            share = weights[origin] * routes[origin, mode] / total
            add_to_mean(space, mean, summed, share, predicting.mode_mean[origin])
            add_to_mean(space, ahead, summed, share, predicting.mode_prediction[origin])
            summed += share
    for origin in range(len(weights)):
        if weights[origin] * routes[origin, mode] > 0:
            share = weights[origin] * routes[origin, mode] / total
            difference(space, offset, predicting.mode_mean[origin], mean)
            add_spread(covariance, share, predicting.mode_covariance[origin], offset)


@inline
def _time_the_event(predicting: Predicting, frame: int, edge: int, ahead: Vector) -> None:
    """The old flow, which was heading for `ahead`, ran for a part of the interval that is uniform
    on [0, 1]."""
    frames, offset, flows = predicting.frames, predicting.offset, not predicting.system.discrete
    frames.event_time[frame, edge] = frames.time[frame] - (frames.span[frame] / 2 if flows else 0.0)
    if flows and frames.kind[frame, edge] != RECOVERY:
        arrived = frames.edge_mean[frame, edge]
        difference(frames.space, offset, ahead, arrived)
        if np.isfinite(dot(offset, offset)):
            shift(frames.space, arrived, 0.5, offset)
            add_outer(frames.edge_covariance[frame, edge], 1 / 12, offset, offset)


@kernel
def _add_births(
    predicting: Predicting, frame: int, previous: int, kind: int, chance: float, track: int
) -> None:
    """An edge into each mode, from the mixture of the modes that can lead there."""
    frames, edges, modes = predicting.frames, predicting.edges, predicting.system.modes
    rival, least = track != frames.leader[previous], 1e-3 * edges.least_weight
    if predicting.system.parts.count:
        select_parts(predicting.system, frames, previous, heaviest_of(frames, previous))
    mixed = -1
    for mode in range(modes):
        birth, total = kind * modes + mode, 0.0
        for origin in range(modes):
            total += predicting.mode_weight[origin] * predicting.routes[kind, origin, mode]
        if not total * chance > (0.0 if rival else least):
            continue
        if kind == RECOVERY and not rival and predicting.mode_weight[mode] > total * chance:
            continue
        mean, covariance = frames.birth_mean[frame, birth], frames.birth_covariance[frame, birth]
        frames.birth_weight[frame, birth] = total
        if mixed >= 0 and _has_same_origins(predicting, kind, mode, mixed):
            copy(mean, frames.birth_mean[frame, kind * modes + mixed])
            copy(covariance, frames.birth_covariance[frame, kind * modes + mixed])
        else:
            _mix_origins(predicting, kind, mode, total, mean, covariance)
        mixed = mode
        edge = open_edge(frames, edges, frame, kind, birth, mode, track, total * chance)
        if kind == RECOVERY:
            add(predicting.doubted, covariance, frames.doubt[frame])
            copy(predicting.stepped, mean)
            shift(frames.space, predicting.stepped, 1.0, predicting.doubt_step)
            mean, covariance = predicting.stepped, predicting.doubted
        propagate(predicting, frame, edge, frames.span[frame], mean, covariance)
        _time_the_event(predicting, frame, edge, predicting.ahead)
