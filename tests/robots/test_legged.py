"""The generated model on walks in MuJoCo, whose physics owes nothing to it, and on a real Go1."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hybridest import Smoother, robot_model, smooth, tune
from hybridest_nodes import read_log
from hybridest_sim import QUADRUPED_URDF, load_model, walk_quadruped
from hybridest_sim.quadruped.description import FEET, JOINTS
from support import measured_data, rms

IMU = [f"{sensor}_{axis}" for sensor in ("acc", "gyro") for axis in "xyz"]
model = cache(lambda: load_model("quadruped"))
_walk = cache(lambda gait, ground: walk_quadruped(6, gait, ground, seed=7))


def walk(gait="trot", ground="flat", rows=slice(None)):
    return {name: column[rows].copy() for name, column in _walk(gait, ground).items()}


def vectors(columns, name, end=""):
    return np.column_stack([columns[f"{name}_{axis}{end}"] for axis in "xyz"])


def scored(log, after=1.0, lag=0, using=None):
    """Velocity error, the share of it in band, the share of contacts right, and the estimate."""
    estimate = smooth(using or model(), log["t"], log, lag=lag)
    ours, late = estimate.columns(), log["t"] > log["t"][0] + after
    error = (vectors(ours, "base_velocity") - vectors(log, "true_base_velocity"))[late]
    within = np.abs(error) < 1.96 * vectors(ours, "base_velocity", "_std")[late]
    right = [(estimate.part_mode(foot) == log[f"true_{foot}_mode"])[late] for foot in FEET]
    return rms(np.linalg.norm(error, axis=1)), within.mean(), np.mean(right), estimate


@pytest.mark.slow
@pytest.mark.parametrize(
    "gait, ground, velocity, height",
    [
        ("trot", "flat", 0.015, 0.015),
        ("trot", "slippery", 0.015, 0.015),
        ("trot", "steps", 0.03, 0.06),
        ("trot", "ramp", 0.03, 0.1),
        ("pronk", "flat", 0.03, 0.015),
    ],
)
def test_the_defaults_follow_each_walk(gait, ground, velocity, height):
    log = walk(gait, ground)
    error, in_band, contacts, estimate = scored(log)
    assert error < velocity and in_band > 0.85 and contacts > 0.91 and estimate.healthy
    miss = abs(estimate.columns()["position_z"][-1] - log["true_position_z"][-1])
    assert miss < height and miss < 3 * estimate.columns()["position_z_std"][-1]
    assert scored(log, lag=50)[2] > contacts


@pytest.mark.slow
@pytest.mark.parametrize("gait", ["trot", "pronk"])
@pytest.mark.parametrize("first", [1000, 1050, 1100, 1150])
def test_it_starts_while_moving(gait, first):
    log, smoother = walk(gait, rows=slice(first, 2200)), Smoother(model())
    for k in range(500):
        smoother.update(log["t"][k], {name: log[name][k] for name in model().inputs})
    assert smoother.healthy and not smoother.warnings and scored(log)[0] < 0.03


@pytest.mark.parametrize("every", [1, 2, 5])
def test_joints_may_come_at_their_own_stamps_and_rate(every):
    log, rows = walk(), np.arange(3000)
    log = {name: np.repeat(column, 2) for name, column in log.items()}
    log["t"][1::2] += 1e-5
    for name in IMU:
        log[name][1::2] = np.nan
    for name in JOINTS:
        log[name][::2] = log[name][2 * rows[rows % every > 0] + 1] = np.nan
    error, _, contacts, estimate = scored(log)
    assert error < 0.015 and contacts > 0.89 and estimate.healthy
    assert estimate.columns()["attitude_roll_std"][0] > 1  # it waits for the joints


def test_neither_the_epoch_nor_the_order_of_arrival_matters():
    log = walk(rows=slice(400, 1400))
    expected = smooth(model(), log["t"], log, lag=0)
    order = np.arange(1000)
    order[100:900] = order[100:900].reshape(-1, 4)[:, [2, 0, 3, 1]].ravel()
    smoother = Smoother(model(), 50)
    for k in order:
        step = smoother.update(1e6 + log["t"][k], {name: log[name][k] for name in model().inputs})
    assert list(step.now.state.values()) == pytest.approx(expected.mean[-1], abs=1e-6)


def test_the_imus_mounting_does_not_matter(tmp_path):
    turn, log = Rotation.from_euler("xyz", [3.0, -1.2, 2.0]), walk(rows=slice(1500))
    extra = (
        '<link name="other"/><joint name="other" type="fixed"><parent link="imu"/>'
        '<child link="other"/><origin rpy="3.0 -1.2 2.0"/></joint></robot>'
    )
    (urdf := tmp_path / "turned.urdf").write_text(
        QUADRUPED_URDF.read_text().replace("</robot>", extra)
    )
    expected = smooth(model(), log["t"], log, lag=0).columns()
    for name in "acc", "gyro":
        turned = turn.inv().apply(vectors(log, name))
        log |= {f"{name}_{axis}": turned[:, k] for k, axis in enumerate("xyz")}
    found = smooth(robot_model(urdf, "other"), log["t"], log, lag=0).columns()
    for name in "base_position", "base_velocity":
        assert vectors(found, name) == pytest.approx(vectors(expected, name), abs=1e-4)


@pytest.mark.slow
def test_a_checkpoint_carries_on_as_the_stream_would():
    log, smoother = walk("pronk"), Smoother(model(), 10)
    rows = [(log["t"][k], {name: log[name][k] for name in model().inputs}) for k in range(1400)]
    for row in rows[:1300]:
        smoother.update(*row)
    other = pickle.loads(pickle.dumps(smoother))
    for row in rows[1300:]:
        ours, theirs = smoother.update(*row).smoothed, other.update(*row).smoothed
    assert theirs.state == pytest.approx(ours.state, abs=1e-9)
    assert theirs.probability == pytest.approx(ours.probability, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("gait", ["trot", "pronk"])
@pytest.mark.parametrize("fault", ["kick", "spike", "joint", "dropout", "pause"])
def test_it_finds_its_feet_again(gait, fault):
    lost = {"dropout": 100, "pause": 400}.get(fault, 0)
    log = walk(gait, rows=np.r_[:1000, 1000 + lost : 3000])
    log["acc_y"][1000:1005] += 150 * (fault == "kick")
    log["acc_x"][1000] += 1e4 * (fault == "spike")
    log[JOINTS[1]][1000] += 3 * (fault == "joint")
    error, _, contacts, estimate = scored(log, after=4)
    assert error < 0.03 and contacts > 0.91 and estimate.counts["gaps"] == (fault == "pause")
    miss = np.abs(vectors(estimate.columns(), "position") - vectors(log, "true_position"))[-1]
    assert fault == "kick" or (miss < 5 * vectors(estimate.columns(), "position", "_std")[-1]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "columns, change, cause",
    [
        (JOINTS, np.degrees, "no foot is found"),
        (JOINTS[2::3], np.negative, "no foot is found"),
        (IMU[3:], np.degrees, "no foot is found"),
        (IMU[:3], lambda acc: acc / 9.81, "m/s^2"),
        (IMU[:2] + IMU[3:5], np.negative, "the IMU's link"),
        (IMU[:1], lambda acc: acc + 1.5 * (np.arange(len(acc)) > 500), "the IMU disagrees"),
        (JOINTS[:1], lambda q: np.where(np.arange(len(q)) < 2000, q, np.nan), "has gone quiet"),
        (JOINTS[:1], lambda q: np.nan * q, "cannot start"),
    ],
)
def test_wrong_data_is_not_healthy(columns, change, cause):
    log = walk()
    log |= {name: change(log[name]) for name in columns}
    assert cause in " ".join(smooth(model(), log["t"], log, lag=0).problems)


@pytest.mark.slow
@pytest.mark.parametrize(
    "extra, pattern, gain",
    [
        ("forces", "*_force", 0.04),
        ("torques", "*_effort", 0.005),
        ("velocities", "*_velocity", -0.015),
    ],
)
def test_further_sensors_are_used_if_they_are_named(extra, pattern, gain):
    log = walk(ground="slippery")
    plain = scored(log)
    error, _, contacts, estimate = scored(
        log, using=robot_model(QUADRUPED_URDF, **{extra: pattern})
    )
    assert (
        contacts > plain[2] + gain
        and contacts != plain[2]
        and error < 1.3 * plain[0]
        and estimate.healthy
    )


@pytest.mark.slow
def test_tuning_keeps_to_its_bounds_and_to_the_defaults_limit():
    log = walk(rows=slice(1500))
    tuned = tune(model(), [(log["t"], log)])
    assert all(1 / 3.01 < one.value / one.guess < 3.01 for one in tuned.values.values())
    assert "parts.foot.constraints.kinematics.std" in tuned.fixed
    assert tuned.log_likelihood > tuned.initial_log_likelihood
    assert scored(walk(), using=tuned.model)[0] < 0.015


def test_a_real_go1():
    urdf, log, truth = (measured_data(f"robots/go1{k}")[0] for k in (".urdf", ".csv", "_truth.csv"))
    go1, log, truth = robot_model(urdf), read_log(log), read_log(truth)
    estimate = smooth(go1, log.t, {name: log[name] for name in go1.inputs}, lag=0)
    right = [
        (estimate.part_mode(foot) == "stance") == (log[f"force_{foot[:2]}"] > 100)
        for foot in go1.parts
    ]
    assert np.mean(right, 0)[abs(log.t - 12) < 9.5].mean() > 0.91 and estimate.healthy
    seconds = np.arange(3, 22)
    ours = np.interp(
        seconds, log.t, estimate.columns()["position_x"] + 1j * estimate.columns()["position_y"]
    )
    true = np.interp(seconds, truth.t, truth["x"] + 1j * truth["y"])
    assert rms(np.abs(np.diff(ours)) - np.abs(np.diff(true))) < 0.06
