"""Model-file keys for linear systems that are given as matrices."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Array3, Matrix, Vector
from hybridest.errors import InputError, require

Names = Sequence[str] | None


class Matrices(NamedTuple):
    dynamics: ArrayLike | Mapping[str, ArrayLike]
    observation: ArrayLike
    process_noise: ArrayLike
    sensor_noise: ArrayLike
    control: ArrayLike | None
    offset: ArrayLike | None


def linear_formula(coefficients: Vector, names: Sequence[str], constant: float = 0.0) -> str:
    terms = [
        name if value == 1 else f"{float(value)!r}*{name}"
        for value, name in zip(coefficients, names, strict=True)
        if value
    ]
    terms += [repr(float(constant))] if constant or not terms else []
    return " + ".join(terms).replace("+ -", "- ")


def names_for(kind: str, given: Names, prefix: str, count: int) -> list[str]:
    names = [f"{prefix}{k}" for k in range(count)] if given is None else list(given)
    require(len(set(names)) == len(names) == count, f"{kind}: needs {count} different names")
    return names


def _stack(name: str, value: ArrayLike, modes: int, *shape: int) -> Array3:
    array = np.array(value, float, ndmin=len(shape))
    require(np.isfinite(array).all(), f"{name}: has entries that are not finite")
    if array.shape not in (shape, (modes, *shape)):
        raise InputError(f"{name}: its shape is {array.shape}, not {shape} or {(modes, *shape)}")
    return np.broadcast_to(array, (modes, *shape))


def split_covariance(covariance: Matrix) -> tuple[list[float], list[list[float]] | None]:
    """Standard deviations, and the correlation if there is any."""
    std = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(std > 0, std, 1)
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    return std.tolist(), None if (correlation == np.eye(len(std))).all() else correlation.tolist()


def matrix_keys(
    given: Matrices, discrete: bool, states: Names, measurements: Names, inputs: Names
) -> dict[str, Any]:
    named = given.dynamics if isinstance(given.dynamics, Mapping) else None
    a = np.array(list(named.values()) if named else given.dynamics, float, ndmin=3)
    modes, count = len(a), a.shape[-1]
    sensors = np.array(given.observation, ndmin=2).shape[-2]
    control = np.zeros((count, 0)) if given.control is None else np.array(given.control, ndmin=2)
    a = _stack("dynamics", a, modes, count, count)
    b = _stack("control", control, modes, count, control.shape[-1])
    h = _stack("observation", given.observation, modes, sensors, count)
    q = _stack("process_noise", given.process_noise, modes, count, count)
    r = _stack("sensor_noise", given.sensor_noise, modes, sensors, sensors)
    offset = _stack("offset", [0] * count if given.offset is None else given.offset, modes, count)
    x, u = names_for("states", states, "x", count), names_for("inputs", inputs, "u", b.shape[-1])
    y = names_for("measurements", measurements, "z", sensors)

    def readings(mode: int) -> dict[str, Any]:
        columns = zip(y, h[mode], split_covariance(r[mode])[0], strict=True)
        return {name: {"value": linear_formula(row, x), "std": std} for name, row, std in columns}

    tables = {}
    for mode, name in enumerate(names_for("modes", list(named) if named else None, "mode", modes)):
        rows = zip(x, np.c_[a[mode], b[mode]], offset[mode], strict=True)
        table = {
            "next" if discrete else "flow": {
                s: linear_formula(row, x + u, c) for s, row, c in rows
            },
            "covariance": q[mode].tolist(),
            "sensor_correlation": split_covariance(r[mode])[1],
        }
        tables[name] = table | (
            {} if readings(mode) == readings(0) else {"measurements": readings(mode)}
        )
    return {"states": x, "inputs": u, "modes": tables, "measurements": readings(0)}
