"""An identified switching model as a model that the smoother runs."""

import re
from collections.abc import Callable

import numpy as np

from hybridest import limits
from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest.model.linear import linear_formula
from hybridest.model.model import Model
from hybridest.switching.arx import Arx
from hybridest.switching.fitted import SwitchingFit

Prior = dict[str, float]


def identifier(column: str) -> str:
    """A name for formulas, which still matches the column in most logs."""
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[][^\d]*[)\]]\s*$", "", column)).strip("_")
    return (
        name
        if name.isidentifier() and name not in ("t", "pi", "timestamp", "and", "or", "not")
        else f"_{name}"
    )


def arx_model(fit: SwitchingFit, arx: Arx) -> Model:
    """The states hold past values, and each mode has its own formula for each measured output.

    With a partition the regions are guards, and the model needs only the inputs to run.
    """
    names = {column: identifier(column) for column in arx.columns}
    require(
        len(set(names.values())) == len(names),
        f"the columns {', '.join(names)} need names that differ in more than punctuation",
    )
    longest = dict.fromkeys(arx.outputs, 1) | {
        column: max(lag for name, lag in arx.terms if name == column) for column, _ in arx.terms
    }

    def past(column: str, lag: int) -> str:
        now = names[column] if fit.regions is None else f"{names[column]}_now"
        return f"{names[column]}_past{lag}" if lag else now

    shift = {
        past(column, lag + 1): past(column, lag)
        for column, most in longest.items()
        for lag in range(most)
    }
    require(
        len(shift) + len(names) * (fit.regions is not None) <= limits.STATES,
        f"the model would have more than {limits.STATES} states. Use fewer lags.",
    )
    regressors = [past(*term) for term in arx.terms]

    def formula(w: Vector) -> str:
        return linear_formula(w[: len(regressors)], regressors, w[-1] if fit.intercept else 0.0)

    planes = fit.coefficients.reshape(len(fit.coefficients), len(arx.outputs), -1)
    noise = np.maximum(fit.noise.reshape(planes.shape[:2]), 1e-90)
    if fit.regions is not None and fit.domain is not None:
        initial = _typical_start(arx, fit.domain, past)
        return _guarded(arx, names, shift, formula, planes, noise, fit.regions, initial)
    sensors = [
        {
            names[output]: {"value": formula(w), "std": std}
            for output, w, std in zip(arx.outputs, own, stds, strict=True)
        }
        for own, stds in zip(planes, noise.tolist(), strict=True)
    ]
    return Model(
        states=list(shift),
        inputs=list(names.values()),
        measurements=sensors[0],
        modes={f"mode{k}": {"next": shift, "measurements": own} for k, own in enumerate(sensors)},
        switching={"matrix": fit.transitions.tolist()},
    )


def _typical_start(arx: Arx, domain: Matrix, past: Callable[[str, int], str]) -> dict[str, Prior]:
    """The past starts among the data. A present input starts at zero, and the first is added."""
    typical = dict(zip((column for column, _ in arx.terms), domain.tolist(), strict=False))
    initial = {past(column, 0): {"mean": 0.0, "std": 0.0} for column in (*arx.u, *arx.x)}
    for column, longest in arx.terms:
        mean, std = typical[column]
        initial |= {past(column, lag + 1): {"mean": mean, "std": 3 * std} for lag in range(longest)}
    return initial


def _guarded(
    arx: Arx,
    names: dict[str, str],
    shift: dict[str, str],
    formula: Callable[[Vector], str],
    planes: np.ndarray,
    noise: Matrix,
    regions: Matrix,
    initial: dict[str, Prior],
) -> Model:
    """An output is its mode's formula plus an error that is drawn afresh at each step, and that
    goes on into the past with it. The sensor adds next to nothing."""
    require(len(regions) <= 32, "a model file holds the guards of at most 32 regions")
    outputs = [names[column] for column in arx.outputs]
    inputs = [names[column] for column in arx.columns if column not in arx.outputs]
    errors = [f"{name}_error" for name in outputs]
    steps = shift | {f"{name}_now": name for name in inputs} | dict.fromkeys(errors, "0")
    covariance = np.diag([1.0 * (state in errors) for state in steps]).tolist()
    modes, definitions = {}, {}
    for k, own in enumerate(zip(planes, noise.tolist(), strict=True)):
        sensors, latest = {}, {}
        for name, w, std in zip(outputs, *own, strict=True):
            value = latest[f"{name}_past1"] = f"{name}_in_mode{k}"
            definitions[value] = f"{formula(w)} + {std!r}*{name}_error"
            sensors[name] = {"value": value, "std": std / 100}
        definitions[f"region{k}"] = formula(regions[k])
        modes[f"mode{k}"] = {
            "next": steps | latest,
            "measurements": sensors,
            "covariance": covariance,
        }
    entering = [
        " and ".join(
            f"region{k} {'>' if j < k else '>='} region{j}" for j in range(len(regions)) if j != k
        )
        for k in range(len(regions))
    ]
    return Model(
        states=list(steps),
        inputs=inputs,
        inputs_act="before",
        definitions=definitions,
        measurements=modes["mode0"]["measurements"],
        modes=modes,
        transitions=[
            {"from": source, "to": target, "when": when}
            for source in modes
            for target, when in zip(modes, entering, strict=True)
            if source != target
        ],
        initial=initial | {error: {"mean": 0.0, "std": 1.0} for error in errors},
    )
