"""Files in the forms of real ones. The truth is one mode at 0.70 Hz with 4 %, unless stated."""

import json

import pytest

from hil.api import InputError, estimate_modes, read_recording


@pytest.mark.parametrize(
    ("name", "options", "sites"),
    [
        ("blank_headers.csv", {}, 2),
        ("bunched_stamps.csv", {"rate": 50}, 2),
        ("bus_numbers_flat_start.csv", {}, 3),
        ("config_comes_late.pcap", {}, 2),
        ("ct_one_extra_sample.cfg", {}, 2),
        ("ct_rows_dropped.cfg", {}, 2),
        ("ct_us_date.cfg", {}, 2),
        ("excel_mmss.csv", {"rate": 10}, 2),
        ("ieee_library.csv", {}, 2),
        ("micro_pmu.csv", {}, 1),
        ("powerfactory_hz.csv", {}, 2),
        ("psse.csv", {}, 2),
        ("quoted_names.txt", {"quantity": "vang"}, 3),
        ("rectangular.csv", {}, 1),
        ("same_header.csv", {"rate": 10}, 3),
        ("same_name_same_id.pcap", {}, 2),
        ("workbook.xlsx", {}, 2),
    ],
)
def test_each_gives_its_one_mode(reference_data, name, options, sites):
    recording = read_recording(reference_data / "awkward" / name, **options)
    assert len({column.rpartition(".")[0] for column in recording.columns}) == sites
    reading = estimate_modes(recording)
    (mode,) = reading.modes
    assert mode.frequency_hz == pytest.approx(0.7, abs=0.01)
    assert mode.damping_interval[0] < 0.04 < mode.damping_interval[1]
    assert reading.forced == []


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bunched_stamps.csv", "stamps come in bunches.*--rate 50"),
        ("ct_lone.dat", r"\.cfg file of the same name is missing"),
        ("ct_waveform_no_rate.cfg", "waveforms"),
    ],
)
def test_each_is_refused_with_its_cause(reference_data, name, message):
    with pytest.raises(InputError, match=message):
        read_recording(reference_data / "awkward" / name)


def test_a_port_with_no_configuration_stays_undecoded(reference_data):
    recording = read_recording(reference_data / "awkward" / "borrowed_config.pcap")
    assert recording.columns["PMU1.vang"].all()
    assert "no CFG-2 or CFG-3 has come yet for id code 1): 680" in recording.notes[0]


def test_forcing_at_a_mode_leaves_the_mode_its_damping(hil, reference_data):
    done = hil("modes", reference_data / "awkward" / "forced_at_mode.csv", "--json", "--start", 2)
    reading = json.loads(done.stdout)
    (line,) = reading["forced"]
    assert line["frequency_hz"] == pytest.approx(0.38, abs=0.003)
    assert (line["start_s"], line["end_s"]) == pytest.approx((30, 90), abs=1)
    assert reading["modes"][0]["damping_ratio"] == pytest.approx(0.09, abs=0.02)


def test_a_trip_gives_both_its_modes(reference_data):
    modes = estimate_modes(read_recording(reference_data / "awkward" / "trip_ringdown.csv")).modes
    assert [mode.frequency_hz for mode in modes] == pytest.approx([0.2, 0.33], abs=0.005)
    assert all(mode.damping_interval[0] < 0.1 < mode.damping_interval[1] for mode in modes)
