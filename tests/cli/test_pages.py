"""`--plot FILE.html`, as a browser shows it."""

import json
import re
import sys
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest

from browser import CHROMIUM, chromium
from hybridest import Model, smooth
from hybridest_nodes.plots.canvas import UNHEALTHY
from hybridest_nodes.plots.layout import Run
from hybridest_nodes.plots.page.description import Charts, Mark, Panel, Series, Strip, Summary
from hybridest_nodes.plots.page.timeline import UNDATED, Epoch, Timeline
from hybridest_nodes.plots.page.writing import write_page
from hybridest_nodes.plots.run_page import run_charts
from hybridest_nodes.tables.writing import write_csv
from hybridest_sim import load_model, simulate_prices
from support import ask, cli, hop, refusal

MARKUP = "</script><!--<b id=made>&amp;</b><img src=absent.png>%{x}$x^2$ ${title}"
RED, BLUE = "#ff0000", "#0000ff"
SPIKE, ROWS = 123_457, 200_000


@pytest.fixture(scope="module")
def one_browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    with chromium(1200, 900) as browser:
        yield browser


@pytest.fixture
def browser(one_browser):
    yield one_browser
    assert one_browser.complaints == []
    assert [Path(url).suffix for url in one_browser.requests] == [".html"]
    assert one_browser.requests[0].startswith("file:")


def texts(browser, selector):
    return browser.run(f"[...document.querySelectorAll('{selector}')].map(one => one.textContent)")


def axis_range(browser, panel, axis):
    return browser.run(f"page.panels[{panel}].plot.layout.{axis}axis.range")


def on_screen(browser, panel, x, y):
    """Where plotly draws a point."""
    return browser.run(f"""
        const plot = page.panels[{panel}].plot, {{xaxis, yaxis}} = plot.layout;
        const box = plot.querySelector(".nsewdrag").getBoundingClientRect();
        const share = (value, [low, high]) => (value - low) / (high - low);
        [box.left + box.width * share({x}, xaxis.range),
         box.bottom - box.height * share({y}, yaxis.range)]""")


def drawn_line(browser, panel):
    x, y = browser.run(f"const {{x, y}} = page.panels[{panel}].plot.data.at(-1); [x, y]")
    return np.array([point for point in zip(x, y, strict=True) if point[0] is not None]).T


def shapes(browser, chart, key, value):
    every = browser.run(f"page.{chart}.plot.layout.shapes")
    return "".join(shape["path"] for shape in every if shape.get(key) == value)


def show(browser, t, series, epoch=UNDATED):
    write_page(Path("p.html"), Summary(), Charts(Timeline(t, epoch), [Panel("p", series)]))
    browser.open("p.html")


def test_a_smoothed_log_zooms_together_and_tells_its_numbers(browser):
    run = hop(seconds=8)
    write_csv("log.csv", run.columns())
    status, out, _ = cli("smooth", "log.csv", "--model", "hopper", "--plot", "p.html")
    estimate = smooth(run.model, run.t, run.data)
    browser.open("p.html")
    assert status == 0 and texts(browser, ".badge") == ["Healthy"]
    said = [line for line in out.splitlines() if not line.startswith("Wrote p.html. Add -o")]
    assert "\n".join(texts(browser, "#verdict div > *")).splitlines() == said
    titles = texts(browser, "h2")
    assert titles == [*run.model.states, *(f"{k}: innovation" for k in run.model.measurements)]

    level = np.mean(axis_range(browser, 1, "y"))
    browser.drag(on_screen(browser, 1, 2, level), on_screen(browser, 1, 2.5, level))
    browser.run("scrollTo(0, 9999)")
    browser.settle()
    ranges = browser.run("page.charts.slice(-3).map(one => one.plot.layout.xaxis.range)")
    browser.run("scrollTo(0, 0)")
    browser.settle()
    ranges += browser.run("page.charts.slice(0, 4).map(one => one.plot.layout.xaxis.range)")
    assert ranges == [ranges[0]] * 7 and ranges[0] == pytest.approx([2, 2.5], abs=0.02)

    row, sensor = 225, run.model.measurements[0]
    browser.mouse("Moved", *on_screen(browser, 0, run.t[row], run.data[sensor][row]))
    reading, band, truth = texts(browser, "#panels section:first-child .value")
    assert (float(reading), float(truth)) == (run.data[sensor][row], run.state[row, 0])
    mean, std = map(float, band.split(" ± "))
    assert std == pytest.approx(estimate.std[row, 0], 0.05)
    assert mean == pytest.approx(estimate.mean[row, 0], abs=std / 100)
    mode, true_mode, _, time = texts(browser, "#strips .value")
    assert (mode, true_mode, time) == (estimate.mode[row], run.mode[row], "2.25 s")
    surprise = float(texts(browser, "#panels .value")[-2])
    assert surprise == pytest.approx(estimate.innovations[sensor][row], 1e-3)

    jumps = [event.t for event in estimate.events if event.reset]
    browser.press("0")
    for key, jump in ("n", 0), ("n", 1), ("p", 0):
        browser.press(key)
        low, high = axis_range(browser, 0, "x")
        assert ((low + high) / 2, high - low) == pytest.approx((jumps[jump], 1))
    painted = browser.run("page.strips.plot.querySelectorAll('.shapelayer path').length")
    assert painted == browser.run("page.strips.plot.layout.shapes.filter(one => one.path).length")
    assert "with a jump: foot_vel +" in texts(browser, "#status")[0]


def test_one_sample_of_a_long_log_shows_from_afar_and_is_exact_from_near(browser):
    t = np.arange(ROWS) / 1000
    y = 5.3e6 + np.random.default_rng(0).normal(0, 1e-4, ROWS)
    y[SPIKE] = 5.3e6 + 0.001
    timeline = Timeline(t, Epoch(1_700_000_000, True))
    brief = np.isin(np.arange(ROWS), [SPIKE, SPIKE + 1]).astype(int)
    panels = [Panel(style, [Series("y", t, y, BLUE, style)]) for style in ("line", "dots")]
    strips, modes = [Strip.of("mode", t, brief, {"0": 0, "1": 1})], [("a", BLUE), ("b", RED)]
    marks = [Mark(x, "tick", True) for x in t[::20].tolist()]
    write_page(Path("p.html"), Summary(), Charts(timeline, panels, strips, modes, marks))
    browser.open("p.html")

    x, drawn = drawn_line(browser, 0)
    assert len(x) < 4000 and (x[drawn.argmax()], drawn.max()) == (t[SPIKE], y[SPIKE])
    assert drawn.min() == y.min()
    assert f"M{t[SPIKE]},{y[SPIKE]}V{y[SPIKE]}" in shapes(browser, "panels[1]", "name", "dots")
    red = "[...page.strips.plot.querySelectorAll('.shapelayer path')]"
    red += ".filter(one => one.style.fill === 'rgb(255, 0, 0)').map(one => one.getBBox().width)"
    assert 1.5 < max(browser.run(red)) < 5
    ticks = browser.run("page.panels[0].plot.layout.yaxis.ticktext")
    assert "5300000.0000" in ticks and "5300000.0010" in ticks

    browser.mouse("Moved", *on_screen(browser, 0, t[SPIKE] + 0.3, y[SPIKE]))
    assert texts(browser, "#panels .value") == ["5300000.001"] * 2
    assert texts(browser, "#strips .value")[::2] == ["b", "2023-11-14 22:15:23.457"]

    browser.run(f"page.zoom({t[SPIKE] - 0.0505}, {t[SPIKE] + 0.0505})")
    near = slice(SPIKE - 51, SPIKE + 52)
    assert np.array_equal(drawn_line(browser, 0), [t[near], y[near]])


def test_unknown_states_wild_readings_and_gaps_leave_the_scale_alone(browser):
    t = np.r_[np.arange(500), 800 + np.arange(500)] / 100
    mean, std = 5.3e6 + np.sin(t), np.full(1000, 0.01)
    readings = np.where(np.arange(1000) % 10, np.nan, mean)
    mean[:50], std[:50], readings[[100, 200, 300]] = 0, 1e30, (-9999, 1e200, np.inf)
    series = [Series("z", t, readings, RED, "dots"), Series("x", t, mean, BLUE, std=std)]
    show(browser, t, [*series, Series("silent", t, np.nan * t, RED, "dots")])
    assert axis_range(browser, 0, "y") == pytest.approx([5.3e6 - 1, 5.3e6 + 1], abs=0.3)
    arrows = shapes(browser, "panels[0]", "name", "off scale")
    assert "M1," in arrows and "M2," in arrows
    x = browser.run("page.panels[0].plot.data.at(-1).x")
    assert x[x.index(4.99) + 1 :][:2] == [None, 8]
    browser.mouse("Moved", *on_screen(browser, 0, 0.23, 5.3e6 - 1))
    reading, state, silent = texts(browser, "#panels .value")
    assert reading.endswith(" s)") and (state, silent) == ("0 ± unknown", "–")


def test_the_wheel_zooms_a_shifted_drag_pans_and_a_double_click_shows_all(browser):
    t = np.arange(1001.0)
    show(browser, t, [Series("y", t, np.sin(t), RED)])
    whole, control, shift = axis_range(browser, 0, "x"), 2, 8
    for _ in range(3):
        browser.mouse(
            "Wheel", *on_screen(browser, 0, 500, 0), deltaX=0, deltaY=-50, modifiers=control
        )
        browser.settle()
    low, high = axis_range(browser, 0, "x")
    assert high - low < 300 and (low + high) / 2 == pytest.approx(500, abs=3)
    browser.drag(on_screen(browser, 0, 550, 0), on_screen(browser, 0, 450, 0), modifiers=shift)
    assert axis_range(browser, 0, "x") == pytest.approx([low + 100, high + 100], abs=1)
    assert drawn_line(browser, 0)[0].max() > high + 99
    point = on_screen(browser, 0, 600, 0)
    for clicks in 1, 2:
        for kind in "Pressed", "Released":
            browser.mouse(kind, *point, button="left", clickCount=clicks)
    browser.settle()
    assert axis_range(browser, 0, "x") == pytest.approx(whole)


def test_the_only_jump_is_found_again_and_no_zoom_falls_between_samples(browser):
    t = np.arange(5000.0)
    panels, marks = [Panel("p", [Series("y", t, np.sin(t), RED)])], [Mark(3000.0, "hit", True)]
    write_page(Path("p.html"), Summary(), Charts(Timeline(t), panels, marks=marks))
    browser.open("p.html")
    for key in "np":
        browser.press(key)
        assert axis_range(browser, 0, "x") == pytest.approx([2950, 3050])
        browser.press("0")
    browser.run("page.zoom(10.4, 10.6)")
    assert axis_range(browser, 0, "x") == pytest.approx([9.5, 11.5])


def test_rows_that_are_not_healthy_are_listed_and_shaded(browser):
    run = hop(seconds=8)
    junk = np.random.default_rng(0).normal(0, 0.5, len(run.t)) * (abs(run.t - 4.5) < 0.5)
    write_csv("log.csv", run.columns() | {"hip_pos": run.data["hip_pos"] + junk})
    cli("smooth", "log.csv", "--model", "hopper", "--plot", "p.html")
    browser.open("p.html")
    assert "hip_pos does not fit" in "".join(texts(browser, "#verdict"))
    edges = re.findall(r"[MH]([\d.]+)", shapes(browser, "panels[0]", "fillcolor", UNHEALTHY))
    assert [*map(float, edges)] == pytest.approx([4, 5, 4], abs=0.1)


def test_one_row_is_a_page(browser):
    show(browser, np.array([1.7e9 + 0.25]), [Series("y", np.zeros(1), np.ones(1), RED)])
    browser.mouse("Moved", *on_screen(browser, 0, 0, 1))
    assert texts(browser, ".value") == ["1700000000.25 s", "1"]


@pytest.mark.parametrize("lag", [None, 20])
def test_clocks_lie_end_to_end_and_strays_are_left_out(lag):
    run = hop(seconds=8)
    t = np.r_[run.t, run.t]
    t[300] = 1e9
    data = {name: np.r_[values, values] for name, values in run.data.items()}
    estimate = smooth(run.model, t, data, lag=lag)
    charts = run_charts(Run(run.model, t, data, {}, None, {}, estimate, estimate.events))
    readings, line = charts.panels[0].series
    assert len(readings.x) == len(t) - 1 and readings.x[-1] < 16.5
    assert (np.diff(readings.x) > 0).all() and (np.diff(line.x) > 0).all()
    assert np.isin(line.x, readings.x).all()
    jumps, second = np.array([k.x for k in charts.marks if k.jump]), charts.timeline.start[1]
    stamps = np.array([event.t for event in estimate.events if event.reset])
    assert len(stamps) >= 4
    assert jumps == pytest.approx(stamps + np.repeat([0, second], len(stamps) // 2))


@pytest.mark.parametrize(
    "stamps, switches, clocks",
    [
        ([20, 70], [0, 1], [0, 1]),
        ([20, 70], [1, 2], [1, 2]),
        ([20, 40, 60, 80, 10], [0, 1, 0, 0, 1], [0, 0, 0, 0, 1]),  # one switch is a coincidence
    ],
)
def test_events_go_on_the_clocks_where_their_switches_are(stamps, switches, clocks):
    timeline = Timeline(np.tile(np.arange(100.0), 3))
    shown = timeline.start[switches] + stamps
    places = timeline.place_events(np.array(stamps, float), lambda x: x == shown)
    assert np.array_equal(places, timeline.start[clocks] + stamps)


def test_a_strip_is_blank_through_a_pause():
    strip = Strip.of(
        "mode", np.r_[0.0:20, 90:110], np.array(["a"] * 30 + ["b"] * 10), {"a": 0, "b": 1}
    )
    assert (strip.edges.tolist(), strip.modes.tolist()) == ([0, 20, 90, 100, 109], [0, -1, 0, 1])


def test_a_vast_gap_is_closed_up():
    t = np.r_[0, 1.7e9 + np.arange(1000)]
    x = Timeline(t).place(t)
    assert x[-1] < 1100 and np.allclose(np.diff(x[1:]), 1)


def test_every_state_has_a_panel():
    run, names = hop(seconds=8), [f"s{k}" for k in range(20)]
    model = Model(states=names, modes={"m": {}}, measurements={"z": {"value": "s0", "std": 1.0}})
    estimate = smooth(run.model, run.t, run.data)
    wide = np.zeros((len(run.t), 20))
    estimate = replace(estimate, states=tuple(names), mean=wide, std=wide, innovations={})
    charts = run_charts(Run(model, run.t, {}, {}, None, {}, estimate, []))
    assert [panel.title for panel in charts.panels] == names


def test_names_stay_text(browser):
    t = np.arange(10.0)
    charts = Charts(
        Timeline(t),
        [Panel(MARKUP, [Series(MARKUP, t, t, RED)])],
        [Strip(MARKUP, t[[0, -1]], np.zeros(1, int))],
        [(MARKUP, RED)],
        [Mark(3.0, MARKUP)],
    )
    write_page(Path("p.html"), Summary(MARKUP, [MARKUP, f"  {MARKUP}"], [MARKUP], [MARKUP]), charts)
    browser.open("p.html")
    browser.press("n")
    for place in ["title", "h1", "h2", ".problem", "pre", ".note", "#modes", "#status"]:
        assert texts(browser, place)[0].endswith(MARKUP), place
    assert texts(browser, "#strips .entry")[0] == MARKUP * 2
    assert texts(browser, "#panels .name") == [MARKUP]
    assert texts(browser, "#made, img") == [] and texts(browser, ".badge") == ["Not healthy"]
    policy = browser.run("document.head.querySelector('[http-equiv]').content")
    assert policy.startswith("default-src 'none'; script-src 'sha256-")


def test_names_from_files_stay_text(browser):
    toml = load_model("ball").to_toml()
    toml = toml.replace('"flight"', '"<b id=made>$x$"').replace(".flight", '."<b id=made>$x$"')
    Path("<i id=made>.toml").write_text(toml)
    ask("simulate", "<i id=made>.toml", "--duration", 1, "--plot", "p.HTML")
    browser.open(Path("p.HTML").rename("p.html"))
    assert texts(browser, "h1") == ["hybridest simulate: <i id=made>.toml"]
    assert texts(browser, "#modes") == ["<b id=made>$x$"] and texts(browser, "#made") == []


def page_of(command):
    """Returns what the command printed."""
    x, days = np.linspace(1, 2, 40), np.datetime64("2024-01-01") + np.arange(150)
    write_csv("xy.csv", {"x": x, "y": np.where(x < 1.7, 2 * x, -x) + np.sin(99 * x) / 100})
    prices = np.array([row for row, _ in zip(simulate_prices(4), days, strict=False)])
    write_csv("prices.csv", {"date": days.astype(str), **dict(zip("ABCD", prices.T, strict=True))})
    status, out, err = cli(*command.split(), "--plot", "p.html")
    assert status == 0, err
    return out


@pytest.mark.parametrize(
    "command, titles, figures",
    [
        ("fit xy.csv --y y --x x --epsilon 0.1", ["y", "y: residual"], 1),
        ("identify xy.csv --y y --x x --modes 2", ["y", "y: residual"], 1),
        ("subspace xy.csv --dim 1 --epsilon 0.1", ["distance from the subspace"], 1),
        ("minimax xy.csv --y y --formula a*x --param a=-5:5", ["y", "y: residual"], 1),
        ("backtest prices.csv --window 60", ["equity", "drawdown (%)", "turnover"], 0),
        ("portfolio prices.csv --objective reversion --holdout 0", ["fitted to every row"], 1),
        ("portfolio prices.csv", [], 1),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
def test_other_commands_have_a_page_with_their_verdict(command, titles, figures):
    out, page = page_of(command), Path("p.html").read_text()
    specs = map(json.loads, re.findall('id="spec">(.*?)</script>', page))
    assert [panel["title"] for spec in specs for panel in spec["panels"]] == titles
    assert page.count('<img id="figure"') == figures
    said = re.findall('<(?:p class="line"|pre class="table")>([^<]*)', page)
    assert unescape("\n".join(said)) == out.rstrip("\n").partition("\nWrote p.html.")[0]


def test_a_basket_has_a_calendar_and_a_figure(browser):
    page_of("portfolio prices.csv --objective reversion")
    browser.open("p.html")
    assert "2024-03" in texts(browser, "#strips .xtick")
    assert texts(browser, "#modes span") == ["fitted", "held out"]
    assert browser.run("document.images[0].naturalWidth") > 0


def test_a_missing_extra_is_reported_before_the_log_is_read(monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert '".[html]"' in refusal("smooth", "absent.csv", "--model", "hopper", "--plot", "p.html")
