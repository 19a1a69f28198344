"""Trouble that changes no state still belongs in the journal, but must not flood it."""

from math import inf

from hil.control.messages import Event

QUIET_S = 600.0


class Alarms:
    """Lets each topic through once, and then keeps quiet about it for a while."""

    def __init__(self) -> None:
        self._raised_s: dict[str, float] = {}

    def about(self, topic: str, text: str, time_s: float) -> list[Event]:
        if time_s < self._raised_s.get(topic, -inf) + QUIET_S:
            return []
        recent = {old: at_s for old, at_s in self._raised_s.items() if time_s < at_s + QUIET_S}
        self._raised_s = recent | {topic: time_s}
        return [Event(time_s, "alarm", text)]
