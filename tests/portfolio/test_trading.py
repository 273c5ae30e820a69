import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hybridest import InputError
from hybridest_nodes import Launch, Prices, read_prices, run_backtest
from hybridest_nodes.drivers.accounts import keep_account
from hybridest_nodes.kinds.portfolio import next_position
from hybridest_nodes.tables.writing import write_csv
from hybridest_sim import simulate_prices
from support import ask, cli, measured_data, refusal

VALUES = np.array(list(itertools.islice(simulate_prices(6), 300)))
PRICES = Prices(list("ABCDEF"), np.arange(300.0), VALUES, False, [])
WIDE = "Date,A,B\n2024-01-02,10,20\n2024-01-03,11,21\n2024-01-04,12,22\n"


def published(messages, **settings):
    keys = {
        "kind": "portfolio",
        "input": "in",
        "window": 30,
        "refit_every": 10,
        "max_assets": 3,
    } | settings
    host = Launch({"nodes": {"p": keys}}).host("p", live=False)
    host.node.start()
    return [output for message in messages for _, output in host.handle("in", message)], host


def bars(values):
    return [
        {"timestamp": t, **{n: p for n, p in zip(PRICES.names, row, strict=True) if p == p}}
        for t, row in enumerate(values.tolist())
    ]


@pytest.mark.parametrize(
    "files",
    [
        {
            "p.csv": "date,ticker,close,adj_close\n"
            + "".join(
                f"2024-01-0{d},{s},99,{p + d - 2}\n"
                for s, p in (("A", 10), ("B", 20))
                for d in (4, 3, 2)
            )
        },
        {
            "p.csv": "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n"
            + WIDE.partition("\n")[2].replace("\n", ",1,1\n")
        },
        {
            f"{s}.csv": "Date,Open,Close/Last\n"
            + "".join(f"2024-01-0{d},$1,${p + d - 2}\n" for d in (4, 3, 2))
            for s, p in (("A", 10), ("B", 20))
        },
    ],
    ids=["long", "several header rows", "a file a symbol"],
)
def test_every_layout_gives_the_wide_files_prices(files):
    Path("wide.csv").write_text(WIDE)
    Path("in").mkdir()
    for name, text in files.items():
        Path("in", name).write_text(text)
    wide, other = read_prices(["wide.csv"]), read_prices(["in"])
    assert (other.names, other.t.tolist(), other.values.tolist()) == (
        wide.names,
        wide.t.tolist(),
        wide.values.tolist(),
    )


def test_ragged_histories_are_cut_to_what_they_share_and_it_is_said():
    Path("p.csv").write_text(WIDE.replace(",20", ",") + "2024-01-05,null,23\n2024-01-08,13,24\n")
    prices = read_prices(["p.csv"]).complete()
    assert prices.values[:, 0].tolist() == [11, 12, 12, 13]
    assert "B starts on 2024-01-03" in prices.notes[0] and "1 missing" in prices.notes[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (WIDE + "2024-01-04,13,22\n", "A has two different prices on 2024-01-04"),
        (WIDE.replace("11", "0"), "A is 0 on 2024-01-03"),
        (WIDE.replace("11", "1l"), 'line 3, column "A"'),
    ],
)
def test_prices_that_cannot_be_right_are_refused(text, cause):
    Path("p.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_prices(["p.csv"]).returns()


@pytest.mark.parametrize(
    ("name", "symbols"),
    [
        ("yfinance_multiheader", 5),
        ("yahoo_null", 1),
        ("nasdaq_dollar", 1),
        ("binance_noheader_ms", 1),
        ("ragged_histories", 20),
    ],
)
def test_real_price_exports_give_sane_returns(name, symbols):
    prices = read_prices(measured_data(f"as_exported/{name}.csv")).complete()
    assert len(prices.names) == symbols
    assert 0 < np.abs(prices.returns()).max() < 0.7


def test_ticks_out_of_step_give_what_bars_give():
    ticks = [
        {"timestamp": t - 0.9 + k / 10, "symbol": name, "price": bar[name]}
        for t, bar in enumerate(bars(VALUES[:61]))
        for k, name in enumerate(PRICES.names)
    ]
    ticks.insert(100, ticks[0])
    from_ticks, host = published(ticks, bar=1.0)
    assert (
        [m["weights"] for m in from_ticks]
        == [m["weights"] for m in published(bars(VALUES[:60]))[0]]
        != []
    )
    assert host.status()["late"] == 1


def test_late_stale_and_delisted_symbols_are_left_out_and_reported():
    values = VALUES[:100].copy()
    values[:15, 0] = values[43:52, 1] = values[62:, 2] = np.nan
    messages = {
        m["window"]["last"]: m
        for m in published(bars(values), max_assets=6, max_weight=0.26, delisted_after=12)[0]
    }
    assert [
        messages[29]["excluded"]["late"],
        messages[49]["excluded"]["stale"],
        messages[79]["excluded"]["delisted"],
    ] == [["A"], ["B"], ["C"]]
    assert "A" not in messages[29]["weights"] and "B" not in messages[49]["weights"]
    assert messages[29]["turnover"] == pytest.approx(1)


def test_a_failed_rebalance_keeps_the_weights_and_says_so():
    values = VALUES[:50].copy()
    values[33:, 1:] = np.nan
    good, failed, *_ = published(bars(values), max_weight=0.4)[0]
    assert (failed["ok"], failed["weights"], failed["turnover"]) == (False, good["weights"], 0)
    assert "max-weight" in failed["error"]


def test_signals_open_close_and_stay_out_after_a_stop():
    state, positions = (0, True), []
    for z in 1, 2.1, 1, 0.4, -2.5, -4.1, -3, -1.9, -2.2, 2.2:
        state = next_position(*state, z, 2, 0.5, 4)
        positions.append(state[0])
    assert positions == [0, -1, -1, 0, 1, 0, 0, 0, 1, -1]


ACCOUNT = {"min_holding": 0.1, "max_short": 0.3, "max_gross": 1.4, "max_assets": 4}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"objective": objective} for objective in ("variance", "cvar", "reversion")),
        {"objective": "sharpe", "turnover_cost": 1e-4, "risk_free": -0.01} | ACCOUNT,
        {"objective": "cvar", "method": "global", "target_return": -1e-4} | ACCOUNT,
        {"max_turnover": 0.2, "holdings": {"A": 0.5, "F": 0.5}} | ACCOUNT,
    ],
)
def test_changing_the_future_never_changes_a_past_signal(options):
    settings = {"max_assets": 2, "window": 100, "refit_every": 25} | options
    values = VALUES.copy()
    values[::7, 2:] = values[120:135, 5] = np.nan
    changed = np.r_[values[:200], VALUES[:199:-1, ::-1]]
    changed[200:260, 0] = np.nan
    one, other = (
        run_backtest(replace(PRICES, values=own), settings, borrow_cost=0.05)
        for own in (values, changed)
    )
    past = [[m for _, m in run.messages if m["timestamp"] < 200] for run in (one, other)]
    assert past[0] == past[1] != [] and one.messages != other.messages
    for account in "strategy", "equal_weights":
        curves = [getattr(run, account).equity[run.t < 200].tolist() for run in (one, other)]
        assert curves[0] == curves[1] != []


def test_the_node_starts_from_the_weights_that_it_last_published():
    values = VALUES[:120].copy()
    values[75:, 5] = np.nan
    held = {"A": 0.5, "F": 0.5}
    messages = published(bars(values), max_turnover=0.1, holdings=held)[0]
    for message in messages:
        forced = held.get("F", 0) * ("F" not in message["weights"] and message["timestamp"] > 75)
        change = sum(abs(message["weights"].get(n, 0) - held.get(n, 0)) for n in PRICES.names)
        assert message["ok"] and message["turnover"] == pytest.approx(change)
        assert change <= 0.1 + 2 * forced + 1e-10
        held = message["weights"]
    assert "F" not in held and messages[0]["turnover"] == pytest.approx(0.1)


def test_the_account_follows_a_worked_example():
    prices = np.array([[10, 10], [20, 10], [20, 10], [10, 5.0]])
    orders = {0: np.array([0.5, 0.5]), 2: np.array([0, -1.0])}
    account = keep_account(prices, orders, 0.01, 0)
    after = 1.485 * (1 - 0.01 * 2)
    np.testing.assert_allclose(
        [account.equity, account.turnover], [[0.99, 1.485, after, 1.5 * after], [1, 0, 2, 0]]
    )
    assert account.summary()["max_drawdown"] == pytest.approx(0.02)
    borrowed = keep_account(prices, orders, 0.01, 0, borrowing=np.full(4, 0.1))
    np.testing.assert_allclose(borrowed.equity, [0.99, 1.485, after, 1.4 * after])


def test_a_closed_asset_keeps_its_value_and_pays_for_nothing_until_it_opens():
    prices = np.array([[10, 10], [10, np.nan], [20, np.nan], [20, 5.0], [40, 5]])
    account = keep_account(prices, {0: np.array([0.2, 0.6]), 1: np.array([1.0, 0])}, 0, 0)
    assert account.equity.tolist() == pytest.approx([1, 1, 1.4, 1.1, 2.2])
    assert account.turnover.tolist() == pytest.approx([0.8, 0.2, 0, 0.6 / 1.1, 0])
    legs = keep_account(prices, {1: np.array([0.5, -0.5])}, 0, 0, hedged=True)
    assert legs.turnover.tolist() == [0, 0, 0, 1, 0]


@pytest.mark.slow
def test_the_commands_choose_draw_and_walk_forward():
    write_csv("p.csv", dict(zip(PRICES.names, VALUES.T, strict=True)))
    Path("groups.csv").write_text(
        "".join(f"{name},{'odd' if k % 2 else 'even'}\n" for k, name in enumerate(PRICES.names))
    )
    result = ask(
        "portfolio",
        "p.csv",
        "--groups",
        "groups.csv",
        "--max-per-group",
        1,
        "--group-weight",
        "odd=0.7:1",
        "--plot",
        "p.png",
    )
    assert sorted(result["weights"].values()) == pytest.approx([0.3, 0.7])
    assert (
        "reverts out of sample"
        in cli(
            "portfolio", "p.csv", "--objective", "reversion", "--max-assets", 2, "--plot", "r.png"
        )[1]
    )
    walked = ask(
        "backtest",
        "p.csv",
        "--objective",
        "reversion",
        "--max-assets",
        2,
        "--window",
        100,
        "--cost",
        0,
        "-o",
        "e.csv",
        "--plot",
        "b.png",
    )
    assert walked["strategy"]["total_return"] > 0
    assert "shorter --window" in refusal("backtest", "p.csv", "--window", 400)
