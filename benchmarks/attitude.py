"""The manual's attitude recipe on real logs, beside VQF."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation
from vqf import VQF, offlineVQF

from hybridest import Model, SmootherOptions, smooth
from measure import public_data, table, timed

RECIPES = (Path(__file__).parents[1] / "docs/recipes.md").read_text()
RECIPE = Model.parse(re.findall(r"# attitude\.toml\n(.*?)```", RECIPES, re.DOTALL)[0])
PLAIN = Model(
    states={"attitude": "rotation", "bias": 3, "dip": 1, "field": 1},
    inputs={"gyro": {"size": 3, "noise": 0.001}},
    modes={"moving": {"flow": {"attitude": "gyro - bias"}}},
    measurements={
        "acc": {"value": "unrotate(attitude, [0, 0, 9.81])", "std": 2.0},
        "mag": {"value": RECIPE.to_dict()["measurements"]["mag"]["value"], "std": 3.0},
    },
    noise={"bias": 1e-5},
    initial={
        "bias": {"mean": 0, "std": 0.01},
        **{name: RECIPE.to_dict()["initial"][name] for name in ("dip", "field")},
    },
)


def by_vqf(log: pd.DataFrame, live: bool) -> np.ndarray:
    readings = [
        np.ascontiguousarray(log[[f"{name}_{axis}" for axis in "xyz"]], float)
        for name in ("gyro", "acc", "mag")
    ]
    interval = float(np.median(np.diff(log["t"])))
    found = VQF(interval).updateBatch(*readings) if live else offlineVQF(*readings, interval)
    return found["quat9D"]


def by_us(log: pd.DataFrame, model: Model, lag: int | None, gate: float = 5.0) -> np.ndarray:
    data = {name: log[name].to_numpy(float) for name in (*model.measurements, *model.inputs)}
    return smooth(model, log["t"], data, lag=lag, options=SmootherOptions(gate=gate)).mean[:, :4]


def degrees_off(log: pd.DataFrame, quaternions: np.ndarray) -> float:
    truth = log[[f"true_{part}" for part in "xyzw"]].to_numpy()
    seen = np.isfinite(truth).all(1)
    error = (
        Rotation.from_quat(quaternions[seen][:, [1, 2, 3, 0]])
        * Rotation.from_quat(truth[seen]).inv()
    )
    return float(np.degrees(np.sqrt(np.mean(error.magnitude() ** 2))))


METHODS = {
    "VQF, live": (by_vqf, True),
    "The recipe, lag 0": (by_us, RECIPE, 0),
    "VQF, offline": (by_vqf, False),
    "The recipe, whole log": (by_us, RECIPE, None),
    "Plain model, lag 0": (by_us, PLAIN, 0),
    "Plain model, lag 0, no gate": (by_us, PLAIN, 0, np.inf),
    "Plain model, whole log": (by_us, PLAIN, None),
}


def row(name: str, logs: list[pd.DataFrame]) -> list[object]:
    method, *arguments = METHODS[name]
    method(logs[0][:100], *arguments)
    runs = [timed(method, log, *arguments) for log in logs]
    errors = [degrees_off(log, found) for log, (found, _) in zip(logs, runs, strict=True)]
    return [name, *errors, 1e6 * sum(seconds for _, seconds in runs) / sum(map(len, logs))]


if __name__ == "__main__":
    files = sorted(public_data("attitude").glob("*.parquet"))
    names = [file.stem.replace("_", " ").capitalize() for file in files]
    logs = [pd.read_parquet(file) for file in files]
    table(f"Method | {' | '.join(names)} | A sample, µs", (row(name, logs) for name in METHODS))
