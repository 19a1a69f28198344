"""What the server remembers of the snapshots: the latest, a little history, and their age."""

from collections import deque
from dataclasses import replace

from hil.control.damping import Damping
from hil.loop.scope import Point
from hil.loop.snapshot import Snapshot
from hil.view.damping import Shown

STALE_AFTER_S = 5.0
UNKNOWN_AFTER_S = 1.25
"""A controller that hangs has no output, so its last damping goes sooner than the rest."""
MAX_READINGS = 720
"""A day, at one every two minutes."""
WAVEFORM_S = 180.0


class Watch:
    """Times passed in are on the server's monotonic clock."""

    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self.shown: deque[Shown] = deque(maxlen=MAX_READINGS)
        self.points: deque[Point] = deque()
        self.heard_s = self._advanced_s = 0.0

    def add(self, snapshot: Snapshot, now_s: float) -> None:
        earlier = self._snapshot
        if not earlier or snapshot.status.time_s != earlier.status.time_s:
            self._advanced_s = now_s
        damping, at_s = snapshot.damping, snapshot.now_s
        if damping.measured_s is not None:
            same = earlier and _identity(earlier.damping) == _identity(damping)
            self.shown.append(Shown(self.shown.pop().start_s if same else at_s, at_s, damping))
        newest_s = self.points[-1].time_s if self.points else 0.0
        self.points.extend(point for point in snapshot.points if point.time_s > newest_s)
        while self.points and self.points[0].time_s < at_s - WAVEFORM_S:
            self.points.popleft()
        self._snapshot, self.heard_s = snapshot, now_s

    def snapshot(self, now_s: float) -> Snapshot | None:
        """The latest, less what can no longer be vouched for. Virtual time may stand still."""
        snapshot = self._snapshot
        if snapshot and snapshot.latency and now_s - self.heard_s > UNKNOWN_AFTER_S:
            return replace(snapshot, damping=Damping(why="the controller is not reporting"))
        return snapshot

    def staleness(self, now_s: float) -> str | None:
        """Why the page does not show the grid as it is now, if it does not."""
        if self._snapshot is None:
            return "Waiting for the controller."
        if now_s - self.heard_s > STALE_AFTER_S:
            return f"Stale: the controller has not reported for {now_s - self.heard_s:.0f} s."
        return None

    def silence(self, now_s: float) -> str | None:
        """The controller is alive, but has no PMU data."""
        if self._snapshot and not self._snapshot.status.time_s:
            return "No PMU data has come yet."
        if now_s - self._advanced_s <= STALE_AFTER_S:
            return None
        if self._snapshot and not self._snapshot.latency:
            return "The run in virtual time has stopped. This is how it stands."
        return f"No PMU data for {now_s - self._advanced_s:.0f} s: a change would go unseen."


def _identity(damping: Damping) -> tuple[object, ...]:
    return damping.basis, damping.measured_s, damping.claim.least_damping
