"""Several units on one connection or line, and devices that need time, over real sockets."""

import asyncio
import contextlib
import itertools
import struct
from time import monotonic

import pytest
from support.converters import (
    FRAMED,
    RTU,
    SLOW_HZ,
    TCP,
    RecordingConverter,
    Wire,
    demand_pu,
    endpoints,
    held_until,
    impatient,
    lost,
    send_power,
    unchanged,
)
from support.inverter import ENABLE, Inverter, exception, written
from support.waiting import asynchronous, until

from firmware_bridge.errors import SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.gateway import serve_units
from firmware_bridge.plan import Endpoint
from firmware_bridge.registers import Nameplate
from firmware_bridge.server import serve
from firmware_bridge.software import SoftwareConverter


class Exclusive(Wire):
    """Takes one connection, and hangs up on any other."""

    async def _relay(self, reader, writer):
        if self.connections:
            writer.transport.abort()
        else:
            await super()._relay(reader, writer)


@contextlib.asynccontextmanager
async def units(url, count=2, relay=Wire):
    converters = [RecordingConverter() for _ in range(count)]
    handlers = {unit: each.handle for unit, each in enumerate(converters, 1)}
    async with serve_units(handlers, url) as bound, relay(bound) as wire:
        yield converters, handlers, wire, [f"{wire.url}&unit={unit}" for unit in handlers]


@pytest.mark.parametrize("url", [TCP, RTU])
@asynchronous
async def test_units_take_turns_on_one_connection(url):
    async with (
        units(url, 3, Exclusive) as (converters, _, _, urls),
        Fleet(endpoints(urls), 1, SLOW_HZ) as fleet,
    ):
        assert [each.reachable for each in fleet.health()] == [True] * 3
        assert (await fleet.update_gains([[1], [2], [3]], [[0]] * 3, activate_s=0)).accepted
        await until(
            lambda: [demand_pu(each) for each in converters] == [0.125, 0.25, 0.375],
            lambda: fleet.send(monotonic(), [0.125], [0.0], 1.0),
        )


@asynchronous
async def test_a_dead_unit_does_not_take_its_line_with_it():
    async with (
        units(impatient(RTU)) as ((_, sound), handlers, _, urls),
        Fleet(endpoints(urls, "power"), 0, SLOW_HZ) as fleet,
    ):
        del handlers[1]
        await until(lambda: fleet.health()[0].error, lambda: send_power(fleet, 0.5, 0.5), 0.02)
        await until(lambda: demand_pu(sound) == 0.25, lambda: send_power(fleet, 0.5, 0.25), 0.02)


@asynchronous
async def test_units_can_have_a_connection_each():
    async with (
        units(TCP + "&share=false") as (_, _, wire, urls),
        Fleet(endpoints(urls), 1, SLOW_HZ),
    ):
        assert wire.connections == 2


def test_a_line_is_budgeted_for_all_its_units():
    urls = [f"{RTU}&unit={unit}" for unit in (1, 2, 3)]
    Fleet(endpoints(urls[:2], "power"), 0, 50)
    with pytest.raises(SetupError, match=r"converter C: .* 3 converters need 119% .*commands_per"):
        Fleet(endpoints(urls, "power"), 0, 50)
    Fleet([Endpoint(url, url, "power", commands_per_s=25) for url in urls], 0, 50)


class Drowsy(Wire):
    """Ignores what comes too soon after connecting, or after its last reply."""

    def __init__(self, url, settle_s=0.0, gap_s=0.0):
        super().__init__(url)
        self._settle_s, self._gap_s, self._awake_s = settle_s, gap_s, 0.0
        self.requests, self.replies = self._hear, self._say

    async def _relay(self, *streams):
        self._awake_s = monotonic() + self._settle_s
        await super()._relay(*streams)

    async def _hear(self, data):
        if monotonic() >= self._awake_s:
            yield data

    async def _say(self, data):
        self._awake_s = monotonic() + self._gap_s
        yield data


async def ignoring_coils(data):
    if data[1] not in (1, 2):
        yield data


@pytest.mark.parametrize(
    ("url", "needs", "setting"),
    [
        (TCP, {"settle_s": 0.5}, "settle=1"),
        (TCP, {"gap_s": 0.015}, "gap=0.02"),
        (RTU, {}, "marker=0"),
    ],
)
@asynchronous
async def test_a_device_with_needs_fails_with_the_setting_that_meets_them(url, needs, setting):
    converter = RecordingConverter()
    async with serve(converter, impatient(url)) as bound, Drowsy(bound, **needs) as wire:
        if not needs:
            wire.requests = ignoring_coils
        async with Fleet(endpoints([wire.url], "power"), 0, SLOW_HZ) as fleet:
            named = setting.partition("=")[0] + "="
            await until(lambda: named in str(fleet.health()[0].error), fleet.poll)
        async with Fleet(endpoints([f"{wire.url}&{setting}"], "power"), 0, SLOW_HZ) as fleet:
            await until(lambda: demand_pu(converter) == 0.5, lambda: send_power(fleet, 0.5))


@asynchronous
async def test_a_marker_of_registers_tells_a_late_reply_too():
    async with (
        serve(RecordingConverter(), impatient(RTU)) as bound,
        Wire(bound) as wire,
        Fleet(endpoints([wire.url + "&marker=0"], "power"), 0, SLOW_HZ) as fleet,
    ):
        await until(lambda: fleet.health()[0].reachable, fleet.poll)
        release = asyncio.Event()
        wire.replies = held_until(release)
        await until(lambda: fleet.health()[0].error, fleet.poll)
        release.set()
        errors = set()
        await until(lambda: errors.add(fleet.health()[0].error) or None in errors, fleet.poll)
        assert not any("something else" in str(error) for error in errors)


@asynchronous
async def test_commands_do_not_pile_up_behind_a_stall_on_a_framed_link():
    async with (
        serve(RecordingConverter(), impatient(FRAMED)) as bound,
        Wire(bound) as wire,
        Fleet(endpoints([wire.url], "power"), 0, SLOW_HZ) as fleet,
    ):
        setpoint = struct.unpack(">f", b">xyz")[0]
        await until(lambda: b">xyz" in b"".join(wire.heard), lambda: send_power(fleet, setpoint))
        wire.requests = lost
        wire.heard.clear()
        await until(lambda: len(wire.heard) >= 4, lambda: send_power(fleet, setpoint))
        assert b"".join(wire.heard).count(b">xyz") <= 1
        wire.requests = unchanged
        await until(lambda: fleet.health()[0].error is None, fleet.poll)


@asynchronous
async def test_a_module_with_another_base_is_refused():
    async with serve(SoftwareConverter(nameplate=Nameplate(1, 50.0)), TCP) as url:
        with pytest.raises(SetupError, match=r"pu of 50 MVA, but grid\.base_mva is 100"):
            await Fleet(endpoints([url]), 1, SLOW_HZ).__aenter__()


@asynchronous
async def test_a_converter_that_is_weaker_than_the_rig_says_is_never_written_to():
    converter = RecordingConverter()
    async with (
        serve(converter, TCP) as url,
        Fleet([Endpoint("A", url, "power", limit_pu=100)], 0, SLOW_HZ) as fleet,
    ):
        for _ in range(10):
            send_power(fleet, 20.0)
            await asyncio.sleep(0.005)
    assert converter.handle(b"\x03\x00\x50\x00\x02")[2:] == bytes(4) and not converter.commands


@pytest.mark.parametrize("mishap", ["busy once", "hung up", "refuses"])
@asynchronous
async def test_the_exit_releases_a_profiles_converter_or_says_that_it_could_not(mishap):
    device, refusals = Inverter(monotonic, reverts=False), itertools.count()
    async with serve(device, TCP) as url, Wire(url) as wire:
        async with Fleet([Endpoint("A", wire.url, "power", "sunspec-704")], 0, SLOW_HZ) as fleet:
            await until(lambda: device.power_pu == 0.5, lambda: send_power(fleet, 0.5))
            if mishap == "hung up":
                wire.hang_up()
            elif mishap == "refuses":
                device.quirk = lambda pdu: written(pdu) == ENABLE and exception(pdu, 4)
            else:
                device.quirk = lambda pdu: written(pdu) and not next(refusals) and exception(pdu, 6)
        assert device.setpoint_pu == 0 and device.enabled == (mishap == "refuses")
    failure = f"Converter A was not handed back: it refused a write of register {ENABLE} (exc"
    assert [each[: len(failure)] for each in fleet.unreleased] == [failure] * device.enabled
