"""Folding a sample into each edge, a reading at a time in Joseph form, and weighing the edges."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add, add_scaled, clear, dot, joseph, quadratic, scale
from hybridest.native.quads import gather, lane_sum, magnitude, pointer
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import Edges, normalise
from hybridest.smoothing.frames import Frames


class Measuring(Record):
    system: System
    frames: Frames
    edges: Edges
    gate_squared: float
    log_scale: Matrix  # by mode and sensor: log(2π variance)
    readings: Vector  # those of the frame that are new evidence

    # What `measure` finds, by edge.
    misfit: Vector
    spread: Vector
    surprise: Matrix  # by sensor: squared, with the innovation's sign
    residual: Matrix

    predicted: Vector
    noise: Matrix
    moved: Vector
    along: Vector
    projected: Vector


def new_measuring(system: System, frames: Frames, edges: Edges, gate: float) -> Measuring:
    most, sensors = len(edges.mode), system.sensors
    return Measuring.with_scratch(
        len(system.jump_covariance),
        system=system,
        frames=frames,
        edges=edges,
        gate_squared=gate**2,
        log_scale=np.zeros((system.modes, sensors)),
        readings=np.zeros(sensors),
        misfit=np.zeros(most),
        spread=np.zeros(most),
        surprise=np.zeros((most, sensors)),
        residual=np.zeros((most, sensors)),
        predicted=np.zeros(sensors),
        noise=np.zeros((sensors, sensors)),
    )


@inline
def residual_of(system: System, sensor: int, reading: float, predicted: float) -> float:
    residual = reading - predicted
    if system.angle[sensor]:
        residual -= 2 * np.pi * np.floor(residual / (2 * np.pi) + 0.5)
    return residual


@kernel
def _condition_later_sensors(measuring: Measuring, frame: int, edge: int, sensor: int) -> None:
    """Takes out of the later readings what their noise shares with this one's."""
    noise, residual, normal = (
        measuring.noise,
        measuring.residual[edge],
        measuring.frames.normal[frame, edge],
    )
    for later in range(sensor + 1, len(noise)):
        shared = noise[later, sensor] / noise[sensor, sensor]
        residual[later] -= shared * residual[sensor]
        add_scaled(normal[later], -shared, normal[sensor])
        for other in range(sensor + 1, len(noise)):
            noise[later, other] -= shared * noise[sensor, other]


@kernel
def measure(measuring: Measuring, frame: int, edge: int) -> None:
    """Updates the edge's Gaussian. Its likelihood is exp(−misfit / 2) / sqrt(spread).

    Past the gate a reading is wild: it is not used, and its likelihood falls off as 1 / |residual|,
    which is the same for every hypothesis that rejects it.
    """
    system, frames, mode, readings = (
        measuring.system,
        measuring.frames,
        measuring.edges.mode[edge],
        measuring.readings,
    )
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    normals, residuals = frames.normal[frame, edge], measuring.residual[edge]
    moved, along = measuring.moved, measuring.along
    address, t = system.sensors_at[mode], frames.time[frame]
    call(address, t, mean, frames.inputs[frame], system.parameters, measuring.predicted, normals)
    for sensor in range(len(readings)):
        residuals[sensor] = residual_of(
            system, sensor, readings[sensor], measuring.predicted[sensor]
        )
    noise = system.sensor_covariance[mode]
    if system.correlated:
        for row in range(len(noise)):
            for column in range(len(noise)):
                measuring.noise[row, column] = noise[row, column]
        noise = measuring.noise
    clear(moved)
    misfit, spread = 0.0, 1.0
    for sensor in range(len(readings)):
        frames.precision[frame, edge, sensor] = 0.0
        measuring.surprise[edge, sensor] = np.nan
        if np.isnan(readings[sensor]):
            continue
        normal, gain = normals[sensor], frames.gain[frame, edge, sensor]
        variance = max(quadratic(covariance, normal, along), 0.0) + noise[sensor, sensor]
        innovation, precision = residuals[sensor] - dot(normal, moved), 1 / variance
        squared = innovation * innovation * precision
        if not squared < 1e280:  # the sensor's formula is undefined here
            squared = innovation = 1e280
        measuring.surprise[edge, sensor] = squared if innovation > 0 else -squared
        misfit += measuring.log_scale[mode, sensor]
        spread *= variance / system.sensor_covariance[mode, sensor, sensor]
        if spread > 1e100:
            misfit, spread = misfit + np.log(spread), 1.0
        if squared > measuring.gate_squared and frames.seen[frame, sensor]:
            misfit += measuring.gate_squared + np.log(squared / measuring.gate_squared)
            continue
        misfit += squared
        if squared == 1e280:
            continue
        frames.precision[frame, edge, sensor] = precision
        frames.pull[frame, edge, sensor] = innovation * precision
        scale(gain, precision, along)
        add_scaled(moved, innovation, gain)
        joseph(covariance, gain, normal, noise[sensor, sensor], along, measuring.projected)
        if system.correlated:
            _condition_later_sensors(measuring, frame, edge, sensor)
    add(mean, mean, moved)
    measuring.misfit[edge], measuring.spread[edge] = misfit, spread


@kernel
def weigh(measuring: Measuring, frame: int) -> int:
    """Multiplies the edges' weights by their likelihoods; returns the heaviest, or -1."""
    frames, edges = measuring.frames, measuring.edges
    weight, best_fit = edges.weight, np.inf
    for edge in range(edges.count):
        measure(measuring, frame, edge)
        drop_if_broken(measuring, frame, edge)
        if weight[edge] > 0:
            best_fit = min(best_fit, measuring.misfit[edge])
    total, heaviest = 0.0, 0
    for edge in range(edges.count):
        if weight[edge] > 0:
            weight[edge] *= np.exp((best_fit - measuring.misfit[edge]) / 2) / np.sqrt(
                measuring.spread[edge]
            )
        total += weight[edge]
        heaviest = edge if weight[edge] > weight[heaviest] else heaviest
    if not 0 < total < np.inf:
        return -1
    normalise(edges, total)
    frames.log_likelihood[frame] = np.log(total) - best_fit / 2
    return heaviest


@inline
def drop_if_broken(measuring: Measuring, frame: int, edge: int) -> None:
    mean, covariance = (
        measuring.frames.edge_mean[frame, edge],
        measuring.frames.edge_covariance[frame, edge],
    )
    size = dot(mean, mean)
    for k in range(0, len(mean), 4):
        size += lane_sum(magnitude(gather(pointer(covariance), k * (len(mean) + 1), len(mean) + 1)))
    if not size < 1e250:
        measuring.edges.weight[edge] = 0.0


@kernel
def note_surprise(measuring: Measuring, frame: int, edge: int) -> tuple[int, int]:
    """Records how the edge took each reading; returns how many were wild, and how many were not."""
    frames, wild, used = measuring.frames, 0, 0
    for sensor in range(measuring.system.sensors):
        squared = measuring.surprise[edge, sensor]
        frames.surprise[frame, sensor] = np.copysign(np.sqrt(abs(squared)), squared)
        if not np.isnan(squared):
            trusted = frames.precision[frame, edge, sensor] > 0
            wild, used = wild + (not trusted), used + trusted
    return wild, used
