import io
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

from hybridest import InputError
from hybridest_nodes import ReadOptions, read_log
from hybridest_nodes.recordings.mcap import mcap_records
from hybridest_nodes.recordings.mending import Mended, mend
from hybridest_nodes.recordings.writers import writer_for
from support import FIXTURES, ask, cli, read_jsonl, refusal

both_formats = pytest.mark.parametrize("name", ["r.mcap", "r.jsonl"])
MESSAGES = [("b" if k in (5, 9) else "a", {"timestamp": k, "x": k}) for k in range(12)]


def recorded(name="r.mcap", messages=MESSAGES, flush_every=4, finish=True):
    file = io.BytesIO()
    writer = writer_for(name)(file)
    for count, (topic, message) in enumerate(messages, 1):
        writer.write(topic, message)
        if count % flush_every == 0:
            writer.flush()
    if finish:
        writer.finish()
    return file.getvalue()


def with_schemas_in_chunks(library="hybridest"):
    """Small chunks, so that some end between a schema, its channel and its first message."""
    file, channels = io.BytesIO(), {}
    writer = Writer(file, chunk_size=130)
    writer.start(library=library)
    writer.add_metadata("hybridest", {"format": "1"})
    for topic, message in MESSAGES:
        if topic not in channels:
            schema = writer.register_schema(topic, "jsonschema", b"{}")
            channels[topic] = writer.register_channel(topic, "json", schema)
        time = message["timestamp"] * 10**9
        writer.add_message(channels[topic], time, json.dumps(message).encode(), time)
    writer.finish()
    return file.getvalue()


def saved(data, name="r.mcap"):
    Path(name).write_bytes(data)
    return Path(name)


def read_by_the_library(path):
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        read = [(c.topic, json.loads(m.data)) for _, c, m in reader.iter_messages()]
        assert reader.get_summary().statistics.message_count == len(read)
    return read


@pytest.mark.slow
@pytest.mark.parametrize("make", [recorded, with_schemas_in_chunks])
def test_mcap_cut_at_any_byte_keeps_all_that_could_be_read(make, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    whole, counts = make(), []
    for size in range(len(whole)):
        if whole[size : size + 20] == b" " * 20:  # a schema's spare room
            continue
        path = saved(whole[:size])
        readable = len(list(mcap_records(path, {}))) if size > 100 else 0
        done = mend(path)
        assert done.changed and done.messages >= readable
        assert read_by_the_library(path) == MESSAGES[: done.messages]
        assert mend(path) == Mended(False, done.messages, 0)
        counts.append(done.messages)
    assert counts == sorted(counts) and counts[-1] == len(MESSAGES)


def test_the_stored_recording_is_mended():
    stored = FIXTURES / "format_1/recording.mcap"
    path = saved(stored.read_bytes()[:-50])
    assert mend(path).changed
    assert read_by_the_library(path) == read_by_the_library(stored)


def test_half_a_large_chunk_gives_up_its_messages():
    noise = np.random.default_rng(0).random(10_000).tolist()
    messages = [("a", {"timestamp": k, "x": x}) for k, x in enumerate(noise)]
    whole = recorded(messages=messages, flush_every=10**6)
    chunk = make_reader(io.BytesIO(whole)).get_summary().chunk_indexes[0]
    path = saved(whole[: chunk.chunk_start_offset + chunk.chunk_length // 2])
    done = mend(path)
    assert done.messages > 3000 and done.bytes_cut == chunk.chunk_length // 2
    assert read_by_the_library(path) == messages[: done.messages]


def test_json_lines_cut_at_any_byte_keep_their_whole_lines():
    whole = recorded("r.jsonl", MESSAGES[:3])
    for size in range(len(whole) + 1):
        path, count = saved(whole[:size], "r.jsonl"), whole[:size].count(b"}")
        done = mend(path)
        assert [(line.pop("topic"), line) for line in read_jsonl(path)] == MESSAGES[:count]
        cut = size - path.stat().st_size
        assert done == Mended(cut > 0, count, cut)


@both_formats
def test_the_zeros_of_a_power_cut_are_cut_off(name):
    assert mend(saved(recorded(name, finish=False) + bytes(500), name)) == Mended(True, 12, 500)


@both_formats
def test_a_whole_file_is_not_touched(name):
    path = saved(recorded(name), name)
    before = path.stat()
    assert mend(path) == Mended(False, 12, 0)
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)


@both_formats
def test_a_file_that_is_being_written_is_refused(name):
    with Path(name).open("wb") as file:
        writer = writer_for(name)(file)
        writer.write(*MESSAGES[0])
        writer.flush()
        assert f"{name}: it is still being written" in refusal("mend", name)
        writer.write(*MESSAGES[1])
        writer.finish()
        assert mend(Path(name)) == Mended(False, 2, 0)


@pytest.mark.slow
def test_damage_in_the_middle_never_costs_what_follows(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    killed = recorded(finish=False)
    last = make_reader(io.BytesIO(recorded())).get_summary().chunk_indexes[-1].chunk_start_offset
    refused = 0
    for at in range(last):
        if killed[at] == ord(" "):
            continue
        damaged = killed[:at] + bytes([killed[at] ^ 0x40]) + killed[at + 1 :]
        try:
            assert mend(saved(damaged)).messages == len(MESSAGES)
        except InputError:
            assert Path("r.mcap").read_bytes() == damaged
            refused += 1
    assert refused > 300


LINE = b'{"timestamp":0,"topic":"a"}'


@pytest.mark.parametrize(
    "name, data, cause",
    [
        ("r.jsonl", LINE + b'\n{"time\n' + LINE + b'\n{"t', "line 2 is damaged"),
        ("r.jsonl", LINE + b"\n" + LINE + LINE, "line 2 is damaged"),
        ("r.jsonl", LINE + b"\r" + LINE + b"\r", "not a recording"),
        ("r.jsonl", (LINE.decode() + "\n").encode("utf-16"), "UTF-16"),
        ("r.jsonl", b'{"x":1}\n{"x"', "not a recording"),
        ("r.json", b'{"x":', "not a recording"),
        ("r.csv", b"t,x\n0,1\n1,", "not a recording"),
        ("r.mcap", b"\x89PNG\r\n", "not a recording"),
        ("r.mcap", with_schemas_in_chunks("other")[:-9], "another program"),
        ("r.mcap", recorded().replace(b"format\1\0\0\0001", b"format\1\0\0\0002")[:-9], "newer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_mended_is_left_as_it_is(name, data, cause):
    assert cause in refusal("mend", saved(data, name))
    assert Path(name).read_bytes() == data


def test_an_interrupted_mending_leaves_the_file_for_the_next(monkeypatch):
    path = saved(killed := recorded(finish=False))
    path.chmod(0o640)

    def interrupt(_):
        shutil.copy(".r.mcap.part", "left")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", interrupt)
        mend(path)
    assert path.read_bytes() == killed
    Path("left").rename(".r.mcap.part")
    assert mend(path) == Mended(True, 12, 0)
    assert (list(Path().iterdir()), path.stat().st_mode & 0o777) == ([path], 0o640)


@both_formats
def test_the_command_does_what_the_readers_note_says(name):
    saved(recorded(name, finish=False) + b'{"t'[: 3 * (name == "r.jsonl")], name)
    assert "`hybridest mend`" in read_log(name).notes[0]
    cut = 3 * (name == "r.jsonl")
    assert ask("mend", name)["files"] == [
        {"file": name, "changed": True, "messages": 12, "bytes_cut": cut}
    ]
    assert not read_log(name, ReadOptions(time_unit="s")).notes


def test_one_bad_file_does_not_stop_the_others():
    status, out, err = cli("mend", "absent.mcap", ".", saved(recorded(finish=False)))
    assert (status, out) == (2, "r.mcap: mended. Messages kept: 12. Bytes cut off: 0.\n")
    assert "absent.mcap: cannot mend it: No such file" in err and "not a regular file" in err
