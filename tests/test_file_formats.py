"""Every format gives the same record, from a path or an open file."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io

import greyfit as gf

T, U, Y = [0, 0.5, 2], [1.0, 0.0, 1.0], [3.25, np.nan, -1.0]
FRAME = pd.DataFrame({"t": T, "u": U, "y": Y})
TEXT = FRAME.to_csv(index=False).encode()
NAMES, NUMBERS = (
    {"time": "t", "inputs": "u", "outputs": "y"},
    {"time": 0, "inputs": 1, "outputs": 2},
)


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def zipped(**members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def hdf5(fill, **options):
    h5py = pytest.importorskip("h5py")

    def write(file):
        with h5py.File(file, "w", **options) as root:
            fill(root)

    return written(write)


def mat(variables, **options):
    return written(lambda file: scipy.io.savemat(file, variables, **options))


def mat_73(variables):
    """In MATLAB's way: a header, transposed arrays with their class, and cells as references."""
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, each in value.items():
                put(node, field, each)
        elif isinstance(value, np.ndarray) and value.dtype == object:
            pool = group.file.require_group("#refs#")
            cells = [[put(pool, f"{name}{i}", each).ref] for i, each in enumerate(value)]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    content = hdf5(
        lambda root: [put(root, *each) for each in variables.items()], userblock_size=512
    )
    return b"MATLAB 7.3 MAT-file".ljust(512) + content[512:]


def cells(*values):
    return np.fromiter(values, dtype=object)


def assert_whole(data):
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], FRAME)


MATRIX = {"time": "data[0]", "inputs": "data[1]", "outputs": "data[2]"}
FILES = {
    "gzip": (lambda: gzip.compress(TEXT), NAMES),
    "bzip2": (lambda: bz2.compress(TEXT), NAMES),
    "xz": (lambda: lzma.compress(TEXT), NUMBERS),
    "zstd": (lambda: pa.compress(TEXT, "zstd", asbytes=True), NAMES),
    "zip": (lambda: zipped(log=TEXT), NAMES),
    "parquet": (lambda: written(FRAME.to_parquet), NAMES),
    "parquet with an index": (
        lambda: written(FRAME.set_index("t").convert_dtypes().to_parquet),
        NAMES,
    ),
    "xlsx": (
        lambda: written(lambda file: FRAME.to_excel(file, index=False, header=False)),
        NUMBERS,
    ),
    "npy": (lambda: written(lambda file: np.save(file, FRAME.to_numpy())), NUMBERS),
    "npy with fields": (lambda: written(lambda file: np.save(file, FRAME.to_records())), NAMES),
    "npz": (lambda: written(lambda file: np.savez(file, T, U, Y)), NUMBERS),
    "mat": (lambda: mat({"rate": 2, "data": FRAME.to_numpy()}), NUMBERS),
    "compressed mat": (lambda: gzip.compress(mat({"data": FRAME.to_numpy()})), MATRIX),
    "mat 7.3": (lambda: mat_73({"note": "rig", "data": FRAME.to_numpy()}), MATRIX),
    "hdf5": (
        lambda: hdf5(lambda root: root.update({"t": T, "rig/u": U, "rig/y": Y, "rig/up": root})),
        {"time": "t", "inputs": "/rig/u", "outputs": "rig.y"},
    ),
    "hdf5 table": (
        lambda: hdf5(lambda root: root.update(log=FRAME.to_records(index=False))),
        {role: f"log/{name}" for role, name in NAMES.items()},
    ),
}


class Pipe(io.BytesIO):
    def seekable(self):
        return False


@pytest.mark.parametrize("name", FILES)
def test_formats(name, tmp_path):
    content, columns = FILES[name][0](), FILES[name][1]
    (tmp_path / "log").write_bytes(content)
    for source in (tmp_path / "log", file := io.BytesIO(content), Pipe(content)):
        assert_whole(gf.Data.read(source, **columns))
    assert not file.closed


@pytest.mark.parametrize("name", FILES)
def test_half_a_file_is_refused(name):
    content, columns = FILES[name][0](), FILES[name][1]
    with pytest.raises(gf.InputError, match="cannot be read as"):
        gf.Data.read(io.BytesIO(content[: len(content) // 2]), **columns)


def test_home_and_an_open_text_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    (tmp_path / "log.csv").write_bytes(TEXT)
    assert_whole(gf.Data.read("~/log.csv", **NAMES))
    with (tmp_path / "log.csv").open() as file:
        assert_whole(gf.Data.read(file, **NAMES))
    with pytest.raises(FileNotFoundError):
        gf.Data.read("~/other.csv", **NAMES)


@pytest.mark.parametrize("save", [mat, mat_73])
def test_cell_arrays(save):
    first, second = (FRAME.to_dict("list"), {"t": [0, 1], "u": [5, 5], "y": [7, 8]})
    content = save(
        {name: cells(np.array(first[name]), np.array(second[name])) for name in first}
        | {"runs": cells(first, second), "clock": cells("10:00:00", "10:00:00.5", "10:00:02")}
    )

    def read(pattern, **others):
        columns = {role: pattern.replace("*", name) for role, name in NAMES.items()}
        return gf.Data.read(io.BytesIO(content), **columns | others)

    for records in (read("*"), read("runs.*")):
        assert_whole(records[0])
        assert [record.y[-1, 0] for record in records] == [-1, 8]
    for data in (read("*{1}"), read("runs{1}.*"), read("*{1}", time="clock")):
        assert_whole(data)


def test_a_file_that_matlab_wrote_in_hdf5():
    pytest.importorskip("h5py")
    path = Path(scipy.io.matlab.__file__).parent / "tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy comes without its samples")
    values = gf.Data.read(path, outputs="testdouble").y[:, 0]
    np.testing.assert_allclose(values, np.pi / 4 * np.arange(9))


def test_packed_values_of_netcdf():
    def fill(root):
        root["y"] = np.int16([2, -1, 4])
        root["y"].attrs.update(scale_factor=[0.5], add_offset=[10.0], _FillValue=np.int16([-1]))

    np.testing.assert_array_equal(
        gf.Data.read(io.BytesIO(hdf5(fill)), outputs="y").y[:, 0], [11, np.nan, 12]
    )


def test_channels_in_rows_are_turned_only_where_the_times_show_it():
    wide = np.arange(6.0).reshape(2, 3)
    content = mat({"t": T, "y": wide})
    np.testing.assert_array_equal(
        gf.Data.read(io.BytesIO(content), time="t", outputs="y").y, wide.T
    )
    for each, column in (
        (content, "y"),
        (content, "y[1]"),
        (written(lambda file: np.save(file, wide)), 0),
    ):
        with pytest.warns(RuntimeWarning, match="transposed"):
            gf.Data.read(io.BytesIO(each), outputs=column)


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        (zipped(a=TEXT, b=TEXT), NAMES, "several files: a, b"),
        (FILES["npy"][0](), NAMES, "integers, numbered from 0 to 2"),
        (mat({"a": np.ones((4, 2)), "b": np.ones((4, 2))}), NUMBERS, r"'a\[0\]'"),
        (mat({"d": np.ones((4, 2))}), {"outputs": "d[2]"}, "d has no column 2"),
        (mat({"y": [1j, 2]}), {"outputs": "y"}, "complex"),
        (mat({"rig": {"u": U, "y": Y}}), NAMES, "no column 'y'.*rig.u, rig.y"),
        (written(lambda file: np.save(file, cells({}, {}))), NUMBERS, "allow_pickle"),
        (written(FRAME.to_feather), NAMES, "read_feather"),
    ],
    ids=range(8),
)
def test_refusals(content, columns, message):
    with pytest.raises(gf.InputError, match=message):
        gf.Data.read(io.BytesIO(content), **columns)


@pytest.mark.parametrize(
    ("start", "style"), [(0.5, "h:mm:ss"), (1 - 1e-7, "[h]:mm"), (45_000.25, "yyyy-mm-dd h:mm")]
)
def test_a_spreadsheets_times_are_finer_than_it_shows(start, style):
    book = openpyxl.Workbook()
    for i in range(9):
        book.active.append([start + i * 0.00125 / 86_400, i])
        book.active.cell(i + 1, 1).number_format = style
    data = gf.Data.read(io.BytesIO(written(book.save)), time=0, outputs=1)
    np.testing.assert_allclose(data.t, 0.00125 * np.arange(9), atol=1e-9)


@pytest.mark.parametrize("dtypes", ["numpy_nullable", "pyarrow"])
def test_nullable_columns(dtypes):
    stamps = pd.Timestamp("2025-03-30 01:59:59", tz="Europe/Rome") + pd.to_timedelta(T, "s")
    for changes in (
        {},
        {"t": stamps, "u": [True, False, True]},
        {"t": pd.to_timedelta(T, "s"), "y": [Decimal("3.25"), None, Decimal(-1)]},
        {"t": [datetime.time(9), datetime.time(9, 0, 0, 500_000), datetime.time(9, 0, 2)]},
        {"u": pd.Categorical(U), "y": ["3.25", None, "-1"]},
    ):
        frame = FRAME.assign(**changes).convert_dtypes(dtype_backend=dtypes)
        assert_whole(gf.Data.from_frame(frame, **NAMES))
        assert_whole(gf.Data.read(io.BytesIO(written(frame.to_parquet)), **NUMBERS))
    flags = pd.DataFrame({"y": [True, None, False]}).convert_dtypes(dtype_backend=dtypes)
    np.testing.assert_array_equal(gf.Data.from_frame(flags, outputs="y").y[:, 0], [1, np.nan, 0])


def test_levels_of_an_index_and_labels_that_are_numbers():
    stacked = pd.concat({"a": FRAME.set_index("t"), "b": FRAME.set_index("t")}, names=["run"])
    for data in gf.Data.from_frame(stacked, by="run", **NAMES):
        assert_whole(data)
    with pytest.raises(gf.InputError, match=r"position.*label"):
        gf.Data.from_frame(FRAME.set_axis([1, 2, 3], axis=1), outputs=1)


def test_times_of_other_types():
    months = np.rec.fromarrays([np.datetime64("2024-01") + np.arange(3), Y], names="t,y")
    data = gf.Data.read(
        io.BytesIO(written(lambda f: np.save(f, months))), time="t", time_unit="day"
    )
    assert data.t.tolist() == [0, 31, 60]
    days = pd.to_datetime(["2025-01-01", "2025-01-01", "2025-01-03"])
    frame = FRAME.assign(date=days, t=pd.to_timedelta([8, 9, 10], "h"))
    assert gf.Data.from_frame(frame, time="t", time_unit="hour").t.tolist() == [0, 1, 50]
    counted = FRAME[["y"]].set_axis(pd.RangeIndex(5, 20, 5, name="t"))
    assert gf.Data.read(io.BytesIO(written(counted.to_parquet)), time="t").t.tolist() == [5, 10, 15]


def test_a_structure_for_each_sample():
    assert_whole(
        gf.Data.read(
            io.BytesIO(mat({"log": FRAME.to_records(index=False)})),
            **{role: f"log.{name}" for role, name in NAMES.items()},
        )
    )
