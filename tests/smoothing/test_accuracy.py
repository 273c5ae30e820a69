import numpy as np
import pytest

from hybridest import Model, smooth, unobserved_states
from hybridest_nodes import read_log
from hybridest_sim import Conditions, load_model, score, simulate
from support import hop, measured_data, rms


def blind(name, run, **options):
    return smooth(load_model(name).without_guards(), run.t, run.data, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hopper", "pantograph"])
@pytest.mark.parametrize("lag", [50, None])
def test_modes_and_states_come_out_without_guards(name, lag):
    result = score(hop(name), blind(name, hop(name), lag=lag))
    assert result.mode_accuracy > 0.97
    assert result.rms_error["hip_vel"] < 0.01
    assert result.rms_error["foot_vel"] < 0.05
    assert 0.88 < np.mean(list(result.coverage.values())) < 0.995


def test_a_longer_lag_is_more_accurate():
    errors = [
        score(hop(), blind("hopper", hop(), lag=lag)).rms_error["foot_vel"] for lag in (0, 5, 50)
    ]
    assert errors[0] > 1.3 * errors[1] > 2 * errors[2]


@pytest.mark.parametrize("lag", [0, 50, None])
def test_each_hard_impact_is_reported_once_with_its_time_and_size(lag):
    run = hop()
    found = [event for event in blind("hopper", run, lag=lag).events if event.reset]
    impacts = [event for event in run.events if event.jump["foot_vel"] > 1]
    assert len(impacts) >= 3
    assert len(found) <= sum(event.reset for event in run.events)
    for impact in impacts:
        (near,) = [event for event in found if abs(event.t - impact.t) < 0.02]
        assert near.jump["foot_vel"] == pytest.approx(impact.jump["foot_vel"], rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hopper_onboard", "pantograph_onboard"])
def test_onboard_sensors_give_the_modes_and_admit_they_cannot_give_the_height(name):
    run = hop(name)
    result = blind(name, run, lag=50)
    assert score(run, result).mode_accuracy > 0.98
    assert result.std[-1, 0] > result.std[200, 0] > 0.5
    assert {"hip", "foot"} <= set(unobserved_states(load_model(name).without_guards(), result))
    assert unobserved_states(load_model(name), smooth(load_model(name), run.t, run.data)) == []


def test_a_damaged_log_is_still_followed():
    run = simulate(
        load_model("hopper"), 20, conditions=Conditions(dropouts=0.25, outliers=0.02, jitter=0.2)
    )
    result = blind("hopper", run, lag=50)
    assert score(run, result).mode_accuracy > 0.95
    assert np.abs(result.mean - run.state)[50:, :2].max() < 0.08
    assert result.health["hip_pos"].rejected == pytest.approx(0.02, abs=0.01)


def test_nonlinear_sensors_and_a_wrapped_angle_need_no_starting_guess():
    model = Model(
        states=["x", "y", "heading"],
        inputs=["turn"],
        modes={
            "drive": {"flow": {"x": "2*cos(heading)", "y": "2*sin(heading)", "heading": "turn"}}
        },
        measurements={
            "range": {"value": "sqrt(x^2 + y^2)", "std": 0.05},
            "bearing": {"value": "atan2(y, x)", "std": 0.01, "angle": True},
            "compass": {"value": "heading", "std": 0.05, "angle": True},
        },
        noise={"heading": 0.02},
    )
    run = simulate(model, 30, 20, initial={"x": -8, "y": -2}, inputs={"turn": "0.8 + 0.2*sin(t)"})
    assert np.abs(np.diff(run.data["bearing"])).max() > 6
    result = score(run, smooth(model, run.t, run.data))
    assert max(result.rms_error.values()) < 0.015


def test_real_cube_tosses_are_flight_then_rest():
    model = Model(
        states=["z", "v"],
        modes={
            "air": {"flow": {"z": "v", "v": "-9.81"}, "noise": {"v": 0.05}},
            "table": {"flow": {"z": "v"}, "noise": {"v": 0.3}},
        },
        measurements={"height": {"value": "z", "std": 3e-5}},
        switching={"dwell": 0.2},
        jumps={"interval": 0.2, "std": {"z": 1e-3, "v": 0.6}},
    )
    for path in measured_data("motion/cube_toss_*.csv"):
        toss = read_log(path)
        result = smooth(model, toss.t, {"height": toss["height"]}, lag=20)
        assert np.mean(result.mode[toss["clearance"] > 0.003] == "air") > 0.95
        assert set(result.mode[-10:]) == {"table"}
        assert rms(result.mean[-10:, 1]) < 0.02
