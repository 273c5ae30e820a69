"""A sensor that lies for a while, beside believing it and leaving it out."""

import pickle

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from disturbed import CASES, ONSET, TRUSTING, clean_run, compared, spoiled
from hybridest import Model, Smoother, SmootherOptions, smooth
from support import coasting, edited, follow, rms

KINDS = "creep", "step", "persist", "noise", "heavy tails"
# Here nothing tells the sensor's error from a real movement: no input measures that state's motion,
# and the other sensors are explained either way. Or it outlasts what the inputs can vouch for.
UNDECIDABLE = {
    *(("fixes", "persist", lag) for lag in (0, None)),
    *(("guards", kind, lag) for kind in ("creep", "persist") for lag in (0, None)),
    *(("parts", "creep", lag) for lag in (0, None)),
    *(("biased gauge", "creep", lag) for lag in (0, None)),
    ("guards", "step", 0),
}


@pytest.mark.parametrize("lag", [0, None])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CASES)
def test_a_disturbance_costs_little_more_than_the_better_of_believing_and_leaving_out(
    name, kind, lag
):
    over_the_better, over_believing = np.transpose([compared(name, kind, k, lag) for k in range(4)])
    ratios = over_believing if (name, kind, lag) in UNDECIDABLE else over_the_better
    assert np.median(ratios) < 2 and max(over_believing) < 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["creep", "step", "persist", "noise"])
@pytest.mark.parametrize("name", ["compass", "accelerometer", "fixes"])
def test_a_bias_stays_within_its_prior_and_the_spoiled_rows_say_so(name, kind):
    run, (data, size) = clean_run(name, 0), spoiled(name, kind, 0)
    result = smooth(run.model, run.t, run.data | data, lag=0)
    assert np.abs(result.mean[:, -3:] - run.state[:, -3:])[ONSET:].max() < 0.01
    assert result.healthy_rows[: ONSET - 20].all() and not result.healthy
    assert result.healthy_rows[size > 10][:150].mean() < 0.05


def level(unit=1.0):
    sensor = {"z": {"value": "x", "std": 0.1 * unit}}
    return Model(states=["x"], noise={"x": 0.05 * unit}, measurements=sensor)


T, NOISE = np.arange(1000) / 50, np.random.default_rng(0).normal(0, 0.1, 1000)
ROW = np.arange(1000)


@pytest.mark.parametrize("size", [1, 100, 1e6])
@pytest.mark.parametrize("model", [level(), coasting(0.3)], ids=["level", "coasting"])
def test_a_real_jump_is_followed_within_twenty_readings_and_placed_by_hindsight(model, size):
    x = size * (ROW >= 500)
    live, whole = (smooth(model, T, {"z": x + NOISE}, lag=lag) for lag in (0, None))
    assert np.abs(live.mean[:, 0] - x)[520:].max() < 0.2
    assert np.abs(whole.mean[:, 0] - x).max() < 0.2 and whole.counts["failures"] == 0
    (event,) = whole.events
    assert event.t == pytest.approx(T[500], abs=0.02)
    assert event.jump["x"] == pytest.approx(size, abs=0.3, rel=0.01)


@pytest.mark.parametrize("length", [10, 50, 200])
def test_hindsight_leaves_out_a_step_that_was_followed_until_it_ended(length):
    z = NOISE + 3 * ((ROW >= 500) & (500 + length > ROW))
    live, whole = (smooth(level(), T, {"z": z}, lag=lag) for lag in (0, None))
    assert np.abs(live.mean[502 + length :]).max() < 0.15
    assert np.abs(whole.mean).max() < 0.1 and not whole.events


def test_the_band_reaches_the_old_track_while_the_new_one_is_in_doubt():
    result = smooth(level(), T, {"z": NOISE + 3 * (ROW >= 500)}, lag=0)
    assert result.std[508:525, 0].min() > 0.5 and result.std[600:].max() < 0.05


@pytest.mark.parametrize("push", [3, 10, 100])
def test_a_manoeuvre_that_the_model_lacks_is_followed_better_than_by_believing(push):
    x = np.cumsum(np.cumsum(push * np.sign(np.sin(T / 1.3)) * (T % 10 > 5))) / 50**2
    ours, believing = (
        smooth(coasting(0.1), T, {"z": x + NOISE}, lag=0, options=one) for one in (None, TRUSTING)
    )
    assert rms(ours.mean[:, 0] - x) < rms(believing.mean[:, 0] - x) and not ours.healthy


@pytest.mark.slow
@pytest.mark.parametrize(("q", "std"), [(0.3, 0.03), (0.1, 0.01), (1, 0.01), (0.01, 0.1)])
def test_noise_levels_that_are_all_too_small_cost_little_beside_believing(q, std):
    def ratio(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(0, 50**-0.5, 1000).cumsum().cumsum() / 50
        data = {"z": x + rng.normal(0, 0.1, 1000)}
        ours, believing = (
            smooth(coasting(q, std), T, data, lag=0, options=one) for one in (None, TRUSTING)
        )
        assert not ours.healthy
        return rms((ours.mean[:, 0] - x)[200:]) / rms((believing.mean[:, 0] - x)[200:])

    assert np.median([ratio(seed) for seed in range(5)]) < 1.5


@pytest.mark.parametrize("angle", [0.5, 1.5, 2.8])
def test_an_attitude_that_the_gyro_missed_is_found_again(angle):
    run = clean_run("compass", 0)
    missed = {"gyro_x": run.data["gyro_x"] + angle * 50 * (np.arange(len(run.t)) == ONSET)}
    result = smooth(run.model, run.t, run.data | missed, lag=0)
    ours, true = (Rotation.from_quat(one[:, [1, 2, 3, 0]]) for one in (result.mean, run.state))
    assert (ours * true.inv()).magnitude()[ONSET + 50 :].max() < 0.03
    assert np.abs(result.mean[:, -3:] - run.state[:, -3:])[ONSET:].max() < 0.003


def test_a_frozen_fix_is_left_out_while_inputs_carry_the_track():
    run, rows = clean_run("fixes", 0), slice(ONSET, ONSET + 120)
    frozen, missing = ({k: run.data[k].copy() for k in CASES["fixes"].columns} for _ in range(2))
    for name in frozen:
        frozen[name][rows], missing[name][rows] = -9999, np.nan
    ours, right = (smooth(run.model, run.t, run.data | one, lag=0) for one in (frozen, missing))
    assert (np.abs(ours.mean - right.mean) < right.std + 1e-9).all()


@pytest.mark.parametrize(("unit", "origin", "epoch"), [(1e-6, 0, 0), (1e6, 0, 0), (1, 5e6, 2**30)])
@pytest.mark.parametrize("hypotheses", [1, 4])
def test_units_origin_and_epoch_do_not_change_which_readings_count(unit, origin, epoch, hypotheses):
    t, z = ROW / 64, NOISE * (1 + 30 * (abs(ROW - 200) < 40)) + 3 * (ROW > 500)
    plain, moved = (
        smooth(level(u), t + e, {"z": u * z + o}, lag=0, options=SmootherOptions(hypotheses))
        for u, o, e in ((1, 0, 0), (unit, origin, epoch))
    )
    assert np.abs(plain.mean[560:] - 3).max() < 0.15
    np.testing.assert_allclose((moved.mean - origin) / unit, plain.mean, atol=1e-5)
    assert (moved.healthy_rows == plain.healthy_rows).all()


def test_a_disturbance_is_judged_alike_in_any_order_of_arrival_and_through_a_checkpoint():
    z = NOISE + 3 * (ROW > 300) + 2 * np.sin(ROW / 9) * (ROW > 600)
    stream = [(t, {"z": value}) for t, value in zip(T.tolist(), z.tolist(), strict=True)]
    right, shuffled = follow(level(), stream, 0)[0][-1].now, list(stream)
    for k in range(290, 900, 7):
        shuffled[k], shuffled[k + 3] = shuffled[k + 3], shuffled[k]
    smoother = Smoother(level())
    for k, sample in enumerate(shuffled):
        smoother = pickle.loads(pickle.dumps(smoother)) if k % 110 == 0 else smoother
        now = smoother.update(*sample).now
    assert now == right


def test_a_bias_that_the_log_drives_past_its_prior_is_named():
    sensors = {"a": {"value": "x", "std": 0.1}, "b": {"value": "x + bias", "std": 0.1}}
    model = edited(
        level(),
        states=["x", "bias"],
        measurements=sensors,
        initial={"bias": {"mean": 0, "std": 0.02}},
    )
    result = smooth(model, T, {"a": NOISE, "b": NOISE[::-1] + 0.3}, lag=0)
    assert result.mean[-1, 1] > 0.25 and not result.healthy_rows[100:].any()
    assert any("bias has gone further than its prior" in problem for problem in result.problems)


def test_a_state_that_has_run_away_is_given_up_and_not_integrated_at_any_cost():
    run = clean_run("compass", 0)
    smoother, rows = Smoother(run.model), np.column_stack([*run.data.values()])
    for k in range(110):
        if k == 100:
            smoother.reset(state={"bias_x": 1e5})
        now = smoother.update(run.t[k], rows[k]).now
    assert smoother.counts["failures"] in (1, 2) and abs(now.state["bias_x"]) < 0.05


@pytest.mark.parametrize("sensor", ["level", "sqrt(level)"])
@pytest.mark.parametrize("lag", [0, None])
def test_a_tank_may_run_dry_though_its_outflow_is_infinitely_steep_there(sensor, lag):
    model = Model(
        states={"level": {"min": 0}},
        inputs=["pump"],
        modes={"on": {"flow": {"level": "pump - 0.2*sqrt(level)"}}},
        measurements={"y": {"value": sensor, "std": 0.02}},
        outputs={"outflow": "0.2*sqrt(level)"},
        noise={"level": 0.01},
        initial={"level": {"mean": 4, "std": 1}},
    )
    t, levels = np.arange(100.0), [4.0]
    pump = 0.3 * (t >= 50)
    for inflow in np.repeat(pump, 100):
        levels.append(max(levels[-1] + 0.01 * (inflow - 0.2 * levels[-1] ** 0.5), 0))
    true = np.array(levels[:-1:100])
    y = true ** (1 if sensor == "level" else 0.5) + NOISE[:100] / 5
    result = smooth(model, t, {"pump": pump, "y": y}, lag=lag)
    assert result.counts["failures"] == 0 and np.isfinite(result.mean).all()
    assert np.abs(result.mean[3:, 0] - true[3:]).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{"min": 0}, {"min": 0, "max": 10}])
@pytest.mark.parametrize("count", [2, 3])
def test_tanks_in_series_may_all_run_dry(count, bounds):
    names = [f"tank{k}" for k in range(count)]
    flows = ["pump", *(f"0.2*sqrt({name})" for name in names)]
    model = Model(
        states=dict.fromkeys(names, bounds),
        inputs=["pump"],
        modes={"on": {"flow": {n: f"{flows[k]} - {flows[k + 1]}" for k, n in enumerate(names)}}},
        measurements={"y": {"value": names[-1], "std": 0.02}},
        noise=dict.fromkeys(names, 0.01),
        initial={name: {"mean": 1, "std": 0.1} for name in names},
    )
    t, levels = np.arange(200.0), [np.ones(count)]
    pump = 0.3 * (t >= 150)
    for inflow in np.repeat(pump, 100):
        change = -np.diff([inflow, *(0.2 * levels[-1] ** 0.5)])
        levels.append(np.maximum(levels[-1] + 0.01 * change, 0))
    true = np.array(levels[:-1:100])
    for seed in range(10):
        y = true[:, -1] + np.random.default_rng(seed).normal(0, 0.02, len(t))
        result = smooth(model, t, {"pump": pump, "y": y}, lag=0)
        assert result.counts["failures"] == 0
        assert np.abs(result.mean - true).max() < 0.3
