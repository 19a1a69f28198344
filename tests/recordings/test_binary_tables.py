"""Workbooks, Parquet and MATLAB files, each written by a library that does not read it for us."""

import io
import struct
import sys

import numpy as np
import pytest
from scipy.io import savemat
from support import exports
from support.exports import assert_is_the_measurement

from hil.errors import InputError

SIGNALS = {"A.vmag": exports.VOLTS, "A.vang": exports.ANGLE_RAD, "A.freq": exports.FREQUENCY_HZ}
MOMENTS = [moment.replace(tzinfo=None) for moment in exports.MOMENTS]


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl", reason="openpyxl is not installed").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def test_a_workbook_with_dates_a_title_and_a_sheet_of_text(read):
    rows = [["Export"], [], ["Time", *SIGNALS], *zip(MOMENTS, *SIGNALS.values(), strict=True)]
    recording = read(workbook(About=[["Written by", "us"]], Data=rows))
    assert_is_the_measurement(recording)
    assert "sheet 'About'" in recording.notes[0]


def test_a_sheets_name_may_say_its_quantity(read):
    def rows(values):
        return [["Time", "North"], *zip(exports.ELAPSED_S, values, strict=True)]

    content = workbook(Frequency=rows(exports.FREQUENCY_HZ), Angle=rows(exports.ANGLE_RAD))
    assert list(read(content).columns) == ["North.freq", "North.vang"]


def test_a_bad_cell_is_named_by_sheet_and_row(read):
    rows = [["time", "A.freq"], *([row / 10, "broken" if row == 7 else 50] for row in range(20))]
    with pytest.raises(InputError, match=r"sheet 'Data': line 9, column 'A.freq'"):
        read(workbook(Data=rows))


def test_parquet_with_times_in_nanoseconds_and_a_null(read):
    arrow = pytest.importorskip("pyarrow", reason="pyarrow is not installed")
    from pyarrow import parquet

    columns = SIGNALS | {"B.freq": [None, *exports.FREQUENCY_HZ[1:]]}
    columns["__index_level_0__"] = arrow.array(exports.MOMENTS, arrow.timestamp("ns", "UTC"))
    recording = read(saved(lambda file: parquet.write_table(arrow.table(columns), file)))
    assert_is_the_measurement(recording)
    assert np.flatnonzero(np.isnan(recording.columns["B.freq"])).tolist() == [0]


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"pip install 'wadc-hil\[parquet\]'"):
        read(b"PAR1" + bytes(20))


PHASOR = exports.VOLTS * np.exp(1j * exports.ANGLE_RAD)
OBJECT_REFERENCE = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4")
MATLAB_VARIABLES = {
    "structures": {"run": {"t": exports.ELAPSED_S, "A": {"V": PHASOR, "f": exports.FREQUENCY_HZ}}},
    "a matrix and its names": {
        "data": np.column_stack([exports.ELAPSED_S, *SIGNALS.values()]),
        "names": np.array(["time", *SIGNALS], object),
    },
    "a matrix for each quantity": {
        "time": exports.ELAPSED_S,
        "buses": np.array(["A", "B"], object),
        "gains": np.ones(3),
        "voltage": np.array([PHASOR, PHASOR]),
        "frequency": np.column_stack([exports.FREQUENCY_HZ] * 2),
    },
}


@pytest.mark.parametrize("form", MATLAB_VARIABLES)
def test_matlab_variables(read, form):
    content = saved(lambda file: savemat(file, MATLAB_VARIABLES[form], do_compression=True))
    assert_is_the_measurement(read(content), start_s=0)


def matlab_7_3(variables, objects=()):
    h5py = pytest.importorskip("h5py", reason="h5py is not installed")
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as store:
        store.update(variables)
        for name in objects:
            store[name] = OBJECT_REFERENCE[None]
            store[name].attrs.update(MATLAB_class=b"table", MATLAB_object_decode=3)
    head = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    return head.ljust(512, b"\0") + file.getvalue()[512:]


def matlab_7(variables, objects=()):
    """SciPy writes no objects, so each is added as an element of the opaque class, 17."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    shape = element(5, struct.pack("<ii", len(OBJECT_REFERENCE), 1))
    reference = array(13, shape, element(1, b""), element(6, OBJECT_REFERENCE.tobytes()))
    return saved(lambda file: savemat(file, variables)) + b"".join(
        array(17, *(element(1, word) for word in (name.encode(), b"MCOS", b"table")), reference)
        for name in objects
    )


def test_matlab_7_3(read):
    variables = {
        "t": exports.ELAPSED_S[None],
        "A/V": PHASOR.view([("real", float), ("imag", float)])[None],
        "A/freq": exports.FREQUENCY_HZ[None],
    }
    assert_is_the_measurement(read(matlab_7_3(variables)), start_s=0)


@pytest.mark.parametrize("written", [matlab_7, matlab_7_3])
def test_a_matlab_table_is_never_passed_over_in_silence(read, written):
    frequency = {"freq": exports.FREQUENCY_HZ}
    for arrays in ({}, frequency):
        with pytest.raises(InputError, match=r"tables.*are not read.*writetable"):
            read(written(arrays, objects=["T"]))
    recording = read(written(frequency | {"t": exports.ELAPSED_S}, objects=["T"]))
    assert list(recording.columns) == ["PMU.freq"]
    assert "writetable" in recording.notes[0]


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"MATLAB 5.0 MAT-file", b"\xd0\xcf\x11\xe0"])
def test_a_damaged_file_is_refused(read, start):
    with pytest.raises(InputError, match="cannot be read as"):
        read(start + bytes(range(200)))
