import re
from pathlib import Path

import numpy as np
import pytest

from hybridest import InputError, Model, tune
from hybridest_sim import load_model, simulate
from support import ask, edited, hop


def rough(model, **parameters):
    text = re.sub(r"std = 0.01 }", "std = 0.1 }", model.to_toml()).replace(
        "_vel = 0.01", "_vel = 0.001"
    )
    return Model.parse(text).with_parameters(**parameters)


@pytest.mark.parametrize("guards", [True, False])
def test_rough_guesses_are_corrected_to_within_their_uncertainty(guards):
    model = rough(load_model("hopper"), k_soft=6, k_stiff=21)
    model = edited(model, switching=None, jumps=None) if guards else model.without_guards()
    result = tune(
        model,
        [(run.t, run.data) for run in (hop(seconds=12), hop(seconds=12, seed=1))],
        ["k_soft", "k_stiff"],
    )
    truth = {
        "k_soft": 10,
        "k_stiff": 15,
        "measurements.hip_pos.std": 0.01,
        "measurements.foot_pos.std": 0.01,
    }
    for name, value in truth.items():
        assert abs(result.values[name].value - value) < 4 * result.values[name].std < 0.1 * value
    assert result.converged and result.log_likelihood > result.initial_log_likelihood + 1000


def test_the_dwell_and_the_jumps_are_learned():
    truth = load_model("two_slope_jumps").without_guards()
    run = simulate(truth, 60, 50)
    guess = edited(truth, switching={"dwell": 8.0}, jumps={"interval": 0.2, "std": {"x": 1.0}})
    values = tune(guess, [(run.t, run.data)], keep=["noise"]).values
    assert "noise.x" not in values
    assert [
        values[name].value for name in ("switching.dwell", "jumps.interval", "jumps.std.x")
    ] == pytest.approx([1.3, 1, 5], rel=0.5)


def test_the_uncertainty_of_a_mean_is_the_textbook_one():
    model = Model(
        states=["x"],
        parameters={"mean": 2},
        modes={"m": {}},
        measurements={"y": {"value": "mean", "std": 1}},
    )
    y = np.random.default_rng(0).normal(3, 0.5, 2000)
    fitted = tune(model, [(np.arange(2000), {"y": y})], ["mean"]).values["mean"]
    assert fitted.value == pytest.approx(y.mean(), abs=0.003)
    assert fitted.std == pytest.approx(0.5 / 2000**0.5, rel=0.2)


def test_parameters_that_the_log_cannot_tell_apart_are_named():
    text = (
        load_model("ball")
        .to_toml()
        .replace('"-g"', '"-g*scale"')
        .replace("g = 9.81", "g = 9.0\nscale = 1.0\nunused = 2.0")
    )
    warnings = " ".join(
        tune(
            Model.parse(text), [(hop("ball", 4).t, hop("ball", 4).data)], ["g", "scale", "unused"]
        ).warnings
    )
    assert "tell g and scale apart" in warnings and "little about unused" in warnings


def test_an_unknown_parameter_is_refused():
    with pytest.raises(InputError, match='Did you mean "k_soft"'):
        tune(load_model("hopper"), [(hop().t, hop().data)], ["k_sof"])


def test_the_command_keeps_the_comments_and_reports_agreement():
    ask("simulate", "pantograph", "--duration", 4, "-o", "log.csv")
    Path("rough.toml").write_text(
        load_model("pantograph").to_toml().replace("= 80.0", "= 60.0  # from the catalogue")
    )
    result = ask(
        "tune", "log.csv", "--model", "rough.toml", "--fit", "stiffness", "-o", "tuned.toml"
    )
    assert Model.load("tuned.toml").parameters["stiffness"] == pytest.approx(80, rel=0.01)
    assert re.findall("#.*", Path("tuned.toml").read_text()) == re.findall(
        "#.*", Path("rough.toml").read_text()
    )
    assert result["agreement"][0] > 0.98 and result["healthy"]
