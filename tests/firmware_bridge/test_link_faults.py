"""What Modbus devices, gateways and serial lines are known to do wrong."""

import asyncio
import contextlib
import socket
import struct

import pytest
from support.converters import (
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
    impatient,
    lost,
    null_modem,
    send_power,
    unchanged,
)
from support.waiting import asynchronous, until

from firmware_bridge import modbus
from firmware_bridge.channel import converse
from firmware_bridge.errors import LinkError
from firmware_bridge.fleet import Fleet
from firmware_bridge.links.address import link_to
from firmware_bridge.links.serial import with_crc
from firmware_bridge.server import serve

# Two reads whose replies look alike.
READ_WA, READ_DC = modbus.read_request(0, 1), modbus.read_request(1, 1)


@contextlib.asynccontextmanager
async def line(url, device=None):
    async with serve(device or RecordingConverter(), url) as bound, Wire(bound) as wire:
        link = link_to(wire.url)
        try:
            yield link, wire
        finally:
            link.close()


async def insist(link, request):
    """The answer, however often a busy machine makes an impatient link time out."""
    while True:
        with contextlib.suppress(LinkError):
            await link.open()
            return modbus.checked(request, await link.request(request))


def one_behind():
    """Each reply is released only by the next, as if the device were slower than the timeout."""
    held = []

    async def delay(data):
        held.append(data)
        if len(held) > 1:
            yield held.pop(0)

    return delay


@pytest.mark.parametrize("url", [RTU, FRAMED, TCP, TCP + "&check_id=false"])
@asynchronous
async def test_a_late_reply_is_never_taken_for_the_next(url):
    async with line(impatient(url)) as (link, wire):
        assert await insist(link, READ_WA) == b"WA"
        release = asyncio.Event()
        wire.replies = held_until(release)
        with pytest.raises(LinkError, match="did not answer within"):
            await link.request(READ_WA)

        heard = len(wire.heard)
        second = asyncio.create_task(insist(link, READ_DC))
        await until(lambda: len(wire.heard) > heard)
        release.set()  # the late reply arrives while the link waits for another
        assert await second == b"DC"
        assert [await insist(link, read) for read in (READ_WA, READ_DC)] == [b"WA", b"DC"]


@asynchronous
async def test_an_rtu_device_that_stays_one_reply_behind_yields_errors_not_wrong_data():
    async with line(impatient(RTU)) as (link, wire):
        await insist(link, READ_WA)
        wire.replies = one_behind()
        for request in [READ_WA, READ_DC] * 4:
            with pytest.raises(LinkError):
                await link.open()
                await link.request(request)


@pytest.mark.parametrize("acknowledged", [(41, 2), (40, 1)])
@pytest.mark.parametrize("url", [TCP, RTU])
@asynchronous
async def test_a_write_acknowledged_with_another_address_or_count_fails(url, acknowledged):
    async def misquote(reply):
        span = modbus.read_request(*acknowledged)[1:]
        yield reply[:-4] + span if url == TCP else with_crc(reply[:2] + span)

    async with line(url) as (link, wire):
        await link.open()
        wire.replies = misquote
        with pytest.raises(LinkError, match="write of register 40 with the reply to something"):
            await converse(modbus.write(40, bytes(4)), link.request)


@pytest.mark.parametrize("reply", [b"", b"\x03", b"\x03\x02ab", b"\x03\x02abcd", b"\x04\x04abcd"])
def test_a_read_answered_in_the_wrong_shape_fails(reply):
    with pytest.raises(LinkError, match="reply to something else"):
        modbus.checked(modbus.read_request(0, 2), reply)


@pytest.mark.parametrize("url", [RTU, FRAMED])
@asynchronous
async def test_an_echo_is_not_an_acknowledgement(url):
    write_one = modbus.write_one_request(32, b"\x01\x00")  # its reply is a copy of it
    async with line(impatient(url)) as (link, wire):
        wire.echoes = True
        await insist(link, write_one)
        assert await insist(link, modbus.read_request(32, 1)) == b"\x01\x00"
        wire.requests = lost  # the converter is unplugged; the line still echoes
        with pytest.raises(LinkError, match="did not answer"):
            await link.request(write_one)


@asynchronous
async def test_an_echoing_line_with_no_device_does_not_open():
    async with line(impatient(RTU)) as (link, wire):
        wire.echoes, wire.requests = True, lost
        complaint = ""
        while "only echoed the request" not in complaint:
            with pytest.raises(LinkError) as failure:
                await link.open()
            complaint = str(failure.value)
        assert not link.ready


@pytest.mark.parametrize("url", [TCP, RTU, FRAMED])
@asynchronous
async def test_a_silent_device_is_sent_a_command_once_and_is_soon_found_again(url):
    async with (
        serve(RecordingConverter(), impatient(url)) as bound,
        Wire(bound) as wire,
        Fleet(endpoints([wire.url], "power"), 0, SLOW_HZ) as fleet,
    ):
        await until(lambda: fleet.health()[0].reachable, fleet.poll)
        wire.replies = lost
        sent = []

        def send_next():
            sent.append(b">" + bytes([1 + len(sent) // 255, 1 + len(sent) % 255]) + b"U")
            send_power(fleet, *struct.unpack(">f", sent[-1]))

        await until(
            lambda: "did not answer within" in str(fleet.health()[0].error), send_next, 0.02
        )
        wire.replies = unchanged
        await until(lambda: fleet.health()[0].error is None, send_next, 0.02)
    assert max(b"".join(wire.heard).count(setpoint) for setpoint in sent) == 1


@pytest.mark.parametrize("check_id", [True, False])
@asynchronous
async def test_a_gateway_that_changes_transaction_ids_needs_an_option(check_id):
    async def renumber(reply):
        yield b"\x77\x77" + reply[2:]

    async with line(f"{TCP}&check_id={check_id}") as (link, wire):
        wire.replies = renumber
        await link.open()
        if check_id:
            with pytest.raises(LinkError, match="add check_id=false"):
                await link.request(READ_WA)
        else:
            assert await link.request(READ_WA) == b"\x03\x02WA"


@asynchronous
async def test_a_port_that_does_not_speak_modbus_is_named_as_such():
    async def web_server(_):
        yield b"HTTP/1.1 400 Bad Request\r\n\r\n"

    async with line(TCP) as (link, wire):
        wire.replies = web_server
        await link.open()
        with pytest.raises(LinkError, match="something other than Modbus TCP"):
            await link.request(READ_WA)


@asynchronous
async def test_a_device_that_takes_one_connection_is_enough():
    async with serve(RecordingConverter(), TCP) as url, Wire(url) as wire:
        async with Fleet(endpoints([wire.url]), 1, SLOW_HZ) as fleet:
            fleet.send(1.0, [0.0], [0.0], 1.0)
            assert (await fleet.update_gains([[1.0]], [[1.0]], activate_s=2)).accepted
        assert wire.connections == 1


@pytest.mark.parametrize("url", [TCP, RTU, FRAMED])
@asynchronous
async def test_a_reply_that_comes_in_16_ms_batches_is_put_together(url):
    async def batches(reply):
        for start in range(0, len(reply), 3):
            await asyncio.sleep(0.016)
            yield reply[start : start + 3]

    async with line(url) as (link, wire):
        wire.replies = batches
        await link.open()
        assert await link.request(modbus.read_request(0, 2)) == b"\x03\x04WADC"


@pytest.mark.parametrize("url", [RTU, FRAMED])
@asynchronous
async def test_noise_before_a_reply_is_skipped_and_noise_within_one_is_caught(url):
    async def noise_before(reply):
        yield b"\x01\x03\xf0\xff\x00" + reply

    async def noise_within(reply):
        yield reply.replace(b"WA", b"XA")

    async with line(impatient(url)) as (link, wire):
        wire.replies = noise_before
        assert await insist(link, READ_WA) == b"WA"
        wire.replies = noise_within
        with pytest.raises(LinkError, match="did not answer"):
            await link.request(READ_WA)


@asynchronous
async def test_a_usb_adapter_that_returns_under_a_new_name_is_found_by_its_link(program, tmp_path):
    by_id = tmp_path / "by-id"
    fleet = Fleet(endpoints([f"modbus-rtu://{by_id}?timeout=1"], "power"), 0, SLOW_HZ)
    async with fleet:
        assert "no such file or directory" in fleet.health()[0].error
        for plugging in range(2):
            adapter, far_end = tmp_path / f"ttyUSB{plugging}", tmp_path / f"far{plugging}"
            converter = RecordingConverter()
            async with (
                null_modem(program("socat"), adapter, far_end),
                serve(converter, f"modbus-rtu://{far_end}"),
            ):
                by_id.symlink_to(adapter)
                await until(lambda c=converter: demand_pu(c) == 0.5, lambda: send_power(fleet, 0.5))
                by_id.unlink()
            await until(lambda: fleet.health()[0].error, fleet.poll)


@asynchronous
async def test_line_settings_that_a_port_refuses_are_reported(program, tmp_path):
    ends = tmp_path / "a", tmp_path / "b"
    async with null_modem(program("socat"), *ends):
        with pytest.raises(LinkError, match="does not take these line settings"):
            await link_to(f"modbus-rtu://{ends[0]}?parity=even").open()


@asynchronous
async def test_a_closed_port_is_reported_in_words():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{reserved.getsockname()[1]}"
        async with Fleet(endpoints([f"modbus-tcp://{place}"]), 1, SLOW_HZ) as fleet:
            (health,) = fleet.health()
    assert health.error == f"Converter A cannot be reached at {place}: connection refused."


@asynchronous
async def test_the_server_listens_on_loopback_unless_told_otherwise():
    async with serve(Registers({})) as url:
        assert url.startswith("modbus-tcp://127.0.0.1:")
