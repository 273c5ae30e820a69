from functools import cache

import numpy as np
import pytest

from hybridest import Model, tune
from hybridest.tuning.search import Search


@cache
def room():
    """Six hours of a heater that keeps a room between 20.5 and 21.5, read once a minute."""
    rng, heat, on, readings = np.random.default_rng(0), 21.0, False, []
    for _ in range(360 * 12):
        readings.append(heat)
        heat += 5 * ((5 - heat) / 36000 + on * 1e-3) + rng.normal(0, 0.001 * 5**0.5)
        on = heat < 20.5 or (on and heat <= 21.5)
    return 60.0 * np.arange(360), readings[::12] + rng.normal(0, 0.05, 360)


def fitted(fit, low=20.5, high=21.5, zero=0.0, trip=35.0):
    cooling = "(outside - T)/36000"
    model = Model(
        states=["T"],
        parameters={
            "low": low + zero,
            "high": high + zero,
            "outside": 5 + zero,
            "trip": trip + zero,
        },
        modes={"off": {"flow": {"T": cooling}}, "on": {"flow": {"T": f"{cooling} + 0.001"}}},
        transitions=[
            {"from": "on", "to": "off", "when": "T > high"},
            {"from": "on", "to": "off", "when": "T > trip and t > 1e6"},
            {"from": "off", "to": "on", "when": "T < low"},
        ],
        measurements={"temp": {"value": "T", "std": 0.05}},
        noise={"T": 0.001},
    )
    t, temp = room()
    return tune(model, [(t, {"temp": temp + zero})], fit, keep=["measurements"])


@pytest.mark.parametrize(
    ("low", "high", "zero"), [(20.3, 21.8, 0.0), (20.3, 21.8, 5.3e6), (0.0, 100.0, 273.15)]
)
def test_thresholds_are_found_from_any_guess_and_origin(low, high, zero):
    result = fitted(["low", "high"], low, high, zero)
    for name, truth in ("low", 20.5), ("high", 21.5):
        error = result.model.parameters[name] - zero - truth
        assert abs(error) < 3 * result.values[name].std < 0.05
    assert result.converged and not result.warnings


@pytest.mark.parametrize(
    ("fit", "high", "guard"), [([], 30.0, "T > high"), (["trip"], 21.5, "T > trip and t > 1e6")]
)
def test_a_guard_that_is_needed_and_never_fires_is_not_converged(fit, high, guard):
    result = fitted(fit, high=high)
    assert not result.converged
    assert f'the guard "{guard}" from on to off never fires' in " ".join(result.warnings)


def test_a_threshold_on_an_input_in_a_formula_is_found_between_two_samples():
    rng = np.random.default_rng(0)
    kelvin = rng.uniform(270, 280, 200)
    model = Model(
        states=["x"],
        inputs=["kelvin"],
        parameters={"frost": 300.0},
        modes={"m": {}},
        measurements={"y": {"value": "x + where(kelvin < frost, 1, 0)", "std": 0.1}},
    )
    log = {"kelvin": kelvin, "y": (kelvin < 273.15) + rng.normal(0, 0.1, 200)}
    frost = tune(model, [(np.arange(200), log)], ["frost"]).values["frost"].value
    assert np.array_equal(kelvin < frost, kelvin < 273.15)


def test_a_fit_far_below_another_start_is_not_converged(monkeypatch):
    run = Search.run
    monkeypatch.setattr(Search, "run", lambda self: run(self)._replace(z=np.array([3.0])))
    result = fitted([])
    assert not result.converged and "below that of another start" in " ".join(result.warnings)
