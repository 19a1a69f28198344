import gzip
import random
import struct
import subprocess
import tracemalloc

import dpkt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.packets import (
    capture,
    ethernet,
    ethertype,
    fragments,
    ipv4,
    ipv6,
    tcp,
    udp,
    udp_capture,
)
from support.pmu import cfg2, steady, stream

from hil.errors import InputError
from hil.pmu import FrameType
from hil.pmu.capture import is_capture, read_capture

ENCODER = stream("A", "B")
FRAMES = [cfg2(ENCODER), *(steady(ENCODER, number) for number in range(10))]
RAW = b"".join(FRAMES)
ALL = list(range(10))
SYN = dpkt.tcp.TH_SYN

LINK_HEADERS = {
    "ethernet": (1, lambda kind: bytes(12) + kind),
    "two vlan tags": (1, lambda kind: bytes(12) + b"\x88\xa8\0\1\x81\0\0\2" + kind),
    "linux cooked": (113, lambda kind: bytes(14) + kind),
    "linux cooked 2": (276, lambda kind: kind + bytes(18)),
    "loopback": (0, lambda kind: b"\2\0\0\0"),
    "raw ip": (101, lambda kind: b""),
}


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("captures") / "input"

    def write(content):
        path.write_bytes(content)
        return path

    return write


def numbers(captured):
    return [each.message.frame.fracsec // 20_000 for each in captured if each.message.measurements]


def tcp_capture(segments):
    return capture(ethernet(ipv4(segment)) for segment in segments)


@pytest.mark.parametrize("network", [ipv4, ipv6])
@pytest.mark.parametrize("link", LINK_HEADERS)
def test_every_link_layer_is_read_on_any_port(save, link, network):
    link_type, header = LINK_HEADERS[link]
    packet = network(tcp(RAW, 1, port=80))
    found = list(read_capture(save(capture([header(ethertype(packet)) + packet], link_type))))
    assert numbers(found) == ALL
    assert found[0].stream == ("192.0.2.1:80" if network is ipv4 else "[::1]:80")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("options", [{}, {"nano": True}, {"writer": dpkt.pcapng.Writer}])
def test_every_container_is_read_with_its_times(save, options, pack):
    path = save(pack(capture((ethernet(ipv4(udp(frame))) for frame in FRAMES), **options)))
    shares = []
    found = list(read_capture(path, shares.append))
    assert is_capture(path)
    assert numbers(found) == ALL
    assert found[1].time_s == pytest.approx(1000.25)
    assert shares[-1] == 1


def test_a_big_endian_pcap_is_read(save):
    packet = ipv4(udp(RAW))
    head = struct.pack(">IHH4I4I", 0xA1B2C3D4, 2, 4, 0, 0, 9999, 101, 5, 0, *[len(packet)] * 2)
    assert numbers(read_capture(save(head + packet))) == ALL


def test_interfaces_of_different_kinds_share_one_pcapng(program, tmp_path):
    (tmp_path / "a").write_bytes(udp_capture(FRAMES[:5]))
    (tmp_path / "b").write_bytes(capture([ipv4(udp(b"".join(FRAMES[5:])))], 101, nano=True))
    subprocess.run([program("mergecap"), "-a", "-w", "ab", "a", "b"], cwd=tmp_path, check=True)
    found = list(read_capture(tmp_path / "ab"))
    assert numbers(found) == ALL
    assert found[-1].time_s == pytest.approx(1000)


@given(st.integers(0, 2**32), st.sampled_from([1000, 2**32 - 100]))
def test_tcp_is_put_in_order_whatever_is_cut_repeated_or_overlapped(save, seed, first):
    chance, segments, at = random.Random(seed), [], 0
    while at < len(RAW):
        size, overlap = chance.randint(1, 90), chance.choice([0, 0, 7])
        segments += [tcp(RAW[at : at + size + overlap], first + at)] * chance.randint(1, 2)
        at += size
    chance.shuffle(segments)
    found = read_capture(save(tcp_capture([tcp(b"", first - 1, flags=SYN), *segments])))
    assert numbers(found) == ALL
    assert str(found.drops) == ""


def test_a_segment_that_the_capture_lost_costs_only_its_frame(save):
    cut = len(b"".join(FRAMES[:4])) + 20
    found = read_capture(save(tcp_capture([tcp(RAW[:cut], 0), tcp(RAW[cut + 5 :], cut + 5)])))
    assert numbers(found) == [0, 1, 2, 4, 5, 6, 7, 8, 9]
    assert found.drops.noise_bytes == len(FRAMES[4]) - 5


def test_a_new_connection_on_the_same_ports_is_not_taken_for_a_repeat(save):
    once = [[tcp(b"", first, flags=SYN), tcp(RAW, first + 1)] for first in (5000, 4990)]
    assert numbers(read_capture(save(tcp_capture(once[0] + once[1])))) == ALL + ALL


def test_data_by_udp_use_the_configuration_that_went_by_tcp(save):
    segments = [tcp(FRAMES[0], 0), *map(udp, FRAMES[1:])]
    assert numbers(read_capture(save(tcp_capture(segments)))) == ALL


def test_two_streams_of_one_host_keep_their_own_configurations(save):
    other = stream("X", "Y")
    segments = [udp(FRAMES[0]), udp(cfg2(other), 5000), udp(FRAMES[1]), udp(steady(other), 5000)]
    found = read_capture(save(tcp_capture(segments)))
    assert [each.message.configuration.stations[0].name for each in found] == [*"AXAX"]


@pytest.mark.parametrize("version", [4, 6])
def test_ip_fragments_are_joined_in_any_order(save, version):
    packets = [ethernet(each) for each in fragments(udp(RAW), 104, version)]
    assert numbers(read_capture(save(capture(reversed(packets))))) == ALL


def test_other_traffic_is_passed_over_and_not_counted(save):
    chance = random.Random(0)
    other = [ethernet(ipv4(tcp(chance.randbytes(1400), 1400 * k, port=443))) for k in range(200)]
    arp = bytes(12) + b"\x08\x06" + bytes(46)
    found = read_capture(save(capture([*other, arp, b"\1", ethernet(ipv4(udp(RAW)))])))
    assert [each.message.frame.type for each in found] == [FrameType.CFG2] + [FrameType.DATA] * 10
    assert str(found.drops) == ""


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_raw_file_is_read_past_its_noise(save, pack):
    path = save(pack(b"\xaa\x01\xff\xff" + RAW + FRAMES[1][:9]))
    found = read_capture(path)
    assert is_capture(path)
    assert numbers(found) == ALL
    assert found.drops.noise_bytes == 13


@pytest.mark.parametrize("content", [udp_capture(FRAMES)[:-7], gzip.compress(RAW)[:-20]], ids=len)
def test_a_file_that_is_cut_short_gives_what_it_has_and_says_so(save, content):
    found = read_capture(save(content))
    assert numbers(found)[:5] == ALL[:5]
    assert found.notes == ["the file is cut short"]


REFUSED = {
    "no C37.118 frames": b"time,A.freq\n0,60\n",
    "link type 127": capture([RAW], 127),
    "claims 4294967295 bytes": capture([]) + b"\xff" * 16,
    "first 4 MiB": gzip.compress(bytes(5 << 20), 1),
    "decompressing": b"\x1f\x8b\x08" + bytes(7) + b"\xff" * 20,
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(save, words):
    with pytest.raises(InputError, match=f"input.*{words}"):
        list(read_capture(save(REFUSED[words])))


def test_a_text_file_is_no_capture(save):
    assert not is_capture(save(b"time,A.freq\n0,60\n"))


def test_memory_does_not_grow_with_the_file(save):
    peaks = []
    for count in (200, 2000):
        path = save(udp_capture([FRAMES[0], *[FRAMES[1]] * count]))
        tracemalloc.start()
        assert sum(1 for _ in read_capture(path)) == count + 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 50_000
