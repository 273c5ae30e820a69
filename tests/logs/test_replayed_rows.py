"""A table replayed many rows at a time, against the same a message at a time."""

import signal
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from hybridest import InputError
from hybridest_nodes import Launch, replay
from hybridest_nodes.host import Host
from hybridest_nodes.launch_file import shipped_files
from hybridest_nodes.recordings.series import Series
from hybridest_nodes.recordings.strict_json import encode, load
from hybridest_nodes.recordings.timed_writer import TimedWriter
from hybridest_nodes.tables.writing import write_csv
from support import eventually, hop, read_jsonl, running


def spoiled(fault):
    run = hop()
    t, hip, foot = run.t[:1500].copy(), *(column[:1500].copy() for column in run.data.values())
    if fault == "late":
        t[[400, 403, 900, 990]] = t[[403, 400, 990, 900]]
    elif fault == "stray":
        t[[600, 1499]] = 1e7
    elif fault == "pause":
        t[700:] += 50
    elif fault == "new clock":
        t[800:] -= t[800]
    elif fault == "unhealthy":
        foot[300:400], hip[900:905] = np.nan, -9999
    elif fault == "jitter":
        t = 1.79e9 + np.cumsum(np.random.default_rng(0).exponential(0.01, len(t)).round(3))
    elif fault == "no time":
        t[500] = np.nan
    write_csv("log.csv", {"t": t, "hip_pos": hip, "foot_pos": foot})


def logged(path):
    with Path(path).open("rb") as file:
        records = make_reader(file, validate_crcs=True).iter_messages(log_time_order=False)
        return [(schema.data, one.topic, m.log_time, load(m.data)) for schema, one, m in records]


FAULTS = ["none", "late", "stray", "pause", "new clock", "unhealthy", "jitter", "no time"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault, lag, suffix",
    [*((fault, 50, "mcap") for fault in FAULTS), ("late", 0, "mcap"), ("unhealthy", 7, "jsonl")],
)
def test_the_recording_and_the_status_are_the_same(fault, lag, suffix, monkeypatch):
    spoiled(fault)
    launch, taken, handle_rows = Launch.load("sensor", {"leg.lag": lag}), [], Host.handle_rows

    def counting(host, table):
        taken.append(answers := handle_rows(host, table))
        return answers

    monkeypatch.setattr(Host, "handle_rows", counting)
    together = replay("log.csv", launch, f"together.{suffix}")
    monkeypatch.setattr(Host, "handle_rows", lambda host, table: None)
    singly = replay("log.csv", launch, f"singly.{suffix}")
    read = logged if suffix == "mcap" else read_jsonl
    assert read(f"together.{suffix}") == read(f"singly.{suffix}")
    assert (together.status, together.published) == (singly.status, singly.published)
    assert sum(answers.rows for answers in taken if answers) > 1000 or fault == "no time"


def test_names_and_numbers_of_any_kind_are_written_as_single_messages_are():
    words = np.array(['100%b "sure"', "été,\n", "$base64"], object)
    numbers = np.array([np.nan, 1e-7, -np.inf])
    fields = {"timestamp": np.arange(3.0), "%s": words, "$ext": {"β,": numbers}, "fixed": "5%"}
    series = Series("topic", fields | {"flag": numbers > 0, "count": np.arange(3)})
    assert [load(text) for text in series.texts] == [encode(series.message(k))[0] for k in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_replay_that_is_stopped_leaves_no_file(number):
    still = np.ones(500_000)
    write_csv("log.csv", {"t": np.arange(len(still)) / 100, "hip_pos": still, "foot_pos": still})
    with running("replay", "log.csv", "--launch", "sensor", "-o", "out.jsonl") as process:
        eventually(lambda: any(path.stat().st_size for path in Path().glob(".*/out.jsonl")))
        process.send_signal(number)
        assert process.communicate()[0] == ""
    assert process.returncode == 128 + number
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


def test_a_failure_to_write_rows_fails_the_replay(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    write_csv("log.csv", {"t": hop().t} | hop().data)
    monkeypatch.setattr(TimedWriter, "write_rows", full)
    with pytest.raises(InputError, match="cannot write it: No space"):
        replay("log.csv", Launch.load(shipped_files()["sensor"]), "out.mcap")
    assert [path.name for path in Path().iterdir()] == ["log.csv"]
