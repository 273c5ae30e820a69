"""The built-in hopper, written out for filterpy's IMM and for a Salted Kalman Filter."""

from collections.abc import Callable

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy.linalg import expm

DT = 0.01
MODES = ["air_down", "ground_down", "ground_up", "air_up"]
SENSORS, SENSOR_NOISE = np.eye(2, 4), 1e-4 * np.eye(2)
START, START_COVARIANCE = np.array([1.5, 1.2, 0, 0]), np.diag([1, 1, 0.25, 0.25])
Filter = Callable[[float, np.ndarray], tuple[int, np.ndarray]]


def spring(mode: str) -> np.ndarray:
    """The spring's force, on (state, 1)."""
    stiffness = 10.0 if mode.endswith("down") else 15.0
    return np.array([stiffness, -stiffness, 0, 0, -3])


def flow(mode: str) -> np.ndarray:
    gravity, matrix = np.array([0, 0, 0, 0, 2.0]), np.zeros((5, 5))
    matrix[0, 2] = matrix[1, 3] = 1
    matrix[2] = -spring(mode) / 3 - gravity
    matrix[3] = spring(mode) - gravity if mode.startswith("air") else 0
    return matrix


def imm(process_noise: float, planted: bool) -> Filter:
    bank = []
    for mode in MODES:
        one, step = KalmanFilter(4, 2), expm(flow(mode) * DT)
        one.F, one.B, one.H, one.R = step[:4, :4], step[:4, 4:], SENSORS, SENSOR_NOISE
        one.F[:, 3] *= mode.startswith("air") or not planted  # a planted foot stands still
        one.Q = np.diag([1e-8, 1e-8, process_noise / 100, process_noise])
        one.x, one.P = START[:, None].copy(), START_COVARIANCE.copy()
        bank.append(one)
    mixer = IMMEstimator(bank, np.full(4, 0.25), np.full((4, 4), 0.01) + 0.96 * np.eye(4))
    constant = np.ones((1, 1))

    def update(t: float, reading: np.ndarray) -> tuple[int, np.ndarray]:
        mixer.predict(constant)
        mixer.update(reading)
        return int(mixer.mu.argmax()), mixer.x.flatten()

    return update


def salted() -> Filter:
    import hybrid_tools as tools

    def fixed(value: np.ndarray) -> Callable[..., np.ndarray]:
        return lambda *_: value

    def dynamics(matrix: np.ndarray) -> tools.ModeDynamics:
        return tools.ModeDynamics(
            lambda x, *_: matrix[:4, :4] @ x + matrix[:4, 4],
            lambda x, u, dt, p: (
                np.eye(4) + matrix[:4, :4] @ (np.eye(4) + matrix[:4, :4] * dt / 2) * dt
            ),
            fixed(np.eye(4)),
            lambda x, p: SENSORS @ x,
            fixed(SENSORS),
        )

    guards: dict[str, dict[str, tools.ModeGuard]] = {mode: {} for mode in MODES}
    resets: dict[str, dict[str, tools.ModeReset]] = {mode: {} for mode in MODES}

    def join(source: str, target: str, surface: np.ndarray, kept: np.ndarray) -> None:
        guards[source][target] = tools.ModeGuard(
            lambda x, *_: np.array([surface[:4] @ x + surface[4]]), fixed(surface[None, :4])
        )
        resets[source][target] = tools.ModeReset(lambda x, *_: kept @ x, fixed(kept))

    unit, same = np.eye(5), np.eye(4)
    for way, other, sign in ("down", "up", -1), ("up", "down", 1):
        # The small offset stops a landing from firing again as the foot leaves.
        join(f"air_{way}", f"ground_{way}", unit[1] + 1e-6 * unit[4], np.diag([1.0, 0, 1, 0]))
        join(f"ground_{way}", f"air_{way}", 2 * unit[4] - spring(way), same)
        for place in "air", "ground":
            join(f"{place}_{way}", f"{place}_{other}", sign * unit[2] + 1e-9 * unit[4], same)
    noises = {
        mode: tools.ModeNoise(np.diag([0, 0, 1e-6, 1e-6 * mode.startswith("air")]), SENSOR_NOISE)
        for mode in MODES
    }
    system = tools.HybridDynamicalSystem(
        {m: dynamics(flow(m)) for m in MODES}, resets, guards, noises
    )
    nothing = np.zeros(4)
    one = tools.SKF(START.copy(), MODES[0], START_COVARIANCE.copy(), DT, nothing, system)

    def update(t: float, reading: np.ndarray) -> tuple[int, np.ndarray]:
        one.predict(t - DT, nothing)
        state, _ = one.update(t, nothing, reading)
        return MODES.index(one.current_mode), state

    return update
