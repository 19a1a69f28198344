"""Modbus RTU, safe against late replies and against lines that echo.

An RTU reply does not say which request it answers, so one late reply would shift all that follow.
After any timeout, nothing else is sent until a marker has been answered: a read of one coil or one
discrete input, functions that no driver uses. A refusal serves as well as a value. Devices answer
in order, so all that is late comes before the marker's reply, and is discarded. The two functions
alternate, so that a marker's own late reply cannot end the next recovery.

Some devices ignore both functions. For them the marker is a read of three or four registers at a
given address, which are counts that no driver uses. Only a reply of that size then serves.

A marker's reply cannot be confused with its request, which also shows whether the line echoes.
"""

import asyncio
from time import monotonic

from firmware_bridge import modbus
from firmware_bridge.errors import LinkError
from firmware_bridge.links.port import Place, Port
from firmware_bridge.links.serial import Line, SerialLink, has_crc, with_crc

_READ_COILS, _READ_DISCRETE = 1, 2
_ENVELOPE = 3  # unit and CRC


class RtuLink(SerialLink):
    shares = True
    hint = (
        "if it is on but ignores functions 1 and 2, add marker=N, the first of four holding "
        "registers that it has, and if it needs a pause, settle=1 or gap=0.02,"
    )

    def __init__(
        self, place: Place, timeout_s: float, line: Line, unit: int, marker: int | None = None
    ) -> None:
        super().__init__(place, timeout_s, line)
        self.claim += f" unit {unit}"
        self._unit = unit
        self._markers = [modbus.read_request(0, 1, each) for each in (_READ_COILS, _READ_DISCRETE)]
        if marker is not None:
            self._markers = [modbus.read_request(marker, count) for count in (3, 4)]
        self._in_step = False
        self._echoes = False
        self._sent = b""

    @property
    def ready(self) -> bool:
        return self._in_step and self.connected

    async def open(self) -> None:
        if not self.connected:
            self._in_step = self._echoes = False
        await super().open()
        if not self._in_step:
            await self.request(self._markers[0])
            self._markers.reverse()
            self._in_step = True

    def _cost(self, pdu: bytes) -> tuple[int, float]:
        return len(pdu) + modbus.reply_size(pdu) + 2 * _ENVELOPE, 2 * self._line.gap_s

    def _send(self, port: Port, pdu: bytes) -> int:
        self._sent = message = with_crc(bytes([self._unit]) + pdu)
        wait_s = self.trunk.heard_s + self._line.gap_s - monotonic()
        if wait_s > 0:
            asyncio.get_running_loop().call_later(wait_s, self._transmit, port, message)
        else:
            self._transmit(port, message)
        return pdu[0]

    def _transmit(self, port: Port, message: bytes) -> None:
        if port is self.trunk.port and message is self._sent:
            self._buffer = b""
            port.send(message)

    def _parse(self) -> None:
        """Replies are found by their content, as adapters do not keep the timing of bytes."""
        if not self._pending:
            return
        heard = self._buffer
        if not self._in_step:
            self._echoes |= self._sent in heard
        if self._echoes:
            heard = heard.partition(self._sent)[2]
        if reply := self._find_reply(heard, self._pending[0].tag):
            self._buffer = b""
            self._deliver(reply)

    def _find_reply(self, heard: bytes, function: int) -> bytes | None:
        by_size = not self._in_step and function == modbus.READ_HOLDING
        for start in range(len(heard) - 4):
            if heard[start] != self._unit or heard[start + 1] & ~modbus.EXCEPTION != function:
                continue
            if heard[start + 1] & modbus.EXCEPTION:
                size = 2
            else:
                is_write = function in (modbus.WRITE_ONE, modbus.WRITE_MANY)
                size = 5 if is_write else 2 + heard[start + 2]
            if by_size and size != modbus.reply_size(self._markers[0]):
                continue
            message = heard[start : start + size + _ENVELOPE]
            if len(message) == size + _ENVELOPE and has_crc(message):
                return message[1:-2]
        return None

    def _give_up(self, error: LinkError) -> None:
        if self._buffer == self._sent:
            error = LinkError(f"{error}: the line only echoed the request")
        elif self._buffer:
            error = LinkError(
                f"{error}, except with bytes that are no reply; check baud and parity"
            )
        self._in_step = False
        self._sent = b""
        self._fail(error)
