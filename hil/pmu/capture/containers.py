"""The packets in a pcap or pcapng file, one at a time.

Written here because the common readers take a length field on trust, and know only the first of
a pcapng file's interfaces.
"""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from hil.errors import InputError

MAX_RECORD_BYTES = 16 << 20

_PCAP_MAGIC = {  # byte order and seconds per tick
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDER = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_PACKET_FIELDS = {_OLD_PACKET: "H2xIII4x", _ENHANCED_PACKET: "IIII4x"}
_RESOLUTION_OPTION = 9
_MAX_INTERFACES = 1 << 16


class Packet(NamedTuple):
    link_type: int
    time_s: float | None
    data: bytes


class _Interface(NamedTuple):
    link_type: int
    tick_s: float


def is_container(start: bytes) -> bool:
    return start[:4] in _PCAP_MAGIC or start[:4] == _SECTION


def read_packets(magic: bytes, file: IO[bytes]) -> Iterator[Packet]:
    """`magic` is the file's first four bytes, already read. Raise EOFError if it is cut short."""
    try:
        yield from _read_pcapng(file) if magic == _SECTION else _read_pcap(magic, file)
    except struct.error:
        raise InputError("the capture is damaged: a block is too short for its fields") from None


def _read(file: IO[bytes], size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD_BYTES:
        raise InputError(
            f"the capture is damaged: a record claims {size} bytes, "
            f"and the limit is {MAX_RECORD_BYTES >> 20} MiB"
        )
    if len(data := file.read(size)) < size:
        raise EOFError
    return data


def _read_pcap(magic: bytes, file: IO[bytes]) -> Iterator[Packet]:
    order, tick_s = _PCAP_MAGIC[magic]
    (link_type,) = struct.unpack(order + "16xI", _read(file, 20))
    record = struct.Struct(order + "III4x")
    while head := file.read(record.size):
        if len(head) < record.size:
            raise EOFError
        seconds, ticks, size = record.unpack(head)
        yield Packet(link_type & 0xFFFF, seconds + ticks * tick_s, _read(file, size))


def _read_pcapng(file: IO[bytes]) -> Iterator[Packet]:
    order, tag = "<", _SECTION
    interfaces: list[_Interface] = []
    while tag:
        head = _read(file, 8)  # the length, and four bytes that every block has
        if tag == _SECTION:
            if head[4:] not in _SECTION_ORDER:
                raise InputError("the capture is damaged: a section has no byte-order mark")
            order, interfaces = _SECTION_ORDER[head[4:]], []
        kind, size = struct.unpack(order + "II", tag + head[:4])
        body = (head[4:] + _read(file, size - 12))[:-4]
        if kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
            interfaces.append(_interface(order, body))
        elif kind == _SIMPLE_PACKET or kind in _PACKET_FIELDS:
            yield _packet(order, kind, body, interfaces)
        tag = file.read(4)


def _interface(order: str, body: bytes) -> _Interface:
    (link_type,) = struct.unpack_from(order + "H", body)
    position = 8
    while position + 4 < len(body):
        code, size, value = struct.unpack_from(order + "HHB", body, position)
        if code == _RESOLUTION_OPTION:
            return _Interface(link_type, (2.0 if value & 0x80 else 10.0) ** -(value & 0x7F))
        position += 4 + size + -size % 4
    return _Interface(link_type, 1e-6)


def _packet(order: str, kind: int, body: bytes, interfaces: list[_Interface]) -> Packet:
    if kind == _SIMPLE_PACKET:
        number, ticks, data = 0, None, body[4:]
    else:
        number, high, low, size = struct.unpack_from(order + _PACKET_FIELDS[kind], body)
        ticks, data = high << 32 | low, body[20 : 20 + size]
    if number >= len(interfaces):
        raise InputError(f"the capture is damaged: interface {number} is not described")
    link_type, tick_s = interfaces[number]
    return Packet(link_type, None if ticks is None else ticks * tick_s, data)
