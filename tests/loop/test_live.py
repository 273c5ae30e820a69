"""Real processes on real sockets."""

import json
import os
import pty
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from hybridest import smooth
from hybridest_nodes.tables.feed import Feed
from hybridest_sim import load_model
from support import (
    PATIENCE,
    all_gone,
    ask,
    eventually,
    free_address,
    hop,
    read_jsonl,
    refusal,
    running,
    samples,
)

SMOOTHER = 'kind = "smoother"\nmodel = "hopper"\nlag = 10'


def recorded(path, topic):
    return [message for name, message in Feed(path).messages() if name == topic]


def test_the_simulator_in_the_loop_gives_what_replay_and_the_library_give():
    states = ask("launch", "demo", "--set", "sim.speed=0", "--set", "sim.duration=20")["nodes"]
    assert (states["leg"]["status"]["received"], states["leg"]["status"]["lost"]) == (2000, 0)
    ask("replay", "demo.mcap", "--launch", "demo", "-o", "again.mcap")
    for topic in "leg/now", "leg/smoothed", "leg/event":
        assert recorded("again.mcap", topic) == recorded("demo.mcap", topic) != []
    offline = smooth(load_model("hopper").without_guards(), hop().t, hop().data, lag=50)
    live = recorded("demo.mcap", "leg/smoothed")
    assert [list(message["state"].values()) for message in live] == offline.mean.tolist()
    assert [message["seq"] for message in live] == list(range(2000))
    assert np.mean(np.array([message["mode"] for message in live]) == hop().mode) > 0.96


def test_the_demo_scores_itself_and_draws():
    result = ask("demo", "--duration", 2)
    assert result["smoothed"]["mode_accuracy"] > 0.95
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_junk_is_counted_and_a_signal_flushes_and_leaves_no_process(client, number):
    with running("launch", client.launch_file(SMOOTHER)) as launcher:
        client.await_subscribers("leg")
        client.receive("leg/status")
        for k, (t, values) in enumerate(samples(hop())[:30]):
            if k == 7:
                client.out.send_multipart([b"sensors"])
                client.out.send_multipart([b"sensors", b"\xc1"])
                client.send({"hip_pos": 1.0})
                client.send({"timestamp": t, "hip_pos": "high"})
                client.send({"timestamp": 99.0, "hip_pos": 1.0}, b"sensors_2")
            client.send({"timestamp": t, **values})
            assert client.receive("leg/now")["timestamp"] == t
        children = launcher.children(recursive=True)
        launcher.send_signal(number)
        client.receive("end/leg/status")
        assert launcher.wait(15) == 0
    assert all_gone(children) and children
    assert len(client.on("leg/smoothed")) == 30
    status = client.on("leg/status")[-1]
    assert status["rejected"] == {"frames": 1, "encoding": 1, "timestamp": 1, "value": 1}
    assert status["healthy"]


def test_a_users_own_controller_closes_the_loop():
    Path("cart.toml").write_text(
        'format = 1\nstates = ["x"]\ninputs = ["push"]\n[modes.only]\nflow = { x = "push" }\n'
        '[measurements]\nseen = { value = "x", std = 0.01 }\n[noise]\nx = 0.01\n'
    )
    Path("control.py").write_text(
        "from hybridest_nodes import Node, Settings\n"
        "class Regulator(Node):\n"
        "    class Settings(Settings):\n        target: float\n"
        "    outputs = ('command',)\n"
        "    def step(self, topic, message):\n"
        "        yield 'command', {'push': 4 * (self.settings.target - message['state']['x'])}\n"
    )
    Path("loop.toml").write_text(
        'format = 1\n[nodes.sim]\nkind = "simulator"\nmodel = "cart.toml"\nduration = '
        '2.5\ninput = "pid/command"\n'
        '[nodes.est]\nkind = "smoother"\nmodel = "cart.toml"\ninput = "sim/sensors"\n'
        '[nodes.pid]\nkind = "control.py:Regulator"\ntarget = 2.0\ninput = "est/now"\n'
        '[nodes.log]\nkind = "recorder"\nfile = "run.jsonl"\ninput = "sim/truth"\n'
    )
    ask("launch", "loop.toml")
    assert read_jsonl("run.jsonl")[-1]["state"]["x"] == pytest.approx(2, abs=0.05)


def test_nodes_started_one_by_one_find_each_other():
    settings = (
        "--set",
        "sim.duration=1",
        "--set",
        "sim.speed=0",
        "--set",
        f"leg.bind={free_address()}",
    )
    Path("split.toml").write_text((Path(__file__).parents[2] / "launch/demo.toml").read_text())
    with (
        running("node", "split.toml", "sim", *settings) as sim,
        running("node", "split.toml", "leg", *settings) as leg,
        running("node", "split.toml", "log", *settings) as log,
    ):
        assert [process.wait(PATIENCE) for process in (sim, leg, log)] == [0, 0, 0]
    assert len(recorded("demo.mcap", "leg/smoothed")) == 100


def test_play_reaches_record_and_echo_whole():
    address = free_address()
    ask("simulate", "ball", "--duration", 0.5, "-o", "log.csv")
    with running("record", "--connect", address, "--topic", "sensors", "-o", "r.mcap") as recorder:
        assert ask("play", "log.csv", "--bind", address)["played"] == 50
        assert recorder.wait(PATIENCE) == 0
    with running("echo", "--connect", address, "--count", 3, "--topic", "sens*") as echo:
        ask("play", "r.mcap", "--bind", address, "--speed", 0)
        printed = [json.loads(line) for line in echo.communicate(timeout=PATIENCE)[0].splitlines()]
    assert len(recorded("r.mcap", "sensors")) == 50
    assert printed == [
        {"topic": "sensors"} | message for message in recorded("r.mcap", "sensors")[:3]
    ]


def test_a_player_node_feeds_a_smoother():
    ask("simulate", "ball", "--duration", 3, "-o", "log.csv")
    Path("l.toml").write_text(
        'format = 1\n[nodes.past]\nkind = "player"\nlog = "log.csv"\nspeed = 0\n'
        '[nodes.ball]\nkind = "smoother"\nmodel = "ball"\ninput = "past/sensors"\n'
    )
    assert ask("launch", "l.toml")["nodes"]["ball"]["status"]["samples"] == 300


def test_a_terminal_gets_the_live_table():
    ours, theirs = pty.openpty()
    env = os.environ | {"COLUMNS": "140", "TERM": "xterm"}
    with running("launch", "demo", stderr=theirs, stdout=subprocess.DEVNULL, env=env):
        seen = bytearray()
        eventually(
            lambda: (
                seen.extend(os.read(ours, 65536)) or b"air_down" in seen or b"ground_down" in seen
            )
        )
        os.close(ours)
    os.close(theirs)
    assert b"rate/s" in seen


def test_an_address_in_use_stops_the_launch_with_its_name(client):
    message = refusal("launch", "demo", "--set", f"leg.bind={client.source}")
    assert f"node leg: cannot bind {client.source}" in message
