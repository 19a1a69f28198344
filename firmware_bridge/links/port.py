"""A byte stream over pymodbus's transports, with none of its retries or reconnection."""

import asyncio
import contextlib
import os
import socket
import ssl
import struct
import termios
from collections.abc import Callable

from pymodbus.transport import CommParams, CommType, ModbusProtocol

from firmware_bridge.errors import LinkError

_CONNECT_TIMEOUT_S = 2.0


def place(params: CommParams) -> str:
    if params.comm_type == CommType.SERIAL:
        return params.host
    return (
        f"[{params.host}]:{params.port}" if ":" in params.host else f"{params.host}:{params.port}"
    )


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


class Port(ModbusProtocol):
    """One connection. After `abort` or a loss, it calls nothing back."""

    def __init__(
        self,
        params: CommParams,
        on_data: Callable[[bytes], None],
        on_loss: Callable[[LinkError], None],
    ) -> None:
        super().__init__(params, is_server=False)
        self._on_data = on_data
        self._on_loss = on_loss
        self._attached = asyncio.Event()
        self._heard = False

    async def open(self) -> None:
        # ModbusProtocol.connect() would log the cause of a failure rather than raise it.
        try:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                self.transport, _ = await self.call_create()
                await self._attached.wait()
        except (OSError, ValueError, termios.error) as error:
            self.abort()
            where = place(self.comm_params)
            raise LinkError(f"cannot be reached at {where}: {_cause(error)}") from None

    def abort(self) -> None:
        """Close, and discard whatever is unsent: a command must not arrive after its time."""
        if isinstance(self.transport, asyncio.WriteTransport):
            if self.comm_params.comm_type != CommType.SERIAL:
                with contextlib.suppress(OSError, AttributeError):
                    self.transport.get_extra_info("socket").setsockopt(
                        socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                    )
            self.transport.abort()
        self.close()

    def callback_connected(self) -> None:
        self._attached.set()

    def callback_disconnected(self, exc: Exception | None) -> None:
        cause = _cause(exc) if exc else "it closed the connection"
        if self.comm_params.sslctx and not self._heard:
            cause += "; it may not trust our certificate"  # TLS 1.3 says so only after connecting
        self._on_loss(LinkError(f"was lost at {place(self.comm_params)}: {cause}"))

    def callback_data(self, data: bytes, addr: tuple | None = None) -> int:
        self._heard = True
        if not self.is_closing:
            self._on_data(data)
        return len(data)

    def callback_new_connection(self) -> ModbusProtocol:
        return self
