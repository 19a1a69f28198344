"""COMTRADE records, written here from the standard's layout."""

import numpy as np
import pytest
from support import exports
from support.exports import assert_is_the_measurement

from hil.errors import InputError
from hil.recordings import read_recording

RESOLUTION = 1e-4  # of the 16-bit angles


@pytest.fixture
def read_pair(tmp_path):
    def write_and_read(configuration, data):
        (tmp_path / "EVENT.CFG").write_bytes(configuration)
        (tmp_path / "EVENT.DAT").write_bytes(data)
        return read_recording(*tmp_path.glob("EVENT.*"))

    return write_and_read


@pytest.mark.parametrize(
    ("revision", "kind"),
    [(year, kind) for year in ("1991", "1999", "2013") for kind in ("ASCII", "BINARY")]
    + [("2013", "BINARY32"), ("2013", "FLOAT32")],
)
def test_every_revision_and_data_type(read_pair, revision, kind):
    assert_is_the_measurement(read_pair(*exports.comtrade(revision, kind)), tolerance=RESOLUTION)


@pytest.mark.parametrize("kind", ["ASCII", "FLOAT32"])
def test_a_combined_file(read, kind):
    assert_is_the_measurement(read(exports.combined_comtrade(kind)), tolerance=RESOLUTION)


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_a_combined_file_that_an_editor_saved(read, encoding, line_end):
    text = exports.combined_comtrade().decode().replace("\r\n", line_end)
    assert_is_the_measurement(read(text.encode(encoding)), tolerance=RESOLUTION)


def test_local_time_becomes_utc(read_pair):
    assert_is_the_measurement(read_pair(*exports.comtrade(zone_h=-6)), tolerance=RESOLUTION)


def test_status_bits_and_empty_values_are_gaps(read_pair):
    configuration, data = exports.comtrade(bad_rows=[4, 5])
    recording = read_pair(configuration, data.replace(b"1,0,0,", b"1,0,,", 1))
    assert np.flatnonzero(np.isnan(recording.columns["A.vmag"])).tolist() == [0, 4, 5]


def test_rectangular_phasors_become_polar(read_pair):
    configuration, data = exports.comtrade()
    recording = read_pair(configuration.replace(b"Pm", b"Pr").replace(b"Pa,,deg", b"Pi,,kV"), data)
    phasor_kv = exports.VOLTS / 1e3 + 1j * np.degrees(exports.ANGLE_RAD)
    assert recording.columns["A.vmag"] == pytest.approx(1e3 * np.abs(phasor_kv), rel=1e-4)
    assert recording.columns["A.vang"] == pytest.approx(np.angle(phasor_kv), abs=RESOLUTION)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"ASCII", b"BINARY", "declares 120 samples.*not numbered in turn"),
        (b"30,120", b"30,9000000000", "past the limit"),
        (b"4,3A", b"4,900000000A", "10000 at most"),
        (b"1e-05", b"small", "configuration is malformed"),
    ],
)
def test_a_configuration_that_cannot_be_true_is_refused(read_pair, old, new, message):
    configuration, data = exports.comtrade()
    with pytest.raises(InputError, match=message):
        read_pair(configuration.replace(old, new), data)


def test_waveforms_are_not_mistaken_for_phasors(read_pair):
    configuration, data = exports.comtrade()
    for old, new in ((b"deg", b"kV"), (b"Hz", b"kV"), (b"30,120", b"4800,120")):
        configuration = configuration.replace(old, new)
    with pytest.raises(InputError, match="waveforms"):
        read_pair(configuration, data)


def test_a_configuration_needs_its_data(read):
    with pytest.raises(InputError, match=r"\.dat file"):
        read(exports.comtrade()[0])


@pytest.mark.parametrize("kind", ["ASCII", "BINARY"])
@pytest.mark.parametrize(
    ("old", "new", "padding", "note"),
    [
        (b"30,120", b"30,119", b"", "declares 119 samples"),
        (b"30,120", b"30,121", b"\x1a" * 50, "declares 121 samples"),
        (b"25/03/2024", b"03/25/2024", bytes(64), "day and the month"),
    ],
)
def test_a_recorders_small_liberties_are_noted(read_pair, kind, old, new, padding, note):
    configuration, data = exports.comtrade(kind=kind)
    recording = read_pair(configuration.replace(old, new), data + padding)
    assert_is_the_measurement(recording, tolerance=RESOLUTION)
    assert any(note in each for each in recording.notes)


def test_stamps_show_the_rows_that_were_dropped_and_renumbered(read_pair):
    configuration, data = exports.comtrade()
    kept = [line.partition(b",")[2] for row, line in enumerate(data.split()) if row % 10 != 5]
    data = b"\n".join(b"%d,%s" % pair for pair in enumerate(kept, 1))
    recording = read_pair(configuration.replace(b"30,120", b"30,108"), data)
    assert np.flatnonzero(np.isnan(recording.columns["A.freq"])).tolist() == [*range(5, 120, 10)]
