"""The walking quadruped's sensors, with the truth beside them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Matrix, Progress, Vector
from hybridest.errors import require, unknown
from hybridest_sim.quadruped.controller import GAITS, Controller
from hybridest_sim.quadruped.description import BASE, FEET, IMU, JOINTS
from hybridest_sim.quadruped.world import GRAVITY, GROUNDS, build_world, import_mujoco

ACC_DENSITY, GYRO_DENSITY = 0.003, 0.0003  # a MEMS IMU's, on a frame that vibrates
ACC_BIAS, GYRO_BIAS = 0.04, 0.002  # deviations at the start
ACC_DRIFT, GYRO_DRIFT = 5e-4, 2e-5  # of the biases, in a second
ANGLE_STD, SPEED_STD, EFFORT_STD, FORCE_STD = 3e-4, 0.03, 0.15, 2.0
ANGLE_BIAS = 0.002  # what calibration leaves of an encoder's zero
TOUCHING = 1.0  # newtons

READINGS = (
    *(f"{sensor}_{axis}" for sensor in ("acc", "gyro") for axis in "xyz"),
    *(joint + end for end in ("", "_velocity", "_effort") for joint in JOINTS),
    *(f"{foot}_force" for foot in FEET),
)
_ROTATION = ("w", "x", "y", "z", "roll", "pitch", "yaw")
TRUTHS = tuple(
    f"{link}{name}_{end}"
    for link in ("", "base_")
    for name, ends in (("position", "xyz"), ("velocity", "xyz"), ("attitude", _ROTATION))
    for end in ends
)


class QuadrupedSample(NamedTuple):
    t: float
    readings: dict[str, float]
    """acc and gyro in the IMU's frame; JOINT, JOINT_velocity and JOINT_effort; FOOT_force."""
    state: dict[str, float]
    """The IMU's true position, velocity and attitude, and the same with base_ in front. The world
    has z up, its origin where the IMU starts, and its x where the base then points. base_velocity
    is in the base's frame."""
    feet: dict[str, str]
    """Each one's true mode: stance or swing."""


def _angles(attitude: Matrix) -> tuple[float, float, float]:
    (xx, _, _), (yx, _, _), (zx, zy, zz) = attitude.tolist()
    return math.atan2(zy, zz), math.atan2(-zx, math.hypot(zy, zz)), math.atan2(yx, xx)


class Quadruped:
    """An endless stream of samples. The robot stands for a second, then walks round a circle.
    The seed sets its pace, the way it turns, and its sensors' errors, which `sensor_noise` scales.
    """

    def __init__(
        self,
        gait: str = "trot",
        ground: str = "flat",
        rate: float = 500.0,
        seed: int = 0,
        sensor_noise: float = 1.0,
    ) -> None:
        for kind, name, known in ("gait", gait, GAITS), ("ground", ground, GROUNDS):
            if name not in known:
                raise unknown(kind, name, known)
        require(10 <= rate <= 10_000, "rate must be from 10 to 10,000")
        require(seed >= 0, "seed must be zero or more")
        require(0 <= sensor_noise < np.inf, "sensor_noise must be zero or more")
        self.rate, self._mujoco = rate, import_mujoco()
        self._half = math.ceil(500 / rate)  # steps of 1 ms at most, in half an interval
        self._model = model = build_world(GROUNDS[ground], 0.5 / (self._half * rate))
        self._data = data = self._mujoco.MjData(model)
        self._imu, self._base = model.body(IMU).id, model.body(BASE).id
        motion_rng, self._rng = np.random.default_rng(seed).spawn(2)
        self._controller = Controller(model, data, GAITS[gait], GROUNDS[ground], motion_rng)
        self._steps = self._count = 0
        self._mujoco.mj_step1(model, data)
        self._advance(round(0.5 / model.opt.timestep))  # it settles on to its feet
        data.time = 0.0
        self._before = self._twist(self._imu)[3:]
        self._advance(self._half)
        self._origin = data.xpos[self._imu].copy()
        yaw = _angles(data.xmat[self._base].reshape(3, 3))[2]
        cos, sin = math.cos(yaw), math.sin(yaw)
        self._to_start = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])

        def by_reading(*levels: float) -> Vector:
            return sensor_noise * np.repeat(levels, [3, 3, *[len(JOINTS)] * 3, len(FEET)])

        root = math.sqrt(rate)
        self._std = by_reading(
            ACC_DENSITY * root, GYRO_DENSITY * root, ANGLE_STD, SPEED_STD, EFFORT_STD, FORCE_STD
        )
        self._drift = by_reading(ACC_DRIFT, GYRO_DRIFT, 0, 0, 0, 0) / root
        self._bias = self._rng.normal(0, by_reading(ACC_BIAS, GYRO_BIAS, ANGLE_BIAS, 0, 0, 0))

    def _advance(self, steps: int) -> None:
        """Leaves positions and velocities up to date. Forces are those of the last step."""
        for _ in range(steps):
            if self._steps % 2 == 0:
                self._controller.act()
            self._steps += 1
            self._mujoco.mj_step2(self._model, self._data)
            self._mujoco.mj_step1(self._model, self._data)

    def _twist(self, body: int) -> Vector:
        """The angular and then the linear velocity of a link's frame, in the world."""
        twist, frame = np.empty(6), self._mujoco.mjtObj.mjOBJ_XBODY
        self._mujoco.mj_objectVelocity(self._model, self._data, frame, body, twist, 0)
        return twist

    def _truth(self, body: int, velocity: Vector) -> list[float]:
        attitude, quaternion = self._to_start @ self._data.xmat[body].reshape(3, 3), np.empty(4)
        self._mujoco.mju_mat2Quat(quaternion, attitude.ravel())
        return [
            *(self._to_start @ (self._data.xpos[body] - self._origin)).tolist(),
            *velocity.tolist(),
            *(quaternion * math.copysign(1, quaternion[0])).tolist(),
            *_angles(attitude),
        ]

    def __iter__(self) -> Iterator[QuadrupedSample]:
        return self

    def __next__(self) -> QuadrupedSample:
        data, twist = self._data, self._twist(self._imu)
        to_imu, to_base = (data.xmat[k].reshape(3, 3).T.copy() for k in (self._imu, self._base))
        truth = self._truth(self._imu, self._to_start @ twist[3:])
        truth += self._truth(self._base, to_base @ data.qvel[:3])
        joints = np.concatenate([data.qpos[7:], data.qvel[6:]])
        self._advance(1)
        efforts, forces = data.qfrc_actuator[6:].copy(), data.sensordata.copy()
        self._advance(self._half - 1)
        # The mean over an interval about the stamp, as a real IMU filters: no impact is missed.
        after = self._twist(self._imu)[3:]
        acc, self._before = (after - self._before) * self.rate + [0, 0, GRAVITY], after
        self._advance(self._half)
        noise, drift = self._rng.standard_normal((2, len(READINGS)))
        self._bias += self._drift * drift
        exact = np.concatenate([to_imu @ acc, to_imu @ twist[:3], joints, efforts, forces])
        self._count += 1
        return QuadrupedSample(
            (self._count - 1) / self.rate,
            dict(zip(READINGS, (exact + self._bias + self._std * noise).tolist(), strict=True)),
            dict(zip(TRUTHS, truth, strict=True)),
            {
                foot: "stance" if force > TOUCHING else "swing"
                for foot, force in zip(FEET, forces.tolist(), strict=True)
            },
        )


def walk_quadruped(
    seconds: float = 10.0,
    gait: str = "trot",
    ground: str = "flat",
    rate: float = 500.0,
    *,
    seed: int = 0,
    sensor_noise: float = 1.0,
    progress: Progress | None = None,
) -> dict[str, NDArray]:
    """A log's columns: t, the readings, true_FOOT_mode, and true_NAME for each of the truths."""
    robot = Quadruped(gait, ground, rate, seed, sensor_noise)
    require(0 < seconds * rate <= 1e7, "duration must be positive, and give at most 1e7 samples")
    count, names = max(round(seconds * rate), 1), ("t", *READINGS, *(f"true_{k}" for k in TRUTHS))
    table, modes = np.zeros((len(names), count)), np.zeros((len(FEET), count), "U6")
    for k, sample in zip(range(count), robot, strict=False):
        table[:, k] = sample.t, *sample.readings.values(), *sample.state.values()
        modes[:, k] = tuple(sample.feet.values())
        if progress and k % 500 == 0:
            progress(k, count)
    return dict(zip(names, table, strict=True)) | {
        f"true_{foot}_mode": row for foot, row in zip(FEET, modes, strict=True)
    }
