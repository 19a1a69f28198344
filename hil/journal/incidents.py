"""Keeps the waveforms around each disturbance, lockout, withdrawal and change of the grid."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hil.control.messages import Event, State
from hil.control.settings import Setup
from hil.journal.codec import Rows

BEFORE_S = 20.0
AFTER_S = 40.0
LONGEST_S = 120.0
"""Each further cause within an incident prolongs it, up to this length."""
MOST_CAUSES = 20

KINDS = ("output off", "change", "disturbance", "lockout")
"""By rising weight. An incident has that of its gravest cause, and the lightest go first."""


@dataclass
class Incident:
    kind: str
    causes: list[Event]
    rows: Rows = field(default_factory=lambda: np.zeros(0, []))
    """One for each sample, laid out as `incident_layout` says."""
    number: int = 0
    """In its journal."""

    @property
    def time_s(self) -> float:
        return self.causes[0].time_s

    def places(self, setup: Setup) -> NDArray[np.int_]:
        """Each row's frame, counted from the first. Lost frames leave gaps."""
        time_s = self.rows["time_s"]
        return np.rint((time_s - time_s[0]) * setup.frames_per_s).astype(int)


def incident_layout(setup: Setup) -> np.dtype[np.void]:
    """Format 1 of an incident's rows."""
    sites, converters = (len(setup.sites),), (len(setup.converters),)
    measured = [(name, "<f4", sites) for name in ("angle_rad", "magnitude", "frequency_hz")]
    commanded = [(name, "<f4", converters) for name in ("power_pu", "reactive_pu", "probe_pu")]
    return np.dtype([("time_s", "<f8"), *measured, *commanded, ("level", "<f4"), ("probing", "?")])


class Catcher:
    """Holds the last seconds in memory, as a fault recorder does."""

    def __init__(self, setup: Setup) -> None:
        self._layout = incident_layout(setup)
        self._recent: deque[Rows] = deque()
        self._open: Incident | None = None
        self._end_s = 0.0
        self._state = ""

    def add(self, samples: Rows, answers: Rows, events: Sequence[Event]) -> list[Incident]:
        """Take a block's samples, their commands and its events. Gives the incidents that end."""
        rows = np.zeros(len(samples), self._layout)
        for name in (self._layout.names or ())[:-1]:
            rows[name] = (samples if name in (samples.dtype.names or ()) else answers)[name]
        rows["probing"] = self._state == State.PROBING
        if len(rows):
            self._recent.append(rows)
        ended = []
        for event in events:
            kind = self._kind_of(event)
            rows["probing"][rows["time_s"] >= event.time_s] = self._state == State.PROBING
            if kind:
                ended += self.close() if event.time_s > self._end_s else []
                self._note(kind, event)
        if len(samples):
            now_s = float(samples["time_s"][-1])
            ended += self.close() if now_s > self._end_s else []
            keep_s = (self._open.time_s if self._open else now_s) - BEFORE_S
            while self._recent[0]["time_s"][-1] < keep_s:
                self._recent.popleft()
        return ended

    def close(self) -> list[Incident]:
        """End the open incident with what has come of it."""
        incident, self._open = self._open, None
        if incident is None or not self._recent:
            return []
        rows = np.concatenate(self._recent)
        time_s = rows["time_s"]
        incident.rows = rows[(time_s >= incident.time_s - BEFORE_S) & (time_s <= self._end_s)]
        return [incident] if len(incident.rows) > 1 else []

    def _note(self, kind: str, event: Event) -> None:
        incident = self._open = self._open or Incident(kind, [])
        incident.kind = max(incident.kind, kind, key=KINDS.index)
        if len(incident.causes) < MOST_CAUSES or kind == "lockout":
            incident.causes.append(event)
        self._end_s = min(event.time_s + AFTER_S, incident.time_s - BEFORE_S + LONGEST_S)

    def _kind_of(self, event: Event) -> str | None:
        if event.kind != "state":
            return {"swing": "disturbance", "change": "change"}.get(event.kind)
        commanded = self._state in (State.PROBING, State.ACTIVE)
        state = self._state = event.text.partition(": ")[0]
        if state == State.TRIPPED:
            return "lockout"
        return "output off" if state == State.HOLDING and commanded else None
