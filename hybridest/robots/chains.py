"""Chains of joints, as formulas."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from hybridest.arrays import Vector
from hybridest.errors import quote, require
from hybridest.robots.urdf import HERE, SLIDING, TURNING, Joint, Pose, Robot
from hybridest.spelling import as_name

# A URDF's right angle has few digits, but what is left of a product of exact ones is rounding.
DECIMALS = 12


def number(value: float) -> str:
    return re.sub(r"\.0$", "", repr(round(float(value), DECIMALS) + 0.0))


def vector(values: Iterable[float]) -> str:
    return f"[{', '.join(map(number, values))}]"


def _is_zero(values: Vector) -> bool:
    return not np.round(values, DECIMALS).any()


def _times(factor: float, formula: str) -> str:
    text = number(factor)
    return {"0": "0", "1": formula, "-1": f"-{formula}"}.get(text, f"{text}*{formula}")


def _position(joint: Joint) -> str:
    position = _times(joint.multiplier, as_name(joint.driver))
    return f"({position} + {number(joint.offset)})" if joint.offset else position


def _turned(joint: Joint) -> str:
    return f"rotation({vector(joint.axis)}, {_position(joint)})"


def _fixed_turn(turn: Rotation) -> list[str]:
    return [] if _is_zero(turn.as_rotvec()) else [f"rotation({vector(turn.as_rotvec())})"]


def _moved(pose: Pose, formula: str) -> str:
    for turn in _fixed_turn(pose.turn):
        formula = f"rotate({turn}, {formula})"
    return formula if _is_zero(pose.place) else f"{vector(pose.place)} + {formula}"


class Chain(NamedTuple):
    """From a link down to another. Fixed joints are folded into the origins of those that move."""

    joints: Sequence[Joint]
    end: Pose

    @property
    def drivers(self) -> list[str]:
        return list(dict.fromkeys(joint.driver for joint in self.joints))

    def place(self, point: Vector = HERE.place) -> str:
        """Where a point of the last link is, in the first. Each joint has a line."""
        formula = vector(self.end.place + self.end.turn.apply(point))
        for joint in reversed(self.joints):
            if joint.kind in SLIDING:
                formula = f"{vector(joint.axis)}*{_position(joint)} +\n{formula}"
            elif formula != vector(HERE.place):
                formula = f"rotate({_turned(joint)},\n{formula})"
            formula = re.sub(r" \+\s\[0, 0, 0\]$", "", _moved(joint.origin, formula))
        return formula

    def turn(self) -> str:
        """From the last link's frame to the first's."""
        factors = []
        for joint in self.joints:
            own = _fixed_turn(joint.origin.turn) + [_turned(joint)] * (joint.kind in TURNING)
            factors += ["*".join(own)] * bool(own)
        return " *\n".join(factors + _fixed_turn(self.end.turn)) or "rotation([0, 0, 0])"

    def turn_from_rest(self) -> str:
        """How the last link has turned since the joints were at rest, in the first."""
        return " *\n".join([self.turn(), *_fixed_turn(self.at_rest().turn.inv())])

    def spin(self, rates: Mapping[str, str]) -> str:
        """The last link's angular velocity in the first, from the rate of each driver."""
        terms = []
        for count, joint in enumerate(self.joints, 1):
            turn, rate = Chain(self.joints[:count], HERE).turn(), rates[joint.driver]
            own = f"rotate({turn},\n{vector(joint.multiplier * joint.axis)})*{rate}"
            terms += [own] * (joint.kind in TURNING)
        return " +\n".join(terms) or vector(HERE.place)

    def at_rest(self) -> Pose:
        pose = HERE
        for joint in self.joints:
            step = joint.axis * joint.neutral
            slides = joint.kind in SLIDING
            moved = (
                Pose(step, HERE.turn) if slides else Pose(HERE.place, Rotation.from_rotvec(step))
            )
            pose = pose.then(joint.origin).then(moved)
        return pose.then(self.end)


def chain(robot: Robot, top: str, link: str) -> Chain:
    lineage, joints, pose = robot.lineage(link), [], HERE
    for child in reversed(lineage[: lineage.index(top)]):
        joint = robot.joints[child]
        pose = pose.then(joint.origin)
        if joint.kind != "fixed":
            require(
                joint.kind in (*TURNING, *SLIDING),
                f"{quote(joint.name)} is a {joint.kind} joint, which no encoder measures, "
                f"and it lies between the base and {quote(link)}",
            )
            joints.append(joint._replace(origin=pose))
            pose = HERE
    return Chain(joints, pose)
