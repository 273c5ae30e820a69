"""A sensor and a controller around one node, on loopback."""

import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import msgpack
import psutil
import zmq

from hybridest_nodes.message import Message
from measure import COMMAND

SMOOTHER = 'kind = "smoother"\nmodel = "hopper"\nguards = false\nlag = 50'
ECHO = """
import sys, zmq
context = zmq.Context()
back, out = context.socket(zmq.SUB), context.socket(zmq.PUB)
out.bind(sys.argv[2]); back.connect(sys.argv[1]); back.subscribe(b"")
while True:
    out.send_multipart([b"node/now", back.recv_multipart()[1]])
"""


class Wire(NamedTuple):
    process: psutil.Process
    out: zmq.Socket
    back: zmq.Socket

    def send(self, message: Message) -> None:
        self.out.send_multipart([b"sensors", msgpack.packb(message)])

    def receive(self) -> Message:
        return msgpack.unpackb(self.back.recv_multipart()[1])


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def wired(settings: str | None) -> Iterator[Wire]:
    """A node with these settings, or a bare echo, once it is listening."""
    source, sink = free_address(), free_address()
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        file = Path(folder) / "launch.toml"
        file.write_text(
            f'format = 1\n[nodes.node]\ninput = "sensors"\nconnect = "{source}"\n'
            f'bind = "{sink}"\n{settings}'
        )
        context.linger, context.rcvtimeo, context.rcvhwm = 0, 120_000, 0
        echo = [sys.executable, "-c", ECHO, source, sink]
        command = [*COMMAND, "node", str(file), "node"] if settings else echo
        with (
            context.socket(zmq.XPUB) as out,
            context.socket(zmq.SUB) as back,
            psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process,
        ):
            try:
                out.bind(source)
                back.connect(sink)
                back.subscribe(b"node/now")
                out.recv()
                back.poll(1000)  # time for the subscription to reach the node
                yield Wire(process, out, back)
            finally:
                process.terminate()
