"""Ten minutes at 2 kHz from two outside publishers, through kills, junk and stray stamps."""

import json
import multiprocessing
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import msgpack
import numpy as np
import psutil
import zmq

from hybridest.arrays import Vector
from hybridest_nodes import Launch, replay
from hybridest_nodes.message import Message
from hybridest_nodes.tables.feed import Feed
from hybridest_sim import load_model, simulate
from measure import COMMAND, megabytes, table
from wire import free_address

RATE, EPOCH = 2000, 1_790_000_000
SECONDS = int(sys.argv[1]) if sys.argv[1:] else 600
# Over a minute apart, or the launcher would give up on a node that keeps dying.
KILLS, JUNK_EVERY, STRAY_EVERY = max(SECONDS // 75 - 1, 1), 997, 4999
STRAY_AT = {"hip": 1500, "foot": 4000}
LAUNCH = """format = 1
[nodes.leg]
kind = "smoother"
model = "hopper"
guards = false
input = ["hip", "foot"]
map = {{ hip_pos = "hip/z", foot_pos = "foot/z", timestamp = "foot/header/stamp" }}
time_unit = {{ hip = "us" }}
connect = {sources}
bind = "{sink}"
[nodes.log]
kind = "recorder"
file = "run.mcap"
"""


def frames(topic: str, seq: int, micros: int, z: object) -> list[bytes]:
    """The hip sends msgpack in two frames; the foot sends JSON in one, stamped as ROS does."""
    if topic == "hip":
        return [b"hip", msgpack.packb({"timestamp": micros, "z": z, "seq": seq})]
    stamp = {"sec": micros // 10**6, "nanosec": micros % 10**6 * 1000}
    return [b"foot " + json.dumps({"header": {"stamp": stamp}, "z": z, "seq": seq}).encode()]


def publish(topic: str, address: str, t: Vector, z: Vector, start: float) -> None:
    with zmq.Context() as context, context.socket(zmq.PUB) as socket:
        socket.sndhwm = 0
        socket.bind(address)
        for seq, (when, value) in enumerate(zip(t.tolist(), z.tolist(), strict=True)):
            time.sleep(max(start + when - time.monotonic(), 0))
            micros = round(1e6 * (EPOCH + when))
            micros *= 1000 if seq % STRAY_EVERY == STRAY_AT[topic] else 1
            message = frames(topic, seq, micros, value)
            if seq % JUNK_EVERY == JUNK_EVERY - 1:
                junk = [topic.encode(), b"\xc1"], [topic.encode()], frames(topic, seq, micros, "?")
                message = junk[seq // JUNK_EVERY % len(junk)]
            socket.send_multipart(message)


def run_live(file: Path) -> tuple[Message, dict[int, int], list[float], list[float]]:
    """The last status; a hash of each `now` that a subscriber heard; its delay; and the memory."""
    run = simulate(load_model("hopper"), SECONDS, RATE)
    sources, sink = [free_address(), free_address()], free_address()
    file.write_text(LAUNCH.format(sources=json.dumps(sources), sink=sink))
    command, heard, delays, memory = [*COMMAND, "launch", str(file), "--json"], {}, [], []
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as back,
        psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as launcher,
    ):
        back.rcvhwm = 0
        back.connect(sink)
        back.subscribe(b"leg/status")
        back.recv_multipart()
        back.unsubscribe(b"leg/status")
        back.subscribe(b"leg/now")
        start = time.monotonic() + 5  # the clock is the same in every process
        publishers = [
            multiprocessing.get_context("spawn").Process(
                target=publish,
                args=(topic, sources[k], run.t[k::2], run.data[f"{topic}_pos"][k::2], start),
            )
            for k, topic in enumerate(("hip", "foot"))
        ]
        for publisher in publishers:
            publisher.start()
        kills = [start + SECONDS * k / (KILLS + 1) for k in range(1, KILLS + 1)]
        while time.monotonic() < start + SECONDS + 2:
            if back.poll(100):
                topic, payload = back.recv_multipart()
                now = msgpack.unpackb(payload)
                if topic == b"leg/now":
                    heard[now["seq"]] = hash(repr(now))
                    delays.append(time.monotonic() - start - (now["timestamp"] - EPOCH))
            if kills and time.monotonic() > kills[0]:
                node = min(launcher.children(), key=lambda child: not _is_leg(child))
                memory.append(megabytes(node))
                node.kill()
                kills.pop(0)
        launcher.send_signal(signal.SIGINT)
        status = json.loads(launcher.communicate()[0])["nodes"]["leg"]["status"]
    return status, heard, delays, memory


def _is_leg(process: psutil.Process) -> bool:
    return any(one.path.endswith("leg.pulse") for one in process.memory_maps())


def hashes(path: Path) -> dict[str, dict[int, int]]:
    found = defaultdict[str, dict[int, int]](dict)
    for topic, message in Feed(path).messages():
        if topic in ("leg/now", "leg/smoothed", "leg/event"):
            found[topic][message["seq"]] = hash(repr(message))
    return found


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        status, heard, delays, memory = run_live(folder / "soak.toml")
        done = replay(folder / "run.mcap", Launch.load(folder / "soak.toml"), folder / "again.mcap")
        live, again = hashes(folder / "run.mcap"), hashes(folder / "again.mcap")
    fates = Counter(
        {
            "Answered": max(live["leg/now"]) + 1,
            "Rejected as junk": sum(status["rejected"].values()),
            "Stray stamps": status["stray"],
            "Too late": status["late"],
            "Dropped by overload": status["dropped"],
            "Lost while the node was down": status["lost"],
        }
    )
    sent = RATE * SECONDS
    differing = sum(len(live[topic].items() ^ again[topic].items()) for topic in live | again)
    rows = [("Sent", sent), *fates.items(), ("Unaccounted for", sent - fates.total())]
    rows += [("Kills", status["restarts"]), ("Fresh starts after a gap", status["gaps"])]
    rows += [("Recorded estimates and events", sum(map(len, live.values())))]
    rows += [("Of those, not the same in replay", differing)]
    rows += [("A subscriber's `now`s not in replay", len(heard.items() - again["leg/now"].items()))]
    shown = [[name, f"{count:,}"] for name, count in rows]
    median, worst = 1e3 * np.percentile(delays, [50, 99])
    worst = float(f"{worst:.2g}")
    shown += [
        ["Delay from due time, ms: median, 99th percentile", f"{median:.2g} and {worst:,.0f}"]
    ]
    shown += [["Node's memory at each kill, MB", f"{min(memory):.0f} to {max(memory):.0f}"]]
    shown += [["Replay, s", f"{done.seconds:.0f}"]]
    table("Figure | Value", shown)
    if differing or sent != fates.total():
        sys.exit("messages are unaccounted for, or replay differs")


if __name__ == "__main__":
    main()
