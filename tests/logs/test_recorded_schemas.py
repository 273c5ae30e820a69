import io
import json
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.reader import make_reader
from mcap.stream_reader import StreamReader, get_chunk_data_stream

from hybridest_nodes import Launch, replay
from hybridest_nodes.recordings import mcap_writer
from hybridest_nodes.recordings.mcap_writer import McapWriter
from hybridest_nodes.recordings.mending import mend
from support import FIXTURES

SCALARS = ("boolean", "string", "number", "integer")


def assert_lichtblick_accepts(schema):
    """Its parser's rules, less enumerations and base64 strings, which we do not use."""
    assert schema["type"] == "object"
    for field in schema["properties"].values():
        inner = field["items"] if field["type"] == "array" else field
        assert not {"oneOf", "contentEncoding"} & {*field, *inner}
        if inner["type"] not in SCALARS:
            assert_lichtblick_accepts(inner)


def assert_lichtblick_decodes(schema, value):
    """It visits each object that the schema names. In JavaScript, a null has no fields to ask
    for."""
    for name, field in schema["properties"].items():
        if field.get("items", field)["type"] != "object":
            continue
        assert value is not None
        inner = fields_of(value).get(name)
        if field["type"] == "object" and isinstance(inner, dict | list):
            assert_lichtblick_decodes(field, inner)
        elif field["type"] == "array" and isinstance(inner, list):
            for item in inner:
                assert_lichtblick_decodes(field["items"], item)


def fields_of(value):
    if isinstance(value, list):
        return {str(k): item for k, item in enumerate(value)}
    return value if isinstance(value, dict) else {}


def assert_lists_every_field(schema, value):
    for name, inner in fields_of(value).items():
        if schema["type"] == "array":
            assert isinstance(value, list)
            assert_lists_every_field(schema["items"], inner)
        else:
            assert_lists_every_field(schema["properties"][name], inner)


def checked_schemas(data):
    """By topic, after checking the file against the specification and Lichtblick."""
    summary = make_reader(io.BytesIO(data)).get_summary()
    schemas, channels, count = {}, {}, 0
    for record in StreamReader(io.BytesIO(data), validate_crcs=True).records:
        if isinstance(record, records.Schema):
            assert record == summary.schemas[record.id]
            schemas[record.id] = json.loads(record.data)
            assert_lichtblick_accepts(schemas[record.id])
        elif isinstance(record, records.Channel):
            assert record == summary.channels[record.id]
            channels[record.id] = schemas[record.schema_id]
        elif isinstance(record, records.Message):
            assert_lichtblick_decodes(channels[record.channel_id], json.loads(record.data))
            assert_lists_every_field(channels[record.channel_id], json.loads(record.data))
            count += 1
        elif isinstance(record, records.SummaryOffset):
            assert data[record.group_start] == record.group_opcode
        elif isinstance(record, records.Footer):
            assert record.summary_crc == zlib.crc32(data[record.summary_start : -12])
    assert count == summary.statistics.message_count == indexed_messages(data, summary)
    by_topic = {one.topic: channels[one.id] for one in summary.channels.values()}
    assert len(by_topic) == len(schemas) == summary.statistics.schema_count
    return by_topic


def indexed_messages(data, summary):
    def content(offset):
        return ReadDataStream(io.BytesIO(data[offset + 9 :]))

    count = 0
    for index in summary.chunk_indexes:
        stream, size = get_chunk_data_stream(records.Chunk.read(content(index.chunk_start_offset)))
        body = stream.read(size)
        for channel, offset in index.message_index_offsets.items():
            for time, at in records.MessageIndex.read(content(offset)).records:
                message = records.Message.read(ReadDataStream(io.BytesIO(body[at + 9 :])), 22)
                assert (body[at], message.channel_id, message.log_time) == (5, channel, time)
                assert index.message_start_time <= time <= index.message_end_time
                count += 1
    return count


def write(file, messages, finish=True):
    writer = McapWriter(file)
    for k, message in enumerate(messages):
        writer.write("a", message, k)
        writer.write("b", {"x": k}, k)
        writer.flush()
    if finish:
        writer.finish()


def in_memory(messages):
    write(file := io.BytesIO(), messages)
    return file.getvalue()


names = st.sampled_from("xyz")
values = st.recursive(
    st.sampled_from([None, True, 1, 0.5, float("nan"), "text", b"bytes"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
)


@pytest.mark.slow
@given(st.lists(st.dictionaries(names, values), min_size=1, max_size=5))
def test_any_messages_have_one_schema_that_lichtblick_reads(messages):
    assert list(checked_schemas(in_memory(messages))) == ["a", "b"]


def test_types_are_those_of_the_values_that_come_later():
    early = {"valid": False, "why": None, "names": [], "theta": [], "rows": [None]}
    late = {"why": "no", "names": ["u"], "theta": [[1.0, 2.0]], "rows": [{"p": {}}], "mode": 1}
    number, empty = {"type": "number"}, {"type": "object", "properties": {}}
    assert checked_schemas(in_memory([early, late]))["a"]["properties"] == {
        "valid": {"type": "boolean"},
        "why": {"type": "string"},
        "names": {"type": "array", "items": {"type": "string"}},
        "theta": {"type": "array", "items": empty | {"properties": {"0": number, "1": number}}},
        "rows": empty | {"properties": {"0": empty | {"properties": {"p": empty}}}},
        "mode": number,
    }


GROWING = [{"valid": False}, {f"field_{k}": k for k in range(1000)}, {"last": [[1]]}]


@pytest.mark.parametrize("killed", [False, True])
def test_a_schema_may_outgrow_its_room(killed):
    with Path("r.mcap").open("xb") as file:
        write(file, GROWING, finish=not killed)
    assert mend(Path("r.mcap")).changed == killed
    for data in Path("r.mcap").read_bytes(), in_memory(GROWING):
        assert len(checked_schemas(data)["a"]["properties"]) == 1002
    assert [path.name for path in Path().iterdir()] == ["r.mcap"]


def test_with_no_space_for_a_copy_the_file_is_still_finished(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(mcap_writer, "rebuild", full)
    with Path("r.mcap").open("w+b") as file:
        write(file, GROWING)
        file.seek(0)
        assert make_reader(file).get_summary().statistics.message_count == 6


def test_every_kind_of_node_has_schemas_that_lichtblick_reads():
    stored = FIXTURES / "format_1"
    done = replay(stored / "recording.mcap", Launch.load(stored / "launch.toml"), "r.mcap")
    schemas = checked_schemas(Path("r.mcap").read_bytes())
    assert set(schemas) == set(done.published) >= {"body/now", "modes/now", "modes/model"}
