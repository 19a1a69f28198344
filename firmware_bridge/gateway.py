"""Serve several Modbus units, of any kind, at one address."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from firmware_bridge.errors import SetupError
from firmware_bridge.links.address import Address
from firmware_bridge.links.tcp import split_message
from firmware_bridge.server import Send, Session, serve_session

Unit = Callable[[bytes], bytes]
"""From a request's PDU to the reply's."""

_SILENCE_S = 0.05


def serve_units(
    units: Mapping[int, Unit], url: str, folder: Path = Path()
) -> AbstractAsyncContextManager[str]:
    """As `server.serve`. A unit that is not in the mapping at the moment gives no answer."""
    address = Address(url, folder)
    if address.scheme == "framed":
        raise SetupError("framed:// carries the firmware module alone, and only one")
    return serve_session(_session(units, address.is_serial), url, folder)


def _session(units: Mapping[int, Unit], is_rtu: bool) -> Session:
    framer = (FramerRTU if is_rtu else FramerSocket)(DecodePDU(is_server=True))

    def session(send: Send) -> Callable[[bytes], None]:
        buffer, heard_s = b"", 0.0

        def receive(data: bytes) -> None:
            nonlocal buffer, heard_s
            now_s = asyncio.get_running_loop().time()
            is_leftover = is_rtu and now_s - heard_s > _SILENCE_S
            buffer, heard_s = data if is_leftover else buffer + data, now_s
            while buffer:
                used, unit, transaction, request = framer.decode(
                    buffer[-512:] if is_rtu else split_message(buffer)[0]
                )
                if not used:
                    return
                buffer = b"" if is_rtu else buffer[used:]
                if request and unit in units:
                    send(framer.encode(units[unit](request), unit, transaction))

        return receive

    return session
