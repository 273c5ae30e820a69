"""The estimate itself has gone wrong: by junk first readings, or after a sensor that lied."""

import numpy as np
import pytest

from disturbed import TRUSTING, cart, cart_log
from hybridest import Model, smooth
from support import coasting, rms


@pytest.mark.parametrize("count", [1, 3, 20])
@pytest.mark.parametrize("junk", [-9999, 100])
@pytest.mark.parametrize("model", [cart(), coasting(0.5, 0.5)], ids=["backed", "coasting"])
def test_junk_first_readings_are_overturned_and_no_row_that_they_spoil_is_healthy(
    model, junk, count
):
    t, x, data = cart_log(0)
    data["fix"][: 5 * count : 5] = junk
    data = data if model.inputs else {"z": data["fix"]}
    result = smooth(model, t, data)
    wrong = np.abs(result.mean[:, 0] - x) > 3
    assert not wrong[20 * count + 100 :].any()
    assert not result.healthy_rows[wrong].any()


def test_a_constant_is_not_learned_from_a_first_reading_far_beyond_its_prior():
    model = Model(
        states=["gain"],
        inputs=["u"],
        measurements={"y": {"value": "gain*u", "std": 0.5}},
        initial={"gain": {"mean": 1, "std": 1}},
    )
    rng = np.random.default_rng(0)
    u = rng.uniform(1, 2, 100)
    y = np.r_[-9999, rng.normal(1.8 * u[1:], 0.5)]
    result = smooth(model, np.arange(100.0), {"u": u, "y": y}, lag=0)
    assert np.abs(result.mean[20:] - 1.8).max() < 0.25 and result.counts["failures"] == 0


@pytest.mark.parametrize("lag", [0, None])
def test_a_far_value_that_a_lively_sensor_sticks_at_is_never_followed(lag):
    t = np.arange(2000) / 50
    z = np.random.default_rng(0).normal(0, 0.1, len(t))
    z[500:1500] = -9999
    result = smooth(coasting(0.01), t, {"z": z}, lag=lag)
    assert np.abs(result.mean[:, 0]).max() < 2 and not result.healthy_rows[500:1500].any()


@pytest.mark.parametrize("lag", [0, None])
def test_the_rows_of_a_step_that_was_followed_and_then_undone_are_not_healthy(lag):
    t, x, data = cart_log(1)
    during = (t >= 15) & (t < 32)
    result = smooth(cart(), t, data | {"fix": data["fix"] + 10 * during}, lag=lag)
    wrong = np.abs(result.mean[:, 0] - x) > 5
    assert not result.healthy and not result.healthy_rows[during].any()
    assert not result.healthy_rows[wrong].any()


@pytest.mark.parametrize("bump", [2, 10])
def test_a_bump_that_the_accelerometer_missed_is_followed_and_leaves_the_bias_alone(bump):
    t, x, data = cart_log(2)
    moved = bump * np.maximum(t - 20, 0)
    data["fix"] += moved
    ours, believing = (smooth(cart(), t, data, options=one) for one in (None, TRUSTING))
    errors = ours.mean[:, 0] - x - moved
    assert rms(errors) < 2 * rms(believing.mean[:, 0] - x - moved)
    assert np.abs(errors[t > 30]).max() < 0.5 and np.abs(ours.mean[:, 2] - 0.03).max() < 0.05
    assert not ours.healthy


@pytest.mark.parametrize("seed", range(3))
def test_an_error_that_ramps_up_like_an_impact_is_undone_when_it_ends(seed):
    t, x, data = cart_log(seed)
    data["fix"] += 5 * (t - 20) * (abs(t - 24) < 4)
    ours, believing = (smooth(cart(), t, data, options=one) for one in (None, TRUSTING))
    errors = ours.mean[:, 0] - x
    assert rms(errors) < rms(believing.mean[:, 0] - x) / 2
    assert not ours.healthy_rows[np.abs(errors) > 3].any()


@pytest.mark.parametrize("good", [0, 1, 3])
def test_junk_that_repeats_from_the_start_is_marked_from_the_start(good):
    t, x, data = cart_log(0)
    data["fix"][5 * good : 1000 : 5] = -9999
    result = smooth(cart(), t, data)
    assert not result.healthy_rows[np.abs(result.mean[:, 0] - x) > 100].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_ramp_that_was_followed_is_marked_once_it_steps_back(seed):
    t, x, data = cart_log(seed)
    data["fix"][400:1300] += np.linspace(0, 90, 900)
    result = smooth(cart(), t, data)
    assert not result.healthy_rows[np.abs(result.mean[:, 0] - x) > 10].any()


@pytest.mark.slow
def test_heavy_tails_do_not_outvote_a_track():
    for seed in range(20):
        t, _, data = cart_log(seed)
        data["fix"][100:] += 0.5 * np.random.default_rng(seed).standard_t(2, 1900)
        assert smooth(cart(), t, data, lag=0).counts["failures"] == 0


def test_a_long_run_of_junk_at_the_start_is_marked_though_it_fitted():
    z = np.random.default_rng(0).normal(0, 0.1, 1000)
    z[:400] = -9999
    result = smooth(coasting(0.3), np.arange(1000) / 50, {"z": z})
    assert not result.healthy_rows[:400].any() and result.healthy_rows[500:].all()


@pytest.mark.slow
def test_the_rows_between_two_bursts_of_opposite_sign_stay_healthy():
    for seed in range(30):
        t, _, data = cart_log(seed)
        data["fix"][600:660] += 4
        data["fix"][1400:1460] -= 4
        assert smooth(cart(), t, data).healthy_rows[800:1300].all()
