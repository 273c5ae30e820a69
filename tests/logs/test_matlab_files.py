"""MATLAB's files: the same variables give the same table in every version."""

import struct
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from hybridest.errors import InputError
from hybridest_nodes import read_log
from hybridest_nodes.tables.options import ReadOptions

T = np.arange(5.0)[:, None] / 10
X = np.arange(15.0).reshape(5, 3)
FROM_MATLAB = Path(scipy.io.matlab.__file__).parent / "tests/data"


def save_73(variables):
    hdf5storage.savemat("log.mat", variables, store_python_metadata=False, truncate_existing=True)


@pytest.fixture(params=["7", "7.3"])
def read(request):
    def read(variables, **options):
        save_73(variables) if request.param == "7.3" else scipy.io.savemat("log.mat", variables)
        return read_log("log.mat", ReadOptions(**options))

    return read


def structures(*items):
    array = np.empty((1, len(items)), [(name, object) for name in items[0]])
    for k, item in enumerate(items):
        array[0, k] = tuple(item.values())
    return array


def cells(*items):
    array = np.empty((len(items), 1), object)
    for k, item in enumerate(items):
        array[k, 0] = item
    return array


def simulink(time, *signals):
    signals = ({"values": v, "dimensions": 1.0, "label": label} for label, v in signals)
    return {"time": time, "signals": structures(*signals), "blockName": "model/To Workspace"}


def test_every_kind_of_variable_is_read_or_named_in_a_note(read):
    table = read(
        {
            "t": T,
            "x": X,
            "wide": X.T,
            "run": {"on": T > 0.15, "z": T * 2j, "count": np.arange(5, dtype=np.int16)},
            "mode": cells(*"abcdé"),
            "gaps": cells(1.0, np.zeros((0, 0)), 3.0, 4.0, 5.0),
            "turns": np.arange(20.0).reshape(2, 2, 5),
            "gain": 2.0,
            "title": "drop",
            "nothing": np.zeros((0, 0)),
            "short": X[:2],
        }
    )
    assert_array_equal(table.t, T[:, 0])
    expected = {"x[2]": X[:, 2], "wide[2]": X[:, 2], "run/on": [0, 0, 1, 1, 1]}
    expected |= {"run/z/imag": 2 * T[:, 0], "run/count": range(5), "gaps": [1, np.nan, 3, 4, 5]}
    for name, values in (expected | {"turns[1][0]": range(10, 15)}).items():
        assert_array_equal(table[name], values)
    assert table.text("mode") == list("abcdé") and len(table.names) == 17
    assert all(name in " ".join(table.notes) for name in ("gain", "title", "nothing", "short"))


def test_an_array_of_structures_is_rows_or_else_runs(read):
    table = read({"log": structures(*({"t": T[k, 0], "acc": X[k]} for k in range(5)))})
    assert_array_equal([table.t, table["log/acc[1]"]], [T[:, 0], X[:, 1]])
    runs = {"runs": structures({"t": T, "y": X[:, 0]}, {"t": T + 1, "y": X[:, 1]})}
    table = read(runs, topic=["runs[1]"])
    assert_array_equal([table.t, table["y"]], [T[:, 0] + 1, X[:, 1]])


def test_simulink_signals_are_named_by_their_labels(read):
    matrices = np.arange(125.0).reshape(5, 5, 5)
    signals = [("<hip>", X[:, :1]), ("acc", X), ("", X[:, 1:2]), ("R", matrices)]
    signals += [("y", X[:, :1]), ("y", X[:, 2:])]
    table = read({"out": simulink(T * 20_000, *signals)})
    assert_array_equal(table.t, T[:, 0] * 20_000)
    expected = {"hip": X[:, 0], "acc[2]": X[:, 2], "signal#3": X[:, 1], "R[1][2]": matrices[1, 2]}
    for name, values in (expected | {"y#6": X[:, 2]}).items():
        assert_array_equal(table[f"out/{name}"], values)
    assert not table.notes


def test_simulink_structures_keep_their_own_times(read):
    table = read({"a": simulink(T, ("hip", X[:, :1])), "b": simulink(T + 1, ("knee", X[:, 1:2]))})
    assert_array_equal(table.t, np.r_[T[:, 0], T[:, 0] + 1])
    assert_array_equal(table["knee"], np.r_[[np.nan] * 5, X[:, 1]])
    assert_array_equal(table["a/signals/values"], table["hip"])


def test_simulink_fields_saved_as_variables_and_signals_with_times_of_their_own(read):
    assert_array_equal(read(simulink(T, ("hip", X[:, :1]), ("acc", X)))["acc[1]"], X[:, 1])
    signals = structures({"time": T, "values": X[:, 0]}, {"time": T + 1, "values": X[:, 1]})
    table = read({"signals": signals}, topic=["signals[1]"])
    assert_array_equal([table.t, table["values"]], [T[:, 0] + 1, X[:, 1]])


def test_a_structure_without_time_takes_tout_or_a_rate(read):
    variables = {"out": simulink(np.zeros((0, 0)), ("hip", X[:, :1]), ("acc", X))}
    for table in (
        read(variables, rate=10),
        read(variables | {"tout": T}),
        read(variables | {"tout": 7 * T}, rate=10),
    ):
        assert_array_equal([table.t, table["hip"]], [T[:, 0], X[:, 0]])


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def matrix(matlab_class, *parts):
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def column(matlab_class, kind, name, values):
    size = element(5, struct.pack("<ii", len(values), 1))
    return matrix(matlab_class, size, element(1, name), element(kind, values.tobytes()))


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_objects_are_refused_by_name_or_noted_beside_plain_arrays(version):
    objects = {"speed": "timeseries", "out": "Simulink.SimulationOutput"}
    handle = np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32)

    def read(variables):
        if version == "7.3":
            save_73(variables)
            with h5py.File("log.mat", "a") as file:
                file["#subsystem#/MCOS"] = np.zeros((1, 99))
                for name, kind in objects.items():
                    file[name] = handle[None]
                    file[name].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
            return read_log("log.mat")
        scipy.io.savemat("log.mat", variables)
        with Path("log.mat").open("ab") as file:
            for name, kind in objects.items():
                texts = (element(1, text.encode()) for text in (name, "MCOS", kind))
                file.write(matrix(17, *texts, column(13, 6, b"", handle)))
            file.write(column(9, 2, b"", np.zeros(99, np.uint8)))
        return read_log("log.mat")

    with pytest.raises(InputError) as refusal:
        read({"tout": T, "gain": 2.0})
    table = read({"t": T, "y": X[:, 0]})
    assert table.names == ["t", "y"] and len(table) == 5
    for said in str(refusal.value), " ".join(table.notes):
        for name, kind in objects.items():
            assert f'"{name}" is a MATLAB object of class "{kind}"' in said


@pytest.mark.parametrize("kind", [0, 14, 200])
def test_numbers_of_no_known_type_do_not_crash_scipy(kind):
    scipy.io.savemat("log.mat", {"t": T})
    Path("log.mat").write_bytes(Path("log.mat").read_bytes() + column(6, kind, b"y", T))
    with pytest.raises(InputError, match="variable y is damaged"):
        read_log("log.mat")


def test_sparse_matrices_are_filled_in():
    sparse = scipy.sparse.csc_array(X * (X % 2))
    scipy.io.savemat("old.mat", {"t": T, "s": sparse})
    save_73({"t": T})
    with h5py.File("log.mat", "a") as file:
        file["s/data"], file["s/ir"], file["s/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["s"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=5)
    for path in "old.mat", "log.mat":
        assert_array_equal(read_log(path)["s[1]"], [1, 0, 7, 0, 13])


@pytest.mark.skipif(not FROM_MATLAB.is_dir(), reason="scipy came without its test files")
def test_files_that_matlab_wrote():
    for name in "testdouble_6.1_SOL2", "testdouble_7.4_GLNX86", "testhdf5_7.4_GLNX86":
        assert_array_equal(
            read_log(FROM_MATLAB / f"{name}.mat")["testdouble"], np.arange(9) * np.pi / 4
        )
    for name, kind in ("testobject_7.4_GLNX86", "inline"), ("sqr", "function_handle"):
        with pytest.raises(InputError, match=f'object of class "{kind}"'):
            read_log(FROM_MATLAB / f"{name}.mat")
