"""The rows of a model as kernels see them: see model/readings.py."""

import numpy as np

from hybridest.arrays import Array3, Flags, IntMatrix, Ints, Matrix, Vector, ints
from hybridest.dynamics.slopes import jacobian
from hybridest.dynamics.space import angle_ratio, hamilton
from hybridest.dynamics.structure import states_in
from hybridest.formula.machine_code import Routine
from hybridest.model.equations import Equations
from hybridest.model.readings import CONSTRAINT
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import inline, kernel
from hybridest.native.record import Record

# What a row is in a mode.
ABSENT, FIXED_STD, STATED_STD = range(3)
# Keeps an exact reading's arithmetic finite.
LEAST_VARIANCE = 1e-120


class Sensing(Record):
    plain: int  # every row is a sensor with a fixed std above zero, and none is a quaternion
    starts: Ints  # the first column of each whole sensor, and then the end of the last
    backed: Flags  # by whole sensor: what it reads is predicted from measured inputs
    sensor: Ints  # by row
    part: Ints
    part_modes: Ints
    partial: Flags
    log_odds: Flags
    quaternions: Ints  # the first row of each
    form: IntMatrix  # by mode and row
    spread_variance: Matrix
    spread_ratio: Matrix

    # By sensor that has a delay.
    delay: Vector
    lateness_slot: Ints
    delayed: IntMatrix  # by column of a sample: whether it is moved back


def new_sensing(equations: Equations, statistics: Statistics) -> Sensing:
    rows, sensors = equations.rows, equations.measurements.size
    exact = np.diagonal(statistics.sensor_covariance, axis1=1, axis2=2) == 0
    forms = [
        [
            ABSENT if one is None else FIXED_STD if one.std is None else STATED_STD
            for one in row.by_mode
        ]
        for row in rows
    ]
    form = np.where(exact, STATED_STD, np.transpose(forms))
    delayed = ints(len(equations.delays), 1 + sensors + equations.declared.inputs.size)
    for moved, delay in zip(delayed, equations.delays, strict=True):
        moved[[1 + k for k in delay.sensors] + [1 + sensors + k for k in delay.inputs]] = 1
    quaternions = np.flatnonzero([row.quaternion for row in rows])
    spans = [one.span for one in equations.measurements.values()]
    read = [[value for k in span for value in rows[k].values] for span in spans]
    return Sensing(
        starts=np.array([*(span.start for span in spans), sensors]),
        backed=np.array(
            [bool(states_in(equations.graph, one) & equations.driven) for one in read], bool
        ),
        plain=len(rows) == sensors and (form == FIXED_STD).all() and not len(quaternions),
        sensor=np.array([row.sensor for row in rows]),
        part=np.array([row.part for row in rows]),
        part_modes=np.array([row.part_modes for row in rows]),
        partial=np.array([row.partial for row in rows]),
        log_odds=np.array([row.log_odds for row in rows]),
        quaternions=quaternions,
        form=form,
        spread_variance=statistics.spread_variance.copy(),
        spread_ratio=statistics.spread_ratio.copy(),
        delay=np.array([delay.seconds for delay in equations.delays]),
        lateness_slot=np.array([delay.lateness.position for delay in equations.delays]),
        delayed=delayed,
    )


def sensor_routines(equations: Equations, sensing: Sensing, size: int) -> list[Routine]:
    """By mode: each row's value, and then, unless the sensing is plain, its stated std."""
    graph, routines = equations.graph, []
    for mode, values in enumerate(equations.sensors):
        readings = [row.by_mode[mode] for row in equations.rows if not sensing.plain]
        stds = [graph.zero if one is None or one.std is None else one.std for one in readings]
        routines.append(Routine(values + stds, jacobian(graph, values, size)))
    return routines


@inline
def _offer_turn(offered: Vector, predicted: Vector, normals: Matrix) -> None:
    """A quaternion has three errors, not four. Its x, y and z become half the turn from the
    prediction to the reading, and its w is not used."""
    back = predicted[0], -predicted[1], -predicted[2], -predicted[3]
    error = hamilton((offered[0], offered[1], offered[2], offered[3]), back)
    length = np.sqrt(error[0] ** 2 + error[1] ** 2 + error[2] ** 2 + error[3] ** 2)
    # Loggers write zeros for a pose that they have lost.
    ratio = angle_ratio(error) / 2 if length > 0 else np.nan
    for k in range(4):
        offered[k], predicted[k] = ratio * error[k] if k else np.nan, 0.0
    for state in range(normals.shape[1]):
        slope = hamilton(
            (normals[0, state], normals[1, state], normals[2, state], normals[3, state]), back
        )
        for k in range(4):
            normals[k, state] = slope[k]


@kernel
def offer_readings(
    sensing: Sensing,
    covariances: Array3,
    mode: int,
    readings: Vector,
    predicted: Vector,
    normals: Matrix,
    offered: Vector,
) -> None:
    """After the mode's routine has run: sets the stated variances, and gives each row's reading, or
    NaN if it is not to be used."""
    rows = len(offered)
    for row in range(rows):
        offered[row] = readings[row] if sensing.form[mode, row] != ABSENT else np.nan
        if sensing.form[mode, row] == STATED_STD:
            std = predicted[rows + row]
            usable = 0 <= std < 1e100
            covariances[mode, row, row] = max(std * std, LEAST_VARIANCE) if usable else 1.0
            offered[row] = offered[row] if usable else np.nan
    for first in sensing.quaternions:
        _offer_turn(offered[first:], predicted[first:], normals[first:])


@kernel
def fill_further_rows(sensing: Sensing, sensors: int, readings: Vector, constrained: bool) -> None:
    for row in range(sensors, len(readings)):
        if sensing.sensor[row] != CONSTRAINT:
            readings[row] = readings[sensing.sensor[row]]
        else:
            readings[row] = 0.0 if constrained else np.nan
