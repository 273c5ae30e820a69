"""HDF5 and netCDF-4 files, and how named arrays of any format find their times."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hybridest.errors import InputError
from hybridest_nodes import read_log
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.reading import stream_log

T = np.arange(4) / 4
X = np.arange(12.0).reshape(4, 3)


def write(datasets, attributes=None, **keys):
    with h5py.File("log.h5", "w", **keys) as file:
        for name, values in datasets.items():
            file[name] = values
        for name, own in (attributes or {}).items():
            file[name].attrs.update(own)


def read(**options):
    return read_log("log.h5", ReadOptions(**options))


def series(table, name):
    known = ~np.isnan(table[name])
    return table.t[known].tolist(), table[name][known].tolist()


def test_nested_groups_matrices_and_text_after_a_user_block():
    datasets = {"run/time": T * 1000, "run/imu/acc": X, "run/wide": X.T, "gain": 2.0}
    datasets["run/mode"] = np.array(list("abcé"), h5py.string_dtype())
    write(datasets, {"run/time": {"units": "ms"}, "run/wide": {"units": "V"}}, userblock_size=1024)
    table = read()
    assert_array_equal(
        [table.t, table["run/imu/acc[1]"], table["run/wide[1] (V)"]], [T, *X.T[[1, 1]]]
    )
    assert table.text("mode") == list("abcé")
    assert table.notes == ["left out gain: a single value"]


def test_records_give_a_column_for_each_field():
    records = np.zeros(4, [("t", ">f8"), ("leg", [("q", "f4", 3), ("name", "S3")]), ("on", "?")])
    records["t"], records["leg"]["q"], records["leg"]["name"], records["on"] = T, X, b"fl", T > 0
    write({"log": records})
    table = read()
    assert_array_equal([table.t, table["log/leg/q[2]"], table["on"]], [T, X[:, 2], T > 0])
    assert table.text("name") == ["fl"] * 4


@pytest.mark.parametrize("rows", [3, 4])
def test_groups_keep_their_own_times_even_if_they_are_as_long(rows):
    datasets = {"imu/t": T, "imu/a": X[:, 0], "gps/t": T[:rows] + 0.125, "gps/fix/z": X[:rows, 1]}
    write(datasets)
    np.savez("log.npz", **datasets)
    gps = (datasets["gps/t"].tolist(), X[:rows, 1].tolist())
    for table in read(), read_log("log.npz"):
        assert series(table, "imu/a") == (T.tolist(), X[:, 0].tolist())
        assert series(table, "gps/fix/z") == gps
    assert series(read(topic=["/gps"]), "fix/z") == series(read(topic=["gps/fix"]), "z") == gps
    assert read(time="gps/t").data_names == ["gps/fix/z"]


def test_times_in_different_units_are_converted_if_stated_and_else_refused():
    write({"a/time_ms": T * 1000, "a/x": X[:, 0], "b/time_s": T + 1, "b/y": X[:, 1]})
    assert_array_equal(read().t, np.r_[T, T + 1])
    for name, stamps in ("time_ms", T * 1000), ("t", 1.7e18 + T * 1e9):
        write({f"a/{name}": stamps, "a/x": X[:, 0], "b/t": T, "b/y": X[:, 1]})
        with pytest.raises(InputError, match="one clock"):
            read()


def test_a_time_of_another_name_is_given_with_the_option():
    write({"a/tick": T, "a/x": X[:, 0], "b/tick": T + 1, "b/y": X[:, 1]})
    assert series(read(time="tick"), "y") == ((T + 1).tolist(), X[:, 1].tolist())
    write({"t": T, "x": X[:, 0], "t_gps": T[:3] + 1, "gps": X[:3, 1]})
    assert series(read(time="t_gps"), "gps") == ((T[:3] + 1).tolist(), X[:3, 1].tolist())


def test_a_long_dataset_comes_a_piece_at_a_time():
    values = np.arange(20_000.0)
    with h5py.File("log.h5", "w") as file:
        file["t"] = values / 8
        file.create_dataset("x", data=values, chunks=(1000,), compression="gzip")
    parts = list(stream_log("log.h5"))
    assert len(parts) > 1
    assert_array_equal(np.hstack([[part.t * 8, part["x"]] for part in parts]), [values, values])


def test_nothing_outside_the_file_is_read():
    with h5py.File("other.h5", "w") as file:
        file["g/x"] = T
    Path("raw").write_bytes(T.tobytes())
    links = {"out": h5py.ExternalLink("other.h5", "/g"), "through": h5py.SoftLink("/out/x")}
    links |= {"loop": h5py.SoftLink("/loop"), "up": h5py.SoftLink("/"), "same": h5py.SoftLink("x")}
    write({"t": T, "x": X[:, 0]} | links)
    with h5py.File("log.h5", "a") as file:
        file.create_dataset("stored", (4,), float, external=[("raw", 0, 32)])
        layout = h5py.VirtualLayout((4,), float)
        layout[:] = h5py.VirtualSource("other.h5", "g/x", (4,))
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("unwritten", (10**12,), float, chunks=(100,))
    table = read()
    assert table.names == ["same", "t", "x"]
    assert "left out out, stored, through, virtual: kept in another file" in " ".join(table.notes)
    assert all(name in " ".join(table.notes) for name in ("loop", "up", "unwritten"))


def test_netcdf_values_are_unpacked_and_follow_their_dimensions():
    packed = {"scale_factor": 0.5, "add_offset": 10.0, "_FillValue": np.int16(-99), "units": "K"}
    datasets = {"time": T * 4, "depth": np.arange(4), "warmth": np.array([0, 2, -99, 5], "i2")}
    datasets["flow"] = np.arange(16.0).reshape(4, 4)
    write(datasets, {"warmth": packed, "time": {"units": "minutes since 2024-01-01 01:00 +01:00"}})
    with h5py.File("log.h5", "a") as file:
        for axis, name in enumerate(("depth", "time")):
            file[name].make_scale(name)
            file["flow"].dims[axis].attach_scale(file[name])
    table = read()
    assert_allclose(table.origin + table.t, 1704067200 + 60 * np.arange(4), rtol=0)
    assert_array_equal(
        [table["warmth (K)"], table["flow[1]"]], [[10, 11, np.nan, 12.5], [4, 5, 6, 7]]
    )
    assert table.notes == ["left out depth: not along the time dimension"]


@pytest.mark.timeout(20)
def test_a_damaged_heap_of_strings_does_not_hang_the_library():
    write({"t": T, "x": X}, {"x": {"units": "m"}})
    content = bytearray(Path("log.h5").read_bytes())
    content[content.index(b"GCOL") + 24] = 200
    Path("log.h5").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read()


def test_a_pandas_store_is_refused_by_name():
    write({"df/axis1": T, "df/block0_values": X}, {"df": {"pandas_type": "frame"}})
    with pytest.raises(InputError, match="df: stored by pandas"):
        read()
