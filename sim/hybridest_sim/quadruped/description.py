"""The quadruped's file and names, which need no MuJoCo."""

from pathlib import Path
from typing import Literal

QUADRUPED_URDF = Path(__file__).parents[1] / "models" / "quadruped.urdf"
BASE, IMU = "trunk", "imu"
LEGS = ("fl", "fr", "hl", "hr")
FEET = tuple(f"{leg}_foot" for leg in LEGS)
JOINTS = tuple(f"{leg}_{joint}" for leg in LEGS for joint in ("abduction", "hip", "knee"))

GaitName = Literal["trot", "pronk"]
GroundName = Literal["flat", "slippery", "steps", "ramp"]
