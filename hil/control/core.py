"""The controller: one object that a bench, virtual time and a replay all drive in the same way.

The driver calls `step` with each sample, and `idle` once a frame period while none comes. After
any call it empties `outbox`: it logs each Event and Verified, runs each Job off the frame path,
and carries each GainUpdate to the converters. The same calls always give the same commands.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf

import numpy as np

from hil.arrays import Floats
from hil.control.adaptation import Adaptation
from hil.control.alarms import Alarms
from hil.control.authority import Authority, Frame, Steering
from hil.control.damping import DampingBook
from hil.control.danger import Danger, DangerWatch
from hil.control.intake import Intake
from hil.control.memory import Memory
from hil.control.messages import (
    Command,
    Event,
    Finding,
    GainUpdate,
    Kind,
    Link,
    Order,
    SingleLagModel,
    State,
    Status,
    Verified,
)
from hil.control.output import GainKeeper, OutputStage
from hil.control.paper import PaperRecipe
from hil.control.prober import Prober
from hil.control.schedule import Job, JobSlot, Schedule
from hil.control.screen import BRIDGE_S
from hil.control.settings import Setup
from hil.control.standby import Standby
from hil.control.supervisor import Cue, FaultTimer, Supervisor
from hil.control.trial import FADE_S, SHARE
from hil.design.law import Gains
from hil.errors import InputError
from hil.identify.change import STEP_RECORD_S, StepWatch
from hil.pmu.sample import Sample

FAULT_S = 1.0
"""So much after the onset of a change is no linear motion, and is left out."""
GROWING_S = 15.0
UNSERVED_S = 30.0
"""After this long with parts lost and no reserve, a law is learnt without them."""
STEP_DOWNS, STEP_DOWNS_WITHIN_S = 3, 3600.0
"""So many harmful laws within this time need a person."""


class Controller:
    def __init__(self, setup: Setup, offered: Verified | None = None) -> None:
        """`offered` is the last run's verified law. It is checked against fresh data before use."""
        self.setup = setup
        self.silence_s = setup.step_s + BRIDGE_S
        """From a sample's arrival until the lack of another is a fault."""
        self.outbox: list[Event | Job | GainUpdate | Verified] = []
        self.damping = DampingBook(setup.control)
        self.authority = Authority(setup)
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
        self._prober = Prober(setup)
        self._standby = Standby(setup, self._intake, self._gains)
        self._memory = Memory(setup)
        self._steps = StepWatch(setup.sites)
        self._step_downs_s: deque[float] = deque(maxlen=STEP_DOWNS)
        self._unserved_s = 0.0
        self._halving = 0.0
        """How far the output has faded to the share of a trial."""
        self._schedule = self._new_schedule(offered)
        self._jobs = JobSlot()
        self._faults = FaultTimer(setup.frames_per_s)

        self._index, self._time_s, self._arrival_s = 0, 0.0, inf
        self._moved_s = -inf
        nothing: Floats = np.zeros(setup.channels)
        self._own = self._asked = self._feedback = self._beside = nothing
        """The power by the converters' gains, by the law that acts, and as a trial leaves that;
        and what the converters are sent beside their own law."""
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
        gains = self._standby.law or self._gains.at(self._time_s)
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
        self._supervise(self._stand_in(fault, links))
        command = self._act(sample.index)
        if deliver:
            deliver(command)
        if not self._faults.present and self._intake.conditioner.started:
            self._memory.add(sample.index, self._intake, self._output)
        self._look_around()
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
        self._put_out(None)
        self._account()
        return self._command()

    def order(self, order: Order, reason: str | None = None, value: float | None = None) -> None:
        """Take an order, or raise InputError if it does not apply."""
        if order != "arm" and order != "disarm" and order != "reset":
            self.outbox += self.authority.order(self._schedule, self.state, order, value)
            return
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
        finding, proposed = self.authority.screen(finding)
        verified = self._schedule.verified
        self.outbox += self._schedule.digest(finding, self._time_s) + proposed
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

    def steering(self) -> Steering:
        return self.authority.steering(self._schedule)

    def status(self) -> Status:
        converters, schedule = len(self.setup.converters), self._schedule
        wanted = schedule.wanted.matrix(reactive=False) @ self._intake.conditioner.signals
        reserve = self._standby.reserve
        claim = self._standby.claim if reserve else schedule.claim
        if (
            claim.meets_target
            and (self.acting or schedule.no_gains).is_zero != schedule.wanted.is_zero
        ):
            claim = replace(
                claim, meets_target=False, remarks=["the law is withdrawn", *claim.remarks]
            )
        return Status(
            time_s=self._time_s,
            state=self.state,
            reason=self._supervisor.reason,
            activity=schedule.activity,
            settled=self.authority.is_done(schedule)
            and self._gains.in_force(schedule.wanted, self._time_s),
            level=self._supervisor.level,
            power_pu=self._output.power[:converters].tolist(),
            wanted_pu=wanted.tolist(),
            modes=self._finding.modes or [],
            open_modes=self._finding.open_modes or [],
            forced=self._finding.forced,
            design=schedule.design,
            verified=claim.meets_target,
            claim=claim,
            reserve_for=reserve.parts if reserve else [],
        )

    def _account(self) -> None:
        """Keep the damping that people see in step with what acts."""
        level, time_s, schedule = self._supervisor.level, self._time_s, self._schedule
        law, acting = self._gains.at(time_s), self.acting
        fading = law is self.gains and not self._gains.in_force(law, time_s)
        fading = self._danger.halved or (fading and not self._standby.law)
        if reserve := self._standby.reserve:
            self.damping.hear_of(self._standby.claim, reserve)
        self.damping.follow(acting, not level or not (fading or (acting and level < 1)), time_s)
        self.damping.hear(schedule.claim, schedule.wanted, self.outbox, time_s)
        self.outbox += self.authority.hear(self.outbox)

    def _start_over(self) -> None:
        self._schedule, self._finding = self._new_schedule(None), Finding(0)
        self._jobs.abandon()
        self._gains.doubt()
        self._danger.forget()
        self._step_downs_s.clear()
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
                self._memory.add(index, self._intake, self._output)

    def _stand_in(self, fault: str | None, links: Sequence[Link]) -> str | None:
        """Choose the law for the parts at hand. Gives the fault that remains."""
        standby, reserve, adapt = self._standby, self._standby.reserve, self.setup.control.adapt
        unserved = standby.choose(self._schedule, links, self._time_s)
        if fault or unserved:
            if fault and adapt and (change := self._intake.lasting_change(fault)):
                self._note("change", f"{change}; the gains and older data are dropped")
                self._start_over()
        elif standby.reserve and standby.reserve is not reserve:
            parts = ", ".join(standby.reserve.parts)
            self._note("gains", f"a reserve law acts without {parts}")
        elif reserve and not standby.reserve:
            back = "all parts are back, and so is the full law"
            self._note("gains", "the new law needs no lost part" if self._intake.loss else back)
        if (loss := self._intake.loss) and not (fault or unserved):
            self._alarm(loss, loss)
        self._unserved_s = self._unserved_s + self.setup.step_s if unserved and not fault else 0.0
        # Where no test may follow, the law is kept for when the parts return.
        if self._unserved_s > UNSERVED_S and adapt and self.authority.may_probe:
            self._unserved_s = 0.0
            self._restart(self._schedule.go_on_without(str(unserved), self._time_s))
        return fault or unserved

    def _note(self, kind: Kind, text: str) -> None:
        self.outbox.append(Event(self._time_s, kind, text))

    def _restart(self, events: list[Event]) -> None:
        """The schedule has set its data aside, if it gave any events."""
        if events:
            self.outbox += events
            self._finding = Finding(0)
            self._jobs.abandon()
            self._memory.forget_model()

    def _look_around(self) -> None:
        """The bookkeeping that waits until the command has left."""
        schedule, time_s = self._schedule, self._time_s
        commanding = self._supervisor.commanding
        if news := self._prober.watch(self._intake.frequency_hz, schedule.shape, commanding):
            self._note("probe", news)
        if self._index % self.setup.frames_per_s:
            return
        if self.authority.probing(schedule) and (cut_down := self._prober.cut_down):
            self._alarm("cut down", cut_down)
        if step := self._steps.look(self._memory.history.since(time_s - STEP_RECORD_S), time_s):
            self._restart(schedule.changed(step.text, time_s, time_s - step.ago_s + FAULT_S))

    def _weigh(self, danger: Danger) -> None:
        time_s, times_s = self._time_s, self._step_downs_s
        if danger.finding != "feeds":
            self._note("alarm", f"{danger.sign}; the law holds it back, and stays in")
            if danger.finding == "grid grows":
                self._restart(self._schedule.changed(danger.sign, time_s, time_s - GROWING_S))
            return
        times_s.append(time_s)
        if len(times_s) == STEP_DOWNS and time_s - times_s[0] < STEP_DOWNS_WITHIN_S:
            self._cue("danger", f"{danger.sign}; {STEP_DOWNS} laws in a row have done harm")
        else:
            self._danger.forget()
            self._restart(self._schedule.step_down(danger.sign, time_s))

    def _supervise(self, fault: str | None) -> None:
        supervisor, schedule = self._supervisor, self._schedule
        feeding = supervisor.commanding and any(self._feedback.tolist())
        if feeding and (danger := self._danger.watch(self._asked, self._output.saturated_channel)):
            self._weigh(danger)
        if feeding and self._output.saturated_channel is not None:
            name = self.setup.goal.channels[self._output.saturated_channel]
            self._alarm("limit", f"a large swing has taken converter {name} to its limit")
        if fault:
            self._hold(fault)
        elif self._faults.all_well() and not self._gains.unsure:
            recovered = "data and converters are healthy; " if not supervisor.commanding else ""
            probing = self.authority.probing(schedule)
            self._cue("probe" if probing else "run", recovered + schedule.activity)
        self._ramp(1)

    def _ramp(self, frames: int) -> None:
        self._supervisor.ramp(frames * self.setup.step_s, self._output.overdrive)

    def _hold(self, fault: str) -> None:
        fault = self.blame or fault
        if self._faults.is_due_an_alarm(fault, self._supervisor.commanding) and not self.blame:
            self._alarm(fault, fault)
        if self._supervisor.commanding and (sign := self._danger.interrupted(self._time_s)):
            self._weigh(Danger("feeds", f"{sign}; now {fault}"))
        self._cue("fault", fault)

    def _cue(self, cue: Cue, reason: str) -> None:
        if event := self._supervisor.cue(cue, reason, self._time_s):
            self.outbox.append(event)
            if self.state in (State.SHADOW, State.TRIPPED):
                self.outbox += self.authority.interrupt()

    def _act(self, index: int) -> Command:
        self._index = index
        signals, held = self._intake.conditioner.signals, self._gains.matrix(self._time_s)
        self._own = self._asked = held @ signals
        if (matrix := self._standby.matrix(held, self._time_s)) is not None:
            self._asked = matrix @ signals
        self._feedback = self._asked
        if self._danger.halved or self._halving:
            stride = self.setup.step_s / FADE_S * (1 if self._danger.halved else -1)
            self._halving = min(1.0, max(0.0, self._halving + stride))
            self._feedback = (1 - self._halving * (1 - SHARE)) * self._output.limited(self._asked)
        self._put_out(self._prober.value(index, self.authority.probing(self._schedule)))
        return self._command()

    def _put_out(self, probe: Floats | None) -> None:
        output, level, served = self._output, self._supervisor.level, self._standby.served
        feedback = self._feedback
        if served is not None:
            feedback, probe = served * feedback, None if probe is None else served * probe
        output.step(feedback, level, probe)
        self._beside = output.probe
        if feedback is not self._own:
            # What a lost converter holds is not known, so nothing is sent to make up for it.
            difference = level * (feedback - self._own)
            self._beside = output.probe + (difference if served is None else served * difference)

    def _plan(self) -> None:
        schedule, supervisor, time_s = self._schedule, self._supervisor, self._time_s
        probed = any(self._output.probe.tolist())
        frame = Frame(not self._faults.present, supervisor.commanding, probed)
        self.outbox += self.authority.hear(self.outbox)
        self.outbox += self.authority.tick(schedule, time_s, frame)
        in_force = supervisor.level == 1 and self._gains.in_force(schedule.wanted, time_s)
        in_force &= self._standby.reserve is None
        self.outbox += schedule.tick(time_s, frame.commanding and self.authority.may_test, in_force)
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
            *output.split(self._beside),
            *output.split(output.power),
        )
