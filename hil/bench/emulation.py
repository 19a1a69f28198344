"""A rig's simulated grid in real time, behind real PMU streams and real converter links."""

import asyncio
import copy
import heapq
import math
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hil.bench.acting import LawWatch
from hil.bench.devices import Devices
from hil.bench.disturbing import in_words, taking_events
from hil.bench.feed import Feeds
from hil.bench.simulation import Simulation
from hil.design.law import Gains
from hil.plant import Event, Modes
from hil.plant.settings import parse_event
from hil.pmu import PmuServer
from hil.rig.rig import Rig
from hil.runtime.scheduling import favoured
from hil.runtime.stopping import Stop, background

_TICK_S = 0.004
"""How often the converters' outputs are read, as their own control loops would."""
_SCORE_EVERY_S = 10.0
_FIRST_WORD_S = 1.0
"""How long an external converter has to be heard for the first time."""


class Path(NamedTuple):
    """How an external converter's power reaches the grid."""

    silent: bool
    path_delay_s: float | None
    """From the device to the emulator."""
    loop_delay_s: float | None
    """From a frame's instant to the grid, by its output against the controller's commands."""
    share: float | None
    """Its output over its commands."""


@dataclass(frozen=True)
class Truth:
    """What only the plant knows."""

    time_s: float
    open_modes: Modes
    closed_modes: Modes | None
    """Under the gains held, at the longest delay that was measured, or else the rig's. None if the
    gains cannot be seen from here."""
    acts: bool
    """Whether any converter puts out power."""
    power_pu: dict[str, float]
    peak_pu: dict[str, float]
    paths: dict[str, Path]
    late_frames: int
    """Those that left more than a frame period late: the machine is too slow or too busy."""


class Emulation:
    def __init__(self, rig: Rig, seed: int = 0) -> None:
        self.rig = rig
        self.simulation = simulation = Simulation(rig, seed, feeds=True)
        self.stop = Stop()
        self.servers: dict[str, PmuServer] = {}
        self.devices = Devices(simulation)
        self.feeds = Feeds(simulation)
        self.on_news: Callable[[float, str], None] = lambda time_s, text: None
        """Is told of events, and of external converters that come and go."""
        self.events: list[Event] = []
        self._step_s = rig.setup.step_s
        self._delay_s = simulation.table.pmu_delay_s + simulation.table.link_delay_s
        self._laws = LawWatch(rig, self._delay_s)
        self._linear, self._grid_changes = simulation.plant.linearise(), simulation.grid_changes
        self._outputs = [(0.0, 0.0)] * len(rig.converters)
        self._commanded_anew = True
        self._peak_pu = np.zeros(len(rig.converters))
        self._late_frames = 0
        self._news: list[tuple[float, str]] = []
        self._silent: dict[str, bool] = {}
        self._changed = asyncio.Event()
        for event in simulation.table.events:
            self._expect(event)

    async def run(
        self,
        duration_s: float | None = None,
        on_ready: Callable[[], None] | None = None,
        on_truth: Callable[[Truth], None] | None = None,
    ) -> Truth:
        rig = self.rig
        async with AsyncExitStack() as stack:
            stack.enter_context(self.stop.on_signals())
            for name, stream in self.simulation.streams.items():
                server = PmuServer(rig.sources[name].url, stream.encoder)
                self.servers[name] = await stack.enter_async_context(server)
            async with background() as running:
                await self.devices.open(stack, running)
                await self.feeds.open(stack)
                await stack.enter_async_context(taking_events(rig.folder, rig.name, self._order))
                # The rig's priority and CPU are the controller's, so the plant asks for neither.
                stack.enter_context(favoured())
                running.start(self._keep_time())
                running.start(self._laws.follow())
                if on_truth:
                    running.start(self._tell(on_truth))
                if on_ready:
                    on_ready()
                await self.stop.wait(duration_s)
            return await self.truth()

    def _order(self, keys: dict[str, Any], in_s: float) -> dict[str, Any]:
        now_s = self.simulation.plant.time_s
        event = parse_event({"at_s": now_s + in_s} | keys)
        event = event.model_copy(update={"at_s": max(event.at_s, now_s)})
        self.simulation.schedule(event)
        self._expect(event)
        self._commanded_anew = False
        self.on_news(now_s, f"ordered for {event.at_s:.1f} s: {in_words(event.model_dump())}")
        return event.model_dump()

    def _expect(self, event: Event) -> None:
        self.events.append(event)
        words = in_words(event.model_dump())
        heapq.heappush(self._news, (event.at_s, f"event: {words}"))
        if duration_s := getattr(event, "duration_s", None):
            heapq.heappush(self._news, (event.at_s + duration_s, f"ended: {words}"))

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
            self._tick(now_s - ticked_s, index * step_s, (ticked_s + now_s) / 2 - plant_s)
            ticked_s = now_s
            if now_s >= plant_s + step_s:
                index, plant_s = index + 1, plant_s + step_s
                self._step(index, plant_s + self.simulation.table.pmu_delay_s)

    def _tick(self, elapsed_s: float, frame_s: float, after_s: float) -> None:
        outputs = self.devices.tick(elapsed_s)
        after_s = min(max(after_s, 0.0), self._step_s) + self.simulation.table.link_delay_s
        self._laws.note(frame_s + after_s, outputs)
        if outputs != self._outputs or not self._commanded_anew:
            self._outputs, self._commanded_anew = outputs, True
            self._peak_pu = np.maximum(self._peak_pu, np.abs(self._given_pu()))
            power_pu, reactive_pu = np.array(outputs).T
            self.simulation.command(power_pu, reactive_pu, after_s)

    def _given_pu(self) -> list[float]:
        """The one power of each converter that the controller calls its power."""
        out = self.simulation.out.converters
        return [
            0.0 if name in out else output[each.reactive_only]
            for (name, each), output in zip(self.rig.converters.items(), self._outputs, strict=True)
        ]

    def _step(self, index: int, send_s: float) -> None:
        loop, simulation = asyncio.get_running_loop(), self.simulation
        out = simulation.out
        simulation.advance(self._step_s)
        self._commanded_anew &= simulation.out == out
        measurement = simulation.plant.measure()
        report = simulation.report(index, measurement)
        for name, stream in simulation.streams.items():
            if frame := stream.frame(report):
                loop.call_at(send_s, self.servers[name].send, frame)
        self.feeds.send(index * self._step_s, measurement)
        self._late_frames += loop.time() > send_s + self._step_s
        self._tell_news(simulation.plant.time_s)

    def _tell_news(self, time_s: float) -> None:
        while self._news and self._news[0][0] <= time_s + 1e-7:
            self.on_news(*heapq.heappop(self._news))
            self._changed.set()
        for name, device in self.devices.externals.items():
            is_awaited = device.is_silent and time_s < _FIRST_WORD_S and name not in self._silent
            if device.is_silent != self._silent.get(name) and not is_awaited:
                self._silent[name] = device.is_silent
                gone = f"is silent and counts as zero: it {device.cause}"
                self.on_news(time_s, f"converter {name} {gone if device.is_silent else 'is heard'}")

    async def _tell(self, on_truth: Callable[[Truth], None]) -> None:
        while True:
            self._changed.clear()
            on_truth(await self.truth())
            with suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _SCORE_EVERY_S)
                await asyncio.sleep(1.0)  # for the controller to react

    async def truth(self) -> Truth:
        """The eigenvalues are found in a thread, so that frames keep their time."""
        simulation = self.simulation
        time_s, acting = simulation.plant.time_s, self._laws.acting(self.devices.by_name)
        if (changes := simulation.grid_changes) != self._grid_changes:
            self._linear = await asyncio.to_thread(copy.deepcopy(simulation.plant).linearise)
            self._grid_changes = changes
        delay_s = max([self._delay_s, *(each.delay_s or 0 for each in acting.responses.values())])

        def modes(gains: Gains | None) -> Modes:
            return simulation.true_modes(self._linear, gains, delay_s)

        paths = {}
        for name, device in self.devices.externals.items():
            share, loop_delay_s = acting.responses.get(name, (None, None))
            paths[name] = Path(device.is_silent, device.path_delay_s, loop_delay_s, share)
        return Truth(
            time_s,
            await asyncio.to_thread(modes, None),
            await asyncio.to_thread(modes, acting.gains) if acting.gains else None,
            acting.acts,
            dict(zip(self.rig.converters, self._given_pu(), strict=True)),
            dict(zip(self.rig.converters, self._peak_pu.tolist(), strict=True)),
            paths,
            self._late_frames,
        )
