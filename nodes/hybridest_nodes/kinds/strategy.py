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
    objective: Literal["variance", "cvar", "reversion"] = "variance"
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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.constraints()
        limited = self.groups or self.max_weight < 1
        require(
            self.objective != "reversion" or not limited,
            "a reverting basket takes no groups and no max-weight",
        )
        require(
            self.objective == "variance" or (self.method == "local" and self.shrinkage is None),
            "the global method and shrinkage are for variance",
        )
        return self

    def constraints(self) -> "Constraints":
        return hybridest.Constraints(
            self.max_assets, self.max_weight, self.groups, self.max_per_group, self.group_weight
        )

    def solve(
        self,
        table: Matrix,
        names: Sequence[str],
        start: Mapping[str, float] | None,
        limits: "SearchLimits",
        seed: int,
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
            limits=limits,
            seed=seed,
        )
