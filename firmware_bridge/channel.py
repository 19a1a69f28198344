"""One converter in real time: whose turn it is on the link, and getting the link back."""

import asyncio
import contextlib
import math
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic

from firmware_bridge.errors import FaultError, LinkError, SetupError
from firmware_bridge.health import Watch
from firmware_bridge.links.base import Answer, Link
from firmware_bridge.modbus import Dialogue

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.02, 0.5
_ROUND_TRIP_TRIES = 20
_HAND_BACK_S, _HAND_BACK_RETRY_S = 3.0, 0.1
_COURTESY_S = 0.5  # for a converter that withdraws in any case


async def converse(dialogue: Dialogue[None], request: Callable[[bytes], Awaitable[bytes]]) -> None:
    with contextlib.suppress(StopIteration):
        asking = next(dialogue)
        while True:
            asking = dialogue.send(await request(asking))


class Channel:
    """Commands go out at once if the link is free. If not, only the newest waits, for one frame.

    The requests of a gain update ("errands") take turns with commands, so neither starves. The
    per-frame path runs on callbacks: waking a task would cost a turn of the event loop.
    """

    def __init__(self, watch: Watch, link: Link, frame_s: float) -> None:
        self.watch = watch
        self._driver = watch.driver
        self._link = link
        self._frame_s = frame_s
        self._in_flight = 0
        self._newest: tuple[Dialogue[None], float] | None = None
        self._errands: deque[tuple[bytes, Answer]] = deque()
        self._recovery: asyncio.Task[None] | None = None
        self._open = self._handed_back = False

    async def open(self) -> None:
        """Raises SetupError for a wrong or slow converter. An absent one is sought until closed."""
        try:
            await self._connect()
            await self._check_round_trip()
        except LinkError as error:
            self.watch.failed(monotonic(), error)
        self._open, self._handed_back = True, False
        self._dispatch()

    async def hand_back(self) -> str | None:
        """Command no more, and release it. Gives a sentence if that mattered and failed."""
        if self._handed_back or not self._open:
            return None
        self._handed_back, self._newest = True, None
        driver, failure = self._driver, None
        if not driver.engaged:
            return None
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_COURTESY_S if driver.withdraws_itself else _HAND_BACK_S):
                while driver.engaged:
                    failure = failure or "was not handed back: it did not answer"
                    try:
                        await self.run(driver.release())
                        failure = driver.trouble
                    except LinkError as error:
                        failure = f"was not handed back: it {error}"
                    if driver.engaged:
                        await asyncio.sleep(_HAND_BACK_RETRY_S)
        return self.watch.sentence(failure) if failure and not driver.withdraws_itself else None

    async def close(self) -> None:
        self._open = False
        if self._recovery:
            self._recovery.cancel()
            await asyncio.wait([self._recovery])
            self._recovery = None
        self._link.close()
        self._fail_errands(LinkError("is closed"))

    def offer(self, dialogue: Dialogue[None]) -> None:
        if self._handed_back:
            return
        now_s = monotonic()
        if self._open and self._has_room():
            self._in_flight += 1
            self._advance(dialogue, now_s)
        else:
            self.watch.dropped += self._newest is not None
            self._newest = dialogue, now_s
            self._dispatch()
        self.watch.asked(now_s)

    async def run(self, dialogue: Dialogue[None]) -> None:
        """Hold a dialogue in the gaps between commands."""

        def errand(request: bytes) -> Answer:
            if not self._open:
                raise LinkError("is closed")
            answer: Answer = asyncio.get_running_loop().create_future()
            self._errands.append((request, answer))
            self._dispatch()
            return answer

        await converse(dialogue, errand)

    def _has_room(self) -> bool:
        return self._in_flight < self._link.window and self._is_up() and self._recovery is None

    def _is_up(self) -> bool:
        return self._link.ready and self._driver.ready

    def _dispatch(self, errand_first: bool = False) -> None:
        if errand_first:
            self._start_errand()
        self._start_newest()
        self._start_errand()
        if self._in_flight or self._recovery or self._is_up():
            return
        if self._open:
            self._recovery = asyncio.create_task(self._recover())
        else:
            self._fail_errands(LinkError("is closed"))

    def _start_newest(self) -> None:
        if self._newest is None or not (self._open and self._has_room()):
            return
        (dialogue, offered_s), self._newest = self._newest, None
        now_s = monotonic()
        if now_s - offered_s > self._frame_s:
            self.watch.dropped += 1
        else:
            self._in_flight += 1
            self._advance(dialogue, now_s)

    def _advance(
        self, dialogue: Dialogue[None], started_s: float, answer: Answer | None = None
    ) -> None:
        try:
            request = dialogue.send(answer.result()) if answer else next(dialogue)
        except StopIteration:
            now_s = monotonic()
            self.watch.acknowledged(now_s, now_s - started_s)
        except LinkError as error:
            self.watch.dropped += 1
            self.watch.failed(monotonic() if isinstance(error, FaultError) else started_s, error)
        else:
            self._link.request(request).add_done_callback(
                partial(self._advance, dialogue, started_s)
            )
            return
        self._in_flight -= 1
        self._dispatch(errand_first=True)

    def _start_errand(self) -> None:
        if self._errands and self._has_room():
            request, wanted = self._errands.popleft()
            self._in_flight += 1
            self._link.request(request).add_done_callback(partial(self._end_errand, wanted))

    def _end_errand(self, wanted: Answer, answer: Answer) -> None:
        error = answer.exception()
        if not wanted.cancelled():
            wanted.set_exception(error) if error else wanted.set_result(answer.result())
        self._in_flight -= 1
        self._dispatch()

    def _fail_errands(self, error: Exception) -> None:
        while self._errands:
            _, wanted = self._errands.popleft()
            if not wanted.cancelled():
                wanted.set_exception(LinkError(error))

    async def _recover(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                await self._connect()
                break
            except (LinkError, SetupError) as error:
                self.watch.failed(monotonic(), error)
                self._fail_errands(error)
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)
        self._recovery = None
        self._dispatch()

    async def _connect(self) -> None:
        if not self._link.connected:
            self._driver.ready = False  # another device may answer at the same address now
        await self._link.open()
        if not self._driver.ready:
            await converse(self._driver.connect(), self._link.request)

    async def _check_round_trip(self) -> None:
        """Judge the link by its best round trip, so that a busy host does not condemn it."""
        requests = len(self._driver.traffic())
        best_s = math.inf
        for _ in range(_ROUND_TRIP_TRIES):
            started_s = monotonic()
            await converse(self._driver.ping(), self._link.request)
            round_trip_s = monotonic() - started_s
            self.watch.acknowledged(monotonic(), round_trip_s)
            best_s = min(best_s, round_trip_s)
            if best_s * requests <= self._frame_s * self._link.window:
                return
        raise SetupError(
            f"the link is too slow: {requests} request(s) a frame × {best_s * 1e3:.1f} ms for the "
            f"best of {_ROUND_TRIP_TRIES} round trips ÷ {self._link.window} in flight = "
            f"{best_s * requests / self._link.window * 1e3:.1f} ms, but a frame comes every "
            f"{self._frame_s * 1e3:.1f} ms; {self._link.remedy}"
        )
