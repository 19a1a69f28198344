import numpy as np
import pytest

from hil.control.probe import BAND_HZ, MAIN_BAND_HZ, multisine


@pytest.fixture(scope="module", params=[(1, 10), (3, 30), (6, 10)], ids=str)
def probe(request):
    channels, rate = request.param
    wave = multisine(channels, rate)
    power = np.abs(np.fft.rfft(wave, axis=0)) ** 2
    return wave, np.fft.rfftfreq(len(wave), 1 / rate), power / power.sum(axis=0)


def test_it_has_unit_rms_no_mean_and_low_peaks(probe):
    wave, _, _ = probe
    assert np.sqrt(np.mean(wave**2, axis=0)) == pytest.approx(1)
    assert wave.mean(axis=0) == pytest.approx(0, abs=1e-12)
    assert np.abs(wave).max() < 2  # noise of this length peaks near 3.5


def test_its_power_is_all_in_the_band_and_mostly_on_the_inter_area_modes(probe):
    _, line_hz, power = probe

    def share(low_hz, high_hz):
        return power[(line_hz >= low_hz) & (line_hz <= high_hz)].sum(axis=0)

    assert share(*BAND_HZ) == pytest.approx(1)
    assert (share(*MAIN_BAND_HZ) > 0.5).all()


def test_the_channels_take_turns_on_the_lines_and_leave_no_gap(probe):
    _, line_hz, power = probe
    used = power > 1e-12
    assert used.sum(axis=1).max() == 1
    for channel in used.T:
        assert np.diff(line_hz[channel]).max() < 0.041
