"""Ends a real-time run in good order: on a signal, after a time, or at its own wish."""

import asyncio
import signal
import threading
from collections.abc import AsyncIterator, Coroutine, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from typing import Any


class Stop:
    def __init__(self) -> None:
        self.reason: str | None = None
        self._requested = asyncio.Event()

    def request(self, reason: str) -> None:
        self.reason = self.reason or reason
        self._requested.set()

    async def wait(self, duration_s: float | None) -> None:
        try:
            await asyncio.wait_for(self._requested.wait(), duration_s)
        except TimeoutError:
            self.request(f"{duration_s:g} s have passed")

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Only the main thread can take signals. A hang-up stays ignored under nohup."""
        loop = asyncio.get_running_loop()
        numbers = [signal.SIGINT, signal.SIGTERM]
        if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
            numbers.append(signal.SIGHUP)
        with ExitStack() as undo:
            for number in numbers if threading.current_thread() is threading.main_thread() else ():
                loop.add_signal_handler(number, self.request, f"received {number.name}")
                undo.callback(loop.remove_signal_handler, number)
            yield


class Background:
    """Tasks that run for as long as a block does."""

    def __init__(self, group: asyncio.TaskGroup) -> None:
        self._group = group
        self.tasks: set[asyncio.Task[None]] = set()

    def start(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._group.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)


@asynccontextmanager
async def background() -> AsyncIterator[Background]:
    """The block's end cancels the tasks. A task's failure ends the block with that same error."""
    try:
        async with asyncio.TaskGroup() as group:
            running = Background(group)
            yield running
            for task in running.tasks:
                task.cancel()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
