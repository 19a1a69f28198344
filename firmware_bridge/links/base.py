"""What every link does: send a request once, and end it with its reply or a LinkError."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from time import monotonic
from typing import NamedTuple

from firmware_bridge import modbus
from firmware_bridge.errors import LinkError
from firmware_bridge.links.port import Place, Port

Answer = asyncio.Future[bytes]

_MAX_BUFFER = 4096
_TRUSTED_AFTER = 3  # answers in a row; until then, a failure comes with the link's hint


class Pending(NamedTuple):
    tag: int
    answer: Answer
    sent_s: float
    patience_s: float


class Trunk:
    """A connection or a line. The links of its units take turns on it, in the order of asking."""

    def __init__(self, place: Place, link: "Link") -> None:
        self.place = place
        self.links = [link]
        self.port: Port | None = None
        self.gap_s = 0.0  # from a reply to the next request
        self.settle_s = 0.0  # from connecting to the first request
        self.stale_s = math.inf  # the longest that a write may wait for its turn
        self.heard_s = -math.inf
        self._turn = link
        self._waiting: deque[tuple[Link, bytes, Answer, float]] = deque()
        self._opening = asyncio.Lock()
        self._wake: asyncio.TimerHandle | None = None

    async def open(self, patience_s: float) -> None:
        async with self._opening:
            if self.port is None:
                port = Port(self.place, self._receive, self.close)
                try:
                    await port.open(patience_s)
                    await asyncio.sleep(self.settle_s)
                except asyncio.CancelledError:
                    port.abort()
                    raise
                self.port = port

    def close(self, error: LinkError) -> None:
        port, self.port = self.port, None
        if port:
            port.abort()
        while self._waiting:
            _end(self._waiting.popleft()[2], error)
        for link in self.links:
            link._drop(error)

    def submit(self, link: "Link", pdu: bytes, answer: Answer) -> None:
        self._waiting.append((link, pdu, answer, monotonic()))
        self.proceed()

    def proceed(self) -> None:
        while self._waiting and self.port:
            link, pdu, answer, asked_s = self._waiting[0]
            if link is not self._turn and self._turn._pending:
                return
            now_s = monotonic()
            if now_s < self.heard_s + self.gap_s:
                self._wake_in(self.heard_s + self.gap_s - now_s)
                return
            self._waiting.popleft()
            if pdu[0] > modbus.READ_INPUT and now_s - asked_s > self.stale_s + self.gap_s:
                _end(
                    answer, LinkError("was not sent a write that had waited too long for its turn")
                )
            elif not answer.cancelled():
                self._turn = link
                link._start(self.port, pdu, answer)

    def _wake_in(self, wait_s: float) -> None:
        if self._wake:
            self._wake.cancel()
        self._wake = asyncio.get_running_loop().call_later(wait_s, self.proceed)

    def _receive(self, data: bytes) -> None:
        self.heard_s = monotonic()
        self._turn._receive(data)
        self.proceed()


def _end(answer: Answer, error: LinkError) -> None:
    if not answer.cancelled():
        answer.set_exception(LinkError(error))


class Link(ABC):
    window = 1  # how many requests may be in flight
    shares = False  # whether other units at its place may use its trunk
    remedy = "lower the frame rate"
    hint = "if it needs a pause after connecting or between requests, add settle=1 or gap=0.02"

    def __init__(self, place: Place, timeout_s: float) -> None:
        self.claim = str(place)  # what no other converter may share
        self.trunk = Trunk(place, self)
        self._place = place
        self._timeout_s = timeout_s
        self._pending: deque[Pending] = deque()
        self._buffer = b""
        self._watchdog: asyncio.TimerHandle | None = None
        self._opened = False
        self._answers_to_trust = _TRUSTED_AFTER

    @property
    def connected(self) -> bool:
        return self._opened

    @property
    def ready(self) -> bool:
        """Whether a request can be made. If not, `open` again."""
        return self._opened

    async def open(self) -> None:
        await self.trunk.open(self._timeout_s)
        self._opened = True

    def close(self, error: LinkError | None = None) -> None:
        self.trunk.close(error or LinkError("is closed"))

    def request(self, pdu: bytes) -> Answer:
        answer: Answer = asyncio.get_running_loop().create_future()
        port = self.trunk.port
        if self._opened and port and port.is_open:
            self.trunk.submit(self, pdu, answer)
            return answer
        if self._opened:
            self.close()
        answer.set_exception(LinkError(f"was lost at {self._place}"))
        return answer

    def _start(self, port: Port, pdu: bytes, answer: Answer) -> None:
        loop = asyncio.get_running_loop()
        tag = self._send(port, pdu)
        self._pending.append(Pending(tag, answer, loop.time(), self._patience_s(pdu)))
        if self._watchdog is None:
            self._watchdog = loop.call_later(self._timeout_s, self._watch)

    def _drop(self, error: LinkError) -> None:
        self._opened, self._buffer = False, b""
        if self._watchdog:
            self._watchdog.cancel()
            self._watchdog = None
        self._fail(error)

    def check_budget(self, requests: Sequence[bytes], rate_hz: float) -> float:
        """The share of the trunk's time that each frame's requests need, by arithmetic alone.

        Raises SetupError if they cannot fit.
        """
        return 0.0

    def is_like(self, other: "Link") -> bool:
        """Whether the two could be on one trunk."""
        return type(self) is type(other) and self._place == other._place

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
        self._answers_to_trust = max(0, self._answers_to_trust - 1)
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
            self.trunk.proceed()

    def _give_up(self, error: LinkError) -> None:
        """End the wait in such a way that the late reply is never taken for another's."""
        self.close(error)

    def _fail(self, error: LinkError) -> None:
        if self._answers_to_trust:
            self._answers_to_trust = _TRUSTED_AFTER
            error = LinkError(f"{error}; {self.hint} to its address")
        while self._pending:
            _end(self._pending.popleft().answer, error)
