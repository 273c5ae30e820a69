"""A shoe on an analytic path, and what an IMU on it reads. It shares no code with the estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

GRAVITY = np.array([0, 0, 9.81])
ARM = np.array([0.06, 0.0, 0.04])  # from the point that the shoe rocks about to the IMU
IMU = [f"{name}_{axis}" for name in ("acc", "gyro") for axis in "xyz"]
LEFT_TO_FINISH = 1.0  # seconds of standing at the end


@dataclass
class Walk:
    """The truth starts at the origin, with z up and the first stride along x."""

    t: np.ndarray
    acc: np.ndarray
    gyro: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    attitude: Rotation
    stance: np.ndarray
    footfalls: np.ndarray  # the sample in the middle of each stance, the first included

    @property
    def data(self) -> dict[str, np.ndarray]:
        return dict(zip(IMU, np.c_[self.acc, self.gyro].T, strict=True))


def walk(
    rises: Sequence[float],
    *,
    stride: float = 1.3,
    turn: float = 0.0,
    period: float = 1.1,
    swing: float = 0.65,
    standing: float = 1.0,
    rate: float = 200.0,
    mounting: Sequence[float] = (0.0, 0.0, 0.0),
    noise: tuple[float, float] = (0.005, 0.0005),
    bias: tuple[float, float] = (0.03, 0.002),
    seed: int = 0,
) -> Walk:
    """One stride for each rise, turning by `turn` radians. The shoe moves for the share `swing` of
    each period. `mounting` is a rotation vector. `noise` holds the densities of the accelerometer
    and the gyro, and `bias` the deviations that their offsets are drawn with."""
    count = len(rises)
    headings = turn * np.arange(count)
    steps = np.c_[stride * np.cos(headings), stride * np.sin(headings), rises]
    prints = np.r_[np.zeros((1, 3)), steps.cumsum(0)]

    def progress(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        number = np.clip((t - standing) // period, 0, count - 1).astype(int)
        return number, np.clip(((t - standing) / period - number) / swing, 0, 1)

    def pose(t: np.ndarray) -> tuple[np.ndarray, Rotation]:
        number, s = progress(t)
        along, lift = s**3 * (10 - 15 * s + 6 * s**2), np.sin(np.pi * s) ** 3
        pitch = 0.8 * stride * np.sin(2 * np.pi * s) * np.sin(np.pi * s)  # toes down, then up
        shoe = Rotation.from_euler("ZYX", np.c_[turn * (number + along), pitch, 0.15 * lift])
        place = prints[number] + along[:, None] * steps[number] + np.outer(lift, [0, 0, 0.1])
        return place + shoe.apply(ARM) - ARM, shoe * Rotation.from_rotvec(mounting)

    t, h = np.arange(round((standing + count * period + LEFT_TO_FINISH) * rate)) / rate, 1e-4
    (before, earlier), (position, attitude), (after, later) = pose(t - h), pose(t), pose(t + h)
    exact = (
        attitude.inv().apply((after - 2 * position + before) / h**2 + GRAVITY),
        (earlier.inv() * later).as_rotvec() / (2 * h),
    )
    rng = np.random.default_rng(seed)
    acc, gyro = (
        values + rng.normal(0, offset, 3) + rng.normal(0, density * rate**0.5, values.shape)
        for values, density, offset in zip(exact, noise, bias, strict=True)
    )
    middles = np.r_[standing / 2, standing + period * (np.arange(count) + (1 + swing) / 2)]
    velocity, stance = (after - before) / (2 * h), progress(t)[1] % 1 == 0
    return Walk(t, acc, gyro, position, velocity, attitude, stance, (middles * rate).astype(int))
