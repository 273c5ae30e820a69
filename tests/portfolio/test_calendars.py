"""Markets with their own time zones, weekends, halts and listings give the tidy table's answer."""

from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from hybridest import sparse_portfolio
from hybridest_nodes import Prices, read_prices, run_backtest
from hybridest_nodes.drivers.accounts import keep_account
from hybridest_nodes.tables.observed import tradable_prices
from hybridest_nodes.tables.trading_days import is_weekend, shared_dates
from support import ask, hosted, refusal

DAYS = np.busday_offset("2023-01-02", np.arange(300))
RNG = np.random.default_rng(0)
STEPS = RNG.normal(0, 0.01, (300, 1)) + RNG.normal(0, [0.005, 0.01, 0.012, 0.015], (300, 4))
CLOSES, NAMES = 50 * np.exp(STEPS.cumsum(0)), list("ABCD")
ZONES = ["America/New_York", "Europe/London", "Asia/Tokyo", "Pacific/Auckland"]


def tidy(prices, names=NAMES):
    return sparse_portfolio(prices[1:] / prices[:-1] - 1, names).objective


def moments(zone, hour):
    return [
        datetime.fromisoformat(f"{day}T{hour:02}").replace(tzinfo=ZoneInfo(zone)) for day in DAYS
    ]


def wide(values, days=DAYS, names=NAMES):
    rows = (",".join([str(day), *map(str, row)]) for day, row in zip(days, values, strict=True))
    Path("p.csv").write_text("\n".join([",".join(["Date", *names]), *rows]).replace("nan", ""))
    return "p.csv"


@pytest.mark.slow
@pytest.mark.parametrize("hour", [0, 10, 16])
@pytest.mark.parametrize("written", [str, datetime.timestamp, lambda at: at.astimezone(UTC)])
def test_exchanges_in_other_time_zones_are_matched_by_day(hour, written):
    Path("in").mkdir()
    for name, zone, closes in zip(NAMES, ZONES, CLOSES.T, strict=True):
        rows = (f"{written(at)},{p}\n" for at, p in zip(moments(zone, hour), closes, strict=True))
        Path(f"in/{name}.csv").write_text("Date,Close\n" + "".join(rows))
    result = ask("portfolio", "in")
    assert result["objective"] == pytest.approx(tidy(CLOSES)) and result["rows"] == 299
    assert "matched by date" in result["notes"][-1]


@pytest.mark.parametrize("zone, hour", [("America/New_York", 20), ("America/Los_Angeles", 16)])
def test_an_evening_that_is_tomorrow_in_utc_keeps_its_day_and_is_named(zone, hour):
    stamps = [moments(zone, hour), *[moments("Europe/London", 16)] * 3]
    for name, own, closes in zip(NAMES, stamps, CLOSES.T, strict=True):
        rows = (f"{at.timestamp()},{p}\n" for at, p in zip(own, closes, strict=True))
        Path(f"{name}.csv").write_text("Date,Close\n" + "".join(rows))
    prices = read_prices([f"{name}.csv" for name in NAMES])
    assert np.array_equal(prices.values, CLOSES)
    assert [note[0] for note in prices.notes if "a day earlier" in note] == ["A"]


@pytest.mark.parametrize("days", range(100, 107))
def test_an_asset_that_never_closes_keeps_its_dates_however_many_weekends_there_are(days):
    midnights = 19_000 * 86400.0 + 86400 * np.arange(days)
    found = shared_dates([midnights + 3600, midnights + 15 * 3600])
    assert np.array_equal(found, [midnights] * 2)


def test_classes_of_one_share_keep_their_names():
    for name in "BRK.A", "BRK.B", "RIO.L", "KO.us":
        Path(f"{name}.csv").write_text(f"Date,Close\n{DAYS[0]},1\n{DAYS[1]},2\n")
    assert read_prices(["."]).names == ["BRK.A", "BRK.B", "KO", "RIO"]


def test_weekends_that_a_feed_filled_in_are_neither_used_nor_traded():
    days = np.arange(DAYS[0], DAYS[-1] + 1)
    values = CLOSES[np.is_busday(days).cumsum() - 1]
    values[~np.is_busday(days), 3] *= RNG.uniform(0.9, 1.1, len(days) - len(DAYS))
    result = ask("portfolio", wide(values, days))
    assert result["objective"] == pytest.approx(tidy(CLOSES))
    assert "rows lack A, B, C" in result["notes"][0]
    walked = run_backtest(read_prices(["p.csv"], assets="ABC"), {"window": 103, "refit_every": 5})
    turnover = walked.strategy.turnover
    assert turnover.sum() > 1 and not turnover[is_weekend(walked.t)].any()


def test_a_stock_is_not_sold_at_a_price_that_its_halt_froze():
    blank, frozen = CLOSES.copy(), CLOSES.copy()
    blank[161:230, 0], frozen[161:230, 0] = np.nan, CLOSES[160, 0]
    one, other = (
        keep_account(
            tradable_prices(np.arange(300.0), values, False),
            {0: np.eye(4)[0], 200: np.eye(4)[1]},
            0,
            0,
        )
        for values in (blank, frozen)
    )
    assert np.flatnonzero(other.turnover).tolist() == [0, 230]
    assert other.equity == pytest.approx(one.equity)


def test_no_return_spans_a_gap_in_every_asset():
    kept, returns = np.r_[:100, 160:300], CLOSES[1:] / CLOSES[:-1] - 1
    result = ask("portfolio", wide(CLOSES[kept], DAYS[kept]))
    expected = sparse_portfolio(np.delete(returns, range(99, 160), 0)).objective
    assert result["objective"] == pytest.approx(expected) and "long gap" in result["notes"][0]


def test_a_node_matches_them_too():
    bars = sorted(
        (at.timestamp(), name, price)
        for name, zone, closes in zip(NAMES, ZONES, CLOSES.T.tolist(), strict=True)
        for at, price in zip(moments(zone, 16), closes, strict=True)
    )
    with hosted("portfolio", window=1200) as host:
        (message,) = (
            m for t, name, p in bars for _, m in host.handle("in", {"timestamp": t, name: p})
        )
    assert message["objective"] == pytest.approx(tidy(CLOSES))


def test_a_weekend_is_part_of_monday_s_return():
    days = np.arange(DAYS[0], DAYS[-1] + 1)
    values = np.full((len(days), 4), np.nan)
    drift = np.random.default_rng(1).normal(1, 0.02, len(days))
    values[:, 3] = CLOSES[np.is_busday(days).cumsum() - 1, 3] * drift
    values[np.is_busday(days)] = CLOSES
    result = ask("portfolio", wide(values, days))
    assert result["objective"] == pytest.approx(tidy(CLOSES))
    assert "rows lack A, B, C" in result["notes"][0]
    mixed, weekdays = (
        run_backtest(read_prices([wide(*file)]), {"window": window, "refit_every": every})
        for file, window, every in (((values, days), 103, 21), ((CLOSES,), 75, 15))
    )
    assert mixed.equal_weights.equity[-1] == pytest.approx(
        weekdays.equal_weights.equity[-1], rel=0.01
    )
    on_monday = run_backtest(
        read_prices([wide(values, days)]), {"window": 103, "refit_every": 21}, delay=3
    )
    assert on_monday.equal_weights.equity[-1] == pytest.approx(weekdays.equal_weights.equity[-1])
    for (_, one), (_, other) in zip(mixed.messages[:1], weekdays.messages[:1], strict=True):
        assert one["weights"] == pytest.approx(other["weights"])


@pytest.mark.parametrize(
    ("rows", "repeated", "said"),
    [
        (slice(30, 280), False, "D is halted from 2023-02-13"),
        (slice(30, 280), True, "D is halted from 2023-02-13"),
        (slice(1, None), True, "D never moves"),
        (slice(290), False, "D starts on 2024-02-12"),
        (slice(100, None), False, "D has no new price after"),
    ],
)
def test_an_asset_that_was_hardly_observed_is_left_out_by_name(rows, repeated, said):
    values = CLOSES.copy()
    values[rows, 3] = values[rows.start - 1, 3] if repeated else np.nan
    result = ask("portfolio", wide(values))
    assert result["objective"] == pytest.approx(tidy(CLOSES[:, :3], NAMES[:3]))
    assert said in result["notes"][0] and "left out" in result["notes"][0]
    walked = run_backtest(read_prices(["p.csv"]), {"window": 290})
    assert "D" not in walked.messages[0][1]["weights"] and ": D" in walked.notes[0]


def test_a_short_halt_costs_only_its_rows():
    values = CLOSES.copy()
    values[100:130, 3] = np.nan
    result, returns = ask("portfolio", wide(values)), CLOSES[1:] / CLOSES[:-1] - 1
    expected = sparse_portfolio(np.delete(returns, range(99, 130), 0)).objective
    assert result["objective"] == pytest.approx(expected) and "30 rows" in result["notes"][0]


def test_scattered_holes_in_many_assets_cost_few_rows():
    values = 50 * np.exp(RNG.normal(0, 0.01, (300, 200)).cumsum(0))
    values[1:-1][RNG.random((298, 200)) < 0.01] = np.nan
    history = Prices(list(map(str, range(200))), np.arange(300.0), values, False, []).observed()
    assert history.values.shape == (300, 200) and "scattered holes" in history.notes[0]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Date,A,B,A\n{0},1,2,1\n{1},3,4,3\n", ["A", "B"]),
        ("Date,Open,Close,Open,Close\n{0},9,1,9,2\n{1},9,3,9,4\n", ["p", "p #2"]),
        ("Date,A,Date,B\n{0},1,{1},4\n{1},3,{0},2\n", ["A", "B"]),
        ("Price,Close,Close,Close\nTicker,A,B,B\nDate,,,\n{0},1,2,2\n{1},3,4,4\n", ["A", "B"]),
        (
            "Date,Symbol,Close,Symbol,Close\n{0},A,1,A,1\n{0},B,2,B,2\n{1},A,3,A,3\n{1},B,4,B,4\n",
            ["A", "B"],
        ),
    ],
)
def test_repeated_column_names(text, names):
    Path("p.csv").write_text(text.format(*DAYS))
    prices = read_prices(["p.csv"])
    assert (prices.names, prices.values.tolist()) == (names, [[1, 2], [3, 4]])


def test_the_command_takes_its_own_output_as_holdings():
    first = ask("portfolio", wide(CLOSES), "--max-assets", 2, "-o", "held.csv")
    limits = "--holdings", "held.csv", "--max-turnover", 0.1, "--max-short", 0.2
    result = ask(
        "portfolio",
        "p.csv",
        *limits,
        "--objective",
        "sharpe",
        "--risk-free",
        -0.01,
        "--plot",
        "p.png",
    )
    change = sum(abs(result["weights"].get(n, 0) - first["weights"].get(n, 0)) for n in NAMES)
    assert change == pytest.approx(result["turnover"]) and 0 < change <= 0.1 + 1e-10
    free, dear = (
        ask("backtest", "p.csv", *limits, "--window", 100, "--borrow-cost", rate)
        for rate in (0, 0.5)
    )
    assert dear["equity"][-1] < free["equity"][-1] and free["turnover"][0] < 0.11
    Path("held.csv").write_text("a,60\nb,40\n")
    assert "add up to 100" in refusal("portfolio", "p.csv", *limits)
