"""Serve a software converter at an address, as a real one would be."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from typing import cast

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.links.address import Address
from firmware_bridge.links.port import Device, Host, Port
from firmware_bridge.links.tcp import split_message
from firmware_bridge.links.tls import tls_context
from firmware_bridge.software import SoftwareConverter, SoftwareUart

Send = Callable[[bytes], None]
Session = Callable[[Send], Callable[[bytes], None]]  # given a way to answer, takes what arrives

_MAX_CLIENTS = 16
# A host sees bytes in batches, so it needs a longer silence than a UART does to end a message.
_HOST_SILENCE_S = 0.02


def serve(
    converter: SoftwareConverter, url: str = "modbus-tcp://127.0.0.1:0", folder: Path = Path()
) -> AbstractAsyncContextManager[str]:
    """Answer at `url` while the context lasts. Yields the URL, with port 0 replaced by a free one.

    The caller ticks the converter, in the same thread.
    """
    address = Address(url, folder)
    session = _uart(converter, address) if address.is_serial else _modbus_tcp(converter)
    return serve_session(session, url, folder)


def serve_session(session: Session, url: str, folder: Path) -> AbstractAsyncContextManager[str]:
    address = Address(url, folder)
    if not address.is_serial:
        return _listen(url, address, *address.network_place(), session)
    place = address.serial_place()
    if isinstance(place, Device):
        return _attach(url, place, session)
    return _listen(url, address, place.host, place.port, session)


def _modbus_tcp(converter: SoftwareConverter) -> Session:
    framer = FramerSocket(DecodePDU(is_server=True))

    def session(send: Send) -> Callable[[bytes], None]:
        buffer = b""

        def receive(data: bytes) -> None:
            nonlocal buffer
            message, buffer = split_message(buffer + data)
            while message:
                _, unit, transaction, request = framer.decode(message)
                send(framer.encode(converter.handle(request), unit, transaction))
                message, buffer = split_message(buffer)

        return receive

    return session


def _uart(converter: SoftwareConverter, address: Address) -> Session:
    unit, silence_s = address.serial_unit(), max(address.line().gap_s, _HOST_SILENCE_S)

    def session(send: Send) -> Callable[[bytes], None]:
        uart = SoftwareUart(converter, framed=address.scheme == "framed", unit=unit)
        timer: asyncio.TimerHandle | None = None

        def answer(reply: bytes) -> None:
            if reply:
                send(reply)

        def receive(data: bytes) -> None:
            nonlocal timer
            if timer:
                timer.cancel()
            answer(uart.receive(data))
            timer = asyncio.get_running_loop().call_later(silence_s, lambda: answer(uart.silence()))

        return receive

    return session


class _Client(asyncio.Protocol):
    def __init__(self, session: Session, clients: set[asyncio.Transport]) -> None:
        self._session = session
        self._clients = clients

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._receive = self._session(self._send)
        self._clients.add(self._transport)
        if len(self._clients) > _MAX_CLIENTS:
            self._transport.abort()

    def _send(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)

    def data_received(self, data: bytes) -> None:
        try:
            self._receive(data)
        except LinkError:
            self._transport.abort()

    def pause_writing(self) -> None:
        self._transport.abort()  # it asks, but does not read the answers

    def connection_lost(self, exc: Exception | None) -> None:
        self._clients.discard(self._transport)


@asynccontextmanager
async def _listen(
    url: str, address: Address, host: str, port: int, session: Session
) -> AsyncIterator[str]:
    secure = address.scheme == "modbus-tls"
    context = tls_context(*address.tls_files(), server=True) if secure else None
    clients: set[asyncio.Transport] = set()
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Client(session, clients), host, port, ssl=context
        )
    except OSError as error:
        raise SetupError(f"cannot listen on {host}:{port}: {error.strerror or error}") from None
    bound = str(Host(host, server.sockets[0].getsockname()[1]))
    try:
        yield url.replace(address.target.removeprefix("socket://"), bound, 1)
    finally:
        server.close()
        for client in list(clients):
            client.abort()


@asynccontextmanager
async def _attach(url: str, device: Device, session: Session) -> AsyncIterator[str]:
    port: Port = Port(device, session(lambda reply: port.send(reply)), on_loss=lambda _: None)
    try:
        await port.open()
    except LinkError as error:
        raise SetupError(f"the serial port {error}") from None
    try:
        yield url
    finally:
        port.abort()
