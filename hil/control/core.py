"""The controller: one object that a bench, virtual time and a replay all drive in the same way.

The driver calls `step` with each sample, and `idle` once a frame period while none comes. After
any call it empties `outbox`: it logs each Event and Verified, runs each Job off the frame path,
and carries each GainUpdate to the converters. The same calls always give the same commands.
"""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np

from hil.control.adaptation import Adaptation
from hil.control.alarms import Alarms
from hil.control.damping import DampingBook
from hil.control.danger import DangerWatch
from hil.control.intake import Intake
from hil.control.memory import Memory
from hil.control.messages import (
    Command,
    Event,
    Finding,
    GainUpdate,
    Link,
    Order,
    SingleLagModel,
    State,
    Status,
    Verified,
)
from hil.control.output import GainKeeper, OutputStage
from hil.control.paper import PaperRecipe
from hil.control.schedule import Job, JobSlot, Schedule
from hil.control.screen import BRIDGE_S
from hil.control.settings import Setup
from hil.control.supervisor import Cue, FaultTimer, Supervisor
from hil.design.law import Gains
from hil.errors import InputError
from hil.pmu.sample import Sample


class Controller:
    def __init__(self, setup: Setup, offered: Verified | None = None) -> None:
        """`offered` is the last run's verified law. It is checked against fresh data before use."""
        self.setup = setup
        self.silence_s = setup.step_s + BRIDGE_S
        """From a sample's arrival until the lack of another is a fault."""
        self.outbox: list[Event | Job | GainUpdate | Verified] = []
        self.damping = DampingBook(setup.control)
        self.blame: str | None = None
        """Set by the driver while it is itself the cause of whatever fault shows."""
        goal = setup.goal
        if offered and (offered.sites, offered.converters) != (goal.sites, goal.converters):
            offered = None

        self._alarms = Alarms()
        self._intake = Intake(setup, self._alarm)
        self._supervisor = Supervisor(setup.control.armed)
        self._danger = DangerWatch(setup)
        self._gains = GainKeeper(setup)
        self._output = OutputStage(setup)
        self._memory = Memory(setup)
        self._schedule = self._new_schedule(offered)
        self._jobs = JobSlot()
        self._faults = FaultTimer(setup.frames_per_s)

        self._index, self._time_s, self._arrival_s = 0, 0.0, inf
        self._moved_s = -inf
        self._feedback = np.zeros(setup.channels)
        self._finding = Finding(0)

    def _new_schedule(self, offered: Verified | None) -> Schedule:
        method = PaperRecipe if self.setup.control.method == "paper" else Adaptation
        return method(self.setup, offered)

    @property
    def state(self) -> State:
        return self._supervisor.state

    @property
    def gains(self) -> Gains:
        """The gains that the converters hold. They act in the share `Command.level`."""
        return self._gains.installed

    @property
    def acting(self) -> Gains | None:
        """The gains that reach the grid now, in whatever share."""
        gains = self._gains.at(self._time_s)
        return gains if self._supervisor.level and not gains.is_zero else None

    @property
    def single_lag(self) -> SingleLagModel:
        return self._memory.model

    def drop_single_lag(self) -> None:
        """Save the work of a model that only `hil status` shows."""
        self._memory.watched = False

    def step(
        self,
        sample: Sample,
        links: Sequence[Link],
        deliver: Callable[[Command], None] | None = None,
    ) -> Command:
        """Take one sample, and the state of each converter's link.

        `deliver` is given the command as soon as it is known, ahead of the frame's bookkeeping.
        """
        frames = sample.index - self._index
        if frames != 1 and self._intake.bridges(frames - 1):
            self._bridge(frames - 1)
        self._time_s, self._arrival_s = sample.time_s, sample.arrival_s
        if self._intake.take(sample, frames):
            self._schedule.observe(sample)
        fault = self._intake.fault(sample, links, self._schedule.wanted is self._schedule.no_gains)
        if fault:
            self._drop_what_is_stale(fault, links)
        self._supervise(fault)
        command = self._act(sample.index)
        if deliver:
            deliver(command)
        if not fault and self._intake.conditioner.started:
            self._memory.add(sample.index, self._intake.conditioner, self._output)
        self._plan()
        self._account()
        return command

    def idle(self, now_s: float) -> Command | None:
        """Take the news that no sample has come. `now_s` is on the clock of `Sample.arrival_s`."""
        if now_s < self._arrival_s + self.silence_s:
            return None
        self._hold("no PMU data is coming")
        self._ramp(1)
        self._moved_s -= self.setup.step_s  # time passes, though the stamps stand still
        self._output.step(self._index, self._feedback, self._supervisor.level, probing=False)
        self._account()
        return self._command()

    def order(self, order: Order, reason: str | None = None) -> None:
        """Take an order, or raise InputError if it does not apply."""
        tripped = self.state == State.TRIPPED
        if order == "arm" and tripped:
            raise InputError(f"it is locked out ({self._supervisor.reason}); hil reset clears that")
        if order == "reset" and not tripped:
            raise InputError("there is nothing to reset: the controller is not locked out")
        if order == "arm" and self.state == State.SHADOW:
            self._faults.restart()
            if self._schedule.design is None:
                self._intake.forget_delay()
        if order == "reset":
            # Whatever caused the trip, neither the gains nor the data behind them are trusted.
            self._start_over()
        self._cue(order, reason or f"{order} ordered by the operator")

    def finish_job(self, finding: Finding) -> None:
        if not self._jobs.finish(finding.job):
            return
        self._finding = finding.over(self._finding)
        for forced in finding.forced:
            text = f"a forced oscillation at {forced.frequency_hz:.2f} Hz shows most in "
            self._alarm(f"forced {forced.frequency_hz:.1f}", text + forced.strongest_at)
        if finding.change:
            self._memory.forget_model()
        self.damping.read(finding, self._schedule.wanted, self._time_s)
        verified = self._schedule.verified
        self.outbox += self._schedule.digest(finding, self._time_s)
        if self._schedule.verified and self._schedule.verified is not verified:
            self.outbox.append(self._schedule.verified)
        self._account()

    def fail_job(self, number: int, why: str) -> None:
        """Control goes on with the gains it has, and the work is asked for again."""
        if self._jobs.finish(number):
            self._jobs.rest(self._time_s)
            self._alarm(why, f"the design process failed: {why}")

    def finish_update(self, sequence: int, failure: str | None) -> None:
        update = self._gains.pending
        if update is None or update.sequence != sequence:
            return
        self._gains.finish(failure is None, self._time_s)
        if failure:
            self._alarm(failure, f"update {sequence} failed, so the old gains stay: {failure}")
        else:
            text = f"update {sequence} takes effect in {update.activate_s - self._time_s:.1f} s"
            self.outbox.append(Event(self._time_s, "gains", text))

    def status(self) -> Status:
        converters, schedule = len(self.setup.converters), self._schedule
        wanted = schedule.wanted.matrix(reactive=False) @ self._intake.conditioner.signals
        return Status(
            time_s=self._time_s,
            state=self.state,
            reason=self._supervisor.reason,
            activity=schedule.activity,
            settled=schedule.settled and self._gains.in_force(schedule.wanted, self._time_s),
            level=self._supervisor.level,
            power_pu=self._output.power[:converters].tolist(),
            wanted_pu=wanted.tolist(),
            modes=self._finding.modes or [],
            open_modes=self._finding.open_modes or [],
            forced=self._finding.forced,
            design=schedule.design,
            verified=schedule.verified is not None,
            claim=schedule.claim,
        )

    def _account(self) -> None:
        """Keep the damping that people see in step with what acts."""
        level, time_s, schedule = self._supervisor.level, self._time_s, self._schedule
        law, acting = self._gains.at(time_s), self.acting
        fading = law is self.gains and not self._gains.in_force(law, time_s)
        self.damping.follow(acting, not level or not (fading or (acting and level < 1)), time_s)
        self.damping.hear(schedule.claim, schedule.wanted, self.outbox, time_s)

    def _start_over(self) -> None:
        self._schedule, self._finding = self._new_schedule(None), Finding(0)
        self._jobs.abandon()
        self._gains.doubt()
        self._danger.forget()
        self._intake.forget_delay()

    def _alarm(self, topic: str, text: str) -> None:
        self.outbox += self._alarms.about(topic, text, self._time_s)

    def _bridge(self, lost: int) -> None:
        """Step through a few lost frames as the converters did: with the last values held."""
        if not self._supervisor.commanding:
            self._ramp(lost)
        for index in range(self._index + 1, self._index + 1 + lost):
            self._intake.conditioner.advance(None)
            if not self._faults.present:
                self._memory.add(index, self._intake.conditioner, self._output)

    def _drop_what_is_stale(self, fault: str, links: Sequence[Link]) -> None:
        if any(link.lost_gains for link in links):
            self._gains.doubt()
        if self.setup.control.adapt and (change := self._intake.lasting_change(fault)):
            text = f"{change}; the gains and older data are dropped"
            self.outbox.append(Event(self._time_s, "change", text))
            self._start_over()

    def _supervise(self, fault: str | None) -> None:
        supervisor, schedule = self._supervisor, self._schedule
        feeding = supervisor.commanding and any(self._feedback.tolist())
        if feeding and (
            danger := self._danger.danger(self._feedback, self._output.saturated_channel)
        ):
            self._cue("danger", danger)
        if feeding and self._output.saturated_channel is not None:
            name = self.setup.goal.channels[self._output.saturated_channel]
            self._alarm("limit", f"a large swing has taken converter {name} to its limit")
        if fault:
            self._hold(fault)
        elif self._faults.all_well() and not self._gains.unsure:
            recovered = "data and converters are healthy; " if not supervisor.commanding else ""
            self._cue("probe" if schedule.probing else "run", recovered + schedule.activity)
        self._ramp(1)

    def _ramp(self, frames: int) -> None:
        self._supervisor.ramp(frames * self.setup.step_s, self._output.overdrive)

    def _hold(self, fault: str) -> None:
        fault = self.blame or fault
        if self._faults.is_due_an_alarm(fault, self._supervisor.commanding):
            self._alarm(fault, fault)
        if self._supervisor.commanding and (danger := self._danger.interrupted(self._time_s)):
            self._cue("danger", f"{danger}; now {fault}")
        self._cue("fault", fault)

    def _cue(self, cue: Cue, reason: str) -> None:
        if event := self._supervisor.cue(cue, reason, self._time_s):
            self.outbox.append(event)

    def _act(self, index: int) -> Command:
        self._index = index
        self._feedback = self._gains.matrix(self._time_s) @ self._intake.conditioner.signals
        self._output.step(index, self._feedback, self._supervisor.level, self._schedule.probing)
        return self._command()

    def _plan(self) -> None:
        schedule, supervisor, time_s = self._schedule, self._supervisor, self._time_s
        in_force = supervisor.level == 1 and self._gains.in_force(schedule.wanted, time_s)
        self.outbox += schedule.tick(time_s, supervisor.commanding, in_force)
        if self._jobs.is_free(time_s):
            job = schedule.job(self._jobs.next_number, time_s, self._memory.history)
            if job:
                self._jobs.start(job)
                self.outbox.append(job)
        if self.state not in (State.SHADOW, State.TRIPPED):
            update = self._gains.reconcile(schedule.wanted, schedule.ramp_s, time_s)
            if update:
                self.outbox.append(update)

    def _command(self) -> Command:
        sites, level = len(self.setup.sites), self._supervisor.level
        signals, output = self._intake.conditioner.signals, self._output
        if level > 0 or self.state not in (State.SHADOW, State.TRIPPED):
            self._moved_s = self._time_s
        return Command(
            self._time_s,
            self._time_s <= self._moved_s + 1.0,
            level,
            signals[:sites],
            signals[sites:],
            *output.split(output.probe),
            *output.split(output.power),
        )
