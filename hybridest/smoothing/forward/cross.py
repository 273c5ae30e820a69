"""Edges through guards, beside the hypothesis that the event has not happened yet.

A hypothesis keeps its whole Gaussian when part of it crosses a guard, and remembers how much is
left as `survival`. The part that crosses is carried by the saltation matrix, so parts that cross
a sample apart arrive in nearly the same place and merge again, with the event's time still open
to later samples.
"""

import numpy as np

from hybridest.arrays import Array3, Vector
from hybridest.dynamics.events import EVENT_JUMP, EVENT_RESETS, EVENT_TIME, Journey, cross, travel
from hybridest.dynamics.flow import begin, map_steps, move
from hybridest.dynamics.guards import (
    Guard,
    condition_chance,
    evaluate_guard,
    guard_margin,
    margin_variance,
    recedes,
)
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import clear, copy
from hybridest.native.record import Record
from hybridest.smoothing.directions import see
from hybridest.smoothing.forward.edges import Edges, least_weight_of, open_edge
from hybridest.smoothing.forward.predict import adopt_motion, select_parts
from hybridest.smoothing.forward.vague import add_directions, carry_directions
from hybridest.smoothing.frames import GUARD, GUARD_WITH_RESET, GUARDS_FOLLOWED, Frames

# A guard is a model too: this much weight always stays behind, in case it is wrong.
LEAST_STAY = 1e-3
MOST_PIECES = 64


class Crossing(Record):
    system: System
    frames: Frames
    edges: Edges
    journey: Journey
    routes: Array3
    chance: Vector  # by transition


@inline
def share_that_stays(survived: float, survival: float) -> float:
    """From the chances that no guard held at the last sample, and that none holds now."""
    return max(survival / max(survived, survival), LEAST_STAY) if survival > 1e-6 else LEAST_STAY


@kernel
def guard_probability(
    guard: Guard, frames: Frames, edges: Edges, frame: int, edge: int, transition: int
) -> float:
    chance, covariance = 1.0, frames.edge_covariance[frame, edge]
    for k in range(
        evaluate_guard(guard, transition, frames.time[frame], frames.edge_mean[frame, edge])
    ):
        variance = margin_variance(guard, k, covariance)
        if edges.vague[edge]:
            variance += see(
                edges.directions[edge], edges.vague[edge], guard.gradients[k], guard.along
            )
        chance *= condition_chance(guard, transition, k, variance)
        if not chance:
            break
    return chance


@kernel
def _mark_guard_passed_in_gap(
    crossing: Crossing, previous: int, source: int, dt: float, pieces: int
) -> None:
    """Over several sample intervals, a guard may hold for a while and not at the end."""
    system, frames, motion = crossing.system, crossing.frames, crossing.journey.motion
    guard = crossing.journey.guard
    begin(
        motion, frames.time[previous], frames.mode[previous, source], frames.mean[previous, source]
    )
    for _ in range(pieces - 1):
        move(system, motion, dt / pieces, False)
        for transition in range(system.first_exit[motion.mode], system.first_exit[motion.mode + 1]):
            if guard_margin(guard, transition, motion) > 0 and not recedes(
                guard, transition, motion, frames.covariance[previous, source]
            ):
                crossing.chance[transition] = 1.0
                return


@kernel
def _add_crossing(
    crossing: Crossing,
    frame: int,
    previous: int,
    source: int,
    transition: int,
    weight: float,
    pieces: int,
) -> None:
    system, frames, edges, journey = (
        crossing.system,
        crossing.frames,
        crossing.edges,
        crossing.journey,
    )
    motion, guard = journey.motion, journey.guard
    dt = frames.span[frame]
    begin(
        motion, frames.time[previous], frames.mode[previous, source], frames.mean[previous, source]
    )
    copy(journey.start_covariance, frames.covariance[previous, source])
    vague = frames.vague[previous, source]
    add_directions(journey.start_covariance, frames.directions[previous, source], vague)
    journey.event_count, journey.burst, journey.last_event = 0, 0, -np.inf
    journey.least_dwell = journey.chatter_gap = dt / pieces / 4
    journey.longest_shift = 10 * dt / pieces
    for _ in range(pieces):
        travel(system, journey, dt / pieces)
    if journey.event_count == 0:  # the mean stops short of the guard, but not all of the Gaussian
        cross(system, journey, transition, not system.discrete)
    edge = open_edge(frames, edges, frame, GUARD, source, motion.mode, edges.track[source], weight)
    copy(frames.edge_covariance[frame, edge], frames.covariance[previous, source])
    adopt_motion(frames, frame, edge, motion)
    if vague:
        carry_directions(frames, edges, crossing.routes, frame, previous, edge)

    jump, when = frames.event_jump[frame, edge], journey.events[0, EVENT_TIME]
    clear(jump)
    for number in range(journey.event_count - 1, -1, -1):
        event = journey.events[number]
        if event[EVENT_RESETS]:
            frames.kind[frame, edge], when = GUARD_WITH_RESET, event[EVENT_TIME]
            for k in range(system.states):
                jump[k] += event[EVENT_JUMP + k]
    frames.event_time[frame, edge] = when
    for way_back in range(system.first_exit[motion.mode], system.first_exit[motion.mode + 1]):
        if recedes(guard, way_back, motion, frames.edge_covariance[frame, edge]):
            edges.survival[edge] *= 1 - guard_probability(
                guard, frames, edges, frame, edge, way_back
            )


@piece
def add_crossings(crossing: Crossing, frame: int, previous: int) -> None:
    """Moves weight from each stay to the guards that it has probably reached."""
    system, frames, edges = crossing.system, crossing.frames, crossing.edges
    guard, chances = crossing.journey.guard, crossing.chance
    dt, pieces = frames.span[frame], 1
    if not system.discrete and dt > 1.5 * frames.typical_interval[previous] > 0:
        pieces = int(min(dt / frames.typical_interval[previous] + 0.5, MOST_PIECES))
    elif map_steps(system, dt) <= MOST_PIECES:
        pieces = map_steps(system, dt)
    for source in range(frames.count[previous]):
        mode = frames.mode[previous, source]
        select_parts(system, frames, previous, source)
        first, last = system.first_exit[mode], system.first_exit[mode + 1]
        for transition in range(first, last):
            chances[transition] = guard_probability(guard, frames, edges, frame, source, transition)
        if pieces > 1:
            _mark_guard_passed_in_gap(crossing, previous, source, dt, pieces)
        survival, total = 1.0, 0.0
        for transition in range(first, last):
            survival, total = survival * (1 - chances[transition]), total + chances[transition]
        stay = share_that_stays(edges.survival[source], survival)
        edges.survival[source] = survival
        leaving = edges.weight[source] * (1 - stay)
        for _ in range(GUARDS_FOLLOWED if leaving > 0 else 0):
            likeliest = first
            for transition in range(first, last):
                likeliest = transition if chances[transition] > chances[likeliest] else likeliest
            weight = leaving * chances[likeliest] / total
            if not weight > max(1e-3 * edges.weight[source], 1e2 * least_weight_of(edges, source)):
                break
            chances[likeliest] = 0.0
            edges.weight[source] -= weight
            _add_crossing(crossing, frame, previous, source, likeliest, weight, pieces)
