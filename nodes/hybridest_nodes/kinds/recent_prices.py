"""A portfolio node's window, on the calendar that the command and the backtest use."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.errors import require
from hybridest_nodes.tables.observed import History, observed_history
from hybridest_nodes.tables.time_units import LEAST_EPOCH, MOST_EPOCH
from hybridest_nodes.tables.trading_days import MATCHED_BY_DAY, by_date, is_weekend

REASONS = ("late", "stale", "delisted", "ungrouped", "halted")


class Recent(NamedTuple):
    names: list[str]
    t: Vector
    prices: Matrix  # NaN where a symbol had none
    barred: Mapping[str, str]  # with the reason
    stale_after: int

    def history(self) -> tuple[History, dict[str, list[str]]]:
        """And the symbols that are left out, by reason."""
        dated = bool(LEAST_EPOCH < self.t.min() <= self.t.max() < MOST_EPOCH)
        daily = by_date(self.t, self.prices) if dated and (np.diff(self.t) > 0).all() else None
        t, prices = daily or (self.t, self.prices)
        if (np.diff(t) <= 0).any():  # the clock was set back, so only the order is known
            t, dated = np.arange(len(t), dtype=float), False
        counted = np.cumsum(~(is_weekend(t) & dated))  # nothing goes stale over a weekend
        ages = counted[-1] - np.where(np.isfinite(prices), counted[:, None], 0).max(0)
        stale = {
            name: "stale"
            for name, age in zip(self.names, ages, strict=True)
            if age > self.stale_after
        }
        barred = stale | dict(self.barred)
        usable = [k for k, name in enumerate(self.names) if name not in barred]
        require(usable, "no symbol has a fresh price")
        history = observed_history([self.names[k] for k in usable], t, prices[:, usable], dated)
        barred |= history.left_out
        excluded = {
            why: [name for name in self.names if barred.get(name) == why] for why in REASONS
        }
        return history._replace(notes=[MATCHED_BY_DAY] * bool(daily) + history.notes), excluded
