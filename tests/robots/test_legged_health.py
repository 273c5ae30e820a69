"""What the generated model says of a robot that is not walking as it assumes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hybridest import robot_model, smooth
from hybridest_sim import QUADRUPED_URDF
from hybridest_sim.quadruped.description import JOINTS
from quadruped_walks import IMU, model, walk

pytestmark = pytest.mark.slow


def problems(log, using=None):
    return smooth(using or model(), log["t"], log, lag=0).problems


def standing():
    """For six seconds, with the walk's first pose."""
    pose, rng = walk(rows=slice(300, 400)), np.random.default_rng(0)
    log = {name: rng.normal(pose[name].mean(), 3e-4, 3000) for name in (*IMU, *JOINTS)}
    return log | {"t": np.arange(3000) / 500}


@pytest.mark.parametrize(
    "columns, change, cause",
    [
        (JOINTS, np.degrees, "no foot is found"),
        (JOINTS[2::3], np.negative, "a joint is wrong"),
        (IMU[3:], np.degrees, "no foot is found"),
        (IMU[:3], lambda acc: acc / 9.81, "m/s^2"),
        (IMU[:3], lambda acc: acc * 1000 / 9.81, "m/s^2"),
        (JOINTS, lambda q: np.where(np.arange(len(q)) < 1200, q, q[1200]), "frozen"),
        (JOINTS[:3], lambda q: np.where(np.arange(len(q)) < 1200, q, q[1200]), "frozen"),
        (IMU[5:], np.negative, "gyro_z is reversed"),
        (IMU[:2] + IMU[3:5], np.negative, "the IMU's link"),
        (IMU[:1], lambda acc: acc + 1.5 * (np.arange(len(acc)) > 500), "the IMU disagrees"),
        (JOINTS[:1], lambda q: np.where(np.arange(len(q)) < 2000, q, np.nan), "has gone quiet"),
        (JOINTS[:1], lambda q: np.nan * q, "cannot start"),
    ],
)
def test_wrong_data_is_not_healthy(columns, change, cause):
    log = walk()
    log |= {name: change(log[name]) for name in columns}
    assert cause in " ".join(problems(log))


def test_a_robot_that_stands_is_healthy_though_its_encoders_rest():
    log = standing()
    assert not problems(log | {name: np.full(3000, log[name][0]) for name in JOINTS})


def test_a_descent_on_the_spot_is_not_taken_for_stairs():
    t, log = np.arange(3000) / 500, standing()
    for leg in range(4):
        phase = (2 * t + (leg in (1, 2)) / 2) % 1
        rise = np.where(phase < 0.6, phase / 0.6, (1 - phase) / 0.4)
        for joint in JOINTS[3 * leg + 1 : 3 * leg + 3]:
            log[joint] *= 0.7 + 0.7 * rise  # each leg shortens while it stands, on the spot
    assert "steeper than any stairs" in " ".join(problems(log))


def test_reversed_torques_are_named():
    log = walk()
    log |= {f"{name}_effort": -log[f"{name}_effort"] for name in JOINTS}
    found = problems(log, robot_model(QUADRUPED_URDF, torques="*_effort"))
    assert "bears no weight by its torques" in " ".join(found)


def test_a_robot_that_is_carried_is_not_healthy():
    log = standing()
    log["acc_z"] += 1.5 * np.sin(4 * log["t"]) * (log["t"] > 2)
    assert ["carried" in problem for problem in problems(log)] == [True]


def test_a_robot_that_has_fallen_is_not_healthy():
    log = standing()
    rate = 1.5 * (np.abs(log["t"] - 2.5) < 0.5)
    acc = Rotation.from_rotvec(np.outer(np.cumsum(rate) / -500, [1, 0, 0])).apply([0, 0, 9.81])
    log |= {"gyro_x": rate, "acc_y": acc[:, 1], "acc_z": acc[:, 2]}
    assert "has fallen" in " ".join(problems(log))


def test_standing_feet_above_swinging_ones_are_not_healthy():
    log = standing()
    for leg in 0, 3:
        log[JOINTS[3 * leg + 1]] += 0.3 * np.sin(30 * log["t"])
    for leg in 1, 2:
        log[JOINTS[3 * leg + 1]] *= 1.35
        log[JOINTS[3 * leg + 2]] *= 1.35
    assert "above a swinging one" in " ".join(problems(log))


@pytest.mark.parametrize("order", [(1, 0, 3, 2), (2, 3, 0, 1), (2, 1, 0, 3)])
def test_swapped_legs_are_not_healthy(order):
    log = walk()
    log |= {
        JOINTS[3 * to + k]: log[JOINTS[3 * leg + k]]
        for to, leg in enumerate(order)
        for k in range(3)
    }
    assert "swapped" in " ".join(problems(log))


@pytest.mark.parametrize("change", ["dead", "stuck", "another's"])
def test_a_force_that_contradicts_its_foot_is_named(change):
    log = walk()
    wrong = {"dead": 0 * log["t"], "stuck": 0 * log["t"] + 100, "another's": log["fr_foot_force"]}
    log["fl_foot_force"] = wrong[change]
    (problem,) = problems(log, robot_model(QUADRUPED_URDF, forces="*_force"))
    assert "fl_foot has a force that contradicts" in problem
