"""What several test files need."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from functools import cache
from pathlib import Path

import msgpack
import numpy as np
import psutil
import pytest
import typer.main
import zmq

from hybridest import Model, Smoother, SmootherOptions
from hybridest_nodes import Launch
from hybridest_nodes.kinds.registry import node_class
from hybridest_sim import load_model, simulate

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
COMMAND = [sys.executable, "-m", "hybridest_nodes"]
PATIENCE = 150  # long enough for a node to compile
# Made absolute here, since each test runs in a folder of its own.
DATA = Path(named).absolute() if (named := os.environ.get("HYBRIDEST_DATA")) else None


def measured_data(pattern):
    """Public data sets are not shipped. HYBRIDEST_DATA names the folder that has a copy."""
    if DATA is None:
        pytest.skip("set HYBRIDEST_DATA to the folder of public data sets")
    if not DATA.is_dir():
        pytest.fail(f"HYBRIDEST_DATA: {DATA} is not a folder", pytrace=False)
    found = sorted(DATA.glob(pattern))
    if not found:
        pytest.fail(f"HYBRIDEST_DATA: {DATA} has no {pattern}", pytrace=False)
    return found


def edited(model, **keys):
    """The model with some keys replaced; None removes one."""
    return Model(**{k: v for k, v in (model.to_dict() | keys).items() if v is not None})


def guards_only(name):
    return edited(load_model(name), switching=None, jumps=None)


@cache
def hop(name="hopper", seconds=20, seed=0):
    return simulate(load_model(name), seconds, seed=seed)


def samples(run):
    return [(t, {name: v[k] for name, v in run.data.items()}) for k, t in enumerate(run.t.tolist())]


def follow(model, stream, lag=20, **options):
    """Each sample's step, every smoothed estimate, and the counts."""
    smoother = Smoother(model, lag, SmootherOptions(**options))
    steps = [smoother.update(t, values) for t, values in stream]
    every = [one for step in steps for one in (step.confirmed, step) if one]
    released = [step.smoothed for step in every if step.smoothed] + smoother.finish().smoothed
    assert np.isfinite([[*one.state.values(), *one.std.values()] for one in released]).all()
    return steps, released, smoother.counts


def coasting(q=1.0, std=0.1, **keys):
    """Constant velocity, with the position measured."""
    keys = {"measurements": {"z": {"value": "x", "std": std}}, "noise": {"v": q}} | keys
    return Model(states=["x", "v"], modes={"m": {"flow": {"x": "v"}}}, **keys)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


# Building every command's options would be most of a short command's time.
_command_of = cache(typer.main.get_command)


def cli(*words):
    """Runs a command in this process; returns its status and what it printed."""
    import io
    from contextlib import redirect_stderr, redirect_stdout
    from unittest.mock import patch

    from hybridest_nodes.cli.main import main

    out, err = (io.TextIOWrapper(io.BytesIO(), write_through=True) for _ in range(2))
    with (
        patch.object(sys, "argv", ["hybridest", *map(str, words)]),
        patch("typer.main.get_command", _command_of),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    return ending.value.code or 0, out.buffer.getvalue().decode(), err.buffer.getvalue().decode()


def ask(*words):
    status, out, err = cli(*words, "--json")
    assert status == 0, err
    return json.loads(out)


def refusal(*words):
    status, out, err = cli(*words)
    assert (status, out) == (2, "")
    return err


def read_jsonl(path, topic=None):
    lines = [json.loads(line) for line in Path(path).read_text().splitlines()]
    return [line for line in lines if topic in (None, line["topic"])]


@contextmanager
def hosted(kind, **keys):
    launch = Launch({"nodes": {"n": {"kind": kind, "input": "in", **keys}}})
    with closing(launch.host("n", live=False)) as host:
        host.node.start()
        yield host


def node_process(launcher, name):
    def is_it(child):
        return any(Path(one.path).name == f"{name}.pulse" for one in child.memory_maps())

    return next(filter(is_it, launcher.children()))


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def eventually(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def all_gone(processes):
    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return not any(map(alive, processes))


@contextmanager
def running(*words, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([*COMMAND, *map(str, words)], **pipes | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.terminate()
                try:
                    process.communicate(timeout=15)
                except subprocess.TimeoutExpired:
                    process.kill()


class Client:
    """A sensor and a controller that know only pyzmq and msgpack."""

    def __init__(self):
        self.source, self.sink, self.heard = free_address(), free_address(), []
        self.context = zmq.Context()
        self.context.linger, self.context.sndhwm, self.context.rcvhwm = 0, 0, 0
        self.context.rcvtimeo = PATIENCE * 1000
        self.back = self.context.socket(zmq.SUB)
        self.back.connect(self.sink)
        self.back.subscribe(b"")
        self.bind()

    def bind(self):
        self.out = self.context.socket(zmq.XPUB)
        self.out.xpub_verbose = 1
        self.out.bind(self.source)

    def launch_file(self, node, name="leg", extra=""):
        Path("launch.toml").write_text(
            f'format = 1\n[nodes.{name}]\ninput = "sensors"\nconnect = "{self.source}"\n'
            f'bind = "{self.sink}"\n{node}\n{extra}'
        )
        return "launch.toml"

    def await_subscribers(self, *names):
        waiting = {b"\x01\xffready/" + name.encode() for name in names}
        while waiting:
            waiting.discard(self.out.recv())

    def send(self, message, topic=b"sensors"):
        self.out.send_multipart([topic, msgpack.packb(message)])

    def receive(self, topic, condition=lambda message: True):
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            name, payload = self.back.recv_multipart()
            self.heard.append((name.decode(), msgpack.unpackb(payload)))
            if self.heard[-1][0] == topic and condition(self.heard[-1][1]):
                return self.heard[-1][1]
        raise AssertionError(f"no such message on {topic}")

    def on(self, topic):
        return [message for name, message in self.heard if name == topic]


def never_starved(launch_name):
    """Settings with which a launch's refits arrive although other tests keep every core busy."""
    return {
        f"{name}.priority": "normal"
        for name, keys in Launch.load(launch_name).content["nodes"].items()
        if "priority" in node_class(keys["kind"], Path()).Settings.model_fields
    }
