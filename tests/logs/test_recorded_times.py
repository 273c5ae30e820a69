import json
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from hybridest import InputError
from hybridest_nodes.recordings import timed_writer
from hybridest_nodes.recordings.mcap import mcap_records
from hybridest_nodes.recordings.writers import writer_for
from support import read_jsonl

EPOCH = 1.8e9
UNSTAMPED = {"timestamp": 0.0, "stamped": False}
flushing = pytest.mark.parametrize("flush_every", [1, 7, 10**6])


def on_disk(name="r.mcap"):
    return list(mcap_records(Path(name), {}))


def record(writes, flush_every=10**6, name="r.mcap"):
    with Path(name).open("wb") as file:
        writer = writer_for(name)(file)
        for count, arguments in enumerate(writes, 1):
            writer.write(*arguments)
            if count % flush_every == 0:
                writer.flush()
        writer.finish()


def log_times(stamps, flush_every):
    """Also checks that order and content are kept, and that the summary has the same times."""
    record([(topic, {"timestamp": t}) for topic, t in stamps], flush_every)
    read = on_disk()
    assert [(c.topic, json.loads(m.data)["timestamp"]) for _, c, m in read] == stamps
    times = [message.log_time for _, _, message in read]
    with Path("r.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        totals = reader.get_summary().statistics
        assert (totals.message_start_time, totals.message_end_time) == (min(times), max(times))
        assert [message.log_time for _, _, message in reader.iter_messages()] == sorted(times)
    return [time / 1e9 for time in times]


def near(times):
    return pytest.approx(times, rel=0, abs=1e-6)


def steady(topic, start, count, step=0.01):
    return [(topic, start + k * step) for k in range(count)]


@pytest.mark.slow
@flushing
@pytest.mark.parametrize("stray", [0.0, -5.0, EPOCH * 1000, EPOCH + 3600, EPOCH - 3600])
@pytest.mark.parametrize("place", [0, 1, 2, 3, 20, 39, 40])
@pytest.mark.parametrize("topics", [["a"], ["a", "echo"], ["a", "a", "event"]], ids="+".join)
def test_a_stray_is_logged_at_the_latest_sound_time(stray, place, topics, flush_every):
    sound = [(topic, t) for _, t in steady("", EPOCH, 40) for topic in topics if topic != "event"]
    at = place * len(sound) // 40
    stamps = sound[:at] + [(topic, stray) for topic in topics] + sound[at:]
    times, own = log_times(stamps, flush_every), [t for _, t in sound]
    assert times[:at] + times[at + len(topics) :] == near(own)
    # Until three stamps agree, none is known to be sound.
    allowed = own[at - 1 : at] if place >= 3 else own[: max(at, 1)]
    assert all(any(time == near(t) for t in allowed) for time in times[at : at + len(topics)])


def irregular():
    random = np.random.default_rng(0)
    times = EPOCH + np.cumsum(random.lognormal(0, 2.5, 400))
    return list(zip(random.choice(list("aab"), 400).tolist(), times.tolist(), strict=True))


SOUND_STREAMS = {
    "a pause": steady("a", EPOCH, 20) + steady("a", EPOCH + 86400, 20),
    "a pause near the end": steady("a", EPOCH, 20) + steady("a", EPOCH + 86400, 2),
    "a pause near the start": steady("a", EPOCH, 3) + steady("a", EPOCH + 86400, 20),
    "a status in a pause": [
        *steady("a", EPOCH, 20),
        ("status", EPOCH + 500),
        *steady("a", EPOCH + 1000, 20),
    ],
    "a sparse topic": sorted(
        steady("a", EPOCH, 100) + steady("b", EPOCH + 0.5, 5, 600), key=lambda one: one[1]
    ),
    "a lagging topic": [
        one
        for pair in zip(steady("a", EPOCH, 30), steady("b", EPOCH - 0.5, 30), strict=True)
        for one in pair
    ],
    "an event before the start": [*steady("a", EPOCH, 5), ("event", EPOCH - 2)],
    "a new clock": steady("a", EPOCH, 20) + steady("a", 0, 20),
    "one stamp": [("a", 5.0)] * 300,
    "two stamps": [("a", 0.0), ("b", 60.0)],
    "irregular": irregular(),
}


@flushing
@pytest.mark.parametrize("stream", SOUND_STREAMS)
def test_sound_stamps_are_their_own_log_times(stream, flush_every):
    stamps = SOUND_STREAMS[stream]
    assert log_times(stamps, flush_every) == near([t for _, t in stamps])


def test_a_stray_is_not_excused_by_the_recording_reaching_it_later():
    stamps = steady("a", 0, 300)
    stamps.insert(10, ("a", 2.005))
    assert log_times(stamps, 1)[10] == near(0.09)


def test_a_topic_stuck_at_zero_does_not_stretch_the_recording():
    stamps = [one for sound in steady("a", EPOCH, 600) for one in (sound, ("b", 0.0))]
    assert min(log_times(stamps, 50)) == near(EPOCH)


@flushing
@pytest.mark.parametrize("name", ["r.mcap", "r.jsonl"])
def test_messages_without_a_time_take_the_latest(name, flush_every):
    timeless = [("n/status", UNSTAMPED), (".took/n", {"k": 1}), ("b", {"timestamp": np.nan})]
    samples = [("a", {"timestamp": EPOCH + k}) for k in range(2)]
    record(timeless + samples + timeless, flush_every, name)

    def expected(t):
        return [{"timestamp": t, "stamped": False}, {"k": 1}, {"timestamp": None}]

    if name == "r.mcap":
        assert [m.log_time / 1e9 - EPOCH for _, _, m in on_disk()] == [0] * 4 + [1] * 4
        read = [json.loads(message.data) for _, _, message in on_disk()]
    else:
        read = [line for line in read_jsonl(name) if line.pop("topic")]
    assert read == expected(EPOCH) + [message for _, message in samples] + expected(EPOCH + 1)
    assert UNSTAMPED["timestamp"] == 0


def test_a_given_time_leaves_the_message_as_it_is():
    messages = [{"timestamp": 5000}, {"timestamp": {"sec": 6}}, {}]
    record([("a", message, 5.0 + k) for k, message in enumerate(messages)])
    assert [(m.log_time / 1e9, json.loads(m.data)) for _, _, m in on_disk()] == list(
        enumerate(messages, 5)
    )
    with pytest.raises(InputError, match='finite number, not "nan"'):
        record([("a", {}, np.nan)])


@pytest.mark.parametrize("name, read", [("r.mcap", on_disk), ("r.jsonl", read_jsonl)])
def test_a_flush_writes_even_what_is_in_doubt(name, read):
    with Path(name).open("wb") as file:
        writer = writer_for(name)(file)
        writer.write("n/status", UNSTAMPED)
        writer.flush()
        assert read(name) == []
        for count, t in enumerate([1, 2, 3, 4, 1e9, 5], 2):
            writer.write("a", {"timestamp": t})
            writer.flush()
            assert len(read(name)) == count


def test_only_so_much_waits_for_the_first_time(monkeypatch):
    monkeypatch.setattr(timed_writer, "MOST_WAITING_BYTES", 100)
    with Path("r.mcap").open("wb") as file:
        writer, reused = writer_for("r.mcap")(file), {}
        for k in range(100):
            reused["k"] = k
            writer.write(".took/n", reused)
        writer.flush()
        assert len(on_disk()) == 100 - 100 // len('{"k":99}')
        writer.write("a", {"timestamp": EPOCH, "k": 100})
        writer.finish()
    assert [(json.loads(m.data)["k"], m.log_time / 1e9) for _, _, m in on_disk()] == [
        (k, EPOCH) for k in range(101)
    ]


def test_what_never_gets_a_time_is_written_at_the_end():
    record([("n/status", UNSTAMPED)], name="r.jsonl")
    assert read_jsonl("r.jsonl") == [UNSTAMPED | {"topic": "n/status"}]
