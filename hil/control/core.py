"""The controller: one object that a bench, virtual time and a replay all drive in the same way.

The driver calls `step` with each sample, and `idle` once a frame period while none comes. After
any call it empties `outbox`: it logs each Event and Verified, runs each Job off the frame path,
and carries each GainUpdate to the converters. The same calls always give the same commands.
"""

from collections.abc import Callable, Sequence
from math import inf

import numpy as np

from hil.arrays import Floats
from hil.control.adaptation import Adaptation
from hil.control.alarms import Alarms
from hil.control.conditioner import Conditioner
from hil.control.danger import DangerWatch
from hil.control.history import History
from hil.control.messages import (
    Command,
    Event,
    Finding,
    GainUpdate,
    Link,
    Order,
    State,
    Status,
    Verified,
)
from hil.control.output import GainKeeper, OutputStage
from hil.control.paper import PaperRecipe
from hil.control.schedule import Job, Schedule
from hil.control.screen import (
    BRIDGE_S,
    DataScreen,
    DelayScreen,
    JumpScreen,
    bridge_frames,
    link_fault,
)
from hil.control.settings import Setup
from hil.control.supervisor import RECOVERY_S, Cue, Supervisor
from hil.design.law import Gains
from hil.errors import InputError
from hil.identify.single_lag import SingleLagEstimator
from hil.pmu.sample import Sample

JOB_RETRY_S = 5.0
LASTING_S = 300.0
"""After this long a dead PMU or a changed delay is accepted, and the loop is identified anew."""


class Controller:
    def __init__(self, setup: Setup, offered: Verified | None = None) -> None:
        """`offered` is the last run's verified law. It is checked against fresh data before use."""
        self.setup = setup
        self.silence_s = setup.step_s + BRIDGE_S
        """From a sample's arrival until the lack of another is a fault."""
        self.outbox: list[Event | Job | GainUpdate | Verified] = []
        goal = setup.goal
        if offered and (offered.sites, offered.converters) != (goal.sites, goal.converters):
            offered = None
        self._schedule = self._new_schedule(offered)
        self._supervisor = Supervisor(setup.control.armed)
        self._conditioner = Conditioner(len(setup.sites), setup.step_s, setup.nominal_hz)
        self._data = DataScreen(setup)
        self._jumps = JumpScreen(setup)
        self._delay = DelayScreen(setup)
        self._danger = DangerWatch(setup)
        self._gains = GainKeeper(setup)
        self._output = OutputStage(setup)
        self._history = History(setup)
        self._single_lag = SingleLagEstimator(2 * len(setup.sites) - 2, setup.frames_per_s)
        self._finding = Finding(0)
        self._feedback = np.zeros(setup.channels)
        self._no_reactive = np.zeros(len(setup.converters))
        self._index = self._remembered = 0
        self._time_s = self._well_s = self._job_not_before_s = 0.0
        self._arrival_s: float | None = None
        self._jobs = 0
        self._running_job: int | None = None
        self._moved_s = -inf
        self._alarms = Alarms()
        self._fault: str | None = None
        self._frames_to_alarm = 0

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
    def state_matrix(self) -> Floats | None:
        """The single-lag estimate of the running loop over the last 300 s, fresh on every frame.

        Its states are the law's speeds (pu), then its angles (rad), at all sites but the last.
        Real loads bias it, so it is for watching: no design rests on it.
        """
        return self._single_lag.matrix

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
        self._bridge(frames - 1)
        self._time_s, self._arrival_s = sample.time_s, sample.arrival_s
        self._condition(sample, frames)
        fault = self._watch_links(sample, links) or self._data.fault or self._jumps.fault
        if fault and self.setup.control.adapt:
            self._accept_what_lasts(fault)
        self._supervise(fault)
        command = self._act(sample.index)
        if deliver:
            deliver(command)
        if not fault and self._conditioner.started:
            self._remember(sample.index)
        self._plan()
        return command

    def idle(self, now_s: float) -> Command | None:
        """Take the news that no sample has come. `now_s` is on the clock of `Sample.arrival_s`."""
        if self._arrival_s is None or now_s < self._arrival_s + self.silence_s:
            return None
        self._hold("no PMU data is coming")
        self._ramp(1)
        self._output.step(self._index, self._feedback, self._supervisor.level, probing=False)
        return self._command()

    def order(self, order: Order) -> None:
        """Take an operator's order, or raise InputError if it does not apply."""
        tripped = self.state == State.TRIPPED
        if order == "arm" and tripped:
            raise InputError(f"the controller has tripped ({self._supervisor.reason}); reset it")
        if order == "reset" and not tripped:
            raise InputError(f"there is no trip to reset: the controller is {self.state}")
        if order == "arm" and self.state == State.SHADOW:
            self._well_s = 0.0
            if self._schedule.design is None:
                self._delay.forget()
        if order == "reset":
            # Whatever caused the trip, neither the gains nor the data behind them are trusted.
            self._start_over()
        self._cue(order, f"{order} ordered by the operator")

    def finish_job(self, finding: Finding) -> None:
        if finding.job != self._running_job:
            return
        self._running_job = None
        self._finding = finding.over(self._finding)
        for forced in finding.forced:
            text = f"a forced oscillation at {forced.frequency_hz:.2f} Hz shows most in "
            self._alarm(f"forced {forced.frequency_hz:.1f}", text + forced.strongest_at)
        if finding.change:
            self._single_lag.clear()
        verified = self._schedule.verified
        self.outbox += self._schedule.digest(finding, self._time_s)
        if self._schedule.verified and self._schedule.verified is not verified:
            self.outbox.append(self._schedule.verified)

    def fail_job(self, number: int, why: str) -> None:
        """Control goes on with the gains it has, and the work is asked for again."""
        if number == self._running_job:
            self._running_job, self._job_not_before_s = None, self._time_s + JOB_RETRY_S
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
        wanted = schedule.wanted.matrix(reactive=False) @ self._conditioner.signals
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
            model_refresh_hz=1 / self._single_lag.refresh_interval_s,
        )

    def _start_over(self) -> None:
        self._schedule, self._running_job = self._new_schedule(None), None
        self._finding = Finding(0)
        self._gains.doubt()
        self._danger.forget()
        self._delay.forget()

    def _alarm(self, topic: str, text: str) -> None:
        self.outbox += self._alarms.about(topic, text, self._time_s)

    def _bridge(self, lost: int) -> None:
        """Step through a few lost frames as the converters did: with the last values held."""
        if lost and self._conditioner.started and lost <= bridge_frames(self.setup):
            self._alarm("lost", "PMU frames are being lost; the last values stand in for them")
            if not self._supervisor.commanding:
                self._ramp(lost)
            for index in range(self._index + 1, self._index + 1 + lost):
                self._conditioner.advance(None)
                if not self._fault:
                    self._remember(index)

    def _condition(self, sample: Sample, frames: int) -> None:
        usable, movement = self._data.usable(sample, frames), None
        # The first values must be whole, or the sites that join later would seem to jump.
        if usable is None or not self._data.flaw or (self._conditioner.started and usable.any()):
            movement = self._conditioner.movement(sample.angle_rad, sample.frequency_hz, usable)
        if self._conditioner.started:
            if flaw := self._data.flaw:
                self._alarm(flaw, f"{flaw}; its last value stands in for up to {BRIDGE_S} s")
            if movement is not None and self._jumps.is_spike(movement, frames):
                movement = None
                text = f"PMU {self._jumps.site} jumped: a spike, or a disturbance if it lasts"
                self._alarm("jump", text)
        if usable is None and movement is not None:
            self._schedule.observe(sample)
        self._conditioner.advance(movement)

    def _watch_links(self, sample: Sample, links: Sequence[Link]) -> str | None:
        if fault := link_fault(self.setup, links):
            if any(link.lost_gains for link in links):
                self._gains.doubt()
            return fault
        return self._delay.fault(sample, links, self._schedule.wanted is self._schedule.no_gains)

    def _accept_what_lasts(self, fault: str) -> None:
        if dead := self._data.leave_out(LASTING_S):
            change = f"control goes on without PMU {', '.join(dead)} until the next start"
        elif self._delay.unusual_for_s > LASTING_S:
            change = f"{fault} and stays so"
        else:
            return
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
        else:
            self._fault = None
            self._well_s += self.setup.step_s
        if self._well_s >= RECOVERY_S and not self._gains.unsure:
            recovered = "data and converters are healthy; " if not supervisor.commanding else ""
            self._cue("probe" if schedule.probing else "run", recovered + schedule.activity)
        self._ramp(1)

    def _ramp(self, frames: int) -> None:
        self._supervisor.ramp(frames * self.setup.step_s, self._output.overdrive)

    def _hold(self, fault: str) -> None:
        """A fault that finds the output already withdrawn is put on record too, if it lasts."""
        if fault != self._fault:
            self._fault = fault
            self._frames_to_alarm = 0 if self._supervisor.commanding else self.setup.frames_per_s
        self._frames_to_alarm -= 1
        if self._frames_to_alarm == 0:
            self._alarm(fault, fault)
        self._well_s = 0.0
        if self._supervisor.commanding and (danger := self._danger.interrupted(self._time_s)):
            self._cue("danger", f"{danger}; now {fault}")
        self._cue("fault", fault)

    def _cue(self, cue: Cue, reason: str) -> None:
        if event := self._supervisor.cue(cue, reason, self._time_s):
            self.outbox.append(event)

    def _act(self, index: int) -> Command:
        self._index = index
        self._feedback = self._gains.matrix(self._time_s) @ self._conditioner.signals
        self._output.step(index, self._feedback, self._supervisor.level, self._schedule.probing)
        return self._command()

    def _remember(self, index: int) -> None:
        conditioner, output = self._conditioner, self._output
        if index > self._remembered + 1:
            self._single_lag.skip(index - self._remembered - 1)
        self._remembered = index
        self._single_lag.push(conditioner.signals.reshape(2, -1)[:, :-1].ravel())
        self._history.add(
            index, conditioner.signals, conditioner.relative[1], output.power, output.probe
        )

    def _plan(self) -> None:
        schedule, supervisor, time_s = self._schedule, self._supervisor, self._time_s
        in_force = supervisor.level == 1 and self._gains.in_force(schedule.wanted, time_s)
        self.outbox += schedule.tick(time_s, supervisor.commanding, in_force)
        if self._running_job is None and time_s >= self._job_not_before_s:
            job = schedule.job(self._jobs + 1, time_s, self._history)
            if job:
                self._running_job = self._jobs = job.number
                self.outbox.append(job)
        if self.state not in (State.SHADOW, State.TRIPPED):
            update = self._gains.reconcile(schedule.wanted, schedule.ramp_s, time_s)
            if update:
                self.outbox.append(update)

    def _command(self) -> Command:
        sites, level = len(self.setup.sites), self._supervisor.level
        signals = self._conditioner.signals
        power, reactive = self._split(self._output.power)
        if level > 0 or self.state != State.SHADOW:
            self._moved_s = self._time_s
        return Command(
            self._time_s,
            self._time_s <= self._moved_s + 1.0,
            level,
            signals[:sites],
            signals[sites:],
            *self._split(self._output.probe),
            power,
            reactive,
        )

    def _split(self, channels: Floats) -> tuple[Floats, Floats]:
        count = len(self.setup.converters)
        return channels[:count], channels[count:] if len(channels) > count else self._no_reactive
