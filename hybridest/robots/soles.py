"""Where a flat foot's sole is, and how large."""

from itertools import product
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.robots.chains import Chain
from hybridest.robots.urdf import Robot, Shape

# With no shape to measure, a sole is taken to be this share of the leg's length, ahead and across,
# as in most humanoids; and this many times as far below the ankle as the foot's centre of mass.
USUAL_SIZE, DEPTH_OVER_MASS = np.array([0.22, 0.08]), 1.5
# A leg with fewer joints cannot keep its foot flat sideways, so the foot is made narrow.
JOINTS_FOR_A_WIDE_FOOT = 6
# Corners within this many metres of the lowest are part of the sole.
THICKNESS = 0.005


class Sole(NamedTuple):
    middle: Vector  # in the foot's link
    size: Vector  # ahead and across


def _corners(shape: Shape, down: Vector) -> Matrix:
    if shape.kind == "box":
        signs = np.array(list(product((-0.5, 0.5), repeat=3)))
        return shape.origin.place + shape.origin.turn.apply(signs * shape.size)
    if shape.kind == "sphere":
        return np.array([shape.origin.place + abs(shape.size[0]) * down])
    return np.zeros((0, 3))


def sole_of(robot: Robot, link: str, leg: Chain) -> Sole:
    """It is taken to be level, and to point ahead, with the joints at rest."""
    rest = leg.at_rest()
    down = rest.turn.inv().apply([0, 0, -1])
    corners = np.vstack([np.zeros((0, 3)), *(_corners(one, down) for one in robot.shapes[link])])
    if len(corners):
        corners = rest.turn.apply(corners)
        lowest = corners[corners[:, 2] <= corners[:, 2].min() + THICKNESS]
        middle = (lowest.min(0) + lowest.max(0)) / 2
        return Sole(rest.turn.inv().apply(middle), np.ptp(lowest[:, :2], axis=0))
    mass = rest.turn.apply(robot.centres_of_mass[link])
    middle = np.array([mass[0], mass[1], DEPTH_OVER_MASS * min(mass[2], 0.0)])
    size = USUAL_SIZE * abs(rest.place[2]) * [1, len(leg.joints) >= JOINTS_FOR_A_WIDE_FOOT]
    return Sole(rest.turn.inv().apply(middle), size)
