"""Bags with named arrays, several clocks, and topics to be fitted against each other."""

import json
from pathlib import Path

import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore

from hybridest import InputError
from hybridest_nodes import ReadOptions, read_log
from hybridest_nodes.tables.feed import Feed
from hybridest_nodes.tables.writing import write_csv
from support import ask

STORE, EPOCH = get_typestore(Stores.ROS2_HUMBLE), 1_790_000_000


def make(kind, *fields):
    return STORE.types[kind.replace("/", "/msg/")](*fields)


def header(t, frame=""):
    stamp = make("builtin_interfaces/Time", *divmod(round(t * 1e9), 10**9))
    return make("std_msgs/Header", stamp, frame)


def point(t, z):
    return make("geometry_msgs/PointStamped", header(t), make("geometry_msgs/Point", 0.0, 0.0, z))


def number(value):
    return make("std_msgs/Float64", float(value))


def transforms(*frames):
    turn = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0)
    return make(
        "tf2_msgs/TFMessage",
        [
            make(
                "geometry_msgs/TransformStamped",
                header(t, "odom"),
                child,
                make("geometry_msgs/Transform", make("geometry_msgs/Vector3", x, 0.0, 0.0), turn),
            )
            for t, child, x in frames
        ],
    )


def bag(messages):
    """From (when it was recorded, topic, message)."""
    with rosbag2.Writer(Path("bag"), version=8) as writer:
        connections = {}
        for recorded, topic, message in sorted(messages, key=lambda one: one[0]):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            nanos = EPOCH * 10**9 + round(recorded * 1e9)
            writer.write(connections[topic], nanos, STORE.serialize_cdr(message, kind))
    return "bag"


def given(table, name):
    known = np.isfinite(table[name])
    return table.t[known], table[name][known]


@pytest.mark.slow
def test_frames_are_split_by_name_and_keep_their_own_stamps():
    many = [(1.3, f"link{k}", float(k)) for k in range(70)]
    path = bag(
        [
            (0.1, "/tf", transforms((1.1, "base", 1.0), (1.05, "/foot", 2.0))),
            (0.2, "/tf", transforms((1.2, "foot", 3.0))),
            (0.3, "/tf", transforms(*many)),
        ]
    )
    table = read_log(path)
    for frame, expected in {
        "base": [[1.1], [1]],
        "odom/foot": [[1.05, 1.2], [2, 3]],
        "link69": [[1.3], [69]],
    }.items():
        np.testing.assert_array_equal(given(table, f"{frame}/transform/translation/x"), expected)
    mixed = "transforms/0/transform/translation/x"
    with pytest.raises(InputError):
        table[mixed]
    with pytest.raises(InputError):
        next(Feed(path, ReadOptions(map={"x": mixed})).messages())
    fed = Feed(path, ReadOptions(map={"x": "foot/transform/translation/x"})).messages()
    assert [message["x"] for _, message in fed if "x" in message] == [2, 3]


def test_any_arrays_beside_a_list_of_names_are_split_by_it():
    Path("log.jsonl").write_text(
        '{"timestamp": 0.5, "joint_names": ["a", "b"], "actual": {"positions": [1, 2]}}\n'
        '{"timestamp": 0.6, "joint_names": ["b"], "actual": {"positions": [3]}}\n'
    )
    table = read_log("log.jsonl")
    assert table["b/actual/positions"].tolist() == [2, 3]
    assert "actual/positions/0" not in table.names


@pytest.mark.parametrize("speed", [1, 0.4])
def test_a_simulated_bag_is_on_one_clock(speed):
    t = 5 + np.arange(400) / 50
    messages = [((one - 5) / speed, "/foot", point(one, one)) for one in t]
    messages += [((one - 4.995) / speed, "/force", number(one + 0.005)) for one in t[:-10:3]]
    messages += [
        ((one - 5) / speed, "/wall", point(EPOCH + (one - 5) / speed, one)) for one in t[:-10:9]
    ]
    table = read_log(bag(messages))
    assert (table.origin, table.t.min(), table.t.max()) == (0, 5, t[-1])
    for name in "foot/point/z", "force/data", "wall/point/z":
        np.testing.assert_allclose(*given(table, name), atol=1e-6)
    assert sorted(note.split()[0] for note in table.notes) == ["/force", "/wall"]
    stamps = [message["timestamp"] for _, message in Feed("bag").messages()]
    assert max(stamps) - min(stamps) < 8


def test_a_simulator_that_stalls_and_a_second_publisher_on_the_wall_clock():
    t, wall = 5 + np.arange(200) / 100, np.cumsum(np.where(np.arange(200) % 30, 0.002, 0.08))
    messages = [(at, "/foot", point(one, one)) for at, one in zip(wall, t, strict=True)]
    messages += [(at + 1e-3, "/force", number(one)) for at, one in zip(wall, t, strict=True)]
    messages += [
        (at, "/foot", point(EPOCH + at, one)) for at, one in zip(wall[::9], t[::9], strict=True)
    ]
    table = read_log(bag(messages))
    np.testing.assert_allclose(*given(table, "point/z"), atol=1e-6)
    assert (np.abs(np.subtract(*given(table, "data")) - 0.003) < 0.003).all()


def test_a_trajectory_s_points_are_not_taken_for_its_joints():
    points = [{"positions": [10, 20]}, {"positions": [11, 21]}]
    Path("log.jsonl").write_text(json.dumps({"joint_names": ["hip", "knee"], "points": points}))
    table = read_log("log.jsonl")
    assert [table[f"knee/points/{k}/positions"][0] for k in range(2)] == [20, 21]


def test_a_delay_is_not_another_clock():
    messages = [(k / 10 + 0.03, "/foot", point(EPOCH + k / 10, 0.0)) for k in range(30)]
    table = read_log(bag(messages + [(k / 10, "/force", number(k)) for k in range(30)]))
    assert (given(table, "data")[0].tolist(), table.notes) == ([k / 10 for k in range(30)], [])


@pytest.fixture
def plant():
    """y[k] = 0.8 y[k−1] + 0.5 u[k−1] at 50 Hz. The command and a ramp have topics of their own."""
    u, y = np.random.default_rng(0).normal(size=200), [0.0]
    for k in range(199):
        y.append(0.8 * y[k] + 0.5 * u[k])
    t = np.arange(200) / 50
    messages = [(one, "/y", point(EPOCH + one, value)) for one, value in zip(t, y, strict=True)]
    messages += [(one - 0.004, "/u", number(value)) for one, value in zip(t, u, strict=True)]
    messages += [(one, "/line", number(3 * one + 1)) for one in t + 0.001]
    ramp = np.arange(-1, 600) / 137
    return bag(messages + [(one, "/ramp", number(one)) for one in ramp[abs(ramp - 2) > 0.2]])


@pytest.mark.parametrize("exported", [False, True])
def test_lags_stay_within_a_topic_and_inputs_are_held(plant, exported):
    if exported:
        table = read_log(plant)
        write_csv("log.csv", {"t": table.t} | {name: table[name] for name in ("point/z", "u/data")})
    words = ["--y", "point/z", "--u", "u/data", "--na", "1", "--nb", "1", "--modes", "1"]
    found = ask("identify", "log.csv" if exported else plant, *words)
    assert found["coefficients"][0] == pytest.approx([0.8, 0.5])
    assert found["labels"] == [-1] + [0] * 199
    assert "held at its latest value" in found["notes"][1]


def test_one_topic_is_fitted_against_another_and_never_across_a_gap(plant):
    words = "fit", plant, "--y", "line/data", "--x", "ramp/data", "--intercept", "--epsilon"
    found = ask(*words, 1e-4)
    assert found["coefficients"][0] == pytest.approx([3, 1], abs=1e-5)
    assert sum(found["inliers"]) == 179 and len(found["inliers"]) == 200
    assert "interpolated linearly; 21 rows have no sample" in found["notes"][1]
    held = ask(*words, 0.1, "--align", "hold")
    assert held["coefficients"][0][1] == pytest.approx(1 + 3 / 137 / 2, abs=0.01)
    bounds = ask(
        "minimax",
        plant,
        "--y",
        "line/data",
        "--formula",
        "a*r + 1",
        "--param",
        "a=0:5",
        "--map",
        "r=ramp/data",
    )
    assert bounds["best"]["a"] == pytest.approx(3, abs=1e-3)
    line = ask(
        "subspace",
        plant,
        "--x",
        "line/data,ramp/data",
        "--dim",
        1,
        "--epsilon",
        1e-4,
        "--intercept",
    )
    assert sum(line["inliers"]) == 179


def test_nothing_is_aligned_across_a_new_clock():
    lines = [
        json.dumps(
            {"topic": topic, "timestamp": k / 10 + lead, topic: gain * (k / 10 + lead + run)}
        )
        for run in (0, 100)
        for k in range(50)
        for topic, lead, gain in (("x", 0, 1), ("y", 0.03, 2))
    ]
    Path("log.jsonl").write_text("\n".join(lines))
    found = ask("fit", "log.jsonl", "--y", "y/y", "--x", "x/x", "--epsilon", 1e-6)
    assert found["coefficients"][0] == pytest.approx([2]) and sum(found["inliers"]) >= 96
