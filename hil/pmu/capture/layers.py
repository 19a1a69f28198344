"""From a packet to the TCP segment or UDP datagram in it. Anything else is passed over."""

import struct
from typing import NamedTuple

from hil.pmu.capture.containers import Packet

MAX_OPEN_DATAGRAMS = 64

# By link type: where the EtherType stands (None if the packet is plain IP), and the header's size.
LINK_LAYERS: dict[int, tuple[int | None, int]] = {
    0: (None, 4),  # BSD loopback
    1: (12, 14),  # Ethernet
    12: (None, 0),  # raw IP, under four numbers
    101: (None, 0),
    228: (None, 0),
    229: (None, 0),
    108: (None, 4),  # OpenBSD loopback
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
_IP_ETHERTYPES = (b"\x08\x00", b"\x86\xdd")
_TCP, _UDP, _IPV6_FRAGMENT = 6, 17, 44
_IPV6_OPTIONS = (0, 43, 60)
_TCP_SYN = 0x02


class Flow(NamedTuple):
    """One direction of one conversation."""

    is_tcp: bool
    sender: bytes
    sender_port: int
    receiver: bytes
    receiver_port: int


class Segment(NamedTuple):
    flow: Flow
    payload: bytes
    sequence: int = 0
    opens: bool = False  # a TCP SYN


class _Piece(NamedTuple):
    """An IP packet's payload: a whole datagram, or a fragment of one."""

    sender: bytes
    receiver: bytes
    protocol: int
    identification: int
    offset: int
    more_follow: bool
    payload: bytes


class Dissector:
    """Strips link and IP headers, and joins IP fragments."""

    def __init__(self) -> None:
        self._open: dict[tuple[object, ...], dict[int, _Piece]] = {}

    def segment(self, packet: Packet) -> Segment | None:
        try:
            piece = _ip_piece(_ip_packet(packet))
            if piece is None or piece.protocol not in (_TCP, _UDP):
                return None
            payload = self._join(piece) if piece.offset or piece.more_follow else piece.payload
            return None if payload is None else _transport(piece, payload)
        except struct.error:  # the packet ends within a header
            return None

    def _join(self, piece: _Piece) -> bytes | None:
        key = piece[:4]
        pieces = self._open.setdefault(key, {})
        pieces[piece.offset] = piece
        if len(self._open) > MAX_OPEN_DATAGRAMS:
            del self._open[next(iter(self._open))]
        parts, offset = [], 0
        while (following := pieces.get(offset)) and following.payload:
            parts.append(following.payload)
            offset += len(following.payload)
            if not following.more_follow:
                del self._open[key]
                return b"".join(parts)
        if sum(len(each.payload) for each in pieces.values()) > 0xFFFF or len(pieces) > 256:
            del self._open[key]
        return None


def _ip_packet(packet: Packet) -> bytes:
    data = packet.data
    type_at, start = LINK_LAYERS[packet.link_type]
    if type_at is None:
        return data[start:]
    while data[type_at : type_at + 2] in _VLAN_TAGS:
        type_at, start = start + 2, start + 4
    return data[start:] if data[type_at : type_at + 2] in _IP_ETHERTYPES else b""


def _ip_piece(data: bytes) -> _Piece | None:
    version = data[0] >> 4 if data else None
    if version == 6:
        return _ipv6_piece(data)
    if version != 4:
        return None
    size, identification, flags, protocol, sender, receiver = struct.unpack_from(
        ">2xHHHxB2x4s4s", data
    )
    # The size cuts off link padding. It is zero where the network card was left to segment.
    payload = data[4 * (data[0] & 0x0F) : size or None]
    offset, more_follow = 8 * (flags & 0x1FFF), bool(flags & 0x2000)
    return _Piece(sender, receiver, protocol, identification, offset, more_follow, payload)


def _ipv6_piece(data: bytes) -> _Piece:
    size, protocol, sender, receiver = struct.unpack_from(">4xHBx16s16s", data)
    start, flags, identification = 40, 0, 0
    while protocol in _IPV6_OPTIONS:
        protocol, extra_words = struct.unpack_from(">BB", data, start)
        start += 8 * (1 + extra_words)
    if protocol == _IPV6_FRAGMENT:
        protocol, flags, identification = struct.unpack_from(">BxHI", data, start)
        start += 8
    payload = data[start : 40 + size if size else None]
    return _Piece(sender, receiver, protocol, identification, flags & ~7, bool(flags & 1), payload)


def _transport(piece: _Piece, data: bytes) -> Segment:
    sender_port, receiver_port = struct.unpack_from(">HH", data)
    flow = Flow(piece.protocol == _TCP, piece.sender, sender_port, piece.receiver, receiver_port)
    if not flow.is_tcp:
        return Segment(flow, data[8:])
    sequence, header_words, flags = struct.unpack_from(">4xI4xBB", data)
    return Segment(flow, data[4 * (header_words >> 4) :], sequence, bool(flags & _TCP_SYN))
