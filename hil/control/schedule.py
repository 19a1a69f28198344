"""What the core needs from a method: when to probe, when to think, and which gains to want."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from hil.control.history import History
from hil.control.messages import Event, Finding, Verified
from hil.control.probe import Shape
from hil.control.settings import Setup
from hil.design.law import Gains
from hil.design.outcome import Claim, Design, Reserve
from hil.design.reserves import Lost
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
    rides_through = False
    """It can go on while some PMUs or converters are lost."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.no_gains = Gains.zero(len(setup.converters), len(setup.sites))
        self.wanted = self.no_gains
        self.ramp_s = 5.0
        self.design: Design | None = None
        """The evidence for the wanted gains."""
        self.verified: Verified | None = None
        """Set once a test has ended with the wanted gains, for a restart to be offered."""
        self.claim = Claim()
        """What is known of the grid under the wanted gains."""
        self.urgent = False
        """The wanted gains are to act at once, ahead of their update."""
        self.shape = Shape()
        self.probing = False
        self.settled = False
        self.activity = "listening"

    @property
    def progress(self) -> tuple[float, float] | None:
        """While a test runs or is due: the seconds probed, and the most that it will probe."""
        return None

    @property
    def needs_probe(self) -> bool:
        """A test that only listens needs nobody's leave."""
        return True

    def start_test(self, why: str, time_s: float) -> list[Event]:
        """Make a probing test of the wanted gains due, or let the present one probe."""
        return []

    def install(self, design: Design | None) -> None:
        """Take a law from the operator."""
        self.adopt(design)

    def note_probe(self) -> None:  # noqa: B027
        """Called on each frame of a probe that is not its own."""

    def note_far_move(self, fallen: str) -> None:  # noqa: B027
        """Called after `changed`, if the grid has moved far and left this site behind."""

    def note_growth(self) -> None:  # noqa: B027
        """Called after `changed`, if the sign of it was a swing that grows in spite of the law."""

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

    @abstractmethod
    def changed(self, change: str, time_s: float, since_s: float) -> list[Event]:
        """Take the news that the grid is another one, as the record shows it from `since_s`."""

    @abstractmethod
    def step_down(self, harm: str, time_s: float) -> list[Event]:
        """Take the news that the law feeds a swing."""

    def reserve_for(self, lost: Lost) -> Reserve | None:
        """Called on every frame on which parts that the law uses are lost."""
        return None

    def go_on_without(self, parts: str, time_s: float) -> list[Event]:
        """Take the news that parts have been lost for long, with no reserve to stand in."""
        return []

    def adopt(self, design: Design | None) -> None:
        self.design, self.verified = design, None
        self.claim = replace(design.claim, meets_target=False) if design else Claim()
        self.wanted = design.gains if design else self.no_gains
