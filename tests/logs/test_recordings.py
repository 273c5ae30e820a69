import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from hybridest import InputError
from hybridest_nodes import ReadOptions, read_log
from hybridest_nodes.recordings.mcap_writer import McapWriter
from hybridest_nodes.tables.feed import Feed
from hybridest_nodes.tables.formats import text
from hybridest_nodes.tables.writing import write_csv
from support import ask, hop, samples


def record(path, count):
    with Path(path).open("wb") as file:
        writer = McapWriter(file)
        for k in range(count):
            writer.write("a", {"timestamp": k / 10, "x": float(k), "missing": np.nan})
            if k % 2:
                writer.write("b", {"timestamp": k / 10, "pose": {"y": [1.0, -k]}})
            if k % 10 == 9:
                writer.flush()
        writer.finish()


def test_a_recording_is_standard_mcap_with_json_schemas():
    record("r.mcap", 20)
    with Path("r.mcap").open("rb") as file:
        seen = {
            (schema.encoding, channel.message_encoding, channel.topic)
            for schema, channel, _ in make_reader(file).iter_messages()
        }
    assert seen == {("jsonschema", "json", "a"), ("jsonschema", "json", "b")}


def test_topics_are_merged_by_time():
    record("r.mcap", 4)
    table = read_log("r.mcap")
    np.testing.assert_array_equal(
        [table["x"], table["b/pose/y/1"]], [[0, 1, 2, 3], [np.nan, -1, np.nan, -3]]
    )
    assert read_log("r.mcap", ReadOptions(topic=["b"])).names == [
        "timestamp",
        "pose/y/0",
        "pose/y/1",
    ]
    with pytest.raises(InputError, match='unknown topic "c"'):
        read_log("r.mcap", ReadOptions(topic=["c"]))


@pytest.mark.parametrize("fault", ["a new clock", "strays"])
def test_other_topics_do_not_hide_what_is_wrong_with_a_clock(fault):
    stream = samples(hop())[:200]
    if fault == "strays":
        stream[50], stream[90] = (-9e3, stream[50][1]), (9e3, stream[90][1])
    else:
        stream += samples(hop(seed=1))[:200]
    with Path("r.mcap").open("wb") as file:
        writer = McapWriter(file)
        for k, (t, values) in enumerate(stream):
            writer.write("a", {"timestamp": t, **values})
            if k % 3 == 0:
                writer.write("b", {"timestamp": t, "k": k})
        writer.finish()
    np.testing.assert_array_equal(read_log("r.mcap")["k"][::3], np.arange(0, len(stream), 3))
    alone = ask("smooth", "r.mcap", "--model", "hopper", "--topic", "a", "-o", "alone.csv")
    both = ask("smooth", "r.mcap", "--model", "hopper", "-o", "both.csv")
    assert Path("both.csv").read_text() == Path("alone.csv").read_text()
    assert both["notes"] == alone["notes"] != []


def test_a_recording_cut_anywhere_gives_what_was_flushed():
    record("r.mcap", 100)
    whole, counts = Path("r.mcap").read_bytes(), []
    first_index = whole.index(b"\x07\xa6" + bytes(7))  # of the first chunk's ten messages on a
    for size in range(first_index, len(whole), 97):
        Path("cut.mcap").write_bytes(whole[:size])
        x = read_log("cut.mcap")["x"]
        assert x.tolist() == list(range(len(x)))
        counts.append(len(x))
    assert counts == sorted(counts)
    assert set(counts) >= set(range(20, 101, 10))


@pytest.mark.parametrize("kind", ["ros1", "sqlite", "mcap"])
def test_bags_are_timed_by_their_headers(kind):
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.LATEST)
    make, name = store.types, "geometry_msgs/msg/PointStamped"
    plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
    path = Path("log.bag" if kind == "ros1" else "log")
    with (
        rosbag1.Writer(path)
        if kind == "ros1"
        else rosbag2.Writer(path, version=8, storage_plugin=plugin) as bag
    ):
        connection = bag.add_connection("/foot", name, typestore=store)
        for k in range(3):
            stamp = make["builtin_interfaces/msg/Time"](1_700_000_000, 1001 * k)
            header = make["std_msgs/msg/Header"](*[k] * (kind == "ros1"), stamp, "")
            message = make[name](header, make["geometry_msgs/msg/Point"](0.0, 0.0, k / 2))
            serialize = store.serialize_ros1 if kind == "ros1" else store.serialize_cdr
            bag.write(connection, 1_800_000_000 * 10**9 + k, serialize(message, name))
    for source in [path, *path.glob("*.mcap"), *path.glob("*.db3")]:
        table = read_log(source)
        assert (table.t.tolist(), table["point/z"].tolist()) == (
            [0, 1.001e-6, 2.002e-6],
            [0, 0.5, 1],
        )
    renamed = Feed(path, ReadOptions(map={"height": "point/z"})).messages(["height"])
    assert [message["height"] for _, message in renamed] == [0, 0.5, 1]


@pytest.mark.slow
def test_a_table_is_fed_in_constant_memory(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 2**16)
    peaks = []
    for rows in 30_000, 90_000:
        write_csv("log.csv", {"t": np.arange(rows) / 100, "x": np.ones(rows)})
        tracemalloc.start()
        assert sum(1 for _ in Feed("log.csv").messages()) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_text_in_a_csv_cell_is_never_a_formula():
    write_csv("out.csv", {"=name": ["@cmd", "-1", "a,b"]})
    assert Path("out.csv").read_text() == "'=name\n'@cmd\n-1\n\"a,b\"\n"
