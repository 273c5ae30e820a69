"""The update of measure.py in the usual case: a settled track, and fixed, separate noises.

One reading's update is a chain in which each operation waits for the last. So many edges take each
stage of it in turn, and the numbers of four edges are worked on at once.
"""

from typing import Any

import numpy as np

from hybridest.arrays import Ints, Matrix
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_scaled,
    clear,
    dot,
    lane_products,
    mix_rows,
    quadratic,
    scale,
    tile_columns,
)
from hybridest.native.quads import (
    gather,
    greater,
    lesser,
    load,
    magnitude,
    nonzero_lanes,
    pointer,
    quad_of,
    shifted,
    splat,
    store,
)
from hybridest.smoothing.forward.measure import narrow, residual_of
from hybridest.smoothing.forward.measuring import Measuring
from hybridest.smoothing.forward.misfit import UNDEFINED, bent

# The states of the edges that take a reading together. More would not stay in the cache.
TOGETHER = 128
WIDEST_SPREAD = 1e100
# Places in the tile of four edges: the terms of two sums for each; then a quad for each result.
VARIANCE_TERMS, STEP_TERMS, VARIANCE, PRECISION, INNOVATION, SURPRISE = 0, 16, 32, 36, 40, 44


@inline
def is_plain(measuring: Measuring) -> bool:
    unusual = (
        measuring.wary | measuring.discounting | measuring.guided | measuring.system.correlated
    )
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
def _apply(
    measuring: Measuring,
    frame: int,
    edge: int,
    sensor: int,
    variance: float,
    precision: float,
    innovation: float,
) -> None:
    frames, along = measuring.frames, measuring.alongs[edge]
    covariance, normal = frames.edge_covariance[frame, edge], frames.normal[frame, edge, sensor]
    gain = frames.gain[frame, edge, sensor]
    noise = measuring.nominal[measuring.edges.mode[edge], sensor]
    frames.precision[frame, edge, sensor], measuring.variance[edge, sensor] = precision, variance
    frames.scaled_innovation[frame, edge, sensor] = innovation * precision
    scale(gain, precision, along)
    add_scaled(measuring.steps[edge], innovation, gain)
    narrow(covariance, gain, normal, noise, variance, along, measuring.projected)


@inline
def _take_reading(measuring: Measuring, frame: int, edge: int, sensor: int) -> None:
    frames, mode, along = measuring.frames, measuring.edges.mode[edge], measuring.alongs[edge]
    covariance, normal = frames.edge_covariance[frame, edge], frames.normal[frame, edge, sensor]
    noise = measuring.nominal[mode, sensor]
    variance = max(quadratic(covariance, normal, along), 0.0) + noise
    innovation = measuring.residual[edge, sensor] - dot(normal, measuring.steps[edge])
    precision = 1 / variance
    squared = innovation * innovation * precision
    misfit = measuring.misfit[edge] + measuring.log_scale[mode, sensor]
    spread = measuring.spread[edge] * (variance / noise)
    if spread > WIDEST_SPREAD:
        misfit, spread = misfit + np.log(spread), 1.0
    measuring.spread[edge] = spread
    if not squared <= min(measuring.gate_squared, UNDEFINED / 10):
        if not squared < UNDEFINED:
            squared = innovation = UNDEFINED
        measuring.variance[edge, sensor] = variance
        if frames.seen[frame, sensor] or squared > measuring.absurd[sensor]:
            measuring.surprise[edge, sensor] = np.copysign(squared, innovation)
            measuring.misfit[edge] = misfit + bent(squared, measuring.gate_squared)
            return
    measuring.surprise[edge, sensor] = np.copysign(squared, innovation)
    measuring.misfit[edge] = misfit + squared
    _apply(measuring, frame, edge, sensor, variance, precision, innovation)


@inline
def _tile_of(measuring: Measuring, edge: int) -> Any:
    return shifted(pointer(measuring.tiles), 12 * (edge & -4))


@inline
def _gather_terms(measuring: Measuring, frame: int, edge: int, sensor: int) -> None:
    normal, along = measuring.frames.normal[frame, edge, sensor], measuring.alongs[edge]
    mix_rows(along, normal, measuring.frames.edge_covariance[frame, edge])
    tile, steps = _tile_of(measuring, edge), pointer(measuring.steps[edge])
    at, size = 4 * (edge & 3), len(along)
    store(tile, VARIANCE_TERMS + at, lane_products(pointer(along), pointer(normal), size))
    store(tile, STEP_TERMS + at, lane_products(pointer(normal), steps, size))


@inline
def _sums(tile: Any, at: int) -> Any:
    terms = tile_columns(tile, at, 4)
    return (terms[0] + terms[2]) + (terms[1] + terms[3])


@inline
def _by_mode(table: Matrix, modes: Ints, first: int, sensor: int) -> Any:
    a, b, c, d = modes[first], modes[first + 1], modes[first + 2], modes[first + 3]
    return quad_of(table[a, sensor], table[b, sensor], table[c, sensor], table[d, sensor])


@inline
def _weigh_four(measuring: Measuring, first: int, sensor: int) -> bool:
    """As the first half of `_take_reading`. False, with nothing done, unless all four are usual."""
    tile, modes = _tile_of(measuring, first), measuring.edges.mode
    rows = measuring.residual.shape[1]
    noise = _by_mode(measuring.nominal, modes, first, sensor)
    variance = greater(splat(0.0), _sums(tile, VARIANCE_TERMS)) + noise
    residual = gather(pointer(measuring.residual), first * rows + sensor, rows)
    innovation, precision = residual - _sums(tile, STEP_TERMS), splat(1.0) / variance
    squared = innovation * innovation * precision
    spread = load(pointer(measuring.spread), first) * (variance / noise)
    wildness = squared - lesser(squared, splat(min(measuring.gate_squared, UNDEFINED / 10)))
    if nonzero_lanes(wildness + (spread - lesser(spread, splat(WIDEST_SPREAD)))):
        return False
    misfit = load(pointer(measuring.misfit), first) + _by_mode(
        measuring.log_scale, modes, first, sensor
    )
    store(pointer(measuring.misfit), first, misfit + squared)
    store(pointer(measuring.spread), first, spread)
    store(tile, VARIANCE, variance)
    store(tile, PRECISION, precision)
    store(tile, INNOVATION, innovation)
    store(tile, SURPRISE, innovation * magnitude(innovation) * precision)
    return True


@inline
def _share_reading(measuring: Measuring, frame: int, first: int, last: int, sensor: int) -> None:
    whole, weighed = last & -4, 0
    for edge in range(first, whole):
        _gather_terms(measuring, frame, edge, sensor)
    for edge in range(first, whole, 4):
        weighed |= 15 * _weigh_four(measuring, edge, sensor) << edge - first
    for edge in range(first, last):
        if weighed >> edge - first & 1:
            tile, k = _tile_of(measuring, edge), edge & 3
            measuring.surprise[edge, sensor] = tile[SURPRISE + k]
            _apply(
                measuring,
                frame,
                edge,
                sensor,
                tile[VARIANCE + k],
                tile[PRECISION + k],
                tile[INNOVATION + k],
            )
        else:
            _take_reading(measuring, frame, edge, sensor)


@kernel
def measure_plainly(measuring: Measuring, frame: int) -> None:
    """Every edge."""
    means = measuring.frames.edge_mean[frame]
    together = max(TOGETHER // means.shape[1] & -4, 4)
    for first in range(0, measuring.edges.count, together):
        last = min(first + together, measuring.edges.count)
        for edge in range(first, last):
            _predict_readings(measuring, frame, edge)
        for sensor in range(len(measuring.readings)):
            if not np.isnan(measuring.readings[sensor]):
                _share_reading(measuring, frame, first, last, sensor)
        for edge in range(first, last):
            add(means[edge], means[edge], measuring.steps[edge])
