"""The start that best explains the opening samples of a nonlinear model.

The unknowns δ say how far the start lies along its vague directions. Given δ, an extended Kalman
filter has nothing vague to stumble on, and its errors are a least-squares cost with a known slope
(de Jong, 1991). Levenberg-Marquardt descends that.
"""

import numpy as np

from hybridest.arrays import Matrix, StateMatrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.flow import Motion, begin, move
from hybridest.dynamics.parts import select_mixture
from hybridest.dynamics.sensing import STATED_STD, fill_further_rows, offer_readings
from hybridest.dynamics.space import carry_to_end, confine
from hybridest.dynamics.space import shift as shift_point
from hybridest.dynamics.system import System, call_within, set_acting_input, set_lateness
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    clear,
    copy,
    dot,
    identity,
    joseph,
    mix_rows,
    multiply,
    quadratic,
    sandwich,
    scale,
)
from hybridest.native.record import Record
from hybridest.native.solving import solve
from hybridest.smoothing.forward.floors import rounding_variance
from hybridest.smoothing.forward.measure import residual_of
from hybridest.smoothing.history import (
    History,
    row_of,
)

MOST_ITERATIONS = 60
# A descent crawls along a tight constraint that is curved, so here it is met to this share.
SLACK = 1e-3


class Shooting(Record):
    system: System
    history: History
    motion: Motion

    # The problem: samples first..last-1, from hypothesis h of a spare frame, kept in one mode.
    first: int = 0
    last: int = 0
    prior: int = 0
    h: int = 0
    mode: int = 0
    gate_squared: float = np.inf
    free: StateVector  # 1 for each unknown that may move

    # What `shoot` finds.
    readings: int = 0
    work: int = 0  # samples filtered so far
    x: StateVector  # at the last sample
    gradient: StateVector
    curvature: StateMatrix
    size_squared: float = 0.0  # of the readings themselves, in their standard deviations
    largest_reading: float = 0.0

    covariance: StateMatrix
    slopes: StateMatrix  # of the state, by each unknown
    inputs: Vector
    given: Vector
    offered: Vector
    predicted: Vector
    normals: StateVectors
    moved: StateVector
    along: StateVector
    gain: StateVector
    seen: StateVector
    projected: StateVector
    product: StateMatrix

    # For `descend`.
    kept_gradient: StateVector
    kept_curvature: StateMatrix
    equations: StateMatrix
    step: StateVector
    trial: StateVector


def new_shooting(history: History) -> Shooting:
    system, size = history.system, len(history.system.jump_covariance)
    return Shooting.with_scratch(
        size,
        system=system,
        history=history,
        motion=history.forward.predicting.motion,
        inputs=np.zeros(len(system.inputs)),
        given=np.zeros(system.rows),
        offered=np.zeros(system.rows),
        predicted=np.zeros(2 * system.rows),
        normals=aligned(system.rows, size),
    )


@inline
def _add_part_noise(system: System, noise_rate: Matrix) -> None:
    """The parts' modes are not told apart here, so each state gets the most that any gives it."""
    for k in range(system.states if system.parts.count else 0):
        most = 0.0
        for mode in range(len(system.parts.noise)):
            most = max(most, system.parts.noise[mode, k])
        noise_rate[k, k] += most


@kernel
def _offer(shooting: Shooting, sample: Vector) -> None:
    """Of a part's rows, only those that hold unless one of its modes says otherwise."""
    system, sensing, given, mode = (
        shooting.system,
        shooting.system.sensing,
        shooting.given,
        shooting.mode,
    )
    set_lateness(system, sample)
    address, predicted, normals = system.sensors_at[mode], shooting.predicted, shooting.normals
    call_within(system, address, sample[0], shooting.x, shooting.inputs, predicted, normals)
    for sensor in range(system.sensors):
        given[sensor] = sample[1 + sensor]
    fill_further_rows(sensing, system.sensors, given, True)
    for row in range(system.sensors, system.rows):
        given[row] = given[row] if sensing.part_modes[row] < 0 else np.nan
    offer_readings(
        sensing, system.sensor_covariance, mode, given, predicted, normals, shooting.offered
    )


@kernel
def _predict(shooting: Shooting, row: int) -> None:
    system, history, motion = shooting.system, shooting.history, shooting.motion
    sample, span = history.samples[row], history.span[row]
    for k in range(len(system.inputs)):
        held, given = shooting.inputs[k], sample[1 + system.sensors + k]
        shooting.inputs[k] = held if np.isnan(given) else given
        set_acting_input(system, k, held, shooting.inputs[k])
    if span > 0:
        begin(motion, sample[0] - span, shooting.mode, shooting.x)
        scale(motion.extra_noise_rate, history.forward.jump_rate, system.jump_covariance)
        _add_part_noise(system, motion.extra_noise_rate)
        move(system, motion, span, True)
        copy(shooting.x, motion.x)
        sandwich(shooting.covariance, motion.transition_t, shooting.covariance, shooting.product)
        add(shooting.covariance, shooting.covariance, motion.noise)
        multiply(shooting.product, shooting.slopes, motion.transition_t)
        copy(shooting.slopes, shooting.product)


@kernel
def _measure(shooting: Shooting, sample: Vector) -> float:
    system, mode, cost = shooting.system, shooting.mode, 0.0
    moved, along, gain, seen = shooting.moved, shooting.along, shooting.gain, shooting.seen
    predicted = shooting.predicted
    _offer(shooting, sample)
    clear(moved)
    for sensor in range(system.rows):
        reading, normal = shooting.offered[sensor], shooting.normals[sensor]
        if np.isnan(reading):
            continue
        noise = system.sensor_covariance[mode, sensor, sensor]
        if system.sensing.form[mode, sensor] == STATED_STD:
            noise = max(noise, rounding_variance(shooting.covariance, normal, shooting.x, reading))
        for k in range(len(seen)):
            seen[k] = dot(shooting.slopes[k], normal)
        if sensor >= system.sensors and system.sensor_is_curved[sensor]:
            noise = max(noise, SLACK**2 * min(dot(seen, seen), dot(normal, shooting.x) ** 2))
        explained = max(quadratic(shooting.covariance, normal, along), 0.0)
        innovation = residual_of(system, sensor, reading, predicted[sensor]) - dot(normal, moved)
        squared = innovation**2 / (explained + noise)
        excess = max(squared / shooting.gate_squared, 1.0)
        cost += squared / excess * (1 + np.log(excess))
        variance = (explained + noise) * excess
        add_scaled(shooting.gradient, innovation / variance, seen)
        add_outer(shooting.curvature, 1 / variance, seen, seen)
        scale(gain, 1 / variance, along)
        add_scaled(moved, innovation, gain)
        add_outer(shooting.slopes, -1.0, seen, gain)
        joseph(shooting.covariance, gain, normal, variance - explained, along, shooting.projected)
        shooting.readings += 1
        if system.sensor_is_curved[sensor]:
            shooting.size_squared += reading**2 / variance
            shooting.largest_reading = max(shooting.largest_reading, abs(reading))
    shift_point(system.space, shooting.x, 1.0, moved)
    confine(system.space, shooting.x)
    return cost


@kernel
def shoot(shooting: Shooting, shift: Vector, guide: bool, most: float) -> float:
    """The cost of δ = shift, or infinity once it passes `most`: a filter that is far off is slow to
    follow. With `guide`, the states become the history's guides."""
    history, frames = shooting.history, shooting.history.frames
    copy(shooting.slopes, frames.directions[shooting.prior, shooting.h])
    copy(shooting.covariance, frames.covariance[shooting.prior, shooting.h])
    mix_rows(shooting.moved, shift, shooting.slopes)
    copy(shooting.x, frames.mean[shooting.prior, shooting.h])
    shift_point(frames.space, shooting.x, 1.0, shooting.moved)
    confine(frames.space, shooting.x)
    carry_to_end(frames.space, shooting.moved, shooting.slopes)
    system = shooting.system
    select_mixture(system.parts, system.parameters, frames.part_chance[shooting.prior, shooting.h])
    for k in range(len(shooting.inputs)):
        shooting.inputs[k] = frames.inputs[shooting.prior, k]
    identity(shooting.curvature)
    scale(shooting.gradient, -1.0, shift)
    shooting.readings, shooting.size_squared, cost = 0, 0.0, dot(shift, shift)
    shooting.largest_reading = 0.0
    for number in range(shooting.first, shooting.last):
        row = row_of(history, number)
        if number > shooting.first:
            _predict(shooting, row)
        cost += _measure(shooting, history.samples[row])
        shooting.work += 1
        if not (cost <= most and cost + dot(shooting.x, shooting.x) < 1e280):
            return np.inf
        if guide:
            history.guided[row] = True
            copy(history.guide[row], shooting.x)
    return cost


@kernel
def _damped_step(shooting: Shooting, damping: float) -> None:
    """Each unknown is measured by its own curvature, so that units do not matter."""
    curvature, equations, weight = shooting.kept_curvature, shooting.equations, shooting.along
    for k in range(len(weight)):
        weight[k] = shooting.free[k] / np.sqrt(curvature[k, k])
        shooting.step[k] = weight[k] * shooting.kept_gradient[k]
    for k in range(len(weight)):
        for other in range(len(weight)):
            equations[k, other] = weight[k] * curvature[k, other] * weight[other]
        equations[k, k] = 1 + damping
    clear(shooting.product)
    solve(equations, shooting.product, shooting.step, shooting.system.states)
    for k in range(len(weight)):
        shooting.step[k] *= weight[k]


@kernel
def descend(shooting: Shooting, shift: Vector) -> float:
    """Improves `shift` and returns its cost. The shooting's findings are left stale."""
    cost, damping, moved = shoot(shooting, shift, False, np.inf), 1e-4, True
    for _ in range(MOST_ITERATIONS if cost < np.inf else 0):
        if moved:
            copy(shooting.kept_gradient, shooting.gradient)
            copy(shooting.kept_curvature, shooting.curvature)
        _damped_step(shooting, damping)
        if not dot(shooting.step, shooting.kept_gradient) > 1e-5 * (1 + cost):
            break
        add(shooting.trial, shift, shooting.step)
        found = shoot(shooting, shooting.trial, False, cost)
        moved = found < cost
        if moved:
            copy(shift, shooting.trial)
            cost, damping = found, max(damping / 10, 1e-10)
        else:
            damping *= 10
    return cost
