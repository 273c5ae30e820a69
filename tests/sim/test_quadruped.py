"""The quadruped's log, against Newton's laws and Pinocchio's kinematics."""

import sys
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np
import pinocchio
import pytest
from scipy.spatial.transform import Rotation

from hybridest import InputError
from hybridest_nodes import Launch, read_log
from hybridest_sim import QUADRUPED_URDF, Quadruped, walk_quadruped
from hybridest_sim.quadruped.description import FEET
from support import ask, refusal, rms

ROBOT = pinocchio.buildModelFromUrdf(str(QUADRUPED_URDF))


@cache
def exact(gait="trot", ground="flat"):
    return walk_quadruped(5, gait, ground, sensor_noise=0)


def stack(log, name, ends="xyz"):
    return np.column_stack([log[f"{name}_{end}"] for end in ends])


def attitude(log, name="true_attitude"):
    return Rotation.from_quat(stack(log, name, "xyzw"))


def stances(log):
    return np.column_stack([log[f"true_{foot}_mode"] == "stance" for foot in FEET])


def in_world(log, link):
    """From the IMU's true pose and the joint angles."""
    data, places = ROBOT.createData(), []
    for angles in np.column_stack([log[name] for name in list(ROBOT.names)[1:]]):
        pinocchio.framesForwardKinematics(ROBOT, data, angles)
        imu, end = (data.oMf[ROBOT.getFrameId(name)] for name in ("imu", link))
        places.append(imu.actInv(end.translation))
    return stack(log, "true_position") + attitude(log).apply(places)


@pytest.mark.slow
@pytest.mark.parametrize("gait", ["trot", "pronk"])
def test_the_imu_integrates_to_the_truth(gait):
    log = exact(gait)
    turned, velocity = attitude(log), stack(log, "true_velocity")
    acc, gyro = turned.apply(stack(log, "acc")) - [0, 0, 9.81], stack(log, "gyro")

    def integral(rates):
        return np.cumsum(rates[1:] + rates[:-1], 0) / 1000

    assert np.abs(integral(acc) - velocity[1:]).max() < 0.03
    assert np.abs(integral(velocity) - stack(log, "true_position")[1:]).max() < 0.002
    assert rms((turned[:-1].inv() * turned[1:]).as_rotvec() * 500 - gyro[1:]) < 0.03
    assert [*stack(log, "true_position")[0], log["true_base_attitude_yaw"][0]] == pytest.approx(
        [0] * 4
    )
    assert turned.as_euler("xyz") == pytest.approx(
        stack(log, "true_attitude", ["roll", "pitch", "yaw"])
    )


@pytest.mark.slow
def test_the_base_and_the_feet_are_where_the_urdf_puts_them():
    log = exact()
    base = stack(log, "true_base_position")
    assert in_world(log, "trunk") == pytest.approx(base, abs=1e-9)
    moving = attitude(log, "true_base_attitude").apply(stack(log, "true_base_velocity"))
    assert rms(np.gradient(base, log["t"], axis=0) - moving) < 0.005
    for foot, down in zip(FEET, stances(log).T, strict=True):
        height = in_world(log, foot)[:, 2]
        assert np.ptp(height[down]) < 0.008 and np.ptp(height) > 0.05  # the ground gives a little
    weight = 9.81 * sum(inertia.mass for inertia in ROBOT.inertias)
    assert np.mean(sum(log[f"{foot}_force"] for foot in FEET)) == pytest.approx(weight, rel=0.02)


def test_a_pronk_flies_and_a_trot_pairs_its_diagonals():
    flying = ~stances(exact("pronk")).any(1)
    assert 0.3 < flying[500:].mean() < 0.5
    fl, fr, _, hr = stances(exact())[500:].T
    assert np.mean(fl == hr) > 0.9 and np.mean(fl == fr) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("gait, ground", [("trot", "steps"), ("pronk", "ramp")])
def test_it_climbs_and_stays_upright(gait, ground):
    log = exact(gait, ground)
    height = in_world(log, "fl_foot")[stances(log)[:, 0], 2]
    assert height[-1] - height[0] > 0.04
    assert np.abs(stack(log, "true_base_attitude", ["roll", "pitch"])).max() < 0.25


def test_feet_slide_on_slippery_ground():
    def slid(log):
        down = stances(log)[:, 0]
        steps = np.linalg.norm(np.diff(in_world(log, "fl_foot")[:, :2], axis=0), axis=1)
        return steps[down[1:] & down[:-1]].sum()

    assert slid(exact("trot", "slippery")) > 1.5 * slid(exact())


def test_noise_is_seeded_and_leaves_the_motion_alone():
    one, same, other = (walk_quadruped(0.5, seed=seed) for seed in (0, 0, 1))
    assert all(np.array_equal(one[name], same[name]) for name in one)
    assert np.array_equal(one["true_velocity_z"], exact()["true_velocity_z"][:250])
    assert np.std(one["acc_x"]) == pytest.approx(0.003 * 500**0.5, rel=0.2)
    assert not np.array_equal(one["acc_x"], other["acc_x"])


def test_a_restored_node_carries_on_with_the_same_walk():
    def started():
        file = Launch({"nodes": {"sim": {"kind": "quadruped", "rate": 200, "seed": 3}}}, ".")
        file.nodes["sim"].start()
        return file.nodes["sim"]

    first, second = started(), started()
    stream = first.stream()
    list(islice(stream, 3 * 250))
    second.restore(first.checkpoint())
    assert list(islice(second.stream(), 30)) == list(islice(stream, 30))


@pytest.mark.slow
def test_the_command_writes_the_log_the_urdf_and_a_plot():
    words = "simulate", "quadruped", "--duration", 1.5, "--gait", "pronk", "--sensor-noise", 0
    assert ask(*words, "-o", "walk.csv", "--urdf", "q.urdf", "--plot", "q.svg")["samples"] == 750
    assert np.array_equal(read_log("walk.csv")["fl_knee"], exact("pronk")["fl_knee"][:750])
    assert Path("q.urdf").read_text() == QUADRUPED_URDF.read_text()
    assert "Path from above" in Path("q.svg").read_text()


def test_bad_requests_are_refused_by_name(monkeypatch):
    assert "--jitter" in refusal("simulate", "quadruped", "--jitter", 0.1)
    assert "--gait" in refusal("simulate", "hopper", "--gait", "trot")
    assert "rate" in refusal("simulate", "quadruped", "--rate", 0)
    with pytest.raises(InputError, match='Did you mean "pronk"'):
        Quadruped("prank")
    monkeypatch.setitem(sys.modules, "mujoco", None)
    assert '".[mujoco]"' in refusal("simulate", "quadruped")
