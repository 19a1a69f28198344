"""The controller's end: one packet a frame for all the converters at an address."""

import asyncio
import contextlib
import math
import socket
import struct
import time
from collections.abc import Sequence
from time import monotonic
from typing import Any

from firmware_bridge.drivers.base import Driver, Frame, Report, Terms
from firmware_bridge.drivers.limiter import Limiter
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.health import Watch
from firmware_bridge.modbus import Dialogue
from firmware_bridge.packets.address import POWER_ONLY, Slots, Wire, shared_packets
from firmware_bridge.packets.carrier import Carrier, Reply, cause
from firmware_bridge.packets.layout import LAST_COUNT
from firmware_bridge.plan import Endpoint

_SETPOINT = struct.Struct("3d")  # the frame's time, P and Q
_LAST_ZEROS = 3
"""So many packets of zeros follow the last command, in case some are lost."""
_LEAST_GAP_S = 0.002
"""A GTNET card is reported to crash above 1 kHz, which a host that catches up could reach."""
_CONNECT_S, _RETRY_S = 2.0, 0.2
_MOST_UNANSWERED = 256


class PacketDriver(Driver):
    """Its dialogue is one setpoint, which its `PacketChannel` takes and never answers."""

    def __init__(self) -> None:
        self.said = Report()
        self.limiter = Limiter(Terms(math.inf))

    def connect(self) -> Dialogue[None]:
        yield from ()

    def command(self, frame: Frame, column: int) -> Dialogue[None]:
        powers_pu = frame.power_pu[column], frame.reactive_pu[column]
        yield _SETPOINT.pack(frame.time_us / 1e6, *self.limiter.setpoints(monotonic(), *powers_pu))

    def poll(self) -> Dialogue[None]:
        self.limiter.restart(0.0)
        yield from ()

    def report(self, sequence: int) -> Report:
        return self.said

    def traffic(self) -> list[bytes]:
        return []


class PacketSender:
    """Without an answer, a converter counts as reachable unless the network says otherwise."""

    def __init__(self, wire: Wire, frame_s: float) -> None:
        self._wire = wire
        self._frame_s = frame_s
        self._channels: list[PacketChannel] = []
        self._offered: set[PacketChannel] = set()
        self._values = [0.0] * wire.layout.slots
        self._stamp_s: float | None = None
        self._carrier = Carrier(wire, self._take_answer, self._fail_at_place)
        self._keeper: asyncio.Task[None] | None = None
        self._put_off: asyncio.TimerHandle | None = None
        self._sent = self._zeros_due = 0
        self._sent_s = self._failed_s = -math.inf
        self._unanswered: dict[int, float] = {}

    def channel(self, name: str, slots: Slots, timeout_s: float) -> "PacketChannel":
        self._channels.append(PacketChannel(self, name, slots, timeout_s))
        return self._channels[-1]

    async def open(self) -> None:
        await self._connect(first=True)
        self._keeper = asyncio.create_task(self._keep_connected())
        self._note_sending(monotonic())

    async def close(self) -> None:
        if self._keeper:
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
        if self._put_off:
            self._put_off.cancel()
        self._values, self._stamp_s = [0.0] * len(self._values), None
        for _ in range(self._zeros_due):
            await asyncio.sleep(2 * _LEAST_GAP_S)
            self._send()
        self._carrier.close()

    def is_led_by(self, channel: "PacketChannel") -> bool:
        return channel is self._channels[0]

    def take(self, channel: "PacketChannel", setpoint: Sequence[float] | None) -> None:
        """None is a poll. The packet leaves when each of its converters has been heard."""
        self._stamp_s, power_pu, reactive_pu = setpoint or (None, 0.0, 0.0)
        channel.slots.write(self._values, power_pu, reactive_pu)
        self._offered.add(channel)
        if len(self._offered) < len(self._channels):
            return
        self._offered.clear()
        now_s = monotonic()
        if setpoint:
            self._zeros_due = _LAST_ZEROS
        elif self._zeros_due:
            self._zeros_due -= 1
        elif not self._wire.answer:
            self._note_sending(now_s)
            return
        if (wait_s := self._sent_s + _LEAST_GAP_S - now_s) <= 0 and not self._put_off:
            self._send()
        elif self._put_off:
            self._drop()
        else:
            self._put_off = asyncio.get_running_loop().call_later(wait_s, self._send)

    def _send(self) -> None:
        wire, now_s = self._wire, monotonic()
        self._put_off, self._sent_s = None, now_s
        count = self._sent % LAST_COUNT + 1
        if wire.counter_slot is not None:
            self._values[wire.counter_slot] = count
        stamp_s = time.time() if self._stamp_s is None else self._stamp_s
        if not self._carrier.send(wire.layout.pack(self._values, self._sent, stamp_s)):
            self._drop()
            if self._carrier.is_open:
                self._fail(f"has stopped taking packets at {wire}")
            return
        self._sent += 1
        if wire.answer:
            self._unanswered[count] = now_s
            if len(self._unanswered) > _MOST_UNANSWERED:
                del self._unanswered[next(iter(self._unanswered))]
        self._note_sending(now_s)

    def _note_sending(self, now_s: float) -> None:
        is_sound = self._carrier.is_open and now_s - self._failed_s > 2.5 * self._frame_s
        for channel in self._channels:
            if self._wire.answer:
                channel.watch.asked(now_s)
            elif is_sound:
                channel.watch.acknowledged(now_s, None)

    def _take_answer(self, packet: bytes, _: Reply) -> None:
        """Only a count that is new shows life: a halted model goes on sending its last packet."""
        wire, now_s = self._wire, monotonic()
        if not wire.answer or wire.counter_slot is None:
            return
        try:
            values = wire.layout.fitted_to(packet).unpack(packet)
        except LinkError as error:
            self._fail(str(error))
            return
        count = values[wire.counter_slot]
        if count not in self._unanswered:
            return
        while True:  # an answer to an earlier packet would now be out of date
            oldest = next(iter(self._unanswered))
            sent_s = self._unanswered.pop(oldest)
            if oldest == count:
                break
        for channel in self._channels:
            channel.watch.acknowledged(now_s, now_s - sent_s)
            if wire.answer == "power":
                channel.driver.said = Report(*channel.slots.read(values))

    def _drop(self) -> None:
        for channel in self._channels:
            channel.watch.dropped += 1

    def _fail_at_place(self, why: str) -> None:
        self._fail(f"cannot be reached at {self._wire}: {why}")

    def _fail(self, error: str) -> None:
        self._failed_s = monotonic()
        for channel in self._channels:
            channel.watch.failed(self._failed_s, LinkError(error))

    async def _keep_connected(self) -> None:
        while True:
            await asyncio.sleep(_RETRY_S)
            if not self._carrier.is_open:
                await self._connect()

    async def _connect(self, first: bool = False) -> None:
        wire, loop = self._wire, asyncio.get_running_loop()
        carrier = Carrier(wire, self._take_answer, self._fail_at_place)
        try:
            async with asyncio.timeout(_CONNECT_S):
                if wire.scheme == "udp":
                    sock, carrier.peer = await self._udp_socket(first)
                    await loop.create_datagram_endpoint(lambda: carrier, sock=sock)
                else:
                    await loop.create_connection(lambda: carrier, wire.place.host, wire.place.port)
        except OSError as error:
            self._fail_at_place(cause(error))
        else:
            self._carrier = carrier

    async def _udp_socket(self, first: bool) -> tuple[socket.socket, Any]:
        """A connected socket is told if nothing listens. But a model that answers to a fixed port
        may do so from any of its own, so then the socket stays unconnected, and names its peer.
        """
        place, port = self._wire.place, self._wire.local_port
        found = await asyncio.get_running_loop().getaddrinfo(
            place.host, place.port, type=socket.SOCK_DGRAM
        )
        family, kind, *_, peer = found[0]
        with socket.socket(family, kind) as route:
            route.connect(peer)
            interface = route.getsockname()[0]
        with contextlib.ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(family, kind))
            try:
                sock.bind((interface, port))
            except OSError as error:
                if first:
                    raise SetupError(f"cannot take local_port {port}: {cause(error)}") from None
                raise
            if not (is_open_to_host := port and self._wire.answer):
                sock.connect(peer)
            on_failure.pop_all()
        return sock, peer if is_open_to_host else None


class PacketChannel:
    """One converter of a packet, as a fleet sees it. The first one opens and closes the sender."""

    def __init__(self, sender: PacketSender, name: str, slots: Slots, timeout_s: float) -> None:
        self._sender = sender
        self.slots = slots
        self.driver = PacketDriver()
        self.watch = Watch(name, self.driver, timeout_s)

    async def open(self) -> None:
        if self._sender.is_led_by(self):
            await self._sender.open()

    async def close(self) -> None:
        if self._sender.is_led_by(self):
            await self._sender.close()

    def offer(self, dialogue: Dialogue[None]) -> None:
        setpoint = next(dialogue, None)
        self._sender.take(self, _SETPOINT.unpack(setpoint) if setpoint else None)

    async def run(self, dialogue: Dialogue[None]) -> None:
        raise LinkError("takes nothing but setpoints")


def packet_channels(
    endpoints: Sequence[Endpoint], rate_hz: float, timeout_s: float, base_mva: float
) -> dict[str, PacketChannel]:
    """By name, for those of the converters whose address is one of packets."""
    channels: dict[str, PacketChannel] = {}
    for wire, members in shared_packets({e.name: e.url for e in endpoints}, base_mva).items():
        sender = PacketSender(wire, 1 / rate_hz)
        channels |= {name: sender.channel(name, at, timeout_s) for name, at in members.items()}
    for endpoint in endpoints:
        if endpoint.name in channels and (endpoint.mode != "power" or endpoint.profile):
            raise SetupError(f"converter {endpoint.name}: {POWER_ONLY}")
    return channels
