"""Serial logs, units in cells, Vicon's exports, groups, and long files with flaws in them."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybridest import InputError
from hybridest_nodes import ReadOptions, read_log
from hybridest_nodes.tables.formats import text
from hybridest_nodes.tables.formats.delimited import Delimited
from hybridest_nodes.tables.groups import read_groups
from support import measured_data


def read(content, **options):
    Path("log").write_text(content)
    return read_log("log", ReadOptions(**options))


@pytest.mark.parametrize(
    "form",
    [
        "t:{t}, ax:{a}, gz:{g}",
        "t={t} ax={a} gz={g}",
        "t: {t}\tax: {a}\tgz: {g}\t",
        "t = {t}; state = ok; ax = {a}; gz = {g};",
        "\x1b[0;32mt:{t}, ax:{a}, gz:{g}\x1b[0m",
        ">t:{t}\n>ax:{a}\n>gz:{g}",
        "t:{t}s,ax:{a}m/s^2,gz:{g} deg/s",
        "t (s): {t} | AX [g]: {a} | GZ: {g}",
        "I ({ms}) imu: ax={a} gz={g}",
        "12:00:{t:06.3f} -> ax:{a},gz:{g}",
    ],
)
def test_a_serial_log_of_pairs(form):
    lines = [form.format(t=k / 4, ms=250 * k, a=k / 10, g=-k) for k in range(50)]
    lines.insert(20, "watchdog reset")
    table = read("MPU6050 ready\n\n" + "\r\n".join(lines) + "\r\n")
    assert (table.t - table.t[0]).tolist() == [k / 4 for k in range(50)]
    assert (table["ax"].tolist(), table["gz"].tolist()) == (
        [k / 10 for k in range(50)],
        [-k for k in range(50)],
    )
    assert len(table.notes) == 2 + ("\n" in form) and "watchdog" in table.notes[-1]


def test_a_slower_sensor_s_lines_join_the_sample_before_them():
    lines = [f"ax:{k}" + f"\nlat:{k},lon:5" * (k % 3 == 1) for k in range(9)]
    table = read("\n".join(lines), rate=10)
    np.testing.assert_array_equal(
        table["lat"], [np.nan, 1, np.nan, np.nan, 4, np.nan, np.nan, 7, np.nan]
    )
    assert table.t[-1] == 0.8


@pytest.mark.parametrize(("names", "gap"), [("t ax ay az", ""), ("ax ay az t", "\n")])
def test_a_serial_log_that_begins_within_a_sample(names, gap):
    text = "".join("".join(f"{name}:{k / 4}\n" for name in names.split()) + gap for k in range(9))
    table = read(text[text.index("ay") :])
    assert table["ax"][1:].tolist() == table["az"][1:].tolist() == table.t[1:].tolist()


@pytest.mark.parametrize("form", ["{} X: {}, Y: {} *C", "{}: X={} Y={}"])
def test_two_sensors_with_the_same_axes_are_kept_apart(form):
    lines = [
        form.format(name, k, k + more) for k in range(9) for name, more in (("A", 0), ("G", 50))
    ]
    table = read("\n".join(lines), rate=1)
    assert [table[name].tolist() for name in table.names[1::2]] == [[*range(9)], [*range(50, 59)]]


def test_row_names_and_mixed_marks():
    assert read('"t" "x"\n"1" 0.5 7\n"2" 0.6 8\n"3" 0.7 9\n').t.tolist() == [0.5, 0.6, 0.7]
    assert "thousands separator" in read("t;x\n0,1;1.245\n0,2;1.345\n").notes[0]


def test_pairs_in_a_title_do_not_make_a_table_a_serial_log():
    assert read("rate: 100\ngain: 2\nrun: 7\nt,x\n0,1\n0.5,2\n")["x"].tolist() == [1, 2]


def test_a_unit_stuck_on_a_number_moves_to_the_name():
    table = read(
        "time,U,T,bar\n0ms,1.5V,20 °C,5m\n10ms,250mV,21 °C,5m\n20ms,-2e1V,,5m\n30ms,3V,22 °C,5m\n"
    )
    assert table.names == ["time (ms)", "U (V)", "T (°C)", "bar"]
    assert (table.t.tolist(), table["U"].tolist()) == ([0, 0.01, 0.02, 0.03], [1.5, 0.25, -20, 3])
    np.testing.assert_array_equal(table["T"], [20, 21, np.nan, 22])
    assert table.text("bar") == ["5m"] * 4
    with pytest.raises(InputError, match=r'line 2, column "U \(V\)": "1A" is not a number'):
        read("t;U\n0;1A\n" + "".join(f"{k};{k},5V\n" for k in range(1, 9)))["U"]
    assert read("1m,3m\n" + "0.5,0.7\n" * 5).names == ["1m", "3m"]


VICON = """Events
100
Subject,Context,Name,Time (s),Description
Ann,Left,Foot Strike,0.02,

Devices
200
,,Plate - Force,,EMG - Voltage,
Frame,Sub Frame,Fx,Fz,1,2
,,N,N,V,V
3,0,1,-700,0.1,2e-5
3,1,2,-710,0.2,3e-5
4,0,3,-720,0.3,4e-5
4,1,4,-730,0.4,5e-5

Trajectories
100
,,Ann:LHEE,,,Ann:RHEE,,,
Frame,Sub Frame,X,Y,Z,X,Y,Z
,,mm,mm,mm,mm,mm,mm
3,0,1.5,2.5,3.5,,,
4,0,1.6,2.6,3.6,7.25,8,9

"""


@pytest.mark.parametrize("content", [VICON, VICON.replace(",", ";").replace(".", ",")])
def test_a_vicon_export(content):
    table, no = read(content), np.nan
    assert table.t.tolist() == [0.02, 0.025, 0.03, 0.035]
    for name, values in {
        "Fz": [-700, -710, -720, -730],
        "EMG - Voltage/2": [2e-5, 3e-5, 4e-5, 5e-5],
        "Ann:LHEE/Z": [3.5, no, 3.6, no],
        "Ann:RHEE/Y": [no, no, 8, no],
    }.items():
        np.testing.assert_array_equal(table[name], values)
    assert '"Events" has no frames' in table.notes[0]
    alone = read(content, topic=["Trajectories"], rate=50)
    assert (alone.t.tolist(), alone.names[4]) == ([0.06, 0.08], "Ann:LHEE/Y (mm)")


def test_a_real_vicon_export():
    (path,) = measured_data("as_exported/vicon_markers.csv")
    table, rows = read_log(path), np.genfromtxt(path, delimiter=",", skip_header=5)
    assert table.t.tolist() == ((rows[:, 0] - 1) / 100).tolist()
    assert table["boite:gauche_int/Z"].tolist() == rows[:, 7].tolist()


def test_a_name_above_several_columns_belongs_to_them_all():
    table = read(",hip,,knee,\nt,x,y,x,y\n0,1,2,3,4\n0.5,1,2,3,4\n")
    assert table.names == ["t", "hip/x", "hip/y", "knee/x", "knee/y"]


@pytest.mark.parametrize("names", [["AAA", "BBB", "CCC"], []])
@pytest.mark.parametrize(
    "content",
    [
        "AAA,oil\nBBB,oil\nCCC,tech\n",
        "oil,AAA\noil,BBB\ntech,CCC\n",
        "Sector,Ticker\noil,AAA\noil,BBB\ntech,CCC\n",
        "Symbol,Name,Sector\nAAA,Ay,oil\nBBB,Bee,oil\nCCC,Sea,tech\n",
    ],
)
def test_groups_in_either_order(content, names):
    Path("groups.csv").write_text(content)
    groups = read_groups("groups.csv", names)
    assert [groups[name] for name in ("AAA", "BBB", "CCC")] == ["oil", "oil", "tech"]


FLAWS = [
    "",
    "# note",
    "t,a,b",
    "paused",
    ",,",
    "{t}",
    "{t},1",
    "{t}, 2 ,NA",
    '{t},"3",4',
    "{t},1,2,",
]
FLAWS += ['{t},5,"two\nlines"', "{t},x,1e3", "\ufefft,a,b", "{t},+1,.5", "{t},1,2,3", '{t},"1,2']


def outcome(size):
    with patch.object(text, "BLOCK_BYTES", size), patch.object(text, "BLOCK_BYTES_A_COLUMN", 1):
        try:
            table = read_log("log")
        except InputError:
            return "refused"
    columns = [(one.fault, [cell.strip() for cell in one.text()]) for one in table._columns]
    return (
        table.names,
        table._lines.tolist(),
        table.notes,
        [c if not c[0] else c[0] for c in columns],
    )


@pytest.mark.slow
@given(
    st.dictionaries(st.integers(3, 79), st.sampled_from(FLAWS), max_size=3),
    st.sampled_from([",", "\t", " "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([61, 300, 2**22]),
)
def test_the_quick_parser_reads_what_the_careful_one_does(flaws, separator, end, size):
    rows = [flaws.get(k, "{t},{t}5,-1").format(t=k / 4) for k in range(80)]
    Path("log").write_bytes(end.join(["t,a,b", *rows]).replace(",", separator).encode())
    with patch.object(Delimited, "_regular", return_value=None):
        careful = outcome(2**22)
    assert outcome(size) == careful


@pytest.mark.slow
def test_a_flaw_deep_in_a_long_file_has_its_line():
    rows = [f"{k / 100},{k}.5,{k % 3}" for k in range(400_000)]
    rows[100_000], rows[300_000], rows[390_000] = "# paused", "", "3900.0,7.5,?!"
    table = read("\n".join(["t,a,b", *rows]))
    assert len(table) == 399_998 and table["a"][-1] == 399_999.5
    with pytest.raises(InputError, match='line 390002, column "b"'):
        table["b"]


@pytest.mark.parametrize(
    "cells, noted",
    [
        (["1,25", "1.234", "1,5"], True),
        (["1.25", "1,234", "1.5"], True),
        (["1,25", "1.234", "2.345,5"], False),
        (["1,25", "1234", "."], False),
    ],
)
@pytest.mark.parametrize("rows_before", [0, 6000])
def test_a_lone_thousands_separator_among_decimals_is_noted(cells, noted, rows_before):
    column = cells[:1] * rows_before + cells
    Path("log.csv").write_text("t;y\n" + "".join(f"{k};{y}\n" for k, y in enumerate(column)))
    table = read_log("log.csv")
    assert table["y"][-2] == 1234
    assert any("thousands" in note for note in table.notes) == noted
