"""Kind `portfolio`: target weights, and for a basket a trading signal, from a price stream."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from hybridest import Basket, SearchLimits
from hybridest.arrays import Vector
from hybridest.documents import validate
from hybridest.errors import require
from hybridest.portfolio.constraints import limits_for
from hybridest_nodes.kinds.bars import Bars
from hybridest_nodes.kinds.recent_prices import Recent
from hybridest_nodes.kinds.strategy import Strategy
from hybridest_nodes.node import Context, Message, OneOrMore, Outputs
from hybridest_nodes.refit.fitting import proof
from hybridest_nodes.refit.node import RefitSettings, RefittingNode
from hybridest_nodes.refit.worker import Job

SIGNALS = {1: "long", -1: "short", 0: "flat"}


class PortfolioSettings(RefitSettings, Strategy):
    window: int = Field(250, ge=12, le=100_000)
    refit_every: int = Field(20, ge=1)
    groups: Any = None  # a table of symbol to group, or a file of them
    holdings: dict[str, float] | str | None = None  # likewise, of symbol to weight
    symbols: OneOrMore = Field(default_factory=list)
    bar: float | None = Field(None, gt=0)
    stale_after: int = Field(3, ge=0)
    delisted_after: int = Field(20, ge=0)
    entry: float = Field(2.0, gt=0)
    exit: float = 0.5
    stop: float = Field(4.0, gt=0)


def _rebalance(
    strategy: Strategy,
    recent: Recent,
    held: Mapping[str, float] | None,
    limits: SearchLimits,
    seed: int,
) -> Message:
    history, excluded = recent.history()
    table = history.values if strategy.objective == "reversion" else history.returns()
    forced = sum(abs(weight) for name, weight in (held or {}).items() if name not in history.names)
    strategy = strategy.after_a_sale_of(forced if held else None)
    result = strategy.solve(table, history.names, held, limits, seed, held or None)
    found = {
        "weights": result.weights,
        "objective": result.objective,
        "excluded": excluded,
        "notes": history.notes,
    }
    if not isinstance(result, Basket):
        return found | proof(result)
    half_life = result.half_life if result.mu > 0 else None
    found |= {key: getattr(result, key) for key in ("mu", "theta", "sigma", "spread_std")} | {
        "half_life": half_life
    }
    return found | {"reverts": result.held_out.reverts if result.held_out else None}


def next_position(
    position: int, armed: bool, z: float, entry: float, exit: float, stop: float
) -> tuple[int, bool]:
    """After a stop, nothing opens until the spread has come back inside the entry level."""
    if abs(z) >= stop:
        return 0, False
    if position and position * z < -exit:
        return position, True
    armed = armed or abs(z) < entry
    return (-1 if z > 0 else 1) if armed and abs(z) >= entry else 0, armed


class PortfolioNode(RefittingNode):
    Settings = PortfolioSettings
    outputs = ("weights", "signal")
    schedule_output = "weights"

    def __init__(self, settings: PortfolioSettings, context: Context) -> None:
        super().__init__(settings, context, len(settings.symbols), 12)
        self.least = self.next_refit = max(settings.min_samples or settings.window, 12)
        require(
            settings.exit < settings.entry < settings.stop,
            "the levels must rise: exit < entry < stop",
        )
        keys = {key: getattr(settings, key) for key in Strategy.model_fields}
        if isinstance(settings.groups, str):
            from hybridest_nodes.tables.groups import read_groups

            keys["groups"] = read_groups(context.path(settings.groups), settings.symbols)
        self.strategy = validate(Strategy, keys)
        known = (
            settings.symbols or list(self.strategy.groups or ()) or [str(k) for k in range(5000)]
        )
        limits_for(self.strategy.constraints(), known)
        self._bars = Bars(
            settings.symbols, settings.bar, settings.stale_after, settings.delisted_after
        )
        self.other_fields = ("prices", "symbol", "price", *settings.symbols)
        self.holdings = settings.holdings
        if isinstance(settings.holdings, str):
            from hybridest_nodes.tables.holdings import read_holdings

            self.holdings = read_holdings(context.path(settings.holdings), settings.symbols)
        require(
            not (self.holdings and settings.objective == "reversion"),
            "a reverting basket takes no holdings",
        )
        self._target: Message = {"weights": self.holdings or {}}
        self._position, self._armed, self._failed = 0, True, False
        self._unjudged = False  # the bars are from a checkpoint that may have ended on a stray

    def files_read(self) -> Sequence[Path]:
        files = self.settings.groups, self.settings.holdings
        return [self.context.path(file) for file in files if isinstance(file, str)]

    def warm_up(self) -> Job:
        """With limits that need the same solver as this node's."""
        prices = 50 + np.random.default_rng(0).uniform(0, 1, (30, 3)).cumsum(0)
        own = self.strategy
        plain = own.constraints().are_plain and not own.turnover_cost
        strategy = Strategy(
            objective=own.objective, max_assets=2, method=own.method, min_holding=0.1 * (not plain)
        )
        recent = Recent(list("abc"), np.arange(30.0), prices, {}, 0)
        return partial(_rebalance, strategy, recent, None, SearchLimits(), 0)

    def job(self) -> Job:
        prices, groups, barred = self.window.rows, self.strategy.groups, {}
        names = list(self._bars.last)[: prices.shape[1]]
        for name in names:
            if groups and name not in groups:
                barred[name] = "ungrouped"
            elif (standing := self._bars.standing(name)) in ("late", "delisted"):
                barred[name] = standing
        recent = Recent(names, self.window.times, prices, barred, self.settings.stale_after)
        held = self._target["weights"]
        return partial(_rebalance, self.strategy, recent, held, self.search_limits(), self.seed)

    def observe(self, message: Message) -> Outputs:
        if self._unjudged and message["timestamp"] < max(
            self._bars.closed, self._bars.open or -math.inf
        ):
            self._bars.new_clock()
        self._unjudged = False
        for bar in self._bars.take(message):
            yield from self._on_bar(*bar)

    def new_clock(self) -> None:
        self._bars.new_clock()

    def finish(self) -> Outputs:
        for bar in self._bars.close():
            yield from self._on_bar(*bar)

    def _on_bar(self, t: float, row: Vector, last: Mapping[str, float]) -> Outputs:
        self.window.append(t, row)
        weights, settings = self._target["weights"], self.settings
        standings = {self._bars.standing(name) for name in weights if name in last}
        if "delisted" in standings and not self._failed:
            self.next_refit = 0
        if "theta" not in self._target:
            return
        spread = sum(weight * last[name] for name, weight in weights.items())
        z = (spread - self._target["theta"]) / (self._target["spread_std"] + 1e-300)
        tradable = standings == {"fresh"} and self._target["mu"] > 0
        self._position, self._armed = (
            next_position(
                self._position, self._armed, z, settings.entry, settings.exit, settings.stop
            )
            if tradable
            else (0, self._armed)
        )
        levels = {key: getattr(settings, key) for key in ("entry", "exit", "stop")}
        signal = {
            "signal": SIGNALS[self._position],
            "position": self._position,
            "tradable": tradable,
        }
        yield (
            "signal",
            {
                "timestamp": t,
                "spread": spread,
                "z": z,
                **signal,
                **levels,
                "reverts": self._target["reverts"],
            },
        )

    def conclude(self, result: Message) -> Outputs:
        old, self._failed = self._target["weights"], "error" in result
        if not self._failed:
            new = result["weights"]
            if (
                "theta" in result
                and sum(weight * old.get(name, 0) for name, weight in new.items()) < 0
            ):
                result |= {
                    "weights": {name: -weight for name, weight in new.items()},
                    "theta": -result["theta"],
                }
            if new.keys() != old.keys():  # another basket: its position starts flat
                self._position, self._armed = 0, True
            self._target = result
        weights = self._target["weights"]
        turnover = sum(
            abs(weights.get(name, 0) - old.get(name, 0)) for name in sorted(weights | old)
        )
        yield (
            "weights",
            result
            | {
                "timestamp": result["window"]["end"],
                "ok": not self._failed,
                "weights": weights,
                "turnover": turnover,
            },
        )

    def status(self) -> Message:
        standings = [self._bars.standing(name) for name in self._bars.last]
        counts = {
            "symbols": len(standings),
            "stale": standings.count("stale"),
            "delisted": standings.count("delisted"),
        }
        return super().status() | counts | {"bars": self.window.count, "late": self._bars.late}

    def checkpoint(self) -> Message:
        own = {
            "target": self._target,
            "position": self._position,
            "armed": self._armed,
            "failed": self._failed,
        }
        return super().checkpoint() | own | {"bars": self._bars.save()}

    def restore(self, state: Message) -> None:
        super().restore(state)
        self._bars.load(state["bars"])
        self._unjudged = "pending" not in state
        self._target, self._position, self._armed, self._failed = (
            state["target"],
            state["position"],
            state["armed"],
            state.get("failed", False),
        )
