"""The simulator's kernel: one sample interval of a model, with its noise and random events."""

import numpy as np

from hybridest import Model
from hybridest.arrays import Array3, Matrix, Vector
from hybridest.dynamics.events import Journey, log_event, new_journey, settle, travel
from hybridest.dynamics.flow import add_first_input, move
from hybridest.dynamics.system import System, compile_system
from hybridest.formula.machine_code import call
from hybridest.model.model import statistics_of
from hybridest.native.kernels import entry, kernel
from hybridest.native.matrices import add, add_scaled, copy, mix_rows
from hybridest.native.record import Record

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
    readings: Vector
    normals: Matrix
    kick: Vector
    before_jump: Vector


def new_plant(model: Model, noise: float, random_events: bool) -> Plant:
    system, statistics = compile_system(model), statistics_of(model)
    size, sensors = len(system.jump_covariance), len(model.measurements)

    def roots(covariances: Array3) -> Array3:
        variances, directions = np.linalg.eigh(covariances)
        return noise * (directions * np.sqrt(np.maximum(variances, 0))[:, None]).swapaxes(1, 2)

    journey = new_journey(system, 1e-11, linearise=False, free_events=20, events=4096)
    journey.motion.x[: system.states] = statistics.state_mean
    journey.motion.mode = int(statistics.mode_prior.argmax())
    return Plant(
        system=system,
        journey=journey,
        rate_root_t=roots(system.noise_rate),
        step_root_t=roots(system.noise_step),
        switch_rate=statistics.switch_rate,
        switch_routes=statistics.switch_routes * random_events,
        jump_rate=statistics.jump_rate * random_events,
        jump_std=np.sqrt(np.diag(system.jump_covariance)),
        normal_draws=np.zeros((SUBSTEPS, 3, size)),
        uniform_draws=np.zeros((SUBSTEPS, 2)),
        readings=np.zeros(sensors),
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
            log_event(plant.system, plant.journey, motion.t, mode, False, motion.x)
            motion.mode = mode
            return


@kernel
def _disturb(plant: Plant, substep: int, h: float) -> None:
    motion, draws = plant.journey.motion, plant.normal_draws[substep]
    kick, before = plant.kick, plant.before_jump
    mix_rows(kick, draws[RATE_NOISE], plant.rate_root_t[motion.mode])
    add_scaled(motion.x, np.sqrt(h), kick)
    mix_rows(kick, draws[STEP_NOISE], plant.step_root_t[motion.mode])
    add(motion.x, motion.x, kick)
    if plant.uniform_draws[substep, JUMP] < -np.expm1(-h * plant.jump_rate):
        copy(before, motion.x)
        for k in range(plant.system.states):
            motion.x[k] += plant.jump_std[k] * draws[JUMP_SIZE, k]
        log_event(plant.system, plant.journey, motion.t, motion.mode, True, before)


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
        if system.discrete:
            move(system, motion, h, False)
        _disturb(plant, substep, h)
        if journey.burst < journey.free_events:  # in chatter, events keep to their dwell
            settle(system, journey)
    if dt > 0 and not system.discrete:
        travel(system, journey, h / 2)
    motion.t = t
    call(
        system.sensors_at[motion.mode],
        t,
        motion.x,
        system.inputs,
        system.parameters,
        plant.readings,
        plant.normals,
    )
