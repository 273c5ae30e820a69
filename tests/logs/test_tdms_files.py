"""National Instruments' TDMS files."""

from pathlib import Path

import numpy as np
import pytest
from nptdms import ChannelObject, TdmsFile, TdmsWriter
from numpy.testing import assert_allclose, assert_array_equal

from hybridest.errors import InputError
from hybridest_nodes import read_log
from hybridest_nodes.tables.options import ReadOptions
from support import measured_data

X = np.arange(4.0)
START = np.datetime64("2024-01-01T00:00:00", "us")


def waveform(group, name, values, increment, late=0, **properties):
    start = START + np.timedelta64(late, "s")
    timing = {"wf_start_time": start, "wf_increment": increment, "wf_start_offset": 0.0}
    return ChannelObject(group, name, values, timing | properties)


def write(*segments):
    with TdmsWriter("log.tdms", index_file=True) as writer:
        for channels in segments:
            writer.write_segment(channels)


def read(**options):
    return read_log("log.tdms", ReadOptions(**options))


def series(table, name):
    known = ~np.isnan(table[name])
    return table.t[known].tolist(), table[name][known].tolist()


def test_each_waveform_has_its_own_rate_and_start():
    a, b = waveform("rig", "a", X, 0.25), waveform("rig", "b", X, 0.5, wf_start_offset=0.125)
    write([a, b, waveform("aux", "c", X[:2], 0.25, late=2, unit_string="N")])
    table = read()
    assert series(table, "rig/a") == ([0, 0.25, 0.5, 0.75], [0, 1, 2, 3])
    assert series(table, "rig/b") == ([0.125, 0.625, 1.125, 1.625], [0, 1, 2, 3])
    assert series(table, "aux/c (N)") == ([2, 2.25], [0, 1])
    assert table.facts["started"] == "2024-01-01T00:00:00.000000000"
    assert read(topic=["aux"]).names == ["time", "c (N)"]
    with pytest.raises(InputError, match='Did you mean "aux"'):
        read(topic=["auz"])


def test_raw_counts_are_scaled_and_an_unknown_scale_is_not_passed_off_as_one():
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "unit_string": "V"}
    scale |= {"NI_Scale[0]_Linear_Slope": 0.5, "NI_Scale[0]_Linear_Y_Intercept": 1.0}
    odd = scale | {"NI_Scale[0]_Scale_Type": "Odd"}
    write([waveform("g", k, X.astype("i2"), 1.0, **v) for k, v in {"a": scale, "b": odd}.items()])
    table = read()
    assert_array_equal(table["a (V)"], [1, 1.5, 2, 2.5])
    assert table.names == ["time", "a (V)"] and "b: " in table.notes[0] and "Odd" in table.notes[0]


@pytest.mark.parametrize(
    "clock, origin",
    [
        (ChannelObject("g", "Time", X * 500, {"unit_string": "ms"}), 0),
        (ChannelObject("g", "When", START + np.arange(4) * 500_000), 1704067200),
    ],
)
def test_a_channel_of_times_comes_before_a_default_increment(clock, origin):
    write([clock, waveform("g", "a", X, 1.0)])
    table = read()
    assert table.origin == origin and series(table, "a") == ([0, 0.5, 1, 1.5], [0, 1, 2, 3])


@pytest.mark.parametrize("properties", [{}, {"wf_increment": 2.0, "wf_xunit_string": "Hz"}])
def test_a_channel_with_no_timing_needs_a_rate(properties):
    write([ChannelObject("g", "a", X, properties)])
    assert not read().has_time
    assert_array_equal(read(rate=4).t, X / 4)


def test_timing_that_is_restated_is_noted_or_refused():
    write([waveform("g", "a", X, 0.25)], [waveform("g", "a", X, 0.25, late=60)])
    table = read()
    assert table.facts["started"].startswith("2024-01-01T00:00:00") and "restated" in table.notes[0]
    write([waveform("g", "a", X, 0.25)], [waveform("g", "a", X, 0.5)])
    with pytest.raises(InputError, match='rate of "a" changes'):
        read()


def test_a_file_cut_short_gives_what_is_whole_whatever_its_index_says(capsys):
    write([waveform("g", "a", X, 0.25)], [ChannelObject("g", "a", X + 4)])
    Path("log.tdms").write_bytes(Path("log.tdms").read_bytes()[:-12])
    table = read()
    assert_array_equal([table.t * 4, table["a"]], [range(6)] * 2)
    assert "cut short" in table.notes[0] and capsys.readouterr() == ("", "")
    with pytest.raises(InputError, match="index"):
        read_log("log.tdms_index")


def test_a_cut_between_the_columns_of_a_table_keeps_them_all():
    write(*([ChannelObject("g", name, X + k) for name in ("t", "a")] for k in (0, 4)))
    Path("log.tdms").write_bytes(Path("log.tdms").read_bytes()[:-12])
    assert series(read(), "a") == (list(range(6)), list(range(6)))


def test_rates_that_divide_each_other_share_their_rows():
    write([waveform("g", "Dev/a", np.ones(30), 0.1), waveform("g", "Dev/b", np.ones(10), 0.3)])
    assert_array_equal(read().t, np.arange(30) / 10)


def test_a_file_from_labview_reads_as_nptdms_reads_it():
    (path,) = measured_data("as_exported/labview.tdms")
    table = read_log(path)
    for channel in TdmsFile.read(path)["Layer Data"].channels():
        assert_array_equal(table[f"{channel.name} (Volts)"], channel[:])
        assert_allclose(table.t, channel.time_track(), rtol=1e-14)
