"""Modbus TCP, plain or inside TLS."""

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from firmware_bridge.errors import LinkError
from firmware_bridge.links.base import Link
from firmware_bridge.links.port import Host, Place, Port

_HEADER = 6  # transaction id, protocol id, and the length of what follows
_MAX_LENGTH = 254
_LAST_TRANSACTION = 0xFFFF


def split_message(buffer: bytes) -> tuple[bytes, bytes]:
    """The first whole message (empty if there is none yet), and what follows it."""
    if len(buffer) < _HEADER:
        return b"", buffer
    length = int.from_bytes(buffer[4:_HEADER])
    if buffer[2:4] != b"\0\0" or not 2 <= length <= _MAX_LENGTH:
        raise LinkError(f"sent something other than Modbus TCP ({buffer[:_HEADER].hex(' ')})")
    end = _HEADER + length
    return (buffer[:end], buffer[end:]) if len(buffer) >= end else (b"", buffer)


def _is_secure(place: Place) -> bool:
    return isinstance(place, Host) and place.tls is not None


class TcpLink(Link):
    """A timeout ends the connection, so even without transaction ids no reply can come late."""

    remedy = "set commands_per_s, or add window=N to the address if the device takes N at once"

    def __init__(
        self, place: Place, timeout_s: float, unit: int, window: int, check_id: bool
    ) -> None:
        super().__init__(place, timeout_s)
        self.claim += f" unit {unit}"
        self.window = window
        self._unit = unit
        self._check_id = check_id
        self._framer = FramerSocket(DecodePDU(is_server=False))
        self._transaction = 0

    def is_like(self, other: Link) -> bool:
        """Each has a TLS context of its own, and the first one's serves both."""
        return type(self) is type(other) and _is_secure(self._place) == _is_secure(other._place)

    def _send(self, port: Port, pdu: bytes) -> int:
        self._transaction = self._transaction % _LAST_TRANSACTION + 1
        port.send(self._framer.encode(pdu, self._unit, self._transaction))
        return self._transaction

    def _parse(self) -> None:
        try:
            while self._buffer:
                message, self._buffer = split_message(self._buffer)
                if not message:
                    return
                _, unit, transaction, reply = self._framer.decode(message)
                self._check(unit, transaction)
                self._deliver(reply)
        except LinkError as error:
            self.close(error)

    def _check(self, unit: int, transaction: int) -> None:
        if not self._pending:
            raise LinkError("sent a reply that nothing had asked for")
        if unit != self._unit:
            raise LinkError(f"answered as unit {unit}, not {self._unit}")
        if self._check_id and transaction != self._pending[0].tag:
            raise LinkError(
                f"answered transaction {self._pending[0].tag} as {transaction}; if a gateway "
                "changes these ids, add check_id=false to the address"
            )
