"""What a model that runs on its inputs needs: its own start, fresh inputs, averages and checks."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from hybridest import InputError, Model, Smoother, smooth
from hybridest_sim import simulate
from support import coasting, edited


def following(**keys):
    """x is told where it is by an input."""
    keys = {"inputs": {"u": {"hold": False}, "w": {"hold": False}}} | keys
    return Model(states=["x"], constraints={"c": {"value": "x - u - w", "std": 1}}, **keys)


def test_a_prior_that_is_a_formula_waits_for_its_inputs_and_shares_errors():
    initial = {"v": {"mean": "2*x + u", "std": 0.4}, "x": {"mean": "3*w", "std": 0.15}}
    smoother = Smoother(coasting(inputs=["u", "w"], initial=initial))
    assert smoother.update(0, {"u": 1.0}).now.std["v"] > 1e20
    assert "cannot start" in " ".join(smoother.problems)
    assert smoother.update(1, {"w": 2.0}).now.state == pytest.approx({"x": 6, "v": 13})
    assert smoother.covariance == pytest.approx(np.array([[0.0225, 0.045], [0.045, 0.25]]))


def test_the_simulator_starts_by_the_same_formulas():
    model = coasting(inputs=["u"], initial={"v": {"mean": "x + u", "std": 1}})
    assert simulate(model, 1, inputs={"u": "4 + t"}, initial={"x": 3}).state[0].tolist() == [3, 7]


@pytest.mark.parametrize("up", [(0, 0, 2), (0, 0, -2), (1e-9, 0, -1), (1, 2, 3), (-3, 1, -2)])
def test_upright_is_the_least_turn(up):
    initial = {"r": {"mean": "upright(a)", "std": 0.1}}
    model = edited(
        coasting(), states={"x": 1, "v": 1, "r": "rotation"}, inputs={"a": 3}, initial=initial
    )
    state = Smoother(model).update(0, {"a": list(up)}).now.state
    turn, up = Rotation.from_quat([state[f"r_{k}"] for k in "xyzw"]), up / np.linalg.norm(up)
    assert turn.apply(up) == pytest.approx([0, 0, 1], abs=1e-12)
    assert turn.magnitude() == pytest.approx(np.arccos(up[2]), abs=1e-7)


def test_a_restart_keeps_the_heading_and_doubts_it():
    model = Model(
        states={"r": "rotation"},
        inputs={"a": 3, "spin": 1},
        modes={"on": {"flow": {"r": "[0, 0, spin]"}}},
        constraints={"c": {"value": "rotate(r, a)[0]", "std": 1}},
        initial={"r": {"mean": "upright(a)", "std": [0.1, 0.1, 0]}},
    )
    smoother = Smoother(model)
    for k in range(101):
        smoother.update(k / 100, {"a": [0, 0, 1], "spin": 2.0})
    smoother.update(50, {})
    now = smoother.update(50.01, {}).now
    assert now.state["r_yaw"] == pytest.approx(2.02) and now.std["r_yaw"] == pytest.approx(0.1)


def test_a_row_is_read_once_at_each_stamp_that_brings_all_its_inputs():
    smoother, variances = Smoother(following(initial={"x": {"mean": 0, "std": 1}})), []
    stream = (0, "uw"), (1, ""), (2, "u"), (3, "w"), (3, "u"), (3, "uw"), (4, "uw")
    for t, names in stream:
        variances.append(smoother.update(t, dict.fromkeys(names, 0.0)).now.std["x"] ** 2)
    assert variances == pytest.approx(1 / np.array([2, 2, 2, 2, 3, 3, 4]))


def test_a_noise_scale_multiplies_the_noise():
    inputs = {"a": {"noise": 0.5, "noise_scale": "abs(a)*dt"}}
    model = edited(
        coasting(0),
        inputs=inputs,
        modes={"on": {"flow": {"v": "a"}}},
        initial={"v": {"mean": 0, "std": 0}},
    )
    smoother = Smoother(model)
    smoother.update(0, {"a": -3.0})
    assert smoother.update(4, {}).now.std["v"] == pytest.approx(0.5 * 3 * 4 * 2)


def test_varying_noise_follows_the_estimate():
    initial = {"x": {"mean": 0, "std": 0}, "v": {"mean": -3, "std": 0}}
    smoother = Smoother(coasting(0, varying_noise={"x": "0.1*v"}, initial=initial))
    smoother.update(0, {})
    assert smoother.update(4, {}).now.std == pytest.approx({"x": 0.6, "v": 0})


def test_an_average_sets_a_std_and_a_check_judges_it():
    model = coasting(
        0,
        inputs=["u"],
        measurements={"z": {"value": "x", "std": "1 + slow"}},
        averages={"slow": {"value": "u", "time": 2}},
        checks={"calm": {"fails": "slow > 3", "message": "it is <rough>"}},
    )
    smoother = Smoother(model)
    smoother.update(0, {"u": 5.0})
    assert smoother.healthy is False and "it is <rough>" not in smoother.problems
    smoother.update(2, {})
    smoother.update(2, {})
    assert "it is <rough>" in smoother.problems
    assert smoother.update(3, {"z": 0.0}).now.std["x"] == pytest.approx(1 + 5 * (1 - 1 / np.e))
    t = np.arange(100) / 10
    problems = smooth(model, t, {"u": 5 + 0 * t, "z": np.sin(t * t)}).problems
    assert "for 80% of the samples, it is <rough>" in problems


def test_known_has_no_slope_and_slope_has_one():
    model = coasting(
        measurements={"z": {"value": "x + known(v)", "std": "0.5*known(v)"}},
        outputs={"rate": "slope(x*x*v, x)"},
        initial={"x": {"mean": 1, "std": 1}, "v": {"mean": 2, "std": 1}},
    )
    state = Smoother(model).update(0, {"z": 5.0}).now.state
    assert state == pytest.approx({"x": 2, "v": 2, "rate": 8})


@pytest.mark.parametrize("turn", ["rotation([0, 0, 2], x)", "rotation([0, 0, x])"])
@pytest.mark.parametrize("x", [0, 1e-9, 5e-4, -0.002, 0.0039, 1])
def test_the_slope_of_a_turn_holds_through_zero(turn, x):
    outputs = {"rate": f"slope(rotate({turn}, [1, 0, 0]), x)"}
    state = Smoother(coasting(outputs=outputs)).update(0, {"z": float(x)}).now.state
    assert [state["rate_x"], state["rate_y"]] == pytest.approx([-np.sin(x), np.cos(x)], abs=1e-7)


def lamp(**modes):
    part = {"states": ["x"], "measurements": {"z": {"value": "x", "std": 0.01}}, "dwell": 1.0}
    return Model(parts={"lamp": part | {"modes": modes}})


@pytest.mark.slow
def test_variants_are_published_as_their_mode():
    modes = {
        "quick": {"noise": {"x": 0.3}, "leads_to": {"on": 1}},
        "off": {"leads_to": {"on": 3, "quick": 1}},
        "on": {"noise": {"x": 0.1}, "leads_to": {"off": 1}},
    }
    plain = lamp(**modes)
    joined = lamp(**modes | {"quick": modes["quick"] | {"variant_of": "on"}})
    run = simulate(joined, 200, 20)
    assert joined.parts == {"lamp": ("off", "on")} and set(run.parts["lamp"]) == {"off", "on"}
    assert all({one.from_mode, one.to_mode} == {"lamp_off", "lamp_on"} for one in run.events)
    apart, summed = (smooth(one, run.t, run.data, lag=5).columns() for one in (plain, joined))
    assert summed["p_lamp_on"] == pytest.approx(
        apart["p_lamp_on"] + apart["p_lamp_quick"], abs=1e-3
    )
    ends = [(one.from_mode, one.to_mode) for one in simulate(plain, 2000, 5).events]
    assert ("lamp_on", "lamp_quick") not in ends
    assert 2.3 < ends.count(("lamp_off", "lamp_on")) / ends.count(("lamp_off", "lamp_quick")) < 4


def test_heavy_tails_are_not_outrun_and_still_tell_the_modes_apart():
    t = np.arange(300) / 100
    z = 20 * (t.clip(1, 2) - 1) + np.random.default_rng(0).normal(0, 0.01, 300)
    model = lamp(still={}, moving={"noise": {"x": 0.2}, "heavy_tails": True})
    estimate = smooth(model, t, {"lamp_z": z}, lag=10)
    assert np.abs(estimate.columns()["lamp_x"] - z).max() < 0.05
    assert np.mean((estimate.part_mode("lamp") == "moving") == (abs(t - 1.5) < 0.5)) > 0.98


@pytest.mark.parametrize(
    "build, cause",
    [
        (lambda: coasting(initial={k: {"mean": "x + v", "std": 1} for k in "xv"}), "a circle"),
        (lambda: coasting(initial={"x": {"mean": "[1, v]", "std": 1}}), "a vector of 2"),
        (lambda: following(inputs={"u": {"noise_scale": "2"}, "w": 1}), "no noise to scale"),
        (lambda: coasting(outputs={"y": "slope(x, 2*v)"}), "the name of one input or state"),
        (
            lambda: coasting(averages={"a": {"value": "x", "time": 1}}, outputs={"y": "a"}),
            "only in",
        ),
        (lambda: coasting(checks={"a": {"fails": "x", "message": ""}}), "not a comparison"),
        (lambda: lamp(a={"leads_to": {"c": 1}}, b={}), 'unknown other mode "c"'),
        (lambda: lamp(a={"leads_to": {"b": 0}}, b={}), "leads nowhere"),
        (lambda: lamp(a={"variant_of": "b"}, b={"variant_of": "a"}), 'unknown mode "b"'),
        (lambda: edited(lamp(a={}, b={}), outputs={"y": "p_lamp_a"}), "unknown name"),
    ],
)
def test_mistakes_are_named(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
