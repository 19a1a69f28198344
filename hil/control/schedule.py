"""What the core needs from a method: when to probe, when to think, and which gains to want."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from hil.control.history import History
from hil.control.messages import Event, Finding, Verified
from hil.control.settings import Setup
from hil.design.law import Gains
from hil.design.outcome import Claim, Design
from hil.pmu.sample import Sample

JOB_RETRY_S = 5.0


@dataclass(frozen=True)
class Job(ABC):
    """Slow work. It can be pickled, and is answered by `Controller.finish_job` or `fail_job`."""

    number: int

    @abstractmethod
    def run(self) -> Finding: ...


class JobSlot:
    """One job runs at a time, and the next waits for a while after a failure."""

    def __init__(self) -> None:
        self.next_number = 1
        self._running: int | None = None
        self._not_before_s = 0.0

    def is_free(self, time_s: float) -> bool:
        return self._running is None and time_s >= self._not_before_s

    def start(self, job: Job) -> None:
        self._running, self.next_number = job.number, job.number + 1

    def finish(self, number: int) -> bool:
        """False for a job that was abandoned, whose answer must be ignored."""
        if awaited := number == self._running:
            self._running = None
        return awaited

    def rest(self, time_s: float) -> None:
        self._not_before_s = time_s + JOB_RETRY_S

    def abandon(self) -> None:
        self._running = None


class Schedule(ABC):
    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.no_gains = Gains.zero(len(setup.converters), len(setup.sites))
        self.wanted = self.no_gains
        self.ramp_s = 5.0
        self.design: Design | None = None
        """The evidence for the wanted gains."""
        self.verified: Verified | None = None
        """Set while the wanted gains are known to work."""
        self.claim = Claim()
        """What is known of the grid under the wanted gains."""
        self.probing = False
        self.settled = False
        self.activity = "listening"

    def observe(self, sample: Sample) -> None:  # noqa: B027
        """Called with each sample that is sound at every site, for what History does not keep."""

    @abstractmethod
    def tick(self, time_s: float, commanding: bool, in_force: bool) -> list[Event]:
        """Called on every frame. `in_force`: the wanted gains act in full."""

    @abstractmethod
    def job(self, number: int, time_s: float, history: History) -> Job | None:
        """Called on every frame on which no job is running."""

    @abstractmethod
    def digest(self, finding: Finding, time_s: float) -> list[Event]:
        """Take the result of the last job."""

    def adopt(self, design: Design | None) -> None:
        self.design, self.verified = design, None
        self.wanted = design.gains if design else self.no_gains
