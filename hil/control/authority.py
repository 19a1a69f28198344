"""The operator's say over the method: when it may probe, and which of its laws may act.

The method plans as if it were alone. A test that may not run stays due, and a design that needs
approval is taken out of its finding. What the method takes away for safety is never held up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal, NamedTuple

from hil.control.messages import Event, Finding, Order, State
from hil.control.permission import FADE_S, Permit
from hil.control.proposal import Proposal
from hil.control.schedule import Schedule
from hil.control.settings import Setup
from hil.design.law import Gains
from hil.design.outcome import Claim, Design
from hil.errors import InputError

REST_S = 3600.0
"""After an order to stop, reject or revert, the method starts nothing by itself for this long."""
RECORD_S = (10.0, 7200.0)
SETTLING_S = 2.0
"""A law from a file waits for this much healthy data, from which the usual delay is learnt."""


class Frame(NamedTuple):
    healthy: bool
    commanding: bool
    probed: bool
    """A probe is in the output, if only fading."""


@dataclass(frozen=True)
class Probing:
    """How the test that runs, or is due, stands."""

    policy: str
    test: Literal["design", "record"] | None = None
    running: bool = False
    done_s: float | None = None
    left_s: float | None = None
    """At most: a design's test ends as soon as it has its answer."""
    waits_for: str | None = None
    budget_left_s: float | None = None


@dataclass(frozen=True)
class Steering:
    """A snapshot for people."""

    setup: Setup
    probing: Probing
    proposal: Proposal | None
    gains: Gains
    origin: str | None
    """Where the law in force came from. None if there is none."""

    def as_json(self, now_s: float) -> dict[str, Any]:
        return {
            "probing": vars(self.probing),
            "law_origin": self.origin,
            "proposal": self.proposal and self.proposal.as_json(self.gains, self.setup, now_s),
        }


@dataclass(frozen=True)
class _Law:
    design: Design | None
    origin: str | None
    harmful: bool = False
    """No order may bring it back."""


@dataclass
class _Recording:
    seconds: float
    done_s: float = 0.0
    began_s: float | None = None


class Authority:
    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.permit = Permit(setup.control)
        self.proposal: Proposal | None = None
        self.may_test = False
        """The method's own test may go on, and `may_probe` if it is allowed a probe as well."""
        self.may_probe = False
        self.recording = False
        """The probe is on for a test that only records."""
        self._proposals = 0
        self._law = _Law(None, None)
        self._previous: _Law | None = None
        self._given: _Law | None = None
        self._healthy_s = 0.0
        self._record: _Recording | None = None
        self._ordered = self._running = False
        self._obstacle: str | None = None
        self._told: str | None = None
        self._first_s = inf
        self._resting = -inf, ""
        self._time_s = 0.0

    def probing(self, schedule: Schedule) -> bool:
        return self.recording or (self.may_probe and schedule.probing)

    def is_done(self, schedule: Schedule) -> bool:
        """Nothing more will happen until the grid changes."""
        forbidden = (
            self._setup.control.probing == "never"
            and bool(schedule.progress)
            and schedule.needs_probe
        )
        return (schedule.settled or forbidden) and not (
            self.proposal or self._record or self._given
        )

    def tick(self, schedule: Schedule, time_s: float, frame: Frame) -> list[Event]:
        self._time_s, self._first_s = time_s, min(self._first_s, time_s)
        if frame.probed:
            self.permit.spend(self._setup.step_s)
        self._follow(schedule)
        events = []
        self._healthy_s += self._setup.step_s * frame.healthy
        if self._given and self._healthy_s >= SETTLING_S:
            given, self._given = self._given, None
            events += self._put_in_force(schedule, given)
        due = schedule.progress is not None
        self._ordered &= due
        self._obstacle = self._what_stops_a_test()
        self.may_probe = not self._obstacle and not self._record
        if not (schedule.needs_probe or self.proposal or self._record):
            self._obstacle = None
        self.may_test = not self._obstacle and not self._record
        if self._record:
            events += self._go_on_recording(self._record, frame.commanding)
            schedule.note_probe()
        self._running = frame.commanding and (self.recording or (self.may_test and due))
        waiting = self._obstacle if due and not self.proposal else None
        if waiting and waiting != self._told:
            events.append(Event(time_s, "probe", f"the test waits: {waiting}"))
        self._told = waiting
        return events

    def screen(self, finding: Finding) -> tuple[Finding, list[Event]]:
        """The finding as the method may have it."""
        if finding.verdict == "harmful":
            self._condemn()
        if finding.design is None or finding.halved or not self.needs_approval:
            return finding, []
        design = finding.design
        if finding.provisional:
            remarks = ["it rests partly on data from before the change", *design.claim.remarks]
            design = replace(design, claim=replace(design.claim, remarks=remarks))
        return replace(finding, design=None), self._propose(design)

    @property
    def needs_approval(self) -> bool:
        """A design that was under way must not undo the operator's order."""
        return self._setup.control.approval or self._time_s < self._resting[0]

    def _propose(self, design: Design) -> list[Event]:
        self._proposals += 1
        self.proposal = Proposal(self._proposals, design, self._time_s)
        text = f"design {self._proposals} waits for hil approve or hil reject: {design.summary}"
        return [Event(self._time_s, "design", text)]

    def hear(self, news: Sequence[object]) -> list[Event]:
        """Take the controller's news. Repeats do no harm."""
        doubts = [each for each in news if type(each) is Event and each.discredits_gains]
        if any(event.kind != "change" for event in doubts):
            self._condemn()
        if not doubts or self.proposal is None or self.proposal.made_s == doubts[-1].time_s:
            return []
        number, self.proposal = self.proposal.number, None
        return [Event(self._time_s, "design", f"design {number} is dropped, as it is out of date")]

    def give(self, design: Design, source: str) -> None:
        """Take a law on the operator's word."""
        self._given = _Law(design, f"from {source}")

    def order(
        self, schedule: Schedule, state: State, order: Order, value: float | None
    ) -> list[Event]:
        """`value` is the number of the design meant, or the seconds to record."""
        if self._setup.control.method == "paper":
            raise InputError('with control.method = "paper", the orders are arm, disarm and reset')
        self._follow(schedule)
        if order == "approve":
            proposal = self._answer(value)
            self._resting = -inf, ""
            law = _Law(proposal.design, f"approved as design {proposal.number}")
            return self._put_in_force(schedule, law)
        if order == "reject":
            self._rest(f"design {self._answer(value).number} was rejected")
        elif order == "revert":
            self._revert(schedule, state)
        elif order == "stop":
            return self._stop(schedule)
        else:
            return self._probe(schedule, state, (value or 0.0) if order == "record" else None)
        return []

    def steering(self, schedule: Schedule) -> Steering:
        probing = Probing(self._setup.control.probing, budget_left_s=self.permit.left_s)
        record, progress = self._record, schedule.progress
        if progress := (record.done_s, record.seconds) if record else progress:
            probing = replace(
                probing,
                test="record" if record else "design",
                running=self._running,
                done_s=progress[0],
                left_s=max(0.0, progress[1] - progress[0]),
                waits_for=self._obstacle,
            )
        origin = self._law.origin if schedule.design else None
        return Steering(self._setup, probing, self.proposal, schedule.wanted, origin)

    def _what_stops_a_test(self) -> str | None:
        control, time_s = self._setup.control, self._time_s
        if obstacle := self.permit.obstacle(time_s):
            return obstacle
        given = self._ordered or self._record or self._law.design
        if given and time_s < self._first_s + control.listen_s:
            return f"it listens to the grid for {control.listen_s:g} s first"
        if self._record:
            return None
        if self.proposal:
            return f"design {self.proposal.number} needs an answer first"
        if time_s < self._resting[0]:
            return f"{self._resting[1]}, so for an hour only hil probe starts one"
        if control.probing == "on_order" and not self._ordered:
            return "only hil probe starts one"
        return None

    def _put_in_force(self, schedule: Schedule, law: _Law) -> list[Event]:
        """A test verifies it when one is allowed."""
        self._take(schedule, law)
        if schedule.progress:
            return []
        return schedule.start_test(f"the gains {law.origin} are to be verified", self._time_s)

    def _follow(self, schedule: Schedule) -> None:
        """The method has changed the law, or only its evidence."""
        design, known = schedule.design, self._law.design
        if design is known:
            return
        if design and known and design.gains is known.gains:
            self._law = replace(self._law, design=design)
        else:
            self._succeed(_Law(design, "chosen by the controller"))

    def _condemn(self) -> None:
        self._law = replace(self._law, harmful=self._law.design is not None)

    def _succeed(self, law: _Law) -> None:
        self._previous, self._law = self._previous if self._law.harmful else self._law, law

    def _take(self, schedule: Schedule, law: _Law) -> None:
        self._succeed(law)
        # What was predicted for it is no news now, and may be of a grid that has since changed.
        schedule.install(law.design and replace(law.design, claim=Claim()))

    def _answer(self, number: float | None) -> Proposal:
        proposal = self.proposal
        if proposal is None:
            raise InputError("no design is waiting")
        if number is not None and number != proposal.number:
            raise InputError(f"design {proposal.number} is waiting, not {number:g}; see hil status")
        self.proposal = None
        return proposal

    def _rest(self, why: str) -> None:
        self._resting, self._ordered = (self._time_s + REST_S, why), False

    def _revert(self, schedule: Schedule, state: State) -> None:
        if state == State.TRIPPED:
            raise InputError("it is locked out; hil reset clears that")
        if self._previous is None or self._previous.design is self._law.design is None:
            raise InputError("this run has had no earlier law to return to")
        self._take(schedule, self._previous)
        self._rest("the law was reverted")

    def _stop(self, schedule: Schedule) -> list[Event]:
        if not self._record and schedule.progress is None:
            raise InputError("no test is running or due")
        self._rest("the last test was stopped")
        return self._end_recording(self._record, "by order") if self._record else []

    def _probe(self, schedule: Schedule, state: State, seconds: float | None) -> list[Event]:
        if self._first_s == inf:
            raise InputError("no PMU data has come yet")
        if obstacle := self.permit.obstacle(self._time_s):
            raise InputError(obstacle)
        if state in (State.SHADOW, State.TRIPPED):
            raise InputError("the output is off; a test needs hil arm first")
        if self._record or (seconds is not None and self._running):
            raise InputError("a test is running; hil probe --stop ends it")
        if seconds is not None:
            self._record = _Recording(self._checked(seconds))
            return []
        if self.proposal:
            raise InputError(f"design {self.proposal.number} needs an answer first")
        self._ordered, self._resting = True, (-inf, "")
        return schedule.start_test("it was ordered", self._time_s)

    def _checked(self, seconds: float) -> float:
        if not RECORD_S[0] <= seconds <= RECORD_S[1]:
            raise InputError("a test records for {:g} to {:g} s".format(*RECORD_S))
        if (left_s := self.permit.left_s) is not None and seconds > left_s - FADE_S:
            raise InputError(f"only {left_s - FADE_S:.0f} s of today's budget of probing are left")
        return seconds

    def _go_on_recording(self, record: _Recording, commanding: bool) -> list[Event]:
        if record.done_s >= record.seconds:
            return self._end_recording(record, "as planned")
        if obstacle := self.permit.obstacle(self._time_s):
            return self._end_recording(record, f"as {obstacle}")
        self.recording = not self._obstacle
        if self.recording and commanding:
            record.done_s += self._setup.step_s
            record.began_s = record.began_s or self._time_s
        return []

    def interrupt(self) -> list[Event]:
        """An order to test does not outlast a disarming or a lockout."""
        self._ordered = False
        return self._end_recording(self._record, "with the output") if self._record else []

    def _end_recording(self, record: _Recording, how: str) -> list[Event]:
        self._record, self.recording = None, False
        text = f"the recorded test has ended {how}, after {record.done_s:.0f} s"
        if record.began_s:
            start_s, end_s = record.began_s - self._first_s, self._time_s - self._first_s
            text += f"; hil export --start {start_s:.0f} --end {end_s:.0f} gives its data"
        return [Event(self._time_s, "probe", text)]
