"""Legged odometry beside GTSAM's, on our quadruped in MuJoCo."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import gtsam_peers
from gtsam_peers import Given, Track
from hybridest import Model, Smoother, smooth, tune
from hybridest_sim import QUADRUPED_URDF, load_model, walk_quadruped
from hybridest_sim.quadruped.description import FEET, IMU
from measure import table, timed

Log = Mapping[str, np.ndarray]
LAGS = 0, 50
PEERS = *gtsam_peers.FILTERS, *gtsam_peers.SMOOTHERS
WALKS = ("trot", "flat"), ("trot", "slippery"), ("trot", "steps"), ("pronk", "flat")
SECONDS = 10


class Ours(NamedTuple):
    track: Track
    down: np.ndarray
    columns: Log


def stack(log: Log, name: str, ends: str = "xyz") -> np.ndarray:
    return np.column_stack([log[f"{name}_{end}"] for end in ends])


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(errors**2, 1))))


def imu_velocity(log: Log, prefix: str = "") -> np.ndarray:
    """In its own frame, which the drift of the heading leaves alone."""
    attitude = Rotation.from_quat(stack(log, f"{prefix}attitude", "xyzw"))
    return attitude.inv().apply(stack(log, f"{prefix}velocity"))


def odometry(
    position: np.ndarray, t: np.ndarray, true_t: np.ndarray, truth: np.ndarray
) -> list[float]:
    """The RMS error of a second's travel, once the headings agree, and the last height's error."""
    path = np.column_stack([np.interp(true_t, t, axis) for axis in position.T])
    path, truth = path - path.mean(0), truth - truth.mean(0)
    turn = np.angle(np.vdot(path[:, :2] @ [1, 1j], truth[:, :2] @ [1, 1j]))
    error = Rotation.from_rotvec([0, 0, turn]).apply(path) - truth
    later = np.searchsorted(true_t, true_t[true_t <= true_t[-1] - 1] + 1).clip(max=len(error) - 1)
    return [rms(error[later] - error[: len(later)]), float(error[-1, 2] - error[0, 2])]


def ours(model: Model, log: Log, feet: Sequence[str], lag: int) -> Ours:
    data = {name: log[name] for name in (*model.measurements, *model.inputs)}
    columns = smooth(model, log["t"], data, lag=lag).columns()
    rows = [dict(zip(data, row, strict=True)) for row in np.array([*data.values()]).T.tolist()]
    seconds = np.inf
    for _ in range(3):
        smoother, start = Smoother(model, lag), time.perf_counter()
        for t, row in zip(log["t"].tolist(), rows, strict=True):
            smoother.update(t, row)
        seconds = min(seconds, (time.perf_counter() - start) / len(rows))
    down = np.column_stack([columns[f"p_{foot}_stance"] > 0.5 for foot in feet])
    return Ours(Track(stack(columns, "position"), imu_velocity(columns), seconds), down, columns)


def walk_rows(gait: str, ground: str, model: Model) -> Iterator[list[object]]:
    log = walk_quadruped(SECONDS, gait, ground)
    t, true_velocity, true_path = log["t"], imu_velocity(log, "true_"), stack(log, "true_position")
    true_down = np.column_stack([log[f"true_{foot}_mode"] == "stance" for foot in FEET])
    places = gtsam_peers.places_from_imu(QUADRUPED_URDF, IMU, dict.fromkeys(FEET, np.zeros(3)), log)
    told, going = Given(t, stack(log, "acc"), stack(log, "gyro"), places, true_down), t > 2

    def velocity_error(track: Track) -> float:
        return rms((track.velocity - true_velocity)[going])

    def figures(track: Track) -> list[float]:
        height = odometry(track.position, t, t, true_path)[1]
        return [velocity_error(track), height, tracks[PEERS[0]].seconds / track.seconds]

    tracks = {
        name: gtsam_peers.tuned(name, [told], lambda found: velocity_error(found[0]))[0]
        for name in PEERS
    }
    for name, track in tracks.items():
        yield [f"GTSAM {name}", "given", "", *figures(track)]
    for lag in LAGS:
        track, down, columns = ours(model, log, FEET, lag)
        error = stack(columns, "base_velocity") - stack(log, "true_base_velocity")
        std = np.column_stack([columns[f"base_velocity_{axis}_std"] for axis in "xyz"])
        shares = (down == true_down)[going], (np.abs(error) <= 1.96 * std)[going]
        yield [f"Lag {lag}", *(100 * np.mean(one) for one in shares), *figures(track)]


def quadruped() -> None:
    model = load_model("quadruped")
    table(
        "Walk | Method | Contacts right, % | In the 95% band, % | Velocity error, m/s | "
        "Last height's error, m | EKF's time ÷ this",
        (
            [f"{gait.capitalize()}, {ground}" * (k == 0), *row]
            for gait, ground in WALKS
            for k, row in enumerate(walk_rows(gait, ground, model))
        ),
    )


def tuning() -> None:
    model, log = load_model("quadruped"), walk_quadruped(20)
    data = {name: log[name] for name in (*model.measurements, *model.inputs)}
    _, seconds = timed(tune, model, [(log["t"], data)])
    print(f"`tune` takes {seconds:.0f} s on 20 s of the quadruped's trot, which is 10,000 samples.")


if __name__ == "__main__":
    quadruped()
    tuning()
