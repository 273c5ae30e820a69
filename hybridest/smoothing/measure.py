"""Folding a sample into one edge, a reading at a time, in Joseph form."""

import numpy as np

from hybridest.arrays import Vector
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import clear, combine, copy, dot, joseph, quadratic
from hybridest.smoothing.bank import Bank


@inline
def residual_of(system: System, sensor: int, reading: float, predicted: float) -> float:
    residual = reading - predicted
    if system.angle[sensor]:
        residual -= 2 * np.pi * np.floor(residual / (2 * np.pi) + 0.5)
    return residual


@kernel
def _condition_later_sensors(bank: Bank, frame: int, edge: int, sensor: int) -> None:
    """Takes out of the later readings what their noise shares with this one's."""
    noise, residual, normal = (
        bank.sensor_noise,
        bank.edge_residual[edge],
        bank.frames.normal[frame, edge],
    )
    for later in range(sensor + 1, len(noise)):
        shared = noise[later, sensor] / noise[sensor, sensor]
        residual[later] -= shared * residual[sensor]
        combine(normal[later], 1.0, normal[later], -shared, normal[sensor])
        for other in range(sensor + 1, len(noise)):
            noise[later, other] -= shared * noise[sensor, other]


@kernel
def measure(bank: Bank, frame: int, edge: int) -> None:
    """Updates the edge's Gaussian. Its likelihood is exp(−misfit / 2) / sqrt(spread).

    Past the gate a reading is wild: it is not used, and its likelihood falls off as 1 / |residual|,
    which is the same for every hypothesis that rejects it.
    """
    system, frames, mode, readings = bank.system, bank.frames, bank.edge_mode[edge], bank.readings
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    normals, residuals = frames.normal[frame, edge], bank.edge_residual[edge]
    moved, along, scratch = bank.vectors[0], bank.vectors[1], bank.vectors[2]
    address, t = system.sensors_at[mode], frames.time[frame]
    call(address, t, mean, frames.inputs[frame], system.parameters, bank.predicted, normals)
    for sensor in range(len(readings)):
        residuals[sensor] = residual_of(system, sensor, readings[sensor], bank.predicted[sensor])
    noise = system.sensor_covariance[mode]
    if system.correlated:
        for row in range(len(noise)):
            for column in range(len(noise)):
                bank.sensor_noise[row, column] = noise[row, column]
        noise = bank.sensor_noise
    clear(moved)
    misfit, spread = 0.0, 1.0
    for sensor in range(len(readings)):
        frames.precision[frame, edge, sensor] = 0.0
        bank.edge_surprise[edge, sensor] = np.nan
        if np.isnan(readings[sensor]):
            continue
        normal, gain = normals[sensor], frames.gain[frame, edge, sensor]
        variance = max(quadratic(covariance, normal, along), 0.0) + noise[sensor, sensor]
        innovation, precision = residuals[sensor] - dot(normal, moved), 1 / variance
        squared = innovation * innovation * precision
        if not squared < 1e280:  # the sensor's formula is undefined here
            squared = innovation = 1e280
        bank.edge_surprise[edge, sensor] = squared if innovation > 0 else -squared
        misfit += bank.sensor_log_scale[mode, sensor]
        spread *= variance / system.sensor_covariance[mode, sensor, sensor]
        if spread > 1e100:
            misfit, spread = misfit + np.log(spread), 1.0
        if squared > bank.gate_squared and frames.seen[frame, sensor]:
            misfit += bank.gate_squared + np.log(squared / bank.gate_squared)
            continue
        misfit += squared
        if squared == 1e280:
            continue
        frames.precision[frame, edge, sensor] = precision
        frames.pull[frame, edge, sensor] = innovation * precision
        combine(gain, precision, along, 0.0, along)
        combine(moved, 1.0, moved, innovation, gain)
        joseph(covariance, gain, normal, noise[sensor, sensor], along, scratch)
        if system.correlated:
            _condition_later_sensors(bank, frame, edge, sensor)
    combine(mean, 1.0, mean, 1.0, moved)
    bank.edge_misfit[edge], bank.edge_spread[edge] = misfit, spread


@kernel
def _start_misfit(bank: Bank, frame: int, mode: int, x: Vector) -> float:
    system, frames = bank.system, bank.frames
    address, normals = system.sensors_at[mode], frames.normal[frame, 0]
    call(
        address,
        frames.time[frame],
        x,
        frames.inputs[frame],
        system.parameters,
        bank.predicted,
        normals,
    )
    total = 0.0
    for sensor in range(len(bank.predicted)):
        reading = frames.readings[frame, sensor]
        residual = (
            0.0
            if np.isnan(reading)
            else residual_of(system, sensor, reading, bank.predicted[sensor])
        )
        bank.edge_residual[0, sensor] = residual
        total += residual**2 / system.sensor_covariance[mode, sensor, sensor]
    return total if np.isfinite(total) else np.inf


@kernel
def _descend(bank: Bank, frame: int, mode: int, x: Vector, keep_given: bool) -> float:
    """Damped Gauss-Newton on the first sample. A step is a Kalman update from a flat prior."""
    step, along, scratch, trial = bank.vectors[0], bank.vectors[1], bank.vectors[2], bank.vectors[3]
    flat, gain = bank.matrices[0], bank.vectors[4]
    misfit = _start_misfit(bank, frame, mode, x)
    for _ in range(40):
        if not 1e-6 < misfit < np.inf:
            break
        clear(flat)
        clear(step)
        for k in range(bank.system.states):
            flat[k, k] = 0.0 if keep_given and bank.state_is_given[k] else 1e4 * bank.wide_variance
        for sensor in range(len(bank.predicted)):
            if not np.isnan(bank.frames.readings[frame, sensor]):
                normal = bank.frames.normal[frame, 0, sensor]
                noise = bank.system.sensor_covariance[mode, sensor, sensor]
                combine(gain, 1 / (quadratic(flat, normal, along) + noise), along, 0.0, along)
                combine(step, 1.0, step, bank.edge_residual[0, sensor] - dot(normal, step), gain)
                joseph(flat, gain, normal, noise, along, scratch)
        length, found = 2.0, np.inf
        while found >= misfit and length > 1e-6:
            length /= 2
            combine(trial, 1.0, x, length, step)
            found = _start_misfit(bank, frame, mode, trial)
        if found >= misfit:
            break
        copy(x, trial)
        misfit = found
    return misfit


@kernel
def explain_first_sample(bank: Bank, frame: int, mode: int, x: Vector, keep_given: bool) -> None:
    """Moves the states that have no prior to where the sensors say, so that the wide prior is
    linearised in the right place."""
    other = bank.vectors[5]
    copy(other, x)
    misfit = _descend(bank, frame, mode, x, keep_given)
    if misfit > 1e-6:  # ranges, angles and logarithms are all singular at zero
        for k in range(bank.system.states):
            other[k] += 0.0 if keep_given and bank.state_is_given[k] else 1.0
        if _descend(bank, frame, mode, other, keep_given) < misfit - 1:
            copy(x, other)
