"""The fleet in virtual time, and the gain update under every cut."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.converters import EPOCH_S, demand_pu, endpoints, typical_gains, typical_signals

from firmware_bridge.errors import SetupError
from firmware_bridge.plan import Endpoint
from firmware_bridge.registers import Limits
from firmware_bridge.virtual import VirtualFleet

SITES = 16
SPEEDS, ANGLES = typical_signals(0, SITES)
OLD, NEW = typical_gains(1, 3, SITES), typical_gains(2, 3, SITES)
UPDATE_MESSAGES = 14  # a request and a reply for 2 stagings, 2 read-backs, arming, 2 confirmations


def law(gains):
    return gains[0] @ SPEEDS + gains[1] @ ANGLES


def step(fleet, time_s, rate_hz=60):
    fleet.send(EPOCH_S + time_s, SPEEDS, ANGLES, 1.0)
    return fleet.tick(1 / rate_hz)[0]


def running(rate_hz=60, **options):
    fleet = VirtualFleet(endpoints(["", "", ""]), SITES, rate_hz, **options)
    assert fleet.update_gains(*OLD, activate_s=EPOCH_S - 1).accepted
    for index in range(-rate_hz, 1):
        step(fleet, index / rate_hz, rate_hz)
    return fleet


def same(first, second):
    return np.allclose(first, second, rtol=0, atol=1e-6)


def test_a_mixed_fleet_gives_each_converter_what_its_mode_needs():
    mixed = [Endpoint("A"), Endpoint("B", mode="power"), Endpoint("C")]
    fleet = VirtualFleet(mixed, SITES, 60, limits=[Limits(fade_s=0)] * 3)
    assert fleet.update_gains(*OLD, activate_s=0).accepted
    fleet.send(1, SPEEDS, ANGLES, 0.5, [0.01, 9, 0.02], [9, 0.1, 9], [9, -0.1, 9], [0.03, 9, 0])
    power_pu, reactive_pu = fleet.tick(1 / 60)
    p, q = 0.5 * law(OLD), 0.5 * OLD[2] @ SPEEDS
    assert same(power_pu, [p[0] + 0.01, 0.1, p[2] + 0.02])
    assert same(reactive_pu, [q[0] + 0.03, -0.1, q[2]])


@pytest.mark.parametrize("victim", "ABC")
@pytest.mark.parametrize("messages", range(UPDATE_MESSAGES + 1))
@pytest.mark.parametrize("mended_before_the_instant", [True, False])
def test_a_cut_at_any_step_never_tears_the_gains(victim, messages, mended_before_the_instant):
    fleet = running()
    fleet.links[victim].cut(after_messages=messages)
    outcome = fleet.update_gains(*NEW, activate_s=EPOCH_S + 1)
    assert outcome.accepted == (messages == UPDATE_MESSAGES)
    assert outcome.accepted or outcome.reason == f"Converter {victim} did not answer."

    for index in range(1, 180):
        if index == (2 if mended_before_the_instant else 90):
            fleet.links[victim].mend()
        outputs = step(fleet, index / 60)
        expected = law(NEW if outcome.accepted and index >= 60 else OLD)
        for column, health in enumerate(fleet.health()):
            if health.error is None:
                assert same(demand_pu(fleet.converters[health.name]), expected[column])
            elif index >= 60:
                assert outputs[column] == 0
    assert same(outputs, expected)


@given(
    st.lists(st.tuples(st.sampled_from("ABC"), st.integers(0, 20), st.booleans()), max_size=12),
    st.integers(0, 1000),
)
def test_after_any_history_a_converter_runs_the_accepted_gains_or_says_not(history, seed):
    fleet, installed = running(), OLD
    for second, (victim, messages, reboots) in enumerate(history, start=1):
        gains = typical_gains(seed + second, 3, SITES)
        fleet.links[victim].cut(messages)
        if fleet.update_gains(*gains, activate_s=EPOCH_S + second).accepted:
            installed = gains
        if reboots:
            fleet.converters[victim].reboot()
        if messages % 2:
            step(fleet, second)
            fleet.links[victim].mend()
            continue
        fleet.links[victim].mend()
        step(fleet, second)
        for health, law_pu in zip(fleet.health(), law(installed), strict=True):
            assert same(
                demand_pu(fleet.converters[health.name]), 0 if health.wrong_gains else law_pu
            )


def test_one_converters_gain_limit_holds_all_to_the_old_gains():
    fleet = running(limits=[Limits(), Limits(speed_gain=5000), Limits()])
    outcome = fleet.update_gains(10 * NEW[0], NEW[1], activate_s=EPOCH_S + 1)
    assert outcome == (False, "Converter B refused to arm: a gain is beyond its limit.")
    assert same(step(fleet, 2), law(OLD))


def test_gains_spoiled_on_the_way_are_caught_by_reading_back():
    fleet = running()
    honest = fleet.converters["C"].handle
    fleet.converters["C"].handle = lambda request: honest(
        request[:-1] + bytes([request[-1] ^ 1]) if request[0] == 16 else request
    )
    assert "C read back other gains" in fleet.update_gains(*NEW, activate_s=EPOCH_S + 1).reason


def test_an_update_is_refused_if_late_or_not_finite_or_during_a_ramp():
    fleet = running()
    assert "instant passed" in fleet.update_gains(*NEW, activate_s=EPOCH_S).reason
    assert "not finite" in fleet.update_gains(NEW[0] * 1e40, NEW[1], activate_s=EPOCH_S + 1).reason
    assert fleet.update_gains(*NEW, activate_s=EPOCH_S + 1, ramp_s=2).accepted
    assert same(step(fleet, 2), (law(OLD) + law(NEW)) / 2)
    assert "not finished its ramp" in fleet.update_gains(*OLD, activate_s=EPOCH_S + 9).reason
    assert same(step(fleet, 3), law(NEW))
    assert fleet.update_gains(*OLD, activate_s=EPOCH_S + 9).accepted


def test_a_reboot_shows_and_the_same_gains_again_mend_it():
    fleet = running()
    fleet.converters["B"].reboot()
    assert same(step(fleet, 1), law(OLD) * [1, 0, 1])
    assert [(h.reboots, h.wrong_gains) for h in fleet.health()] == [(0, 0), (1, 1), (0, 0)]
    assert fleet.update_gains(*OLD, activate_s=EPOCH_S + 1.1).accepted
    outputs = [step(fleet, 1 + index / 60) for index in range(1, 60)]
    assert same(outputs[-1], law(OLD))
    assert [(h.reboots, h.wrong_gains) for h in fleet.health()] == [(0, 0), (1, 0), (0, 0)]


@pytest.mark.parametrize("rate_hz", [10, 30, 60, 120])
def test_losing_two_frames_changes_nothing(rate_hz):
    fleet = running(rate_hz)
    settled = step(fleet, 1, rate_hz)
    fleet.links["A"].cut()
    for time_s in (2, 3):
        assert step(fleet, time_s, rate_hz) == settled
        assert fleet.health()[0].reachable
    assert fleet.health()[0].dropped == 2


def test_a_cut_link_shows_and_withdraws_within_200_ms():
    fleet = running()
    fleet.links["A"].cut()
    outputs = [step(fleet, index / 60) for index in range(1, 12)]
    assert abs(outputs[-1][0]) < abs(outputs[0][0])
    assert [health.reachable for health in fleet.health()] == [False, True, True]
    assert fleet.health()[0].silent_s == pytest.approx(0.2)


@pytest.mark.parametrize("bad", [math.nan, 1e300])
def test_a_bad_value_is_reported_and_spares_the_others(bad):
    fleet = running()
    fleet.send(EPOCH_S + 1, SPEEDS, ANGLES, 0.0, [bad, 0.1, 0.1])
    assert same(fleet.tick(1 / 60)[0], [law(OLD)[0], 0.1, 0.1])
    assert [health.error is not None for health in fleet.health()] == [True, False, False]


def test_polling_does_not_keep_an_output_alive():
    fleet = running()
    for _ in range(60):
        fleet.poll()
        fleet.tick(1 / 60)
    assert [(health.reachable, health.power_pu) for health in fleet.health()] == [(True, 0)] * 3


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_a_copy_of_a_fleet_is_independent(copied):
    fleet = running()
    twin = copied(fleet)
    assert twin.update_gains(*NEW, activate_s=EPOCH_S + 1).accepted
    assert same(step(twin, 2), law(NEW)) and same(step(fleet, 2), law(OLD))


def test_too_many_sites_for_gains_mode_are_sent_to_power_mode():
    with pytest.raises(SetupError, match=r"converter A: gains mode takes 1 to 27 .* power mode"):
        VirtualFleet([Endpoint("A")], 28, 60)
    fleet = VirtualFleet([Endpoint("A", mode="power")], 160, 60)
    assert fleet.update_gains(np.ones((1, 160)), np.ones((1, 160)), activate_s=1).accepted
