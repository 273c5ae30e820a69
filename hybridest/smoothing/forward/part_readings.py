"""Which rows a part's turn takes, and what they say of each of its ways."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add_scaled,
    copy,
    dot,
)
from hybridest.native.wide import add_square, sparse_quadratic
from hybridest.smoothing.directions import see
from hybridest.smoothing.forward.misfit import IN_A_BURST, UNDEFINED, bent, flat_variance
from hybridest.smoothing.forward.part_scratch import OWN, SHARED, Turns
from hybridest.smoothing.frames import UNKNOWN

# A constraint on a state that is still unknown is taken only from a mode as likely as this.
SURE = 0.9
# No term of the log-odds counts for more, so that none can rule out every way.
MOST_LOG_ODDS = 30.0


@inline
def _without_tails(turns: Turns, normal: Vector, variance: float, noise: float) -> float:
    """A row's variance under the mode's usual noise. If earlier rows have taken the tails up, it is
    the variance as it is."""
    usual, space = variance, turns.space
    for k in range(space.count - space.white):
        usual -= turns.ways.tail_variance[k] * normal[space.white + k] ** 2
    return usual if usual >= noise else variance


@kernel
def read_rows(
    turns: Turns, frame: int, edge: int, target: int, stage: int, mean: Vector, covariance: Matrix
) -> float:
    """Folds the part's readings of one stage into a Gaussian; returns their log-likelihood."""
    system, frames, space = turns.system, turns.frames, turns.space
    parts, sensing, misfit, spread = system.parts, system.sensing, 0.0, 1.0
    first = parts.first_row[space.part]
    for own in range(parts.first_row[space.part + 1] - first):
        row, normal = parts.rows[first + own], space.normals[own]
        if turns.stage[own] != stage:
            continue
        turns.surprise[own] = np.nan
        if (
            np.isnan(turns.innovation[own])
            or not sensing.part_modes[row] >> (target - parts.first_mode[space.part]) & 1
        ):
            continue
        noise = turns.noise[row] + (turns.unheard[own] if stage == SHARED else 0.0)
        explained = max(sparse_quadratic(covariance, normal, turns.along), 0.0)
        turns.variance[own], noise = explained + noise, noise + turns.added_noise[row]
        variance = explained + noise
        innovation = turns.innovation[own] - dot(normal, mean)
        precision = 1 / variance
        squared = min(innovation**2 * precision, UNDEFINED)
        turns.surprise[own] = np.nan if stage == SHARED else np.copysign(squared, innovation)
        usual = (
            _without_tails(turns, normal, variance, noise)
            if parts.heavy_tails[target]
            else variance
        )
        if sensing.partial[row]:
            spread *= usual / flat_variance(sensing, turns.edges.mode[edge], row, noise, usual)
        else:
            spread *= 2 * np.pi * usual
        if usual < variance:  # Cauchy's density, with the peak of the usual Gaussian
            spread *= min(1 + np.pi / 2 * innovation**2 / usual, 1e40) ** 2
        if not 1e-100 < spread < 1e100:
            misfit, spread = misfit + np.log(spread), 1.0
        bend = turns.gates[row] if frames.seen[frame, row] else np.inf
        # A shared reading that fits badly may be another part's doing, so it tells less.
        doubtful = stage == SHARED or (frames.wild_run[frame, row] and sensing.sensor[row] < 0)
        if usual == variance:
            misfit += bent(squared, min(bend, IN_A_BURST) if doubtful else bend)
        if squared <= bend and explained:
            add_scaled(mean, innovation * precision, turns.along)
            add_square(covariance, -precision, turns.along)
    return -(misfit + np.log(spread)) / 2


@kernel
def look_at_shared(turns: Turns, frame: int, edge: int, target: int) -> float:
    """Shared readings weigh a part's ways here, and move the states only after all the turns."""
    copy(turns.look_mean, turns.ways.mean)
    copy(turns.look_covariance, turns.ways.covariance)
    return read_rows(turns, frame, edge, target, SHARED, turns.look_mean, turns.look_covariance)


@kernel
def _unheard(turns: Turns, frame: int, edge: int, part: int, normal: Vector) -> float:
    parts, total = turns.system.parts, 0.0
    for mode in range(parts.first_mode[part + 1], len(parts.owner)):
        for k in parts.local[parts.owner[mode], : parts.moved[parts.owner[mode]]]:
            total += turns.memory.chance[edge, mode] * parts.noise[mode, k] * normal[k] ** 2
    return total * turns.frames.span[frame]


@inline
def _take_log_odds(turns: Turns, edge: int, row: int) -> None:
    """A term that is undefined says nothing."""
    term = -turns.residual[edge, row]
    term = 0.0 if np.isnan(term) else min(max(term, -MOST_LOG_ODDS), MOST_LOG_ODDS)
    for own in range(turns.system.parts.most_modes):
        turns.log_odds[own] += term * (turns.system.sensing.part_modes[row] >> own & 1)


@kernel
def take_rows(turns: Turns, frame: int, edge: int, part: int) -> None:
    """A row that sees a vague direction tells no modes apart. It stays on offer, if it is that of
    the likeliest mode."""
    parts, sensing, edges = turns.system.parts, turns.system.sensing, turns.edges
    turns.looks = turns.reads = 0
    for own in range(parts.most_modes):
        turns.log_odds[own] = 0.0
    for own in range(parts.first_row[part + 1] - parts.first_row[part]):
        row, turns.innovation[own] = parts.rows[parts.first_row[part] + own], np.nan
        normal, turns.best_surprise[own] = turns.frames.normal[frame, edge, row], np.nan
        turns.stage[own] = OWN if sensing.part[row] == part else SHARED
        if np.isnan(turns.offered[row]):
            continue
        if sensing.log_odds[row]:
            _take_log_odds(turns, edge, row)
        elif edges.vague[edge] and see(
            edges.directions[edge], edges.vague[edge], normal, turns.space.along
        ):
            for k in range(len(normal)):
                length = dot(edges.directions[edge, k], edges.directions[edge, k])
                turns.blinding |= (turns.space.along[k] != 0 and length < UNKNOWN**2) << k
            likeliest, chance = 0, 0.0
            for k in range(parts.first_mode[part + 1] - parts.first_mode[part]):
                likeliest = k if turns.before[k] > turns.before[likeliest] else likeliest
                chance += turns.before[k] * (sensing.part_modes[row] >> k & 1)
            if sensing.part_modes[row] >> likeliest & 1 and (
                chance > SURE or not sensing.partial[row]
            ):
                continue
        else:
            innovation = turns.residual[edge, row] - dot(normal, turns.moved)
            turns.innovation[own] = innovation if abs(innovation) < 1e140 else 1e140
            if turns.stage[own] == SHARED:
                turns.looks, turns.unheard[own] = 1, _unheard(turns, frame, edge, part, normal)
                continue
            turns.reads = 1
        turns.offered[row] = np.nan
