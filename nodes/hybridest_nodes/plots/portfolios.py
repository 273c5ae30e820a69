"""Weights, frontiers, spreads and equity curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray

from hybridest import Basket, Portfolio
from hybridest.arrays import Vector
from hybridest_nodes.plots.canvas import ESTIMATE, READING, canvas, colour, hex_colour
from hybridest_nodes.plots.page.description import (
    NO_SUMMARY,
    Charts,
    Mark,
    Panel,
    Series,
    Strip,
    Summary,
    is_page,
)
from hybridest_nodes.plots.page.timeline import Epoch, Timeline
from hybridest_nodes.plots.page.writing import sheet, write_page
from hybridest_nodes.tables.prices import Prices

if TYPE_CHECKING:
    from hybridest_nodes.drivers.backtest import Backtest


def _times(t: Vector, dated: bool) -> NDArray[np.datetime64] | Vector:
    return t.astype("datetime64[s]") if dated else t


def _weights(axes: Axes, weights: Mapping[str, float]) -> None:
    shown = list(weights.items())[:30][::-1]
    axes.barh(
        range(len(shown)),
        [weight for _, weight in shown],
        color=colour(0),
        tick_label=[name for name, _ in shown],
    )
    axes.set(xlabel="weight")


def plot_frontiers(
    path: Path,
    objective: str,
    chosen: Portfolio,
    limited: Sequence[Portfolio],
    free: Sequence[Portfolio],
    summary: Summary = NO_SUMMARY,
) -> None:
    def place(one: Portfolio) -> tuple[float, float]:
        return max(one.risk, 0) ** 0.5 if objective == "variance" else one.risk, one.mean_return

    with sheet(path, 10, 4.2, summary) as figure:
        left, right = figure.subplots(1, 2, width_ratios=[2, 1])
        left.plot(*zip(*map(place, free), strict=True), color="0.5", label="without the limits")
        left.plot(
            *zip(*map(place, limited), strict=True), ".-", color=colour(0), label="with the limits"
        )
        left.plot(*place(chosen), "*", color=colour(3), markersize=12, label="chosen")
        left.set(
            xlabel="deviation a period" if objective == "variance" else "CVaR",
            ylabel="mean return a period",
        )
        for axis in left.xaxis, left.yaxis:
            axis.set_major_formatter(PercentFormatter(1))
        left.legend()
        _weights(right, chosen.weights)


def _spread(prices: Prices, weights: Mapping[str, float]) -> Vector:
    return prices.values @ np.array([weights.get(name, 0.0) for name in prices.names])


def _basket_charts(prices: Prices, basket: Basket) -> Charts:
    timeline, test = Timeline(prices.t, Epoch(dated=prices.dated)), basket.held_out
    x = timeline.place(prices.t)

    def panel(title: str, weights: Mapping[str, float], *guides: float) -> Panel:
        return Panel(title, [Series("spread", x, _spread(prices, weights), ESTIMATE)], guides)

    whole = panel("fitted to every row", basket.weights, float(basket.theta))
    if not test:
        return Charts(timeline, [whole])
    strip = Strip("rows", x[[0, -test.rows, -1]], np.arange(2))
    panels = [whole, panel("fitted without the held-out rows", test.weights)]
    return Charts(timeline, panels, [strip], [("fitted", READING), ("held out", hex_colour(1))])


def plot_basket(path: Path, prices: Prices, basket: Basket, summary: Summary = NO_SUMMARY) -> None:
    if is_page(path):
        with sheet(path, 6, 3.5, summary, lambda: _basket_charts(prices, basket)) as figure:
            _weights(figure.subplots(), basket.weights)
        return
    t, test = _times(prices.t, prices.dated), basket.held_out
    with canvas(path, 11, 5 if test else 3.5) as figure:
        axes = figure.subplot_mosaic("aw;bw" if test else "aw", width_ratios=[3, 1])
        axes["a"].plot(t, _spread(prices, basket.weights), color=colour(0))
        axes["a"].axhline(basket.theta, color="black", linestyle=":")
        axes["a"].set(ylabel="spread", title="fitted to every row")
        if test:
            axes["b"].plot(t, _spread(prices, test.weights), color=colour(0))
            axes["b"].axvspan(t[-test.rows], t[-1], color=colour(1), alpha=0.15)
            axes["b"].set(
                ylabel="spread",
                title=(
                    "fitted without the shaded rows: it "
                    f"{'reverts' if test.reverts else 'does not revert'} there"
                ),
            )
        _weights(axes["w"], basket.weights)


def _backtest_charts(result: "Backtest", dated: bool) -> Charts:
    timeline = Timeline(result.t, Epoch(dated=dated))
    x, turnover = timeline.place(result.t), result.strategy.turnover
    accounts = (
        ("equal weights", result.equal_weights, READING),
        ("strategy", result.strategy, ESTIMATE),
    )
    equity = [Series(name, x, one.equity, shade) for name, one, shade in accounts]
    drawdown = [
        Series(name, x, -100 * one.drawdown, shade, rough=True) for name, one, shade in accounts
    ]
    panels = [
        Panel("equity", equity),
        Panel("drawdown (%)", drawdown),
        Panel("turnover", [Series("strategy", x, turnover, ESTIMATE, rough=True)]),
    ]
    trades = [
        Mark(x[k], f"a trade, with turnover {turnover[k]:.3g}") for k in turnover.nonzero()[0]
    ]
    return Charts(timeline, panels, marks=trades)


def plot_backtest(
    path: Path, result: "Backtest", dated: bool, summary: Summary = NO_SUMMARY
) -> None:
    if is_page(path):
        write_page(path, summary, _backtest_charts(result, dated))
        return
    t = _times(result.t, dated)
    with canvas(path, 10, 6) as figure:
        equity, drawdown, turnover = figure.subplots(3, sharex=True, height_ratios=[3, 1.5, 1])
        for account, name, shade in (
            (result.equal_weights, "equal weights", "0.5"),
            (result.strategy, "strategy", colour(0)),
        ):
            equity.plot(t, account.equity, color=shade, label=name)
            drawdown.plot(t, -account.drawdown, color=shade)
        turnover.vlines(t, 0, result.strategy.turnover, color=colour(0))
        drawdown.yaxis.set_major_formatter(PercentFormatter(1))
        for axes, label in (equity, "equity"), (drawdown, "drawdown"), (turnover, "turnover"):
            axes.set(ylabel=label)
        equity.legend()
