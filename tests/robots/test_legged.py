"""The generated model on walks in MuJoCo, whose physics owes nothing to it, and on a real Go1."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from hybridest import Model, Smoother, robot_model, smooth, tune
from hybridest_nodes import read_log
from hybridest_sim import QUADRUPED_URDF, walk_quadruped
from hybridest_sim.quadruped import world
from hybridest_sim.quadruped.description import JOINTS
from quadruped_walks import IMU, model, scored, vectors, walk
from support import ROOT, measured_data, rms

FIRST_MODEL = ROOT / "tests/fixtures/format_1_wider/robot.toml"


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_each_leg_may_report_at_its_own_stamps():
    log = walk(ground="ramp")
    for k, name in enumerate(JOINTS):
        log[name][np.arange(3000) % 4 != k // 3] = np.nan
    error, _, contacts, estimate = scored(log)
    miss = estimate.columns()["position_z"][-1] - log["true_position_z"][-1]
    assert error < 0.02 and contacts > 0.89 and abs(miss) < 0.06 and estimate.healthy


def test_neither_the_epoch_nor_the_order_of_arrival_matters():
    log = walk(rows=slice(400, 1400))
    expected = smooth(model(), log["t"], log, lag=0)
    order = np.arange(1000)
    order[100:900] = order[100:900].reshape(-1, 4)[:, [2, 0, 3, 1]].ravel()
    smoother = Smoother(model(), 50)
    for k in order:
        step = smoother.update(1e6 + log["t"][k], {name: log[name][k] for name in model().inputs})
    assert list(step.now.state.values()) == pytest.approx(expected.mean[-1], abs=1e-6)


@pytest.mark.slow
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
    "extra, pattern, gain",
    [
        ("forces", "*_force", 0.04),
        ("torques", "*_effort", 0.005),
        ("velocities", "*_velocity", -0.005),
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
        and error < plain[0]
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


@pytest.mark.slow
@pytest.mark.parametrize("every", [5, 10])
@pytest.mark.parametrize("ground", ["flat", "ramp", "steps"])
def test_the_rate_of_a_policys_loop_is_enough(ground, every):
    log = walk(ground=ground, rows=slice(None, None, every))
    error, in_band, contacts, estimate = scored(log)
    assert error < 0.06 and in_band > 0.85 and contacts > 0.85 and estimate.healthy
    miss = abs(estimate.columns()["position_z"][-1] - log["true_position_z"][-1])
    assert miss < 2.5 * estimate.columns()["position_z_std"][-1] < 0.15


@pytest.mark.slow
def test_it_starts_while_trotting_up_a_steep_ramp(monkeypatch):
    monkeypatch.setitem(world.GROUNDS, "ramp", world.Ground(slope=0.2))
    log = {name: column[2650::10] for name, column in walk_quadruped(10, "trot", "ramp").items()}
    height = scored(log)[3].columns()["position_z"][-1]
    assert height == pytest.approx(np.diff(log["true_position_z"][[0, -1]])[0], rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_wrong_joint_zeros_do_not_tilt_level_ground(seed):
    log, rng = walk(), np.random.default_rng(seed)
    for name in JOINTS:
        log[name] += np.radians(rng.choice([-1, 1]))
    error, _, _, estimate = scored(log)
    miss = estimate.columns()["position_z"] - log["true_position_z"]
    assert error < 0.04 and abs(miss[-1] - miss[500]) < 0.03 and estimate.healthy


@pytest.mark.slow
def test_a_noisier_imu_is_noticed_and_widens_the_band():
    log, rng = walk(), np.random.default_rng(0)
    quiet = scored(log)[3].columns()["base_velocity_x_std"][-1000:].mean()
    for name, noise in zip(IMU, [3, 3, 3, 0.1, 0.1, 0.1], strict=True):
        log[name] += noise * rng.standard_t(4, len(log["t"]))
    _, in_band, contacts, estimate = scored(log)
    assert in_band > 0.9 and contacts > 0.89 and estimate.healthy
    assert estimate.columns()["base_velocity_x_std"][-1000:].mean() > 2 * quiet


@pytest.mark.slow
@pytest.mark.parametrize("pause", [0, 1])
def test_a_checkpoint_of_the_first_model_resumes_in_todays(pause):
    log, first = walk("trot", "ramp"), Smoother(Model.load(FIRST_MODEL), 0)
    rows = [(log["t"][k], {name: log[name][k] for name in model().inputs}) for k in range(2400)]
    for row in rows[: 700 if pause else 1000] + rows[1000:1600]:
        before = first.update(*row).now
    smoother = Smoother(model(), 0)
    smoother.restore(first.checkpoint())
    for row in rows[1600:]:
        now = smoother.update(*row).now
    for name in "position_x", "position_z":
        true = log[f"true_{name}"][2399] - log[f"true_{name}"][1599]
        assert now.state[name] - before.state[name] == pytest.approx(true, abs=0.05)
    assert (now.std["position_x"] > 100) == pause and smoother.healthy
    assert smoother.counts["samples"] == first.counts["samples"] + 800


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, imu, travel", [("t1", "Trunk", 0.12), ("scaler", "imu", 0.04), ("icub", None, 0.012)]
)
def test_real_walks_of_other_robots(name, imu, travel):
    urdf, log = (measured_data(f"walks/{name}.{kind}")[0] for kind in ("urdf", "parquet"))
    robot, errors = robot_model(urdf, imu or "root_link_imu_acc"), []
    for _, run in pd.read_parquet(log).astype(float).groupby("run"):
        estimate = smooth(robot, run["t"], {name: run[name] for name in robot.inputs}, lag=0)
        ours, seen = estimate.columns(), run.dropna(subset="true_x")
        point, seconds = "base_position" if imu else "position", np.arange(1, seen["t"].max() - 2)
        path = np.interp(seconds, run["t"], ours[f"{point}_x"] + 1j * ours[f"{point}_y"])
        true = np.interp(seconds, seen["t"], seen["true_x"] + 1j * seen["true_y"])
        errors += list(np.abs(np.diff(path)) - np.abs(np.diff(true)))
        assert estimate.healthy
    assert rms(errors) < travel
