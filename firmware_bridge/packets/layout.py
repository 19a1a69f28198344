"""The bytes of a packet: a header that the format fixes, then a row of numbers."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from firmware_bridge.errors import LinkError

LAST_COUNT = 32767
"""A counter runs from 1 to this and round again, so that every type of number holds it exactly."""

# struct's code, and the largest size
TYPES = {
    "float32": ("f", 3e38),
    "float64": ("d", 1e308),
    "int32": ("i", 2**31 - 1),
    "int16": ("h", 2**15 - 1),
}


class Format(NamedTuple):
    """Of its types and byte orders, the first is the default."""

    types: tuple[str, ...]
    orders: tuple[str, ...]
    most_slots: int


FORMATS = {
    "gtnet": Format(("float32", "int32"), ("big",), 300),
    "opal": Format(("float64",), ("little",), 64),
    "typhoon": Format(("float64", "float32", "int32"), ("little", "big"), 300),
    "villas": Format(("float32", "int32"), ("big",), 300),
    "custom": Format(tuple(TYPES), ("big", "little"), 300),
}
_OPAL = struct.Struct("<hih")  # device, message number, bytes of data
_VILLAS = struct.Struct(">BBHIII")  # version and type, source, count, sequence, seconds, ns
_VILLAS_DATA = 0x20  # version 2, and a message of data


@dataclass(frozen=True)
class Layout:
    format: str
    type: str
    order: str
    slots: int
    header: bytes = b""
    """Of a custom packet."""
    device: int = 1
    """OPAL-RT's device id, or VILLAS's source index."""

    @cached_property
    def size(self) -> int:
        return len(self._header(0, 0.0)) + self._numbers.size

    def pack(self, values: Sequence[float], sequence: int, time_s: float) -> bytes:
        """What is too large for the type is clipped, so that it never wraps to the other sign."""
        largest = TYPES[self.type][1]
        held = [min(max(each, -largest), largest) if math.isfinite(each) else 0 for each in values]
        if isinstance(largest, int):
            held = [round(each) for each in held]
        return self._header(sequence, time_s) + self._numbers.pack(*held)

    def unpack(self, packet: bytes) -> tuple[float, ...]:
        if len(packet) != self.size:
            raise LinkError(
                f"sent a packet of {len(packet)} bytes, but {self.slots} × {self.type} in the "
                f"{self.format} format take {self.size}; check format, type and slots"
            )
        if not self._has_header(packet):
            raise LinkError(f"sent a packet with no {self.format} header ({packet[:8].hex(' ')})")
        return self._numbers.unpack_from(packet, self.size - self._numbers.size)

    def fitted_to(self, packet: bytes) -> "Layout":
        """With as many slots as this packet has, if that is more."""
        more, rest = divmod(len(packet) - self.size, self._numbers.size // self.slots)
        if more <= 0 or rest:
            return self
        return replace(self, slots=self.slots + more)

    @cached_property
    def _numbers(self) -> struct.Struct:
        order = ">" if self.order == "big" else "<"
        return struct.Struct(f"{order}{self.slots}{TYPES[self.type][0]}")

    def _header(self, sequence: int, time_s: float) -> bytes:
        if self.format == "opal":
            return _OPAL.pack(self.device, sequence % 2**31, self._numbers.size)
        if self.format == "villas":
            stamp = divmod(round(time_s * 1e6) * 1000, 10**9)
            return _VILLAS.pack(_VILLAS_DATA, self.device, self.slots, sequence % 2**32, *stamp)
        return self.header

    def _has_header(self, packet: bytes) -> bool:
        if self.format == "opal":
            return _OPAL.unpack_from(packet)[2] == self._numbers.size
        if self.format == "villas":
            kind, _, count, *_ = _VILLAS.unpack_from(packet)
            return kind & 0xFC == _VILLAS_DATA and count == self.slots
        return packet.startswith(self.header)
