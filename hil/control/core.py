"""The controller: one object that a bench, virtual time and a replay all drive in the same way.

The driver calls `step` with each sample, and `idle` once a frame period while none comes. After
any call it empties `outbox`: it logs each Event and Verified, runs each Job off the frame path,
and carries each GainUpdate to the converters. The same calls always give the same commands.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import inf

from hil.arrays import Floats
from hil.control.adaptation import Adaptation
from hil.control.authority import Authority, Frame, Steering
from hil.control.damping import DampingBook
from hil.control.guard import Guard
from hil.control.intake import Intake
from hil.control.learner import Learner
from hil.control.messages import (
    Command,
    Finding,
    Link,
    Order,
    SingleLagModel,
    State,
    Status,
    Verified,
)
from hil.control.mixer import Mixer
from hil.control.outbox import Outbox
from hil.control.output import GainKeeper
from hil.control.paper import PaperRecipe
from hil.control.prober import Prober
from hil.control.schedule import Schedule
from hil.control.screen import BRIDGE_S
from hil.control.settings import Setup
from hil.control.standby import Standby
from hil.design.law import Gains
from hil.errors import InputError
from hil.pmu.sample import Sample

UNSERVED_S = 30.0
"""After this long with parts lost and no reserve, a law is learnt without them."""


class Controller:
    def __init__(self, setup: Setup, offered: Verified | None = None) -> None:
        """`offered` is the last run's verified law. It is checked against fresh data before use."""
        self.setup = setup
        self.silence_s = setup.step_s + BRIDGE_S
        """From a sample's arrival until the lack of another is a fault."""
        self.outbox = Outbox()
        self.damping = DampingBook(setup.control)
        self.authority = Authority(setup)
        self.blame: str | None = None
        """Set by the driver while it is itself the cause of whatever fault shows."""
        goal = setup.goal
        if offered and (offered.sites, offered.converters) != (goal.sites, goal.converters):
            offered = None

        self._intake = Intake(setup, self.outbox.alarm)
        self._gains = GainKeeper(setup)
        self._prober = Prober(setup)
        self._standby = Standby(setup, self._intake, self._gains)
        self._learner = Learner(self._new_schedule(offered), self.outbox)
        self._mixer = Mixer(setup, self._intake.conditioner, self._gains, self._standby)
        self._guard = Guard(setup, self.outbox, self.authority, self._learner, self._mixer)
        self._supervisor, self._faults = self._guard.supervisor, self._guard.faults
        self._memory, self._output = self._learner.memory, self._mixer.output

        self._index, self._time_s, self._arrival_s = 0, 0.0, inf
        self._moved_s, self._unserved_s = -inf, 0.0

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
        self.outbox.time_s, schedule = sample.time_s, self._learner.schedule
        if self._intake.take(sample, frames):
            schedule.observe(sample)
        fault = self._intake.fault(sample, links, schedule.wanted is schedule.no_gains)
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
        self._guard.hold("no PMU data is coming", self.blame)
        self._guard.ramp(1)
        self._moved_s -= self.setup.step_s  # time passes, though the stamps stand still
        command = self._command(None)
        self._account()
        return command

    def order(self, order: Order, reason: str | None = None, value: float | None = None) -> None:
        """Take an order, or raise InputError if it does not apply."""
        if order != "arm" and order != "disarm" and order != "reset":
            self.outbox += self.authority.order(self._learner.schedule, self.state, order, value)
            return
        tripped = self.state == State.TRIPPED
        if order == "arm" and tripped:
            raise InputError(f"it is locked out ({self._supervisor.reason}); hil reset clears that")
        if order == "reset" and not tripped:
            raise InputError("there is nothing to reset: the controller is not locked out")
        if order == "arm" and self.state == State.SHADOW:
            self._faults.restart()
            if self._learner.schedule.design is None:
                self._intake.forget_delay()
        if order == "reset":
            # Whatever caused the trip, neither the gains nor the data behind them are trusted.
            self._start_over()
        self._guard.cue(order, reason or f"{order} ordered by the operator")

    def finish_job(self, finding: Finding) -> None:
        believed = self._learner.take(finding, self._time_s)
        if believed is None:
            return
        schedule = self._learner.schedule
        self.damping.read(believed, schedule.wanted, self._time_s)
        finding, proposed = self.authority.screen(believed)
        verified = schedule.verified
        self.outbox += schedule.digest(finding, self._time_s) + proposed
        if schedule.verified and schedule.verified is not verified:
            self.outbox.append(schedule.verified)
        self._account()

    def fail_job(self, number: int, why: str) -> None:
        """Control goes on with the gains it has, and the work is asked for again."""
        self._learner.fail(number, why, self._time_s)

    def finish_update(self, sequence: int, failure: str | None) -> None:
        update = self._gains.pending
        if update is None or update.sequence != sequence:
            return
        self._gains.finish(failure is None, self._time_s)
        if failure:
            self.outbox.alarm(
                failure, f"update {sequence} failed, so the old gains stay: {failure}"
            )
        else:
            text = f"update {sequence} takes effect in {update.activate_s - self._time_s:.1f} s"
            self.outbox.note("gains", text)

    def steering(self) -> Steering:
        return self.authority.steering(self._learner.schedule)

    def status(self) -> Status:
        converters, schedule = len(self.setup.converters), self._learner.schedule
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
            modes=self._learner.finding.modes or [],
            open_modes=self._learner.finding.open_modes or [],
            forced=self._learner.finding.forced,
            design=schedule.design,
            verified=claim.meets_target,
            claim=claim,
            reserve_for=reserve.parts if reserve else [],
        )

    def _account(self) -> None:
        """Keep the damping that people see in step with what acts."""
        level, time_s, schedule = self._supervisor.level, self._time_s, self._learner.schedule
        law, acting = self._gains.at(time_s), self.acting
        fading = law is self.gains and not self._gains.in_force(law, time_s)
        fading = self._guard.danger.halved or (fading and not self._standby.law)
        if reserve := self._standby.reserve:
            self.damping.hear_of(self._standby.claim, reserve)
        self.damping.follow(acting, not level or not (fading or (acting and level < 1)), time_s)
        self.damping.hear(schedule.claim, schedule.wanted, self.outbox, time_s)
        self.outbox += self.authority.hear(self.outbox)

    def _start_over(self) -> None:
        self._learner.start_over(self._new_schedule(None))
        self._gains.doubt()
        self._guard.forget()
        self._intake.forget_delay()

    def _bridge(self, lost: int) -> None:
        """Step through a few lost frames as the converters did: with the last values held."""
        if not self._supervisor.commanding:
            self._guard.ramp(lost)
        for index in range(self._index + 1, self._index + 1 + lost):
            self._intake.conditioner.advance(None)
            if not self._faults.present:
                self._memory.add(index, self._intake, self._output)

    def _stand_in(self, fault: str | None, links: Sequence[Link]) -> str | None:
        """Choose the law for the parts at hand. Gives the fault that remains."""
        standby, reserve, adapt = self._standby, self._standby.reserve, self.setup.control.adapt
        unserved = standby.choose(self._learner.schedule, links, self._time_s)
        if fault or unserved:
            if fault and adapt and (change := self._intake.lasting_change(fault)):
                self.outbox.note("change", f"{change}; the gains and older data are dropped")
                self._start_over()
        elif standby.reserve and standby.reserve is not reserve:
            parts = ", ".join(standby.reserve.parts)
            self.outbox.note("gains", f"a reserve law acts without {parts}")
        elif reserve and not standby.reserve:
            back = "all parts are back, and so is the full law"
            self.outbox.note(
                "gains", "the new law needs no lost part" if self._intake.loss else back
            )
        if (loss := self._intake.loss) and not (fault or unserved):
            self.outbox.alarm(loss, loss)
        self._unserved_s = self._unserved_s + self.setup.step_s if unserved and not fault else 0.0
        # Where no test may follow, the law is kept for when the parts return.
        if self._unserved_s > UNSERVED_S and adapt and self.authority.may_probe:
            self._unserved_s = 0.0
            self._learner.restart(self._learner.schedule.go_on_without(str(unserved), self._time_s))
        return fault or unserved

    def _look_around(self) -> None:
        """The bookkeeping that waits until the command has left."""
        schedule, commanding = self._learner.schedule, self._supervisor.commanding
        if news := self._prober.watch(self._intake.frequency_hz, schedule.shape, commanding):
            self.outbox.note("probe", news)
        if self._index % self.setup.frames_per_s:
            return
        if self.authority.probing(schedule) and (cut_down := self._prober.cut_down):
            self.outbox.alarm("cut down", cut_down)
        self._learner.look_for_a_step(self._time_s)

    def _supervise(self, fault: str | None) -> None:
        guard = self._guard
        guard.watch_swing(large=self._prober.governor.shut)
        if fault:
            guard.hold(fault, self.blame)
        elif self._faults.all_well() and not self._gains.unsure:
            guard.carry_on()
        guard.ramp(1)

    def _act(self, index: int) -> Command:
        self._index = index
        self._mixer.evaluate(self._time_s, self._guard.danger.halved)
        return self._command(
            self._prober.value(index, self.authority.probing(self._learner.schedule))
        )

    def _plan(self) -> None:
        schedule, supervisor, time_s = self._learner.schedule, self._supervisor, self._time_s
        probed = any(self._output.probe.tolist())
        frame = Frame(not self._faults.present, supervisor.commanding, probed)
        self.outbox += self.authority.hear(self.outbox)
        self.outbox += self.authority.tick(schedule, time_s, frame)
        in_force = supervisor.level == 1 and self._gains.in_force(schedule.wanted, time_s)
        in_force &= self._standby.reserve is None
        self.outbox += schedule.tick(time_s, frame.commanding and self.authority.may_test, in_force)
        self._learner.ask_for_work(time_s)
        if self.state not in (State.SHADOW, State.TRIPPED):
            update = self._gains.reconcile(schedule.wanted, schedule.ramp_s, time_s)
            if update:
                self.outbox.append(update)

    def _command(self, probe: Floats | None) -> Command:
        level, time_s = self._supervisor.level, self._time_s
        if level > 0 or self.state not in (State.SHADOW, State.TRIPPED):
            self._moved_s = time_s
        return self._mixer.command(time_s, time_s <= self._moved_s + 1.0, level, probe)
