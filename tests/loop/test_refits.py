import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from hybridest_nodes import Launch, launch, replay
from hybridest_nodes.drivers.checkpoints import load_checkpoint, packed_checkpoint
from hybridest_nodes.launch_file import shipped_files
from hybridest_nodes.tables.feed import Feed
from support import PATIENCE, ask, never_starved, node_process, read_jsonl, running

STUCK = (
    'kind = "robust_fit"\ny = "y"\nx = "x"\nepsilon = 0.05\nwindow = 100\nrefit_every = '
    "20\nlocal_every = 10\n"
)


def recorded(path, prefix):
    return [
        (topic, m)
        for topic, m in Feed(path).messages()
        if topic.startswith(prefix) and not topic.endswith("status")
    ]


def run_shipped(name, speed):
    Path("l.toml").write_text(
        shipped_files()[name].read_text() + '[nodes.log]\nkind = "recorder"\nfile = "run.mcap"\n'
    )
    file = Launch.load("l.toml", {"sim.speed": speed} | never_starved(name))
    launch(file)
    replay("run.mcap", file, "again.mcap")
    for node in set(file.nodes) - {"sim", "log"}:
        assert recorded("again.mcap", node) == recorded("run.mcap", node) != []
    topics = {}
    for topic, message in recorded("run.mcap", ""):
        topics.setdefault(topic, []).append(message)
    return topics


def test_the_identifier_follows_a_change_and_keeps_its_mode_numbers():
    topics = run_shipped("identifier", 8)
    models = topics["plant/model"]
    proved = [m for m in models if m["source"] == "refit"]
    assert proved and all(m["certified"] and m["window"]["last"] < m["sample"] for m in proved)
    before, after = [m for m in models if m["window"]["end"] < 10][-1], models[-1]
    light = int(np.argmax(np.array(before["coefficients"])[:, 0]))
    np.testing.assert_allclose(
        [before["coefficients"][light], after["coefficients"][light]],
        [[0.7, 1], [0.7, 3]],
        atol=0.05,
    )
    same = [
        (now["mode_index"] == light) == (truth["mode"] == "light")
        for now, truth in zip(topics["plant/now"], topics["sim/truth"], strict=True)
        if now["valid"] and not 10 < now["timestamp"] < 14
    ]
    assert np.mean(same) > 0.95


def test_the_robust_fit_holds_its_line():
    assert run_shipped("robust_fit", 10)["calibration/model"][-1]["coefficients"][
        0
    ] == pytest.approx([2, 0], abs=0.02)


def test_the_minimax_bounds_hold_the_drifting_gain():
    models = [m for m in run_shipped("minimax", 8)["drift/model"] if not m["empty"]]
    assert models
    for model in models:
        bounds, gain = (
            model["bounds"]["gain"],
            2 + 0.01 * (model["window"]["start"] + model["window"]["end"]),
        )
        assert gain - 0.3 < bounds["low"] <= gain <= bounds["high"] < gain + 0.3


def test_the_subspace_distance_shows_the_fault():
    answers = [m for m in run_shipped("subspace", 10)["fault/now"] if m["valid"]]
    assert np.mean([m["inlier"] != (10 <= m["timestamp"] < 11) for m in answers]) > 0.995


def test_the_portfolio_nodes_publish_weights_and_signals():
    topics = run_shipped("portfolio", 5)
    assert all(m["ok"] and len(m["weights"]) <= 5 for m in topics["quiet/weights"])
    assert set(topics["pair/weights"][-1]["weights"]) == {"S0", "S1"}
    assert {m["signal"] for m in topics["pair/signal"]} == {"long", "short", "flat"}


def feed(client, first, slope, count=100):
    """A fifth of the points stay on y = x, which is enough to hold a local method there."""
    for k in range(first, first + count):
        x = 1 + k % 7
        client.send({"timestamp": k, "x": x, "y": x * (slope if k % 5 else 1) + 0.01 * np.sin(k)})
        client.receive("leg/now")


def test_the_refit_rescues_a_stuck_local_fit_even_after_its_worker_is_killed(client):
    with running("launch", client.launch_file(STUCK)) as launcher:
        client.await_subscribers("leg")
        client.receive("leg/status")
        feed(client, 0, 1)
        client.receive("leg/status", lambda status: not status["refitting"])
        worker = launcher.children()[0].children()[0]
        assert worker.nice() > psutil.Process().nice()
        worker.kill()
        for first in range(100, 2000, 100):
            feed(client, first, 3)
            status = client.receive(
                "leg/status",
                lambda status, n=first + 100: status["received"] == n and not status["refitting"],
            )
            if client.on("leg/model")[-1]["coefficients"][0][0] > 2:
                break
    rescue = next(m for m in client.on("leg/model") if m["coefficients"][0][0] > 2)
    assert (rescue["source"], rescue["certified"], status["worker_restarts"]) == ("refit", True, 1)
    assert rescue["coefficients"][0][0] == pytest.approx(3, abs=0.01)


def test_a_refit_that_is_worse_on_the_current_window_is_not_adopted():
    keys = {
        "kind": "robust_fit",
        "input": "in",
        "y": "y",
        "x": "x",
        "epsilon": 0.05,
        "window": 20,
        "min_samples": 20,
    }
    host = Launch(
        {"nodes": {"n": keys | {"refit_every": 1000, "replay_delay": 60, "local_every": 1}}}
    ).host("n", live=False)
    host.node.start()
    for k in range(100):
        list(host.handle("in", {"timestamp": k, "x": 1 + k % 3, "y": (1 + k % 3) * (1 + k / 2000)}))
    assert (host.status()["refits"], host.status()["adopted"]) == (1, 0)


@pytest.mark.parametrize("name", ["identifier", "minimax", "subspace"])
def test_replaying_a_table_is_repeatable_and_survives_a_checkpoint(name):
    file = Launch.load(name)
    ask("simulate", file.content["nodes"]["sim"]["model"], "--duration", 4, "-o", "log.csv")
    for output in "a.jsonl", "b.jsonl":
        replay("log.csv", file, output)
    assert read_jsonl("a.jsonl") == read_jsonl("b.jsonl")
    first, second = (file.host(list(file.nodes)[1], live=False) for _ in range(2))
    *messages, last = (message for _, message in Feed("log.csv").messages())
    for host in first, second:
        host.node.start()
    for message in messages:
        list(first.handle("in", message))
    Path("saved").write_bytes(packed_checkpoint(first))
    load_checkpoint(Path("saved"), second)
    assert next(first.handle("in", last)) == next(second.handle("in", last))
    assert (first.node.window.rows == second.node.window.rows).all()


def test_a_replay_follows_refits_through_a_kill(client):
    file = client.launch_file(
        STUCK + 'priority = "normal"\n', extra='[nodes.log]\nkind = "recorder"\nfile = "run.jsonl"'
    )
    with running("launch", file) as launcher:
        for restarts in range(2):
            client.await_subscribers("leg", *["log"] * (not restarts))
            client.receive("leg/status", lambda status, n=restarts: status["restarts"] == n)
            for first in range(400 * restarts, 400 * restarts + 400, 100):
                feed(client, first, 1 + first / 200)
                time.sleep(0.15)
            if not restarts:
                node_process(launcher, "leg").kill()
        client.send({}, b"end/sensors")
        assert launcher.wait(PATIENCE) == 0
    done = replay("run.jsonl", Launch.load(file), "again.jsonl")
    assert recorded("again.jsonl", "leg") == recorded("run.jsonl", "leg")
    assert done.status["leg"]["refits"] > 1 and done.status["leg"]["received"] == 800
    for all_inputs in False, True:
        often = Launch.load(file, {"leg.refit_every": 5})
        other = replay("run.jsonl", often, "other.jsonl", all_inputs=all_inputs)
        assert other.status["leg"]["refits"] >= 380 / 5
