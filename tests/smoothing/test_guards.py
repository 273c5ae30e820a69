import numpy as np
import pytest

from hybridest import Model, smooth
from hybridest_sim import Conditions, load_model, score, simulate
from support import edited, guards_only, hop, rms


def test_known_guards_give_the_modes_with_no_lag():
    result = score(hop(), smooth(guards_only("hopper"), hop().t, hop().data, lag=0))
    assert result.mode_accuracy > 0.995
    assert all(0.88 < share < 0.995 for share in result.coverage.values())


def test_covariance_goes_through_a_bounce_as_a_monte_carlo_run_does():
    initial = {"z": {"mean": 1, "std": 0.01}, "velocity": {"mean": 0, "std": 0.02}}
    model, t = edited(guards_only("ball"), initial=initial, noise=None), np.arange(71) / 100
    ahead = smooth(model, t, {"height": t * np.nan}, lag=0)
    z, v = np.random.default_rng(0).normal([1, 0], [0.01, 0.02], (100_000, 2)).T
    speed = np.sqrt(v**2 + 2 * 9.81 * z)
    since = 0.7 - (v + speed) / 9.81
    truth = np.c_[0.8 * speed * since - 9.81 * since**2 / 2, 0.8 * speed - 9.81 * since]
    np.testing.assert_allclose(ahead.mean[-1], truth.mean(0), atol=0.003)
    np.testing.assert_allclose(ahead.std[-1], truth.std(0), rtol=0.03)


def test_a_doubtful_crossing_keeps_both_hypotheses():
    ends = [{"from": "falling", "to": "rising", "when": "x < -1"}]
    initial = {"mode": "falling", "x": {"mean": 0, "std": 0.1}}
    model, t = (
        edited(guards_only("two_slope"), transitions=ends, initial=initial),
        np.arange(111) / 100,
    )
    crossed = smooth(model, t, {"position": t * np.nan}, lag=0).probability[:, 1]
    assert crossed[[90, 100, 110]] == pytest.approx([0.16, 0.5, 0.84], abs=0.02)


def test_events_are_timed_within_the_interval():
    run = hop("ball", 4)
    found = smooth(guards_only("ball"), run.t, run.data, lag=30).events
    assert [event.t for event in found] == pytest.approx(
        [event.t for event in run.events], abs=1e-3
    )
    sizes = [[event.jump["velocity"] for event in events] for events in (found, run.events)]
    assert sizes[0] == pytest.approx(sizes[1], rel=0.02)


def test_a_ball_comes_to_rest_without_a_flood_of_events():
    run = hop("ball", 9)
    result = smooth(guards_only("ball"), run.t, run.data, lag=20)
    assert np.abs(result.mean - run.state)[:, 0].max() < 0.015
    assert rms(result.mean[-200:, 1]) < 2 * 9.81 * 0.01  # what gravity adds in two samples
    assert len(result.events) < 30
    assert result.counts["failures"] == 0


@pytest.mark.parametrize("depth", [-1e-3, 0, 1e-6, 1e-3])
def test_grazing_contact_stays_finite(depth):
    model = edited(guards_only("ball"), parameters={"g": -2.0, "restitution": 0.8})
    run = simulate(
        model, 2, conditions=Conditions(process_noise=0), initial={"z": 1 - depth, "velocity": -2}
    )
    result = smooth(model, run.t, run.data, lag=20)
    assert np.abs(result.mean - run.state)[10:, 0].max() < 0.01
    assert result.std[10:].max() < 0.2


def test_a_bounce_inside_a_dropout_is_not_missed():
    run = hop("ball", 4)
    kept = (run.t < 0.5) | (run.t > 1.9)
    result = smooth(guards_only("ball"), run.t[kept], {"height": run.data["height"][kept]}, lag=0)
    assert result.health["height"].rejected == 0
    assert abs(result.mean[50, 1] - run.state[kept][50, 1]) < 0.1


@pytest.mark.parametrize("backed_up", [False, True], ids=["guards alone", "with jumps"])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('foot_vel = "0"', 'foot_vel = "-0.3*foot_vel"'),
        (
            'foot < 0 and foot_vel < 0"\nreset = { foot = "0"',
            'foot < 0.02 and foot_vel < 0"\nreset = { foot = "0.02"',
        ),
        (
            'foot < 0 and foot_vel < 0"\nreset = { foot = "0"',
            'foot < -0.02 and foot_vel < 0"\nreset = { foot = "-0.02"',
        ),
    ],
    ids=["wrong impact law", "ground high", "ground low"],
)
def test_a_wrong_model_degrades_gently(old, new, backed_up):
    model = Model.parse(load_model("hopper").to_toml().replace(old, new))
    model = model if backed_up else edited(model, switching=None, jumps=None)
    result = score(hop(), smooth(model, hop().t, hop().data, lag=50))
    assert result.mode_accuracy > 0.9
    assert result.rms_error["foot"] < 0.025
    assert result.rms_error["hip_vel"] < 0.05


def test_guards_work_on_a_discrete_map():
    model = Model(
        states=["x"],
        modes={"fill": {"next": {"x": "x + 0.07"}}, "drain": {"next": {"x": "0.9*x"}}},
        measurements={"y": {"value": "x", "std": 0.02}},
        noise={"x": 0.01},
        transitions=[
            {"from": "fill", "to": "drain", "when": "x > 1", "reset": {"x": "x - 0.2"}},
            {"from": "drain", "to": "fill", "when": "x < 0.3"},
        ],
    )
    run = simulate(model, 500, 1)
    result = score(run, smooth(model, run.t, run.data, lag=10), skip=10)
    assert result.mode_accuracy > 0.99
    assert result.rms_error["x"] < 0.013
