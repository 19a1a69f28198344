"""Converters that the emulator does not serve: their power comes from a real device."""

import asyncio
import math
from collections import deque
from statistics import fmean
from time import monotonic

from firmware_bridge.channel import converse
from firmware_bridge.errors import LinkError, SetupError
from firmware_bridge.links.address import link_to
from firmware_bridge.packets.listener import PacketListener
from firmware_bridge.profile import load_profile
from firmware_bridge.readback import ModuleReadback, ProfileReadback
from hil.rig.rig import Rig

SILENT_AFTER_S = 0.25
_READ_EVERY_S = 0.004
_RETRY_S = 0.2


class External:
    """The newest output that a device has told of, or zero once it is silent."""

    def __init__(self) -> None:
        self.power_pu = self.reactive_pu = 0.0
        self.is_silent = True
        self.cause = "has sent nothing"
        """Why it is silent, as a clause that follows its name."""
        self._output_pu = 0.0, 0.0
        self._heard_s = -math.inf
        self._age_s: float | None = None
        self._delays_s: deque[float] = deque(maxlen=500)

    @property
    def path_delay_s(self) -> float | None:
        """The mean age of its outputs when the grid was given them, as far as that shows here."""
        return fmean(self._delays_s) if self._delays_s else None

    def hear(self, power_pu: float, reactive_pu: float, age_s: float = 0.0) -> None:
        if not math.isfinite(power_pu + reactive_pu):
            self.cause = "gives a power that is not a number"
            return
        self._output_pu, self._heard_s, self._age_s = (power_pu, reactive_pu), monotonic(), age_s
        self.cause = "has fallen silent"

    def tick(self, elapsed_s: float) -> None:
        waited_s = monotonic() - self._heard_s
        self.is_silent = waited_s > SILENT_AFTER_S
        self.power_pu, self.reactive_pu = (0.0, 0.0) if self.is_silent else self._output_pu
        if self._age_s is not None:
            self._delays_s.append(self._age_s + waited_s)
            self._age_s = None


class Polled(External):
    """Read over Modbus, on a link of its own."""

    def __init__(self, rig: Rig, name: str, url: str) -> None:
        super().__init__()
        described = rig.converters[name]
        profile = described.output_profile or described.profile
        self._link = link_to(url, rig.folder)
        self._reader = (
            ProfileReadback(
                load_profile(profile, rig.folder), rig.grid.base_mva, described.steady_pu
            )
            if profile
            else ModuleReadback()
        )

    async def follow(self) -> None:
        try:
            while True:
                try:
                    await self._link.open()
                    await converse(self._reader.connect(), self._link.request)
                    await self._keep_reading()
                except (LinkError, SetupError) as error:
                    self.cause = str(error)
                await asyncio.sleep(
                    _READ_EVERY_S if self._link.connected and not self.is_silent else _RETRY_S
                )
        finally:
            self._link.close()

    async def _keep_reading(self) -> None:
        last_s = monotonic()
        while True:
            asked_s = monotonic()
            await converse(self._reader.read(), self._link.request)
            now_s = monotonic()
            # It was read halfway through the exchange, and changed halfway since the read before.
            self.hear(*self._reader.output_pu, (now_s - asked_s) / 2 + (now_s - last_s) / 2)
            last_s = now_s
            # A slow device is left as long as it took, for it has its commands to answer too.
            await asyncio.sleep(max(now_s - asked_s, asked_s + _READ_EVERY_S - now_s))


def heard_from(listener: PacketListener) -> dict[str, External]:
    """The devices whose outputs come in this listener's packets."""
    devices = {name: External() for name in listener.setpoints}

    def pass_on() -> None:
        for name, device in devices.items():
            if listener.error:
                device.cause = listener.error
            else:
                device.hear(listener.setpoints[name].power_pu, listener.setpoints[name].reactive_pu)

    listener.on_packet = pass_on
    return devices
