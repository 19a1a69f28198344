"""Large and hostile input: steady progress, bounded memory, prompt refusals."""

import gzip
import tracemalloc

import numpy as np
import pytest
from support.exports import table

from hil.errors import InputError
from hil.recordings import job, read_recording


def wide_table(rows, sites=50):
    header = ",".join(["time", *(f"S{number}.freq" for number in range(sites))])
    cells = ",59.98765" * sites
    return header + "\n" + "".join(f"{row / 50:.2f}{cells}\n" for row in range(rows))


def test_memory_stays_within_three_times_the_result_and_progress_rises(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text(wide_table(40_000))
    shares = []
    tracemalloc.start()
    recording = read_recording(path, progress=shares.append)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 3 * sum(values.nbytes for values in recording.columns.values())
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert np.diff([0, *shares]).max() < 0.1


def test_a_line_far_into_a_large_file_is_named_exactly(read):
    with pytest.raises(InputError, match=r"line 9002, column 'S0.freq'"):
        read(wide_table(10_000).replace("\n180.00,", "\n180.00,?"))


def test_too_many_values_are_refused_from_the_first_rows(read, monkeypatch):
    monkeypatch.setattr(job, "MAX_VALUES", 900_000)
    shares = []
    with pytest.raises(InputError, match="past the limit"):
        read(wide_table(20_000), progress=shares.append)
    assert max(shares) < 0.3


def test_a_gzip_bomb_is_refused_from_its_first_megabytes(read):
    bomb = gzip.compress(table().encode()) + 2000 * gzip.compress(b"\n" * 2**20)
    shares = []
    with pytest.raises(InputError, match="gzip expands"):
        read(bomb, progress=shares.append)
    assert max(shares) < 0.05


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,A.freq\n", "no rows"),
        ("time,A.freq\n0,60\n", "two or more"),
        ("time,A.freq\n0,0\n1,0\n", "no usable value"),
        ("Dear reader,\nthere is no table here.\n", "no rows of numbers"),
        (b"PK\x03\x04", "save it as CSV"),
        (b"SQLite format 3\x00", "hil export makes a recording"),
        (b"\x1f\x8b" + bytes(30), "damaged gzip"),
        ("1" * 3_000_000, "a line is past the limit"),
        ("1," * 20_000 + "\n", "10000 columns"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_what_is_no_recording_is_refused_by_name(read, content, message):
    with pytest.raises(InputError, match=f"file0.*{message}"):
        read(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_recording(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a regular file"):
        read_recording(tmp_path)


@pytest.mark.parametrize(
    "option", [{"angle_unit": "gon"}, {"encoding": "hex"}, {"rate": 0}, {"time_column": "x"}]
)
def test_a_bad_option_is_refused_by_its_flag(read, option):
    with pytest.raises(InputError, match="--" + next(iter(option)).replace("_", "-")):
        read(table(), **option)


@pytest.mark.slow
def test_a_large_recording_is_filtered_down_as_it_is_read(tmp_path):
    time_s = np.arange(60_000) / 60
    slow = np.sin(2 * np.pi * 2.0 * time_s)
    angle = np.angle(np.exp(1j * (time_s + 0.1 * slow + 0.1 * np.sin(2 * np.pi * 9.0 * time_s))))
    angle[30_000:30_060] = np.nan
    header = ",".join(["time", *(f"S{number}.vang" for number in range(60))])
    lines = (f"{at:.4f}" + f",{value:.6f}" * 60 for at, value in zip(time_s, angle, strict=True))
    (path := tmp_path / "long.csv").write_text("\n".join([header, *lines, ""]))
    tracemalloc.start()
    recording = read_recording(path, thin_above=1_000_000)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 60 * time_s.nbytes
    assert recording.step_s == 0.1
    error = recording.columns["S7.vang"] - (time_s + 0.1 * slow)[::6]
    assert np.nanmax(np.abs(error)) < 2e-4
    assert 10 < np.isnan(error).sum() < 30
    assert "filtered down to 10 frames/s" in recording.notes[0]
