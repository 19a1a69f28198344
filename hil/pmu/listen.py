"""Follow one live stream in the foreground, as a command does."""

import asyncio
import signal
import time
from collections.abc import Callable

from hil.errors import InputError
from hil.pmu.client import LinkHealth, PmuClient
from hil.pmu.decoder import Message
from hil.pmu.endpoint import Mode

FIRST_DATA_WITHIN_S = 70.0  # a spontaneous stream need send its configuration only once a minute
_LOOK_EVERY_S = 0.1


def listen(
    url: str,
    on_message: Callable[[Message], None],
    on_notice: Callable[[str], None],
    count: int | None = None,
    seconds: float | None = None,
    patience_s: float = FIRST_DATA_WITHIN_S,
) -> LinkHealth:
    """Return after `count` decoded data frames, `seconds` of data, or a signal such as Ctrl-C.

    A stream that cannot be started raises InputError, as does a spontaneous one with nothing to
    decode within `patience_s`. One that is lost later is reconnected.
    Signals take effect between messages, so `on_message` is never cut off.
    """
    return asyncio.run(_Listener(url, on_message, on_notice, count, seconds).run(patience_s))


class _Listener:
    def __init__(
        self,
        url: str,
        on_message: Callable[[Message], None],
        on_notice: Callable[[str], None],
        count: int | None,
        seconds: float | None,
    ) -> None:
        self._client = PmuClient(url if "://" in url else f"tcp://{url}", on_message=self._pass_on)
        self._on_message, self._on_notice = on_message, on_notice
        self._frames_left, self._seconds = count, seconds
        self._first_data_s: float | None = None
        self._problem: str | None = None
        self._done = False

    async def run(self, patience_s: float) -> LinkHealth:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number is signal.SIGHUP and signal.getsignal(number) is signal.SIG_IGN:  # nohup
                continue
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        if self._client.endpoint.mode is not Mode.SPONTANEOUS:
            patience_s = FIRST_DATA_WITHIN_S
        started_s = time.monotonic()
        link = asyncio.create_task(self._client.run())
        try:
            while not (self._done or self._time_is_up()):
                await asyncio.wait([link], timeout=_LOOK_EVERY_S)
                if link.done():
                    link.result()
                self._watch(time.monotonic() - started_s, patience_s)
        finally:
            link.cancel()
        return self._client.health

    def _stop(self) -> None:
        self._done = True

    def _time_is_up(self) -> bool:
        if self._seconds is None or self._first_data_s is None:
            return False
        return time.monotonic() - self._first_data_s >= self._seconds

    def _watch(self, elapsed_s: float, patience_s: float) -> None:
        health, endpoint = self._client.health, self._client.endpoint
        if not health.data_frames and (health.failures or elapsed_s > patience_s):
            problem = health.problem or "no data that can be decoded"
            if not health.failures and patience_s < FIRST_DATA_WITHIN_S:
                problem += f" after {patience_s:g} s; a configuration may come only once a minute"
            raise InputError(f"{endpoint}: {problem}")
        if health.problem != self._problem:
            self._problem = health.problem
            self._on_notice(f"{endpoint}: {health.problem or 'streaming'}")

    def _pass_on(self, message: Message) -> None:
        if self._done or self._time_is_up():
            return
        self._on_message(message)
        if message.measurements:
            self._first_data_s = self._first_data_s or time.monotonic()
            if self._frames_left is not None:
                self._frames_left -= 1
                self._done = self._done or self._frames_left == 0
