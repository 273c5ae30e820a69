"""Parts against the same model written out as joint modes, and constraints."""

import itertools
import pickle
import re
import time

import numpy as np
import pytest

from hybridest import Model, Smoother, smooth, tune
from hybridest_nodes import read_log
from hybridest_sim import score, simulate
from peers import exact_smoother
from support import ask, coasting, edited, follow, rms, running, samples

STILL = {"still": {"value": "v", "std": 0.001}}
CARTS = {
    "noise": {"a": {"noise": {"v": 0.01}}, "b": {"noise": {"v": 2.0}}},
    "flow": {
        k: {"flow": {"v": f"{pull} - v"}, "noise": {"v": 0.05}} for k, pull in (("a", 3), ("b", -3))
    },
    "stiff": {"a": {"flow": {"v": "-500*v"}}, "b": {"noise": {"v": 1.0}}},
    "constraint": {"a": {"noise": {"v": 0.01}, "constraints": STILL}, "b": {"noise": {"v": 1.0}}},
    "sensor": {
        "a": {"noise": {"v": 0.3}},
        "b": {"noise": {"v": 0.3}, "measurements": {"z": {"value": "x + 0.01", "std": 0.02}}},
    },
}
CARTS["guard"] = CARTS["flow"]
TURNS = [
    {"from": "a", "to": "b", "when": "x > 0.3", "reset": {"v": "0.5*v"}},
    {"from": "b", "to": "a", "when": "x < -0.3"},
]


def carts(kind, shared=False, names=("L", "R")):
    """Carts that each switch, with sensors of their own or of their sum and difference."""
    part = {"each": names, "states": ["x", "v"], "flow": {"x": "v"}, "modes": CARTS[kind]}
    part |= {"transitions": TURNS, "initial": {"mode": "a"}} if kind == "guard" else {"dwell": 1.0}
    part |= {} if shared else {"measurements": {"z": {"value": "x", "std": 0.002}}}
    both = {
        name: {"value": f"L_x {sign} R_x", "std": 0.002}
        for name, sign in (("sum", "+"), ("gap", "-"))
    }
    return Model(parts={"cart": part}, measurements=both if shared else {})


def written_out(model):
    keys = model.to_dict()
    part, modes, transitions = keys["parts"]["cart"], {}, []

    def of(name, entry):
        if isinstance(entry, dict):
            return {of(name, key): of(name, value) for key, value in entry.items()}
        return (
            re.sub(r"\b([xvz]|still)\b", rf"{name}_\1", entry) if isinstance(entry, str) else entry
        )

    for left, right in itertools.product("ab", repeat=2):
        own = [of("L", part["modes"][left]), of("R", part["modes"][right])]
        mode = {key: own[0].get(key, {}) | own[1].get(key, {}) for key in own[0] | own[1]}
        modes[left + right] = mode | {"flow": mode.get("flow", {}) | {"L_x": "L_v", "R_x": "R_v"}}
    for one, other in itertools.product(part.get("transitions", ()), "ab"):
        transitions.append(of("L", one) | {end: one[end] + other for end in ("from", "to")})
        transitions.append(of("R", one) | {end: other + one[end] for end in ("from", "to")})
    switch = -np.expm1(-0.02) / 2
    each = np.array([[1 - switch, switch], [switch, 1 - switch]])
    sensors = part.get("measurements", {})
    return Model(
        states=list(model.states),
        modes=modes,
        transitions=transitions,
        measurements=keys["measurements"] | of("L", sensors) | of("R", sensors),
        **{"initial": {"mode": "aa"}}
        if transitions
        else {"switching": {"matrix": np.kron(each, each).tolist()}},
    )


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 40])
@pytest.mark.parametrize(
    ("kind", "shared"),
    [
        (kind, shared)
        for kind in CARTS
        for shared in (False, True)
        if (kind, shared) != ("sensor", True)
    ],
)
def test_parts_are_nearly_the_joint_modes(kind, shared, lag):
    model = carts(kind, shared)
    run = simulate(model, 30, seed=1)
    ours, joint = (smooth(one, run.t, run.data, lag=lag) for one in (model, written_out(model)))
    chances = joint.probability.reshape(-1, 2, 2)
    assert np.abs(ours.parts["L"]["a"] - chances[:, 0].sum(1)).mean() < 0.04
    assert np.abs(ours.parts["R"]["a"] - chances[:, :, 0].sum(1)).mean() < 0.04
    errors = [np.abs(one.mean - run.state)[50:].mean(0) for one in (ours, joint)]
    assert (errors[0] < 1.3 * errors[1]).all()
    assert min(score(run, ours).coverage.values()) > 0.88 and ours.healthy


def test_each_part_has_its_own_events_with_their_jumps():
    run = simulate(carts("guard"), 20, initial={"R_x": -0.2}, seed=2)
    whole = smooth(run.model, run.t, run.data).events
    steps, _, _ = follow(run.model, samples(run), lag=30)
    for found in whole, [event for step in steps for event in step.events]:
        pairs = list(
            zip(
                *(sorted(k, key=lambda e: (e.to_mode[0], e.t)) for k in (found, run.events)),
                strict=True,
            )
        )
        assert len(pairs) > 10
        for ours, true in pairs:
            assert ours[1:4] == true[1:4] and abs(ours.t - true.t) < 0.01
            assert ours.jump == pytest.approx(true.jump, abs=0.05)


@pytest.mark.parametrize(("scale", "origin", "epoch"), [(1e-6, 0, 0), (1e3, 5.3e6, 1.7e9)])
def test_units_origin_and_epoch_do_not_change_the_parts(scale, origin, epoch):
    run = simulate(carts("constraint"), 8, 128)
    keys = run.model.to_dict()
    cart = keys["parts"]["cart"]
    for mode in cart["modes"].values():
        mode["noise"]["v"] *= scale
    cart["measurements"]["z"]["std"] *= scale
    cart["modes"]["a"]["constraints"]["still"]["std"] *= scale
    plain = smooth(run.model, run.t, run.data)
    moved = smooth(
        Model(**keys), run.t + epoch, {k: origin + scale * v for k, v in run.data.items()}
    )
    np.testing.assert_allclose(moved.parts["L"]["a"], plain.parts["L"]["a"], atol=1e-4)
    np.testing.assert_allclose((moved.mean - [origin, 0] * 2) / scale, plain.mean, atol=1e-4)


def test_late_samples_and_a_checkpoint_do_not_change_the_parts():
    run = simulate(carts("stiff", True), 6)
    stream, smoother = samples(run), Smoother(run.model, 20)
    expected = follow(run.model, stream)[0][-1]
    for k in range(30, 560, 9):
        stream[k], stream[k + 3] = stream[k + 3], stream[k]
    for k, sample in enumerate(stream):
        smoother = pickle.loads(pickle.dumps(smoother)) if k == 580 else smoother
        step = smoother.update(*sample)
    assert step.smoothed.probability == pytest.approx(expected.smoothed.probability, abs=1e-9)
    assert step.now.state == pytest.approx(expected.now.state, abs=1e-9)


def test_a_part_can_be_reset_and_forecast():
    smoother = Smoother(carts("noise"))
    for sample in samples(simulate(smoother.model, 1)):
        smoother.update(*sample)
    smoother.reset(mode="L_b")
    smoother.reset(mode="R_a")
    chances = smoother.predict(1.49).probability
    assert [chances["L_b"], chances["R_a"]] == pytest.approx([(1 + np.exp(-1)) / 2] * 2)


def test_parts_go_beside_the_models_own_modes():
    own = {name: {"flow": {"level": rate}} for name, rate in (("filling", "1"), ("draining", "-1"))}
    gauge = {"gauge": {"value": "level", "std": 0.01}}
    model = edited(
        carts("flow"), states=["level"], modes=own, measurements=gauge, switching={"dwell": 1}
    )
    run = simulate(model, 20)
    found = score(run, smooth(model, run.t, run.data, lag=40))
    assert min(found.mode_accuracy, *found.part_accuracy.values()) > 0.97


@pytest.mark.slow
def test_tuning_fits_a_parts_levels_once_for_all_its_copies():
    run = simulate(carts("noise"), 40, seed=4)
    keys = run.model.to_dict()
    keys["parts"]["cart"]["modes"]["b"]["noise"]["v"], keys["parts"]["cart"]["dwell"] = 30, 5
    values = tune(Model(**keys), [(run.t, run.data)]).values
    assert values["parts.cart.modes.b.noise.v"].value == pytest.approx(2, rel=0.15)
    assert values["parts.cart.measurements.z.std"].value == pytest.approx(0.002, rel=0.05)
    assert 0.6 < values["parts.cart.dwell"].value < 3  # as an IMM does, it favours fewer switches


@pytest.mark.slow
def test_the_commands_write_and_score_each_part():
    carts("flow").save("m.toml")
    ask("simulate", "m.toml", "--duration", 5, "-o", "log.csv", "--plot", "truth.png")
    result = ask(
        "smooth",
        "log.csv",
        "--model",
        "m.toml",
        "-o",
        "out.csv",
        "--events",
        "events.csv",
        "--plot",
        "out.png",
    )
    assert result["parts"]["R"]["agreement"] > 0.95
    np.testing.assert_allclose(read_log("out.csv")["p_L_a"] + read_log("out.csv")["p_L_b"], 1)
    assert set(read_log("events.csv").text("to")) == {"L_a", "L_b", "R_a", "R_b"}


def test_a_constraint_that_always_holds_is_a_sensor_that_reads_zero():
    run = simulate(coasting(), 0.5)
    model = coasting(constraints={"spring": {"value": "x + v", "std": 0.5}})
    readings = np.c_[run.data["z"], 0 * run.t]
    *_, mean, _ = exact_smoother(
        [[0, 1], [0, 0]], [[1, 0], [1, 1]], np.diag([0, 1]), np.diag([0.01, 0.25]), run.t, readings
    )
    np.testing.assert_allclose(smooth(model, run.t, run.data).mean, mean, atol=1e-8)


@pytest.mark.parametrize("as_part", [False, True])
@pytest.mark.parametrize("std", [0, 1e-6, 1])
def test_a_constraint_alone_favours_no_mode_and_teaches_the_others_nothing(std, as_part):
    modes = {"held": {"constraints": {"still": {"value": "v", "std": std}}}, "free": {}}
    keys = {"parts": {"p": {"modes": modes, "dwell": 1e12}}} if as_part else {"modes": modes}
    model = Model(
        states=["v"],
        measurements={"z": {"value": "v", "std": 1}},
        initial={"v": {"mean": 0, "std": 2}},
        **keys,
    )
    table = smooth(model, range(50), {"z": [np.nan] * 50}, lag=0).columns()
    assert table["p_p_held" if as_part else "p_held"] == pytest.approx([0.5] * 50)
    held = std**2 / (50 + std**2 / 4)
    assert table["v_std"][-1] ** 2 == pytest.approx((4 + held) / 2, rel=1e-4)


@pytest.mark.parametrize("as_part", [False, True])
def test_an_accelerometer_alone_finds_when_it_stands_still(as_part):
    t = np.arange(4000) / 200
    moving = t % 2 > 1
    acc = 10 * np.sin(2 * np.pi * t) * moving + np.random.default_rng(0).normal(0.05, 0.1, len(t))
    still = {"still": {"value": "v", "std": 0.005}, "calm": {"value": "acc", "std": 0.15}}
    modes = {"stance": {"constraints": still}, "swing": {}}
    keys = (
        {"modes": {"m": {}}, "parts": {"foot": {"modes": modes, "dwell": 1}}}
        if as_part
        else {"modes": modes, "switching": {"dwell": 1}}
    )
    for mode in keys["modes"].values():
        mode["flow"] = {"x": "v", "v": "acc"}
    start = {k: {"mean": 0, "std": 0.1} for k in "xv"}
    model = Model(states=["x", "v"], inputs={"acc": {"noise": 0.05}}, initial=start, **keys)
    table = smooth(model, t, {"acc": acc}).columns()
    assert np.mean((table["p_foot_swing" if as_part else "p_swing"] > 0.5) == moving) > 0.98
    assert (
        table["x"][-1] == pytest.approx(100 / (2 * np.pi), abs=0.1)
        and rms(table["v"][~moving]) < 0.005
    )


def test_parts_that_share_a_state_and_its_sensor_keep_its_band_honest():
    parts = {
        name: {"dwell": 1.0, "modes": {"off": {}, "on": {"noise": {"v": level}}}}
        for name, level in (("a", 1.0), ("b", 5.0))
    }
    model = Model(
        states=["v"],
        noise={"v": 0.05},
        measurements={"z": {"value": "v", "std": 0.02}},
        parts=parts,
    )
    run = simulate(model, 30)
    for lag in 0, None:
        result = smooth(model, run.t, run.data, lag=lag)
        assert rms((result.mean - run.state) / result.std) < 1.1
        for name, modes in run.parts.items():
            sure = np.abs(result.parts[name]["on"] - 0.5) > 0.49
            assert np.mean(result.part_mode(name)[sure] != modes[sure]) < 0.02


@pytest.mark.parametrize("std", [1e-3, 1e-7, 0])
@pytest.mark.parametrize("initial", [{}, {"p": {"mean": 0.5, "std": 1}}])
def test_a_tight_curved_constraint_holds_and_keeps_the_band_honest(std, initial):
    model = Model(
        states={"p": 2},
        modes={"m": {"flow": {"p": "[-p[1], p[0]]"}}},
        noise={"p": 0.05},
        measurements={"z": {"value": "p", "std": 0.2}},
        constraints={"ring": {"value": "norm(p) - 1", "std": std}},
        initial=initial,
    )
    run = simulate(model, 4, initial={"p": [np.cos(2), np.sin(2)]}, seed=2)
    result = smooth(model, run.t, run.data, lag=0)
    assert (
        np.abs(np.hypot(*run.state.T) - 1).max()
        < 5e-3
        > np.abs(np.hypot(*result.mean[20:].T) - 1).max()
    )
    assert (np.hypot(*(result.mean - run.state).T) / np.hypot(*result.std.T)).max() < 4.5


def test_parts_switch_in_discrete_time_with_rows_lost():
    keys = carts("noise").to_dict()
    keys["parts"]["cart"] |= {"flow": {}, "next": {"x": "x + v*dt"}}
    run = simulate(Model(**keys, period=0.01), 20)
    kept = np.random.default_rng(0).random(len(run.t)) < 0.9
    result = smooth(run.model, run.t[kept], {name: v[kept] for name, v in run.data.items()})
    assert np.mean(result.part_mode("L") == run.parts["L"][kept]) > 0.95 and result.healthy


def test_parts_carry_on_after_a_pause_and_after_junk():
    run = simulate(carts("constraint"), 12)
    run.data["L_z"][300:304] = -9999
    t = run.t + 3600 * (run.t > 6)
    result = smooth(run.model, t, run.data, lag=30)
    assert np.mean(result.part_mode("L") == run.parts["L"]) > 0.9
    assert np.abs(result.mean - run.state)[:, 0].max() < 0.02


def test_a_live_node_takes_lists_and_publishes_parts_rotations_and_outputs(client):
    wheel = {
        "each": ["a", "b"],
        "dwell": 1.0,
        "inputs": ["rate"],
        "modes": {
            "grip": {"constraints": {"rolls": {"value": "norm(v) - rate", "std": 0.01}}},
            "skid": {},
        },
    }
    Model(
        states={"R": "rotation", "v": 3},
        measurements={"pose": {"value": "R", "std": 0.01}, "flow": {"value": "v", "std": 0.01}},
        outputs={"heading": "yaw(R)"},
        parts={"wheel": wheel},
    ).save("m.toml")
    with running("launch", client.launch_file('kind = "smoother"\nmodel = "m.toml"')):
        client.await_subscribers("leg")
        sample = {
            "pose": [0.6, 0, 0, 0.8],
            "flow": {"x": 3, "y": 4, "z": 0},
            "a_rate": 5,
            "b_rate": 9,
        }
        for k in range(300):
            client.send({"timestamp": k / 100} | sample | ({"pose": [1, 0]} if k == 5 else {}))
            time.sleep(0.002)
        now = client.receive("leg/now", lambda message: message["timestamp"] > 2.9)
    assert now["state"]["heading"] == pytest.approx(2 * np.arctan2(0.8, 0.6))
    assert min(now["probability"]["a_grip"], now["probability"]["b_skid"]) > 0.99
