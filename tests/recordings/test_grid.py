"""Rows land on one uniform grid, and what does not belong there is told."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.exports import FREQUENCY_HZ, assert_is_the_measurement, rows, table

from hil.errors import InputError
from hil.recordings.spacing import find_spacing


def ramp(time_s, name="A.power"):
    """A signal that equals its time, so that any misplaced row shows."""
    return f"time,{name}\n" + "".join(f"{each:.3f},{each:.6f}\n" for each in time_s)


def gaps(recording, name="A.freq"):
    return np.flatnonzero(np.isnan(recording.columns[name])).tolist()


@given(
    rate=st.sampled_from([0.2, 1, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 240]),
    start_s=st.sampled_from([0, 1_700_000_000]),
    kept=st.floats(0.3, 1),
    seed=st.integers(0, 1000),
)
def test_the_rate_is_exact_in_spite_of_rounding_and_losses(rate, start_s, kept, seed):
    frames = np.flatnonzero(np.random.default_rng(seed).random(600) < kept)
    frames[len(frames) // 2 :] += 5000
    assert find_spacing(np.round(start_s + frames / rate, 3)).step_s == 1 / rate


def test_a_rate_that_is_not_round_is_kept(read):
    assert read(ramp(np.arange(900) / 29.97)).step_s == pytest.approx(1 / 29.97, rel=1e-5)


def test_missing_rows_are_gaps(read):
    assert gaps(read(table(body=rows()[:10] + rows()[13:]))) == [10, 11, 12]


def test_repeated_rows_count_once(read):
    recording = read(table(body=rows() + rows()[5:50]))
    assert_is_the_measurement(recording)
    assert "repeat a time were merged: 45" in recording.notes[0]


def test_an_instant_with_two_values_is_a_gap(read):
    assert gaps(read(table(body=[*rows(), [*rows()[9][:3], "60.1"]]))) == [9]


@pytest.mark.parametrize("date", ["2024-08-25", "1970-01-01"])
def test_a_stamp_months_off_costs_one_row(read, date):
    body = rows()
    body[40][0] = body[40][0].replace("2024-03-25", date)
    recording = read(table(body=body))
    assert gaps(recording) == [40]
    assert "far from the rest were dropped: 1" in recording.notes[0]


@pytest.mark.parametrize("frequency", ["0", "92.7", "-3e12"])
def test_an_impossible_frequency_condemns_its_row(read, frequency):
    body = rows()
    body[40][3] = frequency
    recording = read(table(body=body))
    assert gaps(recording) == gaps(recording, "A.vang") == [40]
    assert "impossible" in recording.notes[0]


def test_stamps_in_whole_seconds_need_the_rate(read):
    coarse = table(body=rows(lambda at: f"{at:%Y-%m-%d %H:%M:%S}"))
    with pytest.raises(InputError, match="--rate"):
        read(coarse)
    assert_is_the_measurement(read(coarse, rate=30))


def test_uneven_times_are_interpolated_only_on_request(read):
    text = ramp(np.cumsum(np.random.default_rng(0).uniform(0.005, 0.03, 300)))
    with pytest.raises(InputError, match=r"uneven.*--rate"):
        read(text)
    recording = read(text, rate=20)
    assert recording.step_s == 0.05
    assert recording.columns["A.power"][1:-1] == pytest.approx(recording.time_s[1:-1], abs=1e-3)


def test_files_merge_as_later_spans_overlaps_and_more_sites(read):
    other = table("time,B.vmag,B.vang,B.freq")
    recording = read(table(body=rows()[70:]), other, table(body=rows()[:80]))
    assert_is_the_measurement(recording)
    assert_is_the_measurement(recording, site="B")


def test_files_that_name_no_site_are_one_pmu_in_turn_and_two_side_by_side(read):
    header = "Time,Voltage,Angle,Frequency"
    in_turn = read(table(header, rows()[:60]), table(header, rows()[60:]))
    assert in_turn.columns["PMU.freq"] == pytest.approx(FREQUENCY_HZ)
    assert {"file0.freq", "file1.freq"} < set(read(table(header), table(header)).columns)


@pytest.mark.parametrize(("rate", "how"), [(60, "thinned"), (50, "interpolated")])
def test_a_faster_file_joins_the_grid_of_the_slowest(read, rate, how):
    recording = read(ramp(np.arange(1, 4 * rate) / rate, "B.power"), ramp(np.arange(120) / 30))
    assert recording.step_s == 1 / 30
    assert recording.columns["B.power"][1:] == pytest.approx(recording.time_s[1:], abs=1e-5)
    assert how in recording.notes[0]


def test_a_site_with_a_few_rows_does_not_slow_the_grid(read):
    assert_is_the_measurement(read(table(), table("time,B.vmag,B.vang,B.freq", rows()[::40])))


def test_separate_runs_with_the_same_times_are_refused(read):
    with pytest.raises(InputError, match="different values at the same time"):
        read(table(), table().replace(",59.", ",60."))


def test_files_months_apart_are_refused_before_any_grid_is_made(read):
    with pytest.raises(InputError, match="too far apart"):
        read(table(), table().replace("2024-03", "2024-09"))
