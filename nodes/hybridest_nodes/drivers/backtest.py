"""Walking the portfolio node forward over prices. It places no orders."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from hybridest.arrays import Matrix, Progress, Vector
from hybridest.errors import require
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Message
from hybridest_nodes.tables.prices import Prices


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


@dataclass(frozen=True)
class Backtest:
    t: Vector
    """From the first trade on."""
    strategy: Account
    equal_weights: Account
    """Over every symbol that has a price, rebalanced on the same rows at the same cost."""
    messages: list[tuple[str, Message]]
    """All that the node published."""
    rebalances: int
    notes: list[str]
    seconds: float


def keep_account(prices: Matrix, orders: Mapping[int, Vector], cost: float, first: int) -> Account:
    """`orders` gives, for a row, the shares of equity to hold from its prices on.

    A symbol without a price is valued, and sold, at its last one.
    """
    cash, units, last = 1.0, np.zeros(prices.shape[1]), np.ones(prices.shape[1])
    equity, turnover = np.zeros((2, len(prices)))
    for row, quoted in enumerate(prices):
        last = np.where(np.isnan(quoted), last, quoted)
        worth = max(float(cash + units @ last), 0.0)
        if row in orders and worth > 0:
            turnover[row] = np.abs(orders[row] - units * last / worth).sum()
            worth *= max(1 - cost * turnover[row], 0.0)
            units, cash = orders[row] * worth / last, worth * (1 - orders[row].sum())
        elif worth == 0:
            units, cash = 0 * units, 0.0
        equity[row] = worth
    return Account(equity[first:], turnover[first:])


def run_backtest(
    prices: Prices,
    settings: Mapping[str, object],
    *,
    cost: float = 0.001,
    delay: int = 1,
    seed: int = 0,
    progress: Progress | None = None,
) -> Backtest:
    """`settings` are those of a portfolio node. What it publishes on a row is traded `delay` rows
    later, paying `cost` times the value traded. A basket is held with its gross value equal to the
    equity."""
    require(
        0 <= cost < 1 and delay >= 0,
        "the cost must be from 0 to below 1, and the delay zero or more",
    )
    prices.check_positive()
    keys = {"kind": "portfolio", "input": "prices", "symbols": prices.names, **settings}
    started, rows = time.perf_counter(), len(prices.t)
    orders, equal, messages = dict[int, Vector](), dict[int, Vector](), list[tuple[str, Message]]()
    weights, position, last = np.zeros(len(prices.names)), 0, np.zeros(len(prices.names))
    basket, changed = keys.get("objective") == "reversion", False
    with closing(
        Launch({"nodes": {"backtest": keys}}, seed=seed).host("backtest", live=False)
    ) as host:
        host.node.start()
        for row, (t, quoted) in enumerate(zip(prices.t.tolist(), prices.values, strict=True)):
            last = np.where(np.isnan(quoted), last, quoted)
            for topic, message in host.handle(
                "prices",
                {"timestamp": t, "prices": dict(zip(prices.names, quoted.tolist(), strict=True))},
            ):
                messages.append((topic, message))
                if "position" in message and (
                    message["position"] != position or (changed and position)
                ):
                    position, changed = message["position"], False
                    orders[row + delay] = position * weights * last / np.abs(weights * last).sum()
                elif message.get("ok"):
                    weights, changed = (
                        np.array([message["weights"].get(name, 0.0) for name in prices.names]),
                        True,
                    )
                    equal[row + delay] = np.isfinite(quoted) / np.isfinite(quoted).sum()
                    orders |= {} if basket else {row + delay: weights}
            if progress:
                progress(row, rows)
    failures = [message["error"] for _, message in messages if "error" in message]
    require(equal or not failures, f"every rebalance failed: {failures[:1] and failures[0]}")
    first = min(equal, default=rows)
    require(
        first < rows,
        f"{rows} rows leave none to trade on after the first window. Use a shorter --window.",
    )
    notes = [
        f"{len(failures)} rebalances failed and kept the weights; the last: {one}"
        for one in failures[-1:]
    ]
    for why, text in (
        ("late", "too short a history"),
        ("stale", "stale prices"),
        ("delisted", "having stopped trading"),
    ):
        left_out = dict.fromkeys(
            name for _, m in messages for name in m.get("excluded", {}).get(why, ())
        )
        notes += [f"left out at times, for {text}: {', '.join(left_out)}"] * bool(left_out)
    strategy, benchmark = (keep_account(prices.values, one, cost, first) for one in (orders, equal))
    return Backtest(
        prices.t[first:],
        strategy,
        benchmark,
        messages,
        len(equal),
        notes,
        time.perf_counter() - started,
    )
