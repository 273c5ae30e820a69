"""A time's unit is stated, safe to assume, said to be a guess, or refused."""

from pathlib import Path

import numpy as np
import pytest

from hybridest import InputError
from hybridest_nodes import ReadOptions, read_log
from support import ask, cli, read_jsonl, refusal

STEPS = np.arange(60)
JITTER = np.random.default_rng(0).integers(-40, 40, 60)
EPOCH = 1_700_000_040


def written(name, stamps):
    rows = (f"{stamp},{1 + k / 100},{k % 7}\n" for k, stamp in enumerate(stamps))
    Path("log.csv").write_text(f"{name},hip_pos,foot_pos\n{''.join(rows)}")
    return "log.csv"


@pytest.mark.parametrize(
    ("name", "stamps", "step"),
    [
        ("t", STEPS / 100, 0.01),
        ("TimeUS", 600_000_000 + 4000 * STEPS, 0.004),
        ("time_boot_ms", 10 * STEPS, 0.01),
        ("time", 2024013100 + STEPS[:24], 3600),
        ("time", 20240131235900 + STEPS, 1),
        ("time", [f"{(3590 + k) // 60 % 60:02}:{(3590 + k) % 60:02}.0" for k in STEPS], 1),
        ("timeMillis", 10 * STEPS, 0.01),
        ("timestamp", EPOCH + STEPS, 1),
        ("timestamp", EPOCH + 3600 * STEPS + JITTER // 20, 3600),
        ("timestamp", 400_000_000 + 86400 * STEPS, 86400),
        ("timestamp", 1000 * EPOCH + 900_000 * STEPS, 900),
        ("time", 10**9 * EPOCH + 10**6 * STEPS, 0.001),
    ],
)
def test_a_plain_unit_needs_no_word(name, stamps, step):
    table = read_log(written(name, stamps))
    assert (np.diff(table.t), table.notes) == (pytest.approx(step, rel=2e-3), [])


@pytest.mark.parametrize(
    ("stamps", "unit", "step"),
    [
        (1000 + 10 * STEPS, "ms", 0.01),
        (STEPS, "ms", 0.001),
        (10.003 * STEPS, "ms", 0.010003),
        (4 * 10**8 + 10 * STEPS, "ms", 0.01),
        (15 * 10**14 + 5 * 10**6 * STEPS, "ns", 0.005),
        (4 * 10**14 + 4 * 10**6 * STEPS, "ns", 0.004),
    ],
)
def test_a_guess_is_said_to_be_one(stamps, unit, step):
    (note,) = read_log(written("time", stamps)).notes
    assert "--time-unit" in note
    table = read_log("log.csv", ReadOptions(time_unit=unit))
    assert (np.diff(table.t), table.notes) == (pytest.approx(step), [])
    assert not table.facts["dated"]


@pytest.mark.parametrize("minutes", [5.5, 10, 28, 100, 2000])
@pytest.mark.parametrize(("unit", "count"), [("us", 1), ("ns", 1000)])
def test_time_since_boot_is_never_taken_for_dates(minutes, unit, count):
    stamps = count * (round(minutes * 60e6) + 4000 * STEPS + JITTER)
    table = read_log(written("timestamp", stamps))
    if table.has_time:
        assert minutes == 2000 and "--time-unit" in table.notes[0]
    else:
        assert "--time-unit" in refusal("smooth", "log.csv", "--model", "hopper")
    told = read_log("log.csv", ReadOptions(time_unit=unit))
    assert told.t.tolist() == (stamps / (count * 1e6)).tolist()


@pytest.mark.parametrize("change", [5, 30, 55])
def test_files_joined_across_a_change_of_unit(change):
    millis = 1000 * EPOCH + 60_000 * STEPS
    table = read_log(written("open_time", np.where(change > STEPS, millis, 1000 * millis)))
    assert (table.origin, table.t.tolist()) == (EPOCH, (60 * STEPS).tolist())
    assert "ms and us" in table.notes[0]
    millis = 5000 + 10 * STEPS
    with pytest.raises(InputError, match=f"near line {change + 2}.*--time-unit"):
        _ = read_log(written("time_ms", np.where(change > STEPS, millis, 1000 * millis))).t


def test_every_digit_of_a_long_stamp_counts():
    for form in "{}.{:09}", "{}{:09}":
        table = read_log(written("stamp", [form.format(EPOCH, 999_999_001 + k) for k in range(5)]))
        assert table.origin + table.t[0] == pytest.approx(EPOCH + 1, abs=1e-5)
        assert np.diff(table.t) == pytest.approx(1e-9, rel=1e-5)


@pytest.mark.parametrize(
    "words",
    [
        "inspect",
        "smooth --model hopper",
        "replay --launch sensor -o out.jsonl",
        "fit --y hip_pos --x foot_pos",
        "identify --y hip_pos --na 1 --modes 1",
        "subspace --dim 1 --epsilon 1",
        "minimax --y hip_pos --formula a*t --param a=0:1",
        "portfolio --assets hip_pos",
    ],
)
def test_every_command_passes_the_doubt_on(words):
    command, *options = words.split()
    status, _, err = cli(command, written("time", 1000 + 2 * STEPS), *options)
    assert status == 0 and "--time-unit" in err


def test_a_recording_takes_a_time_unit_too():
    lines = (f'{{"topic": "sensors", "timestamp": {10 * k}, "hip_pos": 1}}\n' for k in range(9))
    Path("log.jsonl").write_text("".join(lines))
    (note, *_) = ask("replay", "log.jsonl", "--launch", "sensor", "-o", "out.jsonl")["notes"]
    assert "--time-unit" in note
    ask("replay", "log.jsonl", "--launch", "sensor", "--time-unit", "ms", "-o", "out.jsonl")
    assert read_jsonl("out.jsonl", "leg/now")[-1]["timestamp"] == 0.08
