"""Converters with a profile that misbehave as real ones are reported to."""

import itertools
import math
from importlib.resources import files

import numpy as np
import pytest
from support.hosts import STEP_S, World
from support.inverter import (
    ENABLE,
    MODE,
    REVERTS_AFTER,
    SETPOINT,
    Inverter,
    exception,
    written,
)

from firmware_bridge.plan import Endpoint

SUNSPEC = (files("firmware_bridge") / "profiles" / "sunspec-704.toml").read_text(encoding="utf-8")
TOGGLE = "[[commit]]\naddress = 22\nvalue = 0\n[[commit]]\naddress = 22\nvalue = 1\n"


@pytest.fixture
def world():
    return World()


@pytest.fixture
def bench(world, tmp_path):
    def build(profile=SUNSPEC, quirk=lambda request: None, device=None, **terms):
        device = world.devices["A"] = device or Inverter(world.clock)
        device.quirk = quirk
        (tmp_path / "p.toml").write_text(profile, encoding="utf-8")
        endpoint = Endpoint("A", "", "power", "p.toml", tmp_path, **{"limit_pu": 0.2} | terms)
        return world.host(endpoint), device

    return build


def faults_while(world, host, duration_s, command):
    faults = []
    world.run(duration_s, command, lambda: faults.append(host.fault))
    return [fault for fault, _ in itertools.groupby(faults)]


def swinging(world, host, size_pu=0.1, frequency_hz=0.7):
    return lambda: host.ask(size_pu * math.sin(2 * math.pi * frequency_hz * world.now_s))


def test_the_host_keeps_it_to_the_rigs_limits(world, bench):
    host, _ = bench(rate_limit_pu_s=1.0)
    outputs = world.run(5, swinging(world, host, 5.0))["A"]
    assert (min(outputs), max(outputs)) == (-0.2, 0.2)
    assert np.abs(np.diff(outputs)).max() == pytest.approx(STEP_S, rel=1e-4)


@pytest.mark.parametrize(
    ("profile", "terms", "misfit"),
    [
        (SUNSPEC, {"limit_pu": 100}, "takes at most 21.4748 pu, but limit_pu is 100"),
        ("rating_mw = 25\n" + SUNSPEC, {"steady_pu": 0.1}, "0.25 pu, but limit_pu is 0.2 and"),
        (SUNSPEC, {"reactive_limit_pu": 0.2}, "has no [reactive] in its profile"),
    ],
    ids=["register", "rating", "reactive"],
)
def test_a_rig_that_asks_more_than_the_profile_carries_is_a_misfit(bench, profile, terms, misfit):
    assert misfit in bench(profile, **terms)[0].health()[0].misfit


def test_its_serial_number_is_read(bench):
    assert bench()[0].health()[0].serial_number == "SN-1"


@pytest.mark.parametrize("frequency_hz", [0.1, 0.7, 1.0, 2.0, 2.5])
def test_an_honest_converter_is_never_faulted(world, bench, frequency_hz):
    host, _ = bench()
    assert faults_while(world, host, 20, swinging(world, host, 0.1, frequency_hz)) == [None]


@pytest.mark.parametrize("swings", [True, False])
@pytest.mark.parametrize(("gain", "remedy"), [(-1, "power.sign"), (10, "scale"), (0.1, "scale")])
def test_measured_power_that_is_not_the_commands_is_a_fault(world, bench, swings, gain, remedy):
    host, _ = bench(device=Inverter(world.clock, gain=gain))
    command = swinging(world, host) if swings else host.asking(0.1)
    assert remedy in faults_while(world, host, 4, command)[1]


def test_one_that_acts_only_when_its_enable_is_toggled_needs_a_commit(world, bench):
    host, _ = bench(device=Inverter(world.clock, latches=True))
    assert "add [[commit]]" in faults_while(world, host, 4, host.asking(0.01))[1]

    host, device = bench(SUNSPEC + TOGGLE, device=Inverter(world.clock, latches=True))
    assert faults_while(world, host, 8, host.asking(0.01)) == [None] and device.power_pu == 0.01
    host.release()
    assert not device.enabled


@pytest.mark.parametrize("code", [1, 3])
def test_one_that_takes_a_lone_register_only_by_function_6_works(world, bench, code):
    host, device = bench(quirk=lambda pdu: pdu[0] == 16 and pdu[4] == 1 and exception(pdu, code))
    assert faults_while(world, host, 1, host.asking(0.1)) == [None] and device.power_pu == 0.1
    host.release()
    assert not device.enabled


def test_a_setup_register_that_reads_back_as_0_is_written_once(world, bench):
    attempts = []

    def forgetful(request):
        return written(request) == REVERTS_AFTER and (attempts.append(1) or request[:5])

    host, device = bench(quirk=forgetful)
    faults = faults_while(world, host, 6, host.asking(0.1))
    assert len(attempts) == 1 and not device.enabled
    (fault,) = faults
    assert "did not keep address 31; " in fault and "optional = true" in fault

    host, device = bench(SUNSPEC.replace("= 31\n", "= 31\noptional = true\n"), forgetful)
    assert faults_while(world, host, 6, host.asking(0.1)) == [None]
    assert len(attempts) == 2 and device.power_pu == 0.1


def refuses_negative(request):
    return written(request) == SETPOINT and request[6] & 0x80 and exception(request, 3)


def test_one_that_refuses_a_negative_setpoint_ends_in_one_state(world, bench):
    host, device = bench(quirk=refuses_negative)
    faults = faults_while(world, host, 60, swinging(world, host))
    assert len(faults) < 12 and faults[-1].startswith("keeps failing") and not device.enabled
    assert "set steady_pu to at least limit_pu" in faults[1]


def test_a_steady_power_stands_under_the_setpoint_from_start_to_release(world, bench):
    host, device = bench(quirk=refuses_negative, steady_pu=0.2)
    outputs = world.run(8, swinging(world, host, 1.0))["A"]
    assert (outputs[0], min(outputs), max(outputs), host.fault) == (0.2, 0, 0.4, None)
    host.release()
    assert (device.setpoint_pu, device.enabled) == (0.2, False)


@pytest.mark.parametrize("code", [6, 11])
def test_one_that_is_busy_at_the_start_is_tried_again(world, bench, code):
    host, _ = bench(quirk=lambda request: world.now_s < 1 and exception(request, code))
    assert f"(exception {code}, " in host.fault and "SunSpec" not in host.fault
    assert world.run(2, host.asking(0.1))["A"][-1] == 0.1


@pytest.mark.parametrize("step", [SETPOINT, ENABLE])
@pytest.mark.parametrize("code", [6, 4])
def test_a_release_tries_every_step_and_again_those_that_fail(world, bench, step, code):
    host, device = bench()
    world.run(1, host.asking(0.1))
    device.quirk = lambda request: written(request) == step and exception(request, code)
    host.release()
    assert device.power_pu == 0
    assert host.fault.startswith(f"was not handed back: it refused a write of register {step}")
    device.quirk = lambda request: None
    host.release()
    assert (device.enabled, device.setpoint_pu, host.fault) == (False, 0, None)


def test_a_step_of_the_release_that_is_never_answered_does_not_stop_the_next(world, bench):
    host, device = bench()
    world.run(1, host.asking(0.1))
    link = host.links["A"]
    exchange = link.exchange

    def deaf(request):
        link.cut() if written(request) == SETPOINT else link.mend()
        return exchange(request)

    link.exchange = deaf
    world.run(0.1, host.release)
    assert not device.enabled


def test_a_reversion_is_a_fault(world, bench):
    host, device = bench()
    world.run(1, host.asking(0.1))
    device.words[MODE] = 0
    before, fault, after = faults_while(world, host, 2, host.asking(0.1))
    assert (before, fault, after) == (None, "has reverted or rebooted: address 23 changed", None)


def taking(world, read_s, write_s):
    def quirk(request):
        world.now_s += write_s if written(request) else read_s

    return quirk


def test_one_that_is_slow_to_write_is_told_a_rate_that_works(world, bench):
    host, _ = bench(quirk=taking(world, 0.0, 0.1))
    fault = faults_while(world, host, 1, host.asking(0.1))[-1]
    assert "needs 100 ms to take a setpoint" in fault and "set commands_per_s = 8;" in fault

    host, device = bench(quirk=taking(world, 0.0, 0.1), commands_per_s=8)
    assert faults_while(world, host, 6, host.asking(0.1)) == [None] and device.power_pu == 0.1


def test_the_checks_of_one_that_answers_in_12_ms_are_spread_over_the_frames(world, bench):
    host, device = bench(quirk=taking(world, 0.012, 0.012))
    host.ask(0.1)
    spans_s = []
    for _ in range(150):
        started_s = world.now_s
        host.ask(0.1)
        spans_s.append(world.now_s - started_s)
        world.now_s = max(world.now_s, started_s + STEP_S)
    assert max(spans_s) < 0.049 and np.mean(spans_s) < STEP_S
    device.words[MODE] = 0
    assert "reverted" in faults_while(world, host, 0.5, host.asking(0.1))[-1]


def test_a_second_host_keeps_off_a_setpoint_that_moves(world, bench):
    first, device = bench()
    world.run(1, swinging(world, first))
    second, _ = bench(device=device)
    world.run(5, swinging(world, first), second.asking(0.17))
    assert second.fault == "is commanded by another host"
    assert max(write[1] for write in device.writes if write[0] == SETPOINT and write[1] < 999) < 160
