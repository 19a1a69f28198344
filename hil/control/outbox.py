"""What the controller has to say or to ask, until its driver collects it."""

from hil.control.alarms import Alarms
from hil.control.messages import Event, GainUpdate, Kind, Verified
from hil.control.schedule import Job


class Outbox(list[Event | Job | GainUpdate | Verified]):
    def __init__(self) -> None:
        self.time_s = 0.0
        """Of the last sample. Events are stamped with it."""
        self._alarms = Alarms()

    def note(self, kind: Kind, text: str) -> None:
        self.append(Event(self.time_s, kind, text))

    def alarm(self, topic: str, text: str) -> None:
        self.extend(self._alarms.about(topic, text, self.time_s))
