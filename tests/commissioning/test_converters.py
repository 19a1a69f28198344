"""The checks that take a converter over."""

import asyncio
from importlib.resources import files
from itertools import groupby
from time import monotonic

import pytest
from support.converters import TCP, Wire, send_power
from support.inverter import ENABLE, MODE, SETPOINT, Inverter, exception, written
from support.release1 import Release1Converter
from support.waiting import asynchronous, until

from firmware_bridge.fleet import Fleet
from firmware_bridge.plan import Endpoint
from firmware_bridge.server import serve
from firmware_bridge.software import SoftwareConverter
from hil.commissioning.check import _converter
from hil.commissioning.check_converters import Trial
from hil.loop.converters import open_fleet
from hil.rig.rig import load_rig

SUNSPEC = (files("firmware_bridge") / "profiles" / "sunspec-704.toml").read_text(encoding="utf-8")
READ_TIMEOUT = b"\x03\x00\x20\x00\x01"

pytestmark = pytest.mark.slow


def rig_at(url, control=None, **converter):
    changes = {"VSC9": None, "VSC7": {"url": url, "limit_pu": 0.2, **converter}}
    patient = {"runtime": {"converter_timeout_s": 0.6}, "grid": {"frames_per_s": 20}}
    return load_rig("kundur").changed({"converters": changes, "control": control or {}} | patient)


async def checks_of(rig):
    return {each.name: each for each in await _converter(rig, rig.endpoints[0], None, 0.0)}


async def ticking(device, speed=1.0):
    while True:
        before_s = monotonic()
        await asyncio.sleep(0.005)
        device.tick(speed * (monotonic() - before_s))


@pytest.fixture
def profiled(tmp_path):
    (tmp_path / "p.toml").write_text("withdraws_s = 1.2\n" + SUNSPEC, encoding="utf-8")
    return {"mode": "power", "profile": str(tmp_path / "p.toml")}


@pytest.mark.parametrize("kind", [SoftwareConverter, Release1Converter])
@pytest.mark.parametrize("clock_speed", [1.0, 0.1])
@asynchronous
async def test_a_modules_dead_man_is_proved_and_its_timeout_left_as_it_was(
    program, kind, clock_speed
):
    program("cc")
    device = kind()
    clock = asyncio.create_task(ticking(device, clock_speed))
    async with serve(device, TCP) as url:
        checks = await checks_of(rig_at(url))
    clock.cancel()
    assert checks["writes"].passed and checks["dead-man"].passed == (clock_speed == 1)
    assert ("±0.2 pu and 20" in checks["limits"].detail) == (kind is SoftwareConverter)
    if clock_speed == 1:
        assert device.handle(READ_TIMEOUT)[2:] == (350).to_bytes(2)


@asynchronous
async def test_a_converter_that_another_host_commands_is_left_alone():
    device = SoftwareConverter()
    async with serve(device, TCP) as url, Fleet([Endpoint("A", url, "power")], 0, 2) as other:
        await until(
            lambda: device.tick(0.01) or device.power_pu == 0.5, lambda: send_power(other, 0.5)
        )
        checks = await checks_of(rig_at(url))
        device.tick(0.01)
        assert device.power_pu == 0.5
    assert checks["state"].detail == "it is commanded by another host" and "writes" not in checks


@pytest.mark.parametrize("reverts", [True, False])
@asynchronous
async def test_a_reversion_timer_is_proved_with_a_watt(profiled, reverts):
    device = Inverter(monotonic, reverts=reverts)
    async with serve(device, TCP) as url:
        checks = await checks_of(rig_at(url, **profiled))
    assert [name for name, each in checks.items() if not each.passed] == ["dead-man"] * (
        not reverts
    )
    assert {write[1:] for write in device.writes if write[0] == SETPOINT} == {
        (0, 0),
        (0, 1),
        (0xFFFF, 0xFFFF),
    }
    assert not device.enabled and "SN-1" in checks["reachable"].detail


@pytest.mark.parametrize("steady_pu", [0.0, 0.3])
@asynchronous
async def test_a_running_converter_is_not_stepped_to_another_steady_power(profiled, steady_pu):
    device = Inverter(monotonic, reverts=False)
    device.words.update({ENABLE: 1, SETPOINT: 30_000_000 >> 16, SETPOINT + 1: 30_000_000 & 0xFFFF})
    async with serve(device, TCP) as url:
        checks = await checks_of(rig_at(url, steady_pu=steady_pu, **profiled))
    assert ("steady power" in checks) == (not device.writes) == (steady_pu == 0)


@asynchronous
async def test_with_pulses_the_meter_judges_the_dead_man(profiled):
    """This one's timer clears its registers, but its power stage goes on."""

    class Deaf(Inverter):
        held_pu = 0.0

        @property
        def power_pu(self):
            self.held_pu = self.setpoint_pu if self.enabled else self.held_pu
            return self.held_pu

    for kind in (Inverter, Deaf):
        async with serve(kind(monotonic), TCP) as url:
            rig = rig_at(url, **profiled)
            async with open_fleet(rig, rig.endpoints) as fleet:
                *_, last = await Trial(rig, rig.endpoints[0], fleet, 0.04, Allowing()).run()
        assert (last.name, last.passed) == ("dead-man", kind is Inverter)


class Allowing:
    """A swing watch that allows a quarter, then the whole, and stops when `swings` says."""

    def __init__(self, swings=lambda: False):
        self._shares, self._swings = iter([0.25]), swings
        self.start = self.stop = lambda: None

    share = property(lambda self: next(self._shares, 1.0))
    must_stop = property(lambda self: self._swings())


@asynchronous
async def test_a_held_step_grows_as_the_swing_allows_and_is_taken_back_when_it_does_not(profiled):
    device, full_s, seen = Inverter(monotonic), [], []

    def swings():
        """From just after the host has fallen silent on the full step."""
        seen.append(round(device.setpoint_pu, 3))
        full_s.extend([monotonic()] * (seen[-1] == 0.04))
        return bool(full_s) and monotonic() > full_s[0] + 1.4

    async with serve(device, TCP) as url:
        rig = rig_at(url, **profiled)
        async with open_fleet(rig, rig.endpoints) as fleet:
            *_, last = await Trial(rig, rig.endpoints[0], fleet, 0.04, Allowing(swings)).run()
    assert [size for size, _ in groupby(seen) if size] == [0.01, 0.04]
    assert last.passed and "by its registers alone: the swing allowed no step" in last.detail


@pytest.mark.parametrize(
    ("flaw", "name", "mend"),
    [
        ("slow writes", "writes", "set commands_per_s"),
        ("no negatives", "writes", "set steady_pu"),
        ("no such point", "set-up", "correct address 23"),
        ("no reactive", "reactive", "add [reactive]"),
    ],
)
@asynchronous
async def test_a_flaw_is_found_with_what_to_mend(profiled, flaw, name, mend):
    async def slow(data):
        await asyncio.sleep(0.1 if data[7] == 16 else 0)
        yield data

    device = Inverter(monotonic)
    if flaw == "no negatives":
        device.quirk = lambda pdu: written(pdu) == SETPOINT and pdu[6] > 127 and exception(pdu, 3)
    if flaw == "no such point":
        del device.words[MODE]
    async with serve(device, TCP) as url, Wire(url) as wire:
        if flaw == "slow writes":
            wire.requests = slow
        checks = await checks_of(rig_at(wire.url, {"reactive": flaw == "no reactive"}, **profiled))
    assert mend in checks[name].mend and not device.enabled
