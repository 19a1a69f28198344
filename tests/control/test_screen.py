import numpy as np
import pytest
from support.control import HEALTHY, make_setup, swing, without

from hil.control.intake import Intake
from hil.control.messages import Link
from hil.control.screen import BRIDGE_S, DataScreen, DelayScreen, JumpScreen, link_fault
from hil.pmu.sample import Quality

SETUP = make_setup()
CALM, JUMP = np.zeros((2, 4)), np.array([[0, 0, 0, 0], [0, 0, 1.0, 0]])


def faults_of(samples, setup=SETUP):
    screen, faults = DataScreen(setup), []
    for sample in samples:
        screen.usable(sample, 1)
        faults.append(screen.flaw if screen.dead else None)
    return faults


@pytest.mark.parametrize("rate", [10, 30, 50, 120])
@pytest.mark.parametrize(
    ("quality", "words"),
    [
        (Quality.MISSING, "sends no data"),
        (Quality.INVALID, "sends invalid data"),
        (Quality.UNSYNCHRONISED, "has lost its GPS lock"),
        (Quality.IMPLAUSIBLE, "sends impossible values or time stamps"),
    ],
)
def test_a_bad_site_is_bridged_briefly_and_then_named_with_its_cause(rate, quality, words):
    setup = make_setup(rate)
    bad = [without(swing(setup, frame), 2, quality) for frame in range(1, rate)]
    faults = faults_of([swing(setup, 0), *bad, swing(setup, rate)], setup)
    bridged = faults.index(f"PMU C {words}") - 1
    assert 0 < bridged <= BRIDGE_S * rate
    assert faults[-1] is None


@pytest.mark.parametrize("sites", [1, slice(None)])
@pytest.mark.parametrize(
    "fields", [("angle_rad", "frequency_hz"), ("angle_rad",), ("frequency_hz",)]
)
def test_a_frozen_value_is_a_fault_until_it_moves_again(sites, fields):
    samples = [swing(SETUP, frame, size_rad=0.2) for frame in range(40)]
    for sample in samples[6:-2]:
        for field in fields:
            getattr(sample, field)[sites] = getattr(samples[5], field)[sites]
    faults = faults_of(samples)
    assert all("repeats a frozen value" in fault for fault in faults[12:-2])
    assert faults[-1] is None


def test_one_repeat_is_taken_for_chance():
    screen, first, second = DataScreen(SETUP), swing(SETUP, 0), swing(SETUP, 1)
    screen.usable(first, 1)
    second.angle_rad[0] = first.angle_rad[0]
    assert screen.usable(second, 1) is None


@pytest.mark.parametrize("rate", [10, 120])
@pytest.mark.parametrize("offset_hz", [0.0, 0.0007, 0.0304])
@pytest.mark.parametrize("size_rad", [0.0, 0.0003, 0.002, 0.02])
def test_a_quiet_grid_in_integer_format_is_not_taken_for_frozen(rate, offset_hz, size_rad):
    setup = make_setup(rate)
    exact = (swing(setup, frame, size_rad, offset_hz) for frame in range(8 * rate))
    samples = [
        each._replace(angle_rad=each.angle_rad.round(4), frequency_hz=each.frequency_hz.round(3))
        for each in exact
    ]
    assert not any(faults_of(samples, setup))


@pytest.mark.parametrize(
    ("dead", "ridden_through"), [([1], True), ([1, 2], True), ([0, 1, 2], False)]
)
def test_dead_sites_are_no_fault_of_the_whole_while_half_remain(dead, ridden_through):
    intake = Intake(SETUP, lambda topic, text: None)
    intake.take(swing(SETUP, 0), 1)
    for frame in range(1, 10):
        intake.take(sample := without(swing(SETUP, frame), dead), 1)
    assert intake.lost_sites == dead
    assert (intake.fault(sample, HEALTHY, learning=False) is None) == ridden_through


def test_a_spike_is_ignored_and_a_jump_that_lasts_is_believed():
    screen = JumpScreen(SETUP)
    ignored = [screen.is_spike(each, 1) for each in (JUMP, CALM, JUMP, JUMP, JUMP, JUMP, CALM)]
    assert ignored == [True, False, True, True, True, False, False]
    assert (screen.site, screen.fault) == ("C", None)


def test_a_wild_jump_that_lasts_is_a_fault_before_it_is_believed():
    screen = JumpScreen(SETUP)
    steps = [(screen.is_spike(2 * JUMP, 1), screen.fault is not None) for _ in range(19)]
    assert steps == [(True, False)] * 3 + [(True, True)] * 15 + [(False, True)]


def test_more_movement_is_allowed_across_a_gap():
    assert not JumpScreen(SETUP).is_spike(JUMP, frames=10)


def test_a_site_that_keeps_jumping_is_a_fault_until_it_has_been_calm():
    screen = JumpScreen(SETUP)
    for movement in [JUMP, CALM] * 30:
        screen.is_spike(movement, 1)
    assert "PMU C keeps jumping" in screen.fault
    for _ in range(90):
        screen.is_spike(CALM, 1)
    assert screen.fault is None


def delay_faults(ages_s, links=HEALTHY, usual_s=0.3):
    screen, sample = DelayScreen(SETUP), swing(SETUP, 0)
    for age_s in (usual_s + 2, usual_s):
        screen.fault(sample._replace(arrival_s=age_s), HEALTHY, learning=True)
    late = (sample._replace(arrival_s=usual_s + age_s) for age_s in ages_s)
    return [screen.fault(each, links, learning=False) for each in late]


@pytest.mark.parametrize(("step_s", "words"), [(0.2, "grown by 200"), (-0.2, "shrunk by 200")])
def test_a_step_of_the_delay_either_way_is_a_fault_for_as_long_as_it_lasts(step_s, words):
    faults = delay_faults([step_s] * 30_000 + [0.0])
    assert set(faults[3:-1]) == {f"the loop delay has {words} ms"}
    assert faults[-1] is None


def test_half_of_a_longer_round_trip_counts_as_delay():
    slow = (Link(round_trip_s=0.02), Link(round_trip_s=0.22))
    assert "grown by 100 ms" in delay_faults([0.0] * 5, slow)[-1]


@pytest.mark.parametrize("drift", [-8e-5, 8e-5])
def test_jitter_late_frames_and_a_drifting_host_clock_are_no_fault(drift):
    frames = np.arange(60_000)
    ages_s = drift * frames / 30 + np.random.default_rng(1).exponential(0.01, len(frames))
    ages_s[frames % 500 < 3] += 0.5
    assert not any(delay_faults(ages_s.tolist()))


def test_a_link_at_fault_is_named():
    assert link_fault("north", HEALTHY[0]) is None
    assert link_fault("south", Link("did not answer")) == "converter south did not answer"
    assert "north has lost its gains" in link_fault("north", Link(lost_gains=True))
