import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from hybridest import InputError, Model, tune
from hybridest.tuning.ascent import Ascent
from hybridest.tuning.twins import keep_modes_as_guessed
from hybridest.tuning.unknowns import Unknown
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


def drifting_level(seed):
    """A random walk in noise, and its likeliest deviations from the differences' own density."""
    rng = np.random.default_rng(seed)
    z = 1000 + rng.normal(0, 40, 100).cumsum() + rng.normal(0, 120, 100)
    pattern = 2 * np.eye(99) - np.eye(99, k=1) - np.eye(99, k=-1)

    def cost(logs):
        q, r = np.exp(2 * logs)
        return -multivariate_normal(cov=q * np.eye(99) + r * pattern).logpdf(np.diff(z))

    return z, np.exp(minimize(cost, np.log([40, 120]), method="Nelder-Mead").x)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("q", "r"), [(4, 100), (1e-9, 1e6), (1e7, 1e-6), (1e-5, 1e-5)])
def test_any_guess_of_a_covariance_ends_at_the_likeliest(seed, q, r):
    z, best = drifting_level(seed)
    model = Model.from_matrices([[1]], [[1]], [[q * q]], [[r * r]], discrete=True)
    result = tune(model, [(np.arange(100), {"z0": z})])
    found = [result.values[name] for name in ("modes.mode0.covariance.x0", "measurements.z0.std")]
    assert all(
        abs(one.value - right) < 0.1 * one.std for one, right in zip(found, best, strict=True)
    )
    assert result.model.to_dict()["modes"]["mode0"]["covariance"] == [
        [pytest.approx(found[0].value ** 2)]
    ]


def test_yearly_dates_with_a_level_guessed_per_year():
    (z, best), year = drifting_level(0), np.timedelta64(365, "D")
    sensor = {"z": {"value": "x", "std": 100}}
    model = Model(states=["x"], modes={"m": {}}, measurements=sensor, noise={"x": 30})
    result = tune(model, [(np.datetime64("1900-01-01") + np.arange(100) * year, {"z": z})])
    found = (
        result.values["noise.x"].value * (365 * 86400) ** 0.5,
        result.values["measurements.z.std"].value,
    )
    assert found == pytest.approx(best, rel=0.03) and not result.warnings


def test_a_sensor_level_that_could_be_zero_gets_a_warning():
    z = np.random.default_rng(0).normal(size=200).cumsum()
    result = tune(
        Model.from_matrices([[1]], [[1]], [[1]], [[1]], discrete=True),
        [(np.arange(200), {"z0": z})],
    )
    assert "cannot tell measurements.z0.std from zero" in " ".join(result.warnings)


def regimes(matrix, q):
    return Model.from_matrices(
        {"down": [[1]], "up": [[1]]},
        [[1]],
        [[q]],
        [[0.01]],
        offset=[[-0.3], [0.3]],
        discrete=True,
        switching={"matrix": matrix},
    )


def test_a_switching_matrix_is_fitted_alike_from_any_guess():
    run = simulate(regimes([[0.98, 0.02], [0.1, 0.9]], 1e-3), 2000, 1)
    guesses = ([[0.5, 0.5], [0.5, 0.5]], 1.0), ([[1 - 1e-6, 1e-6], [1e-6, 1 - 1e-6]], 1e-8)
    one, other = (tune(regimes(*guess), [(run.t, run.data)]) for guess in guesses)
    for name, value in one.values.items():
        assert abs(value.value - other.values[name].value) < 0.3 * value.std, name
    for source, target in ("down", "up"), ("up", "down"):
        counted = np.mean(run.mode[1:][run.mode[:-1] == source] == target)
        fitted = one.values[f"switching.matrix.{source}.{target}"]
        assert abs(fitted.value - counted) < fitted.std < 0.3 * counted
    assert one.model.to_dict()["switching"]["matrix"][1][0] == fitted.value


def test_whatever_is_held_fixed_is_named():
    noise = [[0.25, 0.5], [0.5, 1]]
    model = Model.from_matrices(
        [[1, 1], [0, 1]],
        [[1, 0]],
        noise,
        [[4]],
        discrete=True,
        parameters={"k": 1},
        noise={"x0": 0},
    )
    run = simulate(model, 500, 1)
    result = tune(model, [(run.t, run.data)], keep=["measurements"])
    assert result.fixed == [
        "k",
        "measurements.z0.std",
        "noise.x0 (zero)",
        "the correlations in modes.mode0.covariance",
    ]
    assert np.linalg.matrix_rank(result.model.to_dict()["modes"]["mode0"]["covariance"], 1e-9) == 1


@pytest.mark.parametrize("evidence, exchanged", [(0, True), (1, True), (20, False), (1e4, False)])
@pytest.mark.parametrize("pairs", [1, 2])
def test_parameters_that_fit_as_well_exchanged_go_to_their_guesses(evidence, exchanged, pairs):
    guesses = np.array([8.0, 18.0, -0.1, -0.5])[: 2 * pairs]
    named = np.array([10.0, 15.0, -0.2, -0.4])[: 2 * pairs]
    mirrored = named.reshape(-1, 2)[:, ::-1].ravel()

    def terms(z):
        values = guesses + z * np.abs(guesses)
        misfits = (1e4 * (values / best - 1) ** 2 for best in (named, mirrored))
        return -min(next(misfits) + evidence / len(z), next(misfits), key=sum)

    unknowns = [Unknown(("parameters", k), guess, "parameter") for k, guess in enumerate(guesses)]
    z, steps = (mirrored - guesses) / np.abs(guesses), np.full(len(guesses), 0.02)
    ascent = Ascent(lambda points: [*map(terms, points)], 500 * steps, 0 * z, z, steps, steps / 4)
    ascent.restart(ascent.evaluate)
    keep_modes_as_guessed(ascent, unknowns, 10)
    found = guesses + ascent.z * np.abs(guesses)
    assert found == pytest.approx(named if exchanged else mirrored, rel=0.01)
