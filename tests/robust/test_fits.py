import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from sklearn.utils.estimator_checks import parametrize_with_checks

from hybridest import InputError, fit, subspace, suggest_epsilon
from hybridest.sklearn import RobustRegressor, SwitchingRegressor
from hybridest_nodes.tables.writing import write_csv
from hybridest_sim import switching_data
from support import ask, refusal


def subsets(count, smallest=1):
    return (
        list(rows)
        for size in range(count, smallest - 1, -1)
        for rows in itertools.combinations(range(count), size)
    )


def brute_force(x, y, loss):
    """For ε = 1."""
    if loss == 2:
        return min(
            np.minimum((y - x @ np.linalg.lstsq(x[r], y[r])[0]) ** 2, 1).sum()
            for r in subsets(len(y))
        )
    for rows in subsets(len(y)) if loss == 0 else ():
        if linprog(
            np.zeros(x.shape[1]),
            np.r_[x[rows], -x[rows]],
            np.r_[1 + y[rows], 1 - y[rows]],
            bounds=(None, None),
        ).success:
            return len(y) - len(rows)
    costs = []
    for rows in subsets(len(y), x.shape[1]):
        unit = np.eye(len(rows))
        prices, bounds = (
            [0] * x.shape[1] + [1] * 2 * len(rows),
            [(None, None)] * x.shape[1] + [(0, None)] * 2 * len(rows),
        )
        costs.append(
            linprog(prices, A_eq=np.c_[x[rows], unit, -unit], b_eq=y[rows], bounds=bounds).fun
            + len(y)
            - len(rows)
        )
    return min(costs)


def problem(seed, points, d, quantised):
    rng = np.random.default_rng(seed)
    x, y = np.c_[rng.uniform(-3, 3, (points, d - 1)), np.ones(points)], rng.uniform(-4, 4, points)
    return (x.round(), y.round()) if quantised else (x, y)


@pytest.fixture
def no_head_start(monkeypatch):
    """Small problems are solved by the sampled start alone, which would leave the searches
    untested."""
    monkeypatch.setattr(
        "hybridest.robust.fit.sampled_fit", lambda data, *_: np.zeros((1, data.x.shape[1]))
    )


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0, 1, 2])
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), d=st.integers(1, 3), quantised=st.booleans())
def test_exact_and_global_equal_brute_force(no_head_start, loss, seed, d, quantised):
    x, y = problem(seed, 6 if loss == 1 else 8, d, quantised)
    optimum = brute_force(x, y, loss)
    exact, searched = fit(x, y, 1, loss=loss, method="exact"), fit(x, y, 1, loss=loss, box=300)
    assert exact.certified and exact.cost == pytest.approx(optimum, abs=1e-7)
    assert (
        searched.certified
        and searched.lower_bound - 1e-7 <= optimum <= searched.cost + 1e-7 <= optimum * 1.002 + 1e-6
    )
    for result in exact, searched:
        assert (result.inliers == (np.abs(y - result.predict(x)) <= 1 + 1e-9)).all()


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0, 1, 2])
@pytest.mark.parametrize("quantised", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_exact_and_global_agree_on_larger_problems(no_head_start, loss, quantised, seed):
    x, y = problem(seed, 90, 3, quantised)
    exact, searched = (fit(x, y, 1, loss=loss, method=method) for method in ("exact", "global"))
    assert searched.certified
    assert searched.lower_bound - 1e-7 <= exact.cost <= searched.cost + 1e-7


@pytest.mark.parametrize(
    ("method", "outliers", "noise"),
    [("global", 0.9, 0.1), ("global", 0.97, 0), ("sampled", 0.8, 0.1)],
)
def test_the_model_is_found_among_gross_errors(method, outliers, noise):
    x, y, truth, _ = switching_data(1, 3, 400, noise=noise, outliers=outliers)
    result = fit(x, y, 1.5 * noise or 1e-6, method=method)
    np.testing.assert_allclose(result.coefficients, truth, atol=noise / 3 or 1e-10)
    assert result.certified == (method == "global")


@pytest.mark.parametrize(("modes", "outliers"), [(1, 0), (1, 0.6), (4, 0.1)])
def test_the_suggested_epsilon_is_near_three_deviations(modes, outliers):
    x, y, *_ = switching_data(modes, 3, 600, outliers=outliers)
    assert suggest_epsilon(x, y) == pytest.approx(0.3, rel=0.3)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(2, 1), (3, 1), (3, 2)]),
    quantised=st.booleans(),
)
def test_the_exact_subspace_equals_brute_force(monkeypatch, seed, shape, quantised):
    monkeypatch.setattr("hybridest.robust.subspace.refine_subspace", lambda points, flat, *_: flat)
    (d, dim), rng = shape, np.random.default_rng(seed)
    x = (2 * rng.standard_normal((9, d))).round(0 if quantised else 15)
    bases = (np.linalg.svd(x[rows])[2][:dim] for rows in subsets(9))
    optimum = min(np.minimum(((x - x @ b.T @ b) ** 2).sum(1), 1).sum() for b in bases)
    result = subspace(x, dim, 1, method="exact", samples=1)
    assert result.certified and result.cost == pytest.approx(optimum, abs=1e-8)
    np.testing.assert_allclose(result.basis @ result.basis.T, np.eye(dim), atol=1e-12)


def test_the_sampled_subspace_is_found_in_many_dimensions():
    rng = np.random.default_rng(0)
    plane = np.linalg.qr(rng.normal(size=(10, 2)))[0].T
    x = np.r_[
        rng.normal(size=(100, 2)) @ plane + rng.normal(0, 0.005, (100, 10)),
        rng.normal(size=(300, 10)),
    ]
    write_csv(
        "points.csv", {"t": np.arange(400) / 10} | {f"x{k}": column for k, column in enumerate(x.T)}
    )
    result = ask(
        "subspace", "points.csv", "--dim", 2, "--epsilon", 0.05, "--plot", "p.png", "-o", "out.csv"
    )
    assert (result["inliers"], result["certified"]) == ([True] * 100 + [False] * 300, False)
    assert "--method sampled" in refusal(
        "subspace", "points.csv", "--dim", 2, "--epsilon", 0.05, "--method", "exact"
    )


def test_an_exact_run_that_would_take_too_long_says_so_at_once():
    x, y, *_ = switching_data(1, 6, 2000)
    with pytest.raises(InputError, match=r"about .* years.*--method global"):
        fit(x, y, 0.3, method="exact")


def test_the_fit_command_lists_coefficients_in_order_with_the_intercept_last():
    x, y, truth, labels = switching_data(1, 2, 100, outliers=0.3)
    write_csv("d.csv", {"a": x[:, 0], "b": x[:, 1], "y": y + 7})
    result = ask(
        "fit",
        "d.csv",
        "--y",
        "y",
        "--x",
        "b,a",
        "--intercept",
        "--epsilon",
        0.4,
        "--plot",
        "p.png",
        "-o",
        "out.csv",
    )
    np.testing.assert_allclose(result["coefficients"], [[*truth[0, ::-1], 7]], atol=0.05)
    assert result["inliers"] == (labels == 0).tolist()


@pytest.mark.slow
@parametrize_with_checks([RobustRegressor(node_limit=300), SwitchingRegressor(node_limit=300)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_the_switching_estimator_predicts_a_piecewise_line():
    x = np.linspace(-1, 1, 200)[:, None]
    assert (
        SwitchingRegressor().fit(x[::2], np.abs(x[::2, 0])).score(x[1::2], np.abs(x[1::2, 0]))
        > 0.999
    )
