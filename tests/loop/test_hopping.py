"""The loop of docs/control.md, from that page's own files, on real processes and sockets."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import find_peaks

from hybridest_nodes import Launch
from hybridest_nodes.tables.feed import Feed
from hybridest_sim import load_model, simulate
from support import PATIENCE, ROOT, running

HEIGHTS = 1.9, 2.3
SETTLED = 16  # seconds of simulated time, out of 30


@pytest.fixture(autouse=True)
def files_of_the_page(scratch_folder):
    page = (ROOT / "docs/control.md").read_text()
    for name in "driven_hopper.toml", "apex.py", "hopping.toml":
        Path(name).write_text(
            re.search(rf"^# {name}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[1]
        )


def settled_truth(recording):
    """The heights of the hip and the foot."""
    states = [
        message["state"]
        for topic, message in Feed(recording).messages()
        if topic == "sim/truth" and message["timestamp"] >= SETTLED
    ]
    return np.array([[state["hip"], state["foot"]] for state in states]).T


def test_without_control_the_hopping_dies_down():
    run = simulate(load_model("driven_hopper.toml"), 30)
    assert "air" in run.mode[np.argmax(run.mode == "ground") :]
    assert set(run.mode[run.t >= SETTLED]) == {"ground"}
    assert run.columns()["true_hip"][run.t >= SETTLED].max() < min(HEIGHTS) - 0.4


def test_a_controller_holds_the_apex_at_a_set_height_from_estimates_alone():
    inputs = Launch.load("hopping.toml").inputs
    assert (list(inputs["leg"]), list(inputs["control"])) == (["sim/sensors"], ["leg/now"])
    with ExitStack() as stack:
        launchers = [
            stack.enter_context(
                running(
                    *("launch", "hopping.toml", "--set", "sim.speed=2"),
                    *("--set", f"control.height={height}", "--set", f"log.file=to_{height}.mcap"),
                )
            )
            for height in HEIGHTS
        ]
        for launcher in launchers:
            _, err = launcher.communicate(timeout=PATIENCE)
            assert launcher.returncode == 0, err
    for height in HEIGHTS:
        hip, foot = settled_truth(f"to_{height}.mcap")
        apexes, _ = find_peaks(hip, prominence=0.3)
        assert len(apexes) >= 3
        assert foot[apexes].min() > 0.1
        # The median, since a stall of the machine can spoil a hop.
        assert np.median(np.abs(hip[apexes] - height)) < 0.1, hip[apexes]
