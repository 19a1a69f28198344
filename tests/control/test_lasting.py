from collections import Counter

import numpy as np
import pytest
from support.control import make_setup

from hil.control.danger import DangerWatch
from hil.control.trial import SHARE

SETUP = make_setup(rate=10)
STEP_S = SETUP.step_s


def findings(frequency_hz, change, seconds=150, size=1.0, seed=0, kick=0.02):
    """When a mode is judged, and how. `change(size, share, time_s)` is its rate of change.

    The law asks for too little of it to saturate a converter, or to count as a large demand.
    """
    watch, random, found = DangerWatch(SETUP), np.random.default_rng(seed), []
    kicks = kick * np.sqrt(STEP_S) * random.normal(size=(round(seconds / STEP_S), 2)) @ [1, 1j]
    halved_s = 0.0
    for frame, kicked in enumerate(kicks):
        time_s = frame * STEP_S
        size += STEP_S * change(size, SHARE if watch.halved else 1.0, time_s) + kicked
        swing = (size * np.exp(2j * np.pi * frequency_hz * time_s)).real + random.normal(0, 0.05, 3)
        asked, angles_rad = np.array([0.1 * swing[0], 0.0]), 0.05 * swing[1:] * [1, -1]
        if danger := watch.watch(asked, angles_rad, None, large=abs(size) > 0.4):
            found.append((time_s, danger.finding))
        halved_s += STEP_S * watch.halved
    return found, halved_s


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("frequency_hz", [0.3, 0.6, 1.13, 2.0])
def test_a_limit_cycle_that_the_law_keeps_up_is_blamed_on_it(frequency_hz, seed):
    def levelled_off(size, share, _):
        return size * (-0.13 + 0.2 * share - 0.07 * abs(size) ** 2)

    (after_s, finding), *_ = findings(frequency_hz, levelled_off, seed=seed)[0]
    assert finding == "feeds"
    assert after_s < 40 + 20 / frequency_hz


def test_a_ringing_that_goes_at_once_with_the_output_and_returns_with_it_is_blamed_on_the_law():
    def ringing(size, share, _):
        return size * (-3 + 4.5 * share - 1.5 * abs(size) ** 2)

    assert findings(2.0, ringing)[0][0][1] == "feeds"


@pytest.mark.parametrize("frequency_hz", [0.3, 1.13])
def test_the_full_output_soon_returns_to_a_swing_that_it_holds_back(frequency_hz):
    found, halved_s = findings(frequency_hz, lambda size, share, _: 0.5 - 0.5 * share * size, 60)
    assert [finding for _, finding in found] == ["holds back"]
    assert halved_s < 7


@pytest.mark.parametrize("seed", range(4))
def test_forcing_that_the_law_makes_larger_is_not_blamed_on_it(seed):
    found, _ = findings(0.9, lambda size, share, _: 0.5 + 0.5 * share - size, seed=seed)
    assert {finding for _, finding in found} == {"unproven"}


@pytest.mark.parametrize("ends_s", range(10, 60, 3))
def test_forcing_that_ends_during_the_trial_is_not_blamed_on_the_law(ends_s):
    found, _ = findings(0.6, lambda size, _, time_s: 0.3 * ((time_s < ends_s) - size), 90)
    assert "feeds" not in dict(found).values()


def test_a_ring_down_is_never_halved():
    assert findings(0.4, lambda size, *_: -0.04 * size, 60, size=3.0) == ([], 0)


def test_a_weak_mode_that_the_loads_stir_is_hardly_ever_blamed_on_the_law():
    found, _ = findings(0.6, lambda size, *_: -0.03 * size, 6 * 3600, kick=0.15)
    counts = Counter(finding for _, finding in found)
    assert counts.total() > 100
    assert counts["feeds"] <= 0.02 * counts.total()


def test_a_swing_that_starts_to_grow_fast_does_not_wait_for_a_long_trial_to_end():
    def bursting(size, share, time_s):
        return size * (-0.1 + 0.5 * share) * (time_s > 30) * (abs(size) < 200)

    (after_s, finding), *_ = findings(0.6, bursting, size=3.0)[0]
    assert finding == "feeds"
    assert after_s < 48
