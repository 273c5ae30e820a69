import csv
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from hybridest_nodes import read_log
from hybridest_nodes.cli.main import app
from hybridest_nodes.plots.canvas import UNHEALTHY
from hybridest_nodes.tables.writing import write_csv
from hybridest_sim import load_model, simulate
from support import ask, cli, hop, read_jsonl, refusal


@pytest.fixture
def log():
    ask("simulate", "hopper", "--duration", 7, "-o", "log.csv", "--plot", "log.png")
    return "log.csv"


@pytest.mark.parametrize("command", [one.callback.__name__ for one in app.registered_commands])
def test_every_command_has_help(command):
    status, out, _ = cli(command, "--help")
    assert (status, out.split()[0]) == (0, "Usage:")


def test_help_imports_nothing_heavy():
    program = (
        "import sys, hybridest_nodes.cli.main; print(*{'numpy', 'numba', 'zmq', 'pydantic'} "
        "& set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b""


@pytest.mark.slow
@pytest.mark.parametrize("options", [(), ("--lag", 20, "--no-guards"), ("--method", "varpro")])
def test_smooth_writes_a_row_a_sample_with_a_verdict(log, options):
    result = ask(
        "smooth",
        log,
        "--model",
        "hopper",
        *options,
        "-o",
        "out.csv",
        "--events",
        "events.csv",
        "--plot",
        "out.svg",
    )
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header[:3] + header[-6:-4] == ["t", "mode", "p_air_down", "foot_vel", "hip_std"]
    assert header[-1] == "healthy" and {row[-1] for row in rows} == {"1"}
    assert len(rows) == 700
    assert result["agreement"] > 0.93
    assert (result["healthy"], result["unobserved"]) == (True, [])
    assert len(read_log("events.csv")) == len(result["events"]) > 3


@pytest.mark.slow
def test_a_disturbed_span_is_listed_marked_in_the_table_and_shaded():
    run = hop(seconds=8)
    junk = np.random.default_rng(0).normal(0, 0.5, len(run.t)) * (abs(run.t - 4.5) < 0.5)
    write_csv("log.csv", run.columns() | {"hip_pos": run.data["hip_pos"] + junk})
    words = "smooth", "log.csv", "--model", "hopper"
    (span,) = ask(*words, "-o", "out.csv", "--plot", "out.svg")["unhealthy_spans"]
    assert (span["start"], span["end"]) == pytest.approx((4, 5), abs=0.1)
    assert np.count_nonzero(read_log("out.csv")["healthy"] == 0) == span["samples"]
    assert UNHEALTHY in Path("out.svg").read_text()
    assert f"{span['start']:.3f}" in cli(*words)[1]


def test_the_verdict_notices_a_sensor_that_is_noisier_than_claimed():
    ask("simulate", "hopper", "--duration", 5, "--sensor-noise", 2.5, "-o", "log.csv")
    assert "larger than the model says" in cli("smooth", "log.csv", "--model", "hopper")[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log.jsonl", "log.mcap"])
def test_every_format_gives_the_same_estimate_and_the_same_replay(log, name):
    ask("simulate", "hopper", "--duration", 7, "-o", name)
    for source in log, name:
        ask("smooth", source, "--model", "hopper", "--lag", 50, "-o", f"{source}.csv")
        ask("replay", source, "--launch", "sensor", "-o", f"{source}.out.jsonl")
    assert Path(f"{log}.csv").read_text() == Path(f"{name}.csv").read_text()
    assert read_jsonl(f"{log}.out.jsonl") == read_jsonl(f"{name}.out.jsonl")
    replayed = [line["state"]["hip"] for line in read_jsonl(f"{log}.out.jsonl", "leg/smoothed")]
    assert replayed == read_log(f"{log}.csv")["hip"].tolist()


def test_epoch_times_come_back_with_every_digit():
    Path("log.csv").write_text("stamp,height\n1700000000000000001,1\n1700000000010000002,1\n")
    ask("smooth", "log.csv", "--model", "ball", "-o", "out.csv")
    assert Path("out.csv").read_text().splitlines()[2].startswith("1700000000.010000002,")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--model", "ball"), 'log.csv: unknown column "height"'),
        (("--model", "absent.toml"), "absent.toml: cannot read it"),
        (("--model", "hopper", "--lag", -1), "lag must be"),
        (("--model", "hopper", "--param", "k=1"), 'unknown parameter "k"'),
        (("--model", "hopper", "--map", "hip_pos"), "NAME=VALUE"),
        (("--model", "hopper", "--events", "./log.csv"), "also an input"),
        (("--model", "hopper", "--plot", "out.doc"), ".png"),
        (("--model", "hopper", "--plot", "absent/out.png"), "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(log, words, cause):
    before = Path(log).read_bytes()
    message = refusal("smooth", log, *words, "-o", "out.csv")
    assert cause in message
    assert len(message.splitlines()) == 1
    assert not Path("out.csv").exists()
    assert Path(log).read_bytes() == before


def test_replay_refuses_a_table_that_lacks_a_column(log):
    assert 'unknown column "height"' in refusal(
        "replay", log, "--launch", "sensor", "--set", "leg.model=ball", "-o", "out.jsonl"
    )
    assert not Path("out.jsonl").exists()


def test_names_stay_text_in_summaries_plots_and_cells():
    name = "=[bold]$\\\\frac{$\\u001b[2J"
    Path("odd.toml").write_text(
        load_model("ball")
        .to_toml()
        .replace('"flight"', f'"{name}"')
        .replace(".flight", f'."{name}"')
    )
    ask("simulate", "odd.toml", "--duration", 1, "-o", "log.csv")
    status, out, _ = cli(
        "smooth", "log.csv", "--model", "odd.toml", "-o", "out.csv", "--plot", "out.png"
    )
    assert status == 0
    assert "=[bold]$\\frac{$\\x1b[2J" in out
    assert ",'=[bold]" in Path("out.csv").read_text()


def test_inspect_says_how_the_file_was_read():
    Path("log.csv").write_text(
        "Run 3\nZeit;x\n0,0;1\n0,1;\n0,1;3\n0,2;4\n0,3;4\n1,5;5\n", encoding="utf-16"
    )
    seen = ask("inspect", "log.csv")
    expected = {
        "rows": 6,
        "columns": ["Zeit", "x"],
        "encoding": "utf-16",
        "separator": ";",
        "gaps": 1,
        "repeated_times": 1,
    }
    assert {key: seen[key] for key in expected} == expected
    assert "10 Hz" in cli("inspect", "log.csv")[1]


@pytest.mark.slow
def test_events_too_close_to_be_seen_and_every_file_written_are_named():
    said = cli("simulate", "ball", "--duration", 10, "-o", "drop.csv")[1]
    times = [event.t for event in simulate(load_model("ball"), 10).events]
    close = sum(later - earlier < 0.01 for earlier, later in pairwise(times))
    assert 0 < close < len(times) and f"{close:,} of those are within a sample" in said
    said = cli("smooth", "drop.csv", "--model", "ball", "--events", "e.csv", "--plot", "p.png")[1]
    assert "Wrote e.csv, p.png. Add -o FILE to keep the estimates." in said
