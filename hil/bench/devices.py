"""The converters of a real-time bench: served here, run under QEMU, or real and only watched."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from typing import Protocol

from firmware_bridge.errors import SetupError
from firmware_bridge.gateway import Unit, serve_units
from firmware_bridge.links.address import Address
from firmware_bridge.packets.address import is_packets, shared_packets
from firmware_bridge.packets.listener import PacketListener
from firmware_bridge.profile import load_profile
from firmware_bridge.qemu import run_target
from firmware_bridge.registers import Nameplate
from firmware_bridge.server import serve
from firmware_bridge.software import SoftwareConverter
from firmware_bridge.standin import StandIn
from hil.bench.external import External, Polled, heard_from
from hil.bench.firmware import firmware_limits
from hil.bench.simulation import Simulation
from hil.errors import InputError
from hil.runtime.stopping import Background


class Device(Protocol):
    power_pu: float
    reactive_pu: float


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        raise InputError(f"converter {name}: {error}") from None


class Devices:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._rig = simulation, simulation.rig
        self.by_name: dict[str, Device | SoftwareConverter] = {}
        self.externals: dict[str, External] = {}
        self.urls: dict[str, str] = {}
        """Where each is served or watched, with the port that was chosen for port 0."""
        self._listeners: list[PacketListener] = []
        self._alone: dict[str, AsyncExitStack] = {}
        self._units: dict[str, tuple[dict[int, Unit], int, Unit]] = {}

    async def open(self, stack: AsyncExitStack, running: Background) -> None:
        packets: dict[str, str] = {}
        at_place: dict[object, list[str]] = defaultdict(list)
        for name, described in self._rig.converters.items():
            with _naming(name):
                is_external = described.emulate == "external"
                url = self.urls[name] = self._output(name) if is_external else described.url
                if described.emulate == "qemu":
                    await self._start_target(name, stack)
                elif is_packets(url):
                    packets[name] = url
                elif is_external:
                    polled = self.externals[name] = Polled(self._rig, name, url)
                    running.start(polled.follow())
                else:
                    target = Address(url).target
                    at_place[name if target.endswith(":0") else target].append(name)
        for names in at_place.values():
            with _naming(names[0]):
                await self._serve(names, stack)
        await self._listen(packets, stack)
        self.by_name |= self.externals
        self.by_name = {name: self.by_name[name] for name in self._rig.converters}
        running.start(self._follow_outages())

    def tick(self, elapsed_s: float) -> list[tuple[float, float]]:
        """Each converter's P and Q, in the rig's order."""
        for listener in self._listeners:
            listener.tick()
        outputs = []
        for name, device in self.by_name.items():
            if isinstance(device, SoftwareConverter | StandIn | External):
                device.tick(elapsed_s)
            output = device.power_pu, device.reactive_pu
            if self._rig.converters[name].reactive_only and is_packets(self.urls[name]):
                output = 0.0, device.power_pu
            outputs.append(output)
        return outputs

    def _output(self, name: str) -> str:
        described = self._rig.converters[name]
        if described.output:
            return described.output
        if is_packets(described.url) or Address(described.url).is_serial:
            raise SetupError(
                "its url is the controller's alone, so say in output where its power comes from: "
                "a second serial port, a Modbus TCP address, or a udp:// address to listen on"
            )
        return described.url

    async def _start_target(self, name: str, stack: AsyncExitStack) -> None:
        if self._rig.converters[name].profile:
            raise SetupError("the Cortex-M4 target runs the firmware module, so it has no profile")
        limits = firmware_limits(self._simulation, name)
        running = run_target(self.urls[name], limits, Nameplate.named(name))
        target = await stack.enter_async_context(running)
        self.by_name[name], self.urls[name] = target, target.url

    async def _serve(self, names: list[str], stack: AsyncExitStack) -> None:
        """A module that is alone at its address is served through the firmware's own receivers."""
        rig, units = self._rig, dict[int, Unit]()
        for name in names:
            described, profile = rig.converters[name], rig.converters[name].profile
            device: SoftwareConverter | StandIn
            if profile:
                sizes_pu = 2 * (described.limit_pu + abs(described.steady_pu)), described.steady_pu
                device = StandIn(load_profile(profile, rig.folder), rig.grid.base_mva, *sizes_pu)
            else:
                nameplate = Nameplate.named(name, rig.grid.base_mva)
                device = SoftwareConverter(firmware_limits(self._simulation, name), nameplate)
            self.by_name[name] = device
            if len(names) == 1 and not profile:
                self._alone[name] = await stack.enter_async_context(AsyncExitStack())
                await self._answer(name)
                return
            unit = Address(self.urls[name]).number("unit", 1, 0, 255)
            if unit in units:
                raise SetupError(f"{name} has the same address and unit")
            units[unit], self._units[name] = device.handle, (units, unit, device.handle)
        serving = serve_units(units, self.urls[names[0]], rig.folder)
        self.urls[names[0]] = await stack.enter_async_context(serving)

    async def _answer(self, name: str) -> None:
        converter = self.by_name[name]
        assert isinstance(converter, SoftwareConverter)
        serving = serve(converter, self.urls[name], self._rig.folder)
        self.urls[name] = await self._alone[name].enter_async_context(serving)

    async def _listen(self, urls: Mapping[str, str], stack: AsyncExitStack) -> None:
        for wire, members in shared_packets(urls, self._rig.grid.base_mva).items():
            listener = PacketListener(wire, members, self._rig.runtime.converter_timeout_s or 0.25)
            listener.delivers = lambda name: name not in self._simulation.out.converters
            with _naming(next(iter(members))):
                self._listeners.append(await stack.enter_async_context(listener))
            heard = heard_from(listener)
            for name in members:
                self.urls[name] = f"{listener.wire}?{urls[name].partition('?')[2]}"
                if self._rig.converters[name].emulate == "external":
                    self.externals[name] = heard[name]
                self.by_name[name] = listener.setpoints[name]

    async def _follow_outages(self) -> None:
        """Only a Modbus link that is served here can be made to fall silent."""
        before: frozenset[str] = frozenset()
        while True:
            silent = self._simulation.out.silent
            for name in silent ^ before:
                if name in self._alone:
                    await (self._alone[name].aclose() if name in silent else self._answer(name))
                elif name in self._units:
                    units, unit, handle = self._units[name]
                    units.pop(unit) if name in silent else units.update({unit: handle})
            before = silent
            await asyncio.sleep(self._rig.setup.step_s)
