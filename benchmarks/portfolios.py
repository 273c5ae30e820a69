"""Ten names out of many, under each of an account's limits, beside skfolio."""

import itertools
import warnings
from functools import partial
from typing import Any

import numpy as np

from hybridest import Constraints, Portfolio, SearchLimits, sparse_portfolio
from hybridest_nodes import read_prices
from hybridest_sim import simulate_prices
from measure import apart, peak_megabytes, public_data, table, timed

NAMES, PATIENCE = 10, 30
LEAST, SHORT, GROSS, TARGET, TURNOVER, FEE = 0.08, 0.2, 1.6, 0.0015, 0.6, 1e-5
LIMITS: dict[str, dict[str, Any]] = {
    "none": {},
    "least holding": {"min_holding": LEAST},
    "short sales": {"max_short": SHORT, "max_gross": GROSS},
    "target return": {"target_return": TARGET},
    "turnover limit": {"max_turnover": TURNOVER},
    "turnover cost": {},
}
CASES = [*itertools.product(("variance", "cvar"), LIMITS), ("sharpe", "none")]


def returns_of(prices: np.ndarray) -> np.ndarray:
    return prices[1:] / prices[:-1] - 1


def held(returns: np.ndarray) -> np.ndarray:
    return (np.arange(returns.shape[1]) < NAMES) / NAMES


def fee(objective: str, limit: str) -> float:
    return (limit == "turnover cost") * FEE * (100 if objective == "cvar" else 1)


def cost(returns: np.ndarray, weights: np.ndarray, objective: str, limit: str) -> float:
    losses = -returns @ weights
    paid = fee(objective, limit) * np.abs(weights - held(returns)).sum()
    if objective == "cvar":
        return paid + min(level + np.maximum(losses - level, 0).mean() / 0.05 for level in losses)
    return paid + losses.var(ddof=1) if objective == "variance" else losses.std() / -losses.mean()


def on_skfolio(returns: np.ndarray, objective: str, limit: str) -> tuple[np.ndarray, float]:
    """In per cent, so that the solver's absolute tolerances are small beside the objective."""
    import cvxpy
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    def turnover(w: cvxpy.Variable) -> cvxpy.Expression:
        return cvxpy.norm1(w - held(returns))

    warnings.simplefilter("ignore")
    is_cvar = objective == "cvar"
    scaled_fee = fee(objective, limit) * (100 if is_cvar else 100**2)
    keys: dict[str, Any] = {
        "none": {},
        "least holding": {"threshold_long": LEAST},
        "short sales": {"min_weights": -SHORT, "max_long": (GROSS + 1) / 2},
        "target return": {"min_return": 100 * TARGET},
        "turnover limit": {"add_constraints": lambda w: turnover(w) <= TURNOVER},
        "turnover cost": {"add_objective": lambda w: scaled_fee * turnover(w)},
    }[limit]  # type: ignore[assignment]
    if objective == "sharpe":
        keys["objective_function"] = ObjectiveFunction.MAXIMIZE_RATIO
    peer = MeanRisk(
        risk_measure=RiskMeasure.CVAR if is_cvar else RiskMeasure.VARIANCE,
        cardinality=NAMES,
        solver="HIGHS" if is_cvar else "SCIP",
        solver_params={"time_limit" if is_cvar else "limits/time": PATIENCE},
        **keys,
    )
    seconds = timed(peer.fit, 100 * returns)[1]
    return peer.weights_, seconds


def ours(returns: np.ndarray, objective: str, limit: str, method: str) -> tuple[Portfolio, float]:
    """On one thread, as the peer's solvers are, and compiled beforehand."""
    names = [str(k) for k in range(returns.shape[1])]
    solve = partial(
        sparse_portfolio,
        returns,
        names,
        objective,  # type: ignore[arg-type]
        Constraints(NAMES, **LIMITS[limit]),
        method=method,  # type: ignore[arg-type]
        holdings=dict(zip(names, held(returns).tolist(), strict=True)),
        turnover_cost=fee(objective, limit),
    )
    solve(limits=SearchLimits(time_limit=0.1, threads=1))
    return timed(solve, limits=SearchLimits(time_limit=PATIENCE, threads=1))


def row(returns: np.ndarray, objective: str, limit: str) -> list[object]:
    found, seconds = ours(returns, objective, limit, "local")
    proved, proving = ours(returns, objective, limit, "global")
    weights, peer = apart(2 * PATIENCE, on_skfolio, returns, objective, limit)

    def ratio(one: Portfolio) -> str:
        own = np.array([one.weights.get(str(k), 0) for k in range(returns.shape[1])])
        return (
            f"{cost(returns, own, objective, limit) / cost(returns, weights, objective, limit):.4f}"
        )

    over = "over " * (peer >= PATIENCE)
    proof = proving if proved.certified else f"{proved.gap:.1%} gap"
    speed = f"{over}{peer / seconds:,.0f}"
    return [
        objective,
        limit,
        ratio(found),
        seconds,
        f"{over}{peer:.3g}",
        speed,
        proof,
        ratio(proved),
    ]


if __name__ == "__main__":
    stocks = read_prices([public_data("prices/stocks_2019.csv")]).observed().returns()
    many = returns_of(np.array(list(itertools.islice(simulate_prices(500), 751))))
    seconds, memory = ours(many, "variance", "none", "local")[1], peak_megabytes()
    table(
        "Objective | Limit | Cost ratio | Seconds | skfolio | Ratio | Our proof | Its cost ratio",
        (row(stocks, objective, limit) for objective, limit in CASES),
    )
    print(f"Ten of 500 simulated assets, by variance: {seconds:.2g} s and {memory:.0f} MB.")
