"""The default method's slow work. It runs in another process on a rig."""

from dataclasses import dataclass

from hil.control.messages import Finding
from hil.control.schedule import Job
from hil.design.law import Gains
from hil.design.outcome import Baseline, Design, Goal
from hil.identify.record import Record


@dataclass(frozen=True)
class Watch(Job):
    sites: tuple[str, ...]
    record: Record
    baseline: Baseline | None
    closed_s: float
    metering: bool

    def run(self) -> Finding:
        return Finding(self.number, modes=[])


@dataclass(frozen=True)
class Review(Job):
    goal: Goal
    record: Record
    gains: Gains
    design: Design | None

    def run(self) -> Finding:
        return Finding(self.number, refusal="not yet")
