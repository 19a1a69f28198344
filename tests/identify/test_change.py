from dataclasses import replace

import numpy as np
import pytest
from support.probed import KUNDUR, probed, record_from

from hil.identify import change

SITES = KUNDUR.sites
OUTAGE_S = 100.0


@pytest.fixture(scope="module")
def baseline():
    return change.steady_baseline(record_from(probed()[1]))


@pytest.fixture(scope="module")
def ambient():
    return record_from(probed(online=False)[1])


def moved(record, by_rad):
    return replace(record, angles_rad=record.angles_rad + by_rad)


def test_the_same_grid_under_other_noise_has_not_changed(baseline):
    record = record_from(probed(online=False, seed=2)[1])
    assert change.angle_change(record, baseline, SITES) is None


def test_a_new_operating_point_is_named_by_its_sites(ambient, baseline):
    record = moved(ambient, np.radians([10, 0, 0, -10]))
    assert "from G4 to G1" in change.angle_change(record, baseline, SITES)


def test_whole_turns_are_no_change(ambient, baseline):
    record = moved(ambient, 2 * np.pi * np.array([0.75, -0.25, -0.25, -0.25]))
    assert change.angle_change(record, baseline, SITES) is None


def steps_in(record, degrees):
    """When steps are told, if G1 leaves G4 by `degrees(t)` from `OUTAGE_S` on."""
    after_s = np.arange(len(record.angles_rad)) * record.step_s - OUTAGE_S
    apart = np.radians(degrees(np.maximum(after_s, 0))) * (after_s >= 0)
    angles = record.angles_rad + np.outer(apart, [0.5, 0, 0, -0.5])
    watch, rows, told = change.StepWatch(SITES), round(change.STEP_RECORD_S / record.step_s), []
    for end in range(10, len(angles), 10):
        recent = replace(record, angles_rad=angles[max(0, end - rows) : end])
        if step := watch.look(recent, end * record.step_s):
            told.append((end * record.step_s - OUTAGE_S, step))
    return told


def ring(time_s, frequency_hz, damping=0.05):
    return np.exp(2 * np.pi * frequency_hz * (1j - damping) * time_s)


@pytest.mark.parametrize("frequency_hz", [0.35, 0.6])
def test_an_outage_is_told_once_within_8_s_with_its_sites_and_its_onset(ambient, frequency_hz):
    ((after_s, step),) = steps_in(ambient, lambda t: 15 * (1 - ring(t, frequency_hz).real))
    assert 0 < after_s <= 8
    assert "from G4 to G1" in step.text
    assert step.ago_s == pytest.approx(after_s, abs=1)


def test_the_settling_after_an_outage_is_not_a_second_one(ambient):
    assert len(steps_in(ambient, lambda t: 15 + 15 * (1 - np.exp(-t / 20)))) == 1


def test_a_second_outage_is_told_too(ambient):
    told = steps_in(ambient, lambda t: 15 + 15 * (t > 40))
    assert [after_s for after_s, _ in told] == pytest.approx([4, 44], abs=4)


@pytest.mark.parametrize("degrees", [0, 5, 30])
@pytest.mark.parametrize("frequency_hz", [0.3, 0.6, 1.2])
def test_a_ring_down_to_the_same_angles_is_no_step(ambient, frequency_hz, degrees):
    assert not steps_in(ambient, lambda t: degrees * ring(t, frequency_hz).imag)


@pytest.mark.parametrize("steady_s", [0, 100])
def test_the_time_since_a_slow_move_ended_is_told_to_keep_its_data(ambient, baseline, steady_s):
    left_s = np.arange(len(ambient.angles_rad))[::-1] * ambient.step_s
    share = np.interp(left_s, [steady_s, steady_s + 45], [1, 0])
    record = moved(ambient, np.outer(share, np.radians([10, 0, 0, -10])))
    assert steady_s - change.STEADY_S <= change.steady_for_s(record, baseline) <= steady_s + 5
