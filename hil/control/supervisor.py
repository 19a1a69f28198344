"""Whether the controller may command anything, and why.

    shadow    computes and logs, commands nothing
    probing   commands the law and the probe
    active    commands the law
    holding   has withdrawn for a fault that may pass, and comes back by itself
    tripped   has withdrawn because control itself may be doing harm, and waits for a reset

The table below is the whole of it: a cue that a state does not list is ignored there. `reset`
leads to shadow, so that commanding again after a trip takes two deliberate orders. `disarm`
cannot clear a trip. `arm` leads to holding, so that the output starts only on healthy data.
"""

from typing import Literal

from hil.control.messages import Event, State

Cue = Literal["arm", "disarm", "reset", "fault", "danger", "probe", "run"]

_COMMANDING: dict[Cue, State] = {
    "disarm": State.SHADOW,
    "fault": State.HOLDING,
    "danger": State.TRIPPED,
    "probe": State.PROBING,
    "run": State.ACTIVE,
}
TRANSITIONS: dict[State, dict[Cue, State]] = {
    State.SHADOW: {"arm": State.HOLDING},
    State.PROBING: _COMMANDING,
    State.ACTIVE: _COMMANDING,
    State.HOLDING: _COMMANDING,
    State.TRIPPED: {"reset": State.SHADOW},
}

RAMP_IN_S = 3.0
RAMP_OUT_S = 0.5
RECOVERY_S = 1.0
"""How long all must be well before holding ends."""


class FaultTimer:
    """Counts how long the present fault has lasted, or how long there has been none."""

    def __init__(self, frames_per_s: int) -> None:
        self.present: str | None = None
        self._frames_per_s = frames_per_s
        self._frames_to_alarm = 0
        self._well_s = 0.0

    def all_well(self) -> bool:
        """Count a frame with no fault. True once holding may end."""
        self.present = None
        self._well_s += 1 / self._frames_per_s
        return self._well_s >= RECOVERY_S

    def is_due_an_alarm(self, fault: str, commanding: bool) -> bool:
        """Count a frame with a fault.

        One that finds the output already withdrawn changes no state, so nothing would put it on
        record. It is due an alarm when it has lasted a second.
        """
        if fault != self.present:
            self.present = fault
            self._frames_to_alarm = 0 if commanding else self._frames_per_s
        self._frames_to_alarm -= 1
        self.restart()
        return self._frames_to_alarm == 0

    def restart(self) -> None:
        self._well_s = 0.0


class Supervisor:
    def __init__(self, armed: bool) -> None:
        self.state = State.HOLDING if armed else State.SHADOW
        self.reason = "armed by the rig; waiting for data" if armed else "not armed"
        self.level = 0.0
        """The share of the law and the probe that reaches the converters."""

    @property
    def commanding(self) -> bool:
        return self.state in (State.PROBING, State.ACTIVE)

    def cue(self, cue: Cue, reason: str, time_s: float) -> Event | None:
        """Follow the table. Gives the event if the state changed."""
        state = TRANSITIONS[self.state].get(cue)
        if state is None:
            return None
        changed, self.state, self.reason = state != self.state, state, reason
        return Event(time_s, "state", f"{state}: {reason}") if changed else None

    def ramp(self, elapsed_s: float) -> None:
        if self.commanding:
            self.level = min(1.0, self.level + elapsed_s / RAMP_IN_S)
        else:
            self.level = max(0.0, self.level - elapsed_s / RAMP_OUT_S)
