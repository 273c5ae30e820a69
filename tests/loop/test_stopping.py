"""Nodes that are killed, stuck, or told to stop with work in hand."""

import json
import signal
from pathlib import Path

import pytest

from hybridest import Smoother
from hybridest_nodes import Launch, replay
from hybridest_sim import load_model, simulate
from support import PATIENCE, eventually, node_process, read_jsonl, running, samples

RECORDER = '[nodes.log]\nkind = "recorder"\nfile = "run.jsonl"\n'
NODES = """
import time
from hybridest_nodes import Node

class Slow(Node):
    outputs = ("out",)
    def step(self, topic, message):
        time.sleep(message.get("sleep", 0))
        if message.get("compile"):
            import numba
            from numba.extending import overload

            def one(): ...

            @overload(one)
            def slow_to_compile():
                time.sleep(message["compile"])
                return lambda: 1

            numba.njit(lambda: one())()
        yield "out", {}
"""


@pytest.fixture
def slow():
    Path("mine.py").write_text(NODES)
    return 'kind = "mine.py:Slow"\n'


def test_a_kill_loses_no_state_command_or_count_on_a_fast_stream(client):
    stream = list(enumerate(samples(simulate(load_model("hopper"), 3, rate=2000))))
    keys = 'kind = "smoother"\nmodel = "hopper"\nlag = 10\ncommands = "orders"\n'
    unbroken = Smoother(load_model("hopper"), 10)

    def publish(part):
        for k, (t, values) in part:
            client.send({"timestamp": t, "seq": k, **values})
            step = unbroken.update(t, values)
        last = client.receive("leg/now", lambda message: message["timestamp"] == t)
        assert last["state"] == step.now.state

    with running("launch", client.launch_file(keys + 'overload = "lossless"')) as launcher:
        client.await_subscribers("leg")
        client.receive("leg/status")
        publish(stream[:2000])
        client.send({"parameters": {"g": 2.001}}, b"orders")
        unbroken.set_parameters(g=2.001)
        client.out.send_multipart([b"sensors", b"junk that took a number"])
        publish(stream[2001:2100])
        node_process(launcher, "leg").kill()
        client.await_subscribers("leg")
        client.receive("leg/status", lambda status: status["restarts"])
        publish(stream[5900:])
        client.send({}, b"end/sensors")
        client.receive("end/leg/status")
    answers, status = client.on("leg/now"), client.on("leg/status")[-1]
    for topic in "leg/now", "leg/smoothed", "leg/status":
        numbers = [message["seq"] for message in client.on(topic)]
        assert numbers == sorted(set(numbers))
    assert answers[-1]["seq"] == len(answers) - 1 == 2198
    assert (status["received"], status["lost"], status["gaps"]) == (2201, 3800, 0)
    assert status["rejected"] == {"encoding": 1}
    assert answers[2099]["std"]["hip_vel"] < 1


def test_a_killed_source_goes_on_where_it_was():
    Path("l.toml").write_text(
        'format = 1\n[nodes.sim]\nkind = "simulator"\nmodel = "ball"\nduration = 1.6\n' + RECORDER
    )
    with running("launch", "l.toml") as launcher:
        eventually(lambda: Path("run.jsonl").exists() and Path("run.jsonl").stat().st_size)
        node_process(launcher, "sim").kill()
        assert "restarting" in launcher.communicate(timeout=PATIENCE)[1]
    heard = read_jsonl("run.jsonl", "sim/sensors")
    numbers = [message["seq"] for message in heard]
    assert numbers == sorted(set(numbers)) and numbers[-1] == 159
    assert [message["timestamp"] for message in heard] == [k / 100 for k in numbers]


def test_seq_goes_on_in_the_next_launch(client):
    keys = 'kind = "smoother"\nmodel = "ball"\nlag = 5\ncheckpoint = "leg.state"\n'
    for launch, end in enumerate([signal.SIGKILL, signal.SIGINT, signal.SIGINT]):
        with running("node", client.launch_file(keys), "leg") as node:
            client.await_subscribers("leg")
            client.receive("leg/status", lambda status, n=20 * launch: status["received"] == n)
            for t, values in samples(simulate(load_model("ball"), 1))[20 * launch :][:20]:
                client.send({"timestamp": t, **values})
                client.receive("leg/now")
            client.receive("leg/status", lambda status, n=20 * launch: status["received"] > n + 19)
            node.send_signal(end)
            node.wait(PATIENCE)
        if end == signal.SIGINT:  # or its last status would pass for the next launch's first
            client.receive("end/leg/status")
    assert [message["seq"] for message in client.on("leg/now")] == list(range(60))
    numbers = [message["seq"] for message in client.on("leg/smoothed")]
    assert numbers == sorted(set(numbers))
    assert sorted(path.name for path in Path().iterdir()) == ["launch.toml", "leg.state"]


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_drains_a_lossless_node_and_a_second_abandons_the_rest(client, slow, presses):
    file = client.launch_file(slow + 'overload = "lossless"\nbacklog = 50', extra=RECORDER)
    count = 400 if presses == 1 else 20_000
    with running("launch", file, "--json") as launcher:
        client.await_subscribers("leg", "log")
        client.receive("leg/status")
        for k in range(count):
            client.send({"timestamp": k, "sleep": 0.01})
        client.receive("leg/status", lambda status: status["received"] + status["backlog"] == count)
        launcher.send_signal(signal.SIGINT)
        eventually(lambda: "left to answer" in launcher.stderr.readline())
        if presses == 2:
            launcher.send_signal(signal.SIGINT)
        out, err = launcher.communicate(timeout=PATIENCE)
    answered = len(read_jsonl("run.jsonl", "leg/out"))
    assert json.loads(out)["nodes"]["leg"]["status"]["abandoned"] == count - answered
    assert (answered == count, launcher.returncode) == ((True, 0), (False, 130))[presses - 1]
    assert (f"abandoned {count - answered:,} messages" in err) == (presses == 2)


def test_a_stuck_node_is_restarted_unless_it_is_compiling(client, slow):
    file = client.launch_file(slow + 'stall = 1\noverload = "lossless"', extra=RECORDER)
    with running("launch", file) as launcher:
        client.await_subscribers("leg", "log")
        client.receive("leg/status")
        client.send({"timestamp": 0, "compile": 2.5})
        client.receive("leg/out")
        client.send({"timestamp": 1, "sleep": 1e6})
        client.await_subscribers("leg")
        status = client.receive("leg/status", lambda status: status["restarts"])
        client.send({"timestamp": 2})
        assert client.receive("leg/out")["seq"] == 1
        launcher.terminate()
        assert "since it was stuck for 1 s" in launcher.communicate(timeout=PATIENCE)[1]
    assert (status["restarts"], status["received"]) == (1, 2)
    assert status["rejected"] == {"interrupted": 1}
    assert replay("run.jsonl", Launch.load(file), "again.jsonl").published == {"leg/out": 2}
