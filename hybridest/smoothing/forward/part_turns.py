"""Each part's turn on an edge: its ways are weighed by its readings, and merged into one Gaussian.

So the cost of a sample grows with the number of parts, and not with the product of their modes.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.parts import modes_of, select_mixture
from hybridest.dynamics.system import System, lateness_of
from hybridest.native.indirect import address_for, call_entry
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.matrices import (
    add_scaled,
    blend,
    clear,
    combine,
    copy,
    dot,
    scale,
    subtract,
)
from hybridest.native.wide import add_square, sparse_quadratic
from hybridest.smoothing.forward.cross import share_that_stays
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.forward.part_memory import (
    absorb_evidence,
    absorb_noise,
    anchor,
    blend_row,
    place_of,
    recall,
    remember,
)
from hybridest.smoothing.forward.part_readings import look_at_shared, read_rows, take_rows
from hybridest.smoothing.forward.part_scratch import EARLY, OWN, Turns, empty_turns
from hybridest.smoothing.forward.part_space import (
    close_space,
    keep_information,
    open_space,
)
from hybridest.smoothing.forward.part_waits import time_of_turn
from hybridest.smoothing.forward.part_ways import (
    choose_acting,
    cross_guard,
    guard_chance,
    open_plain_way,
    open_way,
    prepare_ways,
    switch_chance,
)
from hybridest.smoothing.frames import PART_SWITCH_TIME, Frames, parent_of

FAINTEST_WAY = 1e-30
# A way is not tried if it is this much less likely than another into the same mode.
FAINT_BESIDE_ANOTHER = 5e-4
# Work done by `work_on_parts`.
TAKE_TURNS, ABSORB_EVIDENCE, REMEMBER = range(3)


@kernel
def _select_as_predicted(turns: Turns, frame: int, edge: int) -> None:
    frames, previous, acting = turns.frames, turns.memory.previous, turns.memory.first_chance
    if frames.source[frame, edge] >= 0:
        acting = frames.part_acting[previous, parent_of(frames, frame, previous, edge)]
    select_mixture(turns.system.parts, turns.system.parameters, acting)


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
    add_square(turns.covariance[slot], share * rest, turns.apart)
    return share


@kernel
def _finish_way(
    turns: Turns, frame: int, edge: int, source: int, target: int, log_weight: float
) -> None:
    ways, memory, first = turns.ways, turns.memory, turns.system.parts.first_mode[turns.space.part]
    log_weight += read_rows(turns, frame, edge, target, OWN, ways.mean, ways.covariance)
    looked = look_at_shared(turns, frame, edge, target) if turns.looks else 0.0
    log_weight += looked + turns.log_odds[target - first]
    if not (np.isfinite(log_weight) and dot(ways.mean, ways.mean) < 1e250):
        return
    if log_weight > turns.best:
        turns.best = log_weight
        blend_row(turns.best_surprise, 1.0, turns.surprise)
        blend_row(turns.best_variance, 1.0, turns.variance)
    share = _merge_into(turns, target - first, log_weight, ways.mean, ways.covariance)
    turns.looked[target - first] += share * (looked - turns.looked[target - first])
    memory.survival[edge, target] += share * (ways.survival - memory.survival[edge, target])
    blend_row(memory.events[edge, target], share, ways.events)
    for k in range(memory.ancestry.shape[2]):
        memory.ancestry[edge, target, k] += share * (
            (k == source - first) - memory.ancestry[edge, target, k]
        )


@kernel
def _cross(
    turns: Turns, frame: int, edge: int, source: int, transition: int, log_weight: float
) -> None:
    """A delayed reading that was made before the event is read before the way crosses."""
    ways, parts, part, early = turns.ways, turns.system.parts, turns.space.part, False
    target = cross_guard(ways, frame, edge, transition)
    rows = parts.rows[parts.first_row[part] : parts.first_row[part + 1]]
    for own in range(len(rows)):
        if turns.stage[own] == OWN and lateness_of(turns.system, rows[own]) > max(
            -ways.events[PART_SWITCH_TIME], 0.0
        ):
            turns.stage[own], early = EARLY, True
    if early:
        _select_as_predicted(turns, frame, edge)
        open_way(ways, edge, source, source, turns.frames.span[frame])
        log_weight += read_rows(turns, frame, edge, source, EARLY, ways.mean, ways.covariance)
        target = cross_guard(ways, frame, edge, transition)
    _finish_way(turns, frame, edge, source, target, log_weight)
    _select_as_predicted(turns, frame, edge)
    for own in range(len(rows)):
        turns.stage[own] = OWN if turns.stage[own] == EARLY else turns.stage[own]


@inline
def _weigh_ways(turns: Turns, dt: float) -> None:
    """A way that is too faint to try gives its chance to the likeliest into the same mode."""
    parts, first = turns.system.parts, turns.system.parts.first_mode[turns.space.part]
    count, chance = parts.first_mode[turns.space.part + 1] - first, turns.way_chance
    for own in range(count):
        leaving = turns.before[own] * switch_chance(turns.ways, first + own, dt)
        for other in range(count):
            chance[own, other] = leaving * parts.routes[first + own, other]
        chance[own, own] = turns.before[own] - (leaving if count > 1 else 0.0)
    for other in range(count):
        likeliest = 0
        for own in range(count):
            likeliest = own if chance[own, other] > chance[likeliest, other] else likeliest
        for own in range(count):
            if chance[own, other] < FAINT_BESIDE_ANOTHER * chance[likeliest, other]:
                chance[likeliest, other] += chance[own, other]
                chance[own, other] = 0.0


@inline
def _normalise_log_odds(turns: Turns, count: int) -> None:
    """They move chance between the modes, and add nothing to the likelihood."""
    plain = tilted = 0.0
    for other in range(count):
        chance = 0.0
        for own in range(count):
            chance += turns.way_chance[own, other]
        factor = np.exp(turns.log_odds[other]) if turns.log_odds[other] else 1.0
        plain, tilted = plain + chance, tilted + chance * factor
    excess = np.log(tilted / plain) if tilted != plain else 0.0
    for own in range(count):
        turns.log_odds[own] -= excess


@kernel
def _try_ways_from(turns: Turns, frame: int, edge: int, source: int, dt: float) -> None:
    system, ways, parts = turns.system, turns.ways, turns.system.parts
    own = source - parts.first_mode[turns.space.part]
    for other, target in enumerate(modes_of(parts, turns.space.part)):
        if other != own and turns.way_chance[own, other] > FAINTEST_WAY:
            open_way(ways, edge, source, target, dt)
            _finish_way(turns, frame, edge, source, target, np.log(turns.way_chance[own, other]))
    staying = turns.way_chance[own, own]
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
            _cross(turns, frame, edge, source, transition, np.log(weight))
            open_way(ways, edge, source, source, dt)
            staying -= weight
    ways.survival = survival if dt > 0 else turns.survived[own]
    _finish_way(turns, frame, edge, source, source, np.log(staying))


@kernel
def _keep_modes(turns: Turns, edge: int, whole: int) -> None:
    """Each mode's Gaussian, as the memory has it: of the local states, made white."""
    memory, space, parts, part = turns.memory, turns.space, turns.system.parts, turns.space.part
    projection = turns.projection
    for i in range(parts.locals[part]):
        clear(projection[i])
        for k in range(space.count):
            projection[i, k] = space.basis[k, parts.local[part, i]]
    for i in range(parts.locals[part] - 1, -1, -1):
        scale(projection[i], memory.inverse_t[part, i, i], projection[i])
        for j in range(i):
            add_scaled(projection[i], memory.inverse_t[part, j, i], projection[j])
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
            memory.widening[at, i, i] = sparse_quadratic(
                turns.covariance[own], projection[i], turns.along
            )
            for j in range(i):
                memory.widening[at, i, j] = memory.widening[at, j, i] = dot(
                    turns.along, projection[j]
                )


@kernel
def _find_within_modes(turns: Turns, frame: int, edge: int, dt: float) -> bool:
    """The covariance of (z, c) after the readings, had the mode been known. The rest of a turn's
    narrowing is from ruling modes out, which says nothing of earlier states. Returns whether the
    turn narrowed z by more than this."""
    ways, parts, total = turns.ways, turns.system.parts, 0.0
    for own, mode in enumerate(modes_of(parts, turns.space.part)):
        chance = np.exp(turns.log_weight[own] - turns.log_weight[parts.most_modes])
        if chance > FAINT_BESIDE_ANOTHER:
            open_plain_way(ways, mode, dt)
            read_rows(turns, frame, edge, mode, OWN, ways.mean, ways.covariance)
            total += chance
            blend(turns.within_modes, chance / total, ways.covariance)
    wider = 0.0
    for k in range(turns.space.white):
        wider += turns.within_modes[k, k] - turns.covariance[parts.most_modes, k, k]
    return wider > 0


@kernel
def _take_turn(turns: Turns, frame: int, edge: int, part: int) -> float:
    frames, memory, parts = turns.frames, turns.memory, turns.system.parts
    covariance, first, whole = (
        frames.edge_covariance[frame, edge],
        parts.first_mode[part],
        parts.most_modes,
    )
    dt = time_of_turn(turns, frame, edge, part)
    if dt < 0:
        return 0.0
    if part:
        absorb_evidence(memory, edge, part, covariance, turns.moved, True)
    turns.log_weight[whole] = turns.best = -np.inf
    for mode in modes_of(parts, part):
        turns.before[mode - first], turns.survived[mode - first] = (
            memory.chance[edge, mode],
            memory.survival[edge, mode],
        )
        turns.log_weight[mode - first] = -np.inf
    take_rows(turns, frame, edge, part)
    open_space(turns.space, memory, frame, edge, part, turns.innovation)
    prepare_ways(turns.ways, frame, edge)
    _weigh_ways(turns, dt)
    _normalise_log_odds(turns, parts.first_mode[part + 1] - first)
    for source in modes_of(parts, part):
        _try_ways_from(turns, frame, edge, source, dt)
    for own in range(parts.first_mode[part + 1] - first):
        if turns.log_weight[own] > -np.inf:
            _merge_into(turns, whole, turns.log_weight[own], turns.mean[own], turns.covariance[own])
    if turns.log_weight[whole] == -np.inf:
        return -np.inf
    for other in range(parts.count):
        if parts.overlaps[part, other]:
            absorb_evidence(memory, edge, other, covariance, turns.moved, True)
    close_space(turns.space, frame, edge, turns.mean[whole], turns.covariance[whole], turns.moved)
    if turns.for_hindsight and _find_within_modes(turns, frame, edge, dt):
        keep_information(turns.space, frame, edge, turns.within_modes)
    for other in range(parts.count):
        if parts.overlaps[part, other] and not turns.reads:
            absorb_noise(memory, edge, other, covariance, turns.moved)
    anchor(memory, part, covariance, turns.moved)
    _keep_modes(turns, edge, whole)
    for own in range(parts.first_row[part + 1] - parts.first_row[part]):
        row = parts.rows[parts.first_row[part] + own]
        sensor = turns.system.sensing.sensor[row]
        if not np.isnan(turns.best_surprise[own]):
            place = row if sensor < 0 else sensor
            turns.edge_surprise[edge, place] = turns.best_surprise[own]
            turns.edge_variance[edge, place] = turns.best_variance[own]
    turns.has_looked[part], log_likelihood = turns.looks, turns.log_weight[whole]
    for mode in modes_of(parts, part):  # the update will count the shared readings
        log_likelihood -= memory.chance[edge, mode] * turns.looked[mode - first]
    return log_likelihood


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
            covariance = turns.frames.edge_covariance[frame, edge]
            absorb_evidence(memory, edge, part, covariance, turns.moved, not turns.has_looked[part])
    return misfit


def new_turns(system: System, frames: Frames, edges: Edges) -> Turns:
    turns = empty_turns(system, frames, edges)
    turns.address = address_for(_work, turns, 0, 0, 0) if system.parts.count else 0
    return turns


@inline
def work_on_parts(turns: Turns, work: int, frame: int, edge: int) -> float:
    """TAKE_TURNS returns the misfit of the rows that they took. ABSORB_EVIDENCE follows the edge's
    other readings, and REMEMBER the frame's merging. A model with no parts compiles none of it."""
    return call_entry(turns.address, (turns, work, frame, edge)) if turns.address else 0.0
