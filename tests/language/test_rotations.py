"""Rotations, angles and bounds, against scipy and against the same problem turned another way."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hybridest import InputError, Model, Smoother, smooth
from hybridest_sim import Conditions, score, simulate
from support import coasting, edited, rms

UP, NORTH = [0, 0, 9.81], [0.2, 0, -0.45]
COMPASS = Model(
    states={"R": "rotation", "bias": 3},
    inputs={"gyro": {"size": 3, "noise": 0.002}},
    parameters={"up": UP, "north": NORTH},
    modes={"m": {"flow": {"R": "gyro - bias"}}},
    measurements={
        "acc": {"value": "unrotate(R, up)", "std": 0.1},
        "field": {"value": "unrotate(R, north)", "std": 0.01},
    },
    initial={"bias": {"mean": 0, "std": 0.02}},
)


def wxyz(turn):
    return np.roll(turn.as_quat(), 1).tolist()


def attitude(result):
    return Rotation.from_quat(np.roll(result.mean[:, :4], -1, axis=1))


def tumble(start, seed=0, count=600):
    rng, t = np.random.default_rng(seed), np.arange(count) / 100
    gyro, turns = 4 * np.sin(np.outer(t, [0.7, 1.1, 0.3]) + 1), [start]
    for rate in gyro[:-1]:
        turns.append(turns[-1] * Rotation.from_rotvec(rate / 100))
    truth = Rotation.concatenate(turns)
    data = {
        "gyro": gyro + 0.01 + rng.normal(0, 0.02, gyro.shape),
        "acc": truth.inv().apply(UP) + rng.normal(0, 0.1, gyro.shape),
        "field": truth.inv().apply(NORTH) + rng.normal(0, 0.01, gyro.shape),
    }
    return t, data, truth


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 30, None])
@pytest.mark.parametrize(
    "start", [[0, 0, 0], [np.pi, 0, 0], [0, 0, np.pi], [0, 1.57, 0], [-1, 2, 2]]
)
def test_any_attitude_is_found_with_no_prior_and_the_bands_are_honest(start, lag):
    t, data, truth = tumble(Rotation.from_rotvec(start))
    result = smooth(COMPASS, t, data, lag=lag)
    errors = (attitude(result) * truth.inv()).magnitude()
    assert errors[0] < 0.2 and rms(errors[50:]) < 0.01 and result.healthy
    off = (result.mean[:, 4:7] - truth.as_euler("xyz") + np.pi) % (2 * np.pi) - np.pi
    assert np.mean(np.abs(off) < 1.96 * result.std[:, 4:7]) > 0.8


def test_a_heading_that_nothing_senses_stays_unknown():
    t, data, truth = tumble(Rotation.from_rotvec([2, 1, 0]))
    result = smooth(COMPASS, t, data | {"field": np.full((len(t), 3), np.nan)})
    assert rms(attitude(result).inv().apply(UP) - truth.inv().apply(UP)) < 0.03
    assert result.columns()["R_yaw_std"].min() > 1.5


@pytest.mark.parametrize("sensed", [False, True])
def test_an_attitude_that_the_start_leaves_open_gets_a_warning(sensed):
    t, data, _ = tumble(Rotation.from_rotvec([2, 1, 0]), count=1100)
    data["field"] *= 1 if sensed else np.nan
    assert len(smooth(COMPASS, t, data, lag=0).warnings) == (not sensed)


def test_a_long_pause_turns_many_times():
    smoother = Smoother(
        edited(
            COMPASS, initial={"R": {"mean": [1, 0, 0, 0], "std": 0}, "bias": {"mean": 0, "std": 0}}
        )
    )
    smoother.update(0, {"gyro": [1, -2, 3]})
    state = smoother.predict(30).state
    found = Rotation.from_quat([state[f"R_{k}"] for k in "xyzw"])
    assert (found * Rotation.from_rotvec([30, -60, 90]).inv()).magnitude() < 1e-3


def spinner(**keys):
    """A top that spins one way or the other, and whose whole attitude is measured."""
    flows = {
        name: {"flow": {"R": f"unrotate(R, [0, 0, {rate}])"}}
        for name, rate in (("on", 3), ("back", -3))
    }
    return Model(
        states={"R": "rotation"},
        modes=flows,
        measurements={"q": {"value": "R", "std": 0.02}},
        noise={"R": 0.01},
        **keys,
    )


KICK = {"from": "on", "to": "back", "when": "yaw(R) > 1", "reset": {"R": "R*rotation([0.5, 0, 0])"}}
SPINNERS = {
    "switches and jumps": {"switching": {"dwell": 1}, "jumps": {"interval": 2, "std": {"R": 0.4}}},
    "guards": {"transitions": [KICK, {"from": "back", "to": "on", "when": "yaw(R) < -1"}]},
}


@pytest.mark.parametrize("name", SPINNERS)
def test_merging_resets_and_hindsight_hold_at_every_attitude(name):
    model = spinner(**SPINNERS[name])
    run = simulate(model, 20, seed=1)
    assert run.state[:, 0].min() < 0.2 and sum(event.reset for event in run.events) > 3
    signs = np.random.default_rng(0).choice([-1, 1, 16384], len(run.t))
    result = smooth(model, run.t, {k: signs * v for k, v in run.data.items()}, lag=30)
    errors = (
        attitude(result) * Rotation.from_quat(np.roll(run.state[:, :4], -1, 1)).inv()
    ).magnitude()
    found = score(run, result)
    assert np.median(errors) < 0.008 and found.mode_accuracy > 0.98 and result.healthy
    assert found.coverage["R_w"] > 0.85


def test_turning_the_world_turns_the_estimate():
    flows = {name: {"flow": {"R": [1, 0, rate]}} for name, rate in (("on", 3), ("back", -3))}
    model = edited(spinner(**SPINNERS["switches and jumps"]), modes=flows)
    world = Rotation.from_rotvec([2, -2, 1])
    run = simulate(model, 8, seed=2)
    readings = Rotation.from_quat(np.column_stack([run.data[f"q_{k}"] for k in "xyzw"]))
    own, turned = (
        smooth(model, run.t, {"q": np.roll(one.as_quat(), 1, 1)})
        for one in (readings, world * readings)
    )
    assert rms((world * attitude(own) * attitude(turned).inv()).magnitude()) < 5e-4
    assert np.abs(own.probability - turned.probability).mean() < 5e-3


def test_a_step_of_dt_is_the_flow():
    t, data, _ = tumble(Rotation.from_rotvec([0, 3, 0]))
    stepped = edited(COMPASS, modes={"m": {"next": {"R": "R*rotation((gyro - bias)*dt)"}}})
    kept = np.random.default_rng(0).random(len(t)) < 0.7
    a, b = (smooth(m, t[kept], {k: v[kept] for k, v in data.items()}) for m in (COMPASS, stepped))
    assert (attitude(a) * attitude(b).inv()).magnitude().max() < 2e-4
    np.testing.assert_allclose(a.std[:, 7:], b.std[:, 7:], rtol=0.01)


def test_reset_takes_a_quaternion_or_some_angles():
    t, data, _ = tumble(Rotation.from_rotvec([0, 0, 2]), count=30)
    smoother = Smoother(COMPASS, 5)
    for k in range(30):
        before = smoother.update(t[k], {name: v[k] for name, v in data.items()}).now
    smoother.reset(state={"R_yaw": -3.0, "bias": [0, 0, 0.1]}, std={"bias": 0.001})
    now = smoother.predict(t[-1])
    assert [now.state[k] for k in ("R_roll", "R_yaw", "bias_z")] == pytest.approx(
        [before.state["R_roll"], -3, 0.1]
    )
    assert now.std["bias_y"] == pytest.approx(0.001)
    smoother.reset(state={"R": [0, 0, -1, 0]}, std={"R": np.inf})
    assert abs(smoother.predict(t[-1]).state["R_y"]) == pytest.approx(1)
    assert smoother.covariance[0, 0] == pytest.approx(1)
    with pytest.raises(InputError, match="give all of R_w"):
        smoother.reset(state={"R_w": 1})


def test_an_angle_does_not_care_where_it_wraps():
    model = Model(
        states={"heading": "angle", "rate": 1},
        modes={"m": {"flow": {"heading": "rate"}}},
        measurements={"compass": {"value": "heading", "std": 0.05}},
        noise={"rate": 0.02},
        jumps={"interval": 3, "std": {"rate": 0.2}},
    )
    run = simulate(model, 10, seed=3)
    middle = np.median(run.data["compass"])
    assert np.ptp(run.data["compass"]) < 5
    flat = smooth(edited(model, states=["heading", "rate"]), run.t, run.data)
    result = smooth(model, run.t, {"compass": (run.data["compass"] - middle) % (2 * np.pi) - np.pi})
    assert np.abs(result.mean[:, 0]).max() <= np.pi and np.ptp(result.mean[:, 0]) > 6
    np.testing.assert_allclose(
        np.exp(1j * result.mean[:, 0]), -np.exp(1j * (flat.mean[:, 0] - middle)), atol=1e-3
    )
    np.testing.assert_allclose(result.std, flat.std, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 20, None])
@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (1e3, 5.3e6)])
def test_an_estimate_never_leaves_its_bounds(scale, origin, lag):
    model = Model(
        states={"level": {"min": origin, "max": origin + scale}},
        inputs=["fill"],
        modes={"m": {"flow": {"level": "fill"}}},
        measurements={"z": {"value": "level", "std": 0.1 * scale}},
        noise={"level": 0.03 * scale},
    )
    run = simulate(
        model, 20, inputs={"fill": f"{scale}*sin(t)"}, conditions=Conditions(outliers=0.01)
    )
    levels = (smooth(model, run.t, run.data, lag=lag).mean - origin) / scale
    assert (run.state.min(), run.state.max()) == (origin, origin + scale)
    assert levels.min() >= 0 and levels.max() <= 1 + 1e-12
    assert rms(levels - (run.state - origin) / scale) < 0.02


def test_hindsight_takes_back_a_first_reading_that_was_out_of_bounds():
    z = np.r_[-0.2, np.random.default_rng(0).normal(0.1, 0.1, 400)]
    model = Model(states={"x": {"min": 0}}, measurements={"z": {"value": "x", "std": 0.1}})
    result = smooth(model, range(len(z)), {"z": z})
    np.testing.assert_allclose(result.mean, z.mean(), atol=1e-3)
    assert np.ptp(result.mean) < 1e-9


def test_a_state_that_rests_on_its_bound_says_nothing_of_what_drives_it():
    model = edited(coasting(0.02, 0.02), states={"x": {"min": 0, "max": 1}, "v": 1})
    run = simulate(model, 40, 50, initial={"x": 0.5, "v": 0.3})
    result = smooth(model, run.t, run.data)
    assert np.mean(run.state[:, 0] == 1) > 0.9
    assert rms((result.mean - run.state)[:, 1] / result.std[:, 1]) < 2 and result.std[-1, 1] > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_poor_fixes_far_from_the_origin_find_the_attitude_from_the_first_row(seed):
    model = Model(
        states={"R": "rotation", "p": 3, "v": 3},
        inputs={"acc": {"size": 3, "noise": 0.02}, "gyro": {"size": 3, "noise": 0.001}},
        modes={"m": {"flow": {"p": "v", "v": "rotate(R, acc) - [0, 0, 9.81]", "R": "gyro"}}},
        measurements={"fix": {"value": "p", "std": 0.5}},
    )
    start = {"R": wxyz(Rotation.random(random_state=seed)), "p": [4e6, -3e5, 100]}
    inputs = {"acc": "[2*cos(t), 2*sin(2*t), 9.81]", "gyro": [0.2, 0.1, 0.3]}
    run = simulate(model, 12, 50, initial=start, inputs=inputs, seed=seed)
    for name in model.measurements:
        run.data[name][(np.arange(len(run.t)) % 5 > 0) | (run.t < 0.5)] = np.nan
    result = smooth(model, run.t, run.data)
    off = (result.mean - run.state)[:, 4:7]
    assert np.abs(((off + np.pi) % (2 * np.pi) - np.pi) / result.std[:, 4:7]).max() < 4.5
    assert np.median(result.std[:, 4:7]) < 0.05
