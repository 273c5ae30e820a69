"""Model-file keys for a filterpy KalmanFilter, or an IMMEstimator of them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix
from hybridest.errors import require
from hybridest.model.linear import Matrices, Names, matrix_keys, names_for, split_covariance


def _is_plain(estimator: object, name: str) -> bool:
    """Whether it is filterpy's class of this name, or a subclass that filters in the same way."""
    kind = type(estimator)
    base = next((base for base in kind.__mro__[::-1] if base.__name__ == name), None)
    steps = ("predict", "update")
    return base is not None and all(getattr(kind, k, None) is getattr(base, k, None) for k in steps)


def _check(one: Any, first: Any) -> None:
    require(
        _is_plain(one, "KalmanFilter"),
        f"from_filterpy cannot carry over {type(one).__name__}: it needs a KalmanFilter, or an "
        "IMMEstimator of them, with filterpy's own predict and update. Write nonlinear dynamics "
        "as formulas in a model file.",
    )
    require(
        one.alpha == 1,
        "from_filterpy cannot carry over alpha, the fading memory. Set it to 1, and raise Q.",
    )
    require(
        not np.any(one.M),
        "from_filterpy cannot carry over M, the correlation of process and sensor noise.",
    )
    require(
        one.dim_z == 1 or np.size(one.R) > 1,
        "from_filterpy cannot carry over a number for R with several sensors: filterpy adds it to "
        "every entry. Multiply it by the identity.",
    )
    require(
        (one.dim_x, one.dim_z) == (first.dim_x, first.dim_z),
        "from_filterpy cannot carry over filters that differ in dim_x or dim_z",
    )


def filterpy_keys(
    imm: Any, states: Names, measurements: Names, inputs: Names, modes: Names
) -> dict[str, Any]:
    mixed = _is_plain(imm, "IMMEstimator")
    filters = list(imm.filters) if mixed else [imm]
    for one in filters:
        _check(one, filters[0])
    count, sensors = filters[0].dim_x, filters[0].dim_z
    names = names_for("modes", modes, "mode", len(filters))

    def square(value: ArrayLike, size: int) -> Matrix:
        return np.eye(size) * np.asarray(value) if np.size(value) == 1 else np.asarray(value)

    def added(noise: ArrayLike) -> Matrix:
        """filterpy adds a number to every entry of P."""
        return np.broadcast_to(np.asarray(noise, float), (count, count))

    def control(b: ArrayLike | None) -> Matrix:
        if b is None:
            return np.zeros((count, 0))
        return (
            square(b, count) if np.ndim(b) == 0 else np.reshape(np.asarray(b, float), (count, -1))
        )

    controls = [control(one.B) for one in filters]
    steps = [square(one.F, count) for one in filters]
    width = max(b.shape[1] for b in controls)
    matrices = Matrices(
        dict(zip(names, steps, strict=True)),
        [np.reshape(one.H, (sensors, count)) for one in filters],
        [added(one.Q) for one in filters],
        [square(one.R, sensors) for one in filters],
        [np.pad(b, ((0, 0), (0, width - b.shape[1]))) for b in controls],
        None,
    )
    keys = matrix_keys(matrices, True, states, measurements, inputs)
    # filterpy predicts before its first update, and a model's prior is for the first sample.
    chances = np.asarray(imm.mu) @ np.asarray(imm.M) if mixed else np.ones(1)
    means = np.array([f @ np.ravel(one.x) for f, one in zip(steps, filters, strict=True)])
    mean = chances @ means
    covariance = sum(
        chance * (f @ square(one.P, count) @ f.T + added(one.Q) + np.outer(d, d))
        for chance, f, one, d in zip(chances, steps, filters, means - mean, strict=True)
    )
    std, correlation = split_covariance(np.asarray(covariance))
    priors = zip(keys["states"], mean.tolist(), std, strict=True)
    initial: dict[str, Any] = {state: {"mean": m, "std": s} for state, m, s in priors}
    initial["probabilities"] = dict(zip(names, chances.tolist(), strict=True))
    initial |= {"correlation": correlation} if correlation else {}
    keys |= {"inputs_act": "before"} if width else {}
    keys |= {"switching": {"matrix": np.asarray(imm.M).tolist()}} if mixed else {}
    return keys | {"initial": initial}
