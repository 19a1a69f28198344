"""Keeps one PMU or concentrator streaming, over any transport."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

from hil.pmu.configuration import Configuration
from hil.pmu.decoder import Drops, Message, StreamDecoder
from hil.pmu.endpoint import Mode, parse_endpoint
from hil.pmu.frame import Command, FrameType, pack_command, repack_frame
from hil.pmu.links import (
    Address,
    Link,
    any_interface,
    describe,
    open_serial,
    open_udp,
    resolve_udp,
)
from hil.pmu.shared_port import SharedPort
from hil.pmu.splitter import FrameSplitter

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 2.0


class LinkState(StrEnum):
    CONNECTING = "connecting"
    CONFIGURING = "configuring"
    STREAMING = "streaming"
    DOWN = "down"


@dataclass(frozen=True)
class LinkHealth:
    state: LinkState
    problem: str | None  # the latest failure; None while streaming
    data_frames: int
    silent_s: float | None  # since the last data frame
    failures: int  # attempts that failed and links that were lost
    drops: Drops


class PmuClient:
    """Hands every byte received to `on_bytes(data, arrival_s)`, timed by `time.monotonic`.

    It asks for the configuration, starts the data, and asks again when a change is announced.
    After `timeout_s` without an answer or without data it starts afresh. `on_message` gets the
    same bytes decoded, and is for callers that need no `Receiver`.
    """

    def __init__(
        self,
        url: str,
        on_bytes: Callable[[bytes, float], None] | None = None,
        timeout_s: float = 2.0,
        on_message: Callable[[Message], None] | None = None,
    ) -> None:
        self.endpoint = parse_endpoint(url)
        self.configuration: Configuration | None = None
        self._on_bytes, self._on_message = on_bytes, on_message
        self._wanted_idcode = self.endpoint.options.get("id")
        self._idcode = 1 if self._wanted_idcode is None else self._wanted_idcode
        self._timeout_s = timeout_s
        self._decoder = StreamDecoder()
        self._state = LinkState.CONNECTING
        self._problem: str | None = None
        self._frame_problem: str | None = None
        self._data_frames = self._failures = 0
        self._data_s = -math.inf
        self._retry_s = _FIRST_RETRY_S
        self._is_configured = False
        self._configuration_request = Command.SEND_CFG2
        self._link: Link | None = None
        self._device: Address | None = None  # where commands go, if by UDP
        self._device_host: str | None = None
        self._port: SharedPort | None = None
        self._news = asyncio.Event()
        self._callback_error: Exception | None = None

    @property
    def health(self) -> LinkHealth:
        silent_s = time.monotonic() - self._data_s if self._data_frames else None
        return LinkHealth(
            self._state,
            self._problem,
            self._data_frames,
            silent_s,
            self._failures,
            self._decoder.drops,
        )

    async def run(self) -> None:
        """Run until cancelled. Only an exception from a callback ends it otherwise."""
        while True:
            try:
                with ExitStack() as cleanup:
                    await self._connect(cleanup)
                    await self._stream()
            except OSError as error:
                if self._callback_error:
                    raise
                self._state, self._problem = LinkState.DOWN, describe(error)
                self._failures += 1
            await asyncio.sleep(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)

    def request(self, command: Command) -> None:
        """Send a command if the link is up. Any answer comes through the callbacks."""
        if self._link and self.endpoint.mode is not Mode.SPONTANEOUS:
            self._link.send(pack_command(self._idcode, command, int(time.time())), self._device)

    async def _connect(self, cleanup: ExitStack) -> None:
        self._state, self._link = LinkState.CONNECTING, None
        self._is_configured, self._frame_problem = False, None
        link = self._new_link(cleanup)
        try:
            async with asyncio.timeout(self._timeout_s):
                link = await self._open(link, cleanup)
        except TimeoutError:
            raise TimeoutError(f"no connection within {self._timeout_s:g} s") from None
        self._link = link
        link.ended.add_done_callback(self._wake)
        cleanup.callback(link.ended.remove_done_callback, self._wake)
        # A device on UDP or a serial line cannot tell that we have gone.
        cleanup.callback(self.request, Command.STOP)

    def _wake(self, _: object) -> None:
        self._news.set()

    def _new_link(self, cleanup: ExitStack) -> Link:
        link = Link(self._receive)
        cleanup.callback(link.close)
        return link

    async def _open(self, link: Link, cleanup: ExitStack) -> Link:
        endpoint = self.endpoint
        if endpoint.mode is Mode.SERIAL:
            await open_serial(link, endpoint)
        elif endpoint.mode is Mode.SPONTANEOUS:
            return await self._listen(await resolve_udp(endpoint.address, endpoint.port), cleanup)
        elif endpoint.mode is Mode.UDP:
            self._device = await resolve_udp(endpoint.address, endpoint.port)
            self._device_host = self._device[0]
            return await self._listen(any_interface(self._device, endpoint.data_port), cleanup)
        else:
            loop = asyncio.get_running_loop()
            await loop.create_connection(lambda: link, endpoint.address, endpoint.port)
        if endpoint.mode is Mode.TCP_UDP:
            link.on_bytes = partial(self._receive_whole_frames, FrameSplitter())
            self._device_host = link.address("peername")[0]
            local = (link.address("sockname")[0], endpoint.data_port)
            await self._listen(local, cleanup)
        return link

    async def _listen(self, local: Address, cleanup: ExitStack) -> Link:
        """Take what comes to a UDP port: all of it, or with ?id= that stream alone."""
        if self._wanted_idcode is None:
            await open_udp(link := self._new_link(cleanup), local)
            return link
        self._port = await SharedPort.join(local, self._wanted_idcode, self._receive, cleanup)
        return self._port.link

    def _other_streams(self) -> str | None:
        if not self._port or not self._port.other_idcodes:
            return None
        others = ", ".join(map(str, sorted(self._port.other_idcodes)[:8]))
        return f"nothing with id code {self._wanted_idcode} has come; the port receives {others}"

    async def _stream(self) -> None:
        await self._configure()
        self.request(Command.START)
        started_s = time.monotonic()
        while True:
            if self._decoder.wants_configuration and self._data_s > started_s:
                await self._configure()
                self.request(Command.START)
                started_s = time.monotonic()
            rate_hz = self.configuration.rate_hz if self.configuration else 0
            patience_s = self._timeout_s + (1 / rate_hz if rate_hz else 0)
            if (left_s := max(self._data_s, started_s) + patience_s - time.monotonic()) <= 0:
                raise TimeoutError(f"no data for {patience_s:.1f} s")
            await self._wait_for_news(left_s)

    async def _configure(self) -> None:
        self._state, self._is_configured = LinkState.CONFIGURING, False
        if self.endpoint.mode is Mode.SPONTANEOUS:
            while self._decoder.wants_configuration:
                await self._wait_for_news(self._timeout_s)
                self._problem = (
                    self._frame_problem
                    or self._other_streams()
                    or "waiting for a configuration frame"
                )
            return
        # A device is silent on what it does not support, and a large concentrator has only CFG-3.
        first = self._configuration_request
        for command in (first, *({Command.SEND_CFG2, Command.SEND_CFG3} - {first})):
            if await self._ask(command):
                self._configuration_request = command
                return
        raise TimeoutError(
            self._frame_problem
            or self._other_streams()
            or f"no configuration within {self._timeout_s:g} s of asking; "
            f"a device ignores a wrong id code, and we sent {self._idcode} (set it with ?id=N)"
        )

    async def _ask(self, command: Command) -> bool:
        deadline_s = time.monotonic() + self._timeout_s
        asked_idcode = None
        while not self._is_configured and (left_s := deadline_s - time.monotonic()) > 0:
            if asked_idcode != self._idcode:
                asked_idcode = self._idcode
                self.request(command)
            await self._wait_for_news(left_s)
        return self._is_configured

    async def _wait_for_news(self, timeout_s: float) -> None:
        timer = asyncio.get_running_loop().call_later(timeout_s, self._news.set)
        try:
            await self._news.wait()
        finally:
            timer.cancel()
        self._news.clear()
        if self._callback_error:
            raise self._callback_error
        if self._link and self._link.ended.done():
            raise ConnectionError(self._link.ended.result())

    def _receive_whole_frames(self, splitter: FrameSplitter, data: bytes, _: object) -> None:
        """TCP and UDP merge into one stream of bytes: no datagram may land inside a frame."""
        for frame in splitter.feed(data):
            self._receive(repack_frame(frame), None)

    def _receive(self, data: bytes, sender: Address | None) -> None:
        arrival_s = time.monotonic()
        if self._callback_error or (sender and self._device_host not in (None, sender[0])):
            return
        try:
            if self._on_bytes:
                self._on_bytes(data, arrival_s)
            for message in self._decoder.feed(data):
                self._note(message, arrival_s)
                if self._on_message:
                    self._on_message(message)
        except Exception as error:  # asyncio would only log it, and we would reconnect for ever
            self._callback_error = error
            self._news.set()

    def _note(self, message: Message, arrival_s: float) -> None:
        frame = message.frame
        if frame.type is FrameType.COMMAND:  # our own, on a line that echoes
            return
        if message.measurements and not message.problem:
            self._data_frames += 1
            self._state, self._problem, self._retry_s = LinkState.STREAMING, None, _FIRST_RETRY_S
        else:
            self._frame_problem = message.problem
            if self._wanted_idcode is None:
                self._idcode = frame.idcode
            self._news.set()
        if frame.type is FrameType.DATA:
            self._data_s = arrival_s
        elif message.configuration and frame.type is not FrameType.CFG1:
            self.configuration, self._is_configured = message.configuration, True
