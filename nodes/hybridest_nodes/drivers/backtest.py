"""Walking the portfolio node forward over prices. It places no orders."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from hybridest.arrays import Progress, Vector
from hybridest.errors import require
from hybridest_nodes.drivers.accounts import Account, keep_account
from hybridest_nodes.launch_file import Launch
from hybridest_nodes.node import Message
from hybridest_nodes.tables.observed import tradable_prices
from hybridest_nodes.tables.prices import Prices
from hybridest_nodes.tables.trading_days import DAY

YEAR, ROWS_A_YEAR = 365 * DAY, 252


@dataclass(frozen=True)
class Backtest:
    t: Vector
    """From the first trade on."""
    strategy: Account
    equal_weights: Account
    """Over every symbol that is listed, rebalanced on the same rows at the same cost."""
    messages: list[tuple[str, Message]]
    """All that the node published."""
    rebalances: int
    notes: list[str]
    seconds: float


def _borrowing(prices: Prices, rate: float) -> Vector:
    years = np.diff(prices.t, prepend=prices.t[0]) / YEAR if prices.dated else 1 / ROWS_A_YEAR
    return rate * years * np.ones(len(prices.t))


def _unpriced(prices: Prices, orders: Mapping[int, Vector], patience: int) -> list[str]:
    """A note of the assets that stopped trading while they were held."""
    ends = len(prices.t) - np.isfinite(prices.values)[::-1].argmax(0)
    stuck = [
        name
        for k, name in enumerate(prices.names)
        if ends[k] + patience < len(prices.t)
        and (earlier := [row for row in orders if row < ends[k]])
        and orders[max(earlier)][k]
    ]
    return [f"held when their prices ended, and kept at the last: {', '.join(stuck)}"] * bool(stuck)


def run_backtest(
    prices: Prices,
    settings: Mapping[str, object],
    *,
    cost: float = 0.001,
    borrow_cost: float = 0.0,
    delay: int = 1,
    seed: int = 0,
    progress: Progress | None = None,
) -> Backtest:
    """`settings` are those of a portfolio node. What it publishes on a row is traded `delay` rows
    later, paying `cost` times the value traded, and `borrow_cost` a year on what is sold short. A
    basket is held with its gross value equal to the equity."""
    require(
        0 <= cost < 1 and delay >= 0,
        "the cost must be from 0 to below 1, and the delay zero or more",
    )
    require(0 <= borrow_cost < 10, "the borrowing cost is a share a year, such as 0.02")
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
        patience, quoted_at = host.settings.delisted_after, np.full(len(prices.names), -np.inf)
        holdings = getattr(host.node, "holdings", None)
        for row, (t, quoted) in enumerate(zip(prices.t.tolist(), prices.values, strict=True)):
            last, quoted_at[np.isfinite(quoted)] = np.where(np.isnan(quoted), last, quoted), row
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
                    listed = row - quoted_at <= patience
                    equal[row + delay] = listed / listed.sum()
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
        ("halted", "a halt, or too few prices"),
        ("delisted", "having stopped trading"),
    ):
        left_out = dict.fromkeys(
            name for _, m in messages for name in m.get("excluded", {}).get(why, ())
        )
        notes += [f"left out at times, for {text}: {', '.join(left_out)}"] * bool(left_out)
    start = np.array([holdings.get(name, 0.0) for name in prices.names]) if holdings else None
    tradable = tradable_prices(prices.t, prices.values, prices.dated)
    strategy = keep_account(
        tradable,
        orders,
        cost,
        first,
        borrowing=_borrowing(prices, borrow_cost),
        start=start,
        hedged=basket,
    )
    benchmark = keep_account(tradable, equal, cost, first)
    notes += _unpriced(prices, orders, patience)
    return Backtest(
        prices.t[first:],
        strategy,
        benchmark,
        messages,
        len(equal),
        notes,
        time.perf_counter() - started,
    )
