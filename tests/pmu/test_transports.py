import asyncio
import os
import socket
import tty
from contextlib import asynccontextmanager, contextmanager, nullcontext
from dataclasses import replace

import pytest
from support.pmu import cfg2, decode, steady, stream
from support.pmu_live import free_port, running, streaming
from support.waiting import until

from hil.errors import InputError
from hil.pmu import (
    Command,
    FrameType,
    LinkState,
    PmuClient,
    PmuServer,
    Stat,
    StreamDecoder,
    StreamEncoder,
    parse_endpoint,
)
from hil.pmu.frame import pack_command
from hil.pmu.server import MAX_CLIENTS

ENCODER = stream("A", "B")
ANY_TCP_PORT = "tcp://127.0.0.1:0"


@contextmanager
def null_modem():
    """Two pseudo-terminals, wired to each other."""
    loop, ends = asyncio.get_running_loop(), [os.openpty(), os.openpty()]
    for (near, terminal), (far, _) in (ends, reversed(ends)):
        tty.setraw(terminal)
        loop.add_reader(near, lambda near=near, far=far: os.write(far, os.read(near, 4096)))
    try:
        yield [f"serial://{os.ttyname(terminal)}?baud=115200" for _, terminal in ends]
    finally:
        for near, terminal in ends:
            loop.remove_reader(near)
            os.close(near)
            os.close(terminal)


def both_ends(mode):
    """The server's URL, and the client's if it is another."""
    if mode == "serial":
        return null_modem()
    port = free_port() if mode == "spontaneous" else 0
    options = f"?data_port={free_port()}" if mode == "tcp+udp" else ""
    return nullcontext([f"{mode}://127.0.0.1:{port}{options}", None])


@asynccontextmanager
async def connected(url, **options):
    received = []
    client = PmuClient(url, lambda data, _: received.append(data), **options)
    async with running(client.run()):
        yield client, received


async def more_data(client, count=5):
    goal = client.health.data_frames + count
    await until(lambda: client.health.data_frames >= goal)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["tcp", "udp", "tcp+udp", "spontaneous", "serial"])
def test_each_transport_streams_and_recovers_when_the_device_is_replaced(mode):
    async def scenario():
        with both_ends(mode) as (server_url, client_url):
            first = streaming(server_url, ENCODER)
            server_url = (await first.__aenter__()).url
            async with connected(client_url or server_url, timeout_s=0.25) as (client, received):
                await more_data(client)
                assert client.configuration == ENCODER.configuration
                await first.__aexit__(None, None, None)
                await until(lambda: client.health.state is LinkState.DOWN)
                assert client.health.problem
                async with streaming(server_url, stream("C")):
                    await until(lambda: client.configuration == stream("C").configuration)
                    await more_data(client)
                    assert (client.health.state, client.health.problem) == ("streaming", None)
        return received

    data = [each for each in decode(*asyncio.run(scenario())) if each.measurements]
    assert data[0].measurements.angle_rad.tolist() == [0.5, 0.5]
    assert data[-1].configuration.stations[0].name == "C"


def test_the_client_fetches_an_announced_configuration_by_itself():
    swapped = stream("B", "A")

    def announcing(encoder, number):
        return steady(encoder, number, stat=Stat.CONFIGURATION_CHANGE * (encoder is ENCODER))

    async def scenario():
        async with (
            streaming(ANY_TCP_PORT, ENCODER, announcing) as server,
            connected(server.url, timeout_s=60) as (client, _),
        ):
            await more_data(client)
            server.encoder = swapped  # silently, as a device would
            await until(lambda: client.configuration == swapped.configuration)
            await more_data(client)
            server.reconfigure(stream("C"))
            await until(lambda: client.configuration == stream("C").configuration)
            return client.health.failures

    assert asyncio.run(scenario()) == 0


def test_a_device_that_is_silent_on_cfg2_is_asked_for_cfg3():
    station = replace(ENCODER.configuration.stations[0], name="a name too long for CFG-2")
    encoder = StreamEncoder(replace(ENCODER.configuration, stations=(station,)))

    async def scenario():
        async with (
            streaming(ANY_TCP_PORT, encoder) as server,
            connected(server.url, timeout_s=0.2) as (client, _),
        ):
            await more_data(client)
            return client.configuration

    assert asyncio.run(scenario()) == encoder.configuration


def test_a_wrong_id_code_times_out_with_advice_and_the_right_one_streams():
    async def scenario():
        async with streaming(ANY_TCP_PORT, stream("A", idcode=7)) as server:
            async with connected(server.url, timeout_s=0.1) as (client, _):
                await until(lambda: "?id=N" in (client.health.problem or ""))
                assert client.health.data_frames == 0
            async with connected(f"{server.url}?id=7") as (client, _):
                await more_data(client)

    asyncio.run(scenario())


def test_data_that_come_before_the_reply_reveal_the_id_code():
    encoder = stream("A", idcode=60)

    async def device(reader, writer):
        writer.write(steady(encoder))
        while decode(await reader.readexactly(18))[0].frame.idcode != 60:
            pass
        writer.write(steady(encoder, 1) + cfg2(encoder) + steady(encoder, 2))
        await reader.read()
        writer.close()

    async def scenario():
        async with await asyncio.start_server(device, "127.0.0.1", 0) as server:
            url = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with connected(url, timeout_s=60) as (client, _):
                await until(lambda: client.health.data_frames)
                return client.health.drops.undecoded_frames

    assert asyncio.run(scenario()) == 2


def test_a_datagram_cannot_cut_into_a_frame_that_is_coming_by_tcp():
    data_address = "127.0.0.1", free_port()

    async def device(reader, writer):
        await reader.readexactly(18)
        writer.write(cfg2(ENCODER)[:40])
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.sendto(steady(ENCODER), data_address)
        await datagram_seen.wait()
        writer.write(cfg2(ENCODER)[40:])
        await reader.read()
        writer.close()

    async def scenario():
        async with await asyncio.start_server(device, "127.0.0.1", 0) as server:
            port = server.sockets[0].getsockname()[1]
            url = f"tcp+udp://127.0.0.1:{port}?data_port={data_address[1]}"
            async with connected(url, timeout_s=90) as (client, _):
                await until(lambda: client.health.drops.undecoded_frames)
                datagram_seen.set()
                await until(lambda: client.configuration)
                return client.health.drops.noise_bytes

    datagram_seen = asyncio.Event()
    assert asyncio.run(scenario()) == 0


def test_a_device_on_udp_is_told_to_stop_when_the_client_leaves():
    async def scenario():
        async with streaming("udp://127.0.0.1:0", ENCODER) as server:
            async with connected(server.url) as (client, _):
                await more_data(client)
                assert server.streaming_clients
            await until(lambda: server.streaming_clients == 0)

    asyncio.run(scenario())


def test_an_error_in_the_callback_ends_the_run():
    def full_disk(data, arrival_s):
        raise OSError("disk full")

    async def scenario():
        async with streaming(ANY_TCP_PORT, ENCODER) as server, asyncio.timeout(60):
            await PmuClient(server.url, full_disk).run()

    with pytest.raises(OSError, match="disk full"):
        asyncio.run(scenario())


def test_the_server_answers_each_request_and_is_silent_on_the_rest():
    async def scenario():
        async with PmuServer(ANY_TCP_PORT, ENCODER) as server:
            reader, writer = await asyncio.open_connection("127.0.0.1", server.endpoint.port)
            writer.write(b"noise" + pack_command(2, Command.SEND_CFG2) + pack_command(1, 0x0F00))
            writer.write(b"".join(pack_command(1, command) for command in (3, 4, 5, 6)))
            decoder, replies = StreamDecoder(), []
            while len(replies) < 4:
                replies += decoder.feed(await reader.read(4096))
            writer.close()
            return [each.frame.type for each in replies]

    expected = [FrameType.HEADER, FrameType.CFG1, FrameType.CFG2, FrameType.CFG3]
    assert asyncio.run(scenario()) == expected


def test_a_client_that_does_not_read_holds_up_no_other():
    encoder = stream(*map(str, range(1000)))

    async def scenario():
        async with PmuServer(ANY_TCP_PORT, encoder) as server:
            with socket.create_connection(("127.0.0.1", server.endpoint.port)) as stalled:
                stalled.sendall(pack_command(1, Command.START))
                async with connected(server.url, timeout_s=60) as (client, _):
                    await until(lambda: server.streaming_clients == 2)
                    sent = 0
                    while server.dropped_frames < 10:
                        server.send(steady(encoder, sent))
                        sent += 1
                        async with asyncio.timeout(60):
                            while client.health.data_frames < sent:
                                await asyncio.sleep(0)
                    return str(client.health.drops)

    assert asyncio.run(scenario()) == ""


def test_idle_connections_are_bounded_and_do_not_put_out_a_streaming_client():
    async def scenario():
        async with (
            streaming(ANY_TCP_PORT, ENCODER) as server,
            connected(server.url, timeout_s=60) as (client, _),
        ):
            await more_data(client)
            address = "127.0.0.1", server.endpoint.port
            idle = [await asyncio.open_connection(*address) for _ in range(MAX_CLIENTS)]
            async with asyncio.timeout(60):
                assert await idle[0][0].read() == b""
            await more_data(client)
            for _, writer in idle:
                writer.close()
            return client.health.failures

    assert asyncio.run(scenario()) == 0


def test_a_port_in_use_is_bad_input():
    async def scenario():
        async with PmuServer(ANY_TCP_PORT, ENCODER) as server, PmuServer(server.url, ENCODER):
            pass

    with pytest.raises(InputError, match=r"cannot serve .* in use"):
        asyncio.run(scenario())


@pytest.mark.parametrize(
    ("url", "in_full"),
    [
        ("tcp://pmu.example", "tcp://pmu.example:4712"),
        ("UDP://[::1]?id=60", "udp://[::1]:4713?id=60"),
        ("serial:///dev/ttyUSB0?baud=19200", "serial:///dev/ttyUSB0?baud=19200"),
    ],
)
def test_an_address_takes_the_usual_port(url, in_full):
    assert str(parse_endpoint(url)) == in_full


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("http://pmu", "must begin with tcp://"),
        ("tcp://:4712", "give a host"),
        ("tcp://pmu:99999", "out of range"),
        ("tcp://pmu?baud=9600", "takes id, not 'baud'"),
        ("udp://pmu?id=seven", "whole number from 0 to 65535"),
        ("serial://ttyUSB0", "name the device"),
    ],
)
def test_a_bad_address_is_explained(url, words):
    with pytest.raises(InputError, match=words):
        parse_endpoint(url)
