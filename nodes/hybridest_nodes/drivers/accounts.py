"""An account that follows orders, and can trade an asset only in a row that has its price."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hybridest.arrays import Flags, Matrix, Vector


@dataclass(frozen=True)
class Account:
    equity: Vector
    """After each row's trades, from 1."""
    turnover: Vector
    """The value traded in each row, over the equity."""

    @property
    def drawdown(self) -> Vector:
        return 1 - self.equity / np.maximum.accumulate(np.maximum(self.equity, 1))

    def summary(self) -> dict[str, float]:
        changes = np.diff(self.equity) / np.where(self.equity[:-1] > 0, self.equity[:-1], np.inf)
        return {
            "total_return": float(self.equity[-1] - 1),
            "volatility": float(changes.std()) if len(changes) else 0.0,
            "max_drawdown": float(self.drawdown.max()),
            "turnover": float(self.turnover.sum()),
        }


def _affordable(held: Vector, target: Vector, traded: Flags) -> Vector:
    """What is bought cannot be paid for by a sale that has yet to be made."""
    wanted = np.where(traded, target, held)
    bought, lacking = np.maximum(wanted - held, 0), wanted.sum() - max(target.sum(), held.sum())
    return wanted - bought * min(lacking / bought.sum(), 1) if lacking > 1e-12 else wanted


def keep_account(
    prices: Matrix,
    orders: Mapping[int, Vector],
    cost: float,
    first: int,
    *,
    borrowing: Vector | None = None,
    start: Vector | None = None,
    hedged: bool = False,
) -> Account:
    """`orders` gives, for a row, the shares of equity to hold from its prices on. An asset with no
    price keeps its last value, and its part of an order waits; if `hedged`, the whole order does.

    `borrowing` is the share of the short positions' value that is due in each row, and `start` what
    is held as row `first` opens.
    """
    assets = prices.shape[1]
    cash, units, last, target = 1.0, np.zeros(assets), np.ones(assets), np.zeros(assets)
    waiting, unfilled = np.zeros((2, assets), bool)
    equity, turnover = np.zeros((2, len(prices)))
    for row, quoted in enumerate(prices):
        if borrowing is not None:
            cash += borrowing[row] * float(np.minimum(units, 0) @ last)
        is_open = np.isfinite(quoted)
        last = np.where(is_open, quoted, last)
        if row == first and start is not None:
            units, cash = start / last, 1 - float(start.sum())
        worth = max(float(cash + units @ last), 0.0)
        if row in orders:
            target = orders[row]
            waiting, unfilled = (target != 0) | (units != 0), np.zeros(assets, bool)
        if worth == 0:
            units, cash = 0 * units, 0.0
        elif (waiting & is_open).any() and not (hedged and (waiting & ~is_open).any()):
            held, traded = units * last / worth, (waiting | unfilled) & is_open
            wanted = _affordable(held, target, traded)
            turnover[row] = np.abs(wanted - held).sum()
            worth *= max(1 - cost * turnover[row], 0.0)
            units = np.where(traded, wanted * worth / last, units)
            cash, waiting = worth - float(units @ last), waiting & ~is_open
            unfilled = np.where(traded, wanted != target, unfilled)
        equity[row] = worth
    return Account(equity[first:], turnover[first:])
