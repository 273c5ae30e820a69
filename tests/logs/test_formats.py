"""What holds for every binary format: commands, extras, and damage."""

import struct
import sys
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from numpy.testing import assert_allclose
from scipy.io import savemat

from hybridest.errors import InputError
from hybridest_nodes import read_log
from support import cli, coasting, refusal

STAMPS = 1_000_000 + 10_000 * np.arange(20)
HEIGHT = np.sin(np.arange(20) / 5)
COLUMNS = {"t": STAMPS / 1e6, "alt": HEIGHT}


def records(head):
    return b"".join(head + struct.pack("<Qd", *row) for row in zip(STAMPS, HEIGHT, strict=True))


def write_ulog(path):
    parts = {b"F": b"baro:uint64_t timestamp;double alt;", b"A": b"\0\0\0baro"}
    head = b"".join(struct.pack("<Hc", len(body), kind) + body for kind, body in parts.items())
    path.write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + head + records(b"\x12\0D\0\0"))


def write_ardupilot(path):
    definition = struct.pack("<BB4s16s64s", 1, 19, b"BARO", b"Qd", b"TimeUS,alt")
    path.write_bytes(b"\xa3\x95\x80" + definition + records(b"\xa3\x95\x01"))


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.update(COLUMNS)


def write_tdms(path):
    with TdmsWriter(path) as writer:
        timing = {"wf_increment": 0.01, "wf_start_offset": 1.0}
        writer.write_segment([ChannelObject("rig", "alt", HEIGHT, timing)])


WRITERS = {
    "ulog": write_ulog,
    "ardupilot": write_ardupilot,
    "hdf5": write_hdf5,
    "tdms": write_tdms,
    "matlab 7": lambda path: savemat(path, COLUMNS, do_compression=True),
    "matlab 7.3": lambda path: hdf5storage.savemat(str(path), COLUMNS),
}


def written(kind):
    WRITERS[kind](Path("log.mat"))
    return Path("log.mat").rename("log.data")


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_told_by_its_content(kind):
    table = read_log(written(kind))
    assert_allclose([table.t, table["alt"]], [STAMPS / 1e6, HEIGHT], rtol=1e-15)
    status, out, _ = cli("inspect", "log.data")
    assert status == 0 and "100 Hz" in out


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRITERS)
def test_smooth_and_replay_give_what_they_give_for_the_same_rows_as_text(kind):
    coasting().save("model.toml")
    Path("launch.toml").write_text(
        'format = 1\n[nodes.n]\nkind = "smoother"\nmodel = "model.toml"\ninput = "sensors"\nlag = 2'
    )
    np.savetxt("log.csv", np.c_[COLUMNS["t"], HEIGHT], delimiter=",", header="t,alt", comments="")
    for command in ("smooth", "--model", "model.toml"), ("replay", "--launch", "launch.toml"):
        estimates = []
        for log in written(kind), "log.csv":
            output = f"{command[0]}_{log}.jsonl"
            status, _, err = cli(*command, log, "--map", "z=alt", "-o", output)
            assert status == 0, err
            table = read_log(output)
            estimates.append([table.t, table["x" if "x" in table.names else "smoothed/state/x"]])
        assert_allclose(*estimates, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "kind, library, extra",
    [
        ("ulog", "pyulog", "px4"),
        ("ardupilot", "pymavlink", "ardupilot"),
        ("hdf5", "h5py", "hdf5"),
        ("matlab 7.3", "h5py", "hdf5"),
        ("tdms", "nptdms", "tdms"),
    ],
)
def test_a_missing_library_is_refused_with_its_extra(kind, library, extra, monkeypatch):
    path = written(kind)
    for name in [library, *(name for name in sys.modules if name.startswith(f"{library}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    assert f'".[{extra}]"' in refusal("inspect", path)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_anywhere_is_refused_or_gives_true_rows(kind):
    content = (path := written(kind)).read_bytes()
    for size in range(16, len(content), len(content) // 40):
        path.write_bytes(content[:size])
        try:
            table = read_log(path)
        except InputError as error:
            assert "log.data" in str(error)
            continue
        assert_allclose(table.t, STAMPS[: len(table)] / 1e6, rtol=1e-15)
        if "alt" in table.names:
            assert_allclose(table["alt"], HEIGHT[: len(table)], rtol=0)


@pytest.mark.parametrize(
    "start, name",
    [
        (b"CDF\x01", "classic netCDF"),
        (b"\x0e\x03\x13\x01", "HDF4"),
        (struct.pack(">Q", 1_700_000_000_000_000) + b"\xfd", ".tlog"),
    ],
)
def test_related_formats_are_refused_by_name(start, name):
    Path("log").write_bytes(start + bytes(40))
    assert name in refusal("inspect", "log")
