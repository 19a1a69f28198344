"""The controller: one object that a bench, virtual time and a replay all drive in the same way.

The driver calls `step` with each sample, and `idle` once a frame period while none comes. After
any call it empties `outbox`: it logs each Event and Verified, runs each Job off the frame path,
and carries each GainUpdate to the converters. The same calls always give the same commands.
"""

from collections.abc import Sequence

import numpy as np

from hil.arrays import Floats
from hil.control.adaptation import Adaptation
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
from hil.control.schedule import Job, Schedule
from hil.control.screen import BRIDGE_S, DataScreen, DelayScreen, link_fault
from hil.control.settings import Setup
from hil.control.supervisor import RECOVERY_S, Cue, Supervisor
from hil.design.law import Gains
from hil.errors import InputError
from hil.identify.single_lag import SingleLagEstimator
from hil.pmu.sample import Sample

JOB_RETRY_S = 5.0


class Controller:
    def __init__(self, setup: Setup, offered: Verified | None = None) -> None:
        """`offered` is the last run's verified law. It is checked against fresh data before use."""
        self.setup = setup
        self.outbox: list[Event | Job | GainUpdate | Verified] = []
        goal = setup.goal
        if offered and (offered.sites, offered.converters) != (goal.sites, goal.converters):
            offered = None
        self._schedule = self._new_schedule(offered)
        self._supervisor = Supervisor(setup.control.armed)
        self._conditioner = Conditioner(len(setup.sites), setup.step_s, setup.nominal_hz)
        self._data = DataScreen(setup)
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
        self._spike_noted_s = self._moved_s = 0.0

    def _new_schedule(self, offered: Verified | None) -> Schedule:
        return Adaptation(self.setup, offered)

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

    def step(self, sample: Sample, links: Sequence[Link]) -> Command:
        """Take one sample, and the state of each converter's link."""
        frames = sample.index - self._index
        self._bridge(frames - 1)
        self._time_s, self._arrival_s = sample.time_s, sample.arrival_s
        self._condition(sample, frames)
        fault = self._data.fault or link_fault(self.setup, links)
        fault = self._delay.fault(sample, links) or fault
        if any(link.lost_gains for link in links):
            self._gains.unsure = True
        self._supervise(fault)
        self._act(sample.index, trusted=fault is None)
        self._plan()
        return self._command()

    def idle(self, now_s: float) -> Command | None:
        """Take the news that no sample has come. `now_s` is on the clock of `Sample.arrival_s`."""
        if self._arrival_s is None or now_s - self._arrival_s <= self.setup.step_s + BRIDGE_S:
            return None
        self._well_s = 0.0
        self._cue("fault", f"no PMU data has come for {now_s - self._arrival_s:.2f} s")
        self._supervisor.ramp(self.setup.step_s)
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
            self._schedule, self._running_job = self._new_schedule(None), None
            self._danger.forget()
        self._cue(order, f"{order} ordered by the operator")

    def finish_job(self, finding: Finding) -> None:
        if finding.job != self._running_job:
            return
        self._running_job = None
        self._finding = finding.over(self._finding)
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
            self.outbox.append(Event(self._time_s, "alarm", f"the design process failed: {why}"))

    def finish_update(self, sequence: int, failure: str | None) -> None:
        update = self._gains.pending
        if update is None or update.sequence != sequence:
            return
        self._gains.finish(failure is None, self._time_s)
        if failure:
            text = f"update {sequence} failed, so the old gains stay: {failure}"
        else:
            text = f"update {sequence} takes effect in {update.activate_s - self._time_s:.1f} s"
        self.outbox.append(Event(self._time_s, "alarm" if failure else "gains", text))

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

    def _bridge(self, lost: int) -> None:
        """Step through a few lost frames as the converters did: with the last values held."""
        if self._conditioner.started and lost <= self._data.bridge_frames:
            for index in range(self._index + 1, self._index + 1 + lost):
                self._conditioner.advance(None)
                self._remember(index)

    def _condition(self, sample: Sample, frames: int) -> None:
        usable, movement = self._data.usable(sample, frames), None
        # The first values must be whole, or the sites that join later would seem to jump.
        if usable is None or (self._conditioner.started and usable.any()):
            movement = self._conditioner.movement(sample.angle_rad, sample.frequency_hz, usable)
        if movement is not None and self._conditioner.started:
            site = self._data.spiked_site(movement, frames)
            if site is not None:
                movement = None
                self._note_spike(site)
        self._conditioner.advance(movement)

    def _note_spike(self, site: int) -> None:
        if self._time_s > self._spike_noted_s + 10:
            self._spike_noted_s = self._time_s
            text = f"PMU {self.setup.sites[site]} jumped; a spike is ignored unless it lasts"
            self.outbox.append(Event(self._time_s, "alarm", text))

    def _supervise(self, fault: str | None) -> None:
        supervisor, schedule = self._supervisor, self._schedule
        feeding = supervisor.level > 0 and schedule.design is not None
        speeds = self._conditioner.signals[: len(self.setup.sites)]
        danger = self._danger.danger(speeds, self._output.saturated_channel, feeding)
        self._well_s = 0.0 if fault else self._well_s + self.setup.step_s
        if danger and feeding:
            self._cue("danger", danger)
        elif fault:
            self._cue("fault", fault)
        elif self._well_s >= RECOVERY_S and not self._gains.unsure:
            recovered = "data and converters are healthy; " if not supervisor.commanding else ""
            self._cue("probe" if schedule.probing else "run", recovered + schedule.activity)
        supervisor.ramp(self.setup.step_s)

    def _cue(self, cue: Cue, reason: str) -> None:
        if event := self._supervisor.cue(cue, reason, self._time_s):
            self.outbox.append(event)

    def _act(self, index: int, trusted: bool) -> None:
        self._index = index
        self._feedback = self._gains.matrix(self._time_s) @ self._conditioner.signals
        self._output.step(index, self._feedback, self._supervisor.level, self._schedule.probing)
        if trusted and self._conditioner.started:
            self._remember(index)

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
