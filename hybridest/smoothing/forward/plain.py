"""The update of measure.py in the usual case: a settled track, and fixed, separate noises.

One reading's update is a chain in which each operation waits for the last. So a few edges take
each reading in turn, and the processor overlaps them.
"""

import numpy as np

from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add, add_scaled, clear, dot, quadratic, scale
from hybridest.smoothing.forward.measure import ABSURD, Measuring, narrow, residual_of
from hybridest.smoothing.forward.misfit import bent

TOGETHER = 4


@inline
def is_plain(measuring: Measuring) -> bool:
    unusual = measuring.wary or measuring.guided or measuring.system.correlated
    for edge in range(measuring.edges.count):
        unusual |= measuring.edges.vague[edge]
    return measuring.plain != 0 and not unusual


@inline
def _predict_readings(measuring: Measuring, frame: int, edge: int) -> None:
    system, frames, predicted = measuring.system, measuring.frames, measuring.predicted
    call(
        system.sensors_at[measuring.edges.mode[edge]],
        frames.time[frame],
        frames.edge_mean[frame, edge],
        frames.inputs[frame],
        system.parameters,
        predicted,
        frames.normal[frame, edge],
    )
    for sensor in range(len(measuring.readings)):
        frames.precision[frame, edge, sensor], measuring.surprise[edge, sensor] = 0.0, np.nan
        measuring.residual[edge, sensor] = residual_of(
            system, sensor, measuring.readings[sensor], predicted[sensor]
        )
    clear(measuring.steps[edge])
    measuring.misfit[edge], measuring.spread[edge] = 0.0, 1.0
    measuring.untested[edge], measuring.opened[edge] = 0.0, 0


@inline
def _take_reading(measuring: Measuring, frame: int, edge: int, sensor: int) -> None:
    frames, mode, along = measuring.frames, measuring.edges.mode[edge], measuring.along
    covariance, normal = frames.edge_covariance[frame, edge], frames.normal[frame, edge, sensor]
    noise = measuring.system.sensor_covariance[mode, sensor, sensor]
    variance = max(quadratic(covariance, normal, along), 0.0) + noise
    innovation = measuring.residual[edge, sensor] - dot(normal, measuring.steps[edge])
    precision = 1 / variance
    squared = innovation * innovation * precision
    misfit = measuring.misfit[edge] + measuring.log_scale[mode, sensor]
    spread = measuring.spread[edge] * (variance / measuring.nominal[mode, sensor])
    if spread > 1e100:
        misfit, spread = misfit + np.log(spread), 1.0
    measuring.spread[edge] = spread
    if not squared <= min(measuring.gate_squared, 1e279):
        if not squared < 1e280:  # the sensor's formula is undefined here
            squared = innovation = 1e280
        if frames.seen[frame, sensor] or squared > ABSURD:
            measuring.surprise[edge, sensor] = np.copysign(squared, innovation)
            measuring.misfit[edge] = misfit + bent(squared, measuring.gate_squared)
            return
    measuring.surprise[edge, sensor] = np.copysign(squared, innovation)
    measuring.misfit[edge] = misfit + squared
    frames.precision[frame, edge, sensor] = precision
    frames.scaled_innovation[frame, edge, sensor] = innovation * precision
    gain = frames.gain[frame, edge, sensor]
    scale(gain, precision, along)
    add_scaled(measuring.steps[edge], innovation, gain)
    narrow(covariance, gain, normal, noise, variance, along, measuring.projected)


@kernel
def measure_plainly(measuring: Measuring, frame: int) -> None:
    """Every edge."""
    means = measuring.frames.edge_mean[frame]
    for first in range(0, measuring.edges.count, TOGETHER):
        last = min(first + TOGETHER, measuring.edges.count)
        for edge in range(first, last):
            _predict_readings(measuring, frame, edge)
        for sensor in range(len(measuring.readings)):
            for edge in range(first, first if np.isnan(measuring.readings[sensor]) else last):
                _take_reading(measuring, frame, edge, sensor)
        for edge in range(first, last):
            add(means[edge], means[edge], measuring.steps[edge])
