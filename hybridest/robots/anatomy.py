"""Which links of a robot are its IMU, its base and its feet."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Vector
from hybridest.errors import InputError, located, quote, require
from hybridest.robots.chains import Chain, chain
from hybridest.robots.soles import sole_of
from hybridest.robots.urdf import HERE, Robot

# With this many joints a leg can keep its foot flat, as well as in place.
FLAT_JOINTS = 5
_FOOT_WORDS = ("sole", "foot", "toe", "paw", "hoof", "ankle")


class Foot(NamedTuple):
    link: str
    leg: Chain  # from the base
    centre: Vector  # of the ball, or of the sole, in the foot's link
    radius: float
    flat: bool
    size: Vector = np.zeros(2)  # of a sole, ahead and across


class Anatomy(NamedTuple):
    name: str
    imu: str
    base: str
    mount: Chain  # from the base to the IMU
    feet: list[Foot]

    @property
    def joints(self) -> list[str]:
        """Those that a log must have."""
        chains = *(foot.leg for foot in self.feet), self.mount
        return list(dict.fromkeys(name for one in chains for name in one.drivers))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:12])) + ", ..." * (len(names) > 12)


def suggest_imu(robot: Robot) -> str:
    """A wrong one would turn every reading, so there is no guess without a name to go by."""
    found = [link for link in robot.shapes if re.search(r"(?<!s)imu(?!m)", link.lower())]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"the IMU could be {_listed(found)}. Name it with --imu.")
    roots = [link for link in robot.shapes if link not in robot.joints]
    raise InputError(
        "no link is named like an IMU. Name the link in whose frame it reads with --imu: "
        f"perhaps {_listed(roots)}."
    )


def _moving_above(robot: Robot, link: str) -> tuple[str, ...]:
    joints = (robot.joints[one] for one in robot.lineage(link)[:-1])
    return tuple(joint.name for joint in joints if joint.kind not in ("fixed", "floating"))


def _height(robot: Robot, link: str) -> float:
    pose = HERE
    for child in reversed(robot.lineage(link)[:-1]):
        pose = pose.then(robot.joints[child].origin)
    return float(pose.place[2])


def suggest_feet(robot: Robot) -> list[str]:
    """The links that are named like feet, one a limb. Failing that, the lowest limbs' ends."""
    limbs = {link: above for link in robot.shapes if (above := _moving_above(robot, link))}
    for word in _FOOT_WORDS:
        named = [link for link in limbs if word in link.lower() and "rotor" not in link.lower()]
        if named:
            break
    else:
        ends = [link for link in limbs if not any(j.parent == link for j in robot.joints.values())]
        lowest = min((_height(robot, link) for link in ends), default=0.0)
        named = [link for link in ends if _height(robot, link) < 0.8 * lowest]
    # Of a limb's links, the last to move; of those, one that collides; of those, the lowest.
    feet = list[str]()
    for link in sorted(
        named, key=lambda one: (-len(limbs[one]), not robot.shapes[one], _height(robot, one))
    ):
        if not any(limbs[other][-len(limbs[link]) :] == limbs[link] for other in feet):
            feet.append(link)
    require(feet, "no link looks like a foot. Name the feet with --feet.")
    return [link for link in robot.shapes if link in feet]


def _base(robot: Robot, imu: str, feet: Sequence[str]) -> str:
    """Where the ways to the IMU and to the feet part, or the first link of that rigid body."""
    lineages = [robot.lineage(foot) for foot in feet]
    shared = [link for link in robot.lineage(imu) if all(link in one for one in lineages)]
    require(shared, "the IMU and the feet are not joined in one tree")
    base = shared[0]
    for parent in shared[1:]:
        if robot.joints[base].kind != "fixed" or parent in ("world", "map", "odom"):
            break
        base = parent
    return base


def _foot(robot: Robot, base: str, link: str, flat: bool | None) -> Foot:
    leg, shapes = chain(robot, base, link), robot.shapes[link]
    balls = [shape for shape in shapes if shape.kind == "sphere"]
    if flat is None:
        flat = len(balls) != 1 and len(leg.joints) >= FLAT_JOINTS
    if len(balls) == 1 and not flat:
        return Foot(link, leg, balls[0].origin.place, abs(float(balls[0].size[0])), False)
    if not flat:
        return Foot(link, leg, HERE.place, 0.0, False)
    sole = sole_of(robot, link, leg)
    return Foot(link, leg, sole.middle, 0.0, True, sole.size)


def anatomy_of(
    robot: Robot, imu: str | None, feet: Sequence[str] | None, flat: bool | None = None
) -> Anatomy:
    imu, feet = suggest_imu(robot) if imu is None else imu, feet or suggest_feet(robot)
    for key, links in ("imu", [imu]), ("feet", feet):
        with located(key):
            for link in links:
                robot.lineage(link)
                require(links.count(link) == 1, f"{quote(link)} is named twice")
    base = _base(robot, imu, feet)
    found = [_foot(robot, base, link, flat) for link in feet]
    mount = chain(robot, base, imu)
    for foot in found:
        require(
            foot.leg.joints or mount.joints,
            f"feet: no joint moves between {quote(imu)} and {quote(foot.link)}. For an IMU on a "
            "foot, use the built-in model foot_imu.",
        )
    return Anatomy(robot.name, imu, base, mount, found)
