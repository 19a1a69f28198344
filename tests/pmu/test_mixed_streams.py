"""Streams that share a host, a port or an id code, or that bend the standard."""

import socket
from dataclasses import replace

import pytest
from support.packets import capture, ethernet, ipv4, tcp, udp
from support.pmu import cfg2, decode, steady, stream
from support.pmu_live import free_port, running
from support.waiting import asynchronous, until

from hil.pmu import FrameType, LinkState, PmuClient, Stat, StreamEncoder
from hil.pmu.capture import read_capture

ENCODER = stream("A")
DATA = [steady(ENCODER, number) for number in range(6)]


def decoded(tmp_path, content):
    """For each data frame, its port and whether it was decoded."""
    (tmp_path / "file").write_bytes(content)
    return [
        (name.rpartition(":")[2], bool(message.measurements))
        for name, _, message in read_capture(tmp_path / "file")
        if message.frame.type is FrameType.DATA
    ]


def packets(*segments):
    return capture(ethernet(ipv4(segment)) for segment in segments)


@pytest.mark.parametrize("other", [tcp(DATA[1], 0, port=4722), udp(DATA[1], port=4722)])
def test_a_port_with_data_of_its_own_lends_no_configuration(tmp_path, other):
    content = packets(tcp(cfg2(ENCODER) + DATA[0], 0), other)
    assert decoded(tmp_path, content) == [("4712", True), ("4722", False)]


@pytest.mark.parametrize("order", [1, -1], ids=["first", "last"])
def test_data_by_udp_takes_the_configuration_that_went_by_tcp(tmp_path, order):
    content = packets(*[tcp(cfg2(ENCODER), 0), udp(DATA[0])][::order])
    assert decoded(tmp_path, content) == [("4713", True)]


def test_frames_before_their_configuration_are_decoded(tmp_path):
    frames = [*DATA[:4], cfg2(ENCODER), *DATA[4:]]
    assert decoded(tmp_path, packets(*map(udp, frames))) == [("4713", True)] * 6
    assert decoded(tmp_path, b"".join(frames)) == [("", True)] * 6


def test_frames_before_an_announced_change_are_not_decoded_by_what_follows_it(tmp_path):
    announcing = steady(ENCODER, 1, stat=Stat.CONFIGURATION_CHANGE)
    content = b"".join([DATA[0], announcing, DATA[2], cfg2(ENCODER), DATA[3]])
    assert [done for _, done in decoded(tmp_path, content)] == [False, False, True, True]


@pytest.mark.parametrize(
    ("sent_hz", "read_hz"),
    [
        ([0.012, 0.0, -0.3], [50.012, 50.0, 49.7]),
        ([0.0, 0.0], [0.0, 0.0]),
        ([50.01, 0.4], [50.01, 0.4]),
        ([-14.0, 1.0], [-14.0, 1.0]),
    ],
    ids=["deviation", "dead", "glitch", "millihertz"],
)
def test_a_float_frequency_may_be_a_deviation(sent_hz, read_hz):
    encoder = stream("A", nominal_hz=50, float_frequency=True)
    frames = [steady(encoder, number, frequency_hz=hz) for number, hz in enumerate(sent_hz)]
    messages = decode(cfg2(encoder), *frames)[1:]
    assert [m.measurements.frequency_hz[0] for m in messages] == pytest.approx(read_hz, abs=1e-5)


@asynchronous
async def test_streams_on_one_udp_port_are_told_apart_by_their_id():
    port, heard = free_port(), {1: [], 2: [], 3: []}
    clients = {
        idcode: PmuClient(f"spontaneous://127.0.0.1:{port}?id={idcode}", on_message=each.append)
        for idcode, each in heard.items()
    }
    encoders = [StreamEncoder(replace(ENCODER.configuration, idcode=each)) for each in (1, 2, 9)]
    with socket.socket(type=socket.SOCK_DGRAM) as sender:

        def send():
            for encoder in encoders:
                sender.sendto(cfg2(encoder), ("127.0.0.1", port))
            sender.sendto(b"".join(map(steady, encoders)), ("127.0.0.1", port))

        async with running(clients[1].run()), running(clients[2].run()), running(clients[3].run()):
            await until(
                lambda: all(clients[k].health.state is LinkState.STREAMING for k in (1, 2)), send
            )
            await until(lambda: "the port receives 9" in (clients[3].health.problem or ""), send)
    assert [{m.frame.idcode for m in messages} for messages in heard.values()] == [{1}, {2}, set()]


def test_frames_stops_at_its_seconds_when_no_configuration_comes(hil):
    done = hil("frames", f"spontaneous://127.0.0.1:{free_port()}", "--seconds", 1, timeout=40)
    assert done.returncode == 2
    assert "once a minute" in done.stderr
