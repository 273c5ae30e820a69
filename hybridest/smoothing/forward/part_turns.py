"""Each part's turn on an edge: its ways are weighed by its readings, and merged into one Gaussian.

So the cost of a sample grows with the number of parts, and not with the product of their modes.
"""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector, aligned
from hybridest.dynamics.parts import modes_of, select_mixture
from hybridest.dynamics.system import System
from hybridest.native.indirect import address_for, call_entry
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.matrices import (
    add_outer,
    add_scaled,
    clear,
    combine,
    copy,
    dot,
    quadratic,
    subtract,
)
from hybridest.native.record import Record
from hybridest.smoothing.directions import see
from hybridest.smoothing.forward.cross import share_that_stays
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.forward.misfit import IN_A_BURST, bent, flat_variance
from hybridest.smoothing.forward.part_memory import (
    PartMemory,
    absorb_evidence,
    anchor,
    blend_row,
    new_part_memory,
    place_of,
    recall,
    remember,
)
from hybridest.smoothing.forward.part_space import (
    PartSpace,
    close_space,
    new_part_space,
    open_space,
)
from hybridest.smoothing.forward.part_ways import (
    Ways,
    choose_acting,
    cross_guard,
    guard_chance,
    new_ways,
    open_way,
    prepare_ways,
    switch_chance,
)
from hybridest.smoothing.frames import UNKNOWN, Frames, parent_of

FAINTEST_WAY = 1e-16
# A constraint on a state that is still unknown is taken only from a mode as likely as this.
SURE = 0.9
# Work done by `work_on_parts`.
TAKE_TURNS, ABSORB_EVIDENCE, REMEMBER = range(3)


class Turns(Record):
    system: System
    frames: Frames
    edges: Edges
    memory: PartMemory
    space: PartSpace
    ways: Ways
    gate_squared: float
    address: int = 0  # of `_work`

    # By row, shared with the rest of the measuring. A row that a turn takes is no longer offered.
    offered: Vector
    noise: Vector
    moved: Vector
    residual: Matrix  # and by edge
    edge_surprise: Matrix

    # By row of the part in hand.
    innovation: Vector
    surprise: Vector
    best_surprise: Vector
    blinding: int = 0  # the vague directions that kept a row from the edge's turns, and are finite
    best: float = 0.0  # the log-weight of its heaviest way

    # By its mode: the ways that end there, merged. The last is for all of them.
    log_weight: Vector
    mean: Matrix
    covariance: Array3

    before: Vector  # by mode: the chances and survivals that the turn began with
    survived: Vector
    chances: Vector  # by transition
    projection: Matrix
    apart: Vector
    along: Vector


def new_turns(system: System, frames: Frames, edges: Edges, gate: float) -> Turns:
    parts, moved = system.parts, aligned(frames.mean.shape[2])
    memory, space = new_part_memory(parts, frames, edges), new_part_space(parts, frames)
    small, (rows, modes) = len(space.basis), (len(space.normals), parts.most_modes + 1)
    turns = Turns.with_scratch(
        small,
        system=system,
        frames=frames,
        edges=edges,
        memory=memory,
        space=space,
        ways=new_ways(system, memory, space, moved),
        gate_squared=gate**2,
        offered=np.zeros(system.rows),
        noise=np.zeros(system.rows),
        moved=moved,
        residual=np.zeros((len(edges.mode), system.rows)),
        edge_surprise=np.zeros((len(edges.mode), system.rows)),
        innovation=np.zeros(rows),
        surprise=np.zeros(rows),
        best_surprise=np.zeros(rows),
        log_weight=np.zeros(modes),
        mean=aligned(modes, small),
        covariance=aligned(modes, small, small),
        before=np.zeros(modes),
        survived=np.zeros(modes),
        chances=np.zeros(len(system.target)),
        projection=aligned(parts.local_size, small),
    )
    turns.address = address_for(_work, turns, 0, 0, 0) if parts.count else 0
    return turns


@kernel
def _select_as_predicted(turns: Turns, frame: int, edge: int) -> None:
    frames, previous, acting = turns.frames, turns.memory.previous, turns.memory.first_chance
    if frames.source[frame, edge] >= 0:
        acting = frames.part_acting[previous, parent_of(frames, frame, previous, edge)]
    select_mixture(turns.system.parts, turns.system.parameters, acting)


@kernel
def _read(turns: Turns, frame: int, edge: int, target: int) -> float:
    """Folds the part's readings into the way in hand; returns their log-likelihood."""
    system, frames, ways, space = turns.system, turns.frames, turns.ways, turns.space
    parts, sensing, misfit, spread = system.parts, system.sensing, 0.0, 1.0
    first = parts.first_row[space.part]
    for own in range(parts.first_row[space.part + 1] - first):
        row, normal, turns.surprise[own] = parts.rows[first + own], space.normals[own], np.nan
        holds = sensing.part_modes[row] >> (target - parts.first_mode[space.part]) & 1
        if np.isnan(turns.innovation[own]) or not holds:
            continue
        variance = max(quadratic(ways.covariance, normal, turns.along), 0.0) + turns.noise[row]
        innovation = turns.innovation[own] - dot(normal, ways.mean)
        squared = min(innovation**2 / variance, 1e280)
        turns.surprise[own] = np.copysign(squared, innovation)
        if sensing.partial[row]:
            spread *= variance / flat_variance(
                sensing, turns.edges.mode[edge], row, turns.noise[row], variance
            )
        else:
            spread *= 2 * np.pi * variance
        if not 1e-100 < spread < 1e100:
            misfit, spread = misfit + np.log(spread), 1.0
        bend = turns.gate_squared if frames.seen[frame, row] else np.inf
        misfit += bent(squared, min(bend, IN_A_BURST) if frames.wild_run[frame, row] else bend)
        if squared <= bend:
            add_scaled(ways.mean, innovation / variance, turns.along)
            add_outer(ways.covariance, -1 / variance, turns.along, turns.along)
    return -(misfit + np.log(spread)) / 2


@kernel
def _merge_into(
    turns: Turns, slot: int, log_weight: float, mean: Vector, covariance: Matrix
) -> float:
    """Returns the newcomer's share."""
    if turns.log_weight[slot] == -np.inf:
        turns.log_weight[slot] = log_weight
        copy(turns.mean[slot], mean)
        copy(turns.covariance[slot], covariance)
        return 1.0
    heavier = max(turns.log_weight[slot], log_weight)
    lesser = np.exp(min(turns.log_weight[slot], log_weight) - heavier)
    share = (1.0 if log_weight == heavier else lesser) / (1 + lesser)
    rest = (lesser if log_weight == heavier else 1.0) / (1 + lesser)
    turns.log_weight[slot] = heavier + np.log1p(lesser)
    subtract(turns.apart, mean, turns.mean[slot])
    combine(turns.mean[slot], rest, turns.mean[slot], share, mean)
    combine(turns.covariance[slot], rest, turns.covariance[slot], share, covariance)
    add_outer(turns.covariance[slot], share * rest, turns.apart, turns.apart)
    return share


@kernel
def _finish_way(
    turns: Turns, frame: int, edge: int, source: int, target: int, weight: float
) -> None:
    ways, memory, first = turns.ways, turns.memory, turns.system.parts.first_mode[turns.space.part]
    log_weight = np.log(weight) + _read(turns, frame, edge, target)
    if not (np.isfinite(log_weight) and dot(ways.mean, ways.mean) < 1e250):
        return
    if log_weight > turns.best:
        turns.best = log_weight
        blend_row(turns.best_surprise, 1.0, turns.surprise)
    share = _merge_into(turns, target - first, log_weight, ways.mean, ways.covariance)
    memory.survival[edge, target] += share * (ways.survival - memory.survival[edge, target])
    blend_row(memory.events[edge, target], share, ways.events)
    for k in range(memory.ancestry.shape[2]):
        memory.ancestry[edge, target, k] += share * (
            (k == source - first) - memory.ancestry[edge, target, k]
        )


@kernel
def _try_ways_from(turns: Turns, frame: int, edge: int, source: int, dt: float) -> None:
    system, ways, parts = turns.system, turns.ways, turns.system.parts
    own, switch = source - parts.first_mode[turns.space.part], switch_chance(ways, source, dt)
    staying = turns.before[own]
    for target in modes_of(parts, turns.space.part):
        if target != source and turns.before[own] * switch > FAINTEST_WAY:
            open_way(ways, edge, source, target, dt)
            _finish_way(turns, frame, edge, source, target, turns.before[own] * switch)
            staying -= turns.before[own] * switch
    if not staying > FAINTEST_WAY:
        return
    open_way(ways, edge, source, source, dt)
    first = system.first_exit[system.modes + source]
    exits = range(first, system.first_exit[system.modes + source + 1] if dt > 0 else first)
    survival, total = 1.0, 0.0
    for transition in exits:
        turns.chances[transition] = chance = guard_chance(ways, frame, edge, transition)
        survival, total = survival * (1 - chance), total + chance
    leaving = staying * (1 - share_that_stays(turns.survived[own], survival))
    least = 1e-3 * staying
    for transition in exits:
        weight = leaving * turns.chances[transition] / total
        if weight > least:
            target = cross_guard(ways, frame, edge, transition)
            _finish_way(turns, frame, edge, source, target, weight)
            _select_as_predicted(turns, frame, edge)
            open_way(ways, edge, source, source, dt)
            staying -= weight
    ways.survival = survival if dt > 0 else turns.survived[own]
    _finish_way(turns, frame, edge, source, source, staying)


@kernel
def _keep_modes(turns: Turns, edge: int, whole: int) -> None:
    """Each mode's Gaussian, as the memory has it: of the local states, made white."""
    memory, space, parts, part = turns.memory, turns.space, turns.system.parts, turns.space.part
    projection = turns.projection
    for i in range(parts.locals[part]):
        clear(projection[i])
        for j in range(i + 1):
            for k in range(space.count):
                projection[i, k] += (
                    memory.inverse_t[part, j, i] * space.basis[k, parts.local[part, j]]
                )
    for mode in modes_of(parts, part):
        own, at = mode - parts.first_mode[part], place_of(memory, edge, mode)
        memory.chance[edge, mode] = np.exp(turns.log_weight[own] - turns.log_weight[whole])
        clear(memory.offset[at])
        clear(memory.widening[at])
        if turns.log_weight[own] == -np.inf:
            continue
        subtract(turns.apart, turns.mean[own], turns.mean[whole])
        subtract(turns.covariance[own], turns.covariance[own], turns.covariance[whole])
        for i in range(parts.locals[part]):
            memory.offset[at, i] = dot(projection[i], turns.apart)
            memory.widening[at, i, i] = quadratic(turns.covariance[own], projection[i], turns.along)
            for j in range(i):
                memory.widening[at, i, j] = memory.widening[at, j, i] = dot(
                    turns.along, projection[j]
                )


@kernel
def _take_rows(turns: Turns, frame: int, edge: int, part: int) -> None:
    """A row that sees a vague direction tells no modes apart. It stays on offer, if it is that of
    the likeliest mode."""
    parts, sensing, edges = turns.system.parts, turns.system.sensing, turns.edges
    for own in range(parts.first_row[part + 1] - parts.first_row[part]):
        row, turns.innovation[own] = parts.rows[parts.first_row[part] + own], np.nan
        normal, turns.best_surprise[own] = turns.frames.normal[frame, edge, row], np.nan
        if np.isnan(turns.offered[row]):
            continue
        if edges.vague[edge] and see(
            edges.directions[edge], edges.vague[edge], normal, turns.space.along
        ):
            for k in range(len(normal)):
                turns.blinding |= (0 < abs(turns.space.along[k]) < UNKNOWN) << k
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
        turns.offered[row] = np.nan


@kernel
def _take_turn(turns: Turns, frame: int, edge: int, part: int) -> float:
    frames, memory, parts = turns.frames, turns.memory, turns.system.parts
    covariance, first, whole = (
        frames.edge_covariance[frame, edge],
        parts.first_mode[part],
        parts.most_modes,
    )
    dt = frames.span[frame] if frames.source[frame, edge] >= 0 else 0.0
    if part:
        absorb_evidence(memory, edge, part, covariance, turns.moved)
    turns.log_weight[whole] = turns.best = -np.inf
    for mode in modes_of(parts, part):
        turns.before[mode - first], turns.survived[mode - first] = (
            memory.chance[edge, mode],
            memory.survival[edge, mode],
        )
        turns.log_weight[mode - first] = -np.inf
    _take_rows(turns, frame, edge, part)
    open_space(turns.space, memory, frame, edge, part, turns.innovation)
    prepare_ways(turns.ways, frame, edge)
    for source in modes_of(parts, part):
        _try_ways_from(turns, frame, edge, source, dt)
    for own in range(parts.first_mode[part + 1] - first):
        if turns.log_weight[own] > -np.inf:
            _merge_into(turns, whole, turns.log_weight[own], turns.mean[own], turns.covariance[own])
    if turns.log_weight[whole] == -np.inf:
        return -np.inf
    close_space(turns.space, frame, edge, turns.mean[whole], turns.covariance[whole], turns.moved)
    anchor(memory, part, covariance, turns.moved)
    _keep_modes(turns, edge, whole)
    for own in range(parts.first_row[part + 1] - parts.first_row[part]):
        row = parts.rows[parts.first_row[part] + own]
        sensor = turns.system.sensing.sensor[row]
        if not np.isnan(turns.best_surprise[own]):
            turns.edge_surprise[edge, row if sensor < 0 else sensor] = turns.best_surprise[own]
    return turns.log_weight[whole]


@entry
def _work(turns: Turns, work: int, frame: int, edge: int) -> float:
    parts, memory, misfit = turns.system.parts, turns.memory, 0.0
    if work == REMEMBER:
        remember(memory, frame)
        choose_acting(turns.ways, frame)
    elif work == TAKE_TURNS:
        turns.blinding = 0
        recall(memory, frame, edge, turns.moved)
        _select_as_predicted(turns, frame, edge)
    for part in range(parts.count):
        if work == TAKE_TURNS:
            misfit -= 2 * _take_turn(turns, frame, edge, part)
        elif work == ABSORB_EVIDENCE:
            absorb_evidence(
                memory, edge, part, turns.frames.edge_covariance[frame, edge], turns.moved
            )
    return misfit


@inline
def work_on_parts(turns: Turns, work: int, frame: int, edge: int) -> float:
    """TAKE_TURNS returns the misfit of the rows that they took. ABSORB_EVIDENCE follows the edge's
    other readings, and REMEMBER the frame's merging. A model with no parts compiles none of it."""
    return call_entry(turns.address, (turns, work, frame, edge)) if turns.address else 0.0
