"""What every link does: send a request once, and end it with its reply or a LinkError."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from firmware_bridge.errors import LinkError
from firmware_bridge.links.port import Place, Port

Answer = asyncio.Future[bytes]

_MAX_BUFFER = 4096


class Pending(NamedTuple):
    tag: int
    answer: Answer
    sent_s: float
    patience_s: float


class Link(ABC):
    window = 1  # how many requests may be in flight
    remedy = "lower the frame rate"

    def __init__(self, place: Place, timeout_s: float) -> None:
        self.claim = str(place)  # what no other converter may share
        self._place = place
        self._timeout_s = timeout_s
        self._port: Port | None = None
        self._pending: deque[Pending] = deque()
        self._buffer = b""
        self._watchdog: asyncio.TimerHandle | None = None

    @property
    def connected(self) -> bool:
        return self._port is not None

    @property
    def ready(self) -> bool:
        """Whether a request can be made. If not, `open` again."""
        return self._port is not None

    async def open(self) -> None:
        if self._port is None:
            port = Port(self._place, self._receive, self.close)
            try:
                await port.open()
            except asyncio.CancelledError:
                port.abort()
                raise
            self._port = port

    def close(self, error: LinkError | None = None) -> None:
        port, self._port, self._buffer = self._port, None, b""
        if port:
            port.abort()
        if self._watchdog:
            self._watchdog.cancel()
            self._watchdog = None
        self._fail(error or LinkError("is closed"))

    def request(self, pdu: bytes) -> Answer:
        loop = asyncio.get_running_loop()
        answer: Answer = loop.create_future()
        if self._port is None or not self._port.is_open:
            self.close()
            answer.set_exception(LinkError(f"was lost at {self._place}"))
            return answer
        tag = self._send(self._port, pdu)
        self._pending.append(Pending(tag, answer, loop.time(), self._patience_s(pdu)))
        if self._watchdog is None:
            self._watchdog = loop.call_later(self._timeout_s, self._watch)
        return answer

    def check_budget(self, requests: Sequence[bytes], rate_hz: float) -> None:  # noqa: B027
        """Raise SetupError if arithmetic alone shows that each frame's requests cannot fit."""

    @abstractmethod
    def _send(self, port: Port, pdu: bytes) -> int:
        """Frame and send a request. Returns the tag by which its reply is known."""

    @abstractmethod
    def _parse(self) -> None:
        """Take what replies there are from the buffer."""

    def _patience_s(self, pdu: bytes) -> float:
        return self._timeout_s

    def _receive(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER:]
        self._parse()

    def _deliver(self, reply: bytes) -> None:
        answer = self._pending.popleft().answer
        if not answer.cancelled():
            answer.set_result(reply)

    def _watch(self) -> None:
        """One timer serves many requests, which keeps timers off the per-frame path."""
        self._watchdog = None
        if not self._pending:
            return
        loop, oldest = asyncio.get_running_loop(), self._pending[0]
        left_s = oldest.sent_s + oldest.patience_s - loop.time()
        if left_s > 0:
            self._watchdog = loop.call_later(min(left_s, self._timeout_s), self._watch)
        else:
            self._give_up(LinkError(f"did not answer within {oldest.patience_s * 1e3:.0f} ms"))

    def _give_up(self, error: LinkError) -> None:
        """End the wait in such a way that the late reply is never taken for another's."""
        self.close(error)

    def _fail(self, error: LinkError) -> None:
        while self._pending:
            answer = self._pending.popleft().answer
            if not answer.cancelled():
                answer.set_exception(LinkError(error))
