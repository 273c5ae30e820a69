"""PX4's and ArduPilot's logs, packed by hand from their specifications, and as flown."""

import struct
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymavlink.DFReader import DFReader_binary
from pyulog import ULog

from hybridest.errors import InputError
from hybridest_nodes import read_log
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.samples import SampleShape, shaped
from support import ask, measured_data


def read(content, *topics, **options):
    Path("flight").write_bytes(content)
    return read_log("flight", ReadOptions(topic=topics, **options))


def series(table, name):
    known = ~np.isnan(table[name])
    return table.t[known].tolist(), table[name][known].tolist()


def noted(table, words):
    return any(words in note for note in table.notes)


def message(kind, body):
    return struct.pack("<Hc", len(body), kind.encode()) + body


def ulog(formats, subscriptions, *messages, start=5_000_000):
    parts = [b"ULog\x01\x12\x35\x01", struct.pack("<Q", start)]
    parts += [message("F", one.encode()) for one in formats]
    for number, (name, instance) in enumerate(subscriptions):
        parts.append(message("A", struct.pack("<BH", instance, number) + name.encode()))
    return b"".join([*parts, *messages])


def sample(number, stamp, value):
    return message("D", struct.pack("<HQf", number, stamp, value))


def gyros(*messages, **keys):
    formats = [f"{name}:uint64_t timestamp;float x;" for name in ("gyro", "mission")]
    return ulog(formats, [("gyro", 0), ("gyro", 1), ("mission", 0)], *messages, **keys)


STEADY = [sample(0, 5_000_000 + 4000 * k, k) for k in range(10)]


def test_a_ulog_keeps_instances_apart():
    log = gyros(sample(0, 5_000_000, 1), sample(1, 5_000_500, 2), sample(0, 5_001_000, 3))
    for table in read(log), read(log, "gyro"):
        assert series(table, "gyro[0]/x") == ([5, 5.001], [1, 3])
        assert series(table, "gyro[1]/x") == ([5.0005], [2])
    assert read(log, "gyro[1]").names == ["timestamp", "x"]
    with pytest.raises(InputError, match='Did you mean "gyro"'):
        read(log, "giro")


def test_a_ulog_has_arrays_nested_types_and_text_but_no_padding():
    formats = [
        "point:int16_t[2] at;uint8_t[2] _padding0;",
        "path:uint64_t timestamp;point[2] ends;char[4] name;bool ok;uint8_t[3] _padding0;",
    ]
    body = struct.pack("<HQ2h2x2h2x4s?", 0, 6_000_000, 1, -2, 3, 4, b"up\0x", True)
    table = read(ulog(formats, [("path", 0)], message("D", body)))
    numbers = [f"ends[{end}]/at[{k}]" for end in (0, 1) for k in (0, 1)] + ["ok"]
    assert table.data_names == numbers
    assert [table[name][0] for name in numbers] == [1, -2, 3, 4, 1]
    assert table.text("name") == ["up"]


def test_stamps_that_were_never_set_or_are_from_another_boot_are_left_out():
    log = gyros(sample(0, 0, 99), *STEADY, sample(1, 0, 7), sample(2, 900_000_000, 8))
    table = read(log)
    assert_array_equal(table["x"], range(10))
    assert all(noted(table, name) for name in ("1 of gyro[0]", "gyro[1]", "mission"))
    assert series(read(log, "mission"), "x") == ([900], [8])
    assert not read(log, "gyro[1]").has_time


def test_a_simulation_may_start_at_zero():
    table = read(gyros(*(sample(0, 4000 * k, k) for k in range(4)), start=0))
    assert series(table, "x") == ([0, 0.004, 0.008, 0.012], [0, 1, 2, 3])


@pytest.mark.parametrize(
    "ending, note",
    [
        (message("O", struct.pack("<H", 30)), "lost 30 ms"),
        (sample(0, 6_000_000, 1)[:-2], "cut short"),
        (b"\x0e", "cut short"),
        (sample(9, 6_000_000, 1), "damaged"),
        (message("O", b"bad") + sample(0, 6_000_000, 1), "could not be read"),
    ],
)
def test_what_a_ulog_lost_is_noted_and_nothing_is_printed(ending, note, capsys):
    table = read(gyros(*STEADY, ending))
    assert_array_equal(table["x"], range(10))
    assert noted(table, note)
    assert capsys.readouterr().out == ""


@pytest.mark.timeout(20)
def test_a_ulog_cut_in_a_damaged_header_does_not_hang():
    formats = [f"t{k}:uint64_t timestamp;float x;" for k in range(1000)]
    with pytest.raises(InputError, match="no rows"):
        read(ulog(formats, []) + struct.pack("<Hc", 20_000, b"?"))


def test_a_flown_ulog_reads_as_pyulog_reads_it():
    (path,) = measured_data("as_exported/px4.ulg")
    table, every = read_log(path), ULog(str(path)).data_list
    for data in every:
        if data.name in ("mission", "test_motor"):
            assert noted(table, data.name)
            continue
        several = sum(one.name == data.name for one in every) > 1
        topic = f"{data.name}[{data.multi_id}]" if several else data.name
        stamps = data.data["timestamp"]
        _, first = np.unique(stamps, return_index=True)
        rows = np.searchsorted(table.t, stamps[first] / 1e6)
        assert_array_equal(table.t[rows], stamps[first] / 1e6)
        for name, values in data.data.items():
            if name != "timestamp" and "_padding" not in name:
                assert_array_equal(table[f"{topic}/{name.replace('.', '/')}"][rows], values[first])


class Kind:
    """A type of DataFlash record."""

    def __init__(self, number, name, codes, layout, columns):
        self.number, self.layout = number, "<" + layout
        texts = (one.encode() for one in (name, codes, columns))
        length = 3 + struct.calcsize(self.layout)
        self.definition = b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, length, *texts)

    def __call__(self, *values):
        return b"\xa3\x95" + bytes([self.number]) + struct.pack(self.layout, *values)


ATT = Kind(1, "ATT", "QcCL", "QhHi", "TimeUS,Roll,Yaw,Lat")
ATTITUDES = [ATT(2_000_000 + 1000 * k, -150 * k, 33710, -353632621) for k in range(5)]


def test_ardupilot_fields_are_scaled_as_their_format_says():
    table = read(ATT.definition + b"".join(ATTITUDES))
    assert table.names == ["TimeUS", "Roll", "Yaw", "Lat"] and not table.notes
    assert series(table, "Roll") == ([2, 2.001, 2.002, 2.003, 2.004], [0, -1.5, -3, -4.5, -6])
    assert (table["Yaw"][0], table["Lat"][0]) == (337.1, -35.3632621)


@pytest.mark.parametrize("column, described", [("Unit", True), ("I", False)])
def test_ardupilot_keeps_instances_apart(column, described):
    imu = Kind(2, "IMU", "QBf", "QBf", f"TimeUS,{column},AccX")
    fmtu = Kind(3, "FMTU", "QBNN", "QB16s16s", "TimeUS,FmtType,UnitIds,MultIds")
    unit = Kind(4, "UNIT", "QbZ", "Qb64s", "TimeUS,Id,Label")
    mult = Kind(5, "MULT", "Qbd", "Qbd", "TimeUS,Id,Mult")
    log = b"".join(kind.definition for kind in (imu, fmtu, unit, mult))
    log += imu(1000, 0, 1) + imu(1000, 1, 2) + imu(2000, 1, 3) + imu(3000, 0, 4)
    log += unit(0, ord("o"), b"m/s/s") + mult(0, ord("C"), 1e-3)
    log += fmtu(0, 2, b"s#o", b"F-C") * described
    table = read(log, "IMU")
    assert series(table, "IMU[0]/AccX") == ([0.001, 0.003], [1, 4])
    assert series(table, "IMU[1]/AccX") == ([0.001, 0.002], [2, 3])
    assert read(log, "IMU[1]").facts.get("units") == (
        {"AccX": "0.001 m/s/s"} if described else None
    )
    in_metres = shaped(read(log, "IMU[1]"), SampleShape({"AccX": "m/s^2"}, {}))["AccX"]
    assert in_metres.tolist() == pytest.approx([0.002, 0.003] if described else [2, 3])


def test_an_old_log_is_timed_from_boot_and_never_by_the_gps_week():
    imu = Kind(2, "IMU", "If", "If", "TimeMS,AccX")
    gps = Kind(3, "GPS", "BIHfI", "BIHfI", "Status,TimeMS,Week,Spd,T")
    event = Kind(4, "EV", "B", "B", "Id")
    log = imu.definition + gps.definition + event.definition
    log += imu(7000, 1) + gps(3, 400_000_000, 1800, 5, 7010) + event(10) + imu(7020, 2)
    table = read(log)
    assert series(table, "IMU/AccX") == ([7, 7.02], [1, 2])
    assert series(table, "GPS/Spd") == ([7.01], [5])
    assert noted(table, "EV") and series(read(log, "EV", rate=1), "Id") == ([0], [10])


def test_a_type_that_is_defined_again_is_not_mixed_with_the_first():
    other = Kind(1, "ATT", "Qf", "Qf", "TimeUS,Roll")
    table = read(ATT.definition + ATTITUDES[1] + other.definition + other(3_000_000, 8))
    assert series(table, "ATT/Roll") == ([2.001], [-1.5])
    assert series(table, "ATT_2/Roll") == ([3], [8])


@pytest.mark.parametrize(
    "fourth, fifth, rolls, note",
    [
        (ATTITUDES[3], ATTITUDES[4][:-3], [0, -1.5, -3, -4.5], "cut short"),
        (ATTITUDES[3], ATTITUDES[4] + b"\xff" * 99, [0, -1.5, -3, -4.5, -6], "padded"),
        (ATTITUDES[3][:9], ATTITUDES[4], [0, -1.5, -3, -6], "9 bytes were skipped"),
        (ATTITUDES[3][:9] + bytes(50), ATTITUDES[4], [0, -1.5, -3, -6], "skipped"),
        (b"\xa3\x95\x77junk", ATTITUDES[4], [0, -1.5, -3, -6], "skipped"),
    ],
)
def test_a_torn_record_is_skipped_and_the_rest_is_read(fourth, fifth, rolls, note):
    table = read(b"".join([ATT.definition, *ATTITUDES[:3], fourth, fifth]))
    assert table["Roll"].tolist() == rolls and noted(table, note)


def test_a_log_may_start_with_junk():
    own = Kind(128, "FMT", "BBnNZ", "BB4s16s64s", "Type,Length,Name,Format,Columns").definition
    table = read(b"".join([bytes(7), own, ATT.definition, *ATTITUDES[:2]]))
    assert table["Roll"].tolist() == [0, -1.5] and noted(table, "7 bytes")


def test_a_text_log_reads_as_the_binary_one():
    lines = [
        "FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns",
        "FMT, 1, 19, ATT, QcCL, TimeUS,Roll,Yaw,Lat",
        "FMT, 2, 75, MSG, QZ, TimeUS,Message",
        "MSG, 1000, Armed, at last",
        *(f"ATT, {2_000_000 + 1000 * k}, {-1.5 * k}, 337.1, -35.3632621" for k in range(5)),
        "ATT, 2005000, 1, 2, -35.",
    ]
    content = "\r\n".join(lines).encode()
    text, binary = read(content, "ATT"), read(ATT.definition + b"".join(ATTITUDES))
    assert all(series(text, name) == series(binary, name) for name in binary.names)
    assert noted(text, "cut short") and read(content, "MSG").text("Message") == ["Armed, at last"]


def test_a_flown_ardupilot_log_reads_as_pymavlink_reads_it():
    (path,) = measured_data("as_exported/ardupilot.bin")
    table, expected = read_log(path), {}
    with DFReader_binary(str(path)) as log:
        while one := log.recv_msg():
            for name, value in one.to_dict().items():
                if one.get_type() != "FMT" and name != "TimeUS" and not isinstance(value, str):
                    pairs = expected.setdefault(f"{one.get_type()}/{name}", [])
                    pairs.append((one.TimeUS / 1e6, value))
    assert set(table.data_names) == set(expected)
    for name, pairs in expected.items():
        pairs.sort(key=lambda pair: pair[0])
        assert_allclose(np.transpose(series(table, name)), pairs, rtol=1e-15)
    assert ask("inspect", path, "--topic", "ATT")["rows"] == 24
