"""The layouts that instruments write, the ways in which they write time, and their fill values."""

import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import greyfit as gf
from greyfit._io.read import delimited

DAY = 86_400
NAN = np.nan


@pytest.fixture(params=["arrow", "small blocks", "no arrow"], autouse=True)
def route(request, monkeypatch):
    """Arrow and the csv module must agree, wherever a block ends."""
    if request.param == "small blocks":
        whole = delimited._blocks
        monkeypatch.setattr(delimited, "_blocks", lambda text, source: whole("".join(text), source))
    if request.param == "no arrow":
        monkeypatch.setitem(sys.modules, "pyarrow.csv", None)


def read(text, **options):
    if "dt" not in options:
        options.setdefault("time", "t")
    return gf.Data.read(io.BytesIO(text.encode()), **{"outputs": "y"} | options)


def column(*times):
    return "t\ty\n" + "".join(f"{time}\t{i}\n" for i, time in enumerate(times))


# Each has the samples 1.5, 2.5 and 4, half a second apart.
INSTRUMENTS = {
    "settings to the left": (
        '"Record Length",2500,"Points",0.0,1.5,\n"Sample Interval",5e-1,s,0.5,2.5,\n,,,1.0,4,\n',
        {"time": 3, "outputs": 4},
    ),
    "settings above, by number": (
        "Model,DSO\nInterval,0.5\nPoints,3\nTIME,CH1\n0,1.5\n0.5,2.5\n1,4\n",
        {"time": 0, "outputs": 1},
    ),
    "a date above, and no header": (
        "2025-02-03,10:00:00\n0,1.5\n0.5,2.5\n1,4\n",
        {"dt": 0.5, "outputs": 1},
    ),
    "start and step beside the units": (
        "X,CH2,Start,Increment,\nSequence,Volt,0.0e+00,5.0e-01,\n0,1.5e0,\n1,2.5e0,\n2,4e0,\n",
        {"dt": 0.5, "outputs": "ch2"},
    ),
    "channels named by numbers": (
        "x-axis,1,2\nsecond,Volt,Volt\n+0.0E+00,+1.5E+00,0\n+500E-03,+2.5E+00,0\n+1E+00,+4E+00,0\n",
        {"time": "x-axis", "outputs": "1"},
    ),
    "wavelengths": ("450,550\n1,1.5\n1,2.5\n1,4\n", {"dt": 0.5, "outputs": "550"}),
    "pandas' own names": ("0,1\n0.0,1.5\n0.5,2.5\n1.0,4\n", {"time": "0", "outputs": "1"}),
    "pandas' own names, by number": (
        ",0,1\n0,0,1.5\n1,0.5,2.5\n2,1,4\n",
        {"time": 1, "outputs": 2},
    ),
    "a name and a number": ("t,,\n0,7,1.5\n0.5,7,2.5\n1,7,4\n", {"outputs": 2}),
    "two rows of units": (
        '"TOA5","mast","CR300"\n"TIMESTAMP","RECORD","T_Avg"\n"TS","RN","Deg C"\n"","","Avg"\n'
        '"2025-06-01 00:00:00",0,1.5\n"2025-06-01 00:00:00.5",1,2.5\n"2025-06-01 00:00:01",2,4\n',
        {"time": "timestamp", "outputs": "T_Avg"},
    ),
    "widths for units": (
        "# gauge\nagency\tt\ty\n5s\t20d\t14n\nA\t2025-01-01 00:00:00\t1.5\n"
        "A\t2025-01-01 00:00:00.5\t2.5\nA\t2025-01-01 00:00:01\t4\n",
        {},
    ),
    "a counter named #": (
        '"Plot Title: pond"\n"#","Date Time, GMT+01:00","Temp, °C"\n1,06/13/25 01:00:00 PM,1.5\n'
        "2,06/13/25 01:00:00.5 PM,2.5\n3,06/13/25 01:00:01 PM,4\n",
        {"time": 1, "outputs": 2},
    ),
    "a comment column that stays empty": (
        "Decimal_Separator\t,\n***End_of_Header***\t\n\nChannels\t1\t\nX0\t0,0\t\n"
        "X_Value\tVoltage\tComment\n0,000\t1,500000\n0,500\t2,500000\n1,000\t4,000000\n",
        {"time": "X_Value", "outputs": "Voltage"},
    ),
    "a long preamble": (
        "".join(f"setting {i} : {i}\n" for i in range(400))
        + "mode\ttime/s\tEwe/V\t\n1\t0,0E+000\t1,5E+000\n1\t5,0E-001\t2,5E+000\n1\t1E+000\t4\n",
        {"time": "time/s", "outputs": "Ewe/V"},
    ),
    "indented, with a count": (
        "CURVE\tTABLE\n\tPt\tT\tVf\tOver\n\t#\ts\tV\tbits\n\t0\t0\t1.5\t...\n\t1\t0.5\t2.5\t...\n"
        "\t2\t1\t4\t...\nEXPERIMENTABORTED\tTOGGLE\tT\tAborted\n",
        {"time": "T", "outputs": "Vf"},
    ),
    "padded": ("loop, t (us), y\n  0,   0,  1.5\n  1, 0.5,  2.5\n  2,   1,    4\n", {}),
    "spaces and no header": (
        "# a run\n  0.0  1.5D0\n  0.5  2.5D0\n  1.0  4D0\n",
        {"time": 0, "outputs": 1},
    ),
    "semicolons and no header": ("0;1,5\n0,5;2,5\n1;4\n", {"time": 0, "outputs": 1}),
    "one column and no header": ("1.5\n2.5\n4\n", {"dt": 0.5, "outputs": 0}),
    "cells with spaces, by number": (
        "0\tCC Chg\t3\t1.5\t45%\n0.5\tCC Chg\t3\t2.5\t46%\n1\tCC Chg\t3\t4\t47%\n",
        {"time": 0, "outputs": 3},
    ),
    "padded, by number": (
        "Record Length,2500,,  0.0,  1.5,\n,,,  0.5,  2.5,\n,,,  1.0,  4.0,\n",
        {"time": 3, "outputs": 4},
    ),
    "a word at the end, by number": ("1.5,7,OK\n2.5,7,OK\n4,7,OK\n", {"dt": 0.5, "outputs": 0}),
    "spaces and decimal commas": ("0,0 1,5\n0,5 2,5\n1,0 4\n", {"time": 0, "outputs": 1}),
    "signs apart": ("t,y\n0,+ 1.5\n0.5,+ 2.5\n1,+ 4\n", {}),
    "row names": ('"t" "y"\n"1" 0 1.5\n"2" 0.5 2.5\n"3" 1 4\n', {}),
    "a message with separators": ("t y\n0 1.5\nread failed\n0.5 2.5\n1 4\n", {}),
    "units for other columns": ("n,y\ns,-\n0,1.5\n1,2.5\n2,4\n", {"dt": 0.5}),
    "messages": ("t,y\nready\n0,1.5\nbattery low\n0.5,2.5\nt,y\n1,4\nEnd of log,bye\n", {}),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_layouts(name):
    text, options = INSTRUMENTS[name]
    data = read(text, **options)
    assert np.c_[data.t, data.y].tolist() == [[0, 1.5], [0.5, 2.5], [1, 4]]


def test_a_column_given_by_number_keeps_its_name():
    assert "outputs ['CH1']" in repr(read("Rate,2\nTIME,CH1\ns,V\n0,1\n1,2\n", time=0, outputs=1))
    assert "outputs ['y[0]']" in repr(read("0,1\n1,2\n", time=0, outputs=1))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("5,0,7\n6,1,8\n7,1,9\n", {"dt": 1, "outputs": "1"}, "no header.*integers.*0 to 2"),
        ("a,5,0\na,6,1\na,7,1\n", {"dt": 1, "outputs": "1"}, "no header.*integers"),
        ("0,1,2\n0.5,1.5,2\n", {"dt": 1, "outputs": 1}, "row 1.*names or values"),
        ("Rig 2\n\nZeit;Druck\n0;1\n1;2\n", {}, "no column 'y'.*Zeit, Druck$"),
        ("t,y\n0,1\n", {"outputs": 2}, "no column 2.*0 to 1: t, y"),
        ("y\nOL\n3\n4\n", {"dt": 1}, r"row 2.*'OL'.*missing=\['OL'\]"),
        ("y\nlost\n3\n4\nlost\n", {"dt": 1}, "row 2.*'lost'"),
        ("Overload\n3\n4\n", {"dt": 1, "outputs": 0}, "row 1.*'Overload'"),
        ("0,Wait\n1,3\n2,4\n", {"dt": 1, "outputs": 1}, "row 1.*'Wait'"),
        ("t,y,z\n0,1,5\n1,2,6\nt,z,y\n2,7,3\n", {}, "row 4.*another table"),
        ("t,y\n0,1\n,2\n", {}, "row 3, column 't': it is empty"),
        (column("10:00:00", "10:61:00"), {}, "row 3.*'10:61:00' cannot be read as a time"),
        (column("10:00:05", "10:00:04"), {}, "row 3.*'10:00:04' follows '10:00:05'.*by="),
        (column("10:00:00:10", "10:00:00:60"), {}, "may or may not be milliseconds"),
        (column("2025-02-28", "2025-02-30"), {}, "row 3.*'2025-02-30'"),
        ("date,t,y\nA,08:00:00,1\nB,09:00:00,2\n", {}, "row 3.*date in other columns"),
        (column("0d 20:00:00", "0d 00:00:00"), {}, "row 3.*must increase"),
        ("month,day,t,y\n2,28,08:00:00,1\n3,1,09:00:00,2\n", {}, "row 3.*from_frame"),
        ("t,y\n0,1\n", {"outputs": -1}, "number from 0"),
        ("t,y\n0,1\n", {"time": 0.1}, "a sample time is dt"),
        ("t,y\n0,1\n", {"time_unit": "h"}, "time_unit must be one of"),
        ("t,y\n0,1\n", {"dt": 1, "time_unit": "hour"}, "time_unit.*time="),
        ("t,y\n0,1\n", {"fill": "zero"}, "fill must be one of"),
        ("t,y\n0,1\n", {"missing": [None]}, "missing must be"),
        ("r,t,y\na,0,1\n,1,2\n", {"by": "r"}, "row 3, column 'r'.*names no run"),
        ("t,u,y\n0,1,1\n1,,2\n", {"inputs": "u"}, "row 3, column 'u'.*fill='previous'"),
    ],
)
def test_refusals_name_the_place_and_a_remedy(text, options, message):
    with pytest.raises(gf.InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (["0 days 23:59:59.5", "1 days 00:00:00", "3 days 00:00:00"], [0, 0.5, 2 * DAY + 0.5]),
        (["-1 days +23:59:59", "0 days 00:00:00"], [0, 1]),
        (["23:59:59", "1 day, 0:00:01"], [0, 2]),
        (["  0d 00:00:01.00", "  1d 00:00:01.25"], [0, DAY + 0.25]),
        (["23:00:00", "1.01:00:00"], [0, 7200]),
        (["99:59:59", "100:00:01"], [0, 2]),
        (["9:00:00:5", "9:00:00:50", "9:00:00:500"], [0, 0.045, 0.495]),
        (["2025/03/01 09:00:00:250", "2025/03/02 09:00:00:000"], [0, DAY - 0.25]),
        (["20250228T235959", "20250301_000000.5"], [0, 1.5]),
        (["2025-01-01", "2025-01-01 06:00", "2025-01-02"], [0, 21600, DAY]),
        (["Fri Feb 28 23:59:59 2025", "Sat Mar  1 00:00:01 2025"], [0, 2]),
        (["28-Feb-2025 23:59:59", "01-Mar-2025 00:00:01"], [0, 2]),
        (["2025-01-01 10:00:00 UTC", "2025-01-01 10:00:07 UTC"], [0, 7]),
        (["2025-10-26 02:59:59+02:00", "2025-10-26 02:00:00+01:00"], [0, 1]),
        (["00:00.0", "01:01.0"], [0, 61]),
        (["2024-02", "2024-03"], [0, 29 * DAY]),
        (["Feb 2024", "Mar 2024"], [0, 29 * DAY]),
        (["2025-01-01 10:00:00 CET", "2025-01-01 10:00:07 CET"], [0, 7]),
        (["1700-01-01", "2100-01-01"], [0, 146_097 * DAY]),
    ],
)
def test_clocks_and_durations(times, seconds):
    assert read(column(*times)).t.tolist() == seconds


@pytest.mark.parametrize(
    ("layout", "step", "count"),
    [
        ("%Y%m%d", "1D", 5),
        ("%Y%m%d", "7D", 2),
        ("%Y%m%d%H", "6h", 12),
        ("%Y%m%d%H%M", "1h", 3),
        ("%Y%m%d%H%M%S", "20s", 9),
        ("%Y%j", "1D", 5),
        ("%Y%m", "MS", 14),
        ("%y%m%d", "1D", 5),
        ("%y%m%d%H%M%S", "20s", 9),
        ("%H%M%S", "20s", 9),
        ("%H%M", "15min", 70),
    ],
)
def test_packed_dates_are_refused_until_a_unit_is_given(layout, step, count):
    stamps = pd.date_range("2023-12-30 10:00", periods=count, freq=step)
    text = column(*stamps.strftime(layout))
    with pytest.raises(gf.InputError, match=r"row 2.*looks like.*time_unit="):
        read(text)
    expected = (stamps - stamps[0]) / pd.Timedelta("1h")
    np.testing.assert_allclose(read(text, time_unit="hour").t, expected, rtol=1e-15)


def test_day_numbers_of_a_spreadsheet():
    text = column(*(f"{45728.5 + s / DAY:.10f}" for s in range(4)))
    assert read(text, time_unit="ms").t.tolist() == [0, 1000, 2000, 3000]


@pytest.mark.parametrize(
    "times",
    [
        [20200301, 20200302, 20200305],
        1_767_000_000 + 60 * np.arange(200),
        1_801_010_100 + 100 * np.arange(20),
        2_020_033_100 + np.arange(200),
        20_200_101 + 1000 * np.arange(200),
        np.arange(1900, 2100),
        100 * np.arange(300),
        [0, 5, 10, 15, 30, 45, 100, 200, 400],
    ],
)
def test_plain_numbers_stay_as_they_are(times):
    assert read(column(*times)).t.tolist() == list(times)


def test_a_unit_for_plain_numbers_is_warned_of():
    with pytest.warns(RuntimeWarning, match="stay as they are"):
        assert read(column(0, 60), time_unit="minute").t.tolist() == [0, 60]


@pytest.mark.parametrize(
    ("names", "layout"),
    [
        ("stamp", "%Y%m%d"),
        ("Date", "%d.%m.%Y"),
        ("Year,Month,Day", "%Y,%m,%d"),
        ("Tag,Monat,Jahr", "%d,%m,%y"),
        ("yr,DOY", "%Y,%j"),
        ("Day", "%j"),
    ],
)
@pytest.mark.parametrize("clock", ["%H:%M:%S", "%H:%M"])
def test_dates_in_columns_of_their_own(names, layout, clock):
    stamps = pd.to_datetime(["2024-02-28 08:00", "2024-02-29 09:00", "2024-03-02 07:30"])
    text = f"{names},t,y\n" + "".join(stamps.strftime(f"{layout},{clock},1\n"))
    for data in (read(text), gf.Data.from_frame(pd.read_csv(io.StringIO(text)), time="t")):
        assert data.t.tolist() == list((stamps - stamps[0]).total_seconds())


@pytest.mark.parametrize(
    "text",
    [
        "day,t,y\nSun,23:59:59,1\nMon,00:00:01,2\n",
        "month,day,t,y\n2,28,23:59:59,1\n3,1,00:00:01,2\n",
        "ticks,t,y\n20250101,10:00:00,1\n20252101,10:00:02,2\n",
        "t,y,dy,Tag,Day/Night\n10:00:00,1,0,0,0\n10:00:02,2,1,1,1\n",
        "t,y,Day\n23:59:59,1,1\n24:00:01,2,2\n",
        "Date,Time,t,y\n2025-01-01,23:59:59,00:00:00,1\n2025-01-02,00:00:01,00:00:02,2\n",
        "t,y,Date\n0:00:00,1,2025-01-01 10:00:00\n0:00:02,2,2025-01-01 10:00:02\n",
        "t,y,Date\n0:00:00,1,2025-01-01 00:00:00\n0:00:02,2,2025-01-01 00:00:02\n",
        "Date,t (elapsed),y\n2025-01-01,00:00:00,1\n2025-01-02,00:00:02,2\n",
    ],
)
def test_other_columns_leave_a_good_clock_alone(text):
    assert read(text).t.tolist() == [0, 2]


LONG = "cell,step,t,u,y\nb,1,23:59:00,2,5\na,1,10:00:00,1,7\nb,1,00:01:00,,6\na,2,10:03:00,,\n"


def test_by_makes_a_record_of_each_run():
    options = {"time": "t", "outputs": "y", "time_unit": "minute"}
    frames = (pd.read_csv(io.StringIO(LONG)), pl.read_csv(io.StringIO(LONG)))
    options |= {"by": "cell", "inputs": "u", "fill": "previous"}
    for b, a in (read(LONG, **options), *(gf.Data.from_frame(f, **options) for f in frames)):
        np.testing.assert_array_equal(np.c_[b.t, b.u, b.y], [[0, 2, 5], [2, 2, 6]])
        np.testing.assert_array_equal(np.c_[a.t, a.u, a.y], [[0, 1, 7], [3, 1, NAN]])
    runs = read(LONG, by=["cell", 1])
    assert [len(run) for run in runs] == [2, 1, 1]
    assert repr(runs[2]).startswith("<Data cell=a, step=2: 1 rows")
    with pytest.raises(gf.InputError, match=r"row 5, column 'u'.*whole run"):
        read(LONG, by=["cell", 1], inputs="u", fill="previous")


@pytest.mark.parametrize("by_number", [False, True])
def test_samples_at_the_start_may_have_gaps(by_number):
    for text, place, values in (
        ("a,y\n,1\n,2\n3,3\n4,4\n5,5\n6,6\n", 0, [NAN, NAN, 3, 4, 5, 6]),
        ("a,y\n,1\n,2\n3,3\n4,4\n5,5\n6,6\n", 1, [1, 2, 3, 4, 5, 6]),
        ("a,y\nA,\nA,2\nA,3\nA,4\n", 1, [NAN, 2, 3, 4]),
    ):
        data = read(text, dt=1, outputs=place if by_number else "ay"[place])
        np.testing.assert_array_equal(data.y[:, 0], values)


def test_a_clock_may_repeat_now_and_then():
    seconds = [0, 10, 10, *range(20, 120, 10)]
    assert read(column(*(f"0:{s // 60}:{s % 60}" for s in seconds))).t.tolist() == seconds


def test_gaps_in_inputs():
    text = "t,u,y\n0,,1\n1,2,1\n2,,1\n5,10,1\n6,-1,1\n"
    for fill, expected in (("previous", [2, 2, 2, 10, 10]), ("linear", [2, 2, 4, 10, 10])):
        with pytest.warns(RuntimeWarning, match=r"row 2, column 'u'.*no value yet"):
            assert read(text, inputs="u", fill=fill, missing=-1).u[:, 0].tolist() == expected


def test_missing_takes_numbers_and_words_and_spares_the_time():
    data = read("t,y\n0,Burn\n1,0.0\n2,9.9E+37\n3,inf\n4,2\n", missing=["burn", 0, "9.9e37", "inf"])
    np.testing.assert_array_equal(np.c_[data.t, data.y].T, [range(5), [NAN] * 4 + [2]])
    np.testing.assert_array_equal(read("y\nx\n2\n", dt=1, missing="x").y[:, 0], [NAN, 2])
    single = pd.DataFrame({"y": np.float32([-999.9, 2])})
    assert np.isnan(gf.Data.from_frame(single, outputs="y", missing=[-999.9]).y[0, 0])


@pytest.mark.parametrize("value", ["-9999", "9.9e+37", "-99.99", "999.9", "65535", "-999.25"])
def test_a_likely_fill_value_is_warned_of(value):
    with pytest.warns(RuntimeWarning, match=r"column 'y'.* 2 of its rows, from row 3") as caught:
        read(f"t,y\n0,20\n1,{value}\n2,21\n3,{value}\n")
    assert f"missing=[{value}]" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "values", [[0, 999, 0], [990, 999, 980], [-9999, -9000, 5000], [1e20, 5e20, 8e21], [99, 1, 2]]
)
def test_ordinary_values_are_not(values):
    text = "t,y\n" + "".join(f"{i},{value}\n" for i, value in enumerate(values))
    assert read(text).y[:, 0].tolist() == values


def test_a_late_fault_in_a_long_file(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 1 << 10)
    values = np.random.default_rng(0).normal(size=300)
    lines = [f'{i},{value!r},"a, b"' for i, value in enumerate(values.tolist())]
    lines[100] += '\r\n# a "comment\r\n'
    lines[150] = lines[150].replace("a, b", "two\r\nlines")
    assert read("t,y,note\r\n" + "\r\n".join(lines)).y[:, 0].tolist() == values.tolist()
    for fault, message in (("290,1,5,x", "4 cells"), ("290,1", "2 cells"), ("290,x,", "'x'")):
        with pytest.raises(gf.InputError, match=f"row 295.*{message}"):
            read("t,y,note\r\n" + "\r\n".join([*lines[:290], fault, *lines[291:]]))


def test_a_poor_fit_on_dates_in_seconds_points_to_the_unit():
    days = pd.date_range("2025-03-01", periods=30).strftime("%Y-%m-%d")
    text = "t,y\n" + "".join(f"{day},{3 * np.exp(0.2 * i)}\n" for i, day in enumerate(days))
    model = gf.Model.from_ode(
        lambda x, u, p: p.rate * x, params={"rate": gf.Param(0.3, min=0.05)}, x0=[3]
    )
    assert "time_unit" in gf.fit(model, read(text)).message
    result = gf.fit(model, read(text, time_unit="day"))
    assert result.params["rate"] == pytest.approx(0.2)
    assert "time_unit" not in str(result)
