"""The model file of a legged robot: legged.toml, filled in."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from hybridest.errors import located, quote, require
from hybridest.model.model import Model
from hybridest.robots.anatomy import Anatomy, Foot, anatomy_of
from hybridest.robots.chains import number, vector
from hybridest.robots.urdf import SLIDING, Robot, read_urdf
from hybridest.spelling import as_name

MOST_LINES, MOST_FEET = 120, 12
GRAVITY = 9.81
# A foot is taken to stand once it bears this much of an even share of the robot's weight.
BEARING = 0.15
# What the template defines. A joint of such a name would be hidden, or hide it.
_OWN_NAMES = (
    "t dt pi timestamp and or not acc gyro position velocity attitude acc_bias gyro_bias rebound "
    "gravity least_step contact_force imu_place imu_turn base_offset axes turn_rate own_velocity "
    "load acc_trouble gyro_trouble adrift doubt uneven sloping falling place level radius heading "
    "centre direction rolled sole height off_level standing settled sole_rate pressing propping"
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


def _table(entries: Mapping[str, str]) -> str:
    return f"{{ {', '.join(f'{_key(name)} = {text}' for name, text in entries.items())} }}"


def _key(name: str) -> str:
    return name if name.isascii() else _text(name)


def _text(formula: str) -> str:
    return json.dumps(formula, ensure_ascii=False)


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(lines)


def _by_foot(name: str, formulas: Mapping[str, str], compact: bool) -> str:
    texts = {as_name(foot): _text(formula) for foot, formula in formulas.items()}
    if compact:
        return f"{name} = {_table(texts)}"
    return _lines(f"{name}.{_key(foot)} = {text}" for foot, text in texts.items())


def _imu_input(name: str, noise: float, unit: str) -> str:
    scale = f"hypot({name}_trouble, (dt/0.004)^1.5)"
    return _table(
        {"size": "3", "noise": f"{noise}", "noise_scale": _text(scale), "unit": _text(unit)}
    )


def _inputs(robot: Robot, anatomy: Anatomy, extras: Extras, compact: bool) -> Fields:
    slides = {joint.name for joint in robot.joints.values() if joint.kind in SLIDING}
    units = {as_name(name): "m" if name in slides else "rad" for name in anatomy.joints}
    units |= {k: "m/s" if name in slides else "rad/s" for name, k in extras.velocities.items()}
    entries = {
        "acc": _imu_input("acc", 0.025, "m/s^2"),
        "gyro": _imu_input("gyro", 0.0022, "rad/s"),
        **{name: f'{{ hold = false, unit = "{unit}" }}' for name, unit in units.items()},
        **dict.fromkeys([*extras.forces.values(), *extras.torques.values()], "{ hold = false }"),
    }
    note = "# each noise is a density, which allows for shaking and grows over lost samples"
    if compact:
        return {"compact_inputs": f"inputs = {_table(entries)}  {note}"}
    lines = (f"{_key(name)} = {entry}" for name, entry in entries.items())
    return {"inputs": _lines([f"[inputs]  {note}", *lines])}


def _motion(formula: str, rates: Mapping[str, str]) -> str:
    return " + ".join(f"slope({formula}, {as_name(joint)})*{rate}" for joint, rate in rates.items())


def _mount(anatomy: Anatomy, extras: Extras) -> Fields:
    """The base's velocity needs those of the joints between it and the IMU."""
    joints, fields = anatomy.mount.drivers, {}
    rates = {joint: extras.velocities.get(joint, f"{as_name(joint)}_track[1]") for joint in joints}
    if joints and not extras.velocities:
        tracks = {as_name(joint): _key(f"{as_name(joint)}_track") for joint in joints}
        fields = {
            "mount_states": _lines(f"{k} = 2  # a joint and its rate" for k in tracks.values()),
            "mount_flows": _lines(f'flow.{k} = "[{j}_track[1], 0]"' for j, k in tracks.items()),
            "mount_noise": "".join(f", {k} = [0, 3]" for k in tracks.values()),
            "mount_initial": _lines(
                f'{k} = {{ mean = "[{j}, 0]", std = [0.01, 1] }}' for j, k in tracks.items()
            ),
            "mount_constraints": _lines(
                f'constraints.{k} = {{ value = "{j}_track[0] - {j}", std = 0.001 }}'
                for j, k in tracks.items()
            ),
        }
    return fields | {
        "imu_place": anatomy.mount.place(),
        "imu_turn": anatomy.mount.turn(),
        "axes": f"rotation({vector(anatomy.mount.at_rest().turn.as_rotvec())})",
        "mount_motion": f" + {_motion('base_offset', rates)}" if joints else "",
    }


def _direction(foot: Foot) -> str:
    """Of a flat foot, ahead. Of a ball, along the shin."""
    leg, turn = foot.leg, foot.leg.at_rest().turn
    if foot.flat:
        return f"rotate({leg.turn()}, {vector(turn.inv().apply([1, 0, 0]))})"
    shin = leg.end.turn.inv().apply(leg.end.place) + foot.centre
    if not (leg.joints and np.linalg.norm(shin) > foot.radius):
        shin = turn.inv().apply([0, 0, -1])
    return f"rotate({leg.turn()}, {vector(shin / np.linalg.norm(shin))})"


def _height_variance(feet: Sequence[str]) -> str:
    count = " + ".join(f"{foot}_settled" for foot in feet)
    first, second = (
        " + ".join(f"{foot}_settled*{foot}_height{power}" for foot in feet) for power in ("", "^2")
    )
    return f"(({count})*({second}) - ({first})^2)/max({count}, 1)^2"


def _free_level(foot: str) -> str:
    stepped = f"where({foot}_off_level > least_step, 5*{foot}_settled, 0)"
    return f'{_key(f"{foot}_level")} = "0.5*sloping + {stepped}"'


def _feet(anatomy: Anatomy, compact: bool) -> Fields:
    feet = anatomy.feet
    radii = {as_name(foot.link): number(foot.radius) for foot in feet}
    fields = {
        "feet": json.dumps(list(radii), ensure_ascii=False),
        "radius": _table(radii) if len({*radii.values()}) > 1 else number(feet[0].radius),
        "centre": _by_foot("centre", {k.link: k.leg.place(k.centre) for k in feet}, compact),
        "direction": _by_foot("direction", {k.link: _direction(k) for k in feet}, compact),
        "direction_is": "of its shin",
        "height_variance": _height_variance(list(radii)),
        "free_levels": ", ".join(map(_free_level, radii)),
        "airborne": "*".join(f"p_{name}_swing" for name in radii),
    }
    if not all(foot.flat for foot in feet):
        return fields
    facing = "atan2(direction[1], direction[0])"
    return fields | {
        "direction_is": "that it points in",
        "heading_state": ", heading = 1",
        "heading_flow": ', heading = "-turn_rate[2]"',
        "heading_initial": f', heading = {{ mean = "{facing}", std = 0.1 }}',
        "heading_constraint": "constraints.facing = "
        + _table({"value": _text(f"{facing} - heading"), "std": "0.005"}),
        "heading_stance": ", heading = 0.002",
        "heading_swing": ", heading = 0.03",
    }


def _support(foot: Foot, torques: Mapping[str, str]) -> str:
    """The upward force on the foot that best explains its leg's torques."""
    arms = f"[{', '.join(f'slope(centre[2], {as_name(k)})' for k in foot.leg.drivers)}]"
    return f"-dot({arms}, [{', '.join(torques[k] for k in foot.leg.drivers)}])/dot({arms}, {arms})"


def _extras(anatomy: Anatomy, extras: Extras, compact: bool) -> Fields:
    definitions, stance, swing = list[str](), list[str](), list[str]()
    if extras.velocities:
        rates = {
            foot.link: _motion(
                "sole", {k: extras.velocities[k] for k in foot.leg.drivers + anatomy.mount.drivers}
            )
            for foot in anatomy.feet
        }
        definitions.append(_by_foot("sole_rate", rates, compact))
        still = "sole_rate + own_velocity + cross(turn_rate, place)"
        stance.append(f'constraints.still = {{ value = "{still}", std = 0.3, spread = 0.33 }}')
    supports = {k.link: _support(k, extras.torques) for k in anatomy.feet if extras.torques}
    for name, formulas, std in ("pressing", extras.forces, 0.8), ("propping", supports, 1.5):
        if formulas:
            definitions.append(_by_foot(name, formulas, compact))
            for lines, usual in (stance, " - 2"), (swing, ""):
                value = f"clip({name}/contact_force, 0, 2){usual}"
                lines.append(
                    f'constraints.{name} = {{ value = "{value}", std = {std}, spread = 0 }}'
                )
    threshold = f"contact_force = {extras.contact_force:.4g}  # as likely in stance as in swing"
    return {
        "extra_definitions": _lines(definitions),
        "stance_extras": _lines(stance),
        "swing_extras": _lines(swing),
        "contact_force": threshold * bool(extras.forces or extras.torques),
    }


def _check_names(anatomy: Anatomy, extras: Extras) -> None:
    columns = [*extras.forces.values(), *extras.velocities.values(), *extras.torques.values()]
    for name, count in Counter(
        [*_OWN_NAMES.split(), *map(as_name, anatomy.joints), *columns]
    ).items():
        require(
            count == 1,
            f"{quote(name)} would name two things in the model. Rename that joint or column.",
        )


def _filled(robot: Robot, anatomy: Anatomy, extras: Extras, squeeze: int) -> str:
    """Squeezed once, the inputs share a line. Twice, so do the feet, and no line is blank."""
    template = Template(Path(__file__).with_name("legged.toml").read_text(encoding="utf-8"))
    fields = dict.fromkeys(template.get_identifiers(), "")
    fields |= {"name": quote(anatomy.name), "imu": quote(anatomy.imu), "base": quote(anatomy.base)}
    fields |= _inputs(robot, anatomy, extras, squeeze > 0) | _mount(anatomy, extras)
    fields |= _feet(anatomy, squeeze > 1) | _extras(anatomy, extras, squeeze > 1)
    lines = (line for line in template.template.splitlines() if fields.get(line[1:], True))
    return re.sub(
        r"\n{2,}",
        "\n" if squeeze > 1 else "\n\n",
        Template(_lines(lines) + "\n").substitute(fields),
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
        texts = [_filled(robot, anatomy, extras, squeeze) for squeeze in range(3)]
        return Model.parse(next((k for k in texts if k.count("\n") <= MOST_LINES), texts[-1]))
