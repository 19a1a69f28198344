"""The native CSV: what we write, we and plain CSV tools read."""

import csv
import gzip

import numpy as np
import pytest
from support.exports import table

from hil.errors import InputError
from hil.recordings import Recording, RecordingWriter, read_recording, write_recording


@pytest.mark.parametrize("name", ["run.csv", "run.csv.gz"])
@pytest.mark.parametrize("rate", [10, 30, 120])
def test_a_recording_comes_back_as_it_was_written(tmp_path, name, rate):
    generator = np.random.default_rng(rate)
    columns = {
        "G1.delta": np.cumsum(generator.normal(0.01, 0.01, 200)),
        "G1.omega": generator.normal(1, 1e-4, 200),
        'Süd, "2".freq': generator.normal(50, 0.01, 200),
        "VSC.probe": generator.normal(0, 0.1, 200),
    }
    columns["G1.delta"][:3] = columns["G1.omega"][:3] = columns["VSC.probe"][-1] = np.nan
    written = Recording(1_700_000_000 + np.arange(200) / rate, columns)
    write_recording(tmp_path / name, written)
    recording = read_recording(tmp_path / name)
    assert recording.step_s == written.step_s == 1 / rate
    assert list(recording.columns) == list(columns)
    assert recording.notes == ()
    for column, values in columns.items():
        np.testing.assert_allclose(recording.columns[column], values, rtol=1e-11)


def test_names_from_devices_do_not_become_formulas(tmp_path):
    path = tmp_path / "run.csv"
    names = ["=1+1.freq", "@A1.freq", "-x.freq", "+q.freq"]
    with RecordingWriter(path, [*names, "a;=2\t=3.freq"]) as writer:
        writer.write(0.0, [60] * 5)
        writer.write(0.1, [60] * 5)
    header, *body = csv.reader(path.read_text().splitlines())
    assert header == ["time", *(f"'{name}" for name in names), "a =2 =3.freq"]
    assert len(body) == 2
    assert list(read_recording(path).columns)[:4] == names


def test_a_newer_version_of_the_format_is_refused(read):
    with pytest.raises(InputError, match=r"version 2 .* upgrade"):
        read(table().replace("time", "time [wadc-hil 2]"))


def test_a_recording_whose_writer_was_killed_reads_as_far_as_it_goes(read):
    whole = read(table()).columns["A.freq"]
    for content in (gzip.compress(table().encode())[:-300], table()[:-20]):
        recording = read(content)
        kept = recording.columns["A.freq"]
        assert 60 < len(kept) < len(whole)
        assert kept.tolist() == whole[: len(kept)].tolist()
        assert "cut short" in recording.notes[0]
