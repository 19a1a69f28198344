"""Captures for the tests. dpkt builds the packets, so they owe nothing to our reader."""

import io

import dpkt

PMU, CLIENT = bytes([192, 0, 2, 1]), bytes([192, 0, 2, 2])
ETHERNET = 1


def tcp(payload, sequence, port=4712, flags=dpkt.tcp.TH_ACK, client_port=50000):
    sequence %= 1 << 32
    return dpkt.tcp.TCP(sport=port, dport=client_port, seq=sequence, flags=flags, data=payload)


def udp(payload, port=4713):
    return dpkt.udp.UDP(sport=port, dport=4713, ulen=8 + len(payload), data=payload)


def _protocol(segment):
    return dpkt.ip.IP_PROTO_TCP if isinstance(segment, dpkt.tcp.TCP) else dpkt.ip.IP_PROTO_UDP


def ipv4(segment):
    return bytes(dpkt.ip.IP(src=PMU, dst=CLIENT, p=_protocol(segment), data=segment))


def ipv6(segment, protocol=None):
    protocol = _protocol(segment) if protocol is None else protocol
    addresses = {"src": bytes(15) + b"\1", "dst": bytes(15) + b"\2"}
    return bytes(dpkt.ip6.IP6(**addresses, nxt=protocol, plen=len(segment), data=segment))


def fragments(datagram, size, version):
    whole = bytes(datagram)
    for start in range(0, len(whole), size):
        piece, more = whole[start : start + size], start + size < len(whole)
        if version == 4:
            packet = dpkt.ip.IP(src=PMU, dst=CLIENT, p=dpkt.ip.IP_PROTO_UDP, id=9, data=piece)
            packet.mf, packet.offset = more, start // 8
            yield bytes(packet)
        else:
            header = bytes([dpkt.ip.IP_PROTO_UDP, 0]) + (start | more).to_bytes(2) + bytes(4)
            yield ipv6(header + piece, dpkt.ip.IP_PROTO_FRAGMENT)


def ethertype(packet):
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def ethernet(packet):
    return (bytes(12) + ethertype(packet) + packet).ljust(60, b"\0")


def capture(packets, link_type=ETHERNET, writer=dpkt.pcap.Writer, **options):
    file = io.BytesIO()
    output = writer(file, snaplen=262144, linktype=link_type, **options)
    for number, packet in enumerate(packets):
        output.writepkt(packet, ts=1000 + number / 4)
    return file.getvalue()


def udp_capture(frames):
    return capture(ethernet(ipv4(udp(frame))) for frame in frames)
