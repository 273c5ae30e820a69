"""gaitmap's RtsKalman over a grid of settings. shoe.py runs this in gaitmap's own environment."""

import itertools
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from gaitmap.trajectory_reconstruction import RtsKalman
from gaitmap.utils.consts import SF_COLS
from gaitmap.utils.rotations import get_gravity_rotation

# Each list starts with gaitmap's default.
GRID = {
    "level_walking": [True, False],
    "zupt_detector__inactive_signal_threshold": [34.0, 12.0, 20.0, 50.0],
    "orientation_error_variance": [0.1, 10.0, 1000.0],
}


def follow(rows: np.ndarray, settings: dict[str, float]) -> tuple[np.ndarray, float]:
    """The position at each row, and the seconds taken. gaitmap needs even samples, in deg/s."""
    t = rows[:, 0]
    interval = np.median(np.diff(t))
    even = np.arange(t[0], t[-1], interval)
    readings = np.column_stack([np.interp(even, t, column) for column in rows[:, 1:].T])
    data = pd.DataFrame(np.c_[readings[:, :3], np.degrees(readings[:, 3:])], columns=SF_COLS)
    upright = get_gravity_rotation(readings[even < t[0] + 0.5, :3].mean(0))
    peer, start = RtsKalman(initial_orientation=upright).set_params(**settings), time.perf_counter()
    path = peer.estimate(data, sampling_rate_hz=1 / interval).position_.to_numpy()[1:]
    seconds = time.perf_counter() - start
    return np.column_stack([np.interp(t, even, column) for column in path.T]), seconds


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    logs = dict(np.load(folder / "logs.npz"))
    follow(logs["walk_left"], {})  # compiles
    runs = []
    for number, values in enumerate(itertools.product(*GRID.values())):
        found = {k: follow(rows, dict(zip(GRID, values, strict=True))) for k, rows in logs.items()}
        np.savez(folder / f"{number}.npz", **{k: path for k, (path, _) in found.items()})
        runs.append([values, sum(seconds for _, seconds in found.values())])
    print(json.dumps(runs))
