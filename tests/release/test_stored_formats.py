"""Files written in format 1 must open, whole, in every release. The fixtures never change."""

import shutil
import tomllib
from pathlib import Path

import msgpack
import numpy as np
import pytest

from hybridest import Model
from hybridest_nodes import Launch, read_log, replay
from hybridest_nodes.drivers.checkpoints import load_checkpoint
from hybridest_nodes.tables.feed import Feed
from support import FIXTURES, read_jsonl

STORED = FIXTURES / "format_1"
# Format 1 again, with the keys and values that it did not have at first.
WIDER = FIXTURES / "format_1_wider"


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


@pytest.mark.parametrize(
    "file", [STORED / "model.toml", WIDER / "model.toml", WIDER / "robot.toml"], ids=range(3)
)
def test_a_model_file(file):
    assert_holds(Model.load(file).to_dict(), tomllib.loads(file.read_text()))


@pytest.mark.parametrize("folder", [STORED, WIDER], ids=["first", "wider"])
def test_a_launch_file(folder):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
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


@pytest.mark.parametrize("name", ["tagged.mcap", "tagged.jsonl"])
def test_a_recording_of_what_json_lacks(name):
    odd = {"topic": "own", "raw": b"\0\xff", 7: "seven", "$base64": "text"}
    odd |= {"at": msgpack.Timestamp(1, 2), "ext": msgpack.ExtType(5, b"a")}
    expected = [("odd", odd | {"timestamp": k, f"new{k}": [[k]]}) for k in range(4)]
    assert list(Feed(WIDER / name).messages()) == expected


@pytest.mark.parametrize(
    "stored",
    sorted(FIXTURES.glob("*/*.checkpoint")),
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_checkpoint(stored):
    shutil.copytree(stored.parent, ".", dirs_exist_ok=True)
    name = stored.stem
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


def test_a_checkpoint_of_the_built_in_quadruped():
    shutil.copytree(WIDER, ".", dirs_exist_ok=True)
    states = []
    for model in "robot.toml", "quadruped":
        host = Launch.load("launch.toml", {"robot.model": model}).host("robot", live=False)
        host.node.start()
        load_checkpoint(Path("robot.checkpoint"), host)
        states.append(host.checkpoint()["node"])
        host.node.close()
    assert "ground" in states[1]["names"][1] and "ground" not in states[0]["names"][1]
    assert states[1]["counts"] == states[0]["counts"]
    np.testing.assert_array_equal(states[1]["samples"], states[0]["samples"])
