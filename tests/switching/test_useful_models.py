"""Glitches, regions, several outputs, walls and dates, from a log to a model that runs."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest

from hybridest import Arx, Model, SearchLimits, identify, smooth
from hybridest_nodes import Launch, read_log, replay
from support import ask, cli, read_jsonl, refusal

TWO_MODES = "--y", "y", "--u", "u", "--na", 1, "--nb", 1, "--intercept", "--modes", 2
PLANES = np.array([[-0.4, 1.0, 1.5], [0.5, -1.0, -0.5]])


def write(path, **columns):
    rows = zip(*columns.values(), strict=True)
    Path(path).write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n")
    return path


def piecewise(seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(-3, 3, 800), np.zeros(800)
    for k in range(1, 800):
        x = np.array([y[k - 1], u[k - 1], 1])
        y[k] = PLANES[int(x @ [1, 0.5, -0.3] > 0)] @ x + noise * rng.normal()
    return {"t": np.arange(800), "u": u, "y": y}


def two_outputs(unit=1.0):
    rng = np.random.default_rng(0)
    x, mode = rng.uniform(1, 3, 300), rng.integers(3, size=300)
    y = np.array([[-1, -1], [1, -1], [1, 1]])[mode] * x[:, None] + rng.normal(0, 0.02, (300, 2))
    return x, y * [1, unit], mode


def same_grouping(labels, truth):
    return len(set(zip(labels, truth, strict=True))) == len(set(truth)) == len(set(labels))


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_mode_is_found_and_proved_with_no_box(seed):
    rng = np.random.default_rng(seed)
    v = np.r_[rng.uniform(-1, 1, 200), rng.uniform(-0.001, 0.001, 40)]
    noise = rng.normal(0, 0.02, 240)
    force = np.where(abs(v) < 0.001, 1000 * v, np.sign(v) + 3 * v) + noise
    for method in "global", "local":
        fit = identify(v[:, None], force, 3, intercept=True, method=method)
        assert fit.cost <= noise @ noise and fit.certified == (method == "global")


def test_modes_at_infinity_are_dismissed_in_few_nodes():
    from hybridest_sim import switching_data

    x, y, *_ = switching_data(2, 5, 500)
    assert identify(x, y, 2, limits=SearchLimits(node_limit=100_000)).certified


def test_a_box_that_cuts_off_an_epoch_still_gets_its_optimum():
    x, y = 1.7e9 + np.arange(8.0), np.array([0, 5, 0, 5, 0, 5, 0, 5]) + np.arange(8) / 100
    fit = identify(x[:, None], y, 2, intercept=True, box=10)
    assert fit.cost == pytest.approx(40 / 100**2, rel=0.01)


def test_a_mode_spent_on_glitches_is_named_and_epsilon_frees_it():
    log = piecewise()
    log["y"][[100, 300, 700]] = 999999
    path = write("a.csv", **log)
    assert "--epsilon" in cli("identify", path, *TWO_MODES, "--method", "local")[2]
    found = ask("identify", path, *TWO_MODES, "--epsilon", 0.05, "--holdout", 0.2, "--partition")
    assert found["coefficients"] == pytest.approx(PLANES, abs=0.01)
    assert found["held_out"]["glitches"] == 2 and found["held_out"]["best_mode"] < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_regions_that_separate_the_modes_are_found(seed):
    log, arx = piecewise(seed), Arx("y", ["u"], na=1, nb=1)
    x, y = arx.regressors(log)
    fit = identify(x, y, 2, intercept=True, partition=True)
    assert (fit.region(x)[1:] == (x[1:] @ [1, 0.5] > 0.3)).all()
    assert fit.lower_bound <= fit.cost < 800 * 0.011**2


def test_the_model_file_of_a_partition_runs_on_inputs_alone():
    log = piecewise(noise=1e-6)
    words = *TWO_MODES, "--partition", "--holdout", 0.1, "-o", "m.toml"
    held_out = ask("identify", write("a.csv", **log), *words)["held_out"]
    assert held_out["free_run_fit"] > 0.9 > 0.6 > held_out["single_free_run_fit"]
    inputs = write("u.csv", **log | {"y": [""] * 800})
    ask("smooth", inputs, "--model", "m.toml", "-o", "out.csv")
    errors = np.abs(read_log("out.csv")["y_past1"][101:] - log["y"][100:-1])
    assert np.median(errors) < 1e-4 and errors.mean() < 0.05 * log["y"].std()
    words = "--input", "u=3*sin(t)", "--process-noise", 0, "--sensor-noise", 0, "--duration", 60
    ask("simulate", "m.toml", *words, "--rate", 1, "-o", "free.csv")
    free = read_log("free.csv")
    x = np.c_[free["y"], free["u"], np.ones(len(free))][1:-1]
    expected = np.sum(PLANES[(x @ [1, 0.5, -0.3] > 0) * 1] * x, 1)
    assert np.quantile(np.abs(free["y"][2:] - expected), 0.9) < 1e-3


def test_outputs_share_their_modes_in_the_command_and_the_model_file():
    x, y, mode = two_outputs()
    path = write("a.csv", t=np.arange(300), x=x, a=y[:, 0], b=y[:, 1])
    words = "identify", path, "--x", "x", "--modes", 3
    found = ask(*words, "--y", "a", "--y", "b", "-o", "m.toml", "--plot", "p.png")
    assert found["certified"] and same_grouping(found["labels"], mode)
    assert ask(*words, "--y", "a,b")["coefficients"] == found["coefficients"]
    data = {"x": x, "a": y[:, 0], "b": y[:, 1]}
    assert same_grouping(smooth(Model.load("m.toml"), np.arange(300), data).mode_index, mode)
    assert "one column" in refusal("fit", path, "--x", "x", "--y", "a", "--y", "b")


def test_scales_make_the_units_of_an_output_irrelevant():
    (x, y, mode), (_, other, _) = two_outputs(), two_outputs(1e6)
    plain, scaled = identify(x[:, None], y, 3), identify(x[:, None], other, 3, scales=[1, 1e6])
    assert scaled.cost == pytest.approx(plain.cost) and same_grouping(scaled.labels, mode)
    assert "--scales" in " ".join(identify(x[:, None], other, 3, method="local").notes)


def answers(node, **columns):
    Path("l.toml").write_text(f'format = 1\n[nodes.n]\ninput = "in"\nwindow = 200\n{node}')
    replay(write("a.csv", t=np.arange(300), **columns), Launch.load("l.toml"), "out.jsonl")
    return read_jsonl("out.jsonl", "n/now")[200:]


def test_the_identifier_node_takes_several_outputs():
    x, y, mode = two_outputs(1e6)
    y[250] = 9999
    node = (
        'kind = "identifier"\ny = ["a", "b"]\nx = "x"\nmodes = 3\nscales = [1, 1e6]\nepsilon = 0.2'
    )
    now = answers(node, x=x, a=y[:, 0], b=y[:, 1])
    inliers = np.array([one["inlier"] for one in now])
    assert np.flatnonzero(~inliers).tolist() == [50]
    assert same_grouping(np.array([one["mode"] for one in now])[inliers], mode[200:][inliers])


def wall():
    rng = np.random.default_rng(0)
    on_it = np.arange(300) % 3 > 0
    x = np.where(on_it, rng.uniform(2.49, 2.51, 300), rng.uniform(-3, 2, 300))
    return on_it, {"x": x + 5e5, "y": rng.uniform(-3, 3, 300) + 5.4e6}


def test_fit_points_to_the_subspace_that_finds_a_wall():
    on_it, columns = wall()
    path = write("wall.csv", **columns)
    for epsilon in ("--epsilon", 0.02), ():
        words = "--y", "y", "--x", "x", "--intercept", "--method", "sampled", *epsilon
        assert "subspace --intercept" in cli("fit", path, *words)[2]
    words = "subspace", path, "--dim", 1, "--epsilon", 0.02, "--intercept"
    assert ask(*words)["inliers"] == on_it.tolist()
    assert "500002.4" in (shown := cli(*words)[1]) or "500002.5" in shown


def test_the_subspace_node_takes_an_intercept():
    on_it, columns = wall()
    node = 'kind = "subspace"\nx = ["x", "y"]\ndim = 1\nepsilon = 0.02\nintercept = true'
    assert [one["inlier"] for one in answers(node, **columns)] == on_it[200:].tolist()


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y"])
def test_dates_are_regressors_in_seconds(spelling):
    days = [(date(2024, 1, 1) + timedelta(k)).strftime(spelling) for k in range(40)]
    path = write("a.csv", day=days, y=3 + 0.5 * np.arange(40))
    found = ask("fit", path, "--y", "y", "--x", "day", "--intercept", "--epsilon", 0.1)
    assert found["coefficients"][0][0] == pytest.approx(0.5 / 86400)
    ranges = "--param", "a=0:1", "--param", "b=0:5"
    found = ask("minimax", path, "--formula", "a*(day - 1704067200)/86400 + b", "--y", "y", *ranges)
    assert found["best"]["a"] == pytest.approx(0.5)


def test_a_column_that_is_partly_dates_is_refused():
    path = write("a.csv", day=["2024-01-01", "soon", "2024-01-03"], y=[1, 2, 3])
    assert '"soon" is not a date' in refusal("fit", path, "--y", "y", "--x", "day")
