"""What comes of a fault or a danger: a hold, a step-down or a trip."""

from collections import deque

from hil.control.authority import Authority
from hil.control.danger import Danger, DangerWatch
from hil.control.learner import Learner
from hil.control.messages import State
from hil.control.mixer import Mixer
from hil.control.outbox import Outbox
from hil.control.settings import Setup
from hil.control.supervisor import Cue, FaultTimer, Supervisor

GROWING_S = 15.0
STEP_DOWNS, STEP_DOWNS_WITHIN_S = 3, 3600.0
"""So many harmful laws within this time need a person."""


class Guard:
    def __init__(
        self, setup: Setup, outbox: Outbox, authority: Authority, learner: Learner, mixer: Mixer
    ) -> None:
        self.supervisor = Supervisor(setup.control.armed)
        self.faults = FaultTimer(setup.frames_per_s)
        self.danger = DangerWatch(setup)
        self._setup, self._outbox = setup, outbox
        self._authority, self._learner, self._mixer = authority, learner, mixer
        self._step_downs_s: deque[float] = deque(maxlen=STEP_DOWNS)

    def forget(self) -> None:
        self.danger.forget()
        self._step_downs_s.clear()

    def watch_swing(self, large: bool) -> None:
        """Call on every frame, before the law is evaluated anew."""
        mixer = self._mixer
        if not (self.supervisor.commanding and any(mixer.feedback.tolist())):
            return
        saturated = mixer.output.saturated_channel
        if danger := self.danger.watch(mixer.asked, mixer.angles_rad, saturated, large):
            self._weigh(danger)
        if saturated is not None:
            name = self._setup.goal.channels[saturated]
            self._outbox.alarm("limit", f"a large swing has taken converter {name} to its limit")

    def hold(self, fault: str, blame: str | None) -> None:
        """`blame` is the driver's word that it is itself the cause."""
        fault, commanding = blame or fault, self.supervisor.commanding
        if self.faults.is_due_an_alarm(fault, commanding) and not blame:
            self._outbox.alarm(fault, fault)
        if commanding and (sign := self.danger.interrupted(self._outbox.time_s)):
            self._weigh(Danger("feeds", f"{sign}; now {fault}"))
        self.cue("fault", fault)

    def carry_on(self) -> None:
        """All is well, and has been for long enough."""
        schedule = self._learner.schedule
        recovered = "" if self.supervisor.commanding else "data and converters are healthy; "
        probing = self._authority.probing(schedule)
        self.cue("probe" if probing else "run", recovered + schedule.activity)

    def cue(self, cue: Cue, reason: str) -> None:
        if event := self.supervisor.cue(cue, reason, self._outbox.time_s):
            self._outbox.append(event)
            if self.supervisor.state in (State.SHADOW, State.TRIPPED):
                self._outbox += self._authority.interrupt()

    def ramp(self, frames: int) -> None:
        self.supervisor.ramp(frames * self._setup.step_s)

    def _weigh(self, danger: Danger) -> None:
        time_s, times_s, learner = self._outbox.time_s, self._step_downs_s, self._learner
        if danger.finding != "feeds":
            part = "is not shown to feed it" if danger.finding == "unproven" else "holds it back"
            self._outbox.note("alarm", f"{danger.sign}; the law {part}, and stays in")
            if danger.finding == "grid grows":
                learner.restart(learner.schedule.changed(danger.sign, time_s, time_s - GROWING_S))
                learner.schedule.note_growth()
            return
        times_s.append(time_s)
        if len(times_s) == STEP_DOWNS and time_s - times_s[0] < STEP_DOWNS_WITHIN_S:
            self.cue("danger", f"{danger.sign}; {STEP_DOWNS} laws in a row have done harm")
        else:
            self.danger.forget()
            learner.restart(learner.schedule.step_down(danger.sign, time_s))
