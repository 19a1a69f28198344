"""A rig in virtual time: as fast as the machine allows, and the same for the same seed.

    plant -> C37.118 frames -> control loop -> Modbus PDUs -> the firmware's C -> plant

Only the sockets and the clock are missing. Within each frame period, frames arrive and timers fire
at their true instants, and a command reaches the grid exactly one link delay after it was given.
"""

import copy
import heapq
from collections.abc import Callable
from math import inf
from typing import Self

import numpy as np

from firmware_bridge.virtual import VirtualFleet
from hil.bench.firmware import firmware_limits
from hil.bench.simulation import Emulated, Report, Simulation
from hil.control.core import Controller
from hil.control.jobs import Prepare
from hil.control.messages import Command, Event, Finding, GainUpdate, Order, Verified
from hil.control.schedule import Job
from hil.loop import converters
from hil.loop.loop import (
    ControlLoop,
    Input,
    JobFailed,
    Links,
    Noted,
    Ordered,
    Received,
    Tap,
    Tick,
    UpdateEnded,
)
from hil.loop.snapshot import Snapshot, take_snapshot
from hil.plant import Modes, Plant
from hil.plant.outside import OutsidePlant
from hil.pmu.sample import Sample
from hil.rig.rig import Rig
from hil.runtime.offers import wiring

EPOCH_S = 1_767_225_600
"""The PMUs' time at the start of a run: 2026-01-01."""
JOB_S = 3.0
"""How long every job seems to take, whatever the machine."""
_INSTANT_S = 1e-9


class Tampering:
    """The places where a study can spoil a run. Each method is given the run, for its time."""

    def report(self, run: "VirtualRun", report: Report) -> Report:
        """Values, time stamp and status words, before they are encoded."""
        return report

    def frame(self, run: "VirtualRun", source: str, data: bytes) -> bytes:
        """The bytes on their way. None at all is a lost frame."""
        return data

    def job(self, run: "VirtualRun", job: Job) -> Finding | JobFailed | None:
        """None is a job that is never answered."""
        return job.run()


class NoJobs(Tampering):
    """Keeps the gains as they are while the grid is disturbed."""

    def job(self, run: "VirtualRun", job: Job) -> None:
        return None


class NoReserves(Tampering):
    """Saves the work of preparing for lost parts, where none will be lost."""

    def job(self, run: "VirtualRun", job: Job) -> Finding:
        return Finding(job.number) if isinstance(job, Prepare) else job.run()


class VirtualRun:
    """Change `pmu_delay_s`, `link_delay_s`, `signs` and `tampering` at any time. Links are cut
    and converters rebooted through `fleet`; events are added through `simulation.schedule`.
    """

    def __init__(
        self,
        rig: Rig,
        seed: int = 0,
        offered: Verified | None = None,
        tap: Tap | None = None,
        plant: Plant | None = None,
    ) -> None:
        self.rig = rig
        self.simulation = Simulation(rig, seed, plant)
        self.fleet = VirtualFleet(
            rig.endpoints,
            len(rig.sites),
            rig.grid.frames_per_s,
            limits=[firmware_limits(self.simulation, name) for name in rig.converters],
            timeout_s=rig.runtime.converter_timeout_s,
        )
        self.pmu_delay_s = self.simulation.table.pmu_delay_s
        self.link_delay_s = self.simulation.table.link_delay_s
        self.signs = np.ones(len(rig.converters))
        """How each converter is wired to the grid: 1, -1 if reversed, 0 if not at all."""
        self.tampering = Tampering()
        self.events: list[Event] = []
        self.verified: Verified | None = None
        """The last law that was verified, which a journal would offer to a restart."""
        self.command: Command | None = None
        self.power_pu = np.zeros(len(rig.converters))
        """What the converters' firmware put out in the last frame."""
        self.measurement = self.simulation.plant.measure()
        self._step_s = rig.setup.step_s
        self._frames = self._posted = 0
        self._commanded_after_s = 0.0
        self._is_reactive = np.array([each.reactive_only for each in rig.converters.values()])
        self._any_reactive = bool(self._is_reactive.any())
        self._silent: frozenset[str] = frozenset()
        self.start_controller(offered, tap)
        for health in self.fleet.health():
            if weakness := converters.weaker_than_described(health):
                text = f"hil run would not arm this rig: converter {health.name} {weakness}"
                self._post(0.0, Noted("alarm", text))

    @property
    def time_s(self) -> float:
        """Grid time since the start. Events are stamped `EPOCH_S` later."""
        return self._frames * self._step_s

    @property
    def controller(self) -> Controller:
        return self.loop.controller

    @property
    def plant(self) -> Emulated | OutsidePlant:
        return self.simulation.plant

    def start_controller(self, offered: Verified | None = None, tap: Tap | None = None) -> None:
        """Put a new controller in the place of the present one, as a restart does."""
        self.loop = ControlLoop(self.rig, offered, tap, self._wall_s)
        self.loop.wiring = self._wiring
        self.controller.drop_single_lag()
        self._alive = True
        self._seen: object = None
        self._due: list[tuple[float, int, Input]] = []
        """A heap of the time, the order of posting, and the news."""
        self._arrival_s = self.time_s
        for source, stream in self.simulation.streams.items():
            for frame in stream.encoder.configuration_frames():
                self._post(self.time_s, Received(source, frame, self.time_s))

    def _wiring(self) -> dict[str, str]:
        return wiring(self.rig, self.fleet.health())

    def kill_controller(self) -> None:
        """From now on the converters hear nothing."""
        self._alive = False

    def order(self, order: Order) -> None:
        self._take(Ordered(order), self.time_s)

    def branch(self) -> Self:
        """A copy that will meet the same noise. It is not tapped."""
        return copy.deepcopy(self, {id(self.loop.tap): None})

    def true_modes(self, closed: bool = True) -> Modes:
        """The plant's own modes as it is now, under the installed gains and the true delay."""
        gains = self.controller.gains if closed else None
        delay_s = self.pmu_delay_s + self.link_delay_s
        return self.simulation.true_modes(self.plant.linearise(), gains, delay_s)

    def snapshot(self) -> Snapshot:
        return take_snapshot(self.rig, self.loop, self.fleet.health(), self.events)

    def run(self, duration_s: float, each_frame: Callable[[Self], None] | None = None) -> None:
        for _ in range(round(duration_s / self._step_s)):
            self.step()
            if each_frame:
                each_frame(self)

    def run_until_settled(self, limit_s: float) -> bool:
        """Run until no more probing or design is planned. False if `limit_s` passes first."""
        end_s = self.time_s + limit_s
        while self.time_s < end_s:
            self.run(1.0)
            if self.controller.status().settled:
                return True
        return False

    def step(self) -> None:
        """One frame period."""
        simulation, step_s = self.simulation, self._step_s
        now_s = self._frames * step_s
        if simulation.out.silent is not self._silent:
            self._follow_outages()
        if self._alive:
            self._report(now_s)
            self._look_at_links(now_s)
            self._run_controller(now_s + step_s - _INSTANT_S)
        power_pu, reactive_pu = map(np.array, self.fleet.tick(step_s))
        self.power_pu = power_pu
        if self._any_reactive:
            self.power_pu = np.where(self._is_reactive, reactive_pu, power_pu)
        after_s = self._commanded_after_s + self.link_delay_s
        simulation.command(self.signs * power_pu, self.signs * reactive_pu, after_s)
        simulation.advance(step_s)
        self.measurement = simulation.plant.measure()
        self._frames += 1

    def _follow_outages(self) -> None:
        silent = self.simulation.out.silent
        for name in silent - self._silent:
            self.fleet.links[name].cut()
        for name in self._silent - silent:
            self.fleet.links[name].mend()
        self._silent = silent

    def _wall_s(self) -> float:
        return EPOCH_S + self.time_s

    def _report(self, now_s: float) -> None:
        index = EPOCH_S * self.rig.grid.frames_per_s + self._frames
        report = self.tampering.report(self, self.simulation.report(index, self.measurement))
        # A frame cannot overtake those before it when the delay falls.
        at_s = self._arrival_s = max(self._arrival_s, now_s + self.pmu_delay_s)
        for source, stream in self.simulation.streams.items():
            data = stream.frame(report)
            if data := data and self.tampering.frame(self, source, data):
                self._post(at_s, Received(source, data, at_s))

    def _look_at_links(self, now_s: float) -> None:
        round_trip_s = 2 * self.link_delay_s
        seen = self.fleet.faults(), round_trip_s, self.loop.links
        if seen != self._seen:
            self._seen = seen
            links = tuple([converters.link_of(each, round_trip_s) for each in self.fleet.health()])
            if links != self.loop.links:
                self._take(Links(links), now_s)

    def _run_controller(self, end_s: float) -> None:
        due = self._due
        while True:
            next_s, deadline_s = due[0][0] if due else inf, self.loop.deadline_s
            if next_s >= end_s and deadline_s >= end_s:
                return
            if next_s <= deadline_s + _INSTANT_S:
                self._take(heapq.heappop(due)[2], next_s)
            else:
                self._take(Tick(deadline_s), deadline_s)

    def _post(self, at_s: float, news: Input) -> None:
        self._posted += 1
        heapq.heappush(self._due, (at_s, self._posted, news))

    def _take(self, news: Input, now_s: float) -> None:
        for output in self.loop.take(news):
            if type(output) is Sample:
                continue
            if isinstance(output, Command):
                converters.send(self.fleet, output)
                self.command, self._commanded_after_s = output, max(0.0, now_s - self.time_s)
            elif isinstance(output, Event):
                self.events.append(output)
            elif isinstance(output, Verified):
                self.verified = output
            elif isinstance(output, GainUpdate):
                outcome = self.fleet.update_gains(**converters.update_arguments(output))
                self._post(now_s, UpdateEnded(output.sequence, outcome.reason or None))
            elif isinstance(output, Job) and (answer := self.tampering.job(self, output)):
                self._post(now_s + JOB_S, answer)
