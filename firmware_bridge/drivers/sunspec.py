"""SunSpec discovery: "SunS" at one of three addresses, then a chain of (id, length) blocks."""

import struct

from firmware_bridge import modbus
from firmware_bridge.errors import RefusedError, SetupError
from firmware_bridge.modbus import Dialogue
from firmware_bridge.profile import Measurement

_BASES = 40000, 0, 50000
_END = 0xFFFF
_MAX_MODELS = 200
_COMMON, _SERIAL_NUMBER = 1, range(50, 66)

# W and Var of model 701, "DER AC Measurement", with their scale factors.
METER_MODEL = 701
ACTIVE_METER = Measurement(address=10, type="int16", unit="W", exponent_address=116)
REACTIVE_METER = Measurement(address=12, type="int16", unit="var", exponent_address=119)


def _read_pair(address: int) -> Dialogue[bytes | None]:
    try:
        return (yield from modbus.read(address, 2))
    except RefusedError:
        return None


def find_models(needed: int) -> Dialogue[dict[int, range]]:
    """The addresses of each model's registers, from its id, as far as the needed model."""
    for base in _BASES:
        if (yield from _read_pair(base)) == b"SunS":
            break
    else:
        raise SetupError(f"has no SunSpec marker at any of {', '.join(map(str, _BASES))}")

    address = base + 2
    models: dict[int, range] = {}
    for _ in range(_MAX_MODELS):
        header = (yield from _read_pair(address)) if address < _END else None
        model, length = struct.unpack(">HH", header) if header else (_END, 0)
        if model in (0, _END):  # some devices end the chain with 0, or with nothing
            break
        models.setdefault(model, range(address, min(address + 2 + length, _END + 1)))
        if model == needed:  # a read past the end of the chain might never be answered
            break
        address += 2 + length
    if needed not in models:
        others = ", ".join(map(str, models)) or "none"
        raise SetupError(f"has no SunSpec model {needed}; it has {others}")
    return models


def find_model(wanted: int) -> Dialogue[range]:
    return (yield from find_models(wanted))[wanted]


def read_serial_number(models: dict[int, range]) -> Dialogue[str | None]:
    common = models.get(_COMMON, range(0))
    if len(common) < _SERIAL_NUMBER.stop:
        return None
    try:
        text = yield from modbus.read(common[_SERIAL_NUMBER.start], len(_SERIAL_NUMBER))
    except RefusedError:
        return None
    return "".join(filter(str.isprintable, text.decode(errors="replace"))).strip() or None
