"""A rig's converters in real time."""

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import Self

from numpy.typing import ArrayLike

from firmware_bridge.channel import Channel
from firmware_bridge.drivers.base import Driver, Terms
from firmware_bridge.drivers.limiter import Limiter
from firmware_bridge.drivers.profiled import ProfileDriver
from firmware_bridge.drivers.reactive import reactive_profile
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.health import Watch
from firmware_bridge.links.address import link_to
from firmware_bridge.links.framed import FramedLink
from firmware_bridge.links.sharing import Lines
from firmware_bridge.modbus import Dialogue
from firmware_bridge.packets.sender import PacketChannel, packet_channels
from firmware_bridge.plan import (
    BaseFleet,
    Endpoint,
    Outcome,
    module_driver,
    naming,
    stale_timeout_s,
    terms_of,
)
from firmware_bridge.profile import load_profile


class Fleet(BaseFleet):
    """Named converters. None waits for another, unless the two share a line or a connection.

        async with Fleet(endpoints, sites=16, rate_hz=60) as fleet:
            fleet.send(time_s, speeds, angles, level)

    Building and entering it raise SetupError for what cannot work. A converter that is merely
    absent shows in `health` and is sought in the background. Use it from one event loop.

    `timeout_s` is how long a converter goes without commands before it withdraws, and how long it
    may leave them unanswered before it counts as unreachable. `base_mva` is what 1 pu stands for.
    """

    def __init__(
        self,
        endpoints: Sequence[Endpoint],
        sites: int,
        rate_hz: float,
        *,
        timeout_s: float | None = None,
        base_mva: float = 100.0,
    ) -> None:
        self.timeout_s = stale_timeout_s(rate_hz, timeout_s)
        self._endpoints = endpoints
        self._channels: list[Channel | PacketChannel] = []
        self.unreleased: list[str] = []
        """After `hand_back` or the exit: a sentence for each converter that was not released."""
        lines, strides = Lines(), []
        packets = packet_channels(endpoints, rate_hz, self.timeout_s, base_mva)
        for endpoint in endpoints:
            with naming(endpoint):
                terms = terms_of(endpoint, rate_hz, timeout_s, base_mva)
                strides.append(round(terms.period_s * rate_hz))
                if packet := packets.get(endpoint.name):
                    if terms.steady_pu or strides[-1] > 1:
                        raise SetupError("packets take neither steady_pu nor commands_per_s")
                    packet.driver.limiter = Limiter(terms)
                    self._channels.append(packet)
                    continue
                driver = self._driver(endpoint, sites, terms, base_mva)
                link = link_to(endpoint.url, endpoint.folder)
                if endpoint.profile and (link.window > 1 or isinstance(link, FramedLink)):
                    raise SetupError("a profile works over neither framed:// nor a window above 1")
                lines.add(endpoint.name, link, driver.traffic(), terms)
            watch = Watch(endpoint.name, driver, terms.timeout_s)
            self._channels.append(Channel(watch, link, terms.period_s))
        super().__init__([channel.watch for channel in self._channels], sites, strides)
        self._updating = False

    def _driver(self, endpoint: Endpoint, sites: int, terms: Terms, base_mva: float) -> Driver:
        if endpoint.profile is None:
            if endpoint.steady_pu:
                raise SetupError("steady_pu needs a profile: the module adds to its own references")
            return module_driver(endpoint, sites, terms, monotonic)
        if endpoint.mode != "power":
            raise SetupError("a converter with a profile takes no gains; set its mode to 'power'")
        profile = load_profile(endpoint.profile, endpoint.folder)
        profile = reactive_profile(profile) if endpoint.reactive_only else profile
        return ProfileDriver(profile, base_mva, terms.timeout_s, terms=terms)

    def channel(self, name: str) -> Channel | PacketChannel:
        return next(channel for channel in self._channels if channel.watch.name == name)

    async def __aenter__(self) -> Self:
        opening = [asyncio.create_task(channel.open()) for channel in self._channels]
        try:
            for endpoint, task in zip(self._endpoints, opening, strict=True):
                with naming(endpoint):
                    await task
        except BaseException:
            for task in opening:
                task.cancel()
            await asyncio.gather(*opening, return_exceptions=True)
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            await self.hand_back()
        finally:
            await asyncio.gather(*(channel.close() for channel in self._channels))

    async def hand_back(self) -> list[str]:
        """Release every converter for good, with patience. Says which were not, and why."""
        channels = [channel for channel in self._channels if isinstance(channel, Channel)]
        failures = await asyncio.gather(*(channel.hand_back() for channel in channels))
        self.unreleased += filter(None, failures)
        return self.unreleased

    def _offer(self, column: int, dialogue: Dialogue[None]) -> None:
        self._channels[column].offer(dialogue)

    def _clock_s(self) -> float:
        return monotonic()

    async def update_gains(
        self,
        k1: ArrayLike,
        kd: ArrayLike,
        k2: ArrayLike | None = None,
        *,
        activate_s: float,
        ramp_s: float = 0.0,
    ) -> Outcome:
        """Move all converters to new gains, (converters, sites), from one instant; or move none.

        Those that are faulted now are left out. Keep sending frames meanwhile.
        An update is accepted only before the first frame stamped
        `activate_s` or later has been sent. Cancelling it leaves the old gains.
        """
        if self._updating:
            return Outcome(False, "Another update is under way.")
        update = self._propose(k1, kd, k2, activate_s, ramp_s)
        if isinstance(update, Outcome):
            return update
        self._updating = True
        try:
            failures = await asyncio.gather(
                *(self._prepare(column, dialogue) for column, dialogue in update.dialogues.items())
            )
        finally:
            self._updating = False
        return self._decide(update, [failure for failure in failures if failure])

    async def _prepare(self, column: int, dialogue: Dialogue[None]) -> str | None:
        channel = self._channels[column]
        try:
            await channel.run(dialogue)
        except LinkError as error:
            return channel.watch.sentence(error)
        return None
