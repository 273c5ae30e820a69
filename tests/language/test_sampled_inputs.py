"""The trapezoid, an input's change and interval, and what a part's modes make of formulas."""

import pickle

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from hybridest import InputError, Model, Smoother, SmootherOptions, smooth

RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.05, 0.15, 40))
U = RNG.normal(size=40)


def integrator(inputs, flow="u", **keys):
    return Model(
        states=["x"],
        inputs=inputs,
        modes={"on": {"flow": {"x": flow}}},
        measurements={"y": {"value": "x", "std": 1}},
        initial={"x": {"mean": 0, "std": 0}},
        **keys,
    )


def run(model, t=T, **columns):
    return smooth(model, t, {"y": np.r_[0, np.full(len(t) - 1, np.nan)], **columns}, lag=0)


def test_the_trapezoid_is_scipys():
    found = run(integrator({"u": {"trapezoid": True}}), u=U)
    assert found.mean[:, 0] == pytest.approx(cumulative_trapezoid(U, T, initial=0))


@pytest.mark.parametrize("order", [("u", "w"), ("w", "u")])
def test_it_does_not_matter_which_sample_of_a_stamp_brings_the_reading(order):
    smoother = Smoother(integrator({"u": {"trapezoid": True}, "w": 1}), 0)
    for t, u in zip(T, U, strict=True):
        for name in order:
            now = smoother.update(t, {name: u}).now
    assert now.state["x"] == pytest.approx(np.trapezoid(U, T))


@pytest.mark.parametrize("epoch", [0, 1.7e9])
def test_change_and_interval_are_between_an_inputs_own_readings(epoch):
    model = integrator(["u"], "0", varying_noise={"x": "change(u)*interval(u)"})
    u = np.where(np.arange(40) % 3, np.nan, U)
    given = np.flatnonzero(np.isfinite(u))
    rates = np.zeros(40)
    for k in range(3, 40):
        before, last = given[given <= k][-2:]
        rates[k] = (u[last] - u[before]) * max(T[last] - T[before], T[k] - T[last])
    expected = np.cumsum(rates**2 * np.diff(T, prepend=T[0]))
    assert run(model, T + epoch, u=u).std[:, 0] ** 2 == pytest.approx(expected, rel=1e-4, abs=1e-12)


def test_a_vector_is_averaged_by_element_and_a_copy_carries_on():
    u = {"size": 2, "noise": 1, "noise_scale": "sqrt(rough[0] + 4*rough[1])"}
    rough = {"rough": {"value": "change(u)^2", "time": 0.5, "size": 2}}
    model = integrator({"u": u}, "u_x", averages=rough)
    readings, smoother = np.c_[U, 3 * U[::-1]], Smoother(model, 0, SmootherOptions(history=0))
    average, variance = np.zeros(2), 0.0
    for k in range(40):
        smoother = pickle.loads(pickle.dumps(smoother)) if k == 30 else smoother
        now = smoother.update(T[k], {"u": readings[k]}).now
        if k:
            dt = T[k] - T[k - 1]
            variance += dt * average @ [1, 4]
            average -= np.expm1(-dt / 0.5) * ((readings[k] - readings[k - 1]) ** 2 - average)
    assert now.std["x"] ** 2 == pytest.approx(variance)


def switch(odds, hold=True):
    modes = {"off": {"dwell": 0.5}, "on": {"dwell": 0.5, "log_odds": {"hint": odds}}}
    return integrator({"u": {"hold": hold}}, "0", parts={"lamp": {"modes": modes}})


def test_log_odds_are_the_emissions_of_a_hidden_markov_model_and_no_likelihood():
    data = {"y": U[::-1], "u": U}
    live, whole = (smooth(switch("2*u"), T, data, lag=lag) for lag in (0, None))
    flips = -np.expm1(-4 * np.diff(T, prepend=T[0])) / 2
    steps = [
        np.array([[1 - p, p], [p, 1 - p]]) * np.exp([0, 2 * u])
        for p, u in zip(flips, U, strict=True)
    ]
    forward, backward = [np.ones(2)], [np.ones(2)]
    for ahead, back in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ ahead)
        backward.insert(0, back @ backward[0])
    for found, exact in (live, np.array(forward)), (whole, np.multiply(forward, backward)):
        assert found.columns()["p_lamp_on"] == pytest.approx(
            exact[1:, 1] / exact[1:].sum(1), abs=2e-3
        )
    assert live.log_likelihood == pytest.approx(smooth(switch("0"), T, data).log_likelihood)


@pytest.mark.parametrize("odds, value", [("u", np.nan), ("log(u)", -1.0)])
def test_log_odds_that_lack_a_reading_or_are_undefined_say_nothing(odds, value):
    u = np.r_[5.0, np.full(39, value)]
    assert run(switch(odds, hold=False), u=u).columns()["p_lamp_on"][-1] == pytest.approx(
        0.5, abs=1e-3
    )


def test_the_varying_noises_of_a_model_and_its_parts_add_as_variances():
    part = {"each": ["a", "b"], "modes": {"on": {}}, "varying_noise": {"x": "2"}}
    model = integrator(["u"], "0", varying_noise={"x": "1"}, parts={"shake": part})
    assert run(model, u=U).std[-1, 0] ** 2 == pytest.approx(9 * (T[-1] - T[0]))


@pytest.mark.parametrize(
    "inputs, keys, cause",
    [
        (["u"], {"flow": "change(u)"}, "may be used only in"),
        (["u"], {"varying_noise": {"x": "change(2*u)"}}, "name of one input"),
        (["u"], {"varying_noise": {"x": "interval(x)"}}, "name of one input"),
        (["u"], {"averages": {"a": {"value": "[u, u]", "time": 1}}}, "the size is 1"),
        ({"u": {"trapezoid": True}}, {"inputs_act": "before"}, "trapezoid does not go"),
    ],
)
def test_misuse_is_named(inputs, keys, cause):
    with pytest.raises(InputError, match=cause):
        integrator(inputs, **keys)


def test_an_average_of_a_reading_waits_for_it_and_then_covers_the_time_since():
    keys = {"averages": {"a": {"value": "u", "time": 0.5}}, "varying_noise": {"x": "a"}}
    u, average, last, variance = np.where(np.arange(40) % 3, np.nan, U), 0.0, T[0], 0.0
    for k in range(1, 40):
        variance += average**2 * (T[k] - T[k - 1])
        if not k % 3:
            average, last = average - np.expm1((last - T[k]) / 0.5) * (u[k] - average), T[k]
    found = run(integrator({"u": {"hold": False}}, "0", **keys), u=u)
    assert found.std[-1, 0] ** 2 == pytest.approx(variance)
