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


def _names(kind: str, given: Names, prefix: str, count: int) -> list[str]:
    names = [f"{prefix}{k}" for k in range(count)] if given is None else list(given)
    require(len(set(names)) == len(names) == count, f"{kind}: needs {count} different names")
    return names


def _stack(name: str, value: ArrayLike, modes: int, *shape: int) -> Array3:
    array = np.array(value, float, ndmin=len(shape))
    require(np.isfinite(array).all(), f"{name}: has entries that are not finite")
    if array.shape not in (shape, (modes, *shape)):
        raise InputError(f"{name}: its shape is {array.shape}, not {shape} or {(modes, *shape)}")
    return np.broadcast_to(array, (modes, *shape))


def _split(covariance: Matrix) -> tuple[list[float], list[list[float]] | None]:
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
    x, u = _names("states", states, "x", count), _names("inputs", inputs, "u", b.shape[-1])
    y = _names("measurements", measurements, "z", sensors)

    def readings(mode: int) -> dict[str, Any]:
        columns = zip(y, h[mode], _split(r[mode])[0], strict=True)
        return {name: {"value": linear_formula(row, x), "std": std} for name, row, std in columns}

    tables = {}
    for mode, name in enumerate(_names("modes", list(named) if named else None, "mode", modes)):
        rows = zip(x, np.c_[a[mode], b[mode]], offset[mode], strict=True)
        table = {
            "next" if discrete else "flow": {
                s: linear_formula(row, x + u, c) for s, row, c in rows
            },
            "covariance": q[mode].tolist(),
            "sensor_correlation": _split(r[mode])[1],
        }
        tables[name] = table | (
            {} if readings(mode) == readings(0) else {"measurements": readings(mode)}
        )
    return {"states": x, "inputs": u, "modes": tables, "measurements": readings(0)}


def filterpy_keys(
    imm: Any, states: Names, measurements: Names, inputs: Names, modes: Names
) -> dict[str, Any]:
    filters = getattr(imm, "filters", None) or []
    require(
        filters and all(hasattr(one, "F") and hasattr(one, "H") for one in filters),
        "from_filterpy needs an IMMEstimator of linear KalmanFilters. "
        "Write nonlinear dynamics as formulas in a model file.",
    )
    count, sensors = filters[0].dim_x, filters[0].dim_z
    names = _names("modes", modes, "mode", len(filters))

    def square(value: ArrayLike, size: int) -> Matrix:
        return np.eye(size) * np.asarray(value) if np.size(value) == 1 else np.asarray(value)

    controls = [
        np.zeros((count, 0)) if f.B is None else np.reshape(f.B, (count, -1)) for f in filters
    ]
    width = max(control.shape[1] for control in controls)
    matrices = Matrices(
        {name: one.F for name, one in zip(names, filters, strict=True)},
        [np.reshape(one.H, (sensors, count)) for one in filters],
        [square(one.Q, count) for one in filters],
        [square(one.R, sensors) for one in filters],
        [np.pad(control, ((0, 0), (0, width - control.shape[1]))) for control in controls],
        None,
    )
    keys = matrix_keys(matrices, True, states, measurements, inputs)
    # filterpy predicts before its first update, and a model's prior is for the first sample.
    chances = np.asarray(imm.mu) @ np.asarray(imm.M)
    means = np.array([one.F @ np.ravel(one.x) for one in filters])
    mean = chances @ means
    covariance = sum(
        chance * (one.F @ square(one.P, count) @ one.F.T + square(one.Q, count) + np.outer(d, d))
        for chance, one, d in zip(chances, filters, means - mean, strict=True)
    )
    std, correlation = _split(np.asarray(covariance))
    priors = zip(keys["states"], mean.tolist(), std, strict=True)
    initial: dict[str, Any] = {state: {"mean": m, "std": s} for state, m, s in priors}
    initial["probabilities"] = dict(zip(names, chances.tolist(), strict=True))
    initial |= {"correlation": correlation} if correlation else {}
    return keys | {"switching": {"matrix": np.asarray(imm.M).tolist()}, "initial": initial}
