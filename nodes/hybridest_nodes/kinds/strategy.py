"""How a portfolio is chosen: the settings that the command, the node and the backtest share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

import hybridest
from hybridest.arrays import Matrix
from hybridest.documents import Section
from hybridest.errors import require

if TYPE_CHECKING:
    from hybridest import Basket, Constraints, Portfolio, SearchLimits


class Strategy(Section):
    objective: Literal["variance", "cvar", "sharpe", "reversion"] = "variance"
    max_assets: int | None = None
    gamma: float = Field(default=0.0, ge=0)
    beta: float = Field(default=0.95, gt=0, lt=1)
    max_weight: float = 1.0
    groups: dict[str, str] | None = None
    max_per_group: int | None = None
    group_weight: dict[str, tuple[float, float]] = Field(default_factory=dict)
    shrinkage: Literal["auto"] | float | None = None
    method: Literal["local", "global"] = "local"
    holdout: float = Field(default=0.3, ge=0, le=0.9)
    min_holding: float = 0.0
    max_short: float = 0.0
    max_gross: float | None = None
    target_return: float | None = None
    max_turnover: float | None = None
    turnover_cost: float = Field(default=0.0, ge=0)
    risk_free: float = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        limited = self.groups or self.max_weight < 1 or self.turnover_cost
        require(
            self.objective != "reversion" or (self.constraints().are_plain and not limited),
            "a reverting basket takes no limit but max-assets",
        )
        require(
            self.objective != "reversion" or self.method == "local",
            "the global method is not for reversion",
        )
        require(
            self.objective in ("variance", "sharpe") or self.shrinkage is None,
            "shrinkage is for variance and sharpe",
        )
        require(self.objective != "sharpe" or not self.gamma, "gamma is not for sharpe")
        require(self.objective == "sharpe" or not self.risk_free, "risk-free is for sharpe")
        self.constraints()
        return self

    def constraints(self) -> "Constraints":
        return hybridest.Constraints(
            self.max_assets,
            self.max_weight,
            self.groups,
            self.max_per_group,
            self.group_weight,
            self.min_holding,
            self.max_short,
            self.max_gross,
            self.target_return,
            self.max_turnover,
        )

    def after_a_sale_of(self, forced: float | None) -> Self:
        """A node must sell what has left the market and buy as much, so that is allowed for. With
        None it holds nothing yet, and turnover has no say."""
        if forced is None:
            return self.model_copy(update={"max_turnover": None, "turnover_cost": 0.0})
        limit = None if self.max_turnover is None else self.max_turnover + 2 * forced
        return self.model_copy(update={"max_turnover": limit})

    def solve(
        self,
        table: Matrix,
        names: Sequence[str],
        start: Mapping[str, float] | None,
        limits: "SearchLimits",
        seed: int,
        holdings: Mapping[str, float] | None = None,
    ) -> "Portfolio | Basket":
        """`table` has returns, or for reversion, prices."""
        if self.objective == "reversion":
            return hybridest.reverting_basket(
                table,
                names,
                self.max_assets,
                gamma=self.gamma,
                holdout=self.holdout,
                start=start,
                seed=seed,
            )
        return hybridest.sparse_portfolio(
            table,
            names,
            self.objective,
            self.constraints(),
            gamma=self.gamma,
            beta=self.beta,
            shrinkage=self.shrinkage,
            method=self.method,
            start=start,
            holdings=holdings,
            turnover_cost=self.turnover_cost,
            risk_free=self.risk_free,
            limits=limits,
            seed=seed,
        )
