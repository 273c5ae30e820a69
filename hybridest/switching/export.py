"""An identified switching model as a model that the smoother runs."""

import re

from hybridest import limits
from hybridest.errors import require
from hybridest.model.linear import linear_formula
from hybridest.model.model import Model
from hybridest.switching.arx import Arx
from hybridest.switching.identify import SwitchingFit


def identifier(column: str) -> str:
    """A name for formulas, which still matches the column in most logs."""
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[][^\d]*[)\]]\s*$", "", column)).strip("_")
    return (
        name
        if name.isidentifier() and name not in ("t", "pi", "timestamp", "and", "or", "not")
        else f"_{name}"
    )


def arx_model(fit: SwitchingFit, arx: Arx) -> Model:
    """The states hold past values, and each mode has its own formula for the measured y."""
    names = {column: identifier(column) for column in arx.columns}
    require(
        len(set(names.values())) == len(names),
        f"the columns {', '.join(names)} need names that differ in more than punctuation",
    )
    longest = {arx.y: 1} | {
        column: max(lag for name, lag in arx.terms if name == column) for column, _ in arx.terms
    }

    def past(column: str, lag: int) -> str:
        return f"{names[column]}_past{lag}" if lag else names[column]

    shift = {
        past(column, lag + 1): past(column, lag)
        for column, most in longest.items()
        for lag in range(most)
    }
    require(
        len(shift) <= limits.STATES,
        f"the model would have more than {limits.STATES} states. Use fewer lags.",
    )
    regressors, sensors = [past(*term) for term in arx.terms], []
    for w, noise in zip(fit.coefficients, fit.noise.tolist(), strict=True):
        formula = linear_formula(w[: len(regressors)], regressors, w[-1] if fit.intercept else 0.0)
        sensors.append({names[arx.y]: {"value": formula, "std": max(noise, 1e-9)}})
    return Model(
        states=list(shift),
        inputs=list(names.values()),
        measurements=sensors[0],
        modes={f"mode{k}": {"next": shift, "measurements": own} for k, own in enumerate(sensors)},
        switching={"matrix": fit.transitions.tolist()},
    )
