"""Noisy inputs, stated and zero stds, delays and units, against the exact smoother."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from hybridest import InputError, Model, Smoother, SmootherOptions, smooth, tune
from hybridest_nodes import read_log
from hybridest_sim import simulate
from peers import exact_smoother
from support import ask, cli, coasting, edited, read_jsonl, refusal, rms, samples

COAST = [[0, 1], [0, 0]]


def pushed(noise, **keys):
    keys = {"measurements": {"z": {"value": "x", "std": 0.1}}} | keys
    flow = {"x": "v", "v": "push/2"}
    return Model(
        states=["x", "v"], inputs={"push": {"noise": noise}}, modes={"m": {"flow": flow}}, **keys
    )


@pytest.mark.parametrize("flow", ["push/2", "push/2 + 1e-300*x*push"], ids=["linear", "general"])
def test_an_inputs_noise_is_that_of_the_states_it_drives(flow):
    run = simulate(coasting(0.3), 0.6)
    model = edited(pushed(0.6), modes={"m": {"flow": {"x": "v", "v": flow}}})
    ours = smooth(model, run.t, run.data | {"push": 0 * run.t})
    *_, mean, covariance = exact_smoother(
        COAST, [[1, 0]], np.diag([0, 0.09]), [[0.01]], run.t, run.data["z"][:, None]
    )
    np.testing.assert_allclose(ours.mean, mean, atol=1e-6)
    np.testing.assert_allclose(ours.std**2, np.diagonal(covariance, 0, 1, 2), rtol=1e-5)


@pytest.mark.slow
def test_tuning_finds_an_inputs_noise_and_a_factor_on_a_stated_std():
    def model(noise, factor):
        stated = {"z": {"value": "x", "std": "factor*accuracy"}}
        inputs = {"push": {"noise": noise}, "accuracy": 1}
        return edited(pushed(1), inputs=inputs, measurements=stated, parameters={"factor": factor})

    run = simulate(
        model(0.4, 2.0), 60, inputs={"push": "sin(t)", "accuracy": "0.02 + 0.019*sin(9*t)"}
    )
    found = tune(model(40, 1.3), [(run.t, run.data)], ["factor"]).values
    for name, truth in ("inputs.push.noise", 0.4), ("factor", 2.0):
        assert abs(found[name].value - truth) < 3 * found[name].std < 0.3 * truth


STATED = coasting(inputs=["accuracy"], measurements={"z": {"value": "x", "std": "accuracy"}})


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (1e3, 5.3e6)])
def test_a_stated_std_is_that_of_a_sensor_for_each_value(scale, origin):
    rng, t = np.random.default_rng(0), np.arange(40) / 10
    which, levels = rng.integers(3, size=40), np.array([0.0, 0.1, 2.0])
    z = np.sin(t) + levels[which] * rng.standard_normal(40)
    apart = np.where(which[:, None] == range(3), z[:, None], np.nan)
    *_, mean, covariance = exact_smoother(
        COAST, [[1, 0]] * 3, np.diag([0, 1]), np.diag(levels**2 + 1e-40), t, apart
    )
    data = {"z": origin + scale * z, "accuracy": scale * levels[which]}
    ours = smooth(edited(STATED, noise={"v": scale}), t, data)
    np.testing.assert_allclose((ours.mean - [origin, 0]) / scale, mean, atol=1e-6)
    np.testing.assert_allclose(
        ours.std / scale, np.sqrt(np.diagonal(covariance, 0, 1, 2)), atol=1e-6
    )


def test_a_reading_with_no_accuracy_yet_or_a_negative_one_is_left_out():
    data = {"z": [50, 1, 2, 70, 4], "accuracy": [np.nan, 0.01, np.nan, -1, 0.01]}
    assert smooth(STATED, range(5), data).mean[:, 0] == pytest.approx(range(5), abs=0.01)


def test_an_exact_sensor_of_a_state_with_no_noise_is_never_wild():
    t = np.arange(500) / 100
    result = smooth(coasting(0, 0), t, {"z": 5 + 0.7 * t}, lag=5)
    np.testing.assert_allclose(result.mean, np.c_[5 + 0.7 * t, 0.7 + 0 * t], atol=1e-9)
    assert result.health["z"].rejected == 0


def delayed(delay):
    late = {"value": "x", "std": "accuracy", "delay": delay}
    return coasting(inputs=["accuracy"], measurements={"z": late, "w": {"value": "v", "std": 0.5}})


@pytest.mark.parametrize("epoch", [0, 1.7e9])
@pytest.mark.parametrize("delay", [0.004, 0.07, 0.133])
@pytest.mark.parametrize("every", [1, 5])
def test_a_delay_gives_what_the_true_times_would(delay, every, epoch):
    rng, t = np.random.default_rng(1), np.arange(300) / 100
    fixes = (np.arange(300) % every == 0) & (t >= delay)
    accuracy = np.where(fixes, rng.choice([0.01, 0.1], 300), np.nan)
    z = np.sin(t - delay) + accuracy * rng.standard_normal(300)
    w = np.cos(t) + rng.normal(0, 0.5, 300)
    ours = smooth(delayed(delay), epoch + t, {"z": z, "w": w, "accuracy": accuracy})
    times, none = np.r_[t, t[fixes] - delay], np.full(300, np.nan)
    data = {
        "z": np.r_[none, z[fixes]],
        "accuracy": np.r_[none, accuracy[fixes]],
        "w": np.r_[w, none[fixes]],
    }
    right = smooth(delayed(0), times, data)
    rows = np.searchsorted(right.t, t)
    assert np.abs((ours.mean - right.mean[rows]) / right.std[rows]).max() < 0.1
    np.testing.assert_allclose(ours.std, right.std[rows], rtol=0.03)
    assert ours.health["z"].readings == fixes.sum() - 1  # the first tests nothing


def test_a_delayed_stream_agrees_with_its_log_in_any_order_and_across_a_checkpoint():
    model = delayed(0.125)
    run = simulate(model, 5, inputs={"accuracy": "0.02 + 0.01*sin(50*t)"})
    stream, smoother = samples(run), Smoother(model, 0)
    for k in range(50, 450, 7):
        stream[k], stream[k + 2] = stream[k + 2], stream[k]
    for k, sample in enumerate(stream):
        smoother = pickle.loads(pickle.dumps(smoother)) if k == 400 else smoother
        now = smoother.update(*sample).now
    whole = smooth(model, run.t, run.data)
    assert [*now.state.values()] == pytest.approx(whole.mean[-1], abs=0.02 * whole.std[-1, 0])
    assert smoother.healthy and rms((whole.mean - run.state) / whole.std) < 1.3


def test_a_delay_past_the_history_is_reported():
    run = simulate(delayed(0.5), 4, inputs={"accuracy": 0.1})
    result = smooth(delayed(0.5), run.t, run.data, lag=0, options=SmootherOptions(history=20))
    assert any("raise history" in problem for problem in result.problems)


def converted(wanted, header, value):
    Model(states=["x"], measurements={"z": {"value": "x", "std": 1, "unit": wanted}}).save("m.toml")
    Path("log.csv").write_text(f"t,{header}\n0,{value}\n1,{value}\n", encoding="utf-8")
    return "smooth", "log.csv", "--model", "m.toml", "-o", "out.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wanted", "header", "expected"),
    [
        ("m/s^2", "z (g)", 2 * 9.80665),
        ("m/s^2", "Z [mg]", 2 * 9.80665e-3),
        ("g", "z (m/s²)", 2 / 9.80665),
        ("m/s^2", "z (m/s/s)", 2),
        ("m/s2", "z (ft s-2)", 2 * 0.3048),
        ("kg", "z (g)", 2e-3),
        ("rad/s", "z (°/s)", np.radians(2)),
        ("rad/s", "z (dps)", np.radians(2)),
        ("rad/s", "z (RPM)", 4 * np.pi / 60),
        ("K", "z (°C)", 275.15),
        ("degC", "z (F)", -30 / 1.8),
        ("uT", "z (gauss)", 200),
        ("m", "Z (CM)", 0.02),
        ("rad/s", "Z (Deg/S)", np.radians(2)),
        ("m", "z", 2),
    ],
)
def test_a_header_in_another_unit_is_converted(wanted, header, expected):
    ask(*converted(wanted, header, 2))
    assert read_log("out.csv")["x"] == pytest.approx([expected] * 2)


@pytest.mark.parametrize(("wanted", "stated"), [("m/s^2", "deg/s"), ("rad/s", "Hz"), ("rad", "%")])
def test_a_unit_of_another_kind_is_refused(wanted, stated):
    assert f'"{stated}", which cannot be converted' in refusal(
        *converted(wanted, f"z ({stated})", 2)
    )


@pytest.mark.parametrize("stated", ["filtered", "9**9**9**9", "m**9**9**9"])
def test_brackets_that_hold_no_unit_get_a_note(stated):
    status, out, err = cli(*converted("m", f"z ({stated})", 2))
    assert status == 0 and "is no known unit" in out + err


PLACE = Model(states={"x": 2}, measurements={"fix": {"value": "x", "std": 0.1, "unit": "m"}})
LOGS = {
    "a.csv": ("t,fix_x (cm),fix_y (cm)\n0,100,200\n1,100,200\n", ()),
    "b.csv": ("t,gps[0],gps[1]\n0,1,2\n1,1,2\n", ("--map", "fix=gps")),
    "c.jsonl": ("".join(json.dumps({"timestamp": t, "fix": [1, 2]}) + "\n" for t in (0, 1)), ()),
    "d.jsonl": (
        "".join(
            json.dumps({"topic": "in", "timestamp": t, "fix": {"x": 1, "y": 2}}) + "\n"
            for t in (0, 1)
        ),
        (),
    ),
}


@pytest.mark.parametrize("name", LOGS)
def test_smooth_and_the_node_find_a_vector_and_its_unit_in_any_log(name):
    PLACE.save("m.toml")
    Path(name).write_text(LOGS[name][0])
    Path("run.toml").write_text(
        'format = 1\n[nodes.n]\nkind = "smoother"\nmodel = "m.toml"\ninput = "in"\nconnect = "tcp://127.0.0.1:1"'
    )
    ask("smooth", name, "--model", "m.toml", *LOGS[name][1], "-o", "out.csv")
    ask("replay", name, "--launch", "run.toml", *LOGS[name][1], "-o", "out.jsonl")
    assert [read_log("out.csv")[k][-1] for k in ("x_x", "x_y")] == pytest.approx([1, 2])
    assert read_jsonl("out.jsonl", "n/now")[-1]["state"] == pytest.approx({"x_x": 1, "x_y": 2})


def test_a_vector_of_the_wrong_size_is_refused_and_changes_nothing():
    smoother = Smoother(PLACE)
    with pytest.raises(InputError, match='"fix" is a vector of 2, so it takes a list of 2'):
        smoother.update(0, {"fix": [1, 2, 3]})
    assert smoother.update(0, {"fix": np.array([1, 2])}).now.state == pytest.approx(
        {"x_x": 1, "x_y": 2}
    )
    with pytest.raises(InputError, match=r"column fix has shape \(1, 3\)"):
        smooth(PLACE, [0], {"fix": np.ones((1, 3))})


def test_varpro_takes_noisy_inputs_and_names_what_it_cannot():
    run = simulate(pushed(0.5), 3, inputs={"push": "sin(t)"})
    window, varpro = (smooth(run.model, run.t, run.data, method=k) for k in ("window", "varpro"))
    assert rms((window.mean - varpro.mean) / window.std) < 0.2
    with pytest.raises(InputError, match="cannot take delays, a std that is a formula"):
        smooth(delayed(1), [0], {"z": [0], "w": [0], "accuracy": [1]}, method="varpro")


def test_a_difference_of_two_unknown_states_is_known():
    model = Model(
        states=["a", "b"],
        measurements={"z": {"value": "a - b", "std": 0.3}},
        outputs={"gap": "b - a", "sum": "a + b"},
    )
    result = smooth(model, range(9), {"z": [2.0] * 9})
    assert result.mean[0, 2] == pytest.approx(-2) and result.std[0] == pytest.approx(
        [1e30, 1e30, 0.1, 1e30]
    )


def test_an_output_with_no_slope_is_not_called_certain():
    outputs = {"speed": "norm(v)", "square": "y*y", "undefined": "log(v[0] - 1)"}
    model = Model(
        states={"v": 2, "y": 1}, measurements={"z": {"value": "v", "std": 2}}, outputs=outputs
    )
    assert smooth(model, [0], {"z": [[0, 0]]}).std[0, 3:] == pytest.approx([8**0.5, 1e30, 1e30])


@pytest.mark.parametrize("as_part", [False, True])
@pytest.mark.parametrize("delay", [0.009, 0.065])
def test_a_reading_made_before_a_bounce_does_not_put_it_off(delay, as_part):
    t = np.arange(600) / 50

    def height(at):
        since = (at + 0.3) % 0.903 - 0.4515
        return 4.905 * (0.4515**2 - since**2), -9.81 * since

    ball = {
        "states": ["x", "v"],
        "modes": {"m": {"flow": {"x": "v", "v": "-9.81"}}},
        "transitions": [{"from": "m", "to": "m", "when": "x < 0 and v < 0", "reset": {"v": "-v"}}],
        "measurements": {"z": {"value": "x", "std": 0.002, "delay": delay}},
        "noise": {"v": 0.05},
    }
    model = Model(parts={"ball": ball}) if as_part else Model(**ball)
    z = height(t - delay)[0] + np.random.default_rng(0).normal(0, 0.002, len(t))
    result = smooth(model, t, {model.measurements[0]: z})
    assert np.abs((result.mean - np.transpose(height(t))) / result.std)[5:].max() < 5
