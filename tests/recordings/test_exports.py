"""Other tools' layouts and headers."""

import numpy as np
import pytest
from support import exports
from support.exports import assert_is_the_measurement, rows, table

from hil.errors import InputError
from hil.recordings import read_recording
from hil.recordings.names import describe


@pytest.mark.parametrize(
    ("header", "meaning"),
    [
        ("Bus 7.North.FREQ", ("Bus 7.North", "freq", "")),
        ("Frequency", ("", "freq", "")),
        ("f [mHz]", ("", "freq", "mhz")),
        ("Freq_Bus1", ("Bus1", "freq", "")),
        ("Delta Power Station frequency", ("Delta Power Station", "freq", "")),
        ("Los Angeles (Hz)", ("Los Angeles", "freq", "hz")),
        ("CURRENTANG", ("", "iang", "")),
        ("East Voltage Angle (°)", ("East", "vang", "deg")),
        ("East V1 Magnitude [kV]", ("East", "vmag", "kv")),
        ("G3 rotor angle", ("G3", "delta", "")),
        ("speed_G3", ("G3", "omega", "")),
        ("Tie_MW", ("Tie", "power", "mw")),
        ("Tie Reactive Power", ("Tie", "reactive", "")),
        ("TVA_SHELBY-PA3:ABBIH", ("TVA_SHELBY", "iang", "")),
        ("SHELBY-PM1:V", ("SHELBY", "vmag", "")),
        ("SHELBY:F", ("SHELBY", "freq", "")),
        ("[14] TVA_SHELBY:ABBF", ("TVA_SHELBY", "freq", "")),
        ("SHELBY-FQ", ("SHELBY", "freq", "")),
        ("SHELBY-DF", ("SHELBY", "unused", "")),
        ("Temperature", None),
    ],
)
def test_a_header_tells_site_quantity_and_unit(header, meaning):
    channel = describe(header)
    assert (channel and (channel.site, channel.quantity, channel.unit)) == meaning


def test_the_field_recording(reference_data):
    recording = read_recording(reference_data / "field" / "oge_2010-10-30_term1.csv")
    frequency_hz = recording.columns["1.freq"]
    assert recording.step_s == 1 / 30
    assert recording.time_s[0] == pytest.approx(1288416353 + 1 / 30, abs=1e-6)
    assert (np.diff(np.isnan(frequency_hz).astype(int)) == 1).sum() == 14
    assert frequency_hz[0] == 59.98562
    assert recording.columns["1.vang"][0] == pytest.approx(np.radians(75.21793))


def test_a_long_table_holds_several_terminals(read):
    recording = read(exports.terminal_export())
    assert_is_the_measurement(recording, site="1")
    assert_is_the_measurement(recording, site="2")


@pytest.mark.parametrize(
    ("status", "is_gap"),
    [("32768", True), ("0x2000", True), ("1", True), ("Bad", True), ("2048", False), ("OK", False)],
)
def test_a_bad_status_is_a_gap_at_its_own_terminal(read, status, is_gap):
    lines = exports.terminal_export().splitlines()
    lines[21] = lines[21][:-1] + status
    recording = read("\n".join(lines))
    assert np.isnan(recording.columns["1.vang"]).sum() == is_gap
    assert not np.isnan(recording.columns["2.vang"]).any()
    assert any("bad status" in note for note in recording.notes) == is_gap


@pytest.mark.parametrize("good", ["1", "192"])
def test_in_a_quality_column_zero_may_be_the_bad_value(read, good):
    body = [[*row, "0" if at == 7 else good] for at, row in enumerate(rows())]
    recording = read(table("time,A.vmag,A.vang,A.freq,Quality", body))
    assert np.flatnonzero(np.isnan(recording.columns["A.freq"])).tolist() == [7]


def test_a_clock_that_never_locks_costs_only_the_angles(read):
    recording = read(exports.terminal_export().replace(",0\n", ",8192\n"))
    assert set(recording.columns) == {"1.vmag", "1.freq", "2.vmag", "2.freq"}


def test_a_table_may_have_one_row_for_each_tag(read):
    tags = ("A-PM1:V", "A-PA1:VH", "A:F")
    body = [[row[0], *pair] for row in rows() for pair in zip(tags, row[1:], strict=True)]
    assert_is_the_measurement(read(table("Timestamp,PointTag,Value", body)))


def test_jsis_columns_are_known_by_their_type_row(read):
    assert_is_the_measurement(read(exports.jsis()), start_s=0)
    in_words = exports.jsis().replace("Type,VPM,VPA,F", "Type,Voltage,Angle,Frequency")
    assert_is_the_measurement(read(in_words), start_s=0)
    plain_names = exports.jsis().replace("A.VPM,A.VPA,A.F", "A,A,A")
    assert_is_the_measurement(read(plain_names), start_s=0)


def test_a_jsis_signal_is_not_taken_for_a_missing_time_column(read):
    with pytest.raises(InputError, match="no time column"):
        read("\n".join(line.partition(",")[2] for line in exports.jsis().splitlines()))


def test_jsis_seconds_count_from_the_time_in_the_file_name(tmp_path):
    path = tmp_path / "A_20240325_140553.csv"
    path.write_text(exports.jsis())
    assert_is_the_measurement(read_recording(path))


def test_positive_sequence_is_preferred_to_a_phase(read):
    recording = read("Time,B,B\nType,VAM,VPM\ns,kV,kV\nTime,a,b\n0,1,2\n0.1,1,2\n")
    assert recording.columns["B.vmag"].tolist() == [2000, 2000]


def test_options_name_the_columns(read):
    text = table("when,a,b,c")
    named = ["a=A.vmag", "B=A.vang [rad]", "#4=A.freq"]
    assert_is_the_measurement(read(text, columns=named, time_column="when"))
    with pytest.raises(InputError, match=r"'d=B.freq': no such column"):
        read(text, columns=[*named, "d=B.freq"])
    with pytest.raises(InputError, match="QUANTITY is one of"):
        read(text, columns=["a=A.volume"])


def test_a_table_with_no_header_or_times_is_read_by_options(read):
    text = "".join(",".join(row[1:]) + "\n" for row in rows())
    with pytest.raises(InputError, match="--time-column, or --rate"):
        read(text)
    named = ["#1=A.vmag", "#2=A.vang", "#3=A.freq"]
    assert_is_the_measurement(read(text, columns=named, rate=30), start_s=0)


def test_unknown_headers_are_listed_unless_the_values_are_plainly_frequencies(read):
    assert list(read("time,Oslo\n0,50.01\n0.1,49.99\n").columns) == ["Oslo.freq"]
    with pytest.raises(InputError, match=r"'Oslo'.*--column"):
        read("time,Oslo\n0,12.5\n0.1,13.5\n")


def test_two_columns_of_one_name_are_refused(read):
    with pytest.raises(InputError, match=r"two columns are called 'A.freq'"):
        read("time,A.freq,A.freq\n0,60,50\n1,60,50\n")
