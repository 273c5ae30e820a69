"""The model language: a GPS with an IMU beside the same filter in numpy, and parts."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from hybridest import Model, Smoother, smooth
from hybridest_sim import Simulation, score, simulate
from measure import table, timed
from smoothing import update_times

DT, UP, ARM = 0.01, np.array([0, 0, 9.81]), np.array([0.3, 0.0, 0.4])
NAVIGATOR = Model(
    states={"position": 3, "velocity": 3, "attitude": "rotation", "bias": 3},
    inputs={"acc": {"size": 3, "noise": 0.02}, "gyro": {"size": 3, "noise": 0.001}, "accuracy": 1},
    parameters={"up": UP, "arm": ARM},
    modes={
        "m": {
            "flow": {
                "position": "velocity",
                "velocity": "rotate(attitude, acc) - up",
                "attitude": "gyro - bias",
            }
        }
    },
    measurements={"fix": {"value": "position + rotate(attitude, arm)", "std": "accuracy"}},
    noise={"bias": 1e-5},
    initial={"attitude": {"mean": [1, 0, 0, 0], "std": 0.1}, "bias": {"mean": 0, "std": 0.01}},
)
Turn = Callable[[np.ndarray], np.ndarray]


def skew(v: np.ndarray) -> np.ndarray:
    x, y, z = v.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def by_scipy(vector: np.ndarray) -> np.ndarray:
    return Rotation.from_rotvec(vector).as_matrix()


def by_hand(vector: np.ndarray) -> np.ndarray:
    x, y, z = vector.tolist()
    angle = (x * x + y * y + z * z) ** 0.5 + 1e-30
    a, b, c = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2, math.cos(angle)
    return np.array(
        [
            [c + b * x * x, b * x * y - a * z, b * x * z + a * y],
            [b * x * y + a * z, c + b * y * y, b * y * z - a * x],
            [b * x * z - a * y, b * y * z + a * x, c + b * z * z],
        ]
    )


def numpy_filter(run: Simulation, turn_by: Turn) -> np.ndarray:
    """An error-state Kalman filter with the model's states and noise. Returns its positions."""
    acc, gyro, fix = (
        np.column_stack([run.data[f"{name}_{k}"] for k in "xyz"]) for name in ("acc", "gyro", "fix")
    )
    x, turn, found = np.r_[fix[0], np.zeros(9)], np.eye(3), np.zeros((len(fix), 3))
    covariance = np.diag(np.repeat([1e4, 1e4, 1e-2, 1e-4], 3))
    noise = np.diag(np.repeat([0, 4e-4, 1e-6, 1e-10], 3) * DT)
    step, sensed, unit = (
        np.eye(12) + np.eye(12, k=3) * DT * (np.arange(12) < 6),
        np.eye(3, 12),
        np.eye(12),
    )
    for k, accuracy in enumerate(run.data["accuracy"].tolist()):
        if k:
            half = turn_by((gyro[k - 1] - x[9:]) * (DT / 2))
            middle = turn @ half
            force, turn = middle @ acc[k - 1], middle @ half
            gained = (force - UP) * DT
            x[:3] += (x[3:6] + gained / 2) * DT
            x[3:6] += gained
            step[3:6, 6:9], step[6:9, 9:] = skew(-DT * force), -DT * middle
            covariance = step @ covariance @ step.T + noise
        if fix[k, 0] == fix[k, 0]:
            arm = turn @ ARM
            sensed[:, 6:9] = skew(-arm)
            shared = sensed @ covariance
            gain = np.linalg.solve(shared @ sensed.T + accuracy**2 * unit[:3, :3], shared).T
            change, kept = gain @ (fix[k] - x[:3] - arm), unit - gain @ sensed
            x, turn = x + change, turn_by(change[6:9]) @ turn
            covariance = kept @ covariance @ kept.T + accuracy**2 * gain @ gain.T
        found[k] = x[:3]
    return found


def flight(seed: int) -> Simulation:
    inputs = {
        "acc": "[3*sin(t), 3*cos(0.7*t), 9.81]",
        "gyro": "[sin(0.3*t), cos(0.2*t), 0.5]",
        "accuracy": "where(sin(0.6*t) > 0, 0.1, 2)",
    }
    run = simulate(NAVIGATOR, 60, inputs=inputs, initial={"bias": [0.01, -0.005, 0.008]}, seed=seed)
    for name in NAVIGATOR.measurements:
        run.data[name][np.arange(len(run.t)) % 20 > 0] = np.nan
    return run


def navigate(run: Simulation) -> list[list[float]]:
    def error(positions: np.ndarray) -> float:
        return float(np.sqrt(np.mean((positions - run.state[:, :3])[1000:] ** 2)))

    rows = []
    for turn_by in by_hand, by_scipy:
        positions, seconds = timed(numpy_filter, run, turn_by)
        rows.append([error(positions), np.nan, 1e6 * seconds / len(run.t)])
    for lag in 0, 50, None:
        result = smooth(NAVIGATOR, run.t, run.data, lag=lag)
        inside = np.mean([score(run, result, 10).coverage[f"position_{k}"] for k in "xyz"])
        each = (
            1e6 * result.seconds / len(run.t)
            if lag is None
            else update_times(NAVIGATOR, lag, run).mean()
        )
        rows.append([error(result.mean[:, :3]), 100 * inside, each])
    return rows


def wheels(count: int, own_states: bool) -> Model:
    """Wheels that each skid by themselves, with a slip to follow or just as a noisier sensor."""
    wheel: dict[str, object] = {"each": [f"w{k}" for k in range(count)], "dwell": 1.0}
    if own_states:
        wheel |= {"states": ["slip"], "measurements": {"z": {"value": "v + slip", "std": 0.02}}}
        wheel["modes"] = {"grip": {"flow": {"slip": "-20*slip"}}, "skid": {"noise": {"slip": 2.0}}}
    else:
        wheel["measurements"] = {"z": {"value": "v", "std": 0.02}}
        wheel["modes"] = {"grip": {}, "skid": {"measurements": {"z": {"value": "v", "std": 0.3}}}}
    radar = {"radar": {"value": "v", "std": 0.1}}
    return Model(states=["v"], noise={"v": 0.3}, measurements=radar, parts={"wheel": wheel})


def parts_row(count: int) -> list[object]:
    cells: list[object] = [count, f"{2**count:,}"]
    for own_states in False, True:
        run = simulate(wheels(count, own_states), 20)
        times = [np.median(update_times(run.model, lag, run)) for lag in (0, 50)]
        right = score(run, smooth(run.model, run.t, run.data, lag=50)).part_accuracy
        cells += [" / ".join(f"{one:.1f}" for one in times), 100 * np.mean([*right.values()])]
    return cells


def new_model_seconds() -> float:
    """With the solver loaded and formulas that no cache has seen."""
    keys = NAVIGATOR.to_dict()
    keys["modes"]["m"]["flow"]["velocity"] += f" - {np.random.default_rng().random()}*velocity"
    keys["measurements"]["fix"]["value"] += f" + {np.random.default_rng().random()}"
    return timed(lambda: Smoother(Model(**keys), 50))[1]


if __name__ == "__main__":
    navigate(flight(9))
    names = "numpy, tuned", "numpy, with scipy's rotations", "Lag 0", "Lag 50", "Whole log"
    results = np.median([navigate(flight(seed)) for seed in range(5)], axis=0)
    table(
        "Method | Position error, m | In the 95% band, % | A sample, µs | Tuned numpy ÷ this",
        (
            [name, error, "" if np.isnan(inside) else inside, each, results[0, 2] / each]
            for name, (error, inside, each) in zip(names, results, strict=True)
        ),
    )
    print(f"A new model of this size is read and compiled in {new_model_seconds():.2g} s.")
    table(
        "Parts | Joint modes | One state, µs | Modes right, % | A state each, µs | Modes right, %",
        map(parts_row, (2, 4, 8, 16)),
    )
