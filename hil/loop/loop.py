"""The control loop with no I/O: bytes and news go in, commands and requests come out.

Virtual time, real time and replay differ only in where the inputs come from. The same inputs in
the same order always give the same outputs, so a tap that keeps the inputs keeps the whole run.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import Literal, NamedTuple

from hil.control.core import Controller
from hil.control.damping import Damping
from hil.control.messages import Command, Event, Finding, GainUpdate, Link, Order, Verified
from hil.control.schedule import Job
from hil.design.outcome import Design
from hil.loop.clock import Clock
from hil.loop.notices import StreamNotices
from hil.loop.scope import Scope
from hil.pmu.sample import Sample
from hil.rig.rig import Rig


class Received(NamedTuple):
    """Bytes from a PMU source. `at_s` is on a monotonic clock, here and in `Tick`."""

    source: str
    data: bytes
    at_s: float


class Tick(NamedTuple):
    """The clock has reached `ControlLoop.deadline_s`."""

    at_s: float


class Links(NamedTuple):
    """The converters' links, in the rig's order. They hold until the next such input."""

    links: tuple[Link, ...]


class Ordered(NamedTuple):
    order: Order
    by: str | None = "the operator"
    """None for the disarming at the end of a run, which nobody ordered."""
    value: float | None = None
    """The number of the design that is meant, or the seconds to record."""

    @property
    def words(self) -> str:
        if self.order == "record":
            return f"record a test of {self.value or 0:g} s"
        design = "" if self.value is None else f" design {self.value:g}"
        return "stop the test" if self.order == "stop" else self.order + design


class Given(NamedTuple):
    """A law to run on the operator's word."""

    design: Design
    source: str
    by: str


class Probed(NamedTuple):
    """When earlier runs probed: it counts against the day's budget."""

    spans_s: list[tuple[float, float]]


class JobFailed(NamedTuple):
    number: int
    why: str


class UpdateEnded(NamedTuple):
    sequence: int
    failure: str | None


class Noted(NamedTuple):
    """Something the driver wants on record. It comes back as an Event on the PMUs' time."""

    kind: Literal["state", "gains", "alarm", "order"]
    text: str


Input = (
    Received | Tick | Links | Ordered | Finding | JobFailed | UpdateEnded | Noted | Given | Probed
)
Output = Sample | Command | Event | Job | GainUpdate | Verified | Damping
Tap = Callable[[Input, list[Output]], None]


class ControlLoop:
    def __init__(
        self,
        rig: Rig,
        offered: Verified | None = None,
        tap: Tap | None = None,
        wall_clock: Callable[[], float] | None = None,
    ) -> None:
        """`tap` sees each input with its outputs. It runs on the frame path and must not wait."""
        self.receiver = rig.receiver()
        self.controller = Controller(rig.setup, offered)
        self.tap = tap
        self.deliver: Callable[[Command], None] | None = None
        """Gets a command ahead of the frame's bookkeeping. Of a burst, only the newest."""
        self.wiring: Callable[[], dict[str, str]] = dict
        """Tells what a verified law is bound to."""
        self.links = (Link("has not answered yet"),) * len(rig.converters)
        self.sample: Sample | None = None
        self.clock = Clock(rig.setup.step_s, wall_clock)
        self.scope = Scope(rig.setup)
        self._damping = self.controller.damping.now
        self._step_s = rig.setup.step_s
        self._idle_at_s = inf
        self._problems: list[str] = []
        self._notices = StreamNotices(self.receiver, tuple(rig.sources))

    @property
    def deadline_s(self) -> float:
        """When to give a `Tick`, unless other input moves this first."""
        waiting_s = self.receiver.deadline_s
        return self._idle_at_s if waiting_s is None else min(waiting_s, self._idle_at_s)

    def take(self, news: Input) -> list[Output]:
        """Each Sample is followed by its Command. An order that does not apply raises."""
        outputs: list[Output] = []
        controller = self.controller
        if type(news) is Received or type(news) is Tick:
            if self.clock.hear(news.at_s, self.deadline_s):
                outputs.append(self._event("alarm", str(self.clock.stall)))
            controller.blame = self.clock.stall
        if type(news) is Received:
            self._step(self.receiver.feed(*news), outputs)
            if self.receiver.problems != self._problems:
                self._report_problems(outputs)
        elif type(news) is Tick:
            self._step(self.receiver.poll(news.at_s), outputs)
            self._idle(news.at_s, outputs)
        else:
            self._hear(news, outputs)
        if outbox := controller.outbox:
            outputs += [self._completed(each) for each in outbox]
            outbox.clear()
        if controller.damping.now is not self._damping:
            self._damping = controller.damping.now
            outputs.append(self._damping)
        if self.tap:
            self.tap(news, outputs)
        return outputs

    def _completed(self, output: Output) -> Output:
        if isinstance(output, Verified):
            return replace(output, wiring=self.wiring())
        return self.clock.dated(output, self.sample)

    def _step(self, samples: list[Sample], outputs: list[Output]) -> None:
        for sample in samples:
            deliver = self.deliver if sample is samples[-1] else None
            command = self.controller.step(sample, self.links, deliver)
            outputs += sample, command
            outputs += self._notices.after(sample) + self.scope.add(sample, command)
            self.sample, self._idle_at_s = sample, sample.arrival_s + self.controller.silence_s

    def _idle(self, now_s: float, outputs: list[Output]) -> None:
        if now_s >= self._idle_at_s:
            self._idle_at_s = max(self._idle_at_s + self._step_s, now_s + self._step_s / 2)
            if command := self.controller.idle(now_s):
                outputs.append(command)
                if self.deliver:
                    self.deliver(command)

    def _hear(self, news: Input, outputs: list[Output]) -> None:
        match news:
            case Links(links):
                self.links = links
            case Ordered(order, None):
                self.controller.order(order, "the run is ending")
            case Ordered(order, by, value):
                self.controller.order(order, f"{order} ordered by {by}", value)
                outputs.append(self._event("order", f"{news.words}, by {by}"))
            case Given(design, source, by):
                self.controller.authority.give(design, source)
                outputs.append(self._event("order", f"run the law in {source}, by {by}"))
            case Probed(spans_s):
                self.controller.authority.permit.recall(spans_s)
            case Finding():
                self.controller.finish_job(news)
            case JobFailed(number, why):
                self.controller.fail_job(number, why)
            case UpdateEnded(sequence, failure):
                self.controller.finish_update(sequence, failure)
            case Noted(kind, text):
                outputs.append(self._event(kind, text))

    def _report_problems(self, outputs: list[Output]) -> None:
        known, self._problems = self._problems, list(self.receiver.problems)
        outputs += [self._event("alarm", text) for text in self._problems if text not in known]

    def _event(self, kind: Literal["state", "gains", "alarm", "order"], text: str) -> Event:
        return Event(self.clock.now_s(self.sample), kind, text)
