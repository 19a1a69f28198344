import numpy as np
import pytest

from hil.identify.ringing import fit_ringing

TIME_S = np.arange(450) / 30


def wave(frequency_hz, ratio):
    turn = 2 * np.pi * frequency_hz
    return np.exp(-ratio * turn / np.sqrt(1 - ratio**2) * TIME_S) * np.cos(turn * TIME_S + 1)


@pytest.mark.parametrize(("frequency_hz", "ratio"), [(0.25, 0.1), (0.62, 0.03), (0.7, -0.04)])
def test_the_strongest_mode_is_found_beside_another_a_drift_noise_and_gaps(frequency_hz, ratio):
    rng = np.random.default_rng(1)
    values = wave(frequency_hz, ratio) + 0.7 * wave(1.3, 0.05) + 0.02 * TIME_S
    kept = rng.random(len(TIME_S)) > 0.1
    found = fit_ringing(TIME_S[kept], (values + rng.normal(0, 0.03, len(values)))[kept])
    assert found.frequency_hz == pytest.approx(frequency_hz, abs=0.005)
    assert found.damping_ratio == pytest.approx(ratio, abs=0.01)


@pytest.mark.parametrize("values", [np.random.default_rng(1).normal(size=450), np.ones(450)])
def test_what_does_not_ring_gets_no_fit(values):
    assert fit_ringing(TIME_S, values) is None
