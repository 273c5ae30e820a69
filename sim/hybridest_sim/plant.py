"""The simulator's kernel: one sample interval of a model, with its noise and random events."""

from itertools import pairwise

import numpy as np

from hybridest import Model
from hybridest.arrays import Array3, Matrix, Vector
from hybridest.dynamics.events import Journey, log_event, new_journey, settle, travel
from hybridest.dynamics.flow import add_first_input, move
from hybridest.dynamics.parts import modes_of, select_mode, selected_mode
from hybridest.dynamics.sensing import STATED_STD
from hybridest.dynamics.space import confine, shift
from hybridest.dynamics.system import System, compile_system
from hybridest.formula.machine_code import Routine, call, compile_routines
from hybridest.model.model import equations_of, statistics_of
from hybridest.model.readings import CONSTRAINT
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.matrices import combine, copy, mix_rows
from hybridest.native.record import Record
from hybridest_sim.constraints import holds, obey

# Process noise is a kick in the middle of each substep, and random events fall on those times too.
SUBSTEPS = 8
# As shares of the sample interval: events this close are chatter, and this is the step through it.
CHATTER_GAP, LEAST_DWELL = 0.1, 0.005
# What each of a substep's normal draws is for, and each of its uniform ones.
RATE_NOISE, STEP_NOISE, JUMP_SIZE = range(3)
SWITCH, JUMP = range(2)


class Plant(Record):
    system: System
    journey: Journey
    rate_root_t: Array3  # by mode: square roots of the noise, transposed
    step_root_t: Array3
    switch_rate: float
    switch_routes: Matrix
    jump_rate: float
    jump_std: Vector
    normal_draws: Array3  # by substep and use
    uniform_draws: Matrix
    part_kicks: Matrix  # by substep
    part_rate: Vector
    part_draws: Matrix  # by substep and part
    constraint_draws: Vector
    noise_factor: float
    noise: Matrix
    published_at: int
    published: Vector
    values: Vector  # of the rows
    normals: Matrix
    kick: Vector
    before_jump: Vector


def new_plant(model: Model, start: Vector, noise: float, random_events: bool | None) -> Plant:
    """By default, only what has no guards switches at random."""
    system, statistics = compile_system(model), statistics_of(model)
    size, sensors = len(system.jump_covariance), system.rows
    equations, parts = equations_of(model), system.parts
    guarded = np.array([bool(part.transitions) for part in equations.parts], bool)[parts.owner]
    at_random = not system.guarded if random_events is None else random_events

    def roots(covariances: Array3) -> Array3:
        variances, directions = np.linalg.eigh(covariances)
        return noise * (directions * np.sqrt(np.maximum(variances, 0))[:, None]).swapaxes(1, 2)

    journey = new_journey(system, 1e-11, linearise=False, free_events=20, events=4096)
    journey.motion.x[: system.states] = start
    journey.motion.mode = int(statistics.mode_prior.argmax())
    journey.last_exit = len(system.target) if parts.count else 0
    for first, last in pairwise(parts.first_mode):
        chosen = parts.prior[first:last].argmax()
        system.parameters[parts.first_selector :][first:last] = np.arange(last - first) == chosen
    return Plant(
        system=system,
        journey=journey,
        rate_root_t=roots(system.noise_rate),
        step_root_t=roots(system.noise_step),
        switch_rate=statistics.switch_rate,
        switch_routes=statistics.switch_routes * at_random,
        jump_rate=statistics.jump_rate * at_random,
        jump_std=np.sqrt(np.diag(system.jump_covariance)),
        normal_draws=np.zeros((SUBSTEPS, 3, size)),
        uniform_draws=np.zeros((SUBSTEPS, 2)),
        part_kicks=np.zeros((SUBSTEPS * bool(parts.count), size)),
        part_rate=parts.rate * (~guarded if random_events is None else random_events),
        part_draws=np.zeros((SUBSTEPS, parts.count)),
        constraint_draws=np.zeros(sensors * (system.rows > system.sensors)),
        noise_factor=noise,
        noise=np.zeros((size, size)),
        published_at=compile_routines(equations.graph, [Routine(equations.published)])[0],
        published=np.zeros(len(equations.published)),
        values=np.zeros(2 * sensors),
        normals=np.zeros((sensors, size)),
        kick=np.zeros(size),
        before_jump=np.zeros(size),
    )


@kernel
def _draw_switch(plant: Plant, substep: int, chance: float) -> None:
    motion, draw = plant.journey.motion, plant.uniform_draws[substep, SWITCH]
    for mode in range(len(plant.switch_routes)):
        draw -= chance * plant.switch_routes[motion.mode, mode]
        if draw < 0:
            log_event(plant.system, plant.journey, motion.t, motion.mode, mode, False, motion.x)
            motion.mode = mode
            return


@kernel
def _draw_part_switches(plant: Plant, substep: int, h: float) -> None:
    system, motion, parts = plant.system, plant.journey.motion, plant.system.parts
    for part in range(parts.count):
        source = target = selected_mode(parts, system.parameters, part)
        place = plant.part_draws[substep, part] / -np.expm1(-h * plant.part_rate[source])
        for mode in modes_of(parts, part):
            share = parts.routes[source, mode - parts.first_mode[part]]
            target, place = mode if 0 <= place < share else target, place - share
        if target != source:
            log_event(
                system,
                plant.journey,
                motion.t,
                system.modes + source,
                system.modes + target,
                False,
                motion.x,
            )
            select_mode(parts, system.parameters, target)


@inline
def _part_noise(plant: Plant, state: int) -> float:
    parts, total = plant.system.parts, 0.0
    for mode in range(len(parts.noise)):
        total += parts.noise[mode, state] * plant.system.parameters[parts.first_selector + mode]
    return total


@kernel
def _disturb(plant: Plant, substep: int, h: float) -> None:
    motion, draws = plant.journey.motion, plant.normal_draws[substep]
    kick, before, space = plant.kick, plant.before_jump, plant.system.space
    mix_rows(kick, draws[RATE_NOISE], plant.rate_root_t[motion.mode])
    shift(space, motion.x, np.sqrt(h), kick)
    mix_rows(kick, draws[STEP_NOISE], plant.step_root_t[motion.mode])
    for k in range(plant.system.states if plant.system.parts.count else 0):
        kick[k] += (
            plant.noise_factor * np.sqrt(h * _part_noise(plant, k)) * plant.part_kicks[substep, k]
        )
    shift(space, motion.x, 1.0, kick)
    if plant.uniform_draws[substep, JUMP] < -np.expm1(-h * plant.jump_rate):
        copy(before, motion.x)
        for k in range(plant.system.states):
            kick[k] = plant.jump_std[k] * draws[JUMP_SIZE, k]
        shift(space, motion.x, 1.0, kick)
        log_event(plant.system, plant.journey, motion.t, motion.mode, motion.mode, True, before)
    confine(space, motion.x)


@entry
def advance_plant(plant: Plant, t: float) -> None:
    system, journey, motion = plant.system, plant.journey, plant.journey.motion
    dt, substeps = t - motion.t, 1 if system.discrete else SUBSTEPS
    journey.event_count, journey.chatter_gap, journey.least_dwell = (
        0,
        CHATTER_GAP * dt,
        LEAST_DWELL * dt,
    )
    if dt == 0 and t == 0:
        add_first_input(system, motion, motion.x)
    if dt == 0:
        settle(system, journey)
    h = dt / substeps
    switch = -np.expm1(-h * plant.switch_rate) if plant.switch_rate else 1 / substeps
    for substep in range(substeps if dt > 0 else 0):
        if not system.discrete:
            travel(system, journey, h if substep else h / 2)
        _draw_switch(plant, substep, switch)
        _draw_part_switches(plant, substep, h)
        if system.discrete:
            move(system, motion, h, False)
        _disturb(plant, substep, h)
        if journey.burst < journey.free_events:  # in chatter, events keep to their dwell
            settle(system, journey)
    if dt > 0 and not system.discrete:
        travel(system, journey, h / 2)
    motion.t = t
    if system.rows > system.sensors:
        combine(
            plant.noise, dt, system.noise_rate[motion.mode], 1.0, system.noise_step[motion.mode]
        )
        for k in range(system.states):
            plant.noise[k, k] += dt * _part_noise(plant, k)
        obey(
            system,
            motion.mode,
            t,
            motion.x,
            plant.noise,
            plant.constraint_draws,
            plant.values,
            plant.normals,
            plant.kick,
        )


@entry
def read_plant(
    plant: Plant, t: float, mode: int, x: Vector, readings: Vector, stds: Vector
) -> None:
    """The sensors' true values there, and their stds."""
    system, sensing, values = plant.system, plant.system.sensing, plant.values
    call(plant.published_at, t, x, system.inputs, system.parameters, plant.published, values)
    call(system.sensors_at[mode], t, x, system.inputs, system.parameters, values, plant.normals)
    for row in range(system.rows):
        if sensing.sensor[row] != CONSTRAINT and holds(system, mode, row):
            stated = sensing.form[mode, row] == STATED_STD
            readings[sensing.sensor[row]] = values[row]
            stds[sensing.sensor[row]] = (
                values[system.rows + row]
                if stated
                else np.sqrt(system.sensor_covariance[mode, row, row])
            )
