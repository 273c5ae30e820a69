"""Files written in format 1 must open, whole, in every release. The fixtures never change."""

import shutil
import tomllib
from pathlib import Path

import msgpack
import pytest

from hybridest import Model
from hybridest_nodes import Launch, read_log, replay
from hybridest_nodes.drivers.checkpoints import load_checkpoint
from hybridest_nodes.tables.feed import Feed
from support import FIXTURES, read_jsonl

STORED = FIXTURES / "format_1"


@pytest.fixture(autouse=True)
def copies(scratch_folder):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)


def assert_holds(whole, part):
    """Later releases may add keys."""
    if isinstance(part, dict):
        for key, value in part.items():
            assert_holds(whole[key], value)
    elif isinstance(part, list):
        for ours, value in zip(whole, part, strict=True):
            assert_holds(ours, value)
    else:
        assert whole == pytest.approx(part, nan_ok=True)


def test_a_model_file():
    assert_holds(Model.load("model.toml").to_dict(), tomllib.loads(Path("model.toml").read_text()))


def test_a_launch_file():
    nodes = Launch.load("launch.toml").nodes
    for name, keys in tomllib.loads(Path("launch.toml").read_text())["nodes"].items():
        settings = nodes[name].settings.model_dump()
        for key, value in keys.items():
            assert_holds(
                settings[key],
                [value] if isinstance(value, str) and isinstance(settings[key], list) else value,
            )


@pytest.mark.parametrize("name", ["recording.mcap", "recording.jsonl"])
def test_a_recording(name):
    def on(topic):
        return [m for m in read_jsonl("recording.jsonl", topic) if m.pop("topic")]

    for topic in "sim/sensors", "body/now":
        assert [m for its, m in Feed(name).messages() if its == topic] == on(topic) != []
    assert "height" in " ".join(read_log(name).names)
    replay(name, Launch.load("launch.toml"), "again.jsonl")
    assert len(read_jsonl("again.jsonl", "body/now")) == len(on("sim/sensors"))


@pytest.mark.parametrize(
    "name", ["sim", "body", "modes", "line", "plane", "gain", "market", "book"]
)
def test_a_checkpoint(name):
    host, file = Launch.load("launch.toml").host(name, live=False), Path(f"{name}.checkpoint")
    host.node.start()
    load_checkpoint(file, host)
    again = msgpack.unpackb(msgpack.packb(host.checkpoint()))
    host.node.close()
    assert again["node"]
    assert_holds(again, msgpack.unpackb(file.read_bytes())["state"])


def test_a_recording_with_a_journal():
    folder = FIXTURES / "journal"
    done = replay(folder / "recording.mcap", Launch.load(folder / "launch.toml"), "again.jsonl")
    live = [m for its, m in Feed(folder / "recording.mcap").messages() if its == "leg/now"]
    again = read_jsonl("again.jsonl", "leg/now")
    assert [(m["timestamp"], m["commands"]) for m in again] == [
        (k / 100, k // 10) for k in range(20)
    ]
    assert again[-1]["state"] == pytest.approx(live[-1]["state"], abs=0.02)
    assert done.status["leg"]["rejected"] == {"encoding": 1}
