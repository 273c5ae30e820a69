"""Commands `portfolio` and `backtest`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from hybridest.errors import require
from hybridest_nodes.cli import outputs
from hybridest_nodes.cli.options import (
    AsJson,
    Output,
    Plot,
    Reading,
    Seed,
    names,
    number,
    ranges,
)
from hybridest_nodes.cli.searching import Searching, verdict
from hybridest_nodes.cli.terminal import finish, grid, plain, working

if TYPE_CHECKING:
    from hybridest import Basket, Portfolio
    from hybridest.arrays import Matrix
    from hybridest_nodes import Prices
    from hybridest_nodes.kinds.strategy import Strategy
    from hybridest_nodes.plots.page.description import Summary

PriceFiles = Annotated[
    list[Path],
    Argument(metavar="PRICES...", help="Wide or long; or a file a symbol, or their folder."),
]
Assets = Annotated[str | None, Option(metavar="A,B", help="Use only these symbols.")]


@dataclass
class Choosing:
    objective: Annotated[
        Literal["variance", "cvar", "sharpe", "reversion"], Option(help="What to optimise.")
    ] = "variance"
    max_assets: Annotated[int | None, Option(metavar="K", help="The most names to hold.")] = None
    gamma: Annotated[
        float, Option(metavar="G", help="The reward for mean return; for reversion, for its speed.")
    ] = 0.0
    beta: Annotated[
        float, Option(metavar="B", help="CVaR is the mean loss over the worst 1 - B of periods.")
    ] = 0.95
    max_weight: Annotated[float, Option(metavar="W", help="The most weight in one name.")] = 1.0
    groups: Annotated[
        Path | None, Option(metavar="FILE", help="A table of symbols and their groups.")
    ] = None
    max_per_group: Annotated[
        int | None, Option(metavar="N", help="The most names from one group.")
    ] = None
    group_weight: Annotated[
        list[str] | None, Option(metavar="GROUP=LOW:HIGH", help="A group's total weight.")
    ] = None
    shrinkage: Annotated[
        str | None,
        Option(
            metavar="S|auto", help="Of the covariance, from 0 to 1. [default: only if singular]"
        ),
    ] = None
    method: Annotated[Literal["local", "global"], Option(help="global closes the gap.")] = "local"
    min_holding: Annotated[float, Option(metavar="W", help="The least size of a position.")] = 0.0
    max_short: Annotated[float, Option(metavar="W", help="A weight may go down to -W.")] = 0.0
    max_gross: Annotated[
        float | None, Option(metavar="G", help="The most that the weights' sizes add up to.")
    ] = None
    target_return: Annotated[
        float | None, Option(metavar="R", help="The least mean return a period.")
    ] = None
    risk_free: Annotated[
        float, Option(metavar="R", help="For sharpe: the riskless return a period.")
    ] = 0.0
    holdings: Annotated[
        Path | None, Option(metavar="FILE", help="A table of symbols and their present weights.")
    ] = None
    max_turnover: Annotated[
        float | None, Option(metavar="T", help="The most that the weights may change, in all.")
    ] = None
    turnover_cost: Annotated[
        float, Option(metavar="C", help="Added to the objective for each unit of turnover.")
    ] = 0.0

    def keys(self, prices: "Prices") -> dict[str, Any]:
        """As a portfolio node's settings."""
        from hybridest_nodes.tables.groups import read_groups
        from hybridest_nodes.tables.holdings import read_holdings

        keys = vars(self) | {"group_weight": ranges("--group-weight", self.group_weight)}
        keys["groups"] = read_groups(self.groups, prices.names) if self.groups else None
        keys["holdings"] = read_holdings(self.holdings, prices.names) if self.holdings else None
        keys["shrinkage"] = (
            self.shrinkage
            if self.shrinkage in (None, "auto")
            else number("--shrinkage", self.shrinkage or "")
        )
        return keys


def _basket_lines(basket: "Basket") -> list[str]:
    lines = [
        f"Per row: mu {basket.mu:.4g}, theta {basket.theta:.5g}, sigma "
        f"{basket.sigma:.4g}. Half-life {basket.half_life:.3g} rows.",
        f"Negative log-likelihood {basket.nll:.4f} a row.",
    ]
    if test := basket.held_out:
        lines.append(
            f"Refitted without the last {test.rows:,} rows: {test.train_nll:.4f} on the "
            f"rest, {test.test_nll:.4f} on those."
        )
        answer = (
            "It reverts out of sample"
            if test.reverts
            else "It does NOT revert out of sample, as far as these rows show"
        )
        lines.append(
            f"{answer}: Dickey-Fuller {test.statistic:.2f}, and the 5% level is "
            f"{test.critical:.2f}."
        )
    return lines


def portfolio(
    files: PriceFiles,
    choosing: Choosing,
    reading: Reading,
    searching: Searching,
    assets: Assets = None,
    returns: Annotated[
        bool, Option("--returns", help="The file has simple returns, not prices.")
    ] = False,
    holdout: Annotated[
        float,
        Option(metavar="SHARE", help="For reversion: the last rows, to test a second fit on."),
    ] = 0.3,
    output: Output = None,
    seed: Seed = 0,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Draw the weights, and the frontiers or the spread: .png, .svg, .pdf or .html.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Choose a sparse or mean-reverting portfolio."""
    from hybridest import Basket
    from hybridest.documents import validate
    from hybridest_nodes.kinds.strategy import Strategy
    from hybridest_nodes.tables.prices import read_prices
    from hybridest_nodes.tables.writing import write_csv

    outputs.check([*files, choosing.groups, choosing.holdings], output, plot=plot)
    prices = read_prices(files, reading.options(), names(assets))
    keys, reverting = choosing.keys(prices), choosing.objective == "reversion"
    holdings = keys.pop("holdings")
    strategy = validate(Strategy, keys | {"holdout": holdout})
    require(
        not (reverting and (returns or holdings)), "reversion takes no --returns and no --holdings"
    )
    if not returns and not reverting:
        prices.check_positive()
    history = prices.observed(returns)
    prices = replace(
        prices, names=history.names, t=history.t, values=history.values, notes=history.notes
    )
    table = history.values if returns or reverting else history.returns()
    with searching.limits() as limits:
        result = strategy.solve(table, prices.names, None, limits, seed, holdings)
    lines = [grid(("", "weight"), result.weights.items())]
    if isinstance(result, Basket):
        lines += _basket_lines(result)
    else:
        risk = "cvar" if choosing.objective == "cvar" else "variance"
        lines += [
            f"{risk} {result.risk:.6g} and mean return {result.mean_return:.4g} a period.",
            "" if result.sharpe is None else f"Sharpe ratio {result.sharpe:.4g} a period.",
            "" if result.turnover is None else f"Turnover {result.turnover:.4g}.",
            verdict(result),
        ]
    if output:
        write_csv(output, {"symbol": list(result.weights), "weight": list(result.weights.values())})
    if plot:
        summary = outputs.summary("portfolio", files, lines, prices.notes + result.notes)
        _draw(plot, strategy, prices, table, result, seed, summary)
    found = (
        plain(result)
        | {"objective": result.objective, "rows": len(table)}
        | ({} if isinstance(result, Basket) else {"gap": result.gap})
    )
    finish(as_json, found, lines, prices.notes + result.notes)


def _draw(
    path: Path,
    strategy: "Strategy",
    prices: "Prices",
    table: "Matrix",
    result: "Portfolio | Basket",
    seed: int,
    summary: "Summary",
) -> None:
    from hybridest import Basket, Constraints, efficient_frontier
    from hybridest_nodes.plots import portfolios

    if isinstance(result, Basket):
        portfolios.plot_basket(path, prices, result, summary)
        return
    risk: Literal["variance", "cvar"] = "cvar" if strategy.objective == "cvar" else "variance"
    limits = replace(strategy.constraints(), target_return=None, max_turnover=None)
    with working("Tracing the frontiers"):
        limited, free = (
            efficient_frontier(
                table,
                prices.names,
                risk,
                one,
                beta=strategy.beta,
                shrinkage=strategy.shrinkage,
                seed=seed,
            )
            for one in (limits, Constraints(max_short=limits.max_short))
        )
    portfolios.plot_frontiers(path, risk, result, limited, free, summary)


def backtest(
    files: PriceFiles,
    choosing: Choosing,
    reading: Reading,
    assets: Assets = None,
    window: Annotated[
        int, Option(metavar="ROWS", help="The history that each rebalance sees.")
    ] = 250,
    refit_every: Annotated[int, Option(metavar="ROWS", help="Between rebalances.")] = 20,
    cost: Annotated[
        float, Option(metavar="SHARE", help="Of the value traded: 0.001 is ten basis points.")
    ] = 0.001,
    borrow_cost: Annotated[
        float, Option(metavar="SHARE", help="Of the value sold short, a year.")
    ] = 0.0,
    delay: Annotated[int, Option(metavar="ROWS", help="From a signal to its trade.")] = 1,
    entry: Annotated[
        float, Option(metavar="Z", help="For reversion: the z-score to open at.")
    ] = 2.0,
    exit: Annotated[float, Option(metavar="Z", help="The z-score to close at.")] = 0.5,
    stop: Annotated[float, Option(metavar="Z", help="The z-score to give up at.")] = 4.0,
    output: Output = None,
    seed: Seed = 0,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """Walk the portfolio node forward over a price file."""
    from hybridest_nodes import read_prices, run_backtest
    from hybridest_nodes.tables.dates import as_text
    from hybridest_nodes.tables.writing import write_csv

    outputs.check([*files, choosing.groups, choosing.holdings], output, plot=plot)
    prices = read_prices(files, reading.options(), names(assets))
    settings = choosing.keys(prices) | {
        "window": window,
        "refit_every": refit_every,
        "entry": entry,
        "exit": exit,
        "stop": stop,
    }
    with working("Walking forward") as progress:
        result = run_backtest(
            prices,
            settings,
            cost=cost,
            borrow_cost=borrow_cost,
            delay=delay,
            seed=seed,
            progress=progress,
        )
    curves = {
        "equity": result.strategy.equity,
        "drawdown": result.strategy.drawdown,
        "turnover": result.strategy.turnover,
    }
    if output:
        times = [as_text(t) for t in result.t] if prices.dated else result.t
        write_csv(output, {"t": times, **curves, "equal_weights": result.equal_weights.equity})
    accounts = {
        "strategy": result.strategy.summary(),
        "equal_weights": result.equal_weights.summary(),
    }
    rows = [
        (
            name,
            f"{one['total_return']:+.1%}",
            f"{one['volatility']:.2%}",
            f"{one['max_drawdown']:.1%}",
            f"{one['turnover']:.1f}",
        )
        for name, one in accounts.items()
    ]
    lines = [
        f"{len(result.t):,} rows traded, {result.rebalances} rebalances.",
        grid(("", "return", "volatility a row", "worst drawdown", "turnover"), rows),
        "This is the past, with simple costs. It is no forecast.",
    ]
    if plot:
        from hybridest_nodes.plots.portfolios import plot_backtest

        summary = outputs.summary("backtest", files, lines, prices.notes + result.notes)
        plot_backtest(plot, result, prices.dated, summary)
    found = accounts | {
        "t": result.t,
        **curves,
        "rebalances": result.rebalances,
        "seconds": result.seconds,
    }
    finish(as_json, found, lines, prices.notes + result.notes)
