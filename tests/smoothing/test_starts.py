"""Starting with no prior, or a wide one; pauses; and what a restart keeps."""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hybridest import Model, Smoother, SmootherOptions, smooth
from hybridest_sim import load_model, simulate
from peers import exact_smoother
from support import coasting, edited, follow, hop, rms, samples

CHAIN = np.diag([1.0, 1.0], 1)
PROBLEMS = {
    "acceleration": (CHAIN, [[1.0, 0, 0]], np.diag([0, 0, 4.0]), [[0.01]]),
    "two sensors that mix": (
        [[0, 1.0, 0], [-2, -0.3, 1], [0, 0, 0]],
        [[1.0, 0, 1], [0.5, 1, 0]],
        np.diag([0.01, 0.3, 0.02]),
        [[0.01, 0.005], [0.005, 0.04]],
    ),
}


@cache
def problem(name, pause=0.0, spread=None):
    a, h, q, r = map(np.array, PROBLEMS[name])
    rng, t = np.random.default_rng(0), np.arange(30) / 8 + pause * (np.arange(30) > 14)
    y = np.sin(np.arange(30) / 20)[:, None] + 0.1 * rng.normal(size=(30, len(h)))
    y[[0, 3]], y[2, 0] = np.nan, np.nan
    prior = spread and (np.zeros(3), spread**2 * np.eye(3))
    return t, y, exact_smoother(a, h, q, r, t, y, prior)


def in_units(name, units, **keys):
    a, h, q, r = map(np.array, PROBLEMS[name])
    units = np.array(units, float)
    return Model.from_matrices(
        a * units[:, None] / units, h / units, q * np.outer(units, units), r, **keys
    )


def columns(y):
    return {f"z{k}": values for k, values in enumerate(y.T)}


def assert_same(result, means, covariances, units=1.0, tolerance=1e-7):
    std = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    known = std < 1e20
    assert ((result.std < 1e20) == known).all()
    assert np.abs((result.mean / units - means) / std)[known].max() < tolerance
    assert np.abs(result.std / units / std - 1)[known].max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    "units", [(1, 1, 1), (1e-9,) * 3, (1e9,) * 3, (1e6, 1e-3, 1e-7), (1e-8, 1, 1e8)]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_with_no_prior_one_linear_mode_is_the_rts_smoother_in_any_units(name, units):
    t, y, (now, now_spread, whole, whole_spread) = problem(name)
    model = in_units(name, units)
    assert_same(smooth(model, t, columns(y), lag=0), now, now_spread, units)
    for lag in None, 40:
        result = smooth(model, t, columns(y), lag=lag, covariance=True)
        assert_same(result, whole, whole_spread, units)
        np.testing.assert_allclose(
            result.covariance / np.outer(units, units), whole_spread, 1e-6, 1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_prior_of_any_width_is_exact(name, spread):
    t, y, (now, now_spread, *whole) = problem(name, spread=spread)
    model = in_units(
        name, (1, 1, 1), initial={f"x{k}": {"mean": 0, "std": spread} for k in range(3)}
    )
    assert_same(smooth(model, t, columns(y), lag=0), now, now_spread)
    assert_same(smooth(model, t, columns(y)), *whole)


@pytest.mark.parametrize("pause", [100.0, 1e4])
def test_a_pause_is_predicted_through_exactly(pause):
    t, y, (now, now_spread, *whole) = problem("acceleration", pause)
    model = in_units("acceleration", (1, 1, 1))
    assert_same(smooth(model, t, columns(y), lag=0), now, now_spread, tolerance=1e-5)
    assert_same(smooth(model, t, columns(y)), *whole, tolerance=1e-5)


@pytest.mark.parametrize(
    ("origin", "speed", "epoch"), [(5.3e6, 0, 0), (0, 2e6, 0), (0, 2e3, 2**31)]
)
def test_origin_speed_and_epoch_change_nothing(origin, speed, epoch):
    t, z = np.arange(200) / 8, np.random.default_rng(0).normal(0, 0.1, 200)
    plain = smooth(coasting(), t, {"z": z})
    moved = smooth(coasting(), t + epoch, {"z": z + origin + speed * t})
    np.testing.assert_allclose(
        moved.mean - np.c_[origin + speed * t, speed + 0 * t], plain.mean, atol=1e-6
    )
    np.testing.assert_allclose(moved.std, plain.std)
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood)


def scaled_hopper(scale, origin):
    """Without its guards or its prior."""
    keys = load_model("hopper").without_guards().to_dict()
    del keys["initial"]
    keys["parameters"] |= {"g": 2 * scale, "preload": 3 * scale}
    for name, state in ("hip_pos", "hip"), ("foot_pos", "foot"):
        keys["measurements"][name] = {"value": state, "std": 0.01 * scale}
    keys["noise"] = {name: level * scale for name, level in keys["noise"].items()}
    keys["jumps"]["std"] = {name: level * scale for name, level in keys["jumps"]["std"].items()}
    run = hop(seconds=7)
    return Model(**keys), run, {name: scale * v + origin for name, v in run.data.items()}


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-9, 0), (1e9, 0), (1, 5.3e6)])
def test_a_switching_model_starts_as_well_in_any_units(scale, origin):
    model, run, data = scaled_hopper(scale, origin)
    result = smooth(model, run.t, data, lag=50)
    error = (result.mean - [origin, origin, 0, 0]) / scale - run.state
    assert np.mean(result.mode == run.mode) > 0.95 and result.healthy
    assert np.abs(error[:, :2]).max() < 0.02
    assert (np.abs(error[:20]) < 4 * result.std[:20] / scale).all()
    assert result.std[:20].max() < 0.5 * scale


def test_what_no_sensor_sees_stays_unknown_and_harms_nothing():
    run, model = hop("hopper_onboard", 30), load_model("hopper_onboard").without_guards()
    with_prior, result = (
        smooth(m, run.t, run.data, lag=20) for m in (model, edited(model, initial=None))
    )
    assert (result.std[:, :2] == 1e30).all() and result.healthy
    assert np.mean(result.mode == run.mode) > np.mean(with_prior.mode == run.mode) - 0.03
    assert rms(np.diff((result.mean - run.state)[:, :2])) < 0.005


ANCHORS = np.array([[0, 0], [20, 1], [19, 16], [-1, 15]])


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e3, 0), (1e-4, 0), (1, 5.3e6)])
@pytest.mark.parametrize("idle", [0, 30], ids=["back to back", "among empty rows"])
def test_ranges_that_come_one_at_a_time_need_no_prior(scale, origin, idle):
    anchors = (ANCHORS * scale + origin).tolist()
    model = Model(
        states=["x", "y", "vx", "vy"],
        modes={"m": {"flow": {"x": "vx", "y": "vy"}}},
        measurements={
            f"r{k}": {"value": f"sqrt((x - {a})^2 + (y - {b})^2)", "std": 0.05 * scale}
            for k, (a, b) in enumerate(anchors)
        },
        noise={"vx": 0.3 * scale, "vy": 0.3 * scale},
    )
    for seed in range(10):
        rng, rows = np.random.default_rng(seed), 60 * (1 + idle)
        t = np.arange(rows) / 20 / (1 + idle)
        path = rng.uniform(-5, 25, 2) + t[:, None] * rng.normal(0, 1, 2)
        ranges = np.linalg.norm(path[:, None] - ANCHORS, axis=2) + rng.normal(0, 0.05, (rows, 4))
        ranges[np.arange(rows)[:, None] % (4 + 4 * idle) != np.arange(4) * (1 + idle)] = np.nan
        data = {f"r{k}": ranges[:, k] * scale for k in range(4)}
        for lag in None, 0:
            result = smooth(model, t, data, lag=lag)
            error = np.abs((result.mean[:, :2] - origin) / scale - path)
            assert (error < 5 * result.std[:, :2] / scale).all(), (seed, lag)
            assert error[0 if lag is None else rows // 3 :].max() < 0.4, (seed, lag)


@pytest.mark.parametrize("formula", ["log(x)", "1/x", "sqrt(x)", "exp(x/100)", "x^3"])
def test_a_sensor_that_is_singular_at_zero_needs_no_prior(formula):
    sensor = {"y": {"value": formula, "std": 1e-6}}
    model = Model(
        states=["x"], modes={"m": {}}, measurements=sensor, initial={"x": {"mean": 300, "std": 1}}
    )
    run = simulate(model, 0.2)
    result = smooth(edited(model, initial=None), run.t, run.data, lag=0)
    assert (np.abs(result.mean - 300) < 4 * result.std + 1e-12).all() and result.std.max() < 0.1


TURN = {
    "x": "x + sin(w)/w*vx - (1 - cos(w))/w*vy",
    "y": "y + (1 - cos(w))/w*vx + sin(w)/w*vy",
    "vx": "cos(w)*vx - sin(w)*vy",
    "vy": "sin(w)*vx + cos(w)*vy",
}


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize("max_gap", [None, 5])
def test_the_coordinated_turn_as_textbooks_print_it(prior, max_gap):
    model = Model(
        states=[*TURN, "w"],
        modes={"turn": {"next": TURN}},
        period=1,
        measurements={
            "range": {"value": "sqrt(x^2 + y^2)", "std": 20},
            "bearing": {"value": "atan2(y, x)", "std": 0.003, "angle": True},
        },
        noise={"vx": 1, "vy": 1, "w": 0.01},
        initial={"w": {"mean": 0, "std": 0.05}} if prior else {},
    )
    for seed in range(5):
        rng, t = np.random.default_rng(seed), np.arange(150.0)
        v = (-150 + 60j) * np.exp(0.05j * np.clip(t - 30, 0, 40))
        p = 20000 + 5000j + np.r_[0, np.cumsum((v[1:] + v[:-1]) / 2)]
        data = {
            "range": abs(p) + rng.normal(0, 20, 150),
            "bearing": np.angle(p) + rng.normal(0, 0.003, 150),
        }
        kept = (t < 90) | (t > 105)
        result = smooth(
            model,
            t[kept],
            {k: y[kept] for k, y in data.items()},
            options=SmootherOptions(max_gap=max_gap),
        )
        assert rms(abs(result.mean[:, 2] + 1j * result.mean[:, 3] - v[kept])) < 7, seed
        assert (result.counts["failures"], result.counts["gaps"]) == (0, bool(max_gap))


@pytest.mark.parametrize("rate", [1e4, 1e9])
def test_a_stiff_flow_sampled_slowly(rate):
    model = Model(
        states=["slow", "fast"],
        modes={"m": {"flow": {"slow": "-fast/4", "fast": f"-{rate}*(fast + fast^3 - slow)"}}},
        measurements={"y": {"value": "fast", "std": 0.01}},
        noise={"slow": 0.001},
        initial={"slow": {"mean": 9, "std": 1}, "fast": {"mean": 2, "std": 0.5}},
    )
    t = np.arange(40) / 2
    fast = solve_ivp(lambda _, f: -f / 4 / (1 + 3 * f**2), t[[0, -1]], [2], t_eval=t, rtol=1e-10).y[
        0
    ]
    result = smooth(model, t, {"y": fast + np.random.default_rng(0).normal(0, 0.01, 40)})
    error = result.mean[:, 0] - fast - fast**3
    assert result.healthy and result.counts["failures"] == 0
    assert (np.abs(error) < 3.5 * result.std[:, 0]).all() and result.std[:, 0].max() < 0.02
    run = simulate(edited(model, noise=None), 20, 2, initial={"slow": 10})
    np.testing.assert_allclose(run.state[:, 1], fast, atol=1e-4)


def biased_hopper():
    """The hip's camera is off by a constant that the model learns."""
    keys = load_model("hopper").without_guards().to_dict()
    keys["measurements"]["hip_pos"]["value"] = "hip + bias"
    keys["initial"]["bias"] = {"mean": 0, "std": 0.1}
    run = hop(seconds=7)
    stream = [(t, v | {"hip_pos": v["hip_pos"] + 0.05}) for t, v in samples(run)]
    return Model(**keys | {"states": [*keys["states"], "bias"]}), stream


@pytest.mark.parametrize("max_gap", [None, 60])
def test_a_restart_keeps_what_was_learned_or_else_the_prior(max_gap):
    model, stream = biased_hopper()
    _, released, counts = follow(
        model, stream + [(t + 5e4, v) for t, v in stream], 0, max_gap=max_gap
    )
    evening, morning = released[len(stream) - 1 : len(stream) + 1]
    assert counts["gaps"] == 1 and evening.std["bias"] < 0.005
    expected = (0, 0.1) if max_gap else (evening.state["bias"], evening.std["bias"])
    assert (morning.state["bias"], morning.std["bias"]) == pytest.approx(expected, abs=1e-3)
    assert morning.std["hip_vel"] == 1e30


def test_a_prior_that_is_kept_fades_as_the_model_says():
    model = Model(
        states=["b"],
        modes={"m": {"flow": {"b": "(3 - b)/50"}}},
        measurements={"y": {"value": "b", "std": 1}},
        noise={"b": 0.1},
        initial={"b": {"mean": 1, "std": 0.2}},
    )
    smoother = Smoother(model, options=SmootherOptions(max_gap=10))
    smoother.update(0, {"y": 1.3})
    now, kept = smoother.update(40, {}).now, np.exp(-40 / 50)
    assert now.state["b"] == pytest.approx(3 - 2 * kept)
    assert now.std["b"] ** 2 == pytest.approx(0.04 * kept**2 + 0.01 * 25 * (1 - kept**2))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
@pytest.mark.parametrize("slip", [1, 30, 1e4, 1e9])
@pytest.mark.parametrize("switching", [False, True])
def test_a_disbelieved_sensor_is_believed_again(scale, slip, switching):
    """The wheels slip once, and from then on agree with the track while the slow GPS does not."""
    sensors = {
        "gps": {"value": "x", "std": 0.1 * scale},
        "wheel": {"value": "v", "std": 0.01 * scale},
    }
    model = coasting(0.1 * scale, measurements=sensors)
    if switching:
        modes = {"a": {"flow": {"x": "v"}}, "b": {"flow": {"x": "v"}, "noise": {"v": 0.3 * scale}}}
        model = edited(model, modes=modes, switching={"dwell": 2.0})
    rng, t = np.random.default_rng(0), np.arange(3000) / 100
    x = t + slip * (t > 10)
    gps = np.where(np.arange(3000) % 50, np.nan, x + rng.normal(0, 0.1, 3000))
    result = smooth(
        model, t, {"gps": gps * scale, "wheel": rng.normal(1, 0.01, 3000) * scale}, lag=0
    )
    assert np.abs(result.mean[:, 0] / scale - x)[t > 15].max() < 0.3


@pytest.mark.parametrize("off", [1e3, 1e8])
def test_a_prior_that_is_wrong_is_overturned(off):
    model = coasting(0.01, initial={"x": {"mean": 0, "std": 1}, "v": {"mean": 0, "std": 0.01}})
    t = np.arange(200) / 10
    result = smooth(
        model, t, {"z": off * (1 + t) + np.random.default_rng(0).normal(0, 0.1, 200)}, lag=0
    )
    assert np.abs(result.mean - np.c_[off * (1 + t), off + 0 * t])[30:].max() < 0.3


def test_a_mode_that_was_ruled_out_is_found_again():
    """Nothing is ever wild in the noisy mode, so no reading calls the quiet one back."""
    modes = {"quiet": {}, "noisy": {"measurements": {"y": {"value": "x", "std": 1}}}}
    model = Model(
        states=["x"], modes=modes, measurements={"y": {"value": "x", "std": 0.1}}, noise={"x": 0.01}
    )
    y = np.random.default_rng(0).normal(0, np.where(np.arange(600) < 130, 1, 0.1))
    result = smooth(model, np.arange(600), {"y": y}, lag=0)
    assert set(result.mode[20:130]) == {"noisy"} and set(result.mode[250:]) == {"quiet"}
    assert not any(event.reset for event in result.events if event.t > 100)


def test_one_wild_reading_does_not_move_the_latest_estimate():
    t, z = np.arange(100) / 10, np.zeros(100)
    z[50] = 1e7
    assert np.abs(smooth(coasting(), t, {"z": z}, lag=0).mean).max() < 0.01
