"""Captures and raw streams as recordings."""

import json

import numpy as np
import pytest
from support import exports
from support.packets import capture, ethernet, ipv4, udp
from support.pmu import cfg2, steady, stream

from hil.pmu import Configuration, Phasor, Station, StreamEncoder
from hil.pmu.decoder import StreamDecoder
from hil.pmu.frame import Stat
from hil.recordings import StreamColumns, read_recording


def raw_stream(idcode=1, bad_rows=()):
    station = Station("A", idcode, (Phasor("VA"), Phasor("V1")))
    encoder = StreamEncoder(Configuration(idcode, (station,), exports.RATE))
    first = round(exports.START.timestamp()) * exports.RATE
    frames = [
        encoder.data_frame(
            first + row,
            [1, exports.VOLTS[row]],
            [0, exports.ANGLE_RAD[row]],
            [exports.FREQUENCY_HZ[row]],
            stat=[Stat.DATA_ERROR if row in bad_rows else 0],
        )
        for row in range(exports.ROWS)
    ]
    return b"".join([*encoder.configuration_frames(), *frames])


def test_a_raw_stream_gives_its_positive_sequence(read):
    exports.assert_is_the_measurement(read(raw_stream()), tolerance=1e-5)


def test_frames_marked_as_bad_are_gaps(read):
    assert np.flatnonzero(np.isnan(read(raw_stream(bad_rows=[9])).columns["A.freq"])) == [9]


@pytest.mark.parametrize(
    ("stat", "kept"),
    [
        (Stat.TRIGGER, ["A.vmag", "A.vang", "A.freq"]),
        (Stat.UNSYNCHRONISED, ["A.vmag", "A.freq"]),
        (Stat.DATA_ERROR, []),
    ],
)
def test_a_live_row_keeps_what_the_status_allows(stat, kept):
    configuration = Configuration(1, (Station("A", 1, (Phasor("V"),)),), 30)
    encoder, columns = StreamEncoder(configuration), StreamColumns(configuration)
    frames = [*encoder.configuration_frames(), encoder.data_frame(0, [1], [0], [60], stat=[stat])]
    *_, message = StreamDecoder().feed(b"".join(frames))
    row = columns.row(message.measurements, time_quality=0)
    assert np.array(columns.names)[np.isfinite(row)].tolist() == kept


@pytest.mark.parametrize("offset_mhz", [0, -18, 50, 130])
def test_a_float_frequency_in_millihertz_leaves_no_gaps(read, offset_mhz):
    encoder = stream("A")
    sent_mhz = offset_mhz + 12 * np.cos(np.arange(300) / 10)
    frames = (steady(encoder, row, frequency_hz=each) for row, each in enumerate(sent_mhz))
    recording = read(cfg2(encoder) + b"".join(frames))
    assert recording.columns["A.freq"] == pytest.approx(60 + sent_mhz / 1000, abs=1e-6)
    assert np.isfinite(recording.columns["A.vang"]).all()
    assert "mHz" in recording.notes[0]


def test_devices_of_one_name_are_told_apart_by_id_code(read):
    assert {"A 1.freq", "A 2.freq"} < set(read(raw_stream(1) + raw_stream(2)).columns)


@pytest.mark.parametrize(
    ("name", "phasors"),
    [
        ("C37.118_1PMU_TCP", {"V1LPM"}),
        ("C37.118_1PMU_UDP", {"VA"}),
        ("C37.118_2PMUsInSync_TCP", {"V1LPM", "VA"}),
        ("c37_1100_clean_tcp", {"VP P"}),
    ],
)
def test_real_captures_hold_what_tshark_decodes(reference_data, name, phasors):
    recording = read_recording(reference_data / "captures" / f"{name}.pcap")
    expected = json.loads((reference_data / "captures" / f"{name}.expected.json").read_text())
    flows = [flow for flow in expected["flows"] if "data" in flow["counts"]]
    assert len(flows) == len(phasors)
    for flow in flows:
        middle = flow["data_frames"]["middle"]
        (station,) = middle["stations"]
        (phasor,) = (each for each in station["phasors"] if each["name"] in phasors)
        volts, frequency_hz = (
            recording.columns[f"{station['name']}.{q}"] for q in ("vmag", "freq")
        )
        assert np.isfinite(volts).sum() == flow["counts"]["data"]
        assert volts[middle["index"]] == pytest.approx(phasor["mag"], abs=1e-3)
        assert frequency_hz[middle["index"]] == pytest.approx(station["freq_hz"], abs=1e-4)


@pytest.mark.parametrize(("second_hz", "sites"), [(60.02, 2), (60.01, 1)], ids=["twins", "copies"])
def test_senders_with_one_name_and_id_are_two_sites_if_they_differ(read, second_hz, sites):
    encoder = stream("PMU1")
    datagrams = [
        udp(frame, port)
        for port, hz in ((4713, 60.01), (4714, second_hz))
        for frame in (cfg2(encoder), *(steady(encoder, k, frequency_hz=hz) for k in range(20)))
    ]
    recording = read(capture(ethernet(ipv4(each)) for each in datagrams))
    assert sum(name.endswith(".freq") for name in recording.columns) == sites
