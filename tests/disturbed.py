"""Systems whose truth is known, and ways for one of their sensors to lie."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hybridest import Model, SmootherOptions, smooth
from hybridest_sim import load_model, simulate
from support import coasting, guards_only

BIAS = {"mean": 0, "std": 0.01}
LEVEL = {"mean": [1, 0, 0, 0], "std": 0.1}
TRUSTING = SmootherOptions(gate=np.inf)


def compass():
    return Model(
        states={"attitude": "rotation", "bias": 3},
        inputs={"gyro": {"size": 3, "noise": 0.002}},
        modes={"moving": {"flow": {"attitude": "gyro - bias"}}},
        measurements={
            "acc": {"value": "unrotate(attitude, [0, 0, 9.81])", "std": 0.2},
            "mag": {"value": "unrotate(attitude, [0, 20, -40])", "std": 1.0},
        },
        noise={"bias": 1e-5},
        initial={"bias": BIAS, "attitude": LEVEL},
    )


def navigator():
    flow = {"position": "velocity", "velocity": "rotate(attitude, acc) - [0, 0, 9.81]"}
    return Model(
        states={"position": 3, "velocity": 3, "attitude": "rotation", "bias": 3},
        inputs={"acc": {"size": 3, "noise": 0.01}, "gyro": {"size": 3, "noise": 0.0003}},
        modes={"driving": {"flow": flow | {"attitude": "gyro - bias"}}},
        measurements={"fix": {"value": "position", "std": 0.5}},
        noise={"bias": 1e-5},
        initial={"bias": BIAS, "attitude": LEVEL, "velocity": {"mean": 0, "std": 1}},
    )


def wheels():
    wheel = {
        "each": ["left", "right"],
        "states": ["slip"],
        "measurements": {"rate": {"value": "speed + slip", "std": 0.05}},
        "modes": {
            "grip": {"dwell": 4.0, "flow": {"slip": "-200*slip"}},
            "skid": {"dwell": 0.5, "noise": {"slip": 3.0}},
        },
    }
    radar = {"radar": {"value": "speed", "std": 0.1}}
    return Model(states=["speed"], noise={"speed": 0.3}, measurements=radar, parts={"wheel": wheel})


def gauges():
    sensors = {"a": {"value": "x", "std": 0.1}, "b": {"value": "x + offset", "std": 0.1}}
    return Model(
        states=["x", "v", "offset"],
        modes={"m": {"flow": {"x": "v"}}},
        measurements=sensors,
        noise={"v": 1.0, "offset": 1e-3},
        initial={"offset": {"mean": 0, "std": 0.3}},
    )


class Case(NamedTuple):
    build: object
    rate: float
    columns: list  # those of the sensor that lies
    std: float
    length: int  # of a passing disturbance, in readings
    inputs: dict | None = None


TURNING = {"gyro": "[0.4*sin(t), 0.3*cos(0.7*t), 0.5]"}
DRIVING = {"acc": "[2*cos(t), sin(2*t), 9.81]", "gyro": "[0, 0, 0.2]"}
CASES = {
    "compass": Case(compass, 50, ["mag_x", "mag_y", "mag_z"], 1.0, 200, TURNING),
    "accelerometer": Case(compass, 50, ["acc_x", "acc_y", "acc_z"], 0.2, 200, TURNING),
    "fixes": Case(navigator, 20, ["fix_x", "fix_y", "fix_z"], 0.5, 60, DRIVING),
    "parts": Case(wheels, 100, ["radar"], 0.1, 200),
    "guards": Case(lambda: guards_only("hopper"), 100, ["hip_pos"], 0.01, 100),
    "biased gauge": Case(gauges, 100, ["b"], 0.1, 200),
}
ROWS, ONSET = 1200, 600


@cache
def clean_run(name, seed):
    case = CASES[name]
    return simulate(case.build(), ROWS / case.rate, case.rate, inputs=case.inputs, seed=seed)


def disturbance(kind, length, columns, rng):
    """In standard deviations, by row and column; and the rows that it spoils."""
    k = np.arange(ROWS) - ONSET
    during = (k >= 0) & ((k < length) | (kind in ("persist", "heavy tails")))
    direction = rng.normal(size=columns)
    size = rng.uniform(15, 60) * direction / np.linalg.norm(direction)
    shapes = {
        "creep": np.outer(np.sin(np.pi * k / length) ** 2, size),
        "step": np.outer(during, size),
        "persist": np.outer(1 + 0.3 * np.sin(k / 20), size),
        "noise": np.linalg.norm(size) * rng.normal(size=(ROWS, columns)),
        "heavy tails": rng.standard_t(1.2, (ROWS, columns)),
    }
    return shapes[kind] * during[:, None], during


def errors(run, result):
    """The size of each whole state's error, by row."""
    truth, found, sizes = dict(zip(run.model.states, run.state.T, strict=False)), result.columns(), {}
    for name in run.model.to_dict()["states"]:
        if f"{name}_w" in truth:
            ours, right = (
                Rotation.from_quat(np.column_stack([one[f"{name}_{k}"] for k in "xyzw"]))
                for one in (found, truth)
            )
            sizes[name] = (ours * right.inv()).magnitude()
        else:
            columns = [name] if name in truth else [f"{name}_{k}" for k in "xyz"]
            sizes[name] = np.linalg.norm([found[k] - truth[k] for k in columns], axis=0)
    return sizes


def against_the_better(name, kind, seed, lag):
    """Our RMS error over that of believing the readings or of leaving them out, whichever is less.
    It is that of the state for which we do worst."""
    case, run, rng = CASES[name], clean_run(name, seed), np.random.default_rng(seed)
    added, during = disturbance(kind, case.length, len(case.columns), rng)
    spoiled = {k: run.data[k] + case.std * one for k, one in zip(case.columns, added.T, strict=True)}
    left_out = {k: np.where(during, np.nan, run.data[k]) for k in case.columns}
    ours, believing, leaving = (
        errors(run, smooth(run.model, run.t, run.data | data, lag=lag, options=options))
        for data, options in ((spoiled, None), (spoiled, TRUSTING), (left_out, None))
    )

    def rms(sizes):
        return np.sqrt(np.mean(sizes[ONSET:] ** 2))

    return (
        max(rms(ours[k]) / min(rms(believing[k]), rms(leaving[k])) for k in ours),
        max(rms(ours[k]) / rms(believing[k]) for k in ours),
    )
