"""Converters to test against, and links that misbehave."""

import asyncio
import contextlib
import re
import struct

import numpy as np
from support.waiting import until

from firmware_bridge.plan import Endpoint
from firmware_bridge.software import SoftwareConverter

TCP = "modbus-tcp://127.0.0.1:0?timeout=10"
RTU = "modbus-rtu://socket://127.0.0.1:0?timeout=10"
FRAMED = "framed://socket://127.0.0.1:0?timeout=10"
SLOW_HZ = 2  # a frame rate that any link keeps up with, however busy the machine
EPOCH_S = 1_800_000_000


def impatient(url):
    return url.replace("timeout=10", "timeout=0.1")


def endpoints(urls, mode="gains"):
    return [Endpoint(name, url, mode) for name, url in zip("ABCDEF", urls, strict=False)]


def send_power(fleet, *power_pu, reactive_pu=None):
    fleet.send(0.0, [], [], 1.0, power_pu=power_pu, reactive_pu=reactive_pu)


def typical_gains(seed, converters, sites):
    """K1, Kd and K2."""
    rng = np.random.default_rng(seed)
    return [scale * rng.normal(size=(converters, sites)) for scale in (1000, 10, 300)]


def typical_signals(seed, sites):
    """Speeds and angles."""
    rng = np.random.default_rng(seed)
    return 2e-5 * rng.normal(size=sites), 2e-3 * rng.normal(size=sites)


def demand_pu(converter):
    """The law's result for the last command, from register 24."""
    reply = SoftwareConverter.handle(converter, struct.pack(">BHH", 3, 24, 2))
    return struct.unpack(">f", reply[2:])[0]


class RecordingConverter(SoftwareConverter):
    """Notes the demand after each command that comes by Modbus TCP."""

    def __init__(self):
        super().__init__()
        self.commands = []

    @property
    def frame_time_us(self):
        return self._module.frame_time_us

    def handle(self, request):
        reply = super().handle(request)
        if reply[0] == 23:
            self.commands.append(demand_pu(self))
        return reply


class Registers:
    """Someone else's converter: bare registers that refuse any address they lack."""

    def __init__(self, words, functions=(3, 4, 6, 16)):
        self.words = dict(words)
        self.writes = []
        self._functions = functions

    def handle(self, request):
        function, address, count = struct.unpack_from(">BHH", request)
        span = range(address, address + (1 if function == 6 else count))
        if function not in self._functions:
            return bytes([function | 0x80, 1])
        if not all(at in self.words for at in span):
            return bytes([function | 0x80, 2])
        if function in (3, 4):
            return struct.pack(f">BB{count}H", function, 2 * count, *map(self.words.get, span))
        values = (count,) if function == 6 else struct.unpack_from(f">{count}H", request, 6)
        self.words.update(zip(span, values, strict=True))
        self.writes.append((address, *values))
        return request[:5]


async def unchanged(data):
    yield data


class Wire:
    """A relay before a converter. `requests` and `replies` turn each read into what goes on."""

    def __init__(self, url):
        self._far_url = url
        self._far_port = int(re.search(r"127.0.0.1:(\d+)", url)[1])
        self._writers = set()
        self.requests = self.replies = unchanged
        self.echoes = False
        self.heard = []
        self.connections = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        port = self._server.sockets[0].getsockname()[1]
        self.url = self._far_url.replace(f":{self._far_port}", f":{port}")
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.hang_up()

    def hang_up(self):
        for writer in self._writers:
            writer.transport.abort()

    async def _relay(self, near_reader, near):
        self.connections += 1
        self._writers.add(near)
        with contextlib.suppress(OSError, asyncio.CancelledError):
            far_reader, far = await asyncio.open_connection("127.0.0.1", self._far_port)
            self._writers.add(far)
            await asyncio.gather(self._up(near_reader, near, far), self._down(far_reader, near))

    async def _up(self, reader, near, far):
        while data := await reader.read(4096):
            self.heard.append(data)
            if self.echoes:
                near.write(data)
            async for piece in self.requests(data):
                far.write(piece)

    async def _down(self, reader, near):
        while data := await reader.read(4096):
            async for piece in self.replies(data):
                near.write(piece)


async def lost(data):
    return
    yield


def held_until(event):
    async def hold(data):
        await event.wait()
        yield data

    return hold


@contextlib.asynccontextmanager
async def null_modem(socat, *ends):
    """Two joined pseudo-terminals, at the given paths."""
    process = await asyncio.create_subprocess_exec(
        socat, *(f"pty,raw,echo=0,link={end}" for end in ends)
    )
    try:
        await until(lambda: all(end.exists() for end in ends))
        yield
    finally:
        process.terminate()
        await process.wait()


async def output_of(*command):
    process = await asyncio.create_subprocess_exec(
        *map(str, command), stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.STDOUT
    )
    return (await process.communicate())[0].decode()
