import numpy as np
import pytest
from scipy.signal import lfilter
from support.control import make_setup

from hil.control.danger import DangerWatch

SETUP = make_setup(rate=10)
TIME_S = np.arange(0, 90, SETUP.step_s)


def noise(frames, seed, rms_pu, damping=0.1):
    """A 0.6 Hz mode that the loads shake."""
    pole = np.exp(2 * np.pi * 0.6 * (1j - damping) * SETUP.step_s)
    white = np.random.default_rng(seed).normal(size=frames)
    shaken = lfilter([1], np.poly([pole, pole.conjugate()]).real, white)
    return rms_pu * shaken / shaken.std()


def mode(size_pu, frequency_hz, damping, phase=0.0):
    angle = 2 * np.pi * frequency_hz * TIME_S
    return size_pu * np.exp(-damping * angle) * np.sin(angle + phase)


def verdict(demand_pu, seed=0):
    """After two quiet minutes: when the north converter's demand is judged dangerous, and why."""
    watch, quiet = DangerWatch(SETUP), noise(1200 + seed, seed, 0.03)
    for frame, wanted in enumerate([*quiet, *demand_pu], -len(quiet)):
        if reason := watch.danger(np.array([wanted, 0.0]), 0 if abs(wanted) > 1 else None):
            return frame * SETUP.step_s, reason
    return None


@pytest.mark.parametrize(
    ("frequency_hz", "damping", "within_s"), [(0.6, -0.06, 9), (1.5, -0.05, 8), (0.3, -0.02, 32)]
)
def test_an_oscillation_that_grows_is_caught_soon(frequency_hz, damping, within_s):
    after_s, reason = verdict(mode(0.4, frequency_hz, damping))
    assert after_s < within_s
    assert "an oscillation grew" in reason


def test_a_swing_that_stays_at_the_limit_is_caught_in_half_a_minute():
    after_s, reason = verdict(mode(3.0, 0.6, 0.0))
    assert 29 < after_s < 33
    assert reason == "converter north has been at its limit for 30 s"


@pytest.mark.parametrize("seed", range(30))
def test_no_ring_down_trips_however_large_and_however_its_modes_beat(seed):
    random = np.random.default_rng(seed)
    size_pu = 10 ** random.uniform(0, 2)
    modes = [
        mode(size_pu * random.uniform(0.3, 1), frequency_hz, random.uniform(0.03, 0.1), phase)
        for frequency_hz, phase in zip((0.38, 0.52, 0.59), random.uniform(0, 6, 3), strict=True)
    ]
    assert verdict(sum(modes), seed) is None


@pytest.mark.parametrize("seed", range(0, 15, 2))
@pytest.mark.parametrize("frequency_hz", [0.2, 0.6])
def test_a_forced_oscillation_within_the_limits_does_not_trip(frequency_hz, seed):
    building_up = mode(0.95, frequency_hz, 0.0) - mode(0.95, frequency_hz, 0.1)
    assert verdict(building_up, seed) is None


def test_two_hours_of_the_heaviest_ambient_use_that_a_design_allows_do_not_trip():
    watch = DangerWatch(SETUP)
    demand_pu = noise(72_000, 1, 0.4)
    assert not any(watch.danger(np.array([p, 0]), 0 if abs(p) > 1 else None) for p in demand_pu)
