"""Other people's messages: their stamps, names and encodings."""

import json
from pathlib import Path

import msgpack
import msgpack_numpy
import numpy as np
import pytest

from hybridest import InputError
from hybridest_nodes import Launch, replay
from hybridest_nodes.message import Malformed
from hybridest_nodes.wire.encoding import decode
from support import hop, hosted, read_jsonl, samples

EPOCH = 1_790_000_000
ECHO = """
from hybridest_nodes import Node, Settings
class Echo(Node):
    def columns(self):
        return ["hip_pos", "foot_pos", "x", "X"]
    def step(self, topic, message):
        yield "seen", dict(message)

class Own(Echo):
    class Settings(Settings):
        time_unit: str = "fortnight"
        stall: str = "never"
"""


@pytest.fixture(autouse=True)
def echo_node(scratch_folder):
    Path("echo.py").write_text(ECHO)


def seen(arrivals, kind="echo.py:Echo", **keys):
    with hosted(kind, **keys) as host:
        answers = [m for arrival in arrivals for _, m in host.handle(*arrival)]
        return answers, host.status()


@pytest.mark.parametrize(
    ("fields", "keys"),
    [
        ({"timestamp": EPOCH * 1000 + 250}, {"time_unit": "ms"}),
        ({"timestamp": EPOCH * 10**9 + 250_000_000}, {"time_unit": {"in": "ns"}}),
        ({"t": EPOCH * 1e6 + 250_000}, {"time_unit": "us", "map": {"timestamp": "t"}}),
        ({"t": EPOCH + 0.25, "timestamp": "soon"}, {"map": {"timestamp": "in/t"}}),
        ({"t": EPOCH + 0.25}, {"map": {"timestamp": ["other/t", "stamp", "t"]}}),
        ({"Timestamp": EPOCH + 0.25}, {}),
        ({"timestamp": {"sec": EPOCH, "nanosec": 250_000_000}}, {"time_unit": "ms"}),
        ({"header": {"stamp": {"secs": EPOCH, "nsecs": 250_000_000}}}, {}),
        ({"timestamp": {"seconds": EPOCH, "nanos": 250_000_000}}, {}),
        ({"timestamp": msgpack.Timestamp(EPOCH, 250_000_000)}, {}),
        ({"timestamp": "2026-09-21T16:13:20.25+02:00"}, {}),
        ({"timestamp": np.float64(EPOCH + 0.25)}, {}),
    ],
)
def test_a_stamp_of_any_form_becomes_seconds(fields, keys):
    message = decode(msgpack.packb(fields, default=msgpack_numpy.encode, strict_types=True))
    (answer,), _ = seen([("in", message)], **keys)
    assert answer["timestamp"] == EPOCH + 0.25


@pytest.mark.parametrize(
    "stamp", [None, True, "12", "2026-09-21T16:13:20", {}, {"sec": "1"}, {"sec": 1, "usec": 5}, [1]]
)
def test_what_is_no_stamp_is_counted(stamp):
    answers, status = seen([("in", {"timestamp": stamp})])
    assert (answers, status["rejected"], status["stamped"]) == ([], {"timestamp": 1}, False)


def test_each_input_has_its_own_unit():
    arrivals = [("imu/a", {"timestamp": 5_000}), ("gps", {"timestamp": 6})]
    answers, _ = seen(arrivals, input=["imu/*", "gps"], time_unit={"imu/*": "ms"})
    assert [m["timestamp"] for m in answers] == [5, 6]
    with pytest.raises(InputError, match=r'time_unit: unknown input "gsp"\. Did you mean "gps"'):
        seen([], input="gps", time_unit={"gsp": "ms"})
    with pytest.raises(InputError, match="time_unit: the units are s, ms, us, ns"):
        seen([], time_unit="millis")


def test_stamps_that_look_like_another_unit_are_told_of():
    arrivals = [("in", {"timestamp": 1.79e12 + k}) for k in range(5)]
    assert 'say time_unit = "ms"' in seen(arrivals)[1]["warnings"][0]
    assert "warnings" not in seen(arrivals, time_unit="ms")[1]


def test_a_kind_s_own_key_keeps_its_meaning():
    (answer,), _ = seen([("in", {"timestamp": 3})], "echo.py:Own", time_unit="ms")
    assert answer["timestamp"] == 3


def test_a_stray_does_not_stamp_the_status():
    arrivals = [("in", {"timestamp": t, "hip_pos": 1.0}) for t in [*range(50), 1e9]]
    for kind, keys in ("echo.py:Echo", {}), ("smoother", {"model": "hopper"}):
        assert seen(arrivals, kind, **keys)[1]["timestamp"] == 49


def test_two_topics_may_use_one_field_name():
    arrivals = [(topic, {"timestamp": 0, "z": z, "x": z}) for topic, z in (("hip", 1), ("foot", 2))]
    paths = {"hip_pos": "hip/z", "foot_pos": "foot/z", "x": "hip/x"}
    answers, _ = seen(arrivals, input=["hip", "foot"], map=paths)
    assert [[m.get(name) for name in paths] for m in answers] == [[1, None, 1], [None, 2, None]]


def test_a_path_that_starts_like_its_topic_is_still_a_path():
    message = {"timestamp": 0, "hip": {"z": 1}, "z": 2}
    (answer,), _ = seen([("hip", message)], input="hip", map={"hip_pos": "hip/z"})
    assert answer["hip_pos"] == 1


def test_names_are_matched_as_in_a_log_and_an_exact_one_wins():
    arrivals = [
        {"Hip Pos": 1, "Leg": {"FootZ": 2}, "X": 3},
        {"hip_pos": 4, "HIP_POS": 5},
        {"Hip Pos": 6},
    ]
    answers, status = seen(
        [("in", {"timestamp": 0} | one) for one in arrivals], map={"foot_pos": "leg/foot_z"}
    )
    found = [[m.get(name) for name in ("hip_pos", "foot_pos", "x")] for m in answers]
    assert found == [[1, 2, None], [4, None, None], [None, None, None]]
    assert status["matched"] == ["Hip Pos as hip_pos"]


def test_a_name_that_could_be_two_fields_is_refused():
    answers, status = seen([("in", {"timestamp": 0, "HipPos": 1, "HIP_POS": 2})])
    assert (answers, status["rejected"]) == ([], {"field": 1})
    assert '"HipPos" or "HIP_POS"' in status["last_rejection"]


@pytest.mark.parametrize("kind", ["<f8", ">f4", "f2", "<i2", "u1", "?"])
def test_arrays_from_msgpack_numpy_are_lists(kind):
    array = np.arange(6).reshape(2, 3).astype(kind)
    fields = {"timestamp": 0, "q": array, "deep": [{"one": array[1, 2]}]}
    message = decode(msgpack.packb(fields, default=msgpack_numpy.encode))
    assert (message["q"], message["deep"]) == (array.tolist(), [{"one": array[1, 2]}])
    (answer,), _ = seen([("in", message)], map={"hip_pos": "q/1/0"})
    assert answer["hip_pos"] == array[1, 0]


@pytest.mark.parametrize("value", [np.array([1.0, None]), np.zeros(70_000), b"\x00\x01", 3.0])
def test_a_path_into_what_cannot_be_opened_is_counted(value):
    message = decode(msgpack.packb({"timestamp": 0, "q": value}, default=msgpack_numpy.encode))
    assert seen([("in", message)])[1]["rejected"] == {}
    assert seen([("in", message)], map={"hip_pos": "q/0"})[1]["rejected"] == {"field": 1}


@pytest.mark.parametrize("wrap", [b"%s", b" %s\n", b"\xef\xbb\xbf%s", b"%s\0"])
def test_json_is_taken_too(wrap):
    message = {"timestamp": 0.1, "é": [1, None]}
    assert decode(wrap % json.dumps(message, ensure_ascii=False).encode()) == message


@pytest.mark.parametrize(
    "payload",
    [b'{"a": 1', b'{"a": "\\ud800"}', b'{"a": 1%s}' % (b"0" * 30), b"[1]", b'{"a":' * 9999],
    ids=range(5),
)
def test_json_that_a_node_could_not_carry_is_counted(payload):
    with pytest.raises(Malformed) as fault:
        decode(payload)
    assert fault.value.reason == "encoding"


def test_each_publisher_counts_for_itself_and_nothing_is_counted_twice():
    with hosted("echo.py:Echo") as host:
        for publisher, seq in (0, 0), (1, 500), (0, 1), (1, 501), (0, 3), (0, 2), (0, 4), (1, 504):
            list(host.handle("in", {"timestamp": 0, "seq": seq}, publisher))
        host.refuse("encoding", "this was number 5", "in")
        list(host.handle("in", {"timestamp": 0, "seq": 6}))
        assert (host.received, host.lost) == (10, 2)


def test_a_table_is_replayed_as_its_messages_would_have_come():
    stream = samples(hop())[:50]
    rows = [f"{round(1000 * t)},{v['hip_pos']},{v['foot_pos']}" for t, v in stream]
    Path("log.csv").write_text("\n".join(["millis,hip/z,foot/z", *rows]))
    paths = {"timestamp": "millis", "hip_pos": "hip/z", "foot_pos": "foot/z"}
    keys = {"kind": "smoother", "model": "hopper", "input": ["hip", "foot"], "commands": "orders"}
    file = Launch({"nodes": {"leg": keys | {"map": paths, "time_unit": "ms"}}})
    assert replay("log.csv", file, "out.jsonl").status["leg"]["rejected"] == {}
    stamps = [m["timestamp"] for m in read_jsonl("out.jsonl", "leg/now")]
    assert stamps == pytest.approx([t for t, _ in stream])


def test_numpy_outputs_reach_the_next_node_and_the_file_as_lists():
    Path("mine.py").write_text(
        "import numpy as np\nfrom hybridest_nodes import Node\nclass Twice(Node):\n"
        "    outputs = ('out',)\n    def step(self, topic, message):\n"
        "        yield 'out', {'v': np.array(message.get('v', [1]) * 2), 'n': np.float32(0.5)}\n"
    )
    Path("log.csv").write_text("t,x\n0,1\n")
    nodes = {n: {"kind": "mine.py:Twice", "input": its} for n, its in (("a", "in"), ("b", "a/out"))}
    replay("log.csv", Launch({"nodes": nodes}), "out.jsonl")
    assert [(m["v"], m["n"]) for m in read_jsonl("out.jsonl")] == [([1] * 2, 0.5), ([1] * 4, 0.5)]
