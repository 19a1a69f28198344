"""A rig's simulated grid in real time, behind real PMU streams and real converter links."""

import asyncio
import copy
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass

import numpy as np

from firmware_bridge.errors import SetupError
from firmware_bridge.qemu import Target, run_target
from firmware_bridge.server import serve
from firmware_bridge.software import SoftwareConverter
from hil.bench.firmware import firmware_limits
from hil.bench.simulation import Simulation
from hil.design.law import Gains
from hil.errors import InputError
from hil.plant import Modes
from hil.pmu import PmuServer
from hil.rig.rig import Rig
from hil.runtime.scheduling import favoured
from hil.runtime.stopping import Stop, background

_TICK_S = 0.004
"""How often the converters' outputs are read, as their own control loops would."""
_SCORE_EVERY_S = 10.0


@dataclass(frozen=True)
class Truth:
    """What only the plant knows. The delay is the rig's; the host's own adds a few ms."""

    time_s: float
    open_modes: Modes
    closed_modes: Modes | None
    """Under the gains that the converters hold. None if those cannot be seen from here."""
    power_pu: dict[str, float]
    peak_pu: dict[str, float]
    late_frames: int
    """Those that left more than a frame period late: the machine is too slow or too busy."""


class Emulation:
    def __init__(self, rig: Rig, seed: int = 0) -> None:
        self.rig = rig
        self.simulation = Simulation(rig, seed)
        self.stop = Stop()
        self.servers: dict[str, PmuServer] = {}
        self.converters: dict[str, SoftwareConverter | Target] = {}
        self.urls: dict[str, str] = {}
        """Of each converter, with the port that was chosen for port 0."""
        self._linear = self.simulation.plant.linearise()
        self._grid_changes = self.simulation.grid_changes
        self._serving: dict[str, AsyncExitStack] = {}
        self._outputs = [(0.0, 0.0)] * len(rig.converters)
        self._peak_pu = np.zeros(len(rig.converters))
        self._late_frames = 0

    async def run(
        self,
        duration_s: float | None = None,
        on_ready: Callable[[], None] | None = None,
        on_truth: Callable[[Truth], None] | None = None,
    ) -> Truth:
        async with AsyncExitStack() as stack:
            stack.enter_context(self.stop.on_signals())
            for name, stream in self.simulation.streams.items():
                server = PmuServer(self.rig.sources[name].url, stream.encoder)
                self.servers[name] = await stack.enter_async_context(server)
            for name in self.rig.converters:
                try:
                    await self._serve_converter(name, stack)
                except SetupError as error:
                    raise InputError(f"converter {name}: {error}") from None
            # The rig's priority and CPU are the controller's, so the plant asks for neither.
            stack.enter_context(favoured())
            async with background() as running:
                running.start(self._keep_time())
                running.start(self._follow_outages())
                if on_truth:
                    running.start(self._tell(on_truth))
                if on_ready:
                    on_ready()
                await self.stop.wait(duration_s)
            return await self.truth()

    async def _serve_converter(self, name: str, stack: AsyncExitStack) -> None:
        described = self.rig.converters[name]
        limits = firmware_limits(self.simulation, name)
        if described.profile:
            raise SetupError("only the firmware module can be emulated, not a profile's registers")
        if described.emulate == "qemu":
            target = await stack.enter_async_context(run_target(described.url, limits))
            self.converters[name], self.urls[name] = target, target.url
        else:
            self.converters[name], self.urls[name] = (
                SoftwareConverter(limits),
                described.url,
            )
            self._serving[name] = await stack.enter_async_context(AsyncExitStack())
            await self._answer(name)

    async def _answer(self, name: str) -> None:
        converter = self.converters[name]
        assert isinstance(converter, SoftwareConverter)
        serving = serve(converter, self.urls[name], self.rig.folder)
        self.urls[name] = await self._serving[name].enter_async_context(serving)

    async def _follow_outages(self) -> None:
        before: frozenset[str] = frozenset()
        while True:
            silent = self.simulation.out.silent.intersection(self._serving)
            for name in silent - before:
                await self._serving[name].aclose()
            for name in before - silent:
                await self._answer(name)
            before = silent
            await asyncio.sleep(self._step_s)

    async def _keep_time(self) -> None:
        """The wall clock names the first frame. From then on only the monotonic clock counts."""
        loop, rate, step_s = asyncio.get_running_loop(), self.rig.grid.frames_per_s, self._step_s
        ticked_s, wall_s = loop.time(), time.time()
        index = math.floor(wall_s * rate)
        plant_s = ticked_s - (wall_s - index * step_s)
        while True:
            await asyncio.sleep(min(_TICK_S, plant_s + step_s - loop.time()))
            now_s = loop.time()
            # A change that is seen now came, on average, halfway since the last look.
            self._tick(now_s - ticked_s, (ticked_s + now_s) / 2 - plant_s)
            ticked_s = now_s
            if now_s >= plant_s + step_s:
                index, plant_s = index + 1, plant_s + step_s
                self._step(index, plant_s + self.simulation.table.pmu_delay_s)

    @property
    def _step_s(self) -> float:
        return self.rig.setup.step_s

    def _tick(self, elapsed_s: float, after_s: float) -> None:
        for converter in self.converters.values():
            if isinstance(converter, SoftwareConverter):
                converter.tick(elapsed_s)
        outputs = [(each.power_pu, each.reactive_pu) for each in self.converters.values()]
        if outputs != self._outputs:
            self._outputs = outputs
            power_pu, reactive_pu = np.array(outputs).T
            self._peak_pu = np.maximum(self._peak_pu, abs(power_pu))
            after_s = min(max(after_s, 0.0), self._step_s) + self.simulation.table.link_delay_s
            self.simulation.command(power_pu, reactive_pu, after_s)

    def _step(self, index: int, send_s: float) -> None:
        loop, plant = asyncio.get_running_loop(), self.simulation.plant
        out = self.simulation.out
        self.simulation.advance(self._step_s)
        if self.simulation.out != out:
            self._outputs = []  # so that the next tick commands anew
        report = self.simulation.report(index, plant.measure())
        for name, stream in self.simulation.streams.items():
            if frame := stream.frame(report):
                loop.call_at(send_s, self.servers[name].send, frame)
        self._late_frames += loop.time() > send_s + self._step_s

    async def _tell(self, on_truth: Callable[[Truth], None]) -> None:
        while True:
            on_truth(await self.truth())
            await asyncio.sleep(_SCORE_EVERY_S)

    async def truth(self) -> Truth:
        """The eigenvalues are found in a thread, so that frames keep their time."""
        simulation, table = self.simulation, self.simulation.table
        time_s, gains = simulation.plant.time_s, self._held_gains()
        if simulation.grid_changes != self._grid_changes:
            self._grid_changes = simulation.grid_changes
            self._linear = await asyncio.to_thread(copy.deepcopy(simulation.plant).linearise)

        def modes(gains: Gains | None) -> Modes:
            delay_s = table.pmu_delay_s + table.link_delay_s
            return simulation.true_modes(self._linear, gains, delay_s)

        return Truth(
            time_s,
            await asyncio.to_thread(modes, None),
            await asyncio.to_thread(modes, gains) if gains else None,
            {
                name: each.power_pu * (name not in simulation.out.converters)
                for name, each in self.converters.items()
            },
            dict(zip(self.converters, self._peak_pu.tolist(), strict=True)),
            self._late_frames,
        )

    def _held_gains(self) -> Gains | None:
        rows = np.zeros((len(self.converters), len(self.rig.sites), 3))
        for row, (name, converter) in zip(rows, self.converters.items(), strict=True):
            if isinstance(converter, Target) or self.rig.converters[name].mode == "power":
                return None
            if held := converter.active_gains:
                if len(held) != len(row):  # the controller's rig lists other sites
                    return None
                row[:] = held
        return Gains(*rows.transpose(2, 0, 1))
