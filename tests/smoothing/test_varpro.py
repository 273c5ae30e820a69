"""The findings of Zhang (2020), sections 4.5 and 4.6."""

import numpy as np
import pytest

from hybridest import InputError, smooth, smooth_varpro
from hybridest_sim import load_model, score
from peers import run_imm, two_slope_imm
from support import hop, rms


def solve(name, seconds=12, **options):
    run = hop(name, seconds)
    return run, smooth_varpro(load_model(name).without_guards(), run.t, run.data, **options)


@pytest.mark.parametrize(("start", "accuracy"), [("window", 0.97), ("cold", 0.8)])
def test_the_defaults_work_and_the_objective_only_falls(start, accuracy):
    run, result = solve("hopper", start=start)
    assert score(run, result.trajectory).mode_accuracy > accuracy
    assert result.converged
    assert (np.diff(result.objective) < 1e-6).all()


def test_students_t_beats_gaussian_noise_at_impacts():
    errors = [
        score(run, result.trajectory).rms_error["foot_vel"]
        for run, result in (
            solve("hopper", dof=dof, modes=hop("hopper", 12).mode) for dof in (4, np.inf)
        )
    ]
    assert 5 * errors[0] < errors[1]


def test_gauss_newton_beats_steepest_descent():
    newton, steepest = (
        solve(
            "hopper",
            3,
            modes=hop("hopper", 3).mode,
            direction=direction,
            iterations=count,
            start="cold",
        )[1]
        for direction, count in (("gauss-newton", 5), ("steepest", 50))
    )
    assert newton.objective[-1] < steepest.objective[-1] / 10


def test_smoothing_stops_chatter():
    rough, smoothed = (solve("hopper", start="cold", smoothing=nu)[1].trajectory for nu in (0, 30))
    switches = [np.count_nonzero(np.diff(one.mode_index)) for one in (rough, smoothed)]
    assert switches[1] <= 2 * len(hop("hopper", 12).events) < switches[0] / 3


@pytest.mark.parametrize("name", ["hopper_onboard", "pantograph", "pantograph_onboard"])
def test_onboard_sensors_and_a_nonlinear_leg_still_give_the_modes(name):
    run, result = solve(name)
    assert score(run, result.trajectory).mode_accuracy > 0.97
    assert (result.trajectory.std[-1, 0] > 1) == ("onboard" in name)


def test_jumps_defeat_the_imm_at_either_tuning():
    run, result = solve("two_slope_jumps", 3, start="cold")
    ours = score(run, result.trajectory)
    assert ours.mode_accuracy > 0.98
    assert rms(result.trajectory.mean - run.state) < 0.01
    states, chances = run_imm(two_slope_imm(1e-3), run.data["position"])
    assert rms(states - run.state) > 0.03
    assert np.mean(chances.argmax(1) == (run.mode == "rising")) < 0.95
    _, chances = run_imm(two_slope_imm(0.2), run.data["position"])
    assert np.median(np.abs(chances[:, 0] - 0.5)) < 0.15


def test_without_jumps_the_imm_does_as_well():
    run, result = solve("two_slope", 3, start="cold")
    _, chances = run_imm(two_slope_imm(1e-5), run.data["position"])
    assert np.mean(chances.argmax(1) == result.trajectory.mode_index) > 0.95


def test_a_lag_is_refused():
    with pytest.raises(InputError, match="no lag"):
        smooth(load_model("ball"), [0], {"height": [1]}, lag=5, method="varpro")
