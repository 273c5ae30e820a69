"""Bags with Imu and JointState topics, written as ROS would."""

from pathlib import Path

import numpy as np
import pytest
from mcap.writer import Writer
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from hybridest import InputError, Model
from hybridest_nodes import Launch, ReadOptions, launch, read_log
from hybridest_nodes.tables.names import match
from support import ask, read_jsonl, refusal

IMU, JOINTS = "sensor_msgs/msg/Imu", "sensor_msgs/msg/JointState"
EPOCH = 1_700_000_000
KINDS = ["ros1", "sqlite", "mcap", "lone ros2", "lone cdr", "lone ros1", "lone bare"]


def imu(acc, gyro=(0, 0, 0)):
    return IMU, (acc, gyro)


def joints(names, position=(), velocity=(), effort=()):
    return JOINTS, (list(names), *(np.array(one, float) for one in (position, velocity, effort)))


def serialized(store, old, t, kind, fields):
    make = store.types
    stamp = make["builtin_interfaces/msg/Time"](*divmod(EPOCH * 10**9 + round(t * 1e9), 10**9))
    header = make["std_msgs/msg/Header"](*[0] * old, stamp, "")
    if kind == IMU:
        known, absent = np.zeros(9), np.full(9, -1.0)
        acc, gyro = (make["geometry_msgs/msg/Vector3"](*one or (0, 0, 0)) for one in fields)
        upright = make["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
        fields = upright, absent, gyro, known, acc, known if fields[0] else absent
    serialize = store.serialize_ros1 if old else store.serialize_cdr
    return bytes(serialize(make[kind](header, *fields), kind))


def write_bag(messages, form="ros1"):
    """From (t, topic, (type, fields)). Each is recorded a while after its stamp."""
    old = form.endswith("ros1")
    store, channels = get_typestore(Stores.ROS1_NOETIC if old else Stores.LATEST), {}
    rows = [
        (topic, kind, (EPOCH + 5) * 10**9 + k, serialized(store, old, t, kind, fields))
        for k, (t, topic, (kind, fields)) in enumerate(messages)
    ]
    if form.startswith("lone"):
        with Path("walk.mcap").open("wb") as file:
            writer = Writer(file)
            writer.start(profile={"lone ros2": "ros2", "lone ros1": "ros1"}.get(form, ""))
            for topic, kind, recorded, data in rows:
                if topic not in channels:
                    text = store.generate_msgdef(kind, ros_version=2 - old)[0].encode()
                    name = kind.replace("/msg", "") if old else kind
                    text *= form != "lone bare"
                    schema = writer.register_schema(name, f"ros{2 - old}msg", text)
                    encoding = "ros1" if old else "cdr"
                    channels[topic] = writer.register_channel(topic, encoding, schema)
                writer.add_message(channels[topic], recorded, data, recorded)
            writer.finish()
        return Path("walk.mcap")
    path = Path("walk.bag" if old else "walk")
    plugin = rosbag2.StoragePlugin.MCAP if form == "mcap" else rosbag2.StoragePlugin.SQLITE3
    with (
        rosbag1.Writer(path)
        if old
        else rosbag2.Writer(path, version=8, storage_plugin=plugin) as bag
    ):
        for topic, kind, recorded, data in rows:
            if topic not in channels:
                channels[topic] = bag.add_connection(topic, kind, typestore=store)
            bag.write(channels[topic], recorded, data)
    return path


def same(column, expected):
    return np.array_equal(column, np.array(expected, float), equal_nan=True)


@pytest.mark.parametrize("form", KINDS)
def test_joints_are_paired_with_their_names_in_every_message(form):
    messages = [
        (0.0, "/imu/data", imu((1, 2, 3), (4, 5, 6))),
        (0.0, "/joint_states", joints(["hip", "knee"], [10, 20], [11, 21], [12, 22])),
        (0.1, "/joint_states", joints(["knee", "hip"], [40, 30])),
        (0.2, "/imu/data", imu((7, 8, 9))),
        (0.3, "/joint_states", joints(["knee"], [50], effort=[52])),
        (0.4, "/arm/joint_states", joints(["elbow"], [60])),
    ]
    table, no = read_log(write_bag(messages, form)), None
    assert (table.origin, table.t.tolist()) == (EPOCH, [0, 0.1, 0.2, 0.3, 0.4])
    assert "joint_states/position/0" not in table.names
    assert [note.split()[0] for note in table.notes] == ["/joint_states"]
    for name, expected in {
        "hip": [10, 30, no, no, no],
        "knee": [20, 40, no, 50, no],
        "hip_velocity": [11, no, no, no, no],
        "knee_effort": [22, no, no, 52, no],
        "elbow": [no, no, no, no, 60],
        "acc_y": [2, no, 8, no, no],
        "gyro_z": [6, no, 0, no, no],
        "imu/data/linear_acceleration/x": [1, no, 7, no, no],
        "joint_states/knee/position": [20, 40, no, 50, no],
        "arm/joint_states/position/0": [no, no, no, no, 60],
    }.items():
        assert same(table[name], expected), name


def test_many_joints_and_names_that_no_formula_could_hold():
    odd = {"leg-1.hip": "leg_1_hip", "left/hip": "left_hip", "hip": "hip", "0": "_0"}
    odd |= {"toe (a)": "toe__a_", "j_1": "j_1"}
    names = [*odd, *(f"j{k}" for k in range(80))]
    state = joints(names, range(86), range(100, 186))
    table = read_log(write_bag([(0, "/imu", imu((1, 2, 3))), (0, "/js", state)]))
    assert [table[name][0] for name in (*odd.values(), "j1", "j79")] == [*range(6), 7, 85]
    assert table["left_hip_velocity"][0] == 101
    for headers in (
        list(odd),
        [f"{name.upper()} (rad)" for name in odd],
        [f"js/{name}" for name in odd],
    ):
        wanted = {"leg_1_hip": 0, "left_hip": 1, "_0": 3, "toe__a_": 4}
        assert {name: match(name, headers) for name in wanted} == wanted


def test_numbers_that_cannot_be_paired_are_left_out_with_a_note():
    states = joints("ab", [1, 2], [3]), joints("aa", [4, 5]), joints("ba", [7, 6], [9, 8])
    table = read_log(write_bag([(k, "/js", state) for k, state in enumerate(states)]))
    assert same(table["a"], [1, None, 6]) and same(table["a_velocity"], [None, None, 8])
    assert "differ in length" in table.notes[0] and "twice" in table.notes[1]


def test_a_sensor_that_the_imu_says_it_lacks_is_not_zero():
    with pytest.raises(InputError, match="acc_x"):
        read_log(write_bag([(0, "/imu", imu(None, (1, 2, 3)))]))["acc_x"]


def test_a_cut_mcap_gives_what_is_there():
    path = write_bag([(k, "/imu", imu((k, 0, 0))) for k in range(9)], "lone ros2")
    path.write_bytes(path.read_bytes()[:-20])
    assert read_log(path, ReadOptions(topic=["imu"]))["acc_x"].tolist() == [*range(9)]
    with pytest.raises(InputError, match='unknown topic "imv"'):
        read_log(path, ReadOptions(topic=["imv"]))


def lift(*others):
    """A lift whose height is sin(t), with an IMU at 200 Hz and two encoders at 70 Hz. The other
    topics are wrong."""
    Model(
        states=["z", "v"],
        inputs={"acc": {"size": 3, "noise": 0.01}},
        modes={"m": {"flow": {"z": "v", "v": "acc[2] - 9.81"}}},
        measurements={
            "lift_1": {"value": "z", "std": 0.001},
            "drum": {"value": "10*z", "std": 0.01},
        },
    ).save("lift.toml")
    messages = [(t, "/imu", imu((0, 0, 9.81 - np.sin(t)))) for t in np.arange(200) / 200]
    for k, t in enumerate(np.arange(70) / 70):
        pairs = [("lift-1", np.sin(t)), ("drum", 10 * np.sin(t))][:: 1 if k % 2 else -1]
        messages.append((t, "/joint_states", joints(*zip(*pairs[: 1 + (k > 3)], strict=True))))
    for topic, message in (("/arm", joints(["elbow"], [1])), *others):
        messages += [(t, topic, message) for t in np.arange(50) / 50]
    return write_bag(sorted(messages, key=lambda one: one[0]))


SMOOTH = "smooth", "walk.bag", "--model", "lift.toml", "-o", "out.csv"
REPLAY = "replay", "walk.bag", "--launch", "lift_nodes.toml", "-o", "out.jsonl"
NODES = 'format = 1\n[nodes.lift]\nkind = "smoother"\nmodel = "lift.toml"\ninput = "sensors"\n'
NODES += 'connect = "tcp://127.0.0.1:5556"\n'


def follows_the_lift(*options):
    Path("lift_nodes.toml").write_text(NODES)
    ask(*SMOOTH, *options)
    table = read_log("out.csv")
    assert np.abs(table["v"] - np.cos(table.t)).max() < 0.005
    assert ask(*REPLAY, *options)["status"]["lift"]["rejected"] == {}
    last = read_jsonl("out.jsonl", "lift/now")[-1]
    assert last["state"]["v"] == pytest.approx(table["v"][-1], abs=1e-3)


@pytest.mark.slow
def test_a_bag_is_smoothed_replayed_and_tuned_as_it_is():
    lift()
    follows_the_lift()
    ask("tune", "walk.bag", "--model", "lift.toml", "-o", "tuned.toml")


def test_a_player_publishes_a_bags_sensors_together():
    nodes = {
        "bag": {"kind": "player", "log": str(lift()), "speed": 0},
        "lift": {"kind": "smoother", "model": "lift.toml", "input": "bag/sensors"},
        "log": {"kind": "recorder", "file": "run.jsonl"},
    }
    launch(Launch({"nodes": nodes}, "."))
    last = read_jsonl("run.jsonl", "lift/now")[-1]
    assert last["state"]["v"] == pytest.approx(np.cos(last["timestamp"] - EPOCH), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "topic, message, mapped",
    [
        ("/camera/imu", imu((0, 0, 30)), "acc=imu/linear_acceleration"),
        ("/commands", joints(["drum"], [5]), "drum=joint_states/drum"),
    ],
)
def test_two_topics_with_one_reading_are_never_chosen_between(topic, message, mapped):
    lift((topic, message))
    Path("lift_nodes.toml").write_text(NODES)
    for command in SMOOTH, REPLAY:
        error = refusal(*command)
        assert topic[1:] in error and "--topic" in error and "--map" in error
    with pytest.raises(InputError, match=f"{topic} give.*--topic"):
        Launch({"nodes": {"bag": {"kind": "player", "log": "walk.bag"}}}, ".")
    follows_the_lift("--topic", "/imu", "--topic", "joint_states")
    follows_the_lift("--map", mapped)


def test_a_missing_joint_is_named_beside_those_that_are_there():
    lift()
    Path("lift_nodes.toml").write_text(NODES)
    Path("lift.toml").write_text(Path("lift.toml").read_text().replace("drum", "winch"))
    for command in SMOOTH, REPLAY:
        error = refusal(*command)
        assert 'joint "winch"' in error and '"lift-1"' in error and "--map winch=" in error
