import contextlib
import gzip
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from hybridest import InputError
from hybridest_nodes import ReadOptions, read_log
from hybridest_nodes.tables.summary import describe
from support import measured_data

CLEAN = "t,hip,force\n0.0,1.5,-1200.25\n0.01,1.25,\n0.02,-0.5,3.0\n0.03,2.0,4.0\n"
T, HIP, FORCE = [0, 0.01, 0.02, 0.03], [1.5, 1.25, -0.5, 2], [-1200.25, np.nan, 3, 4]
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)


def read(content, **options):
    Path("log").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log("log", ReadOptions(**options))


def assert_clean(table):
    np.testing.assert_array_equal(
        [table.t - table.t[0], table["hip"], table["force"]], [T, HIP, FORCE]
    )


def timed(name, *stamps):
    return f"{name},hip,force\n" + "".join(
        f"{s},{row.partition(',')[2]}" for s, row in zip(stamps, ROWS, strict=True)
    )


FORMS = {
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 without a mark": CLEAN.replace(",", "\t").encode("utf-16-le"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "code page": ("Essai n° 3, 20 °C\n\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "stated separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": "# t hip force\n" + BODY.replace(",\n", ",nan\n").replace(",", "   "),
    "currency": CLEAN.replace("-1200.25", '"($1,200.25)"').replace("3.0", "3.0 €"),
    "null": CLEAN.replace("1.25,", "1.25,null").replace("-0.5", "−0.5"),
    "title with commas": "Drop test,run 3,by the door\n" + CLEAN,
    "date in the title": "2024-01-05,,\n" + CLEAN,
    "units in names": "Time (s), Hip [m] ,FORCE (N)\n" + BODY,
    "row of units": HEADER + "ms,m,N\n" + timed("", 0, 10, 20, 30).partition("\n")[2],
    "comments and empty rows": "# logger 2\n"
    + HEADER
    + "\n,,\n".join(ROWS)
    + "# end\nEnd of log\n",
    "header repeated": HEADER + "".join(ROWS[:2]) + HEADER + "".join(ROWS[2:]),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "last line cut": CLEAN + "0.04,1.",
    "newest first": HEADER + "".join(reversed(ROWS)),
    "epoch seconds": timed("timestamp", *(f"1700000000.0{k}" for k in range(4))),
    "epoch milliseconds": timed("time", *(1700000000000 + 10 * k for k in range(4))),
    "epoch nanoseconds": timed("stamp", *(1700000000 * 10**9 + 10**7 * k for k in range(4))),
    "unit in the time's name": timed("time_us", 0, 10000, 20000, 30000),
    "ISO dates": timed("when", *(f"2024-03-31T01:00:00.0{k}+02:00" for k in range(4))),
    "JSON Lines": "\n".join(
        json.dumps({"timestamp": t, "leg": {"hip": h}, "force": f})
        for t, h, f in zip(T, HIP, FORCE, strict=True)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(form):
    assert_clean(read(FORMS[form]))


def test_binary_formats_read_as_the_clean_file():
    columns = {"t": np.array(T), "hip": np.array(HIP), "force": np.array(FORCE)}
    np.savez("log.npz", **columns)
    np.save("log.npy", np.rec.fromarrays(columns.values(), names=list(columns)))
    savemat("log.mat", {"run": columns})
    pyarrow.parquet.write_table(pyarrow.table(columns), "log.parquet")
    book = openpyxl.Workbook()
    for row in [["Drop test"], list(columns), *zip(T, HIP, [-1200.25, None, 3, 4], strict=True)]:
        book.active.append(row)
    book.save("log.xlsx")
    for path in Path().glob("log.*"):
        assert_clean(read_log(path))
        path.write_bytes(path.read_bytes()[:150])
        with pytest.raises(InputError, match=path.name):
            read_log(path)


@pytest.mark.parametrize(
    "days",
    [
        ("12/01/2024", "13/01/2024"),
        ("1/12/24", "1/13/24"),
        ("12.01.2024", "13.01.2024"),
        ("12-Jan-2024", "13-Jan-2024"),
        ('"January 12, 2024"', '"January 13, 2024"'),
        ("20240112", "20240113"),
        ("45303", "45304"),
        ("2024/01/12 12:00 AM", "2024/01/13 12:00 AM"),
    ],
)
def test_dates_in_the_usual_spellings(days):
    table = read("Date,Close\n{},1.5\n{},2.5\n".format(*days))
    start = (datetime(2024, 1, 12) - datetime(1970, 1, 1)).total_seconds()
    assert (table.origin + table.t).tolist() == [start, start + 86400]


def test_a_clock_passes_midnight_and_joins_a_date_column():
    assert np.diff(read("time,x\n23:59:59.5,1\n00:00:00.5,2\n").t) == [1]
    assert np.diff(read("Date,Time,x\n2024-01-12,10:00:00,1\n2024-01-13,10:00:01,2\n").t) == [86401]


@pytest.mark.parametrize(
    ("content", "option", "settled", "last"),
    [
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", "--dates", {"dates": "month-first"}, [86400, 2]),
        ("t;x\n0;1,234\n1;2,345\n", "--decimal", {"decimal": "comma"}, [1, 2.345]),
        ("timestamp,x\n20000,1\n25000,2\n", "--time-unit", {"time_unit": "us"}, [0.025, 2]),
        ("sample,x\n0,1\n1,2\n", "--rate", {"rate": 50}, [0.02, 2]),
        (
            "t,x,X \n0,1,3\n1,2,4\n".replace("x,", "x (m),").replace("X ", "x (mm)"),
            "--map",
            {"map": {"x": "x (m)"}},
            [1, 2],
        ),
        ("0.5,1\n1.5,2\n", "--time", {"time": "column1", "map": {"x": "column2"}}, [1.5, 2]),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(content, option, settled, last):
    with pytest.raises(InputError, match=option):
        table = read(content)
        _ = table.t, table["x"]
    table = read(content, **settled)
    assert [table.t[-1], table["x"][-1]] == last


def test_one_late_row_settles_the_order_of_every_date():
    rows = "".join(f"0{1 + k // 5000}/01/2024,1\n" for k in range(10_000))
    assert read(f"date,x\n{rows}13/01/2024,1\n").t[-1] == 12 * 86400


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.25", "1.2x"), 'line 3, column "hip": "1.2x" is not a number'),
        (CLEAN.replace("1.5", "1.5x"), 'line 2, column "hip"'),
        (CLEAN.replace("1.25", "1,25,7"), "line 3 has 4 cells"),
        (CLEAN.replace("1.25", '"1,25"'), "not a number with a decimal point"),
        (CLEAN.replace("0.01,", '0.01,"'), "quotation mark"),
        (CLEAN + "Total,4,5\n", 'line 6, column "t"'),
        (HEADER, "no rows"),
        ("", "empty"),
        (bytes(range(256)), "not text"),
    ],
)
def test_what_is_wrong_is_refused_with_its_place(content, message):
    with pytest.raises(InputError, match=f"^log: .*{message}"):
        table = read(content)
        _ = table.t, table["hip"]


def test_a_fault_in_a_column_that_is_not_used_does_no_harm():
    assert read(CLEAN.replace("3.0", "error"))["hip"].tolist() == HIP


def test_a_long_file_that_is_newest_first_is_turned_round():
    table = read("t,x\n" + "".join(f"{k / 10},{k}\n" for k in range(20_000, 0, -1)))
    assert table["x"].tolist() == list(range(1, 20_001))


CELLS = [
    "t",
    "x",
    "1",
    "2.5",
    "1,5",
    '"',
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\n",
    "#",
    "{",
    "}",
    "1/2/2024",
    "10:00",
    "e9",
    "-",
    "\x00",
]


@given(st.one_of(st.binary(), st.lists(st.sampled_from(CELLS), max_size=40).map("".join)))
def test_any_file_is_read_or_refused(content):
    with contextlib.suppress(InputError):
        assert describe(read(content))["rows"] > 0


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
)
def test_numbers_survive_any_separator_exactly(values, style):
    rows = [f"{k + 0.5}@{value!r}".replace(".", style[1]) for k, value in enumerate(values)]
    assert read("\n".join(["t@x", *rows]).replace("@", style[0]))["x"].tolist() == values


@pytest.mark.parametrize(
    ("name", "rows", "column", "value", "step"),
    [
        ("force_plate.mot", 246, "R_ground_force_vy", 0, 0.00333333),
        ("labview_short.lvm", 10, "Excitation", 0.914018, 3.90625e-5),
        ("optitrack_motive.csv", 499, "ernesto_body/Position/X", 3.717927, 0.008333),
        ("nasdaq_dollar.csv", 22, "Close/Last", 3019.79, 86400),
        ("binance_noheader_ms.csv", 500, "column5", 9614.87, 900),
        ("yfinance_multiheader.csv", 210, "Close/QQQ", 28.88840103149414, 86400),
    ],
)
def test_real_exports(name, rows, column, value, step):
    table = read_log(*measured_data(f"as_exported/{name}"))
    assert (len(table), table[column][0], table.t[1] - table.t[0]) == pytest.approx(
        (rows, value, step)
    )


def test_a_column_named_t_is_not_the_time_if_it_is_a_ticker():
    assert read("date,A,T\n2024-01-02,1,3\n2024-01-03,2,2\n").facts["time"] == "date"
    assert not read("T,A\n3,1\n2,2\n4,1\n").has_time


@pytest.mark.slow
@pytest.mark.parametrize("short", [[3], [500, 700], range(600, 200_000), range(150_000, 200_000)])
def test_the_first_short_row_is_noted_and_nothing_is_lost(short):
    rows = [f"{k / 100},1.5" + ("\n" if k in short else ",2.5\n") for k in range(200_000)]
    table = read(HEADER + "".join(rows))
    assert np.flatnonzero(np.isnan(table["force"])).tolist() == list(short)
    assert len(table.notes) == 1
    assert table.notes[0].startswith(f"line {short[0] + 2} is the first with only 2 of 3 cells")


def test_a_last_column_that_is_usually_left_out_gets_no_note():
    rows = [f"{k / 100},1.5" + ("\n" if k % 50 else ",2.5\n") for k in range(1000)]
    assert read(HEADER + "".join(rows)).notes == []


def test_empty_lines_at_the_end_hide_no_short_row():
    notes = read(CLEAN.replace("1.25,\n", "1.25\n") + "\n\n").notes
    assert [note[:40] for note in notes] == ["line 3 is the first with only 2 of 3 cel"]
