"""A rig's converters in real time."""

import asyncio
from collections.abc import Sequence
from time import monotonic
from typing import Self

from numpy.typing import ArrayLike

from firmware_bridge.channel import Channel
from firmware_bridge.drivers.base import Driver
from firmware_bridge.drivers.profiled import ProfileDriver
from firmware_bridge.drivers.reactive import reactive_profile
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.health import Watch
from firmware_bridge.links.address import link_to
from firmware_bridge.links.framed import FramedLink
from firmware_bridge.modbus import Dialogue
from firmware_bridge.packets.sender import PacketChannel, packet_channels
from firmware_bridge.plan import (
    BaseFleet,
    Endpoint,
    Outcome,
    module_driver,
    naming,
    stale_timeout_s,
)
from firmware_bridge.profile import load_profile


class Fleet(BaseFleet):
    """Named converters, each on its own link, so that none ever waits for another.

        async with Fleet(endpoints, sites=16, rate_hz=60) as fleet:
            fleet.send(time_s, speeds, angles, level)

    Building and entering it raise SetupError for what cannot work. A converter that is merely
    absent shows in `health` and is sought in the background. Use it from one event loop.

    `timeout_s` is how long a converter goes without commands before it withdraws, and how long it
    may leave them unanswered before it counts as unreachable. `base_mva` scales profiles.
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
        owners: dict[str, str] = {}
        packets = packet_channels(endpoints, rate_hz, self.timeout_s, base_mva)
        for endpoint in endpoints:
            if endpoint.name in packets:
                self._channels.append(packets[endpoint.name])
                continue
            with naming(endpoint):
                driver = self._driver(endpoint, sites, base_mva)
                link = link_to(endpoint.url, endpoint.folder)
                if endpoint.profile and (link.window > 1 or isinstance(link, FramedLink)):
                    raise SetupError("a profile works over neither framed:// nor a window above 1")
                link.check_budget(driver.traffic(), rate_hz)
                if owners.setdefault(link.claim, endpoint.name) != endpoint.name:
                    raise SetupError(f"{link.claim} is taken by converter {owners[link.claim]}")
            watch = Watch(endpoint.name, driver, self.timeout_s)
            self._channels.append(Channel(watch, link, 1 / rate_hz))
        super().__init__([channel.watch for channel in self._channels], sites)
        self._updating = False

    def _driver(self, endpoint: Endpoint, sites: int, base_mva: float) -> Driver:
        if endpoint.profile is None:
            return module_driver(endpoint, sites, self.timeout_s)
        if endpoint.mode != "power":
            raise SetupError("a converter with a profile takes no gains; set its mode to 'power'")
        profile = load_profile(endpoint.profile, endpoint.folder)
        profile = reactive_profile(profile) if endpoint.reactive_only else profile
        return ProfileDriver(profile, base_mva, self.timeout_s)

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
        await asyncio.gather(*(channel.close() for channel in self._channels))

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

        Keep sending frames meanwhile. An update is accepted only before the first frame stamped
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
