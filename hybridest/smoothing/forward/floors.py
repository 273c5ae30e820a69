"""The least noise that a row can be given, however exact it is said to be."""

import numpy as np

from hybridest.arrays import Matrix, StateVector, StateVectors, Vector
from hybridest.dynamics.sensing import STATED_STD
from hybridest.dynamics.space import shift
from hybridest.dynamics.system import System
from hybridest.formula.machine_code import call
from hybridest.model.readings import CONSTRAINT
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import copy, dot
from hybridest.native.quads import lowest_bit
from hybridest.native.record import Record
from hybridest.native.wide import nonzeros, sparse_quadratic

# A curved row that cuts a variance this many times over would show the error of its tangent.
TIGHT = 1e3


class Floors(Record):
    system: System
    noise: Vector  # by row: its variance, or its floor
    bend: Vector  # by row; negative if it is not to be found
    centre: Vector
    values: Vector
    normals: StateVectors
    point: StateVector
    along: StateVector


@inline
def variance_terms(covariance: Matrix, normal: Vector) -> float:
    """The size of what a reading's variance is summed from."""
    terms, used = 0.0, nonzeros(normal)
    while used:
        k, used = lowest_bit(used), used & (used - 1)
        terms += normal[k] ** 2 * abs(covariance[k, k])
    return terms


@kernel
def rounding_variance(covariance: Matrix, normal: Vector, mean: Vector, reading: float) -> float:
    size, used = abs(reading), nonzeros(normal)
    while used:
        k, used = lowest_bit(used), used & (used - 1)
        size += abs(normal[k] * mean[k])
    return 1e-13 * variance_terms(covariance, normal) + (1e-13 * size) ** 2


@kernel
def _find_bends(
    floors: Floors, address: int, t: float, inputs: Vector, mean: Vector, covariance: Matrix
) -> None:
    """How far each row leaves its tangent within one deviation, at worst, and squared."""
    system, parameters = floors.system, floors.system.parameters
    call(address, t, mean, inputs, parameters, floors.centre, floors.normals)
    for k in range(system.states):
        if not covariance[k, k] > 0:
            continue
        factor = 1 / np.sqrt(covariance[k, k])
        copy(floors.point, mean)
        shift(system.space, floors.point, factor, covariance[k])
        call(address, t, floors.point, inputs, parameters, floors.values, floors.normals)
        for row in range(system.rows):
            # The tangent at the far end misses the centre by as much as the other way round.
            miss = (
                floors.values[row]
                - factor * dot(floors.normals[row], covariance[k])
                - floors.centre[row]
            )
            if floors.bend[row] >= 0 and np.isfinite(miss):
                floors.bend[row] = max(floors.bend[row], miss * miss)


@kernel
def find_floors(
    floors: Floors,
    mode: int,
    t: float,
    inputs: Vector,
    mean: Vector,
    covariance: Matrix,
    readings: Vector,
    normals: Matrix,
) -> None:
    system, any_tight = floors.system, False
    for row in range(system.rows):
        floors.noise[row], floors.bend[row] = system.sensor_covariance[mode, row, row], -1.0
        stated = system.sensing.form[mode, row] == STATED_STD
        if np.isnan(readings[row]) or not (stated or system.sensing.sensor[row] == CONSTRAINT):
            continue
        floors.noise[row] = max(
            floors.noise[row], rounding_variance(covariance, normals[row], mean, readings[row])
        )
        curved = system.sensor_is_curved[row] and not system.angle[row]
        if (
            curved
            and sparse_quadratic(covariance, normals[row], floors.along) > TIGHT * floors.noise[row]
        ):
            floors.bend[row], any_tight = 0.0, True
    if any_tight:
        _find_bends(floors, system.sensors_at[mode], t, inputs, mean, covariance)
        for row in range(system.rows):
            floors.noise[row] += 2 * max(floors.bend[row], 0.0)
