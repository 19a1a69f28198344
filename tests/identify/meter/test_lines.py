import numpy as np
import pytest
from support.swings import Ring

from hil.identify.meter.lines import find_lines, remove_lines

RING = Ring()
TIME_S = np.arange(6000) / 10


def speeds(push=None, duration_s=600):
    return RING.swing(0, duration_s, push=push)[1]


def sine(time_s):
    return 0.2 * np.sin(2 * np.pi * 0.9137 * time_s)


def test_ambient_data_has_no_lines():
    assert find_lines(0.1, speeds()) == []


def test_taking_a_line_out_gives_back_the_ambient_data_around_gaps():
    forced = speeds(sine)
    forced[:300] = forced[2000:2200] = np.nan
    (line,) = find_lines(0.1, forced)
    assert line.frequency_hz == pytest.approx(0.9137, abs=1e-4)
    rest = remove_lines(forced, [line])
    assert np.array_equal(np.isnan(rest), np.isnan(forced))
    assert np.nanstd(rest - speeds()) < 0.02 * np.nanstd(forced - speeds())


def test_a_line_that_starts_and_stops_is_taken_out_only_while_it_lasts():
    forced = speeds(lambda time_s: sine(time_s) * (abs(time_s - 300) < 100))
    (line,) = find_lines(0.1, forced)
    assert (line.rows.start, line.rows.stop) == pytest.approx((2000, 4000), abs=30)
    rest = remove_lines(forced, [line])
    assert np.array_equal(rest[:1900], forced[:1900])
    assert np.isnan(rest[line.rows.start]).all()
    assert np.std((rest - speeds())[2300:3900]) < 0.05 * np.std(forced[2300:3900])


def test_a_long_recording_is_cleaned_from_end_to_end():
    forced = speeds(sine, 2000)
    rest = remove_lines(forced, find_lines(0.1, forced))
    assert np.std((rest - speeds(None, 2000))[300:]) < 0.03 * np.std(forced)


def test_a_sinusoid_that_a_known_input_explains_is_not_forced():
    assert find_lines(0.1, speeds(sine), sine(TIME_S)[:, None]) == []


def test_too_few_rows_give_no_lines():
    assert find_lines(0.1, speeds(sine)[:10]) == []
    assert find_lines(0.1, np.full((600, 2), np.nan)) == []
