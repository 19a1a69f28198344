"""Packet links against plain sockets, with bytes written out from each format's description."""

import asyncio
import socket
import struct
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.fleet import Fleet
from firmware_bridge.packets.address import parse_packets, shared_packets, with_sizes
from firmware_bridge.packets.listener import PacketListener
from firmware_bridge.plan import Endpoint

TIME_S = 1_767_225_600.25


def fleet_at(url, *own, timeout_s=2.0):
    endpoints = [Endpoint(f"c{at}", f"{url}&{each}", "power") for at, each in enumerate(own)]
    return Fleet(endpoints, 2, 50, timeout_s=timeout_s)


def send(fleet, *power_pu, reactive_pu=None):
    fleet.send(TIME_S, [0, 0], [0, 0], 1.0, power_pu=power_pu, reactive_pu=reactive_pu)


@contextmanager
def udp_peer():
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.bind(("127.0.0.1", 0))
        peer.setblocking(False)
        yield peer, f"udp://127.0.0.1:{peer.getsockname()[1]}"


def waiting(peer):
    packets = []
    try:
        while True:
            packets.append(peer.recv(4096))
    except BlockingIOError:
        return packets


async def until(condition, step):
    async with asyncio.timeout(20):
        while not condition():
            step()
            await asyncio.sleep(0.005)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("format=gtnet", "3e800000 00000000 bf000000"),
        ("format=gtnet&type=int32&unit=kW", "000061a8 00000000 ffff3cb0"),
        ("format=gtnet&unit=MW&scale=-1&slots=4", "c1c80000 00000000 42480000 00000000"),
        ("format=opal&device=7", "0700 00000000 1800 000000000000d03f" + "00" * 14 + "e0bf"),
        ("format=typhoon", "000000000000d03f" + "00" * 14 + "e0bf"),
        ("format=villas", "20 00 0003 00000000 6955b900 0ee6b280 3e800000 00000000 bf000000"),
        ("format=custom&header=aa55&type=int16&order=little&scale=1e-3", "aa55 fa00 0000 0cfe"),
        ("format=gtnet&counter_slot=1", "3e800000 3f800000 bf000000"),
    ],
)
def test_converters_at_one_address_share_a_packet(options, expected):
    async def scenario(url):
        async with fleet_at(f"{url}?{options}", "slot=2", "slot=0") as fleet:
            send(fleet, -0.5, 0.25)
            assert waiting(peer) == [bytes.fromhex(expected)]

    with udp_peer() as (peer, url):
        asyncio.run(scenario(url))


def test_a_controller_in_shadow_sends_nothing_and_one_that_stops_sends_zeros():
    async def scenario(url):
        async with fleet_at(f"{url}?format=gtnet", "slot=0&reactive_slot=1") as fleet:
            fleet.poll()
            assert fleet.health()[0].reachable
            assert fleet.health()[0].round_trip_s is None
            send(fleet, 0.5, reactive_pu=[0.25])

    with udp_peer() as (peer, url):
        asyncio.run(scenario(url))
        assert [struct.unpack(">2f", each) for each in waiting(peer)] == [
            (0.5, 0.25),
            *[(0, 0)] * 3,
        ]


def test_going_into_shadow_sends_zeros_and_then_nothing():
    async def scenario(url):
        async with fleet_at(f"{url}?format=gtnet", "slot=0") as fleet:
            send(fleet, 0.5)
            for _ in range(6):
                await asyncio.sleep(0.01)
                fleet.poll()

    with udp_peer() as (peer, url):
        asyncio.run(scenario(url))
        assert waiting(peer) == [struct.pack(">f", 0.5), *[bytes(4)] * 3]


def test_a_burst_of_frames_is_thinned_to_its_newest():
    async def scenario(url):
        async with fleet_at(f"{url}?format=gtnet", "slot=0") as fleet:
            for step in range(1, 101):
                send(fleet, step)
            await asyncio.sleep(0.02)
            return [struct.unpack(">f", each)[0] for each in waiting(peer)]

    with udp_peer() as (peer, url):
        values = asyncio.run(scenario(url))
    assert (values[0], values[-1]) == (1, 100)
    assert len(values) < 10


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
def test_with_an_answer_each_end_notices_that_the_other_has_gone(scheme):
    options = "format=opal&unit=MW&counter_slot=1&answer=power"

    def listening(port):
        wire, slots = parse_packets(f"{scheme}://127.0.0.1:{port}?{options}")
        return PacketListener(wire, {"c0": slots}, timeout_s=0.1)

    async def scenario():
        first = await listening(0).__aenter__()
        async with fleet_at(f"{first.wire}?{options}", "slot=0", timeout_s=0.1) as fleet:

            def health():
                return fleet.health()[0]

            await until(lambda: health().power_pu == 0.5, lambda: send(fleet, 0.5))
            assert health().round_trip_s > 0
            await until(lambda: first.setpoints["c0"].power_pu == 0, first.tick)
            await first.__aexit__()
            await until(lambda: not health().reachable, lambda: send(fleet, 0.5))
            async with listening(first.wire.place.port):
                await until(lambda: health().reachable, lambda: send(fleet, 0.5))

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [(struct.pack(">2f", 0, 1), "is not answering"), (b"hello", "a packet of 5 bytes")],
)
def test_an_answer_that_repeats_or_does_not_fit_is_no_sign_of_life(answer, complaint):
    async def scenario(url):
        options = "format=gtnet&counter_slot=1&answer=counter"
        async with fleet_at(f"{url}?{options}", "slot=0", timeout_s=0.1) as fleet:
            for _ in range(40):
                send(fleet, 0.5)
                peer.sendto(answer, (await asyncio.get_running_loop().sock_recvfrom(peer, 99))[1])
                await asyncio.sleep(0.005)
            return fleet.health()[0]

    with udp_peer() as (peer, url):
        health = asyncio.run(scenario(url))
    assert not health.reachable
    assert complaint in health.error


def test_a_port_where_nothing_listens_is_noticed_without_an_answer():
    async def scenario(url):
        async with fleet_at(f"{url}?format=gtnet", "slot=0", timeout_s=0.1) as fleet:
            await until(lambda: not fleet.health()[0].reachable, lambda: send(fleet, 0.5))
            assert "connection refused" in fleet.health()[0].error

    with udp_peer() as (_, url):
        pass
    asyncio.run(scenario(url))


def test_a_listener_takes_a_longer_packet_and_drops_a_setpoint_whose_counter_stands():
    async def scenario():
        wire, slots = parse_packets("udp://127.0.0.1:0?format=gtnet&slot=1&counter_slot=0")
        async with PacketListener(wire, {"c": slots}, timeout_s=0.1) as listener:

            def repeat():
                peer.sendto(struct.pack(">3f", 7, 0.5, 9), ("127.0.0.1", listener.wire.place.port))
                listener.tick()

            await until(lambda: listener.setpoints["c"].power_pu == 0.5, repeat)
            await until(lambda: listener.setpoints["c"].power_pu == 0, repeat)

    with udp_peer() as (peer, _):
        asyncio.run(scenario())


@given(st.floats(), st.sampled_from(["float32", "float64", "int32", "int16"]))
def test_no_value_wraps_to_the_other_sign(value, kind):
    layout = parse_packets(f"udp://h:1?format=custom&type={kind}&unit=kW")[0].layout
    (sent,) = layout.unpack(layout.pack([value], 0, 0.0))
    assert sent == 0 or (0 < sent / value < 2)


@given(st.binary(max_size=40), st.sampled_from(["gtnet", "opal", "typhoon", "villas"]))
def test_any_bytes_are_numbers_or_a_link_error(packet, name):
    layout = parse_packets(f"udp://h:1?format={name}")[0].layout.fitted_to(packet)
    try:
        assert len(layout.unpack(packet)) == layout.slots
    except LinkError as error:
        assert name in str(error)


@pytest.mark.parametrize(
    ("one", "other", "complaint"),
    [
        ("slot=0", "", "needs format="),
        ("format=rtds", "", "format must be one of gtnet"),
        ("format=opal&slot=64", "", "slot must be a whole number from 0 to 63"),
        ("format=opal&type=float32", "", "type must be one of float64"),
        ("format=gtnet&slot=3&slots=2", "", "slots must be a whole number from 4"),
        ("format=gtnet&answer=counter", "", "add counter_slot"),
        ("format=gtnet&counter_slot=0", "", "must all differ"),
        ("format=gtnet&type=int32", "", "too coarse"),
        ("format=gtnet&header=aa", "", "use format=custom"),
        ("format=custom&header=xyz", "", "hex digits"),
        ("format=gtnet", "format=gtnet", "a and b both take slot 0"),
        ("format=gtnet", "format=villas&slot=1", "differ in format"),
        ("format=gtnet&counter_slot=1", "format=gtnet&slot=1", "differ in counter_slot"),
    ],
)
def test_an_address_that_cannot_work_is_explained(one, other, complaint):
    with pytest.raises(SetupError, match=complaint):
        shared_packets({"a": f"udp://h:1?{one}", "b": f"udp://h:1?{other}"}, 100)


def test_a_converter_that_is_driven_alone_still_sends_the_whole_packet():
    urls = {"a": "udp://h:1?slots=1&format=gtnet", "b": "udp://h:1?format=gtnet&slot=4"}
    assert [parse_packets(url)[0].layout.slots for url in with_sizes(urls, 100).values()] == [5, 5]


def test_an_answer_to_a_fixed_port_may_come_from_any_port_of_the_model():
    async def scenario(url, port):
        options = f"format=typhoon&counter_slot=1&answer=counter&local_port={port}"
        async with fleet_at(f"{url}?{options}", "slot=0") as fleet:

            def echo():
                send(fleet, 0.5)
                for packet in waiting(peer):
                    other.sendto(packet, ("127.0.0.1", port))

            await until(lambda: fleet.health()[0].round_trip_s, echo)

    with udp_peer() as (peer, url), udp_peer() as (other, _):
        with udp_peer() as (spare, _):
            port = spare.getsockname()[1]
        asyncio.run(scenario(url, port))
