"""TCP, UDP and serial lines behind one small interface, for the client and the server alike."""

import asyncio
import ipaddress
import os
import socket
from collections.abc import Callable
from typing import Any, cast

from hil.pmu.endpoint import Endpoint

Address = tuple[Any, ...]


class Link(asyncio.Protocol, asyncio.DatagramProtocol):
    """Calls `on_bytes(data, sender)` as data come; the sender is None except on UDP.

    `ended` gets the reason when the link is lost. Nothing here ever blocks.
    """

    def __init__(self, on_bytes: Callable[[bytes, Address | None], None]) -> None:
        self.on_bytes = on_bytes
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._transports: list[Any] = []  # a serial line has one for reading, then one for writing

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transports.append(transport)

    def data_received(self, data: bytes) -> None:
        self.on_bytes(data, None)

    def datagram_received(self, data: bytes, sender: Address) -> None:
        self.on_bytes(data, sender)

    def connection_lost(self, error: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(describe(error) if error else "the other end closed the link")

    def address(self, which: str) -> Address:
        """`which` is "sockname" or "peername"."""
        return cast(Address, self._transports[0].get_extra_info(which))

    @property
    def backlog_bytes(self) -> int:
        return int(self._transports[-1].get_write_buffer_size())

    def send(self, data: bytes, to: Address | None = None) -> None:
        transport = self._transports[-1]
        if transport.is_closing():
            return
        if to is None:
            transport.write(data)
        else:
            transport.sendto(data, to)

    def close(self) -> None:
        """Close at once: what the system has not yet taken is dropped."""
        for transport in self._transports:
            if not transport.is_closing():
                getattr(transport, "abort", transport.close)()


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or type(error).__name__


async def resolve_udp(host: str, port: int) -> Address:
    found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    # Devices speak IPv4 far more often than IPv6.
    return min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]


def any_interface(like: Address, port: int) -> Address:
    """An address to bind for talking to `like`: on loopback only, if that is where it is."""
    host = ipaddress.ip_address(like[0])
    if host.version == 6:
        return ("::1" if host.is_loopback else "::", port)
    return ("127.0.0.1" if host.is_loopback else "0.0.0.0", port)


async def open_udp(link: Link, local: Address) -> None:
    """Bind `local`; if it is an IPv4 multicast group, join that too."""
    host = ipaddress.ip_address(local[0])
    udp = socket.socket(socket.AF_INET6 if host.version == 6 else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        if host.is_multicast:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, host.packed + bytes(4))
        udp.bind(local)
    except OSError:
        udp.close()
        raise
    await asyncio.get_running_loop().create_datagram_endpoint(lambda: link, sock=udp)


async def open_serial(link: Link, endpoint: Endpoint) -> None:
    """pyserial sets up the line (8N1), and the event loop then reads and writes it."""
    import serial

    try:
        line = serial.Serial(endpoint.address, endpoint.baud, exclusive=True)
    except ValueError as error:
        raise OSError(str(error)) from None
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: link, line)
    await loop.connect_write_pipe(lambda: link, os.fdopen(os.dup(line.fileno()), "wb", 0))
