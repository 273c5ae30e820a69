import json
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridest import InputError
from hybridest_nodes import read_log
from hybridest_nodes.recordings.json_lines import json_messages
from hybridest_nodes.recordings.mcap import mcap_messages
from hybridest_nodes.recordings.strict_json import to_json
from hybridest_nodes.recordings.writers import writer_for
from support import ask

both_formats = pytest.mark.parametrize("name", ["r.mcap", "r.jsonl"])


def round_trip(name, *messages):
    with Path(name).open("wb") as file:
        writer = writer_for(name)(file)
        for message in messages:
            writer.write("a", message)
        writer.finish()
    if name.endswith(".mcap"):
        read = list(mcap_messages(Path(name), {}))
    else:
        read = list(json_messages(Path(name).read_text().splitlines(keepends=True), {}))
    assert [topic for topic, _ in read] == ["a"] * len(messages)
    return [message for _, message in read]


LOOK_ALIKES = ["$base64", "$$base64", "$timestamp", "$ext", "$key:1", "$topic", "topic", "$x", "1"]
words = st.sampled_from([*LOOK_ALIKES, "AA=="]) | st.text(max_size=3)
scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(allow_nan=False, allow_infinity=False),
    words,
    st.binary(max_size=4),
    st.builds(msgpack.Timestamp, st.integers(-(2**40), 2**40), st.integers(0, 10**9 - 1)),
    st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=4)),
)
keys = words | scalars | st.tuples(scalars, scalars)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3)
)


@pytest.mark.slow
@both_formats
@given(fields=st.dictionaries(keys, values, max_size=4))
def test_whatever_msgpack_carries_comes_back_the_same(name, fields):
    message = {"timestamp": 1.0} | fields
    assert msgpack.packb(round_trip(name, message)[0]) == msgpack.packb(message)


@both_formats
@pytest.mark.parametrize(
    "value, expected",
    [
        (np.array([[1, np.nan], [np.inf, 2]]), [[1, None], [None, 2]]),
        (np.array([b"a"]), [b"a"]),
        ([np.float32("nan"), np.int8(3), np.True_, np.float64(0.5)], [None, 3, True, 0.5]),
        ({np.int64(2): (1, bytearray(b"x"), memoryview(b"y"))}, {2: [1, b"x", b"y"]}),
        ({"$base64": "AA=="}, {"$base64": "AA=="}),
    ],
)
def test_what_the_packer_converts_is_converted_alike(name, value, expected):
    message = {"timestamp": np.float32(1), "topic": value}
    assert round_trip(name, message) == [{"timestamp": 1, "topic": expected}]


def test_the_tags_are_the_documented_ones():
    message = {"b": b"\0", "t": msgpack.Timestamp(1, 2), "e": msgpack.ExtType(5, b"\0"), 7: np.nan}
    assert json.loads(to_json(message | {"$ext": 1, "$ref": 2})) == {
        "b": {"$base64": "AA=="},
        "t": {"$timestamp": {"seconds": 1, "nanoseconds": 2}},
        "e": {"$ext": {"code": 5, "base64": "AA=="}},
        "$key:7": None,
        "$$ext": 1,
        "$ref": 2,
    }


def test_another_programs_dollar_keys_are_left_alone():
    message = {"a": {"$timestamp": {"t": 1, "i": 2}}, "b": {"$base64": "?"}, "$key:{}": 1}
    assert list(json_messages([json.dumps(message)], {})) == [("", message)]


@pytest.mark.parametrize("value, cause", [({1}, "set"), (np.array([1j]), "complex")])
def test_what_no_message_can_hold_is_named(value, cause):
    with pytest.raises(InputError, match=f"cannot hold a {cause}"):
        to_json({"x": value})


def test_a_message_that_holds_itself_is_refused():
    message = {}
    message["x"] = message
    with pytest.raises(InputError, match="holds itself"):
        to_json(message)


@both_formats
def test_a_table_leaves_out_only_the_binary_fields(name):
    binary = {"image": b"\xff", "more": [msgpack.ExtType(1, b"")]}
    round_trip(
        name,
        *(
            {"timestamp": k / 2, "at": msgpack.Timestamp(k, 5 * 10**8), 7: -k} | binary
            for k in (0, 1)
        ),
    )
    table = read_log(name)
    assert table.names == ["timestamp", "at", "7"]
    assert (table["at"].tolist(), table["7"].tolist()) == ([0.5, 1.5], [0, -1])
    assert ask("inspect", name)["notes"] == [
        "a/image is binary, and was left out",
        "a/more/0 is binary, and was left out",
    ]
