import contextlib
import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from sklearn.covariance import ledoit_wolf

from hybridest import (
    Constraints,
    InputError,
    efficient_frontier,
    reverting_basket,
    sparse_portfolio,
)
from hybridest.native.kernels import entry
from hybridest.portfolio import long_only
from hybridest.portfolio.constraints import limits_for
from hybridest.portfolio.palm import new_palm, palm_scores, project_on_limits
from hybridest_sim import simulate_prices

NAMES = list("abcdefg")
GROUPS = dict(zip(NAMES, "xxxyyzz", strict=True))
MEMBER = np.array([[GROUPS[name] == group for name in NAMES] for group in "xyz"], float)
LIMITS = st.builds(
    Constraints,
    st.integers(1, 4),
    st.sampled_from([1, 0.5, 0.35]),
    st.just(GROUPS),
    st.sampled_from([None, 1, 2]),
    st.sampled_from(
        [{}, {"x": (0.3, 0.4)}, {"y": (0, 0.1), "z": (0.55, 1)}, {"x": (0, 0), "y": (0.2, 0.2)}]
    ),
)


def prices(assets, days, seed=0):
    return np.array(list(itertools.islice(simulate_prices(assets, seed=seed), days)))


def returns(assets, days, seed=0):
    return np.diff(np.log(prices(assets + 1, days + 1, seed)[:, 1:]), axis=0)


def supports(limits):
    """The bounds on w for each allowed set of names, and the rows A w <= b for the groups."""
    low, high = np.array([limits.group_weights.get(group, (0, 1)) for group in "xyz"]).T
    for size in range(1, limits.max_assets + 1):
        for held in itertools.combinations(NAMES, size):
            if max(Counter(map(GROUPS.get, held)).values()) <= (limits.max_per_group or 7):
                yield (
                    [(0, limits.max_weight * (name in held)) for name in NAMES],
                    np.r_[MEMBER, -MEMBER],
                    np.r_[high, -low],
                )


def least(function, bounds, a, b, budget=True):
    start = linprog(
        np.zeros(7), a, b, *([np.ones((1, 7)), [1]] if budget else [None, None]), bounds
    )
    rules = [{"type": "ineq", "fun": lambda w: b - a @ w + 1e-12}] + [
        {"type": "eq", "fun": lambda w: w.sum() - 1}
    ] * budget
    return (
        minimize(function, start.x, bounds=bounds, constraints=rules, tol=1e-13).fun
        if start.success
        else np.inf
    )


def brute_force(table, limits, objective):
    covariance, linear, days = np.cov(table.T), -0.05 * table.mean(0), len(table)
    values = []
    for bounds, a, b in supports(limits):
        if objective == "variance":
            values.append(
                least(lambda w: 1e4 * (w @ covariance @ w + linear @ w), bounds, a, b) / 1e4
            )
            continue
        rows = np.block(
            [[-table, -np.ones((days, 1)), -np.eye(days)], [a, np.zeros((6, days + 1))]]
        )
        costs, budget = (
            np.r_[linear, 1, [1 / (0.17 * days)] * days],
            [np.r_[np.ones(7), np.zeros(days + 1)]],
        )
        solved = linprog(
            costs,
            rows,
            np.r_[np.zeros(days), b],
            budget,
            [1],
            [*bounds, (None, None), *[(0, None)] * days],
        )
        values.append(solved.fun if solved.success else np.inf)
    return min(values)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["variance", "cvar"])
@settings(max_examples=20)
@given(seed=st.integers(0, 1000), limits=LIMITS)
def test_the_answer_is_feasible_and_brute_forces_or_is_rightly_refused(objective, seed, limits):
    table = returns(7, 40, seed)
    optimum = brute_force(table, limits, objective)
    with (
        pytest.raises(InputError, match="no portfolio")
        if optimum == np.inf
        else contextlib.nullcontext()
    ):
        result = sparse_portfolio(table, NAMES, objective, limits, gamma=0.05, beta=0.83)
        w = np.array([result.weights.get(name, 0) for name in NAMES])
        assert w.sum() == pytest.approx(1, abs=1e-10)
        assert any(
            (w <= np.array(bounds)[:, 1]).all() and (a @ w <= b + 1e-10).all()
            for bounds, a, b in supports(limits)
        )
        assert result.lower_bound - 1e-9 <= optimum == pytest.approx(result.objective, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_branch_and_bound_alone_finds_the_best_names(monkeypatch, seed):
    table, limits = returns(7, 40, seed), Constraints(3, 0.6, GROUPS, 2)

    def first_names(limits, palm, solve, *_):
        return solve(np.array([0, 1]), np.zeros(7), np.inf)

    monkeypatch.setattr(long_only, "_local_search", first_names)
    result = sparse_portfolio(table, NAMES, constraints=limits, gamma=0.05, method="global")
    assert result.certified
    assert (
        result.lower_bound - 1e-12
        <= brute_force(table, limits, "variance")
        == pytest.approx(result.objective, rel=1e-3)
    )


@entry
def project(palm, w, v):
    project_on_limits(palm, w, v)


@pytest.mark.parametrize("seed", range(4))
def test_the_projection_is_exact(seed):
    limits, w = (
        Constraints(3, 0.45, GROUPS, 2, {"x": (0, 0.3), "z": (0.5, 1)}),
        np.random.default_rng(seed).dirichlet(np.ones(7)),
    )
    v = np.zeros(7)
    project(new_palm(limits_for(limits, NAMES), np.eye(7), np.zeros(7)), w, v)
    nearest = min(
        least(lambda v: np.sum((v - w) ** 2), *support, budget=False)
        for support in supports(limits)
    )
    assert np.sum((v - w) ** 2) == pytest.approx(nearest, abs=1e-7)


@pytest.mark.parametrize("objective", ["variance", "cvar"])
def test_palm_alone_comes_near_the_optimum(objective):
    table, limits = returns(40, 250), Constraints(5)
    rules = limits_for(limits, list(map(str, range(40))))
    palm = (
        new_palm(rules, np.cov(table.T), np.zeros(40))
        if objective == "variance"
        else new_palm(rules, table, np.zeros(40), 0.05)
    )
    chosen = np.argsort(-palm_scores(palm, np.full(40, 1 / 40), 1e-4))[:5]
    assert (
        sparse_portfolio(table[:, chosen], objective=objective).objective
        < 1.08 * sparse_portfolio(table, None, objective, limits).objective
    )


def test_only_the_limits_that_conflict_are_named():
    with pytest.raises(InputError, match=r"meet max-weight 0.3 and max-per-group 1 together"):
        sparse_portfolio(
            returns(7, 30), NAMES, constraints=Constraints(5, 0.3, GROUPS, 1, {"x": (0.1, 0.9)})
        )


def test_more_assets_than_days_are_shrunk_as_ledoit_and_wolf_do():
    table = returns(60, 30)
    result = sparse_portfolio(table, constraints=Constraints(5))
    assert result.shrinkage == pytest.approx(ledoit_wolf(table)[1])
    unshrunk = sparse_portfolio(table, constraints=Constraints(5), shrinkage=0)
    assert 0 <= unshrunk.lower_bound <= unshrunk.objective < result.objective


def test_the_limited_frontier_never_beats_the_free_one():
    limited, free = (
        efficient_frontier(returns(12, 200), constraints=limits, points=6)
        for limits in (Constraints(2), None)
    )
    assert all(a.objective >= b.objective - 1e-12 for a, b in zip(limited, free, strict=True))
    assert (np.diff([one.mean_return for one in free]) > -1e-9).all()


def test_the_tied_pair_is_found_with_its_true_parameters():
    basket = reverting_basket(prices(8, 3000), max_assets=2)
    assert {name: abs(weight) for name, weight in basket.weights.items()} == pytest.approx(
        {"asset0": 0.5, "asset1": 0.5}, abs=0.01
    )
    assert (basket.half_life, abs(basket.theta), basket.sigma) == pytest.approx(
        (5, 2.5, 0.107), rel=0.15
    )
    assert basket.held_out.reverts
    assert reverting_basket(prices(8, 3000), max_assets=2, gamma=0.5).mu > basket.mu


@pytest.mark.parametrize("seed", range(3))
def test_a_pair_is_at_least_as_likely_as_any_on_a_grid(seed):
    table, best = (
        50 + np.random.default_rng(seed).normal(size=(200, 4)).cumsum(0) @ np.tri(4),
        np.inf,
    )
    for (i, j), share in itertools.product(
        itertools.combinations(range(4), 2), np.linspace(-1, 1, 201)
    ):
        x = share * table[:, i] + (1 - abs(share)) * table[:, j]
        best = min(best, np.log(np.polyfit(x[:-1], x[1:], 1, full=True)[1][0] / 199) / 2 + 0.5)
    assert best - 1e-3 < reverting_basket(table, max_assets=2).nll <= best + 1e-9


def test_random_walks_are_rarely_said_to_revert():
    walks = 100 + np.random.default_rng(0).normal(size=(60, 400, 6)).cumsum(1)
    baskets = [reverting_basket(walk, max_assets=3) for walk in walks]
    assert np.mean([basket.mu > 0 for basket in baskets]) > 0.8
    assert np.mean([basket.held_out.reverts for basket in baskets]) <= 0.12


def test_too_large_a_gamma_gets_a_message():
    with pytest.raises(InputError, match="gamma = 500 is too large"):
        reverting_basket(prices(4, 300), max_assets=2, gamma=500)
