"""A frame with no past: from the model's prior, or from what a restart can keep."""

import numpy as np

from hybridest.arrays import Flags, StateMatrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.events import Journey
from hybridest.dynamics.flow import add_first_input
from hybridest.dynamics.inputs import can_start
from hybridest.dynamics.parts import modes_of
from hybridest.dynamics.sensing import offer_readings
from hybridest.dynamics.space import Space, confine
from hybridest.dynamics.system import System, rate_and_slope
from hybridest.formula.machine_code import call
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    clear,
    copy,
    dot,
    quadratic,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.cross import guard_probability
from hybridest.smoothing.forward.derived import Deriving, derive, new_deriving
from hybridest.smoothing.forward.edges import Edges, normalise, open_edge
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.reset import Resetting, reset_gaussian, reset_parts
from hybridest.smoothing.forward.vague import (
    add_directions,
    hold_apart,
)
from hybridest.smoothing.forward.weigh import note_surprise, weigh
from hybridest.smoothing.frames import (
    AFTER_GAP,
    STARTED,
    STAY,
    UNKNOWN,
    UNKNOWN_INSIDE,
    Frames,
    heaviest_of,
)

# A prior that is this many times a sensor's variance is held apart, as vague directions.
WIDE = 1e5
# A rotation's std past which it is no place to linearise, and its std with no prior.
WIDE_TURN, ANY_TURN = 0.25, 2.0


class Starting(Record):
    system: System
    frames: Frames
    edges: Edges
    measuring: Measuring
    resetting: Resetting
    journey: Journey
    deriving: Deriving
    jump_rate: float = 0.0
    single_gaussian: int  # nothing is ever merged or linearised, so holding apart is exact

    mode_prior: Vector
    mode_is_given: int
    state_is_given: Flags
    limited: Flags  # by state: it is lasting, so its prior and its drift say where it can be
    state_mean: StateVector
    state_covariance: StateMatrix
    unknown_std: StateVector  # of a state with no prior

    # The Gaussian to start from.
    known: Flags
    mean: StateVector
    covariance: StateMatrix
    directions: (
        StateMatrix  # of the states that are not known, and of those that are derived from them
    )

    zero: StateVector
    rate: StateVector
    slope: StateMatrix
    along: StateVector
    predicted: Vector
    normals: StateVectors


def widest_std(space: Space) -> Vector:
    """What stands for knowing nothing of each state."""
    std = np.minimum((space.high - space.low) / 2, UNKNOWN_INSIDE)
    std[(space.rotations[:, None] + np.arange(3)).ravel()] = ANY_TURN
    return std


def new_starting(
    model: Model, measuring: Measuring, resetting: Resetting, journey: Journey
) -> Starting:
    system, statistics = measuring.system, statistics_of(model)
    size, states = len(system.jump_covariance), system.states
    equations = equations_of(model)
    deriving = new_deriving(system, equations, statistics)
    limited = system.lasting & statistics.state_is_given & (deriving.derived[:states] == 0)
    limited &= statistics.jump_variance == 0
    limited[[*equations.varying_noise, *(system.space.rotations[:, None] + np.arange(3)).flat]] = 0
    starting = Starting.with_scratch(
        size,
        system=system,
        frames=measuring.frames,
        edges=measuring.edges,
        measuring=measuring,
        resetting=resetting,
        journey=journey,
        deriving=deriving,
        limited=limited,
        single_gaussian=not (measuring.hybrid or system.curved or system.sensor_is_curved.any()),
        mode_prior=statistics.mode_prior.copy(),
        mode_is_given=statistics.mode_is_given,
        state_is_given=statistics.state_is_given.copy(),
        known=np.zeros(states, bool),
        predicted=np.zeros(2 * system.rows),
        normals=aligned(system.rows, size),
    )
    starting.state_mean[:states] = statistics.state_mean
    starting.state_covariance[:states, :states] = statistics.state_covariance
    starting.unknown_std[:states] = widest_std(system.space)
    return starting


@inline
def _summed(ratio: float, length: float, discrete: bool) -> float:
    """The sum of ratioⁿ over `length` steps, or the integral of exp(ratio s) over that time."""
    if discrete:
        return length if ratio == 1 else (ratio**length - 1) / (ratio - 1)
    return np.expm1(ratio * length) / ratio if ratio else length


@kernel
def _keep_lasting(starting: Starting, elapsed: float, step: float) -> None:
    """Carries the lasting states over `elapsed` seconds, and forgets the rest. A map's steps are
    `step` seconds long."""
    system, mean, covariance = starting.system, starting.mean, starting.covariance
    discrete = system.discrete != 0
    length = (np.floor(elapsed / step + 0.5) if step else 1.0) if discrete else elapsed
    rate_and_slope(system, 0, 0.0, starting.zero, starting.rate, starting.slope)
    for k in range(system.states):
        a, drift, noise = starting.slope[k, k], starting.rate[k], 0.0
        for mode in range(system.modes):
            rate = system.noise_rate[mode, k, k] + starting.jump_rate * system.jump_covariance[k, k]
            noise = max(noise, rate * step + system.noise_step[mode, k, k] if discrete else rate)
        kept = a**length if discrete else np.exp(a * length)
        moved = kept * mean[k] + drift * _summed(a, length, discrete)
        gained = noise * _summed(a * a if discrete else 2 * a, length, discrete)
        left = kept * kept * covariance[k, k] + gained
        starting.known[k] &= system.lasting[k] and left < 1e-6 * UNKNOWN**2 and np.isfinite(moved)
        if starting.known[k]:
            for other in range(system.states):
                covariance[k, other] *= kept
                covariance[other, k] *= kept
            mean[k], covariance[k, k] = moved, left


@kernel
def age_the_prior(starting: Starting, frame: int) -> None:
    """Leaves in `mean` and `covariance` what the prior alone says now of the states in `known`."""
    frames = starting.frames
    copy(starting.mean, starting.state_mean)
    copy(starting.covariance, starting.state_covariance)
    for k in range(starting.system.states):
        starting.known[k] = starting.limited[k]
    step = starting.system.period or frames.typical_interval[frame]
    by_sample = starting.system.discrete and not starting.system.period
    _keep_lasting(starting, max(frames.age[frame], frames.run[frame] * step * by_sample), step)


@kernel
def _choose_gaussian(starting: Starting, frame: int, previous: int, learned: bool) -> None:
    system, frames, origin = starting.system, starting.frames, starting.frames.origin[frame]
    copy(starting.mean, starting.state_mean)
    copy(starting.covariance, starting.state_covariance)
    for k in range(system.states):
        starting.known[k] = learned or starting.state_is_given[k]
    if origin == STARTED:
        return
    h, elapsed = heaviest_of(frames, previous), frames.age[frame]
    if learned:
        elapsed = frames.time[frame] - frames.time[previous]
        copy(starting.mean, frames.mean[previous, h])
        copy(starting.covariance, frames.covariance[previous, h])
        add_directions(
            starting.covariance, frames.directions[previous, h], frames.vague[previous, h]
        )
    step = system.period or frames.typical_interval[previous]
    _keep_lasting(
        starting, elapsed if system.period or not (learned and system.discrete) else step, step
    )
    for k in range(system.states):
        if not starting.known[k]:
            # Only a guess, but it tells a nonlinear model which of its solutions to look near.
            guess = frames.mean[previous, h, k] if origin == AFTER_GAP else starting.state_mean[k]
            starting.mean[k] = guess
            for other in range(system.states):
                starting.covariance[k, other] = starting.covariance[other, k] = 0.0


@kernel
def _add_unknowns(starting: Starting, frame: int, deriving: bool) -> None:
    frames, measuring, derived = starting.frames, starting.measuring, starting.deriving.derived
    clear(starting.directions)
    for k in range(starting.system.states):
        if not starting.known[k] or (derived[k] and not deriving):
            starting.directions[k, k] = starting.unknown_std[k]
            starting.mean[k] = measuring.guide[k] if measuring.guided else starting.mean[k]
    if deriving:
        starting.deriving.restarted = frames.origin[frame] == AFTER_GAP
        t, inputs = frames.time[frame], frames.inputs[frame]
        derive(
            starting.deriving, t, inputs, starting.mean, starting.covariance, starting.directions
        )


@kernel
def _choose_part_modes(starting: Starting, frame: int, reset: bool) -> None:
    parts, chances = starting.system.parts, starting.measuring.turns.memory.first_chance
    for mode in range(len(chances)):
        even = 1 / len(modes_of(parts, parts.owner[mode]))
        chances[mode] = parts.prior[mode] if starting.frames.origin[frame] == STARTED else even
    if reset:
        reset_parts(starting.resetting, chances)


@kernel
def _is_wide(starting: Starting, frame: int) -> bool:
    system, frames, wide = starting.system, starting.frames, starting.single_gaussian != 0
    for mode in range(system.modes):
        call(
            system.sensors_at[mode],
            frames.time[frame],
            starting.mean,
            frames.inputs[frame],
            system.parameters,
            starting.predicted,
            starting.normals,
        )
        readings, offered = starting.measuring.readings, starting.measuring.offered
        offer_readings(
            system.sensing,
            system.sensor_covariance,
            mode,
            readings,
            starting.predicted,
            starting.normals,
            offered,
        )
        for sensor in range(system.rows):
            variance = quadratic(starting.covariance, starting.normals[sensor], starting.along)
            noise = system.sensor_covariance[mode, sensor, sensor]
            # A part's turn cannot use a row that sees what is held apart.
            wide |= variance > WIDE * noise and system.sensing.part_modes[sensor] < 0
    for at in system.space.rotations:
        for k in range(at, at + 3):
            wide |= starting.covariance[k, k] > WIDE_TURN**2
    return wide


@kernel
def _open_edges(starting: Starting, frame: int, reset: bool) -> None:
    system, frames, edges = starting.system, starting.frames, starting.edges
    resetting, motion = starting.resetting, starting.journey.motion
    started, wide = frames.origin[frame] == STARTED, _is_wide(starting, frame)
    edges.count = 0
    for mode in range(system.modes):
        weight = starting.mode_prior[mode] if started else 1 / system.modes
        weight = 1.0 * (mode == resetting.mode) if reset and resetting.mode >= 0 else weight
        edge = open_edge(frames, edges, frame, STAY, -1, mode, 0, weight)
        mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
        directions = edges.directions[edge]
        copy(mean, starting.mean)
        copy(covariance, starting.covariance)
        clear(directions)
        if started:
            motion.t, motion.mode = frames.time[frame], mode
            add_first_input(system, motion, mean)
        mask = hold_apart(covariance, directions, system.states) if wide else 0
        for k in range(system.states):
            if dot(starting.directions[k], starting.directions[k]):
                copy(directions[k], starting.directions[k])
                mask |= 1 << k
        if reset:
            copy(resetting.centre, mean)
            mask = reset_gaussian(resetting, mean, covariance, directions, mask)
        edges.vague[edge] = mask


@piece
def start(starting: Starting, frame: int, previous: int, learned: bool, reset: bool) -> None:
    """Opens and weighs an edge for each mode.

    A restart keeps the lasting states: as they were `learned`, or else as the prior has them.
    """
    frames, measuring = starting.frames, starting.measuring
    _choose_gaussian(starting, frame, previous, learned)
    frames.run[frame], frames.doubted[frame], frames.phase[frame] = 0, 0, 0.0
    frames.leader[frame] = frames.troubled[frame] = measuring.discounting = 0
    starting.edges.track_weight[0] = 1.0
    _choose_part_modes(starting, frame, reset)
    for sensor in range(starting.system.rows):
        frames.seen[frame, sensor] = frames.read_at[frame, sensor] = frames.wild_run[
            frame, sensor
        ] = 0
        measuring.stuck[sensor], frames.lively[frame, sensor] = False, 0
        frames.last_wild[frame, sensor] = np.nan
    for sensor in range(frames.drag.shape[1]):
        clear(frames.drag[frame, sensor])
    ready = can_start(starting.system.needs, frames.given[frame])
    for sensor in range(0 if ready else starting.system.rows):
        measuring.readings[sensor] = np.nan
    _add_unknowns(starting, frame, ready and len(starting.deriving.starts_at) > 0)
    _open_edges(starting, frame, reset)
    measuring.wary = 1
    best = weigh(measuring, frame)
    if best < 0:  # even the first sample cannot be used
        for sensor in range(starting.system.rows):
            measuring.readings[sensor] = np.nan
        measuring.guided = 0
        copy(starting.mean, starting.zero)
        confine(starting.system.space, starting.mean)
        clear(starting.covariance)
        for k in range(starting.system.states):
            starting.known[k] = False
        _add_unknowns(starting, frame, False)
        _open_edges(starting, frame, False)
        best = max(weigh(measuring, frame), 0)
        frames.log_likelihood[frame] = -1e3
    note_surprise(measuring, frame, best)
    # A wrong attitude bends the prediction too, so it is solved for from the first row.
    frames.opens[frame] |= (
        ready and len(starting.system.space.rotations) > 0 and starting.edges.vague[best] != 0
    )
    if not (frames.origin[frame] == STARTED and starting.mode_is_given):
        _favour_modes_outside_their_guards(starting, frame)


@kernel
def _favour_modes_outside_their_guards(starting: Starting, frame: int) -> None:
    total, system, edges, guard = 0.0, starting.system, starting.edges, starting.journey.guard
    for mode in range(edges.count):
        for transition in range(system.first_exit[mode], system.first_exit[mode + 1]):
            inside = guard_probability(guard, starting.frames, edges, frame, mode, transition)
            edges.survival[mode] *= 1 - inside
        edges.weight[mode] *= max(edges.survival[mode], 1e-3)
        total += edges.weight[mode]
    normalise(edges, total)
