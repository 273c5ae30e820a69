import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from hybridest import Arx, InputError, identify
from hybridest_nodes import read_log
from hybridest_sim import switching_data
from support import ask, measured_data


def cost_of(x, y, w):
    return ((y[:, None] - x @ w.T) ** 2).min(1).sum()


def brute_force(x, y, modes, box):
    best = {(): 0.0}
    for size in range(1, len(y) + 1):
        for rows in itertools.combinations(range(len(y)), size):
            best[rows] = 2 * lsq_linear(x[rows,], y[rows,], (-box, box), "bvls").cost
    splits = map(np.array, itertools.product(range(modes), repeat=len(y)))
    return min(
        sum(best[tuple(np.flatnonzero(split == mode))] for mode in range(modes)) for split in splits
    )


@settings(max_examples=20)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(2, 2), (3, 1), (2, 1)]),
    st.sampled_from([0.5, 3.0]),
    st.booleans(),
)
def test_the_certificate_agrees_with_brute_force(seed, shape, box, quantised):
    (modes, d), rng = shape, np.random.default_rng(seed)
    x, y = rng.normal(0, 2, (7, d)), rng.normal(0, 2, 7)
    x, y = (x.round() + 0.5, y.round()) if quantised else (x, y)
    fit, optimum = identify(x, y, modes, box=box), brute_force(x, y, modes, box)
    assert fit.certified and np.abs(fit.coefficients).max() <= box
    assert fit.cost == pytest.approx(cost_of(x, y, fit.coefficients))
    assert fit.lower_bound - 1e-12 <= optimum <= fit.cost + 1e-9 <= optimum * 1.002 + 2e-9


@pytest.mark.parametrize("box", [10, None])
def test_the_search_finds_the_optimum_from_a_useless_start(monkeypatch, box):
    x, y, truth, _ = switching_data(3, 2, 150, seed=3)
    monkeypatch.setattr("hybridest.switching.identify.local_fit", lambda *_: np.zeros((3, 2)))
    monkeypatch.setattr("hybridest.switching.refine.refined", lambda data, w, epsilon: w)
    fit = identify(x, y, 3, box=box)
    assert fit.certified and fit.cost <= cost_of(x, y, truth)


def test_with_no_box_coefficients_of_any_size_are_found():
    x, y, truth, _labels = switching_data(2, 2, 300)
    fit = identify(x * [1e-4, 1e3] + [0, 1e4], y + 1e5, 2, intercept=True)
    assert fit.certified
    assert (np.abs(fit.coefficients) < fit.box[:, 1]).all()
    np.testing.assert_allclose(
        fit.coefficients[:, :2] * [1e-4, 1e3], truth[np.argsort(truth[:, 0])], atol=0.03
    )


def test_collinear_constant_noiseless_and_incomplete_data():
    x, y, _truth, _labels = switching_data(2, 2, 100, noise=0)
    x = np.c_[x, 2 * x[:, 0], np.ones(100), np.zeros(100)]
    x[3, 0] = y[7] = np.nan
    fit = identify(x, y, 2, intercept=True)
    assert fit.certified and fit.cost < 1e-15
    assert np.flatnonzero(fit.labels < 0).tolist() == [3, 7]
    assert (fit.classify(x, y) == fit.labels).all()
    assert ["incomplete" in fit.notes[0], "collinear" in fit.notes[1]] == [True, True]


def test_a_mode_with_too_few_points_is_reported():
    x, y, *_ = switching_data(1, 2, 60, noise=0.01)
    y[5] += 50
    assert any("too few points" in note for note in identify(x, y, 2).notes)
    with pytest.raises(InputError, match="3 complete rows are too few for 4"):
        identify(x[:3], y[:3], 2)


@pytest.mark.parametrize(
    ("method", "modes", "d", "points"),
    [("klinreg", 3, 4, 500), ("dca", 3, 4, 500), ("local", 8, 5, 3000), ("local", 3, 40, 3000)],
)
def test_local_methods_reach_the_true_model_and_claim_no_proof(method, modes, d, points):
    x, y, truth, _ = switching_data(modes, d, points)
    fit = identify(x, y, modes, method=method)
    assert fit.cost <= cost_of(x, y, truth)
    assert (fit.certified, fit.lower_bound, fit.stopped) == (False, 0, "not searched")


def test_the_dc_algorithm_ends_at_the_ridge_solution_of_each_mode():
    x, y, *_ = switching_data(2, 3, 200)
    fit = identify(x, y, 2, method="dca", ridge=50)
    for mode, w in enumerate(fit.coefficients):
        own = fit.labels == mode
        np.testing.assert_allclose(
            w, np.linalg.solve(x[own].T @ x[own] + 50 * np.eye(3), x[own].T @ y[own]), atol=1e-4
        )


@pytest.mark.parametrize("epsilon", [0.15, 0.4, None])
@pytest.mark.parametrize("method", ["global", "local"])
def test_an_unknown_number_of_modes_is_found_and_outliers_stay_outliers(epsilon, method):
    x, y, truth, labels = switching_data(3, 2, 500, outliers=0.2)
    fit = identify(x, y, epsilon=epsilon, method=method)
    np.testing.assert_allclose(np.sort(fit.coefficients, 0), np.sort(truth, 0), atol=0.03)
    assert np.mean(fit.labels[labels < 0] < 0) > 0.95
    assert [step.certified for step in fit.steps] == [True] * 3 * (method == "global")
    assert (
        fit.lower_bound
        <= fit.cost
        <= np.minimum(((y[:, None] - x @ truth.T) ** 2).min(1), fit.epsilon**2).sum()
    )


def test_noise_alone_has_no_modes():
    x, y = np.random.default_rng(0).uniform(-5, 5, (2, 300))
    with pytest.raises(InputError, match="than chance would"):
        identify(x, y, epsilon=0.1)


def test_dwell_steadies_the_labels_where_the_models_cross():
    x, truth = np.sin(np.arange(600) / 9), np.arange(600) // 150 % 2
    y = (1 + truth) * x + np.random.default_rng(0).normal(0, 0.15, 600)
    plain, steady = (identify(x, y, 2, dwell=dwell).labels for dwell in (None, 100))
    assert np.count_nonzero(np.diff(steady)) == 3 < np.count_nonzero(np.diff(plain)) / 10
    assert np.mean(steady == truth) > 0.98


def test_lags_reach_neither_into_another_log_nor_across_a_gap():
    first = {"y": [1, 2, 3, 4, 5], "u": [6, 7, 8, 9, 10], "t": [0, 1, 2, 50, 51]}
    x, y = Arx("y", ["u"], na=1, nb=2, delay=0).regressors(first, {"y": [0, -1], "u": [-2, -3]})
    complete = np.isfinite(x).all(1)
    assert np.c_[x, y][complete].tolist() == [
        [1, 7, 6, 2],
        [2, 8, 7, 3],
        [4, 10, 9, 5],
        [0, -3, -2, -1],
    ]


def test_a_forecast_does_not_look_at_what_it_predicts():
    x, y, *_ = switching_data(2, 2, 100)
    fit = identify(x, y, 2)
    np.testing.assert_array_equal(
        fit.forecast(x, y)[:51], fit.forecast(x, np.r_[y[:50], -y[50:]])[:51]
    )


def test_from_a_raw_log_to_a_mode_estimator_without_an_equation():
    ask("simulate", "changing_plant", "--duration", 9, "-o", "log.csv")
    words = "--y", "output", "--u", "drive", "--na", 1, "--nb", 1, "--modes", 2
    fit = ask(
        "identify", "log.csv", *words, "--holdout", 0.3, "-o", "plant.toml", "--plot", "fit.png"
    )
    np.testing.assert_allclose(fit["coefficients"], [[-0.5, -1], [0.7, 1]], atol=0.02)
    assert (
        fit["held_out"]["best_mode"] < fit["held_out"]["switching"] < fit["held_out"]["single"] / 2
    )
    ask("smooth", "log.csv", "--model", "plant.toml", "--lag", 5, "-o", "modes.csv")
    found, truth = (
        np.array(read_log("modes.csv").text("mode")),
        np.array(read_log("log.csv").text("true_mode")),
    )
    assert np.mean((found == "mode1") == (truth == "light")) > 0.98


def test_the_real_friction_stage_switches_with_its_direction():
    log = read_log(*measured_data("regression/emps_100hz.csv"))
    fit = identify(np.c_[log["acceleration"], log["velocity"]], log["force"], 2, intercept=True)
    assert fit.certified
    assert abs(np.corrcoef(fit.labels, log["velocity"] > 0)[0, 1]) > 0.98
