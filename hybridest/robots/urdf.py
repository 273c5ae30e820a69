"""What a URDF says of a robot's tree of links. Meshes are never opened."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial.transform import Rotation

from hybridest.arrays import Vector
from hybridest.documents import read_document
from hybridest.errors import InputError, located, quote, require, unknown

TURNING, SLIDING = ("revolute", "continuous"), ("prismatic",)
JOINT_KINDS = (*TURNING, *SLIDING, "fixed", "floating", "planar")
XACRO = "this is a xacro file. Expand it first: xacro FILE > robot.urdf"


class Pose(NamedTuple):
    place: Vector
    turn: Rotation

    def then(self, other: "Pose") -> "Pose":
        return Pose(self.place + self.turn.apply(other.place), self.turn * other.turn)


HERE = Pose(np.zeros(3), Rotation.identity())


class Joint(NamedTuple):
    """Its position is `multiplier` times that of the joint `driver`, plus `offset`."""

    name: str
    kind: str
    parent: str
    origin: Pose
    axis: Vector
    driver: str
    multiplier: float
    offset: float
    neutral: float  # the position within its limits that is nearest to zero


class Shape(NamedTuple):
    kind: str
    origin: Pose
    size: Vector  # a sphere's radius, or a box's sides


@dataclass(frozen=True)
class Robot:
    name: str
    shapes: dict[str, list[Shape]]  # by link: what it collides with
    joints: dict[str, Joint]  # by the link that it carries
    mass: float
    centres_of_mass: dict[str, Vector]  # by link

    def lineage(self, link: str) -> list[str]:
        """The link, its parent, and so on to the root."""
        if link not in self.shapes:
            raise unknown("link", link, self.shapes)
        links = [link]
        while links[-1] in self.joints:
            links.append(self.joints[links[-1]].parent)
            require(len(links) <= len(self.shapes), f"the joints above {quote(link)} form a loop")
        return links


def _numbers(element: Element | None, key: str, default: list[float]) -> Vector:
    text = None if element is None else element.get(key)
    if element is None or text is None:
        return np.array(default)
    try:
        numbers = [float(word) for word in text.split()]
    except ValueError:
        numbers = []
    require(
        len(numbers) == len(default) and all(abs(number) < math.inf for number in numbers),
        f"<{element.tag}> {key} must be {len(default)} number{'s' * (len(default) > 1)}, "
        f"not {quote(text)}",
    )
    return np.array(numbers)


def _required(element: Element, key: str, tag: str = ".") -> str:
    inner = element.find(tag)
    text = None if inner is None else inner.get(key)
    require(text, f"<{element.tag if tag == '.' else tag}> needs its {quote(key)}")
    return text or ""


def _origin(element: Element) -> Pose:
    origin, zeros = element.find("origin"), [0.0] * 3
    turn = Rotation.from_euler("xyz", _numbers(origin, "rpy", zeros))
    if origin is not None and "quat_xyzw" in origin.attrib:
        quaternion = _numbers(origin, "quat_xyzw", [0.0] * 4)
        require(quaternion.any(), "<origin> quat_xyzw must not be zero")
        turn = Rotation.from_quat(quaternion)
    return Pose(_numbers(origin, "xyz", zeros), turn)


def _shapes(link: Element) -> list[Shape]:
    sizes = {"sphere": ("radius", [0.0]), "box": ("size", [0.0] * 3)}
    return [
        Shape(one.tag, _origin(collision), _numbers(one, *sizes.get(one.tag, ("", []))))
        for collision in link.findall("collision")
        for one in collision.findall("geometry/*")
    ]


def _centre_of_mass(link: Element) -> Vector:
    """It only helps to guess where a sole is, so a bad one is no reason to refuse the robot."""
    try:
        return _numbers(link.find("inertial/origin"), "xyz", [0.0] * 3)
    except InputError:
        return HERE.place


def _joint(name: str, element: Element) -> Joint:
    kind, mimic, limit = _required(element, "type"), element.find("mimic"), element.find("limit")
    if kind not in JOINT_KINDS:
        raise unknown("type", kind, JOINT_KINDS)
    axis = np.array([1.0, 0.0, 0.0])
    if kind in (*TURNING, *SLIDING):
        axis = _numbers(element.find("axis"), "xyz", axis.tolist())
        require(axis.any(), "<axis> must not be zero")
    low, high = (_numbers(limit, key, [0.0])[0] for key in ("lower", "upper"))
    return Joint(
        name,
        kind,
        _required(element, "link", "parent"),
        _origin(element),
        axis / np.linalg.norm(axis),
        name if mimic is None else _required(mimic, "joint"),
        _numbers(mimic, "multiplier", [1.0])[0],
        _numbers(mimic, "offset", [0.0])[0],
        min(max(0.0, low), high) if low < high and kind != "continuous" else 0.0,
    )


def _with_last_driver(joint: Joint, by_name: dict[str, Joint]) -> Joint:
    """A joint may mimic one that mimics another."""
    for _ in by_name:
        if joint.driver not in by_name:
            raise unknown("joint to mimic", joint.driver, by_name)
        other = by_name[joint.driver]
        if other.driver == other.name:
            return joint._replace(neutral=joint.multiplier * other.neutral + joint.offset)
        joint = joint._replace(
            driver=other.driver,
            multiplier=joint.multiplier * other.multiplier,
            offset=joint.multiplier * other.offset + joint.offset,
        )
    raise InputError("the joints mimic each other in a circle")


def _root(text: str) -> Element:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(XACRO if "<xacro:" in text else f"not valid XML: {error}") from None
    for element in root.iter():
        values = "".join(element.attrib.values()) if element.tag != "mesh" else ""
        unexpanded = element.tag in ("origin", "axis", "link", "joint") and "$" in values
        require("xacro" not in element.tag and not unexpanded, XACRO)
        element.tag = element.tag.rpartition("}")[2]
    other = {"mujoco": " It is MJCF.", "sdf": " It is SDF."}.get(root.tag, "")
    require(root.tag == "robot", f"a URDF begins with <robot>, not {quote(root.tag)}.{other}")
    return root


def parse_urdf(text: str) -> Robot:
    root, mass = _root(text), 0.0
    shapes, by_name, carried = dict[str, list[Shape]](), dict[str, Joint](), dict[str, str]()
    centres = dict[str, Vector]()
    for link in root.findall("link"):
        with located(f"link {quote(name := _required(link, 'name'))}"):
            require(name not in shapes, "there are two of that name")
            shapes[name] = _shapes(link)
            mass += _numbers(link.find("inertial/mass"), "value", [0.0])[0]
            centres[name] = _centre_of_mass(link)
    require(shapes, "it has no links")
    for element in root.findall("joint"):
        with located(f"joint {quote(name := _required(element, 'name'))}"):
            require(name not in by_name, "there are two of that name")
            by_name[name], child = _joint(name, element), _required(element, "link", "child")
            for end in {by_name[name].parent, child} - shapes.keys():
                raise unknown("link", end, shapes)
            require(child not in carried, f"{quote(child)} already has a parent")
            carried[child] = name
    joints = {}
    for child, name in carried.items():
        with located(f"joint {quote(name)}"):
            joints[child] = _with_last_driver(by_name[name], by_name)
    return Robot(root.get("name", "robot"), shapes, joints, mass, centres)


def read_urdf(path: str | Path) -> Robot:
    text = read_document(path)
    with located(path):
        return parse_urdf(text)
