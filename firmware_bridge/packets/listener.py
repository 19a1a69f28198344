"""The simulator's end: converters that take their setpoints from packets."""

import asyncio
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from time import monotonic
from typing import Self

from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.links.port import Host
from firmware_bridge.packets.address import Slots, Wire
from firmware_bridge.packets.carrier import Carrier, Reply, cause

_MAX_CLIENTS = 16


@dataclass
class Setpoint:
    power_pu: float = 0.0
    reactive_pu: float = 0.0


class PacketListener:
    """Listens while its context lasts. The caller ticks it, and its setpoints fall to zero when
    no packet has come for `timeout_s`, or none with a new count.

        async with PacketListener(wire, members) as listener:
            listener.tick()
            listener.setpoints["battery"].power_pu
    """

    def __init__(self, wire: Wire, members: Mapping[str, Slots], timeout_s: float = 0.25) -> None:
        self.wire = wire
        """Once it listens, with the port that was chosen for port 0."""
        self.setpoints = {name: Setpoint() for name in members}
        self.error: str | None = None
        """What was wrong with the last packet."""
        self.delivers: Callable[[str], bool] = lambda name: True
        """Whether a converter gives what it is asked for, which an answer tells."""
        self.on_packet: Callable[[], None] = lambda: None
        self._members = members
        self._timeout_s = timeout_s
        self._heard_s = -math.inf
        self._count: float | None = None
        self._answered = 0
        self._carriers: list[Carrier] = []
        self._server: asyncio.Server | None = None

    @property
    def is_silent(self) -> bool:
        return monotonic() - self._heard_s > self._timeout_s

    def tick(self) -> None:
        if self.is_silent:
            for setpoint in self.setpoints.values():
                setpoint.power_pu = setpoint.reactive_pu = 0.0

    async def __aenter__(self) -> Self:
        loop, place = asyncio.get_running_loop(), self.wire.place
        try:
            if self.wire.scheme == "udp":
                at = place.host, place.port
                transport, _ = await loop.create_datagram_endpoint(self._carrier, local_addr=at)
                port = transport.get_extra_info("sockname")[1]
            else:
                self._server = await loop.create_server(self._carrier, place.host, place.port)
                port = self._server.sockets[0].getsockname()[1]
        except OSError as error:
            raise SetupError(f"cannot listen on {self.wire}: {cause(error)}") from None
        self.wire = replace(self.wire, place=Host(place.host, port))
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._server:
            self._server.close()
        for carrier in self._carriers:
            carrier.close()

    def _carrier(self) -> Carrier:
        self._carriers = [each for each in self._carriers if each.is_open]
        if len(self._carriers) >= _MAX_CLIENTS:
            self._carriers.pop(0).close()
        self._carriers.append(Carrier(self.wire, self._take))
        return self._carriers[-1]

    def _take(self, packet: bytes, reply: Reply) -> None:
        wire, layout = self.wire, self.wire.layout.fitted_to(packet)
        try:
            values = layout.unpack(packet)
        except LinkError as error:
            self.error = str(error)
            self.on_packet()
            return
        self.error = None
        answer = [0.0] * layout.slots
        if wire.counter_slot is not None:
            if values[wire.counter_slot] == self._count:
                return
            self._count = answer[wire.counter_slot] = values[wire.counter_slot]
        self._heard_s = monotonic()
        for name, slots in self._members.items():
            setpoint = self.setpoints[name]
            setpoint.power_pu, setpoint.reactive_pu = (each or 0.0 for each in slots.read(values))
            if wire.answer == "power" and self.delivers(name):
                slots.write(answer, setpoint.power_pu, setpoint.reactive_pu)
        if wire.answer:
            self._answered += 1
            reply(layout.pack(answer, self._answered, time.time()))
        self.on_packet()
