"""The envelope that every IEEE C37.118.2 frame shares.

    AA | type, version | size | id code | SOC | time quality, FRACSEC | body | CRC

All fields are big-endian, and the size counts the whole frame.
"""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

from hil.errors import InputError

SYNC = 0xAA
CRC_SEED = 0xFFFF
_HEAD = struct.Struct(">BBHHII")
ENVELOPE_BYTES = _HEAD.size + 2
MAX_BODY_BYTES = 0xFFFF - ENVELOPE_BYTES


class FrameError(InputError):
    """A frame cannot be decoded, or a value does not fit in one."""


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2  # what the device could send; it does not describe the data
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5
    EDITION_2024 = 8  # any type with bit 7 set: recognised, not decoded


class Command(IntEnum):
    STOP = 1
    START = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


class Stat:
    """Masks for a station's STAT word. Plain integers, to be combined with arrays."""

    DATA_ERROR = 0xC000
    ABSENT = 0x8000  # the data error of a station for which a concentrator has no values
    UNSYNCHRONISED = 0x2000
    SORTED_BY_ARRIVAL = 0x1000
    TRIGGER = 0x0800
    CONFIGURATION_CHANGE = 0x0400


class TimeQuality:
    """Masks for the top byte of FRACSEC."""

    LEAP_DELETED = 0x40
    LEAP_OCCURRED = 0x20
    LEAP_PENDING = 0x10
    CLOCK = 0x0F  # 0 is locked, n is within 10^(n-10) s of UTC, 15 is a fault


class Frame(NamedTuple):
    type: FrameType
    idcode: int
    soc: int
    fracsec: int  # the 24-bit count
    time_quality: int
    version: int
    body: bytes


_TYPE_OF_NIBBLE = dict.fromkeys(range(16), FrameType.EDITION_2024) | {t.value: t for t in FrameType}


def pack_frame(
    kind: FrameType,
    idcode: int,
    body: bytes,
    soc: int = 0,
    fracsec: int = 0,
    time_quality: int = 0,
    version: int = 1,
) -> bytes:
    size = len(body) + ENVELOPE_BYTES
    try:
        head = _HEAD.pack(
            SYNC, kind << 4 | version, size, idcode, soc, time_quality << 24 | fracsec
        )
    except struct.error:
        raise FrameError(
            f"a frame cannot hold {size} bytes with id code {idcode} and SOC {soc}: "
            "size and id code end at 65535, SOC at 4294967295"
        ) from None
    content = head + body
    return content + crc_hqx(content, CRC_SEED).to_bytes(2)


def unpack_frame(raw: bytes) -> Frame:
    """Take apart one whole frame whose size and CRC have been checked."""
    _, kind, _, idcode, soc, fraction = _HEAD.unpack_from(raw)
    fields = (
        _TYPE_OF_NIBBLE[kind >> 4],
        idcode,
        soc,
        fraction & 0xFFFFFF,
        fraction >> 24,
        kind & 0x0F,
        raw[_HEAD.size : -2],
    )
    return tuple.__new__(Frame, fields)  # half the cost of calling the class


def repack_frame(frame: Frame) -> bytes:
    kind, idcode, soc, fracsec, time_quality, version, body = frame
    return pack_frame(kind, idcode, body, soc, fracsec, time_quality, version)


def pack_command(idcode: int, command: int, soc: int = 0, extension: bytes = b"") -> bytes:
    return pack_frame(FrameType.COMMAND, idcode, command.to_bytes(2) + extension, soc)


def decode_text(raw: bytes) -> str:
    """Text as devices send it: padded with spaces or NULs, and not always in UTF-8."""
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()
