import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from hybridest import InputError, Model, SmootherOptions, tune
from hybridest.tuning import passes
from support import ask

DELAY = "measurements.fix.delay"


def cart(delay=None):
    fix = {"value": "x", "std": 0.02} | ({"delay": delay} if delay else {})
    return Model(
        states=["x", "v"],
        modes={"m": {"flow": {"x": "v"}}},
        noise={"v": 2.0},
        measurements={"speed": {"value": "v", "std": 0.05}, "fix": fix},
    )


def drive(delay, count=400):
    """Speeds at 50 Hz, and late positions at 10 Hz."""
    rng, fine, t = (
        np.random.default_rng(0),
        0.002 * np.arange(-500, 10 * count),
        0.02 * np.arange(count),
    )
    v = rng.normal(0, 2 * 0.002**0.5, len(fine)).cumsum()
    fix = np.interp(t - delay, fine, 0.002 * v.cumsum()) + rng.normal(0, 0.02, count)
    fix[np.arange(count) % 5 > 0] = np.nan
    return t, {"speed": np.interp(t, fine, v) + rng.normal(0, 0.05, count), "fix": fix}


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "guess"), [(0.137, None), (0.137, 0.4), (0.0, 0.1)])
def test_a_delay_is_found(truth, guess):
    result = tune(cart(guess), [drive(truth)], [DELAY], keep=["measurements", "noise"])
    fitted = result.values[DELAY]
    assert abs(fitted.value - truth) < 3 * fitted.std < 0.05 and result.converged
    assert result.model.to_dict()["measurements"]["fix"]["delay"] == pytest.approx(fitted.value)


def test_a_delay_stops_where_the_history_does_and_says_so():
    short = SmootherOptions(history=5)
    result = tune(
        cart(), [drive(0.3)], [DELAY], keep=["measurements.speed", "noise"], options=short
    )
    assert result.values[DELAY].value == pytest.approx(0.1)
    assert not result.converged and "raise the history" in result.warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fit": ["measurements.fax.delay"]}, f'Did you mean "{DELAY}"'),
        ({"fit": [DELAY], "options": SmootherOptions(history=2)}, "reaches only 0.04 s back"),
        ({"time_limit": -1}, "zero or more"),
        ({"time_limit": np.nan}, "zero or more"),
        ({"time_limit": "soon"}, "time_limit must be a number"),
        ({"options": {"gate": 3}}, "must be a SmootherOptions"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        tune(cart(0.1), [drive(0.1)], **keys)


def test_a_fit_that_is_cut_short_keeps_the_best_so_far(monkeypatch):
    readings = itertools.count()  # the time runs out at the 30th pass
    clock = SimpleNamespace(perf_counter=lambda: 1e12 * (next(readings) >= 30))
    monkeypatch.setattr(passes, "time", clock)
    result = tune(cart(), [drive(0.3)], time_limit=3600)
    assert not result.converged and "cut short by the time limit" in result.warnings[0]
    assert result.log_likelihood > result.initial_log_likelihood + 100
    assert next(readings) < 50 and all(one.std == np.inf for one in result.values.values())


def test_the_command_takes_a_time_limit_and_the_smoothers_options():
    t, data = drive(0.3)
    np.savetxt(
        "log.csv", np.c_[t, *data.values()], delimiter=",", header="t,speed,fix", comments=""
    )
    cart().save("cart.toml")
    words = "tune", "log.csv", "--model", "cart.toml", "--time-limit", 0
    gated, trusting = ask(*words), ask(*words, "--gate", "inf", "--hypotheses", 2)
    assert not gated["converged"] and "cut short" in gated["notes"][0]
    assert trusting["log_likelihood"] < gated["log_likelihood"] - 100
