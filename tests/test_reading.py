"""Files as people save them give the clean file's record, or an error that says where and why."""

import datetime
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.io import loadmat, savemat

import greyfit as gf

T, U, Y = [0, 0.5, 1, 2.25], [1.5, -2, 1200.25, 0], [20.125, np.nan, 21.5, 0.001]
CLEAN = "time,heater,température\n0,1.5,20.125\n0.5,-2,\n1,1200.25,21.5\n2.25,0,1e-3\n"
COLUMNS = {"time": "time", "inputs": "heater", "outputs": ["température"]}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return gf.Data.read(path, **COLUMNS | options)


def assert_clean(data):
    np.testing.assert_array_equal(
        np.column_stack([data.t, data.u, data.y]), np.column_stack([T, U, Y])
    )


def with_times(*times, text=CLEAN, separator=","):
    header, *rows = text.splitlines()
    return "\n".join(
        [
            header,
            *(
                separator.join([t, row.split(separator, 1)[1]])
                for t, row in zip(times, rows, strict=True)
            ),
        ]
    )


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman")
    },
    "exponents": with_times("0e0", "5.0e-01", "1.0E+00", "2.25e-00"),
    "windows lines": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "semicolons": GERMAN,
    "thousands": GERMAN.replace("1200,25", "1.200,25"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "spaced thousands": GERMAN.replace("1200", "1\u00a0200").replace("-", "\u2212"),
    "title": 'Run 4, "heater" test, 5" pipe\nheater,on\n# exported\n\n' + CLEAN,
    "excel hint": "sep=;\n" + GERMAN,
    "units": CLEAN.replace("\n", "\ns,%,°C\n", 1),
    "some units": "\n".join([CLEAN.splitlines()[0] + ",note", ",,,text", *CLEAN.splitlines()[1:]]),
    "units in names": CLEAN.replace("time,heater", "Time (s), HEATER [%] "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "empty rows": CLEAN.replace("\n1,", '\n\n,,\n# a note, "with a quote\n1,') + "\n\n",
    "not available": CLEAN.replace(",\n", ",#N/A\n"),
    "other columns": "\n".join(f'"a, b",{line},x' for line in CLEAN.splitlines()),
    "midnight": with_times("23:59:59.5", "00:00:00", "00:00:00.5", "0:00:01.75"),
    "noon": with_times("11:59:59 AM", "11:59:59.5 AM", "12:00:00 PM", "12:00:01.25 PM"),
    "minutes": with_times("59:59.0", "59:59.5", "00:00.0", "00:01.25"),
    "iso": with_times(
        "2025-03-30T01:59:59+01:00",
        "2025-03-30T00:59:59.5Z",
        "2025-03-30T03:00:00+02:00",
        "2025-03-30 01:00:01.25Z",
    ),
    "day first": with_times(
        "31.01.2025 23:59:59",
        "31.01.2025 23:59:59,5",
        "01.02.2025 00:00:00",
        "01.02.2025 00:00:01,25",
        text=GERMAN,
        separator=";",
    ),
    "one day": with_times(*(f"1/2/25 1:00:{s} PM" for s in ("00", "00.5", "01", "02.25"))),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text_files(tmp_path, name):
    assert_clean(read(tmp_path, VARIANTS[name]))


def test_a_code_page_is_found_by_the_names(tmp_path):
    assert_clean(
        read(
            tmp_path,
            CLEAN.replace("température", "температура").encode("cp1251"),
            outputs="Температура",
        )
    )


DAYS = with_times(*(f"0{day}/02/2025" for day in (1, 2, 3, 5)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("heater", "power"), "no column 'heater'.*time, power, température"),
        (CLEAN.replace("time,", "time,time,", 1), "'time' is ambiguous.*numbered 0.* and 1"),
        (
            "title\n" + CLEAN.replace("21.5", "ERR"),
            "row 5, column 'température': 'ERR' is not a number.*missing=",
        ),
        (CLEAN.replace("20.125", "ERR"), "row 2, column 'température'"),
        (CLEAN.replace("-2", ""), "row 3, column 'heater': it is empty"),
        (CLEAN.replace("21.5", "inf"), "row 4, column 'température': it is inf"),
        (CLEAN.replace("21.5", "2_1"), "not a number"),
        (CLEAN.replace("2.25", "0.9"), "row 5, column 'time': times must increase"),
        ("time,heater,température\n0,1,1\n0,2,1\n0,3,1\n1,3,1\n", "row 4.*coarser"),
        ("time,heater,température\n10:00:00,1,1\n10:00:00,1,2\n10:00:01,1,1\n", "row 3.*coarser"),
        (CLEAN.replace(".", ","), "row 2.*5 cells and the header 3"),
        (CLEAN.replace(",", " "), "row 3.*2 cells and the header 3"),
        (
            GERMAN.replace("21,5", "21.5").replace("20,125", "20,12"),
            "row 4, column 'température'.*decimal marks",
        ),
        ('time,heater,température\n0,"1,200",1\n1,"2,500",2\n', "row 2, column 'heater'.*decimal="),
        ("time;heater;température\n0,5;1.200;1\n1;2.500;2\n", "row 2, column 'heater'.*decimal="),
        (DAYS, "row 3, column 'time'.*dayfirst"),
        (with_times("00:01", "00:02", "00:03", "00:04"), "hh:mm:ss"),
        (with_times(*(f"{45728.5 + s / 86400:.10f}" for s in range(4))), "count of days"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "no header"),
        (b"\x00\x01\x02" + b"x" * 99, "not a text file"),
        (b"PK\x03\x04 broken", "cannot be read"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(gf.InputError, match=f"log.csv.*(?:{message})"):
        read(tmp_path, content)


def test_options_settle_ambiguity(tmp_path):
    assert read(tmp_path, DAYS, dayfirst=True).t.tolist() == [0, 86400, 2 * 86400, 4 * 86400]
    for decimal, expected in ((",", 1.2), (".", 1200)):
        assert (
            read(tmp_path, 'time,heater,température\n0,"1,200",1\n', decimal=decimal).u[0, 0]
            == expected
        )


def test_one_column(tmp_path):
    options = {"time": None, "inputs": (), "outputs": "y", "dt": 2}
    assert read(tmp_path, "y\n1,5\n2,25\n\n", **options).y.tolist() == [[1.5], [2.25]]
    with pytest.raises(gf.InputError, match=r"row 3.*missed sample"):
        read(tmp_path, "y\n1\n\n2\n3\n", **options)


def frame():
    return pd.DataFrame({"time": T, "heater": U, "température": Y})


STAMPS = [datetime.datetime(2025, 1, 1, 9) + datetime.timedelta(seconds=t) for t in T]


@pytest.mark.parametrize(
    "time", [T, STAMPS, [stamp.time() for stamp in STAMPS], [s - STAMPS[0] for s in STAMPS]]
)
def test_workbooks_and_frames(tmp_path, time):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("run")
    for row in [
        ["Rig 2"],
        [],
        list(frame()),
        ["s", "%", "°C"],
        *zip(time, U, [None if y != y else y for y in Y], strict=True),
    ]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_clean(gf.Data.read(tmp_path / "log.xlsx", **COLUMNS))
    table = frame().assign(time=time)
    for other in (
        table,
        table.set_index("time"),
        table.convert_dtypes(),
        pl.DataFrame({"time": time, "heater": U, "température": Y}, strict=False),
    ):
        assert_clean(gf.Data.from_frame(other, **COLUMNS))


def test_two_sheets_that_fit_are_ambiguous(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        frame()[:2].to_excel(book, sheet_name="a")
        frame().to_excel(book, sheet_name="b")
    with pytest.raises(gf.InputError, match="sheet="):
        gf.Data.read(tmp_path / "log.xlsx", **COLUMNS)
    assert_clean(gf.Data.read(tmp_path / "log.xlsx", **COLUMNS, sheet="b"))


def test_mat_and_npz(tmp_path):
    savemat(
        tmp_path / "log.mat",
        {"Time": T, "log": {"u": np.array(U)[:, None]}, "y": Y, "both": np.column_stack([U, Y])},
    )
    assert_clean(gf.Data.read(tmp_path / "log.mat", time="time", inputs="log.u", outputs="y"))
    assert gf.Data.read(tmp_path / "log.mat", outputs="both", dt=1).y.shape == (4, 2)
    np.savez(tmp_path / "log.npz", **frame(), objects=np.array([{}]))
    assert_clean(gf.Data.read(tmp_path / "log.npz", **COLUMNS))
    with pytest.raises(gf.InputError, match=r"log\.npz"):
        gf.Data.read(tmp_path / "log.npz", outputs="objects")


def test_an_archive_that_unpacks_beyond_the_limit(tmp_path, monkeypatch):
    from greyfit._io.read import files

    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "big.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("y.npy", bytes(100_000))
    with pytest.raises(gf.InputError, match="limit"):
        gf.Data.read(tmp_path / "big.npz", outputs="y")


def test_no_mangled_file_gets_past_a_clear_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    texts = [text.encode() if isinstance(text, str) else text for text in VARIANTS.values()]
    for _ in range(300):
        content = bytearray(texts[rng.integers(len(texts))])
        for at in rng.integers(len(content), size=rng.integers(1, 4)):
            content[at : at + rng.integers(2)] = bytes([rng.choice(list(b',;."\n #:-e9\xff\0'))])
        try:
            outcomes.add(read(tmp_path, bytes(content)).y.ndim)
        except gf.InputError as error:
            outcomes.add("log.csv" in str(error))
    assert outcomes == {2, True}


def test_every_public_record_loads(measured_data):
    def load(name, **columns):
        return gf.Data.read(measured_data / name, **columns)

    tanks = load("cascaded_tanks/dataBenchmark.csv", outputs="yEst", inputs="uEst", dt=4)
    np.testing.assert_array_equal(
        tanks.y[:, 0],
        np.genfromtxt(
            measured_data / "cascaded_tanks/dataBenchmark.csv", delimiter=",", names=True
        )["yEst"],
    )
    assert load(
        "lynx_hare/hudson-bay-lynx-hare.csv", outputs=["hare", "lynx"], time="year"
    ).y.shape == (21, 2)
    assert load("pinene/pinene.csv", outputs=["y1", "y5"], time="t").y.shape == (8, 2)
    lab = load(
        "tclab/energy_balance_mimo_data.txt",
        outputs=["Temperature 1"],
        inputs=["Heater 1 (%)", "heater 2"],
        time="Time",
    )
    table = np.loadtxt(
        measured_data / "tclab/energy_balance_mimo_data.txt", delimiter=",", skiprows=1
    )
    np.testing.assert_array_equal(np.column_stack([lab.t, lab.u, lab.y]), table[:, :4])
    for name, y, u in (
        ("silverbox/SNLS80mV.mat", "V2", "V1"),
        ("emps/DATA_EMPS.mat", "qm", "vir"),
        ("emps/DATA_EMPS_PULSES.mat", "qm", "vir"),
    ):
        np.testing.assert_array_equal(
            load(name, outputs=y, inputs=u, dt=1).y[:, 0], loadmat(measured_data / name)[y].ravel()
        )


TIMED = {"time": "t", "inputs": (), "outputs": "y"}
EVEN = TIMED | {"time": None, "dt": 1}
DATED = "Date,t,y\n2025-01-03,17:00:00,20\n2025-01-06,17:00:05,21\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('t,y,note\n0,20,a\n1,21,"\n2,22,"\n3,23,b\n', TIMED, "row 3, column 'note': a quote"),
        ('t,y,note\n0,20,"on\n1,21,\n2,22,"off"\n3,23,\n', TIMED, "row 2, column 'note': a quote"),
        ("t,y,z\n0,20.5,1\n1,21.5,1\n2,2", TIMED, "row 4, column 'z'.*cut short"),
        ("t,x,y,z\n0,1,20,7\n1,21,7\n2,1,22,7\n", TIMED, "row 3, column 'z'.*wrong column"),
        ("n,y\n0,20\n1,21\n2,22\n\nSumme,63\n", EVEN, "row 6, column 'n'.*summary"),
        ("n,y\na,20\nb,21\nTotal:,41\n", EVEN, "row 4, column 'n'.*summary"),
        ("n,t,y\n#1,0,20\n#2,1,21\n3,2,22\n", TIMED, "row 2, column 'n'.*label a sample"),
        ("u,y\n1,20\n,\n3,22\n", EVEN, "row 3, column 'y'.*missed sample"),
        ("y\n#DIV/0!\n#DIV/0!\n3\n4\n", EVEN, "row 2, column 'y'.*not a number"),
        ("t,y\n25-01-13 23:59:59,20\n25-01-14 00:00:00,21\n", TIMED, "row 3.*year first"),
        ("t,y\n105958,20\n105959,20\n110000,21\n", TIMED, "row 2, column 't'.*hhmmss"),
        ("t,y\n20250101105959,20\n20250101110000,21\n", TIMED, "row 2.*yyyymmddhhmmss"),
        ("t,x\n0,20\n1,21\n", TIMED | {"outputs": "T"}, "'T' and 't' both match the column 't'"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, options, message):
    with pytest.raises(gf.InputError, match=f"log.csv.*{message}"):
        read(tmp_path, content, **options)


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ('t,y,note\n0,20,"fan on,\n2nd try"\n1,21,\n', [0, 1]),
        ('note,t,y\n"fan\non",0,20\n,1,21\n', [0, 1]),
        ("t,y,note\n0,20,start\n1,21\n2,22\n", [0, 1, 2]),
        ("n,t,y\n#1,0,20\n#2,1,21\n", [0, 1]),
        ("t,y\n0,20\n#1,99\n2,21\n", [0, 2]),
        ("t,y\nJan 1 2025 10:00:00,20\nJan 1 2025 10:00:01,21\n", [0, 1]),
        (DATED, [0, 3 * 86400 + 5]),
        ("Date,t,y\n01/02/25,23:59:59,20\n02/02/25,00:00:00,21\n", [0, 1]),
        ("t,y\n40,20\n50,21\n100,22\n", [40, 50, 100]),
        ("t,y\n105900,20\n105901,21\n105902,22\n", [105900, 105901, 105902]),
        ("t (s)  y (deg C)\n0  20\n1  21\n", [0, 1]),
        ("% t y\n0 20\n1 21\n", [0, 1]),
    ],
)
def test_what_only_looks_doubtful_is_read(tmp_path, content, times):
    data = read(tmp_path, content, **TIMED)
    assert data.t.tolist() == times
    assert data.y[:, 0].tolist() == [20, 21, 22][: len(times)]


def test_a_date_that_starts_with_its_month_is_no_unit(tmp_path):
    rows = "".join(f"Jan 1 2025 10:00:0{i},1,{y}\n" for i, y in enumerate(["", "", 3, 4]))
    assert read(tmp_path, "t,u,y\n" + rows, **TIMED | {"inputs": "u"}).t.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("parse_dates", [False, ["Date"]])
def test_a_frame_with_dates_beside_its_times(tmp_path, parse_dates):
    (tmp_path / "log.csv").write_text(DATED)
    table = pd.read_csv(tmp_path / "log.csv", parse_dates=parse_dates)
    assert gf.Data.from_frame(table, **TIMED).t.tolist() == [0, 3 * 86400 + 5]


def test_replicates_and_a_step_are_read(tmp_path):
    (tmp_path / "assay.csv").write_text("t,u,y\n1,0,5\n1,0,6\n1,2,4\n2,2,3\n2,2,3\n")
    data = gf.Data.read(
        tmp_path / "assay.csv", time="t", inputs="u", outputs="y", t0=0, params={"a": 1}
    )
    assert data.t.tolist() == [1, 1, 1, 2, 2]
    assert "t0=0" in repr(data)
