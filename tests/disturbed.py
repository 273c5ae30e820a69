"""Systems whose truth is known, and ways for one of their sensors to lie."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hybridest import Model, SmootherOptions, smooth
from hybridest_sim import simulate
from support import guards_only, rms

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


def cart():
    return Model(
        states=["x", "v", "bias"],
        inputs={"acc": {"noise": 0.02}},
        modes={"rolling": {"flow": {"x": "v", "v": "acc - bias"}}},
        measurements={"fix": {"value": "x", "std": 0.5}},
        noise={"bias": 1e-4},
        initial={"bias": {"mean": 0, "std": 0.05}},
    )


def cart_log(seed):
    """The times, the true position and the readings: 40 s at 50 Hz, with every fifth fix."""
    rng, t = np.random.default_rng(seed), np.arange(2000) / 50
    x = 2 * t - 4 * np.sin(t / 2)
    fix = np.where(np.arange(len(t)) % 5, np.nan, rng.normal(x, 0.5))
    return t, x, {"fix": fix, "acc": rng.normal(np.sin(t / 2) + 0.03, 0.02 * 50**0.5)}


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
    """Each whole state's RMS error from the onset on. One below its own least std is luck, and is
    raised to that."""
    found = {}
    for name in run.model.to_dict()["states"]:
        places = [k for k, column in enumerate(result.states) if column.split("_")[0] == name]
        places = [result.states.index(name)] if name in result.states else places
        ours, right, std = (one[ONSET:, places] for one in (result.mean, run.state, result.std))
        sizes = np.linalg.norm(ours - right, axis=1)
        if f"{name}_w" in result.states:
            ours, right = (Rotation.from_quat(one[:, [1, 2, 3, 0]]) for one in (ours, right))
            sizes, std = (ours * right.inv()).magnitude(), 2 * std[:, :4]
        found[name] = max(rms(sizes), np.linalg.norm(std, axis=1).min())
    return found


def spoiled(name, kind, seed):
    """The lying sensor's columns, and the size of its error by row; NaN where it has none."""
    case, run, rng = CASES[name], clean_run(name, seed), np.random.default_rng(seed)
    added, during = disturbance(kind, case.length, len(case.columns), rng)
    data = {k: run.data[k] + case.std * one for k, one in zip(case.columns, added.T, strict=True)}
    return data, np.where(during, np.linalg.norm(added, axis=1), np.nan)


def compared(name, kind, seed, lag):
    """Our RMS error over the less of those from believing the readings and from leaving them out;
    and over that from believing. Each is for the state on which we do worst."""
    run, (data, size) = clean_run(name, seed), spoiled(name, kind, seed)
    left_out = {k: np.where(np.isnan(size), values, np.nan) for k, values in data.items()}
    ours, believing, leaving = (
        errors(run, smooth(run.model, run.t, run.data | one, lag=lag, options=options))
        for one, options in ((data, None), (data, TRUSTING), (left_out, None))
    )
    return (
        max(ours[k] / min(believing[k], leaving[k]) for k in ours),
        max(ours[k] / believing[k] for k in ours),
    )
