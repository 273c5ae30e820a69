"""Each of an account's limits, beside every choice of names and sides solved by SciPy."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from hybridest import Constraints, InputError, SearchLimits, sparse_portfolio
from hybridest.portfolio import account

NAMES, DAYS, BETA = list("abcdef"), 30, 0.83
GROUPS = dict(zip(NAMES, "xxxyyz", strict=True))
EXACT = SearchLimits(tolerance=1e-7)


def market(seed):
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 0.01, (DAYS, 1)) * rng.uniform(0.3, 2, 6)
    return common + rng.normal(0.002, rng.uniform(0.002, 0.01, 6), (DAYS, 6))


def account_for(seed):
    """Limits and options, each present about half of the time."""
    rng = np.random.default_rng([seed, 1])

    def sometimes(*values, otherwise=None):
        return float(rng.choice(values)) if rng.random() < 0.45 else otherwise

    short = sometimes(0.3, 0.5, otherwise=0.0)
    limits = Constraints(
        int(rng.integers(2, 4)),
        sometimes(0.5, 0.7, otherwise=1.0),
        GROUPS,
        int(sometimes(2, otherwise=3)),
        {"x": (0.2, 0.6)} if rng.random() < 0.3 else {},
        min_holding=sometimes(0.1, 0.3, otherwise=0.0),
        max_short=short,
        max_gross=sometimes(1.2, 1.5) if short else None,
        target_return=sometimes(0.002, 0.004),
        max_turnover=sometimes(0.3, 0.8, 1.2),
    )
    holdings = dict(zip(rng.choice(NAMES, 3, replace=False).tolist(), (0.5, 0.3, 0.2), strict=True))
    if short and rng.random() < 0.5:
        holdings = dict(zip(holdings, (0.7, 0.5, -0.2), strict=True))
    return limits, {"holdings": holdings, "turnover_cost": sometimes(1e-5, 5e-4, otherwise=0.0)}


def polytopes(table, limits, held):
    """For each choice of names and sides: bounds on (w, |w − held|), and rows A x <= b."""
    eye, zeros = np.eye(6), np.zeros(6)
    for sides in itertools.product((0, 1, -1) if limits.max_short else (0, 1), repeat=6):
        counts = [np.count_nonzero(sides[a:b]) for a, b in ((0, 3), (3, 5), (5, 6))]
        if not 0 < sum(counts) <= limits.max_assets or max(counts) > limits.max_per_group:
            continue
        ranges = {1: (limits.min_holding, limits.max_weight), 0: (0, 0)}
        ranges[-1] = -limits.max_short, -limits.min_holding
        if sum(ranges[side][1] for side in sides) < 1:
            continue
        rows = [
            *zip(np.c_[eye, -eye], held, strict=True),
            *zip(-np.c_[eye, eye], -held, strict=True),
        ]
        for low, high in limits.group_weights.values():
            rows += [
                (np.r_[1, 1, 1, np.zeros(9)] * way, way * end)
                for way, end in ((-1, low), (1, high))
            ]
        for row, limit in (
            (np.r_[sides, zeros], limits.max_gross),
            (np.r_[zeros, np.ones(6)], limits.max_turnover),
            (
                np.r_[-100 * table.mean(0), zeros],
                limits.target_return and -100 * limits.target_return,
            ),
        ):
            rows += [(row, limit)] * (limit is not None)
        a, b = (np.array(one, float) for one in zip(*rows, strict=True))
        yield [*(ranges[side] for side in sides), *[(0, 3)] * 6], a, b


def brute_force(table, objective, limits, holdings, turnover_cost):
    held, best = np.array([holdings.get(name, 0) for name in NAMES]), np.inf
    mean, covariance, whole = table.mean(0), np.cov(table.T), np.r_[np.ones(6), np.zeros(6)]

    def cost(x):
        w, fee = x[:6], turnover_cost * x[6:].sum()
        variance = w @ covariance @ w
        return (fee - mean @ w) / variance**0.5 if objective == "sharpe" else 1e4 * (variance + fee)

    for bounds, a, b in polytopes(table, limits, held):
        if objective == "cvar":
            tail = np.c_[-100 * table, np.zeros((DAYS, 6)), -np.ones(DAYS), -np.eye(DAYS)]
            found = linprog(
                np.r_[np.zeros(6), [100 * turnover_cost] * 6, 1, [1 / (1 - BETA) / DAYS] * DAYS],
                np.r_[np.c_[a, np.zeros((len(a), 1 + DAYS))], tail],
                np.r_[b, np.zeros(DAYS)],
                [np.r_[whole, np.zeros(1 + DAYS)]],
                [1],
                [*bounds, (None, None), *[(0, None)] * DAYS],
            )
            best = min(best, found.fun / 100 if found.success else np.inf)
        elif (
            start := linprog(np.r_[-mean, [turnover_cost] * 6], a, b, [whole], [1], bounds)
        ).success:
            rules = [
                {"type": "ineq", "fun": lambda x, a=a, b=b: b - a @ x, "jac": lambda x, a=a: -a},
                {"type": "eq", "fun": lambda x: whole @ x - 1, "jac": lambda x: whole},
            ]
            found = minimize(cost, start.x, bounds=bounds, constraints=rules, tol=1e-13)
            x = found.x if (a @ found.x - b).max() < 1e-9 > abs(whole @ found.x - 1) else start.x
            best = min(best, cost(x) / (1 if objective == "sharpe" else 1e4))
    return best


def assert_within(limits, result, table, holdings):
    w = np.array([result.weights.get(name, 0) for name in NAMES])
    assert w.sum() == pytest.approx(1, abs=1e-10) and np.count_nonzero(w) <= limits.max_assets
    assert -limits.max_short <= w.min() and w.max() <= limits.max_weight
    assert np.abs(w[w != 0]).min() >= limits.min_holding
    assert np.abs(w).sum() <= (limits.max_gross or 9) + 1e-10
    assert table.mean(0) @ w >= (limits.target_return or -1) - 1e-12
    turnover = sum(
        abs(weight - holdings.get(name, 0)) for name, weight in zip(NAMES, w, strict=True)
    )
    assert (
        result.turnover == pytest.approx(turnover)
        and turnover <= (limits.max_turnover or 9) + 1e-10
    )
    for low, high in limits.group_weights.values():
        assert low - 1e-10 <= w[:3].sum() <= high + 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["variance", "cvar", "sharpe"])
@pytest.mark.parametrize("seed", range(14))
def test_the_answer_is_brute_force_s_or_is_rightly_refused(monkeypatch, objective, seed):
    table, (limits, options) = market(seed), account_for(seed)
    optimum = brute_force(table, objective, limits, **options)

    def solve(**more):
        return sparse_portfolio(table, NAMES, objective, limits, beta=BETA, **options, **more)

    if optimum == np.inf or (objective == "sharpe" and optimum >= 0):
        with pytest.raises(InputError, match="no portfolio"):
            solve()
        return
    local = solve()
    monkeypatch.setattr(account, "swap_search", lambda limits, solve, found, *_: found)
    monkeypatch.setattr(account, "STARTS", 0)
    proved = solve(method="global", limits=EXACT)
    for result in local, proved:
        assert_within(limits, result, table, options["holdings"])
        assert result.lower_bound <= optimum + 1e-8 * abs(optimum)
    assert proved.certified and proved.cost == pytest.approx(optimum, rel=2e-6)
    assert local.cost == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("objective", ["variance", "cvar", "sharpe"])
def test_units_and_the_order_of_the_assets_change_nothing(objective):
    table = market(3)
    limits = Constraints(4, min_holding=0.05, max_short=0.3, max_gross=1.4, target_return=0.002)
    plain = sparse_portfolio(table, NAMES, objective, limits, method="global", limits=EXACT)
    for scale in 1e-6, 30:
        scaled = replace(limits, target_return=0.002 * scale)
        other = sparse_portfolio(
            scale * table[:, ::-1], NAMES[::-1], objective, scaled, method="global", limits=EXACT
        )
        assert other.certified and other.weights == pytest.approx(plain.weights, abs=1e-5)


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        (Constraints(5, 0.45, min_holding=0.4), "max-weight 0.45 and min-holding 0.4 together"),
        (Constraints(3, 0.9, target_return=0.5, max_turnover=2), r"meet target-return 0.5\. The"),
        (
            Constraints(2, min_holding=0.1, max_turnover=0.3),
            "meet max-assets 2 and max-turnover 0.3 ",
        ),
    ],
)
def test_only_the_limits_that_conflict_are_named(limits, named):
    with pytest.raises(InputError, match=named):
        sparse_portfolio(market(0), NAMES, "variance", limits, holdings=dict.fromkeys("abcd", 0.25))


def test_a_holding_that_is_not_among_the_assets_is_sold_and_counted():
    holdings, limits = {"a": 0.9, "gone": 0.1}, Constraints(max_turnover=0.2)
    result = sparse_portfolio(market(0), NAMES, constraints=limits, holdings=holdings)
    assert result.turnover == pytest.approx(0.2) and result.weights["a"] >= 0.9
    assert "gone is held" in result.notes[0]
    with pytest.raises(InputError, match="need the current holdings"):
        sparse_portfolio(market(0), NAMES, constraints=limits)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["variance", "cvar", "sharpe"])
def test_threads_do_not_change_the_search(objective):
    returns = np.random.default_rng(5).normal(0.001, 0.01, (80, 30))
    limits = Constraints(6, min_holding=0.1, max_short=0.3)
    one, three = (
        sparse_portfolio(
            returns,
            None,
            objective,
            limits,
            method="global",
            limits=SearchLimits(None, None, 4000, n),
        )
        for n in (1, 3)
    )
    assert one.nodes > 40
    assert (one.weights, one.lower_bound, one.nodes) == (
        three.weights,
        three.lower_bound,
        three.nodes,
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5, 12))
def test_the_gap_closes_where_no_limit_binds_at_the_best_sharpe_ratio(seed):
    returns = np.random.default_rng(seed).normal(0.001, 0.01, (80, 30))
    limits = Constraints(6, min_holding=0.1, max_short=0.3)
    assert sparse_portfolio(returns, None, "sharpe", limits, method="global").certified
