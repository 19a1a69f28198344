import numpy as np
import pytest
from scipy.signal import lfilter
from support.control import make_setup

from hil.control.danger import DangerWatch
from hil.control.trial import SHARE, Trial, growth_per_s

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


def watched(watch, wanted):
    return watch.watch(np.array([wanted, 0.0]), np.zeros(2), 0 if abs(wanted) > 1 else None)


def after_two_quiet_minutes(seed=0):
    watch = DangerWatch(SETUP)
    for wanted in noise(1200 + seed, seed, 0.03):
        assert not watched(watch, wanted) and not watch.halved
    return watch


def verdict(demand_pu, seed=0):
    """When the north converter's demand is put to a trial, and why. None if it never is."""
    watch, tried_s = after_two_quiet_minutes(seed), None
    for time_s, wanted in zip(TIME_S, demand_pu, strict=True):
        if danger := watched(watch, wanted):
            return tried_s, danger.sign
        if watch.halved and tried_s is None:
            tried_s = time_s
    return tried_s


@pytest.mark.parametrize(
    ("frequency_hz", "damping", "within_s"), [(0.6, -0.06, 9), (1.5, -0.05, 8), (0.3, -0.02, 32)]
)
def test_an_oscillation_that_grows_is_caught_soon(frequency_hz, damping, within_s):
    after_s, reason = verdict(mode(0.4, frequency_hz, damping))
    assert after_s < within_s
    assert "an oscillation grew" in reason


def test_a_swing_that_stays_at_the_limit_is_tried_within_half_a_minute():
    after_s, reason = verdict(mode(3.0, 0.6, 0.0))
    assert 15 < after_s < 30
    assert reason == "a large swing at 0.61 Hz lasts under control"


@pytest.mark.parametrize("seed", range(30))
def test_no_ring_down_is_suspected_however_large_and_however_its_modes_beat(seed):
    random = np.random.default_rng(seed)
    size_pu = 10 ** random.uniform(0, 2)
    modes = [
        mode(size_pu * random.uniform(0.3, 1), frequency_hz, random.uniform(0.03, 0.1), phase)
        for frequency_hz, phase in zip((0.38, 0.52, 0.59), random.uniform(0, 6, 3), strict=True)
    ]
    assert verdict(sum(modes), seed) is None


@pytest.mark.parametrize("seed", range(0, 15, 2))
@pytest.mark.parametrize("frequency_hz", [0.2, 0.6])
def test_a_forced_oscillation_within_the_limits_is_not_suspected(frequency_hz, seed):
    building_up = mode(0.95, frequency_hz, 0.0) - mode(0.95, frequency_hz, 0.1)
    assert verdict(building_up, seed) is None


def test_two_hours_of_the_heaviest_ambient_use_that_a_design_allows_raise_no_suspicion():
    watch = DangerWatch(SETUP)
    demand_pu = noise(72_000, 1, 0.4)
    assert not any(watched(watch, p) or watch.halved for p in demand_pu)


def tried(frequency_hz, grid_per_s, law_per_s, size_pu=0.3, forcing_pu_s=0.0):
    """The first finding on a mode whose rate of growth is the grid's plus the law's, and when."""
    watch, shaken = after_two_quiet_minutes(), noise(len(TIME_S), 5, 0.02)
    for time_s, ambient in zip(TIME_S, shaken, strict=True):
        growth = grid_per_s + law_per_s * (SHARE if watch.halved else 1)
        size_pu += SETUP.step_s * (growth * size_pu + forcing_pu_s)
        if danger := watched(watch, size_pu * np.sin(2 * np.pi * frequency_hz * time_s) + ambient):
            return danger.finding, time_s
    return None, np.inf


@pytest.mark.parametrize("frequency_hz", [0.3, 0.6, 1.5])
@pytest.mark.parametrize(("grid_per_s", "law_per_s"), [(-0.1, 0.35), (-0.6, 0.85), (0.15, 0.1)])
def test_a_law_that_feeds_a_swing_is_found_out_within_15_s(frequency_hz, grid_per_s, law_per_s):
    finding, after_s = tried(frequency_hz, grid_per_s, law_per_s)
    assert finding == "feeds"
    assert after_s < 15


@pytest.mark.parametrize("frequency_hz", [0.3, 0.6, 1.5])
@pytest.mark.parametrize("law_per_s", [0.0, -0.1, -0.5])
def test_a_grid_that_grows_in_spite_of_the_law_is_not_blamed_on_it(frequency_hz, law_per_s):
    assert tried(frequency_hz, 0.15 - law_per_s, law_per_s)[0] == "grid grows"


@pytest.mark.parametrize("frequency_hz", [0.3, 0.6, 1.5])
def test_a_forced_oscillation_past_the_limits_is_neither(frequency_hz):
    assert tried(frequency_hz, -0.1, -0.3, size_pu=3.0, forcing_pu_s=1.2)[0] == "holds back"


@pytest.mark.parametrize("damping", [-0.05, 0.0, 0.05])
def test_the_rate_of_growth_is_read_from_3_s_whatever_the_offset(damping):
    swing = 0.5 + mode(1.0, 0.4, damping, phase=1.0)[:30, None]
    assert growth_per_s(swing, 10) == pytest.approx(-damping * 2 * np.pi * 0.4, abs=1e-6)


def test_harmonics_are_not_read_as_damping():
    swing = mode(1.0, 0.63, 0.0) + mode(0.2, 1.89, 0.0, phase=1.0)
    assert growth_per_s(swing[:30, None], 10) == pytest.approx(0, abs=0.01)


def test_a_steep_growth_is_tried_before_it_saturates_even_after_a_larger_swing():
    pushed = mode(3.0, 0.6, 0.3) + mode(0.01, 0.6, -0.08)
    tried_s, _ = verdict(pushed)
    assert np.abs(pushed[(TIME_S > 3) & (tried_s > TIME_S)]).max() < 1.3


def first_finding(before_per_s, half_per_s, angle_rad):
    """What a trial finds at the end of its first phase, given the swing's rates of growth."""

    def swing(rate_per_s, seconds):
        time_s = TIME_S[: round(10 * seconds)]
        return (np.exp(rate_per_s * time_s) * np.sin(2 * np.pi * 0.6 * time_s))[:, None]

    before, half = swing(before_per_s, 3), swing(half_per_s, 3.5)
    sites = np.array([angle_rad, 0])
    trial = Trial(before, before / np.abs(before).max() * sites, 10)
    return [trial.add(each, each / np.abs(half).max() * sites) for each in half][-1]


def test_a_swing_that_dies_at_half_the_output_may_be_a_ring_down_and_is_tried_in_full_again():
    assert first_finding(0.3, 0.0, 0.1) == "feeds"
    assert first_finding(1.5, -0.1, 0.5) is None


@pytest.mark.parametrize(("before_per_s", "half_per_s"), [(0.53, 0.16), (0.34, 0.18), (0.31, 0.13)])
def test_a_swing_that_slows_only_as_a_forced_one_does_is_no_proof(before_per_s, half_per_s):
    assert first_finding(before_per_s, half_per_s, np.radians(55)) is None


def test_near_the_loss_of_synchronism_a_slight_slowing_is_proof_enough():
    assert first_finding(0.2, 0.12, 0.1) is None
    assert first_finding(0.2, 0.12, 1.3) == "feeds"


def test_near_the_loss_of_synchronism_the_full_output_never_returns_to_a_swing_that_shrank():
    assert first_finding(0.24, -0.07, np.radians(90)) == "feeds"
    assert first_finding(0.04, -0.15, np.radians(85)) == "feeds"


@pytest.mark.parametrize(("rate_per_s", "tried"), [(0.2, True), (-0.2, False)])
def test_a_wide_swing_that_keeps_widening_is_tried_though_the_demand_is_level(rate_per_s, tried):
    watch, halved = after_two_quiet_minutes(), False
    for time_s, wanted in zip(TIME_S[:65], mode(3.0, 0.6, 0.0), strict=False):
        angle_rad = 0.1 * wanted * np.exp(rate_per_s * time_s)
        watch.watch(np.array([wanted, 0.0]), np.array([angle_rad, 0]), 0)
        halved |= watch.halved
    assert halved == tried
