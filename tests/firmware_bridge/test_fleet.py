"""The fleet over real sockets."""

import asyncio
import contextlib
import itertools
import random

import numpy as np
import pytest
from support.converters import (
    EPOCH_S,
    FRAMED,
    RTU,
    SLOW_HZ,
    TCP,
    RecordingConverter,
    Registers,
    Wire,
    demand_pu,
    endpoints,
    held_until,
    send_power,
    typical_gains,
    typical_signals,
    unchanged,
)
from support.waiting import asynchronous, until

from firmware_bridge.errors import SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.modbus import read
from firmware_bridge.plan import Endpoint
from firmware_bridge.server import serve

SITES = 16
SPEEDS, ANGLES = typical_signals(0, SITES)
OLD, NEW = typical_gains(1, 3, SITES), typical_gains(2, 3, SITES)


def law(gains):
    return gains[0] @ SPEEDS + gains[1] @ ANGLES


@contextlib.asynccontextmanager
async def bench(urls, mode="gains"):
    converters = [RecordingConverter() for _ in urls]
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        wires = [
            await enter(Wire(await enter(serve(converter, url))))
            for converter, url in zip(converters, urls, strict=True)
        ]
        fleet = Fleet(endpoints([wire.url for wire in wires], mode), SITES, SLOW_HZ)
        yield await enter(fleet), converters, wires


async def deliver(fleet, converters, index):
    """Send one frame, and wait until all have it. Returns what each made of it."""
    time_s = EPOCH_S + index / 60

    await until(
        lambda: all(converter.frame_time_us == round(time_s * 1e6) for converter in converters),
        lambda: fleet.send(time_s, SPEEDS, ANGLES, 1.0),
    )
    return [demand_pu(converter) for converter in converters]


async def take_over(fleet, *converters):
    """Let the first command, which takes several requests, pass."""
    send_power(fleet, *[0.0] * len(converters))
    await until(lambda: all(each.commands for each in converters))
    await asyncio.gather(*(fleet.channel(each.name).run(read(0, 1)) for each in fleet.health()))
    await asyncio.gather(*(fleet.channel(each.name).run(read(0, 1)) for each in fleet.health()))
    for converter in converters:
        converter.commands.clear()


def jitter(seed):
    rng = random.Random(seed)

    async def delay(data):
        await asyncio.sleep(rng.uniform(0, 0.01))
        yield data

    return delay


@asynchronous
async def test_three_converters_switch_on_the_same_frame_under_jitter():
    async with bench([TCP, RTU, FRAMED]) as (fleet, converters, wires):
        assert (await fleet.update_gains(*OLD, activate_s=EPOCH_S)).accepted
        for seed, wire in enumerate(wires):
            wire.requests, wire.replies = jitter(seed), jitter(seed + 10)
        update = asyncio.create_task(fleet.update_gains(*NEW, activate_s=EPOCH_S + 20 / 60))
        results = [await deliver(fleet, converters, 0)]
        assert "under way" in (await fleet.update_gains(*OLD, activate_s=EPOCH_S + 9)).reason
        for index in range(1, 30):
            if index == 19:
                assert (await update).accepted
            results.append(await deliver(fleet, converters, index))
    assert np.abs(law(NEW) - law(OLD)).min() > 0.01
    assert np.array(results) == pytest.approx(np.array([law(OLD)] * 20 + [law(NEW)] * 10), abs=2e-5)


@pytest.mark.parametrize("direction", ["requests", "replies"])
@pytest.mark.parametrize("step", range(7))
@asynchronous
async def test_a_connection_cut_at_any_step_leaves_all_on_the_old_gains(direction, step):
    async with bench([TCP] * 3) as (fleet, converters, wires):
        assert (await fleet.update_gains(*OLD, activate_s=EPOCH_S)).accepted
        await deliver(fleet, converters, 0)
        steps = itertools.count()
        wires[1].heard.clear()

        async def cut(data):
            # The last command may still be reading the flags. The update starts with a write.
            started = any(request[7] == 16 and request[8] == 2 for request in wires[1].heard)
            if started and data[7] != 23 and next(steps) == step:
                wires[1].hang_up()
            else:
                yield data

        setattr(wires[1], direction, cut)
        outcome = await fleet.update_gains(*NEW, activate_s=EPOCH_S + 1)
        assert not outcome.accepted and outcome.reason.startswith("Converter B was lost")
        assert await deliver(fleet, converters, 61) == pytest.approx(law(OLD), abs=1e-6)
        assert (await fleet.update_gains(*NEW, activate_s=EPOCH_S + 2)).accepted
        assert await deliver(fleet, converters, 120) == pytest.approx(law(NEW), abs=1e-6)


@pytest.mark.parametrize("ending", ["cancelled", "overtaken by the instant"])
@asynchronous
async def test_an_update_that_does_not_finish_in_time_changes_nothing(ending):
    async with bench([TCP] * 3) as (fleet, converters, wires):
        release = asyncio.Event()
        wires[2].replies = held_until(release)
        update = asyncio.create_task(fleet.update_gains(*NEW, activate_s=EPOCH_S + 1))
        await until(
            lambda: converters[0].handle(b"\x03\x00\x12\x00\x01")[2:] != b"\0\0"
        )  # A is armed
        if ending == "cancelled":
            update.cancel()
        assert await deliver(fleet, converters[:2], 60) == [0, 0]
        release.set()
        if ending != "cancelled":
            assert "instant passed" in (await update).reason
        assert await deliver(fleet, converters, 61) == [0, 0, 0]


@asynchronous
async def test_a_stalled_converter_delays_no_other_and_gets_no_backlog():
    async with bench([TCP] * 2, "power") as (fleet, (stalled, sound), wires):
        await take_over(fleet, stalled, sound)
        release = asyncio.Event()
        wires[0].replies = held_until(release)
        for step in range(1, 11):
            send_power(fleet, step / 16, step / 16)
            await until(lambda step=step: demand_pu(sound) == step / 16)
        await until(lambda: not fleet.health()[0].reachable)
        assert fleet.health()[0].error == "Converter A is not answering."
        assert fleet.health()[1].reachable

        release.set()  # by now even the newest setpoint is stale
        await until(lambda: fleet.health()[0].reachable)
        assert fleet.health()[0].dropped == 9
        assert stalled.commands == [1 / 16]


@asynchronous
async def test_of_the_commands_that_find_the_link_busy_only_the_newest_is_sent():
    async with bench([TCP], "power") as (fleet, (converter,), _):

        def burst():
            for power_pu in (0.125, 0.25, 0.5):
                send_power(fleet, power_pu)

        await until(lambda: demand_pu(converter) == 0.5, burst, period_s=0.05)
        assert set(converter.commands) == {0.125, 0.5}


@asynchronous
async def test_a_window_lets_commands_overlap_on_a_long_link():
    async with bench([TCP + "&window=3"], "power") as (fleet, (converter,), (wire,)):
        await take_over(fleet, converter)
        release = asyncio.Event()
        wire.replies = held_until(release)
        for power_pu in (0.125, 0.25, 0.5):
            send_power(fleet, power_pu)
        await until(lambda: len(converter.commands) == 3)
        wire.replies = unchanged
        release.set()
        assert (await fleet.update_gains(OLD[0][:1], OLD[1][:1], activate_s=1)).accepted
        assert fleet.health()[0].dropped == 0 and wire.connections == 1


@asynchronous
async def test_an_absent_converter_is_found_when_it_comes():
    converter = RecordingConverter()
    async with serve(converter, TCP) as url, Wire(url) as wire:

        async def refuse(data):
            wire.hang_up()
            yield b""

        wire.requests = refuse
        async with Fleet(endpoints([wire.url]), SITES, SLOW_HZ) as fleet:
            assert not fleet.health()[0].reachable
            outcome = await fleet.update_gains(OLD[0][:1], OLD[1][:1], activate_s=1)
            assert outcome.reason.startswith("Converter A was lost at 127.0.0.1:")
            wire.requests = unchanged
            await until(lambda: fleet.health()[0].reachable, fleet.poll)
            assert fleet.health()[0].limits == converter.limits and not converter.commands


@pytest.mark.parametrize("url", [TCP, RTU, FRAMED])
@asynchronous
async def test_a_reboot_is_seen_and_the_converter_is_set_up_again(url):
    async with bench([url]) as (fleet, converters, _):
        assert (await fleet.update_gains(OLD[0][:1], OLD[1][:1], activate_s=EPOCH_S)).accepted
        converters[0].reboot()
        for index in (1, 2, 3):
            assert await deliver(fleet, converters, index) == [0]
        assert (fleet.health()[0].reboots, fleet.health()[0].wrong_gains) == (1, True)
        assert converters[0].handle(b"\x03\x00\x52\x00\x01")[2:] == (1750).to_bytes(2)


@pytest.mark.parametrize(
    ("first_words", "complaint"),
    [([1, 2, 3], "does not run the firmware module"), ([0x5741, 0x4443, 2], "map version 2")],
)
@asynchronous
async def test_another_kind_of_device_is_refused_and_never_written_to(first_words, complaint):
    device = Registers(dict.fromkeys(range(64), 0) | dict(enumerate(first_words)))
    async with serve(device, TCP) as url:
        with pytest.raises(SetupError, match=f"converter A: .*{complaint}"):
            await Fleet(endpoints([url]), SITES, SLOW_HZ).__aenter__()
    assert not device.writes


def test_a_slow_line_is_refused_with_the_arithmetic():
    with pytest.raises(SetupError) as refusal:
        Fleet(endpoints(["modbus-rtu://socket://127.0.0.1:0?baud=115200"]), 16, 60)
    assert str(refusal.value).startswith(
        "converter A: the link is too slow: 184 bytes × 10 bits ÷ 115200 baud + 3.5 ms of silence"
        " = 19.5 ms a frame, but 60 frames a second allow 15.0 ms"
    )
    Fleet(endpoints(["framed://socket://127.0.0.1:0?baud=115200"]), 16, 60)


@pytest.mark.parametrize("mode", ["gains", "power"])
@pytest.mark.parametrize("url", [RTU, FRAMED])
@asynchronous
async def test_the_budget_counts_the_bytes_that_really_travel(url, mode):
    async with bench([url], mode) as (fleet, converters, (wire,)):
        await until(lambda: fleet.health()[0].reachable)
        fleet.send(0.5, SPEEDS, ANGLES, 1.0, [0.1], [0.1])
        await until(lambda: demand_pu(converters[0]))
        for _ in range(2):
            await fleet.channel("A").run(read(0, 1))
        replies = []

        async def note(data):
            replies.append(data)
            yield data

        wire.replies = note
        fleet.send(1.0, SPEEDS, ANGLES, 1.0)
        await until(lambda: replies)
        size = len(wire.heard[-1]) + len(replies[0])
    with pytest.raises(SetupError, match=f"slow: {size} bytes"):
        Fleet(endpoints([url + "&baud=300"], mode), SITES, 60)


@asynchronous
async def test_a_long_round_trip_is_refused_with_the_arithmetic():
    async def far(data):
        await asyncio.sleep(0.01)
        yield data

    async with serve(RecordingConverter(), TCP) as url, Wire(url) as wire:
        wire.replies = far
        with pytest.raises(SetupError, match=r"ms for the best of 20 .* every 8.3 ms; .*window=N"):
            await Fleet(endpoints([wire.url]), SITES, 120).__aenter__()


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        ("127.0.0.1:0", "not an address"),
        ("modbus-tcp://", "not an address"),
        ("modbus-tcp://127.0.0.1:99999", "not HOST:PORT"),
        ("modbus-tcp://[::1", "not HOST:PORT"),
        (TCP + "&baud=9600", "no option 'baud'"),
        (TCP + "&timeout=1", "given twice"),
        (TCP + "&unit=one", "unit must be a whole number from 0 to 255"),
        (TCP + "&window=2&check_id=false", "needs transaction ids"),
        (RTU + "&unit=0", "from 1 to 247"),
        (RTU + "&parity=mark", "parity must be one of"),
        ("framed://loop://", "neither a device nor socket://"),
        ("modbus-tls://127.0.0.1:0?ca=a", "needs cert=FILE, key=FILE"),
        ("modbus-tls://127.0.0.1:0?ca=a&cert=b&key=c", "ca: there is no file a"),
    ],
)
def test_a_bad_address_is_explained(url, complaint):
    with pytest.raises(SetupError, match=f"converter A: .*{complaint}"):
        Fleet(endpoints([url]), SITES, SLOW_HZ)


def test_converters_cannot_share_a_unit_a_framed_line_or_a_name():
    for urls in ([RTU, RTU], [FRAMED, FRAMED], [FRAMED, RTU], [RTU, RTU + "&unit=2&baud=57600"]):
        with pytest.raises(SetupError, match=r"converter B: .* is taken by converter A"):
            Fleet(endpoints(urls), SITES, SLOW_HZ)
    with pytest.raises(SetupError, match="more than one converter is named A"):
        Fleet([Endpoint("A", TCP), Endpoint("A", TCP + "&unit=2")], SITES, SLOW_HZ)
