"""The URDF in MuJoCo, with motors, touch sensors and a ground."""

import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from hybridest import InputError
from hybridest_sim.quadruped.description import BASE, FEET, JOINTS, QUADRUPED_URDF

GRAVITY = 9.81
LEVEL_UNTIL, TREAD, MOST_STEPS = 0.7, 0.45, 8  # the ground rises along x
EDGE = 0.07  # any nearer, and a foot stubs the step as it lifts


class Ground(NamedTuple):
    friction: float = 0.9
    step: float = 0.0
    slope: float = 0.0

    def height(self, x: float) -> float:
        beyond = x - LEVEL_UNTIL
        return (
            self.slope * beyond + self.step * min(beyond // TREAD + 1, MOST_STEPS)
            if beyond > 0
            else 0.0
        )

    def foothold(self, x: float) -> float:
        """The nearest place that is clear of a step's edge."""
        past = math.remainder(x - LEVEL_UNTIL, TREAD)
        near = self.step and x > LEVEL_UNTIL - EDGE and abs(past) < EDGE
        return x - past + math.copysign(EDGE, past) if near else x


GROUNDS = {
    "flat": Ground(),
    "slippery": Ground(friction=0.25),
    "steps": Ground(step=0.04),
    "ramp": Ground(slope=0.1),
}


def import_mujoco() -> Any:
    try:
        return importlib.import_module("mujoco")
    except ImportError:
        raise InputError(
            'the quadruped needs the "mujoco" extra. In the project folder: pip install ".[mujoco]"'
        ) from None


def build_world(ground: Ground, timestep: float) -> Any:
    """An MjModel. Its motors are in the order of JOINTS, and its sensors in that of FEET."""
    mujoco = import_mujoco()
    spec = mujoco.MjSpec.from_file(str(QUADRUPED_URDF))
    spec.compiler.fusestatic = False  # or the IMU and the feet would merge into their parents
    spec.option.timestep, spec.option.gravity = timestep, [0, 0, -GRAVITY]
    # The default cone lets a loaded foot creep.
    spec.option.cone, spec.option.impratio = mujoco.mjtCone.mjCONE_ELLIPTIC, 10
    spec.body(BASE).add_freejoint()
    for name in JOINTS:
        spec.joint(name).armature = 0.006  # the rotor, through its gears
        spec.add_actuator(name=name, target=name, trntype=mujoco.mjtTrn.mjTRN_JOINT)
    for name in FEET:
        foot = spec.body(name)
        foot.add_site(name=name, size=1.2 * foot.geoms[0].size[[0, 0, 0]])
        spec.add_sensor(
            type=mujoco.mjtSensor.mjSENS_TOUCH, objtype=mujoco.mjtObj.mjOBJ_SITE, objname=name
        )
    add, shapes = spec.worldbody.add_geom, mujoco.mjtGeom
    add(type=shapes.mjGEOM_PLANE, size=[0, 0, 1])
    for k in range(MOST_STEPS if ground.step else 0):
        middle = [LEVEL_UNTIL + k * TREAD + 10, 0, (k + 1) * ground.step - 0.5]
        add(type=shapes.mjGEOM_BOX, size=[10, 20, 0.5], pos=middle)
    if ground.slope:
        half = -np.arctan(ground.slope) / 2
        tilt = [np.cos(half), 0, np.sin(half), 0]
        add(type=shapes.mjGEOM_PLANE, size=[0, 0, 1], pos=[LEVEL_UNTIL, 0, 0], quat=tilt)
    for geom in spec.geoms:
        geom.friction[0], geom.solref = ground.friction, [0.01, 1]
    return spec.compile()
