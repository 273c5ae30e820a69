"""GTSAM's four legged estimators, which are told the contacts and where the feet are."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import gtsam
import numpy as np
import pinocchio
from gtsam.examples.LeggedEstimatorExample import make_legged_estimator_params
from scipy.spatial.transform import Rotation

FILTERS = {"invariant EKF": gtsam.LeggedInvariantEKF, "invariant IEKF": gtsam.LeggedInvariantIEKF}
SMOOTHERS = {
    "fixed-lag smoother": gtsam.LeggedFixedLagSmoother,
    "combined smoother": gtsam.LeggedCombinedFixedLagSmoother,
}
GRAVITY = 9.81
SMOOTHER_LAG = 0.5


class Settings(NamedTuple):
    """The defaults are those of GTSAM's example, but for `interval`."""

    calibrated: bool = True  # the log has a still moment, and starts in one
    contact: float = 0.03  # metres
    accelerometer: float = 0.02  # a density
    foothold: float = 1e-4  # how far a planted foot drifts, in the filters
    interval: float = 0.05  # seconds between the smoothers' updates, when no foot lands or lifts


GRID = {
    "calibrated": (True, False),
    "contact": (0.002, 0.01, 0.03, 0.1),
    "accelerometer": (0.004, 0.02, 0.1, 0.5),
}
FILTER_GRID = GRID | {"foothold": (1e-4, 0.003, 0.03)}
SMOOTHER_GRID = GRID | {"interval": (0.025, 0.05, 0.2)}


class Given(NamedTuple):
    t: np.ndarray
    acc: np.ndarray
    gyro: np.ndarray
    feet: np.ndarray  # by sample and foot, in the IMU's frame
    down: np.ndarray
    point: Sequence[float] = (0, 0, 0)  # whose position is wanted, in the IMU's frame


class Track(NamedTuple):
    position: np.ndarray
    velocity: np.ndarray  # in the IMU's frame
    seconds: float  # for a sample


def places_from_imu(
    urdf: Path, imu: str, points: Mapping[str, np.ndarray], log: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Of a point in each of some links, by sample. A joint that the log lacks stays at zero."""
    model, count = pinocchio.buildModelFromUrdf(str(urdf)), len(log["t"])
    data, found = model.createData(), np.zeros((count, len(points), 3))
    origin, *frames = (model.getFrameId(name, pinocchio.BODY) for name in (imu, *points))
    joints = [log.get(name, np.zeros(count)) for name in list(model.names)[1:]]
    for k, angles in enumerate(np.column_stack(joints)):
        pinocchio.framesForwardKinematics(model, data, angles)
        found[k] = [
            data.oMf[origin].actInv(data.oMf[frame]).act(point)
            for frame, point in zip(frames, points.values(), strict=True)
        ]
    return found


def _calibrated(given: Given) -> gtsam.imuBias.ConstantBias:
    """The filters do not estimate biases, so all four get those of the stillest half second."""
    pieces = np.array_split(np.arange(len(given.t)), round(2 * np.ptp(given.t)))
    still = min(pieces, key=lambda rows: np.mean(given.gyro[rows] ** 2))
    up = given.acc[still].mean(0)
    bias = up * (1 - GRAVITY / np.linalg.norm(up))
    return gtsam.imuBias.ConstantBias(bias, given.gyro[still].mean(0))


def _estimator(name: str, given: Given, settings: Settings) -> gtsam.LeggedEstimator:
    params, count = make_legged_estimator_params(), given.down.shape[1]
    params.body_P_imu, params.useFullContactInitialization = gtsam.Pose3(), False
    params.preintegrationParams.setAccelerometerCovariance(settings.accelerometer**2 * np.eye(3))
    params.contactCovariance = settings.contact**2 * np.eye(3)
    params.footholdProcessSigma = settings.foothold
    params.imuBias = _calibrated(given) if settings.calibrated else gtsam.imuBias.ConstantBias()
    first = given.t < given.t[0] + (0.3 if settings.calibrated else np.inf)
    level = Rotation.align_vectors([0, 0, 1], given.acc[first].mean(0))[0]
    start = gtsam.NavState(gtsam.Rot3(level.as_matrix()), np.zeros(3), np.zeros(3))
    variances = np.repeat([1e-3, 1e-6, 1e-2, *[0.25] * count], 3)
    footholds, names = np.zeros((3, count)), [f"foot{k}" for k in range(count)]
    if name in FILTERS:
        return FILTERS[name](start, footholds, np.diag(variances), params, names)
    return SMOOTHERS[name](start, footholds, np.diag(variances[:9]), params, SMOOTHER_LAG, names)


def follow(name: str, given: Given, settings: Settings) -> Track:
    """Only predicting and updating are timed: not the kinematics, nor reading the estimate."""
    peer, (t, acc, gyro, feet, down, _) = _estimator(name, given, settings), given
    (position, velocity), point = np.zeros((2, len(t), 3)), np.array(given.point, float)
    before, updated, spent = [False] * down.shape[1], -np.inf, 0.0
    for k, now in enumerate(down.tolist()[1:], 1):
        due = name in FILTERS or now != before or t[k] - updated >= settings.interval
        contacts = []
        for foot in (foot for foot, planted in enumerate(now) if planted and due):
            contacts.append(contact := gtsam.ContactMeasurement())
            contact.foot, contact.bodyPoint = foot, feet[k, foot]
            contact.touchdown = not before[foot]
        start = time.perf_counter()
        peer.predict(gyro[k - 1], acc[k - 1], t[k] - t[k - 1])
        if due:
            peer.processContacts(contacts)
            before, updated = now, t[k]
        spent += time.perf_counter() - start
        estimate = peer.estimate()
        position[k] = estimate.x(0) + estimate.rotation().rotate(point)
        velocity[k] = estimate.rotation().unrotate(estimate.x(1))
    return Track(position, velocity, spent / len(t))


def tuned(name: str, runs: Sequence[Given], error: Callable[[list[Track]], float]) -> list[Track]:
    """The best tracks of one setting, going along each axis of the grid in turn."""

    @cache
    def tracks(settings: Settings) -> list[Track]:
        return [follow(name, given, settings) for given in runs]

    def cost(settings: Settings) -> float:
        try:
            return float(np.nan_to_num(error(tracks(settings)), nan=np.inf))
        except RuntimeError:  # an indeterminate system
            return np.inf

    best = Settings()
    for key, values in (FILTER_GRID if name in FILTERS else SMOOTHER_GRID).items():
        best = min((best._replace(**{key: value}) for value in values), key=cost)
    print(f"{name}: {best}", file=sys.stderr)
    return [
        track._replace(seconds=min(track.seconds, follow(name, given, best).seconds))
        for track, given in zip(tracks(best), runs, strict=True)
    ]
