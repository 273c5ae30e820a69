"""A biped with flat feet, sliding joints and its IMU on a nodding head, walked by formulas."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hybridest import robot_model, smooth
from hybridest.robots.anatomy import anatomy_of
from hybridest.robots.urdf import read_urdf
from support import rms

RATE, STRIDE, NECK, HEAD = 400, 1.0, np.array([0, 0, 0.3]), np.array([0.1, 0, 0.1])
SOLE = (
    '<collision><origin xyz="0.04 0 -0.02"/>'
    '<geometry><box size="0.2 0.1 0.04"/></geometry></collision>'
)


def urdf():
    def joint(name, parent, kind, axis="0 0 1", xyz="0 0 0", shape=""):
        return (
            f'<link name="{name}">{shape}</link><joint name="{name}" type="{kind}">'
            f'<parent link="{parent}"/><child link="{name}"/><axis xyz="{axis}"/>'
            f'<origin xyz="{xyz}"/></joint>'
        )

    pieces = [joint("neck", "pelvis", "revolute", "0 1 0", "0 0 0.3")]
    pieces.append(joint("imu", "neck", "fixed", xyz="0.1 0 0.1"))
    for side in "lr":
        parent, axes = "pelvis", ("1 0 0", "0 1 0", "0 0 1", "0 0 1", "0 1 0", "1 0 0")
        for k, axis in enumerate(axes):
            pieces.append(joint(f"{side}{k}", parent, "prismatic" if k < 3 else "revolute", axis))
            parent = f"{side}{k}"
        pieces.append(joint(f"{side}_foot", parent, "fixed", shape=SOLE))
    Path("biped.urdf").write_text(f'<robot name="b"><link name="pelvis"/>{"".join(pieces)}</robot>')
    return "biped.urdf"


def path(t, slope):
    """Round a circle: the place on the ground, and the heading."""
    heading = 0.15 * t
    return 4 * np.c_[np.sin(heading), 1 - np.cos(heading), slope * heading], heading


def walk(seconds=12, slope=0.0):
    t, rng = np.arange(-2, seconds * RATE + 2) / RATE, np.random.default_rng(0)
    (place, heading), sway = path(t, slope), np.sin(2 * np.pi * t / STRIDE)
    place[:, 2] += 0.8 + 0.015 * np.cos(4 * np.pi * t / STRIDE)
    pelvis, neck = (
        Rotation.from_euler("ZYX", np.c_[heading, 0.03 * sway, 0.05 * sway]),
        np.sin(3 * t) / 2,
    )
    head = Rotation.from_rotvec(np.outer(neck, [0, 1, 0]))
    imu, attitude = place + pelvis.apply(NECK + head.apply(HEAD)), pelvis * head
    push = np.gradient(np.gradient(imu, t, axis=0), t, axis=0) + [0, 0, 9.81]  # noqa: RUF005
    acc = attitude.inv().apply(push) + rng.normal(0, 0.05, imu.shape)
    gyro = np.pad((attitude[:-1].inv() * attitude[1:]).as_rotvec() * RATE, ((0, 1), (0, 0)))
    gyro += rng.normal([0, 0, 0.003], 0.004, gyro.shape)
    log = {"t": t, "neck": neck} | {f"acc_{k}": v for k, v in zip("xyz", acc.T, strict=True)}
    log |= {f"gyro_{k}": v for k, v in zip("xyz", gyro.T, strict=True)}
    for side, shift in ("l", 0.0), ("r", 0.5):
        strides, phase = np.divmod(t / STRIDE + shift, 1)
        swung = ((phase - 0.6) / 0.4).clip(0, 1)
        foot, facing = path(
            (strides + np.sin(np.pi * swung / 2) ** 2 + 0.3 - shift) * STRIDE, slope
        )
        turn = Rotation.from_rotvec(np.outer(facing, [0, 0, 1]))
        foot += turn.apply([0, 0.1 - 0.4 * shift, 0]) + np.outer(
            np.sin(np.pi * swung), [0, 0, 0.08]
        )
        joints = np.c_[pelvis.inv().apply(foot - place), (pelvis.inv() * turn).as_euler("ZYX")]
        joints += rng.normal(0, 3e-4, joints.shape)
        log |= {f"{side}{k}": joints[:, k] for k in range(6)} | {f"{side}_stands": swung == 0}
    velocity = pelvis.inv().apply(np.gradient(place, t, axis=0))
    spin = np.pad((pelvis[:-1].inv() * pelvis[1:]).as_rotvec() * RATE, ((0, 1), (0, 0)))
    log |= {"velocity": velocity, "place": place, "spin": spin}
    return {name: column[2:-2] for name, column in log.items()}


@pytest.mark.slow
def test_flat_feet_and_a_moving_imu():
    model, log = robot_model(urdf()), walk()
    assert list(model.parts) == ["l_foot", "r_foot"] and "l_foot_heading" in model.states
    data = {name: log[name] for name in model.inputs}
    estimate, late = smooth(model, log["t"], data, lag=0), log["t"] > 2
    ours = np.column_stack([estimate.columns()[f"base_velocity_{axis}"] for axis in "xyz"])
    assert rms(np.linalg.norm(ours - log["velocity"], axis=1)[late]) < 0.03 and estimate.healthy
    spin = np.column_stack([estimate.columns()[f"base_turn_rate_{axis}"] for axis in "xyz"])
    assert rms((spin - log["spin"])[late]) < 0.1  # the head nods at up to 1.5 rad/s
    for side in "lr":
        assert (
            np.mean((estimate.part_mode(f"{side}_foot") == "stance") == log[f"{side}_stands"])
            > 0.93
        )
    ends = np.column_stack([estimate.columns()[f"base_position_{axis}"] for axis in "xyz"])[[0, -1]]
    assert np.linalg.norm(np.diff(ends - log["place"][[0, -1]], axis=0)) < 0.15


@pytest.mark.slow
def test_flat_feet_hold_the_heading_of_a_robot_that_stands():
    t, rng = np.arange(6000) / 200, np.random.default_rng(0)
    pose = {"acc_z": 9.81, "gyro_z": 0.003, "l1": 0.1, "r1": -0.1, "l2": -0.8, "r2": -0.8}
    drifts = []
    for flat in True, False:
        model = robot_model(urdf(), flat=flat)
        log = {name: rng.normal(pose.get(name, 0), 3e-4, len(t)) for name in model.inputs}
        drifts.append(abs(smooth(model, t, log, lag=0).columns()["base_attitude_yaw"][-1]))
    assert drifts[0] < 0.8 * drifts[1] < 0.003 * 30


@pytest.mark.slow
@pytest.mark.parametrize("riser", [0.02, 0.06, 0.17, -0.17])
def test_stairs_of_any_height_are_climbed(riser):
    model, log = robot_model(urdf()), walk(8, riser / 0.3)
    estimate = smooth(model, log["t"], {name: log[name] for name in model.inputs}, lag=0)
    ours, late = estimate.columns(), log["t"] > 1
    miss = abs(np.diff((ours["base_position_z"] - log["place"][:, 2])[late][[0, -1]])[0])
    assert miss < min(0.12, 2.5 * ours["base_position_z_std"][-1]) and estimate.healthy
    assert rms((ours["base_velocity_x"] - log["velocity"][:, 0])[late]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("sense", [1, -1], ids=["toes", "heels"])
def test_rising_on_the_edges_of_the_soles_is_no_slip(sense):
    t, rng = np.arange(1600) / 400, np.random.default_rng(0)
    pitch = sense * 0.35 * np.sin(np.pi * (t - 1).clip(0, 1) / 2) ** 4
    edge = np.array([0.04 + sense * 0.1, 0, -0.04])
    ankle = edge - Rotation.from_rotvec(np.outer(pitch, [0, 1, 0])).apply(edge)
    model = robot_model(urdf())
    pose = {"acc_z": 9.81, "l1": 0.1, "r1": -0.1, "l4": pitch, "r4": pitch}
    pose |= {"l0": ankle[:, 0], "r0": ankle[:, 0], "l2": ankle[:, 2] - 0.8, "r2": ankle[:, 2] - 0.8}
    log = {name: rng.normal(pose.get(name, 0), 3e-4, len(t)) for name in model.inputs}
    ours = smooth(model, t, log, lag=0).columns()
    moved = [ours[f"position_{axis}"][-1] - ours[f"position_{axis}"][300] for axis in "xz"]
    assert np.abs(moved).max() < 0.01  # the soles' middles rise by 0.034


@pytest.mark.parametrize(
    "shape, middle, size",
    [
        (SOLE, [0.04, 0, -0.04], [0.2, 0.1]),
        ('<inertial><origin xyz="0.05 0 -0.04"/></inertial>', [0.05, 0, -0.06], [0, 0]),
    ],
    ids=["box", "mass"],
)
def test_a_sole_is_measured_or_else_guessed_from_the_centre_of_mass(shape, middle, size):
    Path("biped.urdf").write_text(Path(urdf()).read_text().replace(SOLE, shape))
    foot = anatomy_of(read_urdf("biped.urdf"), None, None).feet[0]
    assert foot.centre == pytest.approx(middle) and foot.size == pytest.approx(size)
