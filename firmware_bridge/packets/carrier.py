"""Whole packets over a UDP or a TCP socket."""

import asyncio
import os
from collections.abc import Callable
from typing import Any, cast

from firmware_bridge.packets.address import Wire

Reply = Callable[[bytes], bool]


def cause(error: BaseException | None) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    if isinstance(error, TimeoutError):
        return "timed out"
    return str(error or "it closed the connection")


class Carrier(asyncio.Protocol, asyncio.DatagramProtocol):
    """`on_packet` is also given a way to answer. A TCP stream is cut by the layout's size."""

    def __init__(
        self,
        wire: Wire,
        on_packet: Callable[[bytes, Reply], None],
        on_error: Callable[[str], None] = lambda cause: None,
    ) -> None:
        self._wire = wire
        self._on_packet = on_packet
        self._on_error = on_error
        self._transport: Any = None
        self._buffer = b""
        self.peer: Any = None
        """For an unconnected UDP socket: where to send, and the one host to hear."""

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    def send(self, packet: bytes, to: object = None) -> bool:
        """A packet that would have to wait behind another is dropped, as it would come late."""
        if self._transport is None or self._transport.get_write_buffer_size():
            return False
        if self._wire.scheme == "udp":
            self._transport.sendto(packet, to or self.peer)
        else:
            self._transport.write(packet)
        return True

    def close(self) -> None:
        transport, self._transport = self._transport, None
        if transport:
            transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if self.peer is None or addr[0] == self.peer[0]:
            self._on_packet(data, lambda answer: self.send(answer, addr))

    def data_received(self, data: bytes) -> None:
        data, size = self._buffer + data, self._wire.layout.size
        whole = len(data) - len(data) % size
        self._buffer = data[whole:]
        for start in range(0, whole, size):
            self._on_packet(data[start : start + size], self.send)

    def error_received(self, exc: Exception) -> None:
        self._on_error(cause(exc))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport is not None:
            self._transport = None
            self._on_error(cause(exc))
