"""Weighing a frame's edges by their readings, and noting how the best one took them."""

import numpy as np

from hybridest.native.exponents import decay
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    dot,
)
from hybridest.native.quads import gather, lane_sum, load, magnitude, pointer, root, splat, store
from hybridest.smoothing.forward.edges import normalise
from hybridest.smoothing.forward.measure import measure
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.misfit import bent
from hybridest.smoothing.forward.plain import is_plain, measure_plainly
from hybridest.smoothing.forward.tracks import judge_tracks, settle_tracks


@kernel
def weigh(measuring: Measuring, frame: int) -> int:
    """Multiplies the edges' weights by their likelihoods; returns the leader's best, or -1."""
    frames, edges = measuring.frames, measuring.edges
    weight, best_fit, plain = edges.weight, np.inf, is_plain(measuring)
    if plain:
        measure_plainly(measuring, frame)
    for edge in range(edges.count):
        if not plain:
            measure(measuring, frame, edge)
        drop_if_broken(measuring, frame, edge)
    if frames.troubled[frame]:
        judge_tracks(measuring, frame)
    for edge in range(edges.count):
        if weight[edge] > 0:
            best_fit = min(best_fit, measuring.misfit[edge])
        else:
            measuring.misfit[edge], measuring.spread[edge] = np.inf, 1.0
    for overhang in range(edges.count, edges.count + 3 & -4):
        weight[overhang] = 0.0
    for at in range(0, edges.count, 4):
        worse = splat(0.5) * (splat(best_fit) - load(pointer(measuring.misfit), at))
        likelihood = decay(worse) / root(load(pointer(measuring.spread), at))
        store(pointer(weight), at, load(pointer(weight), at) * likelihood)
    total, heaviest, most = 0.0, 0, 0.0
    for edge in range(edges.count):
        total += weight[edge]
        heaviest, most = edge if weight[edge] > most else heaviest, max(most, weight[edge])
    if not 0 < total < np.inf:
        return -1
    normalise(edges, total)
    frames.log_likelihood[frame] = np.log(total) - (best_fit - measuring.untested[heaviest]) / 2
    frames.excuse[frame] = 0.0
    return settle_tracks(measuring, frame) if frames.troubled[frame] else heaviest


@inline
def drop_if_broken(measuring: Measuring, frame: int, edge: int) -> None:
    mean, covariance = (
        measuring.frames.edge_mean[frame, edge],
        measuring.frames.edge_covariance[frame, edge],
    )
    size = dot(mean, mean)
    for k in range(0, len(mean), 4):
        size += lane_sum(magnitude(gather(pointer(covariance), k * (len(mean) + 1), len(mean) + 1)))
    if not (size < 1e250 and measuring.misfit[edge] < np.inf):
        measuring.edges.weight[edge] = 0.0


@kernel
def note_surprise(measuring: Measuring, frame: int, edge: int) -> tuple[int, int]:
    """Records how the edge took each reading; returns how many were wild, and how many were not."""
    frames, wild, used = measuring.frames, 0, 0
    for sensor in range(measuring.system.rows):
        squared = measuring.surprise[edge, sensor]
        frames.surprise[frame, sensor] = np.copysign(np.sqrt(abs(squared)), squared)
        if not np.isnan(squared):
            untested = frames.precision[frame, edge, sensor] > 0 and not frames.seen[frame, sensor]
            trusted = untested or abs(squared) <= measuring.gate_squared
            wild, used = wild + (not trusted), used + trusted
            frames.wild_run[frame, sensor] = 0 if trusted else frames.wild_run[frame, sensor] + 1
            if trusted:
                change = measuring.readings[sensor] - frames.last_wild[frame, sensor]
                frames.lively[frame, sensor] = abs(change) > 0
            frames.last_wild[frame, sensor] = measuring.readings[sensor]
            frames.read_at[frame, sensor] = frames.run[frame]
            stated = measuring.system.sensor_covariance[measuring.edges.mode[edge], sensor, sensor]
            variance = measuring.variance[edge, sensor]
            measuring.drift_share[sensor] = 1 - stated / variance
            if measuring.stuck[sensor]:  # it weighed no edge, but the model is charged for it
                misfit = bent(abs(squared), measuring.gate_squared)
                frames.log_likelihood[frame] -= (np.log(2 * np.pi * variance) + misfit) / 2
                # As junk its density goes by its error alone, so it favours no noise level.
                frames.excuse[frame] += (misfit - np.log(abs(squared))) / 2
    opens = measuring.opened[edge] != 0
    # A sensor may see nothing only because the guess that it is linearised at is singular.
    for sensor in range(measuring.system.rows if measuring.edges.vague[edge] else 0):
        opens |= not (frames.seen[frame, sensor] or np.isnan(measuring.readings[sensor]))
    frames.opens[frame] = opens
    return wild, used
