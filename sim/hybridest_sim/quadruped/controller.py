"""Walks the quadruped round a circle. It knows the true state, and the height of the ground.

Feet on the ground share the force and torque that steer the trunk. Feet in the air go to where
they will catch it (Raibert, Legged Robots That Balance, 1986).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector
from hybridest_sim.quadruped.description import BASE, FEET, LEGS
from hybridest_sim.quadruped.world import GRAVITY, Ground, import_mujoco

STANDING = 1.0  # seconds before the first step
HEIGHT = 0.31  # of the trunk
RADIUS = 2.5  # of the circle
INERTIA = np.array([0.12, 0.45, 0.5])  # of the whole robot, roughly
STIFFNESS, DAMPING = np.array([300.0, 200, 60]), np.array([30.0, 24, 14])  # roll, pitch, yaw
WEIGHTS = np.array([1, 1, 1, 6, 6, 3.0])  # when the feet cannot do both, torque matters more


class Gait(NamedTuple):
    period: float
    duty: float  # the share of a period that a foot is down
    phases: tuple[float, float, float, float]
    speed: float
    lift: float


GAITS = {
    "trot": Gait(0.42, 0.56, (0, 0.5, 0.5, 0), 0.55, 0.08),
    "pronk": Gait(0.38, 0.56, (0.28, 0.28, 0.28, 0.28), 0.4, 0.09),  # it starts in mid-stance
}


def _skew(v: Vector) -> Matrix:
    x, y, z = v.tolist()
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


class Controller:
    def __init__(
        self, model: Any, data: Any, gait: Gait, ground: Ground, rng: np.random.Generator
    ) -> None:
        self._mujoco, self._model, self._data, self._ground = import_mujoco(), model, data, ground
        slower, faster = rng.uniform(0.93, 1.07, 2)
        self._gait = gait._replace(period=gait.period * slower, speed=gait.speed * faster)
        self._side = float(rng.choice([-1, 1]))
        self._base, self._feet = model.body(BASE).id, [model.body(name).id for name in FEET]
        self._mass = float(model.body_subtreemass[self._base])
        self._ball = float(model.geom_size[model.body_geomadr[self._feet[0]], 0])
        self._jacobians: Array3 = np.zeros((4, 3, model.nv))
        self._stand()
        self._left_from = data.xpos[self._feet]

    def _stand(self) -> None:
        """Puts each foot on the ground under its hip, by Newton's method."""
        model, data = self._model, self._data
        data.qpos[2], data.qpos[7:] = HEIGHT, model.jnt_range[1:].mean(1)
        for _ in range(8):
            self._mujoco.mj_forward(model, data)
            self._hips = np.array([data.body(f"{leg}_thigh").xpos for leg in LEGS]) * [1, 1, 0]
            miss = self._hips + np.array([0, 0, self._ball]) - data.xpos[self._feet]
            data.qpos[7:] += np.linalg.solve(self._foot_jacobian()[:, 6:], miss.ravel())

    def _foot_jacobian(self) -> Matrix:
        for jacobian, foot in zip(self._jacobians, self._feet, strict=True):
            self._mujoco.mj_jacBody(self._model, self._data, jacobian, None, foot)
        return self._jacobians.reshape(12, -1)

    def act(self) -> None:
        """Sets the motors' torques."""
        data, gait = self._data, self._gait
        walked = max(data.time - STANDING, 0.0)
        phases = [(walked / gait.period + phase) % 1 for phase in gait.phases]
        down = np.array(phases) < gait.duty
        attitude, feet = data.xmat[self._base].reshape(3, 3), data.xpos[self._feet]
        yaw = math.atan2(attitude[1, 0], attitude[0, 0])
        cos, sin = math.cos(yaw), math.sin(yaw)
        level = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        speed = gait.speed * min(walked / 1.5, 1) * (1 + 0.25 * math.sin(0.7 * walked))
        velocity, hips = speed * level[:, 0], data.qpos[:3] + self._hips @ level.T
        jacobian, forces = self._foot_jacobian(), np.zeros((4, 3))
        planted = down & (data.sensordata > 0)
        if planted.any():
            wrench = self._wrench(attitude, yaw, velocity, hips, phases[0] if walked else None)
            forces[planted] = -self._shared(wrench, feet[planted] - data.subtree_com[self._base])
        self._left_from[down] = feet[down]
        moving = (jacobian @ data.qvel).reshape(4, 3)
        for k in range(4):
            if not down[k]:
                swung = (phases[k] - gait.duty) / (1 - gait.duty)
                place, pace = self._swing(self._left_from[k], hips[k], velocity, swung)
                forces[k] = 900 * (place - feet[k]) + 25 * (pace - moving[k])
            elif not planted[k]:  # a late foot feels for the ground, and does not stamp
                forces[k] = 25 * (np.array([0, 0, -0.8]) - moving[k])
        data.ctrl[:] = forces.ravel() @ jacobian[:, 6:] + data.qfrc_bias[6:]

    def _wrench(
        self, attitude: Matrix, yaw: float, velocity: Vector, hips: Matrix, phase: float | None
    ) -> Vector:
        """The force and torque that the trunk needs."""
        data, gait = self._data, self._gait
        x, y, z = data.qpos[:3].tolist()
        below = [self._ground.height(along) for along in hips[:, 0].tolist()]
        height, climb, support = HEIGHT + sum(below) / 4, 0.0, GRAVITY
        if phase is not None and len(set(gait.phases)) == 1:
            # Half a sine of thrust, whose mean over the period carries the weight.
            stance, angle = gait.duty * gait.period, math.pi * phase / gait.duty
            support *= math.pi / (2 * gait.duty) * math.sin(angle)
            fall = GRAVITY * gait.period / 2
            since = phase * gait.period
            climb = GRAVITY * (stance / 2 - since) - fall * math.cos(angle)
            height += 0.02 + GRAVITY * since * (stance - since) / 2
            height -= fall * stance / math.pi * math.sin(angle)
        push = 5 * (velocity - data.qvel[:3])
        push[2] = support + 150 * (height - z) + 18 * (climb - data.qvel[2])
        across = RADIUS - self._side * y
        heading = self._side * (math.atan2(x, across) + 0.5 * (math.hypot(x, across) - RADIUS))
        pitch = (below[2] + below[3] - below[0] - below[1]) / (4 * self._hips[0, 0])
        error = np.array(
            [
                -math.atan2(attitude[2, 1], attitude[2, 2]),
                pitch + math.asin(attitude[2, 0]),
                math.remainder(heading - yaw, math.tau),
            ]
        )
        turn = attitude @ (INERTIA * (STIFFNESS * error - DAMPING * data.qvel[3:6]))
        return np.concatenate([self._mass * push, turn])

    @staticmethod
    def _shared(wrench: Vector, arms: Matrix) -> Matrix:
        """Each foot's force. It takes the grip for granted, so on slippery ground it slides."""
        effect = np.empty((6, arms.size))
        for k, arm in enumerate(arms):
            effect[:3, 3 * k : 3 * k + 3], effect[3:, 3 * k : 3 * k + 3] = np.eye(3), _skew(arm)
        effect *= WEIGHTS[:, None]
        normal = effect.T @ effect + 0.005 * np.eye(arms.size)
        forces: np.ndarray = np.linalg.solve(normal, effect.T @ (WEIGHTS * wrench)).reshape(-1, 3)
        forces[:, 2] = np.maximum(forces[:, 2], 6)
        grip = 0.4 * forces[:, 2:]
        forces[:, :2] = np.minimum(np.maximum(forces[:, :2], -grip), grip)
        return forces

    def _swing(
        self, start: Vector, hip: Vector, wanted: Vector, swung: float
    ) -> tuple[Vector, Vector]:
        """Where a foot should be, and its velocity, when the share `swung` of its swing is over."""
        gait, velocity = self._gait, self._data.qvel[:3]
        seconds = (1 - gait.duty) * gait.period
        ahead = (1 - swung) * seconds + gait.duty * gait.period / 2
        end = hip + ahead * velocity + 0.1 * (velocity - wanted)
        end[0] = self._ground.foothold(end[0])
        end[2] = self._ground.height(end[0]) + self._ball - 0.004
        angle = math.pi * swung
        place = start + (end - start) * (1 - math.cos(angle)) / 2
        pace = (end - start) * math.sin(angle) * math.pi / (2 * seconds)
        place[2] += gait.lift * math.sin(angle) ** 2
        pace[2] += gait.lift * math.sin(2 * angle) * math.pi / seconds
        return place, pace
