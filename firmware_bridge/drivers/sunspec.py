"""SunSpec discovery: "SunS" at one of three addresses, then a chain of (id, length) blocks."""

import struct

from firmware_bridge import modbus
from firmware_bridge.errors import RefusedError, SetupError
from firmware_bridge.modbus import Dialogue

_BASES = 40000, 0, 50000
_END = 0xFFFF
_MAX_MODELS = 200


def _read_pair(address: int) -> Dialogue[bytes | None]:
    try:
        return (yield from modbus.read(address, 2))
    except RefusedError:
        return None


def find_model(wanted: int) -> Dialogue[range]:
    """The addresses of a model's registers, from its id."""
    for base in _BASES:
        if (yield from _read_pair(base)) == b"SunS":
            break
    else:
        raise SetupError(f"has no SunSpec marker at any of {', '.join(map(str, _BASES))}")

    address = base + 2
    others: list[str] = []
    while len(others) < _MAX_MODELS and address < _END:
        header = yield from _read_pair(address)
        model, length = struct.unpack(">HH", header) if header else (_END, 0)
        if model == wanted:
            return range(address, min(address + 2 + length, _END + 1))
        if model in (0, _END):  # some devices end the chain with 0, or with nothing
            break
        others.append(str(model))
        address += 2 + length
    raise SetupError(f"has no SunSpec model {wanted}; it has {', '.join(others) or 'none'}")
