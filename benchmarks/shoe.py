"""The model `foot_imu` on public logs of an IMU on a shoe, beside gaitmap's RtsKalman."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from hybridest import Trajectory, smooth
from hybridest_sim import load_model
from measure import public_data, table

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent / "tests"))
from walker import IMU, walk  # noqa: E402

PEER = Path(os.environ.get("GAITMAP_PYTHON", HERE.parent / ".venv/gaitmap/bin/python"))
MODEL, FEET = load_model("foot_imu"), ("left", "right")
LAGS = {"Lag 0": 0, "Lag 50": 50, "Whole log": None}
Logs = dict[str, np.ndarray]


def read(name: str) -> np.ndarray:
    return np.loadtxt(public_data(f"robots/{name}.csv"), delimiter=",", skiprows=1)


def read_logs() -> Logs:
    """Rows of t, acc and gyro, in SI units."""
    logs = {name: read(name) for foot in FEET for name in (f"walk_{foot}", f"stairs_up_{foot}")}
    loop = read("loop_as_exported")
    logs["loop"] = np.c_[loop[:, 0], loop[:, 4:] * 9.80665, np.radians(loop[:, 1:4])]
    clipped = logs["clipped"] = logs["walk_left"].copy()
    during = abs(clipped[:, 0] - 9) < 1
    clipped[during, 1:4] = clipped[during, 1:4].clip(-12, 12)
    return logs


def follow(rows: np.ndarray, lag: int | None) -> Trajectory:
    return smooth(MODEL, rows[:, 0], dict(zip(IMU, rows[:, 1:].T, strict=True)), lag=lag)


def stride_error(t: np.ndarray, path: np.ndarray, foot: str, after: float = 0.0) -> float:
    when, x, y = read(f"walk_{foot}_footfalls").T
    found = np.interp(when, t, path[:, 0] + 1j * path[:, 1])
    return float(abs(abs(np.diff(found)) - abs(np.diff(x + 1j * y)))[when[:-1] > after].mean())


def figures(logs: Logs, paths: Logs, seconds: float) -> list[float]:
    ends = {name: path[-1] - path[0] for name, path in paths.items()}
    strides = [stride_error(logs[f"walk_{k}"][:, 0], paths[f"walk_{k}"], k) for k in FEET]
    found = [
        np.mean(strides),
        np.hypot(*ends["loop"][:2]),
        abs(ends["loop"][2]),
        *(ends[f"stairs_up_{foot}"][2] for foot in FEET),
        stride_error(logs["clipped"][:, 0], paths["clipped"], "left", after=13),
        1e6 * seconds / sum(map(len, logs.values())),
    ]
    return [round(float(one), 3) + 0.0 for one in found]


def ours(logs: Logs, lag: int | None) -> list[float]:
    results = {name: follow(rows, lag) for name, rows in logs.items()}
    paths = {name: result.mean[:, :3] for name, result in results.items()}
    return figures(logs, paths, sum(result.seconds for result in results.values()))


def gaitmap(logs: Logs) -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "logs.npz"), **logs)
        runs = json.loads(subprocess.check_output([PEER, HERE / "shoe_peer.py", folder]))
        grid = [
            (settings, figures(logs, dict(np.load(Path(folder, f"{number}.npz"))), seconds))
            for number, (settings, seconds) in enumerate(runs)
        ]
    yield ["gaitmap, its defaults", *grid[0][1]]
    for level in True, False:
        rivals = [run for run in grid if run[0][0] == level]
        best = [min(rivals, key=lambda run: run[1][column]) for column in (0, 1)]
        floor = "level floor" if level else "free height"
        for (_, threshold, variance), row in best[: 1 + (best[0] != best[1])]:
            yield [f"gaitmap, {floor}, {threshold:g}°/s, variance {variance:g}", *row]


def coverage(lag: int | None) -> list[float]:
    """On the analytic walker: level strides, stairs up and stairs down, mounted at random."""
    errors, stds, right = [], [], []
    for seed in range(10):
        rises, mounting = np.repeat([0, 0.34, 0, -0.34], 4), Rotation.random(random_state=seed)
        run = walk(rises, stride=1.0, turn=0.2, mounting=mounting.as_rotvec(), seed=seed)
        result = smooth(MODEL, run.t, run.data, lag=lag)
        # The model's x axis is wherever the least turn that levels the first sample leaves it.
        start = Rotation.align_vectors([[0, 0, 1]], [run.acc[0]])[0] * run.attitude[0].inv()
        heading = Rotation.from_euler("z", start.as_euler("ZYX")[0])
        truth = np.c_[heading.apply(run.position), heading.apply(run.velocity)]
        errors.append(result.mean[1:, :6] - truth[1:])
        stds.append(result.std[1:, :6])
        right.append((result.to_pandas()["p_stance"] > 0.5) == run.stance)
    error, std = np.concatenate(errors), np.concatenate(stds)
    row = [100 * float(np.mean(right))]
    for columns in [0, 1], [2], [3, 4, 5]:
        inside = abs(error[:, columns]) < 1.96 * std[:, columns]
        row += [float(np.sqrt(np.mean(error[:, columns] ** 2))), 100 * float(inside.mean())]
    return row


if __name__ == "__main__":
    logs = read_logs()
    if not PEER.exists():
        sys.exit(f"{PEER} is missing: run `make bench ONLY=shoe`, or set GAITMAP_PYTHON")
    follow(logs["walk_left"][:500], 50)  # compiles
    table(
        "Method | Stride error, m | Loop gap, m | Loop height, m | Stairs, left, m | Right, m"
        " | Stride error after clipping, m | A sample, µs",
        [*([name, *ours(logs, lag)] for name, lag in LAGS.items()), *gaitmap(logs)],
    )
    table(
        "Analytic walker | Stance right, % | Horizontal error, m | In band, % | Height error, m"
        " | In band, % | Velocity error, m/s | In band, %",
        ([name, *coverage(lag)] for name, lag in LAGS.items()),
    )
