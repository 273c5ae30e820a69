"""Ten names out of many, beside skfolio on a mixed-integer solver."""

import itertools
import warnings

import numpy as np

from hybridest import Constraints, Portfolio, sparse_portfolio
from hybridest_nodes import read_prices
from hybridest_sim import simulate_prices
from measure import apart, peak_megabytes, public_data, table, timed

NAMES, PATIENCE = 10, 40


def returns_of(prices: np.ndarray) -> np.ndarray:
    return prices[1:] / prices[:-1] - 1


def risk(returns: np.ndarray, weights: np.ndarray, objective: str) -> float:
    losses = -returns @ weights
    if objective == "variance":
        return float(losses.var(ddof=1))
    return float(min(level + np.maximum(losses - level, 0).mean() / 0.05 for level in losses))


def on_skfolio(returns: np.ndarray, objective: str) -> tuple[np.ndarray, float]:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    warnings.simplefilter("ignore")
    measure, solver, options = {
        "variance": (RiskMeasure.VARIANCE, "SCIP", {"limits/time": PATIENCE}),
        "cvar": (RiskMeasure.CVAR, "HIGHS", {"time_limit": PATIENCE}),
    }[objective]
    peer = MeanRisk(risk_measure=measure, cardinality=NAMES, solver=solver, solver_params=options)
    # In per cent, so that the solver's absolute tolerances are small beside the objective.
    seconds = timed(peer.fit, 100 * returns)[1]
    return peer.weights_, seconds


def ours(returns: np.ndarray, objective: str) -> tuple[Portfolio, float]:
    names = [str(k) for k in range(returns.shape[1])]
    sparse_portfolio(returns[:, :12], names[:12], objective, Constraints(3))
    return timed(sparse_portfolio, returns, names, objective, Constraints(NAMES))


def row(returns: np.ndarray, objective: str) -> list[object]:
    found, seconds = ours(returns, objective)
    weights, peer = apart(2 * PATIENCE, on_skfolio, returns, objective)
    held = np.array([found.weights.get(str(k), 0) for k in range(returns.shape[1])])
    ratio = risk(returns, held, objective) / risk(returns, weights, objective)
    speed = f"{'over ' if peer >= PATIENCE else ''}{peer / seconds:,.0f}"
    return [objective, f"{ratio:.4f}", seconds, peer, speed]


if __name__ == "__main__":
    stocks = returns_of(read_prices([public_data("prices/stocks_2019.csv")]).complete().values)
    many = returns_of(np.array(list(itertools.islice(simulate_prices(500), 751))))
    seconds, memory = ours(many, "variance")[1], peak_megabytes()
    table(
        "Objective | Our risk ÷ skfolio's | Seconds | skfolio | Ratio",
        [row(stocks, objective) for objective in ("variance", "cvar")],
    )
    print(f"Ten of 500 simulated assets, by variance: {seconds:.2g} s and {memory:.0f} MB.")
