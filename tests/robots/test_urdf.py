"""From a URDF to a model file: its kinematics against Pinocchio's, its suggestions and refusals."""

from pathlib import Path

import numpy as np
import pinocchio
import pytest

from hybridest import Model, robot_model, smooth
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.graph import Symbol
from hybridest.model.model import equations_of
from hybridest_sim import QUADRUPED_URDF
from support import ask, edited, measured_data, refusal

KINDS = ("revolute", "continuous", "prismatic", "fixed")


def words(numbers):
    return " ".join(map(repr, np.ravel(numbers).tolist()))


def joint(
    name, parent, child, kind="revolute", xyz=(0, 0, -0.2), rpy=(0, 0, 0), axis=None, more=""
):
    return (
        f'<link name="{child}"/><joint name="{name}" type="{kind}"><parent link="{parent}"/>'
        f'<child link="{child}"/><origin xyz="{words(xyz)}" rpy="{words(rpy)}"/>'
        f'<axis xyz="{words((0, 1, 0) if axis is None else axis)}"/>{more}'
        '<limit lower="-9" upper="9" effort="1" velocity="1"/></joint>'
    )


def written(*pieces, root="trunk"):
    text = f'<robot name="test"><link name="{root}"/>{"".join(pieces)}</robot>'
    Path("robot.urdf").write_text(text, encoding="utf-8")
    return "robot.urdf"


def leg(name, joints=2, parent="trunk", foot=None):
    links = [parent, *(f"{name}_{k}" for k in range(joints))]
    pieces = [joint(f"{name}_j{k}", links[k], links[k + 1]) for k in range(joints)]
    return "".join(pieces) + joint(f"{name}_end", links[-1], foot or f"{name}_foot", "fixed")


IMU = joint("mount", "trunk", "imu", "fixed")


def random_tree(rng):
    """Its IMU may be on any link. Returns the URDF, the feet, and each joint's position."""
    pieces, links, feet, positions = [], ["trunk"], [], {}
    for limb in range(rng.integers(1, 5)):
        parent = "trunk"
        for k in range(rng.integers(2, 5)):
            name, kind = f"j{limb}_{k}", KINDS[rng.integers(4 if k else 3)]
            axis, more, position = rng.normal(size=3), "", rng.uniform(-1, 1)
            if kind != "fixed" and positions and rng.random() < 0.3:
                driver, (factor, offset) = rng.choice(list(positions)), rng.normal(size=2).tolist()
                more = f'<mimic joint="{driver}" multiplier="{factor}" offset="{offset}"/>'
                position = factor * positions[driver] + offset
            positions |= {} if kind == "fixed" else {name: position}
            place, turn = rng.normal(0, 0.2, 3), rng.uniform(-3, 3, 3)
            axis /= np.linalg.norm(axis)
            pieces.append(joint(name, parent, f"l{limb}_{k}", kind, place, turn, axis, more))
            links.append(parent := f"l{limb}_{k}")
        feet.append(parent)
    holder = rng.choice([link for link in links if link not in feet and not link.endswith("_1")])
    holder = holder if len(feet) > 1 else "trunk"
    pieces.append(joint("mount", holder, "imu", "fixed", rng.normal(size=3), rng.uniform(-3, 3, 3)))
    return written(*pieces), feet, positions


def placements(urdf, positions):
    peer = pinocchio.buildModelFromUrdf(str(urdf))
    q, data = np.zeros(peer.nq), peer.createData()
    for name, position in positions.items():
        own = peer.joints[peer.getJointId(name)]
        q[own.idx_q : own.idx_q + own.nq] = (
            (np.cos(position), np.sin(position)) if own.nq == 2 else position
        )
    pinocchio.framesForwardKinematics(peer, data, q)
    return {frame.name: data.oMf[k] for k, frame in enumerate(peer.frames)}


def evaluated(model, positions, **formulas):
    """With every state at zero, so the IMU is at the origin and not turned."""
    model = edited(model, outputs=formulas)
    equations = equations_of(model)
    arrays = {
        "input": [positions.get(name, 0.0) for name in model.inputs],
        "parameter": list(model.parameters.values()),
        "state": np.zeros(64),
    }
    known = {Symbol(kind, k): np.asarray(v) for kind in arrays for k, v in enumerate(arrays[kind])}
    values = evaluate_graph(equations.graph, equations.published[len(model.states) :], known)
    return np.array(values[: 3 * len(formulas)], float)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_kinematics_are_pinocchios(seed):
    urdf, feet, positions = random_tree(np.random.default_rng(seed))
    found = ask("robot", urdf, "--imu", "imu", "--feet", ",".join(feet), "-o", "robot.toml")
    model, frames = Model.load("robot.toml"), placements(urdf, positions)
    base, outputs = frames["imu"].actInv(frames[found["base"]]), model.to_dict()["outputs"]
    *soles, at, turned = evaluated(
        model,
        positions,
        **{f"seen_{foot}": f"unrotate(axes, {foot}_sole)" for foot in feet},
        at=outputs["base_position"],
        turned=f"rotate({outputs['base_attitude']}, [1, 2, 3])",
    ).reshape(-1, 3)
    for foot, ours in zip(feet, soles, strict=True):
        assert ours == pytest.approx(frames["imu"].actInv(frames[foot]).translation, abs=1e-9)
    assert at == pytest.approx(base.translation, abs=1e-9)
    assert turned == pytest.approx(base.rotation @ [1, 2, 3], abs=1e-9)


def test_a_real_urdf_without_its_meshes_has_its_imu_and_feet_suggested():
    (urdf,) = measured_data("robots/go1.urdf")
    found = ask("robot", urdf)
    feet = {f"{leg}_foot": "ball of 0.02 m" for leg in ("FR", "FL", "RR", "RL")}
    assert (found["imu"], found["feet"], len(found["joints"])) == ("imu_link", feet, 12)


@pytest.mark.parametrize(
    "limbs, feet",
    [
        ([leg("a"), leg("b"), leg("arm", foot="hand")], ["a_foot", "b_foot"]),
        ([leg("a"), joint("s", "a_foot", "a_foot_contact", "fixed")], ["a_foot_contact"]),
        ([leg("a", 3, foot="x"), leg("b", 3, foot="y"), leg("tail", 1, foot="z")], ["x", "y"]),
    ],
)
def test_feet_are_suggested_by_name_or_else_by_height(limbs, feet):
    found = ask("robot", written(IMU, *limbs))
    assert list(found["feet"]) == feet
    assert f"--feet {','.join(feet)}" in found["notes"][1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "feet, joints, extras", [(1, 2, 0), (4, 3, 0), (4, 3, 1), (12, 3, 1), (2, 7, 1)]
)
def test_no_line_is_long_whatever_the_robot(feet, joints, extras):
    urdf = written(IMU, *(leg(f"leg{k}", joints) for k in range(feet)))
    named = {"forces": "*_f", "velocities": "*_v", "torques": "*_e", "contact_force": 5}
    model = robot_model(urdf, **named if extras else {})
    assert len(model.parts) == feet and max(map(len, model.to_toml().splitlines())) <= 120
    assert len(model.inputs) == 6 + feet * joints + extras * feet * (1 + 2 * joints)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ground", "shin", "slip", "a_settled", "height", "up", "load"])
def test_the_models_own_names_give_way_to_a_joints(name):
    robots = [robot_model(written(IMU, joint(k, "trunk", "a")), feet=["a"]) for k in ("knee", name)]
    t, rng = np.arange(100) / 100, np.random.default_rng(0)
    data = rng.normal([0, 0, 9.81, 0, 0, 0, 0], 0.01, (100, 7)).T
    plain, named = (smooth(k, t, dict(zip(k.inputs, data, strict=True)), lag=0) for k in robots)
    assert robots[1].inputs[6:] == (name,) and named.mean == pytest.approx(plain.mean)


def test_users_names_stay_text():
    odd = joint("1st knee-left/µ", "trunk", "Fuß &quot;a&quot;")
    Path(written(IMU, odd)).write_text(
        Path("robot.urdf").read_text().replace('"test"', '"a&#10;period = 1 $name"')
    )
    model = robot_model("robot.urdf", "imu", ['Fuß "a"'])
    assert (model.inputs[6:], list(model.parts)) == (("_1st_knee_left_µ",), ["Fuß__a_"])
    assert "period" not in model.to_dict()


@pytest.mark.parametrize(
    "pieces, options, cause",
    [
        ([IMU, leg("a")], ["--imu", "imu_link"], 'imu: unknown link "imu_link"'),
        ([IMU, leg("a")], ["--feet", "a_fot"], 'Did you mean "a_foot"'),
        ([IMU, leg("a")], ["--feet", "a_foot,a_foot"], "named twice"),
        ([IMU, leg("a")], ["--feet", "trunk"], "foot_imu"),
        ([IMU, leg("a")], ["--forces", "f"], "--contact-force"),
        ([IMU, leg("a")], ["--velocities", "v"], 'a column for each of "a_j0", "a_j1"'),
        ([leg("a")], [], 'perhaps "trunk"'),
        ([IMU, IMU.replace("imu", "imu2").replace("mount", "m"), leg("a")], [], '"imu", "imu2"'),
        ([IMU], [], "no link looks like a foot"),
        ([IMU, '<xacro:leg name="a"/>'], [], "xacro FILE"),
        ([IMU, leg("a").replace("-0.2", "${-length}")], [], "xacro FILE"),
        ([IMU, leg("a").replace("-0.2", "-0,2")], [], 'joint "a_j0": <origin> xyz must be 3'),
        ([IMU, leg("a").replace("0 1 0", "0 0 0")], [], "must not be zero"),
        ([IMU, leg("a").replace("revolute", "planar")], [], "no encoder"),
        ([IMU, leg("a", parent="body")], [], 'unknown link "body"'),
        ([IMU, joint("j", "trunk", "foot", more='<mimic joint="k"/>')], [], "joint to mimic"),
        ([IMU, joint("position", "trunk", "foot")], [], '"position" would name two things'),
        ([IMU, joint("a-b", "trunk", "x"), joint("a.b", "x", "foot")], [], '"a_b" would name two'),
        ([IMU, joint("j", "foot", "x"), joint("k", "x", "foot")], [], "form a loop"),
        ([IMU, "<link"], [], "not valid XML"),
    ],
)
def test_a_bad_urdf_or_name_is_refused_with_its_cause(pieces, options, cause):
    assert cause in refusal("robot", written(*pieces), *options, "-o", "robot.toml")
    assert not Path("robot.toml").exists()


def test_a_missing_joint_column_is_named():
    model = robot_model(QUADRUPED_URDF)
    model.save("robot.toml")
    names = ["t", *(name for name in model.inputs if name != "hl_knee"), "hl_knee_effort"]
    Path("log.csv").write_text(
        "\n".join(map(",".join, [names, "0" * len(names), "1" * len(names)]))
    )
    message = refusal("smooth", "log.csv", "--model", "robot.toml")
    assert 'unknown column "hl_knee"' in message and "effort" not in message
