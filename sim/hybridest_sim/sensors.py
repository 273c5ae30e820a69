"""What a simulated plant's sensors would read, before their noise."""

from collections import deque
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import prepare
from hybridest_sim.plant import Plant, read_plant


class Moment(NamedTuple):
    t: float
    mode: int
    x: Vector
    inputs: Vector
    parameters: Vector


class Sensors:
    def __init__(self, plant: Plant, rate: float) -> None:
        system, sensors = plant.system, plant.system.sensors
        self._plant, self._interval = plant, 1 / rate
        self._past = deque[Moment](maxlen=int(system.sensing.delay.max(initial=0) * rate) + 3)
        self._read = prepare(read_plant, plant, 0.0, 0, plant.values, plant.values, plant.values)
        covariances = system.sensor_covariance[:, :sensors, :sensors]
        self._roots = np.linalg.cholesky(covariances) if system.correlated else None

    def read(self, t: float) -> tuple[Vector, Matrix]:
        """The true values, and a square root of their noise's covariance."""
        system, motion = self._plant.system, self._plant.journey.motion
        readings, stds = np.zeros((2, system.sensors))
        delayed = self._delayed(t) if len(system.sensing.delay) else {}
        self._read(self._plant, t, motion.mode, motion.x, readings, stds)
        readings[list(delayed)] = list(delayed.values())
        usable = stds >= 0
        readings[~usable] = np.nan
        if self._roots is not None:
            return readings, self._roots[motion.mode]
        return readings, np.diag(np.where(usable, stds, 0))

    def _delayed(self, t: float) -> dict[int, float]:
        system, motion, sensing = (
            self._plant.system,
            self._plant.journey.motion,
            self._plant.system.sensing,
        )
        now = Moment(
            t, motion.mode, motion.x.copy(), system.inputs.copy(), system.parameters.copy()
        )
        self._past.append(now)
        found, (readings, stds) = dict[int, float](), np.zeros((2, system.sensors))
        for delay, slot, moves in zip(
            sensing.delay, sensing.lateness_slot, sensing.delayed, strict=True
        ):
            then = min(self._past, key=lambda moment: abs(moment.t - t + delay))
            system.inputs[:], system.parameters[:] = then.inputs, then.parameters
            system.parameters[slot] = then.t - t + delay
            self._read(self._plant, then.t, then.mode, then.x, readings, stds)
            begun = t - delay > -self._interval / 2
            found |= {
                k: readings[k] if begun else np.nan
                for k in np.flatnonzero(moves[1 : 1 + system.sensors]).tolist()
            }
        system.inputs[:], system.parameters[:] = now.inputs, now.parameters
        return found

    def tidy(self, readings: Vector) -> None:
        """Wraps noisy angles, and gives noisy quaternions a length of one."""
        system = self._plant.system
        angles = system.angle[: system.sensors]
        readings[angles] = (readings[angles] + np.pi) % (2 * np.pi) - np.pi
        for first in system.sensing.quaternions[system.sensing.quaternions < system.sensors]:
            readings[first : first + 4] /= np.linalg.norm(readings[first : first + 4])
