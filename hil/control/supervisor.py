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
MOST_HASTE = 4.0
"""Limits act after the level, so a saturated output would sit out the start of a plain ramp."""
RECOVERY_S = 1.0
"""How long all must be well before holding ends."""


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

    def ramp(self, elapsed_s: float, overdrive: float = 1.0) -> None:
        """`overdrive` is how many times its rating the law asks of a saturated converter."""
        if self.commanding:
            self.level = min(1.0, self.level + elapsed_s / RAMP_IN_S)
        else:
            haste = min(MOST_HASTE, max(1.0, overdrive))
            self.level = max(0.0, self.level - haste * elapsed_s / RAMP_OUT_S)
