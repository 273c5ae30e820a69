"""A model file's noise levels, switching rates and prior, checked and laid out as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybridest.arrays import Array3, Flags, Matrix, Vector
from hybridest.documents import validate
from hybridest.errors import InputError, located, quote, require, unknown
from hybridest.model.declarations import Declarations, Key, Quantity, Scope, entry_at, shown
from hybridest.model.equations import Equations
from hybridest.model.formulas import positions_in
from hybridest.model.readings import Reading
from hybridest.model.schema import (
    Constraint,
    Initial,
    Input,
    Measurement,
    ModelFile,
    Numbers,
    Override,
    Part,
    Prior,
    Rows,
)

# Unless it says otherwise, a constraint on what inputs measure is this many times its std in the
# modes that do not have it.
DRIVEN_SPREAD = 30.0


@dataclass(frozen=True)
class Statistics:
    noise_rate: Array3  # by mode: covariance gained in a second
    noise_step: Array3  # by mode: covariance gained in one step of a map
    input_noise: Vector  # by input: its density, squared
    sensor_covariance: Array3  # by mode, over the rows; a formula's variance stands as 1
    sensors_are_correlated: bool
    # By mode and row: a constraint's variance where it does not hold is the first, plus the second
    # times its own.
    spread_variance: Matrix
    spread_ratio: Matrix
    switch_rate: float  # per second; zero when `switch_routes` is per sample
    switch_routes: Matrix  # from, to; zero on the diagonal
    jump_rate: float
    jump_variance: Vector
    # By mode of a part.
    part_noise: Matrix  # each state's variance gained in a second, beside the model's
    part_rate: Vector  # of leaving it
    part_routes: Matrix  # and the chance of each of its part's modes coming next
    part_prior: Vector

    mode_prior: Vector
    mode_is_given: bool
    state_is_given: Flags
    state_mean: Vector
    state_covariance: Matrix


def collect_statistics(file: ModelFile, equations: Equations) -> Statistics:
    declared, count, modes = equations.declared, equations.declared.states.size, len(file.modes)
    top, nothing = declared.scopes[0], np.zeros(count)
    shared = _by_state(declared, top, ("noise",), file.noise, nothing)
    always, part_noise, part_rate = _parts(file, equations)
    rate, step = np.zeros((2, modes, count, count))
    spread_variance, spread_ratio = np.zeros((2, modes, len(equations.rows)))
    sensors, columns = [], equations.measurements.size
    for number, (name, mode) in enumerate(file.modes.items()):
        own = _by_state(declared, top, ("modes", name, "noise"), mode.noise, shared)
        rate[number] = np.diag(own**2 + always)
        if mode.covariance is not None:
            with located(f"modes.{name}.covariance"):
                (step if equations.discrete else rate)[number] += _covariance(
                    mode.covariance, count
                )
        readings = [row.by_mode[number] for row in equations.rows]
        std, correlation = np.array([_std(file, one) for one in readings]), np.eye(len(readings))
        if mode.sensor_correlation is not None:
            with located(f"modes.{name}.sensor_correlation"):
                correlation[:columns, :columns] = _correlation(mode.sensor_correlation, columns)
                require(np.linalg.eigvalsh(correlation)[0] > 1e-12, "must be positive definite")
                require(
                    std.all() and all(one is None or one.std is None for one in readings),
                    "it needs every std to be a number above zero",
                )
        sensors.append(correlation * np.outer(std, std))
        for k, (row, one) in enumerate(zip(equations.rows, readings, strict=True)):
            if one and row.partial and not row.log_odds:
                spread_variance[number, k], spread_ratio[number, k] = _spread(file, equations, one)
    jumps = _by_state(
        declared, top, ("jumps", "std"), file.jumps.std if file.jumps else {}, nothing
    )
    with located("switching"):
        switch_rate, routes = _switching(file)
    return Statistics(
        rate,
        step,
        _input_noise(file, declared),
        np.array(sensors),
        any(mode.sensor_correlation for mode in file.modes.values()),
        spread_variance,
        spread_ratio,
        switch_rate,
        routes,
        1 / file.jumps.interval if file.jumps else 0.0,
        jumps**2,
        part_noise,
        part_rate,
        _part_routes(declared),
        *_prior(declared),
    )


def _element(numbers: Numbers, k: int) -> float:
    return numbers[k] if isinstance(numbers, list) else numbers


def _std(file: ModelFile, reading: Reading | None) -> float:
    table = reading and entry_at(file, reading.place)
    std = table.std if isinstance(table, Measurement | Override | Constraint) else None
    if reading is None or std is None or isinstance(std, str):
        return 1.0
    return _element(std, reading.element) * reading.factor


def _spread(file: ModelFile, equations: Equations, reading: Reading) -> tuple[float, float]:
    table, graph = entry_at(file, reading.place), equations.graph
    assert isinstance(table, Constraint)
    if table.spread is not None:
        return _element(table.spread, reading.element) ** 2, 0.0
    states, inputs = (positions_in(graph, [reading.value], array) for array in ("state", "input"))
    driven = bool(inputs or states & equations.driven)
    require(
        _std(file, reading) or not driven,
        f"{shown(reading.place)}: with a std of zero, give its spread in the other modes",
    )
    return 0.0, DRIVEN_SPREAD**2 if driven else 1.0


def _input_noise(file: ModelFile, declared: Declarations) -> Vector:
    noise = np.zeros(declared.inputs.size)
    for one in declared.inputs.values():
        if isinstance(entry := entry_at(file, one.place), Input):
            with located(shown((*one.place, "noise"))):
                noise[one.span] = one.spread(entry.noise) ** 2
    return noise


def _parts(file: ModelFile, equations: Equations) -> tuple[Vector, Matrix, Vector]:
    """The noise that no mode of a part changes; then by mode, the rest of it and the rate."""
    declared, count = equations.declared, equations.declared.states.size
    always, noise, rates = np.zeros(count), [], []
    for scope, part in zip(declared.scopes[1:], equations.parts, strict=True):
        table = entry_at(file, scope.place)
        assert isinstance(table, Part)
        shared = _by_state(declared, scope, (*scope.place, "noise"), table.noise, np.zeros(count))
        switched = np.isin(np.arange(count), list(part.noisy))
        always += shared**2 * ~switched
        for name, mode in zip(table.modes, map(table.whole_mode, table.modes), strict=True):
            place = (*scope.place, "modes", name, "noise")
            noise.append(_by_state(declared, scope, place, mode.noise, shared) ** 2 * switched)
            rates.append(1 / (mode.dwell or table.dwell or np.inf))
        require(
            any(rates[-len(part.modes) :]) or part.transitions or len(part.modes) == 1,
            f"{shown(scope.place)}: it could never switch. Give it a dwell, or transitions.",
        )
    return always, np.reshape(noise, (-1, count)), np.array(rates)


def _part_routes(declared: Declarations) -> Matrix:
    most, routes = max((len(scope.table.modes) for scope in declared.scopes[1:]), default=0), []
    for scope in declared.scopes[1:]:
        assert isinstance(scope.table, Part)
        names = list(scope.table.modes)
        for name, mode in zip(names, map(scope.table.whole_mode, names), strict=True):
            others = [other for other in names if other != name]
            weights = dict.fromkeys(others, 1.0) if mode.leads_to is None else mode.leads_to
            if "leads_to" not in scope.table.modes[name].model_fields_set and mode.variant_of:
                weights = {mode.variant_of if k == name else k: w for k, w in weights.items()}
            with located(shown((*scope.place, "modes", name, "leads_to"))):
                for other in weights.keys() - others:
                    raise unknown("other mode", other, others)
                require(any(weights.values()) or not others, "it leads nowhere")
            row = np.array([weights.get(other, 0.0) for other in names])
            routes.append(np.pad(row / (row.sum() or 1), (0, most - len(row))))
    return np.reshape(routes, (len(routes), most))


def _by_state(
    declared: Declarations,
    scope: Scope,
    place: Key,
    levels: Mapping[str, Numbers],
    otherwise: Vector,
) -> Vector:
    found = otherwise.copy()
    with located(shown(place)):
        states = {name: declared.states.find(name, scope.aliases) for name in levels}
    for name in sorted(levels, key=lambda name: -states[name].size):  # an element's own wins
        with located(shown((*place, name))):
            found[states[name].span] = states[name].spread(levels[name])
    return found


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


def _mode_prior(place: str, initial: Initial, names: Sequence[str]) -> Vector:
    chances = {initial.mode: 1.0} if initial.mode is not None else initial.probabilities
    for name in chances or ():
        if name not in names:
            raise InputError(f"{place}: {unknown('mode', name, names)}")
    weights = np.array([chances.get(name, 0.0) if chances else 1.0 for name in names])
    require(weights.sum() > 0, f"{place}.probabilities: they are all zero")
    return weights / weights.sum()


def as_rodrigues(quaternion: Sequence[float]) -> Vector:
    """The three numbers that a rotation is kept as."""
    length = np.linalg.norm(quaternion)
    require(0.99 < length < 1.01, f"a rotation's w, x, y, z must have length 1, not {length:.3g}")
    w, *axis = np.array(quaternion) * np.copysign(1 / length, quaternion[0])
    return np.array(axis) / (1 + w)


def _mean(declared: Declarations, state: Quantity, mean: Numbers | str) -> Vector:
    if isinstance(mean, str):  # see starts.py
        return np.zeros(state.size).clip(declared.low[state.span], declared.high[state.span])
    if state.kind == "rotation":
        require(np.shape(mean) == (4,), f"{quote(state.name)} is a rotation: give w, x, y, z")
        return as_rodrigues(np.array(mean).tolist())
    values = state.spread(mean)
    inside = (declared.low[state.span] <= values) & (values <= declared.high[state.span])
    require(inside.all(), f"it is outside the bounds of {quote(state.name)}")
    return values


def _prior(declared: Declarations) -> tuple[Vector, Vector, bool, Flags, Vector, Matrix]:
    bounded = np.isfinite(declared.low) & np.isfinite(declared.high)
    mean = (np.where(bounded, declared.low, 0) + np.where(bounded, declared.high, 0)) / 2
    mean, std, given = mean.clip(declared.low, declared.high), 0 * mean, np.zeros(len(mean), bool)
    states, initials, chances = declared.states.with_elements(), [], []
    for scope in declared.scopes:
        place, settings, priors = shown((*scope.place, "initial")), {}, []
        for key, value in scope.table.initial.items():
            state = states.get(scope.aliases.get(key, key))
            if state and (isinstance(value, dict) or key not in Initial.model_fields):
                priors.append((state, validate(Prior, value, f"{place}.{key}"), f"{place}.{key}"))
            elif key in Initial.model_fields:
                settings[key] = value
            else:
                choices = [*(k for k in scope.aliases if scope.aliases[k] in states), *states]
                raise InputError(
                    f"{place}: {unknown('state', key, [*choices, *Initial.model_fields])}"
                )
        for state, prior, own in sorted(priors, key=lambda one: -one[0].size):
            with located(f"{own}.mean"):
                mean[state.span], given[state.span] = _mean(declared, state, prior.mean), True
            with located(f"{own}.std"):
                std[state.span] = state.spread(prior.std)
        initials.append(validate(Initial, settings, place))
        require(
            not (initials[0].correlation and any(isinstance(k[1].mean, str) for k in priors)),
            f"{place}: a mean that is a formula does not go with a correlation",
        )
        require(
            not (scope.name and initials[-1].correlation),
            f"{place}.correlation: give it under [initial], for all the states",
        )
        chances.append(_mode_prior(place, initials[-1], list(scope.table.modes)))
    with located("initial.correlation"):
        covariance = _correlation(initials[0].correlation, len(std)) * np.outer(std, std)
    mode_is_given = initials[0].mode is not None or bool(initials[0].probabilities)
    return np.concatenate([[], *chances[1:]]), chances[0], mode_is_given, given, mean, covariance
