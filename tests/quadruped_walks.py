"""Our quadruped's walks in MuJoCo, whose physics owes nothing to the model, and their scores."""

from functools import cache

import numpy as np

from hybridest import smooth
from hybridest_sim import load_model, walk_quadruped
from hybridest_sim.quadruped.description import FEET
from support import rms

IMU = [f"{sensor}_{axis}" for sensor in ("acc", "gyro") for axis in "xyz"]
model = cache(lambda: load_model("quadruped"))
_walk = cache(lambda gait, ground: walk_quadruped(6, gait, ground, seed=7))


def walk(gait="trot", ground="flat", rows=slice(None)):
    return {name: column[rows].copy() for name, column in _walk(gait, ground).items()}


def vectors(columns, name, end=""):
    return np.column_stack([columns[f"{name}_{axis}{end}"] for axis in "xyz"])


def scored(log, after=1.0, lag=0, using=None):
    """Velocity error, the share of it in band, the share of contacts right, and the estimate."""
    estimate = smooth(using or model(), log["t"], log, lag=lag)
    ours, late = estimate.columns(), log["t"] > log["t"][0] + after
    error = (vectors(ours, "base_velocity") - vectors(log, "true_base_velocity"))[late]
    within = np.abs(error) < 1.96 * vectors(ours, "base_velocity", "_std")[late]
    right = [(estimate.part_mode(foot) == log[f"true_{foot}_mode"])[late] for foot in FEET]
    return rms(np.linalg.norm(error, axis=1)), within.mean(), np.mean(right), estimate
