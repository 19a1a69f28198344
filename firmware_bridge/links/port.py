"""A byte stream over TCP, TLS or a serial device, with no retries and no reconnection."""

import asyncio
import contextlib
import os
import socket
import ssl
import struct
import termios
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import serial

from firmware_bridge.errors import LinkError

_CONNECT_TIMEOUT_S = 2.0
_TLS_TIMEOUT_S = 10.0  # a small processor takes seconds over a handshake
_READ_BYTES = 4096


@dataclass(frozen=True)
class Host:
    """The far end of a TCP connection."""

    host: str
    port: int
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Device:
    """A serial port with eight data bits."""

    path: str
    baud: int
    parity: str
    stop_bits: int

    def __str__(self) -> str:
        return self.path


Place = Host | Device


def _cause(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {str(error.reason).replace('_', ' ').lower()}"
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, termios.error):
        return "the port does not take these line settings"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error) or "the connection was dropped"


class _SerialTransport(asyncio.Transport):
    """pyserial opens and sets up the device; the event loop moves its bytes."""

    def __init__(self, device: Device, protocol: asyncio.Protocol) -> None:
        super().__init__()
        self._serial = serial.Serial(
            device.path,
            device.baud,
            parity=device.parity,
            stopbits=device.stop_bits,
            timeout=0,
            exclusive=True,
        )
        try:
            # Applies all settings again. A port that dropped one in silence now refuses it.
            self._serial.timeout = 0
        except termios.error:
            self._serial.close()
            raise
        self._protocol = protocol
        self._unsent = b""
        self._loop = asyncio.get_running_loop()
        os.set_blocking(self._serial.fileno(), False)
        self._loop.add_reader(self._serial.fileno(), self._read)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self._unsent += data
        self._flush()

    def abort(self) -> None:
        if self._serial.is_open:
            self._loop.remove_reader(self._serial.fileno())
            self._loop.remove_writer(self._serial.fileno())
            self._serial.close()

    def _read(self) -> None:
        try:
            data = self._serial.read(_READ_BYTES)
        except OSError as error:
            self._protocol.connection_lost(error)
        else:
            self._protocol.data_received(data)

    def _flush(self) -> None:
        descriptor = self._serial.fileno()
        try:
            with contextlib.suppress(BlockingIOError):
                self._unsent = self._unsent[os.write(descriptor, self._unsent) :]
        except OSError as error:
            self._unsent = b""
            self._loop.call_soon(self._protocol.connection_lost, error)
        if self._unsent:
            self._loop.add_writer(descriptor, self._flush)
        else:
            self._loop.remove_writer(descriptor)


class Port(asyncio.Protocol):
    """One connection. After `abort` or a loss, it calls nothing back."""

    def __init__(
        self, place: Place, on_data: Callable[[bytes], None], on_loss: Callable[[LinkError], None]
    ) -> None:
        self._place = place
        self._on_data = on_data
        self._on_loss = on_loss
        self._transport: asyncio.Transport | None = None
        self._heard = False

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    async def open(self, patience_s: float = 0.0) -> None:
        place = self._place
        try:
            if isinstance(place, Device):
                self._transport = _SerialTransport(place, self)
                return
            least_s = _TLS_TIMEOUT_S if place.tls else _CONNECT_TIMEOUT_S
            async with asyncio.timeout(max(least_s, patience_s)):
                loop = asyncio.get_running_loop()
                await loop.create_connection(lambda: self, place.host, place.port, ssl=place.tls)
        except (OSError, ValueError, termios.error) as error:
            self.abort()
            raise LinkError(f"cannot be reached at {place}: {_cause(error)}") from None

    def send(self, data: bytes) -> None:
        if self._transport:
            self._transport.write(data)

    def abort(self) -> None:
        """Close, and discard whatever is unsent: a command must not arrive after its time."""
        transport, self._transport = self._transport, None
        if transport is None:
            return
        with contextlib.suppress(OSError, AttributeError):
            transport.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
            )
        transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._heard = True
        if self._transport:
            self._on_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport is None:
            return
        self.abort()
        cause = _cause(exc) if exc else "it closed the connection"
        if isinstance(self._place, Host) and self._place.tls and not self._heard:
            cause += "; it may not trust our certificate"  # TLS 1.3 says so only after connecting
        self._on_loss(LinkError(f"was lost at {self._place}: {cause}"))
