import resource
import signal
import time
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq
from zmq import auth

from hybridest import Smoother
from hybridest_nodes import read_log
from hybridest_sim import load_model
from support import PATIENCE, all_gone, ask, cli, eventually, free_address, hop, running, samples

SMOOTHER = 'kind = "smoother"\nmodel = "hopper"\nlag = 10\n'
NODES = """
import os, time
from hybridest_nodes import Node

class Slow(Node):
    outputs = ("out",)
    def step(self, topic, message):
        time.sleep(message.get("sleep", 0))
        yield "out", {"k": message["k"], "padding": "x" * message.get("pad", 0)}

class Doomed(Node):
    def start(self):
        os._exit(3)
"""


@pytest.fixture
def slow():
    Path("mine.py").write_text(NODES)
    return 'kind = "mine.py:Slow"\n'


def checkpointed():
    path = Path("leg.state")
    return msgpack.unpackb(path.read_bytes())["state"]["received"] if path.exists() else 0


def test_a_killed_node_is_restarted_and_resumes_from_its_checkpoint(client):
    stream, unbroken = samples(hop())[:140], Smoother(load_model("hopper"), 10)
    with running("launch", client.launch_file(SMOOTHER + 'checkpoint = "leg.state"')) as launcher:
        for restarts, part in enumerate([stream[:100], stream[100:]]):
            client.await_subscribers("leg")
            client.receive("leg/status", lambda status, n=restarts: status["restarts"] == n)
            for t, values in part:
                client.send({"timestamp": t, **values})
                assert client.receive("leg/now")["state"] == unbroken.update(t, values).now.state
            if not restarts:
                eventually(lambda: checkpointed() == 100)
                launcher.children()[0].kill()
    assert [message["seq"] for message in client.on("leg/now")] == list(range(140))


def test_a_node_that_keeps_dying_stops_the_launch(client, slow):
    status, _, err = cli("launch", client.launch_file('kind = "mine.py:Doomed"'))
    assert status == 1
    assert "node leg died 5 times in a row; the last time it exited with status 3" in err


def test_nodes_do_not_outlive_a_killed_launcher(client, slow):
    with running("launch", client.launch_file(slow)) as launcher:
        client.receive("leg/status")
        children = launcher.children(recursive=True)
        launcher.kill()
        assert children
        eventually(lambda: all_gone(children), 10)


def test_a_killed_recorder_loses_at_most_a_second(client):
    with running("record", "--connect", client.source, "-o", "r.mcap") as recorder:
        client.await_subscribers("record")
        for k in range(250):
            client.send({"timestamp": k / 100, "x": k})
            time.sleep(0.01)
        recorder.kill()
    table = read_log("r.mcap")
    assert table["x"].tolist() == list(range(len(table)))
    assert len(table) >= 150
    assert "cut short" in table.notes[0]


def test_a_full_disk_is_reported_and_leaves_no_half_written_table(client):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    ask("simulate", "ball", "--duration", 1)
    with running(
        "simulate", "ball", "--duration", 5, "-o", "log.csv", preexec_fn=small_disk
    ) as simulation:
        assert "log.csv: cannot write it" in simulation.communicate(timeout=PATIENCE)[1]
    assert list(Path().iterdir()) == []
    with running(
        "record", "--connect", client.source, "-o", "r.jsonl", preexec_fn=small_disk
    ) as recorder:
        client.await_subscribers("record")
        for k in range(2000):
            client.send({"timestamp": k})
        assert "cannot write" in recorder.communicate(timeout=PATIENCE)[1]
        assert recorder.returncode == 1
    assert len(read_log("r.jsonl")) > 100


def test_a_recording_never_replaces_a_file():
    Path("demo.mcap").write_text("precious")
    ask("launch", "demo", "--set", "sim.duration=0.1")
    assert Path("demo.mcap").read_text() == "precious"
    assert len(read_log("demo.1.mcap")) >= 10


def test_a_publisher_may_start_late_vanish_and_return(client, slow):
    client.out.close()
    with running("launch", client.launch_file(slow + "silence = 0.3")):
        for k in range(2):
            client.receive("leg/status", lambda status: status["silent"])
            client.bind()
            client.await_subscribers("leg")
            client.send({"timestamp": k, "k": k})
            assert client.receive("leg/out")["k"] == k
            client.out.close()


def test_an_oversized_message_does_not_leave_the_node_deaf(client, slow):
    with running("launch", client.launch_file(slow)):
        client.await_subscribers("leg")
        client.receive("leg/status")
        for megabytes in 2, 20:
            client.out.send_multipart([b"sensors", bytes(megabytes * 2**20)])
        client.await_subscribers("leg")
        client.send({"timestamp": 0, "k": 7})
        assert client.receive("leg/out")["k"] == 7
        assert client.receive("leg/status")["rejected"] == {"size": 2}


@pytest.mark.parametrize("policy", ["newest", "lossless"])
def test_overload_follows_the_policy_and_is_counted_exactly(client, slow, policy):
    with running("launch", client.launch_file(slow + f'overload = "{policy}"\nbacklog = 20')):
        client.await_subscribers("leg")
        client.receive("leg/status")
        for k in range(1000):
            client.send({"timestamp": k, "k": k, "seq": k, "sleep": 0.001})
        client.send({}, b"end/sensors")
        client.receive("end/leg/status")
    answered, status = (
        [message["k"] for message in client.on("leg/out")],
        client.on("leg/status")[-1],
    )
    assert answered == sorted(answered)
    assert answered[-15:] == list(range(985, 1000))
    assert (status["received"], status["dropped"], status["lost"]) == (
        len(answered),
        1000 - len(answered),
        0,
    )
    assert (len(answered) == 1000) == (policy == "lossless")


def test_a_subscriber_that_never_reads_does_not_stall_the_node(client, slow):
    stuck = client.context.socket(zmq.SUB)
    stuck.rcvhwm, stuck.rcvbuf = 1, 1024
    stuck.connect(client.sink)
    stuck.subscribe(b"")
    with running("launch", client.launch_file(slow + 'overload = "lossless"')):
        client.await_subscribers("leg")
        client.receive("leg/status")
        for first in range(0, 80_000, 10_000):
            for k in range(first, first + 10_000):
                client.send({"timestamp": k, "k": k, "pad": 200})
            client.receive("leg/out", lambda message, k=k: message["k"] == k)
        stuck.close()
    assert len(client.on("leg/out")) == 80_000


def test_a_wrong_key_gets_nothing_in_or_out(client, slow):
    pairs = {
        name: auth.load_certificate(ask("keys", name)["secret"])
        for name in ("robot", "sensor", "friend", "stranger")
    }
    assert Path("robot.key_secret").stat().st_mode & 0o077 == 0

    def publisher(name):
        socket, address = client.context.socket(zmq.XPUB), free_address()
        socket.curve_publickey, socket.curve_secretkey = pairs[name]
        socket.curve_server = True
        socket.bind(address)
        return socket, address

    def subscriber(name):
        socket = client.context.socket(zmq.SUB)
        socket.curve_publickey, socket.curve_secretkey = pairs[name]
        socket.curve_serverkey = pairs["robot"][0]
        socket.connect(client.sink)
        socket.subscribe(b"")
        return socket

    (sensor, genuine), (impostor, forged) = publisher("sensor"), publisher("stranger")
    keyless, stranger, plain_sensor = client.back, subscriber("stranger"), client.out
    client.back, client.out = subscriber("friend"), sensor
    file = client.launch_file(
        slow + 'server_key = "sensor.key"',
        extra='[keys]\nsecret = "robot.key_secret"\nallow = "friend.key"',
    )
    with running(
        "launch", file, "--set", f'leg.connect=["{genuine}", "{forged}", "{client.source}"]'
    ):
        client.await_subscribers("leg")
        client.receive("leg/status")
        for k in range(3):
            for socket in impostor, plain_sensor:
                socket.send_multipart([b"sensors", msgpack.packb({"timestamp": k, "k": -1})])
            client.send({"timestamp": k, "k": k})
            client.receive("leg/status")
        client.receive("leg/status", lambda status: status["received"] >= 3)
    assert [message["k"] for message in client.on("leg/out")] == [0, 1, 2]
    assert [socket.poll(0) for socket in (keyless, stranger, impostor, plain_sensor)] == [0] * 4


def test_keys_secure_the_links_inside_a_launch():
    earlier = set(psutil.Process().children())  # a dask cluster leaves its resource tracker
    ask("keys", "robot")
    demo = (Path(__file__).parents[2] / "launch/demo.toml").read_text()
    Path("l.toml").write_text(demo + '[keys]\nsecret = "robot.key_secret"\n')
    assert (
        ask("launch", "l.toml", "--set", "sim.duration=0.2")["nodes"]["leg"]["status"]["received"]
        == 20
    )
    assert set(psutil.Process().children()) <= earlier
