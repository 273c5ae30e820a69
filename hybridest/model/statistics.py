"""A model file's noise levels, switching rates and prior, checked and laid out as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybridest.arrays import Array3, Flags, Matrix, Vector
from hybridest.documents import validate
from hybridest.errors import InputError, located, require, unknown
from hybridest.model.schema import Initial, ModelFile, Prior, Rows


@dataclass(frozen=True)
class Statistics:
    noise_rate: Array3  # by mode: covariance gained in a second
    noise_step: Array3  # by mode: covariance gained in one step of a map
    sensor_covariance: Array3  # by mode
    sensors_are_correlated: bool
    switch_rate: float  # per second; zero when `switch_routes` is per sample
    switch_routes: Matrix  # from, to; zero on the diagonal
    jump_rate: float
    jump_variance: Vector
    mode_prior: Vector
    mode_is_given: bool
    state_is_given: Flags
    state_mean: Vector
    state_covariance: Matrix


def collect_statistics(file: ModelFile, discrete: bool) -> Statistics:
    count, modes = len(file.states), len(file.modes)
    shared = _by_name("noise", "state", file.noise, file.states)
    rate, step = np.zeros((2, modes, count, count))
    sensors = []
    for number, (name, mode) in enumerate(file.modes.items()):
        own = _by_name(f"modes.{name}.noise", "state", mode.noise, file.states)
        rate[number] = np.diag(np.where([s in mode.noise for s in file.states], own, shared) ** 2)
        if mode.covariance is not None:
            with located(f"modes.{name}.covariance"):
                (step if discrete else rate)[number] += _covariance(mode.covariance, count)
        std = np.array([one.std for one in (file.measurements | mode.measurements).values()])
        with located(f"modes.{name}.sensor_correlation"):
            correlation = _correlation(mode.sensor_correlation, len(std))
            require(np.linalg.eigvalsh(correlation)[0] > 1e-12, "must be positive definite")
        sensors.append(correlation * np.outer(std, std))
    jumps = _by_name("jumps.std", "state", file.jumps.std if file.jumps else {}, file.states)
    with located("switching"):
        switch_rate, routes = _switching(file)
    return Statistics(
        rate,
        step,
        np.array(sensors),
        any(mode.sensor_correlation for mode in file.modes.values()),
        switch_rate,
        routes,
        1 / file.jumps.interval if file.jumps else 0.0,
        jumps**2,
        *_prior(file),
    )


def _by_name(place: str, kind: str, values: Mapping[str, float], names: Sequence[str]) -> Vector:
    for name in values:
        if name not in names:
            raise InputError(f"{place}: {unknown(kind, name, names)}")
    return np.array([values.get(name, 0.0) for name in names])


def _square(rows: Rows, size: int) -> Matrix:
    require(
        len(rows) == size and all(len(row) == size for row in rows),
        f"must have {size} rows of {size} numbers",
    )
    return np.array(rows, float)


def _covariance(rows: Rows, size: int) -> Matrix:
    matrix = _square(rows, size)
    slack = 1e-9 * np.abs(matrix).max()
    require(np.abs(matrix - matrix.T).max() <= slack, "must be symmetric")
    require(np.linalg.eigvalsh(matrix)[0] >= -slack, "must be positive semidefinite")
    return (matrix + matrix.T) / 2


def _correlation(rows: Rows | None, size: int) -> Matrix:
    matrix = np.eye(size) if rows is None else _covariance(rows, size)
    require(np.allclose(np.diag(matrix), 1), "must have ones on its diagonal")
    return matrix


def _switching(file: ModelFile) -> tuple[float, Matrix]:
    modes, switching = len(file.modes), file.switching
    if switching is None:
        return 0.0, np.zeros((modes, modes))
    require((switching.dwell is None) != (switching.matrix is None), 'give "dwell" or "matrix"')
    if switching.dwell is not None:
        return 1 / switching.dwell, (1 - np.eye(modes)) / max(modes - 1, 1)
    with located("matrix"):
        matrix = _square(switching.matrix or [], modes)
        require(
            matrix.min() >= 0 and np.allclose(matrix.sum(1), 1),
            "each row must be probabilities that sum to 1",
        )
    return 0.0, matrix * (1 - np.eye(modes))


def _prior(file: ModelFile) -> tuple[Vector, bool, Flags, Vector, Matrix]:
    priors, settings = {}, {}
    for key, value in file.initial.items():
        if key in file.states and (isinstance(value, dict) or key not in Initial.model_fields):
            priors[key] = validate(Prior, value, f"initial.{key}")
        elif key in Initial.model_fields:
            settings[key] = value
        else:
            choices = [*file.states, *Initial.model_fields]
            raise InputError(f"initial: {unknown('state', key, choices)}")
    initial = validate(Initial, settings, "initial")
    chances = {initial.mode: 1.0} if initial.mode is not None else initial.probabilities
    modes = _by_name("initial", "mode", chances or dict.fromkeys(file.modes, 1.0), list(file.modes))
    require(modes.sum() > 0, "initial.probabilities: they are all zero")
    mean = np.array([priors[name].mean if name in priors else 0.0 for name in file.states])
    std = np.array([priors[name].std if name in priors else 0.0 for name in file.states])
    with located("initial.correlation"):
        covariance = _correlation(initial.correlation, len(std)) * np.outer(std, std)
    given = np.array([name in priors for name in file.states])
    return modes / modes.sum(), bool(chances), given, mean, covariance
