"""The built-in model of an IMU on a shoe, against an analytic walker and public logs."""

import numpy as np
import pytest

from hybridest import smooth
from hybridest_sim import load_model
from support import cli, measured_data
from walker import IMU, walk

MODEL = load_model("foot_imu")
LEVEL = [0.0] * 3


def follow(run, lag=0, origin=0.0):
    return smooth(MODEL, run.t + origin, run.data, lag=lag)


def strides(positions):
    """Each stride's length and rise, which do not depend on the heading."""
    steps = np.diff(positions[:, :3], axis=0)
    return np.c_[np.hypot(steps[:, 0], steps[:, 1]), steps[:, 2]]


def stride_errors(run, result):
    return abs(strides(result.mean[run.footfalls]) - strides(run.position[run.footfalls]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "gait",
    [
        {},
        {"rate": 100},
        {"rate": 400},
        {"stride": 0.4, "period": 1.6},
        {"stride": 2.2, "period": 0.75, "swing": 0.8},
    ],
    ids=["usual", "100 Hz", "400 Hz", "shuffling", "running"],
)
def test_stance_is_found_live_whatever_the_gait(gait):
    run = walk(LEVEL, **gait)
    result = follow(run)
    stance = result.to_pandas()["p_stance"].to_numpy() > 0.5
    assert np.mean(stance == run.stance) > 0.9
    assert stride_errors(run, result).max() < 0.03
    assert result.healthy and not result.warnings


def test_a_level_floor_stays_level_though_the_accelerometer_says_it_climbs():
    run = walk([0.015] * 12, rate=100)
    assert abs(follow(run).mean[-1, 2]) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("rise, lag", [(0.34, 0), (-0.34, 50), (0.17, None), (-0.17, 0)])
def test_stairs_and_their_landings_are_followed(rise, lag):
    run = walk([0, rise, rise, 0, rise], stride=0.6, rate=100)
    assert stride_errors(run, follow(run, lag)).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("mounting", [(np.pi, 0, 0), (0, np.pi / 2, 0), (1, -2, 0.5)])
def test_the_sensor_may_be_mounted_any_way_round(mounting):
    run = walk([0, 0, 0.3, 0.3], mounting=mounting, turn=0.4, rate=100)
    assert stride_errors(run, follow(run)).max() < 0.03


def test_standing_teaches_the_gyro_bias_so_that_a_loop_closes():
    run = walk([0] * 12, turn=np.pi / 6, standing=3, bias=(0.03, 0), rate=100)
    run.gyro[:, 2] += 0.015  # left in, it opens the loop by half a metre
    assert np.linalg.norm(follow(run).mean[-1, :3]) < 0.15


@pytest.mark.slow
def test_the_bands_hold_the_truth():
    inside = []
    for seed in range(3):
        run = walk([0, 0, 0.3, 0.3, 0], turn=0.3, rate=100, seed=seed)
        result = follow(run)
        errors = result.mean[:, :6] - np.c_[run.position, run.velocity]
        inside.append(abs(errors) <= 2 * result.std[:, :6])
    assert np.mean(inside, axis=(0, 1)).min() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["clipped", "rattling", "knocked"])
def test_a_missed_stance_costs_one_stride(fault):
    run = walk([0] * 6)
    first, second, third = run.footfalls[2:5]
    if fault == "clipped":
        run.acc[first:second] = run.acc[first:second].clip(-5, 12)
    elif fault == "rattling":  # through the whole of a stance
        run.gyro[first + 60 : third - 60, 0] += 3 * (-1) ** np.arange(third - first - 120)
    else:
        run.acc[first + 100, 0] += 1000
    result = follow(run)
    assert stride_errors(run, result)[4:].max() < 0.03
    assert np.linalg.norm(result.mean[-1, :3] - run.position[-1]) < 2.6


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.1, 1.3, 1.5])
def test_a_log_may_start_in_mid_stride(start):
    run = walk([0] * 4, rate=100)
    first = np.searchsorted(run.t, start)
    result = smooth(MODEL, run.t[first:], {k: v[first:] for k, v in run.data.items()}, lag=0)
    found = strides(result.mean[run.footfalls[2:] - first])
    assert abs(found - [1.3, 0]).max() < 0.03


def test_stamps_since_1970_give_the_same_path():
    run = walk(LEVEL, rate=100)
    assert follow(run, origin=1.8e9).mean[:, :3] == pytest.approx(follow(run).mean[:, :3], abs=2e-3)


@pytest.mark.slow
def test_columns_in_g_and_degrees_are_converted():
    run = walk(LEVEL, rate=100)
    header = ",".join(["t", *(f"{k} ({'g' if 'acc' in k else 'deg/s'})" for k in IMU)])
    rows = np.c_[run.t, run.acc / 9.80665, np.degrees(run.gyro)]
    np.savetxt("shoe.csv", rows, delimiter=",", header=header, comments="")
    status, _, err = cli("smooth", "shoe.csv", "--model", "foot_imu", "-o", "path.csv")
    assert status == 0, err
    end = np.genfromtxt("path.csv", delimiter=",", names=True)[-1]
    assert [end[f"position_{k}"] for k in "xyz"] == pytest.approx(run.position[-1], abs=0.1)


def recorded(name):
    return np.loadtxt(measured_data(f"robots/{name}.csv")[0], delimiter=",", skiprows=1)


def follow_rows(rows):
    return smooth(MODEL, rows[:, 0], dict(zip(IMU, rows[:, 1:].T, strict=True)), lag=0)


def test_real_strides_agree_with_motion_capture():
    result, falls = follow_rows(recorded("walk_left")), recorded("walk_left_footfalls")
    found = strides(result.mean[np.searchsorted(result.t, falls[:, 0])])
    assert np.mean(abs(found[:, 0] - np.hypot(*np.diff(falls[:, 1:], axis=0).T))) < 0.04
    assert abs(result.mean[-1, 2]) < 0.15


def test_real_stairs_are_climbed():
    assert 3.7 < follow_rows(recorded("stairs_up_right")).mean[-1, 2] < 4.8


def test_a_real_loop_closes():
    rows = recorded("loop_as_exported")[::4]
    end = follow_rows(np.c_[rows[:, 0], rows[:, 4:] * 9.80665, np.radians(rows[:, 1:4])]).mean[-1]
    assert np.hypot(*end[:2]) < 0.4
    assert abs(end[2]) < 0.15
