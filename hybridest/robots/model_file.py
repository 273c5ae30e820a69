"""The model file of a legged robot: legged.toml, filled in."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridest.errors import located, quote, require
from hybridest.model.model import Model
from hybridest.robots.anatomy import Anatomy, Foot, anatomy_of
from hybridest.robots.chains import number, vector
from hybridest.robots.layout import comment, entry, filled, key, listing, renamed
from hybridest.robots.urdf import SLIDING, Robot, read_urdf
from hybridest.spelling import as_name

TEMPLATE = Path(__file__).with_name("legged.toml")
MOST_FEET = 12
GRAVITY = 9.81
# A foot is taken to stand once it bears this much of an even share of the robot's weight.
BEARING = 0.15
# The cosine of the angle, 3 degrees, within which the IMU's z counts as vertical.
UPRIGHT = 0.9986
# The names that users rely on, and those that this module writes into formulas. Any other name of
# the template gives way to a joint's or a column's.
_RESERVED = (
    "t dt pi timestamp and or not acc gyro position velocity attitude acc_bias gyro_bias gravity "
    "least_step contact_force place level radius heading centre sole base_offset"
)

Columns = str | Sequence[str] | None
Fields = dict[str, str]


class Extras(NamedTuple):
    """The columns that the user named: by foot, by joint and by joint."""

    forces: dict[str, str]
    velocities: dict[str, str]
    torques: dict[str, str]
    contact_force: float


def _columns(kind: str, given: Columns, owners: Sequence[str]) -> dict[str, str]:
    if isinstance(given, str) and "*" in given:
        given = [given.replace("*", owner) for owner in owners]
    names = given.split(",") if isinstance(given, str) else list(given or ())
    require(
        given is None or (len(names) == len(owners) and all(map(str.strip, names))),
        f"{kind}: name a column for each of {', '.join(map(quote, owners))}, or give a pattern "
        "in which * stands for that name",
    )
    return {owner: as_name(name.strip()) for owner, name in zip(owners, names, strict=False)}


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(lines)


def _by_foot(name: str, formulas: Mapping[str, str]) -> str:
    return _lines(entry(f"{name}.{key(as_name(foot))}", text) for foot, text in formulas.items())


def _sizes(name: str, numbers: Mapping[str, str], note: str) -> str:
    """One line if the feet are alike."""
    if len({*numbers.values()}) == 1:
        return f"{name} = {next(iter(numbers.values()))}  # {note}"
    own = (f"{name}.{key(as_name(foot))} = {text}" for foot, text in numbers.items())
    return _lines([f"# {note}", *own])


def _inputs(robot: Robot, anatomy: Anatomy, extras: Extras) -> str:
    slides = {joint.name for joint in robot.joints.values() if joint.kind in SLIDING}
    units = {as_name(name): "m" if name in slides else "rad" for name in anatomy.joints}
    units |= {k: "m/s" if name in slides else "rad/s" for name, k in extras.velocities.items()}
    entries = {name: f'{{ hold = false, unit = "{unit}" }}' for name, unit in units.items()}
    loads = *extras.forces.values(), *extras.torques.values()
    entries |= dict.fromkeys(loads, "{ hold = false }")
    return _lines(f"{key(name)} = {text}" for name, text in entries.items())


def _motion(formula: str, rates: Mapping[str, str]) -> str:
    terms = (f"slope({formula}, {as_name(joint)})*{rate}" for joint, rate in rates.items())
    return " +\n".join(terms)


def _mount(anatomy: Anatomy, extras: Extras) -> Fields:
    """The base's velocity needs those of the joints between it and the IMU."""
    joints = anatomy.mount.drivers
    rates = {joint: extras.velocities.get(joint, f"{as_name(joint)}_track[1]") for joint in joints}
    tracks = {as_name(k): key(f"{as_name(k)}_track") for k in joints if not extras.velocities}
    return {
        "mount_states": _lines(f"{k} = 2  # a joint and its rate" for k in tracks.values()),
        "mount_flows": _lines(
            f"{entry(f'flow.{k}', f'[{j}_track[1], 0]')}\nnoise.{k} = [0, 3]  # rad/s in a second"
            for j, k in tracks.items()
        ),
        "mount_initial": _lines(
            f"{entry(f'{k}.mean', f'[{j}, 0]')}\n{k}.std = [0.01, 1]" for j, k in tracks.items()
        ),
        "mount_constraints": _lines(
            f"{entry(f'constraints.{k}.value', f'{j}_track[0] - {j}')}\nconstraints.{k}.std = 0.001"
            for j, k in tracks.items()
        ),
        "imu_place": entry("imu_place", anatomy.mount.place()),
        "imu_turn": entry("imu_turn", anatomy.mount.turn()),
        "axes": entry("axes", f"rotation({vector(anatomy.mount.at_rest().turn.as_rotvec())})"),
        "mount_motion": entry("mount_motion", _motion("base_offset", rates) or "[0, 0, 0]"),
        "mount_spin": entry("mount_spin", anatomy.mount.spin(rates)),
    }


def _shin(foot: Foot) -> str:
    leg = foot.leg
    shin = leg.end.turn.inv().apply(leg.end.place) + foot.centre
    if not (leg.joints and np.linalg.norm(shin) > foot.radius):
        shin = leg.at_rest().turn.inv().apply([0, 0, -1])
    return f"rotate(\n{leg.turn()},\n{vector(shin / np.linalg.norm(shin))})"


def _feet(anatomy: Anatomy) -> Fields:
    feet, names = anatomy.feet, [as_name(foot.link) for foot in anatomy.feet]
    sizes = {foot.link: vector(foot.size.round(3)) for foot in feet}
    legs = {k.link: [*map(as_name, k.leg.drivers or anatomy.mount.drivers)] for k in feet}
    intervals = {foot: f"interval({joints[0]})" for foot, joints in legs.items()}
    changes = {foot: f"norm(change([{', '.join(joints)}]))" for foot, joints in legs.items()}
    return {
        "each": listing("each", names),
        "radius": _sizes("radius", {k.link: number(k.radius) for k in feet}, "m, of a ball"),
        "sole_size": _sizes("sole_size", sizes, "m, of a sole: ahead and across"),
        "centre": _by_foot("centre", {k.link: k.leg.place(k.centre) for k in feet}),
        "shin": _by_foot("shin", {k.link: _shin(k) for k in feet}),
        "foot_turn": _by_foot("foot_turn", {k.link: k.leg.turn_from_rest() for k in feet}),
        "leg_interval": _by_foot("leg_interval", intervals),
        "leg_change": _by_foot("leg_change", changes),
    }


def _support(foot: Foot, torques: Mapping[str, str]) -> str:
    """The upward force on the foot that best explains its leg's torques."""
    arms = f"[{', '.join(f'slope(centre[2], {as_name(k)})' for k in foot.leg.drivers)}]"
    own = ", ".join(torques[k] for k in foot.leg.drivers)
    return f"-dot({arms},\n[{own}]) /\nnorm({arms})^2"


def _extras(anatomy: Anatomy, extras: Extras) -> Fields:
    rates = {
        foot.link: _motion(
            "sole", {k: extras.velocities[k] for k in foot.leg.drivers + anatomy.mount.drivers}
        )
        for foot in anatomy.feet
        if extras.velocities
    }
    supports = {k.link: _support(k, extras.torques) for k in anatomy.feet if extras.torques}
    return {
        "sole_rate": _by_foot("sole_rate", rates),
        "pressing": _by_foot("pressing", extras.forces),
        "force_interval": _by_foot(
            "force_interval", {foot: f"interval({k})" for foot, k in extras.forces.items()}
        ),
        "propping": _by_foot("propping", supports),
        "contact_force": f"{extras.contact_force:.4g}",
    }


def _users_names(anatomy: Anatomy, extras: Extras) -> list[str]:
    columns = [*extras.forces.values(), *extras.velocities.values(), *extras.torques.values()]
    return [*map(as_name, anatomy.joints), *columns]


def _own_names(template: str) -> set[str]:
    """Those that it defines, and some more: a field is named after what it defines."""
    defined = re.findall(r"^(?:\?\S+ )?(?:averages\.|\$)?(\w+)(?: = |$)", template, re.MULTILINE)
    keys = "format", "each", "dwell", "heavy_tails", "keep", "within"
    return set(defined) - {*_RESERVED.split(), *keys}


def _clashes(template: str, feet: Sequence[str], taken: Sequence[str]) -> Iterator[str]:
    """The template's names that a user has taken, or that a foot's copy of another would."""
    own = _own_names(template)
    for name in sorted(own):
        spelled = {name, *(f"{foot}_{name}" for foot in feet)}
        of_a_foot = any(name.removeprefix(f"{foot}_") in own - {name} for foot in feet)
        if of_a_foot or not spelled.isdisjoint(taken):
            yield name


def _features(anatomy: Anatomy, extras: Extras) -> set[str]:
    vertical = abs(anatomy.mount.at_rest().turn.apply([0, 0, 1])[2])
    return {
        *(name for name in ("forces", "velocities", "torques") if getattr(extras, name)),
        "loads" if extras.forces or extras.torques else "unloaded",
        "flat" if all(foot.flat for foot in anatomy.feet) else "ball",
        "upright" if vertical > UPRIGHT else "turned",
    }


def _text(robot: Robot, anatomy: Anatomy, extras: Extras) -> str:
    header = (
        f"The robot {quote(anatomy.name)}, by its IMU on {quote(anatomy.imu)} and its joint "
        "angles, in SI units. `position`, `velocity` and `attitude` are the IMU's. The world's z "
        f"is up, its origin is where the IMU starts, and its x is where {quote(anatomy.base)} then "
        "points. The manual's page on legged robots explains the model."
    )
    fields = {"header": comment(header), "joints": _inputs(robot, anatomy, extras)}
    fields |= _mount(anatomy, extras) | _feet(anatomy) | _extras(anatomy, extras)
    feet = [as_name(foot.link) for foot in anatomy.feet]
    template = TEMPLATE.read_text(encoding="utf-8")
    for name in _clashes(template, feet, _users_names(anatomy, extras)):
        template, fields = renamed(template, fields, name)
    return filled(template, fields, _features(anatomy, extras), feet)


def _check_names(anatomy: Anatomy, extras: Extras) -> None:
    for name, count in Counter([*_RESERVED.split(), *_users_names(anatomy, extras)]).items():
        require(
            count == 1,
            f"{quote(name)} would name two things in the model. Rename that joint or column.",
        )


def robot_model(
    urdf: str | Path,
    imu: str | None = None,
    feet: Sequence[str] | None = None,
    *,
    flat: bool | None = None,
    forces: Columns = None,
    velocities: Columns = None,
    torques: Columns = None,
    contact_force: float | None = None,
) -> Model:
    """The model of a legged robot, from its URDF. The `imu` link and the `feet` are suggested if
    they are left out, and so is whether the feet are `flat`.

    `forces`, `velocities` and `torques` name optional columns: one for each foot or joint, or a
    pattern in which * stands for its name. A foot is taken to stand from `contact_force` on.
    """
    robot = read_urdf(urdf)
    with located(urdf):
        anatomy = anatomy_of(robot, imu, feet.split(",") if isinstance(feet, str) else feet, flat)
        require(
            len(anatomy.feet) <= MOST_FEET,
            f"it has {len(anatomy.feet)} feet, and a model has room for {MOST_FEET}",
        )
        if contact_force is None:
            contact_force = BEARING * robot.mass * GRAVITY / len(anatomy.feet)
        require(
            0 < contact_force < np.inf or not (forces or torques),
            "forces and torques need a positive --contact-force, or masses in the URDF",
        )
        extras = Extras(
            _columns("forces", forces, [foot.link for foot in anatomy.feet]),
            _columns("velocities", velocities, anatomy.joints),
            _columns("torques", torques, anatomy.joints),
            contact_force,
        )
        _check_names(anatomy, extras)
        return Model.parse(_text(robot, anatomy, extras))
