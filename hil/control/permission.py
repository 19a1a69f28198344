"""Whether the rig allows a probe now: its policy, its hours and its daily budget."""

from collections.abc import Iterable
from datetime import date, datetime
from math import inf

from hil.control.hours import parse_span, time_zone
from hil.control.settings import ControlSettings

FADE_S = 3.0
"""A probe is ended this early, so that its fade too lies within the hours and the budget."""


class Permit:
    """Times are the PMUs'. The budget is for a calendar day in the rig's time zone."""

    def __init__(self, control: ControlSettings) -> None:
        self._control = control
        self._zone = time_zone(control.time_zone)
        self._hours = [parse_span(text) for text in control.probe_hours]
        self._spent_s: dict[date, float] = {}
        self._day = date.min
        self._in_hours = True
        self._looked_s = -inf

    @property
    def left_s(self) -> float | None:
        """Of today's budget."""
        budget_s = self._control.probe_budget_s
        return budget_s and max(0.0, budget_s - self._spent_s.get(self._day, 0.0))

    def obstacle(self, time_s: float) -> str | None:
        control = self._control
        if control.probing == "never":
            return 'the rig forbids probing (control.probing = "never")'
        if not self._looked_s <= time_s < self._looked_s + 0.5:
            self._look(time_s)
        if not self._in_hours:
            return f"probing is allowed only {', '.join(control.probe_hours)} {control.time_zone}"
        if (left_s := self.left_s) is not None and left_s <= FADE_S:
            return f"today's budget of {control.probe_budget_s:g} s of probing is used up"
        return None

    def spend(self, seconds: float) -> None:
        self._spent_s[self._day] = self._spent_s.get(self._day, 0.0) + seconds

    def recall(self, spans_s: Iterable[tuple[float, float]]) -> None:
        """Count what earlier runs have probed. Each span falls to the day on which it ended."""
        for start_s, end_s in spans_s:
            day = self._local(end_s).date()
            self._spent_s[day] = self._spent_s.get(day, 0.0) + end_s - start_s + FADE_S

    def _look(self, time_s: float) -> None:
        self._looked_s, self._day = time_s, self._local(time_s).date()
        self._spent_s = {day: spent for day, spent in self._spent_s.items() if day >= self._day}
        self._in_hours = not self._hours or all(
            any(span.holds(self._local(at_s)) for span in self._hours)
            for at_s in (time_s, time_s + FADE_S)
        )

    def _local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self._zone)
