"""Late, stray and reset stamps, and the period of a discrete model."""

import warnings

import numpy as np
import pytest

from hybridest import InputError, Model, Smoother, UnevenTimesWarning, smooth
from hybridest_sim import load_model, simulate
from support import coasting, edited, follow, hop, samples

MODEL = load_model("hopper").without_guards()


@pytest.fixture
def stream():
    return samples(hop(seconds=7))[:400]


def never_back(steps):
    return (np.diff([step.now.t for step in steps]) >= 0).all()


def test_a_late_sample_inside_the_lag_is_folded_in(stream):
    shuffled = [*stream[:100], *stream[101:110], stream[100], *stream[110:]]
    (steps, released, counts), (_, expected, _) = follow(MODEL, shuffled), follow(MODEL, stream)
    assert (counts["reordered"], counts["late"]) == (1, 0)
    assert steps[109].now.t == stream[109][0]
    assert released[90:] == expected[90:]


@pytest.mark.parametrize("lag", [0, 1, 20])
@pytest.mark.parametrize("at", [0, 100])
def test_a_sample_later_than_the_lag_still_counts_but_has_no_row(stream, lag, at):
    moved = [*stream[:at], *stream[at + 1 : at + 200], stream[at], *stream[at + 200 :]]
    (steps, released, counts), (plain, *_) = follow(MODEL, moved, lag), follow(MODEL, stream, lag)
    assert (counts["reordered"], counts["late"]) == (1, 0)
    assert [step.now for step in steps[at + 199 :]] == [step.now for step in plain[at + 199 :]]
    assert [one.t for one in released] == [t for k, (t, _) in enumerate(stream) if k != at]


def test_a_sample_older_than_the_history_is_counted_and_changes_nothing(stream):
    steps, released, counts = follow(MODEL, [*stream[:100], stream[10], *stream[100:]], history=50)
    assert not steps[100].accepted and counts["late"] == 1
    assert released == follow(MODEL, stream)[1]


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_arrival_does_not_change_the_estimate(stream, seed):
    model = edited(MODEL, initial=None)
    order = np.argsort(np.arange(400) + np.random.default_rng(seed).uniform(0, 15, 400))
    steps, _, counts = follow(model, [stream[k] for k in order], 0)
    assert never_back(steps) and counts["late"] == counts["stray"] == counts["clock_resets"] == 0
    assert steps[-1].now == follow(model, stream, 0)[0][-1].now


@pytest.mark.parametrize(("delay", "packet"), [(0.03, 1), (0.7, 20), (5.0, 20)])
def test_a_second_sensor_that_lags_is_never_a_new_clock(delay, packet):
    whole = samples(hop(seconds=10))
    arrivals = [(t, t, {"foot_pos": v["foot_pos"]}) for t, v in whole]
    arrivals += [
        (whole[k - k % packet][0] + delay, t, {"hip_pos": v["hip_pos"]})
        for k, (t, v) in enumerate(whole)
    ][::2]
    steps, _, counts = follow(
        MODEL, [one[1:] for one in sorted(arrivals, key=lambda one: one[0])], 0
    )
    assert never_back(steps) and counts["clock_resets"] == counts["stray"] == 0
    assert (counts["late"] == 0) == (delay < 1)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 1, 20])
@pytest.mark.parametrize(("at", "stamp"), [(100, 2.5), (100, 1e9), (5, 1e9), (100, -1e9)])
def test_a_stray_stamp_costs_one_sample(stream, lag, at, stamp):
    spoiled = [*stream[:at], (stamp, stream[at][1]), *stream[at + 1 :]]
    steps, released, counts = follow(MODEL, spoiled, lag)
    _, expected, _ = follow(MODEL, stream[:at] + stream[at + 1 :], lag)
    assert never_back(steps) and counts["stray"] + counts["late"] == 1
    assert [one.t for one in released] == [one.t for one in expected]
    assert released[at:] == expected[at:]


@pytest.mark.parametrize("at", [0, 1])
def test_a_stray_among_the_first_stamps_costs_a_few(stream, at):
    stream[at] = 1e9, stream[at][1]
    steps, _, _ = follow(MODEL, stream, 0)
    assert [step.now.t for step in steps[4:]] == [t for t, _ in stream[4:]]


@pytest.mark.parametrize("stamp", [0.0, 1.8e12])
def test_a_stray_in_a_whole_log_is_left_out(stamp):
    run = hop(seconds=7)
    t = np.where(np.arange(700) == 100, stamp, run.t + 1.8e9)
    result = smooth(MODEL, t, run.data)
    assert result.t.tolist() == np.delete(t, 100).tolist() and result.counts["stray"] == 1


@pytest.mark.parametrize("order", [np.arange(700)[::-1], np.random.default_rng(0).permutation(700)])
def test_a_whole_log_may_come_in_any_order(order):
    run = hop(seconds=7)
    result = smooth(MODEL, run.t[order], {name: v[order] for name, v in run.data.items()})
    assert result.mean.tolist() == smooth(MODEL, run.t, run.data).mean.tolist()


def test_a_whole_log_may_hold_one_sensor_after_the_other():
    run, none = hop(seconds=7), np.full(700, np.nan)
    data = {
        "hip_pos": np.r_[run.data["hip_pos"], none],
        "foot_pos": np.r_[none, run.data["foot_pos"]],
    }
    result = smooth(MODEL, np.tile(run.t, 2), data)
    assert result.counts["clock_resets"] == 0
    assert np.abs(result.mean[::2] - run.state)[:, :2].max() < 0.02


@pytest.mark.parametrize("lag", [0, 1, 20])
@pytest.mark.parametrize("after", [1, 50])
def test_the_first_sample_after_a_pause_waits_and_is_not_lost(stream, lag, after):
    paused = stream[:100] + stream[150 : 150 + after]
    steps, released, counts = follow(MODEL, paused, lag)
    trusting, expected, _ = follow(MODEL, paused, lag, max_ahead=np.inf)
    assert steps[100].waiting and steps[100].now == steps[99].now and not trusting[100].waiting
    assert [one.t for one in released] == [t for t, _ in paused] and counts["stray"] == 0
    assert released[100:] == expected[100:]
    if after > 1:
        assert steps[101].confirmed.now == trusting[100].now


def test_a_clock_set_back_starts_a_new_track(stream):
    _, released, counts = follow(MODEL, stream + stream)
    assert (counts["clock_resets"], counts["late"]) == (1, 4)
    assert released[400:] == follow(MODEL, stream[4:])[1]
    run = hop(seconds=7)
    twice = smooth(MODEL, np.tile(run.t, 2), {name: np.tile(v, 2) for name, v in run.data.items()})
    np.testing.assert_allclose(twice.mean[:700], twice.mean[700:], atol=0.05)


def stepping(dt, **keys):
    noise = [[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]
    return Model.from_matrices(
        [[1, dt], [0, 1]], [[1, 0]], noise, [[0.01]], discrete=True, measurements=["z"], **keys
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["window", "varpro"])
@pytest.mark.parametrize(("jitter", "pace"), [(0, 1), (0.015, 1.001)])
def test_a_period_steps_over_lost_rows(method, jitter, pace):
    run, rng = simulate(coasting(), 100, 10), np.random.default_rng(0)
    kept = (rng.random(1000) > 0.2) & ((run.t < 30) | (run.t > 34))
    t, data = run.t[kept], {"z": run.data["z"][kept]}
    stamps = 1.7e9 + t * pace + rng.uniform(-jitter, jitter, len(t))
    result = smooth(stepping(0.1, period=0.1), stamps, data, method=method)
    np.testing.assert_allclose(
        result.mean, smooth(coasting(), t, data, method=method).mean, atol=1e-6
    )


def test_a_period_is_kept_by_the_simulator_and_by_guards():
    model = Model(
        states=["x"],
        period=0.5,
        modes={"up": {"next": {"x": "x + 1"}}},
        measurements={"y": {"value": "x", "std": 0.1}},
        transitions=[{"from": "up", "to": "up", "when": "x > 6.5", "reset": {"x": "x - 7"}}],
        initial={"x": {"mean": 0, "std": 0.01}},
    )
    run = simulate(model, 40, 0.5)
    assert run.state[:, 0].tolist() == (np.arange(20) * 4 % 7).tolist()
    np.testing.assert_allclose(smooth(model, run.t, run.data, lag=0).mean, run.state, atol=0.03)


def test_without_a_period_uneven_times_get_one_warning():
    t, smoother = np.delete(np.arange(50) / 10, [20, 30]), Smoother(stepping(0.1))
    with pytest.warns(UnevenTimesWarning, match="period") as caught:
        result = smooth(stepping(0.1), t, {"z": 0 * t})
        for one in t:
            smoother.update(one, [0])
    assert (
        len(caught) == 2
        and result.counts["uneven"] == 2
        and result.warnings == smoother.warnings != []
    )
    with warnings.catch_warnings(action="error"):
        assert smooth(stepping(0.1), t[:20], {"z": 0 * t[:20]}).warnings == []


def test_a_flow_has_no_period():
    with pytest.raises(InputError, match='period: only a model with "next"'):
        coasting(period=0.1)
