"""The ways through an interval that a part has: staying, switching, or crossing a guard.

Each is a Gaussian of the part's small space (z, c), before its readings.
"""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector, aligned
from hybridest.dynamics.events import (
    EVENT_JUMP,
    EVENT_RESETS,
    EVENT_TIME,
    Journey,
    cross,
    new_journey,
)
from hybridest.dynamics.flow import begin
from hybridest.dynamics.guards import condition_chance, evaluate_guard, recedes
from hybridest.dynamics.parts import modes_of, select_mode, selected_mode
from hybridest.dynamics.space import difference, shift
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_block,
    add_outer,
    add_scaled,
    clear,
    copy,
    copy_corner,
    dot,
    identity,
    mix_rows,
    padded,
    quadratic,
    sandwich,
)
from hybridest.native.quads import load, pointer, store
from hybridest.native.record import Record
from hybridest.smoothing.directions import see
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.forward.part_memory import PartMemory, blend_row, place_of
from hybridest.smoothing.forward.part_space import PartSpace, express, step_of
from hybridest.smoothing.frames import (
    PART_JUMP,
    PART_RESET,
    PART_RESET_TIME,
    PART_SWITCH,
    PART_SWITCH_TIME,
    Frames,
)

# Any mode may be left by this chance in a sample, so that one which was ruled out can be found.
LEAST_SWITCH = 1e-9
# A mode with heavy tails is filtered with this many times its noise, so that it is never outrun.
TAIL = 10.0
# One mode is stiffer than another if it damps the state by this much more in a sample.
STIFFER = 0.3


class Ways(Record):
    system: System
    frames: Frames
    edges: Edges
    memory: PartMemory
    space: PartSpace
    journey: Journey
    moved: Vector  # from where the edge's readings were linearised

    # The way in hand.
    mean: Vector
    covariance: Matrix
    survival: float = 1.0
    events: Vector

    # By mode, then moved state.
    rates: Vector
    rate_slopes: Matrix
    tail_seconds: float = 0.0
    tail_variance: Vector  # by moved state: what heavy tails added to the way's noise
    damping: Vector  # by moved state: how much more the way has than the prediction
    carried: (
        Matrix  # how a change in one moved state has spread to the others by the interval's end
    )

    noise_shape: Array3  # by moved state: the covariance that a unit of its noise ends as

    whiteness: Matrix  # the covariance of (z, c) before a way
    map_t: Matrix
    noise: Matrix
    spread: Vector
    push: Vector
    slope: Vector
    along: Vector
    product: Matrix
    point: Vector
    step: Vector


def new_ways(system: System, memory: PartMemory, space: PartSpace, moved: Vector) -> Ways:
    parts, size = system.parts, len(moved)
    most = int(parts.moved.max(initial=0))
    return Ways.with_scratch(
        len(space.basis),
        system=system,
        frames=memory.frames,
        edges=memory.edges,
        memory=memory,
        space=space,
        journey=new_journey(system, 1e-6, linearise=True, free_events=2, events=16),
        moved=moved,
        events=np.zeros(PART_JUMP + parts.jump_size),
        rates=np.zeros(most * parts.most_modes),
        rate_slopes=aligned(most * parts.most_modes, size),
        carried=np.zeros((most, most)),
        noise_shape=aligned(most, padded(most), padded(most)),
        noise=aligned(padded(most), padded(most)),
        spread=aligned(padded(most)),
        point=aligned(size),
        step=aligned(size),
    )


@kernel
def choose_acting(ways: Ways, frame: int) -> None:
    """The modes' flows act in proportion to their chances. But a way can damp what the prediction
    kept, and cannot bring back what it lost, so beside a stiff mode only the softest acts."""
    system, frames, parts = ways.system, ways.frames, ways.system.parts
    for h in range(frames.count[frame]):
        blend_row(frames.part_acting[frame, h], 1.0, frames.part_chance[frame, h])
        for part in range(parts.count):
            if not parts.has_flows[part]:
                continue
            t, mean, inputs = frames.time[frame], frames.mean[frame, h], frames.inputs[frame]
            call(
                parts.flows_at[part],
                t,
                mean,
                inputs,
                system.parameters,
                ways.rates,
                ways.rate_slopes,
            )
            softest, least, most = 0, np.inf, -np.inf
            for mode in modes_of(parts, part):
                damping, at = 0.0, (mode - parts.first_mode[part]) * parts.moved[part]
                for k in range(parts.moved[part]):
                    damping -= ways.rate_slopes[at + k, parts.local[part, k]]
                softest, least, most = (
                    mode if damping < least else softest,
                    min(least, damping),
                    max(most, damping),
                )
            if (most - least) * (frames.typical_interval[frame] or np.inf) > STIFFER:
                for mode in modes_of(parts, part):
                    frames.part_acting[frame, h, mode] = mode == softest


@inline
def _kept(damping: float) -> float:
    """The mean of exp(−damping s), for s from 0 to 1."""
    return -np.expm1(-damping) / damping if damping > 1e-6 else 1.0


@kernel
def prepare_ways(ways: Ways, frame: int, edge: int) -> None:
    system, frames, part = ways.system, ways.frames, ways.space.part
    parts, local = system.parts, system.parts.local[part]
    for i in range(len(ways.whiteness)):
        ways.whiteness[i, i] = i < ways.space.white
    flowing = frames.source[frame, edge] >= 0 and not system.discrete
    for i in range(parts.moved[part]):
        for j in range(parts.moved[part]):
            ways.carried[i, j] = (
                frames.transition[frame, edge, local[i], local[j]] - (i == j) if flowing else 0.0
            )
    for k in range(parts.moved[part]):
        clear(ways.spread)
        for i in range(parts.moved[part]):
            ways.spread[i] = ways.carried[i, k]
        shape = ways.noise_shape[k]
        clear(shape)
        add_outer(shape, 1 / 3, ways.spread, ways.spread)
        for i in range(parts.moved[part]):
            shape[i, k] += ways.carried[i, k] / 2
            shape[k, i] += ways.carried[i, k] / 2
        shape[k, k] += 1
    if parts.has_flows[part]:
        mean, t = frames.edge_mean[frame, edge], frames.time[frame] - frames.span[frame] / 2
        call(
            parts.flows_at[part],
            t,
            mean,
            system.inputs,
            system.parameters,
            ways.rates,
            ways.rate_slopes,
        )


@kernel
def switch_chance(ways: Ways, source: int, dt: float) -> float:
    """Of leaving a mode unforeseen. For two modes it is exact over any time."""
    parts, pace = ways.system.parts, ways.system.parts.rate[source]
    first = parts.first_mode[parts.owner[source]]
    for mode in modes_of(parts, parts.owner[source]):
        back = parts.rate[mode] * parts.routes[mode, source - first]
        pace += parts.routes[source, mode - first] * back
    if not dt > 0:
        return 0.0
    return max(-parts.rate[source] * np.expm1(-pace * dt) / (pace or 1.0), LEAST_SWITCH)


@inline
def _map(ways: Ways) -> None:
    """Takes the way through the linear map, and pushes it."""
    mix_rows(ways.along, ways.mean, ways.map_t)
    add(ways.mean, ways.along, ways.push)
    sandwich(ways.covariance, ways.map_t, ways.covariance, ways.product)


@kernel
def _follow_flows(ways: Ways, source: int, target: int, dt: float) -> None:
    """The prediction mixed the modes' flows. This puts the way's own in their place: half of each,
    for a switch."""
    system, space, part = ways.system, ways.space, ways.space.part
    parts, moved, unsure = system.parts, system.parts.moved[part], ways.slope
    identity(ways.map_t)
    clear(ways.push)
    for k in range(moved):
        rate = 0.0
        clear(ways.step)
        for mode in modes_of(parts, part):
            share = ((mode == source) + (mode == target)) / 2 - system.parameters[
                parts.first_selector + mode
            ]
            at = (mode - parts.first_mode[part]) * moved + k
            if abs(share) > 1e-12:
                rate += share * ways.rates[at]
                add_scaled(ways.step, share, ways.rate_slopes[at])
        damping = ways.damping[k] = -dt * ways.step[parts.local[part, k]]
        span = dt * _kept(damping)
        # The share of the interval for which the others feel this change.
        felt = (1 / _kept(damping) - 1) / damping if damping > 1e-3 else 0.5
        express(space, ways.step, ways.slope)
        rate += dot(ways.step, ways.moved)
        for i in range(moved):
            share = span * ((i == k) + ways.carried[i, k] * felt)
            ways.push[space.white + i] += share * rate
            for j in range(space.white if share else 0):
                ways.map_t[j, space.white + i] += share * ways.slope[j]
    _map(ways)
    if source != target:  # at a time that is uniform over the interval
        clear(unsure)
        for k in range(moved):
            new, old = (
                (target - parts.first_mode[part]) * moved,
                (source - parts.first_mode[part]) * moved,
            )
            unsure[space.white + k] = dt * (ways.rates[new + k] - ways.rates[old + k])
        add_outer(ways.covariance, 1 / 12, unsure, unsure)


@kernel
def open_way(ways: Ways, edge: int, source: int, target: int, dt: float) -> None:
    memory, at = ways.memory, place_of(ways.memory, edge, source)
    clear(ways.mean)
    for k in range(0, memory.offset.shape[1], 4):
        store(pointer(ways.mean), k, load(pointer(memory.offset[at]), k))
    clear(ways.covariance)
    copy_corner(ways.covariance, memory.widening[at])
    _run_way(ways, source, target, dt)


@kernel
def open_plain_way(ways: Ways, mode: int, dt: float) -> None:
    """A stay from the hypothesis's own Gaussian, and not from the mode's."""
    clear(ways.mean)
    clear(ways.covariance)
    _run_way(ways, mode, mode, dt)


@kernel
def _run_way(ways: Ways, source: int, target: int, dt: float) -> None:
    parts, part, white = ways.system.parts, ways.space.part, ways.space.white
    add(ways.covariance, ways.covariance, ways.whiteness)
    clear(ways.damping)
    clear(ways.noise)
    if parts.has_flows[part] and dt > 0:
        _follow_flows(ways, source, target, dt)
    for k in range(parts.moved[part]):
        rate = _kept(2 * ways.damping[k]) * parts.noise[target, parts.local[part, k]]
        ways.tail_variance[k] = (TAIL**2 - 1) * ways.tail_seconds * rate * parts.heavy_tails[target]
        noise = dt * rate + ways.tail_variance[k]
        add_scaled(ways.noise, noise, ways.noise_shape[k])
    add_block(ways.covariance, white, ways.noise, parts.moved[part])
    for k in range(len(ways.events)):
        ways.events[k] = 0.0
    switches = parts.shown[source] != parts.shown[target]
    ways.survival, ways.events[PART_SWITCH] = 1.0, switches
    ways.events[PART_SWITCH_TIME] = -dt / 2 * (switches and not ways.system.discrete)


@inline
def _find_point(ways: Ways, frame: int, edge: int) -> None:
    copy(ways.step, ways.moved)
    step_of(ways.space, ways.mean, ways.step)
    copy(ways.point, ways.frames.edge_mean[frame, edge])
    shift(ways.system.space, ways.point, 1.0, ways.step)


@kernel
def guard_chance(ways: Ways, frame: int, edge: int, transition: int) -> float:
    """That the guard holds on the way in hand. One on a state that is unknown is not asked."""
    guard, edges, chance = ways.journey.guard, ways.edges, 1.0
    _find_point(ways, frame, edge)
    for k in range(evaluate_guard(guard, transition, ways.frames.time[frame], ways.point)):
        if edges.vague[edge] and see(
            edges.directions[edge], edges.vague[edge], guard.gradients[k], guard.along
        ):
            return 0.0
        express(ways.space, guard.gradients[k], ways.slope)
        chance *= condition_chance(
            guard, transition, k, quadratic(ways.covariance, ways.slope, ways.along)
        )
    return chance


@kernel
def _note_events(ways: Ways, t: float) -> None:
    journey, events, parts = ways.journey, ways.events, ways.system.parts
    events[PART_SWITCH], events[PART_SWITCH_TIME] = 1.0, journey.events[0, EVENT_TIME] - t
    for event in journey.events[: journey.event_count]:
        if event[EVENT_RESETS]:
            events[PART_RESET], events[PART_RESET_TIME] = 1.0, events[PART_SWITCH_TIME]
            for k in range(parts.moved[ways.space.part]):
                events[PART_JUMP + k] += event[EVENT_JUMP + parts.local[ways.space.part, k]]


@kernel
def cross_guard(ways: Ways, frame: int, edge: int, transition: int) -> int:
    """Takes the way in hand, a stay, through the transition; returns the mode that it ends in."""
    system, frames, journey, space = ways.system, ways.frames, ways.journey, ways.space
    parts, motion, part, t = system.parts, journey.motion, space.part, frames.time[frame]
    exits = system.first_exit[system.modes :]
    journey.first_exit, journey.last_exit = (
        exits[parts.first_mode[part]],
        exits[parts.first_mode[part + 1]],
    )
    journey.event_count, journey.burst, journey.longest_shift = 0, 0, 10 * frames.span[frame]
    select_mode(parts, system.parameters, system.source[transition] - system.modes)
    copy(journey.start_covariance, frames.edge_covariance[frame, edge])
    _find_point(ways, frame, edge)
    begin(motion, t, ways.edges.mode[edge], ways.point)
    cross(system, journey, transition, not system.discrete)
    _note_events(ways, t)
    difference(system.space, ways.step, motion.x, ways.point)
    identity(ways.map_t)
    clear(ways.push)
    for k in range(parts.moved[part]):
        state, slope = parts.local[part, k], ways.point
        for other in range(len(slope)):
            slope[other] = motion.transition_t[other, state] - (other == state)
        express(space, slope, ways.slope)
        ways.push[space.white + k] = ways.step[state] - dot(ways.slope, ways.mean)
        for j in range(space.count):
            ways.map_t[j, space.white + k] += ways.slope[j]
    _map(ways)
    target = selected_mode(parts, system.parameters, part)
    for way_back in range(exits[target], exits[target + 1]):
        if recedes(journey.guard, way_back, motion, journey.start_covariance):
            ways.survival *= 1 - guard_chance(ways, frame, edge, way_back)
    return target
