"""Portfolios of a few names, for variance, CVaR or the Sharpe ratio."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Vector
from hybridest.errors import InputError, quote, require, unknown
from hybridest.portfolio.account import best_within_account, compile_solver
from hybridest.portfolio.constraints import Constraints, limits_for
from hybridest.portfolio.long_only import compile_long_only, minimise_cvar, minimise_variance
from hybridest.portfolio.market import Aim
from hybridest.regression.data import as_numbers
from hybridest.search.certificate import (
    Certificate,
    SearchLimits,
    rounding_notes,
)
from hybridest.search.driver import Clock

Objective = Literal["variance", "cvar", "sharpe"]
MOST_ASSETS = 5000


@dataclass(frozen=True, kw_only=True)
class Portfolio(Certificate):
    """`cost` is the risk, less γ times the mean return, plus the cost of turnover; or minus the
    Sharpe ratio."""

    weights: dict[str, float]
    """Of the names held, largest first."""
    risk: float
    """The variance or the CVaR, for one period."""
    mean_return: float
    shrinkage: float
    notes: list[str]
    turnover: float | None = None
    """From the holdings, if any were given."""
    sharpe: float | None = None
    """For one period, if it was the objective."""

    @property
    def objective(self) -> float:
        return self.cost


def named_columns(
    kind: str, values: ArrayLike, names: Sequence[str] | None, least_rows: int
) -> tuple[Matrix, list[str]]:
    matrix = np.ascontiguousarray(as_numbers(kind, values, 2))
    labels = [f"asset{k}" for k in range(matrix.shape[1])] if names is None else list(names)
    require(
        len(set(labels)) == len(labels) == matrix.shape[1],
        f"{kind} need a different name for each column",
    )
    require(1 <= len(labels) <= MOST_ASSETS, f"there must be 1 to {MOST_ASSETS:,} assets")
    require(
        len(matrix) >= least_rows,
        f"{len(matrix)} rows of {kind} are too few; {least_rows} is the least",
    )
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        require(False, f"{kind}: {labels[column]} is missing in row {row}")
    return matrix, labels


def shrunk_covariance(returns: Matrix, shrinkage: float | Literal["auto"]) -> tuple[Matrix, float]:
    """Towards a multiple of the identity; "auto" is the intensity of Ledoit and Wolf (2004)."""
    centred, (days, assets) = returns - returns.mean(0), returns.shape
    sample = centred.T @ centred / days
    target = np.trace(sample) / assets * np.eye(assets)
    if shrinkage == "auto":
        noise = (np.sum(np.sum(centred**2, 1) ** 2) / days - np.sum(sample**2)) / days
        shrinkage = float(np.clip(noise / (np.sum((sample - target) ** 2) + 1e-300), 0, 1))
    require(0 <= shrinkage <= 1, 'shrinkage must be from 0 to 1, or "auto"')
    return ((1 - shrinkage) * sample + shrinkage * target) * days / (days - 1), shrinkage


def _current(holdings: Mapping[str, float], names: Sequence[str]) -> tuple[Vector, list[str]]:
    """The weights by name, and the names held that are not among them."""
    for name, weight in holdings.items():
        require(
            isinstance(weight, Real) and abs(weight) <= 10,
            f"holdings: {quote(name)} is {quote(weight)}, not a share of the account",
        )
    others = [name for name, weight in holdings.items() if weight and name not in names]
    return np.array([holdings.get(name, 0.0) for name in names], float), others


def sparse_portfolio(
    returns: ArrayLike,
    names: Sequence[str] | None = None,
    objective: Objective = "variance",
    constraints: Constraints | None = None,
    *,
    gamma: float = 0.0,
    beta: float = 0.95,
    shrinkage: float | Literal["auto"] | None = None,
    method: Literal["local", "global"] = "local",
    start: Mapping[str, float] | None = None,
    holdings: Mapping[str, float] | None = None,
    turnover_cost: float = 0.0,
    risk_free: float = 0.0,
    limits: SearchLimits | None = None,
    seed: int = 0,
) -> Portfolio:
    """Minimises risk − γ·mean + `turnover_cost`·turnover over simple `returns`, a row a period and
    a column an asset. The Sharpe ratio is (mean − `risk_free` − that cost) over the deviation.

    CVaR is the mean loss over the worst 1 − `beta` of periods. `shrinkage` is none by default, or
    "auto" when there are no more periods than assets. `start` is an earlier portfolio to try first,
    and turnover is counted from `holdings`.
    """
    for kind, value, known in (
        ("objective", objective, get_args(Objective)),
        ("method", method, ("local", "global")),
    ):
        if value not in known:
            raise unknown(kind, value, known)
    constraints, sharpe = constraints or Constraints(), objective == "sharpe"
    require(objective != "cvar" or shrinkage is None, "shrinkage is for variance and sharpe")
    require(
        0 <= gamma < np.inf and 0 < beta < 1, "gamma must be zero or more, and beta between 0 and 1"
    )
    require(not (gamma and sharpe), "gamma is for variance and cvar")
    require(
        abs(risk_free) < 1 and (sharpe or not risk_free), "risk-free is a rate a period, for sharpe"
    )
    require(0 <= turnover_cost < np.inf, "turnover-cost must be zero or more")
    require(
        holdings is not None or not (turnover_cost or constraints.max_turnover is not None),
        "max-turnover and turnover-cost need the current holdings",
    )
    table, labels = named_columns("returns", returns, names, 2)
    rules, rng = limits_for(constraints, labels), np.random.default_rng(seed)
    current, others = _current(holdings or {}, labels)
    notes = [f"{name} is held, but is not among the assets, so it is sold" for name in others]
    covariance, shrunk = None, 0.0
    if objective != "cvar":
        singular = shrinkage is None and len(table) <= len(labels)
        covariance, shrunk = shrunk_covariance(table, "auto" if singular else shrinkage or 0.0)
        notes += [
            "with no more periods than assets the covariance is singular, so it was "
            f"shrunk by {shrunk:.2f}"
        ] * singular
    for k in np.flatnonzero(np.ptp(table, axis=0) == 0) if sharpe and not shrunk else ():
        raise InputError(f"{labels[k]} never varies, so it has no Sharpe ratio. Leave it out.")
    sold = sum(abs((holdings or {})[name]) for name in others)
    counted = turnover_cost or constraints.max_turnover is not None
    aim = Aim(table, covariance, sharpe, beta, gamma, turnover_cost, risk_free, current, sold)
    plain = constraints.are_plain and not (sharpe or counted)
    plain = plain and not (objective == "cvar" and method == "global")
    if plain:
        compile_long_only(rules, objective)
    else:
        compile_solver()
    clock, linear = Clock(limits or SearchLimits()), -gamma * table.mean(0)
    warm, prove = (
        [np.array([start.get(name, 0.0) for name in labels])] if start else [],
        method == "global",
    )
    if not plain:
        w, certificate = best_within_account(
            aim, constraints, rules, labels, prove, warm, clock, rng
        )
    elif covariance is None:
        w, certificate = minimise_cvar(rules, table, linear, beta, warm, clock, rng)
    else:
        w, certificate = minimise_variance(rules, covariance, linear, prove, warm, clock, rng)
    notes += [
        f"{labels[k]} never moves, so it looks free of risk"
        for k in np.flatnonzero((w > 0) & ~table.any(0))
    ]
    return Portfolio(
        **vars(certificate),
        weights={labels[k]: float(w[k]) for k in np.argsort(-w, kind="stable") if w[k]},
        risk=float(certificate.cost - linear @ w) if plain else aim.risk(w),
        mean_return=float(table.mean(0) @ w),
        shrinkage=shrunk,
        notes=notes + rounding_notes(certificate),
        turnover=None if holdings is None else aim.turnover(w),
        sharpe=-certificate.cost if sharpe else None,
    )


def efficient_frontier(
    returns: ArrayLike,
    names: Sequence[str] | None = None,
    objective: Literal["variance", "cvar"] = "variance",
    constraints: Constraints | None = None,
    points: int = 15,
    **options: Any,
) -> list[Portfolio]:
    """Portfolios from the least risk to about the greatest return. `options` as
    `sparse_portfolio`."""
    table, _ = named_columns("returns", returns, names, 2)
    risk = table.var(0).mean() if objective == "variance" else table.std(0).mean()
    found: list[Portfolio] = []
    for gamma in np.r_[
        0, np.geomspace(0.03, 10, points - 1) * risk / (np.ptp(table.mean(0)) + 1e-300)
    ].tolist():
        found.append(
            sparse_portfolio(
                table,
                names,
                objective,
                constraints,
                gamma=gamma,
                start=found[-1].weights if found else None,
                **options,
            )
        )
    return found
