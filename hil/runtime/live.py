"""The controller on a real rig, in real time.

The frame path is one chain of calls: a socket's bytes, the control loop, the converters' sockets.
All else is handed off: jobs to the design process, records to the journal's queue, snapshots to
watchers that must not wait. Control rests on no clock but the monotonic one.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from time import monotonic, time
from typing import Any, cast

from hil.control.messages import Command, Event, GainUpdate, Link, Order, State
from hil.control.schedule import Job
from hil.errors import InputError
from hil.journal import Journal
from hil.journal.course import recent_probing
from hil.loop import converters
from hil.loop.latency import LatencyMeter
from hil.loop.loop import (
    ControlLoop,
    Given,
    Input,
    Links,
    Noted,
    Ordered,
    Probed,
    Received,
    Tick,
    UpdateEnded,
)
from hil.loop.snapshot import RECENT_EVENTS, Snapshot, take_snapshot
from hil.pmu import PmuClient
from hil.rig.rig import Rig
from hil.runtime.law_report import law_report
from hil.runtime.offers import Offer, journal_offer, wiring
from hil.runtime.orders import Request, claim, operator, pack_matrix, serve_orders
from hil.runtime.proofs import failed_proof, unproved
from hil.runtime.scheduling import between_frames, favoured
from hil.runtime.service import notify
from hil.runtime.stopping import Background, Stop, background
from hil.runtime.worker import DesignWorker

Watcher = Callable[[Snapshot], None]

_WATCH_EVERY_S = 0.5
_WITHDRAWAL_S = 3.0
"""The longest wait for the output to reach zero. After it, the converters fade by themselves."""
_ROUND_TRIP_STEP_S = 0.005
"""Finer changes would only fill the journal."""
_CONNECTING_S = 3.0
"""A link that is still down after this long is worth an alarm."""


class LiveRun:
    """`on_event` and the watchers are called on the frame path's thread, and must not wait."""

    _background: Background
    worker: DesignWorker

    def __init__(
        self,
        rig: Rig,
        on_event: Callable[[Event], None] | None = None,
        watchers: Sequence[Watcher] = (),
        given: Given | None = None,
    ) -> None:
        self.rig = rig
        self.stop = Stop()
        self._given = given
        self._on_event, self._watchers = on_event, watchers
        self._fleet = converters.open_fleet(rig, rig.endpoints)
        self._clients = {
            name: PmuClient(source.url, partial(self._receive, name))
            for name, source in rig.sources.items()
        }
        self._start_loop(Offer())
        self._journal: Journal | None = None
        self._step_s = rig.setup.step_s
        self._latency = LatencyMeter(self._step_s)
        self._events: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self._command: Command | None = None
        self._due_s = self._commanded_s = -math.inf
        self._troubles: dict[str, str] = {}

    def _start_loop(self, offer: Offer) -> None:
        self._offer = offer
        self._loop = ControlLoop(self.rig, offer.verified, wall_clock=time)
        self._loop.deliver = self._deliver
        self._loop.wiring = lambda: wiring(self.rig, self._fleet.health())
        for name in self.rig.converters:
            # One that has not answered yet must prove to be the device that the gains are for.
            driver = self._fleet.channel(name).watch.driver
            driver.serial_number = driver.serial_number or offer.serial_number(name)

    async def run(
        self, duration_s: float | None = None, arm: bool = False, until_settled: bool = False
    ) -> Snapshot:
        """Run until stopped, then withdraw. Returns how things stood before the withdrawal."""
        rig = self.rig
        async with AsyncExitStack() as stack:
            stack.enter_context(self.stop.on_signals())
            socket_path = stack.enter_context(claim(rig.folder, rig.name))
            await stack.enter_async_context(self._fleet)
            if (arm or rig.control.armed) and (misfit := self._misfit() or failed_proof(rig)):
                raise InputError(f"rig {rig.name} is not armed: {misfit}")
            self._start_loop(Offer() if self._given else journal_offer(rig, self._fleet.health()))
            probed = []
            if rig.journal_path:
                probed = recent_probing(rig.journal_path) if rig.control.probe_budget_s else []
                offered = self._offer.verified
                self._journal = stack.enter_context(Journal(rig.journal_path, rig, offered))
                self._loop.tap = self._journal.tap
            granted = stack.enter_context(favoured(rig.runtime.priority, rig.runtime.cpu))
            self.worker = DesignWorker(self._take, rig.runtime.job_timeout_s, granted.other_cpus)
            self._background = await stack.enter_async_context(background())
            await stack.enter_async_context(serve_orders(socket_path, self._obey))
            self._announce(granted.refusals, arm)
            self._take(Probed(probed))
            if self._given:
                self._take(self._given)
            for work in (self.worker.run(), self._keep_time(), self._watch(until_settled)):
                self._background.start(work)
            for client in self._clients.values():
                self._background.start(client.run())
            notify("READY=1")
            await self.stop.wait(duration_s)
            notify("STOPPING=1")
            last = self.snapshot()
            await self._withdraw()
        loss = self._journal.loss if self._journal else None
        return replace(last, journal_loss=loss, unreleased=tuple(self._fleet.unreleased))

    def snapshot(self) -> Snapshot:
        return take_snapshot(
            self.rig,
            self._loop,
            self._fleet.health(),
            self._events,
            links={name: client.health for name, client in self._clients.items()},
            latency=self._latency.read(),
            journal_alarm=self._journal.alarm if self._journal else None,
        )

    def _announce(self, refusals: list[str], arm: bool) -> None:
        status = self._loop.controller.status()
        self._take(Noted("state", f"{status.state}: {status.reason}"))
        if dropped := self._offer.dropped:
            self._take(Noted("gains", f"the journal's gains are not used: {dropped}"))
        if self._offer.verified:
            text = "the last run's verified gains will be used if they fit fresh data"
            self._take(Noted("gains", text))
        for refusal in refusals:
            self._take(Noted("alarm", refusal))
        if arm:
            self._take(Ordered("arm", f"{operator()}, with --arm"))
        if arm or self.rig.control.armed:
            self._warn_of_unproved()

    def _warn_of_unproved(self) -> None:
        for warning in unproved(self.rig):
            self._take(Noted("alarm", warning))

    def _receive(self, source: str, data: bytes, at_s: float) -> None:
        self._due_s = at_s
        self._take(Received(source, data, at_s))

    def _deliver(self, command: Command) -> None:
        converters.send(self._fleet, command)
        self._command, self._commanded_s = command, monotonic()
        self._latency.add(self._commanded_s - self._due_s)

    def _take(self, news: Input) -> None:
        for output in self._loop.take(news):
            if isinstance(output, Event):
                self._events.append(output)
                if self._on_event:
                    self._on_event(output)
            elif isinstance(output, GainUpdate):
                self._background.start(self._update(output))
            elif isinstance(output, Job):
                self.worker.submit(output)

    def _look_at_links(self) -> None:
        links, armed = [], self._loop.controller.state != State.SHADOW
        for health in self._fleet.health():
            steps = math.ceil((health.round_trip_s or 0.0) / _ROUND_TRIP_STEP_S)
            link = converters.link_of(health, steps * _ROUND_TRIP_STEP_S)
            misfit = armed and converters.weaker_than_described(health)
            links.append(Link(misfit) if misfit else link)
        if tuple(links) != self._loop.links:
            self._take(Links(tuple(links)))

    async def _keep_time(self) -> None:
        """Wake for the loop's deadlines, and often enough to learn of new ones in time.

        The converters' health is read here too, so that no frame has to wait for that.
        """
        longest_sleep_s = max(0.002, min(self.rig.grid.wait_s, self._step_s / 2))
        while True:
            now_s = monotonic()
            wake_s = max(now_s, min(self._loop.deadline_s, now_s + longest_sleep_s))
            await asyncio.sleep(wake_s - now_s)
            now_s, deadline_s = monotonic(), self._loop.deadline_s
            self._latency.woke_late(now_s - wake_s)
            self._look_at_links()
            if now_s >= deadline_s:
                self._due_s = deadline_s
                self._take(Tick(now_s))

    async def _update(self, update: GainUpdate) -> None:
        outcome = await self._fleet.update_gains(**converters.update_arguments(update))
        self._take(UpdateEnded(update.sequence, outcome.reason or None))

    async def _watch(self, until_settled: bool) -> None:
        started_s = monotonic()
        while True:
            if monotonic() > self._commanded_s + _WATCH_EVERY_S:
                self._fleet.poll()
            since_command_s = monotonic() - self._commanded_s
            await asyncio.sleep(between_frames(_WATCH_EVERY_S, since_command_s, self._step_s))
            self._disarm_if_misdescribed()
            snapshot = self.snapshot()
            notify("WATCHDOG=1", f"STATUS={snapshot.status.state}")
            if monotonic() > started_s + _CONNECTING_S:
                self._note_troubles(snapshot)
            for watcher in self._watchers:
                watcher(snapshot)
            if until_settled and snapshot.status.settled:
                self.stop.request("the controller has settled")
            elif until_settled and snapshot.status.state == "tripped":
                self.stop.request("the controller has locked out")

    def _misfit(self) -> str | None:
        """What the devices have shown to be untrue in the rig, if that bars arming."""
        grid = self.rig.grid
        for health in self._fleet.health():
            if weakness := converters.weaker_than_described(health):
                return f"converter {health.name} {weakness}"
        for name, client in self._clients.items():
            if (found := client.configuration) and found.stations:
                if all(station.nominal_hz != grid.nominal_hz for station in found.stations):
                    return (
                        f"source {name} is not set for the {grid.nominal_hz} Hz of grid.nominal_hz"
                    )
                if found.rate_hz < grid.frames_per_s:
                    return (
                        f"source {name} sends {found.rate_hz:g} frames/s, under grid.frames_per_s"
                    )
        return None

    def _disarm_if_misdescribed(self) -> None:
        """A device may first answer after the arming. This comes before holding can end."""
        armed = self._loop.controller.state not in (State.SHADOW, State.TRIPPED)
        if armed and (misfit := self._misfit()):
            self._take(Noted("alarm", f"disarming: {misfit}"))
            self._take(Ordered("disarm", "the controller itself"))

    def _note_troubles(self, snapshot: Snapshot) -> None:
        """Raise each trouble once, when it begins. In shadow nothing else would tell of them."""
        troubles = {
            f"source {source.name}": f"source {source.name}: {source.problem}"
            for source in snapshot.sources
            if source.problem
        }
        for health in self._fleet.health():
            if health.fault:
                # A link that is down tells of it in many ways, and one alarm serves for them all.
                subject = f"link {health.name} {health.fault if health.reachable else ''}"
                troubles[subject] = f"converter {health.name} {health.fault}"
            elif weakness := converters.weaker_than_described(health):
                troubles[f"limits {health.name}"] = f"converter {health.name} {weakness}"
        if snapshot.journal_alarm:
            troubles["journal"] = snapshot.journal_alarm
        for subject, text in troubles.items():
            if subject not in self._troubles:
                self._take(Noted("alarm", text))
        self._troubles = troubles

    def _obey(self, request: Request) -> dict[str, Any]:
        order = request.order
        if order == "arm" and self.stop.reason:
            raise InputError(f"the controller is stopping: {self.stop.reason}")
        if order == "law":
            return law_report(self.rig, self._loop)
        if order == "status":
            return self.snapshot().as_json() | {"single_lag": self._single_lag()}
        ordered = Ordered(cast(Order, order), request.by, request.value)
        try:
            if order == "arm":
                if misfit := self._misfit() or failed_proof(self.rig):
                    raise InputError(f"the controller is not armed: {misfit}")
                self._warn_of_unproved()
            self._take(ordered)
        except InputError as refusal:
            self._take(Noted("order", f"{ordered.words}, by {request.by}, was refused: {refusal}"))
            raise
        return self.snapshot().as_json()

    def _single_lag(self) -> dict[str, Any]:
        model = self._loop.controller.single_lag
        matrix = None if model.matrix is None else pack_matrix(model.matrix.tobytes())
        return model._asdict() | {"matrix": matrix}

    async def _withdraw(self) -> None:
        self._take(Noted("state", f"stopping: {self.stop.reason}"))
        self._take(Ordered("disarm", by=None))
        end_s = monotonic() + _WITHDRAWAL_S
        while monotonic() < end_s and not _at_rest(self._command):
            await asyncio.sleep(self._step_s)
        # Let the converters acknowledge the last command before they are released.
        await asyncio.sleep(self._step_s)
        for failure in await self._fleet.hand_back():
            self._take(Noted("alarm", failure))


def _at_rest(command: Command | None) -> bool:
    if command is None:
        return True
    return not (command.level or command.power_pu.any() or command.reactive_pu.any())
