"""Between the columns that users name and the numbers that a state is kept as."""

import math
from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.errors import InputError, located, quote, require
from hybridest.formula.evaluate import evaluate_graph
from hybridest.model.declarations import Quantity, Section
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.model.statistics import as_rodrigues
from hybridest.times import one_number

Given = Mapping[str, object] | None


def numbers_by_column(section: Section, values: Given, broadcast: bool = False) -> dict[str, float]:
    """A vector may be a list under its own name; with `broadcast`, one number for all of it."""
    require(values is None or hasattr(values, "items"), "it must map names to numbers")
    found: dict[str, object] = {}
    for name, value in () if values is None else values.items():
        if name in section.columns or (broadcast and name in section.coordinates):
            found[name] = value
        elif broadcast:
            one = section.find(name)
            each = [value] * one.size if isinstance(value, Real) else value
            whole = one._replace(kind="vector").by_column(each)
            found |= zip(one.coordinates, whole.values(), strict=True)
        else:
            found |= section.find(name).by_column(value)
    return {name: math.fsum(one_number(name, value)) for name, value in found.items()}


def check_each(numbers: Mapping[str, float], allowed: Callable[[float], bool], rule: str) -> None:
    for name, number in numbers.items():
        if not allowed(number):
            raise InputError(f"{name} must be {rule}, not {quote(number)}")


def _rotation(
    state: Quantity, numbers: Mapping[str, float], present: Callable[[], Mapping[str, float]]
) -> list[float]:
    quaternion, angles = state.columns[:4], state.columns[4:]
    if not numbers.keys().isdisjoint(quaternion):
        require(numbers.keys() >= {*quaternion}, f"give all of {', '.join(quaternion)}")
        return as_rodrigues([numbers[name] for name in quaternion]).tolist()
    from scipy.spatial.transform import Rotation

    known = numbers if numbers.keys() >= {*angles} else {**present(), **numbers}
    return Rotation.from_euler("xyz", [known[name] for name in angles]).as_mrp().tolist()


def state_numbers(
    model: Model, values: Given, present: Callable[[], Mapping[str, float]]
) -> dict[int, float]:
    """By position. A rotation with only some angles given keeps the `present` others."""
    declared, found = equations_of(model).declared, dict[int, float]()
    numbers = numbers_by_column(declared.states, values)
    check_each(numbers, math.isfinite, "finite")
    for state in declared.states.values():
        if state.kind != "rotation":
            found |= {
                k: numbers[name]
                for k, name in zip(state.span, state.columns, strict=True)
                if name in numbers
            }
        elif not numbers.keys().isdisjoint(state.columns):
            with located(state.name):
                found |= zip(state.span, _rotation(state, numbers, present), strict=True)
    for k, number in found.items():
        name = declared.states.coordinates[k]
        require(
            declared.low[k] <= number <= declared.high[k],
            f"{name} = {number:g} is out of its bounds",
        )
    return found


def std_numbers(model: Model, values: Given) -> dict[int, float]:
    states = equations_of(model).declared.states
    numbers = numbers_by_column(states, values, broadcast=True)
    check_each(numbers, lambda std: std >= 0, "zero or more")
    for name in numbers.keys() - states.coordinates:
        raise InputError(
            f"{name}: a rotation's std is in radians about the world's axes. Give it under the "
            "rotation's own name, as one number or as three."
        )
    return {states.coordinates.index(name): std for name, std in numbers.items()}


def prior_columns(model: Model, mean: Vector) -> dict[str, float]:
    """The angles of each rotation in a point."""
    from scipy.spatial.transform import Rotation

    found: dict[str, float] = {}
    for state in equations_of(model).declared.states.values():
        if state.kind == "rotation":
            angles = Rotation.from_mrp(mean[state.span]).as_euler("xyz")
            found |= zip(state.readable, angles.tolist(), strict=True)
    return found


def given_start(model: Model, values: Given) -> Vector:
    """The means of [initial], but for what is given."""
    start = statistics_of(model).state_mean.copy()
    given = state_numbers(model, values, lambda: prior_columns(model, start))
    start[list(given)] = list(given.values())
    return start


def derive_start(model: Model, start: Vector, values: Given, inputs: Vector) -> None:
    """Works out the means that are formulas, but for the states that are given."""
    equations = equations_of(model)
    given = state_numbers(model, values, lambda: prior_columns(model, start))
    arrays = {"state": start, "input": inputs, "parameter": np.array([*model.parameters.values()])}
    for states, means in equations.starts:
        known = {
            symbol: np.asarray(
                arrays[symbol.array][symbol.position] if symbol.array in arrays else 0.0
            )
            for symbol in equations.graph.symbols(means)
        }
        free = [k for k in states if k not in given]
        start[free] = evaluate_graph(equations.graph, [means[k] for k in free], known)


def points_of(model: Model, columns: Matrix) -> Matrix:
    """From rows of the states' columns."""
    points, at = [], 0
    for state in equations_of(model).declared.states.values():
        own, at = columns[:, at : at + len(state.columns)], at + len(state.columns)
        # A published quaternion's w is never negative.
        points.append(own[:, 1:4] / (1 + own[:, :1]) if state.kind == "rotation" else own)
    return np.hstack(points)
