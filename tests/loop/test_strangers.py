"""Outside publishers, and what the recording of a node that they feed gives in replay."""

import json
import signal
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import pytest
import zmq
from mcap.reader import make_reader
from zmq import auth
from zmq.auth.thread import ThreadAuthenticator

from hybridest import InputError
from hybridest_nodes import Launch, read_log, replay
from hybridest_nodes.tables.feed import Feed
from support import PATIENCE, ask, eventually, free_address, hop, node_process, running, samples

SMOOTHER = 'kind = "smoother"\nmodel = "hopper"\nlag = 10\n'
RECORDER = '[nodes.log]\nkind = "recorder"\nfile = "run.mcap"\n'
NODES = """
import time
from hybridest_nodes import Node

class Sum(Node):
    outputs = ("out",)
    total = 0
    def step(self, topic, message):
        time.sleep(0.002)
        self.total = (31 * self.total + message.get("seq", 0) + len(topic)) % 1_000_003
        yield "out", {"total": self.total, "hip": message.get("state", {}).get("hip")}
    def checkpoint(self):
        return {"total": self.total, "padding": "x" * 700_000}
    def restore(self, state):
        self.total = state["total"]

class Nudge(Node):
    outputs = ("order",)
    def step(self, topic, message):
        if message["seq"] % 40 == 39:
            yield "order", {"parameters": {"m_hip": 3 + message["state"]["hip"] / 100}}
"""


@pytest.fixture(autouse=True)
def own_nodes(scratch_folder):
    Path("mine.py").write_text(NODES)


def answers(path):
    found = {}
    for topic, message in Feed(path).messages():
        if "/" in topic and not topic.endswith("/status"):
            found.setdefault(topic, []).append(message)
    return found


def stop(launcher):
    launcher.send_signal(signal.SIGINT)
    assert launcher.wait(PATIENCE) == 0


def test_every_shape_is_answered_and_all_else_is_counted(client):
    message = {"timestamp": 0.0, "hip_pos": 1.0}
    packed, text = msgpack.packb(message), json.dumps(message).encode()
    understood = [b"sensors " + packed], [b"sensors " + text], [b"sensors", text]
    with running("launch", client.launch_file(SMOOTHER)) as launcher:
        client.await_subscribers("leg")
        client.receive("leg/status")
        for frames in (
            *understood,
            [b"sensors", packed, b"an image"],
            [b"sensors" + text],
            [b"sensors" + packed],
            [b"sensors 1.0 2.0"],
            [b"sensors_raw " + text],
            [b"sensors\0", packed],
            [b"end/sensors"],
        ):
            client.out.send_multipart(frames)
        client.receive("end/leg/status")
        assert 'the last: "sensors\\x00" is not an input' in launcher.communicate(timeout=15)[1]
    status = client.on("leg/status")[-1]
    assert (len(client.on("leg/now")), status["received"]) == (4, 7)
    assert status["rejected"] == {"frames": 2, "encoding": 1}
    assert status["ignored"] == {"topic": 2, "frames": 1}


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ("sensor", "picky", "refused this side's CURVE key"),
        ("desk", "open", "the server key is not its key"),
        ("sensor", None, "the server key is not its key, or it uses none"),
        (None, "open", "wants a CURVE key"),
    ],
)
def test_a_refused_key_is_reported_as_that(client, ours, theirs, cause):
    pairs = {
        name: auth.load_certificate(ask("keys", name)["secret"]) for name in ("sensor", "desk")
    }
    socket, address = client.context.socket(zmq.PUB), free_address()
    guard = ThreadAuthenticator(client.context)
    guard.start()
    Path("nobody").mkdir()
    guard.configure_curve("*", "nobody" if theirs == "picky" else auth.CURVE_ALLOW_ANY)
    if theirs:
        socket.curve_publickey, socket.curve_secretkey = pairs["sensor"]
        socket.curve_server = True
    socket.bind(address)
    keys = ["--key", "desk.key_secret", "--server-key", f"{ours}.key"] if ours else []
    try:
        with running("record", "--connect", address, "-o", "r.mcap", "--json", *keys) as recorder:
            assert "Listening" in recorder.stderr.readline()
            assert cause in recorder.stderr.readline()
            recorder.terminate()
            status = json.loads(recorder.communicate(timeout=PATIENCE)[0])
    finally:
        guard.stop()
    assert (sum(status["rejected"].values()), recorder.returncode) == (1, 1)
    assert "size" not in status["rejected"]


def test_a_node_may_stay_up_for_the_next_stream(client):
    file = client.launch_file(SMOOTHER + "stay_up = true\nsilence = 0.2\n", extra=RECORDER)
    with running("launch", file) as launcher:
        client.await_subscribers("leg", "log")
        client.receive("leg/status")
        for _ in range(2):
            for t, values in samples(hop())[:30]:
                client.send({"timestamp": t, **values})
            client.send({}, b"end/sensors")
            client.receive("leg/smoothed", lambda message, t=t: message["timestamp"] == t)
        for _ in range(200):
            client.send({"timestamp": 0, "hip_pos": "high"})
            time.sleep(0.002)
        client.send({"timestamp": 0, "hip_pos": "high"})
        client.back.subscribe(b"a new subscriber gets a status")
        status = client.receive("leg/status", lambda status: status["received"] == 261)
        stop(launcher)
    assert not status["healthy"]
    states = [message["state"] for message in client.on("leg/smoothed")]
    assert states[:30] == states[30:]
    replay("run.mcap", Launch.load(file), "again.mcap")
    assert answers("again.mcap") == answers("run.mcap")


def test_replay_equals_live_through_two_publishers_overload_commands_silence_and_kills(client):
    others = (
        '[nodes.slow]\nkind = "mine.py:Sum"\n'
        'input = ["leg/now", "leg/event", "leg/status", "foot"]\n'
        f'backlog = 5\nconnect = "{(second := free_address())}"\n'
        '[nodes.pilot]\nkind = "mine.py:Nudge"\ninput = "leg/now"\n'
    )
    keys = (
        'commands = ["orders", "pilot/order"]\npredict_every = 0.02\nahead = 0.01\n'
        'time_unit = { sensors = "ms" }\nmap = { hip_pos = "sensors/z", foot_pos = "foot/z" }\n'
    )
    file = client.launch_file(SMOOTHER + keys, extra=others + RECORDER)
    changes = {"leg.input": ["sensors", "foot"], "leg.connect": [client.source, second]}
    words = [word for key, to in changes.items() for word in ("--set", f"{key}={json.dumps(to)}")]
    foot, stream = client.context.socket(zmq.PUB), iter(enumerate(samples(hop(seconds=200))))
    foot.bind(second)

    def publish(count, pause):
        for _ in range(count):
            k, (t, values) = next(stream)
            client.send({"timestamp": 1.79e12 + 1000 * t, "z": values["hip_pos"], "raw": b"\0"})
            stamp = {"sec": 1_790_000_000 + k // 100, "nanosec": k % 100 * 10**7}
            message = {"header": {"stamp": stamp}, "z": values["foot_pos"], "seq": k}
            foot.send(b"foot " + json.dumps(message).encode())
            time.sleep(pause)

    def publish_until(wanted):
        while True:
            publish(1, 0.02)
            while client.back.poll(0):
                topic, payload = client.back.recv_multipart()
                if wanted(topic, msgpack.unpackb(payload)):
                    return

    with running("launch", file, *words) as launcher:
        publish_until(lambda topic, message: topic == b"leg/now")
        publish(300, 0)
        client.send({"reset": {"std": {"hip_vel": 1.0}}}, b"orders")
        client.out.send_multipart([b"sensors", b"\xc1"])
        client.receive("leg/now", lambda message: message["predicted"] and not message["healthy"])
        publish(50, 0.001)
        for process in [node_process(launcher, name) for name in ("leg", "slow")]:
            process.kill()
        publish_until(lambda topic, message: message.get("restarts"))
        publish(100, 0.002)
        stop(launcher)

    live, done = answers("run.mcap"), replay("run.mcap", Launch.load(file, changes), "again.mcap")
    assert answers("again.mcap") == live
    assert set(live) >= {"leg/now", "leg/ahead", "leg/smoothed", "slow/out", "pilot/order"}
    assert done.status["slow"]["dropped"] > 100 and done.status["leg"]["commands"]["applied"] > 5
    with Path("run.mcap").open("rb") as recording:
        span = make_reader(recording).get_summary().statistics
    assert 4e9 < span.message_end_time - span.message_start_time < 200e9
    assert 1.79e9 <= read_log("run.mcap").origin + read_log("run.mcap").t[0] < 1.79e9 + 200

    changed = Launch.load(file, changes | {"leg.guards": False, "leg.lag": 3})
    assert "departs from the live run" in " ".join(replay("run.mcap", changed, "other.mcap").notes)
    other = answers("other.mcap")
    passed_on = [m["hip"] for m in other["slow/out"] if m["hip"] is not None]
    assert passed_on[-50:] == [m["state"]["hip"] for m in other["leg/now"]][-50:]
    whole = replay("run.mcap", Launch.load(file, changes), "all.mcap", all_inputs=True).status
    assert whole["slow"]["dropped"] == 0 and whole["leg"]["rejected"] == {}
    assert whole["leg"]["commands"]["applied"] > len(answers("all.mcap")["pilot/order"])
    assert whole["leg"]["samples"] > done.status["leg"]["samples"]


def test_a_recorder_that_joins_late_or_is_killed_still_gives_a_replay(client):
    file, stream = client.launch_file(SMOOTHER, extra=RECORDER), iter(samples(hop(seconds=200)))

    def publish(count):
        for _ in range(count):
            t, values = next(stream)
            client.send({"timestamp": t, **values})
            client.receive("leg/now")

    def grown(path):
        publish(5)
        with suppress(InputError):  # it is not there yet, or is empty
            return len(answers(path).get("leg/now", ())) > 50

    with running("launch", file) as launcher:
        client.await_subscribers("leg", "log")
        client.receive("leg/status")
        eventually(lambda: grown("run.mcap"))
        node_process(launcher, "log").kill()
        with running("record", "--connect", client.sink, "-o", "beside.jsonl") as recorder:
            eventually(lambda: grown("run.1.mcap") and grown("beside.jsonl"))
            stop(launcher)
            stop(recorder)
    with Path("run.mcap").open("rb") as recording:
        assert make_reader(recording).get_summary().statistics.message_count > 50
    for name in "run.1.mcap", "beside.jsonl":
        replay(name, Launch.load(file), "again.mcap")
        again = answers("again.mcap")["leg/now"]
        assert len(again) > 0 and again == answers(name)["leg/now"][-len(again) :]
