from pathlib import Path

import pytest

from hybridest import InputError
from hybridest_nodes import Launch
from hybridest_nodes.launch_file import shipped_files

DEMO = shipped_files()["demo"].read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"smoother"', '"smother"', 'nodes.leg: unknown kind "smother". Did you mean "smoother"'),
        ("lag =", "lags =", 'nodes.leg: unknown key "lags". Did you mean "lag"'),
        ("lag = 50", "lag = 1000000", "nodes.leg.lag: should be less than"),
        ("sim/sensors", "sim/sensor", 'Did you mean "sim/sensors"'),
        ("sim/sensors", "smi/sensors", 'Did you mean "sim/sensors".*"connect"'),
        ("sim/sensors", "log/status", "in a circle"),
        ('input = "sim/sensors"', "", '"input" is missing'),
        ('model = "hopper"', 'model = "hoper"', 'nodes.sim: model: .*Did you mean "hopper"'),
        ("lag = 50", 'bind = "9872"', "not an address like"),
        ("lag = 50", 'bind = "tcp://0.0.0.0:9872"', "insecure = true"),
        ("lag = 50", f'bind = "ipc:///{"x" * 200}"', "an ipc path has"),
        ("demo.mcap", "demo.txt", "ends in .mcap"),
        ('"smoother"', '"absent.py:Mine"', 'cannot import "absent.py"'),
    ],
)
def test_a_fault_is_found_before_anything_runs(old, new, message):
    Path("l.toml").write_text(DEMO.replace(old, new, 1))
    with pytest.raises(InputError, match=f"^l.toml: .*{message}"):
        Launch.load("l.toml").check_connected()


def test_binding_beyond_loopback_may_be_asked_for():
    launch = Launch.load("demo", {"leg.bind": "tcp://0.0.0.0:9872", "leg.insecure": True})
    assert launch.nodes["leg"].settings.insecure


def test_a_file_saved_on_windows_is_the_same_launch():
    Path("l.toml").write_bytes(DEMO.replace("\n", "\r\n").encode("utf-8-sig"))
    assert Launch.load("l.toml").content == Launch.load("demo").content


def test_a_model_path_is_relative_to_the_launch_file():
    from hybridest_sim import load_model

    Path("robot").mkdir()
    load_model("ball").save("robot/mine.toml")
    Path("robot/l.toml").write_text(DEMO.replace('"hopper"', '"mine.toml"'))
    assert Launch.load("robot/l.toml").nodes["leg"].model.states == ("z", "velocity")
