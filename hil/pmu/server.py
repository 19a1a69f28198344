"""Serves one stream as a PMU or a concentrator does, over any transport."""

import asyncio
import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Self

from hil.errors import InputError
from hil.pmu.encoder import StreamEncoder
from hil.pmu.endpoint import Mode, parse_endpoint
from hil.pmu.frame import Command, FrameType
from hil.pmu.links import (
    Address,
    Link,
    any_interface,
    describe,
    open_serial,
    open_udp,
    resolve_udp,
)
from hil.pmu.splitter import FrameSplitter

MAX_CLIENTS = 64
MAX_BACKLOG_BYTES = 1 << 16
ANNOUNCE_EVERY_S = 1.0  # how often a spontaneous stream repeats its configuration


@dataclass
class _Client:
    link: Link
    address: Address | None = None  # on UDP
    wants_data: bool = False
    splitter: FrameSplitter = field(default_factory=FrameSplitter)


class PmuServer:
    """Answers commands, and sends each data frame to the clients that have started the data.

        async with PmuServer("tcp://127.0.0.1:0", encoder) as server:
            server.send(encoder.data_frame(...))

    A client that falls behind loses whole frames, counted in `dropped_frames`, and holds up no one.
    """

    def __init__(self, url: str, encoder: StreamEncoder) -> None:
        self.endpoint = parse_endpoint(url)
        self.encoder = encoder
        self.dropped_frames = 0
        self._clients: dict[object, _Client] = {}
        self._data_link: Link | None = None  # for data that go by UDP while commands come by TCP
        self._announced_s = -math.inf
        self._cleanup = ExitStack()

    @property
    def url(self) -> str:
        """Once started, with the port that the system chose for port 0."""
        return str(self.endpoint)

    @property
    def streaming_clients(self) -> int:
        return sum(client.wants_data for client in self._clients.values())

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except OSError as error:
            self._cleanup.close()
            raise InputError(f"cannot serve {self.url}: {describe(error)}") from None
        return self

    async def __aexit__(self, *_: object) -> None:
        self._cleanup.close()
        for client in self._clients.values():
            client.link.close()
        await asyncio.sleep(0)  # transports free their ports in the loop's next turn

    def send(self, frame: bytes) -> None:
        spontaneous = self.endpoint.mode is Mode.SPONTANEOUS
        if spontaneous and time.monotonic() - self._announced_s >= ANNOUNCE_EVERY_S:
            self._announce()
        for client in self._clients.values():
            if not client.wants_data:
                continue
            if self._data_link:
                host = client.link.address("peername")[0]
                self._send(self._data_link, frame, (host, self.endpoint.data_port))
            else:
                self._send(client.link, frame, client.address)

    def reconfigure(self, encoder: StreamEncoder) -> None:
        """Change the configuration, and send it to all who are taking data."""
        self.encoder = encoder
        self._announce()

    def _announce(self) -> None:
        self._announced_s = time.monotonic()
        frames = self.encoder.configuration_frames(soc=int(time.time()))
        for client in self._clients.values():
            if client.wants_data:
                self._reply(client, frames)

    def _send(self, link: Link, frame: bytes, to: Address | None) -> None:
        if link.backlog_bytes > MAX_BACKLOG_BYTES:
            self.dropped_frames += 1
        else:
            link.send(frame, to)

    def _reply(self, client: _Client, frames: list[bytes]) -> None:
        """The fragments of a CFG-3 go all together or not at all."""
        if client.link.backlog_bytes <= MAX_BACKLOG_BYTES:
            for frame in frames:
                client.link.send(frame, client.address)

    async def _open(self) -> None:
        endpoint = self.endpoint
        if endpoint.mode in (Mode.TCP, Mode.TCP_UDP):
            await self._listen()
            return
        link = self._new_link()
        self._cleanup.callback(link.close)
        if endpoint.mode is Mode.SERIAL:
            await open_serial(link, endpoint)
            return
        address = await resolve_udp(endpoint.address, endpoint.port)
        if endpoint.mode is Mode.UDP:
            await open_udp(link, address)
            self.endpoint = replace(endpoint, port=link.address("sockname")[1])
        else:
            link.on_bytes = _ignore
            await open_udp(link, any_interface(address, 0))
            self._clients[address] = _Client(link, address, wants_data=True)

    async def _listen(self) -> None:
        address, port = self.endpoint.address, self.endpoint.port
        listener = await asyncio.get_running_loop().create_server(self._accept, address, port)
        self._cleanup.callback(listener.close)
        host, port, *_ = listener.sockets[0].getsockname()
        self.endpoint = replace(self.endpoint, port=port)
        if self.endpoint.mode is Mode.TCP_UDP:
            self._data_link = Link(_ignore)
            self._cleanup.callback(self._data_link.close)
            await open_udp(self._data_link, (host, 0))

    def _accept(self) -> Link:
        link = self._new_link()
        self._admit(link, _Client(link))
        link.ended.add_done_callback(lambda _: self._clients.pop(link, None))
        return link

    def _new_link(self) -> Link:
        link: Link = Link(lambda data, sender: self._receive(link, data, sender))
        return link

    def _admit(self, key: object, client: _Client) -> _Client:
        """When full, put out the oldest client, sparing those that take data if we can."""
        if len(self._clients) >= MAX_CLIENTS:
            oldest = self._clients.pop(
                min(self._clients, key=lambda k: self._clients[k].wants_data)
            )
            if oldest.address is None:
                oldest.link.close()
        self._clients[key] = client
        return client

    def _receive(self, link: Link, data: bytes, sender: Address | None) -> None:
        key = sender or link
        client = self._clients.get(key) or self._admit(key, _Client(link, sender))
        for frame in client.splitter.feed(data):
            if (
                frame.type is FrameType.COMMAND
                and frame.idcode == self.encoder.configuration.idcode
            ):
                command = int.from_bytes(frame.body[:2])
                if command in (Command.START, Command.STOP):
                    client.wants_data = command == Command.START
                self._reply(client, self.encoder.replies(command, int(time.time())))


def _ignore(data: bytes, sender: Address | None) -> None:
    """For a socket that only sends."""
