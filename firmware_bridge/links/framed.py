"""The firmware module's framed serial protocol, as csrc/target/wadc_serial.h lays it out.

Tags tell replies apart and a zero byte ends each message, so it needs no silences. After a timeout
only reads are sent until one is answered, so that commands do not pile up behind a stall.
"""

import math
import struct

from firmware_bridge import modbus
from firmware_bridge._native import lib
from firmware_bridge.errors import LinkError
from firmware_bridge.links.port import Port
from firmware_bridge.links.serial import SerialLink, has_crc, with_crc
from firmware_bridge.registers import FRAME_HEADER, SEAL

_ENVELOPE = 5  # tag, CRC, COBS's first byte and the zero at the end
_CRC_INVERSION = 0xFFFF
_LONGEST_RUN = 254
_FULL_SCALE = 32767
_DATA = 10  # where the data starts in a request that writes and reads
_SHORT_FORMS = {
    lib.WADC_REG_FRAME_TIME: (lib.WADC_SHORT_FRAME, _DATA),
    lib.WADC_REG_POWER_SETPOINT: (lib.WADC_SHORT_SETPOINT, _DATA),
    lib.WADC_REG_FRAME_SEAL: (lib.WADC_SEALED_FRAME, _DATA + SEAL.size),
    lib.WADC_REG_SETPOINT_SEAL: (lib.WADC_SEALED_SETPOINT, _DATA + SEAL.size),
}
_FRAMES = lib.WADC_SHORT_FRAME, lib.WADC_SEALED_FRAME


def cobs_encode(message: bytes) -> bytes:
    """Consistent overhead byte stuffing (Cheshire and Baker, 1999): the result holds no zero."""
    blocks = []
    for run in message.split(b"\0"):
        while len(run) >= _LONGEST_RUN:
            blocks.append(b"\xff" + run[:_LONGEST_RUN])
            run = run[_LONGEST_RUN:]
        blocks.append(bytes([len(run) + 1]) + run)
    return b"".join(blocks)


def cobs_decode(stuffed: bytes) -> bytes:
    message = b""
    while stuffed:
        code = stuffed[0]
        message, stuffed = message + stuffed[1:code], stuffed[code:]
        if stuffed and code <= _LONGEST_RUN:
            message += b"\0"
    return message


def _exponent(values: tuple[float, ...]) -> int:
    """The smallest e for which every value is within full scale, in steps of 2^e."""
    largest = max(map(abs, values), default=0.0)
    return max(math.frexp(largest / _FULL_SCALE)[1], -lib.WADC_MAX_EXPONENT)


def _short_frame(frame: bytes) -> bytes | None:
    header, signals = frame[: FRAME_HEADER.size], frame[FRAME_HEADER.size :]
    values = struct.unpack(f">{len(signals) // 4}f", signals)
    exponents = _exponent(values[0::2]), _exponent(values[1::2])
    if not math.isfinite(sum(values)) or max(exponents) > lib.WADC_MAX_EXPONENT:
        return None  # sent in full, for the converter to judge
    steps = [round(math.ldexp(value, -exponents[i % 2])) for i, value in enumerate(values)]
    return header + struct.pack(f">2b{len(steps)}h", *exponents, *steps)


def _short_form(pdu: bytes) -> tuple[int, int] | None:
    """The function of a driver's per-frame request, and where what follows its seal starts."""
    return _SHORT_FORMS.get(int.from_bytes(pdu[5:7])) if pdu[0] == modbus.WRITE_READ else None


def shorten(pdu: bytes) -> bytes:
    """The short form of a driver's per-frame request; any other request as it is."""
    if not (form := _short_form(pdu)):
        return pdu
    function, start = form
    body = _short_frame(pdu[start:]) if function in _FRAMES else pdu[start:]
    return bytes([function]) + pdu[_DATA:start] + body if body else pdu


class FramedLink(SerialLink):
    _tag = 0
    _stalled = False

    @property
    def ready(self) -> bool:
        return self.connected and not self._stalled

    async def open(self) -> None:
        await super().open()
        if self._stalled:
            await self.request(modbus.read_request(lib.WADC_REG_MAP_VERSION, 1))
            self._stalled = False

    def _cost(self, pdu: bytes) -> tuple[int, float]:
        size = len(pdu)
        if form := _short_form(pdu):
            size -= _DATA - 1
            if form[0] in _FRAMES:
                size -= (len(pdu) - form[1] - FRAME_HEADER.size) // 2 - 2
        return 1 + size + modbus.reply_size(pdu) + 2 * _ENVELOPE, 0.0

    def _send(self, port: Port, pdu: bytes) -> int:
        self._tag = (self._tag + 1) % lib.WADC_REPLY_TAG
        message = with_crc(bytes([self._tag]) + shorten(pdu), _CRC_INVERSION)
        # The first zero ends whatever noise the converter has heard since the last message.
        port.send(b"\0" + cobs_encode(message) + b"\0")
        return self._tag | lib.WADC_REPLY_TAG

    def _parse(self) -> None:
        *whole, self._buffer = self._buffer.split(b"\0")
        for message in map(cobs_decode, whole):
            intact = has_crc(message, _CRC_INVERSION)
            if intact and self._pending and message[0] == self._pending[0].tag:
                self._deliver(message[1:-2])

    def _give_up(self, error: LinkError) -> None:
        self._buffer, self._stalled = b"", True
        self._fail(error)
