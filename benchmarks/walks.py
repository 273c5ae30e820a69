"""Real walks of four kinds of robot, beside GTSAM's estimators tuned on each."""

import tomllib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gtsam_peers
from gtsam_peers import Given, Track
from hybridest import robot_model
from hybridest.robots.anatomy import anatomy_of
from hybridest.robots.urdf import read_urdf
from measure import public_data, table
from robots import LAGS, Log, odometry, ours, stack

NAMES = {
    "go1_trot": "Go1, trot",
    "go1_slow": "Go1, slow",
    "t1": "T1",
    "scaler": "SCALER",
    "icub": "iCub",
}
PEERS = "invariant EKF", "combined smoother"
# With no force sensors, the peer's feet stand within one of these heights of the lowest, in metres.
MARGINS = 1e-9, 0.01


class Walk(NamedTuple):
    robot: dict[str, Any]
    runs: list[Log]
    span: Sequence[float]
    point: str

    def scored(self, log: Log) -> np.ndarray:
        return (log["t"] > self.span[0]) & (log["t"] < self.span[1])


def errors(walk: Walk, positions: Sequence[np.ndarray]) -> np.ndarray:
    """In a second's travel and in the last height, RMS over the runs. A floor that was not measured
    is level, and the travel is then that over the ground."""
    found = []
    for log, position in zip(walk.runs, positions, strict=True):
        truth = np.column_stack([log.get(f"true_{k}", 0 * log["t"]) for k in "xyz"])
        rows = walk.scored(log) & np.isfinite(truth).all(1)
        over_ground = position * [1, 1, "true_z" in log]
        travel = odometry(over_ground, log["t"], log["t"][rows], truth[rows])[0]
        height = odometry(position, log["t"], log["t"][rows], truth[rows])[1]
        found.append([travel if "true_x" in log else np.nan, height])
    return np.sqrt(np.mean(np.square(found), 0))


def told(walk: Walk, log: Log) -> list[Given]:
    """What the peer is given: one choice if forces show the contacts, and else one a margin."""
    urdf, imu, feet = walk.robot["urdf"], walk.robot["imu"], walk.robot["feet"]
    anatomy = anatomy_of(read_urdf(urdf), imu, feet)
    points = {foot.link: foot.centre for foot in anatomy.feet} | {anatomy.base: np.zeros(3)}
    places, acc = gtsam_peers.places_from_imu(urdf, imu, points, log), stack(log, "acc")
    heights = places[:, :-1] @ acc.mean(0) / np.linalg.norm(acc.mean(0))
    choices = [heights < heights.min(1, keepdims=True) + margin for margin in MARGINS]
    if f"down_{feet[0]}" in log:
        choices = [stack(log, "down", feet) > 0.5]
    point = places[0, -1] * (walk.point == "base_position")
    return [Given(log["t"], acc, stack(log, "gyro"), places[:, :-1], k, point) for k in choices]


def peer(name: str, walk: Walk) -> list[Track]:
    def error(tracks: list[Track]) -> float:
        travel, height = errors(walk, [track.position for track in tracks])
        return height if np.isnan(travel) else travel

    choices = zip(*(told(walk, log) for log in walk.runs), strict=True)
    return min((gtsam_peers.tuned(name, runs, error) for runs in choices), key=error)


def rows(walk: Walk) -> Iterator[list[object]]:
    def figures(positions: list[np.ndarray], tracks: list[Track]) -> list[object]:
        micros = 1e6 * np.mean([track.seconds for track in tracks])
        return [*("" if np.isnan(k) else k for k in errors(walk, positions)), micros]

    feet, forces = walk.robot["feet"], f"down_{walk.robot['feet'][0]}" in walk.runs[0]
    for name in PEERS:
        tracks = peer(name, walk)
        given = "forces" if forces else "lowest feet"
        yield [f"GTSAM {name}", given, *figures([track.position for track in tracks], tracks)]
    model = robot_model(walk.robot["urdf"], walk.robot["imu"], feet)
    for lag in LAGS:
        found = [ours(model, log, feet, lag) for log in walk.runs]
        right = [
            (one.down == (stack(log, "down", feet) > 0.5))[walk.scored(log)].mean()
            for one, log in zip(found, walk.runs, strict=True)
            if forces
        ]
        positions = [stack(one.columns, walk.point) for one in found]
        own = figures(positions, [one.track for one in found])
        yield [f"Lag {lag}", 100 * np.mean(right) if forces else "", *own]


def walks() -> Iterator[tuple[str, Walk]]:
    index = tomllib.loads(public_data("walks/walks.toml").read_text())
    for name, entry in index["real"].items():
        robot = index["robots"][entry["robot"]]
        robot = robot | {"urdf": public_data(f"walks/{robot['urdf']}")}
        log = pd.read_parquet(public_data(f"walks/{name}.parquet")).astype(float)
        runs = [{k: run[k].to_numpy() for k in run} for _, run in log.groupby("run")]
        span, point = entry.get("span", (2, np.inf)), entry.get("point", "position")
        yield NAMES.get(name, name), Walk(robot, runs, span, point)


if __name__ == "__main__":
    table(
        "Walk | Method | Contacts right, % | Error in a second's travel, m | "
        "Last height's error, m | A sample, µs",
        ([name * (k == 0), *row] for name, one in walks() for k, row in enumerate(rows(one))),
    )
