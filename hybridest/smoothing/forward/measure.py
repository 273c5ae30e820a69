"""Folding a sample into each edge, a reading at a time in Joseph form, and weighing the edges."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    clear,
    combine,
    copy,
    dot,
    joseph,
    quadratic,
    scale,
    subtract,
)
from hybridest.native.quads import gather, lane_sum, magnitude, pointer
from hybridest.native.record import Record
from hybridest.smoothing.directions import pivot_of, tidy
from hybridest.smoothing.forward.edges import Edges, normalise
from hybridest.smoothing.forward.vague import gather_into_one, see
from hybridest.smoothing.frames import Frames

# A squared surprise past this is beyond a double's digits, so even a first reading is wild.
ABSURD = 1e30
# A reading whose variance is this many times what it would be without the vague directions tests
# nothing. Against edges that did predict it, its variance counts as FLAT_SPREAD noises.
FLAT, FLAT_SPREAD = 1e20, 1e3


class Measuring(Record):
    system: System
    frames: Frames
    edges: Edges
    gate_squared: float
    log_scale: Matrix  # by mode and sensor: log(2π variance)
    flat_misfit: Vector  # by sensor
    readings: Vector  # those of the frame that are new evidence
    guided: int = 0  # linearise at the guide, not at each edge's mean
    guide: Vector

    # What `measure` finds, by edge.
    misfit: Vector
    spread: Vector
    untested: Vector  # the part of the misfit that stands in for flat readings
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
        untested=np.zeros(most),
        flat_misfit=np.zeros(sensors),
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
def _close(
    measuring: Measuring, frame: int, edge: int, sensor: int, own: float, whole: float
) -> None:
    """Finishes the gain of a reading that sees vague directions, and takes one of them away.

    Its variance is `whole`, or `own` without them.
    """
    frames, edges = measuring.frames, measuring.edges
    sizes, residue = frames.sizes[frame, edge, sensor], frames.residue[frame, edge, sensor]
    directions, pivot = edges.directions[edge], pivot_of(sizes)
    size = gather_into_one(directions, sizes, pivot)
    add_scaled(frames.gain[frame, edge, sensor], size / whole, directions[pivot])
    combine(residue, own / whole, directions[pivot], -size / whole, measuring.along)
    clear(directions[pivot])
    edges.vague[edge] = tidy(directions, measuring.system.states)
    frames.left_open[frame, edge, sensor] = own / whole
    frames.closings[frame, edge] += 1
    frames.any_closing[frame] = 1


@kernel
def measure(measuring: Measuring, frame: int, edge: int) -> None:
    """Updates the edge's Gaussian. Its likelihood is exp(−misfit / 2) / sqrt(spread).

    Past the gate a reading is wild: it is not used, and its likelihood falls off as 1 / |residual|,
    which is the same for every hypothesis that rejects it.
    """
    if measuring.guided or measuring.edges.vague[edge]:
        _measure(measuring, frame, edge, True)
    else:
        _measure(measuring, frame, edge, False)


@inline
def _measure(measuring: Measuring, frame: int, edge: int, starting: bool) -> None:
    """`starting` is a constant, so the usual case is compiled without what only a start needs."""
    system, frames, mode, readings = (
        measuring.system,
        measuring.frames,
        measuring.edges.mode[edge],
        measuring.readings,
    )
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    normals, residuals = frames.normal[frame, edge], measuring.residual[edge]
    moved, along = measuring.moved, measuring.along
    address, t, edges = system.sensors_at[mode], frames.time[frame], measuring.edges
    if starting and measuring.guided:
        subtract(moved, mean, measuring.guide)
        copy(mean, measuring.guide)
    else:
        clear(moved)
    for sensor in range(len(readings) if starting else 0):
        frames.left_open[frame, edge, sensor] = 0.0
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
    misfit, spread, untested = 0.0, 1.0, 0.0
    for sensor in range(len(readings)):
        frames.precision[frame, edge, sensor] = 0.0
        measuring.surprise[edge, sensor] = np.nan
        if np.isnan(readings[sensor]):
            continue
        normal, gain = normals[sensor], frames.gain[frame, edge, sensor]
        own = max(quadratic(covariance, normal, along), 0.0) + noise[sensor, sensor]
        vague = 0.0
        if starting and edges.vague[edge]:
            sizes = frames.sizes[frame, edge, sensor]
            vague = see(edges.directions[edge], edges.vague[edge], normal, sizes)
        variance = own + vague if starting else own
        innovation, precision = residuals[sensor] - dot(normal, moved), 1 / variance
        squared = innovation * innovation * precision
        if not squared < 1e280:  # the sensor's formula is undefined here
            squared = innovation = 1e280
        if starting and vague > FLAT * own and squared < 1:
            untested += measuring.flat_misfit[sensor]
        else:
            measuring.surprise[edge, sensor] = squared if innovation > 0 else -squared
            misfit += measuring.log_scale[mode, sensor]
            spread *= variance / system.sensor_covariance[mode, sensor, sensor]
            if spread > 1e100:
                misfit, spread = misfit + np.log(spread), 1.0
            if squared > measuring.gate_squared and (
                frames.seen[frame, sensor] or squared > ABSURD
            ):
                misfit += measuring.gate_squared + np.log(squared / measuring.gate_squared)
                continue
            misfit += squared
            if squared == 1e280:
                continue
        frames.precision[frame, edge, sensor] = precision
        frames.scaled_innovation[frame, edge, sensor] = innovation * precision
        scale(gain, precision, along)
        if vague:
            _close(measuring, frame, edge, sensor, own, variance)
        add_scaled(moved, innovation, gain)
        joseph(covariance, gain, normal, noise[sensor, sensor], along, measuring.projected)
        if vague:
            residue = frames.residue[frame, edge, sensor]
            add_outer(covariance, 1.0, residue, residue)
        if system.correlated:
            _condition_later_sensors(measuring, frame, edge, sensor)
    add(mean, mean, moved)
    measuring.misfit[edge], measuring.spread[edge] = misfit + untested, spread
    measuring.untested[edge] = untested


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
    frames.log_likelihood[frame] = np.log(total) - (best_fit - measuring.untested[heaviest]) / 2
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
            frames.wild_run[frame, sensor] = 0 if trusted else frames.wild_run[frame, sensor] + 1
    opens = frames.closings[frame, edge] > 0
    # A sensor may see nothing only because the guess that it is linearised at is singular.
    for sensor in range(measuring.system.sensors if measuring.edges.vague[edge] else 0):
        opens |= not (frames.seen[frame, sensor] or np.isnan(measuring.readings[sensor]))
    frames.opens[frame] = opens
    return wild, used
